"""The barrier QP: the action nearest to a refused one that keeps the plan's barriers.

Its answer is only a candidate, checked like any other, so it need not be exact.
"""

import math

from stlt_gym.compiled import Array, inner_kernel, spliced_kernel
from stlt_gym.systems.dynamics import DOUBLE_INTEGRATOR, UNICYCLE
from stlt_gym.systems.motion import new_vector, to_action, to_input

from .law import braking, read, slot_of, stopping_point
from .planar import CLEARANCE, DEPTH
from .records import Tables, Work

_GAIN = 0.2  # the share of a barrier's value that one step may use up
_RESERVE = 2  # steps of slack at which the deadline barrier is zero
_LEEWAY = 0.05  # how far an action may stray from the witness's, for each step of slack beyond


@inner_kernel
def nearest_action(tables: Tables, work: Work, wanted: Array, trust: float, action: Array) -> float:
    """Write the candidate. Returns how far it lies from the witness's action.

    The deadline barrier is the plan's slack, so it counts the travel time of all that must
    follow. As it falls to zero, it draws the allowed actions in around the witness's.
    """
    world, pilot, plan = tables.world, work.pilot, work.pilot.plan
    stored = work.actions[pilot.witness, pilot.step]
    radius = min(trust, max(pilot.slack - _RESERVE, 0) * _LEEWAY)
    inputs, low, high = new_vector(), new_vector(), new_vector()
    for index in range(world.inputs):
        low[index] = to_input(world, index, stored[index] - radius)
        high[index] = to_input(world, index, stored[index] + radius)
        inputs[index] = to_input(world, index, wanted[index])
        if world.kind == DOUBLE_INTEGRATOR:  # the barriers of the bounds on speed
            speed, rate = pilot.state[2 + index], 2 * _GAIN / world.dt
            inputs[index] = min(
                max(inputs[index], rate * (world.low[2 + index] * 0.999 - speed)),
                rate * (world.high[2 + index] * 0.999 - speed),
            )
        inputs[index] = min(max(inputs[index], low[index]), high[index])
    if tables.guide.planar and plan.count and not plan.tracks and radius > 0:
        leg = plan.legs[min(plan.current, plan.count - 1)]
        is_dwelling = plan.held > 0 and (leg.dwell > 0 or leg.release < tables.guide.steps)
        field = tables.fields[slot_of(tables.guide, leg)]
        _keep_barrier(
            tables, field, DEPTH if is_dwelling else CLEARANCE, pilot.state, low, high, inputs
        )
    distance = 0.0
    for index in range(world.inputs):
        action[index] = to_action(world, index, inputs[index])
        distance = max(distance, abs(action[index] - stored[index]))
    return distance


@spliced_kernel
def _keep_barrier(
    tables: Tables, field: Array, row: int, state: Array, low: Array, high: Array, inputs: Array
) -> None:
    """Project onto the condition that the stopping point stays a little way inside a set."""
    world, grid, span = tables.world, tables.grid, tables.guide.berth / 2
    x, y = stopping_point(world, state)
    # Wide differences round off corners, where the distance itself has a kink.
    east = (read(grid, field, row, x + span, y) - read(grid, field, row, x - span, y)) / (2 * span)
    north = (read(grid, field, row, x, y + span) - read(grid, field, row, x, y - span)) / (2 * span)
    floor = -_GAIN * (read(grid, field, row, x, y) - span) / world.dt
    if world.kind == UNICYCLE:
        east, north = east * math.cos(state[2]) + north * math.sin(state[2]), 0.0
    elif world.kind == DOUBLE_INTEGRATOR:
        floor = floor / 2 - east * state[2] - north * state[3]
        east *= 3 * world.dt + abs(state[2]) / braking(world)
        north *= 3 * world.dt + abs(state[3]) / braking(world)
    # With one row and a box, the solution is the clipped step along the row that just meets it.
    start_east, start_north, near = inputs[0], inputs[1], 0.0
    if east * start_east + north * start_north >= floor:
        return
    far = (
        8
        * (floor - east * start_east - north * start_north)
        / (east * east + north * north + 1e-2 * world.dt)
    )
    for _ in range(16):
        middle = (near + far) / 2
        inputs[0] = min(max(start_east + middle * east, low[0]), high[0])
        inputs[1] = min(max(start_north + middle * north, low[1]), high[1])
        near, far = (
            (middle, far) if east * inputs[0] + north * inputs[1] < floor else (near, middle)
        )
