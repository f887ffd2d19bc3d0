"""The planner that bends any path to its obligations: iterative LQR with shifted penalties."""

import itertools
import math

import numpy as np

from stlt_gym.compiled import Array

from .problem import Problem, Trials

_ITERATIONS = 4  # between two updates of the penalties
_UPDATE_COST = 150.0  # microseconds
_EFFORT = 3e-7  # the weight of an action; a clause's whole scale weighs 1
_INERTIA = 0.02, 2e-4  # the weights of a change in a state, across its range, and in an action
_GUIDANCE, _FADE, _GUIDED = 3.0, 0.2, 3  # a sketch's weight, which fades over so many updates
_FIRST_DAMPING = 60.0  # of a path that is far from the dynamics, lest the first rollout tumble
_WINDOWS, _SHORTEST_WINDOW = 10, 24  # of a receding horizon: in a mission, and its steps
_POINTS = 4  # in a step that is too coarse to be judged by its end
_BACKOFF = 0.004  # of a state's range, from its bounds
_MOST_SPREAD = 0.9  # of an action's half range, left to feedback
_RAMP = 6  # steps over which room is asked for, since the present state may have none
_CAUTION = 1.6  # the growth of that room, each time that the checker refuses a path that had it
_PROGRESS = 0.9  # an update is fruitless unless the worst lack falls below this share
_FRUITLESS = 6  # such updates in a row, after which it gives up
_RECONSIDER = (1, 3)  # and after which it chooses the obligations anew
_NEAR, _FAR_OFF = 2e-3, 0.05  # a lack that the checker may accept, and one that shows a wrong time
_MOST_REFUSALS = 40  # updates within which a refusal is a reason to go on


class _Penalties:
    """The room that a path is asked for. What it lacks is added, as a multiplier would be."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.count, self.caution = problem, len(problem.step_radii), 1.0
        self.reads = problem.layout.reads[:, : self.count].T * 1.0
        self.shifts = np.zeros(problem.descent.floors.shape)
        self.pushes = np.zeros(problem.trial.states.shape)
        self.ramp = np.minimum((np.arange(len(self.shifts)) - problem.step) / _RAMP, 1.0)[:, None]
        self.bounds = problem.mission.bounds.copy()
        self.bounds[problem.mission.model.angles] = -math.inf, math.inf

    def impose(self) -> None:
        problem, count, ramp = self.problem, self.count, self.ramp
        descent, outlines, spread = problem.descent, problem.layout.outlines, problem.spread
        backoff = _BACKOFF * problem.sides[:count] * ramp
        self.floors = outlines["slope"] * np.sqrt(spread[:, :count] ** 2 @ self.reads)
        self.floors += self.caution * ramp * outlines["floor"]
        self.inside = spread[:, :count] + (self.caution - 1) / 2 * backoff
        descent.floors[:] = self.floors + outlines["comfort"] / 2 * ramp + self.shifts
        descent.backoffs[:, :count] = self.inside + backoff + self.pushes
        descent.backoffs[:, count:] = spread[:, count:].clip(max=_MOST_SPREAD)

    def update(self) -> float:
        """Returns the path's worst lack, as a share of a clause's scale or a state's range."""
        problem, (low, high) = self.problem, self.bounds.T
        states, scales = problem.trial.states, problem.layout.outlines["scale"]
        rows, sides = slice(problem.first + 1, problem.claims["end"][0] + 1), problem.sides
        lacks = np.nan_to_num(self.floors - problem.descent.depths, neginf=-1e30)[rows]
        excesses = (np.maximum(low - states, states - high) + self.inside)[rows]
        self.shifts[rows] = (self.shifts[rows] + lacks).clip(0, scales)
        self.pushes[rows] = (self.pushes[rows] + excesses).clip(0, sides[: self.count] / 4)
        return max((lacks / scales).max(initial=0), (excesses / sides[: self.count]).max(initial=0))


def optimise(
    problem: Problem,
    work: float,
    has_gaps: bool = False,
    is_guided: bool = False,
    whim: float | None = None,
) -> Trials:
    """Start from the trial's path. If it `is_guided`, keep near its positions at first.

    With a `whim`, the obligations are chosen from the path, and not taken as they stand.
    """
    limit, cost = max(problem.budget - work, 0.0), problem.iteration_cost
    if problem.first >= problem.mission.steps or problem.budget - limit < 2 * cost:
        return
    problem.follows_routes = False
    if whim is not None:
        _choose(problem, whim)
    _prepare(problem, has_gaps, is_guided, is_far=is_guided or whim is not None)
    settings, penalties = problem.descent.settings[0], _Penalties(problem)
    least, fruitless, has_gambled = math.inf, 0, False
    for update in itertools.count():
        iterations = min(_ITERATIONS, int((problem.budget - limit) / cost))
        if iterations < 1 or fruitless > _FRUITLESS:
            return
        penalties.impose()
        if is_guided and update == 0 and problem.layout.has_inertia:
            _recede(problem)
        settings["iterations"], settings["end"] = iterations, problem.claims["end"][0]
        problem.descend()
        problem.budget -= _UPDATE_COST + cost * (iterations - settings["iterations"])
        if settings["has_gaps"]:
            return
        settings["pull"][: penalties.count] *= _FADE if update < _GUIDED else 0.0
        worst = penalties.update()
        fruitless, least = 0 if worst < _PROGRESS * least else fruitless + 1, min(least, worst)
        if worst <= 0 or (worst < _NEAR and fruitless):
            _choose(problem, 0.0)
            yield
            # What failed lay between the samples, or in the tube.
            settings["points"] = _points(problem)
            penalties.caution *= _CAUTION if worst <= 0 and not problem.style.is_robust else 1
            fruitless, least = 0 if update < _MOST_REFUSALS else fruitless + 2, math.inf
        elif fruitless == _FRUITLESS - 1 and worst > _FAR_OFF and not has_gambled:
            _choose(problem, 1.0)
            penalties.shifts[:], penalties.pushes[:] = 0.0, 0.0
            fruitless, least, has_gambled = 0, math.inf, True
        elif update >= 2 and fruitless in _RECONSIDER:
            _choose(problem, 0.0)


def rest_actions(problem: Problem) -> Array:
    actions = np.zeros(len(problem.mission.inputs))
    for robot, rest in zip(problem.mission.robots, problem.controllers["rest"], strict=True):
        actions[list(robot.inputs)] = rest[len(robot.states) :][: len(robot.inputs)]
    return actions.clip(-1, 1)


def _choose(problem: Problem, whim: float) -> None:
    problem.claims["end"] = problem.choose_obligations(problem.step, whim)


def _points(problem: Problem) -> int:
    return _POINTS if problem.terms["stride"][0] == 2 else 1


def _prepare(problem: Problem, has_gaps: bool, is_guided: bool, is_far: bool) -> None:
    descent, count, size = problem.descent, len(problem.step_radii), len(problem.sides)
    settings = descent.settings[0]
    settings["first"], settings["last"] = problem.first, problem.mission.steps
    settings["has_gaps"] = has_gaps
    settings["damping"] = _FIRST_DAMPING if has_gaps and is_far else 1.0
    settings["points"] = _points(problem) if problem.layout.is_coarse else 1
    settings["inertia"][:count] = _INERTIA[0] / problem.sides[:count] ** 2
    settings["inertia"][count:size] = _INERTIA[1]
    settings["pull"][:count], settings["pull"][count:size] = 0.0, _EFFORT
    descent.reference[:, :count] = problem.trial.states
    descent.reference[:, count:] = rest_actions(problem)
    if is_guided:
        for axes in problem.layout.positions:
            settings["pull"][axes] = _GUIDANCE / problem.sides[axes] ** 2


def _recede(problem: Problem) -> None:
    """Follow the sketch a window at a time: far ahead, a nonlinear robot's errors say nothing."""
    settings, (states, actions, *_) = problem.descent.settings[0], problem.trial
    steps, reached, overlap = problem.mission.steps, problem.first, 3
    window = max(steps // _WINDOWS, _SHORTEST_WINDOW)
    for first in range(problem.first, steps, window // overlap):
        last = min(first + window, steps)
        if reached > problem.first:
            states[reached : last + 1] = states[reached]
            actions[reached:last] = rest_actions(problem)
        settings["first"], settings["last"], settings["iterations"] = first, last, _ITERATIONS
        settings["end"], settings["damping"] = min(last, problem.claims["end"][0]), 1.0
        settings["has_gaps"], reached = True, last
        problem.descend()
    settings["first"] = problem.first
    problem.budget -= overlap * _ITERATIONS * problem.iteration_cost
