"""Unicycles swap places across a circle, behind the filter under noise: how the cost grows."""

import argparse
import cmath
import math
import statistics
import sys

import numpy as np
from episodes import Tally, fly
from judge import Task
from measure import duration, figure, first_plan, machine, make, print_table
from policies import acting, noise

from stlt_agents import SafetyFilter
from stlt_gym import PlanError

RADIUS, SECONDS, APART = 4, 15, 0.6


def swap(count):
    robots, regions = {}, {}
    for index in range(count):
        place = cmath.rect(RADIUS, math.tau * index / count)
        robots[f"r{index}"] = {
            "dynamics": "unicycle",
            "inputs": {"v": [-1, 1], "omega": [-1.5, 1.5]},
            "bounds": {"x": [-5.5, 5.5], "y": [-5.5, 5.5]},
            "start": {"x": place.real, "y": place.imag, "theta": cmath.phase(-place)},
        }
        centre = [-place.real, -place.imag]
        regions[f"goal{index}"] = {"shape": "disc", "center": centre, "radius": 0.6}
    goals = [f"F[0,{SECONDS}] r{index}.goal{index}" for index in range(count)]
    formula = " & ".join([*goals, f"G[0,{SECONDS}] distance(all) > {APART}"])
    return {"robots": robots, "regions": regions, "formula": formula, "dt": 0.1}


def rows(counts, episodes, tallies):
    smallest = None
    for count in counts:
        task, pairs, tally = Task(swap(count)), math.comb(count, 2), Tally()
        env, flown = SafetyFilter(make(task.mission)), []
        try:
            for seed in range(episodes + 1):
                act = acting(task, noise(task, None, np.random.default_rng(seed)))
                flown.append(fly(env, task, act, seed))
                tally.add(flown[-1].run, flown[-1].ruling, f"{count} robots, seed {seed}")
        except PlanError:
            yield count, pairs, "no plan", "", "", "", ""
            continue
        tallies.append(tally)
        steps = [seconds for episode in flown[1:] for seconds in episode.seconds]  # once warm
        mean, changed = statistics.mean(steps), statistics.mean(e.changed for e in flown)
        smallest = smallest or mean / count
        plan, times = first_plan(task.mission, task.start), (mean, max(steps))
        growth = f"{figure(mean / count / smallest)}×"
        yield (
            count,
            pairs,
            duration(plan),
            ", ".join(map(duration, times)),
            growth,
            f"{changed:.0%}",
            tally,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--robots", type=int, nargs="+", default=(2, 4, 8, 16, 32))
    parser.add_argument("--episodes", type=int, default=10, help="timed, for each team")
    options, tallies = parser.parse_args(), []
    print(machine(), end="\n\n")
    header = ["Robots", "Pairs", "First plan", "Step: mean, worst"]
    header += ["Step for each robot, against the first row", "Steps changed", "Episodes lost"]
    print_table(header, rows(options.robots, options.episodes, tallies))
    sys.exit(int(any(tally.lost for tally in tallies)))
