"""From a mission's tree to what the checker proves: clauses, and the formula over them."""

import functools
import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.program import Program, compile_formula
from stlt_gym.logic.rewrite import positive_normal_form
from stlt_gym.logic.rules import conjuncts
from stlt_gym.systems.accuracy import typical_changes
from stlt_gym.systems.dynamics import Robot
from stlt_gym.systems.enclosure import LARGEST, survey
from stlt_gym.systems.forecast import forecast_errors
from stlt_gym.systems.ranges import Ranges
from stlt_gym.systems.regions import Region, write_depth
from stlt_gym.systems.stepping import is_linear, linear_matrices
from stlt_gym.systems.world import SETS, Model, variables_read

from .steps import EVERYONE
from .witness import Terms

_PIECES = 8
# A plant whose step is this close to the model's counts as exact: the lesser of a share of each
# state's range, and of its usual change in a step. It covers float32 and another integrator.
_RANGE_TOLERANCE, _CHANGE_TOLERANCE = 2e-5, 1e-3
_FLOAT32 = 1.2e-7  # of a state's size, where that is large against its range
_NEGLIGIBLE = 1e-3  # of that tolerance
_INTEGRATION = 0.1  # of a step's disturbance: a forecast's room for the integrator's error


@dataclass(frozen=True)
class Specification:
    worlds: Array  # its predicates are the clauses
    terms: Array
    program: Program  # the tree's formula, with clause i as predicate i
    clauses: list[stl.Formula]
    reads: Array  # by clause: which states, then inputs, then the time, then parameters

    def spell(self, part: stl.Formula) -> stl.Formula:
        """A part of the program's formula, with the clauses written out."""
        if isinstance(part, stl.Name):
            return self.clauses[self.program.predicates.index(part)]
        return map_operands(part, self.spell)


@functools.lru_cache(maxsize=8)
def specify(mission: Mission, formula: stl.Formula, margin: float) -> Specification:
    """`formula` is that of the environment's tree."""
    model, found = mission.model, dict[stl.Formula, stl.Name]()
    over_clauses = _name_clauses(formula, mission.regions, found)
    guards = _partial_predicates(mission)
    clauses = [*found, *guards]
    if len(clauses) > SETS:
        raise PlanError(f"The formula has over {SETS} distinct sets. Simplify it.")
    is_continuous = not all(robot.system.is_discrete for robot in model.robots)
    program = compile_formula(
        over_clauses,
        mission.dt,
        mission.steps,
        predicates=list(found.values()),
        between_samples=is_continuous,
    )
    worlds = mission.build_world(clauses)
    reads = variables_read(worlds, len(clauses))

    terms = np.zeros(1, Terms.dtype)
    terms["steps"], terms["stride"], terms["margin"] = mission.steps, 1 + is_continuous, margin
    terms["pieces"], terms["count"] = max(model.substeps, _PIECES), len(clauses)
    states, tolerance, found_out = len(model.state_names), _tolerance(model), survey(worlds, model)
    terms["guards"], terms["rates"] = len(guards), found_out.rates
    terms["tolerance"][0, :states], robots = tolerance, terms["robots"][0, : len(model.robots)]
    robots["may_be_undefined"] = found_out.may_be_undefined
    robots["is_singular"] = found_out.is_singular
    robots["is_inexact"] = [_is_inexact(model, robot, tolerance) for robot in model.robots]
    robots["may_jump"] = found_out.may_jump & robots["is_inexact"]
    if mission.is_estimated:
        _describe_estimates(mission, worlds, terms[0])
    for row, clause, read in zip(terms["clauses"][0], clauses, reads, strict=False):
        own = [read[[*r.states, *(states + i for i in r.inputs)]].any() for r in model.robots]
        row["robots"] = sum(1 << index for index in np.flatnonzero(own).tolist()) or EVERYONE
        row["is_closed"] = _is_closed(clause, mission.regions)
    return Specification(worlds, terms, program, clauses, reads)


def _describe_estimates(mission: Mission, worlds: Array, terms: Terms) -> None:
    model, errors, count = mission.model, mission.sensor_error, len(mission.sensor_error)
    terms["is_estimated"], terms["delay"] = True, mission.delay_steps
    push, slack = np.zeros((2, count))
    for robot, own in zip(model.robots, terms["robots"], strict=False):
        axes = list(robot.states) * bool(robot.inputs)  # others are not forecast
        push[axes] = (
            model.dt * np.ptp(model.disturbance[axes], axis=1) / 2 + terms["tolerance"][axes]
        )
        slack[axes] = own["is_inexact"] * (terms["tolerance"][axes] + _INTEGRATION * push[axes])
    bounds = forecast_errors(worlds, model, errors, push + slack, mission.delay_steps)
    for axis in np.flatnonzero(~(bounds < LARGEST).all(axis=0))[:1]:
        raise PlanError(
            f"{mission.name}: nothing limits how fast an error in {model.state_names[axis]} grows "
            "during the delay. Give `bounds` to the states that its equation multiplies."
        )
    terms["uncertainty"][:count], terms["forecast_slack"][:count] = bounds.max(axis=0), slack
    terms["innovation"][:count], terms["padding"][:count] = bounds[:2].sum(axis=0), 2 * errors


def clauses_of(
    part: stl.Formula, mission: Mission, specification: Specification
) -> list[int] | None:
    """The clauses of a set that is in the specification's formula; None if it is plainly empty."""
    named = _name_clauses(part, mission.regions, found := dict[stl.Formula, stl.Name]())
    if stl.Constant(False) in conjuncts(named):
        return None
    return [specification.clauses.index(clause) for clause in found]


def _name_clauses(
    formula: stl.Formula, regions: Mapping[str, Region], found: dict[stl.Formula, stl.Name]
) -> stl.Formula:
    """The same formula with a name in place of each clause, which is added to `found`."""

    def rename(part: stl.Formula) -> stl.Formula:
        if isinstance(part, stl.Constant | stl.And):
            return map_operands(part, rename)
        if (spelled := _spell_out(part, regions)) is not part:
            return rename(spelled)
        if stl.is_propositional(part):
            return found.setdefault(part, stl.Name(f"clause{len(found)}"))
        if isinstance(part, stl.Or):  # its sets make one clause, so a path may pass between them
            sets = [side for side in part.parts if stl.is_propositional(side)]
            others = [side for side in part.parts if side not in sets]
            return stl.any_of(*map(rename, [stl.any_of(*sets), *others] if sets else others))
        return map_operands(part, rename)

    return rename(formula)


def map_operands(part: stl.Formula, change: Callable[[stl.Formula], stl.Formula]) -> stl.Formula:
    if isinstance(part, stl.And | stl.Or):
        return (stl.all_of if isinstance(part, stl.And) else stl.any_of)(*map(change, part.parts))
    if isinstance(part, stl.Until | stl.Release):
        return replace(part, left=change(part.left), right=change(part.right))
    if isinstance(part, stl.Eventually | stl.Always):
        return replace(part, child=change(part.child))
    return part


def _spell_out(literal: stl.Formula, regions: Mapping[str, Region]) -> stl.Formula:
    """What a literal stands for, if its region is a formula."""
    name = literal.child if isinstance(literal, stl.Not) else literal
    if isinstance(name, stl.Name) and isinstance(region := regions[name.name], stl.Formula):
        return positive_normal_form(region, negated=name is not literal)
    return literal


def _is_closed(clause: stl.Formula, regions: Mapping[str, Region]) -> bool:
    clause = _spell_out(clause, regions)
    if isinstance(clause, stl.Not):
        return not _is_closed(clause.child, regions)
    if isinstance(clause, stl.Comparison):
        return not stl.predicate_function(clause)[1]
    return all(_is_closed(part, regions) for part in stl.children(clause))


def _tolerance(model: Model) -> Array:
    by_range = _RANGE_TOLERANCE * np.ptp(model.workspace, axis=1)
    by_change = _CHANGE_TOLERANCE * typical_changes(model)
    by_size = _FLOAT32 * np.abs(model.workspace).max(axis=1)
    return np.maximum(np.minimum(by_range, by_change), np.maximum(by_range / 100, by_size))


def _partial_predicates(mission: Mission) -> list[stl.Predicate]:
    """Those that the environment reads, and that may be undefined somewhere within the bounds."""
    watched, model = mission.predicates[: mission.watched], mission.model
    ranges, box = Ranges(model), model.bounds.clip(-LARGEST, LARGEST) + [-1e-9, 1e-9]
    for predicate in watched:
        ranges.add(write_depth(predicate, mission.regions, ranges.scope(model.angles)))
    box[model.angles] = -LARGEST, LARGEST
    return list(itertools.compress(watched, ranges.may_be_undefined(box))) if watched else []


def _is_inexact(model: Model, robot: Robot, tolerance: Array) -> bool:
    """A linear ODE's error is linear too, so one look at its matrix settles it."""
    if robot.system.exact_step() is not None:
        return False
    if not is_linear(robot.system):
        return True
    generator, step = linear_matrices(robot.system, model.dt, model.substeps)
    spans = np.vstack(
        [model.workspace[list(robot.states)], model.inputs[list(robot.inputs)], [1, 1]]
    )
    with np.errstate(all="ignore"):
        errors = np.abs(expm(np.nan_to_num(generator) * model.substeps) - step)
        errors = errors[: len(robot.states)] @ np.abs(spans).max(axis=1)
    return not (errors <= _NEGLIGIBLE * tolerance[list(robot.states)]).all()
