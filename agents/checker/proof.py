"""A witness is built one proved step at a time, until it ends or rejoins one that is proved."""

from typing import Annotated

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.records import Record
from stlt_gym.systems.enclosure import new_sweeps
from stlt_gym.systems.world import World

from .logic import obligations_suffice
from .steps import EVERYONE, advance_nominal, describe_step, prove_step
from .tube import Tube, advance_tube, make_checkpoint
from .witness import Terms, Witness


class Claim(Record):
    """How a witness is proved."""

    step: int  # the present, where the state is known exactly
    end: int  # the last sample that has an obligation
    is_robust: bool  # for every disturbance, with a tube; else for the nominal path alone
    spacing: int  # steps between the tube's checkpoints
    reserve: Annotated[Array, limits.STATES]  # without a tube, radii to keep clear all the same


_RESERVE_STEPS = 4  # over which the reserve builds up


PROVED, INSUFFICIENT = -1, -2  # what `check` returns if not the step that failed


@kernel
def check(
    worlds: Array,
    terms: Array,
    nodes: Array,
    monitors: Array,
    claims: Array,
    witness: Witness,
    tube: Tube | None,
) -> int:
    """Prove a whole witness from its first state and its actions. It fills in the rest.

    `monitors` are that of the past, and a spare one.
    """
    claim, result = claims[0], PROVED
    past, spare, obligations = monitors[0], monitors[1], witness.obligations
    if not obligations_suffice(terms[0], nodes, past, spare, obligations, claim.step, claim.end):
        result = INSUFFICIENT
    for step in range(claim.step, claim.end):
        if result != PROVED and not claim.is_robust:  # a planner can learn from the whole tube
            break
        if not extend(worlds[0], terms[0], claim, witness, tube, step, EVERYONE):
            result = step if result == PROVED else result
    return result


@inner_kernel
def extend(
    world: World,
    terms: Terms,
    claim: Claim,
    witness: Witness,
    tube: Tube | None,
    step: int,
    robots: int,
) -> bool:
    """Take the robots from `step` to the next sample, by the witness's action, and prove the step.

    The other robots' rows must already be there.
    """
    states, actions, _, radii, obligations = witness
    if _repeats(world, terms, claim, witness, step):
        for axis in range(world.states):
            states[step + 1, axis], radii[step + 1, axis] = states[step, axis], radii[step, axis]
        return True
    advance_nominal(world, robots, states, actions, step)
    fits, share = True, min((step + 1 - claim.step) / _RESERVE_STEPS, 1.0)
    for index in range(world.robot_count):
        if not robots >> index & 1:
            continue
        robot = world.robots[np.uint64(index)]
        for position in range(robot.states):
            axis = robot.state_axes[np.uint64(position)]
            radii[np.uint64(step + 1), axis] = share * claim.reserve[axis]
            if step == claim.step:
                radii[np.uint64(step), axis] = 0.0
        for position in range(robot.inputs):
            radii[np.uint64(step), np.uint64(world.states + robot.input_axes[position])] = 0.0
        if tube is not None:  # noqa: SIM102 (on its own, numba leaves the branch out)
            if claim.is_robust:
                if step > claim.step and step % claim.spacing == 0:
                    make_checkpoint(world, index, tube, radii, step)
                fits &= advance_tube(world, terms, index, tube, witness, step, claim.step)
    sweep = new_sweeps()[0]
    describe_step(world, states, actions, radii, step, sweep)
    return fits and prove_step(world, terms, sweep, obligations, step, robots)


@inline_kernel
def _repeats(world: World, terms: Terms, claim: Claim, witness: Witness, step: int) -> bool:
    """Whether a robot at rest is about to make the very step that it has just proved."""
    if world.is_timed or world.robot_count > 1 or claim.is_robust:
        return False
    now, before = np.uint64(step), np.uint64(max(step - 1, 0))
    same = step > claim.step + _RESERVE_STEPS
    if same:
        for axis in range(world.states):
            same &= witness.states[now, axis] == witness.states[before, axis]
    if same:
        for index in range(world.inputs):
            same &= witness.actions[now, index] == witness.actions[before, index]
    if same:
        for instant in range(terms.stride * step + 1, terms.stride * (step + 1) + 1):
            earlier = np.uint64(instant - terms.stride)
            for index in range(terms.count):
                same &= (
                    witness.obligations[np.uint64(instant), index]
                    <= witness.obligations[earlier, index]
                )
    return same


@inline_kernel
def rejoins(
    world: World, claim: Claim, held: Witness, trial: Witness, step: int, robots: int
) -> bool:
    """Whether at this sample the robots are where the rest of the held witness is proved from."""
    if claim.is_robust and step % claim.spacing:
        return False
    now = np.uint64(step)
    for index in range(world.robot_count):
        robot = world.robots[np.uint64(index)]
        if robots >> index & 1:
            for position in range(robot.states):
                axis = robot.state_axes[np.uint64(position)]
                room = held.radii[now, axis] - trial.radii[now, axis] if claim.is_robust else 0.0
                if not abs(trial.states[now, axis] - held.states[now, axis]) <= room:
                    return False
    return True


@inner_kernel
def witness_action(world: World, witness: Witness, step: int, state: Array, action: Array) -> None:
    """The witness's feedback at a state. As in its tube, each robot sees only itself."""
    now = np.uint64(step)
    for robot in world.robots[: world.robot_count]:
        for channel in robot.input_axes[: robot.inputs]:
            total = np.float64(witness.actions[now, channel])
            for axis in robot.state_axes[: robot.states]:
                error = state[axis] - witness.states[now, axis]
                total += witness.gains[now, channel, axis] * error
            action[channel] = min(max(total, -1.0), 1.0)
