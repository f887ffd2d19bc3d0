"""The tables of a log: one for each of its files, or for each topic in them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from .. import limits
from ..errors import TraceError
from .columns import Header
from .records import Topic, read_binary, read_json_lines
from .table import Table
from .text import read_text

Log = Path | Sequence[Path]  # several files, or those in a folder, are joined on their stamps
Source = Table | Topic

_CONVERTERS = {
    b"\xa3\x95": "an ArduPilot binary log. Convert it to .log with Mission Planner",
    b"MATLAB 5.0": "a MAT-file. Export it with writetimetable",
    b"MATLAB 7.3": "a MAT-file. Export it with writetimetable",
    b"\x1f\x8b": "compressed. Unpack it with gunzip",
}


def open_log(log: Log, wanted: Sequence[str]) -> tuple[list[Source], Header]:
    """Its tables, and all their columns side by side."""
    paths = [log] if isinstance(log, Path) else list(log)
    tables = [table for path in paths for table in _open(path, wanted)]
    if not tables:
        raise TraceError(f"{paths[0]}: there is no log in it.")
    if len(tables) == 1:
        return tables, tables[0].header
    # ulog2csv begins each file's name with the log's, and ends it with the topic's instance.
    stems = {table.path: table.path.stem for table in tables}
    common = re.sub(r"[^\W_]*$", "", os.path.commonprefix([*stems.values()]))
    whole = Header(", ".join(map(str, paths)), [], [], [])
    for table in tables:
        file = [stems[table.path].removeprefix(common).removesuffix("_0")] * (len(stems) > 1)
        whole.titles += table.header.titles
        whole.groups += [[*file, *group] for group in table.header.groups]
        whole.notes += table.header.notes
    return tables, whole


def _open(path: Path, wanted: Sequence[str]) -> Sequence[Source]:
    if (topics := read_binary(path)) is not None:
        return topics
    if path.is_dir():
        files = sorted(file for file in path.iterdir() if file.is_file() and file.name[0] != ".")
        return [table for file in files for table in _open(file, wanted)]
    text = read_text(path, limits.TRACE_BYTES, TraceError, _CONVERTERS)
    is_json = re.match(r'\s*(?:(?:#|//|```).*\n\s*)*(\[\s*)?\{\s*"', text)
    return [read_json_lines(path, text) if is_json else Table(path, text, wanted)]
