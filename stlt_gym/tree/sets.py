"""The set at each node of the tree: in closed form where there is one, else on a grid.

These are the inner sets that barriers need. `reach.outer` has the outer ones.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..logic import formula as stl
from ..mission import Mission
from ..reach.solver import Solver, as_values
from ..systems.regions import Ball, Box, DefinedShape, Shape
from .structure import SetNode


@dataclass(frozen=True)
class Grown:
    """The states within `growth` of those where a literal holds."""

    literal: stl.Formula
    growth: float = 0.0


@dataclass(frozen=True)
class Joined:
    is_union: bool
    parts: tuple["StateSet", ...]


@dataclass(frozen=True, eq=False)
class OnGrid:
    values: Array


StateSet = Grown | Joined | OnGrid


class TreeSets:
    """Computes set nodes for one mission, each when it is first asked for."""

    def __init__(self, mission: Mission) -> None:
        self.mission = mission
        # As in the paper, closed forms use the largest disc of velocities inside the input box.
        slowest = float(min(-mission.model.inputs[:, 0].max(), mission.model.inputs[:, 1].min()))
        self.speed = max(slowest, 0.0) if mission.model.dynamics.is_holonomic else 0.0
        self.can_stand = mission.model.dynamics.is_driftless and slowest >= 0
        self._known: dict[stl.Formula, StateSet] = {}

    @functools.cached_property
    def solver(self) -> Solver:
        return Solver(self.mission)

    def of(self, node: SetNode) -> StateSet:
        if node.formula not in self._known:
            self._known[node.formula] = self._build(node)
        return self._known[node.formula]

    def depth(self, states_in: StateSet, states: Array) -> Array:
        """The set's value function at each row of `states`: 0 or more inside."""
        if isinstance(states_in, Grown):
            return self.mission.task.depth(states_in.literal, states) + states_in.growth
        if isinstance(states_in, OnGrid):
            return self.solver.grid.value_and_gradient(states_in.values, states)[0]
        join = np.maximum if states_in.is_union else np.minimum
        return functools.reduce(join, (self.depth(part, states) for part in states_in.parts))

    def on_grid(self, states_in: StateSet) -> Array:
        if isinstance(states_in, OnGrid):
            return states_in.values
        return as_values(self.depth(states_in, self.solver.grid.points))

    def shape(self, states_in: StateSet) -> Shape | None:
        """The shape that a set is grown from, or the complement of; None for any other set."""
        literal = states_in.literal if isinstance(states_in, Grown) else None
        name = literal.child if isinstance(literal, stl.Not) else literal
        region = self.mission.task.regions[name.name] if isinstance(name, stl.Name) else None
        # Growing a set by a distance needs a depth that is a distance between states.
        return None if isinstance(region, DefinedShape | stl.Formula) else region

    def disc(self, states_in: StateSet) -> Ball | None:
        """The set as a disc, if it is one."""
        shape = self.shape(states_in)
        if (
            isinstance(states_in, Grown)
            and isinstance(states_in.literal, stl.Name)
            and isinstance(shape, Ball)
            and len(shape.axes) == 2
        ):
            return Ball(shape.axes, shape.center, shape.radius + states_in.growth)
        return None

    def can_grow(self, states_in: StateSet) -> bool:
        """Whether its reachable sets have a closed form."""
        return self.speed > 0 and self.shape(states_in) is not None

    def _build(self, node: SetNode) -> StateSet:
        operator = node.child
        if operator is None:
            return Grown(node.formula)
        parts = [self.of(child) for child in operator.children]
        if operator.window is None:
            return Joined(True, tuple(parts)) if operator.symbol == "|" else self._intersect(parts)
        low = operator.window.low
        high = min(operator.window.high, max(self.mission.horizon, low))
        if operator.symbol == "F":
            return self._eventually(parts[0], low, high)
        if operator.symbol == "G":
            return self._always(parts[0], low, high)
        left, right = parts
        if operator.symbol == "R":
            return Joined(True, (self._eventually(left, 0, low), self._always(right, low, high)))
        return OnGrid(self.solver.maximal(self.on_grid(right), low, high, self.on_grid(left)))

    def _eventually(self, target: StateSet, low: float, high: float) -> StateSet:
        if high == 0:
            return target
        if isinstance(target, Joined) and target.is_union:
            return Joined(True, tuple(self._eventually(part, low, high) for part in target.parts))
        if isinstance(target, Grown) and self.can_grow(target):
            return Grown(target.literal, target.growth + self.speed * high)
        return OnGrid(self.solver.maximal(self.on_grid(target), low, high))

    def _always(self, target: StateSet, low: float, high: float) -> StateSet:
        if self.can_stand:  # it need only get there
            return self._eventually(target, low, low)
        return OnGrid(-self.solver.minimal(-self.on_grid(target), low, high))

    def _intersect(self, parts: list[StateSet]) -> StateSet:
        """Leaves out each part that contains another, which often saves a closed form."""
        kept: list[StateSet] = []
        for part in parts:
            if not any(self._contains(part, other) for other in kept):
                kept = [other for other in kept if not self._contains(other, part)] + [part]
        return kept[0] if len(kept) == 1 else Joined(False, tuple(kept))

    def _contains(self, large: StateSet, small: StateSet) -> bool:
        """True only where it is certain. Grown discs and boxes are convex, so corners decide."""
        outer, inner = self.shape(large), self.shape(small)
        if not (self.speed and isinstance(large, Grown) and isinstance(small, Grown)):
            return False
        if isinstance(large.literal, stl.Not) or isinstance(small.literal, stl.Not):
            return False
        if (
            not isinstance(outer, Ball | Box)
            or not isinstance(inner, Ball | Box)
            or inner.axes != self.mission.model.robots[0].position
        ):
            return False
        if isinstance(inner, Ball):
            corners, rim = np.array([inner.center]), small.growth + inner.radius
        else:
            corners, rim = np.array(list(itertools.product(*inner.spans))), small.growth
        return bool(np.isfinite(corners).all() and self.depth(large, corners).min() >= rim)
