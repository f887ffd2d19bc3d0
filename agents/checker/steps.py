"""The geometric half of the proof: a step keeps the bounds and meets its obligations.

A clause holds on a box if interval arithmetic says so. The time between two samples is covered
by a coarse box, then by a tight one, then by one for each of several pieces.
"""

import math

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.logic.interval import AFTER_WRAP, BEFORE_WRAP, enclose
from stlt_gym.systems.enclosure import (
    Intervals,
    Sweep,
    enclose_path,
    find_end,
    fit_cones,
    new_sweeps,
)
from stlt_gym.systems.motion import advance_robot, gap_to_span, new_vector, to_input
from stlt_gym.systems.world import INPUT, SETS, STATE, TIME, World

from .witness import Terms

EVERYONE = -1  # as a mask of robots
_BOUNDS_ROUNDING = 1e-12  # well inside the environment's own tolerance

new_flags = scratch(2 * SETS, np.bool_)


@inner_kernel
def advance_nominal(world: World, robots: int, states: Array, actions: Array, step: int) -> None:
    """The robots' next states, exactly as the environment computes them, under the mean push."""
    inputs, after = new_vector(), states[np.uint64(step + 1)]
    for index in range(world.inputs):
        inputs[np.uint64(index)] = to_input(world, index, actions[np.uint64(step), index])
    for index in range(world.robot_count):
        if robots >> index & 1:
            robot = world.robots[np.uint64(index)]
            advance_robot(world, robot, states[np.uint64(step)], inputs, step * world.dt, after)
            for position in range(robot.states):
                axis = robot.state_axes[np.uint64(position)]
                after[axis] += world.dt * (world.push_low[axis] + world.push_high[axis]) / 2


@inline_kernel
def describe_step(
    world: World, states: Array, actions: Array, radii: Array, step: int, sweep: Sweep
) -> None:
    """Fill a sweep's start, end and inputs from a witness."""
    now, later = np.uint64(step), np.uint64(step + 1)
    sweep.time, sweep.duration = step * world.dt, world.dt
    for position in range(world.states):
        axis = np.uint64(position)
        sweep.start.low[axis] = states[now, axis] - radii[now, axis]
        sweep.start.high[axis] = states[now, axis] + radii[now, axis]
        sweep.end.low[axis] = states[later, axis] - radii[later, axis]
        sweep.end.high[axis] = states[later, axis] + radii[later, axis]
    for position in range(world.inputs):
        index, spread = np.uint64(position), radii[now, np.uint64(world.states + position)]
        sweep.inputs.low[index] = to_input(world, position, actions[now, index] - spread)
        sweep.inputs.high[index] = to_input(world, position, actions[now, index] + spread)


@inner_kernel
def prove_step(world: World, terms: Terms, sweep: Sweep, obligations: Array, step: int) -> int:
    """Prove that a step keeps the bounds and meets its obligations. Returns the robots in doubt."""
    between, at_end, has_end = new_flags(), new_flags(), False
    last, sweep.slack = np.uint64(terms.stride * (step + 1)), math.inf
    for position in range(terms.count):
        index = np.uint64(position)
        between[index] = terms.stride == 2 and obligations[last - np.uint64(1), index]
        is_due = obligations[last, index] or position >= terms.count - terms.guards
        at_end[index] = is_due and not between[index]  # the stretch includes its end
        has_end |= at_end[index]
    if terms.stride == 1:
        return prove_at_end(world, terms, sweep, at_end, EVERYONE)
    doubtful = prove_at_end(world, terms, sweep, at_end, 0) if has_end else 0
    return doubtful or prove_between(world, terms, sweep, between, EVERYONE, True)


@inline_kernel
def prove_at_end(world: World, terms: Terms, sweep: Sweep, open_: Array, bounded: int) -> int:
    """`_prove_on_box`, at the sample that ends a sweep."""
    time = sweep.time + sweep.duration
    return _prove_on_box(world, terms, sweep, sweep.end, time, 0.0, open_, bounded)


@inner_kernel
def prove_between(
    world: World, terms: Terms, sweep: Sweep, open_: Array, bounded: int, all_or_none: bool
) -> int:
    """`_prove_on_box`, throughout a step. With `all_or_none` it may give up early."""
    piece, failed, trying = new_sweeps()[0], new_flags(), new_flags()
    for axis in range(world.states):  # the ODE's own path ends short of the push
        mean = world.dt * (world.push_low[axis] + world.push_high[axis]) / 2
        piece.start.low[axis], piece.start.high[axis] = (
            sweep.start.low[axis],
            sweep.start.high[axis],
        )
        piece.end.low[axis] = sweep.end.low[axis] - mean
        piece.end.high[axis] = sweep.end.high[axis] - mean
    piece.time, piece.duration = sweep.time, sweep.duration
    for index in range(world.robot_count):
        fit_cones(world.robots[np.uint64(index)], piece, terms.rates)
    doubtful = _prove_on_path(world, terms, sweep, piece, open_, bounded)
    if not doubtful:
        return 0
    for index in range(terms.count):
        trying[index] = open_[index]
    lost = prove_at_end(world, terms, sweep, trying, bounded) if all_or_none else 0
    if lost:
        return lost
    for index in range(world.inputs):
        piece.inputs.low[index] = sweep.inputs.low[index]
        piece.inputs.high[index] = sweep.inputs.high[index]
    for pieces in (1, terms.pieces):
        refined, doubtful, piece.duration = doubtful, 0, sweep.duration / pieces
        for index in range(terms.count):
            failed[index] = False
        for part in range(pieces):
            piece.time = sweep.time + part * piece.duration
            for index in range(world.robot_count):
                robot = world.robots[index]
                if refined >> index & 1 and not robot.is_discrete:
                    if part:
                        for axis in robot.state_axes[: robot.states]:
                            piece.start.low[axis] = piece.end.low[axis]
                            piece.start.high[axis] = piece.end.high[axis]
                    if pieces > 1:
                        find_end(world, robot, piece)
                    enclose_path(world, robot, piece, terms.rates, 2 if pieces == 1 else 3)
            for index in range(terms.count):
                trying[index] = open_[index]
            doubtful |= _prove_on_path(world, terms, sweep, piece, trying, bounded & refined)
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
def _prove_on_path(
    world: World, terms: Terms, sweep: Sweep, piece: Sweep, open_: Array, bounded: int
) -> int:
    """`_prove_on_box`, on a piece's path and whatever share of the push has acted by then."""
    for position in range(world.states):
        axis = np.uint64(position)
        sweep.path.low[axis] = piece.path.low[axis] + world.dt * min(world.push_low[axis], 0.0)
        sweep.path.high[axis] = piece.path.high[axis] + world.dt * max(world.push_high[axis], 0.0)
    return _prove_on_box(
        world, terms, sweep, sweep.path, piece.time, piece.duration, open_, bounded
    )


@inner_kernel
def _prove_on_box(
    world: World,
    terms: Terms,
    sweep: Sweep,
    box: Intervals,
    time: float,
    duration: float,
    open_: Array,
    bounded: int,
) -> int:
    """Clear each clause of `open_` that holds on a box.

    Returns the robots that the other clauses read, and those of `bounded` that may be outside.
    """
    slots, doubtful = world.tape.slots, 0
    slots[TIME].low, slots[TIME].high = time, time + duration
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
        if open_[at]:
            clause, depth = terms.clauses[at], _least_depth(world, at) - terms.margin
            if depth > clause.rounding or (depth == 0 and clause.is_closed):
                open_[at], sweep.slack = False, min(sweep.slack, depth)
            else:
                doubtful |= clause.robots
    return doubtful


@inline_kernel
def _least_depth(world: World, index: np.uint64) -> float:
    predicate, least = world.predicates[index], math.inf
    for side in (BEFORE_WRAP, AFTER_WRAP):
        wraps = enclose(world.tape, predicate.begin, predicate.end, side)
        least = min(least, world.tape.slots[predicate.result].low)
        if not wraps:
            break
    return least


@inline_kernel
def _room_in_bounds(world: World, axis: int, low: float, high: float) -> float:
    """How far a range of one state lies inside its bounds."""
    floor, ceiling = world.low[axis], world.high[axis]
    if not high - low < math.inf:
        return -math.inf
    if not world.periodic[axis]:
        return min(low - floor, ceiling - high)
    if ceiling - floor >= math.tau:
        return math.inf
    return -gap_to_span(world, axis, (low + high) / 2, floor, ceiling) - (high - low) / 2
