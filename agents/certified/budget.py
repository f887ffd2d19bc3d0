"""How much planning a refused action may cause. Work is estimated, not timed, so runs repeat.

A smooth policy may be on a good way of its own, so it gets a full search until searches keep
failing. The next action of an erratic one is unrelated, so it gets only what a small income buys.
"""

from dataclasses import dataclass

# Microseconds.
STEP_BUDGET = 22_000.0
_FULL_TRIALS = 600  # a full search is no longer than this many trials
_CHEAP_TRIALS = 6
_INCOME, _SAVINGS = 0.1, 30.0  # in trials: for each step, and at most
_LONGEST_WAIT = 32, 8  # steps after a failure, for a smooth and an erratic policy
_FORGIVENESS = 0.03  # of a failure, for each step


@dataclass
class Account:
    """Of one robot in one episode."""

    distrust: float = 0.0  # recent failures
    debt: float = -_SAVINGS
    step: int = 0

    def allowance(self, step: int, trial_cost: float, is_erratic: bool) -> float:
        elapsed, self.step = step - self.step, step
        self.debt = max(self.debt - _INCOME * elapsed, -_SAVINGS)
        self.distrust = max(self.distrust - _FORGIVENESS * elapsed, 0.0)
        full = min(STEP_BUDGET, max(_FULL_TRIALS * trial_cost, STEP_BUDGET / 2))
        cheap = min(_CHEAP_TRIALS * trial_cost, STEP_BUDGET)
        return cheap if is_erratic else max(full * 0.5 ** max(self.distrust - 2, 0), cheap)

    def settle(self, trials: float, is_erratic: bool, has_succeeded: bool) -> tuple[int, int]:
        """Book a search. Returns the step of the next, for a smooth and an erratic policy."""
        self.distrust = max(self.distrust - 0.5, 0.0) if has_succeeded else self.distrust + 1
        self.debt += trials * is_erratic
        wait = 1 if has_succeeded else int(2 ** min(max(self.distrust - 2, 0), 10))
        smooth, erratic = (self.step + min(wait, longest) for longest in _LONGEST_WAIT)
        return smooth, max(erratic, self.step + int(self.debt / _INCOME))
