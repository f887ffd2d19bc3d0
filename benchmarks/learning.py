"""Train with the defaults of `stlt-gym train`, then fly each policy with no filter.

A fixed start is drawn from 5% of the workspace, in training and in the test. The independent judge
rules on each flight, between samples too; with others, the environment does. A second run resumes.
"""

import argparse
import json
import time
from pathlib import Path

import generate
import gymnasium as gym
import numpy as np
from judge import Task
from measure import machine, print_table

from stlt_agents.learning.folder import RECORD, Options, RunFolder
from stlt_agents.learning.training import load_policy, train
from stlt_gym import Mission
from stlt_gym.files.bundled import bundled_missions

FIRST_TEST_SEED = 2_000_000_000  # far from any seed of training
START_RANGE = 0.05
HELD_OUT_SEED = 7000
HELD_OUT = [
    "body_car",
    "body_birotor",
    "body_cartpole",
    "body_satellite",
    "body_quadrotor",
    "team3_unicycle",
    "free_dubins",
    "free_mass",
    "moving_drone",
    "windy_mass",
]
LEARNERS = {
    "pure": {"teacher": False},
    "taught": {},
    "filtered": {"method": "certified"},
    "sac": {"algo": "sac"},
}


def widened(source):
    """Each robot's position is drawn, if it was fixed. With none, its whole state is."""
    mission = Mission(source)
    keys, widths = mission.to_dict(), START_RANGE * np.ptp(mission.focused.model.workspace, axis=1)
    for robot in mission.model.own_robots:
        own = keys["robots"][robot.name] if mission.model.is_team else keys
        for axis in robot.position or robot.states if robot.inputs else ():
            (low, high), name = mission.start[axis], mission.state_names[axis].rpartition(".")[2]
            if low == high:
                own["start"][name] = [float(low - widths[axis] / 2), float(low + widths[axis] / 2)]
    return Mission(keys)


def mission_named(name):
    if name not in HELD_OUT:
        return widened(name)
    family, body = name.split("_")
    keys, _ = generate.freeform.generate(family, body, HELD_OUT_SEED)
    return widened(keys | {"name": name})


def count_wins(run, count):
    """Of so many episodes, each from a start of its own."""
    mission, options = run.mission, run.options.environment
    envs = gym.make_vec("stlt_gym/Mission-v0", count, mission=mission, **options)
    policy, episodes, wins = load_policy(run), envs.unwrapped.episodes, {}
    observations, infos = envs.reset(seed=FIRST_TEST_SEED + count * run.options.seed)
    assert len(np.unique(np.c_[infos["state"], episodes.parameters], axis=0)) == count
    task = None if mission.others else Task(mission.to_dict())
    while len(wins) < count:
        actions = policy.predict(observations, deterministic=True)[0]
        observations, _, ended, _, infos = envs.step(actions)
        for index in set(np.flatnonzero(ended).tolist()) - set(wins):
            states, wins[index] = episodes.trail(index), bool(infos["is_success"][index])
            if task and wins[index]:
                task.parameters.update(episodes.named_parameters(index))
                inputs = episodes.input_trails[index, 1 : len(states)]
                wins[index] = bool(task.judge(states, inputs).is_satisfied)
    return sum(wins.values())


def result(name, learner, arguments):
    folder = arguments.out / f"{name}-{learner}-seed{arguments.seed}"
    options = Options.with_defaults(**LEARNERS[learner], seed=arguments.seed)
    run, saved = RunFolder(folder, mission_named(name), options), folder / "result.json"
    if not saved.exists():
        run.create(overwrite=(folder / RECORD).exists())
        began = time.process_time()
        if not train(run, arguments.steps):
            raise SystemExit("Interrupted.")
        seconds, last = time.process_time() - began, run.curve()[-1]
        wins = count_wins(run, arguments.episodes)
        saved.write_text(json.dumps([wins, seconds, last["missions_lost"], last["episodes"]]))
    wins, seconds, lost, episodes = json.loads(saved.read_text())
    return f"{wins}, {seconds:.0f} s" + f"; {lost} of {episodes:,} lost" * bool(options.method)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("missions", nargs="*", default=[*bundled_missions(), *HELD_OUT])
    parser.add_argument("--learners", nargs="+", choices=LEARNERS, default=["pure", "taught"])
    parser.add_argument("--steps", type=int, default=400_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--out", type=Path, default=Path("runs/learning"))
    arguments = parser.parse_args()
    print(machine(), end="\n\n")
    print_table(
        ["Mission", *arguments.learners],
        (
            [f"`{name}`", *(result(name, learner, arguments) for learner in arguments.learners)]
            for name in arguments.missions
        ),
    )
