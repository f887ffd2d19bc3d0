"""Timing that is fair on a machine whose speed drifts."""

import itertools
import platform
import re
import statistics
import time
from pathlib import Path

from stlt_gym.compiled import cores


def side_by_side(rounds, **works):
    """Median seconds of each function. They take turns, after one warm-up each."""
    times = {name: [] for name in works}
    for _ in range(rounds + 1):
        for name, work in works.items():
            began = time.perf_counter()
            work()
            times[name].append(time.perf_counter() - began)
    return {name: statistics.median(values[1:]) for name, values in times.items()}


def stepper(env, actions):
    """A function that makes one step for each action, with resets as episodes end."""
    env.reset(seed=0)

    def work():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated is True or truncated is True:
                env.reset()

    return work


def machine():
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.processor()}, {cores()} cores, Python "
        f"{platform.python_version()}"
    )


def print_table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
