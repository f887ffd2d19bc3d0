"""The planner as a teacher: it labels a state with the feedback of one way through the mission."""

import functools
from typing import Any

import numpy as np

from stlt_gym import Mission, PlanError
from stlt_gym.compiled import Array
from stlt_gym.env.episodes import Episodes
from stlt_gym.files.names import qualified
from stlt_gym.logic import formula as stl
from stlt_gym.logic.expression import Number
from stlt_gym.logic.rules import conjuncts, hurried, map_operands, rules_of, spell_out

from ..certified.replanning import HASTE
from ..controller import Controller
from ..decision import Use
from .references import Planner, Reference, follow, stacked

_STARTS = 256
# The room in a rule or a bound: of its typical size, or of the most that it can have, if less.
_STRICTER, _MOST_STRICTER = 0.08, 0.8


class Teacher:
    """It draws `count` starts, and keeps those that it finds a way from. PlanError if none."""

    def __init__(self, mission: Mission, semantics: str, count: int, seed: int) -> None:
        drawn = Episodes(count, mission, semantics=semantics)
        drawn.reset(np.arange(count), [np.random.default_rng(seed)] * count)
        self.mission, self.starts, self.parameters = mission, drawn.states, drawn.parameters
        self.goals, self.chosen = mission, np.zeros(count, int)
        self.references: Reference | None = None
        self.puts_rules_first = bool(mission.others or mission.task.is_endless)
        if self.puts_rules_first:
            rules, share = rules_of(mission.formula), HASTE[0] if mission.others else 1.0
            parts = conjuncts(mission.formula)
            goals = [hurried(part, share, mission.dt) for part in parts if part not in rules]
            if not goals:
                return
            steps = min(stl.horizon_steps(stl.all_of(*goals), mission.dt), mission.steps)
            kept = [rule for rule in rules if not mission.task.reads_others(rule)]
            self.goals = mission.part(stl.all_of(*goals, *kept), max(steps, 1))
        ours = len(mission.model.dynamics.states)
        known = self.starts[:, :ours].copy(), np.c_[self.parameters, self.starts[:, ours:]]
        references, chosen = Planner(self.goals, semantics, seed).cover(*known)
        if not references:
            raise PlanError(f"{mission.name}: no plan could be followed from any start.")
        self.references, self.chosen = stacked(references), chosen[chosen >= 0]
        self.starts, self.parameters = self.starts[chosen >= 0], self.parameters[chosen >= 0]


@functools.lru_cache(maxsize=1)
def teacher_for(mission: Mission, semantics: str, seed: int) -> Teacher:
    """For a run. `train` asks for it first, to record whether there is one."""
    return Teacher(mission, semantics, _STARTS, seed)


class Lesson:
    """The teacher beside a vector environment, whose episodes it starts."""

    def __init__(self, teacher: Teacher, env: Any) -> None:
        self.teacher, self.env, episodes = teacher, env, env.unwrapped.episodes
        self._episodes, self._rules = episodes, None
        if teacher.puts_rules_first:
            rules, options = _with_stricter_rules(teacher.mission), {"best_effort": True}
            self._rules = Controller(episodes, "certified", options, Use(True, True), mission=rules)
        self._starts, self._next = np.zeros(env.num_envs, int), 0

    def reset(self, mask: Array, seed: int | None = None) -> Array:
        """Start these episodes from the teacher's next starts. Returns all the observations."""
        teacher, count = self.teacher, np.count_nonzero(mask)
        self._starts[mask] = (self._next + np.arange(count)) % len(teacher.starts)
        self._next += int(count)
        names, drawn = teacher.mission.parameter_names, teacher.parameters[self._starts]
        options = {"reset_mask": mask, "state": teacher.starts[self._starts]}
        options |= {"parameters": dict(zip(names, drawn.T, strict=True))} if names else {}
        return self.env.reset(seed=seed, options=options)[0]

    def labels(self) -> Array:
        """The teacher's actions in [-1, 1], at the states that the episodes are in."""
        teacher, rules, (steps, states) = self.teacher, self._rules, self._episodes.forecast()
        actions = np.full(self._episodes.actions.shape, np.nan)
        if teacher.references is not None:
            ours, chosen = states[:, : len(teacher.goals.start)], teacher.chosen[self._starts]
            actions = follow(teacher.goals, teacher.references, chosen, steps, ours)
        teacher.mission.model.actions.round(actions)
        if rules is None:
            return actions
        rules.begin_new()
        rules.observe(everyone := np.arange(len(actions)))
        rules.proposed[:] = np.where(rules.decision.safe[:, None], actions, np.nan)  # or it brakes
        rules.decide(everyone)
        return rules.decision.actions.astype(float)


def _with_stricter_rules(mission: Mission) -> Mission:
    """The rules alone, and the bounds, with room: a policy cannot follow their very edge."""

    def stricter(part: stl.Formula) -> stl.Formula:
        if (spelled := spell_out(part, mission.task.regions)) is not part:
            return stricter(spelled)
        inner = part.child if isinstance(part, stl.Not) else part
        if not isinstance(inner, stl.Comparison):
            return map_operands(part, stricter)
        size = np.nanmean(np.abs(mission.task.depth(part, mission.model.samples[0])))
        room = max(min(_STRICTER * size, _MOST_STRICTER * mission.task.deepest(part)), 0.0)
        value = stl.predicate_function(inner)[0]
        relation, limit = (">", room) if inner is part else ("<", -room)
        return stl.Comparison(value, relation, Number(limit))

    rules = stl.all_of(*map(stricter, rules_of(mission.formula)))
    keys = mission.to_dict() | {"formula": str(rules)}
    keys["horizon"] = None if mission.task.is_endless else mission.horizon
    for robot, own in keys.get("robots", {"": keys}).items():
        for name in own["bounds"]:
            axis = mission.state_names.index(qualified(robot, name))
            # The start stays inside, and so does standing still.
            low, high = mission.model.bounds[axis]
            kept = [*mission.start[axis], np.clip(0, low, high)]
            room = _STRICTER * np.ptp(mission.model.workspace[axis])
            if axis not in mission.model.angles:
                own["bounds"][name] = [
                    float(min(low + room, (low + min(kept)) / 2)),
                    float(max(high - room, (high + max(kept)) / 2)),
                ]
    return Mission(keys)
