"""YAML or JSON as plain dicts, lists and text, with the line of every key.

Scalars stay text, so YAML's guesses (`on` is true, `1e-2` is a word) never apply, and no tag
can build an object.
"""

import contextlib
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pydantic
import yaml

from .. import limits
from ..errors import MissionError, StltError, suggest
from ..logic.formula import Formula
from ..systems.occupancy import PACKED, check_size, pack
from .numbers import COMMAS
from .text import read_text

Place = tuple[str | int, ...]
MISSING = "This key is missing. Add it."


def fold(key: object) -> str:
    """A key without its letter case and stray spaces."""
    return re.sub(r"[\s-]+", "_", str(key).strip().lower())


@dataclass
class Document:
    """A mission as written, and the means to point into it."""

    source: str
    folder: Path = Path()  # that paths in it are relative to
    data: Any = None
    lines: dict[tuple[str, ...], int] = field(default_factory=dict)
    _values: int = 0

    def error(self, place: Sequence[str | int], problem: str) -> MissionError:
        """An error that names the file, the line and the key."""
        known: tuple[str, ...] = ()
        for key in place:
            known += (fold(key),) if (*known, fold(key)) in self.lines else ()
        line = f", line {self.lines[known]}" if known else ""
        keys = ".".join(str(key)[:40] for key in place if isinstance(key, str))
        return MissionError(f"{self.source}{line}: {keys + ': ' if keys else ''}{problem}")

    def first_error(self, errors: pydantic.ValidationError) -> MissionError:
        first = errors.errors(include_input=False)[0]
        place = [key for key in first["loc"] if not str(key).startswith("(")]
        cause = first.get("ctx", {}).get("error")
        if isinstance(cause, KeyProblem):
            place.append(cause.key)
        problem = str(cause or first["msg"] + ".")
        return self.error(place, MISSING if first["type"] == "missing" else problem)

    def count(self, place: Place) -> None:
        """Note one more value, and refuse a document that has grown too large."""
        self._values += 1
        if len(place) > limits.MISSION_DEPTH or self._values > limits.MISSION_VALUES:
            raise self.error(
                place[:1],
                f"Over the limit of {limits.MISSION_VALUES:,} values (aliases expanded) "
                f"or {limits.MISSION_DEPTH} levels. Simplify the mission.",
            )

    def copy(self, value: Any, place: Place) -> Any:
        """Plain data from a Python value."""
        self.count(place)
        is_cells = len(place) == 3 and tuple(map(fold, place[::2])) == ("regions", "cells")
        if is_cells and _are_rows(value):  # they may be too many to copy one by one
            with located(self, *map(str, place)):
                return pack_rows(value)
        if isinstance(value, Mapping):
            for key in value:
                if isinstance(key, bool):
                    problem = "A key was read as true or false. Pass the file's path, or quote it."
                    raise self.error(place, problem)
            return {str(key): self.copy(item, (*place, str(key))) for key, item in value.items()}
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
            return [self.copy(item, (*place, index)) for index, item in enumerate(value)]
        if isinstance(value, np.generic | np.ndarray):
            return value.item()
        return str(value) if isinstance(value, Formula | os.PathLike) else value


def _are_rows(value: Any) -> bool:
    rows = list | tuple | np.ndarray
    return isinstance(value, rows) and np.iterable(value) and isinstance(next(iter(value), 0), rows)


def pack_rows(rows: Any) -> str:
    """A map's cells as text. Each that is not 0 is blocked."""
    try:
        cells = np.asarray(rows)
        cells = cells if cells.dtype.kind in "biuf" else cells.astype(float)
    except (ValueError, TypeError):
        cells = np.zeros(0)
    if cells.ndim != 2:
        raise StltError("Expected rows of numbers, all of one length, with 0 for a free cell.")
    check_size(*cells.shape)
    return pack(cells != 0)


class KeyProblem(ValueError):
    """A problem with one key of a mapping."""

    def __init__(self, key: str, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def match_keys(given: Mapping[str, Any], known: Iterable[str], kind: str) -> dict[str, Any]:
    """The mapping under the known spellings of its keys. An unknown key is refused."""
    names = list(known)
    folded = {fold(name): name for name in names}
    matched: dict[str, Any] = {}
    for key, value in given.items():
        name = key if key in names else folded.get(fold(key))
        if name is None:
            fix = COMMAS if key.isdigit() else suggest(key, names)
            fix = "Put a space after the colon." if ":" in key else fix
            raise KeyProblem(key, f"Unknown {kind} {key[:40]!r}. {fix}")
        if name in matched:
            raise KeyProblem(key, f"The {kind} {name!r} appears twice. Remove one.")
        matched[name] = value
    return matched


@contextlib.contextmanager
def located(document: Document, *place: str) -> Iterator[None]:
    """Give any mistake raised inside its file, line and key."""
    try:
        yield
    except KeyProblem as problem:
        raise document.error((*place, problem.key), str(problem)) from None
    except StltError as error:
        raise document.error(place, str(error)) from None


def from_mapping(mapping: Mapping[str, Any]) -> Document:
    document = Document("mission")
    document.data = document.copy(mapping, ())
    return document


def read_document(path: Path) -> Document:
    text = read_text(path, limits.MISSION_BYTES + limits.MAP_BYTES, MissionError)
    if len(PACKED.sub("", text).encode()) > limits.MISSION_BYTES:
        raise MissionError(
            f"{path}: the file is over the limit of {limits.MISSION_BYTES:,} bytes. Shorten it."
        )
    text = _repair(text)
    document = Document(str(path), path.parent)
    try:
        events = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        reader = _Reader(document, events)
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                value = reader.value(event, ())
                if value is not None and document.data is not None:
                    raise reader.error(event, "A second document starts here. Keep one per file.")
                document.data = document.data if value is None else value
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        line = f", line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or getattr(error, "reason", "")
        raise MissionError(
            f"{path}{line}: not valid YAML ({problem}). Check the indentation and brackets here "
            "and just above, and put formulas in double quotes."
        ) from None
    return document


def _repair(text: str) -> str:
    """Undo what editors do to YAML. Every line keeps its number."""
    lines = []
    # JSON writes an emoji as two escapes, which YAML refuses.
    text = re.sub(
        r"(?i)\\ud[89ab][\da-f]{2}\\ud[c-f][\da-f]{2}",
        lambda pair: json.loads(f'"{pair[0]}"'),
        text,
    )
    for line in text.expandtabs(4).split("\n"):
        if '"' not in line and "'" not in line:
            line = re.sub("[“”„]", '"', line)
            line = re.sub(r"(?<!\w)‘|(?<=\S)’(?!\w)", "'", line) if "‘" in line else line
        # YAML would take a leading "!" for a tag and drop it. The grammar reads "¬" alike.
        lines.append(re.sub(r"""^([^"'!]*: +| *)!(?!=)""", r"\1¬", line))
    return "\n".join(lines)


class _Reader:
    def __init__(self, document: Document, events: Iterator[Any]) -> None:
        self.document, self.events = document, events
        self.anchors: dict[str, Any] = {}

    def error(self, event: Any, problem: str) -> MissionError:
        return MissionError(f"{self.document.source}, line {event.start_mark.line + 1}: {problem}")

    def value(self, event: Any, place: Place) -> Any:
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                raise self.error(event, f"The alias *{event.anchor} has no anchor above it.")
            return self.document.copy(self.anchors[str(event.anchor)], place)
        self.document.count(place)
        if event.tag is not None:
            raise self.error(event, "YAML tags are not read. Put text with '!' in double quotes.")
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            is_null = not event.style and event.value in ("", "~", "null")
            value = None if is_null else event.value.strip()
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self.events), yaml.SequenceEndEvent):
                value.append(self.value(item, (*place, len(value))))
        else:
            value = self.mapping(place)
        if event.anchor is not None:
            self.anchors[event.anchor] = value
        return value

    def mapping(self, place: Place) -> dict[str, Any]:
        own: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        while not isinstance(event := next(self.events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self.error(event, "A key must be a plain name.")
            key = event.value.strip()
            if key in own:
                raise self.error(
                    event, f"The key {key[:40]!r} appears twice. Remove or rename one."
                )
            line = event.start_mark.line + 1 if event.start_mark else 0
            self.document.lines[tuple(map(fold, (*place, key)))] = line
            value = self.value(next(self.events), (*place, key))
            if key == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key] = value
        return merged | own
