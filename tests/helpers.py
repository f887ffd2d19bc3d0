import json
from pathlib import Path

import gymnasium as gym
import judge
import numpy as np
import yaml

import stlt_gym
from stlt_agents import CBFAgent

ROOT = Path(__file__).parent.parent
MISSIONS = sorted((ROOT / "tests" / "missions").glob("*.yaml"))
IDS = [name for name in gym.registry if name.startswith(stlt_gym.__name__)]


def load(name):
    """A test mission as a dict, and its witness as actions."""
    path = ROOT / "tests" / "missions" / f"{Path(name).stem}.yaml"
    mission = yaml.safe_load(path.read_text())
    inputs = np.array(json.loads(path.with_suffix(".witness.json").read_text()))
    return mission, inputs / np.array(list(mission["inputs"].values()))[:, 1]


def disc(x, y, radius):
    return {"shape": "disc", "center": [x, y], "radius": radius}


def box(**spans):
    return {"shape": "box", **spans}


def planar(formula, system="single_integrator", **keys):
    """A mission on a 10 x 10 floor, starting at (1, 1), with a, b and a wall between them."""
    inputs = {"single_integrator": "vx vy", "unicycle": "v omega", "double_integrator": "ax ay"}
    states = judge.STATES[system]
    return {
        "dynamics": system,
        "inputs": {name: [-1, 1] for name in inputs[system].split()},
        "bounds": {
            name: [-1, 1] if name[0] == "v" else [0, 10] for name in states if name != "theta"
        },
        "regions": {"a": disc(4, 1, 0.8), "b": disc(4, 6, 0.8), "wall": box(x=[3, 5], y=[3, 4])},
        "formula": formula,
        "start": {name: int(name in "xy") for name in states},
        "dt": 0.1,
    } | keys


def team(formula, **keys):
    """On the same floor: red, a point at (1, 1), and blue, a unicycle at (1, 6)."""
    red, blue = (
        {key: planar("", system)[key] for key in ("dynamics", "inputs", "bounds", "start")}
        for system in ("single_integrator", "unicycle")
    )
    blue["start"]["y"] = 6
    robots, regions = {"red": red, "blue": blue}, planar("")["regions"]
    return {"robots": robots, "regions": regions, "formula": formula, "dt": 0.1} | keys


def make(mission, **options):
    return gym.make("stlt_gym/Mission-v0", mission=mission, **options)


def run(env, policy, seed=0, start=None):
    """One episode. `policy` is an agent, rows of actions, or a function of (step, info).

    Returns the infos, from reset on, each with the step's `action` and `reward` added.
    """
    observation, info = env.reset(seed=seed, options={"state": start})
    infos, done = [info], False
    while not done:
        step = len(infos) - 1
        if isinstance(policy, CBFAgent):
            action = policy.predict(observation)[0]
        else:
            action = policy(step, info) if callable(policy) else policy[step]
        observation, reward, done, truncated, info = env.step(action)
        assert not truncated
        assert observation in env.observation_space
        infos.append(info | {"action": info.get("filter_action", action), "reward": reward})
    return infos


def noise(seed, size=2):
    rng = np.random.default_rng(seed)
    return lambda step, info: rng.uniform(-1, 1, size)


def still(step, info):
    return np.zeros(2)


def judged(mission, infos, refine=1):
    """The independent judge's robustness of the applied actions; -inf if they leave the bounds."""
    actions = np.array([info["action"] for info in infos[1:]], float)
    assert np.abs(actions).max() <= 1
    inputs = actions * np.array(list(mission["inputs"].values()))[:, 1]
    states = judge.simulate(mission, inputs, infos[0]["state"], refine)
    return (
        judge.robustness(mission, states, refine) if judge.in_bounds(mission, states) else -np.inf
    )
