"""Positive normal form, the paper's desired form, and the formula its tree stands for."""

import itertools
import math
from dataclasses import replace

from .. import limits
from ..errors import FormulaError
from .formula import (
    Always,
    And,
    Constant,
    Eventually,
    Formula,
    Implies,
    Not,
    Or,
    Quantified,
    Release,
    Until,
    Window,
    all_of,
    any_of,
    walk,
)


def positive_normal_form(formula: Formula, negated: bool = False) -> Formula:
    """The same formula, or its negation, with `!` only on predicates."""

    def push(part: Formula, flip: bool = False) -> Formula:
        return positive_normal_form(part, negated != flip)

    match formula:
        case Constant(value):
            return Constant(value != negated)
        case Not(child):
            return push(child, flip=True)
        case Implies(left, right):
            return push(Or((Not(left), right)))
        case And(parts) | Or(parts):
            return (all_of if isinstance(formula, And) != negated else any_of)(*map(push, parts))
        case Eventually(window, child) | Always(window, child):
            exists = isinstance(formula, Eventually) != negated
            return (Eventually if exists else Always)(window, push(child))
        case Until(window, left, right) | Release(window, left, right):
            exists = isinstance(formula, Until) != negated
            return (Until if exists else Release)(window, push(left), push(right))
        case Quantified():
            raise FormulaError(f"{formula} ranges over robots. Use it in a mission with `robots`.")
    return Not(formula) if negated else formula


def desired_form(formula: Formula) -> Formula:
    """Step 1 of the paper: no until, and disjunction only at the top. It implies the formula."""
    desired = any_of(*_branches(positive_normal_form(formula)))
    if next(itertools.islice(walk(desired), limits.FORMULA_NODES, None), None) is not None:
        raise FormulaError(
            f"The paper's desired form of this formula has over {limits.FORMULA_NODES} operators. "
            'Use semantics="exact" and method="certified".'
        )
    return desired


def _branches(formula: Formula) -> list[Formula]:
    match formula:
        case Or(parts) | And(parts):
            options: list[list[Formula]] = []
            for part in parts:
                options.append(_branches(part))
                _check_size(options, multiply=isinstance(formula, And))
            if isinstance(formula, Or):
                return [branch for option in options for branch in option]
            return [all_of(*choice) for choice in itertools.product(*options)]
        case Eventually(_, child) | Always(_, child):
            return [replace(formula, child=branch) for branch in _branches(child)]
        case Until(window, left, right):
            return _branches(Always(Window(0, window.high), left) & Eventually(window, right))
        case Release(window, left, right):
            return _branches(Eventually(Window(0, window.low), left) | Always(window, right))
    return [formula]


def _check_size(options: list[list[Formula]], multiply: bool) -> None:
    """Refuse a combination before it is built."""
    counts = list(map(len, options))
    if (math.prod(counts) if multiply else sum(counts)) > limits.BRANCHES:
        raise FormulaError(
            f"The paper's desired form of this formula has over {limits.BRANCHES} branches. "
            'Use semantics="exact" and method="certified", which leave each "|" in place.'
        )


def paper_form(formula: Formula) -> Formula:
    """The formula whose exact meaning is that of the paper's tree, with shared shifts.

    One shift serves a whole interval there, which is G pushed through & and F.
    """
    return _push_always(desired_form(formula), ())


def _push_always(formula: Formula, windows: tuple[Window, ...]) -> Formula:
    match formula:
        case Always(window, child):
            return _push_always(child, (*windows, window))
        case Eventually(window, child):
            return Eventually(window, _push_always(child, windows))
        case And(parts) | Or(parts):
            join = all_of if isinstance(formula, And) else any_of
            return join(*(_push_always(part, windows) for part in parts))
    for window in reversed(windows):
        formula = Always(window, formula)
    return formula
