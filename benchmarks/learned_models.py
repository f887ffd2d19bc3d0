"""The promise with learned models: python benchmarks/learned_models.py [EPISODES [SIMULATOR...]].

Each mission is read without its `dynamics` and `disturbance`, and is then flown under noise, with a
seed for each episode. The judge reads the simulator's observations.
"""

import sys
import time
from collections import Counter
from typing import Any

import gymnasium as gym
import simulators
import yaml

from stlt_agents import SafetyFilter, learn_model
from stlt_gym import Mission, MissionWrapper, PlanError

SIMULATORS = simulators.SIMULATORS | {
    "MountainCarContinuous-v0": simulators.Simulator("mountain_car.yaml", lambda seen, _: seen)
}
MODEL_KEYS = ("dynamics", "disturbance", "parameters", "define")
TIME_LIMIT = 1000  # steps, above every mission's horizon


def without_model(name: str) -> dict[str, Any]:
    keys = yaml.safe_load((simulators.PLANTS / SIMULATORS[name].file).read_text())
    return {key: value for key, value in keys.items() if key not in MODEL_KEYS}


def fly(env: gym.Env, mission: Mission, name: str, seed: int) -> Counter[str]:
    """One episode behind the filter, as counts."""
    _, state, options = SIMULATORS[name]
    env.action_space.seed(seed)
    try:
        infos = [env.reset(seed=seed, options=options)[1]]
    except PlanError:
        return Counter()
    has_ended = False
    while not has_ended:
        _, _, terminated, truncated, info = env.step(env.action_space.sample())
        infos.append(info)
        has_ended = terminated or truncated
    return Counter(
        won=int(simulators.is_won(mission.to_dict(), mission, state, infos)),
        certified=int(infos[0]["certified"]),
        breached=int(any("breach" in info for info in infos)),
    )


def main(episodes: int, names: list[str]) -> int:
    print(
        "| Simulator | Seconds to learn | Certified | Won | Bound broken |\n" + "| --- " * 5 + "|"
    )
    missed = 0
    for name in names:
        _, state, options = SIMULATORS[name]
        simulator, began = gym.make(name, max_episode_steps=TIME_LIMIT), time.perf_counter()
        mission = learn_model(simulator, without_model(name), state, reset_options=options)
        seconds, env = time.perf_counter() - began, MissionWrapper(simulator, mission, state)
        env = SafetyFilter(env)
        total = sum((fly(env, mission, name, seed) for seed in range(episodes)), Counter[str]())
        print(
            f"| {name} | {seconds:.0f} | {total['certified']} | {total['won']} of {episodes} "
            f"| {total['breached']} |",
            flush=True,
        )
        missed += episodes - total["won"]
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:] or list(SIMULATORS)))
