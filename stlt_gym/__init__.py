"""Missions in signal temporal logic, as Gymnasium environments.

Importing this registers `stlt_gym/Mission-v0`, and one id for each bundled mission.
"""

import importlib
from types import ModuleType

import gymnasium

from .env.foreign import MissionWrapper
from .env.numeric import NumericInfo
from .env.single import MissionEnv
from .env.vector import MissionVectorEnv
from .env.wrapper import STLWrapper
from .errors import FormulaError, MissionError, PlanError, StltError, TraceError
from .files.bundled import bundled_missions, environment_id
from .logic.formula import Formula
from .logic.monitor import Monitor, robustness
from .logic.parser import parse
from .mission import Mission

__version__ = "0.1.0"
__all__ = [
    "Formula",
    "FormulaError",
    "Mission",
    "MissionEnv",
    "MissionError",
    "MissionVectorEnv",
    "MissionWrapper",
    "Monitor",
    "NumericInfo",
    "PlanError",
    "STLWrapper",
    "StltError",
    "TraceError",
    "parse",
    "robustness",
]


def __getattr__(name: str) -> ModuleType:
    if name == "team":  # on demand, since PettingZoo is optional
        return importlib.import_module(".team", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def _register() -> None:
    missions = {
        environment_id(name): {"mission": str(path)} for name, path in bundled_missions().items()
    }
    for name, options in {"stlt_gym/Mission-v0": {}, **missions}.items():
        gymnasium.register(
            name,
            entry_point="stlt_gym:MissionEnv",
            vector_entry_point="stlt_gym:MissionVectorEnv",
            kwargs=options,
        )


_register()
