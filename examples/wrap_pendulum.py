"""An STL mission on Gymnasium's own Pendulum-v1: upright within 5 s, and then for 3 s."""

import gymnasium as gym
import numpy as np

from stlt_gym import STLWrapper

env = STLWrapper(
    gym.make("Pendulum-v1"),
    "F[0,5] G[0,3](height > 0.95 & abs(spin) < 2)",
    signals={"height": 0, "spin": 2},
    dt=0.05,
)


def swing_up(observation):
    """Pump energy until near the top, then balance. Any learner could stand here instead."""
    cosine, sine, spin = observation[:3]
    if cosine > 0.85:
        return np.clip([-12 * sine - 2.5 * spin], -2, 2)
    missing_energy = 15 * (1 - cosine) - spin**2 / 2
    return np.clip([missing_energy * np.copysign(1, spin)], -2, 2)


observation, info = env.reset(seed=0)
while info["verdict"] == "pending":
    observation, reward, terminated, truncated, info = env.step(swing_up(observation))
print(f"{info['verdict']}: {info['reason']}")
