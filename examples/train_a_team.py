"""Three robots learn one shared policy with PPO, behind the filter.

The argument is the number of steps, counted for each robot. It needs the extras `rl` and `team`.
"""

import sys

import numpy as np
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

import stlt_gym
from stlt_agents import SafetyFilter


class SharedPolicy(VecEnv):
    """Shows each robot to Stable-Baselines3 as one environment of a batch."""

    def __init__(self, team):
        self.team, self.names, self.outcomes = team, team.possible_agents, []
        spaces = team.observation_space(self.names[0]), team.action_space(self.names[0])
        super().__init__(len(self.names), *spaces)

    def rows(self, values):
        return np.array([values[name] for name in self.names])

    def reset(self):
        seed, self._seeds[0] = self._seeds[0], None
        return self.rows(self.team.reset(seed=seed)[0])

    def step_async(self, actions):
        self.actions = dict(zip(self.names, actions, strict=True))

    def step_wait(self):
        observations, rewards, ended, _, infos = map(self.rows, self.team.step(self.actions))
        if ended.any():
            self.outcomes.append(infos[0]["is_success"])
            observations = self.reset()
        return observations, rewards, ended, list(infos)

    def close(self):
        self.team.close()

    def get_attr(self, attr_name, indices=None):
        return [getattr(self.team, attr_name)] * self.num_envs

    def env_is_wrapped(self, wrapper_class, indices=None):
        return [False] * self.num_envs

    set_attr = env_method = None  # PPO calls neither


envs = SharedPolicy(SafetyFilter(stlt_gym.team.parallel_env("rendezvous"), correction_penalty=0.1))
model = PPO("MlpPolicy", envs, n_steps=512, batch_size=512, learning_rate=1e-3, seed=0)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 100_000)
print(f"{envs.outcomes.count(False)} of {len(envs.outcomes)} missions lost in training")
