"""`stlt-gym warm`. A kernel's types follow from its use, so this flies a mission of each kind."""

import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from stlt_gym import Mission, MissionEnv, MissionWrapper, Monitor, STLWrapper, parse
from stlt_gym.compiled import cores
from stlt_gym.env.recorded import judge_formula
from stlt_gym.errors import StltError
from stlt_gym.files.trace import Reading
from stlt_gym.jit import CACHE_ROOT

from ..agent import CBFAgent
from ..certified.first_plan import first_plans
from ..decision import correction_length
from ..episode import RandomPolicy, play
from ..filter import SafetyFilter
from ..planners.kinodynamic.planner import grow_tree

_ENDLESS = "F[0,3] goal & G y < 2"
_ERRAND = {
    "dynamics": "single_integrator",
    "inputs": {"vx": [-1, 1], "vy": [-1, 1]},
    "bounds": {"x": [-3, 3], "y": [-3, 3]},
    "regions": {"goal": {"shape": "disc", "center": [1, 0], "radius": 0.5}},
    "formula": "F[0,3] goal & G[0,3] y < 2",
    "start": {"x": 0, "y": 0},
    "dt": 0.25,
}


def warm() -> None:
    """Compile every kernel now, on all cores, so that no later run waits."""
    try:
        (CACHE_ROOT / "kernels").mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=CACHE_ROOT / "kernels").close()
    except OSError as error:
        raise StltError(
            f"Kernels cannot be kept in {CACHE_ROOT}: {error.strerror}. Set STLT_GYM_CACHE to a "
            "folder that can be written, and leave NUMBA_CACHE_DIR unset."
        ) from None
    began, context = time.monotonic(), multiprocessing.get_context("spawn")
    # numba compiles under one lock, so each core takes a process.
    with ProcessPoolExecutor(min(cores(), len(_USES)), context) as pool:
        list(pool.map(_quietly, _USES))
    print(f"All kernels are in {CACHE_ROOT}, after {time.monotonic() - began:.0f} s.")


def _quietly(use: Callable[[], None]) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        use()


def _errand(**keys: Any) -> MissionEnv:
    return MissionEnv(Mission(_ERRAND, **keys))


def _filtered(base: MissionEnv, **options: Any) -> None:
    env = SafetyFilter(base, **options)
    play(env, RandomPolicy(env, 0), 0, limit=2)


def _in_calm() -> None:
    env = _errand()
    play(env, CBFAgent(env), 0)
    _filtered(_errand())
    _filtered(_errand(formula=_ENDLESS))
    correction_length(np.zeros(2), np.zeros(2, np.float32))  # a team's, for each robot


def _in_wind() -> None:
    _filtered(_errand(disturbance=0.02, delay=0.25, sensor_error=0.01), audit=True)
    _filtered(_errand(disturbance=0.02, formula=_ENDLESS))


def _by_the_paper() -> None:
    grid = {"x": 21, "y": 21, "theta": 8}
    keys = {"dynamics": "unicycle", "inputs": {"v": [-1, 1], "omega": [-1, 1]}, "grid": grid}
    env = _errand(start={"x": 0, "y": 0, "theta": 0}, **keys)
    env.render_mode = "rgb_array"
    play(env, CBFAgent(env, "paper"), 0, watch=env.render, limit=1)


def _with_the_other_planners() -> None:
    env = _errand(inputs={"vx": {"values": [-1, 0, 1]}, "vy": [-1, 1]})
    plans = first_plans(env.mission, "exact", 0.0)
    grow_tree(plans.request_at(np.zeros(2)))
    plans.load_kernels()


def _on_simulators() -> None:
    mission, brief = Mission(_ERRAND, sensor_error=0.01), _errand(formula="G[0,0.25] y < 2")
    for env in (
        MissionEnv(mission, observation="rich"),
        MissionWrapper(brief, mission, state=lambda _, info: info["state"], on_termination="cut"),
        STLWrapper(_errand(), "F[0,0.25] x > 2", signals={"x": 0}, dt=0.25),
    ):
        env.reset(seed=0)
        env.step(np.zeros(2, np.float32))


def _on_logs() -> None:
    monitor = Monitor("F x > 0", dt=1)
    monitor.update({"x": 0})
    with tempfile.TemporaryDirectory() as folder:
        (log := Path(folder, "log.csv")).write_text("time,x\n0,0\n0.3,1\n1,2\n")
        judge_formula(parse("x < 3 U x > 1"), [log], Reading())


# Each process takes the next that is left. The first ones have little in common, so few wait.
_USES = [_in_calm, _on_logs, _by_the_paper, _on_simulators, _in_wind, _with_the_other_planners]
