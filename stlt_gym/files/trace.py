"""Recorded traces: the rows of a log, each at its own time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..compiled import Array
from ..errors import TraceError, check_option
from ..logic.monitor import check_positive
from ..logic.stamped import Timeline
from .cells import Cells, is_moment, is_value
from .clock import SECONDS_IN, TIME_NAMES, TIME_UNITS, Clock, choose_clock, settle_unit
from .table import Table
from .text import notify

__all__ = ["TIME_NAMES", "Reading", "Trace", "read_trace"]

_GAP = 3.0  # times the usual interval
_EXACT = 1e-7  # of a step: stamps this close to an even grid are on it
_NEAR = 1e-3  # of a step: stamps this close to a window's edge are on it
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

    def __post_init__(self) -> None:
        check_option("--decimal", self.decimal, [None, ".", ","])
        check_option("--input-row", self.input_row, ["before", "after"])
        if self.time_unit is not None and self.time_unit not in SECONDS_IN:
            check_option("--time-unit", self.time_unit, TIME_UNITS)
        for name, value in (("--dt", self.dt), ("--max-gap", self.max_gap)):
            if value is not None:
                check_positive(name, value)


@dataclass
class Trace:
    path: Path
    timeline: Timeline
    signals: dict[str, Array]  # NaN in the rows where a column has no value
    dt: float  # the step, or the usual interval
    is_even: bool  # whether row k is at k * dt, but for the rounding of its stamp
    is_exact: bool  # and with no rounding

    @property
    def times(self) -> Array:
        return self.timeline.times

    def recorded(self, name: str) -> Array:
        """Which rows have a value of this signal."""
        return ~np.isnan(self.signals[name])

    def own(self, name: str) -> tuple[Array, Array]:
        """The signal's own stamps, and its values there."""
        recorded = self.recorded(name)
        return self.times[recorded], self.signals[name][recorded]

    def due(self, name: str, max_gap: float | None) -> float:
        """When the next value was due, of a signal that stops before the log does."""
        stamps = self.own(name)[0]
        if stamps[-1] == self.times[-1]:
            return math.inf
        return stamps[-1] + (max_gap or _usual(stamps) or self.dt)

    def held(self, name: str) -> Array:
        """The signal's latest value at each row; before its first, that one."""
        recorded = self.recorded(name)
        return self.signals[name][recorded][np.maximum(recorded.cumsum() - 1, 0)]


def read_trace(
    path: Path,
    needed: Sequence[str],
    optional: Sequence[str] = (),
    reading: Reading | None = None,
    *,
    inputs: Sequence[str] = (),
    constants: Sequence[str] = (),
    dt: float | None = None,
    reach: float = 0.0,
    horizon: float = math.inf,
) -> Trace:
    """Read the named columns. Time is in seconds from the first row.

    Those in `inputs` may be empty in the last row, as nothing follows the last state.
    Those in `constants` need a value in only one row.
    `dt` is the mission's step, and `reach` the seconds that the formula's windows span: both
    help to tell the unit of time. A gap after `horizon` does no harm.
    """
    reading = reading or Reading()
    dt = reading.dt or dt
    titles = {name: reading.columns.get(name, name) for name in (*needed, *optional)}
    for name in reading.columns:
        check_option("name in --column", name, titles)
    required = [name for name in titles if name in needed or name in reading.columns]
    table = Table(path, [titles[name] for name in required])
    header = table.header
    for name in set(required) & set(constants):
        if not header.matches(titles[name]):
            raise TraceError(
                f"{header.place}: the mission reads the parameter {name}, and no column is named "
                f"so. Add one, or pass --parameter {name}=VALUE."
            )
    found = {
        name: header.require(title) if name in required else header.find(title)
        for name, title in titles.items()
    }
    chosen = {name: column for name, column in found.items() if column is not None}
    clock = _find_clock(table, reading, set(chosen.values()))
    clocks = [] if clock is None else [clock.column, clock.nanoseconds]
    columns = list(dict.fromkeys([*chosen.values(), *(c for c in clocks if c is not None)]))
    texts, lines = table.read(columns)
    text, cells = dict(zip(columns, texts, strict=True)), Cells(path, lines, reading.decimal)
    times = None if clock is None else _read_times(table, clock, cells, text, reading, dt, reach)
    signals = {}
    for name, column in chosen.items():
        if clock and times is not None and column == clock.column and is_moment(text[column][0]):
            signals[name] = times
            continue
        signals[name] = values = cells.numbers(header.titles[column], text[column])
        if name in constants and not np.isnan(values).all():
            values[np.isnan(values)] = np.nanmin(values)
        if name in inputs and len(values) > 1 and not text[column][-1].strip():
            values = values[:-1]
        is_blank = np.isnan(values).all()
        row = (
            (0 if name in required else None)
            if is_blank
            else _first_hole(table, lines, values, text[column])
        )
        if row is not None:
            raise cells.refusal(header.titles[column], text[column], row)
    cells.check_marks()
    signals = {name: values for name, values in signals.items() if not np.isnan(values).all()}
    if times is None:
        if dt is None or reading.time_unit:
            raise TraceError(
                f"{path}: no column is named time or t. Name it with --time, or pass --dt."
            )
        notify(f"{path}: no column is the clock (--time), so rows are taken to be {dt:g} s apart.")
        times = np.arange(len(lines)) * dt
    return _arranged(path, times, signals, lines, reading.max_gap, dt, horizon)


def _find_clock(table: Table, reading: Reading, signals: set[int]) -> Clock | None:
    clock = choose_clock(table.header, reading.time, signals)
    if clock is None and reading.dt is None and any(map(is_moment, table.first_row()[:1])):
        notify(f"{table.header.place}: the clock is the first column. If not, pass --time.")
        return Clock(0, table.header.titles[0], None)  # the index of a pandas frame
    return clock


def _read_times(
    table: Table,
    clock: Clock,
    cells: Cells,
    text: Mapping[int, list[str]],
    reading: Reading,
    dt: float | None,
    reach: float,
) -> Array | None:
    """Seconds from the earliest stamp. None if the column turns out to be no clock."""
    stamps, has_unit = cells.stamps(clock.title, text[clock.column])
    if clock.may_be_temperature and reading.time is None and not has_unit:
        steps = np.diff(stamps)
        keeps_step = dt is None or np.allclose(steps, dt, rtol=0.1)
        if not (stamps[0] == 0 and (steps > 0).all() and keeps_step):
            if reading.dt is None and (dt is None or (steps > 0).all()):
                raise TraceError(
                    f"{table.header.place}: 'T' may be the time or a temperature. Name the clock "
                    "with --time, or pass --dt if there is none."
                )
            return None
    if clock.nanoseconds is not None and stamps.dtype == np.int64:
        stamps, has_unit = (
            stamps * 10**9 + cells.stamps(clock.title, text[clock.nanoseconds])[0],
            True,
        )
    if has_unit and reading.time_unit:
        notify(f"{table.path}: the stamps carry their own unit, so --time-unit is not used.")
    unit = "ns"
    if not has_unit:
        unit = settle_unit(table.header, clock, stamps, reading.time_unit, dt, reach)
    size, origin = SECONDS_IN[unit], stamps.min()
    if (largest := float(np.abs(stamps).max())) * size > 1e15:
        raise TraceError(f"{table.path}: these stamps are too large. Pass another --time-unit.")
    counts = (stamps - origin).astype(float)
    if origin:
        notify(
            f"{table.path}: time is counted from the first sample, stamped {origin * size:.12g} s."
        )
        if stamps.dtype == float:  # drop the digits that the subtraction has made up
            counts = counts.round(
                min(-math.ceil(math.log10(max(np.spacing(largest), 1e-20) * 2)), 20)
            )
    return counts * size if size >= 1 else counts / round(1 / size)


def _first_hole(table: Table, lines: Array, values: Array, cells: Sequence[str]) -> int | None:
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


def _arranged(
    path: Path,
    times: Array,
    signals: dict[str, Array],
    lines: Array,
    max_gap: float | None,
    dt: float | None,
    horizon: float,
) -> Trace:
    """Put the rows on one timeline, checking each column's own stamps."""
    instants, slots = times, np.arange(len(times))
    if not (np.diff(times) > 0).all():
        instants, slots = np.unique(times, return_inverse=True)
    usual = _usual(instants) or dt or 1.0
    merged = {}
    for name, values in (signals or {"": np.zeros(len(times))}).items():
        rows = np.flatnonzero(~np.isnan(values))
        _check_order(path, times[rows], values[rows], lines[rows])
        own = np.unique(times[rows]) if len(instants) < len(times) else times[rows]
        interval = _usual(own) or usual
        edges = np.concatenate([[0], own, instants[-1:]])
        is_gap = np.diff(edges) > (max_gap or _GAP * max(interval, dt or 0)) * (1 + 1e-6)
        for gap in np.flatnonzero(is_gap & (edges[:-1] < horizon))[:1]:
            line = lines[
                rows[min(int(np.searchsorted(times[rows], edges[gap + 1])), len(rows) - 1)]
            ]
            raise TraceError(
                f"{path}, line {line}: a gap of {edges[gap + 1] - edges[gap]:g} s in {name!r}, "
                f"where samples usually come every {interval:g} s. What happened in it is unknown. "
                "To bridge it, pass --max-gap."
            )
        merged[name] = np.full(len(instants), np.nan)
        merged[name][slots[rows]] = values[rows]
    merged.pop("", None)
    step, slack = _even_step(instants, dt)
    if step is None:
        timeline = Timeline(instants, usual * _NEAR, usual * _NEAR)
        return Trace(path, timeline, merged, float(f"{usual:.12g}"), False, False)
    # The next row would come a step later, so a window that ends before then is complete.
    timeline = Timeline(instants, max(slack, step * _NEAR), step - 3 * max(slack, step * _NEAR))
    return Trace(path, timeline, merged, step, True, slack == 0)


def _usual(times: Array) -> float | None:
    return float(np.quantile(np.diff(times), 0.5, method="lower")) if len(times) > 1 else None


def _check_order(path: Path, times: Array, values: Array, lines: Array) -> None:
    intervals = np.diff(times)
    # A row that is merely written twice says nothing new.
    is_wrong = (intervals < 0) | ((intervals == 0) & (values[1:] != values[:-1]))
    for row in np.flatnonzero(is_wrong | (intervals == 0).all())[:1] + 1:
        what = "stands still" if intervals[row - 1] == 0 else "runs backward"
        raise TraceError(
            f"{path}, line {lines[row]}: time {what}, from {times[row - 1]:.12g} to "
            f"{times[row]:.12g} s. Sort the rows by time, and remove repeats."
        )


def _even_step(times: Array, dt: float | None) -> tuple[float | None, float]:
    """The step of a log with an even rate, and how far rounding has moved its stamps."""
    if len(times) == 1:
        return dt or 1.0, 0.0
    mean, counts = float(times[-1]) / (len(times) - 1), np.arange(len(times))
    if mean < 1e-12:
        return None, 0.0
    rate = 1 / max(round(1 / mean), 1)
    errors = {
        step: float(np.abs(times - counts * step).max())
        for step in (dt or rate, rate, float(f"{mean:.6g}"), mean)
    }
    for step, error in errors.items():
        if error <= step * _EXACT:
            return step, 0.0
    # The last digit that the stamps are written with, if it is fine enough to tell a step by.
    digits = (10.0**-power for power in range(10) if 10.0**-power <= mean / 4)
    last = next((d for d in digits if np.abs(times / d - np.round(times / d)).max() < 1e-3), 0.0)
    for step, error in errors.items():
        if error <= max(0.99 * last, step * _NEAR):
            return step, max(last / 2, min(2 * error, step * _NEAR))
    return None, 0.0
