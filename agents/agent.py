"""The controller as an agent."""

from typing import Any

import gymnasium as gym
import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.errors import StltError
from stlt_gym.render.scene import Overlay

from .methods import make_controller


class CBFAgent:
    """Flies the mission of the environment that it is built with.

    It reads the exact state from that environment, not from the observation, and notices a
    reset by itself. `predict` raises `PlanError` if it cannot fly from the new start.

    Args:
        env: A mission's environment, wrapped or not; or a native vector environment.
        method: "certified" or "paper".
        **options: The method's own, listed in docs/agents.md.
    """

    def __init__(self, env: Any, method: str = "certified", **options: Any) -> None:
        if len(getattr(env, "envs", ())) == 1:  # a DummyVecEnv or SyncVectorEnv around one
            env = env.envs[0]
        self._controller = make_controller(env, method, options)
        self._controller.is_filter = False
        self._serials = np.zeros(len(self._controller.applied), np.int64)
        self._is_vector = not isinstance(env.unwrapped, gym.Env)
        if not self._is_vector and env.unwrapped.overlay is None:
            env.unwrapped.overlay = self._overlay

    @property
    def info(self) -> dict[str, Any]:
        """About the latest action: `certified`, and with method="paper" also `qp_infeasible`."""
        values = {"certified": self._controller.certified.copy(), **self._controller.extra_info()}
        return values if self._is_vector else {key: bool(value[0]) for key, value in values.items()}

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The next action, batched if the observation is, as in Stable-Baselines3."""
        controller, records = self._controller, self._controller.episodes.records
        if not records["serial"].all():
            raise StltError("Reset the environment that this agent was built with, then predict.")
        is_batch = np.ndim(observation) > 1
        if is_batch and len(observation) != len(records):
            raise StltError(
                f"Got {len(observation)} observations, but the agent was built with "
                f"{len(records)} environment(s). Build it with the one that it should fly."
            )
        for index in np.flatnonzero(records["serial"] != self._serials).tolist():
            controller.begin(index)
            self._serials[index] = records["serial"][index]
        controller.correct(
            np.flatnonzero(records["step"] < controller.episodes.mission.steps), follow=True
        )
        return (controller.applied if is_batch else controller.applied[0]).copy(), state

    def _overlay(self) -> Overlay:
        is_current = self._serials[0] == self._controller.episodes.records["serial"][0]
        return self._controller.overlay(0) if is_current else Overlay()
