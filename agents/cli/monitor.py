"""`stlt-gym monitor`."""

import dataclasses
import json
import math
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from stlt_gym import Mission, parse
from stlt_gym.env.flown import judge_mission
from stlt_gym.env.recorded import Judgement, judge_formula
from stlt_gym.errors import StltError
from stlt_gym.files.bundled import find_mission
from stlt_gym.files.text import InputNotice
from stlt_gym.files.trace import Reading

from . import logs
from .shared import Semantics, check_output, print_table

_STATUS = {"satisfied": 0, "violated": 1, "undecided": 3}


def monitor(
    specification: Annotated[
        str,
        typer.Argument(
            metavar="MISSION|FORMULA",
            help="A mission's name or file, or a formula over the columns.",
        ),
    ],
    trace: Annotated[
        list[Path],
        typer.Argument(
            help="A CSV, JSON lines, bag, MCAP, ULog or Parquet file. Several are joined."
        ),
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    plot: Annotated[
        Path | None, typer.Option("--plot", "--save", help="Draw the trace: .png, .pdf or .svg.")
    ] = None,
    dt: logs.Step = None,
    time: logs.Time = None,
    time_unit: logs.TimeUnit = None,
    column: logs.Columns = None,
    parameter: logs.Parameters = None,
    input_row: logs.InputRow = "before",
    max_gap: logs.MaxGap = None,
    decimal: logs.Decimal = None,
    complete: Annotated[
        bool,
        typer.Option("--complete", help="The trace is all there is: cut the windows at its end."),
    ] = False,
    semantics: Semantics = "exact",
    degrees: logs.Degrees = None,
    date_format: logs.DateFormat = None,
) -> None:
    """Judge a recorded trace. Exit status: 0 satisfied, 1 violated, 2 error, 3 undecided."""
    columns = logs.read_pairs("--column", column)
    reading = Reading(
        time, time_unit, dt, max_gap, decimal, columns, input_row, degrees, date_format
    )
    if plot:
        check_output(plot, [".png", ".pdf", ".svg"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputNotice)
        # A lone word or a file's name is far more likely a misspelt mission than a formula.
        if find_mission(specification) or re.fullmatch(r"[\w\\/.:-]+", specification):
            mission = Mission(specification, **({"dt": dt} if dt else {}))
            given = logs.read_parameters(parameter)
            report = judge_mission(mission, trace, reading, given, semantics, complete)
        elif semantics != "exact":
            raise StltError("--semantics is for missions. A bare formula has its exact meaning.")
        elif parameter:
            raise StltError("--parameter is for missions. Write the number in the formula.")
        else:
            report = judge_formula(parse(specification), trace, reading, complete)
    result = report.judgement
    notices = [str(notice.message) for notice in caught if notice.category is InputNotice]
    for notice in notices:
        print(f"Notice: {notice}", file=sys.stderr)
    if as_json:
        extra = {"dt": report.dt, "samples": report.samples, "notices": notices}
        print(json.dumps(_strict(dataclasses.asdict(result)) | extra, indent=1))
    else:
        print(f"{result.verdict}: {result.reason}\n")
        print_table(["part", "verdict", "robustness", "decided at"], _rows(result, 0))
    if plot:
        from stlt_gym.render.figures import trace_figure

        title = f"{result.verdict}: {result.formula}"
        figure = trace_figure(
            report.times, report.signals, report.margins, title, result.decided_at
        )
        figure.savefig(plot)
        print(f"Saved {plot.resolve()}", file=sys.stderr)
    raise typer.Exit(_STATUS[result.verdict])


def _rows(result: Judgement, level: int) -> Iterator[list[str]]:
    if result.robustness is None:
        value = "{:.6g} to {:.6g}".format(*result.bounds)
    else:
        value = f"{result.robustness:.6g}"
    when = "" if result.decided_at is None else f"{result.decided_at:g} s"
    yield ["  " * level + result.formula, result.verdict, value, when]
    for part in result.parts:
        yield from _rows(part, level + 1)


def _strict(value: Any) -> Any:
    """JSON has no infinity, so that is written as the text "inf" or "-inf"."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    return str(value) if isinstance(value, float) and math.isinf(value) else value
