"""`stlt-gym fit`."""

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

from ..identification.delay import with_delay
from ..identification.disturbance import CAVEAT, SAFETY, check_can_measure, prediction_errors
from ..identification.draft import read_draft
from ..identification.model import describe, identify
from ..identification.parameters import Fit, fit_mission
from ..identification.verdict import assess, middle_start
from . import logs
from .shared import MISSION_HELP, check_output, file_stem, print_table

_OUTLIER = 10  # times the error that nine steps in ten stay below
_NEGLIGIBLE = 1e-9  # errors below this are rounding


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
    degrees: logs.Degrees = None,
    date_format: logs.DateFormat = None,
) -> None:
    """Fit a mission's parameters to logs, or learn its dynamics, and measure its disturbance."""
    columns = logs.read_pairs("--column", column)
    reading = Reading(time, time_unit, dt, None, decimal, columns, input_row, degrees, date_format)
    changes = {"dt": dt} if dt else {}
    draft = read_draft(mission, **changes)
    given = draft or Mission(mission, **changes)
    check_can_measure(given, safety)
    if draft and names:
        raise StltError(f"{given.name} has no `dynamics`, so no parameter to fit. Drop --fit.")
    out = out or Path(f"{file_stem(given)}_fitted.yaml")
    check_output(out, [".yaml", ".yml"])
    if out.exists():
        raise StltError(f"{out} already exists. Remove it, or choose another --out.")
    steps = read_transitions(given, paths, reading, logs.read_parameters(parameter))
    when = "from that row on" if input_row == "before" else "up to that row"
    print(f"A row's input was taken to act {when} (--input-row {input_row}).\n")
    if draft:
        model = identify(with_delay(draft, steps), steps, safety)
        fitted, steps, has_contacts = model.mission, model.steps, model.has_contacts
        print(describe(model))
        method = (
            f"The disturbance is {safety:g} times the largest error on {len(steps):,} steps, of "
            "which a quarter were held back."
        )
    else:
        result = fit_mission(given, steps, names or (), safety)
        fitted, has_contacts = result.mission, False
        _print_tables(result)
        method = (
            f"The disturbance is {safety:g} times the largest error on "
            f"{result.is_held_back.sum():,} held-back steps, and covers all {len(steps):,}."
        )
    _point_out_jumps(fitted, steps, paths)
    text = yaml.safe_dump(
        fitted.to_dict(), sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
    with out.open("x", encoding="utf-8") as file:
        file.write(f"# {method}\n# {CAVEAT}\n{text}")
    print(f"\n{method}\n{CAVEAT}\nSaved {out.resolve()}", flush=True)
    print(assess(fitted, [middle_start(fitted)], has_contacts))


def _print_tables(result: Fit) -> None:
    mission, before, deviations = result.mission, result.before, result.standard_errors
    if result.after:
        rows = (
            [name, f"{before[name]:.6g}", f"{value:.6g}", f"{deviations[name]:.2g}"]
            for name, value in result.after.items()
        )
        print_table(["parameter", "before", "fitted", "standard error"], rows)
        print()
    else:
        print("The dynamics read no fixed parameter, so only the disturbance is measured.\n")
    held = (
        np.abs(e[result.is_held_back]).max(axis=0) for e in (result.errors_before, result.errors)
    )
    states = zip(mission.state_names, *held, mission.model.own_disturbance[:, 1], strict=True)
    print_table(
        ["state (per second)", "largest error before", "after", "disturbance"],
        ([name, *(f"{value:.3g}" for value in values)] for name, *values in states),
    )


def _point_out_jumps(mission: Mission, steps: Transitions, paths: Sequence[Path]) -> None:
    sizes = np.abs(prediction_errors(mission, steps))
    ratios = sizes / np.maximum(np.quantile(sizes, 0.9, axis=0), _NEGLIGIBLE)
    row, axis = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios[row, axis] > _OUTLIER:
        notify(
            f"{paths[int(steps.logs[row])]}: at t = {steps.times[row]:g} s the error in "
            f"{mission.state_names[axis]} is {ratios[row, axis]:.0f} times the usual, which "
            "widens the bound. If that is a reset or a collision, split the log there."
        )
