"""Where the others may get to, whatever their inputs are at any instant: boxes, cut by bounds."""

import math

from stlt_gym.compiled import inline_kernel, inner_kernel
from stlt_gym.systems.enclosure import LARGEST, Sweep, find_rates
from stlt_gym.systems.world import RobotRecord, World

# A box that holds its own image is found by iteration. A chain of integrators needs a round for
# each state. After those it is inflated, and in the end widened to the bounds.
_INFLATION, _INFLATIONS = 0.5, 12


@inner_kernel
def enclose_reach(world: World, sweep: Sweep) -> None:
    """From `start`, for `duration`: set `path`, and `end` if that is one step."""
    for channel in range(world.inputs):
        sweep.inputs.low[channel] = world.input_low[channel]
        sweep.inputs.high[channel] = world.input_high[channel]
    for robot in world.robots[: world.robot_count]:
        axes, is_one_jump = (
            robot.state_axes[: robot.states],
            robot.is_discrete and sweep.duration <= world.dt,
        )
        for axis in axes:
            sweep.path.low[axis], sweep.path.high[axis] = (
                sweep.start.low[axis],
                sweep.start.high[axis],
            )
        rounds = 0
        while _grow(world, robot, sweep, rounds - robot.states) and not is_one_jump:
            rounds += 1


@inline_kernel
def _grow(world: World, robot: RobotRecord, sweep: Sweep, overdue: int) -> bool:
    """Make `path` hold all that the rates on it lead to. Returns whether it had to grow."""
    start, path, end, rates = sweep.start, sweep.path, sweep.end, sweep.rates
    is_defined, has_grown = find_rates(world, robot, sweep), False
    for axis in robot.state_axes[: robot.states]:
        floor, ceiling = max(world.low[axis], -LARGEST), min(world.high[axis], LARGEST)
        if world.periodic[axis]:
            floor, ceiling = -LARGEST, LARGEST
        if start.low[axis] < floor:  # a bound that has been broken holds nothing back
            floor = -LARGEST
        if start.high[axis] > ceiling:
            ceiling = LARGEST
        low, high = rates.low[axis], rates.high[axis]
        if not (is_defined and low <= high):
            low, high = -math.inf, math.inf
        if not robot.is_discrete:
            low, high = (
                start.low[axis] + sweep.duration * low,
                start.high[axis] + sweep.duration * high,
            )
        end.low[axis] = low = min(max(low, floor), ceiling)
        end.high[axis] = high = min(max(high, floor), ceiling)
        spare = 0.0 if overdue <= 0 else _INFLATION if overdue <= _INFLATIONS else LARGEST**2
        if low < path.low[axis]:
            path.low[axis], has_grown = max(low - spare * (start.low[axis] - low), floor), True
        if high > path.high[axis]:
            path.high[axis], has_grown = (
                min(high + spare * (high - start.high[axis]), ceiling),
                True,
            )
    return has_grown
