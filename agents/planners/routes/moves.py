"""Changes to one robot's itinerary: to mend an obligation that the path misses, or at random.

Each returns the first stop that it changed.
"""

import math

from stlt_gym.compiled import inline_kernel, inner_kernel
from stlt_gym.records import Record
from stlt_gym.systems.world import World

from ..shortfall import Dice, draw
from . import tuning
from .clearance import RULES, distance_between
from .itineraries import CANDIDATE, Itineraries, stop_at
from .placing import place_stop
from .steering import HEADING, Stop


class Lapse(Record):
    """Samples at which a clause fails."""

    clause: int
    first: int
    last: int


_RETIME, _REUSE, _ADD_ANYWHERE, _ADD = range(4)  # ways to mend
_BETWEEN, _ON_PATH, _ANYWHERE = range(3)  # where a new stop is sought from
_DWELLS, _PASSES, _WAITS = range(3)  # when it is left
_DROP, _REORDER, _REVERSE, _RELEASE, _REDWELL, _NUDGE, _REROUTE, _REPACE = range(8)


@inline_kernel
def pick(dice: Dice, count: int) -> int:
    return int(draw(dice) * count)


@inline_kernel
def _favour(dice: Dice, last: int) -> int:
    """One of the choices up to the last, which is taken half the time."""
    return min(pick(dice, 2 * last), last)


@inner_kernel
def _pick_stop(plan: Itineraries, robot: int, dice: Dice, count: int) -> int:
    """One of the first so many, that is not settled."""
    least = min(stop_at(plan, robot, plan.searches[0].settled), count - 1)
    return least + pick(dice, count - least)


@inner_kernel
def insert_stop(plan: Itineraries, robot: int, index: int) -> None:
    """Open a gap, which holds a copy of the stop that was there or else the one before."""
    stops, count = plan.stops[CANDIDATE, robot], plan.counts[CANDIDATE, robot]
    for position in range(count, min(index, count - 1), -1):
        stops[position] = stops[position - 1]
    plan.counts[CANDIDATE, robot] += 1


@inner_kernel
def remove_stop(plan: Itineraries, robot: int, index: int) -> None:
    stops = plan.stops[CANDIDATE, robot]
    plan.counts[CANDIDATE, robot] -= 1
    for position in range(index, plan.counts[CANDIDATE, robot]):
        stops[position] = stops[position + 1]


@inline_kernel
def _place(world: World, plan: Itineraries, robot: int, dice: Dice, stop: Stop) -> bool:
    depth = tuning.DEPTHS[pick(dice, len(tuning.DEPTHS))]
    return place_stop(world, plan, robot, stop, depth)


@inner_kernel
def mend(world: World, plan: Itineraries, robot: int, dice: Dice, lapse: Lapse) -> int:
    """Try to be in a clause for its lapse."""
    stops, count = plan.stops[CANDIDATE, robot], plan.counts[CANDIDATE, robot]
    active = stop_at(plan, robot, lapse.first)
    place, move = plan.places[lapse.clause], _favour(dice, _ADD)
    if place.obstacle & ~stops[active].keep and pick(dice, 2):
        stops[active].keep, stops[active].is_routed = stops[active].keep | place.obstacle, False
        return active
    if move == _RETIME or count + 2 > len(stops):
        return _retime(plan, robot, active, dice, lapse)
    if place.has_source and pick(dice, 2):
        return _visit_source(plan, robot, max(active - pick(dice, 4), 0), dice, lapse)

    index = active
    if move != _REUSE:
        index = active + pick(dice, 2) if move == _ADD else _pick_stop(plan, robot, dice, count + 1)
        insert_stop(plan, robot, index)
        _seed_point(plan, robot, index, dice, lapse)
    stop = stops[index]
    stop.clause, stop.sample = lapse.clause, lapse.first + pick(dice, lapse.last - lapse.first + 1)
    if _place(world, plan, robot, dice, stop):
        return index if move == _REUSE else _schedule(world, plan, robot, index, dice, lapse)
    if move != _REUSE:
        remove_stop(plan, robot, index)
    if place.is_spatial:
        return min(index, active)
    # Perhaps it is about speed: on this leg, or on all.
    pace, is_general = stops[active].pace * (1 + 2 * draw(dice)) / 3, pick(dice, 2)
    first = stop_at(plan, robot, plan.searches[0].settled) if is_general else active
    for stop in stops[first : count if is_general else active + 1]:
        stop.pace = min(stop.pace, pace)
    return min(index, first)


@inline_kernel
def _retime(plan: Itineraries, robot: int, active: int, dice: Dice, lapse: Lapse) -> int:
    """Stay longer where it last was; or come sooner, by leaving earlier or at full pace."""
    stops = plan.stops[CANDIDATE, robot]
    if pick(dice, 2):
        index = max(active - pick(dice, 2), 0)
        stops[index].release = lapse.last + pick(dice, 2)
        return index
    index, hurries = _pick_stop(plan, robot, dice, active + 1), pick(dice, 2)
    for stop in stops[index : (active + 2) * hurries]:
        stop.pace = plan.searches[0].pace
    sooner = 1 + pick(dice, 2 * (lapse.last - lapse.first + 1))
    stops[index].release = max(min(stops[index].release - sooner, lapse.first), 0)
    return index


@inline_kernel
def _visit_source(plan: Itineraries, robot: int, index: int, dice: Dice, lapse: Lapse) -> int:
    """Wait for a while where the clause gains depth."""
    insert_stop(plan, robot, index)
    stop, clearance = plan.stops[CANDIDATE, robot, index], plan.roadmaps[robot].clearance
    for axis in range(3):
        stop.point[axis] = plan.places[lapse.clause].source[axis]
    stop.dwell = int(math.pow(lapse.first + 1.0, draw(dice)))
    stop.clause, stop.release, stop.delay, stop.is_routed = -1, 0, 0, False
    stop.keep, stop.tolerance = -1, tuning.ARRIVAL * tuning.DEPTHS[0] * clearance
    return index


@inline_kernel
def _seed_point(plan: Itineraries, robot: int, index: int, dice: Dice, lapse: Lapse) -> None:
    stops = plan.stops[CANDIDATE, robot]
    controller = plan.controllers[robot]
    roadmap = plan.roadmaps[robot]
    before = stops[index - 1].point[:] if index else stops[0].origin[:]
    after = stops[min(index + 1, plan.counts[CANDIDATE, robot] - 1)].point[:]
    recent = plan.states[lapse.first]
    point, anchor, share = stops[index].point, pick(dice, _ANYWHERE + 1), pick(dice, 2) / 2
    for axis in range(controller.dimensions):
        if anchor == _BETWEEN:
            point[axis] = before[axis] + share * (after[axis] - before[axis])
        elif anchor == _ON_PATH:
            scatter = tuning.SCATTER * roadmap.clearance * (draw(dice) - 0.5)
            point[axis] = recent[controller.position[axis]] + scatter
        else:
            point[axis] = roadmap.low[axis] + draw(dice) * (roadmap.high[axis] - roadmap.low[axis])


@inline_kernel
def _schedule(
    world: World, plan: Itineraries, robot: int, index: int, dice: Dice, lapse: Lapse
) -> int:
    """Say when a new stop is left. Leave the one before it in time, and perhaps come back."""
    stops, controller = plan.stops[CANDIDATE, robot], plan.controllers[robot]
    stop, timing = stops[index], _favour(dice, _WAITS)
    stop.keep, stop.gear, stop.delay = -1 if pick(dice, 4) else RULES, 0, 0
    stop.dwell = lapse.last - lapse.first if timing == _DWELLS else 0
    stop.release = lapse.last if timing == _WAITS else 0
    if index == 0 or not pick(dice, 4):
        return index
    previous, speed = stops[index - 1], controller.speeds[0] * stop.pace * world.dt
    travel = distance_between(controller, previous.point[:], stop.point[:]) / max(speed, 1e-300)
    travel = travel * (1 + draw(dice))
    due = lapse.first - math.ceil(min(travel, lapse.first))
    if previous.release > due:
        if pick(dice, 2):
            insert_stop(plan, robot, index + 1)
            stops[index + 1] = previous
        previous.release = due
    return index - 1


@inner_kernel
def vary(world: World, plan: Itineraries, robot: int, dice: Dice) -> int:
    stops = plan.stops[CANDIDATE, robot]
    count = plan.counts[CANDIDATE, robot]
    job = plan.searches[0]
    index, other = _pick_stop(plan, robot, dice, count), _pick_stop(plan, robot, dice, count)
    move = pick(dice, _REPACE + 1)
    stop = stops[index]
    controller = plan.controllers[robot]
    clearance = plan.roadmaps[robot].clearance
    if move <= _REVERSE and 1 < count < len(stops):
        _rearrange(plan, robot, move, index, other, dice)
        return index if move == _DROP else min(index, other)
    if move <= _RELEASE:
        leaves = stops[index + 1].began if index + 1 < count else stop.release
        jump = 1 + int((len(plan.states) - job.step) * draw(dice) ** 3 / 2)
        stop.release = max(leaves + (jump if pick(dice, 2) else -jump), 0) if pick(dice, 3) else 0
    elif move == _REDWELL:
        stop.dwell = pick(dice, 2 * stop.dwell + 2)
    elif move == _NUDGE:
        toward = stops[min(max(index + 2 * pick(dice, 2) - 1, 0), count - 1)].point[:]
        spread, pull = 2 * tuning.SCATTER * clearance * draw(dice) ** 2, draw(dice) ** 3 / 2
        for axis in range(controller.dimensions):
            scatter = spread * (draw(dice) - 0.5)
            stop.point[axis] += scatter + pull * (toward[axis] - stop.point[axis])
        stop.sample, stop.is_routed = max(stop.sample, stops[0].began), False
        if stop.clause >= 0:
            _place(world, plan, robot, dice, stop)
    elif move == _REROUTE:
        change, stop.is_routed = pick(dice, 2 + (controller.kind == HEADING)), False
        if change == 0:
            stop.keep = RULES if stop.keep != RULES else -1
        elif change == 1:
            stop.clearance = clearance * tuning.CLEARANCES[pick(dice, len(tuning.CLEARANCES))]
        else:
            stop.gear = pick(dice, 3) - 1
    else:
        return repace(plan, robot, dice)
    return index


@inner_kernel
def repace(plan: Itineraries, robot: int, dice: Dice) -> int:
    """Scale the pace of some legs in a row."""
    stops, count = plan.stops[CANDIDATE, robot], plan.counts[CANDIDATE, robot]
    one, other = _pick_stop(plan, robot, dice, count), _pick_stop(plan, robot, dice, count)
    factor = 2 ** ((2 * draw(dice) - 1) ** 3)
    for stop in stops[min(one, other) : max(one, other) + 1]:
        stop.pace = min(stop.pace * factor, plan.searches[0].pace)
    return min(one, other)


@inline_kernel
def _rearrange(
    plan: Itineraries, robot: int, move: int, index: int, other: int, dice: Dice
) -> None:
    stops, count = plan.stops[CANDIDATE, robot], plan.counts[CANDIDATE, robot]
    if move == _REVERSE:  # the travelling salesman's 2-opt
        low, high = min(index, other), max(index, other)
        for offset in range((high - low + 1) // 2):
            stops[count] = stops[low + offset]
            stops[low + offset] = stops[high - offset]
            stops[high - offset] = stops[count]
        return
    if move == _REORDER:
        stops[count] = stops[index]
    remove_stop(plan, robot, index)
    if move == _REORDER:
        insert_stop(plan, robot, other)
        stops[other] = stops[count]
        stops[other].release *= pick(dice, 2)
