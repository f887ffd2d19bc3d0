"""The controller as a safety filter around any policy."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import ONLY
from stlt_gym.env.single import MissionEnv, write_action
from stlt_gym.env.vector import MissionVectorEnv, add_info
from stlt_gym.errors import StltError
from stlt_gym.render.scene import Overlay

from .controller import Controller
from .methods import make_controller


class SafetyFilter(gym.Wrapper[Any, Array, Any, Array], RecordConstructorArgs):
    """Changes an action only when the mission could not be completed after it.

    `info` gains `filter_intervened`, `filter_action` (the action applied) and `certified`.
    `reset` raises `PlanError` if the method cannot fly from the start. Given a native vector
    environment, this returns a `VectorSafetyFilter`.

    Args:
        env: A mission's environment. Wrappers that change actions go outside the filter.
        method: "certified" or "paper".
        correction_penalty: Taken off the reward, times the squared size of each correction.
        **options: The method's own, listed in docs/agents.md.
    """

    def __new__(cls, env: Any = None, *arguments: Any, **options: Any) -> Any:
        if isinstance(env, gym.vector.VectorEnv):
            return VectorSafetyFilter(env, *arguments, **options)
        return super().__new__(cls)

    def __init__(
        self,
        env: gym.Env[Any, Array],
        method: str = "certified",
        *,
        correction_penalty: float = 0.0,
        **options: Any,
    ) -> None:
        RecordConstructorArgs.__init__(
            self, method=method, correction_penalty=correction_penalty, **options
        )
        self._controller = _filtering(env, method, correction_penalty, options)
        gym.Wrapper.__init__(self, env)
        assert isinstance(env.unwrapped, MissionEnv)
        self._base, self._penalty = env.unwrapped, correction_penalty
        self._base.overlay = self._overlay
        self._serial = -1  # of the episode that the controller is ready for
        self._interventions = np.zeros(self._base.mission.steps, bool)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._begin()
        self._controller.applied[0], self._controller.intervened[0] = 0, False
        return observation, self._report(info)

    def _begin(self) -> None:
        self._controller.begin(0)
        self._serial = self._base.resets
        self._interventions[:] = False

    def step(self, action: Array) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        controller, base = self._controller, self._base
        base.require_running()
        if self._serial != base.resets:  # something inside reset it, or `reset` raised
            self._begin()
        write_action(action, controller.proposed)
        controller.correct(ONLY, follow=False)
        self._interventions[base.steps_made] = controller.intervened[0]
        observation, reward, terminated, truncated, info = self.env.step(
            controller.applied[0].copy()
        )
        if base.running and self._serial == base.resets:
            controller.review(ONLY)
        elif info.get("verdict") == "violated":
            controller.certified[0] = False
        if self._penalty:
            reward = float(reward) - self._penalty * float(controller.corrections()[0])
        return observation, float(reward), terminated, truncated, self._report(info)

    def _report(self, info: dict[str, Any]) -> dict[str, Any]:
        controller = self._controller
        info["filter_intervened"] = bool(controller.intervened[0])
        info["filter_action"] = controller.applied[0].copy()
        info["certified"] = bool(controller.certified[0])
        for key, values in controller.extra_info().items():
            info[key] = bool(values[0])
        return info

    def _overlay(self) -> Overlay:
        if self._serial != self._base.resets:
            return Overlay()
        overlay = self._controller.overlay(0)
        overlay.interventions = self._interventions[: self._base.steps_made]
        overlay.proposed = self._controller.proposed[0] if self._base.steps_made else None
        return overlay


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
        self._base, self._penalty = env.unwrapped, correction_penalty
        self._controller = _filtering(env, method, correction_penalty, options)
        self._serials = np.zeros(self.num_envs, np.int64)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._report(infos, self._begin())
        return observations, infos

    def _begin(self) -> Array:
        """Prepare for the episodes that have been reset. Returns their mask."""
        controller, serials = self._controller, self._base.episodes.records["serial"]
        fresh = serials != self._serials
        for index in np.flatnonzero(fresh).tolist():
            controller.begin(index)
            self._serials[index], controller.applied[index], controller.intervened[index] = (
                serials[index],
                0,
                False,
            )
        return fresh

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        controller, base = self._controller, self._base
        base.require_running()
        self._begin()
        write_action(actions, controller.proposed)
        moving = ~base.ended
        controller.correct(np.flatnonzero(moving), follow=False)
        observations, rewards, terminated, truncated, infos = self.env.step(
            controller.applied.copy()
        )
        if self._penalty:
            rewards = rewards - self._penalty * controller.corrections() * moving
        last = infos.get("final_info", infos)
        if "is_success" in last:
            controller.certified[terminated & ~last["is_success"]] = False
        if "final_info" in infos:
            self._report(last, infos["_final_info"])
        is_same = base.episodes.records["serial"] == self._serials
        controller.review(np.flatnonzero(is_same & ~terminated))
        self._begin()
        self._report(infos, np.ones(self.num_envs, bool))
        return observations, rewards, terminated, truncated, infos

    def _report(self, infos: dict[str, Any], mask: Array) -> None:
        controller = self._controller
        own = {
            "filter_intervened": controller.intervened,
            "filter_action": controller.applied,
            "certified": controller.certified,
        }
        for key, values in (own | controller.extra_info()).items():
            add_info(infos, key, values.copy(), mask)


def _filtering(env: Any, method: str, penalty: float, options: dict[str, Any]) -> Controller:
    if not 0 <= penalty < np.inf:
        raise StltError(f"correction_penalty must be 0 or more, not {penalty!r}.")
    controller, inner = make_controller(env, method, options), env
    while inner is not env.unwrapped:
        if isinstance(inner, gym.ActionWrapper | gym.vector.VectorActionWrapper):
            raise StltError(
                f"{type(inner).__name__} would change actions after they are checked. "
                "Put it outside the filter."
            )
        inner = inner.env
    return controller
