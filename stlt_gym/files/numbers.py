"""The kinds of number that a mission file holds. Any of them may be written as arithmetic."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Discriminator,
    Tag,
    ValidationInfo,
    WithJsonSchema,
)

from ..errors import FormulaError
from ..logic.expression import Expression, Number, Signal, substitute
from ..logic.parser import parse_expression

COMMAS = "Decimals take a point (0.5), and commas separate values."
_LARGEST = 1e12  # so that squares and products stay finite


def read_arithmetic(text: str, constants: Mapping[str, float]) -> Expression | None:
    """The text with these names filled in; None if it is no arithmetic."""

    def fill(signal: Signal) -> Expression:
        return Number(constants[signal.name]) if signal.name in constants else signal

    try:
        return substitute(parse_expression(re.sub(r"(?i)\.inf$", "inf", text)), fill)
    except FormulaError:
        return None


def read_number(value: Any, constants: Mapping[str, float] | None = None) -> float:
    """A number, or text such as "pi/2" or "2*mass"."""
    if isinstance(value, str) and re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", value):
        value = float(value)  # most are this plain, and the parser is slower
    if isinstance(value, str):
        if re.fullmatch(r"[-+]?\d+,\d+", value):
            raise ValueError(f"{value!r} has a decimal comma. {COMMAS}")
        expression = read_arithmetic(value, constants or {})
        if not isinstance(expression, Number):
            raise ValueError(
                f"{value[:40]!r} is not a number. Write one such as 0.5, 1e-2 or pi/2"
                + ("." if constants is None else ", or use parameters that are fixed.")
            )
        value = expression.value
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise ValueError(f"Expected a number, not {str(value)[:40]}.")
    if _LARGEST < abs(value) != math.inf:
        raise ValueError(f"Numbers must be smaller than {_LARGEST:g}. Use other units.")
    return float(value)


def _fixed(value: Any, info: ValidationInfo) -> float:
    return read_number(value, info.context)


def _fixed_or_varying(value: Any, info: ValidationInfo) -> float | str:
    """Text that reads time or a drawn parameter stays text, and passes the checks below."""
    try:
        return read_number(value, info.context)
    except ValueError:
        expression = read_arithmetic(value, info.context or {}) if isinstance(value, str) else None
        if expression is None or isinstance(expression, Number):
            raise
    return value


def _finite(value: float | str) -> float | str:
    if isinstance(value, float) and math.isinf(value):
        raise ValueError("This must be a finite number.")
    return value


def _positive(value: float | str) -> float | str:
    if isinstance(value, float) and value < 1 / _LARGEST:
        raise ValueError(f"This must be positive, not {value:g}.")
    return value


def _not_negative(value: float | str) -> float | str:
    if isinstance(value, float) and value < 0:
        raise ValueError(f"This must be 0 or more, not {value:g}.")
    return value


def _pair(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"Expected two numbers, such as [0, 1], not {str(value)[:60]}. {COMMAS}")
    return value


def _ordered(span: tuple[Any, Any]) -> tuple[Any, Any]:
    if str not in map(type, span) and span[0] > span[1]:
        raise ValueError(f"The range [{span[0]:g}, {span[1]:g}] is reversed. Write [low, high].")
    return span


def _wide(span: tuple[Any, Any]) -> tuple[Any, Any]:
    if str not in map(type, span) and not span[1] - span[0] >= 1 / _LARGEST:
        raise ValueError("The range is empty. Its low end must lie below its high end.")
    return span


def _tagged(value: Any) -> str:
    return "(list)" if isinstance(value, list | tuple) else "(number)"


NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
_PAIR, _ORDERED, _WIDE = BeforeValidator(_pair), AfterValidator(_ordered), AfterValidator(_wide)

Real = Annotated[float, BeforeValidator(_fixed), NUMBER_OR_TEXT]
Finite = Annotated[Real, AfterValidator(_finite)]
Positive = Annotated[Finite, AfterValidator(_positive)]
NotNegative = Annotated[Finite, AfterValidator(_not_negative)]
Span = Annotated[tuple[Finite, Finite], _PAIR, _ORDERED]
WideSpan = Annotated[Span, _WIDE]
OpenSpan = Annotated[tuple[Real, Real], _PAIR, _ORDERED, _WIDE]
NumberOrSpan = Annotated[
    Annotated[Finite, Tag("(number)")] | Annotated[Span, Tag("(list)")], Discriminator(_tagged)
]

# The numbers of a shape, which may move, and of a disturbance.
Varying = Annotated[float | str, BeforeValidator(_fixed_or_varying), NUMBER_OR_TEXT]
Coordinate = Annotated[Varying, AfterValidator(_finite)]
Radius = Annotated[Coordinate, AfterValidator(_positive)]
Point = Annotated[tuple[Coordinate, Coordinate], _PAIR]
Side = Annotated[tuple[Varying, Varying], _PAIR, _ORDERED, _WIDE]
Growth = Annotated[Coordinate, AfterValidator(_not_negative)]
SizeOrSpan = Annotated[
    Annotated[Coordinate, Tag("(number)")] | Annotated[Span, Tag("(list)")], Discriminator(_tagged)
]
GrowthOrSide = Annotated[
    Annotated[Growth, Tag("(number)")] | Annotated[Side, Tag("(list)")], Discriminator(_tagged)
]
