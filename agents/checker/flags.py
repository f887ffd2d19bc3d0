"""`certified` and `safe`. Nothing else sets them."""

from stlt_gym.compiled import inline_kernel, inner_kernel
from stlt_gym.logic.formula import FOREVER
from stlt_gym.logic.program import FALSE
from stlt_gym.systems.motion import to_action
from stlt_gym.systems.world import World

from ..decision import NO_BREACH, Decision
from .braking import oblige
from .certificate import Certificate
from .episode import Episode, History, breaks_a_rule, enter, is_finished, is_over
from .proof import extend, new_claims
from .reach import face_others
from .tube import Tube
from .witness import Terms


@inline_kernel
def derive_flags(
    terms: Terms, episode: Episode, is_cut: bool, decision: Decision, index: int
) -> None:
    history, goals = episode.history, episode.goals.certificate
    is_whole = goals_keep_rules(terms, history, goals)
    history.was_safe = is_whole or _stands(terms, history, episode.rules.certificate)
    is_met = is_finished(terms, history) and not terms.goals_read_others
    # Unless the rules come first, a mission that was not promised does not become so at its end.
    is_met &= terms.puts_rules_first or goals.covers_plant
    is_kept = history.is_intact and history.verdict != FALSE and not is_cut
    safe = decision.safe[index] = history.was_safe and history.breach == NO_BREACH
    decision.certified[index] = safe and is_kept and (is_whole or is_met)


@inline_kernel
def must_last(terms: Terms, history: History) -> bool:
    """Whether the rules are promised for good. Otherwise it is up to the verdict."""
    return terms.is_endless or (history.outlasts and is_over(history))


@inline_kernel
def goals_keep_rules(terms: Terms, history: History, goals: Certificate) -> bool:
    """Whether their witness is one for the whole mission."""
    return not terms.has_others and history.verdict != FALSE and _stands(terms, history, goals)


@inner_kernel
def _stands(terms: Terms, history: History, own: Certificate) -> bool:
    lasts = own.claim.until == FOREVER or not must_last(terms, history)
    return own.holds and own.covers_plant and lasts and own.is_grounded


@inner_kernel
def ground(
    world: World,
    terms: Terms,
    episode: Episode,
    own: Certificate,
    tube: Tube | None,
    is_ruled: bool,
) -> None:
    """Prove the steps before a witness's first free one, whose inputs are on their way.

    They must keep the bounds, on which the forecast's error rests, and the rules if `is_ruled`.
    """
    if own.is_grounded or not (own.holds and own.covers_plant):
        return
    history, inputs, braking = episode.history, episode.inputs, episode.rules.braking
    claim, rows = new_claims()[0], braking.rows
    claim.step, claim.end, claim.is_approximate, claim.waives_reserve = 0, 0, False, True
    claim.is_robust = claim.is_coasting = own.claim.is_robust or not own.suffices
    claim.inaccuracy = 0.0
    steps = min(terms.delay, (own.claim.until or terms.steps) - history.step)
    enter(world, braking.reach, history, history.step)
    for axis in range(world.states):
        rows.states[0, axis], claim.reserve[axis] = history.measured[axis], 0.0
    # No step of a map speaks of its start.
    if is_ruled and terms.stride == 1 and breaks_a_rule(world, braking.rules, history):
        return
    for step in range(steps):
        for channel in range(world.inputs):
            rows.actions[step, channel] = to_action(world, channel, inputs[step + 1, channel])
            for axis in range(world.states):
                rows.gains[step, channel, axis] = 0.0
        rules, sample = braking.rules[: len(braking.rules) * is_ruled], history.step + step
        oblige(terms, rules, sample, sample + 1, rows.obligations[terms.stride * step + 1 :])
        face_others(world, braking.reach, step, world.dt)
        if extend(world, terms, claim, rows, tube, step, False):
            return
    own.is_grounded = True
