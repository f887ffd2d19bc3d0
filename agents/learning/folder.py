"""A run folder: what was trained, how, and its latest checkpoint."""

import dataclasses
import json
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import gymnasium as gym

from stlt_gym import Mission, __version__
from stlt_gym.env.episodes import OBSERVATIONS, check_gamma
from stlt_gym.env.rewards import OBJECTIVES, REWARDS
from stlt_gym.errors import StltError, check_option
from stlt_gym.task import SEMANTICS

from ..controller import METHODS
from ..episode import time_limit
from ..vector_filter import VectorSafetyFilter

FORMAT = 1
ALGORITHMS = ("ppo", "sac")
RECORD, MODEL, CURVE, LOGS = "run.json", "model.zip", "curve.json", "tensorboard"
BUFFER = "buffer.npz"
PICKLED_BUFFER = "buffer.pkl"  # what earlier releases wrote in its place
_GAMMA = 0.99
_GUIDANCE = 5.0  # at first it outweighs the critic's errors several times


@dataclasses.dataclass(frozen=True)
class Options:
    """Everything but the mission that decides what a run learns.

    The defaults are what a record that lacks the key means. New runs get `with_defaults`.
    """

    algo: str = "ppo"
    method: str | None = None  # of the filter; None for no filter
    reward: str = "shaped"
    semantics: str = "exact"
    objective: str | None = None
    objective_weight: float = 4.0
    correction_penalty: float = 0.0
    envs: int = 32
    seed: int = 0
    observation: str = "basic"
    gamma: float | None = None  # None: the algorithm's own, with shaping that has no discount
    guidance: float = 0.0
    margin: float = 0.0
    teacher: bool = False  # whether PPO starts from an imitation of the planner

    def __post_init__(self) -> None:
        check_option("algo", self.algo, ALGORITHMS)
        check_option("method", self.method, [None, *METHODS])
        check_option("reward", self.reward, REWARDS)
        check_option("semantics", self.semantics, SEMANTICS)
        check_option("objective", self.objective, OBJECTIVES)
        check_option("observation", self.observation, OBSERVATIONS)
        check_gamma(1.0 if self.gamma is None else self.gamma)
        for name in ("guidance", "margin"):
            if not 0 <= getattr(self, name) < math.inf:
                raise StltError(f"{name} must be 0 or more, not {getattr(self, name)!r}.")
        if self.guidance and (self.algo, self.observation) != ("ppo", "rich"):
            raise StltError("--guidance is for PPO with the rich observation. Leave it out.")
        if self.teacher and self.algo != "ppo":
            raise StltError("--teacher is for PPO. Leave it out, or leave out --algo.")
        if self.margin and self.method != "certified":
            raise StltError("--margin is for the certified filter. Add --filter, or leave it out.")

    @classmethod
    def with_defaults(cls, **given: Any) -> "Options":
        """Fill in what is None. Behind a filter success teaches nothing, so effort is the task."""
        given = {key: value for key, value in given.items() if value is not None}
        defaults: dict[str, Any] = {"observation": "rich", "gamma": _GAMMA, "envs": 64}
        if given.get("algo") == "sac":  # it has no guidance, so progress itself must pay
            defaults |= {"envs": 16, "gamma": None}
        defaults["teacher"] = given.keys().isdisjoint(["algo", "reward", "guidance"])
        # Whoever asks for a sparser reward or an objective wants to learn from that.
        guided = {"algo": "ppo", "observation": "rich", "reward": "shaped", "objective": "none"}
        if all(given.get(key, value) == value for key, value in guided.items()):
            defaults["guidance"] = _GUIDANCE
        if given.get("method"):  # guidance has a price for corrections of its own
            is_guided = (defaults | given).get("guidance")
            defaults |= {"objective": "effort", "correction_penalty": 0.0 if is_guided else 0.2}
        chosen = defaults | given
        if chosen.get("objective") == "none":
            chosen["objective"] = None
        return cls(**chosen)

    @property
    def environment(self) -> dict[str, Any]:
        """The options of `gym.make`."""
        keys = "reward", "semantics", "objective", "objective_weight", "observation"
        return {key: getattr(self, key) for key in keys} | {"gamma": self.gamma or 1.0}

    def filter_options(self, method: str | None) -> dict[str, Any]:
        """The options of a filter with this method, to play the policy as it was trained."""
        return {"margin": self.margin} if self.margin and method == self.method else {}


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Write to the path that this yields; `path` changes only once that is complete."""
    partial = path.with_name(f"partial-{path.name}")
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_json(path: Path, data: Any) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(data, indent=1), encoding="utf-8")


def read_record(path: Path, what: str) -> dict[str, Any]:
    """One of our own JSON files, in a format that this release knows."""
    try:
        record = json.loads(path.read_text(encoding="utf-8-sig"))
        version = record["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StltError(
            f"{path.parent} is not {what}: {path.name} is missing or damaged ({error})."
        ) from None
    if version != FORMAT:
        raise StltError(
            f"{path} has format {version}, and this release reads {FORMAT}. Upgrade stlt-gym."
        )
    return record


@dataclasses.dataclass(frozen=True)
class RunFolder:
    path: Path
    mission: Mission
    options: Options

    @classmethod
    def open(cls, path: Path) -> "RunFolder":
        record = read_record(path / RECORD, "a run folder")
        try:
            return cls(path, Mission(record["mission"]), Options(**record["options"]))
        except (KeyError, TypeError) as error:
            raise StltError(
                f"{path / RECORD} is damaged ({error}). Restore it, or train again."
            ) from None

    def create(self, overwrite: bool = False) -> None:
        """Start the folder. Only a run's own files are ever removed, and only with `overwrite`."""
        left_by_a_kill = f"partial-{RECORD}"
        if self.path.exists() and any(p.name != left_by_a_kill for p in self.path.iterdir()):
            is_run = (self.path / RECORD).exists()
            if not (overwrite and is_run):
                fix = "Pass --resume to go on, --overwrite to start again, or"
                fix = fix if is_run else "It is no run folder, so"
                raise StltError(f"{self.path} already exists. {fix} choose another --out.")
            for name in (MODEL, BUFFER, PICKLED_BUFFER, CURVE):
                (self.path / name).unlink(missing_ok=True)
            shutil.rmtree(self.path / LOGS, ignore_errors=True)
        self.path.mkdir(parents=True, exist_ok=True)
        packages = ("gymnasium", "stable-baselines3", "torch", "numpy")
        record = {
            "format": FORMAT,
            "mission": self.mission.to_dict(),
            "options": dataclasses.asdict(self.options),
            "versions": {"stlt-gym": __version__}
            | {name: metadata.version(name) for name in packages},
        }
        write_json(self.path / RECORD, record)

    def make_env(self, count: int, is_filtered: bool, **more: Any) -> gym.vector.VectorEnv:
        """With the run's options, and with its filter if it has one and that is wanted."""
        options, given = self.options, self.options.environment | more
        limit = time_limit(self.mission)
        env = gym.make_vec(
            "stlt_gym/Mission-v0", count, mission=self.mission, max_episode_steps=limit, **given
        )
        if not (is_filtered and options.method):
            return env
        own = options.filter_options(options.method)
        return VectorSafetyFilter(
            env, options.method, correction_penalty=options.correction_penalty, **own
        )

    def curve(self) -> list[dict[str, float]]:
        """The training statistics up to the latest checkpoint."""
        path = self.path / CURVE
        return read_record(path, "a run folder")["points"] if path.exists() else []
