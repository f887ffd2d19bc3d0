"""The effort of `CBFAgent`'s flight, against that of a MILP and a QP at the same robustness.

python benchmarks/effort.py                           # stlpy's four linear scenarios
python benchmarks/effort.py FILE --patience 300       # another linear map among boxes

Effort is the sum of the squared inputs times dt over the mission's horizon. The baseline always
pays for every step. An episode that ends early pays nothing for the rest, which favours the agent;
none of the four can, as each has a rule that lasts to the horizon.

The baseline is a good run, and not a lower bound: its choices are the best for L1 effort, to within
the gap shown. It exits with 1 if a mission has no ratio.
"""

import argparse
import statistics
import sys
from pathlib import Path

import milp
import numpy as np
from episodes import fly
from judge import Task
from measure import MISSIONS, duration, figure, machine, make, print_table

from stlt_agents import CBFAgent
from stlt_gym import PlanError

LINEAR = ("reach_avoid", "either_or", "stepping_stones", "door_puzzle")
PATIENCE = 90.0  # seconds for each MILP. Only the door puzzle needs more than a few.
_TOLERANCE = 1e-6  # of robustness, which the QP's solver may leave unmet
HEADER = [
    "Mission",
    "Steps flown",
    "Robustness: agent, baseline",
    "Agent's effort",
    "MILP and QP's effort",
    "Ratio",
    "MILP's gap",
    "MILP and QP's time",
]


def effort(task, run):
    return float(np.square(run.inputs).sum() * task.dt)


def flight(path, task):
    """The agent's episode, which the judge finds satisfied."""
    env = make(path)
    agent = CBFAgent(env)
    episode = fly(env, task, lambda *_: agent.predict(None)[0], seed=0, start=task.start)
    if not episode.ruling.is_satisfied:
        raise RuntimeError(f"The judge rejects the agent's flight: {episode.ruling}.")
    return episode


def baseline(task, robustness, patience=PATIENCE):
    """A run of little effort, as `.run`, in which the judge finds at least this robustness."""
    solved = milp.least_effort(task, robustness, patience)
    if (ruling := task.judge(*solved.run)).robustness < robustness - _TOLERANCE:
        raise RuntimeError(f"The baseline falls short of {robustness:.3g}: {ruling}.")
    return solved


def table(paths, patience):
    """Prints it, and returns the ratios of the missions that have one."""
    ratios = []

    def rows():
        for path in paths:
            task, name = Task(path), f"`{path.stem}`"
            try:
                episode = flight(path, task)
                solved = baseline(task, episode.ruling.robustness, patience)
            except (PlanError, RuntimeError) as error:
                print(f"{path.stem}: {error}", file=sys.stderr)
                yield [name, "", "", "", "", "none", "", ""]
                continue
            ours, theirs = effort(task, episode.run), effort(task, solved.run)
            ratios.append(ours / theirs)
            yield [
                name,
                f"{len(episode.run.inputs)} of {task.steps}",
                f"{episode.ruling.robustness:.4f}, {task.judge(*solved.run).robustness:.4f}",
                figure(ours),
                figure(theirs),
                f"{figure(ratios[-1])}×",
                f"{solved.gap:.0%}",
                duration(solved.seconds),
            ]
        if len(ratios) > 1:
            median = f"{figure(statistics.median(ratios))}×"
            yield [f"**Median of {len(ratios)}**", "", "", "", "", median, "", ""]

    print_table(HEADER, rows())
    return ratios


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    usual = [MISSIONS / "published" / f"stlpy_{name}.yaml" for name in LINEAR]
    parser.add_argument("paths", nargs="*", type=Path, default=usual, metavar="FILE")
    parser.add_argument("--patience", type=float, default=PATIENCE, help="seconds for each MILP")
    options = parser.parse_args()
    print(machine(), end="\n\n")
    return len(table(options.paths, options.patience)) < len(options.paths)


if __name__ == "__main__":
    sys.exit(int(main()))
