"""How much planning a refused action may cause. Work is estimated, not timed, so runs repeat.

A smooth policy that is seldom corrected may be on a good way of its own, so it gets a full search.
Any other gets only what a small income buys, which keeps the filter cheap in training.
"""

from dataclasses import dataclass

STEP_BUDGET = 18_000.0  # microseconds
_BRIEF_TRIALS = 6
_INCOME, _SAVINGS = 0.07, 18.0  # in trials: for each step, and at most
_REST = 6  # steps after a brief search has failed
# Suspicion grows by 1 with a failed search. From _DISTRUST on, searches are brief.
_DISTRUST, _MOST_SUSPICION = 3.0, 4.5
_CORRECTION, _FORGIVENESS = 0.15, 0.03  # for each step that was changed, and that was not
_BAD_RECORD = 0.15  # the share of changed steps, in the episode before, that forfeits trust


@dataclass
class Account:
    """Of one robot in one episode."""

    has_bad_record: bool = False
    suspicion: float = 0.0
    debt: float = -_SAVINGS
    step: int = 0
    changes: int = 0

    @classmethod
    def after(cls, changes: int, steps: int) -> "Account":
        """The account that follows an episode."""
        return cls(has_bad_record=changes > _BAD_RECORD * steps)

    def is_trusted(self, step: int, changes: int, is_erratic: bool) -> bool:
        """Bring it up to date, given how many steps have been changed in all."""
        elapsed, changed = step - self.step, changes - self.changes
        self.step, self.changes = step, changes
        self.debt = max(self.debt - _INCOME * elapsed, -_SAVINGS)
        self.suspicion += _CORRECTION * changed - _FORGIVENESS * (elapsed - changed)
        self.suspicion = min(max(self.suspicion, 0.0), _MOST_SUSPICION)
        return not (is_erratic or self.has_bad_record or self.suspicion >= _DISTRUST)

    def allowance(self, trial_cost: float, is_trusted: bool) -> float:
        return STEP_BUDGET if is_trusted else min(_BRIEF_TRIALS * trial_cost, STEP_BUDGET)

    def settle(self, trials: float, was_trusted: bool, has_succeeded: bool) -> int:
        """Book a search. Returns the step from which there may be another."""
        if was_trusted:
            self.suspicion += not has_succeeded
            return self.step + 1
        self.debt += trials
        return self.step + max(1 if has_succeeded else _REST, int(self.debt / _INCOME))
