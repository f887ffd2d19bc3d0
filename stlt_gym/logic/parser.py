"""Text to formulas and expressions. Nothing is ever evaluated as Python."""

import functools
import math
import re
from collections.abc import Callable
from importlib.resources import files
from typing import Any, NamedTuple

import lark

from .. import limits
from ..errors import FormulaError, suggest
from . import formula as stl
from .dialects import advice
from .expression import (
    CONSTANTS,
    OPERATIONS,
    UNARY,
    Call,
    Distance,
    Expression,
    Number,
    Signal,
    evaluate,
)

_SPELLINGS = {"≤": "<=", "≥": ">=", "≠": "!=", "−": "-", "×": "*", "·": "*", "**": "^"}
_SPELLINGS |= {"~=": "!=", "!==": "!="}
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
FUNCTIONS = [name for name in OPERATIONS if name.isalnum() and name != "neg"]
FUNCTIONS += ["pow", "hypot", "clip", "distance", *stl.QUANTIFIERS]
_ARGUMENTS = dict.fromkeys([*UNARY, *stl.QUANTIFIERS], 1) | {"clip": 3, "where": 3}  # else two


def parse(text: str) -> stl.Formula:
    """Read an STL formula. A FormulaError points at the column of a mistake."""
    return _read(text, _as_formula)


def parse_expression(text: str) -> Expression:
    """Read arithmetic."""
    return _read(text, _as_expression)


def as_formula(formula: str | stl.Formula) -> stl.Formula:
    """Accept text or a formula built in Python, under the same limits."""
    if not isinstance(formula, stl.Formula):
        return parse(formula)
    try:
        return parse(str(formula))
    except RecursionError:
        raise FormulaError(f"The formula nests deeper than {limits.FORMULA_DEPTH}.") from None


def error_at(text: str, position: int, problem: str) -> FormulaError:
    """An error that shows the text with a caret under the position."""
    begin = max(position - 50, 0)
    excerpt = "".join(c if c.isprintable() else " " for c in text[begin : position + 40])
    caret = " " * (position - begin) + "^"
    return FormulaError(f"At column {position + 1}: {problem}\n  {excerpt}\n  {caret}")


class _Item(NamedTuple):
    node: Any
    position: int
    depth: int = 1


class _Mistake(Exception):
    """Carries a position and a problem out of the parser."""


def _read(text: str, convert: Callable[[_Item], Any]) -> Any:
    if not isinstance(text, str):
        raise FormulaError(f"Expected text or a Formula, not {type(text).__name__}.")
    if len(text) > limits.FORMULA_LENGTH:
        raise FormulaError(f"The formula is longer than {limits.FORMULA_LENGTH:,} characters.")
    try:
        item: Any = _parser().parse(text)
        return convert(item)
    except _Mistake as mistake:
        position, problem = mistake.args
    except lark.UnexpectedInput as unexpected:
        position, problem = _explain(text, unexpected)
    raise error_at(text, *advice(text, position) or (position, problem))


def _explain(text: str, unexpected: lark.UnexpectedInput) -> tuple[int, str]:
    token = getattr(unexpected, "token", None)
    if token is not None and token.type == "$END":
        unclosed = text.count("(") > text.count(")")
        fix = "Close the bracket." if unclosed else "An operand or a ']' is missing."
        return len(text.rstrip()), f"The text ends too early. {fix}"
    position = unexpected.pos_in_stream or 0
    found = text[position] if token is None else str(token)
    fix = "Write, for example, F[0,5](a & x > 1) | G[0,5] !b."
    if found == "=":
        fix = "Compare with ==, <= or >=."
    elif found == "`":
        fix = "A name in backticks needs some text, and a closing backtick."
    elif found == "[" and (word := re.search(r"(\w+)\s*$", text[:position][-50:])):
        operators = ["F", "G", "U", "eventually", "always", "until"]
        fix = f"{word[1]!r} takes no window. {suggest(word[1], operators)}"
    return position, f"Unexpected {found[:30]!r}. {fix}"


def _as_formula(item: _Item) -> stl.Formula:
    if type(item.node) is Signal:
        return stl.Name(item.node.name, item.position)
    if not isinstance(item.node, stl.Formula):
        raise _Mistake(item.position, "This is a number, not a condition. Compare it: x > 0.")
    return item.node


def _as_expression(item: _Item) -> Expression:
    if isinstance(item.node, stl.Formula):
        raise _Mistake(item.position, "This is a condition, but a number is needed here.")
    return item.node


def _nest(node: Any, *items: _Item) -> _Item:
    depth = 1 + max(item.depth for item in items)
    if depth > limits.FORMULA_DEPTH:
        problem = f"This nests deeper than {limits.FORMULA_DEPTH} levels. Flatten it."
        raise _Mistake(items[0].position, problem)
    return _Item(node, items[0].position, depth)


def _apply(operation: str, *items: _Item) -> _Item:
    """A call, folded to a number where no signal is involved."""
    call = Call(operation, tuple(map(_as_expression, items)))
    if operation == "/" and call.arguments[1] == Number(0.0):
        raise _Mistake(items[1].position, "Division by zero. Change the divisor.")
    if not all(isinstance(argument, Number) for argument in call.arguments):
        return _nest(call, *items)
    value = float(evaluate(call, {}))
    if math.isnan(value):
        raise _Mistake(items[0].position, f"{call} is not a number. Check its arguments.")
    return _Item(Number(value), items[0].position)


def _decider(condition: stl.Formula, position: int) -> tuple[_Item, bool]:
    """A value whose sign decides a condition, and whether zero counts as false."""

    def apply(operation: str, *operands: Expression) -> _Item:
        return _apply(operation, *(_measured(operand, position) for operand in operands))

    match condition:
        case stl.Constant(value):
            return _Item(Number(1.0 if value else -1.0), position), True
        case stl.Comparison(left, ">", Number(0.0)):  # how `where` prints
            return _measured(left, position), True
        case stl.Name() | stl.Comparison():
            function, strict = stl.predicate_function(condition)
            if isinstance(function, Call):
                return apply(function.operation, *function.arguments), strict
            return _Item(function, position), strict
        case stl.Not(child):
            item, strict = _decider(child, position)
            return _apply("neg", item), not strict
        case stl.Implies(premise, conclusion):
            return _decider(~premise | conclusion, position)
        case stl.And(parts) | stl.Or(parts):
            deciders = [_decider(part, position) for part in parts]
            strict = any(own for _, own in deciders)
            signs = _Item(Number(1.0), position), _Item(Number(-1.0), position)
            # min and max keep the meaning of zero only where all their operands agree on it.
            items = [
                item if own == strict else _choose(item, own, *signs) for item, own in deciders
            ]
            join = "min" if isinstance(condition, stl.And) else "max"
            return functools.reduce(functools.partial(_apply, join), items), strict
    raise _Mistake(position, "The condition of `where` speaks of one instant. Use comparisons.")


def _measured(expression: Expression, position: int) -> _Item:
    """An item for an expression, with its depth."""
    operands = expression.arguments if isinstance(expression, Call) else ()
    below = max((_measured(operand, position).depth for operand in operands), default=0)
    return _Item(expression, position, 1 + below)


def _choose(value: _Item, strict: bool, then: _Item, otherwise: _Item) -> _Item:
    if strict:
        return _apply("where", value, then, otherwise)
    return _apply("where", _apply("neg", value), otherwise, then)


def _distance(position: int, arguments: tuple[_Item, ...]) -> _Item:
    robots = tuple(item.node.name for item in arguments if type(item.node) is Signal)
    is_pair = len(robots) == 2 or (len(robots) == 1 and robots[0] in stl.QUANTIFIERS)
    if len(robots) != len(arguments) or not is_pair:
        problem = "distance takes two robots, as in distance(red, blue), or `all` or `any`."
        raise _Mistake(position, problem)
    text = f"distance({', '.join(str(item.node) for item in arguments)})"
    return _Item(Distance(text, position, robots), position)


@lark.v_args(inline=True)
class _Builder(lark.Transformer[lark.Token, _Item]):
    """One method for each rule of grammar.lark."""

    def number(self, token: Any) -> _Item:
        return _Item(Number(float(token)), token.start_pos)

    def name(self, token: Any) -> _Item:
        if token in CONSTANTS:
            return _Item(Number(CONSTANTS[token]), token.start_pos)
        return _Item(Signal(str(token), token.start_pos), token.start_pos)

    def quoted(self, token: Any) -> _Item:
        return _Item(Signal(token[1:-1].replace("``", "`"), token.start_pos), token.start_pos)

    def true(self, token: Any) -> _Item:
        return _Item(stl.Constant(True), token.start_pos)

    def false(self, token: Any) -> _Item:
        return _Item(stl.Constant(False), token.start_pos)

    def call(self, token: Any, *arguments: _Item) -> _Item:
        name = str(token)
        if name not in FUNCTIONS:
            known = [*FUNCTIONS, "F", "G", "eventually", "always"]
            raise _Mistake(token.start_pos, f"Unknown function {name!r}. {suggest(name, known)}")
        if name in ("min", "max") and len(arguments) > 2:
            return functools.reduce(functools.partial(_apply, name), arguments)
        if name == "distance":
            return _distance(token.start_pos, arguments)
        needed = _ARGUMENTS.get(name, 2)
        if len(arguments) != needed:
            raise _Mistake(token.start_pos, f"{name} takes {needed} argument(s).")
        first = arguments[0]
        if name in stl.QUANTIFIERS:
            return _nest(stl.Quantified(name, _as_formula(first), token.start_pos), first)
        if name == "where":
            return _choose(*_decider(_as_formula(first), first.position), *arguments[1:])
        if name == "clip":
            return _apply("min", _apply("max", first, arguments[1]), arguments[2])
        if name == "hypot":
            squares = (_apply("^", side, _Item(Number(2.0), 0)) for side in arguments)
            return _apply("sqrt", _apply("+", *squares))
        return _apply("^" if name == "pow" else name, *arguments)

    def negative(self, _sign: Any, item: _Item) -> _Item:
        return _apply("neg", item)

    def positive(self, _sign: Any, item: _Item) -> _Item:
        return item._replace(node=_as_expression(item))

    def arithmetic(self, left: _Item, token: Any, right: _Item) -> _Item:
        return _apply(_SPELLINGS.get(token, str(token)), left, right)

    def comparison(self, *chain: Any) -> _Item:
        sides = [_as_expression(item) for item in chain[::2]]
        links = (
            stl.Comparison(sides[index], _SPELLINGS.get(token, str(token)), sides[index + 1])
            for index, token in enumerate(chain[1::2])
        )
        return _nest(stl.all_of(*links), *chain[::2])

    def window(self, bracket: Any, low: _Item, low_unit: Any, high: _Item, unit: Any) -> stl.Window:
        seconds = []
        # As in rtamt, [100:500ms] has both ends in the second's unit.
        for end, own in ((low, low_unit or unit), (high, unit or low_unit)):
            if own is not None and own not in _PER_SECOND:
                raise _Mistake(own.start_pos, f"Unknown unit {str(own)!r}. Use s, ms, us or ns.")
            if not isinstance(end.node, Number):
                raise _Mistake(end.position, "A window's ends must be numbers, in seconds.")
            seconds.append(end.node.value / _PER_SECOND[own or "s"])
        try:
            return stl.Window(*seconds)
        except FormulaError as error:
            raise _Mistake(bracket.start_pos, str(error)) from None

    def not_(self, item: _Item) -> _Item:
        return _nest(stl.Not(_as_formula(item)), item)

    def eventually(self, window: stl.Window | None, item: _Item) -> _Item:
        return _nest(stl.Eventually(window or stl.Window(), _as_formula(item)), item)

    def always(self, window: stl.Window | None, item: _Item) -> _Item:
        return _nest(stl.Always(window or stl.Window(), _as_formula(item)), item)

    def until_(self, left: _Item, window: stl.Window | None, right: _Item) -> _Item:
        until = stl.Until(window or stl.Window(), _as_formula(left), _as_formula(right))
        return _nest(until, left, right)

    def conjunction(self, *items: _Item) -> _Item:
        return _nest(stl.all_of(*map(_as_formula, items)), *items)

    def disjunction(self, *items: _Item) -> _Item:
        return _nest(stl.any_of(*map(_as_formula, items)), *items)

    def implies(self, left: _Item, right: _Item) -> _Item:
        return _nest(stl.Implies(_as_formula(left), _as_formula(right)), left, right)


@functools.cache
def _parser() -> lark.Lark:
    grammar = files(__package__).joinpath("grammar.lark").read_text(encoding="utf-8")
    return lark.Lark(grammar, parser="lalr", lexer="basic", transformer=_Builder())
