"""Plans that meet their goals early: by a sample, the Style's `due`, that is before the horizon."""

from collections.abc import Callable
from dataclasses import replace

from .deadline import Deadline
from .plans import Examiner, Plan
from .request import Request
from .search import as_candidate, find_witness, finish
from .shortfall import MET

_ATTEMPTS = 7  # halvings, so the result is within about 1% of what the planners can do


def hurry(request: Request, plan: Plan, report: Callable[[], None], deadline: Deadline) -> Plan:
    """The proved plan that is done the soonest, by bisection. Each search has the budget."""
    too_soon, soonest = request.step, _done_by(request, plan)
    for _ in range(_ATTEMPTS):
        if (due := (too_soon + soonest) // 2) <= too_soon:
            break
        own = replace(
            request, style=replace(plan.style, due=due), warm=as_candidate(plan), seed=due
        )
        found = find_witness(own, report, deadline).plan
        if found is not None and (done := _done_by(request, found)) < soonest:
            plan, soonest = found, done
        else:
            too_soon = due
    return bring_forward(request, plan, 0.0)


def bring_forward(request: Request, plan: Plan, share: float) -> Plan:
    """The same path, asked for its goals after only a share of the time that it has to spare."""
    soonest, examiner = _done_by(request, plan), Examiner(request)
    due = soonest + round(share * (request.layout.mission.steps - soonest))
    request = replace(request, style=replace(plan.style, due=due))
    path = replace(request.read_obligations(*plan.witness[:2]), routes=plan.routes)
    draft = examiner.draft(path, request.style)
    draft.witness.gains[:], draft.claim["skipped"] = plan.witness.gains, plan.claim["skipped"]
    checked = examiner.check(draft)
    return finish(examiner, request, checked) if checked.is_proved else plan


def _done_by(request: Request, plan: Plan) -> int:
    """The first sample after which a plan's path needs none of its goals; or else the horizon."""
    too_soon, soonest = request.step, request.layout.mission.steps
    while (due := (too_soon + soonest) // 2) > too_soon:
        own = replace(request, style=replace(plan.style, due=due))
        is_met = own.read_obligations(*plan.witness[:2]).shortfall < MET
        too_soon, soonest = (too_soon, due) if is_met else (due, soonest)
    return soonest
