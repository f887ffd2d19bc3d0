"""The signed distance to the blocked cells of a map, taken as closed squares. Lengths are in cells.

For each cell, a table has the run of like cells that it is part of, along its row. So each row's
nearest unlike cell is one look-up, and rows are searched outwards until none can be nearer.
The result is exact, and its cost depends on the distance and not on the number of corners.
"""

import math

import numpy as np

from ..compiled import Array, array_at, inline_kernel, inner_kernel

LONGEST_SIDE = 32_000  # so that a column's number fits the table's type
_BAND = 16  # rows that have one more entry in common, by which all may be passed over at once
_runs_at = array_at(np.int16)


def find_runs(blocked: Array) -> Array:
    """By column, and then by row and by band: a run's first column, and the one after its last.

    The second is negated if the run is blocked. The cells on the edge must be blocked.
    """
    width, bands = np.int16(len(blocked)), np.arange(0, blocked.shape[1], _BAND)
    columns, changes = np.arange(1, width, dtype=np.int16)[:, None], blocked[1:] != blocked[:-1]
    begins = np.pad(np.maximum.accumulate(changes * columns), [(1, 0), (0, 0)])
    ends = np.minimum.accumulate(np.where(changes, columns, width)[::-1])[::-1]
    ends = np.pad(ends, [(0, 1), (0, 0)], constant_values=width)
    # A band's run is what its rows' runs share; an empty one, if they are not all alike.
    some, every = (join.reduceat(blocked, bands, 1) for join in (np.logical_or, np.logical_and))
    begins = np.c_[begins, np.where(some == every, np.maximum.reduceat(begins, bands, 1), width)]
    ends = np.c_[ends, np.minimum.reduceat(ends, bands, 1)]
    return np.ascontiguousarray(np.dstack([begins, np.where(np.c_[blocked, some], -ends, ends)]))


@inner_kernel
def distance_to_unlike(
    address: int, width: int, height: int, left: float, right: float, bottom: float, top: float
) -> float:
    """From a box to the nearest cell unlike that of its lower left corner. Negative if free.

    The table lies at an address. Whatever is beyond it counts as its nearest cell, so as blocked.
    """
    if not (left <= right and bottom <= top):
        return math.nan
    size, home = 2 * (height + (height + _BAND - 1) // _BAND), _cell(bottom, height)
    runs = _runs_at(address, width * size)[size * _cell(left, width) :]
    is_blocked, nearest = runs[2 * home + 1] < 0, math.inf  # that is a squared distance
    for way in (1, -1):
        row, band = home - (way < 0), -1
        while 0 <= row < height:
            rise = max(row - top, bottom - (row + 1), 0.0)
            if rise * rise >= nearest:
                break
            if row // _BAND != band:
                band = row // _BAND
                gap = _gap(runs, height + band, is_blocked, width, left, right)
                if gap * gap + rise * rise >= nearest:
                    row = (band + 1) * _BAND if way > 0 else band * _BAND - 1
                    continue
            gap = _gap(runs, row, is_blocked, width, left, right)
            nearest, row = min(nearest, gap * gap + rise * rise), row + way
    return math.sqrt(nearest) if is_blocked else -math.sqrt(nearest)


@inline_kernel
def _gap(runs: Array, entry: int, is_blocked: bool, width: int, left: float, right: float) -> float:
    """Along a row, from a span to the nearest unlike cell."""
    begin, end = int(runs[np.uint64(2 * entry)]), int(runs[np.uint64(2 * entry + 1)])
    if (end < 0) != is_blocked:
        return 0.0
    before = left - begin if begin > 0 else math.inf
    return max(min(before, abs(end) - right if abs(end) < width else math.inf), 0.0)


@inline_kernel
def _cell(coordinate: float, count: int) -> int:
    return int(min(max(coordinate, 0.0), count - 1.0))
