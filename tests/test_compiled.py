import importlib.util
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from helpers import ROOT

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
