"""The checkout's speed beside that of a commit, in a minute or two once both are compiled.

python benchmarks/quick.py [COMMIT]

Each side is a process of its own. They take turns at the same work, so that drift cancels, and
the times are the processor's. Steps are under noise, with default options and resets included.
"""

import argparse
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
from measure import (
    MISSIONS,
    checkout_and,
    duration,
    figure,
    first_plan,
    machine,
    make,
    print_table,
    random_actions,
)
from others import ENDLESS

import stlt_gym
from stlt_agents import SafetyFilter, Shield

COMPLEX, CROWDS = "paper_complex_single_integrator", 16
PENDULUM, PLAN = "Step of `Pendulum-v1`", "First plan, complex mission"


def stepping(steps, *envs):
    """Work, here and below: a function of a seed that returns the seconds for one unit of it."""
    for env in envs:
        env.reset(seed=0)

    def work(seed):
        tables, began = [random_actions(env, steps, seed) for env in envs], time.process_time()
        for env, actions in zip(envs, tables, strict=True):
            for action in actions:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated is True or truncated is True:  # a vector resets by itself
                    env.reset()
        count = steps * sum(getattr(env, "num_envs", 1) for env in envs)
        return (time.process_time() - began) / count

    return work


def filtered(steps, *missions):
    return stepping(steps, *(SafetyFilter(make(mission)) for mission in missions))


def shielded(steps):
    shield, dt, wind = Shield(ENDLESS), ENDLESS["dt"], ENDLESS["disturbance"]["v"]

    def work(seed):
        draws = np.random.default_rng(seed).uniform(-1, 1, (steps, 2)).tolist()
        began = time.process_time()
        for step, (proposal, gust) in enumerate(draws):
            if step % 200 == 0:  # or noise would carry it far from the wall for good
                x = v = 0.0
                shield.reset([x, v])
            (u,) = shield.filter([proposal])
            x, v = x + dt * v + dt**2 / 2 * u, v + dt * (u + wind * gust)
            shield.observe([x, v])
        return (time.process_time() - began) / steps

    return work


def planning():
    start = make(COMPLEX).reset(seed=0)[1]["state"]
    return lambda seed: first_plan(COMPLEX, start, time.process_time)


WORKS = {
    "Filtered step, complex mission": lambda: filtered(1500, COMPLEX),
    "Filtered step, quadrotor": lambda: filtered(
        80, *sorted(MISSIONS.glob("wide/body_quadrotor_*.yaml"))
    ),
    "Filtered step, `windy`": lambda: filtered(600, "windy"),
    "Filtered step, `crowd`": lambda: filtered(600, "crowd"),
    f"The same, for each of {CROWDS} in a vector": lambda: stepping(
        50, SafetyFilter(gym.make_vec("stlt_gym/Mission-v0", CROWDS, mission="crowd"))
    ),
    "`Shield` step, `G x < 3` in wind": lambda: shielded(1000),
    "Step with no filter, complex mission": lambda: stepping(5000, make(COMPLEX)),
    PENDULUM: lambda: stepping(5000, gym.make("Pendulum-v1")),
    PLAN: planning,
}


def serve(packages):
    """Answer each line of a seed and a title with that work's time."""
    assert Path(stlt_gym.__file__).is_relative_to(packages), f"Imported {stlt_gym.__file__}"
    prepared = functools.cache(lambda title: WORKS[title]())
    with tempfile.TemporaryDirectory() as cache:
        os.environ["STLT_GYM_CACHE"] = cache  # for plans: kernels chose theirs on import
        for line in sys.stdin:
            seed, title = line.strip().split(" ", 1)
            print(prepared(title)(int(seed)), flush=True)


def start_side(packages):
    return subprocess.Popen(
        [sys.executable, __file__, "--serve", packages],
        env=os.environ | {"PYTHONPATH": str(packages), "OMP_NUM_THREADS": "1"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(side, title, seed):
    print(seed, title, file=side.stdin, flush=True)
    return float(side.stdout.readline() or sys.exit(f"A side failed at: {title}"))


def source_lines(packages):
    files = [
        file for name in ("stlt_gym", "stlt_agents") for file in (packages / name).rglob("*.py")
    ]
    return sum(len(file.read_bytes().splitlines()) for file in files)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("--rounds", type=int, default=8)
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve)
    times = {title: np.zeros(2) for title in WORKS}
    with checkout_and(options.commit) as folders, contextlib.ExitStack() as stack:
        sides = [stack.enter_context(start_side(packages)) for packages in folders]
        lines = [source_lines(packages) for packages in folders]
        for seed in range(options.rounds + 1):
            for title, means in times.items():
                for index in (seed % 2, 1 - seed % 2):
                    seconds = ask(sides[index], title, seed)
                    # Round 0 loads the kernels. The others differ in their work, so take a mean.
                    means[index] += seconds / options.rounds if seed else 0

    def row(title, ours, theirs):
        costs = ["" if title == PLAN else figure(each) for each in times[title] / times[PENDULUM]]
        return [title, duration(ours), duration(theirs), figure(ours / theirs) + "×", *costs]

    commit, rows = options.commit, [row(title, *pair) for title, pair in times.items()]
    rows.append(["Lines of source", *map("{:,}".format, lines), figure(np.divide(*lines)) + "×"])
    rows[-1] += ["", ""]
    print(machine(), end="\n\n")
    header = ["Work", "Checkout", commit, "Ratio", "Checkout, in Pendulum steps"]
    print_table([*header, f"{commit}, likewise"], rows)


if __name__ == "__main__":
    main()
