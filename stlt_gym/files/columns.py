"""The titles of a log's columns, and which of them a name stands for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import TraceError, suggest
from ..logic.expression import format_name
from .document import fold

# Digits in brackets are an index, as in q[0], and not a unit.
_UNIT = re.compile(r"(.+?)[(\[](?!\s*\d+\s*[)\]])([^()\[\]]*)[)\]]")
_SEPARATORS = re.compile(r"[./:\[\]()]+")
_OFFERED = 8  # columns listed in a message


def split_unit(title: str) -> tuple[str, str]:
    """ "Time (ms)" is ("Time", "ms")."""
    title = title.strip("#%'‘’“”\" ")[:200]
    match = _UNIT.fullmatch(title)
    return (match[1].strip(), match[2].strip()) if match else (title, "")


def path_of(title: str) -> tuple[str, ...]:
    """What a title says, however it is spelt: /odom/Pose/x and odom.pose.x have the same path."""
    return tuple(fold(part) for part in _SEPARATORS.split(split_unit(title)[0]) if part.strip())


@dataclass
class Header:
    place: str  # the file and the line, for messages
    titles: list[str]
    groups: list[list[str]]  # for each column, what the rows above say, as in motion capture
    notes: list[list[str]]  # and what the rows below say, such as a unit

    def matches(self, name: str) -> list[int]:
        """The columns that fit a name best."""
        path = path_of(name)
        tests = (
            lambda column, title: title == name,
            lambda column, title: split_unit(title)[0] == name,
            lambda column, title: fold(title) == fold(name),
            lambda column, title: bool(path) and path_of(title) == path,
            lambda column, title: _qualifies(path, self._group_path(column), path_of(title)),
        )
        for test in tests:
            if found := [i for i, title in enumerate(self.titles) if title and test(i, title)]:
                return found
        return []

    def find(self, name: str) -> int | None:
        found = self.matches(name)
        if len(found) > 1:
            names = list(dict.fromkeys(map(self._full_name, found)))
            fix = "Rename or remove one."
            if len(names) > 1:
                fix = f"Write one of: {', '.join(names[:_OFFERED])}."
            raise TraceError(f"{self.place}: two columns are named {name!r}. {fix}")
        return next(iter(found), None)

    def require(self, name: str) -> int:
        column = self.find(name)
        if column is not None:
            return column
        path = path_of(name)
        longer = [
            title
            for title in self.titles
            if path and path in (path_of(title)[-len(path) :], path_of(title)[: len(path)])
        ]
        fix = suggest(name, [title[:60] for title in self.titles if title])
        if longer:
            fix = f"Did you mean {' or '.join(map(format_name, longer[:_OFFERED]))}?"
        raise TraceError(
            f"{self.place}: no column is named {name!r}. {fix} To read it from a column of "
            f"another name, pass --column {name}=TITLE."
        )

    def _group_path(self, column: int) -> list[str]:
        return [part for group in self.groups[column] for part in path_of(group)]

    def _full_name(self, column: int) -> str:
        return format_name(".".join([*self._group_path(column), self.titles[column]]))


def _qualifies(path: Sequence[str], groups: Sequence[str], own: Sequence[str]) -> bool:
    """Whether a path is some of a column's groups, in order, and then its title."""
    if not own or tuple(path[-len(own) :]) != tuple(own):
        return False
    remaining = iter(groups)
    return all(part in remaining for part in path[: -len(own)])
