"""Which states a view shows, and which sets a mission has to show."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..compiled import Array
from ..logic import formula as stl
from ..logic.rewrite import positive_normal_form
from ..logic.tape import wrapped
from ..mission import Mission
from ..systems.regions import Ball, Box, Polygon, Shape
from .points import Point, points_of

_LONGEST_LABEL = 28  # characters


class Area(NamedTuple):
    """A region, or a comparison written in the formula."""

    predicate: stl.Predicate
    role: str  # goal, stay in, keep out or unused


class Plane:
    """Two states of each robot, or one against time. With three, it is a space.

    `tracks` gives those states by the robot's number. By default they are the first two of each
    position; where there is none, the two states of most interest.
    """

    def __init__(self, mission: Mission, tracks: Mapping[int, Sequence[int]] | None = None) -> None:
        self.points = points = points_of(mission)
        places = points.places
        tracks = tracks or {robot: axes[:2] for robot, axes in places.items()}
        tracks = tracks or {0: sorted(by_interest(mission)[:2])}
        self.mission, self.tracks = mission, {robot: list(axes) for robot, axes in tracks.items()}
        # Whether every axis is a state. If not, a place in the plane does not give a state.
        self.is_of_states = not any(points.stands_for(*track) for track in self.tracks.items())
        self.axes = max(self.tracks.values(), key=len)
        self.is_timed = len(self.axes) == 1
        self.is_metric = not self.is_timed and all(
            set(axes) <= set(places.get(robot, ())) for robot, axes in self.tracks.items()
        )
        self.wraps = [axis in mission.model.angles for axis in self.axes]
        self.times = np.array([0, mission.task.shown_steps * mission.dt])  # those that are shown
        self.labels, spans = [], []
        for place in range(len(self.axes)):
            shared = [(r, axes[place]) for r, axes in self.tracks.items() if place < len(axes)]
            self.labels.append(common_name([n for own in shared for n in points.label(*own)]))
            ends = np.array([points.span(*own) for own in shared])
            spans.append([ends[:, 0].min(), ends[:, 1].max()])
        if self.is_timed:
            self.labels.insert(0, "t")
            self.wraps.insert(0, False)
            spans.insert(0, [*self.times])
        self.spans = np.array(spans, float)
        self.spans += (np.ptp(self.spans, axis=1, keepdims=True) == 0) * [-0.5, 0.5]

    def project(
        self,
        states: Array,
        first_step: int = 0,
        robot: int | None = None,
        parameters: Array | None = None,
    ) -> Array:
        """A robot's points; by default, the first one's, with middling parameters."""
        axes = self.axes if robot is None else self.tracks[robot]
        return self.project_axes(states, first_step, axes, parameters)

    def project_point(self, states: Array, first_step: int, point: Point, drawn: Array) -> Array:
        """The same for a defined point that the plane `shows`."""
        return self.project_axes(states, first_step, self.part_of(point.axes, point.robot), drawn)

    def shows(self, point: Point) -> bool:
        is_shown = self.is_metric and point.robot in self.tracks
        return is_shown and len(self.part_of(point.axes, point.robot)) > 1

    def part_of(self, triple: Sequence[Any] | Array, robot: int) -> list[Any]:
        """Of values for x, y and perhaps z, those that this plane has for a robot."""
        places = map(self.points.places[robot].index, self.tracks[robot])
        return [triple[place] for place in places if place < len(triple)]

    def project_axes(
        self, states: Array, first_step: int, axes: Sequence[int], parameters: Array | None
    ) -> Array:
        times = (first_step + np.arange(len(states))) * self.mission.dt
        drawn = self.mission.model.parameters.mean(axis=1) if parameters is None else parameters
        points = self.points.columns(states, axes, times, drawn)
        points = self.lift(np.column_stack([times, points]) if self.is_timed else points)
        return wrapped(points, self.wraps)

    def lift(self, points: Array) -> Array:
        """Points of a plane as points on the floor of a space. Others stay as they are."""
        floor = self.spans[points.shape[1] :, 0]
        return np.column_stack([points, np.tile(floor, (len(points), 1))])

    def breaks(self, points: Array) -> Array:
        """The rows of a path at which an angle has just wrapped."""
        jumps = np.abs(np.diff(points, axis=0)) > math.pi
        return np.flatnonzero(jumps[:, self.wraps].any(axis=1)) + 1

    def lattice(self, columns: int, rows: int, through: Array) -> tuple[Array, Array, Array]:
        """Both axes' values, and states that cover the plane (rows first) through a state."""
        (left, right), (bottom, top) = self.spans
        across, up = np.linspace(left, right, columns), np.linspace(bottom, top, rows)
        return across, up, cover(self.axes, across, up, through)

    def areas(self) -> list[Area]:
        """With the roles that the formula gives them, in the order in which to paint them."""
        roles: dict[stl.Predicate, str] = {
            stl.Name(name): "unused" for name in self.mission.task.regions
        }
        order = ["stay in", "unused", "keep out", "goal"]

        def visit(part: stl.Formula, is_sought: bool) -> None:
            predicate = part.child if isinstance(part, stl.Not) else part
            if isinstance(predicate, stl.Predicate):
                role = "keep out" if predicate is not part else "goal" if is_sought else "stay in"
                if roles.get(predicate) != "goal":
                    roles[predicate] = role
                return
            is_sought |= isinstance(part, stl.Eventually | stl.Until)
            is_sought |= isinstance(part, stl.Always) and part.window.low > 0
            for child in stl.children(part):
                visit(child, is_sought)

        visit(positive_normal_form(self.mission.formula), False)
        # In a team, a region that one robot uses is not also shown as unused by the others.
        names = {p: p.name.rpartition(".")[2] if isinstance(p, stl.Name) else "" for p in roles}
        used = {name for part, name in names.items() if roles[part] != "unused"}
        roles = {p: r for p, r in roles.items() if r != "unused" or names[p] not in used}
        areas = (Area(*item) for item in roles.items())
        return sorted(areas, key=lambda area: order.index(area.role))


def cover(axes: Sequence[int], across: Array, up: Array, through: Array) -> Array:
    """States on a grid, rows first. The others are as in `through`: one state, or one a column."""
    states = np.array(np.broadcast_to(through, (len(up), len(across), through.shape[-1])))
    states[..., axes[-1]] = up[:, None]
    if len(axes) > 1:
        states[..., axes[0]] = across
    return states.reshape(-1, through.shape[-1])


def by_interest(mission: Mission) -> list[int]:
    """The states, first those that the formula reads."""
    names = mission.state_names
    return sorted(range(len(names)), key=lambda axis: names[axis] not in mission.task.states_read)


def placed_shape(mission: Mission, predicate: stl.Predicate) -> Shape | None:
    """The shape that a predicate is, over the axes that it is drawn on; else None."""
    if not isinstance(predicate, stl.Name):
        return None
    region = points_of(mission).shapes.get(predicate.name, mission.task.regions[predicate.name])
    return region if isinstance(region, Ball | Box | Polygon) else None  # the rest are traced


def axes_read(mission: Mission, predicate: stl.Predicate) -> set[int]:
    if shape := placed_shape(mission, predicate):
        return set(shape.axes)
    signals = mission.task.signals_of(predicate)
    return {axis for axis, name in enumerate(mission.state_names) if name in signals}


def footnotes(mission: Mission) -> dict[stl.Predicate, str]:
    """A mark for each comparison that is too long to be a label. The timeline repeats it."""
    long = []
    roles = {area.predicate: area.role for area in Plane(mission).areas()}
    for predicate in stl.predicates_in(mission.formula):
        read = axes_read(mission, predicate)
        is_mutual = sum(not read.isdisjoint(robot.states) for robot in mission.model.own_robots) > 1
        is_spacing = is_mutual and roles.get(predicate) != "goal"  # drawn as circles, unlabelled
        is_long = isinstance(predicate, stl.Comparison) and len(str(predicate)) > _LONGEST_LABEL
        long += [predicate] * (is_long and not is_spacing and "distance(" not in str(predicate))
    return dict(zip(long, "①②③④⑤⑥⑦⑧⑨⑩", strict=False))


def common_name(names: Sequence[str]) -> str:
    """What the robots' names for one thing share: x, for red.x and blue.x or for x1 and x2."""
    if len(set(names)) == 1:
        return names[0]
    start = os.path.commonprefix(list(names)).rstrip("_.")
    end = os.path.commonprefix([name[::-1] for name in names])[::-1]
    return re.split(r"[_.]", end, maxsplit=1)[-1] if re.search(r"[_.]", end) else start or names[0]
