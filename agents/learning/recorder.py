"""The learning curve and the checkpoints of a run."""

import threading
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3 import SAC
from stable_baselines3.common.callbacks import BaseCallback

from stlt_gym.compiled import Array

from ..episode import time_limit
from .folder import CURVE, FORMAT, MODEL, RunFolder, replacing, write_json
from .replay import save_buffer

_REPORT_EVERY = 8192  # steps
_CHECKPOINT_EVERY = 30.0  # seconds

Report = Callable[[dict[str, float]], None]


class Recorder(BaseCallback):
    """Keeps the learning curve, and saves checkpoints."""

    def __init__(self, run: RunFolder, report: Report) -> None:
        super().__init__()
        self.run, self.report, self.stop = run, report, threading.Event()
        self.points = run.curve()
        self.episodes, self.lost = (
            int(self.points[-1][key]) if self.points else 0 for key in ("episodes", "missions_lost")
        )
        self.endings: list[tuple[bool, float]] = []
        self.last_time = ((time_limit(run.mission) or np.inf) - 0.5) * run.mission.dt
        self.steps = self.changed = 0
        self.saved, self.has_begun = time.monotonic(), False

    def _on_step(self) -> bool:
        return self.note(self.locals["infos"], self.locals["dones"])

    def note(self, infos: list[dict[str, Any]], dones: Array) -> bool:
        """Take in one step of all the environments. Returns whether to go on."""
        self.num_timesteps, self.has_begun = self.model.num_timesteps, True
        self.steps += len(infos)
        self.changed += sum(info.get("filter_intervened", False) for info in infos)
        for index in np.flatnonzero(dones):
            info = infos[index]
            if not info["TimeLimit.truncated"]:
                self.endings.append((info["is_success"], info["robustness"]))
            elif info["time"] > self.last_time:  # it has no end, and lasted until the time limit
                info["is_success"] = True
                self.endings.append((True, np.nan))
            else:  # staggered, and so neither won nor lost
                del info["is_success"]
        if self.steps >= _REPORT_EVERY:
            self._add_point()
            if time.monotonic() - self.saved > _CHECKPOINT_EVERY:
                self._save()
        return not self.stop.is_set()

    def _on_training_end(self) -> None:
        self.num_timesteps = self.model.num_timesteps
        if self.steps:
            self._add_point()
        self.logger.dump(self.num_timesteps)
        self._save()

    def _add_point(self) -> None:
        self.episodes += len(self.endings)
        self.lost += sum(not succeeded for succeeded, _ in self.endings)
        point = {"steps": self.num_timesteps, "episodes": self.episodes, "missions_lost": self.lost}
        values: dict[str, float] = {**point, "interventions": self.changed / self.steps}
        if self.endings:
            successes, robustness = np.clip(self.endings, -1e6, 1e6).T
            values["success"] = float(successes.mean())
            if not np.isnan(robustness).any():  # a run that was stopped has none
                values["robustness"] = float(robustness.mean())
        for key in values.keys() - {"steps"}:
            self.logger.record(f"mission/{key}", values[key])
        self.points.append(values)
        self.endings, self.steps, self.changed = [], 0, 0
        self.report(values)

    def _save(self) -> None:
        write_json(self.run.path / CURVE, {"format": FORMAT, "points": self.points})
        if isinstance(self.model, SAC):
            save_buffer(self.model, self.run.path)
        with replacing(self.run.path / MODEL) as partial:
            self.model.save(partial)
        self.saved = time.monotonic()
