"""Tracking controllers that take a robot along an itinerary. `calibration` fits them to a model."""

import math
from typing import Annotated

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.records import Record
from stlt_gym.systems.motion import new_vector
from stlt_gym.systems.world import RobotRecord, World

from ..request import SHUTTLES, TURNS
from . import tuning

WAYPOINTS = 63  # on the way to one stop


class Stop(Record):
    """An itinerary is a list of stops, and a robot stays at the last.

    It leaves any other after `dwell` steps there, and not before `release` or `delay`.
    """

    point: Annotated[Array, 3]
    tolerance: float  # within this distance it has arrived
    clause: int  # what it is for, and at which sample
    sample: int
    dwell: int
    release: int
    delay: int  # a later release, which the mission allows but does not need
    pace: float  # the share of the top speed on the way
    gear: int  # 1 forward, -1 in reverse, 0 whichever is nearer
    keep: int  # a mask of the obstacles to go around
    clearance: float
    is_routed: bool
    count: int
    waypoints: Annotated[Array, WAYPOINTS + 1, 3]  # `count` of them, and then the point
    leeways: Annotated[Array, WAYPOINTS + 1]  # by how much the corner at each may be cut
    origin: Annotated[Array, 3]  # where the route begins
    began: int  # the step at which the latest simulation set off for it


class RouteProgress(Record):
    count: int
    stop: int
    waypoint: int
    waited: int


# LINEAR is LQR about steady motion. HEADING is pure pursuit. A robot that has neither is
# scheduled as a POINT that moves at will, and the optimiser has to follow that.
STILL, POINT, LINEAR, HEADING = range(4)
_STATES, _INPUTS = limits.ROBOT_STATES, limits.ROBOT_INPUTS


class Tracker(Record):
    kind: int
    probes: int  # depths looked up to place and route its stops, which the search pays for
    dimensions: int
    position: Annotated[Array, np.uint8, 3]
    speeds: Annotated[Array, 3]  # the top speed along each axis
    acceleration: Annotated[Array, 3]
    lag: float  # until a change of acceleration takes effect
    response: float  # the time over which the last of the distance is closed
    rest: Annotated[Array, _STATES + _INPUTS]  # its states and then its actions, at `origin`
    # LINEAR. Steady states and actions are linear in the velocity and the position.
    origin: Annotated[Array, 3]
    by_velocity: Annotated[Array, _STATES + _INPUTS, 3]
    by_position: Annotated[Array, _STATES + _INPUTS, 3]
    room: Annotated[Array, _STATES + _INPUTS, 2]  # below and above rest
    velocity: Annotated[Array, 3, _STATES]  # from the states
    slew: Annotated[Array, 3]  # the largest error of velocity that the gains may be given
    gains: Annotated[Array, _INPUTS, _STATES]
    # HEADING. Actions are `mixer @ (drive, turn)`, plus `rest`.
    heading: int
    heading_map: Annotated[Array, 2]  # the direction of travel is this factor and offset of it
    speed_axis: int  # -1 if the drive is a speed, not an acceleration
    speed_factor: float
    speed_range: Annotated[Array, 2]
    turn: float  # the largest rate of turn; for a car, curvature
    is_car: bool
    mixer: Annotated[Array, _INPUTS, 2]
    waiting: int  # these two are as a request's Style has them
    least_dwell: int


new_point = scratch(3)


@inline_kernel
def _offset(controller: Tracker, state: Array, point: Array, direction: Array) -> float:
    """The distance to a point. Fills in the direction."""
    total = 0.0
    for axis in range(controller.dimensions):
        direction[axis] = point[axis] - state[controller.position[axis]]
        total += direction[axis] ** 2
    distance = math.sqrt(total)
    for axis in range(controller.dimensions):
        direction[axis] = direction[axis] / distance if distance > 0 else 0.0
    return distance


@inner_kernel
def note_progress(
    controller: Tracker, stops: Array, progress: RouteProgress, state: Array, step: int
) -> None:
    """Pass the waypoints and the stop that are done with. Call it once for each sample."""
    stop, direction = stops[np.uint64(progress.stop)], new_point()
    while progress.waypoint < stop.count:
        here, ahead = stop.waypoints[progress.waypoint], stop.waypoints[progress.waypoint + 1]
        behind = stop.waypoints[progress.waypoint - 1] if progress.waypoint else stop.origin[:]
        incoming = outgoing = along_in = along_out = 0.0
        for axis in range(controller.dimensions):
            beyond = state[controller.position[axis]] - here[axis]
            incoming += (here[axis] - behind[axis]) ** 2
            outgoing += (ahead[axis] - here[axis]) ** 2
            along_in += beyond * (here[axis] - behind[axis])
            along_out += beyond * (ahead[axis] - here[axis])
        # A corner is done with once the robot is near it, or across the line that halves it.
        is_past = along_in * math.sqrt(outgoing) + along_out * math.sqrt(incoming) > 0
        leeway = stop.leeways[progress.waypoint]
        if not is_past and _offset(controller, state, here, direction) > leeway:
            break
        progress.waypoint += 1
    if progress.waited or _offset(controller, state, stop.point, direction) <= stop.tolerance:
        progress.waited, progress.waypoint = progress.waited + 1, stop.count
        is_due = progress.waited > _dwell(controller, stop)
        is_due &= step >= max(stop.release, stop.delay)
        if is_due and progress.stop + 1 < progress.count:
            progress.stop, progress.waypoint, progress.waited = progress.stop + 1, 0, 0


@inner_kernel
def steer(
    world: World,
    robot: RobotRecord,
    controller: Tracker,
    stops: Array,
    progress: RouteProgress,
    state: Array,
    step: int,
    action: Array,
) -> None:
    """The robot's part of the action that takes it on its way."""
    stop, direction = stops[np.uint64(progress.stop)], new_point()
    here = stop.waypoints[progress.waypoint]
    distance = _offset(controller, state, here, direction)
    onward = 0.0  # how far it may count on running past that point
    leeway = min(stop.leeways[progress.waypoint], stop.leeways[max(progress.waypoint - 1, 0)])
    leeway /= tuning.SWERVE if leeway < stop.clearance else 1.0
    if progress.waypoint < stop.count:
        ahead, length, along = stop.waypoints[progress.waypoint + 1], 0.0, 0.0
        for axis in range(controller.dimensions):
            length += (ahead[axis] - here[axis]) ** 2
            along += (ahead[axis] - here[axis]) * direction[axis]
        length = math.sqrt(length) + 1e-12
        bend = math.sqrt(max(1 - along / length, 1e-4))
        onward = min(stop.leeways[progress.waypoint] / 2 / bend**2, length)
        if controller.response == world.dt:
            onward = min(onward, stop.leeways[progress.waypoint] / 2 / bend)
    if controller.kind != HEADING:
        _regulate(robot, controller, stop.pace, state, direction, distance + onward, action)
        return
    is_last = progress.stop + 1 == progress.count
    following = stops[np.uint64(progress.stop + 1 - is_last)]
    leaves = max(stop.release, stop.delay, step + _dwell(controller, stop) - progress.waited)
    waits = progress.waypoint == stop.count and (is_last or leaves > step + 1)
    idling = math.nan
    reach = stop.tolerance * (2.0 if controller.waiting == SHUTTLES and progress.waited else 1 / 3)
    if waits and distance < reach and controller.speed_range[0] <= 0:
        idling = _idle(world, controller, stop, state, direction, distance, step)
        direction[0] = direction[1] = 0.0
        half_turn = math.pi / (stop.pace * controller.turn * world.dt)
        if controller.waiting == TURNS and (is_last or leaves > step + half_turn):
            cosine, sine = _heading(controller, state)
            angle = tuning.TURNING * stop.pace * controller.turn * tuning.RESPONSE * world.dt
            direction[0], direction[1] = cosine - angle * sine, sine + angle * cosine
        elif not (is_last or controller.is_car):  # it faces the way on
            _offset(controller, state, following.waypoints[0], direction)
            stop = following
    _pursue(
        world,
        robot,
        controller,
        stop,
        state,
        direction,
        distance,
        onward,
        leeway,
        waits,
        idling,
        action,
    )


@inline_kernel
def _dwell(controller: Tracker, stop: Stop) -> int:
    return max(stop.dwell, controller.least_dwell if stop.clause >= 0 else 0)


@inline_kernel
def _heading(controller: Tracker, state: Array) -> tuple[float, float]:
    angle = controller.heading_map[0] * state[controller.heading] + controller.heading_map[1]
    return math.cos(angle), math.sin(angle)


@inline_kernel
def _idle(
    world: World,
    controller: Tracker,
    stop: Stop,
    state: Array,
    direction: Array,
    distance: float,
    step: int,
) -> float:
    """The speed at a stop."""
    speed = stop.pace * min(-controller.speed_range[0], controller.speed_range[1])
    if controller.waiting != SHUTTLES or speed <= 0:
        return 0.0
    # The longer a stroke, the less it has to steer for a given step aside.
    stroke = 2 + int((stop.tolerance / speed + speed / controller.acceleration[0]) / world.dt)
    cosine, sine = _heading(controller, state)
    ahead = distance * (direction[0] * cosine + direction[1] * sine)
    stride = speed * (1 - 2 * (step // stroke % 2)) + ahead / (2 * stroke * world.dt)
    return min(max(stride, -speed), speed)


@inline_kernel
def _approach(controller: Tracker, braking: float, distance: float) -> float:
    """The speed from which it can still stop within a distance."""
    speed = distance / controller.response
    if braking < math.inf:
        lost = braking * controller.lag
        speed = min(speed, math.sqrt(2 * braking * distance + lost * lost) - lost)
    return speed


@inline_kernel
def _regulate(
    robot: RobotRecord,
    controller: Tracker,
    pace: float,
    state: Array,
    direction: Array,
    distance: float,
    action: Array,
) -> None:
    size, states, dimensions = robot.states + robot.inputs, robot.states, controller.dimensions
    steady, command, change = new_vector(), new_point(), new_point()
    top = braking = math.inf
    for position in range(size):
        row, drift, effect = np.uint64(position), 0.0, 0.0
        for axis in range(dimensions):
            away = state[controller.position[axis]] - controller.origin[axis]
            drift += controller.by_position[row, axis] * away
            effect += controller.by_velocity[row, axis] * direction[axis]
        steady[row] = controller.rest[row] + drift
        room = controller.room[row, 1] - drift if effect > 0 else controller.room[row, 0] + drift
        top = min(top, max(room, 0.0) / abs(effect)) if effect else top
    for axis in range(dimensions):
        braking = min(braking, pace * controller.acceleration[axis] / abs(direction[axis]))
    speed, share = min(pace * top, _approach(controller, braking, distance)), 1.0
    for axis in range(dimensions):
        command[axis] = 0.0
        for own in range(states):
            deviation = state[robot.state_axes[own]] - steady[own]
            command[axis] += controller.velocity[axis, own] * deviation
        change[axis] = speed * direction[axis] - command[axis]
        if abs(change[axis]) * share > pace * controller.slew[axis]:
            share = pace * controller.slew[axis] / abs(change[axis])
    for axis in range(dimensions):
        velocity = command[axis] + share * change[axis]
        for own in range(size):
            steady[own] += controller.by_velocity[own, axis] * velocity
    for index in range(robot.inputs):
        total = steady[states + index]
        for own in range(states):
            total -= controller.gains[index, own] * (state[robot.state_axes[own]] - steady[own])
        action[robot.input_axes[index]] = min(max(total, -1.0), 1.0) if total == total else 0.0


@inline_kernel
def _pursue(
    world: World,
    robot: RobotRecord,
    controller: Tracker,
    stop: Stop,
    state: Array,
    direction: Array,
    distance: float,
    onward: float,
    leeway: float,
    waits: bool,
    idling: float,
    action: Array,
) -> None:
    """Head for a point. If `idling` is a number, it has arrived and that is its speed."""
    cosine, sine = _heading(controller, state)
    ahead = direction[0] * cosine + direction[1] * sine
    aside = direction[1] * cosine - direction[0] * sine
    slowest, top = controller.speed_range[0], controller.speed_range[1]
    is_nearer = ahead < 0 and (
        -slowest >= tuning.REVERSES * top or (distance < 2 * stop.tolerance and idling != idling)
    )
    gear = -1.0 if slowest < 0 and (stop.gear < 0 or (stop.gear == 0 and is_nearer)) else 1.0
    top, ahead, aside = stop.pace * (top if gear > 0 else -slowest), gear * ahead, gear * aside
    turn = min(stop.pace, 1.0) * controller.turn
    radius = 1 / turn if controller.is_car else max(slowest, 0.0) / turn  # of its tightest circle
    most = stop.pace * controller.acceleration[0]
    speed = min(top, _approach(controller, most, distance + onward))
    if slowest > 0 and waits:  # it cannot stop, so it aims at a circle around the point
        sine = math.copysign(min(1.05 * radius / max(distance, 1e-9), 1.0), aside)
        cosine = math.sqrt(1 - sine * sine)
        ahead, aside = ahead * cosine + aside * sine, aside * cosine - ahead * sine
        speed = min(speed, slowest + max(distance - 2 * radius, 0.0) / (4 * world.dt))
    elif distance + stop.tolerance / 2 + onward < 2 * radius * abs(aside):
        ahead, aside = 1.0, 0.0  # the point is inside that circle, so first it gets away
    if not controller.is_car:  # it drives while it turns, on a circle that fits
        fit = min(leeway / (1.001 - ahead), (distance + onward) / (2 * abs(aside) + 1e-9))
        speed = min(speed * max(ahead, 0.0), fit * turn)
    speed = gear * max(speed, slowest) if math.isnan(idling) else idling
    askew = aside if ahead >= 0 else math.copysign(1.0, aside)
    rate, drive = (askew if abs(askew) > 1e-4 else 0.0) / (tuning.RESPONSE * world.dt), speed
    if controller.speed_axis >= 0:
        speed = controller.speed_factor * state[controller.speed_axis]
        drive = min(max((drive - speed) / world.dt, -most), most)
    if controller.is_car:
        rate = rate / math.copysign(max(abs(speed), 1e-6 * top), speed if speed else gear)
    rate = min(max(rate, -turn), turn)
    for index in range(robot.inputs):
        total = controller.mixer[index, 0] * drive + controller.mixer[index, 1] * rate
        total += controller.rest[robot.states + index]
        action[robot.input_axes[index]] = min(max(total, -1.0), 1.0) if total == total else 0.0


@inline_kernel
def glide(
    world: World, controller: Tracker, stop: Stop, waypoint: int, state: Array, after: Array
) -> None:
    """Move a POINT's position for one step."""
    direction = new_point()
    distance = _offset(controller, state, stop.waypoints[waypoint], direction)
    distance += stop.leeways[waypoint] / 2 if waypoint < stop.count else 0.0
    for axis in range(controller.dimensions):
        reach = stop.pace * controller.speeds[axis] * world.dt
        if distance * abs(direction[axis]) > reach:
            distance = reach / abs(direction[axis])
    for axis in range(controller.dimensions):
        after[controller.position[axis]] += distance * direction[axis]
