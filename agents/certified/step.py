"""One step of the filter. docs/promise.md states it as a control barrier function."""

import math

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.logic.formula import FOREVER
from stlt_gym.systems.enclosure import new_sweeps
from stlt_gym.systems.motion import new_action, new_vector, round_actions
from stlt_gym.systems.world import World

from ..checker.certificate import Situation, give_up, own_action, splice
from ..checker.steps import describe_step, prove_step
from ..checker.tube import Tube
from ..checker.witness import Feedback
from ..decision import SAME_ACTION
from .budget import CORRECTION_WORK
from .easing import ease
from .improvement import blend, pose, solve
from .projection import add_cuts
from .quadratic import admit, project, start_with_box
from .records import DONE, NEEDS_PLAN, PROBE, WANTS_PLAN, Shared, Status, Workspace

MOST_CHOICES = 128  # with more discrete actions than this, a projection is rounded instead
_PROJECTIONS = 2  # and one more for each robot
_CAUTION = 5.0  # the factor on the room that a projection leaves, each time that one is refused
_RETREATS = (0.25, 0.5, 1.0)  # shares of the way that is left to the witness's own action
_SHARES = (1.0, 0.4)  # of an improvement, where the model is too far from linear for all of it

_new_distances = scratch(MOST_CHOICES)


@inner_kernel
def filter_proposal(
    world: World, shared: Shared, status: Status, now: Situation, tube: Tube | None, work: Workspace
) -> int:
    """Make the witness begin with the action nearest to the proposal that can be proved.

    Try the proposal. If it is refused, project it on the barrier conditions, linearised along the
    rollout that failed, and try that. In the last resort, bisect towards the witness's own action.
    Returns what it asks of the planners.
    """
    first, action, cuts = now.certificate.claim.step, new_action(), work.cuts[0]
    failed, doubtful = try_action(world, shared, status, now, tube, status.proposal)
    if doubtful and not now.certificate.is_proved:
        if not _prove_again(world, shared, status, now, tube, work):
            give_up(now.certificate)
            return NEEDS_PLAN
        failed, doubtful = try_action(world, shared, status, now, tube, status.proposal)
    if doubtful and ease(world, status.easing, status.proposal):
        failed, doubtful = try_action(world, shared, status, now, tube, status.proposal)
    if not doubtful:
        return DONE
    has_goals = first < now.certificate.claim.end  # or else it only brakes
    breaks_a_rule = has_goals and failed == first and _breaks_a_rule(world, shared, now)
    copy_action(world, status.proposal, status.sought)

    start_with_box(world.inputs, cuts)
    caution, improving = 1.0, 0.0  # the work that went into an improvement
    for _ in range(_PROJECTIONS + world.robot_count):
        # What failed may have been the later actions. Then improve those, and begin again.
        if has_goals and failed > first and not improving and status.improvement_budget > 0:
            improving = _improve(world, shared, status, now, tube, work, failed)
            failed, doubtful = try_action(world, shared, status, now, tube, status.proposal)
            if not doubtful:
                return DONE
            status.improvement_budget -= improving
            start_with_box(world.inputs, cuts)
            caution = 1.0
        if len(shared.choices):
            break
        _project(world, shared, status, now, work, failed, caution, action)
        if breaks_a_rule:  # no witness begins with the proposal, but one may with this
            copy_action(world, action, status.sought)
            breaks_a_rule = False
        failed, doubtful = try_action(world, shared, status, now, tube, action)
        if not doubtful or status.spent > CORRECTION_WORK:
            break
        caution *= _CAUTION

    if len(shared.choices):
        _try_by_distance(world, shared, status, now, tube)
    elif doubtful:
        _bisect(world, shared, status, now, tube, doubtful, action)
    own_action(world, now, action)
    may_search = has_goals and status.search_budget > shared.costs[0].least_search
    return WANTS_PLAN if may_search and not is_own(world, status.sought, action) else DONE


@inner_kernel
def is_own(world: World, action: Array, own: Array) -> bool:
    is_same = True
    for channel in range(world.inputs):
        is_same &= abs(action[channel] - own[channel]) <= SAME_ACTION / 2
    return is_same


@inline_kernel
def copy_action(world: World, source: Array, target: Array) -> None:
    for channel in range(world.inputs):
        target[channel] = source[channel]


@inner_kernel
def try_action(
    world: World, shared: Shared, status: Status, now: Situation, tube: Tube | None, action: Array
) -> tuple[int, int]:
    """Make an action the witness's first, if the backup policy can be proved to go on from it.

    Returns the step at which the rollout stopped, and the robots in doubt, if any.
    """
    own = new_action()
    own_action(world, now, own)
    round_actions(world, action)
    if now.certificate.is_proved and is_own(world, action, own):
        return now.certificate.claim.step, 0
    return _roll_out(world, shared, status, now, tube, action, now.tracking, 0, False)


@inner_kernel
def _roll_out(
    world: World,
    shared: Shared,
    status: Status,
    now: Situation,
    tube: Tube | None,
    action: Array,
    policy: Feedback,
    earliest: int,
    waives_reserve: bool,
) -> tuple[int, int]:
    own, costs, terms = now.certificate, shared.costs[0], shared.terms[0]
    first, latest = own.claim.step, FOREVER
    cost = costs.tube_proof if own.claim.is_robust else costs.proof
    if own.is_proved:  # it has a witness to fall back on
        latest = first + int((CORRECTION_WORK - status.spent) / cost)
    own.claim.waives_reserve, commits = waives_reserve, status.command != PROBE
    step, doubtful = splice(world, terms, now, tube, action, policy, (earliest, latest), commits)
    status.spent += (step + 1 - first) * cost
    return step, doubtful


@inline_kernel
def _project(
    world: World,
    shared: Shared,
    status: Status,
    now: Situation,
    work: Workspace,
    failed: int,
    caution: float,
    action: Array,
) -> None:
    """Add the conditions of the rollout that has just failed to the QP, and solve it."""
    scales, cuts, own, nearest = shared.scales[0], work.cuts[0], new_action(), new_vector()
    own_action(world, now, own)
    steps = add_cuts(world, shared.terms[0], scales, now, work, failed, own, caution)
    status.spent += steps * shared.costs[0].linearisation + shared.costs[0].projection
    is_solved = project(world.inputs, shared.inverse_Q, cuts, status.proposal, nearest)
    if not is_solved:
        admit(own, cuts)
        is_solved = project(world.inputs, shared.inverse_Q, cuts, status.proposal, nearest)
    for channel in range(world.inputs):
        action[channel] = min(max(nearest[channel], -1.0), 1.0) if is_solved else own[channel]


@inline_kernel
def _try_by_distance(
    world: World, shared: Shared, status: Status, now: Situation, tube: Tube | None
) -> None:
    """Try the other discrete actions, the nearest first. The witness's own is among them."""
    choices, proposal, distances = shared.choices, status.proposal, _new_distances()
    for index in range(len(choices)):
        distances[index] = 0.0
        for i in range(world.inputs):
            change = choices[index, i] - proposal[i]
            for j in range(world.inputs):
                distances[index] += shared.Q[i, j] * change * (choices[index, j] - proposal[j])
    for rank in range(len(choices)):
        nearest = 0
        for index in range(len(choices)):
            nearest = index if distances[index] < distances[nearest] else nearest
        distances[nearest] = math.inf
        if status.spent > CORRECTION_WORK:
            return
        if rank and not try_action(world, shared, status, now, tube, choices[nearest])[1]:
            return


@inline_kernel
def _bisect(
    world: World,
    shared: Shared,
    status: Status,
    now: Situation,
    tube: Tube | None,
    doubtful: int,
    action: Array,
) -> None:
    """Move the robots in doubt towards the witness's own action, which needs no new proof."""
    own = new_action()
    own_action(world, now, own)
    for attempt in range(len(_RETREATS) + world.robot_count - 1):
        if not doubtful or status.spent > CORRECTION_WORK:
            return
        share = _RETREATS[min(attempt, len(_RETREATS) - 1)]
        for channel in range(world.inputs):
            if doubtful >> shared.scales[0].columns[world.states + channel].robot & 1:
                action[channel] += share * (own[channel] - action[channel])
        doubtful = try_action(world, shared, status, now, tube, action)[1]


@inline_kernel
def _prove_again(
    world: World, shared: Shared, status: Status, now: Situation, tube: Tube | None, work: Workspace
) -> bool:
    """After a step that missed the witness, prove it from here. Returns whether that succeeded.

    It is tried as it is, then improved, then with no reserve.
    """
    action = new_action()
    own_action(world, now, action)
    failed, doubtful = try_action(world, shared, status, now, tube, action)
    if doubtful and now.certificate.claim.step < now.certificate.claim.end:
        _improve(world, shared, status, now, tube, work, failed)
    if not now.certificate.is_proved:
        _roll_out(world, shared, status, now, tube, action, now.tracking, 0, True)
    return now.certificate.is_proved


@inner_kernel
def _improve(
    world: World,
    shared: Shared,
    status: Status,
    now: Situation,
    tube: Tube | None,
    work: Workspace,
    failed: int,
) -> float:
    """Bend the witness towards the proposal, with new gains to track it. Returns the work."""
    scales, costs, claim = shared.scales[0], shared.costs[0], now.certificate.claim
    first, last = claim.step, min(claim.step + len(work.points), claim.end)
    last = pose(world, shared.terms[0], scales, work, now, failed, last)
    candidate, before = Feedback(work.states, work.actions, now.tracking.gains), status.spent
    iterations = solve(world, scales, work, now, status.proposal, shared.Q, last)
    status.spent += (last - first) * (costs.linearisation + iterations * costs.iteration)
    for share in _SHARES:
        blend(world, work.points, now, share, last, candidate)
        action = candidate.actions[first]
        if not _roll_out(world, shared, status, now, tube, action, candidate, last, False)[1]:
            break
    return status.spent - before


@inline_kernel
def _breaks_a_rule(world: World, shared: Shared, now: Situation) -> bool:
    """Whether the trial's first step fails in a way that no other plan could mend."""
    sweep, step = new_sweeps()[0], now.certificate.claim.step
    describe_step(world, now.trial, step, sweep)
    return prove_step(world, shared.terms[0], sweep, shared.certain, step) != 0
