"""Arithmetic over named signals: the predicates' functions and users' ODEs.

Definitions make parts shared, so an expression may be exponentially larger written out than it is
in memory. Walk one with `fold` or `calls_in`, which visit a shared part once.
"""

from __future__ import annotations

import hashlib
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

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


@dataclass(frozen=True, eq=False)
class Call:
    """Two are equal if they are the same when written out, which their digests tell at once."""

    operation: str
    arguments: tuple[Expression, ...]
    digest: bytes = field(init=False, repr=False)
    depth: int = field(init=False, repr=False)
    size: int = field(init=False, repr=False)  # its operations, written out

    def __post_init__(self) -> None:
        calls = [argument for argument in self.arguments if isinstance(argument, Call)]
        content = repr((self.operation, *map(identity, self.arguments))).encode()
        vars(self).update(
            digest=hashlib.blake2b(content, digest_size=20).digest(),
            depth=1 + max((call.depth for call in calls), default=0),
            size=1 + sum(call.size for call in calls),
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def with_arguments(self, arguments: Sequence[Expression]) -> Call:
        """Itself, if these are its own, so that what is shared stays shared."""
        is_same = all(new is old for new, old in zip(arguments, self.arguments, strict=True))
        return self if is_same else replace(self, arguments=tuple(arguments))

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


@dataclass(frozen=True, eq=False)
class Named(Call):
    """A call that prints as the name that stands for it."""

    text: str = ""

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<{self.text}: {self.digest.hex()}>"


Expression = Number | Signal | Call
Result = TypeVar("Result")
Known = dict[int, tuple[Call, Result]]  # by `id`; holding the call keeps its id its own


def identity(expression: Expression) -> bytes | float | tuple[str, str]:
    """A short value that is the same for equal expressions only, in any process."""
    if isinstance(expression, Number):
        return float(expression.value) + 0.0  # -0.0 equals 0.0
    if isinstance(expression, Signal):
        return type(expression).__name__, expression.name
    return expression.digest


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
    own = _BINDING.get(expression.operation, 5) if type(expression) is Call else 5
    if isinstance(expression, Number) and text.startswith("-"):
        own = _BINDING["neg"]
    return f"({text})" if own < binding else text


def fold(
    expression: Expression,
    leaf: Callable[[Number | Signal], Result],
    call: Callable[[Call, list[Result]], Result],
    known: Known[Result] | None = None,
) -> Result:
    """A result for each part from those of its arguments, left to right, and once for each call.

    `known` carries the results over to other expressions that share parts with this one.
    """
    known = {} if known is None else known
    results: list[Result] = []
    waiting = [(expression, False)]
    while waiting:
        part, has_arguments = waiting.pop()
        if not isinstance(part, Call):
            results.append(leaf(part))
        elif has_arguments:
            first = len(results) - len(part.arguments)
            results[first:] = [call(part, results[first:])]
            known[id(part)] = part, results[-1]
        elif id(part) in known:
            results.append(known[id(part)][1])
        else:
            waiting += [(part, True), *((argument, False) for argument in part.arguments[::-1])]
    return results[0]


def calls_in(expression: Expression) -> list[Call]:
    """Its operations. A shared one comes once."""
    found: list[Call] = []
    fold(expression, lambda _: None, lambda call, _: found.append(call))
    return found


def signals_in(expression: Expression) -> Iterator[Signal]:
    """Every mention of a signal, left to right. Those in a shared part come once."""
    leaves: list[Number | Signal] = []
    fold(expression, leaves.append, lambda *_: None)
    return (leaf for leaf in leaves if isinstance(leaf, Signal))


def substitute(
    expression: Expression,
    replacement: Callable[[Signal], Expression],
    known: Known[Expression] | None = None,
) -> Expression:
    """The expression with each signal replaced, and what then reads no signal worked out."""

    def leaf(part: Number | Signal) -> Expression:
        return replacement(part) if isinstance(part, Signal) else part

    def call(part: Call, arguments: list[Expression]) -> Expression:
        changed = part.with_arguments(arguments)
        if changed is not part and all(isinstance(argument, Number) for argument in arguments):
            return Number(float(evaluate(changed, {})))
        return changed

    return fold(expression, leaf, call, known)


def evaluate(expression: Expression, signals: Mapping[str, Any]) -> Any:
    """The value on numbers or on whole arrays; NaN where it is undefined."""
    # Only named parts are shared. `fold` would keep an array for every part of a long log.
    named: dict[Named, Any] = {}

    def value(part: Expression) -> Any:
        if isinstance(part, Number):
            return np.float64(part.value)
        if isinstance(part, Signal):
            return signals[part.name]
        if not isinstance(part, Named):
            return OPERATIONS[part.operation](*map(value, part.arguments))
        if part not in named:
            named[part] = OPERATIONS[part.operation](*map(value, part.arguments))
        return named[part]

    with np.errstate(all="ignore"):
        return value(expression)


def is_affine(expression: Expression, names: frozenset[str]) -> bool:
    """Whether the expression, as written, is affine in these signals."""
    constant, affine, other = range(3)

    def leaf(part: Number | Signal) -> int:
        return affine if isinstance(part, Signal) and part.name in names else constant

    def call(part: Call, kinds: list[int]) -> int:
        keeps_kind = (
            max(kinds) == constant
            or part.operation in ("+", "-", "neg")
            or (part.operation == "*" and constant in kinds)
            or (part.operation == "/" and kinds[1] == constant)
            or (part.operation == "where" and kinds[0] == constant)
        )
        return max(kinds) if keeps_kind else other

    return fold(expression, leaf, call) != other
