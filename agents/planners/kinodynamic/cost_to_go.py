"""About how many steps a set is away: by its depth, and by the shortest way round the obstacles.

That way is found on a grid over a robot's position, or else over the few states that its rules
read. It guides the tree, and nothing rests on it.
"""

import itertools
import math
from typing import Annotated, NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import dijkstra

from stlt_gym.compiled import Array, inner_kernel
from stlt_gym.records import Record
from stlt_gym.systems.motion import advance_rows
from stlt_gym.systems.world import World, copy_worlds

from ..layout import Layout
from . import tuning
from .progression import list_operators

_QUICK = 0.9  # the quantile of a depth's change in a step that counts as its pace


class Grid(Record):
    dimensions: int  # 0 if there is none
    axes: Annotated[Array, np.int64, 3]
    shape: Annotated[Array, np.int64, 3]
    low: Annotated[Array, 3]
    side: Annotated[Array, 3]
    begin: int  # in `steps`


class CostToGo(NamedTuple):
    operators: Array
    clauses: Array  # of their sets
    paces: Array  # by clause: its depth's change in a quick step
    grids: Array  # by operator
    steps: Array  # from each cell of each grid


def new_cost_to_go(layout: Layout, parameters: Array) -> CostToGo:
    operators, clauses = list_operators(layout.specification)
    grids, tables = np.zeros(len(operators), Grid.dtype), [np.zeros(0)]
    is_rule, masks = layout.is_rule, layout.outlines["robots"]
    for robot, position in enumerate(layout.positions):
        is_own = layout.is_static & (masks == 1 << robot)
        read = layout.reads[is_own & is_rule, : layout.count].sum(axis=0)
        axes = position if len(position) > 1 else np.flatnonzero(read).tolist()
        if not (1 < len(axes) <= 3 and read[axes].any()):
            continue
        is_own &= layout.reads[:, axes].any(axis=1)
        sets = {index: clauses[own["begin"] : own["end"]] for index, own in enumerate(operators)}
        sets = {index: own[is_own[own]] for index, own in sets.items()}
        goals = {index: own for index, own in sets.items() if not is_rule[own].all()}
        grid = _new_grid(layout, axes)
        rules = np.flatnonzero(is_own & is_rule)
        room, *depths = _depths_on(grid, layout, parameters, [rules, *goals.values()])
        graph = _link(grid, layout, np.where(room >= 0, 1.0, tuning.BLOCKED))
        nearest = _nearest_free(room.reshape(grid["shape"][: len(axes)]) >= 0)
        for index, depth in zip(goals, depths, strict=True):
            grid["begin"] = sum(map(len, tables))
            grids[index], inside = grid, np.flatnonzero(depth >= min(depth.max(), 0.0))
            steps = dijkstra(graph, directed=False, indices=inside, min_only=True)
            tables.append(steps[nearest])
    return CostToGo(operators, clauses, _paces(layout), grids, np.concatenate(tables))


def _paces(layout: Layout) -> Array:
    states, inputs, times, parameters = layout.model.samples
    after = np.zeros(states.shape)
    advance_rows(copy_worlds(layout.specification.worlds), states, inputs, times, parameters, after)
    with np.errstate(invalid="ignore"):
        changes = np.abs(layout.depths(after, parameters) - layout.depths(states, parameters))
    paces = np.quantile(np.nan_to_num(changes, posinf=0.0), _QUICK, axis=0)
    return np.maximum(paces, layout.outlines["scale"] / layout.mission.steps)


def _new_grid(layout: Layout, axes: list[int]) -> Grid:
    """Its cells take about as long to cross along each axis."""
    grid, count = np.zeros(1, Grid.dtype)[0], len(axes)
    crossings = 1 / np.maximum(layout.changes[axes] / layout.sides[axes], 1 / tuning.CELLS)
    shape = np.maximum(crossings * (tuning.CELLS / crossings.prod()) ** (1 / count), 2).astype(int)
    grid["dimensions"], grid["axes"][:count], grid["shape"][:count] = count, axes, shape
    grid["low"][:count] = layout.model.workspace[axes, 0]
    grid["side"][:count] = layout.sides[axes] / shape
    return grid


def _depths_on(grid: Grid, layout: Layout, parameters: Array, sets: list[Array]) -> Array:
    """By set and cell: the most depth that it has there, over some draws of the other states."""
    count, (low, high) = grid["dimensions"], layout.model.workspace.T
    axes, rng = grid["axes"][:count], np.random.default_rng(0)
    cells = np.indices(grid["shape"][:count]).reshape(count, -1).T
    reads_others = np.delete(layout.reads[np.concatenate(sets)], axes, axis=1).any()
    best = np.full((len(sets), len(cells)), -np.inf)
    for _ in range(tuning.DRAWS if reads_others else 1):
        states = rng.uniform(low, high, (len(cells), layout.count))
        states[:, axes] = grid["low"][:count] + (cells + 0.5) * grid["side"][:count]
        depths = layout.depths(states, parameters) - layout.terms["margin"]
        best = np.fmax(best, [depths[:, own].min(axis=1) for own in sets])
    return best


def _link(grid: Grid, layout: Layout, slowness: Array) -> sparse.csr_array:
    """The steps from each cell to those around it, at twice the states' typical rates."""
    count = grid["dimensions"]
    axes, shape = grid["axes"][:count], grid["shape"][:count]
    cells, wraps = np.indices(shape).reshape(count, -1).T, _wraps(layout, axes)
    crossings = grid["side"][:count] / (2 * layout.scales["columns"]["change"][0, axes])
    edges = []
    for offset in itertools.product((-1, 0, 1), repeat=count):
        if offset > (0,) * count:
            beside = np.where(wraps, (cells + offset) % shape, cells + offset)
            here = np.flatnonzero(((beside >= 0) & (beside < shape)).all(axis=1))
            there = np.ravel_multi_index(tuple(beside[here].T), shape)
            steps = np.linalg.norm(offset * crossings) * (slowness[here] + slowness[there]) / 2
            edges.append((steps, here, there))
    steps, *ends = map(np.concatenate, zip(*edges, strict=True))
    return sparse.csr_array((steps, [end.astype(np.int32) for end in ends]), (len(cells),) * 2)


def _nearest_free(is_free: Array) -> Array:
    """For each cell. A path by a wall is then not scored as if it were in it, or behind it."""
    is_blocked = ~is_free & is_free.any()
    places = ndimage.distance_transform_edt(is_blocked, return_distances=False, return_indices=True)
    return np.ravel_multi_index(tuple(places), is_free.shape).ravel()


def _wraps(layout: Layout, axes: Array) -> Array:
    return np.isin(axes, layout.model.angles) & np.isclose(layout.sides[axes], math.tau)


@inner_kernel
def steps_from(world: World, grid: Grid, steps: Array, state: Array) -> float:
    """Interpolate a grid's table."""
    total = 0.0
    for corner in range(1 << grid.dimensions):
        weight, cell = 1.0, 0
        for own in range(grid.dimensions):
            axis, size, is_above = grid.axes[own], grid.shape[own], corner >> own & 1
            offset = state[axis] - grid.low[own]
            place = (offset % math.tau if world.periodic[axis] else offset) / grid.side[own] - 0.5
            place = min(max(place, 0.0), size - 1.0)
            weight *= place % 1 if is_above else 1 - place % 1
            cell = cell * size + min(int(place) + is_above, size - 1)
        total += weight * steps[grid.begin + cell]
    return total
