"""Outer sets: lower bounds on the time to make a predicate true.

An episode is ended on these, so they may only err towards "it can still be reached". They come
from closed forms and interval arithmetic, never from a grid, which errs both ways.
"""

import functools
import math

import numpy as np

from .. import limits
from ..compiled import Array, Record, inline_kernel, inner_kernel, record
from ..logic.formula import Formula, Name
from ..logic.interval import enclose
from ..logic.program import FALSE, LEAF
from ..logic.verdict import decide, next_open
from ..mission import Mission
from ..systems.dynamics import DOUBLE_INTEGRATOR, ODE, UNICYCLE
from ..systems.regions import DISC, Polygon, gap_to_span

_AXES = (np.float64, (limits.GRID_STATES,))
_SLACK = 1e-6  # off every distance, so that rounding never ends a run with no time to spare
_FAR = 1e9

# One for each predicate, and one for its negation.
OUTER = record(
    low=_AXES,  # a box around the set
    high=_AXES,
    fall=_AXES,  # how fast each state can fall and rise
    rise=_AXES,
    speed=np.float64,  # how fast a shape's signed distance can change
    # About the most that the bound can come to: `distance * pace + delay`. It only saves work.
    pace=np.float64,
    delay=np.float64,
)


@functools.lru_cache(maxsize=32)
def outer_sets(mission: Mission) -> Array:
    """OUTER by predicate and sign. Empty above four states."""
    count = len(mission.state_names)
    if count > limits.GRID_STATES:
        return no_outer_sets()
    world = mission.worlds[0]
    outer = np.zeros((mission.watched, 2), OUTER)
    rates = _rate_bounds(mission)
    outer["fall"][..., :count], outer["rise"][..., :count] = -rates[:, 0], rates[:, 1]
    outer["low"], outer["high"] = -math.inf, math.inf
    outer["speed"] = outer["pace"] = math.inf
    slowest, kind = (rates * [-1, 1]).min(axis=1), mission.dynamics.kind
    turning = {UNICYCLE: 2.0, DOUBLE_INTEGRATOR: 3 * np.abs(rates[:2]).max()}.get(kind, 0.0)
    for index, (inside, outside) in enumerate(outer):
        predicate = mission.predicates[index]
        shape = mission.regions[predicate.name] if isinstance(predicate, Name) else predicate
        if isinstance(shape, Formula):
            for sign, row in ((1, inside), (-1, outside)):
                row["low"][:count], row["high"][:count] = _shave(
                    mission, world["predicates"][index], sign
                )
            continue
        axes = list(shape.axes)
        inside["low"][axes], inside["high"][axes] = np.transpose(shape.spans)
        if kind != ODE and set(axes) <= {0, 1} and slowest.min() > 0:
            outer["pace"][index], outer["delay"][index] = (
                1 / slowest[:2].min(),
                turning / slowest[2:].min(initial=1.0),
            )
        # A polygon's distance jumps where an angle wraps.
        if not isinstance(shape, Polygon) or not world["periodic"][axes].any():
            outside["speed"] = inside["speed"] = np.linalg.norm(np.abs(rates[axes]).max(axis=1))
    return outer


def no_outer_sets() -> Array:
    return np.zeros((0, 2), OUTER)


def _rate_bounds(mission: Mission) -> Array:
    """Bounds on each state's rate during any step that starts and ends within the bounds."""
    world = mission.worlds[0]
    edges, count = world["rate_edges"], len(mission.state_names)
    inside = np.where(world["periodic"][:count, None], [-math.inf, math.inf], mission.bounds)

    def rates_within(stray: Array) -> Array:
        box = np.vstack([inside + stray[:, None] * [-1, 1], mission.inputs])
        low, high = box.T.copy()
        return np.array(
            [
                enclose(world["code"], edges[axis], edges[axis + 1], low, high)
                for axis in range(count)
            ]
        )

    stray = np.zeros(count)
    rates = rates_within(stray)
    # Between samples an ODE may stray past the bounds. Widen them until they hold that too.
    for attempt in range(10 + count if mission.dynamics.kind == ODE else 0):
        reach = mission.dt * np.abs(rates).max(axis=1)
        if (reach <= stray).all():
            break
        stray = np.where(reach <= stray, stray, 1.5 * reach if attempt < 10 else math.inf)
        rates = rates_within(stray)
    if mission.dynamics.kind == DOUBLE_INTEGRATOR:
        rates[:2] += mission.dt * world["disturbance"][2:4, None] * [-1, 1]
    return rates + world["disturbance"][:count, None] * [-1, 1]


def _shave(mission: Mission, predicate: Record, sign: int) -> Array:
    """Cut from each side of the bounds as much as provably holds no point of the set."""
    world = mission.worlds[0]
    periodic = world["periodic"][: len(mission.bounds), None]
    whole = np.where(periodic, [-math.pi, math.pi], mission.bounds + [-_SLACK, _SLACK]).T.copy()
    box = whole.copy()
    for axis, side in np.ndindex(len(mission.bounds), 2):
        empty_to, holds_by = np.clip(box[:: 1 - 2 * side, axis], -_FAR, _FAR)
        for _ in range(52):
            cut, slab = (empty_to + holds_by) / 2, box.copy()
            slab[1 - side, axis] = cut
            values = enclose(world["code"], predicate["begin"], predicate["end"], *slab)
            if max(sign * value for value in values) < 0:
                box[side, axis] = empty_to = cut
            else:
                holds_by = cut
    return box


@inner_kernel
def rule_out(
    world: Record,
    outer: Array,
    nodes: Array,
    cells: Array,
    state: Array,
    depths: Array,
    step: int,
    stride: int,
) -> bool:
    """Tell the monitor which coming instances no input can make true. Returns whether any."""
    found = False
    for index in range(len(nodes) if len(outer) else 0):
        node = nodes[index]
        if node.kind != LEAF or node.last <= step * stride:
            continue
        depth = node.sign * depths[node.predicate]
        if depth >= 0:
            continue
        first = next_open(node, cells, step * stride + 1)
        bound = outer[np.uint64(node.predicate), np.uint64(node.sign < 0)]
        if first <= node.last and (first - (step + 1) * stride) * world.dt <= stride * (
            bound.delay - depth * bound.pace
        ):
            seconds = _soonest(world, bound, node, state, -depth)
            last = (step + math.ceil(min(seconds / world.dt, _FAR)) - 1) * stride
            if first <= last:
                decide(node, index, cells, first, last, FALSE)
                found = True
    return found


@inline_kernel
def _soonest(world: Record, outer: Record, node: Record, state: Array, distance: float) -> float:
    """No input makes the leaf true in less time than this."""
    seconds = _cover(distance, outer.speed) if outer.speed < math.inf else 0.0
    east = north = 0.0  # the way to the set, in a built-in system's plane
    for axis in range(world.states):
        gap = gap_to_span(world, axis, state, outer.low[axis], outer.high[axis])
        if not gap > 0:
            continue
        sign = 1.0 if state[axis] < outer.low[axis] else -1.0
        if world.periodic[axis]:
            seconds = max(seconds, _cover(gap, max(outer.rise[axis], outer.fall[axis])))
        elif world.kind == DOUBLE_INTEGRATOR and axis < 2:
            along = _along(world, outer, state, sign * (1 - axis), sign * axis, gap)
            seconds = max(seconds, along)
        else:
            seconds = max(seconds, _cover(gap, outer.rise[axis] if sign > 0 else outer.fall[axis]))
        east, north = sign * gap if axis == 0 else east, sign * gap if axis == 1 else north
    shape = world.predicates[node.predicate]
    radius = 0.0
    if shape.kind == DISC and node.sign > 0 and shape.across == 0 and shape.up == 1:
        east, north, radius = shape.x - state[0], shape.y - state[1], shape.radius
    if world.kind != ODE and (east != 0 or north != 0):
        length = math.sqrt(east * east + north * north)
        along = _along(world, outer, state, east / length, north / length, length - radius)
        seconds = max(seconds, along)
    return seconds


@inline_kernel
def _cover(distance: float, speed: float) -> float:
    if distance <= _SLACK:
        return 0.0
    return (distance - _SLACK) / speed if speed > 0 else math.inf


@inline_kernel
def _fastest(outer: Record, axis: int, east: float, north: float) -> float:
    """The largest rate of two neighbouring states along a direction."""
    total = 0.0
    for offset, share in enumerate((east, north)):
        if share != 0:
            total += abs(share) * (outer.rise if share > 0 else outer.fall)[axis + offset]
    return total


@inline_kernel
def _along(
    world: Record, outer: Record, state: Array, east: float, north: float, distance: float
) -> float:
    """The least time in which a built-in system gains a distance along a direction."""
    top = _fastest(outer, 0, east, north)
    if world.kind == UNICYCLE:
        top = max(outer.rise[0], outer.fall[0], outer.rise[1], outer.fall[1])
        turn = max(outer.rise[2], outer.fall[2])
        if world.disturbance[0] + world.disturbance[1] > 0:
            return _cover(distance, top + math.hypot(world.disturbance[0], world.disturbance[1]))
        # At best it drives at full speed, in either gear, while it turns towards the direction.
        askew = min(abs(north * math.cos(state[2]) - east * math.sin(state[2])), 1.0)
        spent = _cover(distance, top) * turn
        if spent < askew:
            return (math.asin(askew) - math.asin(askew - spent)) / turn
        return (math.asin(askew) + spent - askew) / turn
    if world.kind != DOUBLE_INTEGRATOR or top <= 0 or distance <= _SLACK:
        return _cover(distance, top)
    push = max(_fastest(outer, 2, east, north), 1e-9)
    drift = abs(east) * world.disturbance[0] + abs(north) * world.disturbance[1]
    speed = east * state[2] + north * state[3] + drift
    speed += world.dt * (abs(east) * world.disturbance[2] + abs(north) * world.disturbance[3])
    distance -= _SLACK
    final = math.sqrt(speed * speed + 2 * push * distance)
    if final <= top or speed >= top:
        return 2 * distance / (final + speed) if speed > 0 else (final - speed) / push
    return (top - speed) / push + (distance - (top * top - speed * speed) / (2 * push)) / top
