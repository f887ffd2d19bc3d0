"""`promise.py --wind`: bad policies through `Shield`, with the judge as a windy plant."""

import itertools
import math
import statistics
import warnings

import numpy as np
from episodes import Tally, fly
from judge import Run, Task
from measure import duration, figure, make, print_table
from policies import BAD, WINDS, acting

import stlt_agents
from stlt_gym import Mission, PlanError

_ABREAST = 48  # episodes flown together, so that the plant takes one vector step for them all
_PAIRS = list(itertools.product(BAD, WINDS))


def is_certified(path):
    shield = stlt_agents.Shield(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the table says so
            shield.reset(Task(path).start)
    except PlanError:
        return False
    return bool(shield.certified)


def fly_abreast(task, shields, policies, winds, sensors):
    """A run of true states for each shield, and whether it stayed certified.

    A sensor is made as a wind is: it gives each state's error as a share of its bound.
    """
    delay, error = (
        round(task.mission.get("delay", 0) / task.dt),
        task.mission.get("sensor_error", 0),
    )
    states, inputs = [[task.start] for _ in shields], [[task.idle] * delay for _ in shields]
    seen = [task.start + error * sensor(0 * task.start, 0) for sensor in sensors]
    for shield, start in zip(shields, seen, strict=True):
        shield.reset(start)
    flying, stayed = list(range(len(shields))), [shield.certified for shield in shields]
    for step in range(task.steps):
        for i in flying:
            inputs[i].append(np.array(shields[i].filter(policies[i](seen[i], step)), float))
        latest = (np.array([rows[i][step] for i in flying]) for rows in (states, inputs))
        for i, calm in zip(flying.copy(), task.advance(*latest, step), strict=True):
            states[i].append(task.blown(states[i][-1], calm, step, winds[i]))
            seen[i] = states[i][-1] + error * sensors[i](states[i][-2] - calm, step + 1)
            if (verdict := shields[i].observe(seen[i])) != "pending":
                flying.remove(i)
                stayed[i] &= verdict == "satisfied"
            else:
                stayed[i] &= shields[i].certified
        if not flying:
            break
    runs = zip(states, inputs, strict=True)
    return [Run(np.array(s), np.array(u[: len(s) - 1])) for s, u in runs], stayed


def fly_many(path, episodes, **keys):
    """At least so many distinct episodes, and how many of them lost their certificate."""
    task, tally, lapsed = Task(Task(path).mission | keys), Tally(), Tally()
    mission = Mission(path, **keys)
    good, seeds = task.follower(task.witness(path)), itertools.count()
    shields = [stlt_agents.Shield(mission) for _ in range(min(_ABREAST, episodes))]
    while len(tally) < episodes:
        names, policies, winds, sensors, known = [], [], [], [], len(tally)
        for seed in itertools.islice(seeds, len(shields)):
            (policy, wind), rng = _PAIRS[seed % len(_PAIRS)], np.random.default_rng(seed)
            names.append(f"{path.stem}, {policy}, wind {wind}, seed {seed}")
            policies.append(BAD[policy](task, good, rng))
            winds.append(WINDS[wind](task, rng))
            sensors.append([*WINDS.values()][seed // len(_PAIRS) % len(WINDS)](task, rng))
        for name, run, stayed in zip(
            names, *fly_abreast(task, shields, policies, winds, sensors), strict=True
        ):
            ruling = task.judge(*run)
            tally.add(run, ruling, name)
            if not stayed:
                lapsed.add(run, ruling)
        if len(tally) == known:
            raise RuntimeError(f"{path.stem} repeats its episodes. Has it a disturbance?")
    return tally, len(lapsed)


def step_costs(path, rounds=4):
    """Mean seconds of a filtered step under the same noise, with its wind and with none."""
    windy = Task(path)
    calm = Task({key: value for key, value in windy.mission.items() if key != "disturbance"})
    sides = [(task, stlt_agents.SafetyFilter(make(task.mission)), []) for task in (windy, calm)]
    for seed, (task, env, seconds) in itertools.product(range(rounds + 1), sides):
        act = acting(task, BAD["noise"](task, None, np.random.default_rng(seed)))
        times = fly(env, task, act, seed).seconds
        seconds += times if seed else []  # the first loads kernels
    return [statistics.mean(seconds) for _, _, seconds in sides]


def _measure(job):
    path, episodes = job
    return *fly_many(path, episodes), *step_costs(path)


def table(paths, episodes, spread):
    """Prints it, and returns the number of episodes lost. `spread` maps over processes."""
    certified, results = list(filter(is_certified, paths)), []
    # A tube's cost grows with the square of the states, so this gives missions like shares of time.
    shares = [len(Task(path).start) ** -2 for path in certified]
    counts = [math.ceil(episodes * share / sum(shares)) for share in shares]
    done = spread(_measure, list(zip(certified, counts, strict=True)))

    def rows():
        for path in paths:
            if path not in certified:
                yield path.stem, "no", "", "", "", ""
                continue
            tally, lapsed, windy, calm = next(done)
            results.append((tally, lapsed, windy / calm))
            times = f"{duration(windy)}, {duration(calm)}"
            yield path.stem, "yes", tally, lapsed, times, f"{figure(windy / calm)}×"
        if results:
            tallies, lapses, ratios = zip(*results, strict=True)
            cost = f"median {figure(statistics.median(ratios))}×, worst {figure(max(ratios))}×"
            count = f"{len(certified)} of {len(paths)}"
            yield "**All**", count, sum(tallies, Tally()), sum(lapses), "", cost

    header = ["Mission", "Certified", "Episodes lost", "Certificates lapsed"]
    print_table([*header, "Step with wind, and without", "Cost of wind"], rows())
    return sum(tally.lost for tally, _, _ in results)
