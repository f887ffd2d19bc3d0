"""`info` as numbers alone, with the same keys, types and shapes at every step."""

import sys
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from ..compiled import Array
from .foreign import ForeignEnv
from .layers import layers_of
from .wrapper import STLWrapper

Info = dict[str, Any]


class NumericInfo(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """For libraries that store `info` in arrays. It goes outermost, around the filter too.

    It takes a single, vector or PettingZoo parallel environment. docs/libraries.md has the keys.
    """

    def __new__(cls, env: Any = None) -> Any:
        if isinstance(env, gym.vector.VectorEnv):
            return VectorNumericInfo(env)
        if isinstance(env, getattr(sys.modules.get("pettingzoo"), "ParallelEnv", ())):
            from .numeric_team import TeamNumericInfo

            return TeamNumericInfo(env)
        return super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._convert = Converter(env)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        return observation, self._convert(info)

    def step(self, action: Any) -> tuple[Any, Any, bool, bool, Info]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward, terminated, truncated, self._convert(info)


class VectorNumericInfo(gym.vector.VectorWrapper):
    def __init__(self, env: gym.vector.VectorEnv) -> None:
        super().__init__(env)
        self._convert = Converter(env, (self.num_envs,))
        self._has_final = env.metadata.get("autoreset_mode") == gym.vector.AutoresetMode.SAME_STEP

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Any, Info]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return observations, self._converted(infos, observations)

    def step(self, actions: Any) -> tuple[Any, Array, Array, Array, Info]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        return observations, rewards, terminated, truncated, self._converted(infos, observations)

    def _converted(self, infos: Info, observations: Array) -> Info:
        numbers = self._convert(infos)
        if self._has_final:
            ended = infos.get("_final_obs", np.zeros(self.num_envs, bool))
            last = observations.copy()
            for index in np.flatnonzero(ended):
                last[index] = infos["final_obs"][index]
            numbers |= {"final_obs": last, "final_info": self._convert(infos.get("final_info", {}))}
            numbers |= {"_final_obs": ended.copy(), "_final_info": ended.copy()}
        return numbers


class Converter:
    """The first `info` settles the keys. `shape` is that of a batch."""

    def __init__(self, env: Any, shape: tuple[int, ...] = ()) -> None:
        layers = layers_of(env)
        layers += layers_of(layers[-1].envs[0]) if hasattr(layers[-1], "envs") else []
        missions = (vars(layer).get("mission") for layer in layers)
        mission = next(filter(None, missions), None)
        self._robots = [robot.name for robot in mission.model.own_robots] if mission else []
        self._states = list(mission.state_names) if mission else []
        self._is_foreign = any(
            isinstance(layer, STLWrapper) or isinstance(vars(layer).get("mission_env"), ForeignEnv)
            for layer in layers
        )
        self._shape, self._zeros = shape, dict[str, Any]()

    def __call__(self, info: Info) -> Info:
        numbers = _numbers(info | self._coded(info))
        self._zeros = self._zeros or _filled(numbers, {})
        return _filled(self._zeros, numbers)

    def _coded(self, info: Info) -> Info:
        """Our keys that are text, or that come and go."""
        zeros, verdicts = np.zeros(self._shape), np.asarray(info.get("verdict", ""), object)
        coded = {
            "verdict": zeros.astype(int) + (verdicts == "satisfied") - (verdicts == "violated"),
            "is_success": np.asarray(info.get("is_success", zeros), bool),
            "robustness": info.get("robustness", zeros),
        }
        if self._is_foreign:
            coded["env_reward"] = info.get("env_reward", zeros)
        if "parameters" in info:
            drawn = info["parameters"]
            columns = [own for name, own in drawn.items() if f"_{name}" in drawn or not self._shape]
            coded["parameters"] = np.stack(columns, axis=-1)
        if "certified" in info:
            breach, states = info.get("breach", {}), np.array(self._states, object)
            is_named = np.asarray(breach.get("state"), object)[..., None] == states
            coded["breach"] = (zeros + breach.get("excess", 0.0))[..., None] * is_named
        if "filter_changed" in info:
            rows = info["filter_changed"] if self._shape else [info["filter_changed"]]
            flags = [[robot in (names or ()) for robot in self._robots] for names in rows]
            coded["filter_changed"] = np.array(flags, bool).reshape(*self._shape, -1)
        return coded


def _numbers(info: Mapping[str, Any]) -> Info:
    """Without the masks of a vector environment, and without all that is no array of numbers."""
    kept: Info = {}
    for key, value in info.items():
        if str(key).startswith(("_", "final_")):
            continue
        if isinstance(value, Mapping):
            kept |= {key: inner} if (inner := _numbers(value)) else {}
        elif not isinstance(value, list | tuple) or len({np.shape(part) for part in value}) == 1:
            kept |= {key: array} if (array := np.asarray(value)).dtype.kind in "biuf" else {}
    return kept


def _filled(layout: Info, numbers: Info) -> Info:
    """The layout's keys, types and shapes, with 0 wherever the numbers have no such value."""
    filled: Info = {}
    for key, like in layout.items():
        value = numbers.get(key)
        if isinstance(like, dict):
            filled[key] = _filled(like, value if isinstance(value, dict) else {})
        elif isinstance(value, np.ndarray) and value.shape == like.shape:
            filled[key] = value.astype(like.dtype)[()]
        else:
            filled[key] = np.zeros_like(like)[()]
    return filled
