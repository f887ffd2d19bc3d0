"""From a mission's keys to its regions and its formula."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import limits
from ..errors import StltError
from ..logic import formula as stl
from ..logic.expression import Number, signals_in
from ..logic.parser import parse
from ..systems.dynamics import System
from ..systems.regions import Ball, Box, Polygon, Region, Shape, Value
from .document import Document
from .names import Binder, Parameters, qualified
from .robots import check_name
from .schema import BoxKeys, KeyProblem, MissionKeys, PolygonKeys, ShapeKeys, located, match_keys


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
        is_shared = not own & _unbound_names(inequality)
    else:
        axes = (keys.model_extra if isinstance(keys, BoxKeys) else keys.over) or ()
        is_shared = any("." in axis for axis in axes)

    def copy_for(robot: str) -> Region:
        if isinstance(keys, str):
            return Binder(keys, systems, parameters, {}).bind(inequality, robot)
        names = systems[robot].states if robot else states
        return _shape(keys, names, states.index(qualified(robot, names[0])), parameters)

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


def _shape(keys: ShapeKeys, states: Sequence[str], first: int, parameters: Parameters) -> Shape:
    """`states` are those that it may lie over. In the mission's vector they begin at `first`."""

    def read(part: Any) -> Value:
        if isinstance(part, tuple | list):
            return tuple(map(read, part))
        if not isinstance(part, str):
            return part
        expression = parameters.read(part, states)
        for signal in signals_in(expression):
            if signal.name in states:
                raise StltError(
                    f"A shape cannot depend on the state {signal}. Write the region as an "
                    "inequality, or use parameters and t."
                )
        return expression.value if isinstance(expression, Number) else expression

    if isinstance(keys, BoxKeys):
        spans = match_keys(keys.model_extra or {}, states, "state")
        if not spans:
            raise StltError(f"A box needs a range for some state, such as {states[0]}: [0, 1].")
        limited = [name for name in states if name in spans]
        axes = tuple(first + states.index(name) for name in limited)
        return Box(axes, tuple(read(spans[name]) for name in limited))
    count = 2 if isinstance(keys, PolygonKeys) else len(keys.center)
    usual = plane_of(states) if count == 2 else "xyz"[:count]
    over = match_keys(dict.fromkeys(keys.over or usual), states, "state")
    if len(over) != count:
        raise StltError(
            f"This {keys.shape} needs {count} different states: name them under `over`. "
            "For one, use a box."
        )
    axes = tuple(first + states.index(name) for name in over)
    if not isinstance(keys, PolygonKeys):
        return Ball(axes, read(keys.center), read(keys.radius))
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
