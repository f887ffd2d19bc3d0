"""The robots' itineraries during a search, and flying them to see how far they fall short."""

import math
from typing import NamedTuple

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.records import Record
from stlt_gym.systems.motion import gap_to_span
from stlt_gym.systems.world import World

from ...checker.steps import advance_nominal
from ...checker.witness import Terms
from ..shortfall import LOST, MISS, Ledger, fill_shortfall, measure_misses
from .clearance import distance_between
from .roadmap import Graph, find_route
from .steering import POINT, RouteProgress, glide, new_point, note_progress, steer

CANDIDATE, CURRENT, BEST = range(3)  # versions of the itineraries


class Search(Record):
    step: int  # the present
    first: int  # the first step whose action is free
    settled: int  # stops that are left before this step stay as they are
    last: int  # the last sample that is flown. After it, all is taken to hold.
    trials: float  # how many itineraries it may still fly
    probe_share: float  # what one of the controllers' `probes` costs, in trials
    grace: int  # and how many more, to relax one that meets the formula
    pace: float
    glides: bool  # whether every robot is taken as a POINT
    is_warm: bool  # the itineraries were good a moment ago
    delays: int  # at how many stops to wait as long as the mission allows
    savings: int  # trials in which to lower the effort
    end: int  # the result's last obligation


_CLEAN = 1 << 30  # in `stale`: nothing is

_new_progress = scratch(1, RouteProgress.dtype)


class Itineraries(NamedTuple):
    searches: Array  # one Search
    controllers: Array  # by robot, like most of the rest
    roadmaps: Array
    graph: Graph
    surveyed: Array  # by clause: its Place for the roadmaps,
    places: Array  # and with the room that this request asks for
    stops: Array  # by version first
    counts: Array
    stale: Array  # the first stop from which the path is not the candidate's
    parts: Array  # the rows of the formula's conjuncts, whose shortfalls add up to its own
    weights: Array  # of those
    strays: Array  # by sample, how far out of bounds
    states: Array
    actions: Array
    obligations: Array


@inline_kernel
def stop_at(plan: Itineraries, robot: int, sample: int) -> int:
    """The candidate's stop that a robot is bound for at a sample, or waits at."""
    stops, index = plan.stops[CANDIDATE, robot], 0
    while index + 1 < plan.counts[CANDIDATE, robot] and stops[index + 1].began < sample:
        index += 1
    return index


@inner_kernel
def score(world: World, terms: Terms, ledger: Ledger, plan: Itineraries) -> float:
    """Fly what is stale of the candidate, and return its shortfall, with that on the bounds."""
    job, robots, since, strayed = plan.searches[0], 0, terms.steps, 0.0
    job.trials -= 1
    for robot in range(world.robot_count):
        if plan.stale[robot] < _CLEAN:
            began = _fly(world, terms, plan, robot)
            since = min(since, began if began > job.first else job.step)
            robots, plan.stale[robot] = robots | 1 << robot, _CLEAN
        job.trials -= job.probe_share * plan.controllers[robot].probes
        plan.controllers[robot].probes = 0
        for sample in range(job.first + 1, job.last + 1):
            strayed += plan.strays[robot, np.uint64(sample)]
    if robots:
        states, actions = plan.states, plan.actions
        measure_misses(world, terms, ledger, states, actions, job.step, since, job.last, robots)
    shortfall = fill_shortfall(terms, ledger, job.step)
    return shortfall + (MISS + min(math.sqrt(strayed), LOST / 10) if strayed else 0.0)


@inline_kernel
def _fly(world: World, terms: Terms, plan: Itineraries, index: int) -> int:
    """Route and simulate one robot from its stale stop on. Returns the step at which that began."""
    job, robot, controller = plan.searches[0], world.robots[index], plan.controllers[index]
    stops, states, actions = plan.stops[CANDIDATE, index], plan.states, plan.actions
    progress = _new_progress()[0]
    progress.count, progress.waypoint, progress.waited = plan.counts[CANDIDATE, index], 0, 0
    progress.stop = min(plan.stale[index], progress.count - 1)
    stops[0].began = job.first
    began, origin = stops[progress.stop].began, new_point()
    for position in range(progress.stop, progress.count):
        stop = stops[position]
        for axis in range(controller.dimensions):
            here = states[job.first, controller.position[axis]]
            origin[axis] = stops[position - 1].point[axis] if position else here
        if not stop.is_routed or distance_between(controller, origin, stop.origin[:]):
            for axis in range(controller.dimensions):
                stop.origin[axis] = origin[axis]
            find_route(
                world,
                controller,
                plan.surveyed,
                plan.places,
                plan.graph,
                plan.roadmaps[index],
                stop,
            )
        stop.began = terms.steps if position > progress.stop else began

    is_at_rest = False
    for step in range(began, job.last):
        now, later, was = np.uint64(step), np.uint64(step + 1), progress.stop
        if step > began or progress.stop == 0:
            note_progress(controller, stops, progress, states[now], step)
        if progress.stop != was:
            stops[progress.stop].began, is_at_rest = step, False
        glides = job.glides or controller.kind <= POINT
        if is_at_rest or glides:
            for axis in robot.state_axes[: robot.states]:
                states[later, axis] = states[now, axis]
            for own in range(robot.inputs):
                channel, rest = robot.input_axes[own], controller.rest[robot.states + own]
                actions[now, channel] = rest if glides else actions[step - 1, channel]
        if is_at_rest:
            plan.strays[index, later] = plan.strays[index, now]
            continue
        if glides:
            stop = stops[progress.stop]
            glide(world, controller, stop, progress.waypoint, states[now], states[later])
        else:
            steer(world, robot, controller, stops, progress, states[now], step, actions[now])
            advance_nominal(world, 1 << index, states, actions, step)
        strayed, is_at_rest = 0.0, progress.waited > 0 and not world.is_timed
        for axis in robot.state_axes[: robot.states]:
            gap = gap_to_span(world, axis, states[later, axis], world.low[axis], world.high[axis])
            is_at_rest &= states[later, axis] == states[now, axis]
            if not gap <= 0:
                strayed += gap / (world.view_high[axis] - world.view_low[axis]) if gap > 0 else 1.0
        plan.strays[index, later] = strayed
    plan.counts[CANDIDATE, index] = min(progress.stop + 3, progress.count)  # the rest are idle
    return began
