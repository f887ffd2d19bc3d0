"""The validated mission."""

from __future__ import annotations

import contextlib
import functools
import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from . import limits
from .compiled import Array
from .errors import MissionError, StltError, check_option, suggest
from .files.bundled import bundled_missions, find_mission
from .files.definitions import Definitions
from .files.document import Document, from_mapping, read_document
from .files.meaning import plane_of, read_logic
from .files.names import qualified
from .files.others import describe_others, read_others
from .files.robots import read_delay, read_members, read_parameters, read_spans, within_bounds
from .files.schema import KeyProblem, as_data, located, match_keys, validate
from .logic import formula as stl
from .logic.expression import signals_in
from .logic.program import Program, compile_formula
from .logic.rewrite import paper_form, positive_normal_form
from .logic.rules import cut_rules
from .systems import blocks
from .systems.actions import Actions
from .systems.dynamics import System
from .systems.motion import fill_depths
from .systems.others import Others
from .systems.regions import DefinedShape, Shape
from .systems.workspace import find_deepest, find_workspace, narrow_workspace, spread_probes
from .systems.world import SETS, Model, build_world, copy_worlds

SEMANTICS = ("exact", "paper")

_SHOWN_SECONDS = 20.0  # of an episode with no end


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
        self.name: str = keys.name or default_name
        self.description: str = keys.description
        self.dt: float = keys.dt
        self.is_team = keys.robots is not None  # whether it was written with `robots`

        parameters = read_parameters(document, keys)
        self.parameter_names: tuple[str, ...] = tuple(parameters.drawn)
        self.parameter_ranges = np.array([*parameters.drawn.values()]).reshape(-1, 2)
        others = read_others(document, keys, parameters)
        theirs = [qualified(name, state) for name in others for state in others[name].system.states]
        parameters = replace(parameters, others=theirs)
        definitions = Definitions(document, keys, parameters)
        members = read_members(document, keys, parameters, definitions)
        systems = {name: member.system for name, member in members.items()}
        self.dynamics: System = blocks.joined(systems) if self.is_team else systems[""]
        read = (
            signal.name for side in self.dynamics.equations.values() for signal in signals_in(side)
        )
        for name in filter(theirs.__contains__, read):
            problem = f"A robot's equations cannot read {name}. Others may only be in the formula."
            raise document.error(["robots" if keys.robots else "dynamics"], problem)
        self.state_names: tuple[str, ...] = self.dynamics.states
        self.input_names: tuple[str, ...] = self.dynamics.inputs
        self.inputs = np.vstack([member.inputs for member in members.values()])
        self.bounds = np.vstack([member.bounds for member in members.values()])
        self.start = np.vstack([member.start for member in members.values()])
        self.disturbance = np.vstack([member.disturbance for member in members.values()])
        self.sensor_error = np.concatenate([member.sensor_error for member in members.values()])
        self.actions = Actions(self.inputs, [own for m in members.values() for own in m.levels])
        self.delay_steps = read_delay(document, keys)
        with located(document, "grid"):
            self.grid: dict[str, int] = match_keys(keys.grid, self.state_names, "state")

        readable = definitions.of_mission(systems)
        self.definitions = readable.defined
        self.formula, self.regions = read_logic(document, keys, systems, readable)
        with located(document, "formula"):
            self.is_endless = (
                keys.horizon is None and cut_rules(self.formula, 0) is not self.formula
            )
            self._list_predicates(self._count_steps(keys.horizon))
        if self.delay_steps >= self.steps and not self.is_endless:
            problem = f"No input would take effect within the horizon of {self.horizon:g} s."
            raise document.error(["delay"], problem)

        shapes = [region for region in self.regions.values() if isinstance(region, Shape)]
        over = [[self.state_names[axis] for axis in shape.axes] for shape in shapes]
        self.robots = (
            blocks.team(systems, over) if self.is_team else blocks.split(systems[""], over)
        )
        self.others: Others | None = None
        with located(document):
            self._check_sizes(shapes)
            self.model = self._ours = self._describe(shapes)
        self.idle_inputs = self.model.idle  # at time 0, and until the first arrive
        if others:
            self.others = describe_others(document, keys, others, readable, self.model)
            self.start = np.vstack([self.start, self.others.start])
            self.disturbance = np.vstack([self.disturbance, np.zeros(self.others.start.shape)])
            self.sensor_error = np.append(self.sensor_error, np.zeros(len(self.others.start)))
        with located(document):
            self._take_model(self.others.beside(self.model) if self.others else self.model)
        self._part: tuple[Any, ...] = ()  # what `part` made it from
        keys.name = self.name
        self._text = json.dumps(as_data(keys, document))

    def _list_predicates(self, steps: int) -> None:
        self.steps, self.horizon = steps, steps * self.dt
        self.predicates: list[stl.Predicate] = []
        found = list(self.compile(self.formula).predicates)
        self.watched = len(found)  # those of unused regions follow
        for name, region in self.regions.items():
            found += (
                stl.predicates_in(region) if isinstance(region, stl.Formula) else [stl.Name(name)]
            )
        self.predicates = list(dict.fromkeys(found))

    def _take_model(self, model: Model) -> None:
        if len(model.state_names) > limits.STATES or len(model.robots) > limits.ROBOTS:
            problem = (
                f"The limit is {limits.ROBOTS} robots and others, with {limits.STATES} states."
            )
            raise MissionError(problem)
        self.model, self.workspace, self.bounds = model, model.workspace, model.bounds
        self.state_names, self.parameter_names = (
            tuple(model.state_names),
            tuple(model.parameter_names),
        )
        self.parameter_ranges = model.parameters
        self._worlds = build_world(model, self.regions, self.predicates, self.watched)
        sizes = np.nan_to_num(np.abs(self.depths(*model.samples)), nan=0.0, posinf=0.0)
        typical = sizes.mean(axis=0)
        self._worlds[0]["predicates"]["scale"][: len(typical)] = np.where(typical > 0, typical, 1.0)

    def part(self, formula: stl.Formula, steps: int) -> Mission:
        """Our robots alone, with another formula over the same names, and another horizon.

        The others' states are its last parameters.
        """
        model, count, part = self._ours, len(self._ours.state_names), object.__new__(Mission)
        kept = {
            k: v for k, v in vars(self).items() if k not in ("focused", "probes", "states_read")
        }
        vars(part).update(kept, formula=formula, others=None, is_endless=False)
        part.start, part.disturbance = self.start[:count], self.disturbance[:count]
        part.sensor_error = self.sensor_error[:count]
        part._part, part._text = (self, formula, steps), f"{self._text}{formula}{steps}"
        names = (*model.parameter_names, *self.state_names[count:])
        spans = np.vstack([model.parameters, self.workspace[count:]])
        part._list_predicates(steps)
        part._take_model(
            replace(model, parameter_names=names, parameters=spans, horizon=part.horizon)
        )
        return part

    def until(self, steps: int) -> Mission:
        """For judging a record: its windows are cut at this step."""
        other = object.__new__(Mission)
        vars(other).update(vars(self), steps=steps, horizon=steps * self.dt)
        return other

    @property
    def is_estimated(self) -> bool:
        """Whether a controller must act on an estimate of the state."""
        return bool(self.delay_steps or self.sensor_error.any())

    @property
    def is_uncertain(self) -> bool:
        """Whether a path may leave the one that a controller expects."""
        return self.is_estimated or bool(self.disturbance.any())

    def input_values(self, action: Any) -> Array:
        """The inputs that an action of the environment stands for."""
        self.actions.read(action, actions := np.zeros((1, len(self.inputs))))
        return self.actions.inputs(actions[0])

    @property
    def shown_steps(self) -> int:
        """How many steps a picture spans."""
        recent = min(max(round(_SHOWN_SECONDS / self.dt), 20), 2000)
        return max(self.steps, recent) if self.is_endless else self.steps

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

    @property
    def plane(self) -> list[int]:
        """The one or two states that pictures show."""
        robot = self.robots[0].name if self.is_team else ""
        states = self.robots[0].system.states if self.is_team else self.state_names
        return [self.state_names.index(qualified(robot, name)) for name in plane_of(states)]

    def signals_of(self, formula: stl.Formula) -> set[str]:
        """The states, inputs and drawn parameters that a formula depends on, and `t` if it does."""
        read: set[str] = set()
        for predicate in stl.predicates_in(formula):
            region = self.regions[predicate.name] if isinstance(predicate, stl.Name) else predicate
            if isinstance(region, Shape):
                read |= region.signals | {self.state_names[axis] for axis in region.axes}
            else:
                read |= set(stl.signal_names(region))
        return read

    def reads_others(self, formula: stl.Formula) -> bool:
        return not self.signals_of(formula).isdisjoint(
            self.state_names[len(self.dynamics.states) :]
        )

    @functools.cached_property
    def states_read(self) -> set[str]:
        """The states that the formula depends on."""
        return self.signals_of(self.formula) & set(self.state_names)

    def judged_form(self, formula: stl.Formula, semantics: str) -> stl.Formula:
        """The formula, in positive normal form, whose exact verdict is this one's."""
        check_option("semantics", semantics, SEMANTICS)
        formula = positive_normal_form(formula)
        if semantics == "exact":
            return formula
        if self.is_endless:
            raise MissionError(
                f'{self.name} has a rule with no end, which semantics="paper" cannot judge. '
                "Give the mission a `horizon`, or use the exact semantics."
            )
        # A cut G is vacuously true, which the rewrite must not turn to its advantage.
        is_cut = self.steps < stl.horizon_steps(formula, self.dt)
        return paper_form(formula) & formula if is_cut else paper_form(formula)

    def compile(
        self, formula: stl.Formula, semantics: str = "exact", between_samples: bool = False
    ) -> Program:
        """Lay out the formula or a part of it, on this mission's predicates and horizon."""
        return compile_formula(
            self.judged_form(formula, semantics),
            self.dt,
            self.steps,
            regions=self.regions,
            predicates=self.predicates,
            between_samples=between_samples,
        )

    def build_world(self, sets: Sequence[stl.Formula] | None = None) -> Array:
        """A new array of one World. Its predicates are the mission's, or else these sets."""
        if sets is None:
            return copy_worlds(self._worlds)
        if len(sets) > SETS:
            raise MissionError(f"The mission needs {len(sets):,} sets; the limit is {SETS:,}.")
        return build_world(self.model, self.regions, sets, len(sets))

    def depths(
        self, states: Array, inputs: Any = None, times: Any = 0.0, parameters: Any = None
    ) -> Array:
        """Each predicate's value, with a row for each state.

        The others are one value for all rows, or a row for each. By default the inputs are idle,
        and each parameter is the middle of its range.
        """

        def rows(values: Any, default: Any) -> Array:
            shape = len(states), *np.shape(default)
            return np.array(
                np.broadcast_to(default if values is None else values, shape), float, order="C"
            )

        depths = np.empty((len(states), len(self.predicates)))
        fill_depths(
            self.build_world(),
            rows(states, self.start[:, 0]),
            rows(inputs, self.idle_inputs),
            rows(times, 0.0),
            rows(parameters, self.parameter_ranges.mean(axis=1)),
            depths,
        )
        return depths

    def depth(self, formula: stl.Formula, states: Array, **point: Any) -> Array:
        """The robustness of a formula with no temporal operator. `point` is as for `depths`."""
        depths = self.depths(states, **point)

        def value(part: stl.Formula) -> Array:
            if isinstance(part, stl.Name) and isinstance(
                inner := self.regions[part.name], stl.Formula
            ):
                return value(positive_normal_form(inner))
            if isinstance(part, stl.Predicate):
                return depths[:, self.predicates.index(part)]
            if isinstance(part, stl.Constant):
                return np.full(len(states), math.inf if part.value else -math.inf)
            if isinstance(part, stl.Not):
                return -value(part.child)
            join = np.minimum if isinstance(part, stl.And) else np.maximum
            return functools.reduce(join, map(value, stl.children(part)))

        return value(positive_normal_form(formula))

    @functools.cached_property
    def focused(self) -> Mission:
        """The same mission, whose workspace leaves out bounds that are far wider than it needs.

        Tolerances and plans take their scales from this. Observations do not.
        """
        shapes = [region for region in self.regions.values() if isinstance(region, Shape)]
        workspace = narrow_workspace(self.model, self.start, shapes, self.predicates)
        if np.array_equal(workspace, self.workspace):
            return self
        other = object.__new__(Mission)
        vars(other).update(vars(self), workspace=workspace, focused=other)
        other.model = replace(self.model, workspace=workspace)
        return other

    @functools.cached_property
    def probes(self) -> Array:
        """States spread over the workspace, with more in and around each shape."""
        shapes = [region for region in self.regions.values() if isinstance(region, Shape)]
        return spread_probes(self.model, shapes)

    def deepest(self, formula: stl.Formula, enough: float = math.inf) -> float:
        """About the most that `depth` reaches in the workspace; below 0 if the set seems empty."""
        return float(self.depth(formula, self.deepest_point(formula, enough)[None])[0])

    def deepest_point(self, formula: stl.Formula, enough: float = math.inf) -> Array:
        """Where that is; or the first point found whose depth is `enough`."""
        return find_deepest(functools.partial(self.depth, formula), self.probes, enough)

    def read_state(self, state: Any) -> Array:
        """A state that a user gave, as a list or by name."""
        names = self.state_names
        try:
            if isinstance(state, Mapping):
                state = read_spans(state, names, "state", None)[:, 0]
            values = np.array(state, dtype=float)
            if values.shape != (len(names),) or not np.isfinite(values).all():
                raise ValueError
        except (KeyProblem, StltError) as problem:
            raise MissionError(str(problem)) from None
        except (TypeError, ValueError):
            text = f"A state is {len(names)} finite numbers ({', '.join(names)}), not {state}."
            raise MissionError(text) from None
        return values

    def check_state(self, state: Any) -> Array:
        """The same, for one that must lie within the bounds."""
        values, count = self.read_state(state), len(self.dynamics.states)
        try:
            spans = np.column_stack([values, values])
            within_bounds(spans[:count], self.bounds[:count], self.dynamics)
        except KeyProblem as problem:
            raise MissionError(str(problem)) from None
        return values

    def check_parameters(self, given: Any) -> Array:
        """Values for the drawn parameters, from a dict. Those that it leaves out are NaN."""
        names, values = self.parameter_names, np.full(len(self.parameter_names), math.nan)
        if not isinstance(given, Mapping):
            raise MissionError(f"Give parameters as a dict of names and numbers, not {given!r}.")
        for name, value in given.items():
            if name not in names:
                raise MissionError(
                    f"{name!r} is no parameter with a range, so a reset cannot set it. "
                    + suggest(name, names)
                )
            low, high = self.parameter_ranges[names.index(name)]
            with contextlib.suppress(TypeError, ValueError):
                values[names.index(name)] = float(value)
            if not low <= values[names.index(name)] <= high:
                raise MissionError(
                    f"The parameter {name} must be a number in [{low:g}, {high:g}], not {value!r}."
                )
        return values

    def _count_steps(self, horizon: float | None) -> int:
        # With rules that have no end, the last sample stands for all that follow the rest.
        formula = cut_rules(self.formula, 0) if self.is_endless else self.formula
        steps = stl.horizon_steps(formula, self.dt) + self.is_endless
        if horizon is not None:
            if horizon < self.dt:
                raise StltError("The horizon is shorter than one step. Raise it, or lower dt.")
            steps = min(steps, stl.steps_within(horizon, self.dt))
        temporal = (part for part in stl.walk(formula) if isinstance(part, stl.Temporal))
        if horizon is None and any(part.window.high == math.inf for part in temporal):
            raise StltError(
                "An operator has no window. Give it one, or add `horizon: SECONDS`. Only a rule, "
                "such as G !wall, may have no end."
            )
        if steps > limits.EPISODE_STEPS:
            raise StltError(
                f"An episode would take {steps:,} steps; the limit is {limits.EPISODE_STEPS:,}. "
                "Raise dt, or shorten the windows."
            )
        return max(steps, 1)

    def _check_sizes(self, shapes: Sequence[Shape]) -> None:
        plain = (shape.shape if isinstance(shape, DefinedShape) else shape for shape in shapes)
        corners = sum(len(getattr(shape, "vertices", ())) for shape in plain)
        for count, limit, what in (
            (self.watched, limits.PREDICATES, "regions and comparisons in its formula"),
            (len(self.predicates), SETS, "regions and comparisons"),
            (corners, limits.VERTICES, "polygon corners"),
            (len(self.robots), limits.ROBOTS, "robots"),
            (max(len(r.states) for r in self.robots), limits.ROBOT_STATES, "states in one robot"),
            (max(len(r.inputs) for r in self.robots), limits.ROBOT_INPUTS, "inputs in one robot"),
        ):
            if count > limit:
                raise MissionError(f"The mission has {count:,} {what}; the limit is {limit:,}.")

    def _describe(self, shapes: Sequence[Shape]) -> Model:
        model = Model(
            robots=self.robots,
            state_names=self.state_names,
            input_names=self.input_names,
            parameter_names=self.parameter_names,
            parameters=self.parameter_ranges,
            inputs=self.inputs,
            bounds=self.bounds,
            workspace=self.start,
            disturbance=self.disturbance,
            dt=self.dt,
            horizon=self.horizon,
            levels=self.actions.levels,
        )
        model = replace(model, workspace=find_workspace(model, self.start, shapes, self.predicates))
        return replace(model, substeps=model.count_substeps())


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
