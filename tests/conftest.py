import json
import os

import pytest
from hypothesis import HealthCheck, settings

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
