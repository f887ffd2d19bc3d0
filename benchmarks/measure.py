"""Timing that is fair on a machine whose speed drifts."""

import contextlib
import itertools
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np

import stlt_agents
from stlt_gym import Mission

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = {"stlt_gym": "stlt_gym", "stlt_agents": "agents", "stlt_missions": "envs_configs"}
MISSIONS = ROOT / "tests" / "missions"


def importable(tree, folder):
    """A folder from which a checkout's packages import."""
    folder.mkdir()
    for name, source in PACKAGES.items():
        (folder / name).symlink_to(tree / source)
    subprocess.run([sys.executable, "-m", "compileall", "-q", *folder.iterdir()], check=True)
    return folder


@contextlib.contextmanager
def checkout_and(commit):
    """Two folders for `PYTHONPATH`: the checkout's packages, and those of a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", commit])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield importable(ROOT, Path(folder, "ours")), importable(Path(folder), Path(folder, "old"))


def make(mission):
    return gym.make("stlt_gym/Mission-v0", mission=mission)


def first_plan(source, start, clock=time.perf_counter):
    """Seconds to a plan for a mission that no cache has seen. Its kernels must be loaded."""
    mission = Mission(source, description=uuid.uuid4().hex)
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, STLT_GYM_CACHE=cache):
        began = clock()
        stlt_agents.Shield(mission).reset(start)
        return clock() - began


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


def random_actions(env, steps, seed=0):
    shape = (steps, *env.action_space.shape)
    return np.random.default_rng(seed).uniform(-1, 1, shape).astype(np.float32)


def step_times(rounds, steps, **envs):
    """Median seconds a step of each environment under noise, resets included."""
    works = {name: stepper(env, random_actions(env, steps)) for name, env in envs.items()}
    return {name: seconds / steps for name, seconds in side_by_side(rounds, **works).items()}


def figure(value):
    """To three digits."""
    return f"{float(f'{value:.3g}'):,g}"


def duration(seconds):
    if seconds is None:
        return ""
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{figure(seconds * scale)} {unit}"


def row(work, ours, peer, theirs, value, unit):
    """One of speed.py's table."""
    return [work, duration(ours), peer, duration(theirs), figure(value) + unit]


def faster(work, ours, peer, theirs):
    return row(work, ours, peer, theirs, theirs / ours, "× as fast")


def slower(work, ours, peer, theirs):
    return row(work, ours, peer, theirs, ours / theirs, "× its time")


def machine():
    from stlt_gym.compiled import cores  # not public, and other commits import this module too

    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.processor()}, {cores()} cores, Python "
        f"{platform.python_version()}"
    )


def print_table(header, rows):
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
