"""The certified controller, with the rules' filter behind it wherever it is not certified."""

from typing import Any

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import Episodes

from .controller import CertifiedController
from .rules import RuleFilter, load_kernel


class SafeController(CertifiedController):
    def __init__(self, episodes: Episodes, **options: Any) -> None:
        super().__init__(episodes, **options)
        self.rules = RuleFilter(episodes, self.margin, self.audit)
        self._overruled: dict[int, int] = {}  # by episode: the step whose action the rules changed

    @property
    def _is_in_doubt(self) -> bool:
        """Whether any episode is not certified. Every step asks, and NumPy's `all` is slow."""
        return b"\0" in self.certified.tobytes()

    def begin(self, index: int) -> None:
        self._overruled.pop(index, None)
        self.rules.outlasts = self.outlasts
        if not self.is_own_plant:
            load_kernel(
                self.episodes.mission.is_uncertain or self.episodes.mission.actions.has_levels
            )
        super().begin(index)
        self.rules.forget(index)
        self.keeps_rules[index] = not self.certified[index] and self.rules.review(index, False)

    def correct(self, indices: Array, follow: bool) -> None:
        if self._overruled:
            self._catch_up(indices)
        was_applied = self.applied.copy() if self._is_in_doubt else self.applied
        super().correct(indices, follow)
        if not self._is_in_doubt:
            return
        for index in indices[~self.certified[indices]].tolist():
            is_obeyed = np.array_equal(was_applied[index], self.episodes.actions[index])
            self.keeps_rules[index] = is_safe = self.rules.review(index, is_obeyed)
            has_plan, planned = self.slices[index].has_plan, self.applied[index].copy()
            # An attempt at the goals that nothing keeps from harm is no better than the policy.
            wanted = planned if has_plan or is_safe or follow else self.proposed[index]
            self.apply(index, self.rules.filter(index, wanted, not has_plan), follow)
            if not np.array_equal(self.applied[index], planned):
                self._overruled[index] = self.episodes.records["step"][index]

    def allows(self, index: int, action: Array) -> bool:
        is_planned = not self.slices[index].has_plan or super().allows(index, action)
        return is_planned and (self.certified[index] or self.rules.allows(index, action))

    def review(self, indices: Array) -> None:
        if self._overruled:
            self._catch_up(indices)
        super().review(indices)
        for index in indices[~self.certified[indices]].tolist() if self._is_in_doubt else ():
            breach = self.breaches[index]
            self.review_rules(index, True)
            self.breaches[index] = breach or self.breaches[index]

    def reread(self, index: int) -> None:
        self._overruled.pop(index, None)
        super().reread(index)
        self.keeps_rules[index] = self.rules.review(index, False)

    def outlast(self, index: int, follow: bool) -> None:
        self.certified[index] = False
        self.keeps_rules[index] = self.rules.review(index, True)
        wanted = np.full(self.applied.shape[1], np.nan) if follow else self.proposed[index]
        self.apply(index, self.rules.filter(index, wanted, True), follow)

    def review_rules(self, index: int, is_obeyed: bool) -> None:
        self.keeps_rules[index] = self.rules.review(index, is_obeyed)
        self.breaches[index] = self.rules.breach(index)

    def _catch_up(self, indices: Array) -> None:
        """The past of an episode has a step in it that was planned otherwise."""
        for index in set(indices.tolist()).intersection(self._overruled):
            if self._overruled[index] < self.episodes.records["step"][index]:
                del self._overruled[index]
                self.breaches[index] = None
                self.take_detour(index)
