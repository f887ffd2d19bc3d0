"""What a picture shows, as plain data. This module does not import pygame."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..logic.program import Program
from ..logic.progress import find_focus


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
    begun: bool
    status: int


@dataclass
class Scene:
    trail: Array
    action: Array
    verdict: int
    reason: str
    rows: list[Row]
    overlay: Overlay


def make_scene(
    program: Program, cells: Array, trail: Array, action: Array, verdict: int, reason: str, overlay: Overlay
) -> Scene:
    focus, status = np.zeros((2, len(program.nodes)), np.int64)
    find_focus(program.nodes, cells, focus, status)
    rows = []
    for index in program.fragments:
        node, instant = program.nodes[index], focus[index]
        opens, closes = (instant + node["low"]) * program.dt, (instant + node["high"]) * program.dt
        rows.append(Row(int(index), opens, closes, instant < len(trail), int(status[index])))
    return Scene(trail, action, verdict, reason, rows, overlay)
