"""Outer sets: lower bounds on the time to make a predicate true.

An episode is ended on these, so they may only err towards "it can still be reached". They come
from closed forms and interval arithmetic, never from a grid, which errs both ways.
"""

import functools
import math
from typing import Annotated

import numpy as np

from .. import limits
from ..compiled import Array, inline_kernel, inner_kernel
from ..files.names import Separation
from ..logic import formula as stl
from ..logic.expression import Expression, Number, evaluate
from ..logic.program import FALSE, LEAF
from ..logic.verdict import decide, next_open
from ..mission import Mission
from ..records import Record, Rows
from ..systems import travel
from ..systems.motion import gap_to_span
from ..systems.ranges import Ranges
from ..systems.regions import Ball, CellMap, DefinedShape, Polygon, Shape, arc, write_depth
from ..systems.stepping import TIME
from ..systems.travel import least_time_on_each_axis, least_time_to_offset, time_to_cover
from ..systems.world import World

_FAR = 1e9
_BISECTIONS = 52


class _Side(Record):
    """One side of a box around a set, and how fast that state can fall and rise."""

    axis: int
    low: float
    high: float
    fall: float
    rise: float


class OuterSet(Record):
    """One for each predicate, and one for its negation."""

    # About the most that the bound can come to: `distance * pace + delay`. It only saves work.
    pace: float
    delay: float
    speed: float  # how fast the predicate's value can change
    travel: travel.Travel  # of the robot that must get there
    is_disc: bool  # fixed, and in that robot's plane
    x: float
    y: float
    radius: float
    count: int
    sides: Annotated[Rows[_Side], limits.STATES]


@functools.lru_cache(maxsize=32)
def outer_sets(mission: Mission) -> Array:
    """An OuterSet by predicate and sign."""
    model, task, robots = mission.model, mission.task, mission.model.own_robots
    outer = np.zeros((task.watched, 2), OuterSet.dtype)
    rates = travel.rate_bounds(model)
    travels = [travel.travel_of(robot, model, rates) for robot in robots]
    for predicate, pair, boxes in zip(task.predicates, outer, _boxes(mission), strict=False):
        region = task.regions[predicate.name] if isinstance(predicate, stl.Name) else predicate
        read = task.signals_of(predicate)
        axes = {axis for axis, name in enumerate(mission.state_names) if name in read}
        mover = next((i for i, r in enumerate(robots) if axes & set(r.position)), 0)
        plane = robots[mover].position[:2]
        pair["travel"], pair["pace"] = travels[mover], math.inf
        pair["speed"] = _speed(mission, region, np.abs(rates).max(axis=1))
        if isinstance(region, Shape) and region.axes and axes <= set(plane):
            pair["pace"], pair["delay"] = travel.usual_time(travels[mover])
        if (
            isinstance(region, Ball)
            and region.axes == plane
            and len(plane) == 2
            and not region.signals
        ):
            pair[["is_disc", "x", "y", "radius"]][0] = True, *region.center, region.radius
        for row, box in zip(pair, boxes, strict=True):
            limited = np.flatnonzero(np.isfinite(box).any(axis=1))
            row["count"] = len(limited)
            row["sides"][: len(limited)] = [
                (a, *box[a], -rates[a, 0], rates[a, 1]) for a in limited
            ]
    return outer


def no_outer_sets() -> Array:
    return np.zeros((0, 2), OuterSet.dtype)


def _speed(mission: Mission, region: Shape | stl.Formula, fastest: Array) -> float:
    """A bound on how fast a signed distance changes; infinite for any other value."""
    if isinstance(region, DefinedShape):  # a defined name may change at any rate, or jump
        return math.inf
    if isinstance(region, Shape):
        # These distances jump somewhere on the circle.
        jumps = isinstance(region.core, Polygon | CellMap) or math.inf in map(
            abs, _fixed_numbers(region)
        )
        if jumps and set(region.axes) & set(mission.model.angles):
            return math.inf
        return float(np.linalg.norm(fastest[list(region.axes)])) + _own_speed(mission, region)
    assert isinstance(region, stl.Comparison)
    if {type(region.left), type(region.right)} == {Separation, Number}:
        axes = [mission.state_names.index(name) for name in stl.signal_names(region)]
        if not set(axes) & set(mission.model.angles):
            return float(np.linalg.norm(fastest[axes].reshape(-1, 2).sum(axis=1)))
    return math.inf


def _fixed_numbers(shape: Shape) -> list[float]:
    return [number for number in shape.numbers if isinstance(number, float)]


def _own_speed(mission: Mission, shape: Shape) -> float:
    """The fastest that a shape's edge moves from one sample to the next."""
    if TIME not in shape.signals:
        return 0.0
    if shape.signals != {TIME}:  # its path is another in each episode
        return math.inf
    times = {TIME: np.arange(mission.steps + 1) * mission.dt}
    paths = [evaluate(n, times) for n in shape.numbers if isinstance(n, Expression)]
    with np.errstate(invalid="ignore"):
        fastest = float(np.abs(np.diff(paths)).sum(axis=0).max()) / mission.dt
    return fastest if math.isfinite(fastest) else math.inf


def _boxes(mission: Mission) -> Array:
    """By predicate and sign, a (low, high) for each state, that holds the set at all times."""
    model, task = mission.model, mission.task
    angles, ranges, shaved = model.angles, Ranges(model), []
    boxes = np.tile([-math.inf, math.inf], (task.watched, 2, len(model.bounds), 1))
    for index, predicate in enumerate(task.predicates[: task.watched]):
        shape = task.regions[predicate.name] if isinstance(predicate, stl.Name) else None
        if isinstance(shape, Shape) and not shape.signals:
            for axis, span in zip(shape.axes, shape.extent, strict=True):
                boxes[index, 0, axis] = arc(*span) if axis in angles else span
            continue
        for sign, literal in enumerate([predicate] if shape else [predicate, ~predicate]):
            # A comparison sees an angle within one turn, which is all that is searched.
            ranges.add(write_depth(literal, task.regions, ranges.scope(angles if shape else ())))
            shaved.append((index, sign))
    if shaved:
        whole = model.bounds + [-travel.SLACK, travel.SLACK]
        whole[angles] = -math.pi, math.pi
        read = (task.signals_of(task.predicates[index]) for index, _ in shaved)
        reads = np.array([[name in own for name in mission.state_names] for own in read])
        reads[:, 0] |= ~reads.any(axis=1)  # such a set is all or nothing, which any axis shows
        found = _shave(ranges, np.tile(whole, (len(shaved), 1, 1)), reads)
        found[(found == whole).all(axis=2)] = -math.inf, math.inf
        boxes[tuple(np.transpose(shaved))] = found
    return boxes


def _shave(ranges: Ranges, boxes: Array, reads: Array) -> Array:
    """Cut from each side of each box as much as provably holds no point of its set."""
    for axis, side in np.ndindex(*boxes.shape[1:]):
        rows = np.flatnonzero(reads[:, axis])
        slabs = boxes[rows]
        empty_to, holds_by = np.clip(slabs[:, axis, :: 1 - 2 * side], -_FAR, _FAR).T
        for _ in range(_BISECTIONS if len(rows) else 0):
            slabs[:, axis, 1 - side] = cut = (empty_to + holds_by) / 2
            is_empty = ranges.over(slabs, rows)[:, 1] < 0
            slabs[is_empty, axis, side] = empty_to[is_empty] = cut[is_empty]
            holds_by[~is_empty] = cut[~is_empty]
        boxes[rows, axis, side] = slabs[:, axis, side]
    return boxes


@inner_kernel
def rule_out(
    world: World, outer: Array, nodes: Array, cells: Array, state: Array, depths: Array, step: int
) -> bool:
    """Tell the monitor which coming instances no input can make true. Returns whether any."""
    found = False
    if len(outer):
        for index in range(len(nodes)):
            node = nodes[index]
            if node.kind != LEAF or node.last <= step:
                continue
            depth = node.sign * depths[node.predicate]
            if depth >= 0:
                continue
            first = next_open(node, cells, step + 1)
            bound = outer[np.uint64(node.predicate), np.uint64(node.sign < 0)]
            if (
                first <= node.last
                and (first - step - 1) * world.dt <= bound.delay - depth * bound.pace
            ):
                seconds = _soonest(world, bound, state, -depth)
                last = step + math.ceil(min(seconds / world.dt, _FAR)) - 1
                if first <= last:
                    decide(node, index, cells, first, last, FALSE)
                    found = True
    return found


@inline_kernel
def _soonest(world: World, outer: OuterSet, state: Array, distance: float) -> float:
    """No input makes the leaf true in less time than this."""
    seconds = time_to_cover(distance, outer.speed) if outer.speed < math.inf else 0.0
    robot, east, north, radius = outer.travel, 0.0, 0.0, 0.0  # the way to the set, in its plane
    for position in range(outer.count):
        side = outer.sides[np.uint64(position)]
        value = state[np.uint64(side.axis)]
        gap = gap_to_span(world, side.axis, value, side.low, side.high)
        if not gap > 0:
            continue
        speed, offset = (side.rise, gap) if value < side.low else (side.fall, -gap)
        if world.periodic[np.uint64(side.axis)]:
            speed = max(side.rise, side.fall)
        seconds = max(seconds, time_to_cover(gap, speed))
        east = offset if side.axis == robot.axes[0] else east
        north = offset if side.axis == robot.axes[1] else north
    seconds = max(seconds, least_time_on_each_axis(robot, state, east, north))
    if outer.is_disc:
        east, north = outer.x - state[robot.axes[0]], outer.y - state[robot.axes[1]]
        radius = outer.radius
    return max(seconds, least_time_to_offset(robot, state, east, north, radius))
