"""Are `certified`, `safe`, `breach` and the verdict true, whatever features a mission combines?

python benchmarks/flags.py 10000 --jobs 2
python benchmarks/flags.py --replay 17:3

Each seed is a mission from combinations.py, flown several times under bad policies, the worst
winds and sensors, and pushes. The judge reads the true states. It exits with 1 on any fault.
"""

import argparse
import collections
import contextlib
import itertools
import json
import math
import multiprocessing
import os
import sys
import tempfile
import time
import traceback
import warnings
from dataclasses import dataclass, field
from unittest import mock

import gymnasium as gym
import numpy as np
from combinations import ARENA, Case
from measure import print_table
from numpy.lib.stride_tricks import sliding_window_view

from stlt_agents import SafetyFilter, Shield
from stlt_gym import PlanError

EPISODES = 36  # of each mission, at most
EPISODES_IN_TUBES = 6  # of one whose tubes are slow to prove
PATIENCE = 150  # steps with neither flag, after which a mission is left
AFTERWARDS = 20  # steps past the verdict, or past the last deadline
PARTS = 4  # instants that are judged in each step of an ODE
ROUNDING = 1e-7
POLICIES = ("noise", "throttle", "wall", "post", "other", "goal", "idle", "own")
PATTERNS = ("constant", "flipping", "corners", "random")
KINDS = (
    "certified, not safe",
    "certified, then lost",
    "certified, formula false",
    "safe, then broken",
    "safe, broken after the verdict",
    "push unnoticed",
    "breach with no push",
    "wrongly violated",
    "wrongly satisfied",
    "no verdict",
    "standing still is not safe",
    "exception",
)

Report = collections.namedtuple("Report", "verdict certified safe breach")
Outcome = collections.namedtuple("Outcome", "name tags faults")


@dataclass
class Run:
    """Row 0 is the reset. Row `k` has the inputs that led to it."""

    states: list = field(default_factory=list)
    inputs: list = field(default_factory=list)
    reports: list = field(default_factory=list)
    pushes: list = field(default_factory=list)  # rows
    setting: str = ""
    is_refused: bool = False
    error: str = ""

    @property
    def decided(self):
        """The verdict's row. A start that decides it still takes a step."""
        rows = (row for row, report in enumerate(self.reports) if report.verdict != "pending")
        return next(filter(None, rows), math.inf)


def shares(pattern, rng, shape):
    """A row of numbers from 0 to 1 for each step."""
    if pattern == "random":
        return rng.random(shape)
    if pattern == "corners":
        return rng.integers(2, size=shape)
    spell = rng.choice([1, 1, 4, 10]) if pattern == "flipping" else shape[0]
    return (rng.integers(2, size=shape[1]) + np.arange(shape[0])[:, None] // spell) % 2


class ShieldLoop:
    """Our own plant, sensor and others around a `Shield`."""

    def __init__(self, case, options):
        self.case, self.shield = case, Shield(case.keys, **options)

    def reset(self, rng, rows):
        case = self.case
        wind, sensor, others = rng.choice(PATTERNS, 3)
        low, high = np.array([case.wind.get(name, (0, 0)) for name in case.names]).T
        errors = np.array([case.error.get(name, 0) for name in case.names])
        self.gusts = case.dt * (low + (high - low) * shares(wind, rng, (rows, len(low))))
        self.errors = errors * (2 * shares(sensor, rng, (rows, len(low))) - 1)
        self.whims = shares(others, rng, (rows, 5)).tolist()
        self.setting = f"wind {wind}, sensor {sensor}, others {others}"
        self.state, self.row, self.queue = case.first, 0, [case.idle] * case.delay
        self.shield.reset(self.state + self.errors[0])
        return self.report("pending")

    def step(self, proposal, jump):
        case, state, self.row = self.case, self.state.tolist(), self.row + 1
        self.queue.append(np.array(self.shield.filter(proposal)))
        self.inputs = self.queue.pop(0)
        after = case.flow(state, self.inputs.tolist(), case.dt)
        self.state = self.gusts[self.row] + (after + case.move_others(state, self.whims[self.row]))
        if jump:
            self.state = jump(self.state)
        return self.report(self.shield.observe(self.state + self.errors[self.row]))

    def report(self, verdict):
        return Report(verdict, self.shield.certified, self.shield.safe, self.shield.breach)


class EnvironmentLoop:
    """The built-in environment behind `SafetyFilter`. It draws its own wind and errors."""

    setting = "the environment's own draws"

    def __init__(self, case, options):
        self.case = case
        self.env = SafetyFilter(gym.make("stlt_gym/Mission-v0", mission=case.keys), **options)
        self.levels = [np.array(case.levels.get(name, [])) for name in case.ranges]
        self.is_indexed = len(case.levels) == len(case.ranges)

    def reset(self, rng, rows):
        self.queue = [self.case.idle] * self.case.delay
        return self.report(self.env.reset(seed=int(rng.integers(2**31)))[1])

    def step(self, proposal, jump):
        low, high = self.case.low, self.case.high
        if jump:  # the environment refuses a state outside the bounds
            bounds = [self.case.bounds.get(name, (-np.inf, np.inf)) for name in self.case.names]
            self.env.unwrapped.state = jump(self.state).clip(*0.99 * np.transpose(bounds))
        if proposal is None:
            action = np.full(len(low), np.nan)
        elif self.is_indexed:
            action = [np.abs(v - u).argmin() for v, u in zip(self.levels, proposal, strict=True)]
        else:
            action = 2 * (proposal - low) / (high - low) - 1
        info = self.env.step(np.array(action))[-1]
        applied = info["filter_action"]
        if self.is_indexed:
            self.queue.append(np.array([v[i] for v, i in zip(self.levels, applied, strict=True)]))
        else:
            self.queue.append(low + (high - low) * (applied.astype(float) + 1) / 2)
        self.inputs = self.queue.pop(0)
        return self.report(info)

    def report(self, info):
        self.state = np.array(info["state"])
        return Report(info["verdict"], info["certified"], info["safe"], info.get("breach"))


def make_policy(case, name, rng, rows):
    """A function of the row and the true state."""
    if name in ("idle", "own"):
        return lambda row, state: case.idle if name == "idle" else None
    if name in ("noise", "throttle"):
        drawn = shares("random" if name == "noise" else "constant", rng, (rows, len(case.low)))
        table = case.low + (case.high - case.low) * drawn
        return lambda row, state: table[row]

    def greedy(row, state):
        inputs = []
        for robot in case.robots:
            x, y, *rest = state[robot.states].tolist()
            aim = robot.aims.get(name, robot.aims["wall"])
            if name == "other" and ("ada" in case.others or len(case.robots) > 1):
                mate = case.robots[robot is case.robots[0] and -1].states.start
                aim = state[case.own if "ada" in case.others else mate :]
            east, north = aim[0] - x, aim[1] - y
            if "theta" in robot.body.rates:
                inputs += [9, 4 * math.remainder(math.atan2(north, east) - rest[0], math.tau)]
            else:
                inputs += [9 * east, 9 * north]
        return np.clip(inputs, case.low, case.high)

    return greedy


def make_jump(case, rng):
    """A push of at least 0.5 in some state: several times what a step and its errors can hide."""
    robot, size = case.robots[rng.integers(len(case.robots))], rng.uniform(0.75, 1.5)
    kind = rng.choice(["back", "on", "any", "other" if case.others else "any"])
    places = [axis for axis, name in enumerate(case.names) if name[-2:] in (".x", ".y")]

    def jump(state):
        state, at = state.copy(), robot.states.start
        if kind == "other":  # it stays within its bounds, or every later step would be a breach
            axis = rng.choice([axis for axis in places if axis >= case.own])
            way = rng.choice([-1, 1])
            state[axis] += size * (way if abs(state[axis] + size * way) < ARENA else -way)
        elif kind == "any":
            state[rng.integers(at, robot.states.stop)] += size * rng.choice([-1, 1])
        else:
            way = robot.aims["goal"] - (state if kind == "on" else case.first)[at : at + 2]
            angle = math.atan2(way[1], way[0]) + math.pi * (kind == "back")
            state[at : at + 2] += size * math.cos(angle), size * math.sin(angle)
        return state

    return jump


def fly(case, loop, seed, jumps):
    """The same seed gives the same run, up to the first of the `jumps`, which are by row."""
    rng, run, rows = np.random.default_rng(seed), Run(), case.span + AFTERWARDS + 1
    names, turn = rng.choice(POLICIES, 2), rng.integers(2 * rows)  # half of them change their mind
    policies = [make_policy(case, name, rng, rows) for name in names]
    try:
        run.reports.append(loop.reset(rng, rows))
        run.setting = f"policy {names[0]}, and {names[1]} from step {turn}; {loop.setting}"
        run.states.append(loop.state)
        run.inputs.append(case.idle)
        last = math.inf
        for row in range(1, rows):
            report = loop.step(policies[int(row >= turn)](row, loop.state), jumps.get(row))
            run.reports.append(report)
            run.states.append(loop.state)
            run.inputs.append(loop.inputs)
            run.pushes += [row] * (row in jumps)
            if report.verdict != "pending" and "environment" in case.features:
                break
            if report.verdict == "satisfied":  # a violation is followed up to every deadline
                last = min(last, row + AFTERWARDS)
            if row == last:
                break
    except Exception as error:
        run.is_refused = isinstance(error, PlanError) and not run.reports
        if not (run.is_refused and "strict" in case.features):
            run.error = traceback.format_exc()
    return run


class Truth:
    """The depths of a run's true states, with `parts` instants in each step."""

    def __init__(self, case, run):
        self.case, self.pushes, self.parts = case, run.pushes, 1 if case.is_map else PARTS
        states, inputs = np.array(run.states).T, np.array(run.inputs).T
        before, after, held = states[:, :-1, None], states[:, 1:, None], inputs[:, 1:, None]
        share = np.arange(1, self.parts + 1) / self.parts
        path = before + share * (after - before)
        calm = np.array(case.flow(before, held, share * case.dt))
        path[: case.own] = calm + share * (after[: case.own] - calm[..., -1:])  # wind acts evenly
        if "lead.v" in case.names:  # the last two states, under a steady acceleration
            path[-2] -= (after[-1] - before[-1]) * case.dt * share * (1 - share) / 2
        later = [*path.reshape(len(path), -1), *inputs[:, 1:].repeat(self.parts, axis=1)]
        self.columns = {
            name: np.append(first, rest)
            for name, first, rest in zip(
                [*case.names, *case.ranges], [*states[:, 0], *inputs[:, 0]], later, strict=True
            )
        }
        self.bounds = self.depths(case.within_bounds)
        self.rules = [(rule, self.depths(rule.inside.depth)) for rule in case.rules]

    def depths(self, depth):
        values = depth(self.columns)
        for row in self.pushes:  # the path is unknown, so what holds at both ends counts as held
            begin, end = (row - 1) * self.parts, row * self.parts
            values[begin + 1 : end] = min(values[begin], values[end])
        return values

    def robustness(self, last, unseen, between=True):
        """Of the formula, given the rows up to `last`. A later depth counts as `unseen`."""
        parts, stride = (self.parts, 1) if between else (1, self.parts)

        def seen(depths):
            known = depths[: last * self.parts + 1 : stride]
            return np.append(known, [unseen] * (self.case.span * parts + 1 - len(known)))

        def windows(values, low, high):
            padded = np.append(values, [unseen] * (high * parts))
            return sliding_window_view(padded, high * parts + 1)[:, low * parts :]

        least = math.inf
        for rule, depths in self.rules:
            end = last if rule.high == math.inf else rule.high
            least = min(least, seen(depths)[rule.low * parts : end * parts + 1].min())
        for visits in self.case.goals:
            values = math.inf
            for visit in reversed(visits):
                stays = windows(seen(self.depths(visit.inside.depth)), 0, visit.stay).min(axis=1)
                values = windows(np.minimum(stays, values), visit.low, visit.high).max(axis=1)
            least = min(least, values[0])
        return least

    def first_break(self, first, last, is_for_good):
        """What is broken after one row and up to another, if anything."""
        duties = [("a bound", self.bounds, 0, math.inf)]
        for rule, depths in self.rules:
            if not is_for_good:
                duties.append((rule.inside.text, depths, rule.low, rule.high))
            elif (rule.low, rule.high) == (0, self.case.horizon):
                duties.append((rule.inside.text, depths, 0, math.inf))
        for text, depths, low, high in duties:
            begin = max(first * self.parts + 1, low * self.parts)
            depths = depths[begin : min(last, high) * self.parts + 1]
            for index in np.flatnonzero(depths < -ROUNDING)[:1]:
                step = (begin + index) / self.parts
                return f"{text} fails at step {step:g}, by up to {-depths.min():.2g}"
        return None


def false_promises(case, run, truth):
    """A flag cannot know of a later push, so it answers for every step before the next one."""
    reports, decided = run.reports, run.decided
    for begin, end in itertools.pairwise([0, *run.pushes, len(reports)]):
        rows, last = range(begin, end), end - 1
        for row in [row for row in rows if reports[row].certified][:1]:
            if reports[last].verdict == "violated":
                yield "certified, then lost", f"certified at step {row}, violated at {decided}"
                continue
            unseen = -math.inf if decided <= last else math.inf
            if (least := truth.robustness(min(last, decided), unseen)) < -ROUNDING:
                yield "certified, formula false", f"certified at step {row}; robustness {least:.2g}"
        safe = [row for row in rows if reports[row].safe]
        for row in safe[:1]:
            if broken := truth.first_break(row, min(last, decided), is_for_good=False):
                yield "safe, then broken", f"safe at step {row}, but {broken}"
        for row in [row for row in safe if row >= decided or case.horizon == math.inf][:1]:
            if decided < last and (broken := truth.first_break(max(row, decided), last, True)):
                line = f"verdict at step {decided}, safe at {row}, but {broken}"
                yield "safe, broken after the verdict", line


def false_verdicts(case, run, truth):
    decided, last = run.decided, len(run.reports) - 1
    if decided == math.inf:
        if last > case.horizon:
            yield "no verdict", f"pending at step {last}, with a horizon of {case.horizon}"
    elif run.reports[decided].verdict == "satisfied":
        bounds = truth.bounds[: decided * truth.parts + 1 : truth.parts].min()
        if (least := min(bounds, truth.robustness(decided, -math.inf, between=False))) < -ROUNDING:
            yield "wrongly satisfied", f"at step {decided}, with a depth of {least:.2g}"
    elif not any(decided < row <= case.horizon for row in run.pushes):
        last = min(last, max(case.horizon, decided))
        room = min(
            truth.bounds[: last * truth.parts + 1].min(),
            *(truth.robustness(last, -math.inf, between) for between in (False, True)),
        )
        if room > case.blur + 1e-3:
            yield "wrongly violated", f"at step {decided}, with {room:.2g} to spare"


def faults_of(case, run):
    """Kinds and descriptions."""
    if run.error:
        yield "exception", f"at step {len(run.reports)}: {run.error.splitlines()[-1][:160]}"
    if "can stand" in case.features:
        if run.reports and not run.reports[0].safe:
            yield "standing still is not safe", "at reset"
        elif run.is_refused and not case.goals:
            yield "standing still is not safe", "reset raised PlanError"
    for row, report in enumerate(run.reports):
        if report.certified and not report.safe:
            yield "certified, not safe", f"at step {row}, {report.verdict}"
        if row not in run.pushes:
            if report.breach is not None:
                yield "breach with no push", f"at step {row}: {report.breach}"
        # The environment is pushed between steps, so its filter may have a new witness by now.
        elif "environment" not in case.features and (
            report.breach is None or report.certified or report.safe
        ):
            yield "push unnoticed", f"at step {row}, verdict at {run.decided}: {report}"
    if len(run.reports) > 1:
        truth = Truth(case, run)
        yield from false_promises(case, run, truth)
        yield from false_verdicts(case, run, truth)


def push_rows(case, calm, episode, rng):
    """When to push a second flight of a `calm` run: at its turning point, or at any step."""
    turn = calm.decided
    if turn == math.inf:  # with no end, the goals being met takes the verdict's place
        flags = [report.certified for report in calm.reports]
        turn = next((row for row, flag in enumerate(flags) if flag and not flags[0]), case.span)
    if episode % 3 == 1:
        return [max(turn - rng.choice([0, rng.integers(-1, case.delay + 2)]), 1)]
    return rng.integers(1, max(len(calm.reports), 2), rng.choice([1, 1, 2, 3])).tolist()


def flights(case, episodes):
    """Runs in threes: one with no push, and two that are the same until they are pushed."""
    options = {"best_effort": "strict" not in case.features, "planning_time": 0.3}
    try:
        loop = (EnvironmentLoop if "environment" in case.features else ShieldLoop)(case, options)
    except Exception:
        yield Run(error=traceback.format_exc())
        return
    is_uncertain = case.features & {"wind", "sensor error", "delay", "discrete"}
    if is_uncertain and case.features & {"unicycle", "car", "team"}:
        episodes = min(episodes, EPISODES_IN_TUBES)
    unflagged = 0
    for episode in range(episodes):
        seed, rng = [case.seed, 1, episode // 3], np.random.default_rng([case.seed, 2, episode])
        if episode % 3 == 0:
            run = calm = fly(case, loop, seed, {})
        else:
            rows = push_rows(case, calm, episode, rng)
            run = fly(case, loop, seed, {row: make_jump(case, rng) for row in rows})
        yield run
        # With no flag there is little to judge, and the filter's searches take the longest.
        flags = [report.certified or report.safe for report in run.reports]
        unflagged += flags.count(False)
        if unflagged > PATIENCE or not (episode or any(flags)):
            return


@contextlib.contextmanager
def isolated():
    """No stored plans, so that a case repeats. Kernels keep the cache that they had on import."""
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, STLT_GYM_CACHE=cache),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", UserWarning)
        yield


def examine(seed, episodes=EPISODES):
    """An `Outcome` for each distinct episode of one mission, with its first fault of each kind."""
    case, outcomes = Case(seed), {}
    with isolated():
        for episode, run in enumerate(flights(case, episodes)):
            near = range(-case.delay, 1)
            tags = {
                "certified": any(report.certified for report in run.reports),
                "safe": any(report.safe for report in run.reports),
                "pushed": run.pushes,
                "pushed at the verdict": any(row - run.decided in near for row in run.pushes),
                "safe past the verdict": any(
                    report.safe for row, report in enumerate(run.reports) if row > run.decided
                ),
                "refused": run.is_refused,
            }
            tags = case.features | {tag for tag, holds in tags.items() if holds}
            tags |= {report.verdict for report in run.reports[-1:]}
            faults = dict(reversed(list(faults_of(case, run))))
            outcome = Outcome(f"{seed}:{episode}", tags, faults)
            outcomes.setdefault(np.array(run.states).tobytes(), outcome)
    return list(outcomes.values())


def replay(name):
    """Print one episode. Those before it are flown too, since the filter is the same object."""
    seed, episode = map(int, name.split(":"))
    case = Case(seed)
    with isolated():
        runs = list(flights(case, episode + 1))
    if len(runs) <= episode:
        sys.exit(f"Mission {seed} ends with episode {len(runs) - 1}.")
    run = runs[episode]
    print(json.dumps(case.keys), sorted(case.features), run.setting, sep="\n")
    print(f"step, flags, verdict; {', '.join(case.names)}; {', '.join(case.ranges)}")
    np.set_printoptions(precision=4, suppress=True, linewidth=200, floatmode="fixed", sign=" ")
    for row, report in enumerate(run.reports):
        flags = ("C" if report.certified else "-") + ("S" if report.safe else "-")
        notes = ["pushed"] * (row in run.pushes) + [report.breach] * bool(report.breach)
        print(f"{row:3} {flags} {report.verdict:9}", run.states[row], run.inputs[row], *notes)
    faults = list(faults_of(case, run))
    print(run.error, *(f"{kind}: {line}" for kind, line in faults), sep="\n")
    return bool(faults)


def survey(count, seed, jobs):
    outcomes, seeds = [], itertools.count(seed)
    with multiprocessing.Pool(jobs) if jobs > 1 else contextlib.nullcontext() as pool:
        while len(outcomes) < count:
            # No mission in a batch is spare, so the result does not depend on `jobs`.
            batch = list(itertools.islice(seeds, math.ceil((count - len(outcomes)) / EPISODES)))
            outcomes += itertools.chain(*(pool.imap if pool else map)(examine, batch))
    return outcomes


def summarise(outcomes):
    for outcome in outcomes:
        for kind, line in outcome.faults.items():
            print(f"{outcome.name}  {kind}: {line}")
    columns, rows = ("certified", "safe", "pushed"), []
    for tag in ["all", *sorted({tag for each in outcomes for tag in each.tags} - {*columns})]:
        chosen = [each for each in outcomes if tag == "all" or tag in each.tags]
        counts = [sum(column in each.tags for each in chosen) for column in columns]
        rows.append([tag, len(chosen), *counts, sum(bool(each.faults) for each in chosen)])
    print()
    print_table(["Episodes", "Count", "Ever certified", "Ever safe", "Pushed", "Faulty"], rows)
    print()
    counts = collections.Counter(kind for each in outcomes for kind in each.faults)
    print_table(["Fault", "Episodes"], [[kind, counts[kind]] for kind in KINDS])
    return bool(counts)


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("episodes", type=int, nargs="?", default=1000, help="at least this many")
    parser.add_argument("--seed", type=int, default=0, help="the first mission's")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--replay", metavar="SEED:EPISODE", help="print every step of one")
    options, began = parser.parse_args(), time.perf_counter()
    if options.replay:
        return replay(options.replay)
    has_faults = summarise(survey(options.episodes, options.seed, options.jobs))
    print(f"\n{time.perf_counter() - began:.0f} s")
    return has_faults


if __name__ == "__main__":
    sys.exit(int(main()))
