"""Between a mission's keys and plain data: checking a document, and writing one.

`python -m stlt_gym.files.schema` prints the JSON Schema that docs/ publishes.
"""

import contextlib
import json
from typing import Any

import pydantic

from ..logic.expression import Number
from .document import Document, fold
from .keys import FORMAT, ROBOT_NEEDS, MissionKeys
from .numbers import read_arithmetic, read_number


def validate(document: Document) -> MissionKeys:
    """The document's keys, or an error that points at its first mistake."""
    version = document.data.get("format", FORMAT) if isinstance(document.data, dict) else FORMAT
    if str(version) != str(FORMAT):
        problem = f"This release reads format {FORMAT}, not {str(version)[:20]}. Upgrade stlt-gym."
        raise document.error(["format"], problem)
    try:
        return MissionKeys.model_validate(document.data, context=_constants(document.data))
    except pydantic.ValidationError as errors:
        raise document.first_error(errors) from None


def _constants(data: Any) -> dict[str, float] | None:
    """The fixed parameters, which any number may use. `validate` reports those that are wrong."""
    keys = {fold(key): value for key, value in data.items()} if isinstance(data, dict) else {}
    if not isinstance(given := keys.get("parameters"), dict):
        return None
    constants: dict[str, float] = {}
    for name, value in given.items():
        with contextlib.suppress(ValueError):
            constants[name] = read_number(value, constants)
    return constants


def as_data(keys: MissionKeys, document: Document) -> dict[str, Any]:
    """The keys as plain data. A number that reads parameters stays text, so it follows them."""

    def restore(value: Any, written: Any) -> Any:
        if isinstance(value, dict) and isinstance(written, dict):
            folded = {fold(key): item for key, item in written.items()}
            return {k: restore(v, written.get(k, folded.get(fold(k)))) for k, v in value.items()}
        if isinstance(value, list | tuple) and isinstance(written, list):
            return list(map(restore, value, written))
        is_computed = isinstance(value, float) and isinstance(written, str)
        if is_computed and not isinstance(read_arithmetic(written, {}), Number):
            return written
        return value

    data = keys.model_dump(exclude_none=True)
    return restore(data, document.data) if keys.parameters else data


def json_schema() -> str:
    schema: dict[str, Any] = MissionKeys.model_json_schema() | {"title": "stlt-gym mission"}
    schema["properties"]["$schema"] = {"type": "string"}
    schema["oneOf"] = [{"required": ROBOT_NEEDS}, {"required": ["robots"]}]
    header = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(header | schema, indent=1)


if __name__ == "__main__":
    print(json_schema())
