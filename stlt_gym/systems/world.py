"""Robots and the depths of sets, in one record of fixed size.

Kernels take it by reference, and its type is the same for every mission. It holds its tape's
working values, so whoever runs kernels on it needs a copy of its own: see `copy_worlds`.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np

from .. import limits
from ..compiled import Array
from ..logic.expression import Expression, signals_in
from ..logic.formula import Formula
from ..logic.tape import SLOTS, Assembler, Segment, Tape, copy_tape
from ..records import Record, Rows
from . import stepping
from .actions import Actions
from .dynamics import DURATION, Robot, System
from .regions import Region, Scope, arc, write_depth
from .separation import SEPARATORS, Separator, find_separators

PARAMETERS = 32  # that are drawn
SETS = 4096
# Where the tape's variables lie.
STATE = 1
INPUT = STATE + limits.STATES
TIME = INPUT + limits.INPUTS
SPAN = TIME + 1  # the duration of a substep
PARAMETER = SPAN + 1
VARIABLES = PARAMETER + PARAMETERS + limits.STATES  # others' states may stand as parameters


class Motion(Record):
    """A segment of the tape with a result for each of a robot's states, and how often to run it."""

    begin: int
    end: int
    repeats: int
    results: Annotated[Array, np.uint16, limits.ROBOT_STATES]


class RobotRecord(Record):
    states: int
    inputs: int
    is_discrete: bool
    is_linear: bool
    is_exact: bool  # whether its step has a closed form
    state_axes: Annotated[Array, np.uint8, limits.ROBOT_STATES]
    input_axes: Annotated[Array, np.uint8, limits.ROBOT_INPUTS]
    step: Motion  # a whole step
    substep: Motion  # any duration; `repeats` of them make a step
    rates: Motion
    has_push_bound: bool  # whether its disturbance varies
    push_reads_states: bool
    push_bound: Motion  # the size of that then; infinite for a state whose own does not


class PredicateRecord(Record):
    begin: int
    end: int
    result: Annotated[int, np.uint16]
    scale: float  # a typical size of its value, which the mission fills in
    count: int
    separators: Annotated[Rows[Separator], SEPARATORS]


class World(Record):
    states: int
    inputs: int
    parameters: int
    robot_count: int
    sets: int
    watched: int  # the first ones, which `read_depths` gives
    dt: float
    epoch: int  # the sample from which steps are counted
    is_timed: bool  # whether anything reads `t`
    input_low: Annotated[Array, limits.INPUTS]
    input_high: Annotated[Array, limits.INPUTS]
    idle: Annotated[Array, limits.INPUTS]
    idle_action: Annotated[Array, np.float32, limits.INPUTS]
    # A discrete input has the rising `levels` from its own entry of `first_level` to the next.
    first_level: Annotated[Array, np.uint16, limits.INPUTS + 1]
    levels: Annotated[Array, limits.LEVELS]
    half_gap: Annotated[Array, limits.INPUTS]  # between them, at its widest, as an action
    low: Annotated[Array, limits.STATES]  # the bounds
    high: Annotated[Array, limits.STATES]
    view_low: Annotated[Array, limits.STATES]  # the workspace: the bounds, made finite
    view_high: Annotated[Array, limits.STATES]
    push_low: Annotated[Array, limits.STATES]  # the disturbance of each rate
    push_high: Annotated[Array, limits.STATES]
    periodic: Annotated[Array, np.uint8, limits.STATES]
    robots: Annotated[Rows[RobotRecord], limits.ROBOTS]
    predicates: Annotated[Rows[PredicateRecord], SETS]
    tape: Tape


@dataclass(frozen=True, eq=False)
class Model:
    """All that a mission says about its robots. Each array has a (low, high) row for each name."""

    dynamics: System  # of our robots together. Any others' states follow theirs.
    robots: Sequence[Robot]
    is_team: bool  # whether it was written with `robots`
    state_names: Sequence[str]
    input_names: Sequence[str]
    parameter_names: Sequence[str]  # those that are drawn
    parameters: Array
    inputs: Array
    bounds: Array
    workspace: Array
    disturbance: Array
    sensor_error: Array  # one number for each state
    delay_steps: int
    dt: float
    horizon: float
    levels: Sequence[Sequence[float]]  # by input: its values, if it is discrete
    substeps: int = 1  # of RK4, that make a step
    # By state, in its robot's own names: a bound that varies. `disturbance` has the most it can be.
    push_bounds: Mapping[int, Expression] = field(default_factory=dict)

    @property
    def own_robots(self) -> list[Robot]:
        """Without the others, which follow them in `robots`."""
        return [robot for robot in self.robots if robot.states[0] < len(self.dynamics.states)]

    @functools.cached_property
    def own_disturbance(self) -> Array:
        """Without the others' motion, which `disturbance` takes in."""
        is_ours = np.arange(len(self.bounds)) < len(self.dynamics.states)
        return np.where(is_ours[:, None], self.disturbance, 0.0)

    @property
    def is_estimated(self) -> bool:
        """Whether a controller must act on an estimate of the state."""
        return bool(self.delay_steps or self.sensor_error.any())

    @property
    def is_uncertain(self) -> bool:
        """Whether a path may leave the one that a controller expects."""
        return self.is_estimated or bool(self.own_disturbance.any())

    @property
    def idle(self) -> Array:
        """The inputs nearest 0."""
        return self.actions.idle_inputs

    @functools.cached_property
    def actions(self) -> Actions:
        return Actions(self.inputs, self.levels)

    @property
    def angles(self) -> list[int]:
        """The axes that repeat every 2 pi."""
        return [
            robot.states[robot.system.states.index(name)]
            for robot in self.robots
            for name in robot.system.angles
        ]

    @functools.cached_property
    def samples(self) -> tuple[Array, Array, Array, Array]:
        """Rows of states, inputs, times and parameters, spread over their ranges."""
        rng, count = np.random.default_rng(0), 256

        def draw(spans: Array) -> Array:
            return rng.uniform(spans[:, 0], spans[:, 1], (count, len(spans)))

        states, inputs = draw(self.workspace), draw(self.inputs)
        return states, inputs, rng.uniform(0, self.horizon, count), draw(self.parameters)

    def count_substeps(self) -> int:
        """How many RK4 needs, in nearly all of the workspace."""
        states, inputs, times, parameters = self.samples
        others = {stepping.TIME: times} | dict(zip(self.parameter_names, parameters.T, strict=True))
        modes = [
            stepping.fastest_modes(r.system, states[:, r.states], inputs[:, r.inputs], others)
            for r in self.robots
            if r.system.exact_step() is None
        ]
        return stepping.count_substeps(np.max(modes, axis=0), self.dt) if modes else 1


def build_world(
    model: Model, regions: Mapping[str, Region], sets: Sequence[Formula], watched: int
) -> Array:
    """An array of one World, whose predicates are the depths of `sets`."""
    worlds = np.zeros(1, World.dtype)
    world, count, angles = worlds[0], len(model.state_names), model.angles
    world["states"], world["inputs"] = count, len(model.input_names)
    world["parameters"], world["robot_count"] = len(model.parameter_names), len(model.robots)
    world["sets"], world["watched"], world["dt"] = len(sets), watched, model.dt
    world["periodic"][angles] = True
    bounds = [arc(*span) if axis in angles else span for axis, span in enumerate(model.bounds)]
    for prefix, spans in (
        ("input_", model.inputs),
        ("", np.array(bounds)),
        ("view_", model.workspace),
        ("push_", model.disturbance),
    ):
        world[prefix + "low"][: len(spans)], world[prefix + "high"][: len(spans)] = spans.T
    world["idle"][: len(model.inputs)] = model.idle
    world["idle_action"][: len(model.inputs)] = model.actions.idle
    for channel, values in enumerate(map(sorted, model.levels)):
        first = world["first_level"][channel]
        world["levels"][first : first + len(values)] = values
        world["first_level"][channel + 1 :] = first + len(values)
        world["half_gap"][channel] = np.diff(values).max() / np.ptp(values) if values else 0.0

    tape = Assembler(world["tape"], VARIABLES)
    shared = {stepping.TIME: TIME, DURATION.name: SPAN} | _slots(model.parameter_names, PARAMETER)
    for row, robot in zip(world["robots"], model.robots, strict=False):
        _write_robot(row, robot, tape, shared, model)
    signals = shared | _slots(model.input_names, INPUT) | _slots(model.state_names, STATE)
    scope = Scope(tape, signals, range(STATE, STATE + count), angles)
    for row, formula in zip(world["predicates"], sets, strict=False):
        depth = write_depth(formula, regions, scope)
        row["begin"], row["end"], (row["result"],) = tape.finish([depth])
        if separators := find_separators(formula, regions, scope):
            row["count"], row["separators"][: len(separators)] = len(separators), separators
    operands = _operands(world, VARIABLES, world["tape"]["end"])
    corners = _operands(world, world["tape"]["constants"], SLOTS)
    results = world["predicates"]["result"], world["robots"]["rates"]["results"]
    world["is_timed"] = any(TIME in slots for slots in (operands, corners, *results))
    drawn = world["tape"]["slots"][PARAMETER : PARAMETER + len(model.parameters)]
    drawn["value"], (drawn["low"], drawn["high"]) = model.parameters.mean(1), model.parameters.T
    return worlds


def copy_worlds(worlds: Array, count: int = 1) -> Array:
    """Copies of a world, each with working values of its own. Unused slots take no memory."""
    copies = np.zeros(count, World.dtype)
    # As bytes, since NumPy copies a record field by field. Predicates and tape come last.
    begin = worlds.dtype.fields["predicates"][1]
    size = begin + worlds["sets"][0] * PredicateRecord.dtype.itemsize
    copies.view(np.uint8).reshape(count, -1)[:, :size] = worlds.view(np.uint8)[:size]
    copy_tape(worlds["tape"], copies["tape"])
    return copies


def write_parameters(worlds: Array, parameters: Array) -> None:
    """`motion.set_parameters`, from Python."""
    drawn = worlds[0]["tape"]["slots"][PARAMETER : PARAMETER + len(parameters)]
    drawn["value"] = drawn["low"] = drawn["high"] = parameters


def variables_read(worlds: Array, count: int) -> Array:
    """For each of the first predicates, whether it reads each state, input, `t` and parameter."""
    world = worlds[0]
    sizes = ((STATE, "states"), (INPUT, "inputs"), (TIME, ""), (PARAMETER, "parameters"))
    variables = np.concatenate([first + np.arange(world[n] if n else 1) for first, n in sizes])
    rows = [
        np.isin(variables, [*_operands(world, row["begin"], row["end"]), row["result"]])
        for row in world["predicates"][:count]
    ]
    return np.array(rows, bool).reshape(count, len(variables))


def _operands(world: World, begin: int, end: int) -> Array:
    slots = world["tape"]["slots"][begin:end]
    return np.concatenate([slots["first"], slots["second"], slots["third"]])


def _slots(names: Sequence[str], first: int) -> dict[str, int]:
    return {name: first + index for index, name in enumerate(names)}


def _write_robot(
    row: RobotRecord, robot: Robot, tape: Assembler, shared: Mapping[str, int], model: Model
) -> None:
    system = robot.system
    row["states"], row["inputs"] = len(robot.states), len(robot.inputs)
    row["state_axes"][: len(robot.states)] = robot.states
    row["input_axes"][: len(robot.inputs)] = robot.inputs
    row["is_discrete"], row["is_linear"] = system.is_discrete, stepping.is_linear(system)
    slots = [*(STATE + axis for axis in robot.states), *(INPUT + axis for axis in robot.inputs)]
    signals = {**shared, **dict(zip(system.states + system.inputs, slots, strict=True))}
    row["is_exact"] = is_exact = system.exact_step() is not None
    repeats = 1 if is_exact else model.substeps
    row["rates"] = _motion(stepping.write_equations(tape, system, signals), 1)
    row["step"] = row["substep"] = _motion(stepping.write_substep(tape, system, signals), repeats)
    if not model.push_bounds.keys().isdisjoint(robot.states):
        bounds = [model.push_bounds.get(axis, math.inf) for axis in robot.states]
        sizes = [tape.emit("abs", tape.expression(bound, signals)) for bound in bounds]
        row["has_push_bound"], row["push_bound"] = True, _motion(tape.finish(sizes), 1)
        varying = (bound for bound in bounds if isinstance(bound, Expression))
        read = {signal.name for bound in varying for signal in signals_in(bound)}
        row["push_reads_states"] = not read.isdisjoint(system.states)
    if row["is_linear"] and not is_exact:
        whole = stepping.write_linear_step(tape, system, signals, model.dt, repeats)
        if whole is not None:
            row["step"] = _motion(whole, 1)


def _motion(segment: Segment, repeats: int) -> tuple[Any, ...]:
    results = np.zeros(limits.ROBOT_STATES, np.uint16)
    results[: len(segment.results)] = segment.results
    return segment.begin, segment.end, repeats, results
