"""What a picture shows, as plain data. This module does not import pygame."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..logic.formula import Formula
from ..logic.program import EVENTUALLY, FALSE, HIDDEN, OPEN, TRUE, UNTIL, WINDOW, Program
from ..logic.progress import find_focus
from ..logic.verdict import JUMP


@dataclass
class Overlay:
    """What a controller adds."""

    label: str = ""
    proposed: Array | None = None  # the policy's action
    plan: Array | None = None  # states still to come
    interventions: Array = field(default_factory=lambda: np.zeros(0, bool))  # by step
    # From states, one for each row, to the barriers' values, one for each column.
    barriers: Callable[[Array], Array] | None = None


class Row(NamedTuple):
    """One temporal fragment on the timeline."""

    node: int
    opens: float  # the window of its instance in focus, in seconds
    closes: float
    status: str  # waiting, open, met, failed or unused


@dataclass
class Scene:
    trail: Array
    action: Array
    verdict: int
    reason: str
    rows: list[Row]
    reached: list[Formula]  # sets that a sequence has passed
    overlay: Overlay


def read_timeline(program: Program, cells: Array, step: int) -> tuple[list[Row], list[Formula]]:
    """Each fragment at its instance in focus; below a decided one, at the instance that decided."""
    nodes = program.nodes
    focus, status = np.zeros((2, len(nodes)), np.int64)
    find_focus(nodes, cells, focus, status)

    def values(index: int, low: int, high: int) -> Array:
        node = nodes[index]
        low, high = max(low, node["first"]), min(high, node["last"])
        return np.sign(cells[node["offset"] + low : node["offset"] + max(high + 1, low), JUMP])

    rows, above = {}, {}
    for index, node in reversed(list(enumerate(nodes))):
        if node["role"] == HIDDEN or node["is_set"]:
            continue
        instant = int(focus[index])
        own = int(values(index, instant, instant).sum())
        low, high = instant + node["low"], instant + node["high"]
        if status[index] != OPEN:
            is_temporal = node["kind"] == WINDOW or node["role"] >= UNTIL
            for child in (node["goal"],) if is_temporal else (node["left"], node["right"]):
                seen = values(child, low, high)
                wanted = seen == own if (seen == own).any() else seen == OPEN
                focus[child] = low + (wanted.argmax() if wanted.any() else 0)
        for inner in range(node["begin"], index) if node["role"] in (EVENTUALLY, UNTIL) else ():
            above[inner] = index
        word = "waiting" if low > step else "open"
        word = ("failed" if own == FALSE else "met") if own else "unused" if status[index] else word
        if word == "failed" and not status[above.get(index, index)]:
            word = "waiting"  # at this instant; its F or | has others left
        rows[index] = Row(index, low * program.dt, high * program.dt, word)
    reached = np.flatnonzero(nodes["is_set"] & (status == TRUE))
    return [rows[index] for index in program.fragments], [
        program.formulas[index] for index in reached
    ]
