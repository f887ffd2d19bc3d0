"""How much room a position or a segment has from an obstacle, which is the outside of a clause."""

import math
from typing import Annotated

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.records import Record
from stlt_gym.systems.motion import depth_of
from stlt_gym.systems.world import STATE, World

from . import tuning
from .steering import Tracker

RULES = 1  # the bit that obstacles share if they stand for the whole mission
_LONGEST = 8  # stride, in clearances: a depth that is no distance may overstate the room
_STRIDE = 0.2  # clearances, between samples
_MOST_STRIDES, _FEW_STRIDES = 400, 16  # along a segment, to trace it and to sample it


class Place(Record):
    """A clause, as a set of positions."""

    robot: int  # the first that it reads
    slope: float  # its depth's change over a unit of distance, near its edge
    floor: float  # the least depth that a plan should have
    offset: float  # the floor and the mission's margin together
    is_spatial: bool  # it reads no state but positions, and no input
    obstacle: int  # its bit in a route's mask, or 0 if routes cannot keep to it
    has_source: bool  # it reads no position, but a robot that waits at `source` gains depth
    source: Annotated[Array, 3]


@inline_kernel
def distance_between(controller: Tracker, a: Array, b: Array) -> float:
    total = 0.0
    for axis in range(controller.dimensions):
        total += (a[axis] - b[axis]) ** 2
    return math.sqrt(total)


@inner_kernel
def room_at(
    world: World, controller: Tracker, place: Place, clause: int, a: Array, b: Array, share: float
) -> float:
    """About how far a point, a share of the way from a to b, lies inside a clause."""
    for axis in range(controller.dimensions):
        slot = world.tape.slots[np.uint64(STATE + controller.position[axis])]
        slot.value = a[axis] + share * (b[axis] - a[axis])
    controller.probes += 1
    room = (depth_of(world, clause) - place.offset) / place.slope
    return room if room == room else -1.0


@inner_kernel
def least_room(
    world: World, controller: Tracker, place: Place, clause: int, a: Array, b: Array, enough: float
) -> float:
    """The least room on a segment, by sphere tracing; `enough` if it has that much."""
    length, least, travelled = distance_between(controller, a, b) + 1e-300, enough, 0.0
    while True:
        room = room_at(world, controller, place, clause, a, b, min(travelled / length, 1.0))
        least = min(least, room)
        if least <= 0 or not travelled < length < math.inf:
            return least
        # However far a trial has strayed, a segment takes a bounded number of strides.
        stride = min(max(room - least, room / 2), _LONGEST * enough)
        travelled += max(stride, length / _MOST_STRIDES)


@inner_kernel
def is_clear(
    world: World,
    controller: Tracker,
    places: Array,
    robot: int,
    keep: int,
    a: Array,
    b: Array,
    clearance: float,
) -> bool:
    """Whether a segment keeps its clearance, or as much of it as its ends have."""
    for clause in range(len(places)):
        place = places[clause]
        if place.obstacle & keep and place.robot == robot:
            least = least_room(world, controller, place, clause, a, b, clearance)
            if least < tuning.KEPT * clearance:
                ends = room_at(world, controller, place, clause, a, b, 0.0)
                ends = min(ends, room_at(world, controller, place, clause, a, b, 1.0))
                if ends > 0 and least < tuning.KEPT * ends:
                    return False
                if ends <= 0 and not _is_leaving(
                    world, controller, place, clause, a, b, ends, clearance
                ):
                    return False
    return True


@inline_kernel
def _is_leaving(
    world: World,
    controller: Tracker,
    place: Place,
    clause: int,
    a: Array,
    b: Array,
    ends: float,
    clearance: float,
) -> bool:
    """Whether a segment with an end in an obstacle goes no deeper into it."""
    wanted = distance_between(controller, a, b) / (_STRIDE * clearance)
    count = int(min(wanted, _MOST_STRIDES)) if wanted > _FEW_STRIDES else _FEW_STRIDES
    for part in range(1, count):
        if room_at(world, controller, place, clause, a, b, part / count) < ends - 1e-9:
            return False
    return True
