"""Boxes that hold a robot's whole path between two samples.

A path whose rates lie in a range stays within a cone from its start, and another back from its
end. Each box then gives a narrower range of rates, and so a smaller box.
"""

import math
from typing import Annotated

import numpy as np

from .. import limits
from ..compiled import Array, inline_kernel, inner_kernel, kernel, scratch
from ..logic.interval import BOTH, enclose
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
    time: float
    duration: float
    slack: float  # the least by which a proof on it has cleared a set or a bound


new_boxes, new_sweeps = scratch(2, Intervals.dtype), scratch(2, Sweep.dtype)

_PICARD_ROUNDS, _PICARD_SEED = 16, 1e-5


def rate_limits(worlds: Array, model: Model) -> Array:
    """Intervals of rates that hold throughout any step that starts within the bounds."""
    worlds, sweeps, rates = (
        copy_worlds(worlds),
        np.zeros(1, Sweep.dtype),
        np.zeros(1, Intervals.dtype),
    )
    sweep, count = sweeps[0], len(model.bounds)
    sweep["duration"] = model.horizon + model.dt
    sweep["inputs"]["low"][: len(model.inputs)] = model.inputs[:, 0]
    sweep["inputs"]["high"][: len(model.inputs)] = model.inputs[:, 1]
    inside, stray = model.bounds.copy(), np.full(count, 1e-9)
    inside[model.angles] = -math.inf, math.inf
    for attempt in range(_PICARD_ROUNDS + count + 1):
        sweep["path"]["low"][:count] = inside[:, 0] - stray
        sweep["path"]["high"][:count] = inside[:, 1] + stray
        _all_rates(worlds, sweeps, rates)
        reach = model.dt * np.maximum(-rates["low"], rates["high"])[0, :count] + 1e-9
        if (reach <= stray).all():
            break
        wider = 1.1 * reach if attempt < _PICARD_ROUNDS else math.inf
        stray = np.where(reach <= stray, stray, wider)
    return rates


@kernel
def _all_rates(worlds: Array, sweeps: Array, rates: Array) -> None:
    world, sweep = worlds[0], sweeps[0]
    for robot in world.robots[: world.robot_count]:
        _image(world, robot, robot.rates, sweep, sweep.path, sweep.time, sweep.duration, rates[0])


@inner_kernel
def _image(
    world: World,
    robot: RobotRecord,
    motion: Motion,
    sweep: Sweep,
    states: Intervals,
    time: float,
    duration: float,
    image: Intervals,
) -> None:
    """The range of a motion's results over a box of states and a span of time."""
    slots = world.tape.slots
    slots[TIME].low, slots[TIME].high = time, time + duration
    for index in robot.input_axes[: robot.inputs]:
        slot = slots[np.uint64(INPUT + index)]
        slot.low, slot.high = sweep.inputs.low[index], sweep.inputs.high[index]
    for axis in robot.state_axes[: robot.states]:
        slot = slots[np.uint64(STATE + axis)]
        slot.low, slot.high = states.low[axis], states.high[axis]
    enclose(world.tape, motion.begin, motion.end, BOTH)
    for row in range(robot.states):
        result, axis = slots[motion.results[row]], robot.state_axes[row]
        image.low[axis], image.high[axis] = result.low, result.high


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
def find_end(world: World, robot: RobotRecord, sweep: Sweep) -> None:
    """Set the robot's part of `end`, for a stretch no longer than its substep."""
    slot = world.tape.slots[SPAN]
    slot.low = slot.high = sweep.duration
    _image(world, robot, robot.substep, sweep, sweep.start, sweep.time, 0.0, sweep.end)


@inner_kernel
def enclose_path(
    world: World, robot: RobotRecord, sweep: Sweep, limit: Intervals, rounds: int
) -> None:
    """Set the robot's part of `path`, narrowing it `rounds` times. `limit` is `rate_limits`."""
    rates = new_boxes()[0]
    is_known = fit_cones(robot, sweep, limit)
    if robot.is_discrete:
        return
    if not is_known and not _picard(world, robot, sweep, rates):
        fit_cones(robot, sweep, limit)
    for _ in range(rounds):
        _image(world, robot, robot.rates, sweep, sweep.path, sweep.time, sweep.duration, rates)
        fit_cones(robot, sweep, rates)


@inline_kernel
def _picard(world: World, robot: RobotRecord, sweep: Sweep, rates: Intervals) -> bool:
    """Grow `path` until the rates on it cannot carry the start out of it."""
    start, path = sweep.start, sweep.path
    for axis in robot.state_axes[: robot.states]:
        # From a point, growth would take a round to reach each state along a chain.
        seed = _PICARD_SEED * (world.view_high[axis] - world.view_low[axis])
        path.low[axis], path.high[axis] = start.low[axis] - seed, start.high[axis] + seed
    for _ in range(_PICARD_ROUNDS):
        _image(world, robot, robot.rates, sweep, path, sweep.time, sweep.duration, rates)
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
