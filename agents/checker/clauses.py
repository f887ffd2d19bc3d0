"""From a mission's tree to what the checker proves: clauses, and the formula over them."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.expression import Call, Expression, Number
from stlt_gym.logic.program import Program, compile_formula
from stlt_gym.logic.rewrite import positive_normal_form
from stlt_gym.systems.accuracy import longest_accurate_step, typical_changes
from stlt_gym.systems.enclosure import rate_limits
from stlt_gym.systems.regions import Region
from stlt_gym.systems.world import SETS, variables_read

from .steps import EVERYONE
from .witness import Terms

_ROUNDING = 2e-7  # of a depth
_PIECES = 8
# A plant whose step is this close to the model's counts as exact: the lesser of a share of each
# state's range, and of its usual change in a step. It covers float32 and another integrator.
_RANGE_TOLERANCE, _CHANGE_TOLERANCE = 2e-5, 1e-3
_PARTIAL = ("/", "^", "sqrt", "log", "asin", "acos", "mod")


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
        return _map_operands(part, self.spell)


def specify(mission: Mission, formula: stl.Formula, margin: float) -> Specification:
    """`formula` is that of the environment's tree."""
    model, found = mission.model, dict[stl.Formula, stl.Name]()
    if (longest := longest_accurate_step(model)) < mission.dt:
        raise PlanError(
            f"{mission.name}: the ODE changes too fast for a step of {mission.dt:g} to be "
            f"integrated accurately, so nothing can be certified. Set dt to {longest:.2g} or less."
        )
    over_clauses = _name_clauses(formula, mission.regions, found)
    guards = list(dict.fromkeys(_guards(mission.predicates[: mission.watched])))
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
    terms["pieces"], terms["rates"] = max(model.substeps, _PIECES), rate_limits(worlds, model)
    terms["count"], terms["guards"] = len(clauses), len(guards)
    states = len(model.state_names)
    by_range = _RANGE_TOLERANCE * np.ptp(model.workspace, axis=1)
    by_change = _CHANGE_TOLERANCE * typical_changes(model)
    terms["tolerance"][0, :states] = np.maximum(np.minimum(by_range, by_change), by_range / 100)
    for row, clause, read in zip(terms["clauses"][0], clauses, reads, strict=False):
        own = [read[[*r.states, *(states + i for i in r.inputs)]].any() for r in model.robots]
        row["robots"] = sum(1 << index for index in np.flatnonzero(own).tolist()) or EVERYONE
        row["is_closed"], row["rounding"] = _is_closed(clause, mission.regions), _ROUNDING
    return Specification(worlds, terms, program, clauses, reads)


def _name_clauses(
    formula: stl.Formula, regions: Mapping[str, Region], found: dict[stl.Formula, stl.Name]
) -> stl.Formula:
    """The same formula with a name in place of each clause, which is added to `found`."""

    def rename(part: stl.Formula) -> stl.Formula:
        if isinstance(part, stl.Constant | stl.And):
            return _map_operands(part, rename)
        if (spelled := _spell_out(part, regions)) is not part:
            return rename(spelled)
        if stl.is_propositional(part):
            return found.setdefault(part, stl.Name(f"clause{len(found)}"))
        if isinstance(part, stl.Or):  # its sets make one clause, so a path may pass between them
            sets = [side for side in part.parts if stl.is_propositional(side)]
            others = [side for side in part.parts if side not in sets]
            return stl.any_of(*map(rename, [stl.any_of(*sets), *others] if sets else others))
        return _map_operands(part, rename)

    return rename(formula)


def _map_operands(part: stl.Formula, change: Callable[[stl.Formula], stl.Formula]) -> stl.Formula:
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


def _guards(predicates: list[stl.Predicate]) -> Iterator[stl.Formula]:
    """For each term that may be undefined, a clause that fails there: an episode would stop."""

    def partial_terms(part: Expression) -> Iterator[Expression]:
        if isinstance(part, Call):
            if part.operation in _PARTIAL and not _is_total(part):
                yield part
            for argument in part.arguments[: 1 if part.operation == "where" else None]:
                yield from partial_terms(argument)

    for predicate in predicates:
        for term in partial_terms(stl.predicate_function(predicate)[0]):
            yield stl.Comparison(Call("*", (Number(0.0), term)), ">", Number(-1e12))


def _is_total(call: Call) -> bool:
    last = call.arguments[-1]
    if call.operation == "sqrt":
        return _is_sum_of_squares(last)
    is_whole = isinstance(last, Number) and last.value >= 0 and math.fmod(last.value, 1) == 0
    return is_whole if call.operation == "^" else isinstance(last, Number)


def _is_sum_of_squares(part: Expression) -> bool:
    if isinstance(part, Call) and part.operation == "+":
        return all(map(_is_sum_of_squares, part.arguments))
    return isinstance(part, Call) and part.operation == "^" and part.arguments[1] == Number(2.0)
