"""Points whose coordinates are defined names, such as an arm's tip, and the shapes over them.

To a view, each such coordinate is one more axis, numbered after the states.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..logic import formula as stl
from ..logic.expression import Expression, Signal, evaluate, signals_in
from ..logic.tape import wrapped
from ..mission import Mission
from ..systems.blocks import named_positions, position_of
from ..systems.regions import DefinedShape, Shape
from ..systems.stepping import TIME

_MARGIN = 0.04  # around all that the points reach, as a share of its width
_RIGID = 1e-6  # the share of its length by which a link may vary


class Point(NamedTuple):
    robot: int
    axes: tuple[int, ...]


class Link(NamedTuple):
    """From a point to another, or to a fixed place, that is always the same distance away."""

    point: Point
    other: Point | Array


class Points:
    """A mission's points, and each robot's place on a map.

    A place is in the robot's states if those are named as a position. Otherwise it is the point
    that its first shape lies over, if there is one.
    """

    def __init__(self, mission: Mission) -> None:
        self.mission, self.names = mission, list(mission.state_names)
        self._expressions: list[Expression] = [Signal(name) for name in self.names]
        self.places, self._named = _places_in_states(mission)
        self.shapes: dict[str, Shape] = {}  # by region: as it lies over its robot's place
        self._own: set[int] = set()  # the robots whose place is a point
        # The formula's order first, in which goals tend to come before obstacles.
        used = [p.name for p in stl.predicates_in(mission.formula) if isinstance(p, stl.Name)]
        regions = {name: mission.task.regions[name] for name in [*used, *mission.task.regions]}
        shapes = {k: region for k, region in regions.items() if isinstance(region, DefinedShape)}
        found = {k: point for k, shape in shapes.items() if (point := self._point_under(shape))}
        self.points = list(dict.fromkeys(found.values()))
        for point in sorted(self.points, key=lambda point: -len(point.axes)):
            if point.robot not in self._named | self._own:
                self.places[point.robot] = point.axes
                self._own.add(point.robot)
        for name, point in found.items():
            shape = shapes[name]
            onto = dict(zip(point.axes, self.places[point.robot], strict=False))
            axes = [self._axis(own) for own in shape.names]
            self.shapes[name] = replace(shape.shape, axes=tuple(onto.get(a, a) for a in axes))

    def stands_for(self, robot: int, axes: Sequence[int]) -> bool:
        """Whether these axes of a robot are those of a point, so that no state lies along them."""
        return robot in self._own and max(axes) >= len(self.mission.state_names)

    def columns(self, states: Array, axes: Sequence[int], times: Array, parameters: Array) -> Array:
        """The values along these axes, with a row for each state. Undefined ones are 0."""
        mission = self.mission
        if max(axes) < len(mission.state_names):
            return states[:, list(axes)]
        seen = wrapped(states, mission.model.angles)
        signals = {TIME: times, **dict(zip(mission.parameter_names, parameters.T, strict=True))}
        signals |= dict(zip(mission.state_names, seen.T, strict=True))
        values = [np.broadcast_to(evaluate(self._expressions[a], signals), len(seen)) for a in axes]
        return np.nan_to_num(np.column_stack(values), posinf=0.0, neginf=0.0)

    def span(self, robot: int, axis: int) -> Array:
        """How much of an axis to show: for a point, all that the points and shapes cover."""
        if robot not in self._own or axis not in self.places[robot]:
            return self.mission.model.workspace[axis]
        mission, place = self.mission, self.places[robot].index(axis)
        own = [point for point in self.points if point.robot == robot and place < len(point.axes)]
        marks = [self._sampled[point][:, place] for point in own]
        middle = dict(zip(mission.parameter_names, mission.model.parameters.mean(1), strict=True))
        for shape in self.shapes.values():
            if axis in shape.axes:
                posed = shape.at({TIME: 0.0, **middle})
                marks.append(np.array(posed.extent[shape.axes.index(axis)]))
        values = np.concatenate(marks)
        values = values[np.isfinite(values)]
        return np.array([values.min(), values.max()]) + _MARGIN * np.ptp(values) * np.array([-1, 1])

    def label(self, robot: int, axis: int) -> list[str]:
        """The names of all that is drawn along an axis."""
        if robot not in self._own or axis not in self.places[robot]:
            return [self.names[axis]]
        place = self.places[robot].index(axis)
        own = [point for point in self.points if point.robot == robot and place < len(point.axes)]
        return [self.names[point.axes[place]] for point in own]

    @functools.cached_property
    def links(self) -> list[Link]:
        """The shortest that join all the points that move rigidly, and the places they circle."""
        if not self.points:
            return []
        mission, candidates = self.mission, []
        states, _, times, _ = mission.model.samples
        middle = mission.model.parameters.mean(axis=1)
        states_too = [Point(r, axes) for r, axes in self.places.items() if r not in self._own]
        points = [*self.points, *states_too]
        where = {point: self.columns(states, point.axes, times, middle) for point in points}
        for one, other in itertools.combinations(points, 2):
            if one.robot == other.robot and len(one.axes) == len(other.axes):
                candidates.append((_rigid_length(where[one] - where[other]), Link(one, other)))
        for point in self.points:
            # On a sphere, |p|^2 is linear in p, and the slope is twice the centre.
            offsets = where[point] - where[point].mean(axis=0)
            slope = np.linalg.lstsq(offsets, (offsets**2).sum(axis=1), rcond=_RIGID)[0]
            centre = where[point].mean(axis=0) + slope / 2
            candidates.append((_rigid_length(where[point] - centre), Link(point, centre)))
        links, groups = [], {point: number for number, point in enumerate(points, 1)}
        ground = 0
        for length, link in sorted(candidates, key=lambda pair: pair[0]):
            kept = groups[link.other] if isinstance(link.other, Point) else ground
            if length < np.inf and (joined := groups[link.point]) != kept:
                links.append(link)
                groups = {point: kept if g == joined else g for point, g in groups.items()}
                ground = kept if ground == joined else ground
        return links

    @functools.cached_property
    def _sampled(self) -> dict[Point, Array]:
        """Where each point is, at the start and at states spread over the workspace."""
        mission = self.mission
        states = np.vstack([mission.start.mean(axis=1), mission.task.probes])
        _, _, times, parameters = mission.model.samples
        rows = np.arange(len(states)) % len(times)
        return {p: self.columns(states, p.axes, times[rows], parameters[rows]) for p in self.points}

    def _axis(self, name: str) -> int:
        if name not in self.names:
            self.names.append(name)
            self._expressions.append(self.mission.definitions[name])
        return self.names.index(name)

    def _point_under(self, shape: DefinedShape) -> Point | None:
        """One named as a position; or, for a robot with none, the shape's two or three names."""
        mission = self.mission
        names = next((own for own in self._positions if set(own) & set(shape.names)), None)
        axes = tuple(map(self._axis, names or shape.names))
        read = {signal.name for axis in axes for signal in signals_in(self._expressions[axis])}
        states = {axis for axis, name in enumerate(mission.state_names) if name in read}
        robots = [i for i, own in enumerate(mission.model.own_robots) if states & {*own.states}]
        if not robots or read & set(mission.input_names):  # a trail does not hold the inputs
            return None
        is_place = len(axes) in (2, 3) and set(axes).isdisjoint(mission.model.angles)
        if names or (is_place and robots[0] not in self.places):
            return Point(robots[0], axes)
        return None

    @functools.cached_property
    def _positions(self) -> list[list[str]]:
        """Defined names such as tip_x and tip_y, or red.x and red.y."""
        by_owner: dict[str, list[str]] = {}
        for name in self.mission.definitions:
            owner, dot, bare = name.rpartition(".")
            by_owner.setdefault(owner + dot, []).append(bare)
        return [
            [owner + name for name in group]
            for owner, names in by_owner.items()
            for group in [[n for n in "xyz" if n in names], *named_positions(names).values()]
            if len(group) > 1
        ]


@functools.lru_cache(maxsize=8)
def points_of(mission: Mission) -> Points:
    return Points(mission)


def _rigid_length(offsets: Array) -> float:
    """Their common length; infinite if they have none."""
    lengths = np.linalg.norm(offsets, axis=1)
    return float(lengths.mean()) if np.ptp(lengths) < _RIGID * lengths.mean() else np.inf


def _places_in_states(mission: Mission) -> tuple[dict[int, tuple[int, ...]], set[int]]:
    """The robots whose states have a place on a map, and those among them that are named so.

    The states under a shape count as a position, but an angle and its rate, or the levels of two
    tanks that feed each other, are no place.
    """
    found, named = {}, set()
    for number, robot in enumerate(mission.model.own_robots):
        system = robot.system
        names = [system.states[robot.states.index(axis)] for axis in robot.position]
        is_coupled = any(
            signal.name in names and signal.name != name
            for name in names
            for signal in signals_in(system.equations[name])
        )
        is_named = position_of(system.states, []) == names
        if len(names) > 1 and (is_named or not (is_coupled or set(names) & set(system.angles))):
            found[number] = robot.position
            named |= {number} if is_named else set()
    return found, named
