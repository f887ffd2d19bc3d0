"""The native vector environment as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import vector as wrappers

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import Episodes
from stlt_gym.env.vector import MissionVectorEnv
from stlt_gym.env.wrapper import plain_action
from stlt_gym.errors import StltError, missing_extra

try:
    from stable_baselines3.common.vec_env import VecEnv
except ImportError:
    raise missing_extra("rl", "Learning") from None

__all__ = ["SB3VecEnv"]

_SPACES = ("action_space", "observation_space")


class SB3VecEnv(VecEnv):
    """Adapts `gym.make_vec(...)`, filtered or not. Wrap it in `VecMonitor` for episode logs.

    `VecEnv` promises a reset in the step that ends an episode. The adapter asks for it with a
    `reset_mask`, through any wrappers, and leaves the environment's autoreset mode alone.
    """

    def __init__(self, env: gym.vector.VectorEnv) -> None:
        base = getattr(env, "unwrapped", None)
        if not isinstance(base, MissionVectorEnv):
            raise StltError(f"SB3VecEnv adapts gym.make_vec(id, num_envs), not {env}.")
        self.env, self._base, self._actions = env, base, np.zeros(0)
        self._resets_itself = base.autoreset_mode == gym.vector.AutoresetMode.SAME_STEP
        for layer in self._layers():
            if isinstance(layer, wrappers.DictInfoToList):
                raise StltError("SB3VecEnv makes its own list of infos. Remove DictInfoToList.")
            normalises = isinstance(layer, wrappers.NormalizeObservation | wrappers.NormalizeReward)
            if normalises and not self._resets_itself:
                raise StltError(
                    f"{type(layer).__name__} cannot reset one environment alone, which "
                    "Stable-Baselines3 needs. Use VecNormalize(SB3VecEnv(env)) instead."
                )
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    @property
    def episodes(self) -> Episodes:
        """What a controller that is built with this environment reads."""
        return self._base.episodes

    def reset(self) -> Array:
        seeds: Any = self._seeds
        observations, infos = self.env.reset(seed=seeds, options=_merged(self._options))
        self.reset_infos = as_dicts(infos, self.num_envs)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = plain_action(actions, self.env.action_space)

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, terminated, truncated, infos = self.env.step(self._actions)
        dones, dicts = terminated | truncated, as_dicts(infos, self.num_envs)
        if dones.any():
            if self._resets_itself:
                last, endings = infos["final_obs"], as_dicts(infos["final_info"], self.num_envs)
                starts = dicts
            else:
                last, endings, observations = observations.copy(), dicts, observations.copy()
                fresh, starts = self._reset_some(dones)
                observations[dones] = fresh[dones]
            for index in np.flatnonzero(dones):
                if "episode" in starts[index]:  # RecordEpisodeStatistics, under same-step reset
                    endings[index]["episode"] = starts[index].pop("episode")
                self.reset_infos[index], dicts[index] = starts[index], endings[index]
                dicts[index]["terminal_observation"] = last[index]
                dicts[index].setdefault("is_success", False)
        for info, is_cut in zip(dicts, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = is_cut
        return observations, rewards.astype(np.float32), dones, dicts

    def _reset_some(
        self, mask: Array, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, list[dict[str, Any]]]:
        seeds: Any = None if seed is None else [seed if chosen else None for chosen in mask]
        masked = (options or {}) | {"reset_mask": mask.copy()}
        observations, infos = self.env.reset(seed=seeds, options=masked)
        return observations, as_dicts(infos, self.num_envs)

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Array | None]:
        frames: Any = self.env.render()
        return frames or [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        """The spaces and `state` are each environment's own. The rest is shared."""
        chosen = self._chosen(indices)
        if attr_name == "state":
            return [self.episodes.states[index].copy() for index in chosen]
        name = f"single_{attr_name}" if attr_name in _SPACES else attr_name
        return [getattr(self._owner(name), name)] * len(chosen)

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if attr_name == "state":
            for index in self._chosen(indices):
                self.episodes.push(index, value)
        elif attr_name in _SPACES:
            raise StltError(f"The {attr_name} follows from the mission, and cannot be set.")
        else:
            self._require_all(indices, f"set {attr_name!r}")
            setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any
    ) -> list[Any]:
        """`reset`, `render`, masks and attributes are for `indices`. Others are called once."""
        chosen = self._chosen(indices)
        if method_name == "reset":
            if not chosen:
                return []
            mask = np.isin(np.arange(self.num_envs), chosen)
            observations, infos = self._reset_some(mask, *method_args, **method_kwargs)
            return [(observations[index], infos[index]) for index in chosen]
        if method_name == "render":
            frames = self.get_images()
            return [frames[index] for index in chosen]
        if method_name == "get_wrapper_attr":
            return self.get_attr(*method_args, *method_kwargs.values(), indices=chosen)  # type: ignore[misc]
        if method_name == "has_wrapper_attr":
            return [self.has_attr(*method_args, *method_kwargs.values())] * len(chosen)
        if method_name == "set_wrapper_attr":
            given = dict(zip(("name", "value"), method_args, strict=False)) | method_kwargs
            self.set_attr(given["name"], given["value"], chosen)
            return [True] * len(chosen)
        if method_name == "action_masks":
            return list(self._owner(method_name).action_masks()[chosen])
        if method_name == "step":
            raise StltError("These environments step together. Call step(actions).")
        method = getattr(self._owner(method_name), method_name)
        self._require_all(indices, f"call {method_name!r}")
        return [method(*method_args, **method_kwargs)] * len(chosen)

    def env_is_wrapped(self, wrapper_class: type, indices: Any = None) -> list[bool]:
        from .filter import SafetyFilter, VectorSafetyFilter

        wanted = VectorSafetyFilter if wrapper_class is SafetyFilter else wrapper_class
        found = any(isinstance(layer, wanted) for layer in list(self._layers())[:-1])
        return [found] * len(self._chosen(indices))

    def _layers(self) -> Iterator[Any]:
        """The wrappers from the outside in, then the environment."""
        layer: Any = self.env
        while layer is not self._base:
            yield layer
            layer = layer.env
        yield layer

    def _owner(self, name: str) -> Any:
        return next((layer for layer in self._layers() if hasattr(layer, name)), self.env)

    def _chosen(self, indices: Any) -> list[int]:
        wanted = [indices] if isinstance(indices, np.integer) else self._get_indices(indices)
        return [range(self.num_envs)[index] for index in wanted]

    def _require_all(self, indices: Any, deed: str) -> None:
        if len(set(self._chosen(indices))) != self.num_envs:
            raise StltError(f"These environments share one object, so {deed} on all of them.")


def _merged(options: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """One dict of options, with a row of each value for each environment."""
    if any(set(own) != set(options[0]) for own in options):
        raise StltError("Give every environment the same reset options; their values may differ.")
    columns = {key: [own[key] for own in options] for key in options[0]}
    return {
        key: _merged(rows) if isinstance(rows[0], dict) else rows for key, rows in columns.items()
    }


def as_dicts(infos: dict[str, Any], count: int) -> list[dict[str, Any]]:
    dicts: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, values in infos.items():
        if key.startswith(("_", "final_")):
            continue
        if isinstance(values, dict):
            items = as_dicts(values, count)
        else:
            items = values.tolist() if values.ndim == 1 else values
        given = infos["_" + key].tolist() if "_" + key in infos else [True] * count
        for info, item, is_given in zip(dicts, items, given, strict=True):
            if is_given:
                info[key] = item
    return dicts
