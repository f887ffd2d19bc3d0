"""Which places to visit and when: simulated annealing over the robots' itineraries.

Each itinerary is flown by its tracking controller and scored by its shortfall, so the search needs
no model of travel times and no case for any nesting of operators.
"""

import math

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel, scratch
from stlt_gym.systems.motion import to_input
from stlt_gym.systems.world import World

from ...checker.steps import EVERYONE
from ...checker.witness import Terms
from ..obligations import choose_obligations
from ..shortfall import LOST, MET, Ledger, draw
from . import tuning
from .itineraries import BEST, CANDIDATE, CURRENT, Itineraries, score, stop_at
from .moves import Lapse, mend, pick, remove_stop, repace, vary
from .placing import place_stop
from .steering import STILL, Stop

_LAPSES = 64

_new_lapses = scratch(_LAPSES, Lapse.dtype)


@kernel
def search(worlds: Array, terms: Array, ledger: Ledger, plan: Itineraries) -> float:
    """Improve the CANDIDATE itineraries. Leaves the best, with its path and obligations.

    Returns its shortfall.
    """
    world, job, dice, lapses = worlds[0], plan.searches[0], ledger.dice[0], _new_lapses()
    for robot in range(world.robot_count):
        plan.stale[robot] = 0
    current = best = math.inf
    found = rejections = opening = fewest = 0
    for part in range(len(plan.weights)):
        plan.weights[part] = 0.0
    while True:
        shortfall = score(world, terms[0], ledger, plan)
        stops = _count_stops(plan)
        cost = shortfall + tuning.STOP_COST * stops + _penalty(ledger, plan, rejections < 0)
        if shortfall < MET or shortfall + tuning.STOP_COST / 4 * (stops - fewest) < best:
            best, fewest = shortfall, stops
            _copy(plan, CANDIDATE, BEST)
        if best < MET or job.trials <= 0 or (best >= LOST and opening > tuning.HOPELESS):
            break
        if rejections < 0 or cost <= current - tuning.TEMPERATURE * math.log(1 - draw(dice)):
            current, rejections = cost, 0
            _copy(plan, CANDIDATE, CURRENT)
            choose_obligations(terms[0], ledger, job.step, tuning.WHIM, plan.obligations)
            found = _find_lapses(terms[0], ledger, plan, lapses)
        else:
            rejections += 1
            _copy(plan, CURRENT, CANDIDATE)
        if job.is_warm and opening < world.robot_count and plan.counts[CANDIDATE, opening] > 1:
            # Most often the first stop has been dealt with.
            remove_stop(plan, opening, 0)
            plan.stale[opening] = 0
        elif rejections >= tuning.PATIENCE:
            rejections = -1
        else:
            _move(world, terms[0], ledger, plan, lapses[:found])
        opening += 1
    _copy(plan, BEST, CANDIDATE)
    if best < MET and job.savings:
        _economise(world, terms[0], ledger, plan)
    elif best < MET:
        _relax(world, terms[0], ledger, plan)
    best = score(world, terms[0], ledger, plan)
    job.end = choose_obligations(terms[0], ledger, job.step, 0.0, plan.obligations)
    return best


@inline_kernel
def _count_stops(plan: Itineraries) -> int:
    total = 0
    for count in plan.counts[CANDIDATE]:
        total += count
    return total


@inline_kernel
def _penalty(ledger: Ledger, plan: Itineraries, is_stuck: bool) -> float:
    """For conjuncts that stay unmet: their weight grows until one gives way."""
    total = 0.0
    for part in range(len(plan.parts)):
        shortfall = ledger.table[0, plan.parts[part]]
        if is_stuck:
            pressure = tuning.PRESSURE * (shortfall >= MET)
            plan.weights[part] = tuning.RETENTION * plan.weights[part] + pressure
        total += plan.weights[part] * shortfall
    return total


@inner_kernel
def _copy(plan: Itineraries, source: int, target: int) -> None:
    """Copy the itineraries. What changes in the candidate must be flown again."""
    for robot in range(len(plan.stale)):
        old = plan.stops[target, robot]
        new = plan.stops[source, robot]
        count = plan.counts[source, robot]
        same = 0
        while same < min(count, plan.counts[target, robot]) and _is_same(old[same], new[same]):
            same += 1
        if target == CANDIDATE and same < max(count, plan.counts[target, robot]):
            plan.stale[robot] = min(plan.stale[robot], max(same - 1, 0))
        for index in range(same, count):
            old[index] = new[index]
        plan.counts[target, robot] = count


@inline_kernel
def _is_same(a: Stop, b: Stop) -> bool:
    same = (a.dwell, a.release, a.delay, a.began) == (b.dwell, b.release, b.delay, b.began)
    same &= (a.gear, a.keep, a.count) == (b.gear, b.keep, b.count)
    same &= (a.tolerance, a.pace, a.clearance) == (b.tolerance, b.pace, b.clearance)
    for axis in range(3):
        same &= a.point[axis] == b.point[axis] and a.origin[axis] == b.origin[axis]
    return same and a.is_routed == b.is_routed


@inline_kernel
def _move(world: World, terms: Terms, ledger: Ledger, plan: Itineraries, lapses: Array) -> None:
    dice = ledger.dice[0]
    lapse = lapses[pick(dice, len(lapses))] if len(lapses) else _new_lapses()[0]
    robots, robot = terms.clauses[lapse.clause].robots if len(lapses) else EVERYONE, 0
    seen = 0
    for index in range(world.robot_count):  # any one of them, by reservoir sampling
        seen += robots >> index & 1
        robot = index if robots >> index & 1 and pick(dice, seen) == 0 else robot
    if plan.controllers[robot].kind == STILL:
        return
    if len(lapses) and draw(dice) < tuning.MENDS:
        changed = mend(world, plan, robot, dice, lapse)
    else:
        changed = vary(world, plan, robot, dice)
    plan.stale[robot] = min(plan.stale[robot], max(changed - 1, 0))


@inline_kernel
def _find_lapses(terms: Terms, ledger: Ledger, plan: Itineraries, lapses: Array) -> int:
    """The first two runs of samples at which each clause is asked for and missed."""
    found, job, obligations = 0, plan.searches[0], plan.obligations
    for clause in range(terms.count):
        misses, limit, previous = ledger.misses[clause], min(found + 2, _LAPSES), -2
        for sample in range(job.step + 1, job.last + 1):
            if misses[np.uint64(sample)] < MET:
                continue
            instant = terms.stride * sample  # the time between samples needs both its ends
            before = instant - terms.stride + 1
            after = min(instant + terms.stride, len(obligations)) - 1
            is_asked_between = obligations[before, clause] | obligations[after, clause]
            if not (obligations[instant, clause] | is_asked_between):
                continue
            if sample > previous + 1:
                if found == limit:
                    break
                lapses[found].clause, lapses[found].first, found = clause, sample, found + 1
            lapses[found - 1].last = previous = sample
    return found


@inline_kernel
def _relax(world: World, terms: Terms, ledger: Ledger, plan: Itineraries) -> None:
    """Drop needless stops. Then move the rest deeper in, or for a policy put off leaving them.

    Obligations fall at the last moment that the path meets them, so delay is the policy's freedom.
    """
    job = plan.searches[0]
    for robot in range(world.robot_count):
        stops, index = plan.stops[CANDIDATE, robot], plan.counts[CANDIDATE, robot] - 1
        index, least = min(index, 0) if job.is_warm else index, stop_at(plan, robot, job.settled)
        while index >= least and plan.counts[CANDIDATE, robot] > 1 and job.trials > -job.grace:
            remove_stop(plan, robot, index)
            _keep_if_met(world, terms, ledger, plan, robot, index)
            index -= 1
        if not (job.delays or job.is_warm):
            for index in range(least, plan.counts[CANDIDATE, robot]):
                stop = stops[index]
                if stop.clause >= 0 and job.trials > -job.grace:
                    place_stop(world, plan, robot, stop, tuning.DEPTHS[2])
                    stop.clearance = plan.roadmaps[robot].clearance
                    _keep_if_met(world, terms, ledger, plan, robot, index)
    for robot in range(world.robot_count):
        stops = plan.stops[CANDIDATE, robot]
        for index in range(min(plan.counts[CANDIDATE, robot] - 1, job.delays) - 1, -1, -1):
            leaves, allowed = stops[index + 1].began, 0
            refused = terms.steps - leaves
            while refused - allowed > max(allowed // 4, 2) and job.trials > -job.grace:
                delay = (allowed + refused) // 2 if allowed else (refused + 2) // 3
                stops[index].delay = leaves + int(delay)
                plan.stale[robot] = min(plan.stale[robot], index)
                if score(world, terms, ledger, plan) < MET:
                    allowed = delay
                else:
                    refused = delay
            stops[index].delay = leaves + int(tuning.DELAY_SHARE * allowed + 0.5) if allowed else 0
            _keep_if_met(world, terms, ledger, plan, robot, index + 1)


@inline_kernel
def _economise(world: World, terms: Terms, ledger: Ledger, plan: Itineraries) -> None:
    """Keep each random change that meets the formula with less effort."""
    job, dice, least = plan.searches[0], ledger.dice[0], math.inf
    for _ in range(job.savings):
        is_met = score(world, terms, ledger, plan) < MET
        effort = _effort(world, plan)
        if is_met and effort <= least:
            least = effort
            _copy(plan, CANDIDATE, BEST)
        else:
            _copy(plan, BEST, CANDIDATE)
        robot = pick(dice, world.robot_count)
        changed = repace(plan, robot, dice) if pick(dice, 2) else vary(world, plan, robot, dice)
        plan.stale[robot] = min(plan.stale[robot], max(changed - 1, 0))
    _copy(plan, BEST, CANDIDATE)


@inline_kernel
def _effort(world: World, plan: Itineraries) -> float:
    total = 0.0
    for step in range(plan.searches[0].first, len(plan.actions) - 1):
        for channel in range(world.inputs):
            total += to_input(world, channel, plan.actions[step, channel]) ** 2
    return total


@inner_kernel
def _keep_if_met(
    world: World, terms: Terms, ledger: Ledger, plan: Itineraries, robot: int, changed: int
) -> None:
    plan.stale[robot] = min(plan.stale[robot], max(changed - 1, 0))
    if score(world, terms, ledger, plan) < MET:
        _copy(plan, CANDIDATE, BEST)
    else:
        _copy(plan, BEST, CANDIDATE)
