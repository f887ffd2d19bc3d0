"""A log's clock: which column it is, and what unit it counts in."""

import math
import re
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..errors import TraceError
from .columns import Header, path_of, split_unit
from .text import notify

# In order of preference. Each may be followed by a unit, as in time_ms, TimeUS and time (ns).
TIME_NAMES = ("time", "timestamp", "t", "time_s", "stamp", "seconds", "elapsed")
_OTHER_NAMES = (
    *("timeboot", "timeunix", "simtime", "simulationtime", "elapsedtime", "timeelapsed", "tout"),
    *("rosbagtimestamp", "rostime", "logtime", "reltime", "datetime", "walltime", "unixtime"),
    *("times", "timestamps", "ts", "secs", "sec", "millis", "micros", "nanos"),
    *("milliseconds", "microseconds", "nanoseconds"),
)
_RANKS = {name.replace("_", ""): rank for rank, name in enumerate((*TIME_NAMES, *_OTHER_NAMES))}
SECONDS_IN = {
    spelling: seconds
    for seconds, spellings in {
        1.0: "s sec secs second seconds",
        1e-3: "ms msec msecs milli millis millisecond milliseconds",
        1e-6: "us µs μs usec usecs micro micros microsecond microseconds",
        1e-9: "ns nsec nsecs nano nanos nanosec nanosecond nanoseconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d day days",
    }.items()
    for spelling in spellings.split()
}
TIME_UNITS = ("s", "ms", "us", "ns", "min", "h", "d")
_UNIX_TIME = 9e8, 4.2e9  # seconds from 1970 to 1998, and to 2103
# A count since boot can be as large as a date in a coarser unit, but has far longer steps.
_LONGEST_UNIX_STEP = {"s": 1, "ms": 1e5, "us": 1e6, "ns": math.inf}
_DAY_NUMBERS = (3.5e4, 7.5e4), (7.3e5, 7.7e5)  # this century in Excel, and in MATLAB's datenum
_SHORTEST_STEP = 2e-5  # seconds; a step below it at such a size is more likely in days
_SINCE_BOOT = 10_000  # whole stamps from here on, one apart, may be a 1 kHz log in ms
_MANY_STEPS = 1000  # and so may this many of them, from anywhere
_SLOWEST = 30  # times the step expected; a log that seems slower is more likely in ms
_SHARE_JUDGED = 1 / 30  # of a log; halfway between all of it and a thousandth, in ratio


@dataclass(frozen=True)
class Clock:
    column: int
    title: str
    unit: str | None  # where the header gives one
    nanoseconds: int | None = None  # the column with the rest of a ROS stamp
    date: int | None = None  # the column with the day, if this may be a time of day

    @property
    def may_be_temperature(self) -> bool:
        return split_unit(self.title)[0] == "T" and self.unit is None


def _read_title(title: str) -> tuple[int | None, str]:
    """A title's rank as a clock, if it has one, and the unit that it gives."""
    name, unit = split_unit(title)
    word = re.sub(r"[\s_/-]+", "", name.lower())
    if word in _RANKS and word != "times":
        return _RANKS[word], unit or (word if word in SECONDS_IN else "")
    for suffix in sorted(SECONDS_IN, key=len, reverse=True):
        stem = word.removesuffix(suffix)
        # A suffix stands apart, as in t_min or TimeUS, or else "terms" would be in ms.
        is_apart = re.search(rf"([\s_/.-]|(?-i:(?<=[a-z])(?=[A-Z]))){suffix}$", name, re.I)
        is_extreme = stem == "t" and SECONDS_IN[suffix] > 1  # T_min is a temperature
        if stem != word and (is_apart or stem in ("time", "timestamp")) and not is_extreme:
            rank, unit = _RANKS.get(stem.removesuffix("in").rstrip(".")), unit or suffix
            if rank is not None:
                return rank, unit
            break
    if "stamp" in path_of(title)[-2:] and path_of(title)[-1] in ("stamp", "sec", "secs"):
        return len(_RANKS), unit
    return None, unit


def is_clock_title(title: str) -> bool:
    return _read_title(title)[0] is not None


def choose_clock(header: Header, name: str | None, signals: set[int]) -> Clock | None:
    """The column called `name`, or else the most usual clock, preferring one that is no signal."""
    if name is not None:
        return _clock(header, header.require(name))
    ranked = []
    for column, title in enumerate(header.titles):
        rank, unit = _read_title(title)
        is_short = len(split_unit(title)[0]) <= 2
        if rank is not None and not (is_short and unit and unit.lower() not in SECONDS_IN):
            is_doubtful = split_unit(title)[0] in ("T", "Ts") and not unit
            if not (is_doubtful and (column in signals or title != "T")):
                ranked.append((is_doubtful, column in signals, rank, column))
    if not ranked:
        return None
    clock = _clock(header, min(ranked)[-1])
    if header.titles.count(clock.title) > 1:
        raise TraceError(f"{header.place}: two columns are named {clock.title!r}. Rename one.")
    if len(ranked) > 1 or clock.title.lower() not in ("time", "t") or clock.may_be_temperature:
        notify(f"{header.place}: the clock is {clock.title!r}. To choose another, pass --time.")
    return clock


def _clock(header: Header, column: int) -> Clock:
    title = header.titles[column]
    notes = (re.sub(r"^units?\s*[:=]?", "", note.lower()) for note in header.notes[column])
    noted = [word for note in notes if (word := note.strip(" ()[]")) in SECONDS_IN]
    unit = _read_title(title)[1].lower() or next(iter(noted), None)
    if unit is None and title == "__time":  # PlotJuggler's
        unit = "s"
    if whole := re.fullmatch(r"(.*?)secs?", title):
        for ending in ("nanosec", "nsec", "nsecs"):
            if whole[1] + ending in header.titles:
                return Clock(column, title, "s", header.titles.index(whole[1] + ending))
    dates = (c for c, own in enumerate(header.titles) if _is_date_title(own) and c != column)
    return Clock(column, title, unit, date=next(dates, None))


def _is_date_title(title: str) -> bool:
    return path_of(title)[-1:] in (("date",), ("day",), ("datum",))


def settle_unit(
    header: Header, clock: Clock, stamps: Array, given: str | None, dt: float | None, reach: float
) -> str:
    """The unit of stamps that are plain numbers, or an error if it is in doubt.

    `dt` is the step that is expected, and `reach` the seconds that the formula's windows span.
    """
    if given is not None:
        if SECONDS_IN.get(clock.unit or given, SECONDS_IN[given]) != SECONDS_IN[given]:
            notify(f"{header.place}: {clock.title!r} is read in {given}, as --time-unit says.")
        return given
    if clock.unit is not None:
        if clock.unit not in SECONDS_IN:
            raise TraceError(
                f"{header.place}: unknown unit of time {clock.unit!r}. Pass --time-unit with one "
                f"of {', '.join(TIME_UNITS)}."
            )
        return clock.unit
    steps = np.diff(np.unique(stamps))
    if not len(steps):
        return "s"
    first, step = float(stamps.min()), float(np.median(steps))
    is_whole = bool((stamps == np.round(stamps)).all())
    unit = None
    if clock.title in ("%time", "rosbagTimestamp") and is_whole and step >= 1e4:
        unit, why = "ns", "as ROS writes it"
    elif clock.title == "timestamp" and "timestamp_sample" in header.titles and is_whole:
        unit, why = "us", "as PX4 writes it"
    for name, longest in _LONGEST_UNIX_STEP.items():
        is_date = _UNIX_TIME[0] <= first * SECONDS_IN[name] <= _UNIX_TIME[1]
        if is_date and (step <= longest or (name == "s" and not is_whole)):
            unit, why = name, "since 1970"
    if unit is None:
        in_days = step < _SHORTEST_STEP and any(low < first < high for low, high in _DAY_NUMBERS)
        if dt is not None and math.isclose(step, dt, rel_tol=0.1):
            return "s"
        span = float(stamps.max()) - first
        suits = reach == 0 or reach >= max(step, span * _SHARE_JUDGED)
        if step < 1.5 and not in_days:
            if not is_whole or (suits and first < _SINCE_BOOT) or max(span, first) < _MANY_STEPS:
                return "s"
            suits = first < _SINCE_BOOT and clock.title.lower() in ("time", "t")
        else:  # a slow log in seconds looks just like a quick one in ms, but for these signs
            suits &= dt is None or step <= dt * _SLOWEST
            suits &= first <= step and len(steps) < _MANY_STEPS
            suits &= "stamp" not in clock.title.lower()
        if in_days or not suits or first > _UNIX_TIME[1]:
            raise TraceError(
                f"{header.place}: {clock.title!r} starts at {first:.12g} and goes up by {step:g}, "
                "so its unit is in doubt. Pass --time-unit s, ms, us or ns."
            )
        unit, why = "s", "as nothing speaks against that"
    notify(f"{header.place}: {clock.title!r} is read in {unit}, {why}. If not, pass --time-unit.")
    return unit
