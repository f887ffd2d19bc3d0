"""A limit on the processor's time, for searches whose work has been underestimated.

Searches count estimated work, so that they repeat. Only one that runs late is cut short by this.
"""

import math
import time
from collections.abc import Hashable

from stlt_gym import jit

_UNTRIED = 4.0  # times its estimate, that a planner is taken to need until it has been timed
_TELLING = 2e4  # microseconds of work: less than this says little about a planner's pace


def _now() -> float:
    return time.thread_time() - jit.seconds_compiling()


class Deadline:
    def __init__(self, seconds: float = math.inf) -> None:
        self.seconds, self._began = seconds, _now()
        self._totals: dict[Hashable, tuple[float, float]] = {}  # of microseconds and of work

    def sooner(self, share: float) -> "Deadline":
        """For a part of the search, with a share of the time that is left."""
        other = Deadline(share * self.left)
        other._totals = self._totals
        return other

    @property
    def left(self) -> float:
        return self.seconds - (_now() - self._began)

    def affords(self, planner: Hashable) -> float:
        """The work that a planner can be given, at its pace so far. Half is kept for errors."""
        taken, work = self._totals.get(planner, (0.0, 0.0))
        pace = (taken + _UNTRIED * _TELLING) / (work + _TELLING)
        return max(1e6 * self.left / 2 / pace, 0.0)

    def note(self, planner: Hashable, seconds: float, work: float) -> None:
        taken, before = self._totals.get(planner, (0.0, 0.0))
        self._totals[planner] = taken + 1e6 * seconds, before + work
