"""Control under a delay or a sensor error: the certified method, run on a forecast of the state.

The forecast is where the robot will be when the next input takes effect, judged from the latest
measurement. The checker knows how far off it may be.
"""

from collections.abc import Callable

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import Episodes
from stlt_gym.render.scene import Overlay

from .certified.fallback import SafeController
from .certified.forecasts import Forecasts
from .checker.clauses import specify
from .controller import Controller


class ForecastingController(Controller):
    def __init__(self, episodes: Episodes, make: Callable[[Episodes], Controller]) -> None:
        super().__init__(episodes)
        mission, count = episodes.mission, len(episodes.records)
        self.forecasts, self.delay = Forecasts(episodes), mission.delay_steps
        self.inner = inner = make(self.forecasts)
        self.proposed, self.applied, self.barriers = inner.proposed, inner.applied, inner.barriers
        self.intervened, self.lengths = inner.intervened, inner.lengths
        # By step, modulo its length: whether the witness will owe more after that step.
        self._holds = np.ones((count, self.delay + 1), bool)
        # No input that is given from now on can take effect before the mission is decided.
        self._is_decided = np.zeros(count, bool)
        terms = specify(mission.focused, episodes.tree.formula, inner.margin).terms[0]
        self._allowed = terms["innovation"][: len(mission.start)].copy()
        self._allowed[len(mission.dynamics.states) :] = np.inf  # the rules' filter watches others

    def rehearse(self, state: Array, parameters: Array) -> None:
        self._configure()
        self.inner.rehearse(state, parameters)

    def _configure(self) -> None:
        self.inner.is_filter, self.inner.outlasts = self.is_filter, self.outlasts
        self.inner.is_own_plant = self.is_own_plant

    def begin(self, index: int) -> None:
        self._configure()
        self.forecasts.restart(index)
        self._holds[index], self._is_decided[index] = True, False
        self.inner.begin(index)
        self.breaches[index] = None
        self._report(np.array([index]))

    def correct(self, indices: Array, follow: bool) -> None:
        self._observe(indices)
        self.breaches[indices] = None
        ahead = self.forecasts.records
        open_, decided = self._split(indices)
        if len(open_):
            self.inner.correct(open_, follow)
        for index in decided.tolist():
            self._correct_idly(index, follow)
        self._report(open_)
        # The episode must go on for as long as the witness owed something, `delay` steps ago.
        steps = self.episodes.records["step"][indices]
        self._holds[indices, (steps + self.delay) % (self.delay + 1)] = ahead["hold"][indices]
        self.episodes.records["hold"][indices] = self._holds[indices, steps % (self.delay + 1)]
        if isinstance(self.inner, SafeController):
            self._is_decided[open_] = self.certified[open_] & ~ahead["hold"][open_]
        if not self.episodes.mission.is_endless:
            self._is_decided[open_] |= ahead["step"][open_] + 1 >= self.episodes.mission.steps

    def _split(self, indices: Array) -> tuple[Array, Array]:
        is_decided = self._is_decided[indices]
        return indices[~is_decided], indices[is_decided]

    def _correct_idly(self, index: int, follow: bool) -> None:
        """Only a robot that outlasts its mission has anything left to keep."""
        self.forecasts.records["hold"][index] = False
        if self.outlasts:
            self.inner.outlast(index, follow)
        else:
            is_given = np.isfinite(self.proposed[index]) & (not follow)
            wanted = np.where(is_given, self.proposed[index].clip(-1, 1), self.applied[index])
            self.apply(index, wanted, follow)

    def review(self, indices: Array) -> None:
        moved = self._observe(indices)
        open_, decided = self._split(moved)
        self.inner.review(open_)
        for index in decided.tolist() if self.outlasts else ():
            self.inner.review_rules(index, self.breaches[index] is None)
        self._report(open_)

    def reread(self, index: int) -> None:
        self.forecasts.restart(index)
        self._doubt(index)
        self._report(self._split(np.array([index]))[0])

    def _doubt(self, index: int) -> None:
        """The latest step was not the one that was proved."""
        self.certified[index] = False
        self.keeps_rules[index] = False
        if not self._is_decided[index]:
            self.inner.reread(index)
        elif self.outlasts:
            self.inner.review_rules(index, False)

    def outlast(self, index: int, follow: bool) -> None:
        self.certified[index], self.breaches[index] = False, None
        self.inner.outlast(index, follow)
        self.keeps_rules[index] = self.inner.keeps_rules[index]

    def review_rules(self, index: int, is_obeyed: bool) -> None:
        self._is_decided[index] = True
        self._observe(np.array([index]))
        self.inner.review_rules(index, is_obeyed and self.breaches[index] is None)
        self.keeps_rules[index] = self.inner.keeps_rules[index]
        self.breaches[index] = self.breaches[index] or self.inner.breaches[index]

    def allows(self, index: int, action: Array) -> bool:
        return self._is_decided[index] or self.inner.allows(index, action)

    def own_action(self, index: int) -> Array:
        return self.applied[index] if self._is_decided[index] else self.inner.own_action(index)

    def _observe(self, indices: Array) -> Array:
        """Forecast from the latest measurements. Returns the episodes that have moved."""
        moved, misses = self.forecasts.update(indices)
        # A forecast is loosely bounded, so a breach shows sooner in the measurement itself.
        excesses = (misses - self._allowed) if self.delay else np.zeros((len(moved), 1))
        for row in np.flatnonzero(excesses.max(axis=1) > 0):
            index, axis, mission = moved[row], excesses[row].argmax(), self.episodes.mission
            excess = float(excesses[row, axis] / mission.dt)
            self.breaches[index] = {"state": mission.state_names[axis], "excess": excess}
            self._doubt(index)
        return moved

    def _report(self, indices: Array) -> None:
        self.certified[indices] = self.inner.certified[indices]
        self.keeps_rules[indices] = self.inner.keeps_rules[indices]
        for index in indices[self.inner.breaches[indices].astype(bool)].tolist():
            self.breaches[index] = self.breaches[index] or self.inner.breaches[index]
        self.certified[indices] &= ~self.breaches[indices].astype(bool)

    def overlay(self, index: int) -> Overlay:
        if self._is_decided[index]:
            return Overlay(label="certified" if self.certified[index] else "not certified")
        return self.inner.overlay(index)
