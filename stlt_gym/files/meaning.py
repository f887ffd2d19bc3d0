"""From a mission's keys to its regions and its formula."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .. import limits
from ..errors import StltError
from ..logic import formula as stl
from ..logic.expression import Call, Expression, Number, Signal, signals_in
from ..logic.parser import parse
from ..systems.dynamics import System
from ..systems.occupancy import unpack
from ..systems.regions import (
    Ball,
    Box,
    CellMap,
    DefinedShape,
    GrownShape,
    Polygon,
    Region,
    Shape,
    Value,
)
from ..systems.stepping import TIME
from .document import Document, KeyProblem, fold, located, match_keys
from .keys import BallKeys, BoxKeys, DiscKeys, MapKeys, MissionKeys, ShapeKeys
from .names import Binder, Parameters, check_name, qualified


def read_logic(
    document: Document, keys: MissionKeys, systems: Mapping[str, System], parameters: Parameters
) -> tuple[stl.Formula, dict[str, Region]]:
    """The formula and the regions. In a team, a region has a copy for each robot that it fits."""
    if len(keys.regions) > limits.REGIONS:
        raise document.error(["regions"], f"The limit is {limits.REGIONS} regions.")
    with located(document, "formula"):
        formula = parse(keys.formula)
    spellings = _spellings(formula, list(keys.regions))
    regions: dict[str, Region] = {}
    misfits: dict[str, str] = {}
    for written, own in keys.regions.items():
        with located(document, "regions"):
            check_name(written)
        with located(document, "regions", written):
            name = spellings.get(written, written)
            for robot, region in _copies(own, systems, parameters).items():
                if isinstance(region, Exception):
                    misfits[qualified(robot, name)] = f"{name} does not fit {robot}. {region}"
                else:
                    regions[qualified(robot, name)] = region
    with located(document, "formula"):
        known = {**dict.fromkeys(regions), **misfits}
        return Binder(keys.formula, systems, parameters, known).bind(formula), regions


def _spellings(formula: stl.Formula, names: Sequence[str]) -> dict[str, str]:
    """A region takes the letter case that the formula gives it."""
    used = [p.name.rpartition(".")[2] for p in stl.walk(formula) if isinstance(p, stl.Name)]
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(used):
        alike = [key for key in names if key.lower() == name.lower()]
        if len(alike) == 1 and alike[0] not in used:
            spellings.setdefault(alike[0], name)
    return spellings


def _copies(
    keys: ShapeKeys | str, systems: Mapping[str, System], parameters: Parameters
) -> Mapping[str, Region | Exception]:
    """A region by robot, or why it does not fit one. One that names its robots is under ""."""
    states = [qualified(robot, name) for robot in systems for name in systems[robot].states]
    if isinstance(keys, str):
        inequality = parse(keys)
        if not stl.is_propositional(inequality):
            raise StltError("A region is a set of states. Move F, G and U to the formula.")
        own = {name for system in systems.values() for name in system.states + system.inputs}
        own |= {name for robot in systems for name in parameters.defined_for(robot)}
        is_shared = not own & _unbound_names(inequality)
    else:
        axes = (keys.sides if isinstance(keys, BoxKeys) else keys.over) or ()
        for axis in filter(parameters.others.__contains__, axes):
            raise StltError(
                f"A shape cannot lie over {axis}, which is an other's. Write the region as an "
                "inequality."
            )
        is_shared = any("." in axis for axis in axes)
        # So is one that lies over nothing but the team's own definitions.
        common = {fold(name) for name in parameters.defined}
        common -= {
            fold(name.rpartition(".")[2]) for name in [*states, *parameters.defined] if "." in name
        }
        is_shared |= bool(axes) and common.issuperset(map(fold, axes))

    def copy_for(robot: str) -> Region:
        if isinstance(keys, str):
            return Binder(keys, systems, parameters, {}).bind(inequality, robot)
        own = {n: qualified(robot, n) for n in (systems[robot].states if robot else states)}
        count = len(own)
        own |= {name: name for name in parameters.defined if not (robot and "." in name)}
        own |= {name: qualified(robot, name) for name in parameters.defined_for(robot)}
        defined = {**parameters.defined, **parameters.defined_for(robot)}
        shape = _shape(keys, list(own), count, replace(parameters, defined=defined))
        return _placed(shape, list(own.values()), states, parameters.defined)

    if is_shared or "" in systems:
        return {"": copy_for("")}
    copies: dict[str, Region | Exception] = {}
    for robot in systems:
        try:
            copies[robot] = copy_for(robot)
        except (StltError, KeyProblem) as problem:
            copies[robot] = problem
    problems = [copy for copy in copies.values() if isinstance(copy, Exception)]
    if len(problems) == len(copies):
        raise problems[0]
    return copies


def _unbound_names(part: stl.Formula) -> set[str]:
    """The signals that it reads outside any all(...) or any(...)."""
    if isinstance(part, stl.Comparison):
        return {signal.name for side in (part.left, part.right) for signal in signals_in(side)}
    inner = () if isinstance(part, stl.Quantified) else stl.children(part)
    return {name for child in inner for name in _unbound_names(child)}


def _placed(
    shape: Shape, names: Sequence[str], states: Sequence[str], defined: Mapping[str, Expression]
) -> Shape:
    """A shape whose axes count these names, as one over the mission's states."""
    over = tuple(names[axis] for axis in shape.axes)
    if defined.keys().isdisjoint(over):
        return replace(shape, axes=tuple(map(states.index, over)))
    coordinates = tuple(defined.get(name, Signal(name)) for name in over)
    return DefinedShape((), replace(shape, axes=tuple(range(len(over)))), over, coordinates)


def _shape(
    keys: ShapeKeys, names: Sequence[str], state_count: int, parameters: Parameters
) -> Shape:
    """Its axes count `names`, which it may lie over: first the states, then the defined names."""
    states = names[:state_count]

    def read(part: Any) -> Value:
        if isinstance(part, tuple | list):
            return tuple(map(read, part))
        if not isinstance(part, str):
            return part
        expression = parameters.read(part, states)
        for signal in signals_in(expression):
            if signal.name in states or signal.name not in (TIME, *parameters.drawn):
                what = "the state " * (signal.name in states) + str(signal)
                raise StltError(
                    f"A shape cannot depend on {what}. Write the region as an "
                    "inequality, or use parameters and t."
                )
        return expression.value if isinstance(expression, Number) else expression

    kind = "state or defined name" if parameters.defined else "state"

    shape = _plain_shape(keys, names, states, kind, read)
    if not keys.grow or isinstance(keys.grow, tuple):
        return shape
    growth = read(keys.grow)
    if isinstance(growth, float) and not 0 <= growth < math.inf:
        raise KeyProblem("grow", f"This must be 0 or more, and finite, not {growth:g}.")
    if isinstance(shape, Ball):  # which stays one, and so keeps its closed forms
        parts = [
            Number(part) if isinstance(part, float) else part for part in (shape.radius, growth)
        ]
        is_fixed = isinstance(shape.radius, float) and isinstance(growth, float)
        return replace(shape, radius=shape.radius + growth if is_fixed else Call("+", tuple(parts)))
    return GrownShape(shape.axes, shape, growth)


def _plain_shape(
    keys: ShapeKeys,
    names: Sequence[str],
    states: Sequence[str],
    kind: str,
    read: Callable[[Any], Value],
) -> Shape:
    if isinstance(keys, BoxKeys):
        spans = match_keys(keys.sides, names, kind)
        if not spans:
            raise StltError(f"A box needs a range for some state, such as {states[0]}: [0, 1].")
        limited = {name: read(spans[name]) for name in names if name in spans}
        for name, (low, high) in limited.items():
            # The schema has checked all but those numbers that a definition gives.
            if isinstance(low, float) and isinstance(high, float) and not low < high:
                raise KeyProblem(
                    name, f"The range [{low:g}, {high:g}] is empty. Write [low, high]."
                )
        return Box(tuple(map(names.index, limited)), tuple(limited.values()))
    count = len(keys.center) if isinstance(keys, DiscKeys | BallKeys) else 2
    plane = plane_of(names if "x" in names and "y" in names else states)
    usual = plane if count == 2 else "xyz"[:count]
    over = match_keys(dict.fromkeys(keys.over or usual), names, kind)
    if len(over) != count:
        raise StltError(
            f"This {keys.shape} needs {count} different states: name them under `over`. "
            "For one, use a box."
        )
    axes = tuple(map(names.index, over))
    if isinstance(keys, MapKeys):
        assert keys.cells is not None and keys.resolution and keys.origin  # after `read_maps`
        return CellMap(axes, unpack(keys.cells), keys.resolution, read(keys.origin))
    if isinstance(keys, DiscKeys | BallKeys):
        if isinstance(radius := read(keys.radius), float) and not 0 < radius < math.inf:
            raise KeyProblem("radius", f"This must be positive and finite, not {radius:g}.")
        return Ball(axes, read(keys.center), radius)
    polygon = Polygon(axes, read(keys.vertices))
    if polygon.signals:
        return polygon
    ring = itertools.pairwise([*polygon.vertices, polygon.vertices[0]])
    corners = tuple(corner for corner, following in ring if math.dist(corner, following) > 1e-12)
    if len(corners) < 3 or np.linalg.matrix_rank(np.subtract(corners, corners[0])) < 2:
        raise StltError("The polygon has no area. Give three corners that are not on one line.")
    return Polygon(axes, corners)


def plane_of(states: Sequence[str]) -> Sequence[str]:
    """The states that flat shapes lie in by default, and that pictures show."""
    return ("x", "y") if "x" in states and "y" in states else states[:2]
