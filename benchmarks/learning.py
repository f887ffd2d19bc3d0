"""Train with the defaults of `stlt-gym train`, then fly each policy with no filter.

The independent judge rules on each flight, between samples too. Run it again to resume.
"""

import argparse
import itertools
from pathlib import Path

import gymnasium as gym
import numpy as np
from judge import Task
from matplotlib.figure import Figure
from measure import machine, print_table

from stlt_agents.learning.folder import RECORD, Options, RunFolder
from stlt_agents.learning.training import load_policy, train
from stlt_gym import Mission
from stlt_gym.files.bundled import bundled_missions
from stlt_gym.render import style
from stlt_gym.render.figures import draw_regions, draw_trail

MISSIONS = ["patrol", "response", "delivery", "random_goals"]
FIRST_TEST_SEED = 2_000_000_000  # far from any seed of training
LOOKS = {None: ("no filter", style.BLUE), "certified": ("behind the filter", style.VERMILION)}


def fly(run, count):
    """The states, inputs and parameters of `count` episodes, each from a start of its own."""
    envs = gym.make_vec(
        "stlt_gym/Mission-v0", count, mission=run.mission, **run.options.environment
    )
    policy, episodes, flights = load_policy(run), envs.unwrapped.episodes, {}
    observations, _ = envs.reset(seed=FIRST_TEST_SEED + count * run.options.seed)
    while len(flights) < count:
        observations, _, ended, _, _ = envs.step(
            policy.predict(observations, deterministic=True)[0]
        )
        for index in set(np.flatnonzero(ended).tolist()) - set(flights):
            states = episodes.trail(index).copy()
            inputs = episodes.input_trails[index, 1 : len(states)].copy()
            flights[index] = states, inputs, episodes.named_parameters(index)
    assert len({states.tobytes() for states, _, _ in flights.values()}) == count
    return [flights[index] for index in range(count)]


def satisfied(name, flights):
    task, count = Task(bundled_missions()[name]), 0
    for states, inputs, parameters in flights:
        task.parameters.update(parameters)
        count += task.judge(states, inputs).is_satisfied
    return count


def trained(name, method, seed, arguments):
    folder = arguments.out / f"{name}-{method or 'alone'}-seed{seed}"
    run = RunFolder(folder, Mission(name), Options.with_defaults(method=method, seed=seed))
    if not (folder / RECORD).exists() or RunFolder.open(folder) != run:
        run.create()
    if not train(run, arguments.steps):
        raise SystemExit("Interrupted.")
    return run


def rows(arguments, grid):
    for name, (above, below) in zip(arguments.missions, grid.T, strict=True):
        mission = Mission(name)
        is_drawn = bool(mission.parameter_names)
        plane = draw_regions(above, mission)
        above.set_title(name + " (middling layout)" * is_drawn)
        below.set(xlabel="steps", ylim=(-0.03, 1.03))
        below.ticklabel_format(axis="x", scilimits=(0, 4))
        for method, (label, colour) in itertools.islice(LOOKS.items(), 1 if is_drawn else 2):
            scores, lost, episodes = [], 0, 0
            line = {"color": style.as_fractions(colour), "linewidth": 1}
            for seed in range(arguments.seeds):
                run = trained(name, method, seed, arguments)
                flights, curve = fly(run, arguments.episodes), run.curve()
                scores.append(satisfied(name, flights))
                lost, episodes = lost + curve[-1]["missions_lost"], episodes + curve[-1]["episodes"]
                if not is_drawn:
                    draw_trail(above, plane, flights[0][0], markersize=4, **line)
                key = "interventions" if method else "success"
                points = np.array([(point["steps"], point[key]) for point in curve if key in point])
                words = f"{label}: {'actions changed' if method else 'success'}"
                below.plot(*points.T, label=None if seed else words, **line)
            yield f"`{name}`", label, ", ".join(map(str, scores)), f"{lost:,} of {episodes:,}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("missions", nargs="*", default=MISSIONS)
    parser.add_argument("--steps", type=int, default=400_000)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("runs/learning"))
    arguments = parser.parse_args()
    figure = Figure(figsize=(3.4 * len(arguments.missions), 5.6), layout="constrained")
    grid = figure.subplots(2, len(arguments.missions), squeeze=False, height_ratios=[3, 2])
    print(machine(), end="\n\n")
    header = "Mission", "Trained", f"Satisfied of {arguments.episodes}, by seed", "Lost in training"
    print_table(header, rows(arguments, grid))
    figure.legend(*grid[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.savefig(arguments.out / "learning.png", dpi=90)
