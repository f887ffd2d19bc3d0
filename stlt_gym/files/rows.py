"""The stamps and the signals in a log's tables, and their join."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..errors import TraceError, check_option
from ..logic.monitor import check_positive
from .cells import Cells, is_moment, is_value
from .clock import SECONDS_IN, TIME_UNITS, Clock, choose_clock, settle_unit
from .degrees import Angles, scale_of
from .sources import Source
from .text import notify

_SPARSE = 3  # a column with this many empty cells, or with one in this many, has its own rate


@dataclass(frozen=True)
class Reading:
    """What the user says about a log. Each field is a flag of `stlt-gym monitor`."""

    time: str | None = None
    time_unit: str | None = None
    dt: float | None = None
    max_gap: float | None = None
    decimal: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)  # the title to read each name from
    input_row: str = "before"  # whether an input's row holds the state before it acts, or after
    degrees: str | None = None  # whether to "convert" columns in degrees to radians, or "keep" them
    date_format: str | None = None

    def __post_init__(self) -> None:
        check_option("--decimal", self.decimal, [None, ".", ","])
        check_option("--input-row", self.input_row, ["before", "after"])
        check_option("--degrees", self.degrees, [None, "convert", "keep"])
        if self.time_unit is not None and self.time_unit not in SECONDS_IN:
            check_option("--time-unit", self.time_unit, TIME_UNITS)
        for name, value in (("--dt", self.dt), ("--max-gap", self.max_gap)):
            if value is not None:
                check_positive(name, value)


class Wanted(NamedTuple):
    """As `read_trace` is told."""

    required: Sequence[str]
    inputs: Sequence[str]
    constants: Sequence[str]
    angles: Angles
    dt: float | None
    reach: float


class Rows(NamedTuple):
    paths: dict[str, Path]  # by signal; and under "", the first
    origin: Fraction | None  # the earliest stamp, in seconds; None with no clock
    times: Array  # since then
    signals: dict[str, Array]
    lines: Array


def read_rows(table: Source, chosen: Mapping[str, int], reading: Reading, wanted: Wanted) -> Rows:
    """`chosen` has each name's column."""
    path, header = table.path, table.header
    clock = _find_clock(table, reading, set(chosen.values()))
    clocks = [] if clock is None else [clock.column, clock.nanoseconds, clock.date]
    columns = list(dict.fromkeys([*chosen.values(), *(c for c in clocks if c is not None)]))
    texts, lines = table.read(columns)
    text = dict(zip(columns, texts, strict=True))
    cells = Cells(path, lines, reading.decimal, reading.date_format)
    origin, times = (
        _read_times(table, clock, cells, text, reading, wanted) if clock else (None, None)
    )
    signals = {}
    for name, column in chosen.items():
        if clock and times is not None and column == clock.column and is_moment(text[column][0]):
            signals[name] = times
            continue
        signals[name] = values = cells.numbers(header.titles[column], text[column])
        values *= scale_of(header, column, name, wanted.angles, reading.degrees)
        if name in wanted.constants and not np.isnan(values).all():
            values[np.isnan(values)] = np.nanmin(values)
        if name in wanted.inputs and len(values) > 1 and not text[column][-1].strip():
            values = values[:-1]
        if np.isnan(values).all():
            row = 0 if name in wanted.required else None
        else:
            row = _first_hole(table, lines, values, text[column])
        if row is not None:
            raise cells.refusal(header.titles[column], text[column], row)
    cells.check_marks()
    signals = {name: values for name, values in signals.items() if not np.isnan(values).all()}
    if times is None:
        if (dt := wanted.dt) is None or reading.time_unit:
            raise TraceError(
                f"{path}: no column is named time or t. Name it with --time, or pass --dt."
            )
        notify(f"{path}: no column is the clock (--time), so rows are taken to be {dt:g} s apart.")
        times = np.arange(len(lines)) * dt
    return Rows(dict.fromkeys(["", *signals], path), origin, times, signals, lines)


def join_rows(parts: Sequence[Rows]) -> Rows:
    """One after another, on one clock. A signal is NaN in the rows of the other tables."""
    origins = [part.origin for part in parts if part.origin is not None]
    if origin := min(origins, default=None):
        path, first = parts[0].paths[""], float(origin)
        notify(f"{path}: time is counted from the first sample, stamped {first:.12g} s.")
    if len(parts) == 1:
        return parts[0]
    for part in parts:
        if part.origin is None:
            raise TraceError(
                f"{part.paths['']}: it has no clock to join it on. Name one with --time."
            )
    # Rounded to nanoseconds, so that rows with one stamp fall together.
    times = [
        (p.times + float(own - min(origins))).round(9)
        for p, own in zip(parts, origins, strict=True)
    ]
    signals = {
        name: np.concatenate([p.signals.get(name, np.full(len(p.lines), np.nan)) for p in parts])
        for part in parts
        for name in part.signals
    }
    paths = {name: path for part in reversed(parts) for name, path in part.paths.items()}
    lines = np.concatenate([part.lines for part in parts])
    return Rows(paths, origin, np.concatenate(times), signals, lines)


def _find_clock(table: Source, reading: Reading, signals: set[int]) -> Clock | None:
    clock = choose_clock(table.header, reading.time, signals)
    if clock is None and reading.dt is None:
        for column in [c for c, cell in enumerate(table.first_row()) if is_moment(cell)][:1]:
            title = table.header.titles[column]  # none, if it is the index of a pandas frame
            notify(f"{table.header.place}: the clock is column {column + 1}. If not, pass --time.")
            return Clock(column, title, None)
    return clock


def _read_times(
    table: Source,
    clock: Clock,
    cells: Cells,
    text: Mapping[int, list[str]],
    reading: Reading,
    wanted: Wanted,
) -> tuple[Fraction, Array] | tuple[None, None]:
    """The earliest stamp and the seconds since. None if the column turns out to be no clock."""
    written, dt, reach = text[clock.column], wanted.dt, wanted.reach
    if clock.date is not None and re.match(r"\s*\d\d?:\d\d", written[0]):
        pairs = zip(text[clock.date], written, strict=True)
        written = [f"{day.strip()} {time.strip()}" for day, time in pairs]
    stamps, has_unit = cells.stamps(clock.title, written)
    if clock.may_be_temperature and reading.time is None and not has_unit:
        steps = np.diff(stamps)
        keeps_step = dt is None or np.allclose(steps, dt, rtol=0.1)
        if not (stamps[0] == 0 and (steps > 0).all() and keeps_step):
            if reading.dt is None and (dt is None or (steps > 0).all()):
                raise TraceError(
                    f"{table.header.place}: 'T' may be the time or a temperature. Name the clock "
                    "with --time, or pass --dt if there is none."
                )
            return None, None
    if clock.nanoseconds is not None and stamps.dtype == np.int64:
        stamps = stamps * 10**9 + cells.stamps(clock.title, text[clock.nanoseconds])[0]
        has_unit = True
    if has_unit and reading.time_unit:
        notify(f"{table.path}: the stamps carry their own unit, so --time-unit is not used.")
    unit = "ns"
    if not has_unit:
        unit = settle_unit(table.header, clock, stamps, reading.time_unit, dt, reach)
    size, origin = SECONDS_IN[unit], stamps.min()
    if (largest := float(np.abs(stamps).max())) * size > 1e15:
        raise TraceError(f"{table.path}: these stamps are too large. Pass another --time-unit.")
    counts = (stamps - origin).astype(float)
    if origin and stamps.dtype == float:  # drop the digits that the subtraction has made up
        counts = counts.round(min(-math.ceil(math.log10(max(np.spacing(largest), 1e-20) * 2)), 20))
    first = Fraction(str(origin)) * Fraction(str(size))
    return first, counts * size if size >= 1 else counts / round(1 / size)


def _first_hole(table: Source, lines: Array, values: Array, cells: Sequence[str]) -> int | None:
    """The first row that lacks a value, unless the column has a rate of its own."""
    missing = np.flatnonzero(np.isnan(values))
    if not len(missing) or len(missing) >= max(len(values) / _SPARSE, 2):
        return None
    rows: list[int] = missing.tolist()
    if sum(not cells[row].strip() for row in rows) >= _SPARSE:
        rows = [row for row in rows if cells[row].strip()]
    filled = np.flatnonzero(~np.isnan(values))
    for row in rows:
        # The row may belong to another topic, which the nearest filled row then lacks.
        near = filled[min(int(np.searchsorted(filled, row)), len(filled) - 1)]
        pairs = zip(table.cells_of(lines[row]), table.cells_of(lines[near]), strict=False)
        alone = (own for own, other in pairs if other.lower() in ("", "nan"))
        if not any(is_value(own) and own.lower() != "nan" for own in alone):
            return row
    return None
