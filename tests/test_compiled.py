import importlib.util
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT

from stlt_gym.jit import CACHE_ROOT
from stlt_gym.storage import making, store

CALLER = """
from stlt_gym.compiled import inner_kernel, kernel
from . import other, constants

@inner_kernel
def inner():
    return constants.VALUE

@kernel
def read():
    return inner()
"""


def python(code, folder, **variables):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    command, env = [sys.executable, "-B", "-c", code], inherited | variables
    return subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True, check=True)


@pytest.fixture
def read(tmp_path):
    """Runs a kernel in a new process. Returns its result, and whether it was compiled."""

    def reader(value, checkout="one", cache=tmp_path / "cache"):
        package = tmp_path / checkout / "stlt_sample"
        package.mkdir(parents=True, exist_ok=True)
        sources = {"__init__": "", "other": "", "caller": CALLER, "constants": f"VALUE = {value}"}
        for name, source in sources.items():
            (package / f"{name}.py").write_text(source)
        code = "from stlt_sample.caller import read; print(read())"
        done = python(code, package.parent, STLT_GYM_CACHE=str(cache))
        assert len(list(package.iterdir())) == len(sources)
        return int(done.stdout), "compiling" in done.stderr

    return reader


def test_versions_do_not_clash_and_copies_share_their_kernels(read):
    assert [read(1), read(2), read(1, "two")] == [(1, True), (2, True), (1, False)]


def test_a_process_says_what_it_compiles(tmp_path, read):
    read(1)
    code = "from stlt_sample.caller import read; read()"
    errors = python(code, tmp_path / "one", STLT_GYM_CACHE=str(tmp_path / "other")).stderr
    assert re.fullmatch(r"stlt-gym: compiling .*\n  caller.read: [\d.]+ s\n", errors)


def test_a_maker_waits_for_the_one_before_and_says_so(tmp_path):
    path, is_waiting = tmp_path / "kernels" / "entry", threading.Event()

    def find():
        with making(path, is_waiting.set):
            return path.read_bytes()

    with ThreadPoolExecutor() as pool, making(path, pytest.fail):
        found = pool.submit(find)
        assert is_waiting.wait(60)
        store(path, b"made", 100)
    assert found.result() == b"made"


def test_of_three_processes_one_compiles(read):
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda checkout: read(1, checkout), "abc"))
    assert sorted(results) == [(1, False), (1, False), (1, True)]


def test_a_damaged_or_unwritable_cache_costs_only_time(read, tmp_path):
    read(1)
    (file,) = (tmp_path / "cache" / "kernels").iterdir()
    file.write_bytes(file.read_bytes()[:-9])
    assert [read(1), read(1, cache=file / "cannot be made")] == [(1, True), (1, True)]


EPISODE = """
import numpy as np, stlt_gym
undefined = {"formula": "F[0,1] where(omega > 0, log(omega), 0) > 9"}
for name, keys in ("delivery", {}), ("door_puzzle", {}), ("pendulum", undefined):
    env = stlt_gym.MissionEnv(stlt_gym.Mission(name, **keys))
    env.reset(seed=0)
    for _ in range(20):
        observation, reward, done, _, info = env.step(-np.ones(env.action_space.shape))
        if done:
            break
    print(observation.round(5).tolist(), round(reward, 9), info.get("reason"))
"""


def test_kernels_give_the_same_results_as_plain_python(tmp_path, capsys):
    exec(EPISODE, {})
    assert python(EPISODE, tmp_path, NUMBA_DISABLE_JIT="1").stdout == capsys.readouterr().out


FILTERED = """
from helpers import box, disc, make, noise, planar, run
from stlt_agents import SafetyFilter

regions = {"a": disc(2.2, 1, 0.5), "wall": box(x=[1.4, 1.6], y=[1.2, 2])}
keys = {"regions": regions, "dt": 0.25, "disturbance": 0.02}
env = SafetyFilter(make(planar("F[0,3] a & G[0,3] !wall", "unicycle", **keys)))
last = run(env, noise(0))[-1]
print(last["certified"], last["verdict"])
"""


def test_the_filter_runs_as_plain_python(tmp_path):
    script = f"import sys; sys.path += {[str(ROOT / 'tests'), str(ROOT / 'benchmarks')]}{FILTERED}"
    assert python(script, tmp_path, NUMBA_DISABLE_JIT="1").stdout == "True satisfied\n"


def test_an_editable_install_clears_the_folders_that_would_hide_it(tmp_path):
    specification = importlib.util.spec_from_file_location("setup", ROOT / "setup.py")
    specification.loader.exec_module(setup := importlib.util.module_from_spec(specification))
    stray = ["stlt_gym/env/__pycache__/kernels.run-1.py311.nbi", "stlt_gym/__pycache__/a.1.nbc"]
    kept = ["stlt_agents/__init__.py", "theirs/__pycache__/b.nbi"]
    for name in [*stray, *kept, "stlt_agents/paper/__pycache__/c.nbc"]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    setup.remove_stray_kernels(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["stlt_agents", "theirs"]
    assert [str(path.relative_to(tmp_path)) for path in sorted(tmp_path.rglob("*.*"))] == kept


def test_after_warm_a_new_process_compiles_nothing(cli, tmp_path):
    status, output, _ = cli("warm")
    assert (status, str(CACHE_ROOT) in output) == (0, True)
    script = f"import sys; sys.path += {[str(ROOT / 'tests'), str(ROOT / 'benchmarks')]}"
    done = python(script + FILTERED + EPISODE, tmp_path, NUMBA_CACHE_DIR=str(CACHE_ROOT))
    assert "True satisfied" in done.stdout and "compil" not in done.stderr


def test_warm_refuses_a_cache_that_cannot_be_written(cli, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(sys.modules["stlt_agents.cli.warm"], "CACHE_ROOT", tmp_path / "file")
    status, _, errors = cli("warm")
    assert (status, "STLT_GYM_CACHE" in errors) == (2, True)
