"""The keys of a mission file, and the checks that need no other key."""

from typing import Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator, Discriminator, Field, Tag, WithJsonSchema

from .. import limits
from ..errors import StltError, suggest
from ..systems.dynamics import BUILT_IN
from ..systems.integrators import INTEGRATORS
from .document import MISSING, KeyProblem, fold, match_keys, pack_rows
from .numbers import (
    NUMBER_OR_TEXT,
    Coordinate,
    Finite,
    Growth,
    GrowthOrSide,
    NotNegative,
    NumberOrSpan,
    OpenSpan,
    Point,
    Positive,
    Radius,
    Side,
    SizeOrSpan,
    WideSpan,
)
from .presets import PRESETS

FORMAT = 1
_MODELS = [*BUILT_IN, *PRESETS]
ROBOT_NEEDS = ["dynamics", "inputs", "start"]

_GROW = "Makes the shape larger by so much, such as a robot's radius."
_LEARN_IT = " Or learn it, with `stlt-gym fit` or stlt_agents.learn_model."


def _text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) else value


def _expression(value: Any) -> Any:
    if not isinstance(value, str | int | float):
        raise ValueError('Expected one expression, such as "x + 2*cos(theta)".')
    return str(value)


Text = Annotated[str, BeforeValidator(_text)]
Equations = Annotated[dict[str, Annotated[Text, NUMBER_OR_TEXT]], Field(min_length=1)]
OverTwo = Annotated[
    tuple[str, str] | None, Field(description="Two states or defined names; x and y by default.")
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


class _ShapeKeys(_Keys):
    grow: Growth | None = Field(None, description=_GROW)


class DiscKeys(_ShapeKeys):
    shape: Literal["disc"]
    center: Point
    radius: Radius
    over: OverTwo = None


class BallKeys(_ShapeKeys):
    shape: Literal["ball"]
    center: list[Coordinate] = Field(min_length=1)
    radius: Radius
    over: list[str] | None = Field(
        None, description="Its states or defined names; x, y and z by default."
    )


class PolygonKeys(_ShapeKeys):
    shape: Literal["polygon"]
    vertices: list[Point] = Field(min_length=3)
    over: OverTwo = None


class BoxKeys(pydantic.BaseModel):
    """A [low, high] for each of the states or defined names that the box limits."""

    model_config = pydantic.ConfigDict(extra="allow", defer_build=True)
    __pydantic_extra__: dict[str, Side]
    shape: Literal["box"]
    grow: GrowthOrSide | None = Field(None, description=_GROW + " A range is that of a state.")

    @property
    def sides(self) -> dict[str, Any]:
        own = {"grow": self.grow} if isinstance(self.grow, tuple) else {}
        return (self.model_extra or {}) | own


def _cells(value: Any) -> Any:
    try:
        return value if isinstance(value, str) else pack_rows(value)
    except StltError as error:
        raise ValueError(str(error)) from None


Origin = Annotated[list[Finite], Field(min_length=2, max_length=3)]


class MapKeys(_ShapeKeys):
    """Every cell that is not free, and all outside the map."""

    shape: Literal["map"]
    file: Text | None = Field(None, description="map_server's YAML, a MovingAI .map, or an image.")
    cells: (
        Annotated[str, BeforeValidator(_cells), WithJsonSchema({"type": ["array", "string"]})]
        | None
    ) = Field(None, description="Or else rows from the top down, with 0 for a free cell.")
    resolution: Positive | None = Field(None, description="The side of a cell.")
    origin: Origin | None = Field(None, description="x and y of its lower left corner, and a turn.")
    over: OverTwo = None

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> "MapKeys":
        if (self.file is None) == (self.cells is None):
            raise ValueError("Give a map either its `file` or its `cells`.")
        return self


ShapeKeys = DiscKeys | BallKeys | BoxKeys | PolygonKeys | MapKeys


def _integrator(value: Any) -> str:
    return _choose(value, [*INTEGRATORS], "integrator", "")


class EquationKeys(_Keys):
    ode: Equations | None = Field(None, description="The rate of each state.")
    next: Equations | None = Field(None, description="Each state, one step later.")
    angles: list[str] = Field([], description="The states that repeat every 2 pi.")
    integrator: (
        Annotated[str, BeforeValidator(_integrator), WithJsonSchema({"enum": [*INTEGRATORS]})]
        | None
    ) = Field(None, description="Step the ODE exactly as a simulator with this method does.")
    substeps: Annotated[int, Field(ge=1, le=limits.SUBSTEPS)] | None = Field(
        None, description="Of that integrator, in one dt; 1 by default."
    )

    @pydantic.model_validator(mode="after")
    def _one_kind(self) -> "EquationKeys":
        if (self.ode is None) == (self.next is None):
            raise ValueError("Give either `ode`, with each state's rate, or `next`.")
        if self.integrator and self.next:
            raise KeyProblem("integrator", "A `next` map is not integrated. Remove this key.")
        if self.substeps and not self.integrator:
            raise KeyProblem("substeps", "Say of which method: add `integrator: euler` or `rk4`.")
        return self


def _choose(value: Any, names: list[str], kind: str, hint: str) -> str:
    if fold(value) not in names:
        raise ValueError(f"Unknown {kind} {str(value)[:40]!r}. {suggest(value, names)} {hint}")
    return fold(value)


def _region(value: Any) -> Any:
    if isinstance(value, str):
        return value
    hint = 'A region is {shape: disc, ball, box, polygon or map, ...}, or an inequality: "x > 1".'
    keys = [key for key in value if fold(key) == "shape"] if isinstance(value, dict) else []
    if len(keys) != 1:
        raise ValueError(f"Expected one 'shape' key. {hint}")
    shape = _choose(value[keys[0]], ["disc", "ball", "box", "polygon", "map"], "shape", hint)
    return {key: item for key, item in value.items() if key != keys[0]} | {"shape": shape}


def _dynamics(value: Any) -> Any:
    hint = "For your own system, write {ode: {state: rate, ...}}."
    return value if isinstance(value, dict) else _choose(value, _MODELS, "dynamics", hint)


def _kind(value: Any) -> str:
    return "(keys)" if isinstance(value, dict | pydantic.BaseModel) else "(text)"


def _shape(value: Any) -> str:
    if isinstance(value, str):
        return "(text)"
    return f"({value['shape'] if isinstance(value, dict) else value.shape})"


RegionKeys = Annotated[
    Annotated[DiscKeys, Tag("(disc)")]
    | Annotated[BallKeys, Tag("(ball)")]
    | Annotated[BoxKeys, Tag("(box)")]
    | Annotated[PolygonKeys, Tag("(polygon)")]
    | Annotated[MapKeys, Tag("(map)")]
    | Annotated[str, Tag("(text)")],
    Discriminator(_shape),
    BeforeValidator(_region),
]
DynamicsKeys = Annotated[
    Annotated[str, WithJsonSchema({"enum": _MODELS}), Tag("(text)")]
    | Annotated[EquationKeys, Tag("(keys)")],
    Discriminator(_kind),
    BeforeValidator(_dynamics),
]
DisturbanceKeys = Annotated[
    Annotated[Coordinate, Tag("(text)")] | Annotated[dict[str, SizeOrSpan], Tag("(keys)")],
    Discriminator(_kind),
]


class ValueKeys(_Keys):
    """A discrete input."""

    values: list[Finite] = Field(description="All that it can be. An action is an index into them.")

    @pydantic.model_validator(mode="after")
    def _distinct(self) -> "ValueKeys":
        if len(set(self.values)) < max(len(self.values), 2):
            raise KeyProblem("values", "Give two values or more, each once.")
        return self


InputKeys = Annotated[
    Annotated[WideSpan, Tag("(text)")] | Annotated[ValueKeys, Tag("(keys)")], Discriminator(_kind)
]
Inputs = Annotated[
    dict[str, InputKeys],
    Field(min_length=1, description="For each input, [low, high] or {values: [...]}."),
]
SensorError = Annotated[
    Annotated[
        Annotated[NotNegative, Tag("(text)")] | Annotated[dict[str, NotNegative], Tag("(keys)")],
        Discriminator(_kind),
    ]
    | None,
    Field(description="How far each measured state may lie from the true one."),
]
Bounds = Annotated[dict[str, OpenSpan], Field(description="Leaving these violates the mission.")]
Start = Annotated[dict[str, NumberOrSpan], Field(description="A number, or a range to draw from.")]
Disturbance = Annotated[
    DisturbanceKeys | None,
    Field(description="The bound on a term added to each rate: a number, or an expression."),
]
Define = Annotated[
    dict[str, Annotated[str, BeforeValidator(_expression), NUMBER_OR_TEXT]] | None,
    Field(description="Names for expressions. Each may read those above it."),
]


class RobotKeys(_Keys):
    """One robot of a team."""

    define: Define = None
    dynamics: DynamicsKeys
    inputs: Inputs
    bounds: Bounds = {}
    start: Start
    disturbance: Disturbance = None
    sensor_error: SensorError = None

    def variables(self) -> tuple[str, ...]:
        """The names of its states and inputs."""
        dynamics = self.dynamics
        if not isinstance(dynamics, str):
            return (*(dynamics.ode or dynamics.next or ()), *self.inputs)
        if dynamics in BUILT_IN:
            return BUILT_IN[dynamics].states + BUILT_IN[dynamics].inputs
        return (*PRESETS[dynamics].ode, *PRESETS[dynamics].inputs)


class OtherKeys(RobotKeys):
    """An agent that someone else drives. Its bounds are assumed, not required."""

    behaviour: Define = Field(
        None, description="Each input, for the built-in environment. By default it wanders."
    )


class MissionKeys(_Keys):
    """A mission for stlt-gym."""

    format: int = Field(FORMAT, description="The version of this file format.")
    name: Text | None = Field(None, description="By default the file's name.")
    description: Text = Field("", description="One line on what the mission asks.")
    parameters: dict[str, NumberOrSpan] | None = Field(
        None, description="Named constants. A range is drawn from at each reset."
    )
    define: Define = None
    robots: Annotated[dict[str, RobotKeys], Field(min_length=1)] | None = Field(
        None, description="A team: each robot's own keys, by its name."
    )
    others: Annotated[dict[str, OtherKeys], Field(min_length=1)] | None = Field(
        None, description="People, cars and the like, by name. Their inputs may be anything."
    )
    dynamics: DynamicsKeys | None = None
    inputs: Inputs | None = None
    bounds: Bounds = {}
    regions: dict[str, RegionKeys] = Field({}, description="Shapes or inequalities, by name.")
    formula: Text = Field(description="STL over region names and comparisons of states.")
    start: Start | None = None
    dt: Positive = Field(description="The step, in seconds.")
    delay: NotNegative | None = Field(
        None, description="Seconds until an input takes effect: a whole number of steps."
    )
    horizon: Positive | None = Field(None, description="Seconds; by default the formula's own.")
    disturbance: Disturbance = None
    sensor_error: SensorError = None
    grid: dict[str, Annotated[int, Field(ge=3)]] = Field(
        {}, description="Points along each state for the reachability solver."
    )

    @pydantic.model_validator(mode="after")
    def _one_robot_or_a_team(self) -> "MissionKeys":
        for key in RobotKeys.model_fields:
            if self.robots and key != "define" and getattr(self, key) not in (None, {}):
                raise KeyProblem(key, "In a team, each robot has its own. Move it under `robots`.")
            if not self.robots and key in ROBOT_NEEDS and getattr(self, key) is None:
                raise KeyProblem(key, MISSING + _LEARN_IT * (key == "dynamics"))
        return self

    def members(self) -> dict[str, RobotKeys]:
        """Each robot's keys. A mission with no `robots` has one, named ""."""
        own = {key: getattr(self, key) for key in RobotKeys.model_fields}
        return self.robots or {"": RobotKeys.model_construct(**own)}
