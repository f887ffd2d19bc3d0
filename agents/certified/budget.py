"""How much planning a refused action may cause. Work is estimated, not timed, so runs repeat.

A smooth policy that is seldom corrected may be on a good way of its own, so it gets a full search.
Any other gets only what a small income buys, which keeps the filter cheap in training.
"""

from dataclasses import dataclass

STEP_BUDGET = 18_000.0  # microseconds
# Suspicion grows by 1 with a failed search. From _DISTRUST on, searches are brief.
_DISTRUST, _MOST_SUSPICION = 3.0, 4.5
_CORRECTION, _FORGIVENESS = 0.15, 0.03  # for each step that was changed, and that was not
_BAD_RECORD = 0.15  # the share of changed steps, in the episode before, that forfeits trust


@dataclass(frozen=True)
class Means:
    """What a robot that is not trusted may spend, in trials."""

    search: int  # on one search
    income: float  # for each step
    savings: float  # at most
    rest: int  # steps after a search has failed


THRIFTY = Means(search=6, income=0.05, savings=12, rest=6)  # noise costs under two Pendulum steps
THOROUGH = Means(search=300, income=3, savings=1200, rest=3)  # a noisy good policy is left alone


@dataclass
class Account:
    """Of one robot in one episode."""

    means: Means
    has_bad_record: bool
    debt: float
    suspicion: float = 0.0
    step: int = 0
    changes: int = 0

    @classmethod
    def after(cls, changes: int, steps: int, means: Means) -> "Account":
        """The account that follows an episode."""
        return cls(means, has_bad_record=changes > _BAD_RECORD * steps, debt=-means.savings)

    def is_trusted(self, step: int, changes: int, is_erratic: bool) -> bool:
        """Bring it up to date, given how many steps have been changed in all."""
        elapsed, changed = step - self.step, changes - self.changes
        self.step, self.changes = step, changes
        self.debt = max(self.debt - self.means.income * elapsed, -self.means.savings)
        self.suspicion += _CORRECTION * changed - _FORGIVENESS * (elapsed - changed)
        self.suspicion = min(max(self.suspicion, 0.0), _MOST_SUSPICION)
        return not (is_erratic or self.has_bad_record or self.suspicion >= _DISTRUST)

    def allowance(self, trial_cost: float, is_trusted: bool) -> float:
        return STEP_BUDGET if is_trusted else min(self.means.search * trial_cost, STEP_BUDGET)

    def settle(self, trials: float, was_trusted: bool, has_succeeded: bool) -> int:
        """Book a search. Returns the step from which there may be another."""
        if was_trusted:
            self.suspicion += not has_succeeded
            return self.step + 1
        self.debt += trials
        rest = 1 if has_succeeded else self.means.rest
        return self.step + max(rest, int(self.debt / self.means.income))
