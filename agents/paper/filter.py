"""`method="paper"`, as the agent and the filters see it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.errors import StltError, check_option, refuse_keywords
from stlt_gym.render.scene import Overlay
from stlt_gym.tree.live import Tree

from ..decision import Decision, Estimate, Scene, new_decision, read_weights
from .design import design_for
from .program import SOLVERS, QuadraticProgram
from .run import Run


class PaperFilter:
    """The CBF-QP of Yu, Tan and Dimarogonas. docs/agents.md lists its options."""

    def __init__(
        self,
        tree: Tree,
        count: int,
        /,
        *,
        branch: int | None = None,
        Q: Any = None,
        gain: float | Sequence[float] = 1.0,
        margin: float = 0.1,
        solver: str = "daqp",
        **unknown: Any,
    ) -> None:
        known = ["branch", "Q", "gain", "margin", "solver"]
        refuse_keywords('option of method="paper"', unknown, known)
        check_option("solver", solver, SOLVERS)
        inputs = len(tree.mission.model.inputs)
        self.weights = np.eye(inputs) if Q is None else read_weights(Q, inputs)
        self.design, self.decision = design_for(tree), new_decision(count, inputs)
        self.gains = np.array(gain, float)
        fragments = len(self.design.tree.fragments())
        is_positive = ((self.gains > 0) & (self.gains < np.inf)).all()
        if self.gains.shape not in ((), (fragments,)) or not is_positive:
            raise StltError(
                f"gain must be a positive number, or {fragments}: one for each fragment."
            )
        if not 0 <= margin < np.inf:
            raise StltError(f"margin must be 0 or more, not {margin!r}.")
        self.branch, self.margin, self.solver = branch, margin, solver
        self.feasible, self.times = np.ones(count, bool), np.zeros(count)
        self.proposals = np.zeros(self.decision.actions.shape)
        self.runs: dict[int, Run] = {}

    def forget(self, index: int) -> None:
        self.decision.actions[index] = self.decision.corrections[index] = 0

    def observe(self, estimate: Estimate, scene: Scene, chosen: Array) -> Decision:
        np.multiply(estimate.steps, self.design.mission.dt, out=self.times)
        return self.decision

    def begin(self, estimate: Estimate, scene: Scene, index: int) -> None:
        branch = self.design.choose_branch(estimate.states[index], self.branch)
        inputs, rows = self.design.mission.model.inputs, len(self.design.branch(branch).barriers)
        program = QuadraticProgram(self.weights, inputs, rows, self.solver)
        self.runs[index] = Run(self.design, branch, self.gains, self.margin, program)
        self.feasible[index] = True
        self.observe(estimate, scene, np.array([index]))
        self._attach(estimate, index)

    def _attach(self, estimate: Estimate, index: int) -> None:
        own = estimate.states[index], self.proposals[index], self.decision.actions[index]
        self.runs[index].attach(*own)

    def decide(
        self, estimate: Estimate, scene: Scene, proposals: Array | None, chosen: Array
    ) -> Decision:
        self.observe(estimate, scene, chosen)
        self.proposals[:] = 0.0 if proposals is None else proposals
        for index in chosen.tolist():
            run = self.runs[index]
            if run.pose is None:  # a copy, whose views and kernels did not travel
                self._attach(estimate, index)
            self.feasible[index], length = run.step(self.times.item(index), proposals is None)
            self.decision.corrections[index] = 0.0 if proposals is None else length
        return self.decision

    def allows(self, estimate: Estimate, scene: Scene, proposals: Array, index: int) -> bool:
        return False  # it promises nothing

    def own_action(self, index: int) -> Array:
        return self.decision.actions[index]

    def extra_info(self) -> dict[str, Array]:
        return {"qp_infeasible": ~self.feasible}

    def overlay(self, index: int) -> Overlay:
        run, time = self.runs[index], self.times.item(index)
        active = (run.of_fragments["begins"] <= time) & (time <= run.of_fragments["ends"])
        return Overlay(
            label="paper's CBF-QP" + ("" if self.feasible[index] else ": infeasible"),
            barriers=lambda states: run.values(states, time)[:, active],
        )
