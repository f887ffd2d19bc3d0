"""Boxes that hold all that a body can reach, whatever its inputs are at any instant."""

import math
from typing import NamedTuple

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.logic.tape import wrap
from stlt_gym.systems.enclosure import (
    LARGEST,
    Sweep,
    bound_push,
    find_rates,
    new_sweeps,
    push_range,
)
from stlt_gym.systems.motion import sample_time, set_parameters
from stlt_gym.systems.world import PARAMETER, RobotRecord, World

# A box that holds its own image is found by iteration. A chain of integrators needs a round for
# each state. After those it is inflated, and in the end widened to the bounds.
_INFLATION, _INFLATIONS = 0.5, 12
_ROUNDING = 1e-6  # of the range of an other's state, which may have been through float32
_LOW, _HIGH, _PATH_LOW, _PATH_HIGH = range(4)


class Reach(NamedTuple):
    """The others' reach, worked out as far ahead as it is asked for."""

    worlds: Array  # of them alone
    boxes: Array  # by step since they were measured: at its start, and around all of it
    span: Array  # the sample at which that was, and the steps that are known


def new_reach(worlds: Array, steps: int) -> Reach:
    return Reach(worlds, np.zeros((steps + 1, 4, worlds["states"][0])), np.zeros(2, np.int64))


@inner_kernel
def set_scene(world: World, reach: Reach, sample: int, scene: Array) -> None:
    """The parameters and then the others' states, as they are at a sample."""
    theirs = reach.worlds[0]
    set_parameters(world, scene)
    set_parameters(theirs, scene)
    reach.span[0], reach.span[1] = sample, 0
    for axis in range(theirs.states):
        value = scene[theirs.parameters + axis]
        floor, ceiling = _bounds(theirs, axis, value)
        inside = min(max(value, floor), ceiling)
        value = inside if abs(inside - value) <= _rounding(theirs, axis, value) else value
        reach.boxes[0, _LOW, axis] = reach.boxes[0, _HIGH, axis] = value
        _place(world, theirs, axis, value, value)


@inner_kernel
def face_others(world: World, reach: Reach, step: int, duration: float) -> None:
    """Let the others be anywhere that they can, for a while from the start of a step."""
    theirs, boxes, sweep = reach.worlds[0], reach.boxes, new_sweeps()[0]
    if not theirs.states:
        return
    row = world.epoch + step - reach.span[0]
    for known in range(reach.span[1], row + 1):
        _sweep_from(reach, known, world.dt, sweep)
        for axis in range(theirs.states):
            boxes[known + 1, _LOW, axis] = sweep.end.low[axis]
            boxes[known + 1, _HIGH, axis] = sweep.end.high[axis]
            boxes[known, _PATH_LOW, axis] = sweep.path.low[axis]
            boxes[known, _PATH_HIGH, axis] = sweep.path.high[axis]
        reach.span[1] = known + 1
    if duration > world.dt:
        _sweep_from(reach, row, duration, sweep)
    for axis in range(theirs.states):
        low, high = boxes[row, _PATH_LOW, axis], boxes[row, _PATH_HIGH, axis]
        if duration > world.dt:
            low, high = sweep.path.low[axis], sweep.path.high[axis]
        _place(world, theirs, axis, low, high)


@inline_kernel
def overshoot(reach: Reach, axis: int, value: float) -> float:
    """How far one of the others' states is beyond what their first step could reach."""
    gap = max(reach.boxes[1, _LOW, axis] - value, value - reach.boxes[1, _HIGH, axis])
    return gap - _rounding(reach.worlds[0], axis, value)


@inline_kernel
def _rounding(theirs: World, axis: int, value: float) -> float:
    return _ROUNDING * max(theirs.view_high[axis] - theirs.view_low[axis], abs(value) / 4)


@inline_kernel
def _place(world: World, theirs: World, axis: int, low: float, high: float) -> None:
    if theirs.periodic[axis]:  # a comparison sees an angle within one turn
        low, high = wrap(low), wrap(low) + (high - low)
        low, high = (low, high) if high < math.pi else (-math.pi, math.pi)
    slot = world.tape.slots[PARAMETER + theirs.parameters + axis]
    slot.low, slot.value, slot.high = low, (low + high) / 2, high


@inner_kernel
def _sweep_from(reach: Reach, row: int, duration: float, sweep: Sweep) -> None:
    theirs = reach.worlds[0]
    for axis in range(theirs.states):
        sweep.start.low[axis] = reach.boxes[row, _LOW, axis]
        sweep.start.high[axis], sweep.error[axis] = reach.boxes[row, _HIGH, axis], 0.0
    for channel in range(theirs.inputs):
        sweep.inputs.low[channel] = theirs.input_low[channel]
        sweep.inputs.high[channel] = theirs.input_high[channel]
    sweep.time, sweep.duration = sample_time(theirs, reach.span[0] + row), duration
    sweep.until = sweep.time + duration
    for robot in theirs.robots[: theirs.robot_count]:
        enclose_reach(theirs, robot, sweep, True)


@inner_kernel
def enclose_reach(world: World, robot: RobotRecord, sweep: Sweep, keeps_bounds: bool) -> None:
    """From `start`, for `duration`: set a robot's `path`, and its `end` if that is one step.

    A state counts as still if it moves by no more than its `error` in a step.
    """
    for axis in robot.state_axes[: robot.states]:
        sweep.path.low[axis], sweep.path.high[axis] = sweep.start.low[axis], sweep.start.high[axis]
    rounds, is_one_jump = 0, robot.is_discrete and sweep.duration <= world.dt
    while _grow(world, robot, sweep, keeps_bounds, rounds - robot.states) and not is_one_jump:
        rounds += 1


@inline_kernel
def _bounds(world: World, axis: int, near: float) -> tuple[float, float]:
    """Those of an angle are taken in the turn that is near."""
    low, high = world.low[axis], world.high[axis]
    if not world.periodic[axis]:
        return max(low, -LARGEST), min(high, LARGEST)
    if high - low >= math.tau:
        return -LARGEST, LARGEST
    turns = math.tau * np.rint((near - (low + high) / 2) / math.tau)
    return low + turns, high + turns


@inline_kernel
def _grow(world: World, robot: RobotRecord, sweep: Sweep, keeps_bounds: bool, overdue: int) -> bool:
    """Make `path` hold all that the rates on it lead to. Returns whether it had to grow."""
    start, path, end, rates = sweep.start, sweep.path, sweep.end, sweep.rates
    is_defined, has_grown = find_rates(world, robot, sweep), False
    if robot.has_push_bound:
        bound_push(world, robot, sweep, path)
    for axis in robot.state_axes[: robot.states]:
        floor, ceiling = _bounds(world, axis, (start.low[axis] + start.high[axis]) / 2)
        # A bound that has been broken holds nothing back.
        floor = floor if keeps_bounds and start.low[axis] >= floor else -LARGEST
        ceiling = ceiling if keeps_bounds and start.high[axis] <= ceiling else LARGEST
        low, high = rates.low[axis], rates.high[axis]
        if not (is_defined and low <= high):
            low, high = -math.inf, math.inf
        fall, rise = push_range(world, robot, sweep, axis)
        fall, rise = min(fall, 0.0), max(rise, 0.0)
        if robot.is_discrete:
            low, high = low + world.dt * fall, high + world.dt * rise
            change = max(start.low[axis] - low, high - start.high[axis])
        else:
            change = world.dt * max(-low - fall, high + rise)
            low = start.low[axis] + sweep.duration * (low + fall)
            high = start.high[axis] + sweep.duration * (high + rise)
        if sweep.error[axis] > 0 and change <= sweep.error[axis]:
            continue
        end.low[axis] = low = min(max(low, floor), ceiling)
        end.high[axis] = high = min(max(high, floor), ceiling)
        spare = 0.0 if overdue <= 0 else _INFLATION if overdue <= _INFLATIONS else LARGEST**2
        if low < path.low[axis]:
            path.low[axis], has_grown = max(low - spare * (start.low[axis] - low), floor), True
        if high > path.high[axis]:
            path.high[axis] = min(high + spare * (high - start.high[axis]), ceiling)
            has_grown = True
    return has_grown
