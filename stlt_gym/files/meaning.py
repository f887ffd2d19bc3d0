"""From a mission's keys to its parts, with the checks that relate one key to another."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .. import limits
from ..compiled import Array
from ..errors import StltError, suggest
from ..logic import formula as stl
from ..logic.expression import Expression, is_free_name, signals_in
from ..logic.parser import error_at, parse, parse_expression
from ..systems.dynamics import BUILT_IN, ODE, Dynamics
from ..systems.regions import Box, Disc, Polygon, Region
from .document import Document
from .schema import BoxKeys, DiscKeys, KeyProblem, MissionKeys, PolygonKeys, match_keys


@contextmanager
def located(document: Document, *place: str) -> Iterator[None]:
    """Give any mistake raised inside its file, line and key."""
    try:
        yield
    except KeyProblem as problem:
        raise document.error((*place, problem.key), str(problem)) from None
    except StltError as error:
        raise document.error(place, str(error)) from None


def read_dynamics(document: Document, keys: MissionKeys) -> Dynamics:
    if isinstance(keys.dynamics, str):
        return BUILT_IN[keys.dynamics]
    states, inputs = tuple(keys.dynamics.ode), tuple(keys.inputs)
    if len(states) > limits.STATES or len(inputs) > limits.INPUTS:
        problem = f"The limit is {limits.STATES} states and {limits.INPUTS} inputs."
        raise document.error(["dynamics"], problem)
    with located(document, "inputs"):
        for name in inputs:
            _check_name(name, taken=states)
    rates: dict[str, Expression] = {}
    for state, text in keys.dynamics.ode.items():
        with located(document, "dynamics", "ode"):
            _check_name(state)
        with located(document, "dynamics", "ode", state):
            rates[state] = parse_expression(text)
            _check_signals(text, rates[state], states + inputs, "state or input")
    with located(document, "dynamics", "angles"):
        angles = tuple(match_keys(dict.fromkeys(keys.dynamics.angles), states, "state"))
    return Dynamics(ODE, rates, inputs, angles)


def read_spans(
    given: Mapping[str, Any], names: Sequence[str], kind: str, default: tuple[float, float] | None
) -> Array:
    """A (low, high) row for each name. With no default, every name must be given."""
    matched = match_keys(given, names, kind)
    for name in names:
        if default is None and name not in matched:
            raise StltError(f"The {kind} {name!r} is missing. Give each of {', '.join(names)}.")
    return np.array([np.broadcast_to(matched.get(name, default or 0), 2) for name in names], float)


def read_disturbance(keys: MissionKeys, states: Sequence[str]) -> Array:
    given = keys.disturbance or {}
    sizes = given if isinstance(given, dict) else dict.fromkeys(states, given)
    for state, size in sizes.items():
        if isinstance(size, float) and size < 0:
            raise KeyProblem(state, "A bound must not be negative. Or give [low, high].")
    spans = {key: (-size, size) if isinstance(size, float) else size for key, size in sizes.items()}
    return read_spans(spans, states, "state", (0.0, 0.0))


def read_regions(document: Document, keys: MissionKeys, states: Sequence[str]) -> dict[str, Region]:
    if len(keys.regions) > limits.PREDICATES:
        raise document.error(["regions"], f"The limit is {limits.PREDICATES} regions.")
    regions: dict[str, Region] = {}
    for name, region in keys.regions.items():
        with located(document, "regions"):
            _check_name(name)
        with located(document, "regions", name):
            regions[name] = _region(region, states)
    return regions


def _region(keys: DiscKeys | BoxKeys | PolygonKeys | str, states: Sequence[str]) -> Region:
    if isinstance(keys, str):
        inequality = read_formula(keys, states, {})
        if not stl.is_propositional(inequality):
            raise StltError("A region is a set of states. Move F, G and U to the formula.")
        return inequality
    if isinstance(keys, BoxKeys):
        spans = match_keys(keys.model_extra or {}, states, "state")
        if not spans:
            raise StltError(f"A box needs a range for some state, such as {states[0]}: [0, 1].")
        axes = sorted(map(states.index, spans))
        return Box(tuple(axes), tuple(spans[states[axis]] for axis in axes))
    over = match_keys(dict.fromkeys(keys.over or plane_of(states)), states, "state")
    if len(over) != 2:
        raise StltError(f"A {keys.shape} needs two different states. For one, use a box.")
    across, up = map(states.index, over)
    if isinstance(keys, DiscKeys):
        return Disc((across, up), keys.center, keys.radius)
    ring = itertools.pairwise([*keys.vertices, keys.vertices[0]])
    corners = tuple(corner for corner, following in ring if math.dist(corner, following) > 1e-12)
    if len(corners) < 3 or np.linalg.matrix_rank(np.subtract(corners, corners[0])) < 2:
        raise StltError("The polygon has no area. Give three corners that are not on one line.")
    return Polygon((across, up), corners)


def plane_of(states: Sequence[str]) -> Sequence[str]:
    """The states that shapes lie in by default, and that pictures show."""
    return ("x", "y") if "x" in states and "y" in states else states[:2]


def read_formula(text: str, states: Sequence[str], regions: dict[str, Region]) -> stl.Formula:
    """Parse, and check every name. A region takes the letter case that the formula gives it."""
    formula = parse(text)
    predicates = stl.predicates_in(formula)
    used = {predicate.name for predicate in predicates if isinstance(predicate, stl.Name)}
    for predicate in predicates:
        if isinstance(predicate, stl.Comparison):
            _check_signals(text, stl.predicate_function(predicate)[0], states, "state")
        elif predicate.name not in regions:
            name = predicate.name
            alike = [key for key in regions if key.lower() == name.lower()]
            if len(alike) != 1 or alike[0] in used:
                fix = (
                    f"Compare the state: {name} > 0." if name in states else suggest(name, regions)
                )
                raise error_at(text, predicate.position, f"Unknown region {name!r}. {fix}")
            regions[name] = regions.pop(alike[0])
    return formula


def _check_signals(text: str, expression: Expression, known: Sequence[str], kind: str) -> None:
    for signal in signals_in(expression):
        if signal.name not in known:
            problem = f"Unknown {kind} {signal.name!r}. {suggest(signal.name, known)}"
            raise error_at(text, signal.position, problem)


def _check_name(name: str, taken: Sequence[str] = ()) -> None:
    if name in taken:
        raise KeyProblem(name, f"{name!r} is already the name of a state. Rename one.")
    if not is_free_name(name):
        raise KeyProblem(
            name,
            f"A formula cannot refer to {name[:40]!r}. Use letters, digits and _, start with a "
            "letter, and avoid F, G, U, pi, inf and the operators' names.",
        )
