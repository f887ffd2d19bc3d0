"""The way into a set, as one robot sees it: straight, or turned past what is in between."""

import math
from typing import Annotated

import numpy as np

from .. import limits
from ..compiled import Array, inner_kernel
from ..logic.agenda import NOTHING, new_numbers
from ..logic.program import LEAF, OR, PAIR
from ..mission import Mission
from ..records import Record
from ..systems.motion import gap_to_span, read_depths
from ..systems.world import STATE, TIME, World, variables_read
from .kernels import new_depths

_NUDGE = 1e-6  # of a state's range, or of a step, for finite differences
# These two are shares of a predicate's typical size, which is about a third of the workspace.
_NEAR = 1 / 3  # the depth that shows as 0.5
_CLEARANCE = 0.08  # that a line of sight keeps from a rule's edge
_TURN, _TURNS = math.pi / 16, 14  # lines of sight are tried this far apart, to each side
_STRIDES = 8, 32  # the fewest and the most points on one


class Frame(Record):
    count: int
    axes: Annotated[Array, np.int64, limits.STATES]  # the robot's states that the formula reads
    x: int  # the plane that it moves in, or NOTHING
    y: int
    heading: int  # the angle that turns that plane, or NOTHING
    size: int  # of a way
    is_own: Annotated[Array, np.uint8, limits.PREDICATES]  # the predicates that read it
    is_shown: Annotated[Array, np.uint8, limits.PREDICATES]


def new_frames(mission: Mission) -> Array:
    """What each robot's ways are given in."""
    robots = mission.model.own_robots
    frames, worlds = np.zeros(len(robots), Frame.dtype), mission.task.build_world()
    reads = variables_read(worlds, mission.task.watched)[:, : len(mission.state_names)]
    for frame, robot in zip(frames, robots, strict=True):
        axes = [axis for axis in robot.states if reads[:, axis].any()]
        angles = [axis for axis in robot.states if axis in mission.model.angles]
        has_plane = len(robot.position) > 1 and set(angles).isdisjoint(robot.position)
        has_heading = has_plane and len(robot.position) == 2 and bool(angles)
        frame["count"], frame["axes"][: len(axes)] = len(axes), axes
        frame["x"], frame["y"] = robot.position[:2] if has_plane else (NOTHING, NOTHING)
        frame["heading"] = angles[0] if has_heading else NOTHING
        frame["size"] = 1 + len(axes) + 2 * has_heading + worlds["is_timed"][0]
        frame["is_own"][: len(reads)] = reads[:, list(robot.states)].any(axis=1)
    frames["is_shown"] = frames["is_own"]
    frames["is_shown"][0, : len(reads)] |= ~reads.any(axis=1)  # of time or inputs alone
    return frames


@inner_kernel
def differentiate(world: World, depths: Array, paces: Array, slopes: Array) -> None:
    """Each predicate's slope at the point that was set: by each state, then in paces by time."""
    nudged = new_depths()
    for axis in range(world.states + world.is_timed):
        is_time = axis == world.states
        slot = world.tape.slots[TIME if is_time else STATE + axis]
        nudge = _NUDGE * (world.dt if is_time else world.view_high[axis] - world.view_low[axis])
        value = slot.value
        slot.value = value + nudge
        read_depths(world, nudged)
        slot.value = value
        for predicate in range(world.watched):
            slope = (nudged[predicate] - depths[predicate]) / nudge
            slope *= world.dt / paces[predicate] if is_time else 1.0
            slopes[predicate, axis] = slope if math.isfinite(slope) else 0.0


@inner_kernel
def turn_clear(
    world: World, frame: Frame, nodes: Array, is_rule: Array, depth: float, slope: Array
) -> None:
    """Turn a slope in the robot's plane until it gives a line of sight that breaks no rule.

    The line is as long as the set is far. If none is clear, the slope stays.
    """
    across, up = slope[frame.x], slope[frame.y]
    steepness, squared = math.hypot(across, up), 0.0
    if not (steepness > 0 and -math.inf < depth < 0):
        return
    for axis in range(world.states):
        squared += slope[axis] ** 2
    x, y = world.tape.slots[STATE + frame.x], world.tape.slots[STATE + frame.y]
    origin, length = complex(x.value, y.value), -depth * steepness / squared
    ahead = complex(across, up) / steepness
    room, along = _look(world, frame, nodes, is_rule, origin, ahead, length, True)
    if room < 0:
        # Close to a wall the lesser turn may be the longer way, so go where the obstacle ends.
        side, worst = 1, origin + along * ahead
        for attempt in range(2, 2 * _STRIDES[1]):
            side = -1 if attempt % 2 else 1
            beside = worst + side * 1j * ahead * (attempt // 2) * length / _STRIDES[1]
            if _slack_at(world, frame, nodes, is_rule, beside)[0] >= _CLEARANCE:
                break
        for attempt in range(2 * _TURNS):
            angle = (attempt % _TURNS + 1) * _TURN * (side if attempt < _TURNS else -side)
            turned = ahead * complex(math.cos(angle), math.sin(angle))
            if _look(world, frame, nodes, is_rule, origin, turned, length, False)[0] >= 0:
                slope[frame.x], slope[frame.y] = steepness * turned.real, steepness * turned.imag
                break
    x.value, y.value = origin.real, origin.imag


@inner_kernel
def _look(
    world: World,
    frame: Frame,
    nodes: Array,
    is_rule: Array,
    origin: complex,
    ahead: complex,
    length: float,
    sees_through: bool,
) -> tuple[float, float]:
    """The least room beyond the clearance on a line of sight, and how far along that is."""
    along, first, least, where = 0.0, 0.0, math.inf, 0.0
    while along < length and (sees_through or least >= 0):
        slack, scale = _slack_at(world, frame, nodes, is_rule, origin + along * ahead)
        first = first if along else slack
        # The robot, or the set, may be nearer to an edge than the clearance.
        clearance = min(_CLEARANCE, first + along / scale / 4, (length - along) / scale / 4)
        room = (slack - clearance) * scale
        if room < least:
            least, where = room, along
        shortest = length / _STRIDES[1]
        along += min(room, length / _STRIDES[0]) if room > shortest else shortest
    return least, where


@inner_kernel
def _slack_at(
    world: World, frame: Frame, nodes: Array, is_rule: Array, point: complex
) -> tuple[float, float]:
    slots, depths = world.tape.slots, new_depths()
    slots[STATE + frame.x].value, slots[STATE + frame.y].value = point.real, point.imag
    read_depths(world, depths)
    return _least_slack(world, nodes, is_rule, depths)


@inner_kernel
def grazing(world: World, nodes: Array, is_rule: Array, depths: Array, state: Array) -> float:
    """From 0 at the clearance to 1 at the edge, of the nearest rule or bound."""
    slack = _least_slack(world, nodes, is_rule, depths)[0]
    for axis in range(world.states):
        inside = -gap_to_span(world, axis, state[axis], world.low[axis], world.high[axis])
        slack = min(slack, 3 * inside / (world.view_high[axis] - world.view_low[axis]))
    return min(1 - slack / _CLEARANCE, 1.0) if slack < _CLEARANCE else 0.0


@inner_kernel
def _least_slack(world: World, nodes: Array, is_rule: Array, depths: Array) -> tuple[float, float]:
    """The least depth of any rule, as a share of its predicate's typical size; and that size."""
    slack, scale, least, its_scale = new_numbers(), new_numbers(), math.inf, 1.0
    for index in range(len(nodes)):
        node = nodes[index]
        if not node.is_set:
            continue
        slack[index], scale[index] = node.decisive * math.inf, 1.0
        if node.kind == LEAF:
            scale[index] = world.predicates[node.predicate].scale
            slack[index] = node.sign * depths[node.predicate] / scale[index]
        elif node.kind == PAIR:
            is_left = (slack[node.left] >= slack[node.right]) == (node.role == OR)
            chosen = node.left if is_left else node.right
            slack[index], scale[index] = slack[chosen], scale[chosen]
        if is_rule[index] and slack[index] < least:
            least, its_scale = slack[index], scale[index]
    return least, its_scale


@inner_kernel
def write_way(
    world: World, frame: Frame, state: Array, depth: float, scale: float, slope: Array, way: Array
) -> None:
    """A set's depth, the unit vector that leads into it, and how fast it comes closer by itself."""
    near, length = _NEAR * scale, 0.0
    way[0] = 0.0 if math.isnan(depth) else math.copysign(1 - near / (near + abs(depth)), depth)
    for position in range(frame.count):
        length = math.hypot(length, slope[frame.axes[position]])
    unit = 1 / length if length > 0 else 0.0
    for position in range(frame.count):
        way[1 + position] = unit * slope[frame.axes[position]]
    if frame.heading != NOTHING:
        across, up = unit * slope[frame.x], unit * slope[frame.y]
        cosine, sine = math.cos(state[frame.heading]), math.sin(state[frame.heading])
        way[1 + frame.count] = cosine * across + sine * up
        way[2 + frame.count] = cosine * up - sine * across
    if world.is_timed:
        way[frame.size - 1] = min(max(slope[world.states], -1.0), 1.0)
