"""The broad phase of collision checking: a quick lower bound on a distance.

A distance is at least its part along any one axis. So a far obstacle, or a far pair of robots, is
dismissed by a subtraction, and only near ones are evaluated.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Annotated

import numpy as np

from ..logic import formula as stl
from ..logic.expression import Call, Expression, Number, Signal
from ..logic.tape import ZERO
from ..records import Record
from .regions import Region, Scope, Shape

SEPARATORS = 3  # for one set
_LONGEST_SUM = 64  # operations; definitions could make one too long to write out
_Fields = tuple[int, int, float, float]  # of a Separator


class Separator(Record):
    """The set's depth is at least `abs(first - second - center) - radius`, for these two slots."""

    first: Annotated[int, np.uint16]
    second: Annotated[int, np.uint16]
    center: float
    radius: float


def find_separators(
    formula: stl.Formula, regions: Mapping[str, Region], scope: Scope, is_negated: bool = False
) -> list[_Fields]:
    """Those of the outside of a fixed shape, and of a distance that must exceed a number."""
    if isinstance(formula, stl.Not):
        return find_separators(formula.child, regions, scope, not is_negated)
    if isinstance(formula, stl.Name):
        region = regions[formula.name]
        if not isinstance(region, Shape):
            return find_separators(region, regions, scope, is_negated)
        return list(_of_shape(region, scope))[:SEPARATORS] if is_negated else []
    if isinstance(formula, stl.Comparison):
        match stl.predicate_function(formula)[0]:
            case Call("-", (left, right)):
                return _of_distance(*((right, left) if is_negated else (left, right)), scope)
    return []


def _of_shape(shape: Shape, scope: Scope) -> Iterator[_Fields]:
    if not shape.signals:
        for axis, (low, high) in zip(shape.axes, shape.extent, strict=True):
            if axis not in scope.angles and math.isfinite(high - low):
                yield scope.states[axis], ZERO, (low + high) / 2, (high - low) / 2


def _of_distance(larger: Expression, smaller: Expression, scope: Scope) -> list[_Fields]:
    match larger, smaller:
        case Call("sqrt", (total,)), Number(radius):
            offsets = [_offset(term, scope) for term in _terms(total)]
            found = [(*offset, radius) for offset in offsets if offset is not None]
            return found[:SEPARATORS] if len(found) == len(offsets) else []
    return []


def _terms(total: Expression) -> list[Expression]:
    if isinstance(total, Call) and total.operation == "+" and total.size <= _LONGEST_SUM:
        return [term for part in total.arguments for term in _terms(part)]
    return [total]


def _offset(square: Expression, scope: Scope) -> tuple[int, int, float] | None:
    """`first`, `second` and `center`, if this is the square of such a difference of states."""

    def are_straight(*names: str) -> bool:
        slots = [scope.signals[name] for name in names]
        return all(s in scope.states and scope.states.index(s) not in scope.angles for s in slots)

    match square:
        case Call("^", (Call("-", (Signal(one), Signal(other))), Number(2.0))):
            offset = scope.signals[one], scope.signals[other], 0.0
            return offset if are_straight(one, other) else None
        case Call("^", (Call("-", (Signal(one), Number(center))), Number(2.0))):
            return (scope.signals[one], ZERO, center) if are_straight(one) else None
    return None
