"""What to tell a user when there is no plan."""

import math

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.verdict import JUMP

from ..planners.problem import Problem
from ..planners.shortfall import MET

_WITHOUT = "Pass best_effort=True to run without the promise."


def explain_failure(problem: Problem, state: Array, proof: str | None) -> PlanError:
    """The problem's trial must be the best attempt, with its obligations just chosen."""
    mission = problem.mission
    where = f"{mission.name}, from {state.round(6).tolist()}"
    where += f" at t = {problem.step * mission.dt:g} s" * (problem.step > 0)
    if proof is not None:
        return PlanError(f"{where}: the mission is proved impossible. {proof}. {_WITHOUT}", True)
    what, advice = _diagnose(problem)
    if margin := problem.terms["margin"][0]:
        advice += f" Or ask for a margin below {margin:g}."
    return PlanError(
        f"{where}: no plan was found that {what}. The mission is unsolved, not proved impossible. "
        f"{advice} {_WITHOUT}"
    )


def explain_no_tube(problem: Problem) -> str:
    """Why a plan that was found is not certified."""
    if problem.mission.disturbance.any():
        what = "for every disturbance"
        advice = "`stlt-gym explain` says how large a disturbance can be certified."
    else:
        what, advice = "for the integrator's error", "Lower dt, or smooth any jump in the ODE."
    return (
        f"{problem.mission.name}: a plan was found, but none that holds {what}, so `certified` "
        f"is false. The filter does its best. {advice}"
    )


def _diagnose(problem: Problem) -> tuple[str, str]:
    mission, specification, values = problem.mission, problem.specification, problem.ledger.table[0]
    rows = specification.program.nodes["offset"]
    is_lost, shortfall, index = max(
        (problem.monitors[0, rows[index], JUMP] < 0, values[rows[index]], index)
        for index in problem.layout.conjuncts
    )
    part = specification.spell(specification.program.formulas[index])
    if is_lost:
        when = "between two samples of the past" if problem.step else "at the start"
        return (
            f"meets {part}",
            f"That part cannot be shown to hold {when}. Start further inside it.",
        )
    if shortfall < MET:
        states = problem.trial.states[problem.step :]
        excess = np.maximum(mission.bounds[:, 0] - states, states - mission.bounds[:, 1])
        excess[:, mission.model.angles] = 0.0
        if (worst := np.nan_to_num(excess, nan=np.inf).max(axis=0)).max() > 0:
            name = mission.state_names[int((worst / problem.sides[: len(worst)]).argmax())]
            return f"keeps {name} within its bounds", "Widen those bounds, or the inputs' ranges."
        return _diagnose_proof(problem)
    what = f"meets {part} along with the rest"
    if any(isinstance(inner, stl.Eventually | stl.Until) for inner in stl.walk(part)):
        return what, "Widen that part's window or its regions, or the inputs' ranges."
    if isinstance(part, stl.Always) and part.window.low > 0:
        return what, "Let it begin later or end sooner, or give it more room."
    return what, (
        "Leave more room to keep it: widen the passages, start further from its edge, or widen "
        "the inputs' ranges."
    )


def _diagnose_proof(problem: Problem) -> tuple[str, str]:
    """The trial's samples are right, so say what else the checker found."""
    mission, states, problem.claims["inaccuracy"] = problem.mission, problem.trial.states, 0.0
    problem.is_proved()
    step, inaccuracy = max(problem.failure, problem.step), float(problem.claims["inaccuracy"][0])
    if 0 < inaccuracy < math.inf:  # RK4's error falls with the fourth power of the step
        shorter = mission.dt / mission.model.substeps / (2 * inaccuracy**0.25)
        advice = f"The ODE changes too fast for its step. Set dt to {shorter:.2g} or less."
        return "can be integrated accurately", advice
    if (
        inaccuracy
        or problem.terms["guards"][0]
        or problem.terms["robots"]["may_be_undefined"].any()
    ):
        return "is sure to stay where the mission is defined, between samples too", (
            f"Near t = {step * mission.dt:g} s, look for a division by zero, or a root or "
            "logarithm of a negative number. Otherwise lower dt, or let the regions that must "
            "meet overlap."
        )
    room = np.abs(mission.bounds - states[step][:, None]).min(axis=1)
    if step == problem.step and (on_edge := room <= problem.step_radii).any():
        name = mission.state_names[int(on_edge.argmax())]
        return f"keeps {name} within its bounds in the first step", "Start further inside them."
    return "holds between samples too", "Lower dt, or let the regions that must meet overlap."
