"""MaskablePPO on CartPole-v1, which may choose only among the actions that the filter has proved.

The argument is the number of steps. It needs the extra `rl`, and sb3-contrib.
"""

import sys
from pathlib import Path

import gymnasium as gym
from sb3_contrib import MaskablePPO

from stlt_agents import SafetyFilter
from stlt_gym import MissionWrapper

MODEL = Path(__file__).parent.parent / "tests" / "missions" / "plants" / "cart_pole.yaml"
STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 30_000


class Count(gym.Wrapper):
    won = lost = changed = 0

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.won += info["verdict"] == "satisfied"
        self.lost += info["verdict"] == "violated"
        self.changed += info["filter_intervened"]
        return observation, reward, terminated, truncated, info


env = Count(SafetyFilter(MissionWrapper(gym.make("CartPole-v1"), MODEL)))
MaskablePPO("MlpPolicy", env, n_steps=1000, batch_size=250, seed=0).learn(STEPS)
print(f"{env.won} missions won and {env.lost} lost; the filter changed {env.changed} actions")
