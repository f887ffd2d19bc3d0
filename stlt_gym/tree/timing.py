"""Start times, durations and barrier time domains (Section III.D of the paper)."""

import math
from collections.abc import Iterable

from .structure import Fragment, OperatorNode, SetNode, Structure

_ROUNDING = 1e-9


class TimeCoding:
    """When each set node must hold, in seconds. Events narrow it as a run goes on.

    With `dt`, windows shrink to the samples inside them. They are cut at `horizon`.
    """

    def __init__(self, tree: Structure, dt: float | None = None, horizon: float = math.inf) -> None:
        self.tree, self.dt, self.horizon = tree, dt, horizon
        self.start: dict[SetNode, tuple[float, float]] = {tree.root: (0.0, 0.0)}
        self.duration: dict[SetNode, float] = {tree.root: 0.0}
        self._calculate(tree.nodes[1:])

    def _calculate(self, nodes: Iterable[SetNode]) -> None:
        """Algorithm 3, on nodes in top-down order."""
        for node in nodes:
            assert node.parent is not None
            above = node.parent.parent
            earliest, latest, duration = self._own_times(node.parent, node)
            earliest += self.start[above][0]
            latest = max(min(latest + self.start[above][1], self.horizon), earliest)
            self.start[node] = earliest, latest
            self.duration[node] = self.duration[above] + duration

    def _own_times(self, operator: OperatorNode, node: SetNode) -> tuple[float, float, float]:
        if operator.window is None:
            return 0.0, 0.0, 0.0
        low, high = operator.window.low, operator.window.high
        if self.dt is not None:
            low, high = (steps * self.dt for steps in operator.window.steps(self.dt))
        high = min(high, max(self.horizon, low))
        if operator.symbol in "UR" and node is operator.children[0]:
            return 0.0, 0.0, high  # an until's left side: from now, at most to the window's end
        return (low, high, 0.0) if operator.symbol in "FU" else (low, low, high - low)

    def end(self, node: SetNode) -> float:
        """The paper's t_e."""
        return min(self.start[node][1] + self.duration[node], self.horizon)

    def is_fixed(self, node: SetNode) -> bool:
        return self.start[node][1] - self.start[node][0] <= _ROUNDING

    def awaits_event(self, node: SetNode) -> bool:
        """Only under a fixed parent, or its time might fall outside the parent's window."""
        return (
            node.parent is not None
            and not self.is_fixed(node)
            and self.is_fixed(node.parent.parent)
        )

    def update(self, time: float, inside: Iterable[SetNode]) -> list[SetNode]:
        """Algorithm 4: the state is in these nodes' sets. Returns those whose start it fixed."""
        fixed = []
        for node in sorted(inside, key=lambda node: node.index):
            earliest, latest = self.start[node]
            if self.awaits_event(node) and earliest - _ROUNDING <= time <= latest + _ROUNDING:
                self.start[node] = time, time
                self._calculate(list(node.below())[1:])
                fixed.append(node)
        return fixed

    def time_domain(self, fragment: Fragment) -> tuple[float, float]:
        """When the fragment's barrier is active."""
        node = fragment.node
        return min(self.end(fragment.operator.parent), self.start[node][0]), self.end(node)
