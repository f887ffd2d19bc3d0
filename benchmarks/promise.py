"""Checks the certified method's promise on each family of missions, with the independent judge.

python benchmarks/promise.py                          # a row for each family
python benchmarks/promise.py free team --listing      # and for each of their missions
python benchmarks/promise.py FOLDER_OR_FILE           # other missions
python benchmarks/promise.py --wind 10000             # through Shield, with the judge as the plant

It exits with 1 if a certified episode is lost. Peak memory needs Linux or macOS.
"""

import argparse
import contextlib
import functools
import itertools
import multiprocessing
import resource
import statistics
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import freeform
import general
import generate
import numpy as np
import wind
from episodes import Tally, fly
from judge import Task
from measure import MISSIONS, duration, first_plan, machine, make, print_table
from policies import BAD, acting

from stlt_agents import CBFAgent, SafetyFilter
from stlt_gym import MissionError, PlanError

LEFT_ALONE = 0.05  # the share of a good policy's actions that may be changed
PUBLISHED_TEAMS = ("fly_two_drones", "lindemann_three_robots", "sun_rover2", "sun_wall1")
FAMILIES = {
    "first": "Planar",
    "published": "Published, one robot",
    "published-teams": "Published, teams",
    "free": "Free-form formulas",
    "body": "Larger bodies",
    "moving": "Moving regions",
    "windy": "Wind",
    "team": "Teams",
    "hard": "Hard scenarios",
    "generated": "Generated, held out",
    "general": "No rest, extra states or written obstacles; held out",
}
GENERATED = {"generated": freeform.FAMILIES, "general": general.FAMILIES}
HEADER = [
    "Missions",
    "Flown",
    "Certified",
    "Certified episodes lost",
    "Other episodes lost",
    "Good policy left alone",
    "First plan: median, worst",
    "Step: mean, worst",
    "Peak memory",
    "Paper's method",
]


@dataclass
class Result:
    """Of one mission and method."""

    name: str
    is_flown: bool = False
    is_certified: bool = False
    certified: Tally = field(default_factory=Tally)
    others: Tally = field(default_factory=Tally)
    changed: float | None = None  # with no witness there is no good policy
    plan: float | None = None
    steps: list[np.ndarray] = field(default_factory=list)
    megabytes: float = 0.0


def paths_of(family, options, folder):
    if family in GENERATED:
        seeds = range(options.seed, options.seed + options.generated)
        return generate.write(folder, GENERATED[family], seeds)
    if family.startswith("published") and family in FAMILIES:
        paths = sorted(MISSIONS.glob("published/*.yaml"))
        return [p for p in paths if (p.stem in PUBLISHED_TEAMS) == family.endswith("teams")]
    if family in FAMILIES:
        patterns = {"first": "*.yaml", "hard": "hard/*.yaml"}
        return sorted(MISSIONS.glob(patterns.get(family, f"wide/{family}*.yaml")))
    paths = [Path(family)] if Path(family).is_file() else sorted(Path(family).glob("*.yaml"))
    return paths or sys.exit(f"{family} holds no mission. The families: {', '.join(FAMILIES)}.")


def agent_flights(path, task, method, starts):
    """From each start that gets a plan."""
    try:
        env, flights = make(path), []
    except MissionError as error:  # beyond a limit of the product, so it counts as not flown
        print(error, file=sys.stderr)
        return []
    with contextlib.suppress(PlanError):
        agent = CBFAgent(env, method)
        for seed in range(starts):
            with contextlib.suppress(PlanError):
                flights.append(fly(env, task, lambda *_: agent.predict(None)[0], seed))
    return flights


def measure(path, method, options):
    task = Task(path)
    witness, starts = task.witness(path), options.starts if np.ptp(task.starts, axis=1).any() else 1
    result = Result(path.stem, changed=1.0 if witness else None)
    if not (flights := agent_flights(path, task, method, starts)):
        return result
    result.is_flown = sum(flight.ruling.is_satisfied for flight in flights) == starts
    env, good = SafetyFilter(make(path), method), task.follower(witness or flights[0].run)
    is_certified = []

    def filtered(name, policy, seed, start=None):
        try:
            episode = fly(env, task, acting(task, policy), seed, start)
        except PlanError:
            is_certified.append(False)
            return None
        is_certified.append(episode.is_certified)
        if episode.is_certified:
            result.certified.add(episode.run, episode.ruling, f"{path.stem}, {name}, seed {seed}")
        else:
            result.others.add(episode.run, episode.ruling)
        return episode

    if witness and (episode := filtered("good", good, 0, witness.states[0])):
        result.changed = episode.changed
    for seed, name in enumerate(["noise", *list(BAD) * options.episodes]):
        episode = filtered(name, BAD[name](task, good, np.random.default_rng(seed)), seed)
        if episode and seed:  # the first loads kernels
            result.steps.append(np.array(episode.seconds))
    result.is_certified = all(is_certified)
    if method == "certified":
        result.plan = first_plan(path, flights[0].run.states[0])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    result.megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return result


def measure_all(job, options):
    paths, method = job
    results = []
    for path in paths:
        print(f"{path.stem} ({method})", file=sys.stderr, flush=True)
        results.append(measure(path, method, options))
    return results


def total(results, kind):
    return sum((getattr(result, kind) for result in results), Tally())


def summary(title, results, baseline):
    plans = [result.plan for result in results if result.plan is not None]
    steps = np.concatenate([[], *(times for result in results for times in result.steps)])
    changed = [result.changed for result in results if result.changed is not None]
    alone = f"{sum(share <= LEFT_ALONE for share in changed)} of {len(changed)}" if changed else ""
    paper = f"{sum(r.is_flown for r in baseline)} flown; {total(baseline, 'others') or 'none'} lost"
    return [
        title,
        f"{sum(result.is_flown for result in results)} of {len(results)}",
        sum(result.is_certified for result in results),
        total(results, "certified"),
        total(results, "others"),
        alone + (f" ({changed[0]:.0%} changed)" if len(results) == 1 and changed else ""),
        f"{duration(statistics.median(plans))}, {duration(max(plans))}" if plans else "",
        f"{duration(steps.mean())}, {duration(steps.max())}" if len(steps) else "",
        f"{max(result.megabytes for result in results):,.0f} MB" if plans else "",
        paper if baseline else "",
    ]


def table(families, spread, options):
    """Prints it, and returns the number of certified episodes lost."""
    has_baseline = [family == "first" and not options.no_paper for family in families]
    jobs = [
        (paths, method)
        for paths, both in zip(families.values(), has_baseline, strict=True)
        for method in ("certified", "paper")[: 1 + both]
    ]
    done, everything = spread(functools.partial(measure_all, options=options), jobs), []

    def rows():
        for family, both in zip(families, has_baseline, strict=True):
            results, baseline = next(done), next(done) if both else []
            everything.extend(results)
            for ours, paper in itertools.zip_longest(results, baseline) if options.listing else ():
                yield summary(ours.name, [ours], [paper] if paper else [])
            title = FAMILIES.get(family, family)
            if family in GENERATED and options.seed < generate.HELD_OUT:
                title = title.removesuffix(", held out")
            yield summary(f"**{title}**" if options.listing else title, results, baseline)
        yield summary("**All**", everything, [])

    print_table(HEADER, rows())
    return total(everything, "certified").lost


def in_processes(function, jobs, at_once):
    """Like `map`. Each job gets a new process, so that its peak memory is its own."""

    def run(job):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(function, job).result()

    with ThreadPoolExecutor(at_once) as threads:
        yield from threads.map(run, jobs)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("families", nargs="*", help=f"folders, files, or some of: {', '.join(FAMILIES)}")
    add("--listing", action="store_true", help="a row for each mission too")
    add("--match", default="", help="only missions with this in their name")
    add("--episodes", type=int, default=2, help="for each mission and bad policy")
    add("--starts", type=int, default=20, help="that the agent must fly, where they are drawn")
    add(
        "--generated",
        type=int,
        default=2,
        help="seeds; each gives 28 generated and 12 general missions",
    )
    add("--seed", type=int, default=generate.HELD_OUT, help="the first of them")
    add("--no-paper", action="store_true", help="leave out the paper's method")
    add("--wind", type=int, metavar="EPISODES", help="fly at least so many through Shield instead")
    add("--jobs", type=int, default=1, help="processes at once; more disturb the times")
    options = parser.parse_args()
    print(machine(), end="\n\n")
    spread = functools.partial(in_processes, at_once=options.jobs)
    with tempfile.TemporaryDirectory() as folder:
        families = {}
        for family in options.families or (["windy"] if options.wind else FAMILIES):
            if paths := [
                p for p in paths_of(family, options, Path(folder)) if options.match in p.stem
            ]:
                families[family] = paths
        if not families:
            sys.exit(f"No mission has {options.match!r} in its name.")
        if options.wind:
            return wind.table([*itertools.chain(*families.values())], options.wind, spread) > 0
        return table(families, spread, options) > 0


if __name__ == "__main__":
    sys.exit(int(main()))
