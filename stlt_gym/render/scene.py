"""What a picture shows, as plain data. This module does not import pygame."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..compiled import Array
from ..logic.formula import Formula
from ..tree.live import Reading, Tree


@dataclass
class Overlay:
    """What a controller adds."""

    label: str = ""
    proposed: Array | None = None  # the policy's action
    plan: Array | None = None  # states still to come
    # Which actions were changed: a row for each step, and perhaps a column for each robot.
    interventions: Array = field(default_factory=lambda: np.zeros(0, bool))
    # From states, one for each row, to the barriers' values, one for each column.
    barriers: Callable[[Array], Array] | None = None
    tube: Array | None = None  # for each row of `plan`, how far each state may lie from it

    def changes(self, robots: int) -> Array:
        """`interventions` with a column for each robot. A single column stands for them all."""
        changed = np.asarray(self.interventions, bool)
        columns = changed if changed.ndim == 2 else changed[:, None]
        return np.broadcast_to(columns, (len(changed), robots))


@dataclass
class Scene:
    trail: Array
    action: Array
    verdict: int
    reason: str
    rows: list[Reading]
    reached: list[Formula]  # sets that a sequence has passed
    overlay: Overlay
    parameters: Array  # those that were drawn
    frame: Array | None = None  # another simulator's RGB picture, shown in place of the map
    first_step: int = 0  # of the trail; an episode with no end keeps only its latest states

    @property
    def step(self) -> int:
        return self.first_step + len(self.trail) - 1


def read_timeline(tree: Tree, episode: int) -> tuple[list[Reading], list[Formula]]:
    """A row for each temporal fragment, and the sets that a sequence has passed."""
    program, readings = tree.program, tree.read(episode)
    passed = [row for row in sorted(readings) if readings[row].is_passed]
    sets = [program.formulas[row] for row in passed if program.nodes["is_set"][row]]
    return [readings[row] for row in program.fragments], sets
