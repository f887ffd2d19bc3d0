"""`method="certified"`, as the agent and the filters see it."""

from typing import Any

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import ONLY, Episodes
from stlt_gym.errors import PlanError, refuse_unknown
from stlt_gym.render.scene import Overlay

from ..controller import Controller
from .entry import FILTER, FOLLOW, REVIEW
from .pilots import Pilots
from .planner import planner_for

_CANDIDATES = 128
_TASKS = {task: np.array([task], np.int64) for task in (FILTER, FOLLOW, REVIEW)}


class CertifiedController(Controller):
    """Always holds a witness. docs/promise.md says why that is enough."""

    def __init__(self, episodes: Episodes, *, best_effort: bool = False, **unknown: Any) -> None:
        refuse_unknown('option of method="certified"', unknown, ["best_effort"])
        super().__init__(episodes)
        self.best_effort = best_effort
        self.planner = planner_for(episodes.mission, episodes.semantics)
        shared: tuple[Array, ...] = episodes.records, episodes.trails, episodes.states
        shared += self.proposed, self.applied, self.intervened, self.certified
        self.pilots = Pilots(self.planner.pilots.atlas, len(self.applied), _CANDIDATES, shared)

    def begin(self, index: int) -> None:
        self.certified[index] = False
        saved, error = self.planner.plan(self.episodes.states[index].copy())
        if error is not None and not self.best_effort:
            raise PlanError(str(error), error.impossible)
        self.pilots.load(index, saved)
        self.certified[index] = error is None

    def correct(self, indices: Array, follow: bool) -> None:
        self._run(indices, _TASKS[FOLLOW if follow else FILTER])

    def review(self, indices: Array) -> None:
        self._run(indices, _TASKS[REVIEW])

    def _run(self, indices: Array, task: Array) -> None:
        if indices is ONLY:
            self.pilots.run_only(task)
        else:
            self.pilots.run(indices, task)

    def overlay(self, index: int) -> Overlay:
        pilot, step = self.pilots.records[index], self.episodes.records["step"][index]
        if not pilot["certified"]:
            return Overlay(label="not certified")
        return Overlay(
            label="certified",
            plan=self.pilots.paths[index, pilot["witness"], step : pilot["end"] + 1],
        )
