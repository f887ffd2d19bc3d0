"""`train` and `compare` when they are interrupted, killed, or lose their cluster."""

import functools
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
import yaml
from distributed import LocalCluster
from helpers import planar

from stlt_agents.learning import training
from stlt_agents.learning.folder import RunFolder
from stlt_agents.learning.jobs import Contestant, Job, run_job
from stlt_agents.learning.process import call_in_process
from stlt_agents.learning.teacher import Lesson
from stlt_agents.sb3 import SB3VecEnv
from stlt_gym import Mission, StltError

SHORT = planar("F[0,3] a", start={"x": [1.5, 2.5], "y": [1, 2]})
TRAIN = "train", "m.yaml", "--envs", 2, "--steps", 256, "--out", "run"


@pytest.fixture(autouse=True)
def mission_file(tmp_path):
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(SHORT))


@pytest.fixture
def cluster(tmp_path):
    with LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=tmp_path,
        silence_logs=50,
    ) as started:
        yield started


@pytest.mark.parametrize(("flag", "first"), [("--no-teacher", SB3VecEnv), ("--teacher", Lesson)])
def test_ctrl_c_before_the_first_step_stops_at_once(cli, monkeypatch, flag, first):
    def compiling(*_):
        signal.raise_signal(signal.SIGINT)
        pytest.fail("The compiler went on.")

    with monkeypatch.context() as patch:
        patch.setattr(first, "reset", compiling)
        status, output, _ = cli(*TRAIN, flag)
    assert (status, "Saved" in output, "--resume" in output) == (130, False, True)
    assert cli(*TRAIN, "--resume")[0] == 0


@pytest.mark.parametrize(("flag", "steps"), [("--no-teacher", 256), ("--teacher", 180 + 2 * 64)])
@pytest.mark.parametrize("lost", ["model.zip", "curve.json"])
def test_resuming_after_a_kill_in_the_first_save(cli, lost, flag, steps):
    """A taught run imitates for six episodes, and then makes whole rollouts."""
    cli(*TRAIN, flag)
    Path("run", lost).unlink()
    assert cli(*TRAIN, "--resume")[0] == 0
    run = RunFolder.open(Path("run"))
    assert training.load_policy(run).num_timesteps == steps
    assert [point["steps"] for point in run.curve()] == [steps] * (lost == "model.zip")


def test_a_job_that_dies_is_an_error():
    with pytest.raises(StltError, match="status 7"):
        call_in_process(functools.partial(os._exit, 7), lambda: False, one_thread=True)


def test_a_run_folder_that_the_worker_cannot_see_is_named(tmp_path):
    job = Job(Mission(SHORT).to_dict(), "mine", 0, 1, 0)
    with pytest.raises(StltError, match="cannot see the run folder"):
        run_job(job, Contestant(str(tmp_path / "mine"), None, None), tmp_path)


def test_threads_of_a_worker_give_the_results_of_separate_runs(cluster, cli):
    cli(*TRAIN)
    command = "compare", "m.yaml", "--episodes", 1, "--steps", 4096, "--seeds"
    address = "--scheduler", cluster.scheduler_address
    assert cli(*command, 2, "--agents", "ppo", "--out", "a", *address)[0] == 0
    assert cli(*command, 1, "--agents", "run", "--out", "b", *address)[0] == 0
    for path in Path("a/results").iterdir():
        result = json.loads(path.read_text())
        alone = run_job(Job(**result["job"]), Contestant.parse("ppo"), Path(path.stem))
        assert alone["trails"] == result["trails"]


def endless_compare(folder, *options):
    """The command, once its run is training, and the process of that run."""
    arguments = f"compare m.yaml --agents ppo --seeds 1 --steps {10**9} --out out".split()
    command = subprocess.Popen(
        [sys.executable, "-m", "stlt_agents.cli", *arguments, *options],
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
    )
    while not list(folder.glob("out/runs/*/tensorboard/*")):
        assert command.poll() is None, command.stderr.read()
        time.sleep(0.1)
    children = psutil.Process().children(recursive=True)
    running = [child for child in children if child.status() != psutil.STATUS_ZOMBIE]
    (job,) = [child for child in running if "import serve" in " ".join(child.cmdline())]
    return command, job


def ends(job):
    try:
        for _ in range(300):
            if job.status() == psutil.STATUS_ZOMBIE:
                return True
            time.sleep(0.1)
    except psutil.NoSuchProcess:
        return True
    job.kill()
    return False


@pytest.mark.parametrize("where", ["here", "cluster"])
def test_runs_end_with_the_command(tmp_path, request, where):
    remote = where == "cluster"
    options = ["--scheduler", request.getfixturevalue(where).scheduler_address] if remote else []
    command, job = endless_compare(tmp_path, *options)
    command.kill()
    assert ends(job)
    command.communicate()


def test_runs_that_are_lost_with_the_cluster_are_reported(tmp_path, cluster):
    command, job = endless_compare(tmp_path, "--scheduler", cluster.scheduler_address)
    cluster.close()
    errors = command.communicate(timeout=120)[1]
    assert (command.returncode, "Failed: " in errors, "Traceback" in errors) == (1, True, False)
    assert ends(job)
