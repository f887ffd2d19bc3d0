"""An STL mission on any Gymnasium environment."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, Tuple, flatten, flatten_space
from gymnasium.utils import RecordConstructorArgs

from ..compiled import Array
from ..errors import StltError, TraceError, check_option, refuse_keywords, suggest
from ..logic.formula import FOREVER, Formula, horizon_steps, signal_names
from ..logic.monitor import ProgressMonitor, check_positive
from ..logic.parser import as_formula
from ..logic.program import FALSE, OPEN, TRUE, VERDICTS
from ..logic.progress import feature_count
from .rewards import REWARDS, ROBUSTNESS, mission_reward

SignalSource = int | str | Callable[[Any, dict[str, Any]], float]
ON_TERMINATION = ("cut", "fail")


class STLWrapper(gym.Wrapper[Array, Any, Any, Any], RecordConstructorArgs):
    """Replaces an environment's reward and termination with those of a formula.

    The observation is the flattened original, followed by the time and the formula's progress.
    The original reward is kept in `info["env_reward"]`, and any key of `info` that is replaced
    is kept likewise, as in `env_cost`. If the wrapped environment truncates, the verdict stays
    "pending".

    Args:
        env: Any environment whose observations can be flattened.
        formula: STL over the names in `signals`.
        signals: For each name, an index into the flattened observation, a key of `info`, or a
            function of (observation, info). A function of the observation alone will do.
        dt: The seconds that one step stands for.
        reward: "shaped", "sparse" or "robustness".
        horizon: Seconds. Needed when an operator has no window.
        on_termination: If the wrapped environment terminates before the verdict is known, "cut"
            ends the windows there, and "fail" makes it a violation.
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
        on_termination: str = "cut",
        **unknown: Any,
    ) -> None:
        refuse_keywords("option", unknown, ["reward", "horizon", "on_termination"])
        RecordConstructorArgs.__init__(
            self,
            _disable_deepcopy=True,  # a signal may be a method of something that cannot be copied
            formula=str(formula),
            signals=signals,
            dt=dt,
            reward=reward,
            horizon=horizon,
            on_termination=on_termination,
        )
        gym.Wrapper.__init__(self, env)
        check_option("reward", reward, REWARDS)
        check_option("on_termination", on_termination, ON_TERMINATION)
        self._on_termination, self._has_warned = on_termination, False
        parsed = as_formula(formula)
        for name in signal_names(parsed):
            if name not in signals:
                raise StltError(f"`signals` does not give {name!r}. {suggest(name, signals)}")
        dt = check_positive("dt", dt)
        if horizon is None and horizon_steps(parsed, dt) == FOREVER:
            raise StltError("An operator has no window. Give it one, or pass horizon=SECONDS.")
        self._formula, self._dt, self._reward = parsed, dt, REWARDS.index(reward)
        horizon = horizon or max(horizon_steps(parsed, dt), 1) * dt
        self._monitor = ProgressMonitor(parsed, dt, horizon)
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
        ours = {"time": 0.0, "verdict": self._monitor.verdict, "cost": 0.0}
        return observed, _joined(info, ours)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        action = plain_action(action, self.env.action_space)
        observation, own_reward, terminated, truncated, info = self.env.step(action)
        observed, potential = self._observe(observation, info)
        monitor, time = self._monitor, (len(self._samples) - 1) * self._dt
        word, reason = monitor.verdict, monitor.reason
        if terminated and word == "pending":
            monitor = ProgressMonitor(self._formula, self._dt, horizon=time)
            for sample in self._samples:
                monitor.update(sample)
            word, reason = monitor.verdict, monitor.reason
            if word == "satisfied":
                word, reason = self._cut_short(time, reason)
        verdict = (OPEN, TRUE, FALSE)[VERDICTS.index(word)]
        ours: dict[str, Any] = {"time": time, "verdict": word, "cost": float(verdict == FALSE)}
        robustness = 0.0
        if verdict != OPEN or truncated:
            robustness = monitor.held_robustness()
            reason = reason or f"the environment was truncated at t = {time:.6g} s"
            ours |= {"is_success": verdict == TRUE, "robustness": robustness, "reason": reason}
        reward = mission_reward(self._reward, verdict, self._potential, potential, robustness)
        if self._reward == ROBUSTNESS and verdict == FALSE and monitor.verdict == "satisfied":
            reward = -1.0  # also where the robustness is exactly 0
        self._potential = potential
        info = _joined(info, ours) | {"env_reward": float(own_reward)}
        return observed, reward, verdict != OPEN, bool(truncated) and verdict == OPEN, info

    def _cut_short(self, time: float, reason: str | None) -> tuple[str, str]:
        """The verdict and reason of a success that holds only because a window was cut."""
        ending = f"the environment terminated at t = {time:.6g} s"
        if self._on_termination == "fail":
            return "violated", f"{ending}, before {self._formula} was satisfied"
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{self._formula} counts as satisfied only because {ending} and its window was "
                "cut there. If terminating means falling over, a learner is paid for that. Pass "
                'on_termination="fail" to make it a violation.',
                stacklevel=3,
            )
        return "satisfied", f"{reason}, but only because {ending} and its window was cut there"

    def _observe(self, observation: Any, info: dict[str, Any]) -> tuple[Array, float]:
        space = self.env.observation_space
        # Signals keep their precision; `flatten` would round to the space's declared type.
        values = observation if isinstance(space, Box) else flatten(space, observation)
        flat = np.asarray(values).ravel()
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
                sample[name] = info[source] if isinstance(source, str) else float(flat[source])
        self._monitor.update(sample)
        # As numbers, since an environment may write into the same array at its next step.
        self._samples.append({name: float(value) for name, value in sample.items()})
        features, potential = self._monitor.progress()
        return np.concatenate([flat.astype(np.float32), features]), potential


def plain_action(action: Any, space: gym.Space[Any]) -> Any:
    """A list or a tensor, on any device, as the NumPy value that environments expect."""
    if type(action) is np.ndarray:
        return action
    if isinstance(space, Dict) and isinstance(action, Mapping):
        return {key: plain_action(value, space[key]) for key, value in action.items()}
    if isinstance(space, Tuple):
        return tuple(map(plain_action, action, space.spaces))
    if hasattr(action, "detach"):
        action = action.detach().cpu().tolist()  # NumPy lacks some of torch's types
    if not space.shape and not isinstance(space, Box | Discrete):
        return action
    try:
        array = np.asarray(action)
    except (TypeError, RuntimeError):  # a list of tensors that carry gradients
        array = np.asarray([plain_action(part, space) for part in action])
    return array.item() if isinstance(space, Discrete) and array.size == 1 else array


def _joined(inner: dict[str, Any], ours: dict[str, Any]) -> dict[str, Any]:
    return inner | {f"env_{key}": inner[key] for key in ours if key in inner} | ours


def _of_observation(function: Any, observation: Any, _info: dict[str, Any]) -> float:
    """Lets a function of the observation alone stand where one of (observation, info) would."""
    return function(observation)


def _checked(name: str, source: Any, flat: Box) -> SignalSource:
    if callable(source):
        try:
            inspect.signature(source).bind(None)
        except (TypeError, ValueError):
            return source
        return functools.partial(_of_observation, source)
    if isinstance(source, str):
        return source
    size = flat.shape[0]
    if not (isinstance(source, int | np.integer) and -size <= source < size):
        raise StltError(
            f"Signal {name!r} must be an index below {size}, a key of info or a function, "
            f"not {source!r}."
        )
    return int(source)
