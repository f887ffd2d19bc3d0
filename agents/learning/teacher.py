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
from stlt_gym.logic.rewrite import positive_normal_form
from stlt_gym.logic.rules import rules_of

from ..certified.forecasts import Forecasts
from ..certified.pursuit import HASTE, goals_of, list_goals
from ..certified.rules import RuleFilter
from ..checker.clauses import map_operands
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
        self.puts_rules_first = bool(mission.others or mission.is_endless)
        if self.puts_rules_first:
            if not list_goals(mission):
                return
            self.goals = goals_of(mission, HASTE[0] if mission.others else 1.0)
        ours = len(mission.dynamics.states)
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
        self._seen = Forecasts(episodes) if teacher.mission.is_estimated else episodes
        self._rules = RuleFilter(self._seen, 0.0, False) if teacher.puts_rules_first else None
        if self._rules is not None:
            self._rules.mission = _with_stricter_rules(teacher.mission)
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
        teacher, seen, mission = self.teacher, self._seen, self.teacher.mission
        if isinstance(seen, Forecasts):
            seen.update(np.arange(self.env.num_envs))
        actions = np.full(seen.actions.shape, np.nan)
        if teacher.references is not None:
            states, chosen = (
                seen.states[:, : len(mission.dynamics.states)],
                teacher.chosen[self._starts],
            )
            actions = follow(
                teacher.goals, teacher.references, chosen, seen.records["step"], states
            )
        mission.actions.round(actions)
        if self._rules is None:
            return actions
        for index in range(len(actions)):
            self._rules.forget(index)
            wanted = actions[index] if self._rules.review(index, False) else np.nan * actions[index]
            actions[index] = self._rules.filter(index, wanted, False)  # with no witness, it brakes
        return actions


def _with_stricter_rules(mission: Mission) -> Mission:
    """The rules alone, and the bounds, with room: a policy cannot follow their very edge."""

    def stricter(part: stl.Formula) -> stl.Formula:
        inner = part.child if isinstance(part, stl.Not) else part
        if isinstance(inner, stl.Name) and isinstance(
            region := mission.regions[inner.name], stl.Formula
        ):
            return stricter(positive_normal_form(region, negated=inner is not part))
        if not isinstance(inner, stl.Comparison):
            return map_operands(part, stricter)
        size = np.nanmean(np.abs(mission.depth(part, mission.model.samples[0])))
        room = max(min(_STRICTER * size, _MOST_STRICTER * mission.deepest(part)), 0.0)
        value = stl.predicate_function(inner)[0]
        return stl.Comparison(
            value, *((">", Number(room)) if inner is part else ("<", Number(-room)))
        )

    rules = stl.all_of(*map(stricter, rules_of(mission.formula)))
    keys = mission.to_dict() | {"formula": str(rules)}
    keys["horizon"] = None if mission.is_endless else mission.horizon
    for robot, own in keys.get("robots", {"": keys}).items():
        for name in own["bounds"]:
            axis = mission.state_names.index(qualified(robot, name))
            # The start stays inside, and so does standing still.
            (low, high), kept = (
                mission.bounds[axis],
                [*mission.start[axis], np.clip(0, *mission.bounds[axis])],
            )
            room = _STRICTER * np.ptp(mission.workspace[axis])
            if axis not in mission.model.angles:
                own["bounds"][name] = [
                    float(min(low + room, (low + min(kept)) / 2)),
                    float(max(high - room, (high + max(kept)) / 2)),
                ]
    return Mission(keys)
