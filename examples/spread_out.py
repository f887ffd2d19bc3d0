"""Noise behind the filter on mpe2's simple_spread: each agent reaches a landmark, and none collide.

The argument is the number of episodes. It needs the extra `team`, and mpe2.
"""

import sys

import numpy as np
from mpe2 import simple_spread_v4

from stlt_agents import SafetyFilter
from stlt_gym.team import MissionParallelWrapper

EPISODES = int(sys.argv[1]) if len(sys.argv) > 1 else 20
simulator = simple_spread_v4.parallel_env(continuous_actions=True, max_cycles=50)
agents = simulator.possible_agents

robot = {
    "dynamics": {
        "next": {
            "vx": "0.75*vx + 0.5*(right - left)",
            "vy": "0.75*vy + 0.5*(up - down)",
            "x": "x + 0.1*vx",
            "y": "y + 0.1*vy",
        }
    },
    "inputs": dict.fromkeys(["wait", "left", "right", "down", "up"], [0, 1]),
    "bounds": {"x": [-2, 2], "y": [-2, 2]},
    "disturbance": 1e-4,  # its observations are float32
    "start": {"vx": 0, "vy": 0, "x": [-1, 1], "y": [-1, 1]},
}
visits = " & ".join(f"F[0,5] {agent}.goal{i}" for i, agent in enumerate(agents))
mission = {
    "robots": dict.fromkeys(agents, robot),
    "parameters": {f"{axis}{i}": [-1, 1] for i in range(3) for axis in ("gx", "gy")},
    "regions": {
        f"goal{i}": {"shape": "disc", "center": [f"gx{i}", f"gy{i}"], "radius": 0.1}
        for i in range(3)
    },
    "formula": f"{visits} & G[0,5] distance(all) > 0.32",  # they touch at 0.3
    "dt": 0.1,
}


def state(observations, infos):
    return np.concatenate([observations[agent][:4] for agent in agents])


def landmarks(observations, infos):
    """An agent sees them from where it is."""
    seen = observations[agents[0]]
    places = (seen[4:10] + np.tile(seen[2:4], 3)).clip(-1, 1)
    return dict(zip(mission["parameters"], places, strict=True))


env = SafetyFilter(MissionParallelWrapper(simulator, mission, state=state, parameters=landmarks))
won = flown = seed = 0
while flown < EPISODES:
    seed += 1
    places = state(*simulator.reset(seed=seed)).reshape(3, 4)[:, 2:]
    if np.linalg.norm(places - np.roll(places, 1, axis=0), axis=1).min() <= 0.33:
        continue  # the simulator may start two agents on top of each other
    env.reset(seed=seed)
    while env.agents:
        *_, infos = env.step({agent: env.action_space(agent).sample() for agent in env.agents})
    won, flown = won + (infos[agents[0]]["is_success"] and infos[agents[0]]["certified"]), flown + 1
print(f"{won} of {flown} missions satisfied and certified")
