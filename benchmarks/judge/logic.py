"""Robustness of a formula whose leaves are ("atom", function) and whose windows are in steps."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from .language import Function, Node, Signals, operands

FOREVER = 10**9  # steps


def in_steps(window: tuple[float, float], dt: float) -> tuple[int, int]:
    """The first and last sample inside, forgiving the rounding of 0.3 / 0.1."""
    low, high = window
    return math.ceil(low / dt - 1e-6), math.floor(min(high / dt + 1e-6, FOREVER))


def span(node: Node) -> int:
    """The last step that can matter."""
    own = node[1][1] if node[0] in ("F", "G", "U") else 0
    return own + max(map(span, operands(node)), default=0)


def literals(node: Node, sign: int = 1) -> Iterator[tuple[Function, int]]:
    """Each atom, with 1 where the formula wants it true and -1 where false."""
    if node[0] == "atom":
        yield node[1], sign
    for operand in operands(node):
        yield from literals(operand, -sign if node[0] == "!" else sign)


def robustness(formula: Node, signals: Signals, steps: int, refine: int = 1) -> float:
    """At time 0, from `refine` samples a step, with windows cut after `steps`.

    Where the signals end sooner, every atom takes the value that is worst for the formula.
    """
    length, known, seen = steps * refine + 1, len(signals["#time"]), {}

    def signal(node: Node, unknown: float) -> np.ndarray:
        kind = node[0]
        if kind == "atom":
            if node not in seen:
                seen[node] = np.broadcast_to(node[1](signals), known)[:length]
                if np.isnan(seen[node]).any():
                    raise ValueError("A predicate is undefined on this run.")
            return np.concatenate([seen[node], np.full(max(length - known, 0), unknown)])
        if kind == "!":
            return -signal(node[1], -unknown)
        parts = [signal(operand, unknown) for operand in operands(node)]
        if kind in ("&", "|"):
            return np.min(parts, axis=0) if kind == "&" else np.max(parts, axis=0)
        low, high = (end * refine for end in node[1])
        if kind == "U":
            return _until(*parts, low, high)
        return _most(parts[0], low, high) if kind == "F" else -_most(-parts[0], low, high)

    return float(signal(formula, -math.inf)[0])


def _ahead(values: np.ndarray, by: int) -> np.ndarray:
    return np.concatenate([values[by:], np.full(min(by, len(values)), -math.inf)])


def _most(values: np.ndarray, low: int, high: int) -> np.ndarray:
    """The greatest value from `low` to `high` samples ahead."""
    size = min(high - low + 1, len(values))
    greatest = maximum_filter1d(values, size, mode="constant", cval=-math.inf, origin=-(size // 2))
    return _ahead(greatest, low)


def _until(left: np.ndarray, right: np.ndarray, low: int, high: int) -> np.ndarray:
    """G[0,low] left & F[low,high] right & F[low,low](left U right), after Donzé, Ferrère and Maler.

    The until with no window doubles its reach at each turn.
    """
    kept, met, reach = left, np.minimum(left, right), 1
    while reach < len(left):
        met = np.maximum(met, np.minimum(kept, _ahead(met, reach)))
        kept, reach = np.minimum(kept, _ahead(kept, reach)), 2 * reach
    return np.min([-_most(-left, 0, low), _most(right, low, high), _ahead(met, low)], axis=0)
