"""PPO's steps per second behind the filter, against Pendulum-v1.

Both sides are 32 single environments in Stable-Baselines3's Python loop, on one thread.
"""

import argparse

import gymnasium as gym
import torch
from measure import machine, print_table, side_by_side
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env

from stlt_agents import SafetyFilter
from stlt_agents.learning.training import SETTINGS

STEPS = 8192
NAMES = ["PaperComplex-SingleIntegrator", "PaperComplex-Unicycle", "Patrol", "Delivery"]


def learner(name, wrapper=None):
    env = make_vec_env(lambda: gym.make(name), 32, wrapper_class=wrapper)
    model = PPO("MlpPolicy", env, seed=0, device="cpu", **SETTINGS["ppo"])
    return lambda: model.learn(STEPS, reset_num_timesteps=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--missions", nargs="+", default=NAMES)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    works = {"Pendulum-v1": learner("Pendulum-v1")}
    for name in options.missions:
        works[name] = learner(f"stlt_gym/{name}-v0", SafetyFilter)
    times = side_by_side(options.rounds, **works)
    rows = [
        (name, f"{STEPS / t:,.0f}", f"{times['Pendulum-v1'] / t:.0%}") for name, t in times.items()
    ]
    print(machine(), end="\n\n")
    print_table(["Environment", "Steps a second", "Of `Pendulum-v1`"], rows)
