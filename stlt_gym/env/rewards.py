"""The three rewards, and the task objectives that may be added to them."""

from collections.abc import Callable

from ..compiled import Array, inline_kernel, kernel
from ..logic.program import OPEN, TRUE

REWARDS = ("shaped", "sparse", "robustness")
SHAPED, SPARSE, ROBUSTNESS = range(len(REWARDS))
OBJECTIVES = (None, "effort", "time")
NO_OBJECTIVE, EFFORT, TIME = range(len(OBJECTIVES))
Objective = str | Callable[[Array, Array], float] | None

_LARGEST_REWARD = 1e3  # robustness is infinite where a constant or an empty window decides


@kernel
def mission_reward(
    kind: int, verdict: int, before: float, after: float, robustness: float
) -> float:
    """The reward for one step, from the potential before it and the discounted one after it.

    The potential drops to zero at the end. So under that discount, shaping takes the same off
    every return from one start.
    """
    if kind == ROBUSTNESS:
        if verdict == OPEN:
            return 0.0
        if verdict != TRUE and robustness > 0:  # out of bounds, which robustness does not see
            return -1.0
        return min(max(robustness, -_LARGEST_REWARD), _LARGEST_REWARD)
    if kind == SPARSE:
        return float(verdict)
    return verdict + (after if verdict == OPEN else 0.0) - before


@inline_kernel
def objective_cost(objective: int, verdict: int, effort: float, steps_left: int) -> float:
    """The step's cost, from 0 to 1. Failure is charged in full for the steps that it skips."""
    if objective == NO_OBJECTIVE:
        return 0.0
    cost = effort if objective == EFFORT else 1.0
    return cost if verdict in (OPEN, TRUE) else cost + steps_left
