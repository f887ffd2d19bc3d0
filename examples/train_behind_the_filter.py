"""PPO on 32 compiled environments behind the filter. The argument is the number of steps."""

import sys

import gymnasium as gym
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecMonitor

import stlt_gym  # noqa: F401 (registers the environments)
from stlt_agents import SafetyFilter
from stlt_agents.sb3 import SB3VecEnv

envs = gym.make_vec("stlt_gym/Delivery-v0", 32, objective="effort", objective_weight=4)
envs = VecMonitor(SB3VecEnv(SafetyFilter(envs, correction_penalty=0.1)))
model = PPO("MlpPolicy", envs, n_steps=128, batch_size=512, learning_rate=1e-3, seed=0)
model.learn(int(sys.argv[1]) if len(sys.argv) > 1 else 200_000)
print(
    f"{sum(model.ep_success_buffer)} of the last {len(model.ep_success_buffer)} episodes satisfied"
)
