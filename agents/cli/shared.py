"""Arguments and output that several commands have in common."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.errors import StltError
from stlt_gym.files.given import check_state
from stlt_gym.files.numbers import read_number

MISTAKE = 2  # the exit status

MISSION_HELP = "A bundled mission's name, or a file."
Seed = Annotated[int, typer.Option(min=0, max=2**31 - 1, help="For random starts and policies.")]
Semantics = Annotated[
    str, typer.Option(help="exact, or paper for the verdict of the paper's tree.")
]
Start = Annotated[str | None, typer.Option(help="The start, such as -2,3.5,pi/2.")]


def console() -> Console:
    """Users' text is printed as it is. Into a pipe, lines are not wrapped."""
    output = Console(markup=False, highlight=False, emoji=False)
    if not output.is_terminal:
        output.width = 240
    return output


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for title in header:
        table.add_column(title, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console().print(table)


def read_start(mission: Mission, text: str | None) -> Array | None:
    if text is None:
        return None
    try:
        numbers = [read_number(part.strip()) for part in text.strip("[]() ").split(",")]
    except ValueError as error:
        raise StltError(f"--start: {error}") from None
    return check_state(mission.model, numbers)


def file_stem(mission: Mission) -> str:
    return re.sub(r"\W", "_", mission.name)[:60]


def check_output(path: Path, suffixes: Sequence[str]) -> None:
    """Refuse before the work is done, not after."""
    if path.suffix.lower() not in suffixes:
        raise StltError(
            f"{path} cannot be written. End its name with one of {', '.join(suffixes)}."
        )
    if not path.parent.is_dir():
        raise StltError(f"The folder {path.parent} does not exist. Create it, or save elsewhere.")
