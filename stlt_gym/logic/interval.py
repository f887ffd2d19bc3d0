"""Postfix code on boxes: bounds that hold for every point inside."""

import math

from ..compiled import Array, kernel
from .bytecode import (
    ABS,
    ACOS,
    ADD,
    ASIN,
    ATAN2,
    COS,
    DIVIDE,
    LOG,
    NEGATE,
    NUMBER,
    POWER,
    SIGNAL,
    SIN,
    SQRT,
    SUBTRACT,
    TAN,
    binary,
    new_stack,
    unary,
)


@kernel
def enclose(code: Array, begin: int, end: int, low: Array, high: Array) -> tuple[float, float]:
    """Bounds on code[begin:end] while each signal lies between its `low` and `high`."""
    lows, highs = new_stack(), new_stack()
    top = -1
    for index in range(begin, end):
        operation = code[index].operation
        if operation == NUMBER:
            top += 1
            least = most = code[index].number
        elif operation == SIGNAL:
            top += 1
            least, most = low[code[index].signal], high[code[index].signal]
        elif operation < NEGATE:
            top -= 1
            least, most = _binary(operation, lows[top], highs[top], lows[top + 1], highs[top + 1])
        else:
            least, most = _unary(operation, lows[top], highs[top])
        lows[top] = -math.inf if math.isnan(least) else least
        highs[top] = math.inf if math.isnan(most) else most
    return lows[0], highs[0]


@kernel
def _binary(operation: int, a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """Bounds on [a, b] combined with [c, d]."""
    if operation == ADD:
        return a + c, b + d
    if operation == SUBTRACT:
        return a - d, b - c
    if operation == ATAN2 and c <= 0 and a <= 0 <= b:
        return -math.pi, math.pi
    if operation == DIVIDE and c <= 0 <= d:
        return -math.inf, math.inf
    if operation == POWER and a <= 0:
        whole = c == d and c % 1 == 0
        if (c < 0 <= b) or (c != d and a < 0):
            return -math.inf, math.inf
        if not whole:
            a = 0.0
        elif c % 2 == 0:
            a, b = _unary(ABS, a, b)
    # What is left is monotonic in each argument, so the corners bound it.
    least, most = math.inf, -math.inf
    for corner in range(4):
        value = binary(operation, b if corner & 1 else a, d if corner & 2 else c)
        if math.isnan(value):
            return -math.inf, math.inf
        least, most = min(least, value), max(most, value)
    return least, most


@kernel
def _unary(operation: int, a: float, b: float) -> tuple[float, float]:
    if operation in (SQRT, LOG):
        a = max(a, 0.0)
    elif operation in (ASIN, ACOS):
        a, b = max(a, -1.0), min(b, 1.0)
    elif operation == TAN and _passes(a, b, math.pi / 2, math.pi):
        return -math.inf, math.inf
    least, most = unary(operation, a), unary(operation, b)
    if least > most:
        least, most = most, least
    if operation == ABS and a <= 0 <= b:
        least = 0.0
    elif operation in (SIN, COS):
        crest = math.pi / 2 if operation == SIN else 0.0
        most = 1.0 if _passes(a, b, crest, math.tau) else most
        least = -1.0 if _passes(a, b, crest + math.pi, math.tau) else least
    return least, most


@kernel
def _passes(a: float, b: float, point: float, period: float) -> bool:
    """Whether [a, b] holds the point or one of its repeats."""
    return not b - a < period or (point - a) % period <= b - a
