"""Shapes, and their signed distances: positive inside."""

import math
from dataclasses import dataclass

import numpy as np

from ..compiled import Array, Record, inline_kernel, inner_kernel, kernel
from ..logic.bytecode import run
from ..logic.formula import Formula
from .motion import new_vector, wrap

DISC, BOX, POLYGON, EXPRESSION = range(4)


@dataclass(frozen=True)
class Disc:
    axes: tuple[int, int]
    center: tuple[float, float]
    radius: float

    @property
    def spans(self) -> tuple[tuple[float, float], ...]:
        """The box around it."""
        return tuple((middle - self.radius, middle + self.radius) for middle in self.center)


@dataclass(frozen=True)
class Box:
    axes: tuple[int, ...]
    spans: tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Polygon:
    axes: tuple[int, int]
    vertices: tuple[tuple[float, float], ...]

    @property
    def spans(self) -> tuple[tuple[float, float], ...]:
        """The box around it."""
        return tuple((min(values), max(values)) for values in zip(*self.vertices, strict=True))


Region = Disc | Box | Polygon | Formula


@inline_kernel
def depth_of(world: Record, index: int, state: Array) -> float:
    """The value of one predicate."""
    predicate = world.predicates[np.uint64(index)]
    if predicate.kind == DISC:
        across = _offset(world, predicate.across, state, predicate.x)
        up = _offset(world, predicate.up, state, predicate.y)
        return predicate.radius - math.sqrt(across * across + up * up)
    if predicate.kind == BOX:
        outside, nearest = 0.0, -math.inf
        for position in range(predicate.begin, predicate.end):
            side = world.points[np.uint64(position)]
            gap = gap_to_span(world, side.axis, state, side.x, side.y)
            outside += max(gap, 0.0) ** 2
            nearest = max(nearest, gap)
        return -math.sqrt(outside) if outside > 0 else -nearest
    return _other_depth(world, predicate, state)


@inline_kernel
def _offset(world: Record, axis: int, state: Array, centre: float) -> float:
    offset = state[np.uint64(axis)] - centre
    return wrap(offset) if world.periodic[np.uint64(axis)] else offset


@inline_kernel
def gap_to_span(world: Record, axis: int, state: Array, low: float, high: float) -> float:
    """How far one state lies outside [low, high]; negative inside. Angles go the short way."""
    at = np.uint64(axis)
    if world.periodic[at] and high - low < math.inf:
        return abs(wrap(state[at] - (low + high) / 2)) - (high - low) / 2
    return max(low - state[at], state[at] - high)


@inner_kernel
def _other_depth(world: Record, predicate: Record, state: Array) -> float:
    seen = new_vector()
    for axis in range(world.states):
        seen[axis] = wrap(state[axis]) if world.periodic[axis] else state[axis]
    if predicate.kind == EXPRESSION:
        return run(world.code, predicate.begin, predicate.end, seen)
    x, y = seen[predicate.across], seen[predicate.up]
    nearest, inside = math.inf, False
    for position in range(predicate.begin, predicate.end):
        a = world.points[position]
        b = world.points[position - 1 if position > predicate.begin else predicate.end - 1]
        dx, dy = b.x - a.x, b.y - a.y
        along = min(max(((x - a.x) * dx + (y - a.y) * dy) / (dx * dx + dy * dy), 0.0), 1.0)
        nearest = min(nearest, (a.x + along * dx - x) ** 2 + (a.y + along * dy - y) ** 2)
        if (a.y > y) != (b.y > y) and x < a.x + (y - a.y) * dx / dy:
            inside = not inside
    return math.sqrt(nearest) if inside else -math.sqrt(nearest)


@inline_kernel
def read_depths(world: Record, state: Array, depths: Array) -> bool:
    """The values of the formula's predicates. Returns false if one is undefined there."""
    total = 0.0
    for predicate in range(world.watched):
        depths[np.uint64(predicate)] = depth_of(world, predicate, state)
        total += abs(depths[np.uint64(predicate)])
    return not math.isnan(total)


@kernel
def fill_depths(worlds: Array, states: Array, depths: Array) -> None:
    """The value of the first predicates, as many as `depths` has columns, at each state."""
    for row in range(len(states)):
        for index in range(depths.shape[1]):
            depths[row, index] = depth_of(worlds[0], index, states[row])


BOUNDS_TOLERANCE = 1e-9  # so that rounding does not end a run along a bound


@inline_kernel
def axis_out_of_bounds(world: Record, state: Array, tolerance: float) -> int:
    """The first state that is out of bounds, or -1."""
    for axis in range(world.states):
        if not gap_to_span(world, axis, state, world.low[axis], world.high[axis]) <= tolerance:
            return axis
    return -1
