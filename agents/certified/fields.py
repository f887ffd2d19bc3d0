"""The fields that legs descend, each made when a search first asks for it."""

import threading

import numpy as np
from scipy.ndimage import gaussian_filter

from stlt_gym.compiled import Array
from stlt_gym.logic import formula as stl
from stlt_gym.logic.verdict import new_cells
from stlt_gym.mission import Mission
from stlt_gym.reach.outer import outer_sets
from stlt_gym.reach.solver import Solver, as_values
from stlt_gym.systems.world import rates_on

from .planar import DEPTH, PlanarFields, distance_to_bounds
from .records import FIELDS, GUIDE
from .sets import describe_sets, intersection

LOCK = threading.RLock()  # environments of one mission share its atlas, also across threads
_BYTES = 600_000_000


class Atlas:
    """A mission's tables for the kernels, and its growing store of fields."""

    def __init__(self, mission: Mission, semantics: str, planar: bool) -> None:
        self.mission, self.semantics, self.planar = mission, semantics, planar
        self.program = mission.program(semantics, between_samples=True)
        self.blank = new_cells(self.program)
        self.outer = outer_sets(mission)
        self.guides = np.zeros(1, GUIDE)
        guide = self.guides[0]
        self.formulas = describe_sets(mission, self.program, guide)
        guide["steps"], guide["planar"] = mission.steps, planar
        guide["cushion"] = mission.dt * np.linalg.norm(np.abs(mission.disturbance).max(axis=1))
        if planar:
            self.maker: PlanarFields | FullFields = PlanarFields(mission)
            guide["berth"] = self.maker.berth
        else:
            self.maker = FullFields(mission)
        self.grid = self.maker.grid
        rows = DEPTH + 1 if planar else 1 + len(mission.inputs)
        self.fields = np.zeros((0, rows, self.grid.size), np.float32)

    @property
    def tables(self) -> tuple[Array, ...]:
        return (
            self.mission.worlds,
            self.guides,
            self.grid.records,
            self.outer,
            self.program.nodes,
            self.fields,
        )

    def add(self, target: int, keep: int) -> None:
        """Make both variants of the field that leads to one mask's set within another's."""
        with LOCK:
            if not self.guides["full"][0]:
                self._add(target, keep)

    def _add(self, target: int, keep: int) -> None:
        guide = self.guides[0]
        count = int(guide["fields"])
        if (target, keep) in zip(
            guide["field_targets"][:count], guide["field_keeps"], strict=False
        ):
            return
        if 2 * count == len(self.fields):
            larger = np.zeros((max(4 * count, 8), *self.fields.shape[1:]), np.float32)
            larger[: 2 * count] = self.fields
            self.fields = larger
        sets = intersection(self.formulas, target), intersection(self.formulas, keep)
        variants = self.maker.variants(*sets)
        for slot, (field, core) in enumerate(variants, 2 * count):
            self.fields[slot], guide["cores"][slot] = field, core
        guide["field_targets"][count], guide["field_keeps"][count], guide["fields"] = (
            target,
            keep,
            count + 1,
        )
        guide["full"] = count + 1 == FIELDS or 2 * (count + 2) * self.fields[0].nbytes > _BYTES


class FullFields:
    """Feedback tables over all of a system's states, from the reachability solver."""

    def __init__(self, mission: Mission) -> None:
        self.mission, self.solver = mission, Solver(mission)
        self.grid = self.solver.grid

    def variants(self, target: stl.Formula, keep: stl.Formula) -> list[tuple[Array, float]]:
        """One law that settles in the target, and one that only hurries to it."""
        solver = self.solver
        within, depth = solver.values_of(keep), solver.values_of(target)
        core = 0.3 * max(float(np.minimum(depth, within).max()), 0.0)
        inside = distance_to_bounds(self.mission, self.grid) / self.grid.spacing
        # Put the bounds on the scale of the allowed set, so that one berth serves both.
        cell = solver.cell_change(within) or solver.cell_change(depth) or 1.0
        within = np.minimum(within, as_values(inside.min(axis=1) * cell))
        settles = self._soften(solver.feedback(depth, within, stay=True, care=1.5), 1.0)
        if stl.predicates_in(target) == stl.predicates_in(keep):  # nowhere to hurry to
            return [(settles, core)] * 2
        return [
            (settles, core),
            (self._soften(solver.feedback(depth, within, stay=False, care=1.0), 0.6), core),
        ]

    def _soften(self, table: Array, steps: float) -> Array:
        """Blur a bang-bang law over what an input does in one step, or it would chatter."""
        mission, probes = self.mission, self.grid.points[:: self.grid.size // 97 + 1]
        rates = [
            rates_on(mission.dynamics, probes, np.tile(inputs, (len(probes), 1)))
            for inputs in self.solver.controls
        ]
        authority = np.nan_to_num(np.ptp(rates, axis=0)).mean(axis=0) / 2
        cells = np.minimum(
            steps * mission.dt * authority / self.grid.spacing, np.array(self.grid.shape) / 10
        )
        modes = [
            "wrap" if name in mission.dynamics.angles else "nearest" for name in mission.state_names
        ]
        rows = [gaussian_filter(row.reshape(self.grid.shape), cells, mode=modes) for row in table]
        return np.reshape(rows, table.shape)
