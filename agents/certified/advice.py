"""What to tell a user when there is no plan."""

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
        return "holds between samples too", "Lower dt, or let the regions that must meet overlap."
    what = f"meets {part} along with the rest"
    if any(isinstance(inner, stl.Eventually | stl.Until) for inner in stl.walk(part)):
        return what, "Widen that part's window or its regions, or the inputs' ranges."
    if isinstance(part, stl.Always) and part.window.low > 0:
        return what, "Let it begin later or end sooner, or give it more room."
    return what, (
        "Leave more room to keep it: widen the passages, start further from its edge, or widen "
        "the inputs' ranges."
    )
