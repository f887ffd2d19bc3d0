"""How far an ODE's solution may end from the integrator's, on the step that is being proved."""

import math

from stlt_gym.compiled import inline_kernel, inner_kernel
from stlt_gym.logic.interval import bound_jumps
from stlt_gym.systems.enclosure import Sweep, find_rates, image_of, new_sweeps, picard
from stlt_gym.systems.motion import new_vector, run_motion, sample_time, to_input
from stlt_gym.systems.world import SPAN, STATE, RobotRecord, World

from .steps import describe_step
from .witness import Terms, Witness

GROSS_ERROR = 100.0  # tolerances. Beyond that, the estimate itself means little.
_SPLIT = 0.382  # of a substep. Halves could alias with a fast periodic term as the whole does.
_SAFETY = 2.0  # on an estimate that is right to leading order
_ROUNDING = 1e-13  # of a state's size


@inner_kernel
def bound_error(
    world: World, terms: Terms, index: int, rows: Witness, step: int
) -> tuple[float, float]:
    """Fill in one robot's `errors`, once its nominal step is there.

    Where the rates are smooth, the step is taken again in shorter pieces (Richardson's estimate).
    Where they may jump, the size of the jump bounds it. Returns the largest error in tolerances:
    of the part that no jump explains, and of all.
    """
    robot, inputs, fine, jumps = world.robots[index], new_vector(), new_vector(), new_vector()
    for channel in robot.input_axes[: robot.inputs]:
        inputs[channel] = to_input(world, channel, rows.actions[step, channel])
    for axis in robot.state_axes[: robot.states]:
        fine[axis], jumps[axis] = rows.states[step, axis], 0.0
    time, substep = sample_time(world, step), world.dt / robot.substep.repeats
    for _ in range(robot.substep.repeats):
        for span in (_SPLIT * substep, (1 - _SPLIT) * substep):
            run_motion(world, robot, robot.substep, 1, fine, inputs, time, span, fine)
            time += span
    if terms.robots[index].may_jump:
        sweep = new_sweeps()[0]
        describe_step(world, rows, step, sweep)
        _bound_jumps(world, terms, robot, sweep)
        for axis in robot.state_axes[: robot.states]:
            jumps[axis] = sweep.error[axis]
    smooth = total = 0.0
    for axis in robot.state_axes[: robot.states]:
        mean = world.dt * (world.push_low[axis] + world.push_high[axis]) / 2
        change = abs(fine[axis] + mean - rows.states[step + 1, axis])
        if change <= _ROUNDING * max(abs(fine[axis]), 1.0):
            change = 0.0
        if not change + jumps[axis] < math.inf:
            change = math.inf
        error = rows.errors[step, axis] = max(_SAFETY * change, jumps[axis] + change)
        smooth = max(smooth, (change - jumps[axis]) / terms.tolerance[axis])
        total = max(total, error / terms.tolerance[axis])
    return smooth if total < math.inf else math.inf, total


@inline_kernel
def _bound_jumps(world: World, terms: Terms, robot: RobotRecord, sweep: Sweep) -> None:
    """Set a sweep's `error` to what jumps in the rates can cause, from anywhere in its start.

    The solution and RK4 are both means of the rates, so they differ by at most dt times the jump.
    """
    axes, slots, motion = robot.state_axes[: robot.states], world.tape.slots, robot.rates
    if not picard(world, robot, sweep):
        for axis in axes:
            sweep.path.low[axis] = sweep.start.low[axis] + world.dt * min(terms.rates.low[axis], 0)
            sweep.path.high[axis] = sweep.start.high[axis] + world.dt * max(
                terms.rates.high[axis], 0
            )
    find_rates(world, robot, sweep)
    for _ in range(robot.states + 1):  # an error in one state reaches the rates that read it
        bound_jumps(world.tape, motion.begin, motion.end)
        for row in range(robot.states):
            sweep.error[axes[row]] = world.dt * slots[motion.results[row]].extra
        for axis in axes:
            slots[STATE + axis].extra = sweep.error[axis]


@inner_kernel
def is_defined(world: World, index: int, rows: Witness, step: int) -> bool:
    """Whether the environment can step a robot from anywhere in its tube."""
    robot, sweep = world.robots[index], new_sweeps()[0]
    describe_step(world, rows, step, sweep)
    span = world.tape.slots[SPAN]
    span.low = span.high = world.dt / robot.step.repeats
    for repeat in range(robot.step.repeats):
        time = sweep.time + repeat * span.low
        if not image_of(
            world, robot, robot.step, sweep.inputs, sweep.start, time, time, sweep.start
        ):
            return False
    return True
