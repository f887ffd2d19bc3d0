"""Rewriting the arguments of functions with a domain, so that their ranges stay within it.

In `where(x > 1, sqrt(x - 1), 0)` the root becomes `sqrt(max(x, 1) - 1)`, which is defined on a box
that crosses x = 1. In `sqrt(x*x + 1)` the product becomes a square. Each value that is used stays
the same to the last bit.
"""

import math
from collections.abc import Iterator

from .expression import Call, Expression, Number

_PARTIAL = ("/", "^", "sqrt", "log", "asin", "acos", "mod")
Fact = tuple[Expression, str, Expression]  # a term, and the "max" or "min" that leaves it as it is


def guarded(call: Call) -> Call:
    if call.operation in _PARTIAL:
        return Call(call.operation, tuple(map(_with_squares, call.arguments)))
    if call.operation != "where":
        return call
    condition, above, otherwise = call.arguments
    return Call(
        "where",
        (
            condition,
            _clip(above, list(_facts(condition, "max", is_strict=True)), False),
            _clip(otherwise, list(_facts(condition, "min", is_strict=False)), False),
        ),
    )


def _with_squares(part: Expression) -> Expression:
    if not isinstance(part, Call):
        return part
    inner = tuple(map(_with_squares, part.arguments))
    if part.operation == "*" and inner[0] == inner[1]:
        return Call("^", (inner[0], Number(2.0)))
    return Call(part.operation, inner)


def _facts(term: Expression, side: str, is_strict: bool) -> Iterator[Fact]:
    """What follows if a term is at least 0 ("max") or at most 0 ("min")."""
    other = "min" if side == "max" else "max"
    yield from _bounded(term, side, Number(0.0), is_strict)
    match term:
        case Call("neg", (inner,)):
            yield from _facts(inner, other, is_strict)
        case Call("-", (a, b)):
            yield from _bounded(Call("-", (b, a)), other, Number(0.0), is_strict)
            yield from _bounded(a, side, b, is_strict)
            yield from _bounded(b, other, a, is_strict)
        case Call(operation, parts) if operation == other:  # a conjunction
            for part in parts:
                yield from _facts(part, side, is_strict)


def _bounded(term: Expression, side: str, bound: Expression, is_strict: bool) -> Iterator[Fact]:
    if isinstance(term, Number):
        return
    if is_strict and isinstance(bound, Number):
        bound = Number(math.nextafter(bound.value, math.inf if side == "max" else -math.inf))
    yield term, side, bound
    if isinstance(term, Call) and term.operation == "abs" and side == "min":
        yield term.arguments[0], "min", bound
        yield term.arguments[0], "max", Call("neg", (bound,))


def _clip(part: Expression, facts: list[Fact], is_argument: bool) -> Expression:
    """Only the arguments of functions with a domain need it."""
    clipped = part
    if isinstance(part, Call):
        is_inside = is_argument or part.operation in _PARTIAL
        inner = tuple(_clip(argument, facts, is_inside) for argument in part.arguments)
        clipped = Call(part.operation, inner)
    for term, side, bound in facts:
        if is_argument and term == part:
            clipped = Call(side, (clipped, bound))
    return clipped
