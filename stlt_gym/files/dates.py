"""Dates whose order is not plain from one cell, such as 11/02/23, or that have no year."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

_ORDERS = ("%m/%d/%Y", "%d/%m/%Y", "%m/%d/%y", "%d/%m/%y", "%y/%m/%d", "%d/%b/%y", "%b/%d/%Y")
_WITH_NO_YEAR = ("%m/%d", "%d/%m", "%b/%d", "%d/%b")
_YEARS = (2023, 2024, 2025)  # before, in and after a leap year


def _plain(text: str) -> str:
    return "/".join(text.translate(dict.fromkeys(map(ord, "/.-,"), " ")).split())


def ways_to_read(dates: Sequence[str], form: str | None = None) -> set[tuple[int, ...]]:
    """Each way to count the days from the first of these dates, in which none runs backward."""
    forms, ways = [_plain(form)] if form else [*_ORDERS, *_WITH_NO_YEAR], set()
    for own, first in itertools.product(forms, _YEARS):
        has_year, year, days = "%y" in own.lower(), first, list[int]()
        with suppress(ValueError):
            for text in map(_plain, dates):
                dated = (text, own) if has_year else (f"{text}/{year}", f"{own}/%Y")
                day = datetime.strptime(*dated)
                if not has_year and days and day.toordinal() < days[-1] and day.month == 1:
                    day = day.replace(year=(year := year + 1))
                days.append(day.toordinal())
            if form or days == sorted(days):
                ways.add(tuple(day - days[0] for day in days))
    return ways
