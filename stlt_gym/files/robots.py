"""From a mission's keys to its parameters, and to each robot's system and ranges."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .. import limits
from ..compiled import Array
from ..errors import StltError
from ..logic.expression import Expression, Number, signals_in
from ..logic.formula import QUANTIFIERS
from ..systems import blocks
from ..systems.dynamics import BUILT_IN, Map, Ode, System
from ..systems.integrators import integrated
from ..systems.regions import Shape, arc
from ..systems.stepping import TIME
from ..systems.travel import widest_disturbance
from ..systems.world import PARAMETERS, Model
from .definitions import Definitions
from .document import Document, KeyProblem, located, match_keys
from .keys import EquationKeys, MissionKeys, RobotKeys, ValueKeys
from .names import Parameters, check_name
from .presets import PRESETS


class Member(NamedTuple):
    """One robot as its keys give it. Each array has a (low, high) row for each name."""

    system: System
    inputs: Array
    bounds: Array
    start: Array
    disturbance: Array  # 0 where it varies
    push_bounds: dict[int, Expression]  # by state, where it does
    sensor_error: Array  # one number for each state
    levels: list[tuple[float, ...]]  # by input: its values, if it is discrete


def read_parameters(document: Document, keys: MissionKeys) -> Parameters:
    given = keys.parameters or {}
    with located(document, "parameters"):
        for name in given:
            check_name(name, [TIME], "the time")
        drawn = {name: value for name, value in given.items() if isinstance(value, tuple)}
        if len(drawn) > PARAMETERS:
            raise StltError(f"The limit is {PARAMETERS} parameters with a range.")
    return Parameters({k: v for k, v in given.items() if isinstance(v, float)}, drawn)


def read_members(
    document: Document, keys: MissionKeys, definitions: Definitions, theirs: Sequence[str]
) -> dict[str, Member]:
    """By name. A mission with no `robots` has one, named "". `theirs` are the others' states."""
    members = {}
    for name, own in keys.members().items():
        place = ("robots", name) if keys.robots else ()
        if keys.robots:
            with located(document, "robots"):
                check_name(name, QUANTIFIERS, "a word for robots in formulas")
        members[name] = read_member(document, place, own, definitions.of_robot(name), keys.dt)
        sides = members[name].system.equations.values()
        read = (signal.name for side in sides for signal in signals_in(side))
        for other in filter(theirs.__contains__, read):
            problem = f"A robot's equations cannot read {other}. Others may only be in the formula."
            raise document.error(["robots" if keys.robots else "dynamics"], problem)
    states = sum(len(member.bounds) for member in members.values())
    inputs = sum(len(member.inputs) for member in members.values())
    if states > limits.STATES or inputs > limits.INPUTS:
        problem = f"The limit is {limits.STATES} states and {limits.INPUTS} inputs in all."
        raise document.error(["robots" if keys.robots else "dynamics"], problem)
    if sum(len(values) for member in members.values() for values in member.levels) > limits.LEVELS:
        problem = f"The limit is {limits.LEVELS} values of discrete inputs in all."
        raise document.error(["robots" if keys.robots else "inputs"], problem)
    return members


def describe_robots(
    document: Document,
    keys: MissionKeys,
    members: Mapping[str, Member],
    parameters: Parameters,
    shapes: Sequence[Shape],
    horizon: float,
) -> Model:
    """Its workspace is only the start as yet, and its substeps are not counted."""
    systems, own = {name: member.system for name, member in members.items()}, members.values()
    is_team = "" not in systems
    whole = blocks.joined(systems) if is_team else systems[""]
    over = [[whole.states[axis] for axis in shape.axes] for shape in shapes]
    firsts = np.cumsum([0, *(len(member.bounds) for member in own)]).tolist()
    pairs = zip(firsts, own, strict=False)
    push_bounds = {first + i: bound for first, m in pairs for i, bound in m.push_bounds.items()}
    model = Model(
        dynamics=whole,
        robots=blocks.team(systems, over) if is_team else blocks.split(whole, over, push_bounds),
        is_team=is_team,
        state_names=whole.states,
        input_names=whole.inputs,
        parameter_names=tuple(parameters.drawn),
        parameters=np.array([*parameters.drawn.values()]).reshape(-1, 2),
        inputs=np.vstack([member.inputs for member in own]),
        levels=[values for member in own for values in member.levels],
        bounds=np.vstack([member.bounds for member in own]),
        workspace=np.vstack([member.start for member in own]),
        disturbance=np.vstack([member.disturbance for member in own]),
        sensor_error=np.concatenate([member.sensor_error for member in own]),
        delay_steps=_read_delay(document, keys),
        dt=keys.dt,
        horizon=horizon,
        push_bounds=push_bounds,
    )
    with located(document, "robots" if keys.robots else "disturbance"):
        return replace(model, disturbance=widest_disturbance(model)) if push_bounds else model


def _read_delay(document: Document, keys: MissionKeys) -> int:
    """In steps."""
    exact = (keys.delay or 0.0) / keys.dt
    with located(document, "delay"):
        if exact > limits.DELAY_STEPS + 0.5:
            raise StltError(f"That is {exact:g} steps; the limit is {limits.DELAY_STEPS}.")
        if abs(exact - round(exact)) > 1e-6:
            raise StltError(
                f"That is {exact:g} steps of {keys.dt:g} s. Give a whole number of them, in "
                f"seconds, such as {math.ceil(exact) * keys.dt:g}."
            )
    return round(exact)


def read_member(
    document: Document, place: tuple[str, ...], keys: RobotKeys, parameters: Parameters, dt: float
) -> Member:
    system = _read_system(document, place, keys, parameters)
    if isinstance(own := keys.dynamics, EquationKeys) and own.integrator:
        with located(document, *place, "dynamics", "substeps"):
            system = integrated(system, own.integrator, own.substeps or 1, dt)
    states = system.states
    with located(document, "parameters"):
        for name in [*parameters.fixed, *parameters.drawn]:
            owner = f" of {place[1]}" if place else ""
            check_name(name, states + system.inputs, f"the name of a state or input{owner}")
    with located(document, *place, "inputs"):
        ranges = match_keys(keys.inputs, system.inputs, "input")
        values = {k: tuple(v.values) for k, v in ranges.items() if isinstance(v, ValueKeys)}
        ranges |= {name: (min(own), max(own)) for name, own in values.items()}
        inputs = read_spans(ranges, system.inputs, "input", None)
    with located(document, *place, "bounds"):
        bounds = read_spans(keys.bounds, states, "state", (-math.inf, math.inf))
    with located(document, *place, "start"):
        preset = PRESETS.get(keys.dynamics) if isinstance(keys.dynamics, str) else None
        given = {**(preset.start if preset else {}), **match_keys(keys.start, states, "state")}
        start = within_bounds(read_spans(given, states, "state", None), bounds, system)
    with located(document, *place, "disturbance"):
        disturbance, push_bounds = _read_disturbance(keys, system, parameters)
    with located(document, *place, "sensor_error"):
        errors = read_spans(_by_state(keys.sensor_error, states), states, "state", (0.0, 0.0))
    levels = [values.get(name, ()) for name in system.inputs]
    return Member(system, inputs, bounds, start, disturbance, push_bounds, errors[:, 1], levels)


def _read_system(
    document: Document, place: tuple[str, ...], keys: RobotKeys, parameters: Parameters
) -> System:
    dynamics = keys.dynamics
    if isinstance(dynamics, str):
        if dynamics in BUILT_IN:
            return BUILT_IN[dynamics]
        preset = PRESETS[dynamics]
        own = Parameters({**preset.parameters, **parameters.fixed}, parameters.drawn)
        variables = keys.variables()
        with located(document, *place, "dynamics"):
            rates = {state: own.read(text, variables) for state, text in preset.ode.items()}
        return Ode(rates, preset.inputs, preset.angles)
    key, texts = ("ode", dynamics.ode) if dynamics.ode else ("next", dynamics.next or {})
    states, inputs = tuple(texts), tuple(keys.inputs)
    with located(document, *place, "inputs"):
        for name in inputs:
            check_name(name, states, "the name of a state")
    equations = {}
    for state, text in texts.items():
        with located(document, *place, "dynamics", key):
            check_name(state)
        with located(document, *place, "dynamics", key, state):
            equations[state] = parameters.read(text, states + inputs)
    with located(document, *place, "dynamics", "angles"):
        angles = tuple(match_keys(dict.fromkeys(dynamics.angles), states, "state"))
    return (Ode if dynamics.ode else Map)(equations, inputs, angles)


def read_spans(
    given: Mapping[str, Any], names: Sequence[str], kind: str, default: tuple[float, float] | None
) -> Array:
    """A (low, high) row for each name. With no default, every name must be given."""
    matched = match_keys(given, names, kind)
    for name in names:
        if default is None and name not in matched:
            raise StltError(f"The {kind} {name!r} is missing. Give each of {', '.join(names)}.")
    return np.array([np.broadcast_to(matched.get(name, default or 0), 2) for name in names], float)


def within_bounds(start: Array, bounds: Array, system: System) -> Array:
    """The part of each range that lies within its bounds. A range with none is refused."""
    kept = start.copy()
    for name, span, written in zip(system.states, kept, bounds, strict=True):
        low, high = arc(*written) if name in system.angles else written
        if name in system.angles and high - low < math.inf:
            if ((span - low) % math.tau <= high - low).all():
                continue
            turns = round((span.mean() - (low + high) / 2) / math.tau)
            low, high = low + turns * math.tau, high + turns * math.tau
        if span[1] < low or high < span[0] or high < low:
            value = f"[{span[0]:g}, {span[1]:g}]" if np.ptp(span) else f"{span[0]:g}"
            raise KeyProblem(
                name,
                f"{name} = {value} is outside the bounds [{written[0]:g}, {written[1]:g}]. "
                "Move the start, or widen `bounds`.",
            )
        span[:] = span.clip(low, high)
    return kept


def _by_state(given: Any, states: Sequence[str]) -> dict[str, Any]:
    """One number stands for all of them."""
    return given if isinstance(given, dict) else dict.fromkeys(states, given or 0.0)


def _read_disturbance(
    keys: RobotKeys, system: System, parameters: Parameters
) -> tuple[Array, dict[int, Expression]]:
    states, spans, varying = system.states, {}, {}
    for state, size in match_keys(_by_state(keys.disturbance, states), states, "state").items():
        if isinstance(size, str):
            size = parameters.read(size, states + system.inputs)
            for signal in (s for s in signals_in(size) if s.name in parameters.others):
                raise StltError(f"A disturbance cannot read {signal}, which is an other's.")
            size = size.value if isinstance(size, Number) else size
        if isinstance(size, float) and not 0 <= size < math.inf:
            raise KeyProblem(state, "A bound must not be negative. Or give [low, high].")
        if isinstance(size, Expression):
            varying[states.index(state)] = size
        else:
            spans[state] = (-size, size) if isinstance(size, float) else size
    return read_spans(spans, states, "state", (0.0, 0.0)), varying
