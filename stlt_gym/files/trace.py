"""Recorded traces: the rows of a log, each at its own time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..compiled import Array
from ..errors import TraceError, check_option
from ..logic.stamped import Timeline
from .clock import TIME_NAMES
from .degrees import Angles
from .rows import Reading, Rows, Wanted, join_rows, read_rows
from .sources import Log, open_log

__all__ = ["TIME_NAMES", "Reading", "Trace", "read_trace"]

_GAP = 3.0  # times the usual interval
_EXACT = 1e-7  # of a step: stamps this close to an even grid are on it
_NEAR = 1e-3  # of a step: stamps this close to a window's edge are on it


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
    log: Log,
    needed: Sequence[str],
    optional: Sequence[str] = (),
    reading: Reading | None = None,
    *,
    inputs: Sequence[str] = (),
    constants: Sequence[str] = (),
    angles: Angles | None = None,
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
    titles = {name: reading.columns.get(name, name) for name in (*needed, *optional)}
    for name in reading.columns:
        check_option("name in --column", name, titles)
    required = [name for name in titles if name in needed or name in reading.columns]
    tables, header = open_log(log, [titles[name] for name in required])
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
    wanted = Wanted(required, inputs, constants, angles or Angles(), reading.dt or dt, reach)
    parts, first = list[Rows](), 0
    for table in tables:
        columns = range(first, first := first + len(table.header.titles))
        chosen = {
            name: columns.index(at)
            for name, at in found.items()
            if at is not None and at in columns
        }
        if chosen or (table is tables[-1] and not parts):
            parts.append(read_rows(table, chosen, reading, wanted))
    return _arranged(join_rows(parts), reading.max_gap, wanted.dt, horizon)


def _arranged(found: Rows, max_gap: float | None, dt: float | None, horizon: float) -> Trace:
    """Put the rows on one timeline, checking each column's own stamps."""
    paths, _, times, signals, lines = found
    instants, slots = times, np.arange(len(times))
    if not (np.diff(times) > 0).all():
        instants, slots = np.unique(times, return_inverse=True)
    usual = _usual(instants) or dt or 1.0
    merged = {}
    for name, values in (signals or {"": np.zeros(len(times))}).items():
        rows = np.flatnonzero(~np.isnan(values))
        _check_order(paths[name], times[rows], values[rows], lines[rows])
        own = np.unique(times[rows]) if len(instants) < len(times) else times[rows]
        interval = _usual(own) or usual
        edges = np.concatenate([[0], own, instants[-1:]])
        is_gap = np.diff(edges) > (max_gap or _GAP * max(interval, dt or 0)) * (1 + 1e-6)
        for gap in np.flatnonzero(is_gap & (edges[:-1] < horizon))[:1]:
            after = int(np.searchsorted(times[rows], edges[gap + 1]))
            line = lines[rows[min(after, len(rows) - 1)]]
            raise TraceError(
                f"{paths[name]}, line {line}: a gap of {edges[gap + 1] - edges[gap]:g} s in "
                f"{name!r}, where samples usually come every {interval:g} s. What happened in it "
                "is unknown. To bridge it, pass --max-gap."
            )
        merged[name] = np.full(len(instants), np.nan)
        merged[name][slots[rows]] = values[rows]
    merged.pop("", None)
    step, slack = _even_step(instants, dt)
    if step is None:
        timeline = Timeline(instants, usual * _NEAR, usual * _NEAR)
        return Trace(paths[""], timeline, merged, float(f"{usual:.12g}"), False, False)
    # The next row would come a step later, so a window that ends before then is complete.
    timeline = Timeline(instants, max(slack, step * _NEAR), step - 3 * max(slack, step * _NEAR))
    return Trace(paths[""], timeline, merged, step, True, slack == 0)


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
