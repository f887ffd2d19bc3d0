"""The flags that say how to read a log."""

from collections.abc import Sequence
from typing import Annotated

import typer

from stlt_gym.errors import StltError
from stlt_gym.files.numbers import read_number

Step = Annotated[
    float | None, typer.Option(help="The step; by default the mission's, or the trace's.")
]
Time = Annotated[str | None, typer.Option(help="The column of time stamps, if it is not found.")]
TimeUnit = Annotated[str | None, typer.Option(help="Of the stamps: s, ms, us, ns, min, h or d.")]
Columns = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=TITLE", help="Read a name from this column. May be repeated."),
]
Parameters = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="The value of a mission's drawn parameter."),
]
InputRow = Annotated[
    str, typer.Option(help="Whether an input's row holds the state before it acts, or after.")
]
MaxGap = Annotated[float | None, typer.Option(help="Accept gaps of up to this many seconds.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, where it is ambiguous.")]
Degrees = Annotated[
    str | None, typer.Option(help="For columns in degrees: convert them to radians, or keep them.")
]
DateFormat = Annotated[
    str | None, typer.Option(help="Such as %m/%d/%y, where dates are ambiguous.")
]


def read_pairs(flag: str, texts: Sequence[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, _, value = (part.strip().strip("`") for part in text.partition("="))
        if not (name and value) or name in pairs:
            raise StltError(f"{flag} takes a name, = and a value, once for each name: {text!r}.")
        pairs[name] = value
    return pairs


def read_parameters(texts: Sequence[str] | None) -> dict[str, float]:
    pairs = read_pairs("--parameter", texts)
    try:
        return {name: read_number(value) for name, value in pairs.items()}
    except ValueError as error:
        raise StltError(f"--parameter: {error}") from None
