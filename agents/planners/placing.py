"""Where a stop goes: a point inside the clause that it is for."""

from stlt_gym.compiled import Array, inner_kernel
from stlt_gym.systems.motion import new_vector, set_point, to_input
from stlt_gym.systems.world import STATE, World

from .roadmap import RULES, Roadmap, room_at
from .shortfall import Dice, draw
from .steering import HEADING, LINEAR, Stop, Tracker, new_point

DEPTHS = (0.3, 1.0, 2.0)  # of a stop in its clause, in clearances
_SWEEPS = 18  # every second one halves the depth that is sought
_FUSSY, _FUSSY_SWEEPS = 0.8, 12  # how often, and how long, it heeds the other clauses too
_ENOUGH = 0.8  # of the depth that is sought
_NUDGE, _FLAT = 1e-4, 1e-8
_LEAST_SLOPE = 0.5  # a flatter one would throw the point far off
_AWAY = 1e9
_ARRIVAL = 0.6  # of its depth: a robot this near the point is well inside
_TOLERANCES = 0.02, 2.0  # the least and the most that this comes to, in clearances
_ORBIT = 1.25  # turning radii, within which a robot that cannot stop has arrived


@inner_kernel
def place_stop(
    world: World,
    controller: Tracker,
    outlines: Array,
    roadmap: Roadmap,
    states: Array,
    needed: Array,
    dice: Dice,
    stop: Stop,
    depth: float,
) -> bool:
    """Move a stop's point into its clause, and where it can into the others that are `needed`.

    It projects onto each in turn. `depth` is how far in, in clearances, if the clause is that
    deep. Returns false if the clause does not depend on position.
    """
    robot, state, inputs = world.robots[roadmap.robot], new_vector(), new_vector()
    for axis in range(world.states):
        state[axis] = states[stop.sample, axis]
    # A robot that can stand will be at rest there.
    if controller.kind == LINEAR:
        for own in range(robot.states):
            is_held = controller.by_velocity[own, 0] != 0
            for other in range(robot.inputs):
                is_held |= controller.gains[other, own] != 0
            state[robot.state_axes[own]] = (
                controller.rest[own] if is_held else state[robot.state_axes[own]]
            )
    for index in range(world.inputs):
        inputs[index] = min(max(0.0, to_input(world, index, -1.0)), to_input(world, index, 1.0))
    set_point(world, state, inputs, stop.sample * world.dt)

    point, nudged, slope, unit = stop.point[:], new_point(), new_point(), roadmap.clearance
    wanted, is_fussy, moves = unit * depth, draw(dice) < _FUSSY, False
    room = 0.0
    for sweep in range(_SWEEPS):
        is_settled = True
        for turn in range(len(outlines) + 1):
            clause = stop.clause if turn == len(outlines) else turn
            outline, goal = outlines[clause], wanted if turn == len(outlines) else min(wanted, unit)
            is_rule = outline.obstacle == RULES and outline.robot == roadmap.robot
            is_shared = (
                is_fussy
                and sweep < _FUSSY_SWEEPS
                and needed[clause]
                and outline.robots >> roadmap.robot & 1
            )
            if turn < len(outlines) and (clause == stop.clause or not (is_rule or is_shared)):
                continue
            room = room_at(world, controller, outline, clause, point, point, 0.0)
            if room >= _ENOUGH * goal:
                continue
            total = 0.0
            for axis in range(controller.dimensions):
                for other in range(3):
                    nudged[other] = point[other] + _NUDGE * unit * (other == axis)
                change = room_at(world, controller, outline, clause, nudged, nudged, 0.0) - room
                slope[axis] = change / (_NUDGE * unit)
                total += slope[axis] ** 2
            if total <= _FLAT and sweep == 0 and turn == len(outlines) and world.robot_count > 1:
                # Any of several robots may do, and another is nearer. Take the others away.
                for other in range(world.robot_count):
                    mate = world.robots[other]
                    for axis in mate.state_axes[: mate.states * (other != roadmap.robot)]:
                        world.tape.slots[STATE + axis].value = _AWAY * (other + 1)
                is_settled = is_fussy = False
            if total > _FLAT:
                is_settled, moves = False, moves or clause == stop.clause
                for axis in range(controller.dimensions):
                    point[axis] += slope[axis] * (goal - room) / max(total, _LEAST_SLOPE**2)
                    edge = min(wanted, unit) / 2
                    low, high = roadmap.low[axis] + edge, roadmap.high[axis] - edge
                    point[axis] = min(max(point[axis], low), high)
        if is_settled:
            break
        wanted *= 0.5 if sweep & 1 else 1.0
    room = room_at(world, controller, outlines[stop.clause], stop.clause, point, point, 0.0)
    stop.tolerance, stop.is_routed = (
        min(max(_ARRIVAL * room, _TOLERANCES[0] * unit), _TOLERANCES[1] * unit),
        False,
    )
    if room < 0 and controller.kind == HEADING:
        stop.tolerance = unit / 2
    if controller.kind == HEADING and controller.speed_range[0] > 0:
        radius = (1.0 if controller.is_car else controller.speed_range[0]) / controller.turn
        stop.tolerance = max(stop.tolerance, _ORBIT * radius)
    return moves or room > 0
