"""Rewriting the arguments of functions with a domain, so that their ranges stay within it.

In `where(x > 1, sqrt(x - 1), 0)` the root becomes `sqrt(max(x, 1) - 1)`, which is defined on a box
that crosses x = 1. In `sqrt(x*x + 1)` the product becomes a square. Each value that is used stays
the same to the last bit.
"""

import math
from collections.abc import Iterable, Iterator

from .expression import Call, Expression, Known, Number, calls_in, fold

_PARTIAL = ("/", "^", "sqrt", "log", "asin", "acos", "mod")
# Each `where` makes two forms of a part that its branches share, so a chain of definitions may make
# exponentially many. Past this much work they are left alone, which only widens their ranges.
_MOST_PARTS = 200_000
Fact = tuple[Expression, str, Expression]  # a term, and the "max" or "min" that leaves it as it is


class Guards:
    """Rewrites the calls of one tape."""

    def __init__(self) -> None:
        self._squared: Known[Expression] = {}
        self._parts_left = _MOST_PARTS

    def guarded(self, call: Call) -> Call:
        if call.operation in _PARTIAL:
            return call.with_arguments(
                [fold(a, lambda leaf: leaf, _with_squares, self._squared) for a in call.arguments]
            )
        if call.operation != "where" or self._parts_left < 0:
            return call
        self._parts_left -= len(calls_in(call))
        condition, above, otherwise = call.arguments
        above = _clip(above, _facts(condition, "max", is_strict=True, seen=set()))
        otherwise = _clip(otherwise, _facts(condition, "min", is_strict=False, seen=set()))
        return Call("where", (condition, above, otherwise))


def _with_squares(call: Call, inner: list[Expression]) -> Expression:
    if call.operation == "*" and inner[0] == inner[1]:
        return Call("^", (inner[0], Number(2.0)))
    return call.with_arguments(inner)


def _facts(
    term: Expression, side: str, is_strict: bool, seen: set[tuple[Expression, str]]
) -> Iterator[Fact]:
    """What follows if a term is at least 0 ("max") or at most 0 ("min")."""
    if (term, side) in seen:
        return
    seen.add((term, side))
    other = "min" if side == "max" else "max"
    yield from _bounded(term, side, Number(0.0), is_strict)
    match term:
        case Call("neg", (inner,)):
            yield from _facts(inner, other, is_strict, seen)
        case Call("-", (a, b)):
            yield from _bounded(Call("-", (b, a)), other, Number(0.0), is_strict)
            yield from _bounded(a, side, b, is_strict)
            yield from _bounded(b, other, a, is_strict)
        case Call(operation, parts) if operation == other:  # a conjunction
            for part in parts:
                yield from _facts(part, side, is_strict, seen)


def _bounded(term: Expression, side: str, bound: Expression, is_strict: bool) -> Iterator[Fact]:
    if isinstance(term, Number):
        return
    if is_strict and isinstance(bound, Number):
        bound = Number(math.nextafter(bound.value, math.inf if side == "max" else -math.inf))
    yield term, side, bound
    if isinstance(term, Call) and term.operation == "abs" and side == "min":
        yield term.arguments[0], "min", bound
        yield term.arguments[0], "max", Call("neg", (bound,))


def _clip(branch: Expression, facts: Iterable[Fact]) -> Expression:
    """Only the arguments of functions with a domain need it."""
    bounds: dict[Expression, list[tuple[str, Expression]]] = {}
    for term, side, bound in facts:
        bounds.setdefault(term, []).append((side, bound))

    def clipped(part: Expression, rewritten: Expression) -> Expression:
        for side, bound in bounds.get(part, ()):
            rewritten = Call(side, (rewritten, bound))
        return rewritten

    # Each part gives two forms: the one for outside such an argument, and the one for inside.
    def call(part: Call, forms: list[tuple[Expression, Expression]]) -> tuple[Call, Expression]:
        outside, inside = (part.with_arguments(own) for own in zip(*forms, strict=True))
        return inside if part.operation in _PARTIAL else outside, clipped(part, inside)

    def leaf(part: Expression) -> tuple[Expression, Expression]:
        return part, clipped(part, part)

    return fold(branch, leaf, call)[0]
