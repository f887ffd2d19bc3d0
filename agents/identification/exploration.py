"""Random play on a simulator, bare or behind the filter, recorded as steps."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.transitions import LONGEST_DELAY, Transitions

from .verdict import Start

_HOLDS = (1, 4, 1, 16, 64)  # mean steps for which an episode holds an action; long ones go far
_GAINS = (1.0, 4.0)  # on a random action, before it is clipped; policies often saturate
_MOST_FAILURES = 2  # more episodes uncertified than certified: each costs a whole search
_LONGEST_EPISODE = 2000  # steps, as a mission may be long, or have no end


@dataclass
class Play:
    parts: list[Transitions] = field(default_factory=list)  # one for each episode
    starts: list[Start] = field(default_factory=list)
    uncertified: int = 0  # episodes, at their start
    breached: int = 0

    @property
    def has_given_up(self) -> bool:
        return self.uncertified >= len(self.parts) - self.uncertified + _MOST_FAILURES


def play(
    env: gym.Env[Any, Any],
    mission: Mission,
    rng: np.random.Generator,
    steps: int,
    reset_options: dict[str, Any] | None,
) -> Play:
    """Whole episodes, until there are so many steps. One ends where it breaks a bound or a rule."""
    record, space = Play(), env.action_space
    space.seed(int(rng.integers(2**31)))
    for hold, gain in zip(itertools.cycle(_HOLDS), itertools.cycle(_GAINS)):
        infos, sent = [env.reset(seed=int(rng.integers(2**31)), options=reset_options)[1]], []
        for step in range(_LONGEST_EPISODE):
            if not step or rng.random() < 1 / hold:
                action = space.sample()
                if isinstance(space, gym.spaces.Box):
                    action = (gain * action).clip(space.low, space.high)
            _, _, terminated, truncated, info = env.step(action)
            infos.append(info)
            sent.append(mission.model.actions.inputs_for(info.get("filter_action", action)))
            if terminated or truncated:
                break
        start = Start(infos[0]["state"], infos[0].get("parameters", {}))
        states = np.array([info["state"] for info in infos])
        part = _as_steps(mission, states, np.array(sent), start)
        # The step that breaks a rule may well have hit what the rule is about.
        record.parts.append(part[np.arange(len(part) - (infos[-1]["verdict"] == "violated"))])
        record.starts.append(start)
        # With a rule that has no end, `certified` stays false until the goals are met.
        promise = "safe" if mission.task.is_endless else "certified"
        record.uncertified += not infos[0].get(promise, True)
        record.breached += any("breach" in info for info in infos)
        steps -= len(sent)
        is_enough = steps <= 0 and len(record.parts) >= len(_HOLDS) * len(_GAINS)
        if is_enough or record.has_given_up:
            break
    return record


def _as_steps(mission: Mission, states: Array, sent: Array, start: Start) -> Transitions:
    count, longest = len(sent), max(LONGEST_DELAY, mission.model.delay_steps)
    padded = np.vstack([np.tile(mission.model.idle, (longest, 1)), sent])
    commands = padded[longest + np.arange(count)[:, None] - np.arange(longest + 1)]
    parameters = np.tile([start.parameters[name] for name in mission.parameter_names], (count, 1))
    times = mission.dt * np.arange(count)
    return Transitions(np.zeros(count), times, states[:-1], sent, parameters, states[1:], commands)
