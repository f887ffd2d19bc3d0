"""A column of text as numbers: decimal marks, flags, durations and dates."""

import functools
import math
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from pathlib import Path

import numpy as np

from ..compiled import Array
from ..errors import TraceError
from .clock import SECONDS_IN
from .dates import ways_to_read

_FLAGS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0, "on": 1.0, "off": 0.0}
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none", "<missing>"}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_WITH_UNIT = re.compile(r"([-+]?[\d.,]+(?:e[-+]?\d+)?)\s*([^\W\d]+)", re.IGNORECASE)
_ISO_DATE = re.compile(r"(?:19|20|21)\d\d-\d\d-\d\d[T ]\d\d:\d\d:[\d.]+(?:Z|[-+]\d\d:?\d\d)?")
_ISO_DURATION = re.compile(r"P(?:(\d+)D)?T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?")
_TIME_OF_DAY = re.compile(
    r"(?:(?P<day>.*?)[T /_,-]+)??(?:(?P<hours>\d+):)?(?P<minutes>\d\d?):(?P<seconds>\d\d)"
    r"(?P<fraction>[.,]\d+)?\s*(?P<half>[AP]M)?\s*(?:Z|UTC|(?P<zone>[-+]\d\d):?(?P<rest>\d\d))?"
)
_DATE_FORMATS = ("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d-%b-%Y", "%d %b %Y", "%d.%m.%Y")
_BILLION = 10**9
_MOST_DAYS = 50_000  # so that nanoseconds fit in 64 bits


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a flag, a duration or a date, rather than a word about one."""
    with suppress(ValueError):
        float(cell.replace(",", ".").replace("−", "-"))
        return True
    return cell.lower() in _FLAGS or is_moment(cell)


def is_moment(cell: str) -> bool:
    """Whether a cell is a duration or a date, and so carries its own unit."""
    return _moment(cell.strip()) is not None


class Cells:
    """Reads columns, and refuses a file whose commas could be decimal or could group thousands."""

    def __init__(
        self, path: Path, lines: Array, decimal: str | None, date_format: str | None
    ) -> None:
        self.path, self.lines, self.decimal, self.date_format = path, lines, decimal, date_format
        self._point: tuple[int, str] | None = None  # the first cell of each kind, and its line
        self._comma: tuple[int, str] | None = None
        self._is_comma_decimal = False

    def numbers(self, title: str, cells: Sequence[str]) -> Array:
        """NaN stands where a cell says that it has no value."""
        joined = "\0".join(cells)
        text = joined.replace("−", "-").replace("_", "?")  # Python would read 1_0 as 10
        if self.decimal is not None:
            text = text.replace("," if self.decimal == "." else ".", "")
        else:
            self._note_marks(joined, cells)
        text = text.replace(",", ".")
        plain = cells if text == joined else text.split("\0")
        try:
            values = np.array([cell or "nan" for cell in plain], float)
        except ValueError:
            values = np.array(list(map(functools.lru_cache(64)(_number), plain)))  # flags repeat
        for row in np.flatnonzero(np.isinf(values))[:1]:
            raise self.refusal(title, cells, row)
        return values

    def stamps(self, title: str, cells: Sequence[str]) -> tuple[Array, bool]:
        """A clock's values, and whether they were durations or dates, now in nanoseconds.

        Whole numbers stay integers, as a float cannot hold the nanoseconds since 1970.
        """
        if is_moment(cells[0]):
            return self._moments(title, cells), True
        if not re.search(r"[^\d\0]", "\0".join(cells)):
            with suppress(ValueError, OverflowError):
                return np.array(cells, np.int64), False
        values = self.numbers(title, cells)
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise self.refusal(title, cells, row)
        return values, False

    def _moments(self, title: str, cells: Sequence[str]) -> Array:
        if (quick := _uniform_moments(cells)) is not None:
            return quick
        moments = [_moment(cell.strip()) for cell in cells]
        dates, counts, first = [], [], moments[0]
        assert first is not None
        for row, moment in enumerate(moments):
            if (
                not moment
                or abs(moment[1] - first[1]) >= 2**62
                or bool(moment[0]) != bool(first[0])
            ):
                raise self.refusal(title, cells, row, "a time like the first")
            dates.append(moment[0])
            counts.append(moment[1] - first[1] * (abs(first[1]) >= 2**62))
        return np.array(counts, np.int64) + self._days(dates, cells) * 86400 * _BILLION

    def _days(self, dates: list[str], cells: Sequence[str]) -> Array:
        """From the first date to each, if the whole column leaves one way to read them."""
        distinct = list(dict.fromkeys(dates))
        ways = ways_to_read(distinct, self.date_format) if len(distinct) > 1 else {(0,)}
        if len(ways) > 1 and len(dates) > 2 * len(distinct):  # such a log skips no month
            ways = {way for way in ways if way == tuple(range(len(way)))}
        if len(ways) != 1 or max(days := ways.pop()) > _MOST_DAYS:
            row = dates.index(distinct[1])
            raise TraceError(
                f"{self.path}, line {self.lines[row]}: the date in {cells[row]!r} changes, and its "
                "day cannot be told from its month. Pass --date-format, such as %m/%d/%y."
            )
        day_of = dict(zip(distinct, days, strict=True))
        return np.array([day_of[date] for date in dates])

    def refusal(
        self, title: str, cells: Sequence[str], row: int, wanted: str = "a finite number"
    ) -> TraceError:
        cell = cells[row].strip()
        what = f"{cell[:40]!r}, not {wanted}" if cell else "empty"
        fix = "Fix or delete this row."
        if "," in cell:
            fix = "Remove thousands separators, or pass --decimal."
        return TraceError(f"{self.path}, line {self.lines[row]}: {title!r} is {what}. {fix}")

    def _note_marks(self, joined: str, cells: Sequence[str]) -> None:
        if "," in joined:
            rows = [row for row, cell in enumerate(cells) if "," in cell]
            self._comma = self._comma or (self.lines[rows[0]], cells[rows[0]])
            self._is_comma_decimal |= not all(_THOUSANDS.fullmatch(cells[r].strip()) for r in rows)
        if "." in joined and self._point is None:
            found = ((self.lines[r], c) for r, c in enumerate(cells) if "." in c and "," not in c)
            self._point = next(found, None)

    def check_marks(self) -> None:
        """Call once every column is read."""
        if self._comma and (self._point or not self._is_comma_decimal):
            other = f", and line {self._point[0]} has {self._point[1]!r}" if self._point else ""
            raise TraceError(
                f"{self.path}, line {self._comma[0]}: the comma in {self._comma[1]!r} may be "
                f"decimal or may group thousands{other}. Pass --decimal , or --decimal . to say "
                "which."
            )


def _number(cell: str) -> float:
    """Infinity stands for a cell that cannot be read."""
    word = cell.strip().lower()
    if word in _FLAGS or word in _MISSING:
        return _FLAGS.get(word, math.nan)
    try:
        return float(word)
    except ValueError:
        return math.inf


def _uniform_moments(cells: Sequence[str]) -> Array | None:
    """`_moment` on a whole column, in the commonest forms, which NumPy reads much faster."""
    with suppress(ValueError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that time zones are turned to UTC
        if match := _WITH_UNIT.fullmatch(cells[0]):
            numbers = [cell[: -len(match[2])] for cell in cells if cell.endswith(match[2])]
            counts = np.array(numbers, float) * SECONDS_IN[match[2].lower()] * _BILLION
            is_sound = len(counts) == len(cells) and (np.abs(counts) < 2**62).all()
            return counts.round().astype(np.int64) if is_sound else None
        if re.match(r"(0 days )?\d\d:", cells[0]):
            cells = ["1970-01-01T" + cell.removeprefix("0 days ") for cell in cells]
        if all(map(_ISO_DATE.fullmatch, cells)):
            return np.array(cells, "datetime64[ns]").astype(np.int64)
    return None


def _moment(cell: str) -> tuple[str, int] | None:
    """Any date that could not be read, and the nanoseconds of the rest."""
    if len(cell) > 60:
        return None
    with suppress(ValueError, OverflowError):
        if (match := _WITH_UNIT.fullmatch(cell)) and match[2].lower() in SECONDS_IN:
            seconds = float(match[1].replace(",", ".")) * SECONDS_IN[match[2].lower()]
            return "", round(seconds * _BILLION)
        if match := _TIME_OF_DAY.fullmatch(cell):
            return _time_of_day(match)
        if (match := _ISO_DURATION.fullmatch(cell)) and any(match.groups()):
            parts = zip(match.groups(), (86400, 3600, 60, 1), strict=True)
            return "", round(sum(float(part or 0) * size for part, size in parts) * _BILLION)
        if re.fullmatch(r"\d\d?/\d\d?/\d{2,4}", cell) and _is_date(cell):
            return cell, 0
        if re.match(r"\d{4}-\d\d-\d\d|\d{8}T", cell):
            moment = datetime.fromisoformat(cell.replace("Z", "+00:00"))
            since = moment - datetime(1970, 1, 1, tzinfo=moment.tzinfo)
            seconds = since.total_seconds() - (moment.utcoffset() or since * 0).total_seconds()
            return "", round(seconds * 1e6) * 1000
    return None


def _time_of_day(match: re.Match[str]) -> tuple[str, int] | None:
    if match["hours"] is None and not match["fraction"]:
        # 10:30 may be hours and minutes, or minutes and seconds. Only a date settles it.
        if not match["day"]:
            return None
        hours, minutes, seconds = int(match["minutes"]), int(match["seconds"]), 0
    else:
        hours, minutes, seconds = (int(match[key] or 0) for key in ("hours", "minutes", "seconds"))
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] == "PM")
    if match["zone"]:
        hours -= int(match["zone"])
        minutes -= int(match["zone"][0] + match["rest"])
    day = _day_number(match["day"] or "0")
    if day is None and not _is_date(match["day"]):
        return None
    whole = (((day or 0) * 24 + hours) * 60 + minutes) * 60 + seconds
    fraction = int((match["fraction"] or ".")[1:10].ljust(9, "0"))
    return match["day"] if day is None else "", whole * _BILLION + fraction


@functools.lru_cache(maxsize=64)
def _is_date(text: str) -> bool:
    return bool(ways_to_read([text]))


@functools.lru_cache(maxsize=64)
def _day_number(text: str) -> int | None:
    if match := re.fullmatch(r"(-?\d+)(?: days?)?(?: \+)?", text):
        return int(match[1])
    for form in _DATE_FORMATS:
        with suppress(ValueError):
            return (datetime.strptime(text, form).date() - date(1970, 1, 1)).days
    return None
