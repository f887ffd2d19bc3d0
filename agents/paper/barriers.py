"""One barrier for each temporal fragment, and the rows of the QP that they give."""

import math
from typing import NamedTuple

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.reach.grid import blend, locate, new_shares, sample
from stlt_gym.records import Record
from stlt_gym.systems.motion import depth_of, new_vector, rates_at, set_point, to_action, to_input
from stlt_gym.systems.world import World

from ..decision import correction_length

# A disc has the paper's R(t)^2 - |x - c|^2, any other shape its signed distance.
DISC, SHAPE, ON_GRID, BOUND = range(4)
APPLY, SOLVE, HANDLE_EVENT = range(3)
_NUDGE = 1e-6
_ROUNDING = 1e-9


class Barrier(Record):
    kind: int
    predicate: int  # for a BOUND, the state
    across: int  # a DISC's two states, and its centre and radius when it is due
    up: int
    x: float
    y: float
    radius: float
    sign: float
    growth: float
    speed: float  # at which a closed form shrinks
    row: int  # its value function's first row in the tables, and how many it has
    rows: int
    interval: float  # seconds between those rows
    guide: int  # the first row of the nominal control's inputs, or -1
    attracts: bool  # false for a set that only keeps the system out of somewhere
    core: float  # the depth at which the nominal control stops
    margin: float
    gain: float
    # The time coding, which events rewrite. A barrier depends on time only through
    # `latest - t`, so an event shifts it.
    begins: float
    ends: float
    earliest: float
    latest: float
    awaits_event: bool
    triggered: bool


class Sets(NamedTuple):
    """What barriers are read from."""

    worlds: Array
    grids: Array
    tables: Array


class Problem(NamedTuple):
    """The arrays of a `QuadraticProgram`."""

    weights: Array
    wanted: Array
    linear: Array
    matrix: Array
    floor: Array


@inner_kernel
def barrier_at(
    sets: Sets, barrier: Barrier, state: Array, left: float, gradient: Array
) -> tuple[float, float]:
    """b and its rate in time, `left` seconds before its set is due. Fills the gradient."""
    world, grid, tables = sets.worlds[0], sets.grids[0], sets.tables
    shrinking = left > _ROUNDING
    left = left if shrinking else 0.0
    if barrier.kind == ON_GRID:
        position = min(left / barrier.interval, barrier.rows - 1)
        row = max(min(math.ceil(position) - 1, barrier.rows - 2), 0)
        value, rate = sample(grid, tables[barrier.row + row], state, gradient), 0.0
        if shrinking and barrier.rows > 1:
            other, share = new_vector(), position - row
            change = sample(grid, tables[barrier.row + row + 1], state, other) - value
            for axis in range(world.states):
                gradient[axis] += share * (other[axis] - gradient[axis])
            value += share * change
            rate = -change / barrier.interval if position < barrier.rows - 1 else 0.0
        return value - barrier.margin, rate
    if barrier.kind == BOUND:
        for axis in range(world.states):
            gradient[axis] = barrier.sign if axis == barrier.predicate else 0.0
        return barrier.sign * state[barrier.predicate] + barrier.growth - barrier.margin, 0.0
    slack = barrier.growth - barrier.margin + barrier.speed * left
    rate = -barrier.speed if shrinking else 0.0
    if barrier.kind == DISC:
        across, up = state[barrier.across] - barrier.x, state[barrier.up] - barrier.y
        radius = barrier.radius - barrier.margin + barrier.speed * left
        gradient[barrier.across], gradient[barrier.up] = -2 * across, -2 * up
        return radius**2 - across**2 - up**2, 2 * radius * rate
    return _depth_and_gradient(world, barrier, state, gradient) + slack, rate


@inline_kernel
def _depth_and_gradient(world: World, barrier: Barrier, state: Array, gradient: Array) -> float:
    probe = new_vector()
    for axis in range(world.states):
        probe[axis] = state[axis]
    for axis in range(world.states):
        probe[axis] = state[axis] + _NUDGE
        ahead = _depth(world, barrier, probe)
        probe[axis] = state[axis] - _NUDGE
        behind = _depth(world, barrier, probe)
        gradient[axis], probe[axis] = (ahead - behind) / (2 * _NUDGE), state[axis]
    return _depth(world, barrier, state)


@inline_kernel
def _depth(world: World, barrier: Barrier, state: Array) -> float:
    set_point(world, state, world.input_low, 0.0)  # these sets read neither inputs nor the time
    return barrier.sign * depth_of(world, barrier.predicate)


@inner_kernel
def find_events(sets: Sets, barriers: Array, state: Array, time: float) -> bool:
    """Mark the barriers whose sets the state has entered within their start intervals."""
    found, gradient = False, new_vector()
    for barrier in barriers:
        barrier.triggered = False
        if barrier.awaits_event and time >= barrier.earliest - _ROUNDING:
            value, _ = barrier_at(sets, barrier, state, 0.0, gradient)
            barrier.triggered = value >= 0 or time >= barrier.latest - _ROUNDING
            found |= barrier.triggered
    return found


@inline_kernel
def _is_active(barrier: Barrier, time: float) -> bool:
    return barrier.begins - _ROUNDING <= time < barrier.ends - _ROUNDING


@inner_kernel
def build_rows(sets: Sets, barriers: Array, state: Array, time: float, problem: Problem) -> bool:
    """Write `matrix @ u >= floor`, a row for each barrier. Returns whether `wanted` meets it."""
    world, meets = sets.worlds[0], True
    wanted, matrix, floor = problem.wanted, problem.matrix, problem.floor
    inputs, drift, rates, gradient = new_vector(), new_vector(), new_vector(), new_vector()
    for index in range(world.inputs):
        inputs[index] = 0.0
    rates_at(world, state, inputs, time, drift)
    for row in range(len(barriers)):
        barrier, reached = barriers[row], 0.0
        if not _is_active(barrier, time):
            floor[row] = -1.0
            for index in range(world.inputs):
                matrix[row, index] = 0.0
            continue
        value, rate = barrier_at(sets, barrier, state, barrier.latest - time, gradient)
        floor[row] = -barrier.gain * value - rate
        for axis in range(world.states):
            floor[row] -= gradient[axis] * drift[axis]
        for index in range(world.inputs):
            inputs[index], matrix[row, index] = 1.0, 0.0
            rates_at(world, state, inputs, time, rates)
            inputs[index] = 0.0
            for axis in range(world.states):
                matrix[row, index] += gradient[axis] * (rates[axis] - drift[axis])
            reached += matrix[row, index] * wanted[index]
        meets &= reached >= floor[row]
    return meets


@inner_kernel
def nominal_control(sets: Sets, barriers: Array, state: Array, time: float, inputs: Array) -> None:
    """The paper's heuristic: head for the barrier whose time domain ends first."""
    world, grid, chosen, soonest = sets.worlds[0], sets.grids[0], -1, math.inf
    for index in range(len(barriers)):
        barrier = barriers[index]
        # Of two that end together, the one that is not due yet is the one still to be reached.
        ends = barrier.ends - _NUDGE * barrier.latest
        if barrier.attracts and time < barrier.ends - _ROUNDING and ends < soonest:
            chosen, soonest = index, ends
    for index in range(world.inputs):
        inputs[index] = world.idle[index]
    if chosen < 0:
        return
    barrier, gradient, shares = barriers[chosen], new_vector(), new_shares()
    if barrier.guide >= 0:
        corner, _ = locate(grid, state, shares)
        for index in range(world.inputs):
            inputs[index] = blend(grid, sets.tables[barrier.guide + index], corner, shares)
        return
    # A closed form: up the signed distance, slowing down well inside the shape.
    depth = _depth_and_gradient(world, barrier, state, gradient)
    share = (barrier.core - depth) / (5 * barrier.speed * world.dt)
    pace = barrier.speed * min(max(share, 0.0), 1.0)
    for index in range(world.inputs):
        inputs[index] = pace * gradient[index]


@kernel
def pose(
    sets: Sets,
    barriers: Array,
    state: Array,
    proposed: Array,
    problem: Problem,
    time: float,
    follow: bool,
) -> int:
    """Write this step's QP, unless an event must be handled first. Returns what is left to do."""
    weights, wanted, linear = problem.weights, problem.wanted, problem.linear
    if find_events(sets, barriers, state, time):
        return HANDLE_EVENT
    for index in range(len(wanted)):
        follow |= not math.isfinite(proposed[index])
        wanted[index] = to_input(sets.worlds[0], index, proposed[index])
    if follow:
        nominal_control(sets, barriers, state, time, wanted)
    for row in range(len(wanted)):
        linear[row] = 0.0
        for index in range(len(wanted)):
            linear[row] -= weights[row, index] * wanted[index]
    return APPLY if build_rows(sets, barriers, state, time, problem) else SOLVE


@kernel
def write_action(worlds: Array, proposed: Array, applied: Array, inputs: Array) -> float:
    """Map inputs to an action. Returns its distance from the proposed one."""
    for index in range(len(applied)):
        applied[index] = to_action(worlds[0], index, inputs[index])
    return correction_length(proposed, applied)


@kernel
def fill_barriers(sets: Sets, barriers: Array, states: Array, time: float, values: Array) -> None:
    """Each barrier's value at each state."""
    gradient = new_vector()
    for row in range(len(states)):
        for index in range(len(barriers)):
            left = barriers[index].latest - time
            values[row, index] = barrier_at(sets, barriers[index], states[row], left, gradient)[0]
