"""The safety filter for the native vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.vector import MissionVectorEnv, add_info
from stlt_gym.errors import StltError

from .decision import NO_BREACH
from .guard import Guard, Outcome
from .masks import action_masks


class VectorSafetyFilter(gym.vector.VectorWrapper):
    """`SafetyFilter` for the environment that `gym.make_vec` builds, on all cores."""

    def __init__(
        self,
        env: gym.vector.VectorEnv,
        method: str = "certified",
        *,
        correction_penalty: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, MissionVectorEnv):
            raise StltError(
                "This filters the native vector environment, gym.make_vec(id, num_envs). With "
                'vectorization_mode="sync" or "async", pass wrappers=[SafetyFilter] instead.'
            )
        self._base, self._guard = env.unwrapped, Guard(env, method, correction_penalty, options)
        self._everyone = np.ones(self.num_envs, bool)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._report(infos, self._guard.controller.begin_new())
        return observations, infos

    def action_masks(self) -> Array:
        """`SafetyFilter`'s, with a row for each environment."""
        controller, sizes = self._guard.controller, self._guard.actions.sizes
        self._base.require_running()
        controller.begin_new()
        return np.array(
            [
                np.ones(sum(sizes), bool) if has_ended else action_masks(controller, index)
                for index, has_ended in enumerate(self._base.ended)
            ]
        )

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        guard, controller, base = self._guard, self._guard.controller, self._base
        base.require_running()
        controller.begin_new()
        guard.actions.read(actions, controller.proposed)
        moving, steps = ~base.ended, base.steps_made
        controller.decide(moving.nonzero()[0])
        observations, rewards, terminated, truncated, infos = self.env.step(
            guard.actions.encode(guard.decision.actions)
        )
        was_reset = base.episodes.records["serial"] != controller.serials
        real = Outcome(
            base.steps_made - steps, moving, base.episodes.actions, base.verdicts, was_reset
        )
        told = [(infos, ~was_reset), (infos.get("final_info", {}), moving & was_reset)]
        guard.audit(real, terminated, truncated, told)
        if guard.penalty:
            rewards = rewards - guard.penalty * controller.penalties() * moving
        if "final_info" in infos:
            self._report(infos["final_info"], infos["_final_info"])
        controller.begin_new()
        self._report(infos, self._everyone)
        return observations, rewards, terminated, truncated, infos

    def _report(self, infos: dict[str, Any], mask: Array) -> None:
        guard, decision = self._guard, self._guard.decision
        own = {
            "filter_intervened": decision.corrections > 0,
            "filter_action": guard.actions.encode(decision.actions),
        }
        if guard.is_team:
            names = map(guard.controller.changed_names, range(self.num_envs))
            own["filter_changed"] = np.fromiter(names, object, self.num_envs)
        for key, values in (own | guard.columns()).items():
            add_info(infos, key, values.copy(), mask)
        if np.count_nonzero(breached := mask & (decision.breaches != NO_BREACH)):
            infos["breach"], infos["_breach"], mission = {}, breached, self._base.mission
            states = np.array(mission.state_names, object)[decision.breaches]
            add_info(infos["breach"], "state", states, breached)
            add_info(infos["breach"], "excess", decision.excesses / mission.dt, breached)
