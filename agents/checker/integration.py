"""How far an ODE's solution may end from the integrator's, on the step that is being proved."""

import math

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.logic.interval import bound_jumps
from stlt_gym.logic.tape import larger
from stlt_gym.systems.enclosure import Sweep, find_rates, new_sweeps, picard, step_box
from stlt_gym.systems.motion import (
    advance_robot,
    mean_push,
    new_vector,
    run_motion,
    sample_time,
    to_input,
)
from stlt_gym.systems.world import STATE, RobotRecord, World

from .steps import applied_range, describe_step
from .witness import Terms, Witness

GROSS_ERROR = 100.0  # tolerances. Beyond that, the estimate itself means little.
_FAR_WITHIN, _NEAR = 0.05, 0.25  # tolerances
# Up to four variables get every corner of their box.
_CENTRE, _CORNERS, _COLUMNS = -1, 16, (1, 2, 4, 8, 7, 11, 13, 14, 15, 3, 5, 6, 9, 10, 12)
_SPLIT = 0.382  # of a pair. Halves could alias with a fast periodic term as the whole does.
_SAFETY = 2.0  # on an estimate that is right to leading order
_ROUNDING = 1e-13  # of a state's size


@inner_kernel
def bound_error(
    world: World, terms: Terms, index: int, rows: Witness, step: int, is_tube: bool
) -> tuple[float, float]:
    """Fill in one robot's `errors`, once its nominal step is there.

    Where the rates are smooth, the step is taken again in other pieces (Richardson's estimate).
    Near a kink or a pole the error varies across a tube, so its corners are tried too. Where the
    rates may jump, the size of the jump bounds it. Returns the largest error in tolerances: of the
    part that no jump explains, and of all.
    """
    robot, changes, jumps = world.robots[index], new_vector(), new_vector()
    repeats, most = robot.substep.repeats, math.inf
    if repeats > 1:  # most steps are far within the tolerance, which a cheaper look shows
        most = _compare(world, terms, robot, rows, step, _CENTRE, repeats // 2, changes)
    if not most < _FAR_WITHIN:
        most = _compare(world, terms, robot, rows, step, _CENTRE, repeats, changes)
    if is_tube and (terms.robots[index].is_singular or most > _NEAR):
        at_corner = new_vector()
        for corner in range(_CORNERS):
            _compare(world, terms, robot, rows, step, corner, repeats, at_corner)
            for axis in robot.state_axes[: robot.states]:
                changes[axis] = larger(changes[axis], at_corner[axis])
    for axis in robot.state_axes[: robot.states]:
        jumps[axis] = 0.0
    if terms.robots[index].may_jump:
        sweep = new_sweeps()[0]
        describe_step(world, rows, step, sweep)
        _bound_jumps(world, terms, robot, sweep)
        for axis in robot.state_axes[: robot.states]:
            jumps[axis] = sweep.error[axis]
    smooth = total = 0.0
    for axis in robot.state_axes[: robot.states]:
        change = changes[axis] if changes[axis] + jumps[axis] < math.inf else math.inf
        error = rows.errors[step, axis] = max(_SAFETY * change, jumps[axis] + change)
        smooth = max(smooth, (change - jumps[axis]) / terms.tolerance[axis])
        total = max(total, error / terms.tolerance[axis])
    return smooth if total < math.inf else math.inf, total


@inner_kernel
def _compare(
    world: World,
    terms: Terms,
    robot: RobotRecord,
    rows: Witness,
    step: int,
    corner: int,
    pairs: int,
    changes: Array,
) -> float:
    """How far a step's end moves if it is cut into pairs of unequal substeps instead.

    It starts from a corner of the tube, or its centre. Returns the most, in tolerances.
    """
    inputs, state, end, most = new_vector(), new_vector(), new_vector(), 0.0
    for own in range(robot.states):
        axis = robot.state_axes[own]
        state[axis] = rows.states[step, axis] + _side(corner, own) * rows.radii[step, axis]
        end[axis] = rows.states[step + 1, axis] - mean_push(world, axis)
    for own in range(robot.inputs):
        channel = robot.input_axes[own]
        action = rows.actions[step, channel] + 0.0
        if corner != _CENTRE:
            low, high = applied_range(world, rows, step, channel)
            action = high if _side(corner, robot.states + own) > 0 else low
        inputs[channel] = to_input(world, channel, action)
    time = sample_time(world, step)
    if corner != _CENTRE:
        advance_robot(world, robot, state, inputs, time, end)
    for _ in range(pairs):
        for span in (_SPLIT * world.dt / pairs, (1 - _SPLIT) * world.dt / pairs):
            run_motion(world, robot, robot.substep, 1, state, inputs, time, span, state)
            time += span
    for axis in robot.state_axes[: robot.states]:
        change = abs(state[axis] - end[axis])
        changes[axis] = 0.0 if change <= _ROUNDING * max(abs(state[axis]), 1.0) else change
        most = larger(most, changes[axis] / terms.tolerance[axis])
    return most


@inline_kernel
def _side(corner: int, variable: int) -> float:
    """The corners are an orthogonal array: any two variables take all four pairs of signs."""
    if corner == _CENTRE:
        return 0.0
    bits = corner & _COLUMNS[variable % len(_COLUMNS)]
    return 1.0 - 2 * ((bits ^ bits >> 1 ^ bits >> 2 ^ bits >> 3) & 1)


@inline_kernel
def _bound_jumps(world: World, terms: Terms, robot: RobotRecord, sweep: Sweep) -> None:
    """Set a sweep's `error` to what jumps in the rates can cause, from anywhere in its start.

    The solution and RK4 are both means of the rates, so they differ by at most dt times the jump.
    """
    axes, slots, motion = robot.state_axes[: robot.states], world.tape.slots, robot.rates
    if not picard(world, robot, sweep):
        for axis in axes:
            fall, rise = min(terms.rates.low[axis], 0), max(terms.rates.high[axis], 0)
            sweep.path.low[axis] = sweep.start.low[axis] + world.dt * fall
            sweep.path.high[axis] = sweep.start.high[axis] + world.dt * rise
    find_rates(world, robot, sweep)
    for _ in range(robot.states + 1):  # an error in one state reaches the rates that read it
        bound_jumps(world.tape, motion.begin, motion.end)
        for row in range(robot.states):
            sweep.error[axes[row]] = world.dt * slots[motion.results[row]].extra
        for axis in axes:
            slots[STATE + axis].extra = sweep.error[axis]


@inner_kernel
def enclose_step(world: World, index: int, rows: Witness, step: int, sweep: Sweep) -> bool:
    """Set a sweep's `start` to where the model takes a robot from its tube, with no disturbance.

    Returns whether the environment can step it from anywhere there.
    """
    describe_step(world, rows, step, sweep)
    return step_box(world, world.robots[index], sweep.inputs, sweep.time, sweep.start)
