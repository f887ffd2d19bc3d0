"""The rules' filter: what a step among walkers costs, and a long run in the worst wind.

python benchmarks/others.py crowd
python benchmarks/others.py endless --steps 1000000
"""

import argparse
import resource
import time

import gymnasium as gym
import numpy as np
from measure import duration, figure, machine, make, step_times

from stlt_agents import SafetyFilter, Shield
from stlt_gym import Mission

WIND, DT = 0.3, 0.1
ENDLESS = {
    "dynamics": {"ode": {"x": "v", "v": "u"}},
    "inputs": {"u": [-1, 1]},
    "disturbance": {"v": WIND},
    "formula": "G x < 3",
    "start": {"x": 0, "v": 0},
    "dt": DT,
}


def crowd(count):
    keys = Mission("crowd").to_dict()
    names = [f"w{index}" for index in range(count)]
    keys["others"] = dict.fromkeys(names, keys["others"]["ada"])
    keys["regions"]["clear"] = " & ".join(f"hypot(x - {n}.x, y - {n}.y) > 0.6" for n in names)
    return keys


def step_cost(options):
    times = step_times(3, 2000, ours=SafetyFilter(make(crowd(6))), peer=gym.make("Pendulum-v1"))
    ratio = figure(times["ours"] / times["peer"])
    print(
        f"Among six walkers, under noise: {duration(times['ours'])}, or {ratio} Pendulum-v1 steps"
    )


def endless(options):
    """Full throttle at the wall. The wind pushes that way too, and in every third spell flips."""
    shield, (x, v), furthest, peaks = Shield(ENDLESS), (0.0, 0.0), 0.0, []
    shield.reset([x, v])
    began = time.perf_counter()
    for step in range(options.steps):
        (u,) = shield.filter([1.0])
        wind = WIND * (np.sign(v) if step // 1000 % 3 == 2 else 1.0)
        x, v = x + DT * v + DT**2 / 2 * u, v + DT * (u + wind)
        assert shield.observe([x, v]) == "pending"
        assert shield.safe
        furthest = max(furthest, x)
        if (step + 1) % (options.steps // 10) == 0:
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    seconds = (time.perf_counter() - began) / options.steps
    print(f"{options.steps:,} steps of {duration(seconds)}, all safe; x reached {furthest:.4f}.")
    print(f"Peak memory grew by {peaks[-1] - peaks[0]} kB after the first tenth.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["crowd", "endless"])
    parser.add_argument("--steps", type=int, default=100_000)
    options = parser.parse_args()
    print(machine(), end="\n\n")
    {"crowd": step_cost, "endless": endless}[options.what](options)
