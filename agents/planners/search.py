"""The planners in turn, cheapest first, until the checker accepts a candidate.

Each function here is a planner too: its answer depends on its request alone.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .checkpoints import add_checkpoints
from .deadline import Deadline
from .kinodynamic.planner import estimate_work, grow_tree
from .optimiser.planner import carry_on, economise, follow_sketch, guess, optimise
from .plans import Examiner, Plan
from .prospects import is_hopeless
from .request import SHUTTLES, STANDS, TURNS, Candidate, Planner, Request
from .routes.geometry import can_sketch, can_steer
from .routes.planner import follow_routes, recede, sketch, slow_down
from .tubes import find_tube, first_weights, room_needed

# In planning from nothing, each of a planner's turns has more work than the last.
_FIRST_TRIALS, _COARSE_TRIALS = 500, 50  # of itineraries; fewer where steps are too long for them
_FEW_STEPS = 100  # with more, routes have time to settle however long a step is
_GROWTH = 1.4
_LEAST_ITERATIONS, _SKETCH_TRIALS = 60, 100  # with fewer, neither planner gets anywhere
_GUESSES = 0.3  # their share of the work, beside routes that are fine enough to be flown
_PATROL = 4.0  # first turns of routes, that a receding horizon may take to reach its end
_NEAR_MISS = 5.0  # the shortfall for each robot within which the optimiser may mend a path
_SKETCH_PACES = (1.0, 0.7, 1.4, 0.5, 2.0)
_ROBUST_PACES = (0.7, 0.55, 0.8, 0.62)  # the rest of the inputs is for feedback
_WAITING, _WAITING_IN_WIND = (TURNS, TURNS, SHUTTLES), (SHUTTLES, SHUTTLES, STANDS, TURNS, TURNS)
# When the samples were right but the proof failed.
_REROUTES, _REFUSALS = 3, 24  # tries with more room: for routes, and for the optimiser
_MORE_ROOM = 0.05  # of a clearance, after each
_USUAL = 0.9  # the quantile of a tube's width that routes leave room for
_ERRORS = 5.5  # of an estimate: about the radius that feedback on it keeps a wheeled robot in
_ROOM_STEP = 1.3  # the most by which room grows at once, since some passage may not have it
_ROOM_KEPT = 0.8  # from one round to the next, since the next tube may be narrower
# Shares of the work in mending: for the held routes; for each run of the optimiser, beside routes
# and with none; and of the rest, for new routes.
_WARM_ROUTES, _POLISH, _POLISH_ALONE, _AFRESH = 0.2, 0.15, 0.5, 0.7
_WARM_TRIALS = 8  # that the held routes get all the same, where trials are long
# A path or a tube that diverges is refused by the checker, so NumPy need not warn of it.
_QUIETLY = np.errstate(over="ignore", invalid="ignore")


class Outcome(NamedTuple):
    plan: Plan | None  # proved
    work: float
    is_inaccurate: bool  # some candidate was refused for the integrator's error


@_QUIETLY
def find_witness(
    request: Request, report: Callable[[], None] = lambda: None, deadline: Deadline | None = None
) -> Outcome:
    """Plan from nothing. `report` is called now and then, to show that work goes on."""
    search = _Search(request, is_mending=False, deadline=deadline)
    search.from_nothing(report)
    return search.outcome()


@_QUIETLY
def mend_witness(request: Request) -> Outcome:
    """Plan from the warm start, which was a witness a moment ago."""
    search = _Search(request, is_mending=True)
    search.from_held()
    return search.outcome()


def best_attempt(request: Request) -> Plan:
    """A path that comes near to the formula. It is not checked."""
    request = replace(request, style=replace(request.style, leaves_slack=False), warm=None)
    if can_steer(request.layout, request.parameters):
        path = follow_routes(request)
    else:
        path = optimise(replace(request, warm=guess(request, 0)))
    path = replace(request.read_obligations(path.states, path.actions), routes=path.routes)
    examiner = Examiner(request)
    return _with_gains(examiner, request, examiner.draft(path, request.style))


def lower_effort(request: Request, plan: Plan) -> Plan:
    """Polish a proved plan that has no tube: first its timing, and then its path."""
    request, examiner = replace(request, style=plan.style), Examiner(request)
    paths = [as_candidate(plan)]
    if plan.routes is not None and can_steer(request.layout, request.parameters):
        slower = slow_down(replace(request, warm=paths[0]))
        paths += [slower] * slower.is_promising
    for path in reversed(paths):
        polished = economise(replace(request, warm=path))
        for better in sorted([polished, path], key=functools.partial(_effort, request)):
            if better.is_promising and _effort(request, better) < _effort(request, paths[0]):
                checked = examiner.check(examiner.draft(better, plan.style))
                if checked.is_proved:
                    return finish(examiner, request, checked)
    return plan


def rejoin(request: Request, plan: Plan) -> Plan | None:
    """A tube from another start, by following this one's feedback; if that is proved."""
    if not plan.style.is_robust or request.step != plan.claim["step"][0]:
        return None
    examiner = Examiner(request)
    path = examiner.draft(examiner.track(plan), plan.style)
    path.witness.gains[:], path.claim["skipped"] = plan.witness.gains, plan.claim["skipped"]
    checked = examiner.check(path)
    return checked if checked.is_proved else None


def load_kernels(request: Request) -> None:
    """Run all that mending does, with no work to spend."""
    examiner, path = Examiner(request), follow_routes(request)
    optimise(replace(request, warm=guess(request, 1)))
    is_hopeless(replace(request, action=path.actions[request.step]))
    plan = _with_gains(examiner, request, examiner.check(examiner.draft(path, request.style)))
    if request.layout.model.actions.has_levels:
        examiner.track(plan)


def as_candidate(plan: Plan) -> Candidate:
    rows = plan.witness.states, plan.witness.actions, plan.witness.obligations
    has_gaps = plan.end + 1 < len(plan.witness.states)  # the checker simulates no further
    return Candidate(*rows, plan.end, has_gaps=has_gaps, routes=plan.routes)


def _effort(request: Request, path: Candidate) -> float:
    return request.layout.effort(path.actions[request.first : path.end])


def finish(examiner: Examiner, request: Request, plan: Plan) -> Plan:
    """A rollout needs gains to come back to a path, unless nothing is expected to lead off it."""
    style = plan.style
    is_left = not style.is_robust and (style.reserve or style.leaves_slack)
    return _with_gains(examiner, request, plan) if is_left else plan


def _with_gains(examiner: Examiner, request: Request, plan: Plan) -> Plan:
    return examiner.add_gains(plan, plan.style.weights or first_weights(request.layout)[0])


class _Search:
    """One request's turns. What a refusal teaches goes into the request for the next planner."""

    def __init__(
        self, request: Request, is_mending: bool, deadline: Deadline | None = None
    ) -> None:
        self.request, self.is_mending, self.examiner = request, is_mending, Examiner(request)
        self.left, self.deadline = request.budget, deadline or Deadline()
        self.plan: Plan | None = None
        self.turns = self.refusals = 0
        self.is_inaccurate = False
        self.has_routes = False  # whose samples met the formula, even if their proof failed
        layout, steps = request.layout, request.layout.mission.steps - request.step
        self.trial, self.iteration = layout.work.trial(steps), layout.work.iteration(steps)
        self.is_coarse = layout.is_coarse and steps < _FEW_STEPS
        self.polish = _LEAST_ITERATIONS * self.iteration
        self.steers = can_steer(layout, request.parameters)
        terms = layout.terms[0]
        errors = (terms["padding"] + _ERRORS * terms["uncertainty"])[layout.placed]
        self.least_room = float(errors.max(initial=0.0))

    def outcome(self) -> Outcome:
        return Outcome(self.plan, self.request.budget - self.left, self.is_inaccurate)

    def from_nothing(self, report: Callable[[], None]) -> None:
        """The next turn goes to the planner that would then have had the least of its share."""
        turns = [self.route_turns(), self.patrol_turns(), self.guess_turns(), self.tree_turns()]
        # Sampled inputs serve a team worse, the larger it is.
        robots = len(self.request.layout.positions)
        shares = 1.0, 1.0, 1.0 if self.is_coarse else _GUESSES, 1 / robots
        spent, coming = np.zeros(len(turns)), np.array([next(own) for own in turns])
        while not self.plan and self.left > 0 and self.deadline.left > 0:
            chosen, before = int(np.argmin((spent + coming) / shares)), self.left
            coming[chosen] = next(turns[chosen])
            spent[chosen] += before - self.left
            report()

    # Each of these yields the work that its next turn is expected to take, and then takes it.
    def route_turns(self) -> Iterator[float]:
        layout, style, routed = self.request.layout, self.request.style, None
        work = self.trial * (_COARSE_TRIALS if self.is_coarse else _FIRST_TRIALS)
        work *= math.sqrt(len(layout.positions))
        steady = np.delete(layout.model.own_disturbance, [*layout.model.push_bounds], axis=0)
        is_windy = steady.any() and not layout.model.is_estimated
        for number in itertools.count():
            yield (work if number else 0.0) if self.steers else math.inf
            if style.is_robust:
                pace = _ROBUST_PACES[number % len(_ROBUST_PACES)]
                room = max(self.request.style.room * _ROOM_KEPT, self.least_room)
                ways = _WAITING_IN_WIND if is_windy else _WAITING
                waiting = ways[number % len(ways)]
                settles = waiting == TURNS and layout.model.is_estimated
                self.restyle(pace=pace, room=room, waiting=waiting, settles=settles)
            else:
                self.restyle(room=style.room)
            routed = self.route(work, None if number % 2 else routed)
            if self.is_near(routed) or self.is_coarse:
                self.optimise(max(work, self.polish), routed)
            work *= _GROWTH

    def patrol_turns(self) -> Iterator[float]:
        """If the first routes fail on a mission that recurs, its horizon recedes next."""
        work = _FIRST_TRIALS * self.trial
        yield 0.0 if self.steers and self.request.layout.period else math.inf
        while not self.has_routes:
            if (routed := self.ask(recede, _PATROL * work, None)).is_promising:
                self.optimise(self.polish, self.route(work, routed))
            yield work
        while True:
            yield math.inf

    def guess_turns(self) -> Iterator[float]:
        """The optimiser starts from the warm path, if any; then from sketches and guesses."""
        if self.request.warm is not None:
            yield self.polish
            self.optimise(_REROUTES * self.polish, self.request.warm)
        sketches = can_sketch(self.request.layout, self.request.parameters)
        for number in itertools.count():
            work = self.polish * _GROWTH ** math.log2(number + 1)
            if sketches:
                yield work
                drawing = functools.partial(sketch, pace=_SKETCH_PACES[number % len(_SKETCH_PACES)])
                path = self.ask(drawing, max(work / 2, _SKETCH_TRIALS * self.trial), None)
                self.optimise(work, path, follow_sketch)
            yield work
            path = self.ask(functools.partial(guess, number=number), 0.0, None)
            self.optimise(work, path)

    def tree_turns(self) -> Iterator[float]:
        """A tree's path is rough, so the optimiser has the first go at it."""
        for attempt in itertools.count():
            work = estimate_work(self.request, attempt)
            yield work if work < self.left else math.inf
            path = self.ask(functools.partial(grow_tree, attempt=attempt), self.left, None)
            if self.is_near(path):
                self.optimise(max(work / 2, self.polish), path)
            if path.is_promising and not self.plan:
                self.examine(path)

    def from_held(self) -> None:
        """Mend what there is; then start afresh, since the policy may be on quite another way."""
        held, work = self.request.warm, self.request.budget
        assert held is not None
        polish, routed = work * (_POLISH if self.steers else _POLISH_ALONE), None
        if self.steers:
            # An estimate's tube is wide, and may call for routes with more room.
            least = min(math.inf if self.least_room else _WARM_TRIALS * self.trial, work * _AFRESH)
            routed = self.route(max(work * _WARM_ROUTES, least), held)
            self.optimise(polish, routed)
        self.optimise(polish, held)
        if self.request.action is not None and not self.plan:
            if (path := self.ask(carry_on, 0.0, None)).is_promising and self.is_near(path):
                self.examine(path)
            if not self.steers:
                self.optimise(self.left, path)
        if self.steers and self.left > _REROUTES * self.trial and not self.plan:
            routed = self.route(self.left * _AFRESH, None if held.routes else routed)
            self.optimise(self.left, routed)

    def ask(self, planner: Planner, work: float, warm: Candidate | None) -> Candidate:
        self.turns, seed = self.turns + 1, self.request.seed << 20 | self.turns
        kind, before = getattr(planner, "func", planner), self.deadline.left
        budget = min(work, self.left, self.deadline.affords(kind))
        candidate = planner(replace(self.request, budget=budget, seed=seed, warm=warm))
        if before < math.inf:
            self.deadline.note(kind, before - self.deadline.left, candidate.work)
        self.left -= candidate.work if self.deadline.left > 0 else max(self.left, candidate.work)
        return candidate

    def is_near(self, path: Candidate) -> bool:
        return path.shortfall < _NEAR_MISS * len(self.request.layout.positions)

    def restyle(self, **changes: float) -> None:
        self.request = replace(self.request, style=replace(self.request.style, **changes))  # type: ignore[arg-type]

    def route(self, work: float, warm: Candidate | None) -> Candidate:
        layout, limit = self.request.layout, max(self.left - work, 0.0)
        planner = functools.partial(follow_routes, is_mending=self.is_mending)
        refused = None
        for attempt in range(1, _REROUTES + 1):
            warm = self.ask(planner, self.left - limit, warm)
            if refused and not warm.is_promising:  # that is nearer, so the optimiser takes it
                return refused
            refused = warm if self.least_room else None
            self.has_routes |= warm.is_promising
            # A near miss may still do, since routes ask for more room than the checker does.
            if warm.is_promising or not (self.is_mending or self.request.style.is_robust):
                self.examine(warm)
            if self.plan or not warm.is_promising:
                break
            widths = np.linalg.norm(self.request.spread[self.request.step :, layout.placed], axis=1)
            usual = np.quantile(widths, _USUAL) / math.sqrt(len(layout.positions))
            more = self.request.style.room + _MORE_ROOM * min(layout.clearances) * attempt
            if self.least_room:
                usual = min(usual, _ROOM_STEP * self.request.style.room)
            self.restyle(room=max(usual, more))
            if self.left <= limit:
                break
        assert warm is not None
        return warm

    def optimise(self, work: float, warm: Candidate, planner: Planner = optimise) -> None:
        limit = max(self.left - work, 0.0)
        for _ in range(_REFUSALS):
            if self.plan or self.left - limit < 2 * self.iteration:
                return
            warm = self.ask(planner, self.left - limit, warm)
            if not warm.is_promising:
                return
            self.examine(warm)
            planner = functools.partial(optimise, is_refused=True)

    def examine(self, candidate: Candidate) -> None:
        budget, examiner = min(self.left, self.deadline.affords(find_tube)), self.examiner
        request = replace(self.request, budget=budget)
        if request.style.is_robust:
            plan = find_tube(examiner, request, candidate, not self.is_mending, self.refusals)
            self.restyle(weights=plan.style.weights)  # type: ignore[arg-type]
            if plan.is_proved and not self.is_mending:
                plan = add_checkpoints(examiner, request, plan, candidate)
        else:
            if request.layout.model.actions.has_levels:
                steered = _with_gains(examiner, request, examiner.draft(candidate, request.style))
                path, self.left = examiner.track(steered), self.left - steered.work
                rounded = request.read_obligations(path.states, path.actions)
                candidate = replace(rounded, routes=path.routes)
            plan = examiner.check(examiner.draft(candidate, request.style))
        self.left -= plan.work
        self.is_inaccurate |= bool(plan.claim["inaccuracy"][0])
        if plan.is_proved:
            self.plan = finish(examiner, request, plan)
        elif request.style.is_robust:
            self.refusals += 1
            self.request = replace(self.request, tube=room_needed(request, plan, self.refusals))
