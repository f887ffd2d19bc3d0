"""A tape on boxes: bounds that hold for every point inside at which the result is defined.

Where it may not be, the slot says so, as the decorations of IEEE 1788 do. Only a branch of `where`
that is never taken drops that. The ends are rounded as `tape.run` rounds, so its values are inside.
"""

import math

import numpy as np

from ..compiled import inline_kernel, inner_kernel
from . import tape as ops
from .tape import Slot, Tape, function, map_depth, polygon_depth, wrap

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
        is_doubtful = first.may_be_undefined | second.may_be_undefined
        is_doubtful |= slots[slot.third].may_be_undefined
        if operation == ops.SUBTRACT:
            low, high = a - d, b - c
        elif operation == ops.ADD:
            low, high = a + c, b + d
        elif operation == ops.NEGATE:
            low, high = -b, -a
        elif operation == ops.MULTIPLY:
            low, high = _product(a, b, c, d)
        elif operation == ops.MULADD:
            low, high = _product(c, d, slots[slot.third].low, slots[slot.third].high)
            low, high = a + low, b + high
        elif operation == ops.NORM:
            (a, b), (c, d) = _size(a, b), _size(c, d)
            low, high = math.sqrt(a * a + c * c), math.sqrt(b * b + d * d)
        elif operation == ops.GAP:
            top = slots[slot.third]
            low, high = max(c - b, a - top.high, (c - top.high) / 2), max(d - a, b - top.low)
        elif operation == ops.MAXIMUM:
            low, high = max(a, c), max(b, d)
        elif operation == ops.MINIMUM:
            low, high = min(a, c), min(b, d)
        elif operation == ops.ABS:
            low, high = _size(a, b)
        elif operation == ops.SQUARE:
            low, high = _size(a, b)
            low, high = low * low, high * high
        elif operation == ops.WHERE:
            other = slots[slot.third]
            low = c if a > 0 else other.low if b <= 0 else min(c, other.low)
            high = d if a > 0 else other.high if b <= 0 else max(d, other.high)
            is_doubtful = first.may_be_undefined | (second.may_be_undefined & (b > 0))
            is_doubtful |= other.may_be_undefined & (a <= 0)
        elif operation == ops.WRAP:
            low, high = wrap(a), wrap(b)
            if not b - a < math.pi:
                low, high = -math.pi, math.pi
            elif low > high:
                low = low if side == BEFORE_WRAP and not crossed else -math.pi
                high = high if side == AFTER_WRAP and not crossed else math.pi
                crossed = True
        elif operation == ops.POLYGON:
            low, high = _polygon(tape, slot.third, a, b, c, d)
        elif operation == ops.MAP:
            low, high = _map(tape, slot.third, a, b, c, d)
        else:
            low, high = _function(operation, a, b, c, d)
            is_doubtful |= _leaves_domain(operation, a, b, c, d)
        slot.low, slot.high = low if low == low else -math.inf, high if high == high else math.inf
        # A pole or an overflow: infinity may then meet zero, or itself.
        slot.may_be_undefined = is_doubtful | ((slot.high - slot.low == math.inf) & (low != high))
    return crossed


@inner_kernel
def bound_jumps(tape: Tape, begin: int, end: int) -> None:
    """After `enclose`, give each slot as `extra` how much of its range may be due to jumps.

    The variables' own `extra` count as such. So it also bounds how far apart two values are whose
    variables differ by no more than that.
    """
    for index in range(begin, end):
        slot = tape.slots[np.uint64(index)]
        a, b, c = tape.slots[slot.first], tape.slots[slot.second], tape.slots[slot.third]
        operation, jump = slot.operation, math.inf
        if operation in (ops.ADD, ops.SUBTRACT, ops.NEGATE):
            jump = a.extra + b.extra
        elif operation == ops.MULTIPLY:
            jump = _product_jump(a, b)
        elif operation == ops.MULADD:
            jump = a.extra + _product_jump(b, c)
        elif operation == ops.WHERE:
            jump = b.extra if a.low > 0 else c.extra if a.high <= 0 else math.inf
        elif not _may_jump(operation, a.low, a.high, b.low, b.high):
            jump = _smooth_change(slot, a, b) if a.extra + b.extra else 0.0
        slot.extra = min(jump, slot.high - slot.low) if slot.low != slot.high else 0.0


@inner_kernel
def _smooth_change(slot: Slot, a: Slot, b: Slot) -> float:
    """The operands' `extra`, times bounds on the derivatives by them; infinite if none is known."""
    operation, change = slot.operation, math.inf
    (least, size), (nearest, largest) = _size(slot.low, slot.high), _size(a.low, a.high)
    if operation == ops.DIVIDE:
        change = (a.extra + (size * b.extra if b.extra else 0.0)) / _size(b.low, b.high)[0]
    elif operation in (ops.MINIMUM, ops.MAXIMUM):
        change = max(a.extra, b.extra)
    elif operation == ops.NORM:
        change = math.hypot(a.extra, b.extra)
    elif operation == ops.ATAN2:
        change = math.hypot(a.extra, b.extra) / math.hypot(nearest, _size(b.low, b.high)[0])
    elif operation in (ops.SIN, ops.COS):
        change = a.extra * math.sqrt(1 - least * least)
    elif operation in (ops.ABS, ops.ATAN, ops.TANH, ops.SINC) or (
        operation == ops.MOD and not b.extra
    ):
        change = a.extra
    elif operation in (ops.ASIN, ops.ACOS):
        change = a.extra / math.sqrt(1 - largest * largest)
    elif operation == ops.TAN:
        change = a.extra * (1 + size * size)
    elif operation == ops.EXP:
        change = a.extra * size
    elif operation == ops.LOG:
        change = a.extra / nearest
    elif operation == ops.SQRT:
        change = math.sqrt(a.extra) if least == 0 else a.extra / (2 * least)
    elif operation == ops.SQUARE:
        change = a.extra * 2 * largest
    elif operation == ops.POWER and b.low == b.high:
        change = a.extra * abs(b.low) * math.pow(largest if b.low >= 1 else nearest, b.low - 1)
    return change if change == change else math.inf


@inline_kernel
def _product_jump(a: Slot, b: Slot) -> float:
    first = a.extra * max(-b.low, b.high) if a.extra else 0.0
    return first + (b.extra * max(-a.low, a.high) if b.extra else 0.0)


@inline_kernel
def _may_jump(operation: int, a: float, b: float, c: float, d: float) -> bool:
    if operation == ops.MOD:
        return not is_one_period(a, b, c, d)
    if operation == ops.ATAN2:
        return c <= 0 and a <= 0 <= b
    return operation in (ops.SIGN, ops.FLOOR)


@inline_kernel
def is_one_period(a: float, b: float, c: float, d: float) -> bool:
    """Whether mod is continuous on a box. A quotient may round wrongly at a period's end."""
    return c == d and b - a < abs(c) * (1 - 1e-9) and a % c <= b % c


@inline_kernel
def _leaves_domain(operation: int, a: float, b: float, c: float, d: float) -> bool:
    if operation in (ops.SQRT, ops.LOG):
        return a < 0
    if operation in (ops.ASIN, ops.ACOS):
        return a < -1 or b > 1
    if operation == ops.POWER:
        return a < 0 and (c != d or c % 1 != 0)
    return operation == ops.MOD and c <= 0 <= d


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
    if operation == ops.DIVIDE:
        p, q, r, s = a / c, a / d, b / c, b / d
        if c <= 0 <= d or p != p or q != q or r != r or s != s:
            return -math.inf, math.inf
        return min(p, q, r, s), max(p, q, r, s)
    if operation == ops.MOD:
        if is_one_period(a, b, c, d):
            return a % c, b % c
        return min(c, 0.0), max(d, 0.0)
    if operation == ops.SINC:
        a, b = _size(a, b)
        if b > math.pi:
            return _LEAST_SINC, 1.0
    elif operation == ops.SQRT or operation == ops.LOG:
        a = max(a, 0.0)
    elif operation == ops.ASIN or operation == ops.ACOS:
        a, b = max(a, -1.0), min(b, 1.0)
    elif operation == ops.TAN and not (b - a < 3 and math.tan(a) <= math.tan(b)):
        return -math.inf, math.inf
    elif operation == ops.ATAN2 and c <= 0 and a <= 0 <= b:
        return -math.pi, math.pi
    elif operation == ops.POWER and a <= 0:
        if (c < 0 <= b) or (c != d and a < 0):
            return -math.inf, math.inf
        if c != d or c % 1 != 0:
            a = 0.0
        elif c % 2 == 0:
            a, b = _size(a, b)
    is_wave = operation in (ops.SIN, ops.COS)
    if is_wave and math.tau <= b - a:
        return -1.0, 1.0
    # Between a wave's crests, what is left is monotonic in each argument: the corners bound it.
    low, high = math.inf, -math.inf
    for corner in range(2 if c == d else 4):
        value = function(operation, b if corner & 1 else a, d if corner & 2 else c)
        if value != value:
            return -math.inf, math.inf
        low, high = min(low, value), max(high, value)
    if is_wave:
        crest = math.pi / 2 if operation == ops.SIN else 0.0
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
    while corner.third != ops.ZERO:
        corner = slots[corner.third]
        x, y = slots[corner.first], slots[corner.second]
        if x.may_be_undefined or y.may_be_undefined or x.high - x.low + y.high - y.low == math.inf:
            return -math.inf, math.inf
        x.value, y.value = (x.low + x.high) / 2, (y.low + y.high) / 2
        across, up = max(x.high - x.value, x.value - x.low), max(y.high - y.value, y.value - y.low)
        drift = max(drift, math.sqrt(across * across + up * up))
    middle = polygon_depth(tape, first, (a + b) / 2, (c + d) / 2)
    reach = drift + math.sqrt((b - a) ** 2 + (d - c) ** 2) / 2
    return middle - reach, middle + reach


@inner_kernel
def _map(tape: Tape, table: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """The end that is nearer 0 is exact. The other is no further from it than the box is wide."""
    nearest, diagonal = map_depth(tape, table, a, b, c, d), math.sqrt((b - a) ** 2 + (d - c) ** 2)
    low = nearest if nearest > 0 else nearest - diagonal
    return low, nearest if nearest < 0 else nearest + diagonal
