"""An STL mission on any Gymnasium environment."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, flatten, flatten_space
from gymnasium.utils import RecordConstructorArgs

from ..compiled import Array
from ..errors import StltError, TraceError, check_option, refuse_unknown, suggest
from ..logic.formula import FOREVER, Formula, horizon_steps, signal_names
from ..logic.monitor import ProgressMonitor, check_positive
from ..logic.parser import as_formula
from ..logic.program import FALSE, OPEN, TRUE, VERDICTS
from ..logic.progress import feature_count
from .rewards import REWARDS, mission_reward

SignalSource = int | str | Callable[[Any, dict[str, Any]], float]


class STLWrapper(gym.Wrapper[Array, Any, Any, Any], RecordConstructorArgs):
    """Replaces an environment's reward and termination with those of a formula.

    The observation is the flattened original, followed by the time and the formula's progress.
    The original reward is kept in `info["env_reward"]`. If the wrapped environment terminates
    first, the windows are cut there; if it truncates, the verdict stays "pending".

    Args:
        env: Any environment whose observations can be flattened.
        formula: STL over the names in `signals`.
        signals: For each name, an index into the flattened observation, a key of `info`, or a
            function of (observation, info). A function of the observation alone will do.
        dt: The seconds that one step stands for.
        reward: "shaped", "sparse" or "robustness".
        horizon: Seconds. Needed when an operator has no window.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        formula: str | Formula,
        signals: Mapping[str, SignalSource],
        dt: float,
        *,
        reward: str = "shaped",
        horizon: float | None = None,
        **unknown: Any,
    ) -> None:
        refuse_unknown("option", unknown, ["reward", "horizon"])
        RecordConstructorArgs.__init__(
            self, formula=str(formula), signals=signals, dt=dt, reward=reward, horizon=horizon
        )
        gym.Wrapper.__init__(self, env)
        check_option("reward", reward, REWARDS)
        parsed = as_formula(formula)
        for name in signal_names(parsed):
            if name not in signals:
                raise StltError(f"`signals` does not give {name!r}. {suggest(name, signals)}")
        dt = check_positive("dt", dt)
        if horizon is None and horizon_steps(parsed, dt) == FOREVER:
            raise StltError("An operator has no window. Give it one, or pass horizon=SECONDS.")
        self._formula, self._dt, self._reward = parsed, dt, REWARDS.index(reward)
        self._monitor = ProgressMonitor(
            parsed, dt, horizon or max(horizon_steps(parsed, dt), 1) * dt
        )
        flat = flatten_space(env.observation_space)
        if not isinstance(flat, Box):
            raise StltError(f"{env.observation_space} cannot be flattened to a Box.")
        self._signals = {name: _checked(name, signals[name], flat) for name in signal_names(parsed)}
        ones = np.ones(feature_count(self._monitor.fragments), np.float32)
        low, high = np.r_[flat.low, -ones], np.r_[flat.high, ones]
        self.observation_space = Box(low.astype(np.float32), high.astype(np.float32))
        self._potential = 0.0
        self._samples: list[dict[str, float]] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._monitor.reset()
        self._samples = []
        observed, self._potential = self._observe(observation, info)
        return observed, info | {"time": 0.0, "verdict": self._monitor.verdict, "cost": 0.0}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        observation, own_reward, terminated, truncated, info = self.env.step(action)
        observed, potential = self._observe(observation, info)
        monitor, time = self._monitor, (len(self._samples) - 1) * self._dt
        if terminated and monitor.verdict == "pending":
            monitor = ProgressMonitor(self._formula, self._dt, horizon=time)
            for sample in self._samples:
                monitor.update(sample)
        verdict = (OPEN, TRUE, FALSE)[VERDICTS.index(monitor.verdict)]
        info = info | {"time": time, "verdict": monitor.verdict, "cost": float(verdict == FALSE)}
        info["env_reward"] = float(own_reward)
        robustness = 0.0
        if verdict != OPEN or truncated:
            robustness = monitor.held_robustness()
            reason = monitor.reason or f"the environment was truncated at t = {time:.6g} s"
            info |= {"is_success": verdict == TRUE, "robustness": robustness, "reason": reason}
        reward = mission_reward(self._reward, verdict, self._potential, potential, robustness)
        self._potential = potential
        return observed, reward, verdict != OPEN, bool(truncated) and verdict == OPEN, info

    def _observe(self, observation: Any, info: dict[str, Any]) -> tuple[Array, float]:
        flat = np.asarray(flatten(self.env.observation_space, observation), np.float32)
        sample = {}
        for name, source in self._signals.items():
            if isinstance(source, str) and source not in info:
                raise TraceError(
                    f"Signal {name!r}: `info` has no key {source!r}. It is needed at reset too. "
                    + suggest(source, info)
                )
            if callable(source):
                sample[name] = source(observation, info)
            else:
                sample[name] = info[source] if isinstance(source, str) else flat[source]
        self._monitor.update(sample)
        self._samples.append(sample)
        features, potential = self._monitor.progress()
        return np.concatenate([flat, features]), potential


class _OfObservation:
    """Lets a function of the observation alone stand where one of (observation, info) would."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __call__(self, observation: Any, _info: dict[str, Any]) -> float:
        return self.function(observation)


def _checked(name: str, source: Any, flat: Box) -> SignalSource:
    if callable(source):
        try:
            inspect.signature(source).bind(None)
        except (TypeError, ValueError):
            return source
        return _OfObservation(source)
    size = flat.shape[0]
    if not isinstance(source, str) and not (
        isinstance(source, int | np.integer) and -size <= source < size
    ):
        raise StltError(
            f"Signal {name!r} must be an index below {size}, a key of info or a function, "
            f"not {source!r}."
        )
    return source if isinstance(source, str) else int(source)
