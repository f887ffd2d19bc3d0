"""The filter's kernel, over a batch of episodes. It never plans: it asks its caller to."""

import math

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.logic.program import OPEN
from stlt_gym.systems.motion import set_parameters
from stlt_gym.systems.world import World

from ..checker.past import predict_step, record_step
from ..checker.tube import Tube, disturbance_radius
from ..checker.witness import Feedback, Terms, Witness
from ..controller import correction_length
from . import records
from .records import Batch, Plant, Shared, Situation, Status, Workspace
from .step import filter_proposal, own_action


@kernel
def run_steps(
    shared: Shared,
    batch: Batch,
    witnesses: Witness,
    plant: Plant,
    worlds: Array,
    spare: Witness,
    candidate_states: Array,
    candidate_actions: Array,
    tube: Tube | None,
    work: Workspace,
    begin: int,
    end: int,
) -> bool:
    """Carry out each episode's command. Returns whether any has a request.

    The arguments from `worlds` to `work` are this thread's working space.
    """
    world, terms, has_request = worlds[0], shared.terms[0], False
    for index in range(begin, end):
        status = batch.statuses[index]
        if status.command == records.REST:
            continue
        set_parameters(world, plant.parameters[index])
        status.request = _review(world, terms, status, batch, plant, index)
        if status.request == records.DONE and status.command != records.REVIEW:
            states, actions, gains, radii, obligations, slacks = witnesses
            gains, obligations = gains[index], obligations[index]
            now = Situation(
                plant.states[index],
                Witness(
                    states[index], actions[index], gains, radii[index], obligations, slacks[index]
                ),
                Feedback(states[index], actions[index], batch.gains[index]),
                Witness(spare.states, spare.actions, gains, spare.radii, obligations, spare.slacks),
                Feedback(candidate_states, candidate_actions, batch.gains[index]),
            )
            if status.command != records.FINISH:
                _read_proposal(world, status, now, batch.proposed[index])
                if status.has_witness:
                    status.request = filter_proposal(world, shared, status, now, tube, work)
                elif status.claim.step >= status.retry:
                    status.request = records.NEEDS_PLAN
            if status.request == records.DONE:
                _apply(world, shared, status, now, batch, plant, index)
        has_request |= status.request != records.DONE
    return has_request


@inline_kernel
def _read_proposal(world: World, status: Status, now: Situation, proposed: Array) -> None:
    """A robot with no proposal, or one that is not finite, takes the witness's action."""
    status.is_filtering, status.spent = status.command == records.FILTER, 0.0
    own_action(world, status, now, status.proposal)
    for robot in world.robots[: world.robot_count]:
        is_given = status.is_filtering
        for channel in robot.input_axes[: robot.inputs]:
            is_given &= math.isfinite(proposed[channel])
        if is_given:
            for channel in robot.input_axes[: robot.inputs]:
                status.proposal[channel] = min(max(proposed[channel], -1.0), 1.0)


@inline_kernel
def _apply(
    world: World,
    shared: Shared,
    status: Status,
    now: Situation,
    batch: Batch,
    plant: Plant,
    index: int,
) -> None:
    """Give out the witness's action, and add what it is sure to do to the past."""
    step, applied, trial, costs = (
        status.claim.step,
        batch.applied[index],
        now.trial,
        shared.costs[0],
    )
    own_action(world, status, now, applied)
    for axis in range(world.states):
        trial.states[step, axis] = now.state[axis]
    for channel in range(world.inputs):
        trial.actions[step, channel] = applied[channel]
    terms, is_witnessed = shared.terms[0], status.has_witness
    predict_step(world, terms, trial, step, status.is_exact)
    verdict = record_step(world, terms, shared.nodes, batch.pasts[index], trial, step, is_witnessed)
    for axis in range(world.states):
        batch.predicted[index, axis] = trial.states[step + 1, axis]
    # The samples alone may satisfy the formula while the witness still owes something.
    plant.records[index].hold = is_witnessed and verdict == OPEN
    status.recorded, status.is_reviewed = step + 1, False
    length = correction_length(batch.proposed[index], applied) if status.is_filtering else 0.0
    batch.lengths[index], batch.intervened[index] = length, length > 0
    batch.barriers[index] = now.held.slacks[step] if is_witnessed else -math.inf
    batch.certified[index] = is_witnessed and (status.claim.is_robust or not plant.pushes.shape[1])
    improving = status.improvement_budget + costs.improvement_income
    status.improvement_budget = min(improving, costs.improvement_budget)
    status.search_budget = min(status.search_budget + costs.search_income, costs.search_budget)


@inner_kernel
def _review(
    world: World, terms: Terms, status: Status, batch: Batch, plant: Plant, index: int
) -> int:
    """Compare where the episode is with where it was to be."""
    step = plant.records[index].step
    if step != status.recorded:
        return records.NEEDS_PAST
    reached, worst = plant.trails[index, step], 0.0
    if not status.is_reviewed:
        status.is_reviewed, status.breach = True, -1
        for axis in range(world.states):
            error = abs(reached[axis] - batch.predicted[index, axis])
            radius = 0.0 if status.is_exact else disturbance_radius(world, terms, axis)
            status.is_on_witness &= error == 0 or status.claim.is_robust
            if error > radius and (error - radius) / terms.tolerance[axis] > worst:
                status.breach = axis
                status.excess = error - radius + terms.tolerance[axis] * (radius > 0)
                worst = (error - radius) / terms.tolerance[axis]
            batch.predicted[index, axis] = reached[axis]
        # With no margin, what was proved of this step need not hold where it really ended.
        if status.breach >= 0 or (status.has_no_margin and not status.is_on_witness):
            return records.NEEDS_PAST
    for axis in range(world.states):
        if plant.states[index, axis] != batch.predicted[index, axis]:  # it has been pushed
            batch.predicted[index, axis] = plant.states[index, axis]
            status.is_on_witness, status.retry = False, step
    if status.claim.end <= step:
        status.claim.end = step + 1
    status.claim.step = step
    return records.DONE
