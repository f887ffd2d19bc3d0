"""`method="paper"`, as the agent and the filters see it."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import Episodes
from stlt_gym.errors import StltError, check_option, refuse_keywords
from stlt_gym.render.scene import Overlay

from ..controller import Controller, read_weights
from .design import design_for
from .program import SOLVERS, QuadraticProgram
from .run import Run


class PaperController(Controller):
    """The CBF-QP of Yu, Tan and Dimarogonas. docs/agents.md lists its options."""

    def __init__(
        self,
        episodes: Episodes,
        *,
        branch: int | None = None,
        Q: Any = None,
        gain: float | Sequence[float] = 1.0,
        margin: float = 0.1,
        solver: str = "daqp",
        **unknown: Any,
    ) -> None:
        refuse_keywords(
            'option of method="paper"', unknown, ["branch", "Q", "gain", "margin", "solver"]
        )
        check_option("solver", solver, SOLVERS)
        super().__init__(episodes)
        mission = episodes.mission
        count = len(mission.inputs)
        self.weights = np.eye(count) if Q is None else read_weights(Q, count)
        self.design = design_for(episodes.tree)
        self.gains = np.array(gain, float)
        fragments = len(self.design.tree.fragments())
        if self.gains.shape not in ((), (fragments,)) or not (
            0 < self.gains.min(initial=1) <= self.gains.max(initial=1) < np.inf
        ):
            raise StltError(
                f"gain must be a positive number, or {fragments}: one for each fragment."
            )
        if not 0 <= margin < np.inf:
            raise StltError(f"margin must be 0 or more, not {margin!r}.")
        self.branch, self.margin, self.solver = branch, margin, solver
        self.feasible = np.ones(len(episodes.records), bool)
        self.runs: dict[int, Run] = {}

    def begin(self, index: int) -> None:
        branch = self.design.choose_branch(self.episodes.states[index], self.branch)
        program = functools.partial(
            QuadraticProgram, self.weights, self.episodes.mission.inputs, solver=self.solver
        )
        self.runs[index], self.feasible[index] = (
            Run(self.design, branch, self.gains, self.margin, program),
            True,
        )
        self._attach(index)

    def _attach(self, index: int) -> None:
        self.runs[index].attach(
            self.episodes.states[index], self.proposed[index], self.applied[index]
        )

    def correct(self, indices: Array, follow: bool) -> None:
        episodes = self.episodes
        for index in indices.tolist():
            if self.runs[index].pose is None:  # a copy, whose views and kernels did not travel
                self._attach(index)
            time = int(episodes.records["step"][index]) * episodes.mission.dt
            self.feasible[index], length = self.runs[index].step(time, follow)
            self.lengths[index] = length = 0.0 if follow else length
            self.intervened[index] = length > 0

    def extra_info(self) -> dict[str, Array]:
        return {"qp_infeasible": ~self.feasible}

    def overlay(self, index: int) -> Overlay:
        time = int(self.episodes.records["step"][index]) * self.episodes.mission.dt
        run = self.runs[index]
        active = (run.of_fragments["begins"] <= time) & (time <= run.of_fragments["ends"])
        return Overlay(
            label="paper's CBF-QP" + ("" if self.feasible[index] else ": infeasible"),
            barriers=lambda states: run.values(states, time)[:, active],
        )
