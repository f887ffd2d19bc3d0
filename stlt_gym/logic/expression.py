"""Arithmetic over named signals: the predicates' functions and users' ODEs."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

CONSTANTS = {"pi": math.pi, "π": math.pi, "inf": math.inf}
_KEYWORDS = {"and", "or", "not", "implies", "until", "eventually", "always", "true", "false"}


def _divide(top: Any, bottom: Any) -> Any:
    # NaN rather than infinity, so that a division by zero is always reported.
    return np.where(bottom == 0, np.nan, np.divide(top, bottom))


def _power(base: Any, exponent: Any) -> Any:
    is_undefined = ((base == 0) & (exponent < 0)) | np.isnan(base) | np.isnan(exponent)
    return np.where(is_undefined, np.nan, np.power(base, exponent))


def _where(value: Any, above: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(value), np.nan, np.where(value > 0, above, otherwise))


BINARY: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": _divide,
    "^": _power,
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
    "mod": np.mod,
}
UNARY: dict[str, Any] = {
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "tanh": np.tanh,
    "sign": np.sign,
    "floor": np.floor,
}
OPERATIONS = BINARY | UNARY | {"where": _where}
_BINDING = {"+": 1, "-": 1, "*": 2, "/": 2, "neg": 3, "^": 4}


@dataclass(frozen=True)
class Number:
    value: float

    def __str__(self) -> str:
        return format_number(self.value)


@dataclass(frozen=True)
class Signal:
    name: str
    position: int = field(default=0, compare=False)

    def __str__(self) -> str:
        return format_name(self.name)


@dataclass(frozen=True)
class Distance(Signal):
    """`distance(red, blue)`. Only a mission knows which states that stands for."""

    robots: tuple[str, ...] = ()

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Call:
    operation: str
    arguments: tuple[Expression, ...]

    def __str__(self) -> str:
        binding = _BINDING.get(self.operation)
        if self.operation == "where":
            return "where({} > 0, {}, {})".format(*self.arguments)
        if binding is None:
            return f"{self.operation}({', '.join(map(str, self.arguments))})"
        if self.operation == "neg":
            return "-" + _bracket(self.arguments[0], binding + 1)
        left, right = self.arguments
        if self.operation == "^":
            return f"{_bracket(left, binding + 1)}^{_bracket(right, binding)}"
        return f"{_bracket(left, binding)} {self.operation} {_bracket(right, binding + 1)}"


Expression = Number | Signal | Call


def format_number(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(value)).removesuffix(".0")


def is_free_name(name: str) -> bool:
    """Whether this is one word, and no operator or constant."""
    reserved = name in ("F", "G", "U") or name in CONSTANTS or name.lower() in _KEYWORDS
    return re.fullmatch(r"[^\W\d]\w*", name) is not None and not reserved


def format_name(name: str) -> str:
    """The text that reads back as this name: in backticks, unless it is words joined by dots."""
    if is_free_name(name.partition(".")[0]) and re.fullmatch(r"\w+(\.\w+)*", name):
        return name
    return "`" + name.replace("`", "``") + "`"


def _bracket(expression: Expression, binding: int) -> str:
    text = str(expression)
    own = _BINDING.get(expression.operation, 5) if isinstance(expression, Call) else 5
    if isinstance(expression, Number) and text.startswith("-"):
        own = _BINDING["neg"]
    return f"({text})" if own < binding else text


def signals_in(expression: Expression) -> Iterator[Signal]:
    """Every mention of a signal, left to right."""
    if isinstance(expression, Signal):
        yield expression
    elif isinstance(expression, Call):
        for argument in expression.arguments:
            yield from signals_in(argument)


def substitute(expression: Expression, replace: Callable[[Signal], Expression]) -> Expression:
    """The expression with each signal replaced, and what then reads no signal worked out."""
    if not isinstance(expression, Call):
        return replace(expression) if isinstance(expression, Signal) else expression
    arguments = tuple(substitute(argument, replace) for argument in expression.arguments)
    if arguments == expression.arguments:
        return expression
    call = Call(expression.operation, arguments)
    if all(isinstance(argument, Number) for argument in arguments):
        return Number(float(evaluate(call, {})))
    return call


def evaluate(expression: Expression, signals: Mapping[str, Any]) -> Any:
    """The value on numbers or on whole arrays; NaN where it is undefined."""

    def value(part: Expression) -> Any:
        if isinstance(part, Number):
            return np.float64(part.value)
        if isinstance(part, Signal):
            return signals[part.name]
        return OPERATIONS[part.operation](*map(value, part.arguments))

    with np.errstate(all="ignore"):
        return value(expression)


def is_affine(expression: Expression, names: frozenset[str]) -> bool:
    """Whether the expression, as written, is affine in these signals."""

    def mentions(part: Expression) -> bool:
        return any(signal.name in names for signal in signals_in(part))

    if not isinstance(expression, Call) or not mentions(expression):
        return True
    arguments = expression.arguments
    allowed = (
        expression.operation in ("+", "-", "neg")
        or (expression.operation == "*" and not all(map(mentions, arguments)))
        or (expression.operation == "/" and not mentions(arguments[1]))
        or (expression.operation == "where" and not mentions(arguments[0]))
    )
    return allowed and all(is_affine(argument, names) for argument in arguments)
