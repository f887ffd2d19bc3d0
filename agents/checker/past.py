"""The monitor of the past. A clause counts there only where it was proved to hold."""

import math

from stlt_gym.compiled import Array, bind, inline_kernel, inner_kernel, kernel
from stlt_gym.logic.program import Program
from stlt_gym.logic.verdict import new_cells
from stlt_gym.systems.enclosure import new_sweeps
from stlt_gym.systems.motion import sample_time, to_action
from stlt_gym.systems.world import World

from .integration import bound_error, enclose_step
from .logic import record_truths
from .steps import (
    EVERYONE,
    advance_nominal,
    describe_step,
    new_flags,
    prove_at_end,
    prove_between,
)
from .tube import disturbance_radius
from .witness import Terms, Witness


@inner_kernel
def record_step(
    world: World,
    terms: Terms,
    nodes: Array,
    past: Array,
    rows: Witness,
    step: int,
    is_witnessed: bool,
) -> int:
    """Add what a step is sure to make true, given its rows. Returns the verdict.

    If the step `is_witnessed`, its obligations are proved already.
    """
    sweep, count, last = new_sweeps()[0], terms.count, terms.stride * (step + 1)
    describe_step(world, rows, step, sweep)
    truths, open_ = new_flags()[: 2 * count].reshape(2, count), new_flags()
    for index in range(count):
        truths[0, index] = is_witnessed and terms.stride == 2 and rows.obligations[last - 1, index]
        open_[index] = not (truths[0, index] or (is_witnessed and rows.obligations[last, index]))
    prove_at_end(world, terms, sweep, open_, 0)
    for index in range(count):
        truths[1, index] = not open_[index]
        open_[index] = truths[1, index] and not truths[0, index]
    if terms.stride == 2:
        prove_between(world, terms, sweep, open_, 0, False)
        for index in range(count):
            truths[0, index] = truths[1, index] and not open_[index]
    return record_truths(nodes, past, truths[2 - terms.stride :], last - terms.stride + 1, True)


@inner_kernel
def predict_step(
    world: World, terms: Terms, rows: Witness, step: int, is_exact: bool, has_errors: bool
) -> None:
    """Fill in where a step may end, from its state and action.

    Unless the rows have the integrator's errors already, it finds those too.
    """
    advance_nominal(world, EVERYONE, rows.states, rows.actions, step)
    for column in range(world.states + world.inputs):
        rows.radii[step, column] = terms.uncertainty[column] if column < world.states else 0.0
    if not has_errors:
        for axis in range(world.states):
            rows.errors[step, axis] = 0.0
        for index in range(world.robot_count):
            if terms.robots[index].is_inexact:
                bound_error(world, terms, index, rows, step, terms.is_estimated)
    for axis in range(world.states):
        radius = disturbance_radius(world, terms, axis) + rows.errors[step, axis]
        rows.radii[step + 1, axis] = 0.0 if is_exact else radius
    for index in range(world.robot_count * terms.is_estimated):
        robot, sweep = world.robots[index], new_sweeps()[0]
        is_defined = enclose_step(world, index, rows, step, sweep)
        for axis in robot.state_axes[: robot.states]:
            mean = world.dt * (world.push_low[axis] + world.push_high[axis]) / 2
            centre = rows.states[step + 1, axis] - mean
            spread = max(sweep.start.high[axis] - centre, centre - sweep.start.low[axis])
            rows.radii[step + 1, axis] += spread + terms.padding[axis] if is_defined else math.inf


@inline_kernel
def estimate_radius(terms: Terms, radii: Array, axis: int) -> float:
    """How far from the centre of a tube the estimate of a state in it may lie."""
    return radii[axis] - terms.padding[axis] + terms.uncertainty[axis]


def read_past(
    worlds: Array, terms: Array, program: Program, rows: Witness, trail: Array, inputs: Array
) -> Array:
    """The monitor of a trail, judged from its start.

    The obligations of `rows` have been proved already. The rest of it is working space.
    """
    past, nodes = new_cells(program), program.nodes
    record = bind(record_sample, worlds, terms, nodes, past, trail, inputs, later=(0,))
    record(0)
    if len(trail) > 1:
        replay = bind(replay_step, worlds, terms, nodes, rows, past, trail, inputs, later=(0,))
        for step in range(len(trail) - 1):
            if not replay(step):
                record(step + 1)
    return past


@kernel
def record_sample(
    worlds: Array, terms: Array, nodes: Array, past: Array, trail: Array, inputs: Array, sample: int
) -> None:
    """Add a sample that no step of the model explains: the first, or one after a push.

    With the path unknown, a clause that holds at both its ends is taken at its word.
    """
    world, count, sweep, open_ = worlds[0], terms[0].count, new_sweeps()[0], new_flags()
    truths, between = (
        new_flags()[: 2 * count].reshape(2, count),
        sample > 0 and terms[0].stride == 2,
    )
    for row in range(2):
        now = max(sample - 1 + row, 0)
        sweep.until, sweep.slack = sample_time(world, now), 0.0
        for axis in range(world.states):
            sweep.end.low[axis] = trail[now, axis] - terms[0].uncertainty[axis]
            sweep.end.high[axis] = trail[now, axis] + terms[0].uncertainty[axis]
        for index in range(world.inputs):
            sweep.inputs.low[index] = sweep.inputs.high[index] = inputs[sample, index]
        for index in range(count):
            open_[index] = True
        prove_at_end(world, terms[0], sweep, open_, 0)
        for index in range(count):
            truths[row, index] = not open_[index]
            truths[0, index] &= truths[row, index]
    record_truths(nodes, past, truths[1 - between :], terms[0].stride * sample - between, True)


@kernel
def replay_step(
    worlds: Array,
    terms: Array,
    nodes: Array,
    rows: Witness,
    past: Array,
    trail: Array,
    inputs: Array,
    step: int,
) -> bool:
    """Add a step of an episode's trail, if the model explains it. Returns whether it does."""
    world = worlds[0]
    for axis in range(world.states):
        rows.states[step, axis] = trail[step, axis]
    for index in range(world.inputs):
        rows.actions[step, index] = to_action(world, index, inputs[step + 1, index])
    predict_step(world, terms[0], rows, step, False, False)
    for axis in range(world.states):
        error = abs(trail[step + 1, axis] - rows.states[step + 1, axis])
        if not error <= estimate_radius(terms[0], rows.radii[step + 1], axis):
            return False
        rows.radii[step + 1, axis] = error + terms[0].uncertainty[axis] + terms[0].padding[axis]
    record_step(world, terms[0], nodes, past, rows, step, True)
    return True
