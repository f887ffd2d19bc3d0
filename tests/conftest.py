import json
import os

# Before NumPy and torch load. The tests fill the cores, so idle threads would only spin.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import pytest
from hypothesis import HealthCheck, settings
from numba.core import event

from stlt_gym.jit import CACHE_ROOT

os.environ["SDL_VIDEODRIVER"] = "dummy"
# Tests solve into caches of their own, but the processes that they start share the kernels.
os.environ["NUMBA_CACHE_DIR"] = str(CACHE_ROOT)
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    os.environ["STLT_GYM_CACHE"] = str(tmp_path_factory.mktemp("cache"))
    os.environ["MINARI_DATASETS_PATH"] = str(tmp_path_factory.mktemp("minari"))


@pytest.fixture(autouse=True)
def nothing_compiles_after_warm():
    """.ci/run says when `stlt-gym warm` has run. Only the tests' own kernels may then compile."""
    with event.install_recorder("numba:compile") as recorder:
        yield
    compiled = [each.data["dispatcher"] for _, each in recorder.buffer]
    entries = [each.py_func for each in compiled if hasattr(each, "inner")]
    missed = {each.__name__ for each in entries if each.__module__.startswith("stlt_")}
    assert not (missed and os.environ.get("STLT_GYM_IS_WARM")), f"warm missed {missed}"


@pytest.fixture
def hasty(monkeypatch):
    """Give up early on a mission with no plan."""
    monkeypatch.setattr("stlt_agents.certified.first_plan.PLANNING_TIME", 0.05)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the command in an empty folder. Returns (status, output, errors)."""
    from stlt_agents.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def judge(cli, tmp_path):
    """Runs `monitor` on a log with this content. Returns (status, its JSON, errors)."""

    def judged(content, *options, formula="F[0,1.5] x > 1 & G[0,1.5] y < 3"):
        (tmp_path / "log.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        status, output, errors = cli("monitor", formula, "log.csv", "--json", *options)
        return status, json.loads(output) if output else None, errors

    return judged
