"""Flying judged episodes in an environment, and counting those that differ."""

import hashlib
import sys
import time
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from judge import Ruling, Run, Task


class Episode(NamedTuple):
    run: Run
    ruling: Ruling
    is_certified: bool  # at its reset, which is when the promise is made
    changed: float  # the share of its actions
    seconds: list[float]  # of each step


def fly(env: Any, task: Task, act: Any, seed: int, start: Any = None) -> Episode:
    """`act` gives an action from the step and the latest `info`."""
    _, info = env.reset(seed=seed, options={"state": start})
    task.parameters.update(info.get("parameters", {}))
    is_certified, states = info.get("certified", False), [np.array(info["state"])]
    actions, seconds, changed, is_over = [], [], 0, False
    while not is_over:
        action = np.asarray(act(len(actions), info), np.float32)
        began = time.perf_counter()
        _, _, is_over, _, info = env.step(action)
        seconds.append(time.perf_counter() - began)
        states.append(np.array(info["state"]))
        actions.append(info.get("filter_action", action))
        changed += info.get("filter_intervened", False)
    run = Run(np.array(states), task.to_inputs(actions))
    ruling = task.judge(*run)
    if ruling.is_satisfied and not info["is_success"]:
        ruling = Ruling(-np.inf, "the environment calls it violated")
    return Episode(run, ruling, is_certified, changed / len(actions), seconds)


@dataclass
class Tally:
    """Episodes with the same states and applied inputs count once."""

    is_lost: dict[bytes, bool] = field(default_factory=dict)

    def add(self, run: Run, ruling: Ruling, name: str = "") -> None:
        """A loss is reported if it has a name."""
        digest = hashlib.sha256(run.states.tobytes() + run.inputs.tobytes()).digest()
        self.is_lost[digest] = not ruling.is_satisfied
        if name and not ruling.is_satisfied:
            print(f"LOST {name}: {ruling.fault or ruling.robustness}", file=sys.stderr)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.is_lost | other.is_lost)

    def __len__(self) -> int:
        return len(self.is_lost)

    @property
    def lost(self) -> int:
        return sum(self.is_lost.values())

    def __str__(self) -> str:
        return f"{self.lost:,} of {len(self):,}" if self else ""
