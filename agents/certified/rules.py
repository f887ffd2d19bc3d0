"""The filter for the rules and the bounds alone, for a batch of episodes."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array, bind
from stlt_gym.env.episodes import Episodes
from stlt_gym.errors import StltError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.expression import signals_in
from stlt_gym.logic.rules import rules_of
from stlt_gym.systems.motion import actions_of
from stlt_gym.systems.stepping import TIME
from stlt_gym.systems.world import World, copy_worlds

from ..checker.clauses import clauses_of, specify
from ..checker.invariance import Rule, Scene
from ..checker.proof import Claim
from ..checker.safety import Safety
from ..checker.tube import new_tube
from ..checker.witness import new_witnesses
from ..planners.layout import Layout
from .backup import new_backup
from .forecasts import Forecasts
from .rule_step import Task, keep_rules

_ROWS = 400  # the most steps in a witness
_RESERVE = 4.0  # tolerances, for a plant that differs from the model by rounding


_ANY_MISSION = {"dynamics": {"next": {"x": "x + u"}}, "inputs": {"u": [-1, 1]}, "start": {"x": 0}}


def reads_time(mission: Mission) -> bool:
    """Whether the robots' equations do. Such a step cannot be proved once for all its repeats."""
    names = {s.name for side in mission.dynamics.equations.values() for s in signals_in(side)}
    return TIME in names.difference(mission.state_names, mission.input_names)


@functools.cache
def load_kernel(is_robust: bool) -> None:
    """Ahead of need, so that a control loop never waits for it to compile."""
    mission = Mission(_ANY_MISSION, formula="G x < 1", dt=1, disturbance=0.1 * is_robust)
    RuleFilter(Episodes(1, mission), 0.0, False).is_safe_from(np.zeros(1), np.zeros(0))


@functools.lru_cache(maxsize=8)
def _lay_out(mission: Mission, margin: float) -> tuple[Layout, Array] | None:
    """The rules as a mission of their own, and when each clause is due; if they can be proved."""
    if reads_time(mission):
        return None
    found, window = rules_of(mission.formula), stl.Window(0, _ROWS * mission.dt)
    formula = stl.Always(
        window, stl.all_of(*(r.child for r in found)) if found else stl.Constant(True)
    )
    part = mission.part(formula, _ROWS, frees_time=True).focused
    specification, rules = specify(part, formula, margin), []
    for rule in found:
        first = stl.steps_within(rule.window.low, mission.dt)
        last = stl.steps_covering(rule.window.high, mission.dt)
        last = stl.FOREVER if last >= mission.steps else last  # the robot outlasts the horizon
        if (clauses := clauses_of(rule.child, part, specification)) is None:
            return None
        rules += [(clause, first, last) for clause in clauses]
    return Layout(part, specification), np.array(rules, Rule.dtype)


class _Bound(NamedTuple):
    """The kernel, and the arrays through which it is asked."""

    run: Callable[[], None]
    tasks: Array
    state: Array
    parameters: Array
    action: Array


class _Moment(NamedTuple):
    step: int
    age: int  # the steps since the others were measured
    state: Array
    parameters: Array


class RuleFilter:
    """It has one more row than there are episodes, in which a start can be tried."""

    def __init__(self, episodes: Episodes, margin: float, audit: bool) -> None:
        self.episodes, self.margin, self.audit = episodes, margin, audit
        self.mission = mission = episodes.mission
        rows, states = len(episodes.records) + 1, len(mission.dynamics.states)
        self.safeties = np.zeros(rows, Safety.dtype)
        self.safeties["step"] = self.safeties["breach"] = -1
        self.states = np.zeros((rows, _ROWS + 1, states))
        self.actions = np.zeros((rows, _ROWS + 1, len(mission.inputs)), np.float32)
        self.outlasts = mission.is_endless
        self._is_grounded = np.zeros(rows, bool)  # with a delay: see `_prove_delayed`

    @functools.cached_property
    def _kernel(self) -> _Bound | None:
        if (found := _lay_out(self.mission, self.margin)) is None:
            return None
        mission, (layout, rules) = self.mission, found
        worlds, theirs = np.zeros(2, World.dtype), len(mission.state_names) - layout.count
        worlds[0] = layout.specification.worlds[0]
        worlds[0]["is_timed"] = True  # no step repeats the one before, as the others' reach grows
        worlds[0]["predicates"]["scale"][: len(layout.outlines)] = layout.outlines["scale"]
        if mission.others:
            worlds[1] = mission.others.worlds[0]
        worlds[1]["parameters"] = len(mission.parameter_names)
        claims = np.zeros(1, Claim.dtype)
        is_robust = mission.is_uncertain or mission.actions.has_levels or layout.is_rough
        claims["is_robust"] = is_robust
        claims["reserve"][0, : layout.count] = _RESERVE * layout.step_radii * (not is_robust)
        scene = Scene(
            worlds,
            layout.terms,
            rules,
            new_backup(layout, _ROWS + 1, is_robust),
            claims,
            new_witnesses((), layout.terms, layout.count, len(mission.inputs)),
            np.zeros(len(mission.state_names)),
            np.zeros((_ROWS + 2, 2, theirs)),
            np.zeros((_ROWS + 2, 2, theirs)),
            np.zeros(3, np.int64),
        )
        tasks, parameters = np.zeros(1, Task.dtype), np.zeros(len(mission.parameter_names))
        tube = new_tube(copy_worlds(layout.specification.worlds)) if is_robust else None
        action = np.zeros(len(mission.inputs), np.float32)
        own = tasks, self.safeties, self.states, self.actions, parameters, action
        return _Bound(bind(keep_rules, scene, tube, *own), tasks, scene.state, parameters, action)

    def is_safe_from(self, state: Array, parameters: Array) -> bool:
        self.forget(-1)
        self._run(-1, _Moment(0, 0, state, parameters), False)
        return bool(self.safeties["is_safe"][-1])

    def forget(self, index: int) -> None:
        own = self.safeties[index]
        own["is_safe"], own["has_acted"], own["step"], own["breach"] = False, False, -1, -1
        self._is_grounded[index] = False

    def review(self, index: int, is_obeyed: bool) -> bool:
        """Take in where an episode is. Returns whether the rules will be kept from there."""
        self._run(index, self._moment(index), is_obeyed)
        if self.mission.delay_steps:
            self._is_grounded[index] &= (
                is_obeyed and self.safeties["is_safe"][index] and self.breach(index) is None
            )
            if not self._is_grounded[index]:
                self._prove_delayed(index)
        if self.audit and self.safeties["was_wrong"][index]:
            raise StltError(
                f"{self.mission.name}: the audit found a rule broken while `safe` was true. This "
                "is a fault in stlt-gym; please report it, with the mission."
            )
        own = self.safeties[index]
        is_over = not self.outlasts and own["step"] >= self.mission.steps
        is_grounded = self._is_grounded[index] or not self.mission.delay_steps
        return bool((own["is_safe"] and is_grounded) or (is_over and own["is_kept"]))

    def _prove_delayed(self, index: int) -> None:
        """A forecast holds only if the steps to it are proved. So go through them again."""
        assert isinstance(forecasts := self.episodes, Forecasts)
        (step, delay, _, parameters), own = self._moment(index), self.safeties[index]
        breach = own["breach"], own["excess"]
        delayed = actions_of(self.mission.inputs, forecasts.real.queues[index]).astype(np.float32)
        self.forget(index)
        for age, state in enumerate(forecasts.paths[index]):
            self._run(index, moment := _Moment(step - delay + age, age, state, parameters), True)
            if age < delay and not (own["is_safe"] and self._passes(index, moment, delayed[age])):
                self.forget(index)
                self._run(index, self._moment(index), False)
                break
        else:
            self._is_grounded[index] = own["is_safe"]
        own["breach"], own["excess"] = breach

    def allows(self, index: int, action: Array) -> bool:
        """Whether `filter` would leave an action alone."""
        for rows in (self.safeties, self.states, self.actions):
            rows[-1] = rows[index]
        return self._passes(-1, self._moment(index), action)

    def _passes(self, index: int, moment: _Moment, action: Array) -> bool:
        return np.array_equal(self._filter(index, moment, action, False), action)

    def filter(self, index: int, proposal: Array, may_escape: bool) -> Array:
        """The action to apply, after a `review`. An input that is not finite is the backup's."""
        return self._filter(index, self._moment(index), proposal, may_escape)

    def _filter(self, index: int, moment: _Moment, proposal: Array, may_escape: bool) -> Array:
        action = np.where(np.isfinite(proposal), proposal.clip(-1, 1), math.nan)
        if self._kernel is None:
            self.mission.actions.round(action := np.nan_to_num(action))
            return action
        self._kernel.action[:] = action
        self._run(index, moment, True, True, may_escape)
        return self._kernel.action

    def breach(self, index: int) -> dict[str, Any] | None:
        axis, excess = self.safeties["breach"][index], float(self.safeties["excess"][index])
        if axis < 0:
            return None
        return {"state": self.mission.state_names[axis], "excess": excess / self.mission.dt}

    def path(self, index: int) -> Array:
        own = self.safeties[index]
        return self.states[index, own["row"] : own["end"] + 1]

    def _moment(self, index: int) -> _Moment:
        episodes, age = self.episodes, self.mission.delay_steps
        return _Moment(
            episodes.records["step"][index], age, episodes.states[index], episodes.parameters[index]
        )

    def _run(
        self,
        index: int,
        moment: _Moment,
        is_obeyed: bool,
        filters: bool = False,
        may_escape: bool = False,
    ) -> None:
        if (own := self._kernel) is not None:
            horizon = stl.FOREVER if self.mission.is_endless else self.mission.steps
            own.tasks[0] = (
                index,
                *moment[:2],
                is_obeyed,
                filters,
                may_escape,
                horizon,
                self.outlasts,
            )
            own.state[:], own.parameters[:] = moment.state, moment.parameters
            own.run()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kernel"}
