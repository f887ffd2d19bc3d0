"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.vector import MissionVectorEnv
from stlt_gym.errors import StltError, missing_extra

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError:
    raise missing_extra("rl", "Learning") from None

__all__ = ["SB3VecEnv"]


class SB3VecEnv(VecEnv):
    """Adapts `gym.make_vec(...)`, filtered or not. Wrap it in `VecMonitor` for episode logs.

    It switches the environment to same-step autoreset, which is what `VecEnv` promises.
    """

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        base = env.unwrapped
        if not isinstance(base, MissionVectorEnv):
            raise StltError(f"SB3VecEnv adapts gym.make_vec(id, num_envs), not {env}.")
        base.autoreset_mode = base.metadata["autoreset_mode"] = gym.vector.AutoresetMode.SAME_STEP
        self.env, self._actions = env, np.zeros(0)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Array:
        seeds: Any = self._seeds
        observations, infos = self.env.reset(seed=seeds, options=_merged(self._options))
        self.reset_infos = _as_dicts(infos, self.num_envs)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, infos = self.env.step(self._actions)
        dones, dicts = terminated | truncated, _as_dicts(infos, self.num_envs)
        if dones.any():
            finals = _as_dicts(infos["final_info"], self.num_envs)
            for index in np.flatnonzero(dones):
                self.reset_infos[index], dicts[index] = dicts[index], finals[index]
                dicts[index]["terminal_observation"] = infos["final_obs"][index]
                dicts[index].setdefault("is_success", False)
        for info, is_cut in zip(dicts, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = is_cut
        return observations, rewards.astype(np.float32), dones, dicts

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Array | None]:
        frames: Any = self.env.render()
        return frames or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        owner = self.env if hasattr(self.env, attr_name) else self.env.unwrapped
        return [getattr(owner, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise StltError("These environments share one object, so set the attribute on all.")
        setattr(self.env, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any
    ) -> list[Any]:
        """Calls the method once, as the environments share one object."""
        result = self.get_attr(method_name, 0)[0](*method_args, **method_kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def _merged(options: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """One dict of options, with a row of each value for each environment."""
    if any(set(own) != set(options[0]) for own in options):
        raise StltError("Give every environment the same reset options; their values may differ.")
    return {key: [own[key] for own in options] for key in options[0]}


def _as_dicts(infos: dict[str, Any], count: int) -> list[dict[str, Any]]:
    dicts: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in infos.items():
        if not key.startswith(("_", "final_")) and not isinstance(values, dict):
            items = values.tolist() if values.ndim == 1 else values
            for info, item, is_given in zip(dicts, items, infos["_" + key].tolist(), strict=True):
                if is_given:
                    info[key] = item
    return dicts
