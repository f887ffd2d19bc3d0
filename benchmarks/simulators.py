"""The promise on real simulators: python benchmarks/simulators.py [EPISODES [SIMULATOR...]].

Each episode has its own seed. The judge reads the simulator's observations, at the samples.
"""

import math
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import gymnasium_robotics
import judge
import numpy as np
import yaml

import stlt_gym
from stlt_agents import SafetyFilter

gym.register_envs(gymnasium_robotics)
PLANTS = Path(__file__).parent.parent / "tests" / "missions" / "plants"


class Simulator(NamedTuple):
    file: str
    state: Callable[[Any, dict[str, Any]], Any]
    options: dict[str, Any] | None = None  # of reset


SIMULATORS = {
    "PointMaze_UMaze-v3": Simulator(
        "point_maze.yaml", lambda seen, _: seen["observation"], {"reset_cell": np.array([3, 1])}
    ),
    "InvertedPendulum-v5": Simulator("inverted_pendulum.yaml", lambda seen, _: seen),
    "CartPole-v1": Simulator("cart_pole.yaml", lambda seen, _: seen),
    "Pendulum-v1": Simulator(
        "swing_up.yaml", lambda seen, _: [math.atan2(seen[1], seen[0]), seen[2]]
    ),
}


def noise(rng: np.random.Generator, steps: int, size: int) -> np.ndarray:
    return rng.uniform(-1, 1, (steps, size))


def full_throttle(rng: np.random.Generator, steps: int, size: int) -> np.ndarray:
    """A corner of the action space, and a new one every 5 to 100 steps."""
    return rng.choice([-1.0, 1.0], (steps, size)).repeat(rng.integers(5, 101), axis=0)[:steps]


def constant(rng: np.random.Generator, steps: int, size: int) -> np.ndarray:
    return np.tile(rng.choice([-1.0, 1.0], size), (steps, 1))


def make(name: str) -> gym.Env:
    mission = stlt_gym.Mission(PLANTS / SIMULATORS[name].file)
    simulator = gym.make(name, max_episode_steps=mission.steps)
    return stlt_gym.MissionWrapper(simulator, mission, SIMULATORS[name].state)


def is_won(
    keys: dict[str, Any], mission: stlt_gym.Mission, state: Callable[..., Any], infos: list[Any]
) -> bool:
    """By the judge, on the simulator's observations, and by the environment."""
    ranges = dict(zip(mission.input_names, mission.model.inputs.tolist(), strict=True))
    keys = keys | {"inputs": ranges}  # the judge reads no discrete inputs
    states = np.array([state(info["env_observation"], info) for info in infos], float)
    is_met = judge.in_bounds(keys, states) and judge.robustness(keys, states) >= 0
    return bool(is_met and infos[-1].get("is_success", False))


def fly(env: gym.Env, name: str, policy: Callable[..., np.ndarray], seed: int) -> Counter[str]:
    """One episode behind the filter, as counts."""
    file, state, options = SIMULATORS[name]
    own = env.get_wrapper_attr("mission")
    try:
        infos = [env.reset(seed=seed, options=options)[1]]
    except stlt_gym.PlanError:
        return Counter({"no plan": 1})
    for action in policy(np.random.default_rng(seed), own.steps, len(own.input_names)):
        _, _, terminated, truncated, info = env.step(own.model.actions.encode(action))
        infos.append(info)
        if terminated or truncated:
            break
    keys = yaml.safe_load((PLANTS / file).read_text())
    return Counter(
        {
            "satisfied": int(is_won(keys, own, state, infos)),
            "certified": int(all(info["certified"] for info in infos)),
            "breached": int(any("breach" in info for info in infos)),
            "steps": len(infos) - 1,
            "changed": sum(info["filter_intervened"] for info in infos),
        }
    )


def main(episodes: int, names: list[str]) -> int:
    print(
        "| Simulator | Policy | Satisfied | Certified throughout | Bound broken | No plan "
        "| Actions changed | Seconds an episode |\n" + "| --- " * 8 + "|"
    )
    missed = 0
    for name in names:
        env = SafetyFilter(make(name))
        for number, policy in enumerate((noise, full_throttle, constant)):
            began, seeds = time.process_time(), range(number * episodes, (number + 1) * episodes)
            total = sum((fly(env, name, policy, seed) for seed in seeds), Counter[str]())
            print(
                f"| {name} | {policy.__name__.replace('_', ' ')} "
                f"| {total['satisfied']} of {episodes} | {total['certified']} "
                f"| {total['breached']} | {total['no plan']} "
                f"| {total['changed'] / max(total['steps'], 1):.0%} "
                f"| {(time.process_time() - began) / episodes:.2f} |",
                flush=True,
            )
            missed += episodes - total["satisfied"]
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:] or list(SIMULATORS)))
