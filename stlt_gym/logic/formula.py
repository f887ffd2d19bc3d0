"""The syntax tree of signal temporal logic."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from ..errors import FormulaError
from .expression import Call, Expression, Signal, format_name, format_number, signals_in

# In steps. It lets 0.3 / 0.1 count as step 3.
_ROUNDING = 1e-6
# Steps in a window with no end. Sums of many stay far inside 64 bits.
FOREVER = 1 << 40


def steps_within(seconds: float, dt: float) -> int:
    """The last sample at or before a time."""
    return math.floor(min(seconds / dt + _ROUNDING, FOREVER))


def steps_covering(seconds: float, dt: float) -> int:
    """The first sample at or after a time."""
    return math.ceil(min(seconds / dt - _ROUNDING, FOREVER))


@dataclass(frozen=True)
class Window:
    """A closed interval of time, in seconds."""

    low: float = 0.0
    high: float = math.inf

    def __post_init__(self) -> None:
        if not 0 <= self.low < math.inf or math.isnan(self.high):
            raise FormulaError(f"The window {self} must start at a finite time, 0 or later.")
        if self.high < self.low:
            raise FormulaError(f"The window {self} is reversed. Put the earlier time first.")

    def __str__(self) -> str:
        if self.low == 0 and self.high == math.inf:
            return ""
        return f"[{format_number(self.low)},{format_number(self.high)}]"

    def steps(self, dt: float) -> tuple[int, int]:
        """The first and last sample inside."""
        first, last = steps_covering(self.low, dt), steps_within(self.high, dt)
        if first > last:
            raise FormulaError(
                f"The window {self} holds no sample when dt is {dt:g}. Widen it or lower dt."
            )
        return first, last


class Formula:
    """An STL formula. Combine formulas with `&`, `|`, `~` and the methods below.

    >>> from stlt_gym import parse
    >>> print(parse("goal").eventually(0, 5) & (~parse("wall")).always(0, 5))
    F[0,5] goal & G[0,5] !wall
    """

    def __and__(self, other: Formula) -> Formula:
        return all_of(self, other) if isinstance(other, Formula) else NotImplemented

    def __or__(self, other: Formula) -> Formula:
        return any_of(self, other) if isinstance(other, Formula) else NotImplemented

    def __invert__(self) -> Formula:
        return Not(self)

    def __bool__(self) -> bool:
        raise TypeError("Combine formulas with &, | and ~, not with 'and', 'or' and 'not'.")

    def implies(self, other: Formula) -> Formula:
        """Either this does not hold, or `other` does."""
        return Implies(self, other)

    def eventually(self, low: float = 0.0, high: float = math.inf) -> Formula:
        """This holds at some sample from `low` to `high` seconds ahead."""
        return Eventually(Window(low, high), self)

    def always(self, low: float = 0.0, high: float = math.inf) -> Formula:
        """This holds at every sample from `low` to `high` seconds ahead."""
        return Always(Window(low, high), self)

    def until(self, other: Formula, low: float = 0.0, high: float = math.inf) -> Formula:
        """`other` holds at some sample in the window, and this holds up to and including it."""
        return Until(Window(low, high), self, other)

    def __str__(self) -> str:
        return _text(self)


@dataclass(frozen=True)
class Constant(Formula):
    value: bool


@dataclass(frozen=True)
class Name(Formula):
    """A region of a mission; elsewhere a signal, true where it is above zero."""

    name: str
    position: int = field(default=0, compare=False)


@dataclass(frozen=True)
class Comparison(Formula):
    left: Expression
    relation: str
    right: Expression


@dataclass(frozen=True)
class Not(Formula):
    child: Formula


@dataclass(frozen=True)
class And(Formula):
    parts: tuple[Formula, ...]


@dataclass(frozen=True)
class Or(Formula):
    parts: tuple[Formula, ...]


@dataclass(frozen=True)
class Implies(Formula):
    left: Formula
    right: Formula


@dataclass(frozen=True)
class Eventually(Formula):
    window: Window
    child: Formula


@dataclass(frozen=True)
class Always(Formula):
    window: Window
    child: Formula


@dataclass(frozen=True)
class Until(Formula):
    window: Window
    left: Formula
    right: Formula


@dataclass(frozen=True)
class Release(Formula):
    """!(!left U !right). Only positive normal form makes one."""

    window: Window
    left: Formula
    right: Formula


@dataclass(frozen=True)
class Quantified(Formula):
    """all(child) or any(child), over a team's robots. A mission writes it out for each."""

    quantifier: str
    child: Formula
    position: int = field(default=0, compare=False)


QUANTIFIERS = ("all", "any")
Predicate = Name | Comparison
Temporal = Eventually | Always | Until | Release


def and_parts(formula: Formula) -> tuple[Formula, ...]:
    """The operands of a conjunction; of anything else, itself."""
    return formula.parts if isinstance(formula, And) else (formula,)


def all_of(*parts: Formula) -> Formula:
    """A flat conjunction."""
    flat = tuple(p for part in parts for p in and_parts(part))
    return flat[0] if len(flat) == 1 else And(flat) if flat else Constant(True)


def any_of(*parts: Formula) -> Formula:
    """A flat disjunction."""
    flat = tuple(p for part in parts for p in (part.parts if isinstance(part, Or) else (part,)))
    return flat[0] if len(flat) == 1 else Or(flat)


def children(formula: Formula) -> tuple[Formula, ...]:
    if isinstance(formula, And | Or):
        return formula.parts
    if isinstance(formula, Not | Eventually | Always | Quantified):
        return (formula.child,)
    if isinstance(formula, Implies | Until | Release):
        return formula.left, formula.right
    return ()


def walk(formula: Formula) -> Iterator[Formula]:
    """Every subformula, parents first, left to right."""
    stack = [formula]
    while stack:
        yield (part := stack.pop())
        stack.extend(reversed(children(part)))


def is_propositional(formula: Formula) -> bool:
    """Whether it speaks of one instant, and so is a set of states."""
    return not any(isinstance(part, Temporal) for part in walk(formula))


def predicates_in(formula: Formula) -> list[Predicate]:
    """Its distinct predicates, in order of appearance."""
    return list(dict.fromkeys(part for part in walk(formula) if isinstance(part, Predicate)))


def signal_names(formula: Formula) -> list[str]:
    """The distinct signals that its predicates read."""
    functions = [predicate_function(predicate)[0] for predicate in predicates_in(formula)]
    return list(dict.fromkeys(s.name for function in functions for s in signals_in(function)))


def predicate_function(predicate: Predicate) -> tuple[Expression, bool]:
    """The function whose sign decides a predicate, and whether zero counts as false."""
    if isinstance(predicate, Name):
        return Signal(predicate.name, predicate.position), True
    sides = predicate.left, predicate.right
    difference = Call("-", sides[::-1] if predicate.relation in ("<", "<=") else sides)
    if predicate.relation == "==":
        return Call("neg", (Call("abs", (difference,)),)), False
    if predicate.relation == "!=":
        return Call("abs", (difference,)), True
    return difference, predicate.relation in ("<", ">")


def horizon_steps(formula: Formula, dt: float) -> int:
    """The last sample that can matter; FOREVER if an operator has no window."""
    own = formula.window.steps(dt)[1] if isinstance(formula, Temporal) else 0
    return min(own + max((horizon_steps(c, dt) for c in children(formula)), default=0), FOREVER)


def reach(formula: Formula) -> float:
    """The seconds that its nested windows span together, leaving out ends at infinity."""
    ends = (formula.window.low, formula.window.high) if isinstance(formula, Temporal) else (0.0,)
    return max(filter(math.isfinite, ends)) + max(map(reach, children(formula)), default=0.0)


def is_bounded(formula: Formula) -> bool:
    """Whether every operator has a window that ends."""
    return all(part.window.high < math.inf for part in walk(formula) if isinstance(part, Temporal))


_BINDING = {Implies: 0, Or: 1, And: 2, Until: 3, Comparison: 4}


def _text(formula: Formula, binding: int = 0) -> str:
    own = _BINDING.get(type(formula), 5)
    match formula:
        case Constant(value):
            text = "true" if value else "false"
        case Name(name):
            text = format_name(name)
        case Quantified(quantifier, child):
            text = f"{quantifier}({_text(child)})"
        case Comparison(left, relation, right):
            text = f"{left} {relation} {right}"
        case Not(child):
            text = "!" + _text(child, 5)
        case And(parts) | Or(parts):
            text = (" & " if isinstance(formula, And) else " | ").join(_text(p, 3) for p in parts)
        case Implies(left, right):
            text = f"{_text(left, 1)} -> {_text(right)}"
        case Eventually(window, child) | Always(window, child):
            inner = _text(child, 5)
            symbol = "F" if isinstance(formula, Eventually) else "G"
            text = f"{symbol}{window}{'' if inner.startswith('(') else ' '}{inner}"
        case Until(window, left, right):
            text = f"{_text(left, 5)} U{window} {_text(right, 5)}"
        case Release(window, left, right):
            sides = (side.child if isinstance(side, Not) else Not(side) for side in (left, right))
            text = _text(Not(Until(window, *sides)))
        case _:
            raise FormulaError(f"{formula!r} is not a formula. Read text with parse() first.")
    return f"({text})" if own < binding else text
