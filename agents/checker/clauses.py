"""From a mission to what the checker proves: clauses, the formula over them, and the rules."""

import functools
import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.program import Program, compile_formula
from stlt_gym.logic.rules import conjuncts, map_operands, rules_of, spell_out
from stlt_gym.systems.accuracy import moving_axes, stopping_steps
from stlt_gym.systems.enclosure import LARGEST
from stlt_gym.systems.ranges import Ranges
from stlt_gym.systems.regions import Region, write_depth
from stlt_gym.systems.world import SETS, variables_read

from .steps import EVERYONE
from .terms import describe_plant
from .witness import Rule

Names = dict[stl.Formula, stl.Name]


@dataclass(frozen=True)
class Specification:
    """With others or with no end, the rules come first, and the formula has only the goals."""

    source: Mission
    semantics: str
    mission: Mission  # our robots alone. The others' states are its last parameters.
    worlds: Array  # its predicates are the clauses
    terms: Array
    formula: stl.Formula  # over the clauses' names
    program: Program  # of that, with clause i as predicate i
    clauses: list[stl.Formula]
    reads: Array  # by clause: which states, then inputs, then the time, then parameters
    rules: Array
    standing: list[stl.Formula]  # rules that the formula leaves out, but which read no other

    def spell(self, part: stl.Formula) -> stl.Formula:
        """A part of the program's formula, with the clauses written out."""
        if isinstance(part, stl.Name):
            return self.clauses[self.program.predicates.index(part)]
        return map_operands(part, self.spell)

    def asking(self, formula: stl.Formula, steps: int) -> "Specification":
        """For a planner: another formula over the same clauses, up to another sample."""
        terms = self.terms.copy()
        terms["steps"] = steps
        program = _compile(formula, self.mission.dt, terms, self.program.predicates)
        return replace(
            self, mission=self.mission.until(steps), terms=terms, formula=formula, program=program
        )

    @functools.cached_property
    def standing_obligations(self) -> Array:
        """By instant and clause: what those rules ask of any plan."""
        terms = self.terms[0]
        stride, asked = terms["stride"], {*stl.predicates_in(stl.all_of(*self.standing))}
        obligations = np.zeros((stride * terms["steps"] + 1, terms["count"]), bool)
        for clause, first, last in self.rules.tolist():
            if self.program.predicates[clause] in asked:
                obligations[stride * first : stride * last + 1, clause] = True
        return obligations


@functools.lru_cache(maxsize=8)
def specify(source: Mission, semantics: str, margin: float) -> Specification:
    mission, formula = source.focused, source.task.judged_form(source.formula, semantics)
    rules, standing = rules_of(source.formula), []
    if puts_rules_first := source.others is not None or source.task.is_endless:
        # A plan that goes on for a while can be asked to end where the robots can stop.
        more = min(stopping_steps(mission.model), source.steps) * source.task.is_endless
        mission = source.part(source.formula, source.steps + more).focused
        apart = [rule for rule in rules if source.task.reads_others(rule) or not rule.window.low]
        formula = stl.all_of(*(part for part in conjuncts(formula) if part not in apart))
        standing = [rule for rule in apart if not source.task.reads_others(rule)]
    names: Names = {}
    goals = _name_clauses(formula, mission.task.regions, names)
    table = np.array([row for rule in rules for row in _list_rule(rule, source, names)], Rule.dtype)
    named = [_name_clauses(rule, mission.task.regions, names) for rule in standing]
    guards = _partial_predicates(source)
    clauses = [*names, *guards]
    if len(clauses) > SETS:
        raise PlanError(f"The formula has over {SETS} distinct sets. Simplify it.")
    try:
        worlds, terms = describe_plant(mission, clauses, source.task.is_endless)
    except PlanError:  # a forecast's error has no bound
        mission = _with_speeds_bounded(mission)
        worlds, terms = describe_plant(mission, clauses, source.task.is_endless)
    reads = variables_read(worlds, len(clauses))
    terms["steps"] = mission.steps
    terms["horizon"] = stl.FOREVER if source.task.is_endless else source.steps
    terms["is_endless"], terms["has_others"] = source.task.is_endless, source.others is not None
    terms["puts_rules_first"] = puts_rules_first
    terms["goals_read_others"] = source.task.reads_others(formula)
    terms["margin"], terms["count"], terms["guards"] = margin, len(clauses), len(guards)
    states, robots = len(mission.state_names), mission.model.robots
    for row, clause, read in zip(terms["clauses"][0], clauses, reads, strict=False):
        own = [read[[*r.states, *(states + i for i in r.inputs)]].any() for r in robots]
        row["robots"] = sum(1 << index for index in np.flatnonzero(own).tolist()) or EVERYONE
        row["is_closed"] = _is_closed(clause, mission.task.regions)
        row["reads_others"] = read[len(read) - len(source.start) + states :].any()
    program = _compile(goals, mission.dt, terms, list(names.values()))
    return Specification(
        source, semantics, mission, worlds, terms, goals, program, clauses, reads, table, named
    )


def _with_speeds_bounded(mission: Mission) -> Mission:
    """Each state that moves a state gets the workspace for its bounds, which a witness keeps."""
    model, bounds = mission.model, mission.model.bounds.copy()
    axes = [axis for axis in moving_axes(model) if np.ptp(bounds[axis]) == math.inf]
    if not axes:
        return mission
    bounds[axes] = model.workspace[axes]
    kept = ", ".join(f"{model.state_names[axis]} in {bounds[axis].tolist()}" for axis in axes)
    warnings.warn(
        f"{mission.name}: to limit how fast an error grows during the delay, the filter keeps "
        f"{kept}. Give `bounds` to choose other limits.",
        stacklevel=2,
    )
    return mission.within(bounds)


def _compile(formula: stl.Formula, dt: float, terms: Array, names: list[stl.Predicate]) -> Program:
    steps, between_samples = int(terms["steps"][0]), terms["stride"][0] == 2
    return compile_formula(formula, dt, steps, predicates=names, between_samples=between_samples)


def _list_rule(rule: stl.Always, mission: Mission, names: Names) -> list[tuple[int, int, int]]:
    """A Rule for each of its clauses. One that holds from the start to the horizon lasts."""
    first = stl.steps_within(rule.window.low, mission.dt)
    last = min(stl.steps_covering(rule.window.high, mission.dt), mission.steps)
    if rule.window.high == math.inf or (first, last) == (0, mission.steps):
        last = stl.FOREVER
    own: Names = {}
    named = conjuncts(_name_clauses(rule.child, mission.task.regions, own))
    clauses = [stl.Constant(False)] if stl.Constant(False) in named else list(own)
    for clause in clauses:
        names.setdefault(clause, stl.Name(f"clause{len(names)}"))
    return [(list(names).index(clause), first, last) for clause in clauses]


def _name_clauses(formula: stl.Formula, regions: Mapping[str, Region], found: Names) -> stl.Formula:
    """The same formula with a name in place of each clause, which is added to `found`."""

    def rename(part: stl.Formula) -> stl.Formula:
        if isinstance(part, stl.Constant | stl.And):
            return map_operands(part, rename)
        if (spelled := spell_out(part, regions)) is not part:
            return rename(spelled)
        if stl.is_propositional(part):
            return found.setdefault(part, stl.Name(f"clause{len(found)}"))
        if isinstance(part, stl.Or):  # its sets make one clause, so a path may pass between them
            sets = [side for side in part.parts if stl.is_propositional(side)]
            others = [side for side in part.parts if side not in sets]
            return stl.any_of(*map(rename, [stl.any_of(*sets), *others] if sets else others))
        return map_operands(part, rename)

    return rename(formula)


def _is_closed(clause: stl.Formula, regions: Mapping[str, Region]) -> bool:
    clause = spell_out(clause, regions)
    if isinstance(clause, stl.Not):
        return not _is_closed(clause.child, regions)
    if isinstance(clause, stl.Comparison):
        return not stl.predicate_function(clause)[1]
    return all(_is_closed(part, regions) for part in stl.children(clause))


def _partial_predicates(mission: Mission) -> list[stl.Predicate]:
    """Those that the environment reads, and that may be undefined somewhere within the bounds."""
    watched, model = mission.task.predicates[: mission.task.watched], mission.model
    model = replace(model, horizon=LARGEST) if mission.task.is_endless else model
    ranges, box = Ranges(model), model.bounds.clip(-LARGEST, LARGEST) + [-1e-9, 1e-9]
    for predicate in watched:
        ranges.add(write_depth(predicate, mission.task.regions, ranges.scope(model.angles)))
    box[model.angles] = -LARGEST, LARGEST
    return list(itertools.compress(watched, ranges.may_be_undefined(box))) if watched else []
