"""One step of Riccati's recursion, as Gaussian elimination on whole rows.

A quadratic cost y' W y / 2 + w' y is the matrix [W w]. Its rows are padded to `row_width`.
"""

import numpy as np
import scipy.linalg

from stlt_gym.compiled import ROW_LANES, Array, add_lanes, inline_kernel, inner_kernel
from stlt_gym.systems.world import RobotRecord


def steady_gains(A: Array, B: Array, Q: Array) -> Array:
    """Where the recursion settles: K of u = K x, with a weight of 1 on u. NaN if it does not."""
    R = np.eye(B.shape[1])
    try:
        with np.errstate(all="ignore"):
            P = scipy.linalg.solve_discrete_are(A, B, Q, R)
            return -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    except (np.linalg.LinAlgError, ValueError):  # some state can neither be steered nor settle
        return np.full(B.T.shape, np.nan)


def row_width(size: int) -> int:
    """Room for `size` columns and a gradient."""
    return (size // ROW_LANES + 1) * ROW_LANES


@inline_kernel
def add_row(target: Array, row: int, weight: float, source: Array, other: int) -> None:
    """target[row] += weight * source[other], for two matrices of one width."""
    width = target.shape[1]
    if weight != 0:
        for at in range(0, width, ROW_LANES):
            add_lanes(target, row * width + at, weight, source, other * width + at)


@inline_kernel
def clear_rows(matrix: Array, begin: int, end: int) -> None:
    flat = matrix.reshape(matrix.size)
    for position in range(begin * matrix.shape[1], end * matrix.shape[1]):
        flat[np.uint64(position)] = 0.0


@inner_kernel
def substitute(W: Array, F: Array, WF: Array, size: int) -> None:
    """Turn a cost of y = F z into that of z: [W w] becomes F' [W F  w]. WF is working space."""
    clear_rows(WF, 0, size)
    for i in range(size):
        for j in range(size):
            add_row(WF, i, W[np.uint64(i), np.uint64(j)], F, j)
        WF[i, size] = W[i, size]
    clear_rows(W, 0, size)
    for i in range(size):
        for j in range(size):
            add_row(W, j, F[np.uint64(i), np.uint64(j)], WF, i)


@inner_kernel
def eliminate(W: Array, begin: int, size: int) -> None:
    """Minimise over the variables from `begin` on, whose block must be positive definite.

    Their rows become -[K 0 k], where K x + k is the minimiser. The other rows become the cost of x.
    """
    for pivot in range(begin, size):
        at = np.uint64(pivot)
        inverse = 1 / W[at, at]
        for column in range(size + 1):
            W[at, np.uint64(column)] *= inverse
        for row in range(size):
            if row != pivot:
                add_row(W, row, -W[np.uint64(row), at], W, pivot)
                W[np.uint64(row), at] = 0.0


@inline_kernel
def fix_variable(W: Array, at: int, value: float, size: int) -> None:
    """Give a variable a value, which `eliminate` will then find for it."""
    for other in range(size):
        W[other, size] += W[other, at] * value
        W[other, at] = W[at, other] = 0.0
    W[at, at], W[at, size] = 1.0, -value


@inner_kernel
def take_policy(robot: RobotRecord, W: Array, k: Array, K: Array) -> None:
    """Once a robot's actions are eliminated, move their rows to k and K. That leaves V in W."""
    n, size = robot.states, robot.states + robot.inputs
    for i in range(robot.inputs):
        channel = robot.input_axes[i]
        k[channel] = -W[n + i, size]
        for j in range(n):
            K[channel, robot.state_axes[j]] = -W[n + i, j]
    clear_rows(W, n, size)
    for i in range(n):  # rounding would otherwise grow on an unstable system
        for j in range(i):
            W[i, j] = W[j, i] = (W[i, j] + W[j, i]) / 2
