"""The first witness of an episode, and why there is none."""

import copy
import functools
import threading
from dataclasses import dataclass, replace

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.episodes import disproof
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl

from ..checker.certificate import Certificates
from ..checker.clauses import specify
from ..checker.witness import Witness
from ..planners.feedback import fit_gains
from ..planners.problem import NO_CHECKPOINTS, Problem, Style
from ..planners.routes import can_steer
from ..planners.search import best_attempt, find_witness
from .advice import explain_failure
from .progress import Progress

# Microseconds of work, as estimated.
_QUICK, _THOROUGH, _ROBUST = 150e3, 5e6, 7e6
_LONG_HORIZON = 1000  # steps
_WIND_RESERVE, _WIND_PACE = 4.0, 0.75  # for a witness that is not proved against the disturbance
_ROUNDING_RESERVE = 4.0


@dataclass(frozen=True)
class Plan:
    """A witness for the checker to prove; with an `error`, only the best attempt at one."""

    witness: Witness
    claim: Array
    style: Style
    itineraries: list[Array] | None  # by robot, if it follows routes
    pace: float
    error: PlanError | None = None  # why a first plan is not proved


def take_plan(problem: Problem, is_proved: bool) -> Plan:
    """A view of the problem's trial, which holds until the problem is used again."""
    style = problem.style
    if is_proved and not (style.is_robust or style.reserve or style.leaves_slack):
        problem.trial.gains[problem.step :] = 0.0  # nothing is expected to lead off this path
    elif not (style.is_robust and is_proved):  # a rollout needs gains to come back to it
        fit_gains(problem)
    itineraries = [stops[:n].copy() for stops, n in zip(problem.stops, problem.counts, strict=True)]
    claim = problem.claims.copy()
    return Plan(
        problem.trial, claim, style, itineraries if can_steer(problem) else None, problem.pace
    )


class FirstPlans:
    """Shared by all controllers of one mission. A plan depends on its arguments alone."""

    def __init__(
        self, mission: Mission, semantics: str, formula: stl.Formula, margin: float
    ) -> None:
        self.mission, self.semantics = mission, semantics
        self.problem = Problem(mission, specify(mission, formula, margin))
        self.lock = threading.RLock()  # whoever uses the problem holds it
        problem = self.problem
        self._judge = Certificates(mission, formula, margin, 0).judge
        self.is_disturbed = bool(mission.disturbance.any())
        self._needs_tube = self.is_disturbed or problem.layout.is_rough
        # Without a tube a rollout may never rejoin, and so takes as long as the horizon is.
        self._prefers_tube = self._needs_tube or mission.steps > _LONG_HORIZON
        self.may_need_tubes = self._prefers_tube or problem.terms["robots"]["is_inexact"].any()
        self._usual = functools.cache(self._plan_usual)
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
        key = _key(step, state, past, parameters)
        with self.lock:
            usual = self._usual(leaves_slack, is_exact) if self.is_disturbed else None
            for known in (usual, self._latest.get((leaves_slack, is_exact))):
                if known is not None and known[0] == key:
                    return known[1]
            self.problem.pose(step, state, past, parameters)
            plan = self._plan(leaves_slack, is_exact, usual and usual[1].style)
            self._latest[leaves_slack, is_exact] = key, plan
            return plan

    def has_tube(self, start: Array, is_thorough: bool) -> bool:
        """Whether a witness is found that holds from a start for every disturbance."""
        with self.lock, Progress(self.mission.name) as progress:
            self._pose_start(start)
            style = Style(is_robust=True, leaves_slack=True)
            budgets = (_QUICK, _ROBUST if is_thorough else _ROBUST / 4)
            return any(self._attempt(style, budget, progress) for budget in budgets)

    def _pose_start(self, state: Array) -> bytes:
        parameters = self.mission.parameter_ranges.mean(axis=1)
        past = self._judge(state[None], self.mission.idle_inputs[None], parameters)
        self.problem.pose(0, state, past, parameters)
        return _key(0, state, past, parameters)

    def _plan_usual(self, leaves_slack: bool, is_exact: bool) -> tuple[bytes, Plan]:
        """The plan from the middle of the start. Its tube's tuning serves the other starts."""
        key = self._pose_start(self.mission.start.mean(axis=1))
        return key, self._plan(leaves_slack, is_exact, None)

    def _plan(self, leaves_slack: bool, is_exact: bool, usual: Style | None) -> Plan:
        with Progress(self.mission.name) as progress:
            return self._search(Style(leaves_slack=leaves_slack), is_exact, usual, progress)

    def _search(
        self, style: Style, is_exact: bool, usual: Style | None, progress: Progress
    ) -> Plan:
        """With a tube if that is soon found; else without, and then with one if it is needed."""
        problem, mission = self.problem, self.mission
        state, problem.claims["inaccuracy"] = problem.trial.states[problem.step].copy(), 0.0
        robust = replace(style, is_robust=True)
        if usual is not None and usual.is_robust:
            robust = replace(robust, weights=usual.weights, room=usual.room)
        # Where the usual start has only an undisturbed plan, most others have too.
        is_unlikely = usual is not None and usual.reserve > 0
        if self._prefers_tube:
            plan = self._attempt(robust, _QUICK / (1 + 4 * is_unlikely), progress)
            if plan and (self._needs_tube or plan.style.spacing != NO_CHECKPOINTS):
                return plan
        styles = [replace(style, is_approximate=self.is_disturbed)]
        if self.is_disturbed:
            styles.insert(0, replace(styles[0], reserve=_WIND_RESERVE, pace=_WIND_PACE))
        elif not is_exact:
            styles.insert(0, replace(style, reserve=_ROUNDING_RESERVE))
        plan = self._attempt(styles[0], _QUICK, progress)
        if plan is None and problem.step == 0:
            proof = disproof(mission, self.semantics, state, problem.parameters)
            if proof is not None:
                return self._failure(style, state, proof)
        for other in styles:
            plan = plan or self._attempt(other, _THOROUGH / len(styles), progress)
        if plan is None and problem.claims["inaccuracy"][0] and not self.is_disturbed:
            styles.append(replace(style, is_approximate=True))
            plan = self._attempt(styles[-1], _THOROUGH, progress)
        if plan is None:
            return self._failure(styles[-1], state, None)
        if plan.style.is_approximate and not is_unlikely:
            return self._attempt(robust, _ROBUST, progress) or plan
        return plan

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
        return replace(copy.deepcopy(take_plan(self.problem, error is None)), error=error)


def _key(step: int, state: Array, past: Array, parameters: Array) -> bytes:
    return b"".join(
        [step.to_bytes(4, "big"), state.tobytes(), parameters.tobytes(), past.tobytes()]
    )


@functools.lru_cache(maxsize=8)
def first_plans(
    mission: Mission, semantics: str, formula: stl.Formula, margin: float
) -> FirstPlans:
    return FirstPlans(mission, semantics, formula, margin)
