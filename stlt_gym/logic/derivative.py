"""A tape's derivatives, and bounds on what a linearisation leaves out.

Both need the values from `tape.run`.
"""

import math

import numpy as np

from ..compiled import LANES, Array, blend_lanes, inline_kernel, inner_kernel
from . import tape as ops
from .interval import BOTH, enclose, is_one_period
from .tape import Slot, Tape

_NUDGE = 1e-7  # for the slope of a polygon's or a map's depth, which no proof reads


@inline_kernel
def _partials(tape: Tape, slot: Slot) -> tuple[float, float, float]:
    """The derivative of a slot by each of its operands; at a kink, that of one side."""
    operation, a, b = slot.operation, tape.slots[slot.first].value, tape.slots[slot.second].value
    if operation == ops.MULADD:
        return 1.0, tape.slots[slot.third].value, b
    if operation == ops.MULTIPLY:
        return b, a, 0.0
    if operation == ops.ADD:
        return 1.0, 1.0, 0.0
    if operation == ops.SUBTRACT:
        return 1.0, -1.0, 0.0
    if operation == ops.NEGATE:
        return -1.0, 0.0, 0.0
    if operation == ops.WHERE:
        return 0.0, 1.0 * (a > 0), 1.0 * (a <= 0)
    if operation == ops.GAP:
        return (-1.0, 1.0, 0.0) if slot.value == b - a else (1.0, 0.0, -1.0)
    if operation == ops.POLYGON:  # by the point alone
        across = ops.polygon_depth(tape, slot.third, a + _NUDGE, b) - slot.value
        up = ops.polygon_depth(tape, slot.third, a, b + _NUDGE) - slot.value
        return across / _NUDGE, up / _NUDGE, 0.0
    if operation == ops.MAP:
        across = ops.map_depth(tape, slot.third, a + _NUDGE, a + _NUDGE, b, b) - slot.value
        up = ops.map_depth(tape, slot.third, a, a, b + _NUDGE, b + _NUDGE) - slot.value
        return across / _NUDGE, up / _NUDGE, 0.0
    first, second = _other_partials(operation, a, b, slot.value)
    return first if math.isfinite(first) else 0.0, second if math.isfinite(second) else 0.0, 0.0


@inner_kernel
def _other_partials(operation: int, a: float, b: float, value: float) -> tuple[float, float]:
    if operation == ops.SIN:
        return math.cos(a), 0.0
    if operation == ops.COS:
        return -math.sin(a), 0.0
    if operation == ops.DIVIDE:
        return 1 / b, -value / b
    if operation == ops.SQUARE:
        return 2 * a, 0.0
    if operation == ops.WRAP:
        return 1.0, 0.0
    if operation == ops.TAN:
        return 1 + value * value, 0.0
    if operation == ops.SINC:
        return (math.cos(a) - value) / a if abs(a) > 1e-4 else -a / 3, 0.0
    if operation == ops.NORM:
        return a / value, b / value
    if operation in (ops.MINIMUM, ops.MAXIMUM):
        return 1.0 * (value == a), 1.0 * (value != a)
    if operation == ops.ABS:
        return math.copysign(1.0, a), 0.0
    if operation == ops.SQRT:
        return 0.5 / value, 0.0
    if operation == ops.POWER:
        return b * math.pow(a, b - 1), value * math.log(a)
    if operation == ops.ATAN2:
        return b / (a * a + b * b), -a / (a * a + b * b)
    if operation == ops.MOD:
        return 1.0, np.rint((value - a) / b)
    if operation == ops.EXP:
        return value, 0.0
    if operation == ops.LOG:
        return 1 / a, 0.0
    if operation in (ops.ASIN, ops.ACOS):
        return (1.0 if operation == ops.ASIN else -1.0) / math.sqrt(1 - a * a), 0.0
    if operation == ops.ATAN:
        return 1 / (1 + a * a), 0.0
    return 1 - value * value if operation == ops.TANH else 0.0, 0.0


@inner_kernel
def add_gradient(tape: Tape, begin: int, end: int, result: int, adjoints: Array) -> None:
    """Reverse mode: add to each variable's adjoint the derivative of a segment's result by it."""
    for index in range(begin, end):
        adjoints[np.uint64(index)] = 0.0
    adjoints[result] += 1.0
    for index in range(end - 1, begin - 1, -1):
        slot, adjoint = tape.slots[np.uint64(index)], adjoints[np.uint64(index)]
        if adjoint != 0:
            p, q, r = _partials(tape, slot)
            adjoints[slot.first] += p * adjoint
            adjoints[slot.second] += q * adjoint
            adjoints[slot.third] += r * adjoint


@inline_kernel
def tangent_row(tape: Tape, slot: int) -> int:
    """A slot's row in a table of tangents. Constants share that of zero."""
    return slot + 0 if slot < tape.end else ops.ZERO


@inner_kernel
def differentiate(tape: Tape, begin: int, end: int, tangents: Array, is_bounded: bool) -> bool:
    """Forward mode: fill each slot's row of `tangents`, whose width is a multiple of LANES.

    If it `is_bounded`, also give each slot its range, and as `extra` a bound on its distance from
    its linearisation. Both hold while the variables stay in their ranges, and the result is
    defined. Returns whether every slot is sure to be.
    """
    width, is_defined = tangents.shape[1], True
    for index in range(begin, end):
        slot = tape.slots[np.uint64(index)]
        p, q, r = _partials(tape, slot)
        first = width * tangent_row(tape, slot.first)
        second = width * tangent_row(tape, slot.second)
        third = width * tangent_row(tape, slot.third)
        if slot.operation == ops.WHERE:  # the other branch may be undefined
            first = second = third = second if q else third
        for at in range(0, width, LANES):
            blend_lanes(
                tangents, width * index + at, (p, q, r), (first + at, second + at, third + at)
            )
        if is_bounded:
            _bound(tape, index, p, q, r)
            is_defined &= not slot.may_be_undefined
    return is_defined


@inline_kernel
def _bound(tape: Tape, index: int, p: float, q: float, r: float) -> None:
    """A slot's range and remainder, from its operands' and its derivatives by them."""
    slot = tape.slots[np.uint64(index)]
    a, b, c = tape.slots[slot.first], tape.slots[slot.second], tape.slots[slot.third]
    da, db, dc, operation = _deviation(a), _deviation(b), _deviation(c), slot.operation
    linear = _times(p, da) + _times(q, db) + _times(r, dc)
    if operation <= ops.NEGATE or ops.SIN <= operation <= ops.COS:
        own = da * db if operation == ops.MULTIPLY else db * dc if operation == ops.MULADD else 0.0
        if operation > ops.NEGATE:
            own = min(abs(slot.value) + da, 1.0) * da * da / 2
        slot.low, slot.high = slot.value - linear - own, slot.value + linear + own
        slot.may_be_undefined = False  # unless an operand is
    else:
        enclose(tape, index, index + 1, BOTH)
        # Whatever the operation, neither it nor its linearisation moves further than this.
        own, curvature = linear + _deviation(slot), _curvature(slot, a, b)
        own = curvature if curvature < own else own
    slot.extra = own + _times(p, a.extra) + _times(q, b.extra) + _times(r, c.extra)


@inline_kernel
def _deviation(slot: Slot) -> float:
    return max(slot.high - slot.value, slot.value - slot.low)


@inline_kernel
def _times(partial: float, size: float) -> float:
    return abs(partial) * size if partial != 0 else 0.0


@inner_kernel
def _curvature(slot: Slot, a: Slot, b: Slot) -> float:
    """Taylor's remainder of one operation; infinite where it has a kink or a jump."""
    operation, da, db = slot.operation, _deviation(a), _deviation(b)
    if operation == ops.DIVIDE:
        return _deviation(slot) * db / abs(b.value)
    if operation == ops.NORM:
        return (da * da + db * db) / (2 * slot.value)
    largest, size = max(-a.low, a.high), max(-slot.low, slot.high)
    second = math.inf  # a bound on the second derivative
    if operation == ops.EXP:
        second = size
    elif operation == ops.SQUARE:
        second = 2.0
    elif operation == ops.TAN:
        second = 2 * size * (1 + size * size)
    elif operation in (ops.SINC, ops.ATAN, ops.TANH):
        second = 1 / 3 if operation == ops.SINC else 0.77
    elif operation in (ops.ASIN, ops.ACOS) and largest < 1:
        second = largest / (1 - largest * largest) ** 1.5
    elif operation in (ops.SQRT, ops.LOG) and a.low > 0:
        second = 0.25 * a.low**-1.5 if operation == ops.SQRT else 1 / (a.low * a.low)
    elif operation == ops.POWER and db == 0 and (a.low > 0 or (b.value >= 2 and b.value % 1 == 0)):
        base = largest if b.value >= 2 else a.low
        second = abs(b.value * (b.value - 1)) * base ** (b.value - 2)
    elif operation == ops.ATAN2 and (b.low > 0 or a.low > 0 or a.high < 0):
        nearest = max(a.low, -a.high, 0.0) ** 2 + max(b.low, -b.high, 0.0) ** 2
        return (da * da + db * db) / (2 * nearest)
    elif operation in (ops.MINIMUM, ops.MAXIMUM):
        return 0.0 if a.low > b.high or b.low > a.high else math.inf
    elif operation in (ops.ABS, ops.WHERE):
        return 0.0 if a.low > 0 or a.high < 0 else math.inf
    elif operation == ops.MOD:
        return 0.0 if is_one_period(a.low, a.high, b.low, b.high) else math.inf
    return second * da * da / 2
