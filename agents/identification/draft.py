"""A mission whose dynamics are yet to be learned."""

import os
from collections.abc import Mapping
from typing import Any

from stlt_gym import Mission
from stlt_gym.errors import MissionError
from stlt_gym.files.bundled import find_mission
from stlt_gym.files.document import fold, from_mapping, read_document
from stlt_gym.files.schema import validate
from stlt_gym.mission import MissionSource


def read_draft(source: MissionSource, **changes: Any) -> Mission | None:
    """The mission with a `next` map that stands still; or None if it has dynamics of its own."""
    path = find_mission(source) if isinstance(source, str | os.PathLike) else None
    if path is None and not isinstance(source, Mapping):
        Mission(source)  # says what is wrong with it, if anything is
        return None
    document = read_document(path) if path else from_mapping(source)  # type: ignore[arg-type]
    if not isinstance(document.data, dict):
        validate(document)  # refuses it
    keys = {fold(key): value for key, value in document.data.items() if value is not None}
    dynamics = keys.get("dynamics", {})
    if "robots" in keys or not isinstance(dynamics, dict) or {*map(fold, dynamics)} - {"angles"}:
        return None
    if not (isinstance(keys.get("start"), dict) and keys["start"]):
        problem = "With no `dynamics`, its keys name the states. Give it, as in {x: 0, v: 0}."
        raise document.error(["start"], problem)
    standing = {"next": {name: name for name in keys["start"]}}
    named = {"name": path.stem} if path else {}
    document.data = named | keys | changes | {"dynamics": dynamics | standing}
    validate(document)  # its errors have the file's lines
    try:
        return Mission(document.data)
    except MissionError as error:
        problem = str(error).removeprefix("mission: ").replace("dynamics.next", "start", 1)
        raise MissionError(f"{document.source}: {problem}") from None
