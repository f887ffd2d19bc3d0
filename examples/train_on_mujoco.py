"""PPO on MuJoCo's InvertedPendulum-v5, behind the filter and without it. Counts the falls.

The argument is the number of steps. It needs the extras `rl` and `mujoco`.
"""

import sys
from pathlib import Path

import gymnasium as gym
from stable_baselines3 import PPO

from stlt_agents import SafetyFilter
from stlt_gym import MissionWrapper

MODEL = Path(__file__).parent.parent / "tests" / "missions" / "plants" / "inverted_pendulum.yaml"
STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 100_000


class CountFalls(gym.Wrapper):
    """The simulator terminates when the pole leans by more than 0.2 rad."""

    falls = 0

    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        self.falls += terminated
        return observation, reward, terminated, truncated, info


for is_filtered in (True, False):
    env = simulator = CountFalls(gym.make("InvertedPendulum-v5"))
    if is_filtered:
        env = SafetyFilter(MissionWrapper(simulator, MODEL), correction_penalty=0.1)
    PPO("MlpPolicy", env, n_steps=1000, batch_size=250, seed=0).learn(STEPS)
    print(f"{'behind' if is_filtered else 'without'} the filter: {simulator.falls} falls")
