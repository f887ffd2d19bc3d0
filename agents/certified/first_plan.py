"""The first witness of an episode, and why there is none."""

import copy
import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace

from stlt_gym import Mission
from stlt_gym.compiled import Array, bind
from stlt_gym.env.episodes import disproof
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.verdict import new_cells

from ..checker.clauses import specify
from ..checker.past import record_sample, replay_step
from ..checker.proof import INSUFFICIENT
from ..checker.witness import Witness
from ..planners.feedback import fit_gains
from ..planners.problem import NO_CHECKPOINTS, Problem, Style
from ..planners.routes import can_steer
from ..planners.search import best_attempt, find_witness
from .advice import explain_failure
from .progress import Progress

# Microseconds of work, as estimated.
_QUICK, _THOROUGH, _ROBUST = 150e3, 5e6, 4e6
_LONG_HORIZON = 1000  # steps
_WIND_RESERVE, _WIND_PACE = 4.0, 0.75  # for a witness that is not proved against the disturbance
_ROUNDING_RESERVE = 4.0


@dataclass(frozen=True)
class Plan:
    """A witness from `step` to `end`; unless it `is_proved`, only the best attempt at one."""

    witness: Witness
    step: int
    end: int
    is_proved: bool
    style: Style
    reserve: Array
    itineraries: list[Array] | None  # by robot, if it follows routes
    pace: float
    error: PlanError | None = None  # why a first plan is not proved


def take_plan(problem: Problem, is_proved: bool) -> Plan:
    """A view of the problem's trial, which holds until the problem is used again."""
    style, claim = problem.style, problem.claims[0]
    if is_proved and not (style.is_robust or style.reserve or style.leaves_slack):
        problem.trial.gains[problem.step :] = 0.0  # nothing is expected to lead off this path
    elif not (style.is_robust and is_proved):  # a rollout needs gains to come back to it
        fit_gains(problem)
    itineraries = [stops[:n].copy() for stops, n in zip(problem.stops, problem.counts, strict=True)]
    return Plan(
        problem.trial,
        problem.step,
        int(claim["end"]),
        is_proved,
        style,
        claim["reserve"],
        itineraries if can_steer(problem) else None,
        problem.pace,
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
        self.blank = new_cells(problem.specification.program)
        self._record_sample = functools.partial(
            record_sample, problem.worlds, problem.terms, problem.ledger.nodes
        )
        # Without a tube a rollout may never rejoin, and so takes as long as the horizon is.
        self.wants_tubes = mission.disturbance.any() or mission.steps > _LONG_HORIZON
        self._usual = functools.cache(self._plan_usual)
        self._latest: dict[tuple[bool, bool], tuple[bytes, Plan]] = {}

    def load_kernels(self, is_filter: bool, is_exact: bool) -> None:
        """Those that a step may need. An agent on an exact plant needs only those of its plan."""
        if not is_exact:
            self.replay_step  # noqa: B018
        self.problem.load_kernels(with_optimiser=is_filter or not is_exact)

    def read_past(self, trail: Array, inputs: Array, step: int, parameters: Array) -> Array:
        """The monitor of an episode's past, judged from its start."""
        problem, past = self.problem, self.blank.copy()
        with self.lock:
            problem.pose(0, trail[0], past, parameters)
            for sample in range(step + 1):
                if not (sample and self.replay_step(past, trail, inputs, sample - 1)):
                    self._record_sample(past, trail, inputs, sample)
        return past

    @functools.cached_property
    def replay_step(self) -> Callable[..., bool]:
        problem, trail = self.problem, self.problem.trial.states
        tables = problem.worlds, problem.terms, problem.ledger.nodes, problem.trial
        return bind(replay_step, *tables, later=(self.blank, trail, trail, 0))

    def suffice(self, past: Array, step: int, obligations: Array, end: int) -> bool:
        """Whether obligations complete a past."""
        with self.lock:
            problem = self.problem
            problem.pose(step, problem.trial.states[step], past, problem.parameters)
            problem.adopt_style(Style())
            problem.trial.obligations[:], problem.claims["end"] = obligations, end
            return problem.is_proved() or problem.failure != INSUFFICIENT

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
            usual = self._usual(leaves_slack, is_exact) if self.mission.disturbance.any() else None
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
        past = self.read_past(state[None], self.mission.idle_inputs[None], 0, parameters)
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
        problem, mission = self.problem, self.mission
        is_disturbed, state = (
            bool(mission.disturbance.any()),
            problem.trial.states[problem.step].copy(),
        )
        styles = [style]
        if is_disturbed:
            styles.insert(0, replace(style, reserve=_WIND_RESERVE, pace=_WIND_PACE))
        elif not is_exact:
            styles.insert(0, replace(style, reserve=_ROUNDING_RESERVE))
        robust = replace(style, is_robust=True)
        if usual is not None and usual.is_robust:
            robust = replace(robust, weights=usual.weights, room=usual.room)
        # Where the usual start has only an undisturbed plan, most others have too.
        is_unlikely = usual is not None and usual.reserve > 0
        if self.wants_tubes:
            plan = self._attempt(robust, _QUICK / (1 + 4 * is_unlikely), progress)
            if plan and (is_disturbed or plan.style.spacing != NO_CHECKPOINTS):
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
        if is_disturbed and not is_unlikely:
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
