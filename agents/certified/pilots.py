"""The arrays behind a batch of episodes under the certified method."""

from typing import Any

import numpy as np

from stlt_gym.compiled import Array, bind, run_split
from stlt_gym.env.episodes import ONLY
from stlt_gym.env.kernels import EPISODE
from stlt_gym.logic.verdict import observe
from stlt_gym.systems.world import depths_at

from .entry import run_pilots
from .fields import Atlas
from .records import CANDIDATE, FOUND, NEEDS_FIELD, PILOT
from .shield import SAVINGS

_GRAIN = 8  # fewer episodes than this are filtered sooner than a thread wakes


class Pilots:
    def __init__(
        self, atlas: Atlas, count: int, candidates: int, shared: tuple[Array, ...] = ()
    ) -> None:
        """`shared` is the kernel's last seven arguments, where there is an environment."""
        mission = atlas.mission
        steps, states, inputs = mission.steps, len(mission.state_names), len(mission.inputs)
        self.atlas = atlas
        self._bound: tuple[Any, Any] = None, None
        self.records = np.zeros(count, PILOT)
        self.cells = np.zeros((count, 2, *atlas.blank.shape), np.int32)
        self.actions = np.zeros((count, 2, steps, inputs), np.float32)
        self.paths = np.zeros((count, 2, steps + 1, states))
        self.references = np.zeros((count, steps, states + inputs + inputs * states))
        self.candidates = np.zeros((count, candidates), CANDIDATE)
        self.shared = shared or (
            *(np.zeros(count, EPISODE), np.zeros((count, 1, states)), np.zeros((count, states))),
            *(np.zeros((count, inputs)), np.zeros((count, inputs), np.float32)),
            *np.zeros((2, count), bool),
        )

    def start(self, index: int, state: Array) -> None:
        """Put one pilot at time 0, with no witness."""
        mission = self.atlas.mission
        self.records[index] = np.zeros((), PILOT)
        pilot = self.records[index]
        pilot["state"][: len(state)], pilot["budget"] = state, SAVINGS
        pilot["cautious"] = self.atlas.guides["cushion"][0] > 0
        self.cells[index, 0] = self.atlas.blank
        depths = depths_at(mission.worlds, state[None], mission.watched)[0]
        observe(self.atlas.program.nodes, self.cells[index, 0], depths, 0)

    def save(self, index: int) -> tuple[Array, ...]:
        return tuple(array[index].copy() for array in self._episode_arrays)

    def load(self, index: int, saved: tuple[Array, ...]) -> None:
        for array, value in zip(self._episode_arrays, saved, strict=True):
            array[index] = value

    @property
    def _episode_arrays(self) -> tuple[Array, ...]:
        return (
            self.records,
            self.cells[:, 0, : self.atlas.program.rows],
            self.actions,
            self.paths,
            self.references,
        )

    def run_only(self, task: Array) -> None:
        """`run` for a batch of one, with less to do in Python."""
        if self._bound[0] is not self.atlas.fields:  # it is replaced when it grows
            arguments = *self.atlas.tables, *self._own, *self.shared
            self._bound = self.atlas.fields, bind(run_pilots, 0, 1, ONLY, *arguments, later=(task,))
        if self._bound[1](task):
            self.run(ONLY, task)

    @property
    def _own(self) -> tuple[Array, ...]:
        return self.records, self.cells, self.actions, self.paths, self.references, self.candidates

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": (None, None)}

    def run(self, indices: Array, task: Array, tables: tuple[Array, ...] | None = None) -> None:
        """Do a task for these pilots, making the fields that they turn out to need.

        `tables` stands in for the first of the atlas's tables.
        """
        while True:
            given = (
                self.atlas.tables if tables is None else tables + self.atlas.tables[len(tables) :]
            )
            run_split(
                run_pilots, len(indices), _GRAIN, indices, *given, *self._own, *self.shared, task
            )
            indices = indices[self.records["status"][indices] == NEEDS_FIELD]
            if not len(indices):
                return
            for target, keep in self.records[["missing_target", "missing_keep"]][indices].tolist():
                self.atlas.add(target, keep)

    def succeeds(self, *task: int, tables: tuple[Array, ...] | None = None) -> bool:
        """Do a task for the first pilot. Returns whether it found a witness."""
        self.run(ONLY, np.array(task, np.int64), tables)
        return bool(self.records["status"][0] == FOUND)
