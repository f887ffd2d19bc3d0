"""Where a roadmap's vertices lie, and which are joined. `room` gives the clearance at positions.

Among a few shapes, a coarse grid is soonest laid out. A map has more passages than such a grid
could resolve, and a robot with a sensor error needs all the room in each. For those, the vertices
lie along the middle of every passage: on the medial axis.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from stlt_gym.compiled import Array

from . import tuning

Room = Callable[[Array], Array]
_SAMPLES = {2: 5, 3: 3}  # along each side of a cell, to place its vertex
_AT_ONCE = 65_536  # positions, so that memory stays small


class Network(NamedTuple):
    points: Array
    reaches: Array  # a position that is within this of a vertex is in its sight
    pairs: Array  # each edge, in both directions


def on_grid(spans: Array, cells: int, room: Room, enough: float) -> Network:
    """One in each of about so many cells, placed so that a passage narrower than a cell has one."""
    lengths, dimensions = np.ptp(spans, axis=1), len(spans)
    shape = np.maximum(lengths * (cells / lengths.prod()) ** (1 / dimensions), 1).astype(int)
    while shape.prod() > tuning.MOST_CELLS:
        shape[shape.argmax()] //= 2
    corners, side = np.indices(shape).reshape(dimensions, -1).T, lengths / shape
    points = _centred(spans[:, 0] + (corners + 0.5) * side, side, room, enough)
    reach = range(-2, 3) if dimensions == 2 else range(-1, 2)
    offsets = [o for o in itertools.product(reach, repeat=dimensions) if math.gcd(*o) == 1]
    neighbours = corners[:, None] + np.array(offsets)
    own, which = np.nonzero(((neighbours >= 0) & (neighbours < shape)).all(axis=2))
    others = np.ravel_multi_index(tuple(neighbours[own, which].T), shape)
    return Network(points, np.zeros(len(points)), np.c_[own, others])


def on_medial_axis(spans: Array, resolution: float, room: Room) -> Network:
    """The centres of clear discs that cover it, the largest first. Those that touch are joined.

    `resolution` is that of the finest map, or infinite if there is none.
    """
    finest, coarsest = np.sqrt(np.ptp(spans, axis=1).prod() / np.array(tuning.RIDGE_SAMPLES))
    side = min(np.clip(finest, *np.multiply(tuning.RIDGE_SPACINGS, resolution)), coarsest)
    across, up = (np.arange(low + side / 2, high + 2 * side, side) for low, high in spans)
    strips = np.array_split(across, 1 + len(across) * len(up) // _AT_ONCE)
    rooms = np.concatenate(
        [room(np.c_[own.repeat(len(up)), np.tile(up, len(own))]) for own in strips]
    )
    rooms = np.nan_to_num(rooms, nan=-1.0).reshape(len(across), len(up))
    for places, (low, high) in zip((across[:, None], up), spans, strict=True):
        rooms = np.minimum(
            rooms, np.minimum(places - low, high - places)
        )  # so every way has a ridge
    # A distance rises at a slope of 1, but where two walls are as near as each other.
    is_ridge = (rooms > 0) & (np.hypot(*np.gradient(rooms, side)) < tuning.RIDGE_SLOPE)
    columns, rows = np.nonzero(is_ridge)
    ridge, rooms = np.c_[across[columns], up[rows]], rooms[is_ridge]
    tree, is_open, chosen = KDTree(ridge), np.ones(len(ridge), bool), []
    for index in np.argsort(-rooms, kind="stable").tolist():
        if is_open[index]:
            chosen.append(index)
            radius = max(tuning.RIDGE_COVER * rooms[index], side)
            is_open[tree.query_ball_point(ridge[index], radius)] = False
    points = _centred(ridge[chosen], np.full(2, side), room, _SAMPLES[2] * side)
    rooms = room(points)
    lengths = tuning.RIDGE_LINK * rooms + side
    near = KDTree(points).query_ball_point(points, 2 * lengths)
    own, others = (
        np.repeat(range(len(near)), [*map(len, near)]),
        np.concatenate([*near, []]).astype(int),
    )
    gaps = np.linalg.norm(points[own] - points[others], axis=1)
    pairs = np.c_[own, others][(gaps <= lengths[own] + lengths[others]) & (own != others)]
    return Network(points, rooms, np.unique(np.r_[pairs, pairs[:, ::-1]], axis=0))


def _centred(points: Array, side: Array, room: Room, enough: float) -> Array:
    """Each point that is near an obstacle, moved to the most room in a cell around it."""
    count, dimensions, rooms = _SAMPLES[len(side)], len(side), room(points)
    within = (np.indices([count] * dimensions).reshape(dimensions, -1).T + 0.5) / count - 0.5
    is_near = ~((rooms >= enough) | (rooms < -np.linalg.norm(side) / 2))
    trials = points[is_near, None] + within * side
    scores = np.nan_to_num(room(trials.reshape(-1, dimensions)), nan=-1.0).clip(max=enough)
    scores = scores.reshape(-1, len(within)) - 1e-3 * enough * np.abs(within).sum(axis=1)
    points[is_near] = trials[np.arange(len(trials)), scores.argmax(axis=1)]
    return points
