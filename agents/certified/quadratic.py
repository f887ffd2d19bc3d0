"""The nearest point of a polyhedron: a small QP, solved within the filter's kernel."""

import math

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.systems.motion import new_vector

from .records import HalfSpaces

SOLVED = 1e-9  # a violation, as a distance between actions
_INDEPENDENT = 1e-10  # of its squared length: the part of a normal that the active ones leave

_new_matrix = scratch((limits.INPUTS + 1) ** 2)
_new_indices = scratch(limits.INPUTS + 1, np.int64)


@inline_kernel
def start_with_box(inputs: int, cuts: HalfSpaces) -> None:
    cuts.count, cuts.ends[0] = 2 * inputs, 0
    for row in range(cuts.count):
        cuts.offsets[row], cuts.ends[row + 1] = -1.0, row + 1
        cuts.terms[row].channel, cuts.terms[row].value = row // 2, 1 - 2 * (row % 2)


@inline_kernel
def add_half_space(inputs: int, normal: Array, offset: float, cuts: HalfSpaces) -> None:
    """Add `normal @ action >= offset`, if there is room."""
    length, end = math.sqrt(dot(inputs, normal, normal)), cuts.ends[cuts.count]
    if SOLVED < length < math.inf and cuts.count < len(cuts.offsets):
        for channel in range(inputs):
            cuts.terms[end].channel, cuts.terms[end].value = channel, normal[channel] / length
            end += normal[channel] != 0
        cuts.offsets[cuts.count], cuts.ends[cuts.count + 1] = offset / length, end
        cuts.count += 1


@inline_kernel
def admit(own: Array, cuts: HalfSpaces) -> None:
    """Move each half-space back until it holds an action, so that the QP is feasible."""
    for row in range(cuts.count):
        cuts.offsets[row] = min(cuts.offsets[row], _along(cuts, row, own))


@inline_kernel
def dot(size: int, a: Array, b: Array) -> float:
    total = 0.0
    for i in range(size):
        total += a[np.uint64(i)] * b[np.uint64(i)]
    return total


@inline_kernel
def _along(cuts: HalfSpaces, row: int, vector: Array) -> float:
    total = 0.0
    for position in range(cuts.ends[np.uint64(row)], cuts.ends[np.uint64(row + 1)]):
        term = cuts.terms[np.uint64(position)]
        total += term.value * vector[np.uint64(term.channel)]
    return total


@inner_kernel
def _add_scaled(
    inputs: int, inverse_Q: Array, cuts: HalfSpaces, row: int, weight: float, vector: Array
) -> None:
    """vector += weight * inverse_Q @ normal"""
    for term in cuts.terms[cuts.ends[row] : cuts.ends[row + 1]]:
        for channel in range(inputs):
            vector[channel] += weight * term.value * inverse_Q[np.uint64(term.channel), channel]


@inner_kernel
def project(
    inputs: int, inverse_Q: Array, cuts: HalfSpaces, proposal: Array, action: Array
) -> bool:
    """The action in the half-spaces that is nearest to the proposal, in the metric Q.

    This is the dual active-set method of Goldfarb and Idnani (1983). With N the active normals,
    L is the Cholesky factor of N' inverse_Q N. Returns whether it got there.
    """
    L = _new_matrix()[: (inputs + 1) ** 2].reshape(inputs + 1, inputs + 1)
    active, multipliers, count = _new_indices(), new_vector(), 0
    direction, shares = new_vector(), new_vector()
    for channel in range(inputs):
        action[channel] = proposal[channel]
    new = -1  # the row that is being made active
    for _ in range(8 * inputs + 8):
        if new < 0:
            worst, multipliers[count] = SOLVED, 0.0
            for row in range(cuts.count):
                violation = cuts.offsets[row] - _along(cuts, row, action)
                if violation > worst:
                    new, worst = row, violation
            if new < 0:
                return True
        active[count] = new
        rate = _split_normal(inputs, inverse_Q, cuts, active, count, L, direction, shares)
        length, dropped = math.inf, -1
        if rate > 0 and count < inputs:
            length = (cuts.offsets[new] - _along(cuts, new, action)) / rate
        for i in range(count):
            if shares[i] > 0 and multipliers[i] < length * shares[i]:
                length, dropped = multipliers[i] / shares[i], i
        if length == math.inf:
            return False
        for channel in range(inputs):
            action[channel] += length * direction[channel]
        for i in range(count):
            multipliers[i] -= length * shares[i]
        multipliers[count] += length
        if dropped < 0:
            L[count, count], count, new = math.sqrt(rate), count + 1, -1
        else:
            for i in range(dropped, count):
                active[i], multipliers[i] = active[i + 1], multipliers[i + 1]
            count -= 1
            _drop_row(L, dropped, count)
    return False


@inline_kernel
def _split_normal(
    inputs: int,
    inverse_Q: Array,
    cuts: HalfSpaces,
    active: Array,
    count: int,
    L: Array,
    direction: Array,
    shares: Array,
) -> float:
    """Split the new normal into `shares` of the active ones, and a direction that keeps them.

    It writes L's next row, and returns how fast that direction gains on the new half-space.
    """
    new = active[count]
    for channel in range(inputs):
        direction[channel] = 0.0
    _add_scaled(inputs, inverse_Q, cuts, new, 1.0, direction)
    whole = _along(cuts, new, direction)
    for i in range(count):
        L[count, i] = (_along(cuts, active[i], direction) - dot(i, L[i], L[count])) / L[i, i]
    for i in range(count - 1, -1, -1):
        total = L[count, i]
        for j in range(i + 1, count):
            total -= L[np.uint64(j), np.uint64(i)] * shares[np.uint64(j)]
        shares[i] = total / L[i, i]
        if total != 0:
            _add_scaled(inputs, inverse_Q, cuts, active[i], -shares[i], direction)
    rate = _along(cuts, new, direction)
    return rate if rate > _INDEPENDENT * whole else 0.0


@inline_kernel
def _drop_row(L: Array, dropped: int, count: int) -> None:
    """Close the gap, and make L triangular again by Givens rotations. `count` rows are left."""
    for i in range(dropped, count):
        for j in range(i + 2):
            L[i, j] = L[i + 1, j]
    for j in range(dropped, count):
        length = math.hypot(L[j, j], L[j, j + 1])
        cosine, sine = L[j, j] / length, L[j, j + 1] / length
        for i in range(j, count):
            a, b = L[i, j], L[i, j + 1]
            L[i, j], L[i, j + 1] = cosine * a + sine * b, cosine * b - sine * a
