"""A robot's step to first order: its exact Jacobian, and a bound on the rest."""

import numpy as np

from ..compiled import LANES, Array, inline_kernel, inner_kernel
from ..logic.derivative import differentiate, tangent_row
from ..logic.tape import Slot, run
from .motion import new_vector
from .world import INPUT, SPAN, STATE, TIME, Motion, RobotRecord, World


def new_tangents(worlds: Array) -> Array:
    """Working space for `linearise`."""
    robots = worlds["robots"][0]
    width = -(-(robots["states"] + robots["inputs"]).max() // LANES) * LANES
    return np.zeros((robots["step"]["end"].max(), width))


@inline_kernel
def _variable(robot: RobotRecord, column: int) -> np.uint64:
    """The slot of a Jacobian's column: the robot's states, then its inputs."""
    if column < robot.states:
        return np.uint64(STATE + robot.state_axes[column])
    return np.uint64(INPUT + robot.input_axes[column - robot.states])


@inline_kernel
def _place(slot: Slot, value: float, radius: float) -> None:
    slot.value, slot.low, slot.high, slot.extra = value, value - radius, value + radius, 0.0


@inner_kernel
def linearise(
    world: World,
    robot: RobotRecord,
    motion: Motion,
    state: Array,
    inputs: Array,
    time: float,
    tangents: Array,
    jacobian: Array,
    radii: Array,
    remainder: Array,
) -> bool:
    """The derivatives of a motion's results, by the robot's states and then its inputs.

    Unless `radii` is empty, `remainder` bounds how far each result lies from its linearisation
    while those states and inputs stay within `radii` of the point. Returns whether all is sure
    to be defined there.
    """
    tape, width = world.tape, robot.states + robot.inputs
    span, is_bounded, is_defined = world.dt / motion.repeats, len(radii) > 0, True
    values, lows, highs = new_vector(), new_vector(), new_vector()
    _place(tape.slots[SPAN], span, 0.0)
    for column in range(width):
        slot = _variable(robot, column)
        value = state[slot - STATE] if slot < INPUT else inputs[slot - INPUT]
        _place(tape.slots[slot], value, radii[column] if is_bounded else 0.0)
        for other in range(width):
            tangents[slot, other] = other == column
    for repeat in range(motion.repeats):
        _place(tape.slots[TIME], time + repeat * span, 0.0)
        run(tape, motion.begin, motion.end)
        is_defined &= differentiate(tape, motion.begin, motion.end, tangents, is_bounded)
        for row in range(robot.states):
            result, source = tape.slots[motion.results[row]], tangent_row(tape, motion.results[row])
            values[row], lows[row], highs[row] = result.value, result.low, result.high
            remainder[row] = result.extra
            for column in range(width):
                jacobian[row, column] = tangents[np.uint64(source), column]
        if repeat + 1 < motion.repeats:
            for row in range(robot.states):
                slot = _variable(robot, row)
                own = tape.slots[slot]
                own.value = values[row]
                own.low = lows[row]
                own.high = highs[row]
                own.extra = remainder[row]
                for column in range(width):
                    tangents[slot, column] = jacobian[row, column]
    return is_defined
