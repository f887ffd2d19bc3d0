"""Kernels on a world at one point: a step with the input held, depths and bounds."""

import math

import numpy as np

from .. import limits
from ..compiled import Array, inline_kernel, inner_kernel, kernel, scratch
from ..logic.tape import run, wrap
from .world import INPUT, PARAMETER, SPAN, STATE, TIME, Motion, RobotRecord, World

new_vector = scratch(limits.STATES + limits.INPUTS)
new_action = scratch(limits.INPUTS, np.float32)
BOUNDS_TOLERANCE = 1e-9  # so that rounding does not end a run along a bound
_FLOAT32 = 3e-8  # of an input's range


@inline_kernel
def sample_time(world: World, step: int) -> float:
    """The value of `t` at a sample. A sum of steps would differ in the last bit."""
    return (world.epoch + step) * world.dt


@inline_kernel
def mean_push(world: World, axis: int) -> float:
    """What the middle of the disturbance's range adds to a state in one step."""
    return world.dt * (world.push_low[axis] + world.push_high[axis]) / 2


@inline_kernel
def to_input(world: World, index: int, action: float) -> float:
    """One component of an action, clipped to [-1, 1] and mapped onto its input's range."""
    if action == world.idle_action[index]:  # or its rounding would let a parked robot creep
        return world.idle[index]
    low, high = world.input_low[index], world.input_high[index]
    value = (high + low) / 2 + (high - low) / 2 * min(max(np.float64(action), -1.0), 1.0)
    if world.half_gap[index]:  # the action of a level has been through float32
        level = _nearest_level(world, index, value)
        return level if abs(level - value) <= _FLOAT32 * (high - low) else value
    return value


@inline_kernel
def half_range(world: World, index: int) -> float:
    """An input's change for one of 1 in its action."""
    return (world.input_high[index] - world.input_low[index]) / 2


@inner_kernel
def _nearest_level(world: World, index: int, value: float) -> float:
    at, last = np.int64(world.first_level[index]), np.int64(world.first_level[index + 1]) - 1
    while at < last and 2 * value > world.levels[at] + world.levels[at + 1]:
        at += 1
    return world.levels[at]


@inner_kernel
def round_action(world: World, index: int, action: float) -> float:
    """The nearest action that a discrete input has. Any other input's is left as it is."""
    if not world.half_gap[index]:
        return np.float64(action)
    level = _nearest_level(world, index, to_input(world, index, action))
    return np.float64(np.float32(to_action(world, index, level)))


@inline_kernel
def round_actions(world: World, action: Array) -> None:
    for index in range(world.inputs if world.first_level[world.inputs] else 0):
        action[index] = round_action(world, index, action[index])


@inline_kernel
def to_action(world: World, index: int, value: float) -> float:
    """The inverse of `to_input`, clipped likewise."""
    low, high = world.input_low[index], world.input_high[index]
    return min(max((2 * value - high - low) / (high - low), -1.0), 1.0)


@inline_kernel
def set_parameters(world: World, parameters: Array) -> None:
    """The drawn parameters, for all that follows. At first each is the middle of its range."""
    for index in range(world.parameters):
        slot = world.tape.slots[np.uint64(PARAMETER + index)]
        slot.value = slot.low = slot.high = parameters[index]


@inline_kernel
def set_point(world: World, state: Array, inputs: Array, time: float) -> None:
    """Where `depth_of` and `read_depths` look. Stepping a robot moves it."""
    slots = world.tape.slots
    for axis in range(world.states):
        slots[np.uint64(STATE + axis)].value = state[np.uint64(axis)]
    for index in range(world.inputs):
        slots[np.uint64(INPUT + index)].value = inputs[np.uint64(index)]
    slots[TIME].value = time


@inline_kernel
def depth_of(world: World, index: int) -> float:
    """The value of one predicate at the point that was set."""
    predicate = world.predicates[np.uint64(index)]
    run(world.tape, predicate.begin, predicate.end)
    return world.tape.slots[predicate.result].value


@inline_kernel
def is_deeper(world: World, index: int, level: float) -> bool:
    """Whether the broad phase shows that a predicate exceeds a level at that point."""
    predicate, slots = world.predicates[np.uint64(index)], world.tape.slots
    for position in range(predicate.count):
        own = predicate.separators[np.uint64(position)]
        if abs(slots[own.first].value - slots[own.second].value - own.center) - own.radius > level:
            return True
    return False


@inline_kernel
def read_depths(world: World, depths: Array) -> bool:
    """The values of the watched predicates at that point. Returns false if one is undefined."""
    total = 0.0
    if world.watched:
        run(world.tape, world.predicates[0].begin, world.predicates[world.watched - 1].end)
    for position in range(world.watched):
        index = np.uint64(position)
        depths[index] = world.tape.slots[world.predicates[index].result].value
        total += abs(depths[index])
    return not math.isnan(total)


@kernel
def fill_depths(
    worlds: Array, states: Array, inputs: Array, times: Array, parameters: Array, depths: Array
) -> None:
    """The first predicates, as many as `depths` has columns, at each row of the others."""
    world = worlds[0]
    for row in range(len(states)):
        set_parameters(world, parameters[row])
        set_point(world, states[row], inputs[row], times[row])
        for index in range(depths.shape[1]):
            depths[row, index] = depth_of(world, index)


@inner_kernel
def run_motion(
    world: World,
    robot: RobotRecord,
    motion: Motion,
    repeats: int,
    state: Array,
    inputs: Array,
    time: float,
    duration: float,
    after: Array,
) -> None:
    """Run one of a robot's motions, `repeats` times in `duration`. Other robots' axes are left."""
    slots, span = world.tape.slots, duration / repeats
    for position in range(robot.inputs):
        index = robot.input_axes[np.uint64(position)]
        slots[np.uint64(INPUT + index)].value = inputs[index]
    slots[SPAN].value = span
    for repeat in range(repeats):
        slots[TIME].value = time + repeat * span
        for position in range(robot.states):
            axis = robot.state_axes[np.uint64(position)]
            slots[np.uint64(STATE + axis)].value = after[axis] if repeat else state[axis]
        run(world.tape, motion.begin, motion.end)
        for position in range(robot.states):
            own = np.uint64(position)
            after[robot.state_axes[own]] = slots[motion.results[own]].value


@inline_kernel
def advance_robot(
    world: World, robot: RobotRecord, state: Array, inputs: Array, time: float, after: Array
) -> None:
    """One robot's states after a step that starts at `time`."""
    run_motion(world, robot, robot.step, robot.step.repeats, state, inputs, time, world.dt, after)


@inline_kernel
def advance(world: World, state: Array, inputs: Array, time: float, after: Array) -> None:
    """The whole state after a step that starts at `time`."""
    for index in range(world.robot_count):
        advance_robot(world, world.robots[np.uint64(index)], state, inputs, time, after)


@kernel
def advance_rows(
    worlds: Array, states: Array, inputs: Array, times: Array, parameters: Array, after: Array
) -> None:
    """`advance`, for each row with its own time and parameters."""
    for row in range(len(states)):
        set_parameters(worlds[0], parameters[row])
        advance(worlds[0], states[row], inputs[row], times[row], after[row])


@inline_kernel
def advance_by(
    world: World, state: Array, inputs: Array, time: float, duration: float, after: Array
) -> None:
    """The whole state of a system in continuous time, after any duration."""
    for index in range(world.robot_count):
        robot = world.robots[np.uint64(index)]
        needed = math.ceil(duration / world.dt * robot.substep.repeats - 1e-9)
        repeats = 1 if robot.is_exact else max(needed, 1)
        run_motion(world, robot, robot.substep, repeats, state, inputs, time, duration, after)


@inline_kernel
def rates_at(world: World, state: Array, inputs: Array, time: float, rates: Array) -> None:
    """The right-hand side of the ODE."""
    for index in range(world.robot_count):
        robot = world.robots[np.uint64(index)]
        run_motion(world, robot, robot.rates, 1, state, inputs, time, world.dt, rates)


@inline_kernel
def gap_to_span(world: World, axis: int, value: float, low: float, high: float) -> float:
    """How far one state lies outside [low, high]; negative inside. Angles go the short way."""
    if world.periodic[np.uint64(axis)] and high - low < math.inf:
        return abs(wrap(value - (low + high) / 2)) - (high - low) / 2
    return max(low - value, value - high)


@inline_kernel
def axis_out_of_bounds(world: World, state: Array) -> int:
    """The first state that is out of bounds, or -1."""
    for axis in range(world.states):
        gap = gap_to_span(world, axis, state[axis], world.low[axis], world.high[axis])
        if not gap <= BOUNDS_TOLERANCE:
            return axis
    return -1
