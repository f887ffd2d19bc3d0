"""Published scenarios, larger bodies, moving regions, wind and teams, before the judge."""

import gymnasium as gym
import numpy as np
import pytest
from episodes import fly
from helpers import ROOT, make, team
from judge import Task
from policies import BAD, acting

from stlt_agents import CBFAgent, SafetyFilter

FOLDER = ROOT / "tests" / "missions"
PUBLISHED = sorted(FOLDER.glob("published/*.yaml"))
WIDE = sorted(FOLDER.glob("wide/*_1.yaml"))


def stem(path):
    return path.stem


def filtered(env, task, policy, seed=0):
    episode = fly(env, task, acting(task, policy), seed)
    assert episode.is_certified
    assert episode.ruling.is_satisfied, episode.ruling
    return episode


@pytest.mark.parametrize("path", PUBLISHED, ids=stem)
def test_published_scenarios(path):
    env, task = make(path), Task(path)
    agent = CBFAgent(env)
    for seed in range(20 if "pendulum" in path.stem else 1):
        assert fly(env, task, lambda *_: agent.predict(None)[0], seed).ruling.is_satisfied
    if task.steps < 5000:
        filtered(SafetyFilter(env), task, BAD["noise"](task, None, np.random.default_rng(0)))


# The slowest three are left to `benchmarks/promise.py hard`, and the arms to test_define.py.
HARD = ["cstr_unstable", "maze_121_walls", "team12_tasks", "trailer_bugtrap"]


@pytest.mark.parametrize("path", [FOLDER / "hard" / f"{name}.yaml" for name in HARD], ids=stem)
def test_hard_scenarios(path):
    env, task = SafetyFilter(make(path)), Task(path)
    filtered(env, task, BAD["noise"](task, None, np.random.default_rng(0)))


@pytest.mark.parametrize("path", WIDE, ids=stem)
def test_a_bad_policy_completes_it_and_a_good_one_is_left_alone(path):
    env, task = SafetyFilter(make(path)), Task(path)
    good = task.follower(task.witness(path))
    audited = SafetyFilter(make(path), audit=True)
    filtered(audited, task, BAD["turning bad"](task, good, np.random.default_rng(0)))
    if not path.stem.startswith("windy"):
        assert filtered(env, task, good).changed <= 0.05


@pytest.mark.parametrize("thorough", [False, True])
def test_a_noisy_good_policy_is_left_alone(thorough):
    path = FOLDER / "patrol_single_integrator.yaml"
    task = Task(path)
    good = task.follower(task.witness(path))
    noise = np.random.default_rng(0).normal(0, 0.4, (task.steps, 2)) * np.ptp(task.inputs, axis=1)

    def noisy(state, step):
        return (good(state, step) + noise[step]).clip(*task.inputs.T)

    assert filtered(SafetyFilter(make(path), thorough=thorough), task, noisy).changed <= 0.02


def test_weights_make_one_robot_give_way():
    """Blue drives straight to b, and red, which owes a visit to a, keeps ramming it."""
    formula = "F[0,12] red.a & F[0,12] blue.b & G[0,12](distance(red, blue) > 0.5 & !any.wall)"
    env, changes = SafetyFilter(make(team(formula)), Q=np.diag([1, 1, 1e4, 1e4])), []
    info = env.reset(seed=0)[1]
    while info["verdict"] == "pending":
        red, blue = info["state"][:2], info["state"][2:4]
        action = np.r_[np.clip(blue - red, -1, 1), 0.4 * (blue[0] < 4), 0]
        info = env.step(action)[4]
        changes.append(np.abs(info["filter_action"] - action).reshape(2, 2).max(axis=1) > 0.01)
    assert info["is_success"]
    assert np.mean(changes, axis=0)[0] > 0.3
    assert np.mean(changes, axis=0)[1] < 0.05


@pytest.mark.parametrize("is_vector", [False, True])
def test_drawn_parameters_reach_the_planner_and_the_proof(is_vector):
    mission = {
        "parameters": {"gain": [0.6, 2], "gx": [2, 8], "wx": [3, 6]},
        "dynamics": {"ode": {"x": "vx", "y": "vy", "vx": "gain*ax", "vy": "gain*ay"}},
        "inputs": {"ax": [-1, 1], "ay": [-1, 1]},
        "bounds": {"x": [0, 10], "y": [0, 10], "vx": [-1, 1], "vy": [-1, 1]},
        "regions": {
            "goal": {"shape": "disc", "center": ["gx", "7 + 0.5*sin(t)"], "radius": 0.7},
            "wall": {"shape": "box", "x": ["wx - 1", "wx + 1"], "y": [4, 4.5]},
        },
        "formula": "F[0,14] goal & G[0,14](!wall & hypot(ax, ay) < 1.1)",
        "start": {"x": 5, "y": 1, "vx": 0, "vy": 0},
        "dt": 0.1,
    }
    if not is_vector:
        env, task = SafetyFilter(make(mission)), Task(mission)
        for seed in range(6):
            filtered(env, task, BAD["noise"](task, None, np.random.default_rng(seed)), seed)
        return
    env = SafetyFilter(gym.make_vec("stlt_gym/Mission-v0", 16, mission=mission))
    env.reset(seed=0)
    rng, successes = np.random.default_rng(0), []
    for _ in range(300):
        _, _, ended, _, infos = env.step(rng.uniform(-1, 1, (16, 2)))
        assert infos["certified"].all()
        successes += infos["is_success"][ended].tolist() if ended.any() else []
    assert len(successes) >= 32
    assert all(successes)
