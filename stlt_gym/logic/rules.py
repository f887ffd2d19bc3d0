"""A formula's rules: each G at its top level, over a formula with no temporal operator."""

import math
from dataclasses import replace

from . import formula as stl
from .rewrite import positive_normal_form


def conjuncts(formula: stl.Formula) -> list[stl.Formula]:
    """Of its positive normal form."""
    normal = positive_normal_form(formula)
    return list(normal.parts) if isinstance(normal, stl.And) else [normal]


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
