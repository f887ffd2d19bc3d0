"""A formula's rules: each G at its top level, over a formula with no temporal operator."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

from . import formula as stl
from .rewrite import positive_normal_form


def conjuncts(formula: stl.Formula) -> list[stl.Formula]:
    """Of its positive normal form."""
    return list(stl.and_parts(positive_normal_form(formula)))


def map_operands(part: stl.Formula, change: Callable[[stl.Formula], stl.Formula]) -> stl.Formula:
    if isinstance(part, stl.And | stl.Or):
        return (stl.all_of if isinstance(part, stl.And) else stl.any_of)(*map(change, part.parts))
    if isinstance(part, stl.Until | stl.Release):
        return replace(part, left=change(part.left), right=change(part.right))
    if isinstance(part, stl.Eventually | stl.Always):
        return replace(part, child=change(part.child))
    return part


def spell_out(literal: stl.Formula, regions: Mapping[str, object]) -> stl.Formula:
    """What a literal stands for, if its region is a formula."""
    name = literal.child if isinstance(literal, stl.Not) else literal
    if isinstance(name, stl.Name) and isinstance(region := regions[name.name], stl.Formula):
        return positive_normal_form(region, negated=name is not literal)
    return literal


def hurried(part: stl.Formula, share: float, dt: float) -> stl.Formula:
    """A stricter formula, in which each goal has only the first share of its window."""
    part = map_operands(part, lambda operand: hurried(operand, share, dt))
    if not isinstance(part, stl.Eventually | stl.Until) or part.window.high == math.inf:
        return part
    first, last = part.window.steps(dt)
    high = max((first + math.ceil(share * (last - first))) * dt, part.window.low)
    return replace(part, window=replace(part.window, high=min(high, part.window.high)))


def rules_of(formula: stl.Formula) -> list[stl.Always]:
    parts = conjuncts(formula)
    return [p for p in parts if isinstance(p, stl.Always) and stl.is_propositional(p.child)]


def cut_rules(formula: stl.Formula, seconds: float) -> stl.Formula:
    """The formula, with each rule that has no end given one, no sooner than its start."""
    endless = [rule for rule in rules_of(formula) if rule.window.high == math.inf]
    cut: dict[stl.Formula, stl.Formula] = {
        rule: replace(rule, window=replace(rule.window, high=max(seconds, rule.window.low)))
        for rule in endless
    }
    return stl.all_of(*(cut.get(part, part) for part in conjuncts(formula))) if cut else formula
