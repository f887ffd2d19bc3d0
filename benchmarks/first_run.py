"""Processor time from an empty cache, beside that of an earlier commit (Linux).

The two sides take turns, since the machine's speed drifts.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time

from measure import checkout_and, duration, figure, machine, print_table

RUN, WARM = (["-m", "stlt_agents.cli", command] for command in ("run", "warm"))
WIND = [
    "-c",
    """
import stlt_gym
from stlt_agents import SafetyFilter

env = SafetyFilter(stlt_gym.MissionEnv("windy"))
env.action_space.seed(0)
_, info = env.reset(seed=0)
while info["verdict"] == "pending":
    *_, info = env.step(env.action_space.sample())
assert info["certified"] and info["is_success"]
""",
]


def processor_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def cost(packages, arguments, cache, workers=1):
    """The processor's seconds, the clock's, and whether anything was compiled."""
    variables = os.environ | dict.fromkeys(["STLT_GYM_CACHE", "NUMBA_CACHE_DIR"], cache)
    variables |= {"PYTHONPATH": str(packages), "SDL_VIDEODRIVER": "dummy"}
    options = {"cwd": cache, "env": variables, "stdout": subprocess.DEVNULL, "text": True}
    used, began = processor_seconds(), time.perf_counter()
    processes = [
        subprocess.Popen([sys.executable, *arguments], stderr=subprocess.PIPE, **options)
        for _ in range(workers)
    ]
    errors = "".join(process.communicate()[1] for process in processes)
    assert not any(process.returncode for process in processes), errors
    return processor_seconds() - used, time.perf_counter() - began, "compiling" in errors


def one_round(ours, theirs):
    costs = {}
    for name, (packages, arguments, workers) in {
        "run": (ours, RUN, 1),
        "their run": (theirs, RUN, 1),
        "their wind": (theirs, WIND, 1),
        "wind": (ours, WIND, 1),
        "workers": (ours, WIND, 3),
        "warm": (ours, WARM, 1),
    }.items():
        with tempfile.TemporaryDirectory() as cache:
            *costs[name], has_compiled = cost(packages, arguments, cache, workers)
            assert has_compiled, name
            for later, command in {"warm run": RUN, "warm wind": WIND}.items():
                if arguments is WARM:
                    *costs[later], has_compiled = cost(ours, command, cache)
                    assert not has_compiled, later
    return costs


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", default="afc26b0", help="a commit")
    parser.add_argument("--rounds", type=int, default=3, help="each takes about five minutes")
    options = parser.parse_args()
    with checkout_and(options.against) as sides:
        rounds = [one_round(*sides) for _ in range(options.rounds)]

    def median(name, column=0):
        return statistics.median(costs[name][column] for costs in rounds)

    def row(title, name, peer="", other=None):
        cells = [title, duration(median(name)), duration(median(name, 1)), peer]
        if other is None:
            return [*cells, "", ""]
        return [*cells, duration(median(other)), figure(median(name) / median(other)) + "×"]

    print(machine(), end="\n\n")
    print_table(
        ["Work", "Processor time", "Clock time", "Against", "Its processor time", "Ratio"],
        [
            row("The README's first run", "run", f"commit {options.against}", "their run"),
            row("A filtered episode of `windy`", "wind", f"commit {options.against}", "their wind"),
            row("The same in three processes at once", "workers", "one process", "wind"),
            row("`stlt-gym warm`", "warm"),
            row("The first run after `warm`", "warm run"),
            row("The episode after `warm`", "warm wind"),
        ],
    )


if __name__ == "__main__":
    main()
