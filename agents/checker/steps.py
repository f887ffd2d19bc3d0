"""The geometric half of the proof: a step keeps the bounds and meets its obligations.

A clause holds on a box if interval arithmetic says so. The time between two samples is covered
by a coarse box, then by a tight one, then by one for each of several pieces.
"""

import math

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.logic.interval import AFTER_WRAP, BEFORE_WRAP, enclose
from stlt_gym.systems.enclosure import (
    LARGEST,
    Intervals,
    Sweep,
    add_push,
    bound_push,
    enclose_path,
    find_end,
    find_rates,
    fit_cones,
    new_sweeps,
)
from stlt_gym.systems.motion import (
    advance_robot,
    gap_to_span,
    mean_push,
    new_vector,
    round_action,
    sample_time,
    to_input,
)
from stlt_gym.systems.world import INPUT, SETS, STATE, TIME, World

from .witness import Terms, Witness

EVERYONE = -1  # as a mask of robots
_ROUNDING = 2e-7  # by which a set must be cleared, so that any other judge agrees
_BOUNDS_ROUNDING = 1e-12  # well inside the environment's own tolerance

new_flags = scratch(2 * SETS, np.bool_)


@inner_kernel
def advance_nominal(world: World, robots: int, states: Array, actions: Array, step: int) -> None:
    """The robots' next states, exactly as the environment computes them, under the mean push."""
    inputs, after = new_vector(), states[np.uint64(step + 1)]
    time = sample_time(world, step)
    for index in range(world.inputs):
        inputs[np.uint64(index)] = to_input(world, index, actions[np.uint64(step), index])
    for index in range(world.robot_count):
        if robots >> index & 1:
            robot = world.robots[np.uint64(index)]
            advance_robot(world, robot, states[np.uint64(step)], inputs, time, after)
            for position in range(robot.states):
                axis = robot.state_axes[np.uint64(position)]
                after[axis] += mean_push(world, axis)


@inline_kernel
def applied_range(world: World, rows: Witness, step: int, channel: int) -> tuple[float, float]:
    """The least and the most action that may be applied.

    An action's radius is the room that it needs in [-1, 1]. A discrete one may go half a gap
    beyond that before it is rounded, and is still within half a gap of what is applied.
    """
    now, at = np.uint64(step), np.uint64(channel)
    action = np.float64(rows.actions[now, at])
    spread = rows.radii[now, np.uint64(world.states + channel)]
    if not world.half_gap[at]:
        return action - spread, action + spread
    spread += world.half_gap[at] * (spread != 0)
    low, high = action - spread, action + spread
    return round_action(world, channel, low), round_action(world, channel, high)


@inline_kernel
def describe_step(world: World, rows: Witness, step: int, sweep: Sweep) -> None:
    """Fill a sweep's times, start, end and inputs from a witness."""
    states, radii = rows.states, rows.radii
    now, later = np.uint64(step), np.uint64(step + 1)
    sweep.time, sweep.until = sample_time(world, step), sample_time(world, step + 1)
    sweep.duration, sweep.slack = world.dt, 0.0
    for position in range(world.states):
        axis = np.uint64(position)
        sweep.error[axis] = rows.errors[now, axis]
        radius = max(radii[later, axis], sweep.error[axis])  # a tube has the error in it already
        sweep.start.low[axis] = states[now, axis] - radii[now, axis]
        sweep.start.high[axis] = states[now, axis] + radii[now, axis]
        sweep.end.low[axis] = states[later, axis] - radius
        sweep.end.high[axis] = states[later, axis] + radius
    for position in range(world.inputs):
        index, (low, high) = np.uint64(position), applied_range(world, rows, step, position)
        sweep.inputs.low[index] = to_input(world, position, low)
        sweep.inputs.high[index] = to_input(world, position, high)
    for robot in world.robots[: world.robot_count]:
        if robot.has_push_bound:
            bound_push(world, robot, sweep, sweep.start)


@inner_kernel
def prove_step(world: World, terms: Terms, sweep: Sweep, obligations: Array, step: int) -> int:
    """Prove that a step keeps the bounds and meets its obligations. Returns the robots in doubt."""
    between, at_end, has_end = new_flags(), new_flags(), False
    last, sweep.slack = np.uint64(terms.stride * (step + 1)), math.inf
    for position in range(terms.count):
        index, is_guard = np.uint64(position), position >= terms.count - terms.guards
        between[index] = terms.stride == 2 and (is_guard or obligations[last - np.uint64(1), index])
        is_covered = between[index] and not terms.is_estimated  # the stretch has no padding
        at_end[index] = (is_guard or obligations[last, index]) and not is_covered
        has_end |= at_end[index]
    if terms.stride == 1:
        return prove_at_end(world, terms, sweep, at_end, EVERYONE)
    bounded = EVERYONE if terms.is_estimated else 0
    doubtful = prove_at_end(world, terms, sweep, at_end, bounded) if has_end or bounded else 0
    return doubtful or prove_between(world, terms, sweep, between, EVERYONE, True)


@inline_kernel
def prove_throughout(
    world: World, terms: Terms, sweep: Sweep, obligations: Array, step: int
) -> int:
    """Prove the bounds and a step's obligations on all of a sweep's `path`."""
    open_, sweep.slack = new_flags(), math.inf
    for index in range(terms.count):
        open_[index] = obligations[terms.stride * (step + 1), index]
        open_[index] |= index >= terms.count - terms.guards
    return _prove_on_box(world, terms, sweep, sweep.path, sweep.time, sweep.until, open_, EVERYONE)


@inline_kernel
def prove_at_end(world: World, terms: Terms, sweep: Sweep, open_: Array, bounded: int) -> int:
    """`_prove_on_box`, at the sample that ends a sweep."""
    return _prove_on_box(world, terms, sweep, sweep.end, sweep.until, sweep.until, open_, bounded)


@inner_kernel
def prove_between(
    world: World, terms: Terms, sweep: Sweep, open_: Array, bounded: int, all_or_none: bool
) -> int:
    """`_prove_on_box`, throughout a step. With `all_or_none` it may give up early."""
    piece, failed, trying, doubtful = new_sweeps()[0], new_flags(), new_flags(), 0
    for axis in range(world.states):  # the ODE's own path ends short of the push
        mean = mean_push(world, axis)
        piece.push_bound[axis] = sweep.push_bound[axis]
        piece.start.low[axis] = sweep.start.low[axis]
        piece.start.high[axis] = sweep.start.high[axis]
        piece.end.low[axis] = sweep.end.low[axis] - mean
        piece.end.high[axis] = sweep.end.high[axis] - mean
    for index in range(world.inputs):
        piece.inputs.low[index] = sweep.inputs.low[index]
        piece.inputs.high[index] = sweep.inputs.high[index]
    piece.time, piece.until, piece.duration = sweep.time, sweep.until, sweep.duration
    for index in range(world.robot_count):
        robot = world.robots[np.uint64(index)]
        fit_cones(robot, piece, terms.rates)
        add_push(world, robot, piece, terms.rates, 0.0, sweep.path)
        doubtful |= bounded & _undefined_on_path(world, terms, index, piece)
    time, until = sweep.time, sweep.until
    doubtful |= _prove_on_box(world, terms, sweep, sweep.path, time, until, open_, bounded)
    if not doubtful:
        return 0
    for index in range(terms.count):
        trying[index] = open_[index]
    lost = prove_at_end(world, terms, sweep, trying, bounded) if all_or_none else 0
    if lost:
        return lost
    for pieces in (1, terms.pieces):
        refined, doubtful = doubtful, 0
        for index in range(terms.count):
            failed[index] = False
        for part in range(pieces):
            doubtful |= bounded & _enclose_piece(world, terms, sweep, piece, refined, part, pieces)
            for index in range(terms.count):
                trying[index] = open_[index]
            time, until, own = piece.time, piece.until, bounded & refined
            doubtful |= _prove_on_box(world, terms, sweep, sweep.path, time, until, trying, own)
            for index in range(terms.count):
                failed[index] |= trying[index]
            if doubtful and all_or_none and pieces > 1:
                return doubtful
        for index in range(terms.count):
            open_[index] = failed[index]
        if not doubtful:
            break
    return doubtful


@inline_kernel
def _enclose_piece(
    world: World, terms: Terms, sweep: Sweep, piece: Sweep, robots: int, part: int, pieces: int
) -> int:
    """Narrow the robots' part of a sweep's `path` to one of its pieces, which come in order.

    Returns the robots whose rates may be undefined there.
    """
    piece.duration, piece.time, undefined = sweep.duration / pieces, piece.until, 0
    if part == 0:
        piece.time = sweep.time
    piece.until = sweep.until if part + 1 == pieces else piece.time + piece.duration
    for index in range(world.robot_count):
        robot = world.robots[index]
        if not robots >> index & 1 or robot.is_discrete:
            continue
        if pieces > 1:
            for axis in robot.state_axes[: robot.states]:
                piece.error[axis] = sweep.error[axis] / pieces
                if part:
                    piece.start.low[axis] = piece.end.low[axis]
                    piece.start.high[axis] = piece.end.high[axis]
            find_end(world, robot, piece)
        enclose_path(world, robot, piece, terms.rates, 2 if pieces == 1 else 3)
        add_push(world, robot, piece, piece.rates, part * piece.duration, sweep.path)
        undefined |= _undefined_on_path(world, terms, index, piece)
    return undefined


@inline_kernel
def _undefined_on_path(world: World, terms: Terms, index: int, piece: Sweep) -> int:
    """The robot's bit, if its ODE may be undefined on its path."""
    robot = world.robots[np.uint64(index)]
    if robot.is_discrete or not terms.robots[np.uint64(index)].may_be_undefined:
        return 0
    return 0 if find_rates(world, robot, piece) else 1 << index


@inner_kernel
def _prove_on_box(
    world: World,
    terms: Terms,
    sweep: Sweep,
    box: Intervals,
    time: float,
    until: float,
    open_: Array,
    bounded: int,
) -> int:
    """Clear each clause of `open_` that holds on a box, and each guard that is defined on it.

    Returns the robots that the other clauses read, and those of `bounded` that may be outside.
    """
    slots, doubtful = world.tape.slots, 0
    slots[TIME].low, slots[TIME].high = time, until
    for position in range(world.inputs):
        channel, slot = np.uint64(position), slots[np.uint64(INPUT + position)]
        slot.low, slot.high = sweep.inputs.low[channel], sweep.inputs.high[channel]
    for index in range(world.robot_count):
        robot = world.robots[np.uint64(index)]
        for position in range(robot.states):
            axis = robot.state_axes[np.uint64(position)]
            slot = slots[np.uint64(STATE + axis)]
            slot.low, slot.high = box.low[axis], box.high[axis]
            room = _room_in_bounds(world, axis, slot.low, slot.high)
            if room >= -_BOUNDS_ROUNDING:
                sweep.slack = min(sweep.slack, max(room, 0.0))
            else:
                doubtful |= bounded & 1 << index
    for position in range(terms.count):
        at = np.uint64(position)
        if not open_[at]:
            continue
        if _is_far(world, at, terms.margin + _ROUNDING + sweep.slack):  # so it sets no slack
            open_[at] = False
            continue
        clause, depth = terms.clauses[at], least_depth(world, at) - terms.margin
        if position >= terms.count - terms.guards:
            open_[at] = math.isnan(depth)
        elif depth > _ROUNDING or (depth == 0 and clause.is_closed):
            open_[at], sweep.slack = False, min(sweep.slack, depth)
        if open_[at]:
            doubtful |= clause.robots
    return doubtful


@inline_kernel
def _is_far(world: World, index: np.uint64, level: float) -> bool:
    """Whether the broad phase shows that a clause's depth exceeds a level on the whole box."""
    predicate, slots = world.predicates[index], world.tape.slots
    for position in range(predicate.count):
        own = predicate.separators[np.uint64(position)]
        first, second, reach = slots[own.first], slots[own.second], own.radius + level
        if first.low - second.high - own.center > reach:
            return True
        if first.high - second.low - own.center < -reach:
            return True
    return False


@inline_kernel
def least_depth(world: World, index: np.uint64) -> float:
    """Of a clause, on the box in the tape's variables; NaN if it may be undefined."""
    predicate, least = world.predicates[index], math.inf
    for side in (BEFORE_WRAP, AFTER_WRAP):
        wraps = enclose(world.tape, predicate.begin, predicate.end, side)
        if world.tape.slots[predicate.result].may_be_undefined:
            return math.nan
        least = min(least, world.tape.slots[predicate.result].low)
        if not wraps:
            break
    return least


@inline_kernel
def _room_in_bounds(world: World, axis: int, low: float, high: float) -> float:
    """How far a range of one state lies inside its bounds."""
    floor, ceiling = world.low[axis], world.high[axis]
    if not (low > -LARGEST and high < LARGEST):
        return -math.inf
    if not world.periodic[axis]:
        return min(low - floor, ceiling - high)
    if ceiling - floor >= math.tau:
        return math.inf
    return -gap_to_span(world, axis, (low + high) / 2, floor, ceiling) - (high - low) / 2
