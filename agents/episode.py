"""Playing one episode with any agent, and what it measured."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from stlt_gym import Mission, MissionEnv
from stlt_gym.compiled import Array
from stlt_gym.logic.quantitative import root_robustness

from .controller import find_base

_EXTRA_SECONDS, _MOST_EXTRA_STEPS = 60.0, 6000  # of a run with no end, past its last deadline


class Policy(Protocol):
    def predict(self, observation: Any, *, deterministic: bool = ...) -> tuple[Array, Any]: ...


class RandomPolicy:
    """Uniform noise."""

    def __init__(self, env: gym.Env[Any, Any], seed: int) -> None:
        self._space, self._rng = env.action_space, np.random.default_rng(seed)

    def predict(self, observation: Any, *, deterministic: bool = False) -> tuple[Any, Any]:
        if isinstance(self._space, gym.spaces.Box):
            return self._rng.uniform(-1, 1, self._space.shape).astype(np.float32), None
        return self._rng.integers(getattr(self._space, "nvec", getattr(self._space, "n", 0))), None


@dataclass
class Episode:
    states: Array
    inputs: Array  # as commanded, in the mission's units
    intervened: Array
    infeasible: int  # steps at which the paper's QP had no solution
    info: dict[str, Any]  # of the last step
    effort: float  # the integral of the squared input
    finished: float | None  # when the last thing that had to be reached was reached
    seconds_per_step: float  # leaving out the first, which may plan


def time_limit(mission: Mission) -> int | None:
    """The steps after which a mission with no end is stopped. Any other ends by itself."""
    extra = min(max(round(_EXTRA_SECONDS / mission.dt), 60), _MOST_EXTRA_STEPS)
    return mission.steps - 1 + extra if mission.task.is_endless else None


def play(
    env: gym.Env[Any, Any],
    policy: Policy,
    seed: int,
    start: Any = None,
    watch: Callable[[], None] | None = None,
    limit: int | None = None,
) -> Episode:
    """`watch` is called before the first step and after each. `limit` replaces `time_limit`."""
    base, _ = find_base(env)
    assert isinstance(base, MissionEnv)
    observation, info = env.reset(seed=seed, options={"state": start})
    intervened, durations, potentials, infeasible = [], [], [], 0
    episodes, mission, limit = base.episodes, base.mission, limit or time_limit(base.mission)
    trails = episodes.trails[0], episodes.input_trails[0], episodes.depth_trails[0]
    # With no end, the trails' last row is written over at each step.
    samples = [[trail[0].copy() for trail in trails]]
    if watch:
        watch()
    truncated = False
    while base.running and not truncated:
        began = time.perf_counter()
        action, _ = policy.predict(observation, deterministic=True)
        observation, _, _, truncated, info = env.step(action)
        durations.append(time.perf_counter() - began)
        samples.append([trail[min(base.steps_made, mission.steps)].copy() for trail in trails])
        if mission.model.delay_steps:
            samples[-1][1] = episodes.queues[0, -1].copy()
        truncated |= base.steps_made == limit
        intervened.append(info.get("filter_intervened", False))
        potentials.append(base.episodes.records["potential"][0])
        infeasible += (getattr(policy, "info", {}) | info).get("qp_infeasible", False)
        if watch:
            watch()
    states, inputs, depths = map(np.array, zip(*samples, strict=True))
    inputs, dt = inputs[1:], mission.dt
    if mission.task.is_endless and base.running:
        info = info | _stopped(mission, depths)
    # The potential is 1 once only rules are left to keep, and drops to 0 at the end.
    done = np.append(np.array(potentials[:-1]) >= 1 - 1e-9, True)
    return Episode(
        states=states,
        inputs=inputs,
        intervened=np.array(intervened),
        infeasible=infeasible,
        info=info,
        effort=float((inputs**2).sum() * dt),
        finished=float((done.argmax() + 1) * dt) if info.get("is_success") else None,
        seconds_per_step=float(np.mean(durations[1:] or durations)),
    )


def _stopped(mission: Mission, depths: Array) -> dict[str, Any]:
    """The ending of a run with no end that was stopped. It succeeded if only rules were left."""
    steps = len(depths) - 1
    program = mission.until(max(steps, mission.steps)).task.compile(mission.formula)
    return {
        "is_success": steps >= mission.steps - 1,
        "robustness": root_robustness(program, depths),
        "reason": f"stopped at t = {steps * mission.dt:.6g} s, with nothing violated",
    }
