"""Changes to an itinerary. Most mend an obligation that the path misses; the rest are random."""

import math

import numpy as np

from stlt_gym.compiled import Array, Record, inline_kernel, inner_kernel, record
from stlt_gym.systems.motion import new_vector, set_point, to_input
from stlt_gym.systems.world import STATE

from .roadmap import RULES, distance_between, room_at
from .shortfall import draw
from .steering import HEADING, LINEAR, new_point

LAPSE = record(clause=np.int64, first=np.int64, last=np.int64)  # samples at which a clause fails
DEPTHS = (0.3, 1.0, 2.0)  # of a stop in its clause, in clearances
_AWAY = 1e9
_CLEARANCES = (1.0, 0.5, 0.2)  # shares of the roadmap's, for a route


@inline_kernel
def pick(dice: Record, count: int) -> int:
    return int(draw(dice) * count)


@inline_kernel
def _depth(dice: Record) -> float:
    return DEPTHS[pick(dice, len(DEPTHS))]


@inner_kernel
def insert_stop(stops: Array, count: int, index: int) -> int:
    """Open a gap, which holds a copy of the stop that was there or else the one before."""
    for position in range(count, min(index, count - 1), -1):
        stops[position] = stops[position - 1]
    return count + 1


@inner_kernel
def remove_stop(stops: Array, count: int, index: int) -> int:
    for position in range(index, count - 1):
        stops[position] = stops[position + 1]
    return count - 1


@inline_kernel
def stop_at(stops: Array, count: int, sample: int) -> int:
    """The stop that the robot is bound for, or waits at."""
    index = 0
    while index + 1 < count and stops[index + 1].began < sample:
        index += 1
    return index


@inner_kernel
def place_stop(
    world: Record,
    controller: Record,
    outlines: Array,
    roadmap: Record,
    states: Array,
    needed: Array,
    dice: Record,
    stop: Record,
    depth: float,
) -> bool:
    """Move a stop's point into its clause, and where it can into the others that are `needed`.

    `depth` is how far in, in clearances, if the clause is that deep. It projects
    onto each in turn. Returns false if the clause does not depend on position.
    """
    robot, state, inputs = world.robots[roadmap.robot], new_vector(), new_vector()
    for axis in range(world.states):
        state[axis] = states[stop.sample, axis]
    for own in range(robot.states if controller.kind == LINEAR else 0):
        is_held = controller.by_velocity[own, 0] != 0 or controller.gains[0, own] != 0
        for other in range(robot.inputs):
            is_held |= controller.gains[other, own] != 0
        state[robot.state_axes[own]] = (
            controller.rest[own] if is_held else state[robot.state_axes[own]]
        )
    for index in range(world.inputs):
        inputs[index] = min(max(0.0, to_input(world, index, -1.0)), to_input(world, index, 1.0))
    set_point(world, state, inputs, stop.sample * world.dt)

    point, nudged, slope, unit = stop.point[:], new_point(), new_point(), roadmap.clearance
    wanted, is_fussy, moves = unit * depth, draw(dice) < 0.8, False
    room = 0.0
    for sweep in range(18):
        is_settled = True
        for turn in range(len(outlines) + 1):
            clause = stop.clause if turn == len(outlines) else turn
            outline, goal = outlines[clause], wanted if turn == len(outlines) else min(wanted, unit)
            is_rule = outline.obstacle == RULES and outline.robot == roadmap.robot
            is_shared = (
                is_fussy and sweep < 12 and needed[clause] and outline.robots >> roadmap.robot & 1
            )
            if turn < len(outlines) and (clause == stop.clause or not (is_rule or is_shared)):
                continue
            room = room_at(world, controller, outline, clause, point, point, 0.0)
            if room >= 0.8 * goal:
                continue
            total = 0.0
            for axis in range(controller.dimensions):
                for other in range(3):
                    nudged[other] = point[other] + 1e-4 * unit * (other == axis)
                change = room_at(world, controller, outline, clause, nudged, nudged, 0.0) - room
                slope[axis] = change / (1e-4 * unit)
                total += slope[axis] ** 2
            if total <= 1e-8 and sweep == 0 and turn == len(outlines) and world.robot_count > 1:
                # Any of several robots may do, and another is nearer. Take the others away.
                for other in range(world.robot_count):
                    mate = world.robots[other]
                    for axis in mate.state_axes[: mate.states * (other != roadmap.robot)]:
                        world.tape.slots[STATE + axis].value = _AWAY * (other + 1)
                is_settled = is_fussy = False
            if total > 1e-8:
                is_settled, moves = False, moves or clause == stop.clause
                for axis in range(controller.dimensions):
                    point[axis] += slope[axis] * (goal - room) / max(total, 0.25)
                    edge = min(wanted, unit) / 2
                    low, high = roadmap.low[axis] + edge, roadmap.high[axis] - edge
                    point[axis] = min(max(point[axis], low), high)
        if is_settled:
            break
        wanted *= 0.5 if sweep & 1 else 1.0
    room = room_at(world, controller, outlines[stop.clause], stop.clause, point, point, 0.0)
    stop.tolerance, stop.is_routed = min(max(0.6 * room, 0.02 * unit), 2 * unit), False
    if room < 0 and controller.kind == HEADING:
        stop.tolerance = unit / 2
    if controller.kind == HEADING and controller.speed_range[0] > 0:
        radius = (1.0 if controller.is_car else controller.speed_range[0]) / controller.turn
        stop.tolerance = max(stop.tolerance, 1.25 * radius)
    return moves or room > 0


@inner_kernel
def mend(
    world: Record,
    controller: Record,
    outlines: Array,
    roadmap: Record,
    states: Array,
    needed: Array,
    dice: Record,
    lapse: Record,
    stops: Array,
    count: int,
) -> tuple[int, int]:
    """Try to be in a clause for its lapse. Returns the first stop changed, and the new count."""
    active, outline, choice = stop_at(stops, count, lapse.first), outlines[lapse.clause], draw(dice)
    if choice < 0.4 and outline.obstacle & ~stops[active].keep:
        stops[active].keep, stops[active].is_routed = stops[active].keep | outline.obstacle, False
        return active, count
    if choice < 0.15 or count + 2 > len(stops):  # stay longer where it last was, or come sooner
        index = max(active - pick(dice, 2), 0)
        if draw(dice) < 0.6:
            stops[index].release = lapse.last + pick(dice, 2)
        else:
            index = pick(dice, active + 1)
            stops[index].release -= 1 + int((lapse.last - lapse.first + 4) * 2 * draw(dice))
            stops[index].release = max(min(stops[index].release, lapse.first), 0)
        return index, count

    index = active + pick(dice, 2) if draw(dice) < 0.7 else pick(dice, count + 1)
    if choice < 0.3:  # one place may serve for both
        index = active
    else:
        count = insert_stop(stops, count, index)
    stop, before = stops[index], stops[index - 1].point[:] if index else stops[0].origin[:]
    after, anchor = stops[min(index + 1, count - 1)].point[:], draw(dice)
    recent = states[max(lapse.first - pick(dice, 12), stops[0].began)]
    for axis in range(controller.dimensions if choice >= 0.3 else 0):
        stop.point[axis] = before[axis] + (after[axis] - before[axis]) * (anchor > 0.25) / 2
        if anchor > 0.45:
            stop.point[axis] = recent[controller.position[axis]]
            stop.point[axis] += 3 * roadmap.clearance * (draw(dice) - 0.5)
        if anchor > 0.8:
            stop.point[axis] = roadmap.low[axis] + draw(dice) * (
                roadmap.high[axis] - roadmap.low[axis]
            )
    stop.clause, stop.sample = lapse.clause, lapse.first + pick(dice, lapse.last - lapse.first + 1)
    if not place_stop(
        world, controller, outlines, roadmap, states, needed, dice, stop, _depth(dice)
    ):
        count = remove_stop(stops, count, index) if choice >= 0.3 else count
        if outline.is_spatial:
            return min(index, active), count
        # Perhaps it is about speed: on this leg, or on all.
        pace, is_general = stops[active].pace * (0.3 + 0.65 * draw(dice)), draw(dice) < 0.4
        for other in range(0 if is_general else active, count if is_general else active + 1):
            stops[other].pace = min(stops[other].pace, pace)
        return 0 if is_general else min(index, active), count
    if choice < 0.3:
        return index, count

    timing = draw(dice)
    stop.keep, stop.gear, stop.delay = -1 if draw(dice) < 0.7 else RULES, 0, 0
    stop.dwell, stop.release = 0, lapse.last
    if timing < 0.45:
        stop.dwell, stop.release = (lapse.last - lapse.first) * (timing < 0.3), 0
    elif timing < 0.55:
        stop.release = pick(dice, lapse.last + 1)
    if index and draw(dice) < 0.8:  # leave the stop before it in time, and perhaps come back
        speed = controller.speeds[0] * stop.pace * world.dt
        travel = distance_between(controller, before, stop.point[:]) / max(speed, 1e-300)
        travel = min(travel * (1 + draw(dice)) + 10 * draw(dice), 1e9)
        previous, due = stops[index - 1], max(lapse.first - math.ceil(travel), 0)
        if previous.release > due:
            if draw(dice) < 0.4:
                count = insert_stop(stops, count, index + 1)
                stops[index + 1] = previous
            previous.release = due
        return index - 1, count
    return index, count


@inner_kernel
def vary(
    world: Record,
    controller: Record,
    outlines: Array,
    roadmap: Record,
    states: Array,
    needed: Array,
    dice: Record,
    steps: int,
    pace: float,
    stops: Array,
    count: int,
) -> tuple[int, int]:
    """Change an itinerary at random. Returns the first stop changed, and the new count."""
    index, choice = pick(dice, count), draw(dice)
    stop, jump = stops[index], int(steps * draw(dice) ** 3 / 2) + 1
    leaves = stops[index + 1].began if index + 1 < count else stop.release
    if choice < 0.25 and count > 1:
        return index, remove_stop(stops, count, index)
    if choice < 0.35 and 1 < count < len(stops):
        other = pick(dice, count)
        stops[count] = stop
        remove_stop(stops, count, index)
        insert_stop(stops, count - 1, other)
        stops[other] = stops[count]
        stops[other].release *= pick(dice, 2)
        return min(index, other), count
    if choice < 0.45:
        stop.release = 0
    elif choice < 0.62:
        stop.release = max(leaves + (jump if draw(dice) < 0.5 else -jump), 0)
    elif choice < 0.68:
        stop.dwell = int(2 * draw(dice) * stop.dwell) + pick(dice, 2)
    elif choice < 0.84:
        toward = stops[min(max(index + 2 * pick(dice, 2) - 1, 0), count - 1)].point[:]
        spread, pull = 6 * roadmap.clearance * draw(dice) ** 2, 0.5 * draw(dice) ** 3
        for axis in range(controller.dimensions):
            stop.point[axis] += spread * (draw(dice) - 0.5) + pull * (
                toward[axis] - stop.point[axis]
            )
        if stop.clause >= 0:
            stop.sample = max(stop.sample, stops[0].began)
            place_stop(
                world, controller, outlines, roadmap, states, needed, dice, stop, _depth(dice)
            )
    elif choice < 0.89:
        stop.keep = RULES if stop.keep != RULES else -1
    elif choice < 0.94:
        stop.clearance = roadmap.clearance * _CLEARANCES[pick(dice, len(_CLEARANCES))]
    elif controller.kind == HEADING and choice < 0.98:
        stop.gear = pick(dice, 3) - 1
    else:
        stop.pace = min(stop.pace * (0.6 + draw(dice)), pace)
    stop.is_routed &= not 0.68 <= choice < 0.94
    return index, count
