"""What a step proves, at its last sample and during the time before it."""

import math

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, Record, inline_kernel, inner_kernel, record, scratch
from stlt_gym.logic.interval import enclose
from stlt_gym.logic.program import FALSE, OPEN, TRUE
from stlt_gym.logic.verdict import decide, holds
from stlt_gym.systems.dynamics import DOUBLE_INTEGRATOR, ODE, SINGLE_INTEGRATOR
from stlt_gym.systems.motion import new_vector, rates_at, wrap
from stlt_gym.systems.regions import EXPRESSION

from .records import Tables

_ROUNDING = 1e-7

# Leaves seldom change, so each one's latest value waits here and reaches the monitor as a stretch.
new_stretches = scratch(limits.FORMULA_NODES, record(value=np.int64, since=np.int64))


@inline_kernel
def begin_stretches(tables: Tables, stretches: Array) -> None:
    for position in range(tables.guide.leaves):
        stretches[position].value = OPEN


@inline_kernel
def flush_stretches(tables: Tables, cells: Array, stretches: Array, step: int) -> None:
    """Hand the monitor every leaf's values up to sample `step`."""
    for position in range(tables.guide.leaves):
        _change(tables, cells, stretches, position, 2 * step + 1, OPEN)


@inner_kernel
def _change(
    tables: Tables, cells: Array, stretches: Array, position: int, instant: int, value: int
) -> None:
    stretch, index = stretches[position], tables.guide.leaf_nodes[position]
    if stretch.value != OPEN:
        decide(tables.nodes[index], index, cells, stretch.since, instant - 1, stretch.value)
    stretch.value, stretch.since = value, instant


@inline_kernel
def keep_value(
    tables: Tables,
    cells: Array,
    stretches: Array,
    position: int,
    step: int,
    depths: Array,
    cushion: float,
) -> None:
    """Note a leaf for a system that is at rest from sample `step` on."""
    node = tables.nodes[tables.guide.leaf_nodes[position]]
    is_true = holds(node, node.sign * depths[node.predicate] - cushion)
    _change(tables, cells, stretches, position, 2 * step + 1, TRUE if is_true else FALSE)


@inline_kernel
def find_bend(world: Record, state: Array, inputs: Array, after: Array, bend: Array) -> float:
    """The third corner of a triangle that holds the path from `state` to `after`.

    It is exact for the built-in systems; for an ODE it holds to second order in the step.
    Returns a bound on the path's length in x and y.
    """
    half = world.dt / 2
    if world.kind == ODE:
        rates_at(world, state, inputs, bend)
        for axis in range(world.states):
            # Twice the bulge of a parabola, to cover the terms beyond it.
            bend[axis] = 2 * (state[axis] + half * bend[axis]) - (state[axis] + after[axis]) / 2
        return math.inf
    for axis in range(world.states):
        bend[axis] = (state[axis] + after[axis]) / 2
    east, north = after[0] - state[0], after[1] - state[1]
    if world.kind == SINGLE_INTEGRATOR:
        return math.sqrt(east * east + north * north)
    if world.kind == DOUBLE_INTEGRATOR:
        bend[0], bend[1] = state[0] + half * state[2], state[1] + half * state[3]
        return half * (
            math.sqrt(state[2] ** 2 + state[3] ** 2) + math.sqrt(after[2] ** 2 + after[3] ** 2)
        )
    angle = inputs[1] * half
    if abs(angle) > 1.5 and inputs[0] != 0:  # nearly a half circle: no triangle holds it
        bend[0] = math.nan
    lean = (angle + angle**3 / 2 if abs(angle) < 0.5 else math.tan(angle)) / 2  # at least tan / 2
    bend[0], bend[1] = bend[0] + lean * north, bend[1] - lean * east
    return abs(inputs[0]) * world.dt


@inner_kernel
def _least_between(
    world: Record, node: Record, state: Array, bend: Array, after: Array, ends: float
) -> float:
    """A bound on a leaf's depth over the triangle. `ends` is the sum of its depths at both ends."""
    predicate = world.predicates[node.predicate]
    if predicate.kind != EXPRESSION:
        first = second = 0.0
        for axis in range(world.states):
            if predicate.axes >> axis & 1:
                first += (bend[axis] - state[axis]) ** 2
                second += (after[axis] - bend[axis]) ** 2
        return (ends - math.sqrt(first) - math.sqrt(second)) / 2
    low, high, least = new_vector(), new_vector(), math.inf
    for anchor in (state, after):  # an angle may wrap on the way, so try it from both ends
        for axis in range(world.states):
            shift = wrap(anchor[axis]) - anchor[axis] if world.periodic[axis] else 0.0
            low[axis] = min(state[axis], bend[axis], after[axis]) + shift
            high[axis] = max(state[axis], bend[axis], after[axis]) + shift
        bottom, top = enclose(world.code, predicate.begin, predicate.end, low, high)
        least = min(least, bottom if node.sign > 0 else -top)
    return least


@inline_kernel
def mark_step(
    tables: Tables,
    cells: Array,
    stretches: Array,
    step: int,
    state: Array,
    bend: Array,
    after: Array,
    length: float,
    before: Array,
    depths: Array,
    cushion: float,
) -> None:
    """Note the leaves at sample `step`, and during the time that led to it.

    A leaf is true between samples only if it provably holds throughout. A signed distance changes
    no faster than the state moves, which settles most cases from the two ends alone. A negative
    `length` says that the path is unknown, and then the ends are taken at their word.
    """
    rounding = _ROUNDING if length >= 0 else 0.0
    for position in range(tables.guide.leaves):
        node = tables.nodes[np.uint64(tables.guide.leaf_nodes[position])]
        if 2 * step < node.first or 2 * step - 1 > node.last:
            continue
        predicate = np.uint64(node.predicate)
        depth, previous = node.sign * depths[predicate], node.sign * before[predicate]
        # A depth that the step changed must clear rounding, so that any other judge agrees.
        at_sample = holds(node, depth - cushion - (rounding if depth != previous else 0.0))
        between = at_sample and holds(node, previous)
        if between and length >= 0:
            in_plane = tables.world.predicates[predicate].axes == 0b11
            between = (in_plane and depth + previous > length) or holds(
                node, _least_between(tables.world, node, state, bend, after, depth + previous)
            )
        for instant, is_true in ((2 * step - 1, between), (2 * step, at_sample)):
            if stretches[position].value != (TRUE if is_true else FALSE):
                _change(tables, cells, stretches, position, instant, TRUE if is_true else FALSE)
