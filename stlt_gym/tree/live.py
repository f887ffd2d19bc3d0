"""The sTLT of a mission, as the object that judges its episodes."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..compiled import Array
from ..logic import formula as stl
from ..logic.program import EVENTUALLY, FALSE, HIDDEN, OPEN, TRUE, UNTIL
from ..logic.progress import find_focus
from ..logic.rewrite import desired_form
from ..logic.verdict import JUMP, new_cells
from ..mission import Mission
from ..reach.outer import outer_sets
from .sets import TreeSets
from .structure import SetNode, Structure


class Reading(NamedTuple):
    """One row of the table, at the instance that matters now."""

    node: int
    opens: float  # that instance's window, in seconds since the start
    closes: float
    status: str  # waiting, open, met, failed or unused
    is_passed: bool  # it, or a part of the formula around it, is met


@dataclass(eq=False, repr=False)
class Node(SetNode):
    """A subformula: its `formula`, the `window` of its operator, and its `status`."""

    tree: Tree = field(init=False)
    row: int = field(init=False)  # in the compiled table

    @property
    def status(self) -> Any:
        """waiting, open, met, failed or unused; in a vector environment, an array of those."""
        tree = self.tree
        words = [tree.read(index)[self.row].status for index in range(len(tree.cells))]
        return np.array(words, dtype=object) if tree.is_batch else words[0]

    def __repr__(self) -> str:
        return f"<{self} {self.formula}: {self.status}>"


class Tree(Structure):
    """Iterating gives its nodes, breadth first.

    `program` is its compiled form, and `cells` the state of that table in each episode. The
    verdict, the reward, the observation and the early end all come from them.
    """

    node_type = Node
    nodes: list[Node]  # type: ignore[assignment]

    def __init__(self, mission: Mission, semantics: str = "exact", episodes: int = 1) -> None:
        super().__init__(mission.task.judged_form(mission.formula, semantics))
        self.mission, self.semantics = mission, semantics
        self.program = mission.task.compile(self.formula)
        self.nodes[0].row = len(self.program.nodes) - 1
        for node in self.nodes:
            node.tree = self
            below = node.child.children if node.child else []
            for child, row in zip(below, self.program.operands(node.row), strict=False):
                self.nodes[child.index].row = row
        self.blank = new_cells(self.program)
        self.cells = np.zeros((episodes, *self.blank.shape), np.int32)
        self.is_batch = episodes > 1
        # Whoever steps the episodes puts its own records here, which need these two fields.
        self.records = np.zeros(episodes, [("step", np.int64), ("verdict", np.int64)])
        self._latest: dict[int, tuple[int, dict[int, Reading]]] = {}

    def __iter__(self) -> Iterator[Node]:
        return iter(self.nodes)

    def __len__(self) -> int:
        return len(self.nodes)

    def __repr__(self) -> str:
        return f"<Tree of {len(self)} nodes: {self.formula}>"

    @property
    def outer(self) -> Array:
        """For each leaf, a set outside which it cannot be reached in time."""
        return outer_sets(self.mission)

    @property
    def sets(self) -> TreeSets:
        """The inner set of each node, computed when it is asked for."""
        return _inner_sets(self.mission)

    @property
    def desired(self) -> Structure:
        """The same tree as the paper lays it out: no until, and | only at the top."""
        return _desired(self.mission.formula)

    def read(self, episode: int) -> dict[int, Reading]:
        """Each row at its instance in focus; below a decided one, at the instance that decided."""
        step, verdict = (int(self.records[name][episode]) for name in ("step", "verdict"))
        cells = self.cells[episode]
        signs = np.sign(cells[: self.program.rows, JUMP])
        # A loop over the nodes asks once for each.
        moment = hash((step, verdict, signs.tobytes()))
        if self._latest.get(episode, (None,))[0] != moment:
            self._latest[episode] = moment, self._read(cells, signs, step, verdict)
        return self._latest[episode][1]

    def _read(self, cells: Array, signs: Array, step: int, verdict: int) -> dict[int, Reading]:
        nodes, dt, root = self.program.nodes, self.program.dt, len(self.program.nodes) - 1
        focus, status = np.zeros((2, len(nodes)), np.int64)
        find_focus(nodes, cells, focus, status)

        def values(index: int, low: int, high: int) -> Array:
            node = nodes[index]
            low, high = max(low, node["first"]), min(high, node["last"])
            return signs[node["offset"] + low : node["offset"] + max(high + 1, low)]

        readings: dict[int, Reading] = {}
        seeker: dict[int, int] = {}  # the nearest F or U above a row
        parent: dict[int, int] = {}
        for index, node in reversed(list(enumerate(nodes))):
            if node["role"] == HIDDEN:
                continue
            instant = int(focus[index])
            own = int(values(index, instant, instant).sum())
            low, high = instant + int(node["low"]), instant + int(node["high"])
            for child in self.program.children(index):
                parent[child] = index
                if status[index] != OPEN:
                    first = instant if node["role"] >= UNTIL and child == node["hold"] else low
                    seen = values(child, first, high)
                    wanted = seen == own if (seen == own).any() else seen == OPEN
                    focus[child] = first + (wanted.argmax() if wanted.any() else 0)
            if node["role"] in (EVENTUALLY, UNTIL):
                seeker |= dict.fromkeys(range(node["begin"], index), index)
            word = "waiting" if low > step else "open"
            if node["is_set"] and index != root:
                # A set's own next sample is always still to come.
                word = "open" if readings[parent[index]].status == "open" else "waiting"
            if own == FALSE and not status[seeker.get(index, index)]:
                word = word if node["is_set"] else "waiting"  # its F or U has instants left
            elif own:
                word = "failed" if own == FALSE else "met"
            elif status[index]:
                word = "unused"
            if index == root and verdict == FALSE:  # also when the bounds were left
                word = "failed"
            readings[index] = Reading(index, low * dt, high * dt, word, status[index] == TRUE)
        return readings


_inner_sets = functools.lru_cache(maxsize=4)(TreeSets)


@functools.lru_cache(maxsize=4)
def _desired(formula: stl.Formula) -> Structure:
    return Structure(desired_form(formula))
