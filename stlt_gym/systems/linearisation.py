"""A robot's step to first order: its exact Jacobian, and a bound on the rest."""

import numpy as np

from ..compiled import Array, Record, inline_kernel, inner_kernel
from ..logic.derivative import bound_remainders, push_tangents, tangent_row
from ..logic.interval import BOTH, enclose
from ..logic.tape import run
from .motion import new_vector
from .world import INPUT, SPAN, STATE, TIME


def new_tangents(worlds: Array) -> Array:
    """Working space for `linearise`."""
    robots = worlds["robots"][0]
    return np.zeros((worlds["tape"]["end"][0], (robots["states"] + robots["inputs"]).max()))


@inline_kernel
def _variable(robot: Record, column: int) -> int:
    """The slot of a Jacobian's column: the robot's states, then its inputs."""
    if column < robot.states:
        return np.uint64(STATE + robot.state_axes[column])
    return np.uint64(INPUT + robot.input_axes[column - robot.states])


@inline_kernel
def _place(slot: Record, value: float, radius: float) -> None:
    slot.value, slot.low, slot.high, slot.extra = value, value - radius, value + radius, 0.0


@inner_kernel
def linearise(
    world: Record,
    robot: Record,
    state: Array,
    inputs: Array,
    time: float,
    tangents: Array,
    jacobian: Array,
) -> None:
    """The derivatives of the robot's next states, by its states and then its inputs."""
    tape, motion, width = world.tape, robot.step, robot.states + robot.inputs
    span, after = world.dt / motion.repeats, new_vector()
    tape.slots[SPAN].value = span
    for column in range(width):
        slot = _variable(robot, column)
        tape.slots[slot].value = state[slot - STATE] if slot < INPUT else inputs[slot - INPUT]
        for other in range(width):
            tangents[slot, other] = other == column
    for repeat in range(motion.repeats):
        tape.slots[TIME].value = time + repeat * span
        run(tape, motion.begin, motion.end)
        push_tangents(tape, motion.begin, motion.end, tangents, width)
        for row in range(robot.states):
            result = motion.results[row]
            after[row] = tape.slots[result].value
            for column in range(width):
                jacobian[row, column] = tangents[tangent_row(tape, result), column]
        for row in range(robot.states if repeat + 1 < motion.repeats else 0):
            tape.slots[_variable(robot, row)].value = after[row]
            for column in range(width):
                tangents[_variable(robot, row), column] = jacobian[row, column]


@inner_kernel
def bound_remainder(
    world: Record,
    robot: Record,
    state: Array,
    inputs: Array,
    time: float,
    radii: Array,
    remainder: Array,
) -> None:
    """How far each next state can lie from its linearisation.

    It holds while the robot's states and then its inputs stay within `radii` of the point.
    """
    tape, motion = world.tape, robot.step
    span, values, lows, highs = world.dt / motion.repeats, new_vector(), new_vector(), new_vector()
    _place(tape.slots[SPAN], span, 0.0)
    for column in range(robot.states + robot.inputs):
        slot = _variable(robot, column)
        value = state[slot - STATE] if slot < INPUT else inputs[slot - INPUT]
        _place(tape.slots[slot], value, radii[column])
    for repeat in range(motion.repeats):
        _place(tape.slots[TIME], time + repeat * span, 0.0)
        run(tape, motion.begin, motion.end)
        enclose(tape, motion.begin, motion.end, BOTH)
        bound_remainders(tape, motion.begin, motion.end)
        for row in range(robot.states):
            result = tape.slots[motion.results[row]]
            values[row], lows[row], highs[row] = result.value, result.low, result.high
            remainder[row] = result.extra
        for row in range(robot.states):
            own = tape.slots[_variable(robot, row)]
            own.value, own.low, own.high = values[row], lows[row], highs[row]
            own.extra = remainder[row]
