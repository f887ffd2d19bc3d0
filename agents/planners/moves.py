"""Changes to an itinerary. Most mend an obligation that the path misses; the rest are random."""

import math

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.records import Record
from stlt_gym.systems.world import World

from .placing import DEPTHS, place_stop
from .roadmap import RULES, Roadmap, distance_between
from .shortfall import Dice, draw
from .steering import HEADING, Tracker


class Lapse(Record):
    """Samples at which a clause fails."""

    clause: int
    first: int
    last: int


_CLEARANCES = (1.0, 0.5, 0.2)  # shares of the roadmap's, for a route

# How often each move is made, as thresholds on a draw from [0, 1). The search is not sensitive to
# them: each move need only come up often enough.
_RETIME, _REUSE, _AVOID = 0.15, 0.3, 0.4  # mend by a stop's time, its place, its route; or add one
_STAY_LONGER = 0.6  # or else come sooner
_BESIDE = 0.7  # a new stop goes beside the one in force, or else anywhere
_AT_LAST_STOP, _BETWEEN_STOPS, _ON_PATH = 0.25, 0.45, 0.8  # it is sought there, or else anywhere
_DWELLS, _PASSES, _LEAVES_ANY_TIME = 0.3, 0.45, 0.55  # or else it waits for the lapse to end
_KEEPS_ALL, _HURRIES, _RETURNS, _SLOWS_ALL = 0.7, 0.8, 0.4, 0.4
_DROP, _REORDER, _UNRELEASE, _SHIFT, _REDWELL = 0.25, 0.35, 0.45, 0.62, 0.68
_NUDGE, _REKEEP, _RECLEAR, _REGEAR = 0.84, 0.89, 0.94, 0.98  # or else change the pace
_LOOKBACK = 12  # steps: a stop on the path lies up to so long before the lapse
_SCATTER = 3.0  # clearances, across which a point is thrown
_SPARE_STEPS = 10  # the most that a journey is given beyond twice its least time


@inline_kernel
def pick(dice: Dice, count: int) -> int:
    return int(draw(dice) * count)


@inline_kernel
def _depth(dice: Dice) -> float:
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
def mend(
    world: World,
    controller: Tracker,
    outlines: Array,
    roadmap: Roadmap,
    states: Array,
    needed: Array,
    dice: Dice,
    lapse: Lapse,
    stops: Array,
    count: int,
) -> tuple[int, int]:
    """Try to be in a clause for its lapse. Returns the first stop changed, and the new count."""
    active, outline, choice = stop_at(stops, count, lapse.first), outlines[lapse.clause], draw(dice)
    if choice < _AVOID and outline.obstacle & ~stops[active].keep:
        stops[active].keep, stops[active].is_routed = stops[active].keep | outline.obstacle, False
        return active, count
    if choice < _RETIME or count + 2 > len(stops):  # stay longer where it last was, or come sooner
        index = max(active - pick(dice, 2), 0)
        if draw(dice) < _STAY_LONGER:
            stops[index].release = lapse.last + pick(dice, 2)
        else:
            index = pick(dice, active + 1)
            stops[index].release -= 1 + int((lapse.last - lapse.first + 4) * 2 * draw(dice))
            stops[index].release = max(min(stops[index].release, lapse.first), 0)
        return index, count

    index = active + pick(dice, 2) if draw(dice) < _BESIDE else pick(dice, count + 1)
    if choice < _REUSE:  # one place may serve for both
        index = active
    else:
        count = insert_stop(stops, count, index)
    stop, before = stops[index], stops[index - 1].point[:] if index else stops[0].origin[:]
    after, anchor = stops[min(index + 1, count - 1)].point[:], draw(dice)
    recent = states[max(lapse.first - pick(dice, _LOOKBACK), stops[0].began)]
    if choice >= _REUSE:
        for axis in range(controller.dimensions):
            stop.point[axis] = (
                before[axis] + (after[axis] - before[axis]) * (anchor > _AT_LAST_STOP) / 2
            )
            if anchor > _BETWEEN_STOPS:
                stop.point[axis] = recent[controller.position[axis]]
                stop.point[axis] += _SCATTER * roadmap.clearance * (draw(dice) - 0.5)
            if anchor > _ON_PATH:
                stop.point[axis] = roadmap.low[axis] + draw(dice) * (
                    roadmap.high[axis] - roadmap.low[axis]
                )
    stop.clause, stop.sample = lapse.clause, lapse.first + pick(dice, lapse.last - lapse.first + 1)
    if not place_stop(
        world, controller, outlines, roadmap, states, needed, dice, stop, _depth(dice)
    ):
        count = remove_stop(stops, count, index) if choice >= _REUSE else count
        if outline.is_spatial:
            return min(index, active), count
        # Perhaps it is about speed: on this leg, or on all.
        pace, is_general = stops[active].pace * (0.3 + 0.65 * draw(dice)), draw(dice) < _SLOWS_ALL
        for other in range(0 if is_general else active, count if is_general else active + 1):
            stops[other].pace = min(stops[other].pace, pace)
        return 0 if is_general else min(index, active), count
    if choice < _REUSE:
        return index, count

    timing = draw(dice)
    stop.keep, stop.gear, stop.delay = -1 if draw(dice) < _KEEPS_ALL else RULES, 0, 0
    stop.dwell, stop.release = 0, lapse.last
    if timing < _PASSES:
        stop.dwell, stop.release = (lapse.last - lapse.first) * (timing < _DWELLS), 0
    elif timing < _LEAVES_ANY_TIME:
        stop.release = pick(dice, lapse.last + 1)
    if index and draw(dice) < _HURRIES:  # leave the stop before it in time, and perhaps come back
        speed = controller.speeds[0] * stop.pace * world.dt
        travel = distance_between(controller, before, stop.point[:]) / max(speed, 1e-300)
        travel = min(travel * (1 + draw(dice)) + _SPARE_STEPS * draw(dice), 1e9)
        previous, due = stops[index - 1], max(lapse.first - math.ceil(travel), 0)
        if previous.release > due:
            if draw(dice) < _RETURNS:
                count = insert_stop(stops, count, index + 1)
                stops[index + 1] = previous
            previous.release = due
        return index - 1, count
    return index, count


@inner_kernel
def vary(
    world: World,
    controller: Tracker,
    outlines: Array,
    roadmap: Roadmap,
    states: Array,
    needed: Array,
    dice: Dice,
    steps: int,
    pace: float,
    stops: Array,
    count: int,
) -> tuple[int, int]:
    """Change an itinerary at random. Returns the first stop changed, and the new count."""
    index, choice = pick(dice, count), draw(dice)
    stop, jump = stops[index], int(steps * draw(dice) ** 3 / 2) + 1
    leaves = stops[index + 1].began if index + 1 < count else stop.release
    if choice < _DROP and count > 1:
        return index, remove_stop(stops, count, index)
    if choice < _REORDER and 1 < count < len(stops):
        other = pick(dice, count)
        stops[count] = stop
        remove_stop(stops, count, index)
        insert_stop(stops, count - 1, other)
        stops[other] = stops[count]
        stops[other].release *= pick(dice, 2)
        return min(index, other), count
    if choice < _UNRELEASE:
        stop.release = 0
    elif choice < _SHIFT:
        stop.release = max(leaves + (jump if draw(dice) < 0.5 else -jump), 0)
    elif choice < _REDWELL:
        stop.dwell = int(2 * draw(dice) * stop.dwell) + pick(dice, 2)
    elif choice < _NUDGE:
        toward = stops[min(max(index + 2 * pick(dice, 2) - 1, 0), count - 1)].point[:]
        spread, pull = 2 * _SCATTER * roadmap.clearance * draw(dice) ** 2, 0.5 * draw(dice) ** 3
        for axis in range(controller.dimensions):
            stop.point[axis] += spread * (draw(dice) - 0.5) + pull * (
                toward[axis] - stop.point[axis]
            )
        if stop.clause >= 0:
            stop.sample = max(stop.sample, stops[0].began)
            place_stop(
                world, controller, outlines, roadmap, states, needed, dice, stop, _depth(dice)
            )
    elif choice < _REKEEP:
        stop.keep = RULES if stop.keep != RULES else -1
    elif choice < _RECLEAR:
        stop.clearance = roadmap.clearance * _CLEARANCES[pick(dice, len(_CLEARANCES))]
    elif controller.kind == HEADING and choice < _REGEAR:
        stop.gear = pick(dice, 3) - 1
    else:
        stop.pace = min(stop.pace * (0.6 + draw(dice)), pace)
    stop.is_routed &= not _REDWELL <= choice < _RECLEAR
    return index, count
