"""Playing one episode with any agent, and what it measured."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from stlt_gym import MissionEnv
from stlt_gym.compiled import Array

from .methods import find_base


class Policy(Protocol):
    def predict(self, observation: Any, *, deterministic: bool = ...) -> tuple[Array, Any]: ...


class RandomPolicy:
    """Uniform noise."""

    def __init__(self, env: gym.Env[Any, Any], seed: int) -> None:
        self._shape, self._rng = env.action_space.shape, np.random.default_rng(seed)

    def predict(self, observation: Any, *, deterministic: bool = False) -> tuple[Array, Any]:
        return self._rng.uniform(-1, 1, self._shape).astype(np.float32), None


@dataclass
class Episode:
    states: Array
    inputs: Array  # as applied, in the mission's units
    intervened: Array
    infeasible: int  # steps at which the paper's QP had no solution
    info: dict[str, Any]  # of the last step
    effort: float  # the integral of the squared input
    finished: float | None  # when the last thing that had to be reached was reached
    seconds_per_step: float  # leaving out the first, which may plan


def play(
    env: gym.Env[Any, Any],
    policy: Policy,
    seed: int,
    start: Any = None,
    watch: Callable[[], None] | None = None,
) -> Episode:
    """`watch` is called before the first step and after each."""
    base, _ = find_base(env)
    assert isinstance(base, MissionEnv)
    observation, info = env.reset(seed=seed, options={"state": start})
    intervened, durations, potentials, infeasible = [], [], [], 0
    if watch:
        watch()
    truncated = False
    while base.running and not truncated:
        began = time.perf_counter()
        action, _ = policy.predict(observation, deterministic=True)
        observation, _, _, truncated, info = env.step(action)
        durations.append(time.perf_counter() - began)
        intervened.append(info.get("filter_intervened", False))
        potentials.append(base.episodes.records["potential"][0])
        infeasible += (getattr(policy, "info", {}) | info).get("qp_infeasible", False)
        if watch:
            watch()
    inputs, dt = base.episodes.input_trails[0, 1 : base.steps_made + 1].copy(), base.mission.dt
    # The potential is 1 once only rules are left to keep, and drops to 0 at the end.
    done = np.append(np.array(potentials[:-1]) >= 1 - 1e-9, True)
    return Episode(
        states=base.episodes.trail(0).copy(),
        inputs=inputs,
        intervened=np.array(intervened),
        infeasible=infeasible,
        info=info,
        effort=float((inputs**2).sum() * dt),
        finished=float((done.argmax() + 1) * dt) if info.get("is_success") else None,
        seconds_per_step=float(np.mean(durations[1:] or durations)),
    )
