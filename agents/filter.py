"""The controller as a safety filter around any policy."""

import sys
from typing import Any

import gymnasium as gym
from gymnasium.utils import RecordConstructorArgs

from stlt_gym.compiled import Array
from stlt_gym.errors import StltError

from .guard import EpisodeGuard
from .vector_filter import VectorSafetyFilter

__all__ = ["SafetyFilter", "VectorSafetyFilter"]


class SafetyFilter(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Corrects actions after which it cannot prove that the mission will be completed.

    `info` gains `filter_intervened`, `filter_action` (the action applied), `correction`, `barrier`
    and `certified`.

    `reset` raises `PlanError` if the method cannot fly from the start. Given a native vector
    environment, this returns a `VectorSafetyFilter`; given a team's `ParallelEnv`, another.

    Args:
        env: A mission's environment. Wrappers that change actions or endings go outside the filter.
        method: "certified" or "paper".
        correction_penalty: Taken off the reward, times the squared size of each correction.
        **options: The method's own, listed in docs/agents.md.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(env, gym.vector.VectorEnv):
            return VectorSafetyFilter(env, *arguments, **options)
        if isinstance(env, getattr(sys.modules.get("pettingzoo"), "ParallelEnv", ())):
            from .team_filter import TeamSafetyFilter

            return TeamSafetyFilter(env, *arguments, **options)
        if isinstance(env, getattr(sys.modules.get("pettingzoo"), "AECEnv", ())):
            raise StltError(
                "The filter needs all the robots' actions at once. Filter the ParallelEnv first: "
                "parallel_to_aec(SafetyFilter(env))."
            )
        return super().__new__(cls)

    def __init__(
        self,
        env: gym.Env[Any, Any],
        method: str = "certified",
        *,
        correction_penalty: float = 0.0,
        **options: Any,
    ) -> None:
        RecordConstructorArgs.__init__(
            self, method=method, correction_penalty=correction_penalty, **options
        )
        self._guard = EpisodeGuard(env, method, correction_penalty, options)
        gym.Wrapper.__init__(self, env)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._guard.begin()
        return observation, self._guard.report(info)

    def action_masks(self) -> Array:
        """With discrete inputs: a flag for each value of each, true if it is sure to be applied."""
        return self._guard.action_masks()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        guard = self._guard
        observation, reward, terminated, truncated, info = self.env.step(guard.screen(action))
        guard.take_in(terminated, truncated, [info])
        guard.report(info)
        if guard.penalty and info["filter_intervened"]:
            reward = float(reward) - guard.penalty * guard.controller.penalties().item()
        if terminated or truncated:
            guard.follow_reset(info)
        return observation, float(reward), terminated, truncated, info
