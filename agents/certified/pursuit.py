"""Rules first: for a mission with others, or with no end. The goals are pursued within the rules.

A certified controller steers for the goals, on a copy of the episode that has our robots alone.
Others may hold it up, so it aims for earlier deadlines, and for the next ones if it misses those.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.episodes import ONLY, Episodes
from stlt_gym.env.taken import TakenEpisodes
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.program import FALSE, OPEN, TRUE
from stlt_gym.logic.rules import conjuncts, rules_of
from stlt_gym.render.scene import Overlay
from stlt_gym.systems.motion import actions_of

from ..checker.clauses import map_operands
from ..controller import Controller
from .advice import explain_unsafe
from .controller import CertifiedController, Options
from .rules import RuleFilter

HASTE = (0.55, 0.7, 0.8, 0.9, 1.0)  # shares of each window in which a goal is to be met
_HASTY_PLANNING, _LATE_PLANNING = 0.3, 0.03  # seconds: for earlier deadlines, and within an episode


def _hurried(part: stl.Formula, share: float, dt: float) -> stl.Formula:
    part = map_operands(part, lambda operand: _hurried(operand, share, dt))
    if not isinstance(part, stl.Eventually | stl.Until) or part.window.high == math.inf:
        return part
    first, last = part.window.steps(dt)
    high = max((first + math.ceil(share * (last - first))) * dt, part.window.low)
    return replace(part, window=replace(part.window, high=min(high, part.window.high)))


def _reads_others(mission: Mission, part: stl.Formula) -> bool:
    return not mission.signals_of(part).isdisjoint(
        mission.state_names[len(mission.dynamics.states) :]
    )


def list_goals(mission: Mission) -> list[stl.Formula]:
    rules = rules_of(mission.formula)
    return [part for part in conjuncts(mission.formula) if part not in rules]


@functools.lru_cache(maxsize=32)
def goals_of(mission: Mission, share: float) -> Mission:
    """With the rules that read no other. To a goal, the others stand still."""
    goals = [_hurried(goal, share, mission.dt) for goal in list_goals(mission)]
    steps = min(stl.horizon_steps(stl.all_of(*goals), mission.dt), mission.steps)
    kept = [rule for rule in rules_of(mission.formula) if not _reads_others(mission, rule)]
    return mission.part(stl.all_of(*goals, *kept), max(steps, 1))


class _Pursuit:
    """Of one episode's goals."""

    def __init__(self, episodes: Episodes, index: int, options: Options) -> None:
        self.episodes, self.index, self.options = episodes, index, options
        self.shares = HASTE if episodes.mission.others else HASTE[-1:]
        self.controllers: dict[int, CertifiedController] = {}  # by stage
        self.stage, self.is_running, self.is_met = 0, False, False

    @property
    def controller(self) -> CertifiedController:
        return self.controllers[self.stage]

    @property
    def has_plan(self) -> bool:
        return self.is_running and self.controller.slices[0].has_plan

    def controller_at(self, stage: int, is_filter: bool, is_late: bool) -> CertifiedController:
        mission = self.episodes.mission
        if stage not in self.controllers:
            goals = TakenEpisodes(1, goals_of(mission, self.shares[stage]))
            self.controllers[stage] = CertifiedController(goals, **vars(self.options))
        own, is_last = self.controllers[stage], stage == len(self.shares) - 1
        own.is_filter, own.is_own_plant, own.warns = is_filter, False, False
        own.best_effort = self.options.best_effort or is_late or mission.others is not None
        most = _LATE_PLANNING if is_late else math.inf if is_last else _HASTY_PLANNING
        own.planning_time = min(self.options.planning_time, most)
        return own

    def begin(self, stage: int, is_filter: bool) -> None:
        """At this stage, or at the first later one that has a plan."""
        real, index, self.is_met = self.episodes, self.index, False
        count, is_late = (
            len(real.mission.dynamics.states),
            real.records["step"][index] > real.mission.delay_steps,
        )
        for self.stage in range(stage, len(self.shares)):  # noqa: B020
            own = self.controller_at(self.stage, is_filter, is_late)
            parameters = np.r_[real.parameters[index], real.states[index, count:]]
            own.episodes.reset(
                ONLY, [np.random.default_rng(0)], real.trails[index, 0, :count], parameters
            )
            self._follow(None)
            if self.is_running:
                own.begin_new()
            if self.has_plan or self.is_met:
                return

    def _follow(self, action: Array | None) -> None:
        """Bring the copy up to the episode. `action` is that of the one step since, if known."""
        real, index, copy = self.episodes, self.index, self.controller.episodes
        assert isinstance(copy, TakenEpisodes)
        record, count = copy.records[0], copy.states.shape[1]
        while record["verdict"] == OPEN and record["step"] < real.records["step"][index]:
            sample = min(record["step"] + 1, real.mission.steps)
            inputs = real.input_trails[index, sample]
            copy.actions[0] = actions_of(real.mission.inputs, inputs) if action is None else action
            copy.take(0, real.trails[index, sample, :count])
        self.is_running = record["verdict"] == OPEN
        self.is_met = (
            record["verdict"] == TRUE and action is not None and self.controller.certified[0]
        )

    def review(self, applied: Array | None) -> None:
        own, step = self.controllers.get(self.stage), self.episodes.records["step"][self.index]
        if own is None or not self.is_running or own.episodes.records["step"][0] == step:
            return
        is_obeyed = applied is not None and np.array_equal(applied, own.applied[0])
        self._follow(applied if is_obeyed else None)
        if self.is_running and is_obeyed:
            own.review(ONLY)
        elif self.is_running:
            own.take_detour(0)
        elif own.episodes.records["verdict"][0] == FALSE:
            self._relent()

    def steer(self, proposed: Array, follow: bool) -> Array:
        """The action that keeps the goals in reach; with no plan, the proposal."""
        while self.is_running:
            self.controller.proposed[0] = proposed
            self.controller.correct(ONLY, follow)
            if self.has_plan:
                return self.controller.applied[0]
            if not self._relent():
                break
        return proposed

    def _relent(self) -> bool:
        has_next = self.stage + 1 < len(self.shares)
        if has_next:
            self.begin(self.stage + 1, self.controller.is_filter)
        return has_next


class PursuingController(Controller):
    def __init__(self, episodes: Episodes, **given: Any) -> None:
        super().__init__(episodes)
        mission, count = episodes.mission, len(episodes.records)
        self.options = options = Options.read(mission, **given)
        self.margin = options.margin
        self.rules = RuleFilter(episodes, options.margin, options.audit)
        goals = list_goals(mission)
        self._has_goals = bool(goals)
        self._can_certify = not any(_reads_others(mission, goal) for goal in goals)
        self._pursuits = [_Pursuit(episodes, index, options) for index in range(count)]
        self._was_safe = np.zeros(count, bool)  # at every step so far

    def rehearse(self, state: Array, parameters: Array) -> None:
        self.rules.outlasts |= self.outlasts
        if not self.options.best_effort and not self.rules.is_safe_from(state, parameters):
            raise PlanError(explain_unsafe(self.episodes.mission, state))
        if self._has_goals and not self.episodes.mission.others:
            self._pursuits[0].controller_at(0, self.is_filter, False).rehearse(state, parameters)

    def begin(self, index: int) -> None:
        episodes = self.episodes
        start = (
            episodes.trails[index, 0] if episodes.mission.delay_steps else episodes.states[index]
        )
        self.rehearse(start, episodes.parameters[index])
        self.rules.forget(index)
        if self._has_goals:
            self._pursuits[index].begin(0, self.is_filter)
        self._was_safe[index] = True
        self.review_rules(index, False)

    def correct(self, indices: Array, follow: bool) -> None:
        for index in indices.tolist():
            self._review(index, np.array_equal(self.applied[index], self.episodes.actions[index]))
            wanted = np.full(self.applied.shape[1], np.nan) if follow else self.proposed[index]
            wanted = self._pursuits[index].steer(wanted, follow)
            self.apply(index, self.rules.filter(index, wanted, True), follow)

    def allows(self, index: int, action: Array) -> bool:
        pursuit = self._pursuits[index]
        is_planned = not pursuit.has_plan or pursuit.controller.allows(0, action)
        return is_planned and self.rules.allows(index, action)

    def own_action(self, index: int) -> Array:
        pursuit = self._pursuits[index]
        return pursuit.controller.own_action(0) if pursuit.has_plan else super().own_action(index)

    def review(self, indices: Array) -> None:
        for index in indices.tolist():
            self._review(index, True)

    def reread(self, index: int) -> None:
        self._review(index, False)

    def outlast(self, index: int, follow: bool) -> None:
        self._pursuits[index].is_running = False
        self.correct(np.array([index]), follow)

    def _review(self, index: int, is_obeyed: bool) -> None:
        self._pursuits[index].review(self.applied[index] if is_obeyed else None)
        self.review_rules(index, is_obeyed)

    def review_rules(self, index: int, is_obeyed: bool) -> None:
        record = self.episodes.records[index]
        self.keeps_rules[index] = self.rules.review(index, is_obeyed)
        self.breaches[index] = self.rules.breach(index)
        self._was_safe[index] &= self.keeps_rules[index] and self.breaches[index] is None
        is_done = not self._has_goals or (self._can_certify and self._pursuits[index].is_met)
        self.certified[index] = self._was_safe[index] and is_done and record["verdict"] != FALSE

    def overlay(self, index: int) -> Overlay:
        if not self.safe[index]:
            return Overlay(label="not safe")
        path, count = self.rules.path(index), len(self.episodes.mission.dynamics.states)
        others = np.tile(self.episodes.states[index, count:], (len(path), 1))
        return Overlay(
            label="certified" if self.certified[index] else "safe", plan=np.c_[path, others]
        )
