"""Missions that are feasible by construction: drive first, then describe the drive.

python benchmarks/generate.py FOLDER --each 3     # NAME.yaml and NAME.witness.json

The patterns here are the usual ones, on the built-in systems; freeform.py and general.py make the
other families. Seeds from 1000 are held out: measure on them, and tune on the rest.
"""

import argparse
import itertools
import json
import math
import re
from pathlib import Path

import freeform
import general
import judge
import numpy as np
import yaml
from freeform import shape_at

KINDS = ("timed", "nested", "keys", "choice", "patrol", "response", "corridor", "dwell")
INPUTS = {
    "single_integrator": ("vx", "vy"),
    "unicycle": ("v", "omega"),
    "double_integrator": ("ax", "ay"),
}
DT = 0.1
HELD_OUT = 1000
_MAKERS = {family: module for module in (freeform, general) for family in module.FAMILIES}


class Drive:
    """A robot that goes from point to point at a share of its limits, and logs its inputs."""

    def __init__(self, mission, start, pace):
        self.mission, self.pace, self.states, self.inputs = mission, pace, [start], []
        self.task = judge.Task(mission)

    @property
    def time(self):
        return len(self.inputs) * DT

    def step(self, goal):
        state, kind, pace = self.states[-1], self.mission["dynamics"], self.pace
        offset = goal - state[:2]
        distance = np.linalg.norm(offset) + 1e-9
        if kind == "unicycle":
            error = (math.atan2(*offset[::-1]) - state[2] + math.pi) % math.tau - math.pi
            inputs = np.array([min(pace, 2 * distance) * max(math.cos(error), 0) ** 3, 3 * error])
            inputs *= distance > 0.05
        else:
            inputs = offset / distance * min(pace, (2 if len(state) == 2 else 1) * distance)
            inputs = inputs if len(state) == 2 else 3 * (inputs - state[2:])
        self.inputs.append(inputs.clip(-pace, pace).round(4))
        self.states.append(self.task.advance(state, self.inputs[-1], 0))

    def visit(self, goal, stay=0.0):
        """Returns when it arrived."""
        while np.linalg.norm(goal - self.states[-1][:2]) > 0.2:
            self.step(goal)
        arrival = self.time
        while self.time < arrival + stay:
            self.step(goal)
        return arrival


def _describe(kind, rng, drive, places, regions):
    """Drive one kind of mission, and return the formula that the drive meets."""
    a, b, c, d = places

    def due(time):
        return math.ceil(time + rng.uniform(0, 1))

    def around(time):
        return f"[{max(math.floor(time - rng.uniform(0, 2)), 0)},{due(time)}]"

    if kind == "timed":
        times = drive.visit(a, rng.uniform(0, 2)), drive.visit(b, 2.2), drive.visit(c)
        return "F{} a & F{} G[0,2] b & F{} c".format(*map(around, times))
    if kind == "nested":
        gaps = np.diff([0, *map(drive.visit, (a, b, c))])
        return "F[0,{}](a & F[1,{}](b & F[2,{}] c))".format(*map(due, gaps))
    if kind == "keys":
        end = due([drive.visit(place) for place in (a, b, c)][-1])
        return f"(!b U[0,{end}] a) & (!c U[0,{end}] b) & F[0,{end}] c"
    if kind == "choice":
        first, second, third = drive.visit(a), drive.visit(b, 2.2), drive.visit(c)
        return (
            f"F[0,{due(first)}] a & (F[0,3] G[0,2] d | F[0,{due(second)}] G[0,2] b) & "
            f"F{around(third)}(c | d)"
        )
    if kind == "patrol":
        times = [0, 0, *(drive.visit(place) for place in (a, b) * 3)]
        period = due(max(np.subtract(times[2:], times[:-2])))
        return f"G[0,{math.floor(times[-2])}](F[0,{period}] a & F[0,{period}] b)"
    if kind == "response":
        times = [drive.visit(place) for place in (a, b, c, a, b)]
        delay = due(max(times[1] - times[0], times[4] - times[3]) + 1)
        again = due(times[3])
        return (
            f"G[0,{again}](a -> F[0,{delay}] b) & F[0,{due(times[0])}] a & F[0,{due(times[2])}] "
            f"c & F[{again - 3},{again}] a"
        )
    if kind == "dwell":
        first, second = drive.visit(a, 3.2), drive.visit(b, 1.2)
        closed = f"G[0,{math.floor(second - 2)}] !b"
        return f"F[0,{due(first)}](G[0,3] a | G[0,3] c) & {closed} & F[0,{due(second)}] G[0,1] b"
    for index, place in enumerate((a, b, c)):
        begin = len(drive.states) - 1
        drive.visit(place)
        stretch = np.array(drive.states[begin:])[:, :2]
        x, y = (
            np.column_stack([stretch.min(axis=0) - 0.5, stretch.max(axis=0) + 0.5])
            .round(1)
            .tolist()
        )
        regions[f"room{index}"] = {"shape": "box", "x": x, "y": y}
    return f"G[0,{due(drive.time) + 1}](room0 | room1 | room2) & F[0,{due(drive.time)}] c"


def generate(kind, system, seed):
    """A mission as a dict, and inputs that satisfy it with a robustness of at least 0.15."""
    rng = np.random.default_rng([seed, KINDS.index(kind), list(INPUTS).index(system)])
    names = judge.STATES[system]
    while True:
        points = rng.uniform(1, 9, (5, 2)).round(1)
        if min(itertools.starmap(math.dist, itertools.combinations(points, 2))) < 2.3:
            continue
        start = np.r_[points[4], round(rng.uniform(-3, 3), 1) if len(names) == 3 else 0, 0][
            : len(names)
        ]
        mission = {
            "dynamics": system,
            "inputs": {name: [-1, 1] for name in INPUTS[system]},
            "bounds": {
                name: [-1, 1] if name[0] == "v" else [0, 10] for name in names if name != "theta"
            },
            "start": dict(zip(names, start.tolist(), strict=True)),
            "dt": DT,
        }
        regions = {
            name: shape_at(rng, at, (0.5, 0.9)) for name, at in zip("abcd", points, strict=False)
        }
        drive = Drive(mission, start, pace=rng.uniform(0.8, 0.9))
        formula = _describe(kind, rng, drive, points[:4], regions)
        steps = judge.Task(mission | {"regions": regions, "formula": formula}).steps
        rest = drive.states[-1][:2]
        while len(drive.inputs) < steps:
            drive.step(rest)
        states = np.array(drive.states)
        walls = []
        for _ in range(0 if kind == "corridor" else 60):  # obstacles that the drive passes closely
            wall = shape_at(
                rng, states[rng.integers(len(states)), :2] + rng.normal(0, 1, 2), (0.4, 0.8)
            )
            if len(walls) < 3 and 0.2 < -judge.depth(wall, states[:, :2]).max() < 0.5:
                walls.append(f"wall{len(walls)}")
                regions[walls[-1]] = wall
        if walls:
            formula += f" & G[0,{steps * DT:g}]({' & '.join('!' + wall for wall in walls)})"
        words = re.findall(r"\w+", formula)
        mission |= {"regions": {k: v for k, v in regions.items() if k in words}, "formula": formula}
        if judge.robustness(mission, states) >= 0.15 and judge.in_bounds(mission, states):
            return mission, np.array(drive.inputs[:steps])


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data):
        return True


def write(folder, families, seeds):
    """Returns the missions' paths."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for family, seed in itertools.product(families, seeds):
        for body in INPUTS if family in KINDS else _MAKERS[family].FAMILIES[family]:
            if family in KINDS:
                mission, inputs = generate(family, body, seed)
                witness = inputs.tolist()
            else:
                mission, run = _MAKERS[family].generate(family, body, seed)
                witness = {key: rows.tolist() for key, rows in run._asdict().items()}
            paths.append(folder / f"{family}_{body}_{seed}.yaml")
            text = yaml.dump(mission, Dumper=_Dumper, default_flow_style=None, sort_keys=False)
            paths[-1].write_text(text)
            paths[-1].with_suffix(".witness.json").write_text(json.dumps(witness))
    return paths


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--each", type=int, default=2, help="missions of each family on each body")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument(
        "--families", nargs="+", choices=[*_MAKERS, *KINDS], default=freeform.FAMILIES
    )
    options = parser.parse_args()
    seeds = range(options.seed, options.seed + options.each)
    print(len(write(options.folder, options.families, seeds)), "missions in", options.folder)
