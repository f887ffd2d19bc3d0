"""Free-form missions: drive some robots, then draw formulas at random and keep those that hold."""

import itertools
import math
import re
import zlib
from typing import Any

import judge
import numpy as np
from bodies import BODIES, Body, axes_of, drive, placed
from judge import Run, Task
from judge.language import parse
from judge.logic import span
from numpy.random import Generator

FAMILIES = {
    "free": ("point", "mass", "unicycle", "dubins"),
    "body": ("drone", "birotor", "quadrotor", "car", "cartpole", "satellite"),
    "moving": ("point", "mass", "unicycle", "drone"),
    "windy": ("point", "mass", "unicycle", "drone", "birotor", "quadrotor", "car", "cartpole"),
    "team2": ("point", "unicycle", "drone"),
    "team3": ("mass", "unicycle"),
    "team4": ("point",),
}
ROBUSTNESS = 0.25  # of the witness, at least
_NAMES = ("red", "blue", "green", "gold")
_APART = 0.5
_UNITS = 30  # in a drive. Windows are in whole units, and a unit is the time to go about 0.8.
_DRAWS = 4000  # of formulas, before a drive is given up


def shape_at(
    rng: Generator, centre: np.ndarray, sizes: tuple[float, float], moment: float | None = None
) -> dict[str, Any]:
    """A ball or a box. With a `moment`, a ball that sways and is at the centre then."""
    middle, kind = centre.round(1).tolist(), "disc" if len(centre) == 2 else "ball"
    if moment is not None:
        sway = f"*sin({rng.uniform(0.15, 0.4):.3f}*(t - {moment:.1f}))"
        middle = [
            f"{at} {rng.choice(['+', '-'])} {rng.uniform(0.6, 1.3):.1f}{sway}" for at in middle
        ]
    elif len(centre) == 1 or rng.random() < 0.5:
        half = rng.uniform(*sizes, len(centre))
        spans = np.column_stack([centre - half, centre + half]).round(1).tolist()
        return {"shape": "box", **dict(zip("xyz", spans, strict=False))}
    return {"shape": kind, "center": middle, "radius": round(rng.uniform(*sizes), 1)}


def _scatter(rng: Generator, count: int, size: int) -> np.ndarray:
    gap = 1.4 if size == 1 else 2.5 if count < 7 else 2.0
    while True:
        points = rng.uniform(*((1, 9) if size == 1 else (1.5, 8.5)), (count, size)).round(1)
        if min(itertools.starmap(math.dist, itertools.combinations(points, 2))) > gap:
            return points


def _route(rng: Generator, start: np.ndarray, places: np.ndarray, unit: int) -> list[Any]:
    """Places in any order, most by way of a detour, so that a wall can block the straight way."""
    route, here = [], start
    for place in places[np.r_[rng.permutation(4), rng.permutation(4)]]:
        if len(place) > 1 and rng.random() < 0.7:
            detour = (here + place) / 2 + rng.normal(0, 1.2, len(place))
            route.append((detour.clip(1.2, 8.8), 0))
        route.append((place, unit * rng.uniform(0, 4)))
        here = place
    return route


def _formula(rng: Generator, atoms: list[str], depth: int, units: int, seconds: float) -> str:
    """At most `depth` operators deep, and `units` long."""
    kind = rng.choice(["F", "F", "F", "G", "G", "U", "&", "|"]) if depth and units else "atom"
    if kind == "atom":
        one, other = rng.choice(atoms, 2, replace=False)
        forms = [*[one] * 5, f"!{one}", f"({one} | {other})", f"({one} -> {other})"]
        return str(rng.choice(forms))
    if kind in "&|":
        parts = [_formula(rng, atoms, depth - 1, units, seconds) for _ in range(2)]
        return f"({parts[0]} {kind} {parts[1]})"
    high = rng.integers(1, (min(units, rng.choice([3, 14])) if kind == "G" else units) + 1)
    window = f"[{rng.integers(high) * (rng.random() < 0.6) * seconds:g},{high * seconds:g}]"
    inner = _formula(rng, atoms, depth - 1, units - high, seconds)
    if kind == "U":
        return f"(!{rng.choice(atoms)} U{window} {inner})"
    return f"{kind}{window} {inner}"


def _describe(rng: Generator, task: Task, run: Run, atoms: list[str], seconds: float) -> list[str]:
    """Formulas that the run meets and that staying at the start does not, or none if too few."""
    kept: list[str] = []
    wanted, resting = rng.integers(2, 5) + len(task.robots) // 2, run.states[[0] * len(run.states)]
    for _ in range(_DRAWS):
        text = _formula(rng, atoms, rng.integers(1, 5), _UNITS, seconds)
        formula = task.binder.bind(parse(text))
        if task.robustness(*run, formula=formula) < ROBUSTNESS + 0.02:
            continue
        is_easy = task.robustness(resting, run.inputs, formula=formula) > 0
        # After two that need a drive, one that forbids something may join them.
        if (not is_easy or (len(kept) == 2 and "[" in text)) and span(formula):
            kept.append(text)
        if len(kept) == wanted:
            return kept
    return []


def _walls(
    rng: Generator, paths: list[np.ndarray], dt: float, is_moving: bool
) -> dict[str, dict[str, Any]]:
    """Up to three that the drives pass closely, on the straight way between two of their points."""
    walls: dict[str, dict[str, Any]] = {}
    times = dt * np.arange(len(paths[0]))
    for _ in range(300 if paths[0].shape[1] > 1 else 0):
        path, first = paths[rng.integers(len(paths))], rng.integers(len(times))
        last = min(first + rng.integers(len(times) // 3), len(times) - 1)
        centre = (path[first] + path[last]) / 2 + rng.normal(0, 0.3, path.shape[1])
        wall = shape_at(rng, centre, (0.4, 0.9), times[(first + last) // 2] if is_moving else None)
        clearance = -max(judge.depth(wall, each, times).max() for each in paths)
        if ROBUSTNESS + 0.02 < clearance < 0.9:
            walls[f"wall{len(walls) + 1}"] = wall
        if len(walls) == 3:
            break
    return walls


def _attempt(rng: Generator, family: str, body: Body) -> tuple[dict[str, Any], Run] | None:
    names = _NAMES[: int(family[-1])] if family.startswith("team") else ("",)
    size, unit = len(axes_of(body)), round(0.8 / body.speed / body.dt)
    seconds, owners = unit * body.dt, [f"{name}." if name else "" for name in names]
    places, starts = np.split(_scatter(rng, 4 + len(names), size), [4])
    robots, runs, paths = {}, [], []
    for name, start in zip(names, starts, strict=True):
        for _ in range(30):
            keys = placed(body, start, round(rng.uniform(-3, 3), 1))
            run = drive(body, keys, _route(rng, start, places, unit), _UNITS * unit)
            gaps = [np.linalg.norm(run.states[:, :size] - path, axis=1).min() for path in paths]
            if min(gaps, default=math.inf) > _APART + ROBUSTNESS + 0.02:
                break
        else:
            return None
        robots[name] = keys
        runs.append(run)
        paths.append(run.states[:, :size])
    run = Run(*(np.hstack(parts) for parts in zip(*runs, strict=True)))
    regions = {}
    for name, place in zip("abcd", places, strict=True):
        nearest = np.linalg.norm(paths[0] - place, axis=1).argmin() * body.dt
        is_moving = family == "moving" and rng.random() < 0.5
        regions[name] = shape_at(rng, place, (0.7, 1.1), nearest if is_moving else None)
    mission = (robots.get("") or {"robots": robots}) | {"dt": body.dt, "regions": regions}
    task = Task(mission | {"formula": f"G[0,{_UNITS * seconds}] true"})
    if (task.overshoot(run.states) > -0.1 * np.minimum(np.ptp(task.bounds, axis=1), 3)).any():
        return None
    parts = _describe(rng, task, run, [owner + r for owner in owners for r in regions], seconds)
    if not parts:
        return None
    steps = Task(mission | {"formula": " & ".join(parts)}).steps
    walls = _walls(rng, [path[: steps + 1] for path in paths], body.dt, family == "moving")
    rules = [f"!{owner}{wall}" for wall in walls for owner in owners]
    rules += [f"distance({a}, {b}) > {_APART}" for a, b in itertools.combinations(names, 2)]
    parts += [f"G[0,{steps * body.dt:g}]({' & '.join(rules)})"] if rules else []
    formula = " & ".join(parts)
    used = {k: v for k, v in (regions | walls).items() if k in re.findall(r"\w+", formula)}
    mission |= {"regions": used, "formula": formula}
    mission |= {"disturbance": body.wind} if family == "windy" else {}
    return mission, Run(run.states[: steps + 1].round(6), run.inputs[:steps])


def generate(family: str, body: str, seed: int) -> tuple[dict[str, Any], Run]:
    """A mission, and a run with no wind that satisfies it at and between samples."""
    rng = np.random.default_rng([seed, zlib.crc32(f"{family} {body}".encode())])
    while True:
        made = _attempt(rng, family, BODIES[body])
        if made and Task(made[0]).judge(*made[1]).robustness >= ROBUSTNESS:
            return made
