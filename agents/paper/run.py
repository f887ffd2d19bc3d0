"""The online phase of one episode: events, barriers and one QP at each step."""

import functools
from typing import Any

import numpy as np

from stlt_gym.compiled import Array, bind

from .barriers import APPLY, HANDLE_EVENT, Problem, Sets, fill_barriers, pose, write_action
from .design import Design
from .program import QuadraticProgram


class Run:
    def __init__(
        self, design: Design, branch: int, gains: Array, margin: float, program: QuadraticProgram
    ) -> None:
        self.design, self.index, self.branch = design, branch, design.branch(branch)
        self.coding = design.coding()
        self.barriers = self.branch.barriers.copy()
        # A small set would vanish under the full margin.
        self.barriers["margin"] = np.minimum(margin, self.barriers["core"] / 3)
        every = design.tree.fragments()
        self.barriers["gain"] = gains.max(initial=1.0)
        own = [every.index(fragment) for fragment in self.branch.fragments]
        self.of_fragments["gain"] = np.broadcast_to(gains, len(every))[own]
        self._write_times()
        self.program = program
        self.pose: Any = None
        self._write: Any = None

    def attach(self, state: Array, proposed: Array, applied: Array) -> None:
        """Fix the arrays that each step reads and writes."""
        program, sets = self.program, self._sets
        problem = Problem(*(getattr(program, name) for name in Problem._fields))
        self.pose = bind(pose, sets, self.barriers, state, proposed, problem, later=(0.0, False))
        self._write = bind(write_action, sets.worlds, proposed, applied, later=(program.wanted,))

    def __getstate__(self) -> dict[str, Any]:
        # The tree and its tables are shared, so only the times of its nodes travel.
        starts = [self.coding.start[node] for node in self.design.tree.nodes]
        kept = {name: value for name, value in vars(self).items() if name != "_sets"}
        return kept | {"branch": None, "pose": None, "_write": None, "coding": starts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.branch, self.coding = self.design.branch(self.index), self.design.coding()
        self.coding.start = dict(zip(self.design.tree.nodes, state["coding"], strict=True))

    @functools.cached_property
    def _sets(self) -> Sets:
        return Sets(self.design.mission.task.build_world(), self.branch.grids, self.branch.tables)

    @property
    def of_fragments(self) -> Array:
        return self.barriers[: len(self.branch.fragments)]

    def _write_times(self) -> None:
        coding = self.coding
        self.of_fragments[["begins", "ends", "earliest", "latest", "awaits_event"]] = [
            (*coding.time_domain(f), *coding.start[f.node], coding.awaits_event(f.node))
            for f in self.branch.fragments
        ]

    def step(self, time: float, follow: bool) -> tuple[bool, float]:
        """Write this step's action. Returns whether the QP was feasible, and the correction."""
        while (task := self.pose(time, follow)) == HANDLE_EVENT:  # one may set off the next
            triggered = np.flatnonzero(self.barriers["triggered"])
            nodes = [self.branch.fragments[row].node for row in triggered]
            # An instant that has passed unseen can only be the last one of its interval.
            self.coding.update(min(time, *(self.coding.start[node][1] for node in nodes)), nodes)
            self._write_times()
        inputs, feasible = (self.program.wanted, True) if task == APPLY else self.program.solve()
        return feasible, self._write(inputs)

    def values(self, states: Array, time: float) -> Array:
        """The barriers' values, with a row for each state and a column for each fragment."""
        values = np.empty((len(states), len(self.of_fragments)))
        states = np.ascontiguousarray(states, float)
        fill_barriers(self._sets, self.of_fragments, states, float(time), values)
        return values
