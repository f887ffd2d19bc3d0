"""The first witness of an episode, and why there is none."""

import functools
import math
import numbers
import threading
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.taken import disproof
from stlt_gym.errors import PlanError, StltError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.rules import hurried
from stlt_gym.logic.verdict import new_cells
from stlt_gym.systems.accuracy import stopping_steps

from ..checker.clauses import specify
from ..checker.store import Store
from ..decision import new_estimate
from ..planners.deadline import Deadline
from ..planners.haste import bring_forward, hurry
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
from .backup import RESERVE
from .progress import Progress

PLANNING_TIME = 15.0  # seconds of work, as estimated, unless the user gives another
_QUICK, _QUICK_TRIALS = 0.15, 150  # seconds, or so many itineraries, before a longer search
_TUBE = 0.5  # of the planning time, more, to give a plan its tube
_OVERRUN, _LEAST_SECONDS = 1.55, 1.0  # of the planning time, by the processor's clock; at least
_USUAL_SHARE = 0.8  # of that, for the plan from the usual start, which others begin with
_SPARE = 0.5  # of the time that an uncertified plan has to spare, which a policy may use up
_LAST_TRY = 0.05  # of the planning time, for the best attempt when there is no plan
_THRIFT = 0.05  # seconds, to lower an agent's effort
_LOCK = threading.RLock()  # a layout fills its caches as it is used
_WIND_RESERVE, _WIND_PACE = 4.0, 0.75  # for a witness that is not proved against the disturbance


class Purpose(NamedTuple):
    is_filter: bool  # else it is for the agent
    is_exact: bool  # the plant is the model
    planning_time: float
    hurries: bool = False

    def new_deadline(self) -> Deadline:
        return Deadline(max(_OVERRUN * self.planning_time, _LEAST_SECONDS))


def read_planning_time(given: Any) -> float:
    seconds = PLANNING_TIME if given is None else given
    if not isinstance(seconds, numbers.Real) or not 0 < float(seconds) < math.inf:
        raise StltError(f"planning_time must be seconds, above 0, not {given!r}.")
    return float(seconds)


class FirstPlan(NamedTuple):
    plan: Plan
    error: PlanError | None = None  # why it is only the best attempt


class FirstPlans:
    """Shared by all controllers of one mission. A plan depends on its arguments alone."""

    def __init__(self, mission: Mission, semantics: str, margin: float, share: float = 1.0) -> None:
        """Where the rules come first, goals are to be met within a `share` of their windows."""
        self._source, own = (mission, semantics, margin), specify(mission, semantics, margin)
        if own.terms["puts_rules_first"][0]:
            goals = hurried(own.formula, share, own.mission.dt)
            steps = stl.horizon_steps(goals, own.mission.dt) + stopping_steps(own.mission.model)
            own = own.asking(stl.all_of(goals, *own.standing), min(steps, own.mission.steps))
        self.mission, self.layout = own.mission, Layout(own)
        self.lock = _LOCK
        self._usual: dict[Purpose, tuple[bytes, FirstPlan]] = {}
        self._latest: dict[Purpose, tuple[bytes, FirstPlan]] = {}

    @functools.cached_property
    def _store(self) -> Store:
        return Store(*self._source, 1)

    @functools.cached_property
    def _middle(self) -> Request:
        return self.request_at(self.mission.start.mean(axis=1))

    def request_at(self, start: Array, parameters: Array | None = None) -> Request:
        """For the first action from a start. The others' states are the last `parameters`."""
        model = self.mission.model
        parameters = model.parameters.mean(axis=1) if parameters is None else parameters
        store, (estimate, scene) = self._store, new_estimate(self._source[0], 1)
        estimate.samples[0] = estimate.states[0] = start
        estimate.inputs[0] = model.idle
        scene.parameters[0], scene.others[0] = np.split(parameters, [scene.parameters.size])
        with self.lock:
            store.forget(0, is_own_plant=False)
            store.review(estimate, scene, 0)
            past = store.past(0, self.layout.specification.program)
            return Request(self.layout, model.delay_steps, store.state(0).copy(), past, parameters)

    def load_kernels(self) -> None:
        """Those that planning within an episode needs, so that no step waits for them."""
        mission, past = self.mission, new_cells(self.layout.specification.program)
        start, parameters = mission.start.mean(axis=1), mission.model.parameters.mean(axis=1)
        load_kernels(Request(self.layout, 0, start, past, parameters))

    def plan(
        self, request: Request, purpose: Purpose, deadline: Deadline | None = None
    ) -> FirstPlan:
        key, deadline = _key(request), deadline or purpose.new_deadline()
        with self.lock:
            if self.mission.model.is_uncertain and purpose not in self._usual:
                # The plan from the middle of the start. Its tube's tuning serves the other starts.
                own = deadline if key == _key(self._middle) else deadline.sooner(_USUAL_SHARE)
                first = self._plan(self._middle, purpose, None, own)
                self._usual[purpose] = _key(self._middle), first
            usual = self._usual.get(purpose)
            for known in (usual, self._latest.get(purpose)):
                if known is not None and known[0] == key:
                    return known[1]
            if usual and not usual[1].error and (near := rejoin(request, usual[1].plan)):
                first = FirstPlan(near)
            else:
                first = self._plan(request, purpose, usual and usual[1].plan.style, deadline)
            self._latest[purpose] = key, first
            return first

    def has_tube(self, start: Array, share: float) -> bool:
        """Whether a share of the usual time finds a witness that holds for every disturbance."""
        request = replace(self.request_at(start), style=Style(is_robust=True, leaves_slack=True))
        with self.lock, Progress(self.mission.name) as progress:
            budget = 1e6 * share * _TUBE * PLANNING_TIME
            return find_witness(replace(request, budget=budget), progress.tick).plan is not None

    def _quick(self, request: Request, purpose: Purpose) -> float:
        """The seconds of a short search."""
        trials = _QUICK_TRIALS * self.layout.work.trial(self.mission.steps - request.step) / 1e6
        return min(max(trials, _QUICK), purpose.planning_time)

    def _plan(
        self, request: Request, purpose: Purpose, usual: Style | None, deadline: Deadline
    ) -> FirstPlan:
        with Progress(self.mission.name) as progress:
            first = self._search(request, purpose, usual, progress, deadline)
            if purpose.hurries and not first.error:
                own = replace(request, budget=1e6 * self._quick(request, purpose))
                return FirstPlan(hurry(own, first.plan, progress.tick, deadline))
        model = self.mission.model
        if model.is_uncertain and not (first.error or first.plan.style.is_robust):
            return FirstPlan(bring_forward(request, first.plan, _SPARE))
        if purpose.is_filter or first.error or first.plan.style.is_robust or model.is_uncertain:
            return first
        if model.actions.has_levels:  # a polished path would not keep to them
            return first
        return FirstPlan(lower_effort(replace(request, budget=1e6 * _THRIFT), first.plan))

    def _search(
        self,
        request: Request,
        purpose: Purpose,
        usual: Style | None,
        progress: Progress,
        deadline: Deadline,
    ) -> FirstPlan:
        """With a tube if that is soon found; else without, and then with one if it is needed."""
        model, (source, semantics, _), outcomes = self.mission.model, self._source, list[Outcome]()

        def attempt(style: Style, seconds: float, hint: Plan | None = None) -> Plan | None:
            own = replace(request, style=style, budget=1e6 * seconds, seed=len(outcomes))
            warm = as_candidate(hint) if hint else None
            outcomes.append(find_witness(replace(own, warm=warm), progress.tick, deadline))
            return outcomes[-1].plan

        def failure(style: Style, proof: str | None) -> FirstPlan:
            seconds = min(quick, max(_LAST_TRY * time, _QUICK))
            own = replace(request, style=style, budget=1e6 * seconds)
            plan = best_attempt(own)
            return FirstPlan(plan, explain_failure(own, plan, proof, time))

        style, time = Style(leaves_slack=purpose.is_filter), purpose.planning_time
        quick, robust = self._quick(request, purpose), replace(style, is_robust=True)
        if usual is not None and usual.is_robust:
            robust = replace(robust, weights=usual.weights, room=usual.room)
        # Where the usual start has only an undisturbed plan, most others have too.
        is_unlikely = usual is not None and usual.reserve > 0
        # No discrete action can make up for the least rounding in someone else's plant.
        wants_tube = self.layout.needs_tube or (model.actions.has_levels and not purpose.is_exact)
        if self.layout.prefers_tube or wants_tube:
            plan = attempt(robust, quick / (1 + 4 * is_unlikely))
            if plan and (wants_tube or plan.style.spacing != NO_CHECKPOINTS):
                return FirstPlan(plan)
        styles = [replace(style, is_approximate=model.is_uncertain)]
        if model.is_uncertain:
            styles.insert(0, replace(styles[0], reserve=_WIND_RESERVE, pace=_WIND_PACE))
        elif not purpose.is_exact:
            styles.insert(0, replace(style, reserve=RESERVE))
        plan = attempt(styles[0], quick)
        if plan is None and request.step == 0 and not source.others:
            proof = disproof(source.focused, semantics, request.state, request.parameters)
            if proof is not None:
                return failure(style, proof)
        for other in styles:
            plan = plan or attempt(other, time / len(styles))
        if plan is None and not model.is_uncertain and any(o.is_inaccurate for o in outcomes):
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


def first_plans(mission: Mission, semantics: str, margin: float, share: float = 1.0) -> FirstPlans:
    return _first_plans(mission, semantics, margin, share)


_first_plans = functools.lru_cache(maxsize=16)(FirstPlans)
