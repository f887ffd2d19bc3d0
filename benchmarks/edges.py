"""The promise at the edges of each function's domain, and at its jumps. `solve_ivp` judges.

    python benchmarks/edges.py 20000    # at least so many distinct certified episodes

Greedy policies fly drawn missions with `audit=True`: in the environment, and through `Shield` with
the ODE's solution as the plant. An exception or a breach counts as a loss.
"""

import argparse
import collections
import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
from judge import Task, logic
from measure import make, print_table
from scipy.integrate import solve_ivp

from stlt_agents import SafetyFilter, Shield
from stlt_gym import Mission, PlanError

# Each is of size about 1 for z near 0.5, and has an edge, a pole, a kink or a jump near there.
DOMAINS = [
    "sqrt(z)",
    "sqrt(1 - z)",
    "log(z)/2",
    "asin(z)",
    "acos(z)",
    "z^1.5",
    "pow(z, 0.3)",
    "z^z",
    "0.2/z",
    "0.1*z^-2",
    "tan(1.5*z)/3",
    "exp(2*z)/4",
    "min(sqrt(z), 0.8)",
    "max(log(z), -1)",
    "where(z < 0.7, 0, 3*sqrt(z - 0.7))",
    "where(z > 0.3, sqrt(z - 0.3), 0)",
    "where(abs(z) < 1 & z > -5, asin(z), sign(z)*pi/2)",
]
KINKS = ["abs(z - 0.5)", "clip(3*z - 1, 0, 1)", "hypot(z - 0.5, 0)", "sin(9*z)", "cos(9*z)"]
KINKS += ["tanh(8*z - 4)", "atan(8*z - 4)"]
JUMPS = [
    "mod(z, 0.4)/0.4",
    "mod(-z, 0.8)",
    "floor(z/0.2)/5",
    "sign(z - 0.6)",
    "where(z > 0.6, 1, 0)",
    "where(z >= 0.8, sqrt(z - 0.9), 0.5)",
    "where(z <= 0.3, log(z + 0.1), 1)",
    "atan2(z - 0.6, -1)/3",
]
TERMS = DOMAINS + KINKS + JUMPS
PLACES = ["an ODE", "a map", "a predicate", "a shape"]
_REFINE = 10
_SOLVER_ERROR = 1e-6  # forgiven, since solve_ivp has its own
_HASTE = 0.04  # seconds of planning: many drawn missions are impossible


def draw(seed):
    """A mission, whose place and term take each pair in turn."""
    rng, term = np.random.default_rng(seed), TERMS[seed % len(TERMS)]
    place, dt = PLACES[seed // len(TERMS) % len(PLACES)], float(rng.choice([0.1, 0.2]))
    end, due = (f"{steps * dt:.1f}" for steps in (12, int(rng.integers(5, 12))))
    # A jump in a state's own rate can slide, which solve_ivp cannot follow.
    own = ["x"] * (place != "an ODE" or term not in JUMPS)
    arguments = ["t/2 + 0.1", "t"] + ([] if place == "a shape" else ["y", "y", *own, *own])
    value = "(" + term.replace("z", f"({rng.choice(arguments)})") + ")"
    rates, regions = {"x": "u", "y": "w"}, {}
    rule = rng.choice(["x < 0.9", "x > 0.1", "x + y < 1.5"])
    goal = rng.choice([f"F[0,{end}](x > 0.6 & t <= {due})", f"F[{due},{end}] y < 0.4", "true"])
    if place in ("an ODE", "a map"):
        rates["x"] = f"u + {rng.choice([-0.6, 0.6])}*{value}"
    elif place == "a predicate":
        rule = rng.choice([f"x + 0.3*{value} < 1.2", f"({value} < 0.5 -> x < 0.7)"])
    else:
        corner, top = f"0.9 + 0.1*{value}", [[1.5, -2], [1.5, 3]]
        shapes = [
            {"shape": "disc", "center": [1.3, 0.5], "radius": f"0.3 + 0.1*{value}"},
            {"shape": "box", "x": [corner, 5]},
            {"shape": "polygon", "vertices": [[corner, 0.5], *top]},
        ]
        regions, rule = {"wall": shapes[rng.integers(3)]}, "!wall"
    if place == "a map":
        dynamics = {"next": {name: f"{name} + {dt}*({rate})" for name, rate in rates.items()}}
    mission = {
        "dynamics": dynamics if place == "a map" else {"ode": rates},
        "inputs": {"u": [-2, 2], "w": [-1, 1]},
        "regions": regions,
        "formula": f"G[0,{end}] {rule} & {goal}",
        "start": {"x": 0.5, "y": 0.5},
        "dt": dt,
    }
    return place, mission | ({"disturbance": 0.1} if rng.random() < 0.5 else {})


def true_step(task, state, inputs, step, push):
    """The states through one step, with the push spread evenly over it."""
    if task.is_map:
        return task.sides(state, inputs, step * task.dt)[None] + push
    times = np.linspace(step * task.dt, (step + 1) * task.dt, _REFINE + 1)
    solution = solve_ivp(
        lambda time, point: task.sides(point, inputs, time),
        times[[0, -1]],
        state,
        t_eval=times[1:],
        rtol=1e-9,
        atol=1e-9,
    )
    assert solution.success, solution.message
    return solution.y.T + np.outer(np.arange(1, _REFINE + 1) / _REFINE, push)


def robustness(task, start, paths, inputs):
    """NaN raises. Each sample has the time that the environment gives it."""
    refine, states = len(paths[0]), np.vstack([start, *paths])
    times = np.arange(len(states)) / refine * task.dt
    held = np.vstack([task.idle, np.repeat(inputs, refine, axis=0)])
    return logic.robustness(task.formula, task.signals(states, held, times), task.steps, refine)


def greedy(task, rng):
    """Inputs that press on in one direction, and turn at most once."""
    directions = rng.normal(size=(2, 2))
    directions /= np.abs(directions).max(axis=1, keepdims=True) * rng.choice([1, 1, 2])
    return task.to_inputs(directions)[(np.arange(task.steps) >= rng.integers(1, 16)) * 1]


def through_shield(shield, task, rng):
    """The paths and inputs of an episode; None if it is not certified."""
    state, paths, applied, push = task.start, [], [], task.push(rng.choice([-1, 1], 2))
    shield.reset(state)
    if not shield.certified:
        return None
    for step, proposal in enumerate(greedy(task, rng)):
        applied.append(shield.filter(proposal))
        paths.append(true_step(task, state, applied[-1], step, push))
        verdict = shield.observe(state := paths[-1][-1])
        assert shield.breach is None, shield.breach
        if verdict != "pending":
            return verdict, paths, applied
    raise AssertionError("It has no verdict.")


def in_environment(env, task, rng):
    """The same. Each step of the ODE starts from the environment's own state."""
    info, paths, applied = env.reset(seed=int(rng.integers(2**31)))[1], [], []
    if not info["certified"]:
        return None
    pushes = env.unwrapped.episodes.pushes[0]
    for step, proposal in enumerate(greedy(task, rng)):
        state, info = info["state"], env.step(task.to_actions(proposal))[4]
        applied.append(task.to_inputs(info["filter_action"]))
        push = task.dt * pushes[step] if len(pushes) else np.zeros(2)
        paths.append(true_step(task, np.array(state), applied[-1], step, push))
        assert info["certified"]
        if info["verdict"] != "pending":
            return info["verdict"], paths, applied
    raise AssertionError("It has no verdict.")


def fly(seed, episodes):
    """The mission's place, and whether each distinct certified episode was lost."""
    place, source = draw(seed)
    task, rng, is_lost = Task(source), np.random.default_rng(seed), {}
    with (
        mock.patch("stlt_agents.certified.first_plan.PLANNING_TIME", _HASTE),
        warnings.catch_warnings(),
        np.errstate(all="ignore"),
    ):
        warnings.simplefilter("ignore", UserWarning)  # that it is not certified
        mission = Mission(source)
        if np.isnan(mission.task.depths(task.start[None])[0, : mission.task.watched]).any():
            return place, []  # every reset says so
        ways = [
            (through_shield, Shield(mission, audit=True)),
            (in_environment, SafetyFilter(make(mission), audit=True)),
        ]
        for way, system in itertools.islice(itertools.cycle(ways), episodes):
            try:
                if (flown := way(system, task, rng)) is None:
                    break
                verdict, paths, inputs = flown
                holds = robustness(task, task.start, paths, inputs) >= -_SOLVER_ERROR
            except PlanError:
                break
            except Exception as error:
                print(f"RAISED seed {seed}, {way.__name__}: {error!r}", file=sys.stderr)
                is_lost[len(is_lost)] = True
                break
            is_lost[np.array(paths).tobytes()] = not (verdict == "satisfied" and holds)
    if any(is_lost.values()):
        print(f"LOST seed {seed}: {source}", file=sys.stderr)
    return place, list(is_lost.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("episodes", type=int)
    parser.add_argument("--each", type=int, default=24, help="episodes of one mission")
    parser.add_argument("--seed", type=int, default=0, help="of the first mission")
    parser.add_argument("--jobs", type=int, default=1)
    options, results = parser.parse_args(), collections.defaultdict(list)
    batch = len(TERMS) * len(PLACES)
    with ProcessPoolExecutor(options.jobs) as processes:
        for first in itertools.count(options.seed, batch):
            seeds, each = range(first, first + batch), [options.each] * batch
            for place, losses in processes.map(fly, seeds, each, chunksize=4):
                results[place].append(losses)
                results["**All**"].append(losses)
            flown = sum(map(len, results["**All**"]))
            print(f"{flown:,} episodes", file=sys.stderr, flush=True)
            if flown >= options.episodes:
                break

    def row(place):
        missions, losses = results[place], list(itertools.chain(*results[place]))
        return place, len(missions), sum(map(bool, missions)), f"{sum(losses)} of {len(losses):,}"

    print_table(
        ["Term in", "Missions", "Certified", "Episodes lost"], map(row, [*PLACES, "**All**"])
    )
    sys.exit(int(any(map(any, results["**All**"]))))
