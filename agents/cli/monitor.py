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

import numpy as np
import typer

from stlt_gym import Mission, parse
from stlt_gym.env.recorded import Judgement, judge_formula, judge_mission
from stlt_gym.errors import StltError, check_option
from stlt_gym.files.bundled import find_mission
from stlt_gym.files.text import InputNotice
from stlt_gym.files.trace import read_table, resample
from stlt_gym.logic.formula import signal_names
from stlt_gym.logic.monitor import check_positive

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
    trace: Annotated[Path, typer.Argument(help="A CSV file with a header.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    plot: Annotated[
        Path | None, typer.Option("--plot", "--save", help="Draw the trace: .png, .pdf or .svg.")
    ] = None,
    dt: Annotated[
        float | None, typer.Option(help="The step; by default the mission's, or the trace's.")
    ] = None,
    time: Annotated[
        str | None, typer.Option(help="The column of time stamps, if not time or t.")
    ] = None,
    max_gap: Annotated[
        float | None, typer.Option(help="Interpolate across gaps of up to this many seconds.")
    ] = None,
    decimal: Annotated[
        str | None, typer.Option(help="The decimal mark, where it is ambiguous.")
    ] = None,
    complete: Annotated[
        bool,
        typer.Option("--complete", help="The trace is all there is: cut the windows at its end."),
    ] = False,
    semantics: Semantics = "exact",
) -> None:
    """Judge a recorded trace. Exit status: 0 satisfied, 1 violated, 2 error, 3 undecided."""
    check_option("--decimal", decimal, [None, ".", ","])
    for name, value in (("--dt", dt), ("--max-gap", max_gap)):
        if value is not None:
            check_positive(name, value)
    if plot:
        check_output(plot, [".png", ".pdf", ".svg"])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputNotice)
        # A lone word or a file's name is far more likely a misspelt mission than a formula.
        if find_mission(specification) or re.fullmatch(r"[\w\\/.:-]+", specification):
            mission = Mission(specification, **({"dt": dt} if dt else {}))
            needed = [name for name in mission.state_names if name in mission.states_read]
            table = read_table(trace, needed, mission.state_names, time, decimal)
            recorded = resample(table, mission.dt, mission.dynamics.angles, max_gap)
            if complete:
                mission = Mission(
                    mission, horizon=min(max(recorded.length - 1, 1) * mission.dt, mission.horizon)
                )
            result, margins = judge_mission(mission, recorded, semantics)
        elif semantics != "exact":
            raise StltError("--semantics is for missions. A bare formula has its exact meaning.")
        else:
            formula = parse(specification)
            recorded = resample(
                read_table(trace, signal_names(formula), (), time, decimal), dt, (), max_gap
            )
            result, margins = judge_formula(formula, recorded, complete)
    notices = [str(notice.message) for notice in caught if notice.category is InputNotice]
    for notice in notices:
        print(f"Notice: {notice}", file=sys.stderr)
    if as_json:
        extra = {"dt": recorded.dt, "samples": recorded.length, "notices": notices}
        print(json.dumps(_strict(dataclasses.asdict(result)) | extra, indent=1))
    else:
        print(f"{result.verdict}: {result.reason}\n")
        print_table(["part", "verdict", "robustness", "decided at"], _rows(result, 0))
    if plot:
        from stlt_gym.render.figures import trace_figure

        length = min(map(len, margins.values()), default=recorded.length)
        signals = {name: values[:length] for name, values in recorded.signals.items()}
        title = f"{result.verdict}: {result.formula}"
        trace_figure(
            np.arange(length) * recorded.dt, signals, margins, title, result.decided_at
        ).savefig(plot)
        print(f"Saved {plot.resolve()}", file=sys.stderr)
    raise typer.Exit(_STATUS[result.verdict])


def _rows(result: Judgement, level: int) -> Iterator[list[str]]:
    value = (
        "{:.6g} to {:.6g}".format(*result.bounds)
        if result.robustness is None
        else f"{result.robustness:.6g}"
    )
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
