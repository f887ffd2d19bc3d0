"""A formula as a flat table of nodes, which every monitoring kernel reads.

A node at one sample is an *instance*. Each node has instances only at the samples where it can
matter, `first` to `last`, and instance `t` lives at row `offset + t` of a monitor's tables.
Children come before their parents, so the root is last.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from .. import limits
from ..compiled import Array
from ..errors import FormulaError
from ..records import Record
from . import formula as stl
from .formula import FOREVER
from .rewrite import positive_normal_form

TRUE, OPEN, FALSE = 1, 0, -1
VERDICTS = ("pending", "satisfied", "violated")  # indexed by the value

# How a node is computed. With `decisive` TRUE these are |, F and an until with no window;
# with FALSE, their duals.
LEAF, CONSTANT, PAIR, WINDOW, CHAIN = range(5)
# What a node means in the formula. An until is several nodes, all but one of them HIDDEN.
LITERAL, AND, OR, EVENTUALLY, ALWAYS, UNTIL, RELEASE, HIDDEN = range(8)


class NodeRecord(Record):
    kind: Annotated[int, np.int8]
    role: Annotated[int, np.int8]
    # The value of one operand that settles the node; a constant's value.
    decisive: Annotated[int, np.int8]
    sign: Annotated[int, np.int8]  # -1 on a negated predicate
    strict: bool  # whether a leaf is false at zero
    is_set: bool  # no temporal operator at or below it
    avoids: bool  # a set made of negated predicates alone
    predicate: Annotated[int, np.int32]
    left: Annotated[int, np.int32]
    right: Annotated[int, np.int32]
    hold: Annotated[int, np.int32]  # an until's left side
    goal: Annotated[int, np.int32]  # an until's right side, or the child of F or G
    begin: Annotated[int, np.int32]  # the first node of its subtree
    low: int
    high: int
    first: int
    last: int
    end: int  # `last`, were there room for every sample
    offset: int
    weight: float  # how many things it asks to be done


@dataclass(frozen=True)
class Program:
    nodes: Array
    formulas: list[stl.Formula]  # what each node stands for
    predicates: list[stl.Predicate]
    rows: int
    dt: float

    @functools.cached_property
    def fragments(self) -> Array:
        """The temporal operators' nodes, in reading order, parents first."""
        roles = self.nodes["role"]
        found = np.flatnonzero((roles >= EVENTUALLY) & (roles != HIDDEN))
        return found[np.lexsort((-found, self.nodes["begin"][found]))]

    def children(self, row: int) -> list[int]:
        """The rows that a row's own operator applies to."""
        node = self.nodes[row]
        if node["role"] in (AND, OR):
            return [int(node["left"]), int(node["right"])]
        if node["role"] in (UNTIL, RELEASE):
            return [int(node["hold"]), int(node["goal"])]
        return [int(node["goal"])] if node["role"] in (EVENTUALLY, ALWAYS) else []

    def operands(self, row: int) -> list[int]:
        """The rows of its formula's operands. A long & or | is several rows of pairs."""
        kind, found = type(self.formulas[row]), []
        for child in self.children(row):
            is_half = kind in (stl.And, stl.Or) and type(self.formulas[child]) is kind
            found += self.operands(child) if is_half else [child]
        return found


def compile_formula(
    formula: stl.Formula,
    dt: float,
    end: int = FOREVER,
    capacity: int = FOREVER,
    regions: Mapping[str, Any] | None = None,
    predicates: Sequence[stl.Predicate] = (),
    between_samples: bool = False,
) -> Program:
    """Lay out a formula in positive normal form.

    Windows are cut at sample `end`. There is room for samples up to `capacity`. A name in
    `regions` stands for the formula given there, or else for a closed set. Predicates are numbered
    as in `predicates`, then as they appear.

    With `between_samples`, instance 2k is sample k and instance
    2k + 1 is the whole stretch of time up to the next one.
    """
    builder = _Builder(dt, regions or {}, predicates, between_samples)
    builder.add(formula)
    nodes = np.zeros(len(builder.rows), NodeRecord.dtype)
    for name in NodeRecord.dtype.names or ():
        nodes[name] = [row.get(name, 0) for row in builder.rows]
    rows = _place(nodes, end * builder.stride, capacity)
    if rows > limits.MONITOR_CELLS:
        raise FormulaError(
            f"Monitoring this needs {rows:,} cells, over the limit of {limits.MONITOR_CELLS:,}. "
            "Raise dt, or shorten the windows or the trace."
        )
    return Program(nodes, builder.formulas, list(builder.predicates), rows, dt)


class _Builder:
    def __init__(
        self,
        dt: float,
        regions: Mapping[str, Any],
        predicates: Sequence[stl.Predicate],
        between_samples: bool,
    ) -> None:
        self.dt, self.regions = dt, regions
        self.stride = 2 if between_samples else 1
        self.predicates = {found: i for i, found in enumerate(predicates)}
        self.rows: list[dict[str, Any]] = []
        self.formulas: list[stl.Formula] = []

    def emit(self, formula: stl.Formula, **fields: Any) -> int:
        if len(self.rows) == limits.FORMULA_NODES:
            raise FormulaError(f"The formula has over {limits.FORMULA_NODES} operators. Split it.")
        self.rows.append({"begin": len(self.rows), "left": -1, "right": -1} | fields)
        self.formulas.append(formula)
        return len(self.rows) - 1

    def add(self, formula: stl.Formula) -> int:
        match formula:
            case stl.And(parts) | stl.Or(parts):
                return self.add_boolean(formula, parts)
            case stl.Eventually() | stl.Always():
                return self.add_window(formula)
            case stl.Until() | stl.Release():
                return self.add_until(formula)
            case stl.Constant(value):
                decisive = TRUE if value else FALSE
                return self.emit(
                    formula, kind=CONSTANT, decisive=decisive, is_set=True, avoids=True
                )
        negated = isinstance(formula, stl.Not)
        predicate = formula.child if isinstance(formula, stl.Not) else formula
        assert isinstance(predicate, stl.Predicate)
        region = self.regions.get(predicate.name) if isinstance(predicate, stl.Name) else None
        if isinstance(region, stl.Formula):
            root = self.add(positive_normal_form(region, negated))
            self.formulas[root] = formula
            self.rows[root] |= {"avoids": negated, "weight": float(not negated)}
            return root
        strict = region is None and stl.predicate_function(predicate)[1]
        return self.emit(
            formula,
            kind=LEAF,
            predicate=self.predicates.setdefault(predicate, len(self.predicates)),
            sign=-1 if negated else 1,
            strict=strict != negated,
            is_set=True,
            avoids=negated,
            weight=float(not negated),
        )

    def add_boolean(self, formula: stl.Formula, parts: tuple[stl.Formula, ...]) -> int:
        if len(parts) == 1:
            return self.add(parts[0])
        conjunction = isinstance(formula, stl.And)
        join = stl.all_of if conjunction else stl.any_of
        halves = parts[: (len(parts) + 1) // 2], parts[(len(parts) + 1) // 2 :]
        left, right = (self.add_boolean(join(*half), half) for half in halves)
        one, other = self.rows[left], self.rows[right]
        is_set = one.get("is_set", False) and other.get("is_set", False)
        weights = one.get("weight", 0), other.get("weight", 0)
        return self.emit(
            formula,
            kind=PAIR,
            role=AND if conjunction else OR,
            decisive=FALSE if conjunction else TRUE,
            left=left,
            right=right,
            begin=one["begin"],
            is_set=is_set,
            avoids=is_set and one["avoids"] and other["avoids"],
            weight=sum(weights) if conjunction and not is_set else max(weights),
        )

    def steps(self, window: stl.Window, exists: bool) -> tuple[int, int]:
        low, high = window.steps(self.dt)
        if self.stride == 2 and not exists:
            # Between samples, "always" must also cover the ends of its window.
            low = stl.steps_within(window.low, self.dt)
            high = stl.steps_covering(window.high, self.dt)
        return low * self.stride, min(high * self.stride, FOREVER)

    def add_window(self, formula: stl.Eventually | stl.Always) -> int:
        exists = isinstance(formula, stl.Eventually)
        child = self.add(formula.child)
        low, high = self.steps(formula.window, exists)
        return self.emit(
            formula,
            kind=WINDOW,
            role=EVENTUALLY if exists else ALWAYS,
            decisive=TRUE if exists else FALSE,
            left=child,
            goal=child,
            low=low,
            high=high,
            begin=self.rows[child]["begin"],
            weight=max(self.rows[child].get("weight", 0), float(exists)),
        )

    def add_until(self, formula: stl.Until | stl.Release) -> int:
        """p U[a,b] q is F[a,b] q & G[0,a] p & F[a,a](p U q): none of these scans a window."""
        exists = isinstance(formula, stl.Until)
        hold, goal = self.add(formula.left), self.add(formula.right)
        low, high = self.steps(formula.window, exists)
        some = TRUE if exists else FALSE

        def part(kind: int, decisive: int, left: int, right: int = -1, **fields: int) -> int:
            return self.emit(
                formula, kind=kind, role=HIDDEN, decisive=decisive, left=left, right=right, **fields
            )

        in_time = part(WINDOW, some, goal, low=low, high=high)
        unbroken = part(CHAIN, some, hold, goal, high=high - low)
        if low > 0:
            later = part(WINDOW, some, unbroken, low=low, high=low)
            unbroken = part(PAIR, -some, part(WINDOW, -some, hold, low=0, high=low), later)
        root = part(PAIR, -some, in_time, unbroken, hold=hold, goal=goal, low=low, high=high)
        self.rows[root] |= {
            "role": UNTIL if exists else RELEASE,
            "begin": self.rows[hold]["begin"],
            "weight": max(self.rows[goal].get("weight", 0), float(exists)),
        }
        return root


def _place(nodes: Array, end: int, capacity: int) -> int:
    """Give each node its range of instances and its rows. Returns the number of rows."""
    nodes["first"][:-1], nodes["end"][:-1] = FOREVER, -1
    for node in nodes[::-1]:
        if node["kind"] == CHAIN and node["first"] <= node["end"]:
            node["end"] = min(node["end"] + node["high"], end, FOREVER)
        first, last = node["first"], node["end"]
        if node["kind"] == WINDOW and first <= last:
            first, last = first + node["low"], min(last + node["high"], end, FOREVER)
        for child in (node["left"], node["right"]):
            if child >= 0 and first <= last:
                nodes["first"][child] = min(nodes["first"][child], first)
                nodes["end"][child] = max(nodes["end"][child], last)
    nodes["last"] = np.minimum(nodes["end"], capacity)
    empty = nodes["first"] > nodes["last"]
    nodes["first"][empty] = np.minimum(nodes["first"][empty], min(end, capacity) + 1)
    nodes["last"][empty] = nodes["first"][empty] - 1
    # Row i belongs to node i's own bookkeeping, and each range ends with a spare row.
    sizes = nodes["last"] - nodes["first"] + 2
    nodes["offset"] = len(nodes) + np.cumsum(sizes) - sizes - nodes["first"]
    return len(nodes) + int(sizes.sum())
