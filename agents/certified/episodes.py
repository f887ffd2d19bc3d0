"""The filter's kernel, over a batch of episodes. It never plans: it asks its caller to."""

import math

from stlt_gym.compiled import Array, inline_kernel, kernel
from stlt_gym.systems.motion import set_parameters
from stlt_gym.systems.world import World

from ..checker.certificate import AS_EXPECTED, PAST_IN_DOUBT, Held, advance, has_witness, review
from ..checker.tube import Tube
from ..checker.witness import Feedback, Witness
from ..controller import correction_length
from . import records
from .records import Batch, Plant, Shared, Situation, Status, Workspace
from .step import filter_proposal, own_action, try_action


@kernel
def run_steps(
    shared: Shared,
    batch: Batch,
    rows: Held,
    witnesses: Witness,
    plant: Plant,
    worlds: Array,
    spare: Witness,
    candidate_states: Array,
    candidate_actions: Array,
    tube: Tube | None,
    work: Workspace | None,
    begin: int,
    end: int,
) -> bool:
    """Carry out each episode's command. Returns whether any has a request.

    The arguments from `worlds` to `work` are this thread's working space. With no `work` it can
    only follow a proved witness, and most of the filter is not compiled.
    """
    world, terms, has_request = worlds[0], shared.terms[0], False
    for index in range(begin, end):
        status = batch.statuses[index]
        if status.command == records.REST:
            continue
        set_parameters(world, plant.parameters[index])
        own, state, step = rows.certificates[index], plant.states[index], plant.records[index].step
        gains, obligations = witnesses.gains[index], witnesses.obligations[index]
        held = Witness(
            witnesses.states[index],
            witnesses.actions[index],
            gains,
            witnesses.radii[index],
            obligations,
            witnesses.errors[index],
            witnesses.slacks[index],
        )
        predicted, reached = rows.predicted[index], plant.trails[index, step]
        finding = review(world, terms, own, held, predicted, reached, state, step)
        status.request = records.NEEDS_PAST if finding == PAST_IN_DOUBT else records.DONE
        if finding != AS_EXPECTED:
            status.retry = step
        if status.request == records.DONE and status.command != records.REVIEW:
            states, actions, _, radii, _, errors, slacks = spare
            now = Situation(
                own,
                state,
                held,
                Feedback(held.states, held.actions, batch.gains[index]),
                Witness(states, actions, gains, radii, obligations, errors, slacks),
                Feedback(candidate_states, candidate_actions, batch.gains[index]),
            )
            if status.command != records.FINISH:
                _read_proposal(world, status, now, batch.proposed[index])
                if work is None:
                    if status.is_filtering or not (has_witness(own) and own.is_proved):
                        status.request = records.NEEDS_WORKSPACE
                elif status.command == records.PROBE:
                    status.is_allowed = not try_action(
                        world, shared, status, now, tube, status.proposal
                    )[1]
                    continue
                elif has_witness(own):
                    status.request = filter_proposal(world, shared, status, now, tube, work)
                elif step >= status.retry:
                    status.request = records.NEEDS_PLAN
            if status.request == records.DONE:
                applied = batch.applied[index]
                own_action(world, now, applied)
                # The samples alone may satisfy the formula while the witness still owes something.
                plant.records[index].hold = advance(
                    world, terms, shared.nodes, rows, index, held, now.trial, state, applied
                )
                _finish(shared, status, now, batch, index)
        has_request |= status.request != records.DONE
    return has_request


@inline_kernel
def _read_proposal(world: World, status: Status, now: Situation, proposed: Array) -> None:
    """A robot with no proposal, or one that is not finite, takes the witness's action."""
    status.is_filtering, status.spent = status.command != records.FOLLOW, 0.0
    own_action(world, now, status.proposal)
    for robot in world.robots[: world.robot_count]:
        is_given = status.is_filtering
        for channel in robot.input_axes[: robot.inputs]:
            is_given &= math.isfinite(proposed[channel])
        if is_given:
            for channel in robot.input_axes[: robot.inputs]:
                status.proposal[channel] = min(max(proposed[channel], -1.0), 1.0)


@inline_kernel
def _finish(shared: Shared, status: Status, now: Situation, batch: Batch, index: int) -> None:
    """Report on the step, and refill the budgets."""
    own, costs, length = now.certificate, shared.costs[0], 0.0
    if status.is_filtering:
        length = correction_length(batch.proposed[index], batch.applied[index])
    batch.lengths[index], batch.intervened[index] = length, length > 0
    batch.barriers[index] = now.held.slacks[own.claim.step] if own.is_proved else -math.inf
    improving = status.improvement_budget + costs.improvement_income
    status.improvement_budget = min(improving, costs.improvement_budget)
    status.search_budget = min(status.search_budget + costs.search_income, costs.search_budget)
