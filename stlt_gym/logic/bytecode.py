"""Expressions as postfix code, so that a new mission compiles nothing."""

import math
from collections.abc import Sequence

import numpy as np

from .. import limits
from ..compiled import Array, inline_kernel, kernel, record, scratch
from .expression import BINARY, OPERATIONS, Expression, Number, Signal

INSTRUCTION = record(operation=np.int32, signal=np.int32, number=np.float64)
NUMBER, SIGNAL = -2, -1
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MINIMUM, MAXIMUM, ATAN2 = range(len(BINARY))
NEGATE, ABS, SQRT, EXP, LOG, SIN, COS, TAN, ASIN, ACOS, ATAN, TANH, SIGN = range(
    len(BINARY), len(OPERATIONS)
)
_CODES = {name: code for code, name in enumerate(OPERATIONS)}

# A comparison adds up to three levels to the deepest expression that the parser lets through.
new_stack = scratch(limits.FORMULA_DEPTH + 4)


def assemble(expression: Expression, names: Sequence[str]) -> list[tuple[int, int, float]]:
    """Rows of INSTRUCTION. A signal becomes its index in `names`."""
    if isinstance(expression, Number):
        return [(NUMBER, 0, expression.value)]
    if isinstance(expression, Signal):
        return [(SIGNAL, names.index(expression.name), 0.0)]
    rows = [row for argument in expression.arguments for row in assemble(argument, names)]
    return [*rows, (_CODES[expression.operation], 0, 0.0)]


@kernel
def run(code: Array, begin: int, end: int, signals: Array) -> float:
    """The value of code[begin:end]; NaN where it is undefined."""
    stack = new_stack()
    top = -1
    for index in range(begin, end):
        operation = code[index].operation
        if operation < 0:
            top += 1
            stack[top] = code[index].number if operation == NUMBER else signals[code[index].signal]
        elif operation < NEGATE:
            top -= 1
            stack[top] = binary(operation, stack[top], stack[top + 1])
        else:
            stack[top] = unary(operation, stack[top])
    return stack[0]


@inline_kernel
def binary(operation: int, left: float, right: float) -> float:
    if operation == ADD:
        return left + right
    if operation == SUBTRACT:
        return left - right
    if operation == MULTIPLY:
        return left * right
    if math.isnan(left) or math.isnan(right):
        return math.nan
    if operation == DIVIDE:
        return left / right if right != 0 else math.nan
    if operation == POWER:
        if right == 2:
            return left * left
        return math.nan if left == 0 and right < 0 else math.pow(left, right)
    if operation == MINIMUM:
        return min(left, right)
    if operation == MAXIMUM:
        return max(left, right)
    return math.atan2(left, right)


@inline_kernel
def unary(operation: int, value: float) -> float:
    if operation == NEGATE:
        return -value
    if operation == ABS:
        return abs(value)
    if operation == SQRT:
        return math.sqrt(value)
    if operation == EXP:
        return math.exp(value)
    if operation == LOG:
        return math.log(value)
    if operation == SIN:
        return math.sin(value)
    if operation == COS:
        return math.cos(value)
    if operation == TAN:
        return math.tan(value)
    if operation == ASIN:
        return math.asin(value)
    if operation == ACOS:
        return math.acos(value)
    if operation == ATAN:
        return math.atan(value)
    if operation == TANH:
        return math.tanh(value)
    return np.sign(value)
