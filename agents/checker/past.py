"""The past: where each clause was proved to hold, and the monitor of that."""

import math

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.logic.verdict import copy_cells
from stlt_gym.systems.enclosure import new_sweeps
from stlt_gym.systems.motion import mean_push, sample_time
from stlt_gym.systems.world import World

from .integration import bound_error, enclose_step
from .logic import record_truths
from .steps import EVERYONE, advance_nominal, describe_step, new_flags, prove_at_end, prove_between
from .tube import disturbance_radius
from .witness import Terms, Witness


@inner_kernel
def predict_step(world: World, terms: Terms, rows: Witness, step: int, is_exact: bool) -> None:
    """Fill in where a step may end, from its state and action."""
    advance_nominal(world, EVERYONE, rows.states, rows.actions, step)
    for column in range(world.states + world.inputs):
        rows.radii[step, column] = terms.uncertainty[column] if column < world.states else 0.0
    for axis in range(world.states):
        rows.errors[step, axis] = 0.0
    for index in range(world.robot_count):
        if terms.robots[index].is_inexact:
            bound_error(world, terms, index, rows, step, terms.is_estimated)
    for robot in world.robots[: world.robot_count]:
        sweep = new_sweeps()[0]
        if robot.has_push_bound:
            describe_step(world, rows, step, sweep)
        for axis in robot.state_axes[: robot.states]:
            push_bound = sweep.push_bound[axis] if robot.has_push_bound else math.inf
            radius = disturbance_radius(world, terms, axis, push_bound) + rows.errors[step, axis]
            rows.radii[step + 1, axis] = 0.0 if is_exact else radius
    for index in range(world.robot_count * terms.is_estimated):
        robot, sweep = world.robots[index], new_sweeps()[0]
        is_defined = enclose_step(world, index, rows, step, sweep)
        for axis in robot.state_axes[: robot.states]:
            centre = rows.states[step + 1, axis] - mean_push(world, axis)
            spread = max(sweep.start.high[axis] - centre, centre - sweep.start.low[axis])
            rows.radii[step + 1, axis] += spread + terms.padding[axis] if is_defined else math.inf


@inline_kernel
def estimate_radius(terms: Terms, radii: Array, axis: int) -> float:
    """How far from the centre of a tube the estimate of a state in it may lie."""
    return radii[axis] - terms.padding[axis] + terms.uncertainty[axis]


@inner_kernel
def judge_step(world: World, terms: Terms, rows: Witness, step: int, truths: Array) -> None:
    """Add to a step's truths what its rows make sure of. Those that are set are proved already.

    They have a row for the time within the step, if there is any, and one for its end.
    """
    sweep, open_, last = new_sweeps()[0], new_flags(), terms.stride - 1
    describe_step(world, rows, step, sweep)
    for index in range(terms.count):
        open_[index] = not (truths[0, index] or truths[last, index])
    prove_at_end(world, terms, sweep, open_, 0)
    for index in range(terms.count):
        truths[last, index] = not open_[index]
        open_[index] = truths[last, index] and not truths[0, index]
    if last:
        prove_between(world, terms, sweep, open_, 0, False)
        for index in range(terms.count):
            truths[0, index] = truths[last, index] and not open_[index]


@inner_kernel
def judge_sample(
    world: World, terms: Terms, sample: int, state: Array, inputs: Array, truths: Array
) -> None:
    """Which clauses are sure to hold at a measured state."""
    sweep = new_sweeps()[0]
    sweep.until, sweep.slack = sample_time(world, sample - world.epoch), 0.0
    for axis in range(world.states):
        sweep.end.low[axis] = state[axis] - terms.padding[axis] / 2
        sweep.end.high[axis] = state[axis] + terms.padding[axis] / 2
    for index in range(world.inputs):
        sweep.inputs.low[index] = sweep.inputs.high[index] = inputs[index]
    for index in range(terms.count):
        truths[index] = True
    prove_at_end(world, terms, sweep, truths, 0)
    for index in range(terms.count):
        truths[index] = not truths[index]


@kernel
def recall(nodes: Array, blank: Array, truths: Array, past: Array) -> int:
    """Make the monitor of some truths, from the first instant on. Returns its verdict."""
    copy_cells(blank, past)
    return record_truths(nodes, past, truths, 0, True)
