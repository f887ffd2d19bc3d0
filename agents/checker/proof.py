"""A witness is built one proved step at a time, until it ends or rejoins one that is proved."""

import math
from typing import Annotated

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.records import Record
from stlt_gym.systems.enclosure import new_sweeps
from stlt_gym.systems.world import World

from .logic import obligations_suffice
from .steps import EVERYONE, advance_nominal, describe_step, prove_step
from .tube import Tube, advance_tube, make_checkpoint, spread_actions
from .witness import Feedback, Terms, Witness


class Claim(Record):
    """How a witness is proved."""

    step: int  # the present, where the state is known exactly
    end: int  # the last sample that has an obligation
    is_robust: bool  # for every disturbance, with a tube; else for the nominal path alone
    spacing: int  # steps between the tube's checkpoints
    reserve: Annotated[Array, limits.STATES]  # without a tube, radii to keep clear all the same


_RESERVE_STEPS = 4  # over which the reserve builds up
_FLOAT32_STEP = 1e-7  # so that rounding cannot undo a clip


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
        if extend(worlds[0], terms[0], claim, witness, tube, step, False) and result == PROVED:
            result = step
    _gather_slacks(witness.slacks, claim.step, claim.end, math.inf)
    return result


@inner_kernel
def splice(
    world: World,
    terms: Terms,
    claim: Claim,
    held: Witness,
    trial: Witness,
    tube: Tube | None,
    policy: Feedback,
    earliest: int,
    latest: int,
) -> tuple[int, int]:
    """Roll a policy out from the trial's first state and action, proving each step.

    If that reaches the last obligation, or rejoins the held witness from step `earliest` on, it
    takes that witness's place. It gives up after step `latest`. The trial shares the held gains
    and obligations. Returns the step at which it stopped, and the robots in doubt, if any.
    """
    step, later = claim.step, math.inf
    while True:
        doubtful = extend(world, terms, claim, trial, tube, step, True)
        if doubtful:
            return step, doubtful
        step += 1
        if step == claim.end:
            _copy_rows(world, trial, held, step, step + 1)
            break
        if step >= earliest and rejoins(world, claim, held, trial, step):
            later = held.slacks[step]
            break
        if step > latest:
            return step - 1, EVERYONE
        now = np.uint64(step)
        feedback_action(world, policy, step, trial.states[now], trial.actions[now])
    _gather_slacks(trial.slacks, claim.step, step, later)
    _copy_rows(world, trial, held, claim.step, step)
    return step, 0


@inner_kernel
def extend(
    world: World,
    terms: Terms,
    claim: Claim,
    witness: Witness,
    tube: Tube | None,
    step: int,
    may_clip: bool,
) -> int:
    """Go from `step` to the next sample by the witness's action. Returns the robots in doubt.

    If it `may_clip` that action, it does so to leave room for the tube's feedback.
    """
    states, actions, radii = witness.states, witness.actions, witness.radii
    now, later, doubtful = np.uint64(step), np.uint64(step + 1), 0
    if _repeats(world, terms, claim, witness, step):
        for axis in range(world.states):
            states[later, axis], radii[later, axis] = states[now, axis], radii[now, axis]
        witness.slacks[now] = witness.slacks[step - 1]
        return 0
    share = min((step + 1 - claim.step) / _RESERVE_STEPS, 1.0)
    for axis in range(world.states):
        radii[later, axis] = share * claim.reserve[axis]
        if step == claim.step:
            radii[now, axis] = 0.0
    for channel in range(world.inputs):
        radii[now, np.uint64(world.states + channel)] = 0.0
    if tube is not None:  # noqa: SIM102 (on its own, numba leaves the branch out)
        if claim.is_robust:
            doubtful = _extend_tube(world, terms, claim, witness, tube, step, may_clip)
    advance_nominal(world, EVERYONE, states, actions, step)
    sweep = new_sweeps()[0]
    describe_step(world, states, actions, radii, step, sweep)
    doubtful |= prove_step(world, terms, sweep, witness.obligations, step)
    witness.slacks[now] = sweep.slack
    return doubtful


@inline_kernel
def _extend_tube(
    world: World, terms: Terms, claim: Claim, witness: Witness, tube: Tube, step: int, clips: bool
) -> int:
    """Returns the robots whose feedback may not fit in their inputs."""
    doubtful = 0
    for index in range(world.robot_count):
        robot = world.robots[index]
        if step == claim.step:  # the present state is known, so the tube is a point
            tube.counts[index] = 0
        elif step % claim.spacing == 0:
            make_checkpoint(world, index, tube, witness.radii, step)
        spread_actions(world, index, tube, witness, step)
        if clips and step > claim.step:
            for channel in robot.input_axes[: robot.inputs]:
                room = max(1 - _FLOAT32_STEP - witness.radii[step, world.states + channel], 0.0)
                action = witness.actions[step, channel]
                witness.actions[step, channel] = min(max(action, -room), room)
        if not advance_tube(world, terms, index, tube, witness, step, claim.step):
            doubtful |= 1 << index
    return doubtful


@inline_kernel
def _repeats(world: World, terms: Terms, claim: Claim, witness: Witness, step: int) -> bool:
    """Whether robots at rest are about to make the very step that they have just proved."""
    if world.is_timed or claim.is_robust or step <= claim.step + _RESERVE_STEPS:
        return False
    now, before = np.uint64(step), np.uint64(step - 1)
    for axis in range(world.states):
        if witness.states[now, axis] != witness.states[before, axis]:
            return False
    for channel in range(world.inputs):
        if witness.actions[now, channel] != witness.actions[before, channel]:
            return False
    for instant in range(terms.stride * step + 1, terms.stride * (step + 1) + 1):
        this, earlier = np.uint64(instant), np.uint64(instant - terms.stride)
        for clause in range(terms.count):
            if witness.obligations[this, clause] > witness.obligations[earlier, clause]:
                return False
    return True


@inline_kernel
def rejoins(world: World, claim: Claim, held: Witness, trial: Witness, step: int) -> bool:
    """Whether at this sample the trial is where the rest of the held witness is proved from."""
    if claim.is_robust and step % claim.spacing:
        return False
    now = np.uint64(step)
    for axis in range(world.states):
        room = held.radii[now, axis] - trial.radii[now, axis] if claim.is_robust else 0.0
        if not abs(trial.states[now, axis] - held.states[now, axis]) <= room:
            return False
    return True


@inline_kernel
def feedback_action(world: World, policy: Feedback, step: int, state: Array, action: Array) -> None:
    """A policy's action at a state. As in a tube, each robot sees only itself."""
    now = np.uint64(step)
    for index in range(world.robot_count):
        robot = world.robots[np.uint64(index)]
        for own in range(robot.inputs):
            channel = robot.input_axes[np.uint64(own)]
            total = np.float64(policy.actions[now, channel])
            for other in range(robot.states):
                axis = robot.state_axes[np.uint64(other)]
                total += policy.gains[now, channel, axis] * (state[axis] - policy.states[now, axis])
            action[channel] = min(max(total, -1.0), 1.0) if total == total else 0.0


@inline_kernel
def _gather_slacks(slacks: Array, begin: int, end: int, later: float) -> None:
    """Turn each step's own slack into the least from then on."""
    for step in range(end - 1, begin - 1, -1):
        slacks[np.uint64(step)] = later = min(slacks[np.uint64(step)], later)


@inner_kernel
def _copy_rows(world: World, source: Witness, target: Witness, begin: int, end: int) -> None:
    for step in range(begin, end):
        now = np.uint64(step)
        for axis in range(world.states):
            target.states[now, axis] = source.states[now, axis]
        for channel in range(world.inputs):
            target.actions[now, channel] = source.actions[now, channel]
        for column in range(world.states + world.inputs):
            target.radii[now, column] = source.radii[now, column]
        target.slacks[now] = source.slacks[now]
