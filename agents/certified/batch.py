"""The filter's kernel, over a batch of episodes. It never plans: it asks its caller to.

A decision has these stages: review the estimate; run the step on the goals' witness; unless that
keeps the rules too, run it on the rules' witness; derive the flags; and commit to the action.
"""

import math

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.logic.formula import FOREVER
from stlt_gym.systems.motion import new_action, round_actions
from stlt_gym.systems.world import World

from ..checker.braking import back_up
from ..checker.certificate import Situation, brake_at_once, give_up, has_witness, own_action
from ..checker.episode import (
    GOALS,
    RULES,
    UNSEEN,
    Episode,
    Held,
    Scratch,
    Tables,
    enter,
    is_finished,
    is_over,
    rows_at,
)
from ..checker.flags import derive_flags, goals_keep_rules, ground, must_last
from ..checker.review import commit, review
from ..checker.tube import Tube
from ..checker.witness import Terms
from ..decision import NO_BREACH, Decision, Estimate, Scene, correction_length
from .easing import note_correction, note_proposal
from .escape import FORESIGHT, escape
from .records import (
    DONE,
    FILTER,
    FOLLOW,
    NEEDS_BACKUPS,
    NEEDS_PLAN,
    NEEDS_WORKSPACE,
    OBSERVE,
    PROBE,
    Shared,
    Status,
    Workspace,
)
from .step import copy_action, filter_proposal, is_own, try_action


@kernel
def run_batch(
    tables: Tables,
    shared: Shared,
    held: Held,
    statuses: Array,
    decision: Decision,
    scratch: Scratch,
    tube: Tube | None,
    work: Workspace | None,
    estimate: Estimate,
    scene: Scene,
    proposals: Array,
    command: int,
    chosen: Array,
) -> bool:
    """Carry out a command for some episodes. Returns whether any has a request.

    `scratch`, `tube` and `work` are this thread's. With no `work` it can only follow a proved
    witness for the goals, and most of the filter is not compiled.
    """
    world, terms, has_request = scratch.worlds[0], tables.terms[0], False
    for index in chosen:
        own = held.certificates[index]
        goals = Situation(own[GOALS], *rows_at(tables, held, scratch, index, GOALS))
        rules = Situation(own[RULES], *rows_at(tables, held, scratch, index, RULES))
        past = held.histories[index], held.truths[index], held.pasts[index]
        episode = Episode(*past, own, goals, rules, estimate.inputs[index], scratch)
        status, history, action = statuses[index], episode.history, statuses[index].proposal
        is_fresh = status.request == DONE  # or else a request has just been answered
        will_act = is_fresh and command != OBSERVE
        if review(tables, episode, estimate, scene, index, will_act):
            status.retry, status.sought_at = 0, UNSEEN
        status.command, status.request = command, DONE
        if command != OBSERVE and (is_fresh or not status.is_steered):
            status.is_allowed, status.is_steered = True, False
            for channel in range(world.inputs):
                value = math.nan if command == FOLLOW else proposals[index, channel]
                action[channel] = min(max(value, -1.0), 1.0) if math.isfinite(value) else math.nan
            if command == FILTER:
                note_proposal(world, status.easing, action)
            enter(world, scratch.reach, history, 0)
            status.request = _pursue_goals(shared, status, episode, tube, work)
        if status.request == DONE:
            status.request = _secure(shared, status, episode, tube, work)
        if status.request == DONE and command != OBSERVE:
            is_goals = _keep_rules(shared, status, episode, tube, work)
        has_request |= status.request != DONE
        if status.request != DONE or command == PROBE:
            continue
        derive_flags(terms, episode, estimate.is_cut[index], decision, index)
        decision.breaches[index], decision.excesses[index] = history.breach, history.excess
        if command != OBSERVE or history.step == 0:
            decision.barriers[index] = _barrier(terms, episode)
        if command != OBSERVE:
            copy_action(world, action, decision.actions[index])
            enter(world, scratch.reach, history, 0)
            decision.owes[index] = commit(world, terms, tables.nodes, episode, action, is_goals)
            length = correction_length(proposals[index], decision.actions[index])
            decision.corrections[index] = length if command == FILTER else 0.0
            note_correction(world, status.easing, action, decision.corrections[index] > 0)
            _refill(shared, status)
    return has_request


@inline_kernel
def _is_pursuing(terms: Terms, episode: Episode) -> bool:
    history = episode.history
    is_late = is_over(history) or history.step + terms.delay >= terms.steps
    return not (is_late or is_finished(terms, history))


@inline_kernel
def _pursue_goals(
    shared: Shared, status: Status, episode: Episode, tube: Tube | None, work: Workspace | None
) -> int:
    """Run the step on the goals' witness, if there is one. Returns a request."""
    now, own, request = episode.goals, episode.goals.certificate, DONE
    if _is_pursuing(shared.terms[0], episode):
        if work is None:
            if status.command != FOLLOW or not (has_witness(own) and own.is_proved):
                return NEEDS_WORKSPACE
        elif has_witness(own):
            request = _run_step(episode.scratch.worlds[0], shared, status, now, tube, work)
        elif own.claim.step >= status.retry:
            request = NEEDS_PLAN
    status.is_steered = request != NEEDS_PLAN
    return request


@inner_kernel
def _run_step(
    world: World, shared: Shared, status: Status, now: Situation, tube: Tube | None, work: Workspace
) -> int:
    own, status.spent = new_action(), 0.0
    own_action(world, now, own)
    _complete(world, status.proposal, own)
    if status.command != PROBE:
        return filter_proposal(world, shared, status, now, tube, work)
    status.is_allowed &= not try_action(world, shared, status, now, tube, status.proposal)[1]
    return DONE


@inner_kernel
def _complete(world: World, proposal: Array, own: Array) -> None:
    """A robot with no proposal, or with one that is not finite, takes its own action."""
    for robot in world.robots[: world.robot_count]:
        is_given = True
        for channel in robot.input_axes[: robot.inputs]:
            is_given &= not math.isnan(proposal[channel])
        for channel in robot.input_axes[: robot.inputs]:
            proposal[channel] = proposal[channel] if is_given else own[channel]


@inline_kernel
def _needs_rules(terms: Terms, episode: Episode) -> bool:
    """Whether the rules need a witness of their own, now or as soon as the verdict comes."""
    history, goals = episode.history, episode.goals.certificate
    has_no_tail = goals.claim.until != FOREVER or is_finished(terms, history)
    return not goals_keep_rules(terms, history, goals) or (history.outlasts and has_no_tail)


@inline_kernel
def _is_spare(terms: Terms, episode: Episode) -> bool:
    """Whether such a witness is only for after the verdict, and so must give way to the goals."""
    is_whole = goals_keep_rules(terms, episode.history, episode.goals.certificate)
    return is_whole and not is_finished(terms, episode.history)


@inline_kernel
def _secure(
    shared: Shared, status: Status, episode: Episode, tube: Tube | None, work: Workspace | None
) -> int:
    """See to it that some witness keeps the rules, if one can. Returns a request."""
    world, terms, history = episode.scratch.worlds[0], shared.terms[0], episode.history
    if tube is not None:
        with_rules = terms.puts_rules_first and not terms.has_others
        ground(world, terms, episode, episode.goals.certificate, tube, with_rules)
    if not _needs_rules(terms, episode):
        give_up(episode.rules.certificate)
    # In the step of a breach no flag is true, and the next action may regain the goals' witness.
    elif not status.is_waiting and (status.command != OBSERVE or history.breach == NO_BREACH):
        if work is None:
            return NEEDS_WORKSPACE
        if not status.kinds:
            return NEEDS_BACKUPS
        _seek_rules(terms, status, episode, tube)
    return DONE


@inner_kernel
def _seek_rules(terms: Terms, status: Status, episode: Episode, tube: Tube | None) -> None:
    """Unless their witness will do, seek one that brakes at once: for good, or else for a while."""
    history, scratch, now = episode.history, episode.scratch, episode.rules
    world, own, ahead = scratch.worlds[0], now.certificate, history.step + terms.delay
    is_enough = own.suffices and (own.claim.until == FOREVER or not must_last(terms, history))
    is_spare = _is_spare(terms, episode)  # that is not sought again once it has failed
    if not (is_enough or status.sought_at == history.step or (is_spare and status.sought_at >= 0)):
        trial, is_found = Situation(scratch.certificates[0], *now[1:]), False
        enter(world, scratch.reach, history, ahead)
        if (history.outlasts or terms.is_endless) and terms.longest == FOREVER:
            turn = ahead % status.kinds if status.sought_at + 1 == history.step else -1
            is_found = brake_at_once(world, terms, trial, tube, FOREVER, turn)
        if not is_found:
            status.sought_at, until = history.step, terms.horizon
            # Past the verdict, a witness that ends is no promise, but it is better than none.
            if history.outlasts and is_over(history):
                until = ahead + FORESIGHT
                if own.claim.until <= ahead:  # it has run out
                    give_up(own)
            if until <= min(terms.longest, FOREVER - 1) and not is_spare:
                is_found = brake_at_once(world, terms, trial, tube, until, -1)
        if is_found:
            episode.certificates[RULES] = trial.certificate
    ground(world, terms, episode, own, tube, True)


@inline_kernel
def _keep_rules(
    shared: Shared, status: Status, episode: Episode, tube: Tube | None, work: Workspace | None
) -> bool:
    """Leave the final action in `status.proposal`. Returns whether it is that of the goals."""
    scratch, terms, history = episode.scratch, shared.terms[0], episode.history
    world, goals, rules, action = scratch.worlds[0], episode.goals, episode.rules, status.proposal
    proposed, planned = new_action(), new_action()
    is_planned = _is_pursuing(terms, episode) and has_witness(goals.certificate)
    # A mere attempt at the goals is followed only within the rules, and not among others.
    is_attempted = _is_pursuing(terms, episode) and not (is_planned or terms.puts_rules_first)
    is_attempted &= rules.certificate.suffices or status.command == FOLLOW
    copy_action(world, action, proposed)
    if is_attempted:  # whatever is proposed, so a probe may as well see the step through
        status.command = FILTER
    if is_planned or is_attempted:
        own_action(world, goals, planned)
        if status.command != PROBE:
            copy_action(world, planned, action)
    if not _needs_rules(terms, episode):
        _complete(world, action, world.idle_action)
        round_actions(world, action)
    elif work is not None:
        _steer_by_rules(shared, status, episode, tube, work, is_planned)
        if is_planned and status.command != PROBE and not is_own(world, action, planned):
            enter(world, scratch.reach, history, 0)
            status.spent = 0.0
            is_planned = not try_action(world, shared, status, goals, tube, action)[1]
            if is_planned or not _is_spare(terms, episode):
                return is_planned
            copy_action(world, planned, action)
            give_up(rules.certificate)
            return True
    status.is_allowed &= is_own(world, action, proposed)
    return is_planned


@inline_kernel
def _steer_by_rules(
    shared: Shared,
    status: Status,
    episode: Episode,
    tube: Tube | None,
    work: Workspace,
    is_planned: bool,
) -> None:
    """Run the step on the rules' witness. With none, take the action that does the least harm."""
    scratch, terms, history = episode.scratch, shared.terms[0], episode.history
    world, rules, action = scratch.worlds[0], episode.rules, status.proposal
    for _ in range(2):  # a witness that cannot be proved again may be found anew
        enter(world, scratch.reach, history, history.step + terms.delay)
        is_held = rules.certificate.suffices
        if not is_held or _run_step(world, shared, status, rules, tube, work) == DONE:
            break
        _seek_rules(terms, status, episode, tube)
    enter(world, scratch.reach, history, history.step + terms.delay)
    if not rules.certificate.suffices:
        own = new_action()
        back_up(world, rules.braking, 0, rules.state, own)
        _complete(world, action, own)
        round_actions(world, action)
        if terms.puts_rules_first or not is_planned:
            escape(world, shared, rules, action)
    elif status.command != PROBE:
        own_action(world, rules, action)


@inline_kernel
def _barrier(terms: Terms, episode: Episode) -> float:
    """The least slack of the witnesses that are in use."""
    least = math.inf
    if _is_pursuing(terms, episode) and not terms.puts_rules_first:
        least = math.inf if episode.goals.certificate.is_proved else -math.inf
    for now in (episode.goals, episode.rules):
        claim = now.certificate.claim
        if now.certificate.is_proved:
            least = min(least, now.held.slacks[min(claim.step, claim.last)])
    return least if episode.history.was_safe or least < math.inf else -math.inf


@inline_kernel
def _refill(shared: Shared, status: Status) -> None:
    costs = shared.costs[0]
    improving = status.improvement_budget + costs.improvement_income
    status.improvement_budget = min(improving, costs.improvement_budget)
    status.search_budget = min(status.search_budget + costs.search_income, costs.search_budget)
