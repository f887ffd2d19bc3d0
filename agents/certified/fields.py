"""The fields that legs descend, each made when a search first asks for it."""

import math
import threading

import numpy as np
from scipy.ndimage import gaussian_filter

from stlt_gym.compiled import Array, kernel
from stlt_gym.logic import formula as stl
from stlt_gym.logic.verdict import new_cells
from stlt_gym.mission import Mission
from stlt_gym.reach.grid import Grid
from stlt_gym.reach.outer import outer_sets
from stlt_gym.reach.solver import Solver, as_values
from stlt_gym.systems.dynamics import DOUBLE_INTEGRATOR, ODE, UNICYCLE
from stlt_gym.systems.world import rates_on

from .records import FIELDS, GUIDE
from .sets import describe_sets, intersection

# A planar field's rows. On a full grid, the rows are those of `Solver.feedback`.
DISTANCE, EAST, NORTH, CLEARANCE, DEPTH = range(5)
LOCK = threading.RLock()  # environments of one mission share its atlas, also across threads
_PLANAR_POINTS = 25_000
_BYTES = 600_000_000
_WALL = 200.0  # the cost of a unit of length outside the allowed set


def has_planar_law(mission: Mission) -> bool:
    """Whether it is a built-in system that can stop, and go every way."""
    low, high = mission.inputs.T
    if mission.dynamics.kind == UNICYCLE:
        return bool(low[0] <= 0 < high[0] and low[1] < 0 < high[1])
    can_rest = (mission.bounds[2:, 0] < 0).all() and (mission.bounds[2:, 1] > 0).all()
    return mission.dynamics.kind != ODE and bool((low < 0).all() and (high > 0).all() and can_rest)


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
            self.grid = _planar_grid(mission)
            guide["berth"] = max(
                3 * self.grid.spacing.max(),
                min(2 * _top_speed(mission) * mission.dt, 6 * self.grid.spacing.max()),
            )
        else:
            self.solver = Solver(mission)
            self.grid = self.solver.grid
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
        variants = self._planar_fields(*sets) if self.planar else self._full_fields(*sets)
        for slot, (field, core) in enumerate(variants, 2 * count):
            self.fields[slot], guide["cores"][slot] = field, core
        guide["field_targets"][count], guide["field_keeps"][count], guide["fields"] = (
            target,
            keep,
            count + 1,
        )
        guide["full"] = count + 1 == FIELDS or 2 * (count + 2) * self.fields[0].nbytes > _BYTES

    def _full_fields(self, target: stl.Formula, keep: stl.Formula) -> list[tuple[Array, float]]:
        """One law that settles in the target, and one that only hurries to it."""
        solver = self.solver
        within, depth = solver.values_of(keep), solver.values_of(target)
        core = 0.3 * max(float(np.minimum(depth, within).max()), 0.0)
        inside = _distance_to_bounds(self.mission, self.grid) / self.grid.spacing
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
        """Blur a bang-bang law over as far as an input moves the state in a step, or it chatters."""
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

    def _planar_fields(self, target: stl.Formula, keep: stl.Formula) -> list[tuple[Array, float]]:
        """Shortest paths that give edges a wide berth, and a narrow one."""
        grid, berth = self.grid, float(self.guides["berth"][0])
        values, depth = self._on_plane(target)
        edges = _distance_to_bounds(self.mission, grid).min(axis=1).reshape(grid.shape)
        clearance = np.minimum(self._on_plane(keep)[1], edges)
        room = np.minimum(depth, clearance)
        variants = []
        for width in (2.5 * berth, berth):
            core = room >= min(width, 0.8 * room.max(), room.max())
            slowness = np.where(
                clearance < 0, _WALL, 1 + 6 * (1 - clearance / width).clip(0, 1) ** 2
            )
            cost = _travel(core, slowness, grid.spacing)
            distance = _travel(core, np.where(clearance < 0, 3.0, 1.0), grid.spacing)
            field = np.array([distance, *_downhill(cost, grid.spacing), clearance, room])
            level = float(np.clip(values[core].min(), 0, 1e6))
            variants.append((field.reshape(len(field), -1), level))
        return variants

    def _on_plane(self, formula: stl.Formula) -> tuple[Array, Array]:
        """A set's values over x and y, at their best over the other states; and as distances."""
        mission, grid = self.mission, self.grid
        others = np.zeros((1, len(mission.state_names) - 2))
        if not mission.is_planar:
            others = np.vstack([others, mission.deepest_point(formula)[2:]])
        states = (np.hstack([grid.points, np.tile(rest, (grid.size, 1))]) for rest in others)
        layers = [as_values(mission.depth(formula, each)) for each in states]
        values = np.max(layers, axis=0).reshape(grid.shape).astype(float)
        inside = values >= 0
        if inside.all() or not inside.any():
            return values, values.clip(-1e3, 1e3) if not inside.any() else np.full(grid.shape, 1e6)
        # Inequalities and unions are no distances, so measure from the set's edge.
        slope = np.maximum(np.hypot(*np.gradient(values, *grid.spacing)), 1e-12)
        edge = np.zeros(grid.shape, bool)
        for axis in range(2):
            crossing = np.diff(inside, axis=axis)
            edge |= np.insert(crossing, 0, False, axis) | np.insert(
                crossing, crossing.shape[axis], False, axis
            )
        distance = np.where(edge, np.minimum(np.abs(values) / slope, grid.spacing.max()), math.inf)
        _sweep(distance, np.ones(grid.shape), *grid.spacing)
        return values, np.where(inside, distance, -distance)


def _planar_grid(mission: Mission) -> Grid:
    spans = mission.workspace[:2]
    lengths = np.ptp(spans, axis=1)
    counts = np.clip(lengths / math.sqrt(lengths.prod() / _PLANAR_POINTS), 40, 600).astype(int)
    shape = [
        max(mission.grid.get(name, 0), count) for name, count in zip("xy", counts, strict=True)
    ]
    return Grid(spans, shape, [False, False])


def _top_speed(mission: Mission) -> float:
    if mission.dynamics.kind == DOUBLE_INTEGRATOR:
        return float(np.abs(mission.workspace[2:]).max())
    return float(np.abs(mission.inputs[: 1 if mission.dynamics.kind == UNICYCLE else 2]).max())


def _distance_to_bounds(mission: Mission, grid: Grid) -> Array:
    """By point and axis. The grid's own edge counts too, as fields end there."""
    distance = np.minimum(grid.points - grid.spans[:, 0], grid.spans[:, 1] - grid.points)
    for axis in np.flatnonzero(grid.records["periodic"][0]):
        low, high = mission.bounds[axis]
        turned = (
            (grid.points[:, axis] - (low + high) / 2 + math.pi) % math.tau
            if high - low < math.tau
            else None
        )
        distance[:, axis] = 1e6 if turned is None else (high - low) / 2 - np.abs(turned - math.pi)
    return distance


def _travel(source: Array, slowness: Array, spacing: Array) -> Array:
    cost = np.where(source, 0.0, math.inf)
    _sweep(cost, slowness, *spacing)
    return cost


@kernel
def _sweep(cost: Array, slowness: Array, dx: float, dy: float) -> None:
    """Solve |grad cost| = slowness outwards from the finite entries, by fast sweeping."""
    columns, rows = cost.shape
    wx, wy = 1 / (dx * dx), 1 / (dy * dy)
    for turn in range(400):
        changed = False
        for across in range(columns):
            i = across if turn & 1 else columns - 1 - across
            for up in range(rows):
                j = up if turn & 2 else rows - 1 - up
                a = min(cost[abs(i - 1), j], cost[i + 1 if i + 1 < columns else i - 1, j])
                b = min(cost[i, abs(j - 1)], cost[i, j + 1 if j + 1 < rows else j - 1])
                if min(a, b) >= cost[i, j]:
                    continue
                slow = slowness[i, j]
                new = min(a + slow * dx, b + slow * dy)
                if new > max(a, b):
                    root = math.sqrt((wx + wy) * slow * slow - wx * wy * (a - b) ** 2)
                    new = (wx * a + wy * b + root) / (wx + wy)
                if new < cost[i, j]:
                    changed |= new < cost[i, j] - 1e-3 * dx
                    cost[i, j] = new
        if not changed:
            return


def _downhill(cost: Array, spacing: Array) -> Array:
    """Unit vectors towards the lower neighbours, which on a ridge picks one side."""
    padded = np.pad(cost, 1, constant_values=math.inf)
    slopes = []
    for before, after, step in (
        (padded[:-2, 1:-1], padded[2:, 1:-1], spacing[0]),
        (padded[1:-1, :-2], padded[1:-1, 2:], spacing[1]),
    ):
        drop = np.maximum(cost - np.minimum(before, after), 0) / step
        slopes.append(np.where(after < before, drop, -drop))
    return np.array(slopes) / np.maximum(np.hypot(*slopes), 1e-12)
