"""A held witness, and the only ways in which it changes: it is spliced, moved or given up."""

import math
from typing import NamedTuple

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.logic.formula import FOREVER
from stlt_gym.records import Record
from stlt_gym.systems.motion import new_action, round_actions
from stlt_gym.systems.world import World

from .braking import Braking, back_up, brake
from .proof import extend, feedback_action, gather_slacks, rejoins
from .steps import EVERYONE
from .tube import Tube
from .witness import Claim, Feedback, Terms, Witness


class Certificate(Record):
    """What is known of one witness."""

    claim: Claim
    origin: int  # the step from which it was last proved
    suffices: bool  # its obligations complete the past
    is_proved: bool  # its steps are, from the present state
    holds: bool  # they were, and since then the plant has kept to them but for rounding
    is_stale: bool  # the scene has changed since its later steps were proved
    covers_plant: bool  # its claim covers the disturbance and the integrator's error
    is_grounded: bool  # its locked steps, whose inputs are on their way, are proved too


class Situation(NamedTuple):
    """One witness of one episode, and a thread's working space."""

    certificate: Certificate
    state: Array  # when the next action takes effect, as forecast
    held: Witness
    tracking: Feedback  # what a rollout follows up to the last obligation: the held path
    trial: Witness  # it shares the held gains and obligations
    braking: Braking


@inline_kernel
def has_witness(own: Certificate) -> bool:
    """Whether there is something to go on with. Its steps may have to be proved again."""
    return own.suffices and (own.claim.step < own.claim.end or own.claim.until > 0)


@inline_kernel
def doubt(own: Certificate) -> None:
    own.is_proved = own.holds = own.is_grounded = False


@inline_kernel
def give_up(own: Certificate) -> None:
    own.suffices = own.is_proved = own.holds = False


@inner_kernel
def own_action(world: World, now: Situation, action: Array) -> None:
    """The witness's action at the present state; off the witness, that of its rollouts."""
    own, held, step = now.certificate, now.held, now.certificate.claim.step
    if own.is_proved:
        policy = Feedback(held.states, held.actions, held.gains)
        feedback_action(world, policy, min(step, own.claim.last), now.state, action)
    elif step < own.claim.end or not own.claim.until:
        feedback_action(world, now.tracking, step, now.state, action)
    else:
        back_up(world, now.braking, own.claim.kind, now.state, action)
    round_actions(world, action)


@inner_kernel
def splice(
    world: World,
    terms: Terms,
    now: Situation,
    tube: Tube | None,
    action: Array,
    policy: Feedback,
    steps: tuple[int, int],
    commits: bool,
) -> tuple[int, int]:
    """Roll a policy out after an action, proving each step against the held obligations.

    If that rejoins the held witness, or gets through them and any braking, it takes that witness's
    place if it `commits`. `steps` are the first at which it may rejoin, and the last that it tries.
    Returns the step at which it stopped, and the robots in doubt, if any.
    """
    own, held, trial, (earliest, latest) = now.certificate, now.held, now.trial, steps
    claim, step, has_rejoined = own.claim, own.claim.step, False
    claim.stopped_at_tail = False
    if not has_witness(own):
        return step, EVERYONE
    for axis in range(world.states):
        trial.states[step, axis] = now.state[axis]
    for channel in range(world.inputs):
        trial.actions[step, channel] = action[channel]
        if not abs(action[channel]) <= 1:
            return step, EVERYONE
    while step < claim.end and not has_rejoined:
        if step > claim.step:
            if step > latest:
                return step - 1, EVERYONE
            at = np.uint64(step)
            feedback_action(world, policy, step, trial.states[at], trial.actions[at])
        doubtful = extend(world, terms, claim, trial, tube, step, True)
        if doubtful:
            return step, doubtful
        step += 1
        if earliest <= step < claim.end and not own.is_stale:
            has_rejoined = rejoins(world, claim, held, trial, step)
    if claim.until and not has_rejoined:
        step, doubtful, claim.stopped_at_tail = brake(
            world, terms, now.braking, claim, tube, step, latest
        )
        if doubtful:
            return step, doubtful
    if commits:
        if not has_rejoined:
            claim.last = step
            trial.slacks[step] = trial.slacks[step] if claim.stopped_at_tail else math.inf
        later = (held if has_rejoined else trial).slacks[step]
        gather_slacks(trial.slacks, claim.step, step, later)
        for row in range(claim.step, step + (not has_rejoined)):
            copy_row(world, now.braking.rows, row, held, row, row >= claim.end)
        own.is_proved = own.holds = True
        own.is_stale, own.origin = False, claim.step
    return step, 0


@inner_kernel
def brake_at_once(
    world: World, terms: Terms, now: Situation, tube: Tube | None, until: int, turn: int
) -> bool:
    """Hold a witness for the rules alone, from the world's epoch, if a backup policy gives one.

    Unless `turn` is negative, only that kind and the first are tried.
    """
    own = now.certificate
    claim = now.certificate.claim
    backups = now.braking.backups
    action = new_action()
    for way in range(2 * len(backups)):
        kind, waives_reserve = way % len(backups), way >= len(backups)
        backup, own.suffices = backups[kind], True
        is_due = backup.is_given and (turn < 0 or kind in (0, turn))
        if not is_due or (backup.is_robust and waives_reserve):
            continue
        claim.epoch = world.epoch
        claim.until = until
        claim.kind = kind
        claim.is_robust = backup.is_robust
        own.covers_plant = backup.is_robust or not terms.is_disturbed
        claim.is_coasting = backup.is_robust
        for axis in range(world.states):
            claim.reserve[axis] = backup.reserve[axis] * (not waives_reserve)
            claim.is_coasting &= not backup.is_held[axis]
        back_up(world, now.braking, kind, now.state, action)
        if not splice(world, terms, now, tube, action, now.tracking, (0, FOREVER), True)[1]:
            return True
    return False


@inner_kernel
def copy_row(
    world: World, source: Witness, old: int, target: Witness, new: int, with_gains: bool
) -> None:
    start, end = np.uint64(old), np.uint64(new)
    for axis in range(world.states):
        target.states[end, axis] = source.states[start, axis]
        target.errors[end, axis] = source.errors[start, axis]
    for channel in range(world.inputs):
        target.actions[end, channel] = source.actions[start, channel]
        for axis in range(world.states * with_gains):
            target.gains[end, channel, axis] = source.gains[start, channel, axis]
    for column in range(world.states + world.inputs):
        target.radii[end, column] = source.radii[start, column]
    target.slacks[end] = source.slacks[start]


@inner_kernel
def count_from(world: World, claim: Claim, source: Witness, target: Witness, sample: int) -> None:
    """Make a sample the first row of a witness that has no obligation left but the rules."""
    passed = min(sample - claim.epoch, claim.last)
    claim.epoch, claim.step, claim.end, claim.last = sample, 0, 0, claim.last - passed
    for row in range(claim.last + 1):
        copy_row(world, source, passed + row, target, row, True)
