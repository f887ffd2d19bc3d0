"""The validated mission: a Model, a Task, and the scene that an episode starts in."""

from __future__ import annotations

import functools
import json
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from . import limits
from .compiled import Array
from .errors import MissionError, suggest
from .files.bundled import bundled_missions, find_mission
from .files.definitions import Definitions
from .files.document import Document, from_mapping, located, match_keys, read_document
from .files.maps import read_maps
from .files.meaning import read_logic
from .files.names import qualified
from .files.others import describe_others, read_others
from .files.robots import describe_robots, read_members, read_parameters
from .files.schema import as_data, validate
from .logic import formula as stl
from .systems.regions import Shape, shapes_among
from .systems.workspace import find_workspace, narrow_workspace
from .systems.world import SETS, Model
from .task import Task, count_steps, list_predicates, new_task


class Mission:
    """Robots, regions, a formula and a start. It does not change once made.

    `source` is the path of a YAML or JSON file, a bundled mission's name, or a dict with the
    file's keys. Keyword arguments replace keys: `Mission("patrol", dt=0.05)`.

    Public attributes: `name`, `description`, `formula`, `dt`, `horizon`, `state_names`,
    `input_names` and `parameter_names`.
    """

    def __init__(self, source: MissionSource, /, **changes: Any) -> None:
        document, default_name = _open(source)
        if changes and isinstance(document.data, dict):
            document.data |= from_mapping(changes).data
        keys = validate(document)
        read_maps(document, keys)
        keys.name = keys.name or default_name
        self.name: str = keys.name
        self.description: str = keys.description

        parameters = read_parameters(document, keys)
        others = read_others(document, keys, parameters)
        theirs = [qualified(name, state) for name in others for state in others[name].system.states]
        definitions = Definitions(document, keys, replace(parameters, others=theirs))
        members = read_members(document, keys, definitions, theirs)
        systems = {name: member.system for name, member in members.items()}
        readable = definitions.of_mission(systems)
        formula, regions = read_logic(document, keys, systems, readable)
        with located(document, "formula"):
            steps, is_endless = count_steps(formula, keys.dt, keys.horizon)
            predicates, watched = list_predicates(formula, regions, keys.dt, steps)

        shapes = shapes_among(regions)
        model = describe_robots(document, keys, members, parameters, shapes, steps * keys.dt)
        if model.delay_steps >= steps and not is_endless:
            problem = f"No input would take effect within the horizon of {model.horizon:g} s."
            raise document.error(["delay"], problem)
        with located(document, "grid"):
            self.grid: dict[str, int] = match_keys(keys.grid, model.state_names, "state")
        self.start = np.vstack([m.start for m in members.values()])
        self.definitions = readable.defined
        with located(document):
            _check_sizes(model, shapes, len(predicates), watched)
            model = replace(model, workspace=find_workspace(model, self.start, shapes, predicates))
            model = self._ours = replace(model, substeps=model.count_substeps())
        self.others = describe_others(document, keys, others, readable, model) if others else None
        with located(document):
            if self.others:
                model, self.start = self.others.beside(model), np.r_[self.start, self.others.start]
            self._take(new_task(self.name, model, formula, regions, steps, is_endless))
        self._part: tuple[Any, ...] = ()  # what `part` made it from
        self._text = json.dumps(as_data(keys, document))

    def _take(self, task: Task) -> None:
        self.task, self.model, model = task, task.model, task.model
        self.formula, self.steps, self.dt = task.formula, task.steps, model.dt
        self.horizon, self.state_names = task.steps * model.dt, tuple(model.state_names)
        self.input_names: tuple[str, ...] = tuple(model.input_names)
        self.parameter_names: tuple[str, ...] = tuple(model.parameter_names)

    def _with(self, task: Task) -> Mission:
        other = object.__new__(Mission)
        vars(other).update({name: value for name, value in vars(self).items() if name != "focused"})
        other._take(task)
        return other

    def part(self, formula: stl.Formula, steps: int) -> Mission:
        """Our robots alone, with another formula over the same names, and another horizon.

        The others' states are its last parameters.
        """
        ours, count = self._ours, len(self._ours.state_names)
        names = (*ours.parameter_names, *self.state_names[count:])
        spans = np.vstack([ours.parameters, self.model.workspace[count:]])
        model = replace(ours, parameter_names=names, parameters=spans, horizon=steps * self.dt)
        part = self._with(new_task(self.name, model, formula, self.task.regions, steps))
        part.start, part.others = self.start[:count], None
        part._part, part._text = (self, formula, steps), f"{self._text}{formula}{steps}"
        return part

    def until(self, steps: int) -> Mission:
        """For judging a record: its windows are cut at this step."""
        return self._with(replace(self.task, steps=steps))

    def within(self, bounds: Array) -> Mission:
        """For a controller that keeps to narrower bounds."""
        return self._with(replace(self.task, model=replace(self.model, bounds=bounds)))

    @functools.cached_property
    def focused(self) -> Mission:
        """The same mission, whose workspace leaves out bounds that are far wider than it needs.

        Tolerances and plans take their scales from this. Observations do not.
        """
        task, shapes = self.task, shapes_among(self.task.regions)
        workspace = narrow_workspace(self.model, self.start, shapes, task.predicates)
        if np.array_equal(workspace, self.model.workspace):
            return self
        other = self._with(replace(task, model=replace(self.model, workspace=workspace)))
        other.focused = other
        return other

    def to_dict(self) -> dict[str, Any]:
        """The mission as plain data, which `Mission` reads back."""
        return json.loads(self._text, parse_constant=lambda word: word.replace("Infinity", "inf"))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mission) and self._text == other._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __repr__(self) -> str:
        return f"<Mission {self.name}: {self.formula}>"

    def __deepcopy__(self, _memo: Any) -> Mission:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return (Mission.part, self._part) if self._part else (Mission, (self.to_dict(),))


MissionSource = str | os.PathLike[str] | Mapping[str, Any] | Mission


def as_mission(source: MissionSource) -> Mission:
    return source if isinstance(source, Mission) else Mission(source)


def _open(source: MissionSource) -> tuple[Document, str]:
    if isinstance(source, Mission):
        source = source.to_dict()
    if isinstance(source, Mapping):
        return from_mapping(source), "mission"
    if not isinstance(source, str | os.PathLike):
        raise MissionError(f"A mission is a path, a name or a dict, not {type(source).__name__}.")
    path = find_mission(source)
    if path is None:
        raise MissionError(
            f"{str(source)[:200]!r} is neither a file nor a bundled mission. "
            + suggest(source, bundled_missions())
        )
    return read_document(path), path.stem


def _check_sizes(model: Model, shapes: list[Shape], predicates: int, watched: int) -> None:
    corners = sum(len(getattr(shape.core, "vertices", ())) for shape in shapes)
    for count, limit, what in (
        (watched, limits.PREDICATES, "regions and comparisons in its formula"),
        (predicates, SETS, "regions and comparisons"),
        (corners, limits.VERTICES, "polygon corners"),
        (len(model.robots), limits.ROBOTS, "robots"),
        (max(len(r.states) for r in model.robots), limits.ROBOT_STATES, "states in one robot"),
        (max(len(r.inputs) for r in model.robots), limits.ROBOT_INPUTS, "inputs in one robot"),
    ):
        if count > limit:
            raise MissionError(f"The mission has {count:,} {what}; the limit is {limit:,}.")
