"""The planners. Each is a generator that writes trials into a `Problem`, and yields after each.

It is resumed only if the checker refused the trial, and it stops when its share of work is spent.
"""

import math
from collections.abc import Iterator

import numpy as np

from stlt_gym.compiled import Array

from ..checker.steps import EVERYONE
from .calibration import match_actions
from .problem import Problem
from .roadmap import RULES
from .shortfall import MET
from .steering import LINEAR, STILL

Trials = Iterator[None]

_ITERATIONS = 4  # between two updates of the penalties
_EFFORT = 3e-7  # the weight of an action; a clause's whole scale weighs 1
_INERTIA = 0.02, 2e-4  # the weights of a change in a state, across its range, and in an action
_GUIDANCE = 3.0  # the first weight of a sketch's positions
_FIRST_DAMPING = 60.0  # of a path that is far from the dynamics, lest the first rollout tumble
_WINDOWS, _SHORTEST_WINDOW = 10, 24  # of a receding horizon: in a mission, and its steps
_BACKOFF = 0.004  # of a state's range
_WHIMS, _FAR_OFF = 1, 0.05  # how often a stuck path, this far from met, gets random obligations
_FRUITLESS = 6  # updates that bring no gain, after which the optimiser gives up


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
    job["grace"] = min(8 * len(problem.counts), trials) if is_warm else min(4 * trials, 400)
    job["delays"] = (1 if is_warm else problem.stops.shape[1]) * (
        problem.style.leaves_slack > glides
    )
    job["movable"] = problem.movable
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
    for attempt in range(3):
        before = problem.budget
        shortfall = _search(problem, work, problem.style.pace, False, is_warm)
        problem.follows_routes, work = True, work - (before - problem.budget)
        if shortfall < MET or not (is_warm or problem.style.is_robust):
            yield
        if shortfall >= MET:
            return
        # The samples were right but the proof failed, so the routes need more room.
        axes = [axis for axes in problem.layout.positions for axis in axes]
        needed = np.quantile(np.linalg.norm(problem.spread[problem.step :, axes], axis=1), 0.9)
        unit = min(problem.layout.clearances)
        needed /= math.sqrt(len(problem.counts))
        room = max(needed, problem.style.room + 0.05 * unit * (attempt + 1))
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
            path, rest = states[problem.first :, own], _rest(problem)[list(robot.inputs)]
            matched = match_actions(mission.model, robot, axes, problem.parameters, path, rest)
            actions[problem.first : -1, robot.inputs] = matched
            problem.budget -= 200 + 5 * len(path)


def guess(problem: Problem, attempt: int) -> bool:
    """A path from nothing: at rest, or under smooth noise. Returns whether it has gaps."""
    trial, first, rng = problem.trial, problem.first, np.random.default_rng(attempt)
    trial.states[first:], trial.actions[first:] = trial.states[first], _rest(problem)
    if attempt % 3:
        steps = np.arange(len(trial.actions) - first)[:, None]
        periods = len(steps) * 0.05 ** rng.random((3, 1, trial.actions.shape[1]))
        waves = np.sin(math.tau * (steps / periods + rng.random(periods.shape))).sum(axis=0)
        trial.actions[first:] = np.clip(trial.actions[first:] + rng.random() * waves, -1, 1)
        if problem.simulate():
            return False
        trial.states[first:] = trial.states[first]
    return True


def _rest(problem: Problem) -> Array:
    actions = np.zeros(len(problem.mission.inputs))
    for robot, rest in zip(problem.mission.robots, problem.controllers["rest"], strict=True):
        actions[list(robot.inputs)] = rest[len(robot.states) :][: len(robot.inputs)]
    return actions.clip(-1, 1)


def optimise(
    problem: Problem,
    work: float,
    has_gaps: bool = False,
    is_guided: bool = False,
    whim: float | None = None,
) -> Trials:
    """Bend the trial's path to its obligations, by iterative LQR with shifted penalties.

    If it `is_guided`, it first keeps near its positions. With a `whim`, the obligations are chosen
    from the path as it is, and not taken as they stand.
    """
    trial, descent, count = problem.trial, problem.descent, len(problem.step_radii)
    settings, outlines, limit = descent.settings[0], problem.layout.outlines, problem.budget - work
    limit = max(limit, 0.0)
    if (
        problem.first >= problem.mission.steps
        or problem.budget - limit < 2 * problem.iteration_cost
    ):
        return
    if problem.movable != EVERYONE and problem.follows_routes:  # it would move them all
        return
    problem.follows_routes = False
    if whim is not None:
        problem.claims["end"] = problem.choose_obligations(problem.step, whim)
    _prepare(problem, has_gaps, is_guided, is_guided or whim is not None)
    reads, coming = problem.layout.reads[:, :count].T * 1.0, slice(problem.first + 1, None)
    shifts, pushes = np.zeros(descent.floors.shape), np.zeros(trial.states.shape)
    ramp = np.minimum((np.arange(len(shifts)) - problem.step) / 6, 1.0)[:, None]
    low, high = problem.mission.bounds.T.copy()
    low[problem.mission.model.angles], high[problem.mission.model.angles] = -math.inf, math.inf
    least, fruitless, extra, whims = math.inf, 0, 1.0, 0
    for update in range(1000):
        iterations = min(_ITERATIONS, int((problem.budget - limit) / problem.iteration_cost))
        if iterations < 1 or fruitless > _FRUITLESS:
            return
        room = outlines["slope"] * np.sqrt(problem.spread[:, :count] ** 2 @ reads)
        floors = room + (extra * ramp) * outlines["floor"]
        descent.floors[:] = floors + outlines["comfort"] / 2 * ramp + shifts
        descent.backoffs[:, count:] = problem.spread[:, count:].clip(max=0.9)
        inside = (
            problem.spread[:, :count] + (extra - 1) * _BACKOFF / 2 * problem.sides[:count] * ramp
        )
        descent.backoffs[:, :count] = inside + _BACKOFF * problem.sides[:count] * ramp + pushes
        if is_guided and update == 0 and problem.layout.has_inertia:
            _recede(problem)
        settings["iterations"], settings["end"] = iterations, problem.claims["end"][0]
        problem.descend()
        problem.budget -= 150 + problem.iteration_cost * (iterations - settings["iterations"])
        if settings["has_gaps"]:
            return
        settings["pull"][:count] *= 0.2 if update < 3 else 0.0
        coming = slice(problem.first + 1, settings["end"] + 1)
        lacks = np.nan_to_num(floors - descent.depths, neginf=-1e30)[coming]
        excesses = (np.maximum(low - trial.states, trial.states - high) + inside)[coming]
        shifts[coming] = (shifts[coming] + lacks).clip(0, outlines["scale"])
        pushes[coming] = (pushes[coming] + excesses).clip(0, problem.sides[:count] / 4)
        worst = max(
            (lacks / outlines["scale"]).max(initial=0),
            (excesses / problem.sides[:count]).max(initial=0),
        )
        fruitless, least = 0 if worst < 0.9 * least else fruitless + 1, min(least, worst)
        if worst <= 0 or (worst < 2e-3 and fruitless):
            problem.claims["end"] = problem.choose_obligations(problem.step, 0.0)
            yield
            # What failed lay between the samples, or in the tube.
            settings["points"] = 1 + 3 * (problem.terms["stride"][0] == 2)
            extra, least = (
                extra * (1.6 if worst <= 0 and not problem.style.is_robust else 1),
                math.inf,
            )
            fruitless = 0 if update < 40 else fruitless + 2
        elif fruitless == _FRUITLESS - 1 and whims < _WHIMS and worst > _FAR_OFF:
            # The path is stuck, so its obligations may fall at the wrong times.
            problem.claims["end"] = problem.choose_obligations(problem.step, 1.0)
            shifts[:], pushes[:], fruitless, least, whims = 0.0, 0.0, 0, math.inf, whims + 1
        elif update >= 2 and fruitless in (1, 3):
            problem.claims["end"] = problem.choose_obligations(problem.step, 0.0)


def _recede(problem: Problem) -> None:
    """Follow the sketch a window at a time: far ahead, a nonlinear robot's errors say nothing."""
    settings, (states, actions, *_) = problem.descent.settings[0], problem.trial
    steps, reached = problem.mission.steps, problem.first
    window = max(steps // _WINDOWS, _SHORTEST_WINDOW)
    for first in range(problem.first, steps, window // 3):
        last = min(first + window, steps)
        if reached > problem.first:
            states[reached : last + 1], actions[reached:last] = states[reached], _rest(problem)
        settings["first"], settings["last"], settings["iterations"] = first, last, _ITERATIONS
        settings["end"], settings["damping"] = min(last, problem.claims["end"][0]), 1.0
        settings["has_gaps"], reached = True, last
        problem.descend()
    settings["first"] = problem.first
    problem.budget -= 3 * _ITERATIONS * problem.iteration_cost


def _prepare(problem: Problem, has_gaps: bool, is_guided: bool, is_far: bool) -> None:
    descent, count, size = problem.descent, len(problem.step_radii), len(problem.sides)
    settings = descent.settings[0]
    settings["first"], settings["last"] = problem.first, problem.mission.steps
    settings["has_gaps"], settings["damping"] = (
        has_gaps,
        _FIRST_DAMPING if has_gaps and is_far else 1.0,
    )
    settings["points"] = 1 + 3 * (problem.layout.is_coarse and problem.terms["stride"][0] == 2)
    settings["inertia"][:count] = _INERTIA[0] / problem.sides[:count] ** 2
    settings["inertia"][count:size] = _INERTIA[1]
    settings["pull"][:count], settings["pull"][count:size] = 0.0, _EFFORT
    descent.reference[:, :count], descent.reference[:, count:] = (
        problem.trial.states,
        _rest(problem),
    )
    for axes in problem.layout.positions if is_guided else ():
        settings["pull"][axes] = _GUIDANCE / problem.sides[axes] ** 2
