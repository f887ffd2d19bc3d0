"""What to tell a user when there is no plan."""

import math

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.verdict import JUMP

from ..planners.plans import Examiner, Plan
from ..planners.request import Request
from ..planners.search import as_candidate
from ..planners.shortfall import MET

_WITHOUT = "Pass best_effort=True to run without the promise."


def explain_failure(request: Request, attempt: Plan, proof: str | None, time: float) -> PlanError:
    """`attempt` is the best that was found in a planning time."""
    mission = request.layout.mission
    where = f"{mission.name}, from {request.state.round(6).tolist()}"
    where += f" at t = {request.step * mission.dt:g} s" * (request.step > 0)
    if proof is not None:
        return PlanError(f"{where}: the mission is proved impossible. {proof}. {_WITHOUT}", True)
    what, advice = _diagnose(request, attempt)
    if margin := request.layout.terms["margin"][0]:
        advice += f" Or ask for a margin below {margin:g}."
    advice += f" A planning_time above {time:g} s searches for longer."
    return PlanError(
        f"{where}: no plan was found that {what}. The mission is unsolved, not proved impossible. "
        f"{advice} {_WITHOUT}"
    )


def explain_no_tube(mission: Mission) -> str:
    """Why a plan that was found is not certified."""
    if mission.model.is_estimated:
        what = "for every disturbance and every error of the state's estimate"
        advice = "Leave more room, or lower `disturbance`, `sensor_error` or `delay`."
    elif mission.model.own_disturbance.any():
        what = "for every disturbance"
        advice = "`stlt-gym explain` says how large a disturbance can be certified."
    else:
        what, advice = "for the integrator's error", "Lower dt, or smooth any jump in the ODE."
    return (
        f"{mission.name}: a plan was found, but none that holds {what}, so `certified` "
        f"is false. The filter does its best. {advice}"
    )


def explain_unsafe(mission: Mission, state: Array) -> str:
    """Why no witness for the rules was found."""
    if mission.others:
        advice = (
            "The others may do anything within their limits, and no rule can be kept against one "
            'that gives chase. The usual remedy is "keep clear, or stand still": '
            "G(hypot(x - walker.x, y - walker.y) > 0.6 | hypot(vx, vy) < 0.05). Otherwise give the "
            "others bounds, or start further from them."
        )
    else:
        advice = (
            "The robot must be able to brake to rest within the rules, and to stay there"
            + " against the disturbance" * bool(mission.model.own_disturbance.any())
            + ". Start further inside them, or more slowly."
        )
    where = f"{mission.name}, from {state.round(6).tolist()}"
    return f"{where}: no way was found to keep the rules for good. {advice} {_WITHOUT}"


def _diagnose(request: Request, attempt: Plan) -> tuple[str, str]:
    layout, (states, actions, *_) = request.layout, attempt.witness
    mission = layout.mission
    specification = layout.specification
    values = request.shortfalls(states, actions)
    rows = specification.program.nodes["offset"]
    is_lost, shortfall, index = max(
        (request.past[rows[index], JUMP] < 0, values[rows[index]], index)
        for index in layout.conjuncts
    )
    part = specification.spell(specification.program.formulas[index])
    if is_lost:
        when = "between two samples of the past" if request.step else "at the start"
        return (
            f"meets {part}",
            f"That part cannot be shown to hold {when}. Start further inside it.",
        )
    if shortfall < MET:
        excess = layout.beyond_bounds(states[request.step :]).clip(min=0)
        if (worst := np.nan_to_num(excess, nan=np.inf).max(axis=0)).max() > 0:
            name = mission.state_names[int((worst / layout.sides[: len(worst)]).argmax())]
            return f"keeps {name} within its bounds", "Widen those bounds, or the inputs' ranges."
        return _diagnose_proof(request, attempt)
    what = f"meets {part} along with the rest"
    if any(isinstance(inner, stl.Eventually | stl.Until) for inner in stl.walk(part)):
        return what, "Widen that part's window or its regions, or the inputs' ranges."
    if isinstance(part, stl.Always) and part.window.low > 0:
        return what, "Let it begin later or end sooner, or give it more room."
    return what, (
        "Leave more room to keep it: widen the passages, start further from its edge, or widen "
        "the inputs' ranges."
    )


def _diagnose_proof(request: Request, attempt: Plan) -> tuple[str, str]:
    """The attempt's samples are right, so say what else the checker found."""
    layout, examiner = request.layout, Examiner(request)
    refused = examiner.check(examiner.draft(as_candidate(attempt), attempt.style))
    mission, states = layout.mission, refused.witness.states
    step, inaccuracy = max(refused.failure, request.step), float(refused.claim["inaccuracy"][0])
    if 0 < inaccuracy < math.inf:  # RK4's error falls with the fourth power of the step
        shorter = mission.dt / mission.model.substeps / (2 * inaccuracy**0.25)
        advice = f"The ODE changes too fast for its step. Set dt to {shorter:.2g} or less."
        return "can be integrated accurately", advice
    if inaccuracy or layout.terms["guards"][0] or layout.terms["robots"]["may_be_undefined"].any():
        return "is sure to stay where the mission is defined, between samples too", (
            f"Near t = {step * mission.dt:g} s, look for a division by zero, or a root or "
            "logarithm of a negative number. Otherwise lower dt, or let the regions that must "
            "meet overlap."
        )
    room = np.abs(mission.model.bounds - states[step][:, None]).min(axis=1)
    if step == request.step and (on_edge := room <= layout.step_radii).any():
        name = mission.state_names[int(on_edge.argmax())]
        return f"keeps {name} within its bounds in the first step", "Start further inside them."
    return "holds between samples too", "Lower dt, or let the regions that must meet overlap."
