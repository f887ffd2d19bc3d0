"""The planner as a teacher: for `train`, for `compare`, and as demonstrations."""

import csv
import json
import signal
from pathlib import Path

import minari
import numpy as np
import pytest
import torch
import yaml
from helpers import make, planar
from judge import Task
from stable_baselines3 import PPO

from stlt_agents import demonstrations
from stlt_agents.episode import play
from stlt_agents.learning import training
from stlt_agents.learning.folder import Options, RunFolder
from stlt_agents.learning.retention import Retention, Validation
from stlt_agents.learning.teacher import Teacher
from stlt_gym import Mission, PlanError, StltError

DOCK = planar("F[0,5] G[0,1] a & G[0,6] !wall", "double_integrator")
DOCK["start"] |= {"x": [1, 1.5], "y": [1, 1.5]}
IMPOSSIBLE = planar("F[0,1] a")


def saved(keys):
    Path("m.yaml").write_text(yaml.safe_dump(keys))
    return "m.yaml"


def recorded(key):
    return json.loads(Path("run/run.json").read_text())["options"][key]


@pytest.mark.parametrize("flags", [(), ("--filter",)])
def test_a_taught_policy_is_an_ordinary_model_that_stands_alone(cli, flags):
    assert cli("train", saved(DOCK), "--steps", 12_000, "--out", "run", *flags)[0] == 0
    assert recorded("teacher")
    policy, env = PPO.load("run/model.zip"), make(DOCK, observation="rich")
    assert all(play(env, policy, seed).info["is_success"] for seed in range(10))
    last = RunFolder.open(Path("run")).curve()[-1]
    assert last["steps"] >= 12_000 and not (flags and last["missions_lost"])


@pytest.mark.parametrize(
    ("given", "is_taught"),
    [
        ({}, True),
        ({"method": "certified", "objective": "time"}, True),
        ({"algo": "ppo", "teacher": True}, True),
        ({"teacher": False}, False),
        ({"algo": "ppo"}, False),
        ({"reward": "shaped"}, False),
        ({"guidance": 0}, False),
    ],
)
def test_naming_how_to_learn_gives_the_pure_learner(given, is_taught):
    assert Options.with_defaults(**given).teacher == is_taught


def test_with_no_plan_the_run_says_that_it_had_no_teacher(cli):
    command = "train", saved(IMPOSSIBLE), "--steps", 64, "--out", "run"
    assert "proved impossible" in cli(*command, "--teacher")[2] and not Path("run").exists()
    status, _, errors = cli(*command)
    assert status == 0 and "no teacher" in errors and not recorded("teacher")
    assert "another teacher" in cli(*command, "--resume", "--teacher")[2]


def test_imitation_is_interrupted_and_resumed(tmp_path):
    run = RunFolder(tmp_path / "run", Mission(DOCK), Options.with_defaults())
    run.create()
    assert not training.train(run, 10**6, lambda point: signal.raise_signal(signal.SIGINT))
    assert 8192 <= training.load_policy(run).num_timesteps < 9000
    assert training.train(run, 20_000)
    assert Validation(run, training.load_policy(run).policy).check() > 0.95


def test_updates_that_lose_the_mission_are_undone(tmp_path):
    run = RunFolder(tmp_path / "run", Mission(DOCK), Options.with_defaults())
    run.create()
    training.train(run, 8000)
    model = training.load_policy(run, training.make_training_env(run))
    validation = Validation(run, model.policy)
    before = validation.check()
    with torch.no_grad():
        model.policy.action_net.weight.neg_()
    assert validation.check() < 0.1 and before > 0.9
    model.learn(1, Retention(validation))
    assert validation.check() == before


def test_starts_that_one_way_can_serve_share_it():
    assert len(Teacher(Mission(DOCK), "exact", 64, 0).references.states) == 1
    drawn = Teacher(Mission("random_goals"), "exact", 8, 0)
    assert len(drawn.references.states) > 1 and len(drawn.starts) == 8


def test_compare_keeps_imitation_apart(cli):
    options = "--agents", "ppo,taught", "--seeds", 1, "--episodes", 5, "--steps", 6000
    assert cli("compare", saved(DOCK), *options)[0] == 0
    with open("runs/compare/results.csv") as file:
        rows = {row["agent"]: float(row["success"]) for row in csv.DictReader(file)}
    runs = sorted(Path("runs/compare").rglob("run.json"))
    assert [RunFolder.open(path.parent).options.teacher for path in runs] == [False, True]
    assert list(rows) == ["ppo", "taught"] and rows["taught"] == 1


def test_a_checkpoint_of_sac_is_small_and_keeps_its_buffer(cli):
    assert cli("train", "delivery", "--algo", "sac", "--steps", 2080, "--out", "run")[0] == 0
    assert sum(path.stat().st_size for path in Path("run").glob("*.*")) < 3e6
    first = np.load("run/buffer.npz")["actions"]
    assert cli("train", "--resume", "--steps", 2112, "--out", "run")[0] == 0
    second = np.load("run/buffer.npz")["actions"]
    assert (len(first), len(second)) == (130, 132) and (second[:130] == first).all()


def test_demonstrations_are_flights_that_meet_the_mission(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    data = demonstrations(DOCK, 35, minari="dock/teacher-v0")
    stored, task = minari.load_dataset("dock/teacher-v0"), Task(DOCK)
    assert (stored.total_episodes, stored.total_steps) == (35, len(data["rewards"]))
    assert stored.recover_environment().unwrapped.mission == Mission(DOCK)
    starts = set()
    for number in range(35):
        own = data["episodes"] == number
        assert np.array_equal(stored[number].actions, data["actions"][own])
        assert data["terminations"][own].tolist() == [False] * (own.sum() - 1) + [True]
        starts.add(start := tuple(data["observations"][own][0, :4] * [5, 5, 1, 1] + [5, 5, 0, 0]))
        inputs = data["actions"][own].astype(float)
        assert task.judge(task.replay(start, inputs), inputs).is_satisfied
    assert len(starts) == 35


@pytest.mark.parametrize(
    "keys",
    [
        {"inputs": {"ax": {"values": [-1, 0, 1]}, "ay": {"values": [-1, 1]}}},
        {"delay": 0.2, "sensor_error": 0.01},
        {"formula": "F[0,5] a & G !wall"},
    ],
)
def test_demonstrations_of_other_kinds_of_mission(keys):
    data = demonstrations(DOCK | keys, 2, reward="sparse")
    assert data["actions"][0] in make(DOCK | keys).action_space
    assert data["rewards"].min() == 0 and (data["terminations"] | data["truncations"]).sum() == 2


def test_demonstrations_refuse_with_the_reason():
    with pytest.raises(PlanError, match="proved impossible"):
        demonstrations(IMPOSSIBLE, 1)
    with pytest.raises(StltError, match="1 or more"):
        demonstrations(DOCK, 0)
