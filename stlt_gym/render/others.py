"""Agents that someone else drives: where each is, where it was, and where it may get to."""

from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..logic.formula import predicates_in
from ..mission import Mission
from .plane import Plane, axes_read
from .scene import Scene

AHEAD = 1.0  # seconds, for which an other's reach is drawn
_RECENT = 5.0  # seconds of its path that a map shows
_SAMPLES = 9  # of its reach against time, which bends at a bound


class Other(NamedTuple):
    """An other as one plane shows it."""

    name: str
    axes: list[int]

    def path(self, plane: Plane, scene: Scene) -> Array:
        """Its points up to now: all of them against time, and else the latest."""
        count = len(scene.trail) if plane.is_timed else round(_RECENT / plane.mission.dt) + 2
        states = scene.trail[-count:]
        return plane.project_axes(states, scene.step + 1 - len(states), self.axes, scene.parameters)

    def reach(self, plane: Plane, scene: Scene) -> tuple[Array, Array]:
        """The middles and half sizes of boxes that together hold all it can get to."""
        mission, now = plane.mission, self.path(plane, scene)[-1]
        assert mission.others is not None
        own = slice(int(plane.is_timed), int(plane.is_timed) + len(self.axes))
        theirs = np.subtract(self.axes, len(mission.model.dynamics.states))
        bounds = mission.others.model.bounds[theirs]
        bounds[plane.wraps[own]] = -np.inf, np.inf
        # One that is already outside a bound may stay where it is.
        low, high = np.minimum(bounds[:, 0], now[own]), np.maximum(bounds[:, 1], now[own])
        far = 2 * np.ptp(plane.spans[own], axis=1, keepdims=True) / AHEAD
        rates = mission.model.disturbance[self.axes].clip(-far, far)
        times = np.linspace(0, AHEAD, _SAMPLES if plane.is_timed else 2)
        ends = (now[own] + times[:, None, None] * rates.T).clip(low, high)
        middles, halves = np.tile(now, (len(times), 1)), np.zeros((len(times), len(now)))
        middles[:, own], halves[:, own] = ends.mean(axis=1), np.ptp(ends, axis=1) / 2
        if plane.is_timed:
            middles[:, 0] += times
        return middles, halves


def others_in(plane: Plane) -> list[Other]:
    """On a map, those with a position. Elsewhere, those with a state like each of the plane's."""
    mission, found = plane.mission, []
    for robot in mission.model.robots[len(mission.model.own_robots) :]:
        if plane.is_metric:
            shown = next(r for r, a in plane.tracks.items() if a == plane.axes)
            places = plane.points.places[shown]
            wanted = [places.index(axis) for axis in plane.axes]
            axes = [robot.position[place] for place in wanted if place < len(robot.position)]
        else:
            axes = [own for axis in plane.axes for own in _like(mission, axis, robot.states)]
        if len(axes) >= min(len(plane.axes), 2):
            found.append(Other(robot.name, axes))
    return found


def _like(mission: Mission, axis: int, states: tuple[int, ...]) -> list[int]:
    """Of an other's states, the one with the same name, or else one that is compared with it."""
    if axis >= len(mission.state_names):
        return []
    names = [name.rpartition(".")[2] for name in mission.state_names]
    pairs = [axes_read(mission, predicate) for predicate in predicates_in(mission.formula)]
    named = [own for own in states if names[own] == names[axis]]
    return (named or [own for own in states if {own, axis} in pairs])[:1]
