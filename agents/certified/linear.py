"""The constraints along a path, to first order in each step's y = (x[k+1], u[k])."""

import math
from typing import Annotated

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.logic.tape import SLOTS
from stlt_gym.records import Record, Rows
from stlt_gym.systems.motion import (
    depth_of,
    half_range,
    is_deeper,
    new_vector,
    sample_time,
    set_point,
    to_input,
)
from stlt_gym.systems.world import SETS, TIME, World

from ..checker.steps import least_depth
from ..checker.witness import Terms, Witness
from ..planners.scales import COLUMNS, Scales, differentiate_clause, variable_of

_CONSTRAINTS, _ENTRIES = 1 << 15, 1 << 16  # past these, a program covers fewer steps
_PACE_ROOM = 1.3  # how much longer the next step of a path may be
_NUDGE = 1e-5  # of a change in one step
_SPARE = 2 * COLUMNS + SETS  # what one step may add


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


@inline_kernel
def read_point(world: World, path: Witness, step: int, last: int, point: Array) -> None:
    """A step's y. The path stays as it is from its `last` row on."""
    for axis in range(world.states):
        point[axis] = path.states[np.uint64(min(step + 1, last)), axis]
    for channel in range(world.inputs):
        point[world.states + channel] = path.actions[np.uint64(min(step, last)), channel]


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
    inside: Array,
    step: int,
    reach: float,
    is_pace_known: bool,
    is_braking: bool,
    constraints: Constraints,
) -> None:
    """Add a step's bounds and obligations, where a path is within `reach` steps of their edges.

    `inside` is a point that meets them. Unless the pace is known, the next step may be as fast as
    any. A braking step keeps its obligations in the next, and faces all that the others can do.
    """
    point, motion, radii, widest = new_vector(), new_vector(), new_vector(), 0.0
    read_point(world, path, step, step + 1, point)
    now, later, is_ode = np.uint64(step), np.uint64(step + 1), terms.stride == 2
    for axis in range(world.states):
        push = world.dt * max(world.push_high[axis], -world.push_low[axis], 0.0) * is_ode
        radii[axis] = max(path.radii[later, axis], path.errors[now, axis]) + push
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
    after = np.uint64(min(sample + (is_ode and not is_braking), len(path.obligations) - 1))
    for clause in range(terms.count):
        lasts = path.obligations[before, clause] or path.obligations[after, clause]
        if not (lasts or path.obligations[np.uint64(sample), clause]):
            continue
        if not is_placed:
            _place(world, point, step)
            is_placed = True
        level = terms.margin + (reach + widest) * scales.profiles[clause].change
        is_worst = is_braking and terms.clauses[clause].reads_others
        if not is_worst and is_deeper(world, clause, level):
            continue
        depth = least_depth(world, np.uint64(clause)) if is_worst else depth_of(world, clause)
        if not depth < level:
            continue
        row = _tangent(
            world, terms, scales, clause, is_worst, depth, point, radii, motion, constraints
        )
        if slack_at(constraints, row, inside) < min(row.slack, 0.0) or not row.unit > 0:
            # The path has come out on the far side, or where there is no slope.
            _place(world, inside, step)
            depth = least_depth(world, np.uint64(clause)) if is_worst else depth_of(world, clause)
            is_placed = False
            row = _tangent(
                world, terms, scales, clause, is_worst, depth, inside, radii, motion, constraints
            )
        row.step, row.loss = step, row.loss if lasts and terms.stride == 2 else 0.0
        row.lasts = path.obligations[after, clause]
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
    for column in range(-1, world.states + world.inputs):
        slot = world.tape.slots[variable_of(world, column) if column >= 0 else TIME]
        slot.low = slot.high = slot.value


@inline_kernel
def _differentiate_worst(
    world: World, scales: Scales, clause: int, depth: float, gradient: Array
) -> float:
    """`differentiate_clause`, for the least depth over the others' ranges. It has no rate."""
    profile = scales.profiles[clause]
    for own in range(profile.end - profile.begin):
        column = scales.readings[profile.begin + own].column
        slot = world.tape.slots[variable_of(world, column)]
        nudge = _NUDGE * scales.columns[column].change
        unit = 1.0 if column < world.states else half_range(world, column - world.states)
        slot.low = slot.high = slot.value + nudge * unit
        gradient[own] = (least_depth(world, np.uint64(clause)) - depth) / nudge
        slot.low = slot.high = slot.value
    return 0.0


@inner_kernel
def _tangent(
    world: World,
    terms: Terms,
    scales: Scales,
    clause: int,
    is_worst: bool,
    depth: float,
    point: Array,
    radii: Array,
    motion: Array,
    constraints: Constraints,
) -> Constraint:
    """Write the next row, for a clause whose depth has just been evaluated at a point."""
    profile, row, gradient = scales.profiles[clause], _next_row(constraints), new_vector()
    if is_worst:
        rate = _differentiate_worst(world, scales, clause, depth, gradient)
    else:
        rate = differentiate_clause(world, scales, clause, constraints.adjoints, gradient)
    row.end, row.slack = row.begin + profile.end - profile.begin, depth - terms.margin
    row.unit, row.inset = 0.0, max(profile.deepest - depth, 0.0)
    total = largest = abs(rate) * world.dt
    for own in range(profile.end - profile.begin):
        entry = constraints.entries[np.uint64(row.begin + own)]
        reading = scales.readings[np.uint64(profile.begin + own)]
        entry.column = column = reading.column
        entry.origin = point[column]
        entry.gradient = gradient[own]
        entry.curvature = reading.slope**2
        if column < world.states:
            change = abs(entry.gradient) * motion[column]
            total, largest = total + change, max(largest, change)
        row.slack -= abs(entry.gradient) * radii[column]
        row.unit += abs(entry.gradient) * scales.columns[column].change
    # A box around a piece of the step is exact along one axis, and sticks out along the others.
    row.loss = (total - largest) / terms.pieces
    return row
