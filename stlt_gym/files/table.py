"""The layout of a log: its header, its delimiter, and the cells of the columns that are wanted."""

import csv
import functools
import itertools
import operator
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ..compiled import Array
from ..errors import TraceError
from .cells import is_value
from .clock import SECONDS_IN, is_clock_title
from .columns import Header, path_of

_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?]|#*[,;\t])")  # but not a spreadsheet's #N/A or ###
_HEADER_SEARCH = 100  # lines
_HEADER_ROWS = 12  # the most rows of groups above the titles, or of units and notes below
_LONGEST_HEADER = 1_000_000  # characters; PlotJuggler writes thousands of long titles
_ABSENT = ("na", "n/a", "null", "none", "nat")
_NO_READING = {"-", "--", "–", "—"}
_LIST = re.compile(r"[\[(]([-+\d.eEnaNA\s,]+)[\])]")  # of numbers, in one cell
_VALUE_TITLES = ("value", "val", "reading", "measurement", "data", "state")


class Table:
    """A file's lines, with the header that names the most of the `wanted` columns."""

    def __init__(self, path: Path, text: str, wanted: Sequence[str]) -> None:
        self.path, self._lines = path, text.split("\n")
        if re.match(r"\s*FMT, *\d+, *\d+,", text):
            self._lines = _from_dataflash(path, self._lines, wanted)
        start, self._delimiter, titles = self._find_header(wanted)
        self._titles = list(titles)
        self.header = Header(f"{path}, line {start + 1}", titles, [], [[] for _ in titles])
        self.header.groups = self._groups_above(start)
        if "#" in text:
            self._lines = ["" if "#" in s and _COMMENT.match(s) else s for s in self._lines]
        self._first = self._skip_notes(start + 1)
        self._add_row_names()
        # Columns that are made from others: the ones that they read, and how.
        self._derived: list[tuple[list[int], Callable[..., str]]] = []
        self._add_list_entries()
        self._add_readings([name for name in wanted if not self.header.matches(name)])

    def _add_row_names(self) -> None:
        """R leaves out their title, and quotes them. Anything else that is too wide is refused."""
        line = "".join(self._lines[self._first : self._first + 1]).lstrip()
        is_marked = line[:1] == '"' or (self._delimiter != "," and self.first_row()[:1] == ["1"])
        if len(cells := self.first_row()) == len(self._titles) + 1 and cells[-1] and is_marked:
            self._titles.insert(0, "")
            self.header.titles.insert(0, "")
            self.header.groups.insert(0, [])
            self.header.notes.insert(0, [])

    def _derive(self, title: str, columns: list[int], make: Callable[..., str]) -> None:
        self._derived.append((columns, make))
        self.header.titles.append(title)
        self.header.groups.append([])
        self.header.notes.append([])

    def _add_list_entries(self) -> None:
        """A column p of cells such as [1, 2] gives p[0] and p[1]."""
        for column, (title, cell) in enumerate(zip(self._titles, self.first_row(), strict=False)):
            for index in range(len(_entries(cell))):
                self._derive(f"{title}[{index}]", [column], functools.partial(_entry, index))

    def _add_readings(self, missing: list[str]) -> None:
        """With one reading to a row, a column has the signal's name and another its value."""
        row = dict(enumerate(self.first_row()[: len(self._titles)]))
        words = [column for column, cell in row.items() if cell and not is_value(cell)]
        values = [c for c in row if path_of(self._titles[c])[-1:] in [(t,) for t in _VALUE_TITLES]]
        values = values or [
            c for c in row if c not in words and not is_clock_title(self._titles[c])
        ]
        for column in words if missing and len(values) == 1 else ():
            names = list(dict.fromkeys(cell.strip() for cell in self.read([column])[0][0]))
            if any(map(Header("", names, [[] for _ in names], []).matches, missing)):
                for name in names:
                    self._derive(name, [column, *values], functools.partial(_reading_of, name))
                return

    def cells_of(self, line: int) -> list[str]:
        """The cells of one line, counted from 1, padded to the header's width."""
        cells = self._split(self._lines[line - 1], self._delimiter)
        return cells + [""] * (len(self._titles) - len(cells))

    def first_row(self) -> list[str]:
        return self.cells_of(self._first + 1) if self._first < len(self._lines) else []

    def read(self, columns: Sequence[int]) -> tuple[list[list[str]], Array]:
        """The cells of these columns, and the line of each row."""
        width = len(self._titles)
        recipes = [self._derived[c - width] if c >= width else ([c], None) for c in columns]
        own = list(dict.fromkeys(column for sources, _ in recipes for column in sources))
        texts, lines = self._read_own(own)
        found = dict(zip(own, map(_without_dashes, texts), strict=True))
        return [
            list(map(make, *(found[c] for c in sources))) if make else found[sources[0]]
            for sources, make in recipes
        ], lines

    def _read_own(self, columns: Sequence[int]) -> tuple[list[list[str]], Array]:
        width, titles = len(self._titles), self._titles
        # Between spaces an empty cell leaves no mark, and the rest would shift.
        fewest = width if self._delimiter == " " else 1 + max(columns, default=0)
        pick = operator.itemgetter(*columns, 0, 0)  # always a tuple
        repeated = titles[0] or "\0"  # how the header begins, should it come again
        picked: list[str] = []
        lines, count = array("q"), len(columns)
        rest = itertools.islice(self._lines, self._first, None)
        reader = _reader((line + "\n" for line in rest), self._delimiter)
        try:
            for cells in reader:
                if len(cells) != width or not cells[0] or cells[0].startswith(repeated):
                    cells = [cell.strip() for cell in cells]
                    if not any(cells) or cells == titles:
                        continue
                    if any(cells[width:]) or len(cells) < fewest:
                        raise TraceError(
                            f"{self.path}, line {self._first + reader.line_num}: {len(cells)} "
                            f"values under a header of {width}. If numbers have decimal commas, "
                            "separate the columns with semicolons."
                        )
                picked += pick(cells)[:count]
                lines.append(reader.line_num)
        except csv.Error as error:
            place = f"{self.path}, line {self._first + reader.line_num}"
            raise TraceError(f"{place}: {error}. Check its quotes.") from None
        if not lines:
            raise TraceError(f"{self.header.place}: there are no samples under this header.")
        return [picked[i::count] for i in range(count)], np.array(lines) + self._first

    def _split(self, line: str, delimiter: str) -> list[str]:
        try:
            return [cell.strip() for cell in next(_reader([line], delimiter), [])]
        except csv.Error:
            return []

    def _find_header(self, wanted: Sequence[str]) -> tuple[int, str, list[str]]:
        """The line that names the most wanted columns, under whichever delimiter."""
        endings = {path_of(name)[-1:] for name in wanted}
        best: tuple[tuple[int, bool, bool, bool], int, str, list[str]] | None = None
        first_numbers = None
        head = [
            line if len(line) < _LONGEST_HEADER else "" for line in self._lines[:_HEADER_SEARCH]
        ]
        sample = next(filter(str.strip, reversed(head)), "")  # most likely a row of data
        in_data = [delimiter for delimiter in ",;\t|" if len(self._split(sample, delimiter)) > 1]
        for index, line in enumerate(head):
            # Where another delimiter splits both it and the data, spaces are within its titles.
            is_delimited = any(len(self._split(line, delimiter)) > 1 for delimiter in in_data)
            for delimiter in ",;\t|" + " " * (not is_delimited) if line.strip() else "":
                # numpy.savetxt and MATLAB mark the header as a comment. %time is ROS's title.
                cells = self._split(re.sub(r"^[#\s]+|^%\s+", "", line), delimiter)
                filled = [cell for cell in cells if cell]
                words = [cell for cell in filled if not is_value(cell)]
                named = len(endings & {path_of(cell)[-1:] for cell in words})
                has_clock = any(map(is_clock_title, words))
                is_under_clock = best is not None and best[0][1] and len(words) < len(filled)
                is_numeric = filled and 2 * len(words) <= len(filled) and not named
                if (is_under_clock or is_numeric) and not has_clock:  # a row of data
                    first_numbers = index if first_numbers is None else first_numbers
                    break
                # Prose above the header may mention the columns, so spaces count as a last resort.
                is_split = len(cells) > 1
                score = named, has_clock, delimiter != " ", is_split
                if best is None or score > best[0] or (score == best[0] and all(score)):
                    best = score, index, delimiter, cells
            if best is not None and best[0] == (len(endings), True, True, True):
                break
        is_named = best is not None and any(best[0][:2])
        if not is_named and first_numbers is not None:
            above = (line for line in self._lines[:first_numbers] if not _COMMENT.match(line))
            if not any(map(str.strip, above)):
                best = None
        if best is None or not best[3]:
            raise TraceError(
                f"{self.path}: the file has no header. Add a first line that names the columns, "
                "such as: time x y"
            )
        return best[1:]

    def _groups_above(self, start: int) -> list[list[str]]:
        """Motion capture names a body in the rows above its X, Y and Z, at times only once."""
        groups: list[list[str]] = [[] for _ in self._titles]
        for line in reversed(self._lines[max(start - _HEADER_ROWS, 0) : start]):
            cells = self._split(line, self._delimiter)
            if len(cells) < 2 or self._delimiter == " ":
                break
            latest = ""
            padded = itertools.chain(cells, itertools.repeat(""))
            for group, cell in zip(groups, padded, strict=False):
                if latest := cell or latest:
                    group.insert(0, latest)
        return groups

    def _skip_notes(self, first: int) -> int:
        """Pass the rows of units and metadata under the header. Returns the first row of data."""
        skipped, header = 0, self.header
        for index in range(first, len(self._lines)):
            cells = self._split(self._lines[index], self._delimiter)
            pairs = zip(header.titles, cells, strict=False)
            has_units = any(c.strip("()[]") in SECONDS_IN and is_clock_title(t) for t, c in pairs)
            # A spreadsheet's error is a sample gone wrong, which must not pass for a note.
            is_sample = any(is_value(c) or c[:1] == "#" or c.lower() in _ABSENT for c in cells)
            if skipped == _HEADER_ROWS or (is_sample and not has_units):
                return index
            skipped += any(cells)
            for column, cell in enumerate(cells[: len(header.titles)]):
                if header.titles[column]:
                    header.notes[column].append(cell)
                else:  # pandas names the index under the other titles
                    header.titles[column] = cell
        return len(self._lines)


def _without_dashes(cells: list[str]) -> list[str]:
    if _NO_READING.isdisjoint(cells):
        return cells
    return ["" if cell in _NO_READING else cell for cell in cells]


def _entries(cell: str) -> list[str]:
    match = _LIST.fullmatch(cell.strip())
    return match[1].replace(",", " ").split() if match else []


def _entry(index: int, cell: str) -> str:
    entries = _entries(cell)
    return entries[index] if index < len(entries) else cell  # which is then refused, unless empty


def _reading_of(name: str, signal: str, value: str) -> str:
    return value if signal.strip() == name else ""


def _reader(lines: Iterable[str], delimiter: str) -> "csv._reader":  # type: ignore[name-defined]
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")


def _from_dataflash(path: Path, lines: list[str], wanted: Sequence[str]) -> list[str]:
    """ArduPilot's text log, where each kind of message has its own fields, as one sparse table."""

    def messages() -> Iterator[list[str]]:
        return ([cell.strip() for cell in line.split(",")] for line in lines)

    fields = {cells[3]: cells[5:] for cells in messages() if cells[0] == "FMT" and len(cells) > 5}
    known = {
        f"{kind}.{field}": (kind, place)
        for kind, own in fields.items()
        for place, field in enumerate(own, 1)
        if own[0] == "TimeUS"
    }
    header = Header(str(path), list(known), [[] for _ in known], [])
    titles = list(dict.fromkeys(header.titles[header.require(name)] for name in wanted))
    sources = [known[title] for title in titles]
    rows = [
        ",".join(
            [cells[1], *("".join(cells[at : at + 1]) * (kind == cells[0]) for kind, at in sources)]
        )
        if len(cells) > 1 and any(kind == cells[0] for kind, _ in sources)
        else ""
        for cells in messages()
    ]
    return [",".join(["TimeUS", *titles]), *rows[1:]]  # each row keeps its line
