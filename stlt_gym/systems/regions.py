"""Shapes, and the depth of any set of states: positive inside. A new shape is one small class.

A shape's numbers may be expressions of time and parameters. Angles wrap here and nowhere else.
"""

from __future__ import annotations

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..compiled import Array
from ..logic import formula as stl
from ..logic.expression import Expression, Signal, evaluate, signals_in
from ..logic.rewrite import positive_normal_form
from ..logic.tape import ZERO, Assembler
from .occupancy import Cells

Value = Any  # a float, or an Expression where the shape moves


@dataclass(frozen=True)
class Scope:
    """What a depth is written with: the tape, and the slots of what it may read."""

    tape: Assembler
    signals: Mapping[str, int]
    states: Sequence[int]
    angles: Collection[int]  # which axes repeat every 2 pi

    def number(self, value: Value) -> int:
        return self.tape.expression(value, self.signals)

    def seen(self, axis: int) -> int:
        """A state; an angle in [-pi, pi)."""
        state = self.states[axis]
        return self.tape.emit("wrap", state) if axis in self.angles else state

    def compared(self, expression: Expression) -> int:
        """An expression as a comparison sees it: with angles in [-pi, pi)."""
        seen = dict(self.signals)
        for signal in signals_in(expression):
            if (slot := self.signals[signal.name]) in self.states:
                seen[signal.name] = self.seen(self.states.index(slot))
        return self.tape.expression(expression, seen)

    def offset(self, axis: int, origin: int) -> int:
        """A state less an origin. Angles go the short way."""
        offset = self.tape.emit("-", self.states[axis], origin)
        return self.tape.emit("wrap", offset) if axis in self.angles else offset

    def middle(self, slots: Sequence[int]) -> int:
        """Halfway between the least and the greatest."""
        total = self.tape.emit("+", self.join("min", slots), self.join("max", slots))
        return self.tape.emit("*", total, self.number(0.5))

    def join(self, operation: str, slots: Sequence[int]) -> int:
        return functools.reduce(functools.partial(self.tape.emit, operation), slots)


@dataclass(frozen=True)
class Shape(ABC):
    """Its depth is the signed distance to its edge, over the states in `axes`."""

    axes: tuple[int, ...]

    @abstractmethod
    def depth(self, scope: Scope) -> int:
        """Write the depth to the tape, and return its slot."""

    @property
    @abstractmethod
    def extent(self) -> tuple[tuple[float, float], ...]:
        """The box around a shape that is fixed."""

    @property
    def core(self) -> Shape:
        """What it is grown from, or laid over defined names."""
        return self

    @property
    def numbers(self) -> list[Value]:
        """Its depth changes by no more than the sum of the changes in these."""
        return list(_leaves(tuple(getattr(self, field.name) for field in fields(self)[1:])))

    @property
    def signals(self) -> set[str]:
        """The time and the parameters that it depends on; none if it is fixed."""
        moving = (number for number in self.numbers if isinstance(number, Expression))
        return {signal.name for number in moving for signal in signals_in(number)}

    def at(self, values: Mapping[str, float]) -> Shape:
        """The fixed shape that it is for these values of time and parameters."""

        def fix(part: Any) -> Any:
            if isinstance(part, tuple):
                return tuple(map(fix, part))
            if isinstance(part, Shape):
                return part.at(values)
            return float(evaluate(part, values)) if isinstance(part, Expression) else part

        return replace(self, **{f.name: fix(getattr(self, f.name)) for f in fields(self)[1:]})


def _leaves(part: Any) -> Iterator[Value]:
    if isinstance(part, tuple):
        for inner in part:
            yield from _leaves(inner)
    elif isinstance(part, Shape):
        yield from part.numbers
    else:
        yield part


@dataclass(frozen=True)
class Ball(Shape):
    """A disc, in two dimensions."""

    center: tuple[Value, ...]
    radius: Value

    def depth(self, scope: Scope) -> int:
        pairs = zip(self.axes, self.center, strict=True)
        offsets = [scope.offset(axis, scope.number(middle)) for axis, middle in pairs]
        distance = scope.join("norm", offsets if len(offsets) > 1 else [*offsets, ZERO])
        return scope.tape.emit("-", scope.number(self.radius), distance)

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return tuple((middle - self.radius, middle + self.radius) for middle in self.center)


@dataclass(frozen=True)
class Box(Shape):
    spans: tuple[tuple[Value, Value], ...]

    def depth(self, scope: Scope) -> int:
        emit = scope.tape.emit
        gaps = [self._gap(scope, *pair) for pair in zip(self.axes, self.spans, strict=True)]
        if len(gaps) == 1:
            return emit("neg", gaps[0])
        outside = scope.join("norm", [emit("max", gap, ZERO) for gap in gaps])
        return emit("neg", emit("+", outside, emit("min", scope.join("max", gaps), ZERO)))

    @staticmethod
    def _gap(scope: Scope, axis: int, span: tuple[Value, Value]) -> int:
        """How far a state lies outside a span, which on an angle may cross the wrap."""
        emit, (low, high) = scope.tape.emit, map(scope.number, span)
        if axis not in scope.angles or math.inf in span or -math.inf in span:
            return emit("gap", scope.seen(axis), low, high)
        half = emit("*", emit("-", high, low), scope.number(0.5))
        return emit("-", emit("abs", scope.offset(axis, scope.middle([low, high]))), half)

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return self.spans


@dataclass(frozen=True)
class Polygon(Shape):
    vertices: tuple[tuple[Value, Value], ...]

    def depth(self, scope: Scope) -> int:
        corners = [(scope.number(across), scope.number(up)) for across, up in self.vertices]
        point = []
        for axis, values in zip(self.axes, zip(*corners, strict=True), strict=True):
            if axis in scope.angles:  # take the turn of the angle that is nearest the polygon
                middle = scope.middle(values)
                point.append(scope.tape.emit("+", middle, scope.offset(axis, middle)))
            else:
                point.append(scope.states[axis])
        return scope.tape.polygon(point[0], point[1], corners)

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return tuple((min(values), max(values)) for values in zip(*self.vertices, strict=True))


@dataclass(frozen=True)
class CellMap(Shape):
    """The cells that are not free, and all outside them."""

    cells: Cells
    resolution: float
    origin: tuple[float, float, float]  # the lower left corner, and the turn about it

    def depth(self, scope: Scope) -> int:
        emit, pairs, place = scope.tape.emit, zip(self.axes, self.origin, strict=False), []
        offsets = [emit("-", scope.seen(axis), scope.number(at)) for axis, at in pairs]
        for factors in (self._turn / self.resolution).tolist():
            total = scope.number(1.0)  # for the blocked cells that are put around it
            for offset, factor in zip(offsets, factors, strict=True):
                total = emit("muladd", total, offset, scope.number(factor)) if factor else total
            place.append(total)
        in_cells = scope.tape.cells(place[0], place[1], self.cells.runs, self.cells.blocked.shape)
        return emit("*", in_cells, scope.number(self.resolution))

    def placed(self, points: Array) -> Array:
        """Where rows of (column, row) of `cells.blocked` lie."""
        return (points - 1) * self.resolution @ self._turn + self.origin[:2]

    def in_cells(self, points: Array) -> Array:
        """The inverse of `placed`."""
        return (points - self.origin[:2]) @ self._turn.T / self.resolution + 1

    @property
    def _turn(self) -> Array:
        """Its rows are the ways in which the columns and the rows count up."""
        cosine, sine = math.cos(self.origin[2]), math.sin(self.origin[2])
        return np.array([[cosine, sine], [-sine, cosine]])

    @property
    def floor(self) -> Array:
        """A (low, high) for each axis, that holds the free cells and those next to them."""
        corners = self.placed(np.array([*itertools.product(*self.cells.floor + np.array([-1, 1]))]))
        return np.c_[corners.min(axis=0), corners.max(axis=0)]

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return ((-math.inf, math.inf),) * 2


@dataclass(frozen=True)
class GrownShape(Shape):
    """All within a distance of a shape."""

    shape: Shape
    distance: Value

    def depth(self, scope: Scope) -> int:
        inner = replace(self.shape, axes=self.axes).depth(scope)
        return scope.tape.emit("+", inner, scope.number(self.distance))

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return tuple((low - self.distance, high + self.distance) for low, high in self.shape.extent)

    @property
    def core(self) -> Shape:
        return replace(self.shape, axes=self.axes)


@dataclass(frozen=True)
class DefinedShape(Shape):
    """A shape over defined names, and perhaps states too. Its own `axes` are empty.

    Its depth is a distance between values of those names, and may change faster than the state
    moves. So closed forms must treat it as they do an inequality.
    """

    shape: Shape  # its axes count the coordinates
    names: tuple[str, ...]
    coordinates: tuple[Expression, ...]

    def depth(self, scope: Scope) -> int:
        slots, angles = [], []
        for place, (name, coordinate) in enumerate(zip(self.names, self.coordinates, strict=True)):
            is_state = coordinate == Signal(name)
            slots.append(scope.signals[name] if is_state else scope.compared(coordinate))
            if is_state and scope.states.index(slots[-1]) in scope.angles:
                angles.append(place)
        return self.shape.depth(replace(scope, states=slots, angles=angles))

    @property
    def extent(self) -> tuple[tuple[float, float], ...]:
        return ()

    @property
    def core(self) -> Shape:
        return self.shape.core

    @property
    def numbers(self) -> list[Value]:
        """The coordinates are among them, so `signals` has the states and inputs that they read."""
        return [*self.shape.numbers, *self.coordinates]

    def at(self, values: Mapping[str, float]) -> Shape:
        return replace(self, shape=self.shape.at(values))


Region = Shape | stl.Formula


def write_depth(formula: stl.Formula, regions: Mapping[str, Region], scope: Scope) -> int:
    """The robustness of a formula with no temporal operator."""

    def depth(part: stl.Formula) -> int:
        match part:
            case stl.Name(name):
                region = regions[name]
                if isinstance(region, Shape):
                    return region.depth(scope)
                return depth(positive_normal_form(region))
            case stl.Comparison():
                return scope.compared(stl.predicate_function(part)[0])
            case stl.Constant(value):
                return scope.number(math.inf if value else -math.inf)
            case stl.Not(child):
                return scope.tape.emit("neg", depth(child))
        operation = "min" if isinstance(part, stl.And) else "max"
        return scope.join(operation, [depth(child) for child in stl.children(part)])

    return depth(positive_normal_form(formula))


def arc(low: float, high: float) -> tuple[float, float]:
    """Bounds on an angle as a span with two ends, or with none if they leave it free."""
    if math.isinf(low) and math.isinf(high):
        return low, high
    return -math.pi if math.isinf(low) else low, math.pi if math.isinf(high) else high


def map_under(region: Region | None) -> CellMap | None:
    """The map that a region is, or is grown from, if it lies over states."""
    core = region.core if isinstance(region, Shape) and region.axes else None
    return core if isinstance(core, CellMap) else None


def shapes_among(regions: Mapping[str, Region]) -> list[Shape]:
    return [region for region in regions.values() if isinstance(region, Shape)]
