"""The first witness of an episode, and why there is none."""

import functools
import threading
from dataclasses import replace
from typing import NamedTuple

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.taken import disproof
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl

from ..checker.certificate import Certificates
from ..checker.clauses import specify
from ..planners.layout import Layout
from ..planners.plans import Plan
from ..planners.request import NO_CHECKPOINTS, Request, Style
from ..planners.search import (
    Outcome,
    as_candidate,
    best_attempt,
    find_witness,
    load_kernels,
    lower_effort,
    rejoin,
)
from .advice import explain_failure
from .forecasts import first_forecast
from .progress import Progress

PLANNING_TIME = 15.0  # seconds of work, as estimated, unless the user gives another
_QUICK, _QUICK_TRIALS = 0.15, 150  # seconds, or so many itineraries, before a longer search
_TUBE = 0.5  # of the planning time, more, to give a plan its tube
_THRIFT = 0.05  # seconds, to lower an agent's effort
_LONG_HORIZON = 1000  # steps
_WIND_RESERVE, _WIND_PACE = 4.0, 0.75  # for a witness that is not proved against the disturbance
_ROUNDING_RESERVE = 4.0


class Purpose(NamedTuple):
    is_filter: bool  # else it is for the agent
    is_exact: bool  # the plant is the model
    planning_time: float


class FirstPlan(NamedTuple):
    plan: Plan
    error: PlanError | None = None  # why it is only the best attempt


class FirstPlans:
    """Shared by all controllers of one mission. A plan depends on its arguments alone."""

    def __init__(
        self, mission: Mission, semantics: str, formula: stl.Formula, margin: float
    ) -> None:
        self.mission, self.semantics = mission, semantics
        self.layout = layout = Layout(mission, specify(mission, formula, margin))
        self.lock = threading.RLock()  # a layout fills its caches as it is used
        self._judge = Certificates(mission, formula, margin, 0).judge
        self.is_disturbed = mission.is_uncertain
        self._needs_tube = self.is_disturbed or layout.is_rough
        # Without a tube a rollout may never rejoin, and so takes as long as the horizon is.
        self._prefers_tube = self._needs_tube or mission.steps > _LONG_HORIZON
        self._has_levels = mission.actions.has_levels
        is_inexact = layout.terms["robots"]["is_inexact"].any()
        self.may_need_tubes = self._prefers_tube or self._has_levels or is_inexact
        self._usual = functools.cache(self._plan_usual)
        self._latest: dict[Purpose, tuple[bytes, FirstPlan]] = {}
        self._middle = self.request_at(mission.start.mean(axis=1))

    def request_at(self, start: Array, parameters: Array | None = None) -> Request:
        if parameters is None:
            parameters = self.mission.parameter_ranges.mean(axis=1)
        trail, inputs = first_forecast(self.mission, start, parameters)
        past = self._judge(trail, inputs, parameters)
        return Request(self.layout, len(trail) - 1, trail[-1], past, parameters)

    def load_kernels(self) -> None:
        """Those that planning within an episode needs, so that no step waits for them."""
        load_kernels(self._middle)

    def plan(self, request: Request, purpose: Purpose) -> FirstPlan:
        key = _key(request)
        with self.lock:
            usual = self._usual(purpose) if self.is_disturbed else None
            for known in (usual, self._latest.get(purpose)):
                if known is not None and known[0] == key:
                    return known[1]
            if usual and not usual[1].error and (near := rejoin(request, usual[1].plan)):
                first = FirstPlan(near)
            else:
                first = self._plan(request, purpose, usual and usual[1].plan.style)
            self._latest[purpose] = key, first
            return first

    def has_tube(self, start: Array, share: float) -> bool:
        """Whether a share of the usual time finds a witness that holds for every disturbance."""
        request = replace(self.request_at(start), style=Style(is_robust=True, leaves_slack=True))
        with self.lock, Progress(self.mission.name) as progress:
            budget = 1e6 * share * _TUBE * PLANNING_TIME
            return find_witness(replace(request, budget=budget), progress.tick).plan is not None

    def _plan_usual(self, purpose: Purpose) -> tuple[bytes, FirstPlan]:
        """The plan from the middle of the start. Its tube's tuning serves the other starts."""
        return _key(self._middle), self._plan(self._middle, purpose, None)

    def _plan(self, request: Request, purpose: Purpose, usual: Style | None) -> FirstPlan:
        with Progress(self.mission.name) as progress:
            first = self._search(request, purpose, usual, progress)
        if purpose.is_filter or first.error or first.plan.style.is_robust or self.is_disturbed:
            return first
        if self._has_levels:  # a polished path would not keep to them
            return first
        return FirstPlan(lower_effort(replace(request, budget=1e6 * _THRIFT), first.plan))

    def _search(
        self, request: Request, purpose: Purpose, usual: Style | None, progress: Progress
    ) -> FirstPlan:
        """With a tube if that is soon found; else without, and then with one if it is needed."""
        outcomes: list[Outcome] = []

        def attempt(style: Style, seconds: float, hint: Plan | None = None) -> Plan | None:
            own = replace(request, style=style, budget=1e6 * seconds, seed=len(outcomes))
            outcomes.append(
                find_witness(replace(own, warm=as_candidate(hint) if hint else None), progress.tick)
            )
            return outcomes[-1].plan

        def failure(style: Style, proof: str | None) -> FirstPlan:
            own = replace(request, style=style, budget=1e6 * quick)
            plan = best_attempt(own)
            return FirstPlan(plan, explain_failure(own, plan, proof, time))

        style, time = Style(leaves_slack=purpose.is_filter), purpose.planning_time
        quick = _QUICK_TRIALS * self.layout.work.trial(self.mission.steps - request.step) / 1e6
        quick, robust = min(max(quick, _QUICK), time), replace(style, is_robust=True)
        if usual is not None and usual.is_robust:
            robust = replace(robust, weights=usual.weights, room=usual.room)
        # Where the usual start has only an undisturbed plan, most others have too.
        is_unlikely = usual is not None and usual.reserve > 0
        # No discrete action can make up for the least rounding in someone else's plant.
        wants_tube = self._needs_tube or (self._has_levels and not purpose.is_exact)
        if self._prefers_tube or wants_tube:
            plan = attempt(robust, quick / (1 + 4 * is_unlikely))
            if plan and (wants_tube or plan.style.spacing != NO_CHECKPOINTS):
                return FirstPlan(plan)
        styles = [replace(style, is_approximate=self.is_disturbed)]
        if self.is_disturbed:
            styles.insert(0, replace(styles[0], reserve=_WIND_RESERVE, pace=_WIND_PACE))
        elif not purpose.is_exact:
            styles.insert(0, replace(style, reserve=_ROUNDING_RESERVE))
        plan = attempt(styles[0], quick)
        if plan is None and request.step == 0:
            proof = disproof(self.mission, self.semantics, request.state, request.parameters)
            if proof is not None:
                return failure(style, proof)
        for other in styles:
            plan = plan or attempt(other, time / len(styles))
        if plan is None and not self.is_disturbed and any(o.is_inaccurate for o in outcomes):
            styles.append(replace(style, is_approximate=True))
            plan = attempt(styles[-1], _TUBE * time)
        if plan is None:
            return failure(styles[-1], None)
        if plan.style.is_approximate and not is_unlikely:
            # A search may settle on poor gains, so it is begun twice.
            tubes = (attempt(robust, share * time, plan) for share in (_TUBE / 3, 2 * _TUBE / 3))
            return FirstPlan(next(filter(None, tubes), plan))
        return FirstPlan(plan)


def _key(request: Request) -> bytes:
    arrays = request.state, request.parameters, request.past
    return b"".join([request.step.to_bytes(4, "big"), *(array.tobytes() for array in arrays)])


@functools.lru_cache(maxsize=8)
def first_plans(
    mission: Mission, semantics: str, formula: stl.Formula, margin: float
) -> FirstPlans:
    return FirstPlans(mission, semantics, formula, margin)
