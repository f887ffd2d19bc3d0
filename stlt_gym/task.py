"""What a mission asks of a model: a formula over regions, up to a last step."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import limits
from .compiled import Array
from .errors import MissionError, StltError, check_option
from .logic import formula as stl
from .logic.program import Program, compile_formula
from .logic.rewrite import paper_form, positive_normal_form
from .logic.rules import cut_rules
from .systems.motion import fill_depths
from .systems.regions import Region, Shape, shapes_among
from .systems.workspace import find_deepest, spread_probes
from .systems.world import SETS, Model, build_world, copy_worlds

SEMANTICS = ("exact", "paper")

_SHOWN_SECONDS = 20.0  # of an episode with no end


@dataclass(frozen=True, eq=False)
class Task:
    name: str
    model: Model
    formula: stl.Formula
    regions: Mapping[str, Region]
    steps: int
    is_endless: bool
    predicates: list[stl.Predicate]
    watched: int  # how many the formula reads. Those of unused regions follow.
    worlds: Array  # to be copied

    @property
    def shown_steps(self) -> int:
        """How many steps a picture spans."""
        recent = min(max(round(_SHOWN_SECONDS / self.model.dt), 20), 2000)
        return max(self.steps, recent) if self.is_endless else self.steps

    def signals_of(self, formula: stl.Formula) -> set[str]:
        """The states, inputs and drawn parameters that a formula depends on, and `t` if it does."""
        read: set[str] = set()
        for predicate in stl.predicates_in(formula):
            region = self.regions[predicate.name] if isinstance(predicate, stl.Name) else predicate
            if isinstance(region, Shape):
                read |= region.signals | {self.model.state_names[axis] for axis in region.axes}
            else:
                read |= set(stl.signal_names(region))
        return read

    def reads_others(self, formula: stl.Formula) -> bool:
        theirs = self.model.state_names[len(self.model.dynamics.states) :]
        return not self.signals_of(formula).isdisjoint(theirs)

    @functools.cached_property
    def states_read(self) -> set[str]:
        """The states that the formula depends on."""
        return self.signals_of(self.formula) & set(self.model.state_names)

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
        is_cut = self.steps < stl.horizon_steps(formula, self.model.dt)
        return paper_form(formula) & formula if is_cut else paper_form(formula)

    def compile(
        self, formula: stl.Formula, semantics: str = "exact", between_samples: bool = False
    ) -> Program:
        """Lay out the formula or a part of it, on this mission's predicates and horizon."""
        return compile_formula(
            self.judged_form(formula, semantics),
            self.model.dt,
            self.steps,
            regions=self.regions,
            predicates=self.predicates,
            between_samples=between_samples,
        )

    def build_world(self, sets: Sequence[stl.Formula] | None = None) -> Array:
        """A new array of one World. Its predicates are the mission's, or else these sets."""
        if sets is None:
            return copy_worlds(self.worlds)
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
            given, shape = default if values is None else values, (len(states), *np.shape(default))
            return np.array(np.broadcast_to(given, shape), float, order="C")

        depths = np.empty((len(states), len(self.predicates)))
        fill_depths(
            self.build_world(),
            rows(states, self.model.workspace[:, 0]),
            rows(inputs, self.model.idle),
            rows(times, 0.0),
            rows(parameters, self.model.parameters.mean(axis=1)),
            depths,
        )
        return depths

    def depth(self, formula: stl.Formula, states: Array, **point: Any) -> Array:
        """The robustness of a formula with no temporal operator. `point` is as for `depths`."""
        depths = self.depths(states, **point)

        def value(part: stl.Formula) -> Array:
            inner = self.regions[part.name] if isinstance(part, stl.Name) else None
            if isinstance(inner, stl.Formula):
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
        return spread_probes(self.model, shapes_among(self.regions))

    def deepest(self, formula: stl.Formula, enough: float = math.inf) -> float:
        """About the most that `depth` reaches in the workspace, or the first that is `enough`."""
        point = find_deepest(functools.partial(self.depth, formula), self.probes, enough)
        return float(self.depth(formula, point[None])[0])


def new_task(
    name: str,
    model: Model,
    formula: stl.Formula,
    regions: Mapping[str, Region],
    steps: int,
    is_endless: bool = False,
) -> Task:
    predicates, watched = list_predicates(formula, regions, model.dt, steps)
    worlds = build_world(model, regions, predicates, watched)
    task = Task(name, model, formula, regions, steps, is_endless, predicates, watched, worlds)
    typical = np.nan_to_num(np.abs(task.depths(*model.samples)), nan=0.0, posinf=0.0).mean(axis=0)
    worlds[0]["predicates"]["scale"][: len(typical)] = np.where(typical > 0, typical, 1.0)
    return task


def list_predicates(
    formula: stl.Formula, regions: Mapping[str, Region], dt: float, steps: int
) -> tuple[list[stl.Predicate], int]:
    """A Task's `predicates` and `watched`."""
    read = compile_formula(positive_normal_form(formula), dt, steps, regions=regions).predicates
    found = list(read)
    for name, region in regions.items():
        found += stl.predicates_in(region) if isinstance(region, stl.Formula) else [stl.Name(name)]
    return list(dict.fromkeys(found)), len(read)


def count_steps(whole: stl.Formula, dt: float, horizon: float | None) -> tuple[int, bool]:
    """The steps of an episode, and whether it has no end."""
    formula = cut_rules(whole, 0) if horizon is None else whole
    # With rules that have no end, the last sample stands for all that follow the rest.
    is_endless = formula is not whole
    steps = stl.horizon_steps(formula, dt) + is_endless
    if horizon is not None:
        if horizon < dt:
            raise StltError("The horizon is shorter than one step. Raise it, or lower dt.")
        steps = min(steps, stl.steps_within(horizon, dt))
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
    return max(steps, 1), is_endless
