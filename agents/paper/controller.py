"""The online phase: events, barriers and one QP at each step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import Episodes
from stlt_gym.errors import StltError, check_option, refuse_unknown
from stlt_gym.render.scene import Overlay

from ..controller import Controller, read_action, write_action
from .barriers import build_rows, fill_barriers, find_events, nominal_control
from .design import design_for
from .program import SOLVERS, QuadraticProgram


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
        refuse_unknown('option of method="paper"', unknown, ["branch", "Q", "gain", "margin", "solver"])
        check_option("solver", solver, SOLVERS)
        super().__init__(episodes)
        mission = episodes.mission
        count = len(mission.inputs)
        self.weights = np.eye(count) if Q is None else np.array(Q, float)
        if self.weights.shape != (count, count) or not _is_positive_definite(self.weights):
            raise StltError(f"Q must be a symmetric, positive definite {count} x {count} matrix.")
        self.design = design_for(mission)
        self.gains = np.array(gain, float)
        fragments = len(self.design.tree.fragments())
        if self.gains.shape not in ((), (fragments,)) or not (0 < self.gains.min(initial=1) <= self.gains.max(initial=1) < np.inf):
            raise StltError(f"gain must be a positive number, or {fragments}: one for each fragment.")
        if not 0 <= margin < np.inf:
            raise StltError(f"margin must be 0 or more, not {margin!r}.")
        self.branch, self.margin, self.solver = branch, margin, solver
        self.feasible = np.ones(len(episodes.records), bool)
        self.runs: dict[int, Run] = {}

    def begin(self, index: int) -> None:
        self.runs[index], self.feasible[index] = Run(self, self.episodes.states[index]), True

    def correct(self, indices: Array, follow: bool) -> None:
        episodes = self.episodes
        for index in indices.tolist():
            run, state = self.runs[index], episodes.states[index]
            time = int(episodes.records["step"][index]) * episodes.mission.dt
            self.feasible[index] = run.step(state, time, None if follow else self.proposed[index], self.applied[index])
            self.intervened[index] = run.changed

    def extra_info(self) -> dict[str, Array]:
        return {"qp_infeasible": ~self.feasible}

    def overlay(self, index: int) -> Overlay:
        time = int(self.episodes.records["step"][index]) * self.episodes.mission.dt
        run = self.runs[index]
        active = (run.barriers["begins"] <= time) & (time <= run.barriers["ends"])
        return Overlay(
            label="paper's CBF-QP" + ("" if self.feasible[index] else ": infeasible"),
            barriers=lambda states: run.values(states, time)[:, active],
        )


class Run:
    """The barriers of one episode."""

    def __init__(self, owner: PaperController, start: Array) -> None:
        self.design = design = owner.design
        self.index = design.choose_branch(start, owner.branch)
        self._bind()
        self.coding = design.coding()
        self.barriers = self.branch.barriers.copy()
        # A small set would vanish under the full margin.
        self.barriers["margin"] = np.minimum(owner.margin, self.barriers["core"] / 3)
        every = design.tree.fragments()
        self.barriers["gain"] = np.broadcast_to(owner.gains, len(every))[[every.index(f) for f in self.branch.fragments]]
        self._write_times()
        inputs = design.mission.inputs
        self.program = QuadraticProgram(owner.weights, inputs, len(self.barriers), owner.solver)
        self.wanted = np.zeros(len(inputs))
        self.changed = False

    def _bind(self) -> None:
        self.branch = self.design.branch(self.index)
        self.tables = self.design.mission.worlds, self.branch.grids, self.branch.tables

    def __getstate__(self) -> dict[str, Any]:
        # The tree and its tables are shared, so only the times of its nodes travel.
        starts = [self.coding.start[node] for node in self.design.tree.nodes]
        return vars(self) | {"branch": None, "tables": None, "coding": starts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()
        self.coding = self.design.coding()
        self.coding.start = dict(zip(self.design.tree.nodes, state["coding"], strict=True))

    def _write_times(self) -> None:
        coding = self.coding
        self.barriers[["begins", "ends", "earliest", "latest", "awaits_event"]] = [
            (*coding.time_domain(f), *coding.start[f.node], coding.awaits_event(f.node))
            for f in self.branch.fragments
        ]

    def trigger(self, state: Array, time: float) -> None:
        """Fix start times. One event may let the next fire at the same instant."""
        while find_events(*self.tables, self.barriers, state, time):
            marked = np.flatnonzero(self.barriers["triggered"])
            if not self.coding.update(time, [self.branch.fragments[row].node for row in marked]):
                break
            self._write_times()

    def step(self, state: Array, time: float, proposed: Array | None, applied: Array) -> bool:
        """Write the action for this step. Returns whether the QP was feasible."""
        self.trigger(state, time)
        program, wanted = self.program, self.wanted
        usable = proposed is not None and read_action(self.tables[0], proposed, wanted)
        if not usable:
            nominal_control(*self.tables, self.barriers, state, time, wanted)
        meets = build_rows(*self.tables, self.barriers, state, time, wanted, program.matrix, program.floor)
        inputs, feasible = (wanted, True) if meets else program.solve(wanted)
        self.changed = write_action(self.tables[0], inputs, wanted if proposed is None else proposed, applied) and proposed is not None
        return feasible

    def values(self, states: Array, time: float) -> Array:
        """The barriers' values, with a row for each state and a column for each barrier."""
        values = np.empty((len(states), len(self.barriers)))
        fill_barriers(*self.tables, self.barriers, np.ascontiguousarray(states, float), time, values)
        return values


def _is_positive_definite(matrix: Array) -> bool:
    is_symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T)
    return bool(is_symmetric and np.linalg.eigvalsh(matrix).min() > 0)
