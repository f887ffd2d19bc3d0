"""Boxes that hold a robot's whole path between two samples.

A path whose rates lie in a range stays within a cone from its start, and another back from its
end. Each box then gives a narrower range of rates, and so a smaller box.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from .. import limits
from ..compiled import Array, inline_kernel, inner_kernel, kernel, scratch
from ..logic import tape
from ..logic.interval import BOTH, bound_jumps, enclose
from ..records import Record
from .world import INPUT, SPAN, STATE, TIME, Model, Motion, RobotRecord, World, copy_worlds


class Intervals(Record):
    low: Annotated[Array, limits.STATES]
    high: Annotated[Array, limits.STATES]


class Sweep(Record):
    """A stretch of time with the inputs held: its start, its end, and a box around all of it."""

    start: Intervals
    end: Intervals
    inputs: Intervals
    path: Intervals
    rates: Intervals  # on that path
    error: Annotated[Array, limits.STATES]  # of the integrator, over the stretch
    push_bound: Annotated[Array, limits.STATES]  # for a robot that has one: see `bound_push`
    time: float
    until: float
    duration: float
    slack: float  # the least by which a proof on it has cleared a set or a bound


new_sweeps = scratch(1, Sweep.dtype)

_PICARD_ROUNDS, _PICARD_SEED = 16, 1e-5
_KINKS = tape.ABS, tape.MINIMUM, tape.MAXIMUM, tape.NORM, tape.SQRT, tape.WHERE
LARGEST = 1e15  # no state is proved beyond this, so that polynomials cannot overflow


class Survey(NamedTuple):
    """What holds throughout any step that starts within the bounds."""

    rates: Array  # one Intervals
    may_be_undefined: Array  # by robot
    may_jump: Array
    is_singular: Array  # by robot: within the bounds, it has a kink or may be undefined


def survey(worlds: Array, model: Model) -> Survey:
    worlds, sweeps = copy_worlds(worlds), np.zeros(1, Sweep.dtype)
    sweep, count, flags = sweeps[0], len(model.bounds), np.zeros((2, len(model.robots)), bool)
    sweep["until"] = model.horizon + model.dt
    sweep["inputs"]["low"][: len(model.inputs)] = model.inputs[:, 0]
    sweep["inputs"]["high"][: len(model.inputs)] = model.inputs[:, 1]
    inside, stray = model.bounds.copy(), np.full(count, 1e-9)
    inside[model.angles] = -math.inf, math.inf

    def look(limit: float) -> Array:
        sweep["path"]["low"][:count] = np.maximum(inside[:, 0] - stray, -limit)
        sweep["path"]["high"][:count] = np.minimum(inside[:, 1] + stray, limit)
        _all_rates(worlds, sweeps, flags)
        return sweeps["rates"].copy()

    look(LARGEST)
    operations = worlds[0]["tape"]["slots"]["operation"]
    motions = worlds[0]["robots"]["rates"][: len(model.robots)]
    has_kink = [np.isin(operations[m["begin"] : m["end"]], _KINKS).any() for m in motions]
    is_singular = flags[0] | has_kink
    for attempt in range(_PICARD_ROUNDS + count + 1):
        rates = look(math.inf)
        reach = model.dt * np.maximum(-rates["low"], rates["high"])[0, :count] + 1e-9
        if (reach <= stray).all():
            break
        wider = 1.1 * reach if attempt < _PICARD_ROUNDS else math.inf
        stray = np.where(reach <= stray, stray, wider)
    look(LARGEST)
    return Survey(rates, flags[0], flags[1], is_singular)


@kernel
def _all_rates(worlds: Array, sweeps: Array, flags: Array) -> None:
    world, sweep = worlds[0], sweeps[0]
    for index in range(world.robot_count):
        robot = world.robots[index]
        flags[0, index], flags[1, index] = not find_rates(world, robot, sweep), False
        bound_jumps(world.tape, robot.rates.begin, robot.rates.end)
        for row in range(robot.states):
            flags[1, index] |= world.tape.slots[robot.rates.results[row]].extra != 0


@inner_kernel
def image_of(
    world: World,
    robot: RobotRecord,
    motion: Motion,
    inputs: Intervals,
    states: Intervals,
    time: float,
    until: float,
    image: Intervals,
) -> bool:
    """The range of a motion's results over a box. Returns whether they are defined on all of it."""
    slots, is_defined = world.tape.slots, True
    slots[TIME].low, slots[TIME].high, slots[TIME].extra = time, until, 0.0
    for index in robot.input_axes[: robot.inputs]:
        slot = slots[np.uint64(INPUT + index)]
        slot.low, slot.high, slot.extra = inputs.low[index], inputs.high[index], 0.0
    for axis in robot.state_axes[: robot.states]:
        slot = slots[np.uint64(STATE + axis)]
        slot.low, slot.high, slot.extra = states.low[axis], states.high[axis], 0.0
    enclose(world.tape, motion.begin, motion.end, BOTH)
    for row in range(robot.states):
        result = slots[motion.results[row]]
        image.low[robot.state_axes[row]] = result.low
        image.high[robot.state_axes[row]] = result.high
        is_defined &= not result.may_be_undefined
    return is_defined


@inner_kernel
def step_box(
    world: World, robot: RobotRecord, inputs: Intervals, time: float, box: Intervals
) -> bool:
    """Move a robot's part of a box through one step. Returns whether that is defined on it."""
    span, is_defined = world.tape.slots[SPAN], True
    span.low = span.high = world.dt / robot.step.repeats
    for repeat in range(robot.step.repeats):
        now = time + repeat * span.low
        is_defined &= image_of(world, robot, robot.step, inputs, box, now, now, box)
    return is_defined


@inline_kernel
def find_rates(world: World, robot: RobotRecord, sweep: Sweep) -> bool:
    """Set the robot's part of `rates`, from `path`. Returns whether they are defined on it."""
    time, until = sweep.time, sweep.until
    return image_of(world, robot, robot.rates, sweep.inputs, sweep.path, time, until, sweep.rates)


@inner_kernel
def bound_push(world: World, robot: RobotRecord, sweep: Sweep, states: Intervals) -> None:
    """Set the robot's `push_bound`, for any step that begins at these states.

    A bound that varies counts at its largest between there and the end of the undisturbed step.
    """
    box = new_sweeps()[0]
    for axis in robot.state_axes[: robot.states]:
        box.end.low[axis], box.end.high[axis] = states.low[axis], states.high[axis]
    if robot.push_reads_states:
        step_box(world, robot, sweep.inputs, sweep.time, box.end)
        for axis in robot.state_axes[: robot.states]:
            box.end.low[axis] = min(states.low[axis], box.end.low[axis])
            box.end.high[axis] = max(states.high[axis], box.end.high[axis])
    image_of(
        world, robot, robot.push_bound, sweep.inputs, box.end, sweep.time, sweep.until, box.rates
    )
    for axis in robot.state_axes[: robot.states]:
        sweep.push_bound[axis] = box.rates.high[axis]


@inline_kernel
def push_range(world: World, robot: RobotRecord, sweep: Sweep, axis: int) -> tuple[float, float]:
    """The least and the most disturbance of a state, on a sweep."""
    least, most = world.push_low[axis], world.push_high[axis]
    if robot.has_push_bound:
        return max(least, -sweep.push_bound[axis]), min(most, sweep.push_bound[axis])
    return least, most


@inline_kernel
def _peak(start: float, end: float, fall: float, rise: float) -> float:
    """The most that a state reaches, if over the stretch it can fall and rise by this much."""
    ends = max(start, end)
    if fall <= 0 or rise <= 0:
        return ends
    if fall + rise == math.inf:
        return max(ends, min(start + rise, end + fall))
    return max(ends, start + rise * min((end - start + fall) / (rise + fall), 1.0))


@inline_kernel
def fit_cones(robot: RobotRecord, sweep: Sweep, rates: Intervals) -> bool:
    """Set the robot's part of `path`, given rates that hold on it. Returns whether it is finite."""
    width, duration = 0.0, 0.0 if robot.is_discrete else sweep.duration
    for position in range(robot.states):
        axis = robot.state_axes[np.uint64(position)]
        fall = rise = 0.0
        if duration:
            fall, rise = -rates.low[axis] * duration, rates.high[axis] * duration
        high = _peak(sweep.start.high[axis], sweep.end.high[axis], fall, rise)
        low = -_peak(-sweep.start.low[axis], -sweep.end.low[axis], rise, fall)
        sweep.path.low[axis], sweep.path.high[axis], width = low, high, width + high - low
    return width < math.inf


@inner_kernel
def add_push(
    world: World, robot: RobotRecord, sweep: Sweep, rates: Intervals, elapsed: float, box: Intervals
) -> None:
    """A box around the robot's `path` plus a disturbance, which acts evenly over the step.

    The stretch begins `elapsed` seconds into that step. The sum has cones of its own.
    """
    early, late = elapsed, elapsed + sweep.duration
    for position in range(robot.states):
        axis = robot.state_axes[np.uint64(position)]
        least, most = push_range(world, robot, sweep, axis)
        low = sweep.path.low[axis] + min(early * least, late * least)
        high = sweep.path.high[axis] + max(early * most, late * most)
        if least != 0 or most != 0:
            fall = rise = 0.0
            if not robot.is_discrete:
                fall = -(rates.low[axis] + least) * sweep.duration
                rise = (rates.high[axis] + most) * sweep.duration
            start, end = sweep.start.high[axis] + early * most, sweep.end.high[axis] + late * most
            high = min(high, _peak(start, end, fall, rise))
            start, end = sweep.start.low[axis] + early * least, sweep.end.low[axis] + late * least
            low = max(low, -_peak(-start, -end, rise, fall))
        box.low[axis], box.high[axis] = low, high


@inner_kernel
def find_end(world: World, robot: RobotRecord, sweep: Sweep) -> None:
    """Set the robot's part of `end`, for a stretch no longer than its substep."""
    slot = world.tape.slots[SPAN]
    slot.low = slot.high = sweep.duration
    time = sweep.time
    image_of(world, robot, robot.substep, sweep.inputs, sweep.start, time, time, sweep.end)
    for axis in robot.state_axes[: robot.states]:
        sweep.end.low[axis] -= sweep.error[axis]
        sweep.end.high[axis] += sweep.error[axis]


@inner_kernel
def enclose_path(
    world: World, robot: RobotRecord, sweep: Sweep, limit: Intervals, rounds: int
) -> None:
    """Set the robot's part of `path` and `rates`, narrowing them `rounds` times.

    `limit` is the `Survey`'s rates.
    """
    if not fit_cones(robot, sweep, limit) and not picard(world, robot, sweep):
        fit_cones(robot, sweep, limit)
    for _ in range(rounds):
        find_rates(world, robot, sweep)
        fit_cones(robot, sweep, sweep.rates)


@inner_kernel
def picard(world: World, robot: RobotRecord, sweep: Sweep) -> bool:
    """Grow `path` until the rates on it cannot carry the start out of it."""
    start, path, rates = sweep.start, sweep.path, sweep.rates
    for axis in robot.state_axes[: robot.states]:
        # From a point, growth would take a round to reach each state along a chain.
        seed = _PICARD_SEED * (world.view_high[axis] - world.view_low[axis])
        path.low[axis], path.high[axis] = start.low[axis] - seed, start.high[axis] + seed
    for _ in range(_PICARD_ROUNDS):
        find_rates(world, robot, sweep)
        holds = True
        for axis in robot.state_axes[: robot.states]:
            fall = sweep.duration * max(-rates.low[axis], 0.0)
            rise = sweep.duration * max(rates.high[axis], 0.0)
            if start.low[axis] - fall < path.low[axis] or start.high[axis] + rise > path.high[axis]:
                path.low[axis] = min(path.low[axis], start.low[axis] - 1.5 * fall)
                path.high[axis] = max(path.high[axis], start.high[axis] + 1.5 * rise)
                holds = False
        if holds:
            return True
    return False
