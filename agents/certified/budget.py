"""How much work a refused proposal may cause. Work is estimated, not timed, so runs repeat.

Improving the witness and searching for another are free when they let the proposal through.
When they do not, each is charged to a budget that starts full and refills at a fixed rate.
"""

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.records import Record

from ..planners.layout import Layout

# Microseconds: for the rollouts and programs of one step, for one search, and for both together.
CORRECTION_WORK, SEARCH_WORK, STEP_WORK = 18_000.0, 18_000.0, 27_000.0
LONGEST_STEP = 50_000.0  # for both, where the least search takes more than that
WINDOW = 400  # the most steps of a witness that are improved at once
# The budgets and what each gains in a step, in proofs of a whole window. With half as much, more
# good policies were corrected, and a robot that leans on a wall lost ground.
_IMPROVEMENT, _IMPROVEMENT_INCOME = 10.0, 0.2
_SEARCH, _SEARCH_INCOME, _LEAST_SEARCH = 250.0, 0.05, 10.0
_MOST_SEARCHES = 5  # of full length, where a proof is slow
_THOROUGH = 4  # times all of them


class Costs(Record):
    """In microseconds."""

    proof: float  # of one step of a rollout
    tube_proof: float
    linearisation: float  # of one step
    iteration: float  # of one step, in the interior-point method
    projection: float
    improvement_budget: float
    improvement_income: float
    search_budget: float
    search_income: float
    least_search: float  # with less in the budget, none is begun


def estimate_costs(layout: Layout, is_thorough: bool) -> Array:
    """An array of one Costs."""
    costs, mission, work = np.zeros(1, Costs.dtype), layout.mission, layout.work
    costs["proof"], costs["tube_proof"] = map(work.proof_step, (False, True))
    costs["linearisation"] = 2 * costs["proof"]
    costs["iteration"] = work.riccati + 0.03 * work.sizes.sum()  # and the constraints
    costs["projection"] = 0.005 * len(mission.model.inputs) ** 3
    window = work.proof_step(mission.model.is_uncertain) * min(mission.steps, WINDOW)
    factor = _THOROUGH if is_thorough else 1
    costs["improvement_budget"] = factor * _IMPROVEMENT * window
    costs["improvement_income"] = factor * _IMPROVEMENT_INCOME * window
    costs["search_budget"] = factor * min(_SEARCH * window, _MOST_SEARCHES * SEARCH_WORK)
    # A search proves all of the horizon, and not only a window.
    whole = min(work.proof_step(layout.prefers_tube) * mission.steps, SEARCH_WORK / 2)
    costs["search_income"] = factor * _SEARCH_INCOME * max(window, whole * (mission.steps > WINDOW))
    costs["least_search"] = min(_LEAST_SEARCH * window, SEARCH_WORK / 2)
    return costs
