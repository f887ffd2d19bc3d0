"""Logs that are no CSV: ROS bags, MCAP, ULog, Parquet and JSON lines. Libraries parse them."""

import contextlib
import dataclasses
import functools
import importlib
import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled import Array
from ..errors import TraceError, missing_extra
from .columns import Header

_LONGEST_LIST = 64  # a longer one is an image or a scan, and no signal
_SAMPLED = 20  # messages of a topic, that give its fields
_COMMENT = re.compile(r"\s*(#|//|```)")
BAG_CLOCK = "time (ns)"  # when the bag received a message

Columns = Callable[[list[str]], Sequence[Sequence[Any]]]  # from titles to their values


class Topic:
    """Rows with the same fields, which it offers as a `Table` does. Its lines are its rows."""

    def __init__(self, path: Path, name: str, titles: list[str], columns: Columns) -> None:
        self.path, self._columns = path, columns
        place = f"{path}, topic {name}" if name else str(path)
        groups = [[name] * bool(name) for _ in titles]
        self.header = Header(place, titles, groups, [[] for _ in titles])

    def read(self, columns: Sequence[int]) -> tuple[list[list[str]], Array]:
        with _reading(self.path):
            values = self._columns([self.header.titles[column] for column in columns])
        if not values or not len(values[0]):
            raise TraceError(f"{self.header.place}: there are no samples.")
        cells = [["" if value is None else str(value) for value in column] for column in values]
        return cells, np.arange(len(cells[0])) + 1

    @functools.cached_property
    def _all(self) -> list[list[str]]:
        return self.read(range(len(self.header.titles)))[0]

    def cells_of(self, line: int) -> list[str]:
        return [column[line - 1] for column in self._all]

    def first_row(self) -> list[str]:
        return self.cells_of(1)


def read_binary(path: Path) -> list[Topic] | None:
    """The topics of a bag, a ULog or a Parquet file; None for anything else."""
    if path.is_dir():
        reader = _read_bag if (path / "metadata.yaml").exists() else None
    else:
        head = b""
        with contextlib.suppress(OSError), path.open("rb") as file:  # the text reader says why not
            head = file.read(16) if path.is_file() else b""  # a pipe can be read only once
        reader = next((read for magic, read in _READERS.items() if head.startswith(magic)), None)
    with _reading(path):
        return reader(path) if reader else None


def read_json_lines(path: Path, text: str) -> Topic:
    """An object on each line, or one array of them."""
    rows = []
    for number, line in enumerate([text] if text.lstrip()[0] == "[" else text.split("\n")):
        try:
            found = json.loads(line) if line.strip() and not _COMMENT.match(line) else []
        except (ValueError, RecursionError) as error:
            place = f"{path}, line {number + getattr(error, 'lineno', 1)}"
            raise TraceError(f"{place}: this is not a JSON object. Fix or delete it.") from None
        rows += [dict(_fields(row)) for row in (found if isinstance(found, list) else [found])]
    return _from_rows(path, rows)


def _from_rows(path: Path, rows: list[dict[str, Any]]) -> Topic:
    titles = list(dict.fromkeys(title for row in rows for title in row))
    return Topic(path, "", titles, lambda own: [[row.get(title) for row in rows] for title in own])


def _fields(value: Any, title: str = "") -> Iterator[tuple[str, Any]]:
    """The plain values within a message, under titles such as pose.x and q[0]."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        value.pop("__msgtype__", None)
    if isinstance(value, Mapping):
        for key, inner in value.items():
            yield from _fields(inner, f"{title}.{key}" if title else str(key))
    elif isinstance(value, list | np.ndarray):
        for index, inner in enumerate(value if len(value) <= _LONGEST_LIST else ()):
            yield from _fields(inner, f"{title}[{index}]")
    else:
        yield title, value


def _read_bag(path: Path) -> list[Topic]:
    stores = _library("rosbags.typesys", "A ROS bag or an MCAP file")
    types = stores.get_typestore(stores.Stores.LATEST)  # for bags that hold no definitions
    opener = _library("rosbags.highlevel", "A ROS bag").AnyReader

    def messages(topic: str, most: float) -> Iterator[dict[str, Any]]:
        with opener([path], default_typestore=types) as bag:
            rows = bag.messages(bag.topics[topic].connections)
            for count, (connection, stamp, data) in enumerate(rows):
                if count >= most or connection.msgtype not in bag.typestore.types:
                    return
                yield {BAG_CLOCK: stamp} | dict(_fields(bag.deserialize(data, connection.msgtype)))

    def columns(topic: str, titles: list[str]) -> list[Any]:
        rows = [[row.get(title) for title in titles] for row in messages(topic, np.inf)]
        return list(zip(*rows, strict=True))

    with opener([path], default_typestore=types) as bag:
        names = list(bag.topics)
    titles = {n: [*{title: 0 for row in messages(n, _SAMPLED) for title in row}] for n in names}
    return [Topic(path, name, titles[name], functools.partial(columns, name)) for name in names]


def _read_ulog(path: Path) -> list[Topic]:
    with contextlib.redirect_stdout(sys.stderr):  # it prints its warnings
        log, topics = _library("pyulog", "A ULog").ULog(str(path)), []
    for topic in log.data_list:
        name = topic.name + f"_{topic.multi_id}" * bool(topic.multi_id)
        data = {"timestamp (us)": topic.data["timestamp"]} | topic.data
        del data["timestamp"]
        topics.append(Topic(path, name, list(data), functools.partial(_picked, data)))
    return topics


def _picked(data: Mapping[str, Array], titles: list[str]) -> list[Any]:
    return [data[title] for title in titles]


def _read_parquet(path: Path) -> list[Topic]:
    arrow = _library("pyarrow", "A Parquet file")
    table, data = _library("pyarrow.parquet", "A Parquet file").read_table(path), {}
    for title, column in zip(table.column_names, table.columns, strict=True):
        if arrow.types.is_duration(column.type):
            data[f"{title} ({column.type.unit})"] = column.cast("int64").to_pylist()
        elif arrow.types.is_temporal(column.type):
            data[title] = column.cast("string").to_pylist()
        else:
            data[title] = column.to_pylist()
    rows = (dict(zip(data, row, strict=True)) for row in zip(*data.values(), strict=True))
    return [_from_rows(path, [dict(_fields(row)) for row in rows])]


_READERS = {
    b"ULog": _read_ulog,
    b"#ROSBAG": _read_bag,
    b"\x89MCAP": _read_bag,
    b"SQLite format": _read_bag,
    b"PAR1": _read_parquet,
}


def _library(name: str, what: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise TraceError(str(missing_extra("logs", what))) from None


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except TraceError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise TraceError(
            f"{path}: its library cannot read it ({type(error).__name__}: {str(error)[:200]}). If "
            "it is whole, export it as CSV, for instance from PlotJuggler."
        ) from None
