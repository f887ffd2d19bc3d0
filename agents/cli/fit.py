"""`stlt-gym fit`."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
import yaml

from stlt_gym import Mission
from stlt_gym.env.transitions import Transitions, read_transitions
from stlt_gym.errors import StltError
from stlt_gym.files.text import notify
from stlt_gym.files.trace import Reading

from ..fitting import SAFETY, Fit, check_can_fit, fit_mission
from . import logs
from .shared import MISSION_HELP, check_output, print_table

_OUTLIER = 10  # times the error that nine steps in ten stay below
_NEGLIGIBLE = 1e-9  # errors below this are rounding
_CAVEAT = "This bound is measured, not proved: it may not hold in motion unlike that of the logs."


def fit(
    mission: Annotated[str, typer.Argument(help=MISSION_HELP)],
    paths: Annotated[
        list[Path], typer.Argument(metavar="LOG...", help="One episode's states and inputs each.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The new mission file; by default NAME_fitted.yaml.")
    ] = None,
    names: Annotated[
        list[str] | None,
        typer.Option("--fit", metavar="NAME", help="Fit only this parameter. May be repeated."),
    ] = None,
    safety: Annotated[
        float, typer.Option(help="The bound is this many times the largest held-back error.")
    ] = SAFETY,
    dt: logs.Step = None,
    time: logs.Time = None,
    time_unit: logs.TimeUnit = None,
    column: logs.Columns = None,
    parameter: logs.Parameters = None,
    input_row: logs.InputRow = "before",
    decimal: logs.Decimal = None,
) -> None:
    """Fit a mission's parameters to logs, measure its disturbance, and write a new file."""
    columns = logs.read_pairs("--column", column)
    reading = Reading(time, time_unit, dt, None, decimal, columns, input_row)
    model = Mission(mission, **({"dt": dt} if dt else {}))
    check_can_fit(model)
    out = out or Path(re.sub(r"\W", "_", model.name)[:60] + "_fitted.yaml")
    check_output(out, [".yaml", ".yml"])
    if out.exists():
        raise StltError(f"{out} already exists. Remove it, or choose another --out.")
    steps = read_transitions(model, paths, reading, logs.read_parameters(parameter))
    result = fit_mission(model, steps, names or (), safety)
    _point_out_jumps(result, steps, paths)
    method = (
        f"The disturbance is {safety:g} times the largest error on {result.is_held_back.sum():,} "
        f"held-back steps, and covers all {len(steps):,}."
    )
    text = yaml.safe_dump(
        result.mission.to_dict(),
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=100,
    )
    with out.open("x", encoding="utf-8") as file:
        file.write(f"# {method}\n# {_CAVEAT}\n{text}")
    when = "from that row on" if input_row == "before" else "up to that row"
    print(f"A row's input was taken to act {when} (--input-row {input_row}).\n")
    _print_tables(result)
    print(f"\n{method}\n{_CAVEAT}\nSaved {out.resolve()}")


def _print_tables(result: Fit) -> None:
    if result.after:
        rows = (
            [
                name,
                f"{result.before[name]:.6g}",
                f"{value:.6g}",
                f"{result.standard_errors[name]:.2g}",
            ]
            for name, value in result.after.items()
        )
        print_table(["parameter", "before", "fitted", "standard error"], rows)
        print()
    else:
        print("The dynamics read no fixed parameter, so only the disturbance is measured.\n")
    held = (
        np.abs(e[result.is_held_back]).max(axis=0) for e in (result.errors_before, result.errors)
    )
    states = zip(result.mission.state_names, *held, result.bounds, strict=True)
    print_table(
        ["state (per second)", "largest error before", "after", "disturbance"],
        ([name, *(f"{value:.3g}" for value in values)] for name, *values in states),
    )


def _point_out_jumps(result: Fit, steps: Transitions, paths: Sequence[Path]) -> None:
    sizes = np.abs(result.errors)
    ratios = sizes / np.maximum(np.quantile(sizes, 0.9, axis=0), _NEGLIGIBLE)
    row, axis = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios[row, axis] > _OUTLIER:
        notify(
            f"{paths[int(steps.logs[row])]}: at t = {steps.times[row]:g} s the error in "
            f"{result.mission.state_names[axis]} is {ratios[row, axis]:.0f} times the usual, which "
            "widens the bound. If that is a reset or a collision, split the log there."
        )
