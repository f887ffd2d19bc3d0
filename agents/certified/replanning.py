"""Planning for one episode's goals: at its start, for a refused action, and for a lost witness."""

import math
from dataclasses import replace

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.errors import PlanError
from stlt_gym.logic.formula import FOREVER

from ..checker.episode import GOALS
from ..checker.store import Store
from ..decision import SAME_ACTION
from ..planners.plans import Plan
from ..planners.prospects import is_hopeless
from ..planners.request import Candidate, Request, Routes, Style
from ..planners.routes.geometry import can_steer
from ..planners.search import best_attempt, find_witness, mend_witness
from .budget import LONGEST_STEP, SEARCH_WORK, STEP_WORK, WINDOW
from .first_plan import FirstPlans, Purpose, first_plans

# Others may hold a robot up. So it aims to meet each goal within the first of these shares of its
# window, and within the next if it misses that.
HASTE = (0.55, 0.7, 0.8, 0.9, 1.0)
_HASTY_PLANNING = 0.3  # seconds, for all but the last
_TOGETHER = 0.8  # of a search, for all of a team's refused robots at once
_FEWEST_TRIALS = 3
_PENALTY = 1.5  # on the work of a failed search, since the next seldom does better
_RETRY = 5  # steps between two searches for a lost witness
# Shares of the budget when the witness is lost: to mend it, to plan anew, and for a near miss.
_MEND, _ANEW, _NEAR_MISS = 0.6, 0.3, 0.1


class Replanner:
    """It keeps what the planners start from. The checker judges what they find."""

    def __init__(self, store: Store, statuses: Array, index: int, purpose: Purpose) -> None:
        self._store, self._statuses, self._index, self._purpose = store, statuses, index, purpose
        self._shares: tuple[float, ...] = ()  # that are left
        self._style = Style()  # of its first plan
        self._routes: Routes | None = None  # of its latest

    @property
    def _plans(self) -> FirstPlans:
        return first_plans(*self._store.source, self._shares[0])

    @property
    def _step(self) -> int:
        return int(self._store.held.certificates["claim"]["step"][self._index, GOALS])

    def begin(self) -> tuple[bool, PlanError | None]:
        """Returns whether a plan is proved; and if there should be one, why there is none."""
        terms, history = self._store.tables.terms[0], self._store.held.histories[self._index]
        self._shares, self._routes = HASTE if terms["has_others"] else HASTE[-1:], None
        is_met = history["settled"] < FOREVER and (terms["puts_rules_first"] or terms["delay"])
        deadline = self._purpose.new_deadline()
        while not is_met and self._step < terms["steps"]:
            most = _HASTY_PLANNING if len(self._shares) > 1 else math.inf
            purpose = self._purpose._replace(planning_time=min(self._purpose.planning_time, most))
            if self._has_time():
                plan, error = self._plans.plan(self._request(), purpose, deadline)
                self._style = plan.style
                if (is_proved := self._adopt(plan)) or len(self._shares) == 1:
                    return is_proved, None if terms["has_others"] else error
            if not self._relent():
                break
        return False, None

    def search(self) -> None:
        """Look for a witness of another kind, which begins with the refused proposal.

        If a team's robots cannot all be helped at once, it tries for one of them, in turn.
        """
        status, layout, step = self._statuses[self._index], self._plans.layout, self._step
        corrected = self._store.own_action(self._index).astype(np.float32)
        layout.mission.model.actions.round(corrected)
        proposal = status["sought"][: len(corrected)]
        inputs = [list(robot.inputs) for robot in layout.mission.model.robots]
        refused = [own for own in inputs if np.abs(corrected - proposal)[own].max() > SAME_ACTION]
        attempts = [(proposal, 1.0)] if refused else []
        if len(refused) > 1:
            own = refused[step % len(refused)]
            corrected[own] = proposal[own]
            attempts = [(proposal, _TOGETHER), (corrected, 1 - _TOGETHER)]
        budget, steps = min(status["search_budget"] / 2, SEARCH_WORK), layout.mission.steps - step
        proof = layout.work.proof(steps, self._style.is_robust)
        for action, share in attempts:
            # A candidate is proved once to end the search, and again when it is adopted.
            allowed = share * min(budget, STEP_WORK - status["spent"] - proof)
            least = _FEWEST_TRIALS * layout.work.trial(steps) + proof
            if steps > WINDOW:  # a long horizon may stretch the step, or it could never search
                most = min(status["search_budget"] / 2, LONGEST_STEP - status["spent"] - proof)
                allowed = max(allowed, min(least, most))
            if allowed < least:
                return
            request, work = replace(self._warm(self._style), action=action, budget=allowed), allowed
            # A hopeless one is charged too, or the work would only go to the next proposal.
            if not is_hopeless(request):
                plan, work, _ = mend_witness(request)
                if plan is not None and self._adopt(plan):
                    return
            status["search_budget"] -= _PENALTY * work

    def recover(self) -> None:
        """Look for a witness from where the episode is; failing that, for the best attempt."""
        while not (is_proved := self._has_time() and self._recover()) and self._relent():
            pass
        self._statuses["retry"][self._index] = self._step + (1 if is_proved else _RETRY)

    def _recover(self) -> bool:
        usual, layout, plan = self._style, self._plans.layout, None
        is_approximate = usual.is_approximate or (usual.is_robust and layout.is_rough)
        plain = Style(leaves_slack=usual.leaves_slack, is_approximate=is_approximate)
        later = replace(usual, due=(usual.due + layout.mission.steps) // 2)
        styles = list(dict.fromkeys([usual, later if usual.due < FOREVER else usual, plain]))
        for style in styles:
            request = replace(self._warm(style), budget=_MEND * SEARCH_WORK / len(styles))
            plan = plan or mend_witness(request).plan
        plan = plan or find_witness(replace(request, budget=_ANEW * SEARCH_WORK, warm=None)).plan
        if plan is None and can_steer(layout, request.parameters):
            plan = best_attempt(replace(request, budget=_NEAR_MISS * SEARCH_WORK))
        return plan is not None and self._adopt(plan)

    def _has_time(self) -> bool:
        return self._step < self._plans.mission.steps

    def _relent(self) -> bool:
        has_next = len(self._shares) > 1
        self._shares = self._shares[has_next:]
        return has_next

    def _adopt(self, plan: Plan) -> bool:
        """Returns whether the checker proved it."""
        store, step, gains = self._store, self._step, plan.witness.gains
        had_witness = self._store.held.certificates["suffices"][self._index, GOALS]
        is_proved = store.adopt(self._index, plan.witness, plan.claim)
        if is_proved or not had_witness:
            store.held.gains[self._index, step : len(gains)] = gains[step:]
            self._routes, self._statuses["retry"][self._index] = plan.routes, step + 1
        return is_proved

    def _request(self) -> Request:
        store, layout = self._store, self._plans.layout
        past, scene = store.held.pasts[self._index].copy(), store.scene(self._index).copy()
        if (terms := store.tables.terms[0])["puts_rules_first"]:
            past = store.past(self._index, layout.specification.program)
        if not terms["goals_read_others"]:  # so that one plan serves wherever they are
            drawn = len(store.specification.source.parameter_names)
            scene[drawn:] = layout.mission.model.parameters[drawn:].mean(axis=1)
        return Request(layout, self._step, store.state(self._index).copy(), past, scene)

    def _warm(self, style: Style) -> Request:
        """With what is left of its witness and its routes to start from."""
        request, held, routes = self._request(), self._store.witness(self._index), self._routes
        step, samples = request.step, request.layout.mission.steps + 1
        if routes is not None:
            left = [own[np.count_nonzero(own["began"][1:] <= step) :] for own in routes.stops]
            routes = replace(routes, stops=left)
        end = max(int(self._store.held.certificates["claim"]["end"][self._index, GOALS]), step + 1)
        path, instants = (held.states[:samples], held.actions[:samples]), len(request.layout.rules)
        tube = np.nan_to_num(held.radii[:samples], posinf=0.0) if style.is_robust else None
        warm = Candidate(*path, held.obligations[:instants], end, has_gaps=True, routes=routes)
        return replace(request, style=style, seed=step, warm=warm, tube=tube)
