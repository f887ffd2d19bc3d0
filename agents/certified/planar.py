"""Fields over x and y for the built-in systems: shortest paths around what must be avoided."""

import math

import numpy as np

from stlt_gym.compiled import Array, kernel
from stlt_gym.logic import formula as stl
from stlt_gym.mission import Mission
from stlt_gym.reach.grid import Grid
from stlt_gym.reach.solver import as_values
from stlt_gym.systems.dynamics import DOUBLE_INTEGRATOR, ODE, UNICYCLE

# A planar field's rows. On a full grid, the rows are those of `Solver.feedback`.
DISTANCE, EAST, NORTH, CLEARANCE, DEPTH = range(5)
_PLANAR_POINTS = 25_000
_WALL = 200.0  # the cost of a unit of length outside the allowed set


def has_planar_law(mission: Mission) -> bool:
    """Whether it is a built-in system that can stop, and go every way."""
    low, high = mission.inputs.T
    if mission.dynamics.kind == UNICYCLE:
        return bool(low[0] <= 0 < high[0] and low[1] < 0 < high[1])
    can_rest = (mission.bounds[2:, 0] < 0).all() and (mission.bounds[2:, 1] > 0).all()
    return mission.dynamics.kind != ODE and bool((low < 0).all() and (high > 0).all() and can_rest)


class PlanarFields:
    def __init__(self, mission: Mission) -> None:
        self.mission, self.grid = mission, _planar_grid(mission)
        cell, stride = float(self.grid.spacing.max()), _top_speed(mission) * mission.dt
        self.berth = min(max(2 * stride, 3 * cell), 6 * cell)

    def variants(self, target: stl.Formula, keep: stl.Formula) -> list[tuple[Array, float]]:
        """Shortest paths that give edges a wide berth, and a narrow one."""
        grid, berth = self.grid, self.berth
        values, depth = self._on_plane(target)
        edges = distance_to_bounds(self.mission, grid).min(axis=1).reshape(grid.shape)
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


def distance_to_bounds(mission: Mission, grid: Grid) -> Array:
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
