import csv
import json
import shutil
import signal
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml
from distributed import LocalCluster
from helpers import ROOT, noise, planar, run
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from stlt_agents import CBFAgent, SafetyFilter
from stlt_agents.episode import play
from stlt_agents.learning import training
from stlt_agents.learning.folder import Options, RunFolder
from stlt_agents.learning.guidance import savings
from stlt_agents.sb3 import SB3VecEnv
from stlt_gym import Mission

SHORT = planar("F[0,3] a & G[0,3] !wall", start={"x": [1.5, 2.5], "y": [1, 2]})


def filtered(**options):
    return SafetyFilter(gym.make("stlt_gym:stlt_gym/Mission-v0", mission=SHORT, **options))


@pytest.fixture
def mission_file(tmp_path):
    (tmp_path / "short.yaml").write_text(yaml.safe_dump(SHORT))
    return "short.yaml"


@pytest.mark.parametrize("method", ["certified", "paper"])
def test_evaluate_policy_takes_the_agent(method):
    env = Monitor(gym.make("stlt_gym/Mission-v0", mission=SHORT, reward="sparse"))
    assert evaluate_policy(CBFAgent(env, method), env, 4) == (1, 0)


def test_the_adapter_equals_stable_baselines_own_vector_environment():
    ours = SB3VecEnv(SafetyFilter(gym.make_vec("stlt_gym/Mission-v0", 3, mission=SHORT)))
    theirs, rng, endings = DummyVecEnv([filtered] * 3), np.random.default_rng(0), 0
    for env in (ours, theirs):
        env.seed(5)
    assert (ours.reset() == theirs.reset()).all()
    for actions in rng.uniform(-1, 1, (70, 3, 2)):
        result = ours.step(actions)
        np.testing.assert_equal(result, theirs.step(actions))
        np.testing.assert_equal(ours.reset_infos, theirs.reset_infos)
        endings += result[2].sum()
    assert endings == 6


def test_the_filter_works_in_subprocesses():
    run(filtered(), noise(0))  # so that threads and kernels exist before the fork
    env = gym.vector.AsyncVectorEnv([filtered] * 2)
    env.reset(seed=0)
    assert [env.step(np.zeros((2, 2)))[4] for _ in range(30)][-1]["is_success"].all()
    env.close()
    env = SubprocVecEnv(
        [lambda: SafetyFilter(gym.make("stlt_gym:stlt_gym/Mission-v0", mission=SHORT))] * 2
    )
    env.reset()
    assert all(
        info["is_success"] for info in [env.step(np.zeros((2, 2)))[3] for _ in range(30)][-1]
    )
    env.close()


def test_record_video(tmp_path):
    env = gym.wrappers.RecordVideo(filtered(render_mode="rgb_array"), str(tmp_path / "videos"))
    run(env, noise(0))
    env.close()
    assert next((tmp_path / "videos").glob("*.mp4")).stat().st_size > 5000


def test_ppo_logs_the_success_rate(capsys):
    PPO("MlpPolicy", filtered(), n_steps=128, verbose=1, seed=0).learn(128)
    assert any(
        line.split() == ["|", "success_rate", "|", "1", "|"]
        for line in capsys.readouterr().out.splitlines()
    )


def test_ppo_learns_from_the_shaped_reward(tmp_path):
    folder = RunFolder(tmp_path / "run", Mission(SHORT), Options())
    folder.create()
    training.train(folder, 40_000)
    assert folder.curve()[0]["success"] < 0.3
    assert folder.curve()[-1]["success"] > 0.8


def test_a_policy_trained_behind_the_filter_stands_alone(tmp_path):
    options = Options.with_defaults(method="certified", teacher=False)
    folder = RunFolder(tmp_path / "run", Mission(SHORT), options)
    folder.create()
    training.train(folder, 20_000)
    assert folder.curve()[-1]["missions_lost"] == 0
    policy = training.load_policy(folder)
    env = gym.make("stlt_gym/Mission-v0", mission=SHORT, observation="rich")
    assert all(play(env, policy, seed).info["is_success"] for seed in range(10))


def test_savings_look_ahead_to_the_end_of_the_episode():
    costs, dones = np.zeros((5, 2)), np.zeros((5, 2), bool)
    costs[3], dones[1, 1] = 1, True
    costs[:, 0] *= -1  # so that the mean is 0
    saved = savings(costs, dones, np.zeros((5, 2, 1)))
    expected = [[0.0729, 0], [0.081, 0], [0.09, -0.09], [0.1, -0.1], [0, 0]]
    assert saved - saved[4] == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("--gamma", 1.5), "gamma must be"),
        (("--observation", "ritch"), "rich"),
        (("--algo", "sac", "--guidance", 1), "is for PPO"),
        (("--guidance", "inf"), "0 or more"),
        (("--margin", 0.1), "Add --filter"),
    ],
)
def test_train_refuses_bad_options_before_it_writes(cli, mission_file, arguments, words):
    assert words in cli("train", mission_file, "--out", "run", *arguments)[2]
    assert not Path("run").exists()


def test_a_run_stored_in_format_1_resumes_with_its_own_settings(cli):
    shutil.copytree(ROOT / "tests" / "stored" / "format1", "run")
    run, record = RunFolder.open(Path("run")), Path("run/run.json").read_text()
    before = training.load_policy(run)
    assert cli("train", "--resume", "--out", "run", "--steps", before.num_timesteps + 1)[0] == 0
    after = training.load_policy(run)
    assert after.num_timesteps == before.num_timesteps + 32 * before.n_steps
    assert (after.gamma, run.options.environment["gamma"]) == (before.gamma, 1)
    assert Path("run/run.json").read_text() == record


@pytest.mark.parametrize(("algo", "steps"), [("ppo", 4096), ("sac", 2080)])
def test_train_resume_and_play(cli, mission_file, algo, steps):
    command = "train", mission_file, "--algo", algo, "--filter", "--out", "run"
    assert cli(*command, "--steps", steps)[0] == 0
    record = json.loads(Path("run/run.json").read_text())
    assert (record["format"], record["options"]["objective"]) == (1, "effort")
    policy = training.load_policy(RunFolder.open(Path("run")))
    assert (record["options"]["gamma"] or 0.98, record["options"]["teacher"]) == (
        policy.gamma,
        False,
    )
    assert record["options"]["observation"] == "rich"
    assert "stable-baselines3" in record["versions"]
    tags = EventAccumulator("run/tensorboard").Reload().Tags()["scalars"]
    assert {
        f"mission/{name}" for name in ("success", "robustness", "interventions", "missions_lost")
    } <= set(tags)

    before = Path("run/model.zip").read_bytes()
    assert "already exists" in cli(*command)[2]
    assert "another seed" in cli(*command, "--resume", "--seed", 4)[2]
    assert Path("run/model.zip").read_bytes() == before
    assert cli("train", "--resume", "--out", "run", "--steps", steps + 64)[0] == 0
    curve = RunFolder.open(Path("run")).curve()
    assert curve[0]["steps"] == steps < curve[-1]["steps"]
    assert curve[-1]["missions_lost"] == 0 < curve[-1]["episodes"]

    Path(mission_file).unlink()
    assert "The filter changed" in cli("run", "--agent", "run", "--save", "out.csv")[1]
    assert (
        "The filter changed"
        not in cli("run", "--agent", "run", "--no-filter", "--save", "out.csv")[1]
    )
    assert "other observations" in cli("run", "patrol", "--agent", "run")[2]


def test_overwrite_spares_a_folder_that_is_no_run(cli, mission_file):
    assert "no run folder" in cli("train", mission_file, "--out", ".", "--overwrite")[2]
    assert Path(mission_file).exists()


def test_ctrl_c_leaves_a_checkpoint(tmp_path):
    folder = RunFolder(tmp_path / "run", Mission(SHORT), Options())
    folder.create()
    assert not training.train(folder, 10**7, lambda point: signal.raise_signal(signal.SIGINT))
    assert training.load_policy(folder).num_timesteps == folder.curve()[-1]["steps"] == 8192


def test_a_run_stored_in_format_1_still_plays(cli):
    status, output, _ = cli(
        "run", "--agent", ROOT / "tests" / "stored" / "format1", "--no-filter", "--save", "out.csv"
    )
    assert (status, output.split(",")[0]) == (0, "delivery: satisfied")
    assert cli("monitor", "delivery", ROOT / "tests" / "stored" / "format1.csv")[0] == 0


def table(folder="runs/compare"):
    with open(Path(folder) / "results.csv") as file:
        return {row["agent"]: row for row in csv.DictReader(file)}


def test_compare_survives_a_failed_run_and_resumes(cli, tmp_path):
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(SHORT | {"name": "=1+1"}))
    (tmp_path / "broken").mkdir()
    command = "compare", "m.yaml", "--seeds", 1, "--episodes", 5, "--agents"
    status, output, errors = cli(*command, "random,broken,certified")
    assert status == 1
    assert "Failed: _1+1-broken" in errors
    assert "100% (57-100)" in output
    assert [(name, row["success"], row["mission"]) for name, row in table().items()] == [
        ("random", "0.0", "'=1+1"),
        ("certified", "1.0", "'=1+1"),
    ]
    results = sorted(Path("runs/compare/results").iterdir())
    starts = [json.loads(path.read_text())["trails"][0][0] for path in results]
    assert starts[0] == starts[1]
    stamps = [path.stat().st_mtime_ns for path in results]
    assert cli(*command, "random,certified")[0] == 0
    assert stamps == [path.stat().st_mtime_ns for path in results]
    assert "another mission, --episodes" in cli(*command, "random", "--episodes", 6)[2]
    assert Path("runs/compare/results.png").stat().st_size > 10_000


def test_compare_on_a_dask_cluster(cli, mission_file):
    with LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        options = (
            "--seeds",
            1,
            "--episodes",
            2,
            "--steps",
            4096,
            "--scheduler",
            cluster.scheduler_address,
        )
        assert cli("compare", mission_file, "--agents", "paper,ppo,ppo+filter", *options)[0] == 0
    rows = table()
    assert int(rows["ppo"]["lost_in_training"]) > 50
    assert (rows["ppo+filter"]["lost_in_training"], rows["ppo+filter"]["success"]) == ("0", "1.0")
