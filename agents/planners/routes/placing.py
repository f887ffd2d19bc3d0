"""Where a stop goes: a point inside the clause that it is for."""

from stlt_gym.compiled import inner_kernel
from stlt_gym.systems.motion import new_vector, set_point
from stlt_gym.systems.world import STATE, World

from . import tuning
from .clearance import RULES, room_at
from .itineraries import Itineraries
from .steering import HEADING, LINEAR, Stop, new_point

_NUDGE, _FLAT, _AWAY = 1e-4, 1e-8, 1e9


@inner_kernel
def place_stop(world: World, plan: Itineraries, index: int, stop: Stop, depth: float) -> bool:
    """Move a stop's point into its clause, and out of the obstacles that never open.

    It projects onto each in turn. `depth` is how far in, in clearances, if the clause is that
    deep. Returns false if the clause does not depend on position.
    """
    controller, roadmap, places = plan.controllers[index], plan.roadmaps[index], plan.places
    robot, state, inputs = world.robots[index], new_vector(), new_vector()
    for axis in range(world.states):
        state[axis] = plan.states[stop.sample, axis]
    # A robot that can stand will be at rest there.
    if controller.kind == LINEAR:
        for own in range(robot.states):
            is_held = controller.by_velocity[own, 0] != 0
            for other in range(robot.inputs):
                is_held |= controller.gains[other, own] != 0
            if is_held:
                state[robot.state_axes[own]] = controller.rest[own]
    for channel in range(world.inputs):
        inputs[channel] = min(max(0.0, world.input_low[channel]), world.input_high[channel])
    set_point(world, state, inputs, stop.sample * world.dt)

    point, nudged, slope, unit = stop.point[:], new_point(), new_point(), roadmap.clearance
    wanted, moves = unit * depth, False
    for sweep in range(tuning.SWEEPS):
        is_settled = True
        for turn in range(len(places) + 1):
            clause = stop.clause if turn == len(places) else turn
            place, goal = places[clause], wanted if turn == len(places) else min(wanted, unit)
            is_rule = place.obstacle == RULES and place.robot == index
            if turn < len(places) and (clause == stop.clause or not is_rule):
                continue
            room = room_at(world, controller, place, clause, point, point, 0.0)
            if room >= tuning.ENOUGH * goal:
                continue
            total = 0.0
            for axis in range(controller.dimensions):
                for other in range(3):
                    nudged[other] = point[other] + _NUDGE * unit * (other == axis)
                change = room_at(world, controller, place, clause, nudged, nudged, 0.0) - room
                slope[axis] = change / (_NUDGE * unit)
                total += slope[axis] ** 2
            if total <= _FLAT and sweep == 0 and turn == len(places) and world.robot_count > 1:
                # Any of several robots may do, and another is nearer. Take the others away.
                for other in range(world.robot_count):
                    mate = world.robots[other]
                    for axis in mate.state_axes[: mate.states * (other != index)]:
                        world.tape.slots[STATE + axis].value = _AWAY * (other + 1)
                is_settled = False
            if total > _FLAT:
                is_settled, moves = False, moves or clause == stop.clause
                for axis in range(controller.dimensions):
                    point[axis] += slope[axis] * (goal - room) / max(total, tuning.LEAST_SLOPE**2)
                    edge = min(wanted, unit) / 2
                    low, high = roadmap.low[axis] + edge, roadmap.high[axis] - edge
                    point[axis] = min(max(point[axis], low), high)
        if is_settled:
            break
        wanted *= 0.5 if sweep & 1 else 1.0
    room = room_at(world, controller, places[stop.clause], stop.clause, point, point, 0.0)
    least, most = tuning.TOLERANCES
    stop.tolerance = min(max(tuning.ARRIVAL * room, least * unit), most * unit)
    stop.is_routed = False
    if room < 0 and controller.kind == HEADING:
        stop.tolerance = unit / 2
    if controller.kind == HEADING and controller.speed_range[0] > 0:
        radius = (1.0 if controller.is_car else controller.speed_range[0]) / controller.turn
        stop.tolerance = max(stop.tolerance, radius)
    return moves or room > 0
