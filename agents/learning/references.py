"""Reference paths with feedback, chosen so that a policy that errs a little still succeeds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.episodes import Episodes
from stlt_gym.env.kernels import REST, STEP
from stlt_gym.logic.program import OPEN, TRUE
from stlt_gym.logic.tape import wrapped

from ..certified.first_plan import PLANNING_TIME, Purpose, first_plans
from ..checker.witness import Witness
from ..planners.plans import Examiner, Plan
from ..planners.request import Request, Style
from ..planners.search import as_candidate, find_witness, mend_witness
from ..planners.tubes import first_weights

# A plan's share of the inputs' ranges, and its room as a share of each state's range, to try.
_STYLES = ((0.7, 0.02), (0.8, 0.012), (0.9, 0.006), (0.6, 0.012), (0.8, 0.003))
_SEARCH = 1.5  # seconds of work for each of those, as estimated
_MEND = 0.1  # and for the same way from another start
_LIBRARY = 15.0  # and for all other starts together
_BIAS, _NOISE = 0.05, 0.1  # on the actions of a trial: about the errors of a network
_ENOUGH = 0.98  # of the trials
_TRIALS = 64
_TRIAL_WORK = 50  # microseconds for each step of a batch of trials, and one more for each episode
_SETTLING = 50  # steps past a path's end, so that its last gains are as firm as the others


class Reference(NamedTuple):
    """The action at step k is `actions[k] + gains[k] @ (x - states[k])`. The last row lasts."""

    states: Array
    actions: Array
    gains: Array


def follow(
    mission: Mission, references: Reference, chosen: Array, steps: Array, states: Array
) -> Array:
    """The feedback of some of the stacked references, each at a step and a state."""
    rows = chosen, np.minimum(steps, references.states.shape[1] - 1)
    errors = wrapped(states - references.states[rows], mission.model.angles)
    actions = references.actions[rows] + np.einsum("eij,ej->ei", references.gains[rows], errors)
    return actions.clip(-1, 1)


def stacked(references: Sequence[Reference]) -> Reference:
    return Reference(*map(np.array, zip(*references, strict=True)))


class Planner:
    """For one mission, with no others."""

    def __init__(self, mission: Mission, semantics: str, seed: int) -> None:
        self.mission, self.semantics, self.rng = mission, semantics, np.random.default_rng(seed)
        self.plans = first_plans(mission, semantics, 0.0)

    def cover(self, starts: Array, parameters: Array) -> tuple[list[Reference], Array]:
        """As few references as serve these starts, and each start's; -1 where none does.

        Like states should get like labels, so the others take the same way as the first.
        """
        middle = self.plans.request_at(self.mission.start.mean(axis=1), parameters.mean(axis=0))
        request, plan, weights = self._first(middle, starts[:_TRIALS])
        references: list[Reference] = []
        chosen, left = np.full(len(starts), -1), 1e6 * _LIBRARY

        def add(own: Request, found: Plan) -> None:
            reference, waiting = self._with_gains(own, found, weights), np.flatnonzero(chosen < 0)
            if (wins := self.trial(reference, starts[waiting], parameters[waiting], 0.0)).any():
                chosen[waiting[wins]] = len(references)
                references.append(reference)

        add(request, plan)
        for index in range(len(starts)):
            if chosen[index] < 0 < left:
                own = self.plans.request_at(starts[index], parameters[index])
                own = replace(own, style=request.style, tube=request.tube, budget=1e6 * _MEND)
                found, work, _ = mend_witness(replace(own, warm=as_candidate(plan)))
                left -= work + self.mission.steps * (_TRIAL_WORK + np.count_nonzero(chosen < 0))
                if found is not None:
                    add(own, found)
        return references, chosen

    def _first(self, middle: Request, starts: Array) -> tuple[Request, Plan, tuple[float, ...]]:
        """The plan and the weights of its feedback that win most trials."""
        tried, parameters = [], np.tile(middle.parameters, (len(starts), 1))
        for request, plan in self._candidates(middle):
            for weights in first_weights(middle.layout)[::-1]:  # gentle feedback is easier to learn
                reference = self._with_gains(request, plan, weights)
                share = self.trial(reference, starts, parameters, 1.0).mean()
                if share >= _ENOUGH:
                    return request, plan, weights
                tried.append((share, (request, plan, weights)))
        return max(tried, key=lambda pair: pair[0])[1]

    def _candidates(self, middle: Request) -> Iterator[tuple[Request, Plan]]:
        """The roomiest first. Raises PlanError if the agent itself has no plan."""
        layout = middle.layout
        usual, error = self.plans.plan(middle, Purpose(True, False, PLANNING_TIME))
        if error is not None:
            raise error
        positions = [axis for axes in layout.positions for axis in axes]
        for seed, (pace, room) in enumerate(_STYLES):
            tube = np.tile(room * layout.sides, (self.mission.steps + 1, 1))
            tube[:, layout.count :] = 1 - pace
            clearance = tube[0, positions].mean() if positions else 0.0
            style = Style(is_approximate=True, pace=pace, room=clearance)
            request = replace(middle, style=style, tube=tube, budget=1e6 * _SEARCH, seed=seed)
            if plan := find_witness(request).plan:
                yield request, plan
        yield replace(middle, style=usual.style), usual

    def _with_gains(self, request: Request, plan: Plan, weights: tuple[float, ...]) -> Reference:
        rows = np.minimum(np.arange(self.mission.steps + _SETTLING), plan.end - 1)
        claim, witness = plan.claim.copy(), Witness(*(array[rows] for array in plan.witness))
        claim["end"] = plan.end + _SETTLING
        Examiner(request).add_gains(replace(plan, witness=witness, claim=claim), weights)
        return Reference(*(array[rows[: self.mission.steps]] for array in witness[:3]))

    def trial(self, reference: Reference, starts: Array, parameters: Array, noise: float) -> Array:
        """From which of these starts a reference's feedback meets the mission."""
        count, mission, references = len(starts), self.mission, stacked([reference])
        episodes, everyone = Episodes(count, mission, semantics=self.semantics), np.arange(count)
        episodes.reset(everyone, [self.rng] * count, starts, parameters)
        bias = _BIAS * self.rng.normal(size=episodes.actions.shape)
        while (is_open := episodes.records["verdict"] == OPEN).any():
            actions = follow(mission, references, 0 * everyone, *episodes.forecast())
            errors = bias + _NOISE * self.rng.normal(size=bias.shape)
            episodes.actions[:] = actions + noise * errors
            mission.model.actions.round(episodes.actions)
            episodes.records["command"] = np.where(is_open, STEP, REST)
            episodes.run()
        return episodes.records["verdict"] == TRUE
