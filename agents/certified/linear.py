"""The constraints and the dynamics along a path, to first order.

Step k has the variables y = (x[k+1], u[k]). A *column* is one of them: a state, or an action.
"""

import math
from typing import Annotated

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.logic.derivative import add_gradient
from stlt_gym.logic.tape import SLOTS
from stlt_gym.records import Record, Rows
from stlt_gym.systems.accuracy import typical_changes
from stlt_gym.systems.linearisation import linearise
from stlt_gym.systems.motion import depth_of, new_vector, sample_time, set_point, to_input
from stlt_gym.systems.world import INPUT, SETS, STATE, TIME, Motion, RobotRecord, World

from ..checker.witness import Terms, Witness
from ..planners.layout import Layout

COLUMNS = limits.STATES + limits.INPUTS
_CONSTRAINTS, _ENTRIES = 1 << 15, 1 << 16  # past these, a program covers fewer steps
_PACE_ROOM = 1.3  # how much longer the next step of a path may be
_SPARE = 2 * COLUMNS + SETS  # what one step may add


class Column(Record):
    robot: int
    place: int  # among that robot's states and actions
    change: float  # its typical change in one step
    span: float  # its range


class Profile(Record):
    """What is known of a clause's depth beforehand."""

    deepest: float
    change: float  # its typical change in one step
    count: int
    columns: Annotated[Array, np.int64, COLUMNS]  # those that it reads
    slopes: Annotated[Array, COLUMNS]  # about the steepest along each, at its edge


class Scales(Record):
    columns: Annotated[Rows[Column], COLUMNS]
    profiles: Annotated[Rows[Profile], SETS]
    Q: Annotated[Array, limits.INPUTS, limits.INPUTS]  # weighs a change of action
    inverse_Q: Annotated[Array, limits.INPUTS, limits.INPUTS]


class Entry(Record):
    """A column's part in a constraint."""

    column: int
    origin: float
    gradient: float
    curvature: float
    slope: float  # the gradient at the solver's latest point


class Constraint(Record):
    """`slack + gradient @ (y - origin) >= 0`, for the entries from `begin` to `end`."""

    step: int
    begin: int
    end: int
    slack: float
    unit: float  # the slack's typical change in one step
    loss: float  # about what the checker's boxes give away
    inset: float  # how much deeper its set gets
    lasts: bool  # into the time after its sample
    # The interior-point method's.
    weight: float
    target: float
    value: float
    t: float
    multiplier: float
    t_move: float
    multiplier_move: float


class Constraints(Record):
    """In order of step."""

    count: int
    rows: Annotated[Rows[Constraint], _CONSTRAINTS + 2 * _SPARE]
    entries: Annotated[Rows[Entry], _ENTRIES + 2 * _SPARE * COLUMNS]
    adjoints: Annotated[Array, SLOTS]


def measure_scales(layout: Layout, Q: Array) -> Array:
    """An array of one Scales."""
    mission, scales = layout.mission, np.zeros(1, Scales.dtype)
    count, inputs = len(mission.state_names), len(mission.input_names)
    columns, spans = scales["columns"][0, : count + inputs], np.ptp(mission.workspace, axis=1)
    for index, robot in enumerate(mission.robots):
        own = [*robot.states, *(count + channel for channel in robot.inputs)]
        columns["robot"][own], columns["place"][own] = index, range(len(own))
    changes = typical_changes(mission.model)
    columns["change"] = np.r_[np.where(changes > 0, changes, 1e-4 * spans), np.ones(inputs)]
    columns["span"] = np.r_[spans, np.full(inputs, 2.0)]
    slopes = np.c_[layout.slopes, np.zeros((len(layout.slopes), inputs))]
    for clause, profile in enumerate(scales["profiles"][0, : len(slopes)]):
        read = np.flatnonzero(layout.reads[clause])
        profile["count"], profile["columns"][: len(read)] = len(read), read
        profile["slopes"][: len(read)] = slopes[clause, read]
        is_sampled = (read < count).all() and layout.deepest[clause] > 0
        profile["deepest"] = layout.deepest[clause] if is_sampled else math.inf
        profile["change"] = slopes[clause] @ columns["change"] if is_sampled else math.inf
    scales["Q"][0, :inputs, :inputs] = Q
    scales["inverse_Q"][0, :inputs, :inputs] = np.linalg.inv(Q)
    return scales


@inner_kernel
def linearise_motion(
    world: World,
    robot: RobotRecord,
    motion: Motion,
    state: Array,
    action: Array,
    step: int,
    tangents: Array,
    F: Array,
) -> None:
    """F = [A B; 0 I]. For a step, it takes a change of the robot's (x[k], u[k]) to that of y."""
    inputs, spare, size = new_vector(), new_vector(), robot.states + robot.inputs
    for channel in robot.input_axes[: robot.inputs]:
        inputs[channel] = to_input(world, channel, action[channel])
    linearise(
        world, robot, motion, state, inputs, sample_time(world, step), tangents, F, spare[:0], spare
    )
    for column in range(robot.states, size):
        channel = robot.input_axes[column - robot.states]
        for row in range(robot.states):
            F[row, column] *= (world.input_high[channel] - world.input_low[channel]) / 2
        F[column, column] = 1.0


@inline_kernel
def read_point(world: World, path: Witness, step: int, point: Array) -> None:
    for axis in range(world.states):
        point[axis] = path.states[np.uint64(step + 1), axis]
    for channel in range(world.inputs):
        point[world.states + channel] = path.actions[np.uint64(step), channel]


@inline_kernel
def is_full(constraints: Constraints) -> bool:
    count = constraints.count
    return count > _CONSTRAINTS or (count > 0 and constraints.rows[count - 1].end > _ENTRIES)


@inline_kernel
def slack_at(constraints: Constraints, row: Constraint, point: Array) -> float:
    slack = row.slack
    for position in range(row.begin, row.end):
        entry = constraints.entries[np.uint64(position)]
        slack += entry.gradient * (point[np.uint64(entry.column)] - entry.origin)
    return slack


@inner_kernel
def add_constraints(
    world: World,
    terms: Terms,
    scales: Scales,
    path: Witness,
    held: Witness,
    step: int,
    reach: float,
    is_pace_known: bool,
    constraints: Constraints,
) -> None:
    """Add a step's bounds and obligations, where a path is within `reach` steps of their edges.

    Unless the pace is known, the next step may be as fast as any.
    """
    point, inside, radii, widest = new_vector(), new_vector(), new_vector(), 0.0
    motion = new_vector()
    read_point(world, path, step, point)
    read_point(world, held, step, inside)
    now, later = np.uint64(step), np.uint64(step + 1)
    for axis in range(world.states):
        push = world.dt * max(world.push_high[axis], -world.push_low[axis], 0.0)
        radii[axis] = max(path.radii[later, axis], held.errors[now, axis]) + push * (
            terms.stride - 1
        )
        change = scales.columns[axis].change
        moved = abs(point[axis] - path.states[now, axis])
        motion[axis] = _PACE_ROOM * moved if is_pace_known else 2 * change
        widest = max(widest, radii[axis] / change)
        low, high = world.low[axis], world.high[axis]
        if world.periodic[axis]:
            if high - low >= math.tau:
                continue
            turns = math.tau * np.rint((inside[axis] - (low + high) / 2) / math.tau)
            low, high = low + turns, high + turns
        for sign, room in ((1.0, point[axis] - low), (-1.0, high - point[axis])):
            if room - radii[axis] < reach * change:
                add_bound(constraints, step, axis, point[axis], sign, room - radii[axis], change)
    for column in range(world.states, world.states + world.inputs):
        radii[column] = path.radii[now, column]

    # The time between samples is covered at both its ends.
    sample, is_placed = terms.stride * (step + 1), False
    before = np.uint64(sample - terms.stride + 1)
    after = np.uint64(min(sample + terms.stride - 1, len(held.obligations) - 1))
    for clause in range(terms.count):
        lasts = held.obligations[before, clause] or held.obligations[after, clause]
        if not (lasts or held.obligations[np.uint64(sample), clause]):
            continue
        if not is_placed:
            _place(world, point, step)
            is_placed = True
        depth, profile = depth_of(world, clause), scales.profiles[clause]
        if not depth - terms.margin < (reach + widest) * profile.change:
            continue
        row = _tangent(world, terms, scales, clause, depth, point, radii, motion, constraints)
        if slack_at(constraints, row, inside) < min(row.slack, 0.0) or not row.unit > 0:
            # The path has come out on the far side, or where there is no slope.
            _place(world, inside, step)
            depth, is_placed = depth_of(world, clause), False
            row = _tangent(world, terms, scales, clause, depth, inside, radii, motion, constraints)
        row.step, row.loss = step, row.loss if lasts and terms.stride == 2 else 0.0
        row.lasts = held.obligations[after, clause]
        constraints.count += math.isfinite(row.slack) and 0 < row.unit < math.inf


@inline_kernel
def add_bound(
    constraints: Constraints,
    step: int,
    column: int,
    origin: float,
    sign: float,
    slack: float,
    unit: float,
) -> None:
    row = _next_row(constraints)
    row.step, row.end, row.slack, row.unit = step, row.begin + 1, slack, unit
    row.loss, row.inset, row.lasts = 0.0, math.inf, True
    entry = constraints.entries[np.uint64(row.begin)]
    entry.column, entry.origin, entry.gradient, entry.curvature = column, origin, sign, 0.0
    constraints.count += 1


@inline_kernel
def _next_row(constraints: Constraints) -> Constraint:
    row = constraints.rows[np.uint64(constraints.count)]
    row.begin = constraints.rows[np.uint64(constraints.count - 1)].end if constraints.count else 0
    return row


@inline_kernel
def _place(world: World, point: Array, step: int) -> None:
    inputs = new_vector()
    for channel in range(world.inputs):
        inputs[channel] = to_input(world, channel, point[world.states + channel])
    set_point(world, point, inputs, sample_time(world, step + 1))


@inner_kernel
def _tangent(
    world: World,
    terms: Terms,
    scales: Scales,
    clause: int,
    depth: float,
    point: Array,
    radii: Array,
    motion: Array,
    constraints: Constraints,
) -> Constraint:
    """Write the next row, for a clause whose depth has just been evaluated at a point."""
    predicate, profile = world.predicates[clause], scales.profiles[clause]
    adjoints, row = constraints.adjoints, _next_row(constraints)
    adjoints[TIME] = 0.0
    for column in profile.columns[: profile.count]:
        adjoints[STATE + column if column < world.states else INPUT + column - world.states] = 0.0
    add_gradient(world.tape, predicate.begin, predicate.end, predicate.result, adjoints)
    row.end, row.slack = row.begin + profile.count, depth - terms.margin
    row.unit, row.inset = 0.0, max(profile.deepest - depth, 0.0)
    total = largest = abs(adjoints[TIME]) * world.dt
    for own in range(profile.count):
        entry, column = constraints.entries[np.uint64(row.begin + own)], profile.columns[own]
        entry.column, entry.origin, entry.curvature = (
            column,
            point[column],
            profile.slopes[own] ** 2,
        )
        if column < world.states:
            entry.gradient = adjoints[STATE + column]
            change = abs(entry.gradient) * motion[column]
            total, largest = total + change, max(largest, change)
        else:
            channel = column - world.states
            half_range = (world.input_high[channel] - world.input_low[channel]) / 2
            entry.gradient = adjoints[INPUT + channel] * half_range
        row.slack -= abs(entry.gradient) * radii[column]
        row.unit += abs(entry.gradient) * scales.columns[column].change
    # A box around a piece of the step is exact along one axis, and sticks out along the others.
    row.loss = (total - largest) / terms.pieces
    return row
