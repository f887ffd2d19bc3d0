"""The planner that follows routes, and the first paths that the optimiser starts from."""

import math

import numpy as np

from .calibration import match_actions
from .optimiser import rest_actions
from .problem import Problem, Trials
from .roadmap import RULES
from .shortfall import MET
from .steering import LINEAR, STILL

_GRACE = 400  # the most trials spent on relaxing a first plan
_WARM_GRACE = 8  # and for each robot, on a later one
_ATTEMPTS = 3  # at routes whose samples are right but whose proof fails
_MORE_ROOM = 0.05  # of a clearance, after each
_USUAL = 0.9  # the quantile of a tube's width that routes leave room for
_MATCHING_COST = 200.0, 5.0  # microseconds, and for each step


def can_steer(problem: Problem) -> bool:
    return bool((problem.controllers["kind"] >= LINEAR).all())


def can_sketch(problem: Problem) -> bool:
    return bool((problem.controllers["kind"] != STILL).any())


def stay(problem: Problem) -> None:
    """Make each itinerary one stop, where the robot is."""
    problem.counts[:] = 1
    problem.stops[:, 0] = np.zeros((), problem.stops.dtype)
    layout = problem.layout
    for stop, axes, clearance in zip(
        problem.stops[:, 0], layout.positions, layout.clearances, strict=True
    ):
        stop["point"][: len(axes)] = problem.trial.states[problem.first, axes]
        stop["tolerance"], stop["clause"], stop["keep"] = 2 * clearance, -1, RULES
        stop["clearance"], stop["pace"] = clearance, problem.pace


def _search(problem: Problem, work: float, pace: float, glides: bool, is_warm: bool) -> float:
    job, cost = problem.itineraries.searches[0], problem.trial_cost
    trials = max(int(min(work, problem.budget) / cost), 2)
    job["step"], job["first"], job["trials"] = problem.step, problem.first, trials
    job["pace"], job["glides"], job["is_warm"] = pace, glides, is_warm
    job["grace"] = (
        min(_WARM_GRACE * len(problem.counts), trials) if is_warm else min(4 * trials, _GRACE)
    )
    delays = 1 if is_warm else problem.stops.shape[1]
    job["delays"] = delays if problem.style.leaves_slack and not glides else 0
    job["probe_share"] = problem.probe_cost / cost
    stops = problem.stops[:, : max(problem.counts.tolist())]
    stops["pace"] *= pace / problem.pace
    stops["shuttles"], stops["delay"], problem.pace = problem.style.shuttles, 0, pace
    shortfall = problem.search()
    problem.budget -= cost * (trials - job["trials"])
    problem.claims["end"] = job["end"]
    return shortfall


def follow_routes(problem: Problem, work: float, is_warm: bool = False) -> Trials:
    """Schedule in position, and fly that with the tracking controllers."""
    for attempt in range(_ATTEMPTS):
        before = problem.budget
        shortfall = _search(problem, work, problem.style.pace, False, is_warm)
        problem.follows_routes, work = True, work - (before - problem.budget)
        if shortfall < MET or not (is_warm or problem.style.is_robust):
            yield
        if shortfall >= MET:
            return
        # The samples were right but the proof failed, so the routes need more room.
        axes = [axis for axes in problem.layout.positions for axis in axes]
        needed = np.quantile(np.linalg.norm(problem.spread[problem.step :, axes], axis=1), _USUAL)
        unit = min(problem.layout.clearances)
        needed /= math.sqrt(len(problem.counts))
        room = max(needed, problem.style.room + _MORE_ROOM * unit * (attempt + 1))
        problem.restyle(room=room)
        problem.stops["is_routed"][:, : problem.counts.max()] = False
        if min(work, problem.budget) <= 0:
            return


def sketch(problem: Problem, work: float, pace: float) -> None:
    """Schedule as if each robot were a point that moves at will. The path obeys no dynamics."""
    stay(problem)
    _search(problem, work, pace, True, False)
    mission, (states, actions, *_) = problem.mission, problem.trial
    for robot, axes, controller in zip(
        mission.robots, problem.layout.positions, problem.controllers, strict=True
    ):
        own, count = np.array(robot.states), len(robot.states)
        if controller["kind"] == LINEAR:
            others = ~np.isin(own, axes)
            states[problem.first + 1 :, own[others]] = controller["rest"][:count][others]
        elif axes and problem.first < mission.steps:  # at rest, its inputs may seem to do nothing
            path, rest = states[problem.first :, own], rest_actions(problem)[list(robot.inputs)]
            matched = match_actions(mission.model, robot, axes, problem.parameters, path, rest)
            actions[problem.first : -1, robot.inputs] = matched
            problem.budget -= _MATCHING_COST[0] + _MATCHING_COST[1] * len(path)


def carry_on(problem: Problem) -> bool:
    """Hold the first action for as long as that keeps the bounds, and choose obligations from that.

    Returns whether it lasts until the last of them. Afterwards the path stands still.
    """
    (states, actions, *_), first, bounds = problem.trial, problem.first, problem.mission.bounds
    actions[first:] = actions[problem.step]
    problem.simulate()
    is_inside = (bounds[:, 0] <= states[first:]) & (states[first:] <= bounds[:, 1])
    is_inside[:, problem.mission.model.angles] = True
    beyond = first + max(np.logical_and.accumulate(is_inside.all(axis=1)).sum(), 1)
    states[beyond:] = np.nan
    problem.claims["end"] = end = problem.choose_obligations(problem.step, 0.0)
    states[beyond:], actions[beyond:] = states[beyond - 1], rest_actions(problem)
    problem.follows_routes, problem.budget = False, problem.budget - 2 * problem.trial_cost
    return end < beyond


def guess(problem: Problem, attempt: int) -> bool:
    """A path from nothing: at rest, or under smooth noise. Returns whether it has gaps."""
    trial, first, rng = problem.trial, problem.first, np.random.default_rng(attempt)
    trial.states[first:], trial.actions[first:] = trial.states[first], rest_actions(problem)
    if attempt % 3:
        steps = np.arange(len(trial.actions) - first)[:, None]
        periods = len(steps) * 0.05 ** rng.random((3, 1, trial.actions.shape[1]))
        waves = np.sin(math.tau * (steps / periods + rng.random(periods.shape))).sum(axis=0)
        trial.actions[first:] = np.clip(trial.actions[first:] + rng.random() * waves, -1, 1)
        if problem.simulate():
            return False
        trial.states[first:] = trial.states[first]
    return True
