"""Which views a mission gets, and where they go."""

from collections.abc import Sequence

import numpy as np

from ..logic.formula import predicates_in
from ..mission import Mission
from .bodies import Body
from .canvas import Frame
from .chart import Chart
from .map import Map
from .plane import Area, Plane, axes_read, by_interest
from .points import points_of
from .space import Space, fit

# The oblique view, those from above and the side, and the gauge: for a wide space, and a tall one.
_SPACES: list[list[Frame]] = [
    [(6, 6, 620, 410), (40, 430, 195, 144), (280, 430, 195, 144), (486, 428, 134, 160)],
    [(0, 6, 462, 596), (488, 34, 134, 150), (488, 238, 134, 150), (482, 436, 140, 160)],
]
_LEFT, _TOP, _WIDTH, _HEIGHT = 50, 32, 560, 532  # what the flat views share, less their numbers
_MOST_STRIPS, _MOST_UNDER_A_MAP = 6, 2
_STRIP, _GAP = 84, 22  # a strip's pitch under a map, and the part of it that holds its name


def lay_out(mission: Mission, areas: Sequence[Area], bodies: Sequence[Body]) -> list[Chart]:
    """A space with views from above and the side; else a map, strips against time, or both."""
    places, robots = points_of(mission).places, mission.model.own_robots

    def flat(tracks: dict[int, Sequence[int]], frame: Frame) -> Map:
        return Map(Plane(mission, tracks), areas, bodies, frame)

    if aloft := {robot: axes for robot, axes in places.items() if len(axes) == 3}:
        plane = Plane(mission, places)
        whole, above, beside, gauge = max(_SPACES, key=lambda frames: fit(plane, frames[0])[0, 0])
        return [
            Space(plane, areas, bodies, whole, gauge),
            flat({robot: axes[:2] for robot, axes in places.items()}, above),
            flat({robot: axes[::2] for robot, axes in aloft.items()}, beside),
        ]
    top: dict[int, Sequence[int]] = dict(places)
    signals = _signals(mission, {axis for axes in places.values() for axis in axes})
    asked = {a for part in predicates_in(mission.formula) for a in axes_read(mission, part)}
    read = [own for own in signals if any(axis in asked for (axis,) in own.values())]
    if places:
        signals = read[:_MOST_UNDER_A_MAP]
    elif len(robots) == 1 and len(robots[0].position) == len(signals) == 2:
        top = {0: robots[0].position}  # a phase plane, since its shapes lie in one
    signals = signals[:_MOST_STRIPS]
    weights = np.array([1.0 + (own in read) for own in signals])
    share = _STRIP / 2 if places else (_HEIGHT + _GAP) / (weights.sum() + 4 * bool(top))
    edges = _TOP + _HEIGHT + _GAP - share * (weights.sum() - np.r_[0, weights.cumsum()])
    strips = [
        flat(tracks, (_LEFT, upper, _WIDTH, lower - upper - _GAP))
        for tracks, upper, lower in zip(signals, edges, edges[1:], strict=False)
    ]
    for strip in strips[:-1]:
        strip.names_across = False
    height = edges[0] - _TOP - _GAP - 26 * bool(strips)
    return [*([flat(top, (_LEFT, _TOP, _WIDTH, height))] if top else []), *strips]


def _signals(mission: Mission, shown: set[int]) -> list[dict[int, Sequence[int]]]:
    """Tracks for the other states, those that the formula reads first. A team shares each name."""
    strips: dict[str, dict[int, Sequence[int]]] = {}
    for axis in by_interest(mission):
        for number, robot in enumerate(mission.model.own_robots):
            if axis in robot.states and axis not in shown:
                name = robot.system.states[robot.states.index(axis)]
                strips.setdefault(name, {})[number] = [axis]
    return list(strips.values())
