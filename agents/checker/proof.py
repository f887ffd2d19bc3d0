"""Proving a witness, one step at a time."""

import math

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel, scratch
from stlt_gym.systems.enclosure import new_sweeps
from stlt_gym.systems.motion import axis_out_of_bounds, round_actions
from stlt_gym.systems.world import World

from .integration import GROSS_ERROR, bound_error
from .logic import obligations_suffice
from .steps import EVERYONE, advance_nominal, describe_step, prove_step
from .tube import Tube, advance_tube, make_checkpoint, spread_actions, start_tube
from .witness import SKIPPABLE, Claim, Feedback, Terms, Witness

_RESERVE_STEPS = 4  # over which the reserve builds up
_LANDING = 1e-13
_FLOAT32_STEP = 1e-7  # so that rounding cannot undo a clip
PROVED, INSUFFICIENT = -1, -2  # what `check` returns if not the step that failed

new_claims = scratch(1, Claim.dtype)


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
    if not obligations_suffice(terms, nodes, past, spare, obligations, claim.step, claim.end):
        result = INSUFFICIENT
    for step in range(claim.step, claim.end):
        if result != PROVED and not claim.is_robust:  # a planner can learn from the whole tube
            break
        if extend(worlds[0], terms[0], claim, witness, tube, step, False) and result == PROVED:
            result = step
    gather_slacks(witness.slacks, claim.step, claim.end, math.inf)
    return result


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
    now, later, doubtful, sweep = np.uint64(step), np.uint64(step + 1), 0, new_sweeps()[0]
    if not claim.is_robust:  # with no tube to take up its rounding
        round_actions(world, actions[now])
    if _repeats(world, terms, claim, witness, step):
        for axis in range(world.states):
            states[later, axis], radii[later, axis] = states[now, axis], radii[now, axis]
            witness.errors[now, axis] = witness.errors[step - 1, axis]
        witness.slacks[now] = witness.slacks[step - 1]
        return 0
    share = min((step + 1 - claim.step) / _RESERVE_STEPS, 1.0) * (not claim.waives_reserve)
    for axis in range(world.states):
        radii[later, axis], witness.errors[now, axis] = share * claim.reserve[axis], 0.0
        if step == claim.step:
            radii[now, axis] = terms.uncertainty[axis] * claim.is_robust
    for channel in range(world.inputs):
        radii[now, np.uint64(world.states + channel)] = 0.0
    if step == claim.step and axis_out_of_bounds(world, states[now]) >= 0:
        doubtful = EVERYONE
    if tube is not None:  # noqa: SIM102 (on its own, numba leaves the branch out)
        if claim.is_robust:
            _spread_actions(world, terms, claim, witness, tube, step, may_clip)
    advance_nominal(world, EVERYONE, states, actions, step)
    if terms.guards:  # a step that lands on a domain's very edge may truly end beyond it
        for axis in range(world.states):
            witness.errors[now, axis] = _LANDING * (states[later, axis] != states[now, axis])
    for index in range(world.robot_count):
        if terms.robots[np.uint64(index)].is_inexact:
            is_tube = claim.is_robust and (step > claim.step or terms.is_estimated)
            smooth, total = bound_error(world, terms, index, witness, step, is_tube)
            is_strict = not (claim.is_robust or claim.is_approximate)
            if not smooth <= GROSS_ERROR or (is_strict and not total <= 1):
                doubtful, claim.inaccuracy = doubtful | 1 << index, max(claim.inaccuracy, total)
            if claim.is_approximate and not claim.is_robust:
                for axis in range(world.states):
                    witness.errors[now, axis] = 0.0
        if tube is not None:  # noqa: SIM102
            if claim.is_robust and not advance_tube(
                world, terms, index, tube, witness, step, claim.step
            ):
                doubtful |= 1 << index
    if tube is not None:
        for axis in range(world.states * claim.is_coasting):
            if radii[later, axis] <= terms.residue[axis]:
                radii[now, axis] = radii[later, axis] = 0.0
                tube.generators[later & np.uint64(1), axis] = 0.0
    describe_step(world, witness, step, sweep)
    doubtful |= prove_step(world, terms, sweep, witness.obligations, step)
    witness.slacks[now] = sweep.slack
    return doubtful


@inline_kernel
def _spread_actions(
    world: World,
    terms: Terms,
    claim: Claim,
    witness: Witness,
    tube: Tube,
    step: int,
    may_clip: bool,
) -> None:
    for index in range(world.robot_count):
        if step == claim.step:
            start_tube(world, terms, index, tube, step)
            continue
        if step < claim.end and is_checkpoint(claim, step):
            make_checkpoint(world, terms, index, tube, witness.radii, step)
        spread_actions(world, terms, index, tube, witness, step)
    if may_clip and step > claim.step:
        for channel in range(world.inputs):
            spread = witness.radii[step, world.states + channel]
            room = max(1 - _FLOAT32_STEP * (spread > 0) - spread, 0.0)
            witness.actions[step, channel] = min(max(witness.actions[step, channel], -room), room)


@inline_kernel
def is_checkpoint(claim: Claim, step: int) -> bool:
    number = step // claim.spacing % SKIPPABLE
    return step % claim.spacing == 0 and not claim.skipped[number >> 3] >> (number & 7) & 1


@inline_kernel
def _repeats(world: World, terms: Terms, claim: Claim, witness: Witness, step: int) -> bool:
    """Whether robots at rest are about to make the very step that they have just proved."""
    if world.is_timed or claim.is_robust or not claim.step + _RESERVE_STEPS < step < claim.end:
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
    if claim.is_robust and not is_checkpoint(claim, step):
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
def gather_slacks(slacks: Array, begin: int, end: int, later: float) -> None:
    """Turn each step's own slack into the least from then on."""
    for step in range(end - 1, begin - 1, -1):
        slacks[np.uint64(step)] = later = min(slacks[np.uint64(step)], later)
