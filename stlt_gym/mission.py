"""The validated mission."""

from __future__ import annotations

import functools
import json
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from . import limits
from .compiled import Array
from .errors import MissionError, StltError, check_option, suggest
from .files import meaning
from .files.bundled import bundled_missions, find_mission
from .files.document import Document, from_mapping, read_document
from .files.meaning import located
from .files.schema import KeyProblem, match_keys, validate
from .logic import formula as stl
from .logic.program import Program, compile_formula
from .logic.rewrite import paper_form, positive_normal_form
from .systems.world import build_world, depths_at

SEMANTICS = ("exact", "paper")


class Mission:
    """A system, regions, a formula and a start. It does not change once made.

    `source` is the path of a YAML or JSON file, a bundled mission's name, or a dict with the
    file's keys. Keyword arguments replace keys: `Mission("patrol", dt=0.05)`.

    Public attributes: `name`, `description`, `formula`, `dt`, `horizon`, `state_names` and
    `input_names`.
    """

    def __init__(self, source: MissionSource, /, **changes: Any) -> None:
        document, default_name = _open(source)
        if changes and isinstance(document.data, dict):
            document.data |= from_mapping(changes).data
        keys = validate(document)
        self.name: str = keys.name or default_name
        self.description: str = keys.description
        self.dt: float = keys.dt
        self.dynamics = meaning.read_dynamics(document, keys)
        self.state_names: tuple[str, ...] = self.dynamics.states
        self.input_names: tuple[str, ...] = self.dynamics.inputs
        states = self.state_names
        with located(document, "inputs"):
            self.inputs = meaning.read_spans(keys.inputs, self.input_names, "input", None)
        with located(document, "bounds"):
            self.bounds = meaning.read_spans(keys.bounds, states, "state", (-math.inf, math.inf))
        with located(document, "start"):
            self.start = meaning.read_spans(keys.start, states, "state", None)
            for corner in self.start.T:
                self._check_bounds(corner)
        with located(document, "disturbance"):
            self.disturbance = meaning.read_disturbance(keys, states)
        with located(document, "grid"):
            self.grid: dict[str, int] = match_keys(keys.grid, states, "state")
        self.regions = meaning.read_regions(document, keys, states)
        self._programs: dict[tuple[str, bool], Program] = {}
        with located(document, "formula"):
            self.formula: stl.Formula = meaning.read_formula(keys.formula, states, self.regions)
            self.steps = self._count_steps(keys.horizon)
            self.horizon: float = self.steps * self.dt
            self.predicates: list[stl.Predicate] = []
            self.predicates = list(self.program().predicates)
        self.watched = len(self.predicates)
        for name, region in self.regions.items():
            own = stl.predicates_in(region) if isinstance(region, stl.Formula) else [stl.Name(name)]
            self.predicates += [found for found in own if found not in self.predicates]
        self.workspace = self._workspace()
        with located(document):
            self.worlds = self._build_world()
        keys.name = self.name
        self._text = json.dumps(keys.model_dump(exclude_none=True))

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
        return Mission, (self.to_dict(),)

    @property
    def plane(self) -> list[int]:
        """The one or two states that pictures show."""
        return [self.state_names.index(name) for name in meaning.plane_of(self.state_names)]

    @functools.cached_property
    def states_read(self) -> set[str]:
        """The states that the formula depends on."""
        read: set[str] = set()
        for predicate in self.predicates[: self.watched]:
            shape = self.regions[predicate.name] if isinstance(predicate, stl.Name) else predicate
            if isinstance(shape, stl.Formula):
                read |= set(stl.signal_names(shape))
            else:
                read |= {self.state_names[axis] for axis in shape.axes}
        return read

    @property
    def is_planar(self) -> bool:
        """Whether the formula and the bounds on angles leave all but x and y free."""
        angles = [self.state_names.index(name) for name in self.dynamics.angles]
        return self.states_read <= {"x", "y"} and bool(
            (np.ptp(self.bounds[angles], axis=1) >= 6.28).all()
        )

    def program(self, semantics: str = "exact", between_samples: bool = False) -> Program:
        """The formula laid out for the monitor."""
        check_option("semantics", semantics, SEMANTICS)
        key = semantics, between_samples
        if key not in self._programs:
            self._programs[key] = self.compile(self.formula, *key)
        return self._programs[key]

    def compile(
        self, formula: stl.Formula, semantics: str, between_samples: bool = False
    ) -> Program:
        """Lay out the formula or a part of it, on this mission's predicates and horizon."""
        check_option("semantics", semantics, SEMANTICS)
        formula = positive_normal_form(formula)
        if semantics == "paper":
            # A cut G is vacuously true, which the rewrite must not turn to its advantage.
            is_cut = self.steps < stl.horizon_steps(formula, self.dt)
            formula = paper_form(formula) & formula if is_cut else paper_form(formula)
        return compile_formula(
            formula,
            self.dt,
            self.steps,
            regions=self.regions,
            predicates=self.predicates,
            between_samples=between_samples,
        )

    def depth(self, formula: stl.Formula, states: Array) -> Array:
        """The robustness, at each state, of a formula with no temporal operator."""
        depths = depths_at(self.worlds, states, len(self.predicates))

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
    def probes(self) -> Array:
        """States spread over the workspace, with more in and around each shape."""
        rng, (low, high) = np.random.default_rng(0), self.workspace.T
        batches = [rng.uniform(low, high, (4096, len(low)))]
        for region in self.regions.values():
            if not isinstance(region, stl.Formula):
                batch = rng.uniform(low, high, (512, len(low)))
                for axis, span in zip(region.axes, region.spans, strict=True):
                    is_angle = self.state_names[axis] in self.dynamics.angles
                    ends = (
                        span
                        if is_angle and np.ptp(span) < 7
                        else np.clip(span, low[axis], high[axis])
                    )
                    batch[:, axis], batch[0, axis] = (
                        rng.uniform(ends[0], ends[1], len(batch)),
                        np.mean(ends),
                    )
                batches.append(batch)
        return np.vstack(batches)

    def deepest(self, formula: stl.Formula) -> float:
        """About the most that `depth` reaches in the workspace; below 0 if the set seems empty."""
        return float(self.depth(formula, self.deepest_point(formula)[None])[0])

    def deepest_point(self, formula: stl.Formula) -> Array:
        """Where that is: the best of the probes, refined by a random search."""
        rng, points = np.random.default_rng(0), self.probes
        low, high = self.probes.min(axis=0), self.probes.max(axis=0)
        for spread in 0.05 * 0.5 ** np.arange(12):
            depths = np.nan_to_num(self.depth(formula, points), nan=-math.inf)
            best = points[np.argsort(depths)[-16:]]
            nudges = spread * (high - low) * rng.normal(size=(256, len(low)))
            points = np.vstack([best, np.clip(best.repeat(16, axis=0) + nudges, low, high)])
        return best[-1]

    def check_state(self, state: Any) -> Array:
        """A state that a user gave, as a list or by name, which must lie within the bounds."""
        names = self.state_names
        try:
            if isinstance(state, Mapping):
                state = meaning.read_spans(state, names, "state", None)[:, 0]
            values = np.array(state, dtype=float)
            if values.shape != (len(names),) or not np.isfinite(values).all():
                raise ValueError
            self._check_bounds(values)
        except (KeyProblem, StltError) as problem:
            raise MissionError(str(problem)) from None
        except (TypeError, ValueError):
            problem_text = (
                f"A state is {len(names)} finite numbers ({', '.join(names)}), not {state}."
            )
            raise MissionError(problem_text) from None
        return values

    def _check_bounds(self, state: Array) -> None:
        for name, value, (low, high) in zip(self.state_names, state, self.bounds, strict=True):
            turned = name in self.dynamics.angles and high - low < math.inf
            if not low <= (low + (value - low) % math.tau if turned else value) <= high:
                raise KeyProblem(
                    name,
                    f"{name} = {value:g} is outside the bounds [{low:g}, {high:g}]. "
                    "Move the start, or widen `bounds`.",
                )

    def _count_steps(self, horizon: float | None) -> int:
        steps = stl.horizon_steps(self.formula, self.dt)
        if horizon is not None:
            if horizon < self.dt:
                raise StltError("The horizon is shorter than one step. Raise it, or lower dt.")
            steps = min(steps, stl.steps_within(horizon, self.dt))
        temporal = (part for part in stl.walk(self.formula) if isinstance(part, stl.Temporal))
        if horizon is None and any(part.window.high == math.inf for part in temporal):
            raise StltError("An operator has no window. Give it one, or add `horizon: SECONDS`.")
        if steps > limits.EPISODE_STEPS:
            raise StltError(
                f"An episode would take {steps:,} steps; the limit is {limits.EPISODE_STEPS:,}. "
                "Raise dt, or shorten the windows."
            )
        return max(steps, 1)

    def _workspace(self) -> Array:
        """The bounds; where there are none, a range well around the start and the regions."""
        marks = [list(span) for span in self.start]
        for region in self.regions.values():
            if not isinstance(region, stl.Formula):
                for axis, span in zip(region.axes, region.spans, strict=True):
                    marks[axis] += filter(math.isfinite, span)
        for predicate in self.predicates:
            sides = (
                (predicate.left, predicate.right) if isinstance(predicate, stl.Comparison) else ()
            )
            for one, other in zip(sides, sides[::-1], strict=True):
                if str(one) in self.state_names and math.isfinite(
                    getattr(other, "value", math.inf)
                ):
                    marks[self.state_names.index(str(one))].append(vars(other)["value"])
        extent = np.array([(min(values), max(values)) for values in marks])
        extent += np.maximum(np.ptp(extent, axis=1, keepdims=True) / 2, 4.0) * [-1, 1]
        workspace = np.where(np.isfinite(self.bounds), self.bounds, extent)
        workspace[[name in self.dynamics.angles for name in self.state_names]] = -math.pi, math.pi
        return workspace

    def _build_world(self) -> Array:
        vectors = {"disturbance": np.abs(self.disturbance).max(axis=1)}
        for prefix, spans in (
            ("input_", self.inputs),
            ("", self.bounds),
            ("view_", self.workspace),
        ):
            vectors[prefix + "low"], vectors[prefix + "high"] = spans.T
        return build_world(
            self.dynamics, self.regions, self.predicates, vectors, self.watched, self.dt
        )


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
