"""Missions for the robots of crafts.py: drive by detours, then block the straight ways."""

import itertools
import math
import re
import zlib
from typing import Any, NamedTuple

import crafts
import numpy as np
import scenery
from crafts import ARRIVED, FLOOR, Craft
from freeform import shape_at
from judge import Run, Task
from judge.language import parse
from judge.regions import Binder
from numpy.random import Generator

FAMILIES = {"restless": crafts.RESTLESS, "extra": crafts.EXTRA, "written": crafts.WRITTEN}
ROBUSTNESS = 0.15  # of the witness, at least
DT = 0.1
# For each kind of formula, the goals in turn and the seconds to stay at each.
_TOURS = {
    "timed": (("a", 0), ("b", 0), ("c", 0)),
    "order": (("a", 0), ("b", 0), ("c", 0)),
    "patrol": (("a", 0), ("b", 0), ("a", 0), ("b", 0)),
    "dwell": (("a", 3), ("b", 2), ("c", 0)),
    "choice": (("a", 0), ("b", 0), ("c", 0)),
    "nested": (("a", 0), ("b", 0), ("c", 0)),
}
_LONGEST_LEG = 20  # seconds. A pilot that takes longer is circling its goal.
_DRAWS = 30  # of an obstacle, before a leg is left open
_RESERVE = 1  # of charge or height, which the rule keeps


class _Drive:
    """A pilot's log. It integrates roughly, as most drives are thrown away."""

    def __init__(self, craft: Craft, mission: dict[str, Any], pace: float) -> None:
        self.craft, self.pace, self.task = craft, pace, Task(mission)
        self.task.substeps = 1
        self.states, self.inputs = [self.task.start], []
        low, high = self.task.inputs.T
        self.limits = np.where(low < 0, pace * low, low), pace * high

    def hold(self, goal: np.ndarray, steps: int) -> None:
        for _ in range(steps):
            wanted = self.craft.pilot(self.states[-1], goal, self.pace)
            self.inputs.append(np.clip(wanted, *self.limits).round(4))
            self.states.append(self.task.advance(self.states[-1], self.inputs[-1], 0))

    def reach(self, goal: np.ndarray, within: float) -> bool:
        """In the units of the floor: an arm's joints count by how far they swing its tip."""
        lever = sum(self.craft.links) or 1
        for _ in range(round(_LONGEST_LEG / DT)):
            if lever * math.dist(self.states[-1][: len(goal)], goal) < within:
                return True
            self.hold(goal, 1)
        return False


class _Leg(NamedTuple):
    goal: str
    departure: int  # a step, as is the arrival
    arrival: int


def _tip(craft: Craft, place: np.ndarray) -> np.ndarray:
    """Where on the floor a state is, or its first part."""
    if not craft.links:
        return place[:2]
    angles = np.cumsum(place)
    return np.array([np.cos(angles), np.sin(angles)]) @ craft.links


def _places(rng: Generator, craft: Craft) -> dict[str, np.ndarray]:
    """Those of the tour have room for an obstacle between them. An arm's are stretched poses."""
    names = ("start", "a", "b", "c", "d", "charger")
    while True:
        if craft.links:
            bends = rng.uniform(-0.6, 0.6, (len(names), len(craft.links) - 1))
            places = np.column_stack([rng.uniform(-2.6, 2.6, len(names)), bends]).round(2)
        else:
            places = rng.uniform(2, FLOOR - 2, (len(names), 2)).round(1)
        tips = [_tip(craft, place) for place in places]
        if all(
            math.dist(tips[one], tips[other]) > (3.8 if other < 4 else 1.8)
            for one, other in itertools.combinations(range(len(names) - bool(craft.links)), 2)
        ):
            return dict(zip(names, places, strict=True))


def _detour(rng: Generator, craft: Craft, here: np.ndarray, goal: np.ndarray) -> np.ndarray:
    """To one side of the straight way. An arm folds up instead."""
    middle, side = (here + goal) / 2, rng.choice([-1, 1])
    if craft.links:
        bends = len(craft.links) - 1
        folded = np.r_[0, np.full(bends, side * rng.uniform(1.7, 2.2) / math.sqrt(bends))]
        folded[0] = middle[0] - math.atan2(*_tip(craft, folded)[::-1])
        return folded.clip(-2.7, 2.7)
    across, up = (goal - here) / math.dist(here, goal)
    return (middle + side * rng.uniform(1.5, 2.2) * np.array([-up, across])).clip(1.5, FLOOR - 1.5)


def _goal(rng: Generator, craft: Craft, place: np.ndarray) -> Any:
    if not craft.links:
        return shape_at(rng, place, (0.6, 1.0))
    gap = scenery.distance(scenery.along_arm(craft.links), _tip(craft, place))
    return f"{gap} < {rng.uniform(0.5, 0.7):.1f}"


def _formula(rng: Generator, kind: str, times: list[float]) -> str:
    """One that a tour of this kind meets, if it arrives at these times."""

    def due(time: float) -> int:
        return math.ceil(time + rng.uniform(0, 1))

    def around(time: float) -> str:
        return f"[{max(math.floor(time - rng.uniform(0, 2)), 0)},{due(time)}]"

    if kind == "timed":
        return "F{} a & F{} b & F{} c".format(*map(around, times))
    if kind == "order":
        end = due(times[2])
        return f"(!b U[0,{end}] a) & (!c U[0,{end}] b) & F[0,{end}] c"
    if kind == "patrol":
        period = due(max(times[1], times[2] - times[0], times[3] - times[1]))
        return f"G[0,{math.floor(times[2])}](F[0,{period}] a & F[0,{period}] b)"
    if kind == "dwell":
        return "F[0,{}] G[0,3] a & F[0,{}] G[0,2] b & F[0,{}] c".format(*map(due, times))
    if kind == "choice":
        first, second, third = times
        return f"F[0,{due(first)}](a | d) & F{around(second)} b & F{around(third)}(c | d)"
    return "F[0,{}](a & F[0,{}](b & F[0,{}] c))".format(*map(due, np.diff([0, *times])))


def _obstacles(
    rng: Generator, craft: Craft, task: Task, run: Run, legs: list[_Leg]
) -> list[dict[str, Any]]:
    """For each leg that has room, one that the run passes closely and the straight way hits."""

    def clearance(obstacle: dict[str, Any], states: np.ndarray) -> float:
        binder = Binder(task, {name.lstrip("!"): region for name, region in obstacle.items()})
        rule = binder.bind(parse(f"G({' & '.join(obstacle)})"))
        return task.robustness(states, run.inputs, formula=rule)

    found: list[dict[str, Any]] = []
    for leg in legs:
        straight = np.linspace(run.states[leg.departure], run.states[leg.arrival], len(run.states))
        for _ in range(_DRAWS):
            on_the_way = straight[round(rng.uniform(0.3, 0.7) * len(straight))]
            centre = _tip(craft, on_the_way) + rng.normal(0, 0.25, 2)
            obstacle = craft.obstacle(rng, f"wall{len(found) + 1}", centre)
            if (
                ROBUSTNESS + 0.05 < clearance(obstacle, run.states) < 0.6
                and clearance(obstacle, straight) < -ROBUSTNESS
            ):
                found.append(obstacle)
                break
    return found


def _ration(
    rng: Generator, task: Task, run: Run, legs: list[_Leg]
) -> tuple[dict[str, float], dict[str, str]] | None:
    """A start and a rule that leave the run a little of what drains, or None if it is no limit."""
    columns, spare = dict(zip(task.state_names, run.states.T, strict=True)), rng.uniform(1.1, 1.3)
    if "heat" in columns:
        limit = spare * columns["heat"].max()
        flat_out = np.tile(task.inputs[:, 1], (len(run.inputs), 1))
        hottest = task.replay(task.start, flat_out)[:, task.state_names.index("heat")].max()
        return ({}, {"!overheated": f"heat > {limit:.1f}"}) if limit < hottest - 1 else None
    if "height" in columns:
        height = round(float(_RESERVE + spare * np.ptp(columns["height"])), 1)
        return {"height": height}, {"!low": f"height < {_RESERVE}"}
    if "charge" in columns:
        arrival = next(leg.arrival for leg in legs if leg.goal == "charger")
        usable = spare * (columns["charge"][0] - columns["charge"][:arrival].min()) + ROBUSTNESS
        # Even standing still would use more, so no run can do without the charger.
        if usable + 0.1 > crafts.IDLE_DRAIN * DT * len(run.inputs):
            return None
        return {"charge": round(float(_RESERVE + usable), 1)}, {"!flat": f"charge < {_RESERVE}"}
    return {}, {}


def _attempt(rng: Generator, craft: Craft, kind: str) -> tuple[dict[str, Any], Run] | None:
    places, tour, names = _places(rng, craft), list(_TOURS[kind]), craft.keys["dynamics"]["ode"]
    heading = round(rng.uniform(-3, 3), 1)
    start = {"theta": heading, "trailer": heading} | craft.start
    start |= zip(names, places["start"].tolist(), strict=False)
    mission = craft.keys | {"start": {name: start.get(name, 0) for name in names}, "dt": DT}
    if "charge" in names:
        across, up = places["charger"].tolist()
        mission = {"parameters": {"charger_x": across, "charger_y": up}} | mission
        tour.insert(rng.integers(2), ("charger", rng.uniform(3, 5)))

    drive, legs, here = _Drive(craft, mission, rng.uniform(0.7, 0.9)), [], places["start"]
    for name, stay in tour:
        departure, goal = len(drive.inputs), places[name]
        is_round = name == "charger" or drive.reach(_detour(rng, craft, here, goal), 2 * ARRIVED)
        if not (is_round and drive.reach(goal, ARRIVED)):
            return None
        legs.append(_Leg(name, departure, len(drive.inputs)))
        drive.hold(goal, round(stay / DT))
        here = goal
    visits = [leg for leg in legs if leg.goal != "charger"]
    formula = _formula(rng, kind, [DT * leg.arrival for leg in visits])
    goals = [name for name in "abcd" if name in re.findall(r"\w+", formula)]
    regions = {name: _goal(rng, craft, places[name]) for name in goals}
    task = Task(mission | {"regions": regions, "formula": formula})
    drive.hold(here, task.steps - len(drive.inputs))
    run = Run(np.array(drive.states[: task.steps + 1]), np.array(drive.inputs[: task.steps]))
    if task.robustness(*run) < ROBUSTNESS or (task.overshoot(run.states)[:2] > -0.2).any():
        return None

    obstacles = _obstacles(rng, craft, task, run, visits)
    if len(obstacles) < 2 or not (ration := _ration(rng, drive.task, run, legs)):
        return None
    rules = {k: v for each in (*obstacles, craft.rules, ration[1]) for k, v in each.items()}
    mission |= {
        "start": mission["start"] | ration[0],
        "regions": regions | {name.lstrip("!"): region for name, region in rules.items()},
        "formula": f"{formula} & G[0,{task.steps * DT:g}]({' & '.join(rules)})",
    }
    task = Task(mission)
    return mission, Run(task.replay(task.start, run.inputs).round(7), run.inputs)


def generate(family: str, body: str, seed: int) -> tuple[dict[str, Any], Run]:
    """A mission, and a run that satisfies it at and between samples.

    The kinds of formula take turns, so that a few seeds in a row cover them all.
    """
    rng = np.random.default_rng([seed, zlib.crc32(f"{family} {body}".encode())])
    kinds = [kind for kind in _TOURS if kind != "dwell" or family != "restless"]
    turn = seed + [name for bodies in FAMILIES.values() for name in bodies].index(body)
    while True:
        made = _attempt(rng, FAMILIES[family][body], kinds[turn % len(kinds)])
        if made and Task(made[0]).judge(*made[1]).robustness >= ROBUSTNESS:
            return made
