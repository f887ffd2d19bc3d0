"""A tape on boxes: bounds that hold for every point inside at which the result is defined."""

import math

import numpy as np

from ..compiled import inline_kernel, inner_kernel
from .tape import (
    ABS,
    ACOS,
    ADD,
    ASIN,
    ATAN2,
    COS,
    DIVIDE,
    GAP,
    LOG,
    MAXIMUM,
    MINIMUM,
    MOD,
    MULADD,
    MULTIPLY,
    NEGATE,
    NORM,
    POLYGON,
    POWER,
    SIN,
    SINC,
    SQRT,
    SQUARE,
    SUBTRACT,
    TAN,
    WHERE,
    WRAP,
    ZERO,
    Tape,
    function,
    polygon_depth,
    wrap,
)

# A range of angles that crosses the wrap is two ranges. These say which one to take.
BOTH, BEFORE_WRAP, AFTER_WRAP = range(3)
_LEAST_SINC = -0.22


@inner_kernel
def enclose(tape: Tape, begin: int, end: int, side: int) -> bool:
    """Give each slot from `begin` to `end` its `low` and `high`, from those of the variables.

    `side` applies to the first angle that crosses the wrap. Returns whether one did.
    """
    slots, crossed = tape.slots, False
    for index in range(begin, end):
        slot = slots[np.uint64(index)]
        operation, first, second = slot.operation, slots[slot.first], slots[slot.second]
        a, b, c, d = first.low, first.high, second.low, second.high
        if operation == SUBTRACT:
            low, high = a - d, b - c
        elif operation == ADD:
            low, high = a + c, b + d
        elif operation == NEGATE:
            low, high = -b, -a
        elif operation == MULTIPLY:
            low, high = _product(a, b, c, d)
        elif operation == MULADD:
            low, high = _product(c, d, slots[slot.third].low, slots[slot.third].high)
            low, high = a + low, b + high
        elif operation == NORM:
            (a, b), (c, d) = _size(a, b), _size(c, d)
            low, high = math.sqrt(a * a + c * c), math.sqrt(b * b + d * d)
        elif operation == GAP:
            top = slots[slot.third]
            low, high = max(c - b, a - top.high, (c - top.high) / 2), max(d - a, b - top.low)
        elif operation == MAXIMUM:
            low, high = max(a, c), max(b, d)
        elif operation == MINIMUM:
            low, high = min(a, c), min(b, d)
        elif operation == ABS:
            low, high = _size(a, b)
        elif operation == SQUARE:
            low, high = _size(a, b)
            low, high = low * low, high * high
        elif operation == WHERE:
            other = slots[slot.third]
            low = c if a > 0 else other.low if b <= 0 else min(c, other.low)
            high = d if a > 0 else other.high if b <= 0 else max(d, other.high)
        elif operation == WRAP:
            low, high = wrap(a), wrap(b)
            if not b - a < math.pi:
                low, high = -math.pi, math.pi
            elif low > high:
                low = low if side == BEFORE_WRAP and not crossed else -math.pi
                high = high if side == AFTER_WRAP and not crossed else math.pi
                crossed = True
        elif operation == POLYGON:
            low, high = _polygon(tape, slot.third, a, b, c, d)
        else:
            low, high = _function(operation, a, b, c, d)
        slot.low, slot.high = low if low == low else -math.inf, high if high == high else math.inf
    return crossed


@inline_kernel
def _size(a: float, b: float) -> tuple[float, float]:
    return max(a, -b, 0.0), max(-a, b)


@inline_kernel
def _product(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    p, q, r, s = a * c, a * d, b * c, b * d
    if p != p or q != q or r != r or s != s:
        return -math.inf, math.inf
    return min(p, q, r, s), max(p, q, r, s)


@inner_kernel
def _function(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Bounds on a function of [a, b], or of [a, b] and [c, d]."""
    if operation == DIVIDE:
        if c <= 0 <= d:
            return -math.inf, math.inf
        return _product(a, b, 1 / d, 1 / c)
    if operation == MOD:
        if c == d and np.floor(a / c) == np.floor(b / c) and b - a < abs(c):
            return a % c, b % c
        return min(c, 0.0), max(d, 0.0)
    if operation == SINC:
        a, b = _size(a, b)
        if b > math.pi:
            return _LEAST_SINC, 1.0
    elif operation == SQRT or operation == LOG:  # noqa: SIM109
        a = max(a, 0.0)
    elif operation == ASIN or operation == ACOS:  # noqa: SIM109
        a, b = max(a, -1.0), min(b, 1.0)
    elif operation == TAN and _passes(a, b, math.pi / 2, math.pi):
        return -math.inf, math.inf
    elif operation == ATAN2 and c <= 0 and a <= 0 <= b:
        return -math.pi, math.pi
    elif operation == POWER and a <= 0:
        if (c < 0 <= b) or (c != d and a < 0):
            return -math.inf, math.inf
        if c != d or c % 1 != 0:
            a = 0.0
        elif c % 2 == 0:
            a, b = _size(a, b)
    is_wave = operation in (SIN, COS)
    if is_wave and not b - a < math.tau:
        return -1.0, 1.0
    # Between a wave's crests, what is left is monotonic in each argument: the corners bound it.
    low, high = math.inf, -math.inf
    for corner in range(2 if c == d else 4):
        value = function(operation, b if corner & 1 else a, d if corner & 2 else c)
        if value != value:
            return -math.inf, math.inf
        low, high = min(low, value), max(high, value)
    if is_wave:
        crest = math.pi / 2 if operation == SIN else 0.0
        high = 1.0 if _passes(a, b, crest, math.tau) else high
        low = -1.0 if _passes(a, b, crest + math.pi, math.tau) else low
    return low, high


@inline_kernel
def _passes(a: float, b: float, point: float, period: float) -> bool:
    """Whether [a, b] holds the point or one of its repeats."""
    return not b - a < period or point + period * np.ceil((a - point) / period) <= b


@inner_kernel
def _polygon(tape: Tape, first: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """A signed distance changes no faster than the point and the corners move."""
    slots, drift = tape.slots, 0.0
    corner = slots[first]
    while corner.third != ZERO:
        corner = slots[corner.third]
        x, y = slots[corner.first], slots[corner.second]
        if not (x.low <= x.value <= x.high and y.low <= y.value <= y.high):
            x.value, y.value = (x.low + x.high) / 2, (y.low + y.high) / 2
        across, up = max(x.high - x.value, x.value - x.low), max(y.high - y.value, y.value - y.low)
        drift = max(drift, math.sqrt(across * across + up * up))
    middle = polygon_depth(tape, first, (a + b) / 2, (c + d) / 2)
    reach = drift + math.sqrt((b - a) ** 2 + (d - c) ** 2) / 2
    return middle - reach, middle + reach
