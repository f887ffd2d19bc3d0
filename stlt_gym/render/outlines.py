"""Where a set lies in a plane at one moment, as polygons. This module does not import pygame."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import contourpy
import numpy as np

from ..compiled import Array
from ..logic import formula as stl
from ..logic.expression import Number
from ..systems.regions import Ball, Polygon, Shape, map_under
from ..systems.stepping import TIME
from ..systems.workspace import find_deepest
from .plane import Area, Plane, axes_read, common_name, cover, footnotes, placed_shape

Patch = list[Array]  # a ring of points, then the rings of its holes
_TURN = np.linspace(0, math.tau, 64, endpoint=False)
CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])
_COARSE, _FINE = 40, 100  # points along a grid that finds a set, and along one that traces it
_FINEST, _CUTS = 700, 8  # the most points across a map, and across one of its cells
_TIMES = 200  # at which a band is worked out
_URGENCY = ("goal", "finished", "keep out", "stay in", "unused")


class Moment(NamedTuple):
    trail: Array
    parameters: Array
    first_step: int = 0


def footprint(shape: Shape, axes: Sequence[int], spans: Array) -> Array:
    """The ring around a fixed shape's shadow on two axes. `spans` end what has no end."""
    if set(axes) <= set(shape.axes):
        places = [shape.axes.index(axis) for axis in axes]
        if isinstance(shape, Ball):
            return np.array(shape.center)[places] + max(shape.radius, 0) * CIRCLE
        if isinstance(shape, Polygon):
            return np.array(shape.vertices)[:, places]
    (left, right), (bottom, top) = (extent(shape, *pair) for pair in zip(axes, spans, strict=True))
    return np.array([(left, bottom), (right, bottom), (right, top), (left, top)])


def extent(shape: Shape, axis: int, span: Array) -> Array:
    """A fixed shape's range along an axis; none if it is empty."""
    own = np.array(shape.extent[shape.axes.index(axis)] if axis in shape.axes else span, float)
    return np.maximum.accumulate(np.where(np.isfinite(own), own, span))


class Outline:
    """One set, as one robot meets it.

    A shape is drawn as its shadow. An inequality that also reads states outside the plane is cut
    through them: where they are now, or, if that would seldom show it, where it is deepest.
    """

    def __init__(self, plane: Plane, area: Area, robot: int) -> None:
        self.plane, self.area, self.robot = plane, area, robot
        self.mission = mission = plane.mission
        self.axes, predicate = plane.tracks[robot], area.predicate
        self.shape = placed_shape(mission, predicate)
        self.signals, self.read = mission.task.signals_of(predicate), axes_read(mission, predicate)
        self._hidden = self.read - set(self.axes)
        self._anchors: dict[Hashable, Array] = {}
        own = map_under(mission.task.regions.get(str(predicate)))
        self._cell = own.resolution if own and not self._hidden else 0.0

    @functools.cached_property
    def key(self) -> Hashable:
        """Equal for two robots' copies of one shape."""
        predicate, robot = self.area.predicate, self.mission.model.robots[self.robot]
        if self.shape is None:
            return str(predicate).replace(f"{robot.name}.", "") if robot.name else predicate
        own = self.plane.points.places.get(self.robot, robot.position)
        places = tuple(own.index(axis) if axis in own else -1 for axis in self.shape.axes)
        return type(self.shape), places, tuple(map(str, self.shape.numbers))

    @functools.cached_property
    def follows(self) -> bool:
        """Whether it is cut where the other states are now."""
        task, robot = self.mission.task, self.mission.model.robots[self.robot]
        own = set(robot.position) if self.plane.is_metric else set()
        if self.shape or self._hidden <= own:
            return False
        if not self._hidden <= set(robot.states):
            return True  # it goes with another robot
        states = task.probes[:16, None].repeat(256, axis=1)
        states[..., self.axes] = task.probes[:256, self.axes]
        inside = task.depth(self.area.predicate, states.reshape(-1, states.shape[2])) >= 0
        return bool(inside.reshape(16, -1).any(axis=1).mean() > 0.5)

    @property
    def moves(self) -> bool:
        """Whether it changes from one step to the next."""
        signals = self.shape.signals if self.shape else self.signals
        return self.follows or (TIME in signals and not self.plane.is_timed)

    @functools.cached_property
    def is_inverted(self) -> bool:
        """Whether the set is most of a map, so that what it leaves out is drawn instead."""
        if self.shape or not self.plane.is_metric or self.area.role == "keep out":
            return False
        task = self.mission.task
        share = np.mean(task.depth(self.area.predicate, task.probes[:1024]) >= 0)
        return bool(share > (0.5 if self.area.role == "stay in" else 0.95))

    def time(self, moment: Moment) -> float:
        return (moment.first_step + len(moment.trail) - 1) * self.mission.dt

    def posed(self, moment: Moment, time: float | None = None) -> Shape:
        assert self.shape is not None
        time = self.time(moment) if time is None else time
        drawn = dict(zip(self.mission.parameter_names, moment.parameters, strict=True))
        return self.shape.at({TIME: time, **drawn})

    def patches(self, moment: Moment) -> list[Patch]:
        if self.shape is None:
            return self.cut(moment, self.through(moment))
        plane = self.plane
        if plane.is_timed:
            begin, end = plane.times
            times = np.linspace(begin, end, _TIMES if TIME in self.signals else 2)
            low, high = np.transpose(
                [extent(self.posed(moment, time), self.axes[0], plane.spans[1]) for time in times]
            )
            ring = np.column_stack([np.r_[times, times[::-1]], np.r_[low, high[::-1]]])
        else:
            ring = footprint(self.posed(moment), self.axes, plane.spans)
        rings = [ring] if np.isfinite(ring).all() else []
        for turn in np.diag(np.multiply(plane.wraps, math.tau))[plane.wraps]:
            nearest = [ring - np.round(ring.mean(axis=0) / math.tau) * turn for ring in rings]
            rings = [ring + count * turn for ring in nearest for count in (0, -1, 1)]
        low, high = plane.spans.T
        return [[r] for r in rings if (r.max(axis=0) > low).all() and (r.min(axis=0) < high).all()]

    def route(self, moment: Moment) -> Array:
        """Where the middle of a moving shape goes during the episode."""
        if self.shape is None or not self.moves or not set(self.axes) <= self.read:
            return np.zeros((0, len(self.axes)))
        begin, end = self.plane.times
        poses = [self.posed(moment, time) for time in np.linspace(begin, end, _TIMES)]
        pairs = list(zip(self.axes, self.plane.spans, strict=False))
        return np.array([[extent(pose, *pair).mean() for pair in pairs] for pose in poses])

    def _depth(self, moment: Moment, states: Array, times: Array | float) -> Array:
        depths = self.mission.task.depth(
            self.area.predicate, states, times=times, parameters=moment.parameters
        )
        return np.nan_to_num(-depths if self.is_inverted else depths, nan=-1e9).clip(-1e9, 1e9)

    def through(self, moment: Moment) -> Array:
        """The state that the cut goes through."""
        if self.follows:
            return moment.trail[-1]
        time = self.time(moment) if self.moves else 0.0
        if (key := (time, moment.parameters.tobytes())) not in self._anchors:
            depth = functools.partial(self._depth, moment, times=time)
            self._anchors = {key: find_deepest(depth, self.mission.task.probes)}
        return self._anchors[key]

    def cut(self, moment: Moment, through: Array) -> list[Patch]:
        """The inequality in the plane through a state."""
        plane, now = self.plane, self.time(moment)
        if plane.is_timed:
            # A set that follows other states is known only as far as they are.
            end = max(now, self.mission.dt) if self.follows else plane.times[1]
            across = np.linspace(plane.times[0], end, _TIMES)
            bottom, top = plane.spans[1]
            up = np.union1d(np.linspace(bottom, top, _FINE), through[self.axes])
            if self.follows:
                steps = (moment.first_step + np.arange(len(moment.trail))) * self.mission.dt
                through = np.transpose([np.interp(across, steps, own) for own in moment.trail.T])
            states = cover(self.axes, across, up, through)
            depths = self._depth(moment, states, np.tile(across, len(up)))
        elif self._cell:
            spacing = max(self._cell / _CUTS, np.ptp(plane.spans[:2], axis=1).max() / _FINEST)
            across, up = (np.arange(low, high + spacing, spacing) for low, high in plane.spans[:2])
            depths = self._depth(moment, cover(self.axes, across, up, through), now)
            depths += max(spacing - self._cell, 0.0) / 2  # or a thin wall could fall between points
        else:
            across, up = (
                np.union1d(np.linspace(low, high, _COARSE), np.clip(through[axis], low, high))
                for (low, high), axis in zip(plane.spans, self.axes, strict=True)
            )
            depths = self._depth(moment, cover(self.axes, across, up, through), now)
            rows, columns = np.nonzero(depths.reshape(len(up), -1) >= 0)
            if len(rows):
                across, up = _around(across, columns), _around(up, rows)
                depths = self._depth(moment, cover(self.axes, across, up, through), now)
        contours = contourpy.contour_generator(
            across, up, depths.reshape(len(up), -1), fill_type="OuterOffset"
        )
        filled: Any = contours.filled(0.0, math.inf)
        return [np.split(points, offsets[1:-1]) for points, offsets in zip(*filled, strict=True)]


def _around(values: Array, inside: Array) -> Array:
    first, last = max(inside.min() - 1, 0), min(inside.max() + 1, len(values) - 1)
    return np.linspace(values[first], values[last], _FINE)


class Look(NamedTuple):
    """How to draw a set now."""

    outline: Outline
    role: str
    label: str
    robots: list[int]  # those that it has this role for, unless that is all of them
    predicates: set[stl.Predicate]  # all that it stands for


class Scenery:
    """The sets that show in a plane. Copies of one set for several robots are drawn once."""

    def __init__(self, plane: Plane, areas: Sequence[Area]) -> None:
        self.plane, mission = plane, plane.mission
        self.clearances: dict[int, float] = {}  # by robot: circles that must not overlap
        groups: dict[Hashable, dict[int, Outline]] = {}
        for index, area in enumerate(areas):
            read = axes_read(mission, area.predicate)
            robots = [robot for robot, axes in plane.tracks.items() if read & set(axes)]
            if placed_shape(mission, area.predicate) is None:  # it is cut along states
                robots = [r for r in robots if not plane.points.stands_for(r, plane.tracks[r])]
            if len(robots) == 2 and plane.is_of_states and (gap := self._gap(area, *robots)):
                for robot in robots:
                    self.clearances[robot] = min(self.clearances.get(robot, math.inf), gap / 2)
            elif robots and not (plane.is_timed and len(read) > 1 and self._is_clock()):
                outline = Outline(plane, area, robots[0])
                groups.setdefault(outline.key, {})[index] = outline
        self._groups, self._footnotes = list(groups.values()), footnotes(mission)

    def _is_clock(self) -> bool:
        """Whether the strip's state runs by itself. A band on it would be no help."""
        mission = self.plane.mission
        rate = mission.model.dynamics.equations[mission.state_names[self.plane.axes[0]]]
        return isinstance(rate, Number)

    def _gap(self, area: Area, one: int, other: int) -> float:
        """The distance that this set keeps between two robots, if that is what it does."""
        plane, mission = self.plane, self.plane.mission
        if not plane.is_metric or area.role not in ("stay in", "keep out"):
            return 0.0
        lengths = np.ptp(plane.spans, axis=1).max() * np.geomspace(1e-4, 0.5, 600)
        offsets = CIRCLE[::13, None] * lengths[:, None]
        states = np.zeros((*offsets.shape[:2], len(mission.state_names)))
        states[..., plane.tracks[one][:2]] = offsets
        depths = mission.task.depth(area.predicate, states.reshape(-1, states.shape[2]))
        allowed = ((depths >= 0) == (area.role == "stay in")).reshape(offsets.shape[:2])
        first = allowed[0].argmax()
        is_circle = first > 0 and (allowed == (np.arange(len(lengths)) >= first)).all()
        return float(lengths[first]) if is_circle else 0.0

    def looks(self, roles: Sequence[str]) -> list[Look]:
        """In the order in which to paint them. `roles` has one for each area."""
        looks = []
        for group in self._groups:
            role = min((roles[index] for index in group), key=_URGENCY.index)
            chosen = [outline for index, outline in group.items() if roles[index] == role]
            first, robots = chosen[0], sorted({outline.robot for outline in chosen})
            label = common_name([str(outline.area.predicate) for outline in chosen])
            is_shared = len(robots) == len(self.plane.tracks) or role == "unused"
            if first.follows and self.plane.is_metric and role in ("finished", "unused"):
                continue  # it would go on moving about, to no purpose
            label = self._footnotes.get(first.area.predicate, label)
            if isinstance(first.area.predicate, stl.Name):
                label = label.rpartition(".")[2]
            if first.is_inverted:
                label = f"!{label}" if " " not in label else f"!({label})"
                role = "keep out" if role == "stay in" else "unused"
            predicates = {outline.area.predicate for outline in group.values()}
            robots = [] if is_shared or first.follows else robots
            looks.append(Look(first, role, label, robots, predicates))
        return sorted(looks, key=lambda look: -_URGENCY.index(look.role))
