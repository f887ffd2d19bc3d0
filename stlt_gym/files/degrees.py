"""Columns in degrees, where a mission or a formula may want radians."""

import math
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ..errors import TraceError
from ..logic.expression import Call, Expression, Signal, calls_in
from .columns import Header, split_unit
from .text import notify

_UNIT = re.compile(
    r"(?:deg|degs|degrees?|°|dps)(?:\s*(?:/|_?per_?|_)\s*(?:s|sec|second)\S{0,2})?", re.I
)


class Angles(NamedTuple):
    """What is known of the names that are read."""

    in_radians: Collection[str] = ()
    in_doubt: Collection[str] = ()


def under_waves(expressions: Iterable[Expression]) -> set[str]:
    """The signals whose sine, cosine or tangent is taken as they are."""
    calls = (call for expression in expressions for call in calls_in(expression))
    inner = [call.arguments[0] for call in calls if call.operation in ("sin", "cos", "tan")]
    names = set()
    while inner:
        if isinstance(part := inner.pop(), Signal):
            names.add(part.name)
        elif isinstance(part, Call) and part.operation in ("+", "-", "neg"):
            inner += part.arguments
    return names


def scale_of(header: Header, column: int, name: str, angles: Angles, choice: str | None) -> float:
    """The factor that a column is read with. `choice` is that of --degrees."""
    title, (stem, unit) = header.titles[column], split_unit(header.titles[column])
    suffix = re.split(r"[_ ](?=deg|dps)", stem, flags=re.I)[1:]
    units = [unit, *(note.strip("()[] ") for note in header.notes[column]), *suffix]
    if choice == "keep" or not any(map(_UNIT.fullmatch, units)) or (suffix and stem == name):
        return 1.0
    if choice == "convert" or name in angles.in_radians:
        notify(f"{header.place}: {title!r} is converted to radians. If not, pass --degrees keep.")
        return math.pi / 180
    if name in angles.in_doubt:
        raise TraceError(
            f"{header.place}: {title!r} is in degrees, and {name} may be in radians. If it is, "
            "pass --degrees convert; if not, --degrees keep."
        )
    return 1.0
