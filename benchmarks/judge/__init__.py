"""An independent judge of runs. It imports nothing from the product, not even the parser.

    task = Task(Path("tests/missions/wide/windy_car_1.yaml"))
    task.judge(states, inputs).is_satisfied

It reads tidy files in the syntax of docs/formulas.md, but not other tools' spellings. A robustness
of exactly 0 counts as satisfied. The functions here judge inputs alone, with no wind.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .regions import shape_depth
from .robots import MODELS
from .task import Policy, Ruling, Run, Task, Wind

__all__ = [
    "STATES",
    "Policy",
    "Ruling",
    "Run",
    "Task",
    "Wind",
    "depth",
    "in_bounds",
    "robustness",
    "simulate",
]

STATES = {name: list(model["ode"]) for name, model in MODELS.items()}


def simulate(
    mission: Mapping[str, Any], inputs: Any, start: Any = None, refine: int = 1
) -> np.ndarray:
    """The states at every `dt / refine` under inputs that are each held for `dt`."""
    task, inputs = Task(mission), np.asarray(inputs, float)
    states = task.replay(task.start if start is None else start, inputs)
    return task.fill_in(states, inputs, refine)[0]


def depth(shape: Mapping[str, Any], states: np.ndarray, times: Any = 0.0) -> np.ndarray:
    """In a shape over x, y and z, which are the first columns."""
    columns = dict(zip("xyz", states.T, strict=False))
    return shape_depth(shape, {axis: axis for axis in columns})(columns | {"t": times})


def robustness(mission: Mapping[str, Any], states: np.ndarray, refine: int = 1) -> float:
    """Of a formula over states alone. A trace that ends early stays at its last state."""
    task = Task(mission)
    held = states[np.arange(task.steps * refine + 1).clip(max=len(states) - 1)]
    return task.robustness(held, np.full((task.steps, len(task.inputs)), np.nan), refine)


def in_bounds(mission: Mapping[str, Any], states: np.ndarray) -> bool:
    return bool((Task(mission).overshoot(states) <= 1e-9).all())
