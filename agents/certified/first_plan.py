"""The first witness of an episode, and why there is none."""

import functools
import threading
from dataclasses import dataclass, replace

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.episodes import disproof
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl

from ..checker.clauses import specify
from ..checker.witness import Witness
from ..planners.feedback import fit_gains
from ..planners.problem import Problem, Style
from ..planners.search import best_attempt, find_witness
from .advice import explain_failure
from .progress import Progress

# Microseconds of work, as estimated.
_QUICK, _THOROUGH, _ROBUST = 150e3, 5e6, 3e6
LONGEST_ROLLOUT = 8e3
_WIND_RESERVE, _WIND_PACE = 4.0, 0.75  # for a witness that is not proved against the disturbance
_ROUNDING_RESERVE = 4.0


@dataclass(frozen=True)
class Plan:
    """A witness from some step on; with an `error`, only the best attempt at one."""

    witness: Witness
    end: int
    style: Style
    stops: Array
    counts: Array
    follows_routes: bool
    error: PlanError | None = None


def take_plan(problem: Problem, error: PlanError | None = None) -> Plan:
    """A view of the problem's trial, which holds until the problem is used again."""
    return Plan(
        problem.trial,
        int(problem.claims["end"][0]),
        problem.style,
        problem.stops[:, : problem.counts.max()],
        problem.counts,
        problem.follows_routes,
        error,
    )


class FirstPlans:
    """Shared by all controllers of one mission. A plan depends on its arguments alone."""

    def __init__(
        self, mission: Mission, semantics: str, formula: stl.Formula, margin: float
    ) -> None:
        self.mission, self.semantics = mission, semantics
        self.problem = Problem(mission, specify(mission, formula, margin))
        self.lock = threading.RLock()  # whoever uses the problem holds it
        self._latest: dict[tuple[bool, bool], tuple[bytes, Plan]] = {}

    def plan(
        self,
        step: int,
        state: Array,
        past: Array,
        parameters: Array,
        leaves_slack: bool,
        is_exact: bool,
    ) -> Plan:
        key = np.r_[step, state, parameters].tobytes() + past.tobytes()
        with self.lock:
            latest = self._latest.get((leaves_slack, is_exact))
            if latest is None or latest[0] != key:
                self.problem.pose(step, state, past, parameters)
                with Progress(self.mission.name) as progress:
                    plan = self._plan(Style(leaves_slack=leaves_slack), is_exact, progress)
                latest = self._latest[leaves_slack, is_exact] = key, plan
            return latest[1]

    def _plan(self, style: Style, is_exact: bool, progress: Progress) -> Plan:
        problem, mission = self.problem, self.mission
        is_disturbed, state = (
            bool(mission.disturbance.any()),
            problem.trial.states[problem.step].copy(),
        )
        problem.adopt_style(style)
        # Without a tube a rollout may never rejoin, and so takes as long as the horizon is.
        wants_tube = is_disturbed or problem.proof_cost > 4 * LONGEST_ROLLOUT
        styles = [style]
        if is_disturbed:
            styles.insert(0, replace(style, reserve=_WIND_RESERVE, pace=_WIND_PACE))
        elif not is_exact:
            styles.insert(0, replace(style, reserve=_ROUNDING_RESERVE))
        robust = replace(style, is_robust=True)
        if wants_tube and (plan := self._attempt(robust, _QUICK, progress)):
            return plan
        plan = self._attempt(styles[0], _QUICK, progress)
        if plan is None and problem.step == 0:
            proof = disproof(mission, self.semantics, state, problem.parameters)
            if proof is not None:
                return self._failure(style, state, proof)
        for other in styles:
            plan = plan or self._attempt(other, _THOROUGH / len(styles), progress)
        if plan is None:
            return self._failure(style, state, None)
        return (is_disturbed and self._attempt(robust, _ROBUST, progress)) or plan

    def _attempt(self, style: Style, budget: float, progress: Progress) -> Plan | None:
        problem = self.problem
        problem.budget = max(budget, min(150 * problem.trial_cost, 10 * budget))
        if not find_witness(problem, style, progress.tick):
            return None
        return self._keep(None)

    def _failure(self, style: Style, state: Array, proof: str | None) -> Plan:
        self.problem.budget = _QUICK
        best_attempt(self.problem, style)
        return self._keep(explain_failure(self.problem, state, proof))

    def _keep(self, error: PlanError | None) -> Plan:
        finish_gains(self.problem)
        plan = take_plan(self.problem, error)
        witness = Witness(*(array.copy() for array in plan.witness))
        return replace(plan, witness=witness, stops=plan.stops.copy(), counts=plan.counts.copy())


def finish_gains(problem: Problem) -> None:
    """Give a witness with no tube the gains that bring a rollout back to it, if it needs them."""
    if problem.style.is_robust:
        return
    if problem.follows_routes and not problem.style.reserve:
        problem.trial.gains[problem.step :] = 0.0
    else:
        fit_gains(problem)


@functools.lru_cache(maxsize=8)
def first_plans(
    mission: Mission, semantics: str, formula: stl.Formula, margin: float
) -> FirstPlans:
    return FirstPlans(mission, semantics, formula, margin)
