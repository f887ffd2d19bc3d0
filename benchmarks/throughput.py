"""PPO's steps per second behind the filter, against Pendulum-v1, with 32 environments."""

import gymnasium as gym
import torch
from measure import machine, print_table, side_by_side
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecMonitor

from stlt_agents import SafetyFilter
from stlt_agents.learning.training import SETTINGS
from stlt_agents.sb3 import SB3VecEnv

STEPS = 8192
NAMES = ["PaperComplex-SingleIntegrator", "PaperComplex-Unicycle", "Patrol", "Delivery"]


def learner(env):
    model = PPO("MlpPolicy", env, seed=0, device="cpu", **SETTINGS["ppo"])
    return lambda: model.learn(STEPS, reset_num_timesteps=False)


if __name__ == "__main__":
    torch.set_num_threads(1)
    works = {"Pendulum-v1": learner(make_vec_env("Pendulum-v1", 32))}
    for name in NAMES:
        envs = SafetyFilter(gym.make_vec(f"stlt_gym/{name}-v0", 32))
        works[name] = learner(VecMonitor(SB3VecEnv(envs)))
    times = side_by_side(5, **works)
    rows = [
        (name, f"{STEPS / t:,.0f}", f"{times['Pendulum-v1'] / t:.0%}") for name, t in times.items()
    ]
    print(machine(), end="\n\n")
    print_table(["Environment", "Steps a second", "Of `Pendulum-v1`"], rows)
