"""Full throttle on highway-env's `highway-v0`, behind a filter that keeps the distance.

    pip install highway-env && python examples/follow_on_highway.py [EPISODES]

The car ahead is one `other`. When a different car becomes the one ahead, its state jumps, and the
filter reports a breach: it never promised anything about a car that cuts in.
"""

import sys

import gymnasium as gym
import highway_env
import numpy as np

from stlt_agents import SafetyFilter
from stlt_gym import MissionWrapper

CAR = {"ode": {"x": "v", "v": "a"}}
MISSION = {
    "dynamics": CAR,
    "inputs": {"a": [-8, 5]},
    "bounds": {"v": [-1, 39]},
    "disturbance": {"x": 0.3},  # the simulator takes three Euler steps for one of ours
    "start": {"x": 0, "v": 25},
    "others": {
        "lead": {
            "dynamics": CAR,
            "inputs": {"a": [-7, 7]},
            "bounds": {"v": [0, 40]},
            "start": {"x": 50, "v": 25},
        }
    },
    "formula": "G lead.x - x > 6",  # between the centres of two cars of 5 m
    "dt": 0.2,
}
CONFIG = {
    "action": {"type": "ContinuousAction", "lateral": False, "acceleration_range": (-8, 5)},
    "observation": {"type": "AttributesObservation", "attributes": ["time"]},
    "policy_frequency": 5,
    "lanes_count": 2,
    "vehicles_count": 8,
    "duration": 20,
}

gym.register_envs(highway_env)
simulator = gym.make("highway-v0", config=CONFIG, disable_env_checker=True)
road = simulator.unwrapped


def read(*_):
    ego, horizon = road.vehicle, np.array([1e4 + 30 * road.time, 30])  # a stand-in, for no car
    ahead = road.road.neighbour_vehicles(ego)[0]
    lead = (ahead.position[0], ahead.velocity[0]) if ahead else horizon
    return [ego.position[0], ego.speed, *lead]


scaled = gym.wrappers.RescaleAction(simulator, np.float32(-8), np.float32(5))
env = SafetyFilter(MissionWrapper(scaled, MISSION, read, dt=0.2), best_effort=True)
episodes = int(sys.argv[1]) if len(sys.argv) > 1 else 2
breaches = unsafe_starts = crashes = unwarned = 0
for seed in range(episodes):
    (_, info), is_over, seen = env.reset(seed=seed), False, 0
    unsafe_starts += not info["safe"]
    while not is_over:
        _, _, terminated, truncated, info = env.step(np.ones(1, np.float32))
        seen, is_over = seen + ("breach" in info), terminated or truncated
    crashes, breaches = crashes + info["crashed"], breaches + seen
    unwarned += terminated and not seen
print(
    f"{episodes} episodes: {crashes} crashes, {breaches} breaches, {unsafe_starts} starts that "
    f"were not safe. The distance was lost with no breach before in {unwarned}."
)
assert not unwarned
