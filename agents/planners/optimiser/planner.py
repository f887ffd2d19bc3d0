"""The planner that bends a path to its obligations: the method of multipliers around iterative LQR.

It needs no position, no state of rest and no affine inputs, but finds only what is near its start.
"""

import math
from dataclasses import replace

import numpy as np

from stlt_gym.compiled import bind

from ...checker.witness import Feedback
from ..obligations import reconsider
from ..request import Candidate, Multipliers, Request, simulate
from ..work import CALL
from . import tuning
from .ilqr import descend, new_workspace
from .objective import Objective, Settings

_SHORTEST_PERIOD = 0.05  # of the horizon, in a guess's waves
_ASTRAY = 3.0  # workspaces: a guess that goes further says nothing
_WHIM = 0.7  # of a guess's obligations


def optimise(request: Request, is_refused: bool = False) -> Candidate:
    """Start from the warm path, which the checker may have refused."""
    return _Descent(request, is_refused).run()


def follow_sketch(request: Request) -> Candidate:
    """Start from a warm path that is right only in its positions, and keep near them at first."""
    descent = _Descent(request)
    for axes in request.layout.positions:
        descent.settings["pull"][axes] = tuning.GUIDANCE / request.layout.sides[axes] ** 2
    if request.layout.has_inertia:
        descent.recede()
    return descent.run()


def economise(request: Request) -> Candidate:
    """Lower the effort of a warm path that meets its obligations."""
    descent, layout = _Descent(request), request.layout
    if effort := layout.effort(descent.path.actions[request.first : descent.end]):
        pull = 2 * tuning.THRIFT * layout.effort_weights / effort
        descent.settings["pull"][layout.count : len(layout.sides)] = pull
        descent.objective.reference[:, layout.count :] = layout.idle_actions
        descent.settings["damping"] = tuning.LEAST_DAMPING
    depths = np.minimum(tuning.THRIFTY_COMFORT * layout.outlines["comfort"], layout.deepest / 2)
    descent.comfort = np.maximum(descent.comfort, depths * descent.ramp)
    path = descent.run(tuning.THRIFTY_UPDATES)
    # Robustness is the least depth, so to keep more elsewhere only costs effort.
    least = descent.objective.depths[request.first + 1 : path.end + 1].min(initial=math.inf)
    if path.is_promising and least < depths.max():
        descent.comfort = np.minimum(descent.comfort, least)
        path = descent.run(tuning.THRIFTY_UPDATES)
    return path


def guess(request: Request, number: int) -> Candidate:
    """A path from nothing: at rest, or for two numbers in three under smooth noise."""
    (states, actions), first, layout = request.new_path(), request.first, request.layout
    rng, has_gaps = np.random.default_rng([request.seed, number]), True
    if number % 3:
        steps = np.arange(len(actions) - first)[:, None]
        periods = len(steps) * _SHORTEST_PERIOD ** rng.random((3, 1, actions.shape[1]))
        waves = np.sin(math.tau * (steps / periods + rng.random(periods.shape))).sum(axis=0)
        actions[first:] = np.clip(actions[first:] + rng.random() * waves, -1, 1)
        simulate(request.worlds, states, actions, first, layout.mission.steps)
        strayed = np.abs(states[first:] - states[first]) / layout.sides[: layout.count]
        has_gaps = not (np.delete(strayed, layout.model.angles, axis=1) < _ASTRAY).all()
    if has_gaps:
        states[first:] = states[first]
    path = request.read_obligations(states, actions, _WHIM if number else 0.0)
    return replace(path, has_gaps=has_gaps, work=layout.work.iteration(len(states) - first))


def carry_on(request: Request) -> Candidate:
    """Hold the given action for as long as that keeps the bounds. Afterwards the path stands."""
    (states, actions), first, mission = request.new_path(), request.first, request.layout.mission
    rest, actions[first:] = actions[-1].copy(), actions[request.step]
    simulate(request.worlds, states, actions, first, mission.steps)
    is_inside = request.layout.beyond_bounds(states[first:]) <= 0
    beyond = first + max(np.logical_and.accumulate(is_inside.all(axis=1)).sum(), 1)
    states[beyond:] = np.nan
    path = request.read_obligations(states, actions)
    states[beyond:], actions[beyond:] = states[beyond - 1], rest
    work = 2 * request.layout.work.trial(mission.steps - first)
    return replace(path, is_promising=path.end < beyond, has_gaps=True, work=work)


class _Descent:
    """One run. What a path lacks is added to the room that it is asked for, as a multiplier."""

    def __init__(self, request: Request, is_refused: bool = False) -> None:
        layout, warm = request.layout, request.warm
        assert warm is not None
        self.request, self.warm, self.layout, self.end = request, warm, layout, warm.end
        (states, actions), worlds = request.new_path(warm), request.worlds
        self.path = Feedback(states, actions, np.zeros((*actions.shape, layout.count)))
        self.rest = layout.rest_actions(request.parameters)
        by_clause = len(states), len(layout.outlines)
        self.shifts, self.pushes = np.zeros(by_clause), np.zeros(states.shape)
        self.caution = 1.0
        if is_refused and (kept := warm.multipliers):
            self.shifts[:], self.pushes[:], self.caution = kept.shifts, kept.pushes, kept.caution
        self.objective = objective = Objective(
            np.zeros(1, Settings.dtype),
            layout.outlines,
            warm.obligations.copy(),
            np.c_[states, np.tile(self.rest, (len(states), 1))],
            np.zeros((len(states), len(layout.sides))),
            *np.zeros((2, *by_clause)),
        )
        self.settings = settings = objective.settings[0]
        settings["first"], settings["last"] = request.first, layout.mission.steps
        settings["has_gaps"] = warm.has_gaps
        settings["damping"] = 1.0
        settings["pull"][layout.count : len(layout.sides)] = tuning.EFFORT
        # If the checker has refused a path, what failed lay between the samples or in the tube.
        looks_between = layout.terms["stride"][0] == 2 and (layout.is_coarse or is_refused)
        settings["points"] = tuning.POINTS if looks_between else 1
        self._ask_for_room()
        self.work, self.cost = CALL, layout.work.iteration(layout.mission.steps - request.step)
        tables, work = (worlds, layout.terms), new_workspace(worlds, self.path)
        self._descend = bind(descend, *tables, layout.scales, objective, self.path, work)
        own = states, actions, objective.obligations, request.step
        self._reconsider = bind(reconsider, *tables, request.new_ledger(), *own, later=(0.0,))

    def _ask_for_room(self) -> None:
        """The checker needs `floors` and `inside`. A path aims for some comfort beyond them."""
        layout, spread, count = self.layout, self.request.spread, self.layout.count
        ramp = np.minimum((np.arange(len(spread)) - self.request.step) / tuning.RAMP, 1.0)[:, None]
        self.ramp = ramp
        outlines, self.backoff = layout.outlines, tuning.BACKOFF * layout.sides[:count] * ramp
        self.floors = self.caution * ramp * outlines["floor"]
        if spread.any():
            widths = np.sqrt(spread[:, :count] ** 2 @ layout.reads[:, :count].T)
            self.floors += outlines["slope"] * widths
        self.comfort = outlines["comfort"] / 2 * ramp
        self.inside = spread[:, :count] + (self.caution - 1) / 2 * self.backoff
        self.objective.backoffs[:, count:] = spread[:, count:].clip(max=tuning.MOST_SPREAD)

    def run(self, least_updates: int = 0) -> Candidate:
        settings, least, fruitless, update = self.settings, math.inf, 0, 0
        while fruitless <= tuning.FRUITLESS and settings["first"] < settings["last"]:
            iterations = min(tuning.ITERATIONS, int((self.request.budget - self.work) / self.cost))
            if iterations < 1:
                break
            self._iterate(iterations)
            if settings["has_gaps"]:
                break
            update += 1
            settings["pull"][: self.layout.count] *= tuning.FADE * (update <= tuning.GUIDED)
            worst = self._update_multipliers()
            fruitless = 0 if worst < tuning.PROGRESS * least else fruitless + 1
            least = min(least, worst)
            if update >= least_updates and (worst <= 0 or (worst < tuning.NEAR and fruitless)):
                self.end = self._reconsider(0.0)
                if worst <= 0 and not self.request.style.is_robust:
                    self.caution *= tuning.CAUTION
                return self._candidate(is_promising=True)
            if update > 2 and fruitless in (1, 3):
                self.end = self._reconsider(0.0)
        return self._candidate(is_promising=False)

    def recede(self) -> None:
        """Follow a sketch a window at a time: far ahead, a nonlinear robot's errors say nothing."""
        settings, (states, actions, _), begin = self.settings, self.path, self.request.first
        steps, reached = self.layout.mission.steps, begin
        window = max(steps // tuning.WINDOWS, tuning.SHORTEST_WINDOW)
        self._impose()
        for first in range(begin, steps, window // tuning.OVERLAP):
            last = min(first + window, steps)
            if reached > begin:
                states[reached : last + 1], actions[reached:last] = states[reached], self.rest
            settings["first"], settings["last"], settings["end"] = first, last, min(last, self.end)
            settings["iterations"], settings["damping"] = tuning.ITERATIONS, 1.0
            settings["has_gaps"], reached = True, last
            self._descend()
        settings["first"] = begin
        self.work += tuning.OVERLAP * tuning.ITERATIONS * self.cost

    def _impose(self) -> None:
        self.objective.floors[:] = self.floors + self.comfort + self.shifts
        self.objective.backoffs[:, : self.layout.count] = self.inside + self.backoff + self.pushes

    def _iterate(self, iterations: int) -> None:
        self._impose()
        self.settings["iterations"], self.settings["end"] = iterations, self.end
        self._descend()
        self.work += CALL + self.cost * (iterations - self.settings["iterations"])

    def _update_multipliers(self) -> float:
        """Returns the path's worst lack, as a share of a clause's scale or a state's range."""
        layout = self.layout
        states = self.path.states
        rows = slice(self.request.first + 1, self.end + 1)
        scales, sides = layout.outlines["scale"], layout.sides[: layout.count]
        lacks = np.nan_to_num(self.floors[rows] - self.objective.depths[rows], neginf=-1e30)
        excesses = (layout.beyond_bounds(states) + self.inside)[rows]
        self.shifts[rows] = (self.shifts[rows] + lacks).clip(0, scales)
        self.pushes[rows] = (self.pushes[rows] + excesses).clip(0, tuning.BOUND_SHARE * sides)
        return max((lacks / scales).max(initial=0), (excesses / sides).max(initial=0))

    def _candidate(self, is_promising: bool) -> Candidate:
        return Candidate(
            *self.path[:2],
            self.objective.obligations,
            self.end,
            is_promising,
            bool(self.settings["has_gaps"]),
            work=self.work,
            routes=self.warm.routes,
            multipliers=Multipliers(self.shifts, self.pushes, self.caution),
        )
