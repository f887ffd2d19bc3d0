"""The sTLT's nodes, paths, fragments and branches (Sections III.A and III.B of the paper)."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from ..compiled import Array
from ..logic import formula as stl

_SYMBOLS = {
    stl.And: "&",
    stl.Or: "|",
    stl.Eventually: "F",
    stl.Always: "G",
    stl.Until: "U",
    stl.Release: "R",
}


@dataclass(eq=False)
class SetNode:
    """The states from which a subformula can be satisfied. `sets.TreeSets` computes them."""

    index: int  # breadth first, as the paper numbers them
    formula: stl.Formula
    parent: OperatorNode | None = field(default=None, repr=False)
    child: OperatorNode | None = field(default=None, repr=False)

    def __str__(self) -> str:
        return f"X{self.index}"

    @property
    def window(self) -> stl.Window | None:
        """Of its operator, in seconds, with ends `low` and `high`; None if that is not temporal."""
        return self.child.window if self.child else None

    def below(self) -> Iterator[SetNode]:
        """This node and its descendants, parents first."""
        yield self
        if self.child:
            for child in self.child.children:
                yield from child.below()


@dataclass(eq=False)
class OperatorNode:
    symbol: str
    window: stl.Window | None  # None on & and |
    parent: SetNode = field(repr=False)
    children: list[SetNode] = field(default_factory=list, repr=False)

    def __str__(self) -> str:
        return f"{self.symbol}{self.window or ''}"


@dataclass(frozen=True)
class Fragment:
    """A temporal operator and a set node below it."""

    operator: OperatorNode
    node: SetNode

    def __str__(self) -> str:
        return f"{self.operator} {self.node}"


class Structure:
    """The sTLT of a formula in positive normal form. `live.Tree` is that of a mission."""

    node_type = SetNode

    def __init__(self, formula: stl.Formula) -> None:
        self.formula = formula
        self.root = self.node_type(0, formula)
        self.nodes = [self.root]
        for node in self.nodes:  # grows as it goes
            symbol = _SYMBOLS.get(type(node.formula))
            if symbol is not None:
                node.child = OperatorNode(symbol, getattr(node.formula, "window", None), node)
                for operand in stl.children(node.formula):
                    node.child.children.append(self.node_type(len(self.nodes), operand, node.child))
                    self.nodes.append(node.child.children[-1])

    def fragments(self, top: SetNode | None = None) -> list[Fragment]:
        """The temporal fragments below a node, each before its successors."""
        nodes = list((top or self.root).below())[1:]
        return [Fragment(n.parent, n) for n in nodes if n.parent and n.parent.window is not None]

    @property
    def branches(self) -> list[SetNode]:
        """The top of each branch: the root's alternatives."""
        operator = self.root.child
        return operator.children if operator and operator.symbol == "|" else [self.root]

    def complete_paths(self, top: SetNode | None = None) -> list[list[SetNode | OperatorNode]]:
        """The paths from the root to each leaf below a node."""

        def path_to(node: SetNode) -> list[SetNode | OperatorNode]:
            return [*path_to(node.parent.parent), node.parent, node] if node.parent else [node]

        return [path_to(node) for node in (top or self.root).below() if node.child is None]

    def satisfied_by(self, holds: Callable[[stl.Formula], Array], dt: float) -> bool:
        """Algorithms 1 and 2, on a desired form, where the paths through an F share its shift.

        `holds` gives a leaf's truth at each sample, out to the formula's horizon. Inner nodes
        need no check: a trajectory that satisfies a subformula starts in its set.
        """
        truths = {node: holds(node.formula) for node in self.nodes if node.child is None}
        samples = min(map(len, truths.values()))

        @functools.cache
        def coded(node: SetNode, first: int, last: int) -> bool:
            operator = node.child
            if operator is None:
                return last < samples and bool(truths[node][first : last + 1].all())
            if operator.window is None:
                join = all if operator.symbol == "&" else any
                return join(coded(child, first, last) for child in operator.children)
            (low, high), (child,) = operator.window.steps(dt), operator.children
            if operator.symbol == "G":
                return coded(child, first + low, last + high)
            return any(
                coded(child, first + s, last + s) for s in range(low, min(high, samples) + 1)
            )

        return coded(self.root, 0, 0)
