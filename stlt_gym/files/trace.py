"""Recorded traces: CSV as loggers and spreadsheets save it, put on an even time grid."""

import csv
import itertools
import math
import re
import warnings
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime, timezone
from pathlib import Path

import numpy as np

from .. import limits
from ..compiled import Array
from ..errors import TraceError, suggest
from .document import fold
from .text import InputNotice, read_text

TIME_NAMES = ("time", "timestamp", "t", "time_s", "stamp", "seconds", "elapsed")
_SECONDS = {
    "": 1,
    "s": 1,
    "sec": 1,
    "seconds": 1,
    "ms": 1e-3,
    "us": 1e-6,
    "µs": 1e-6,
    "ns": 1e-9,
    "min": 60,
}
_FLAGS = {"true": 1.0, "false": -1.0}
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#*[,;\t])")  # but not a spreadsheet's #N/A or ###
_HEADER_SEARCH = 100  # lines
_GAP = 3.0  # times the usual interval
_EVEN = 1e-3  # of dt: time stamps this close to the grid are on it


@dataclass
class Table:
    """The wanted columns of a file, as written."""

    path: Path
    columns: dict[str, Array]
    times: Array | None  # in seconds
    lines: Array  # of each row


@dataclass
class Trace:
    signals: dict[str, Array]
    dt: float
    length: int


def read_table(
    path: Path,
    needed: Sequence[str],
    optional: Sequence[str] = (),
    time: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read the named columns. `decimal` is "." or ",", where the file leaves it open."""
    lines = read_text(path, limits.TRACE_BYTES, TraceError).split("\n")
    start, delimiter, header = _find_header(path, lines, [*needed, time] if time else needed)
    place = f"{path}, line {start + 1}"
    found = {name: _column(place, header, name) for name in dict.fromkeys([*needed, *optional])}
    chosen = {name: column for name, column in found.items() if column is not None}
    clocks = (_column(place, header, name) for name in ([time] if time else TIME_NAMES))
    free = [column for column in clocks if column is not None]
    clock = next(
        (column for column in free if column not in chosen.values()), free[0] if free else None
    )
    numbers = _Numbers(path, decimal)
    wanted = [*chosen.values(), *([] if clock is None else [clock])]
    # Between spaces an empty cell leaves no mark, and the rest would shift.
    fewest = len(header) if delimiter == " " else 1 + max(wanted, default=0)
    values, row_lines = array("d"), array("q")
    for line, cells in _rows(path, lines, start + 1, delimiter):
        if not any(cells) or cells == header:
            continue
        if any(cells[len(header) :]) or len(cells) < fewest:
            raise TraceError(
                f"{path}, line {line}: {len(cells)} values under a header of {len(header)}. If "
                "numbers have decimal commas, separate the columns with semicolons."
            )
        values.extend(
            numbers.read(cells[column], line, header[column], column == clock) for column in wanted
        )
        row_lines.append(line)
    if not row_lines:
        raise TraceError(f"{place}: there are no samples under this header.")
    numbers.check()
    data = np.array(values).reshape(len(row_lines), len(wanted)).T
    times = None if clock is None else data[-1] * _seconds_in(place, header[clock])
    return Table(path, dict(zip(chosen, data, strict=False)), times, np.array(row_lines))


def _rows(
    path: Path, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    rest = (
        "\n" if _COMMENT.match(line) else line + "\n"
        for line in itertools.islice(lines, start, None)
    )
    if delimiter == " ":
        rest = (" ".join(line.split()) for line in rest)
    reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        for cells in reader:
            yield start + reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise TraceError(
            f"{path}, line {start + reader.line_num}: {error}. Check its quotes."
        ) from None


def _split_unit(title: str) -> tuple[str, str]:
    """ "Time (ms)" is ("time", "ms")."""
    title = title.strip("#%'‘’“”\" ")[:200]
    match = re.fullmatch(
        r"(.+?)(?:[(\[]([^()\[\]]*)[)\]]|(?<=time)_([mun]s))", title, re.IGNORECASE
    )
    return (
        (fold(match[1]), (match[2] or match[3] or "").strip().lower())
        if match
        else (fold(title), "")
    )


def _find_header(path: Path, lines: list[str], needed: Sequence[str]) -> tuple[int, str, list[str]]:
    """The line that names the most wanted columns, under whichever delimiter."""
    wanted = set(map(fold, needed))
    best: tuple[tuple[int, bool, bool], int, str, list[str]] | None = None
    for index, line in enumerate(lines[:_HEADER_SEARCH]):
        for delimiter in ",;\t| " if line.strip() and len(line) < 100_000 else "":
            _, cells = next(_rows(path, [line.lstrip("# ")], 0, delimiter), (0, []))
            names = {_split_unit(cell)[0] for cell in cells}
            # Prose above the header may mention the columns, so spaces count as a last resort.
            score = len(wanted & names), bool(names.intersection(TIME_NAMES)), delimiter != " "
            if (
                best is None
                or score > best[0]
                or (score == best[0] and all(score) and index > best[1])
            ):
                best = score, index, delimiter, cells
        if best is not None and best[0] == (len(wanted), True, True):
            break
    if best is None:
        raise TraceError(f"{path}: no header found. The first line should name the columns.")
    _, index, delimiter, header = best
    for name in needed:
        if _column(f"{path}, line {index + 1}", header, name) is None:
            titles = [cell[:40] for cell in header if cell]
            raise TraceError(
                f"{path}, line {index + 1}: no column is named {name!r}. {suggest(name, titles)}"
            )
    return index, delimiter, header


def _column(place: str, header: list[str], name: str) -> int | None:
    exact = [index for index, title in enumerate(header) if title == name]
    alike = [
        index
        for index, title in enumerate(header)
        if fold(name) in (fold(title), _split_unit(title)[0])
    ]
    if len(exact or alike) > 1:
        raise TraceError(f"{place}: two columns are named {name!r}. Rename or remove one.")
    return next(iter(exact or alike), None)


def _seconds_in(place: str, title: str) -> float:
    unit = _split_unit(title)[1]
    if unit not in _SECONDS:
        raise TraceError(f"{place}: unknown unit of time {unit!r}. Use s, ms, us, ns or min.")
    return _SECONDS[unit]


class _Numbers:
    """Reads cells, and refuses a file whose commas could be decimal or could group thousands."""

    def __init__(self, path: Path, decimal: str | None) -> None:
        self.path, self.decimal = path, decimal
        self.point: tuple[int, str] | None = None  # the first cell of each kind, and its line
        self.comma: tuple[int, str] | None = None
        self.is_comma_decimal = False

    def read(self, cell: str, line: int, title: str, is_time: bool) -> float:
        text = cell.replace("−", "-")
        if self.decimal is not None:
            text = text.replace("," if self.decimal == "." else ".", "")
        elif "," in text:
            self.comma = self.comma or (line, cell)
            self.is_comma_decimal |= not re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text)
        elif "." in text:
            self.point = self.point or (line, cell)
        try:
            value = float(text.replace(",", ".")) if "_" not in text else math.nan
        except ValueError:
            value = _timestamp(cell) if is_time else _FLAGS.get(text.lower(), math.nan)
        if not math.isfinite(value):
            what = f"{cell[:40]!r}, not a finite number" if cell else "empty"
            fix = (
                "Remove thousands separators, or pass --decimal."
                if "," in cell
                else "Fix or delete this row."
            )
            raise TraceError(f"{self.path}, line {line}: {title!r} is {what}. {fix}")
        return value

    def check(self) -> None:
        if self.comma and (self.point or not self.is_comma_decimal):
            other = f", and line {self.point[0]} has {self.point[1]!r}" if self.point else ""
            raise TraceError(
                f"{self.path}, line {self.comma[0]}: the comma in {self.comma[1]!r} may be decimal "
                f"or may group thousands{other}. Pass --decimal , or --decimal . to say which."
            )


def _timestamp(text: str) -> float:
    try:
        moment = datetime.fromisoformat(text.replace("Z", "+00:00"))
        return moment.replace(tzinfo=moment.tzinfo or timezone.utc).timestamp()
    except (ValueError, OverflowError):
        return math.nan


def resample(
    table: Table, dt: float | None, angles: Sequence[str] = (), max_gap: float | None = None
) -> Trace:
    """Signals at multiples of `dt` from the first time stamp. By default the median interval."""
    path, lines = table.path, table.lines
    if table.times is None:
        if dt is None:
            raise TraceError(
                f"{path}: no column is named time or t. Name it with --time, or pass --dt."
            )
        _notice(f"{path}: no column is named time or t, so rows are taken to be {dt:g} s apart.")
        return Trace(table.columns, dt, len(lines))
    if np.abs(table.times).max() > 1e15:
        raise TraceError(
            f"{path}: these time stamps are too large to be seconds. Name the unit: time (ns)."
        )
    times = table.times - table.times[0]
    intervals = np.diff(times)
    for row in np.flatnonzero(intervals <= 0)[:1] + 1:
        what = "stands still" if intervals[row - 1] == 0 else "runs backward"
        raise TraceError(
            f"{path}, line {lines[row]}: time {what}, from {table.times[row - 1]:.12g} to "
            f"{table.times[row]:.12g}. Sort the rows by time, and remove repeats."
        )
    usual = float(np.quantile(intervals, 0.5, method="lower")) if len(intervals) else dt or 1.0
    dt = dt or max(float(f"{usual:.5g}"), 1e-12)
    for row in np.flatnonzero(intervals > (max_gap or _GAP * max(usual, dt)) * (1 + 1e-6))[:1] + 1:
        raise TraceError(
            f"{path}, line {lines[row]}: a gap of {intervals[row - 1]:g} s, where samples "
            "usually come "
            f"every {usual:g} s. What happened in it is unknown. To bridge it, pass --max-gap."
        )
    if table.times[0] != 0:
        _notice(f"{path}: time is counted from the first sample, stamped {table.times[0]:.12g} s.")
    if np.abs(times / dt - np.arange(len(times))).max() <= _EVEN:
        return Trace(table.columns, dt, len(times))
    if times[-1] / dt >= limits.TRACE_SAMPLES:
        raise TraceError(
            f"{path}: at dt = {dt:g} this is over {limits.TRACE_SAMPLES:,} samples. Raise --dt."
        )
    grid = np.arange(math.floor(times[-1] / dt + _EVEN) + 1) * dt
    _notice(
        f"{path}: samples are not {dt:g} s apart (the longest interval, {intervals.max():g} "
        "s, ends on line "
        f"{lines[intervals.argmax() + 1]}). They were resampled to {len(grid)} by linear "
        "interpolation."
    )
    signals = {name: np.unwrap(v) if name in angles else v for name, v in table.columns.items()}
    return Trace({name: np.interp(grid, times, v) for name, v in signals.items()}, dt, len(grid))


def _notice(text: str) -> None:
    warnings.warn(text, InputNotice, stacklevel=3)
