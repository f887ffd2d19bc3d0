"""The keys of a mission file, and the checks that need no other key.

`python -m stlt_gym.files.schema` prints the JSON Schema that docs/ publishes.
"""

import json
import math
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

import pydantic
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, WithJsonSchema

from ..errors import FormulaError, suggest
from ..logic.expression import Number
from ..logic.parser import parse_expression
from ..systems.dynamics import BUILT_IN
from .document import Document, fold

FORMAT = 1
_LARGEST = 1e12  # so that squares and products stay finite
_COMMAS = "Decimals take a point (0.5), and commas separate values."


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
            fix = _COMMAS if key.isdigit() else suggest(key, names)
            fix = "Put a space after the colon." if ":" in key else fix
            raise KeyProblem(key, f"Unknown {kind} {key[:40]!r}. {fix}")
        if name in matched:
            raise KeyProblem(key, f"The {kind} {name!r} appears twice. Remove one.")
        matched[name] = value
    return matched


def read_number(value: Any) -> float:
    """A number, or text such as "pi/2"."""
    if isinstance(value, str) and re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", value):
        value = float(value)  # most are this plain, and the parser is slower
    if isinstance(value, str):
        if re.fullmatch(r"[-+]?\d+,\d+", value):
            raise ValueError(f"{value!r} has a decimal comma. {_COMMAS}")
        try:
            expression = parse_expression(re.sub(r"\.inf$", "inf", value, flags=re.IGNORECASE))
        except FormulaError:
            expression = None
        if not isinstance(expression, Number):
            raise ValueError(
                f"{value[:40]!r} is not a number. Write one such as 0.5, 1e-2 or pi/2."
            )
        value = expression.value
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise ValueError(f"Expected a number, not {str(value)[:40]}.")
    if _LARGEST < abs(value) != math.inf:
        raise ValueError(f"Numbers must be smaller than {_LARGEST:g}. Use other units.")
    return float(value)


def _finite(value: float) -> float:
    if math.isinf(value):
        raise ValueError("This must be a finite number.")
    return value


def _positive(value: float) -> float:
    if value < 1 / _LARGEST:
        raise ValueError(f"This must be positive, not {value:g}.")
    return value


def _pair(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError(f"Expected two numbers, such as [0, 1], not {str(value)[:60]}. {_COMMAS}")
    return value


def _ordered(span: tuple[float, float]) -> tuple[float, float]:
    if span[0] > span[1]:
        raise ValueError(f"The range [{span[0]:g}, {span[1]:g}] is reversed. Write [low, high].")
    return span


def _wide(span: tuple[float, float]) -> tuple[float, float]:
    if not span[1] - span[0] >= 1 / _LARGEST:
        raise ValueError("The range is empty. Its low end must lie below its high end.")
    return span


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


def _tagged(value: Any) -> str:
    return "(list)" if isinstance(value, list | tuple) else "(number)"


Real = Annotated[
    float, BeforeValidator(read_number), WithJsonSchema({"type": ["number", "string"]})
]
Finite = Annotated[Real, AfterValidator(_finite)]
Positive = Annotated[Finite, AfterValidator(_positive)]
Text = Annotated[str, BeforeValidator(_text)]
Point = Annotated[tuple[Finite, Finite], BeforeValidator(_pair)]
Span = Annotated[Point, AfterValidator(_ordered)]
OpenSpan = Annotated[
    tuple[Real, Real], BeforeValidator(_pair), AfterValidator(_ordered), AfterValidator(_wide)
]
NumberOrSpan = Annotated[
    Annotated[Finite, Tag("(number)")] | Annotated[Span, Tag("(list)")], Discriminator(_tagged)
]


class _Keys(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _respell(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            raise ValueError(
                f"Expected `key: value` lines with keys {', '.join(cls.model_fields)}."
            )
        data = {key: value for key, value in data.items() if key != "$schema"}
        data = match_keys(data, cls.model_fields, "key")
        return {key: value for key, value in data.items() if value is not None}


class DiscKeys(_Keys):
    shape: Literal["disc"]
    center: Point
    radius: Positive
    over: tuple[str, str] | None = Field(None, description="Two states; x and y by default.")


class PolygonKeys(_Keys):
    shape: Literal["polygon"]
    vertices: list[Point] = Field(min_length=3)
    over: tuple[str, str] | None = Field(None, description="Two states; x and y by default.")


class BoxKeys(pydantic.BaseModel):
    """A [low, high] for each of the states that the box limits."""

    model_config = pydantic.ConfigDict(extra="allow", defer_build=True)
    __pydantic_extra__: dict[str, OpenSpan]
    shape: Literal["box"]


class OdeKeys(_Keys):
    ode: dict[str, Annotated[Text, WithJsonSchema({"type": ["number", "string"]})]] = Field(
        min_length=1, description="The rate of each state."
    )
    angles: list[str] = Field([], description="The states that repeat every 2 pi.")


def _choose(value: Any, names: list[str], kind: str, hint: str) -> str:
    if fold(value) not in names:
        raise ValueError(f"Unknown {kind} {str(value)[:40]!r}. {suggest(value, names)} {hint}")
    return fold(value)


def _region(value: Any) -> Any:
    if isinstance(value, str):
        return value
    hint = 'A region is {shape: disc, box or polygon, ...}, or an inequality such as "x > 1".'
    keys = [key for key in value if fold(key) == "shape"] if isinstance(value, dict) else []
    if len(keys) != 1:
        raise ValueError(f"Expected one 'shape' key. {hint}")
    shape = _choose(value[keys[0]], ["disc", "box", "polygon"], "shape", hint)
    return {key: item for key, item in value.items() if key != keys[0]} | {"shape": shape}


def _dynamics(value: Any) -> Any:
    hint = "For your own system, write {ode: {state: rate, ...}}."
    return value if isinstance(value, dict) else _choose(value, list(BUILT_IN), "dynamics", hint)


def _kind(value: Any) -> str:
    if isinstance(value, dict):
        return "(keys)"
    return "(keys)" if isinstance(value, pydantic.BaseModel) else "(text)"


def _shape(value: Any) -> str:
    if isinstance(value, str):
        return "(text)"
    return f"({value['shape'] if isinstance(value, dict) else value.shape})"


RegionKeys = Annotated[
    Annotated[DiscKeys, Tag("(disc)")]
    | Annotated[BoxKeys, Tag("(box)")]
    | Annotated[PolygonKeys, Tag("(polygon)")]
    | Annotated[str, Tag("(text)")],
    Discriminator(_shape),
    BeforeValidator(_region),
]
DynamicsKeys = Annotated[
    Annotated[str, WithJsonSchema({"enum": list(BUILT_IN)}), Tag("(text)")]
    | Annotated[OdeKeys, Tag("(keys)")],
    Discriminator(_kind),
    BeforeValidator(_dynamics),
]
DisturbanceKeys = Annotated[
    Annotated[Finite, Tag("(text)")] | Annotated[dict[str, NumberOrSpan], Tag("(keys)")],
    Discriminator(_kind),
]


class MissionKeys(_Keys):
    """A mission for stlt-gym."""

    format: int = Field(FORMAT, description="The version of this file format.")
    name: Text | None = Field(None, description="By default the file's name.")
    description: Text = Field("", description="One line on what the mission asks.")
    dynamics: DynamicsKeys
    inputs: dict[str, Annotated[Span, AfterValidator(_wide)]] = Field(
        min_length=1, description="[low, high] for each input."
    )
    bounds: dict[str, OpenSpan] = Field({}, description="Leaving these violates the mission.")
    regions: dict[str, RegionKeys] = Field({}, description="Shapes or inequalities, by name.")
    formula: Text = Field(description="STL over region names and comparisons of states.")
    start: dict[str, NumberOrSpan] = Field(description="A number, or a range to draw from.")
    dt: Positive = Field(description="The step, in seconds.")
    horizon: Positive | None = Field(None, description="Seconds; by default the formula's own.")
    disturbance: DisturbanceKeys | None = Field(
        None, description="The bound on a random term added to the rate of each state."
    )
    grid: dict[str, Annotated[int, Field(ge=3)]] = Field(
        {}, description="Points along each state for the reachability solver."
    )


def validate(document: Document) -> MissionKeys:
    """The document's keys, or an error that points at its first mistake."""
    version = document.data.get("format", FORMAT) if isinstance(document.data, dict) else FORMAT
    if str(version) != str(FORMAT):
        problem = f"This release reads format {FORMAT}, not {str(version)[:20]}. Upgrade stlt-gym."
        raise document.error(["format"], problem)
    try:
        return MissionKeys.model_validate(document.data)
    except pydantic.ValidationError as errors:
        first = errors.errors(include_input=False)[0]
    place = [key for key in first["loc"] if not str(key).startswith("(")]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, KeyProblem):
        place.append(cause.key)
    problem = str(cause or first["msg"] + ".")
    raise document.error(
        place, "This key is missing. Add it." if first["type"] == "missing" else problem
    )


def json_schema() -> str:
    schema: dict[str, Any] = MissionKeys.model_json_schema() | {"title": "stlt-gym mission"}
    schema["properties"]["$schema"] = {"type": "string"}
    header = {"$schema": "https://json-schema.org/draft/2020-12/schema"}
    return json.dumps(header | schema, indent=1)


if __name__ == "__main__":
    print(json_schema())
