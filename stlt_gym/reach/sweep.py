"""The grid solver's kernels: one semi-Lagrangian step of the Hamilton-Jacobi equation.

Where each input carries each grid point is worked out once. A step is then only interpolation,
and it is stable however many cells it crosses.
"""

import math
from typing import Annotated

import numpy as np

from .. import limits
from ..compiled import Array, kernel, wide_kernel
from ..records import Record
from ..systems.motion import advance_by, new_vector
from .grid import blend, locate, new_shares


class Successor(Record):
    """`corner` is stored as its complement where the successor lies off the grid."""

    corner: Annotated[int, np.int32]
    shares: Annotated[Array, np.uint8, limits.GRID_STATES]


_WHOLE = 255


@kernel
def find_successors(
    begin: int,
    end: int,
    worlds: Array,
    grids: Array,
    points: Array,
    controls: Array,
    step: float,
    successors: Array,
) -> None:
    after, shares = new_vector(), new_shares()
    for point in range(begin, end):
        for control in range(len(controls)):
            advance_by(worlds[0], points[point], controls[control], 0.0, step, after)
            corner, outside = locate(grids[0], after, shares)
            successor = successors[point, control]
            successor.corner = ~corner if outside else corner
            for axis in range(limits.GRID_STATES):
                successor.shares[axis] = int(shares[axis] * _WHOLE + 0.5)


@wide_kernel
def best_successors(
    begin: int,
    end: int,
    grids: Array,
    successors: Array,
    values: Array,
    prices: Array,
    leaving: float,
    result: Array,
    choices: Array,
) -> None:
    """For each point, the most that a control can reach, less its price, and which control.

    Leaving the grid costs `leaving` on top. The first control wins a tie.
    """
    grid, shares = grids[0], new_shares()
    for point in range(begin, end):
        best, choice = np.float32(-math.inf), 0
        row = successors[np.uint64(point)]
        for control in range(len(row)):
            successor, price = row[control], prices[control]
            corner = successor.corner
            if corner < 0:
                corner, price = ~corner, price + np.float32(leaving)
            for axis in range(limits.GRID_STATES):
                shares[axis] = np.float32(successor.shares[axis]) * np.float32(1 / _WHOLE)
            value = blend(grid, values, corner, shares) - price
            choice = control if value > best else choice
            best = max(best, value)
        result[np.uint64(point)], choices[np.uint64(point)] = best, choice
