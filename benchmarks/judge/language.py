"""Formulas and arithmetic as nested tuples, and arithmetic as functions of named arrays.

("number", 2.0)  ("name", "x")  ("call", "+", a, b)  ("compare", "<", a, b)
("!", p)  ("&", p, q, ...)  ("|", p, q, ...)
("F", window, p)  ("G", window, p)  ("U", window, p, q)
"""

import functools
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

Node = tuple[Any, ...]
Signals = Mapping[str, Any]
Function = Callable[[Signals], Any]

_TOKEN = re.compile(
    r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\W\d]\w*(?:\.\w+)*|\*\*|&&|\|\||[-=]>|[<>=!]=|\S"
)
_SPELLINGS = {
    other: usual
    for usual, *others in map(
        str.split,
        ["! not ~ ¬", "F eventually ◇", "G always □", "U until", "& and && ∧", "| or || ∨"]
        + ["-> implies => →", "^ **", "<= ≤", ">= ≥", "!= ≠", ", :"],
    )
    for other in others
}
_CONSTANTS = {"pi": math.pi, "inf": math.inf}
_RELATIONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def _folded(pairwise: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(pairwise, values)


_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sqrt", "exp", "log", "tanh", "sign", "floor")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "mod", "clip", "where")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2, "abs": abs},
    **{"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv},
    **{"^": operator.pow, "pow": operator.pow, "negative": operator.neg},
    **{"min": _folded(np.minimum), "max": _folded(np.maximum), "hypot": _folded(np.hypot)},
    **{"!": np.logical_not, "&": _folded(np.logical_and), "|": _folded(np.logical_or)},
    **_RELATIONS,
}


class _Parser:
    """Recursive descent, with a method for each level of binding from the loosest."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = ["", *(_SPELLINGS.get(token, token) for token in _TOKEN.findall(text)[::-1])]

    def take(self, *wanted: str) -> str:
        return self.tokens.pop() if self.tokens[-1] in wanted else ""

    def expect(self, wanted: str) -> None:
        if (found := self.tokens.pop()) != wanted:
            raise ValueError(f"Expected {wanted or 'the end'}, not {found!r}, in {self.text!r}.")

    def several(self, separator: str, read: Callable[[], Node]) -> list[Node]:
        parts = [read()]
        while self.take(separator):
            parts.append(read())
        return parts

    def implication(self) -> Node:
        left = joined("|", self.several("|", lambda: joined("&", self.several("&", self.until))))
        return ("|", ("!", left), self.implication()) if self.take("->") else left

    def until(self) -> Node:
        left = self.prefix()
        return ("U", self.window(), left, self.until()) if self.take("U") else left

    def window(self) -> tuple[float, float]:
        if not self.take("["):
            return 0.0, math.inf
        low, high = (float(compiled(end)({})) for end in self.several(",", self.sum))
        self.expect("]")
        return low, high

    def prefix(self) -> Node:
        if self.take("!"):
            return ("!", self.prefix())
        if kind := self.take("F", "G"):
            return (kind, self.window(), self.prefix())
        sides, relations = [self.sum()], []
        while relation := self.take(*_RELATIONS):
            relations.append(relation)
            sides.append(self.sum())
        links = zip(relations, itertools.pairwise(sides), strict=True)
        return joined("&", [("compare", relation, *pair) for relation, pair in links] or sides)

    def sum(self) -> Node:
        return self.leftwards("+-", lambda: self.leftwards("*/", self.signed))

    def leftwards(self, signs: str, read: Callable[[], Node]) -> Node:
        left = read()
        while sign := self.take(*signs):
            left = ("call", sign, left, read())
        return left

    def signed(self) -> Node:
        if sign := self.take("+", "-"):
            return self.signed() if sign == "+" else ("call", "negative", self.signed())
        base = self.atom()
        return ("call", "^", base, self.signed()) if self.take("^") else base

    def atom(self) -> Node:
        token = self.tokens.pop()
        if token == "(":
            inner = self.implication()
            self.expect(")")
            return inner
        if re.match(r"\.?\d", token):
            return ("number", float(token))
        if not re.match(r"\w", token):
            raise ValueError(f"Expected a name or a number, not {token!r}, in {self.text!r}.")
        if self.take("("):
            arguments = self.several(",", self.implication)
            self.expect(")")
            return ("call", token, *arguments)
        return ("number", _CONSTANTS[token]) if token in _CONSTANTS else ("name", token)


def joined(kind: str, parts: list[Node]) -> Node:
    return parts[0] if len(parts) == 1 else (kind, *parts)


def parse(text: Any) -> Node:
    parser = _Parser(str(text))
    node = parser.implication()
    parser.expect("")
    return node


def operands(node: Node) -> Node:
    if node[0] in ("number", "name", "atom"):
        return ()
    return node[1:] if node[0] in ("!", "&", "|") else node[2:]


def walk(node: Node) -> Iterator[Node]:
    yield node
    for operand in operands(node):
        yield from walk(operand)


def compiled(node: Node) -> Function:
    """Arithmetic, or the condition of a `where`."""
    if node[0] == "number":
        value = np.float64(node[1])
        return lambda signals: value
    if node[0] == "name":
        return operator.itemgetter(node[1])
    function = _FUNCTIONS[node[1] if node[0] in ("call", "compare") else node[0]]
    parts = [compiled(operand) for operand in operands(node)]
    if len(parts) == 2:  # most are, and a list for each would double the cost of a step
        left, right = parts
        return lambda signals: function(left(signals), right(signals))
    return lambda signals: function(*[part(signals) for part in parts])


class WithDefinitions(dict[str, Any]):
    """Signals, and defined names, each of which is worked out once, when it is first read."""

    def __init__(self, signals: Signals, definitions: Mapping[str, Function]) -> None:
        super().__init__(signals)
        self.definitions = definitions

    def __missing__(self, name: str) -> Any:
        self[name] = self.definitions[name](self)
        return self[name]


def numbers(given: Any) -> Any:
    """A number or nested lists of them, any of which may be written as arithmetic."""
    if isinstance(given, list | tuple):
        return [numbers(each) for each in given]
    return float(compiled(parse(given))({}))
