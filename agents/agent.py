"""The controller as an agent."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import ONLY
from stlt_gym.errors import StltError
from stlt_gym.logic.program import OPEN
from stlt_gym.render.scene import Overlay

from .controller import controller_for, find_base
from .guard import Guard

_ADDED_BY_MAKE = (OrderEnforcing, PassiveEnvChecker, TimeLimit)


class CBFAgent:
    """Flies the mission of the environment that it is built with.

    It reads the measured state from that environment, not from the observation, and notices a
    reset by itself. `predict` raises `PlanError` if it cannot fly from the new start.

    Args:
        env: A mission's environment, wrapped or not; or a native vector environment.
        method: "certified" or "paper".
        **options: The method's own, listed in docs/agents.md.
    """

    def __init__(self, env: Any, method: str = "certified", **options: Any) -> None:
        if len(getattr(env, "envs", ())) == 1:  # a DummyVecEnv or SyncVectorEnv around one
            env = env.envs[0]
        base, wrappers = find_base(env)
        _check_actions(env, base.episodes.action_space)
        self._controller = controller = controller_for(env, method, options, is_filter=False)
        self._observation_space = getattr(env, "single_observation_space", env.observation_space)
        # The wrappers that may be to blame for another action. A filter answers for its own.
        is_filtered = any(isinstance(vars(layer).get("_guard"), Guard) for layer in wrappers)
        extra = [type(layer).__name__ for layer in wrappers if type(layer) not in _ADDED_BY_MAKE]
        self._suspects = "" if is_filtered else ", ".join(extra)
        # Where each episode was when its latest action was chosen.
        self._steps = np.full(len(controller.serials), -1)
        self._states = base.episodes.states.copy()
        self._was_certified = controller.decision.certified.copy()
        self._is_vector = not isinstance(base, gym.Env)
        if not self._is_vector and base.overlay is None:
            base.overlay = self._overlay

    @property
    def info(self) -> dict[str, Any]:
        """About the latest action: `certified`, any `breach`, and the method's own keys."""
        controller, decision = self._controller, self._controller.decision
        current = np.flatnonzero(controller.episodes.records["serial"] == controller.serials)
        current = current[controller.serials[current] > 0]
        for index in current.tolist():
            controller.catch_up(index)
        controller.observe(current)
        values = {"certified": decision.certified.copy()} | controller.filter.extra_info()
        if controller.mission.others or controller.mission.task.is_endless:
            values["safe"] = decision.safe.copy()
        if any(breaches := [controller.breach(index) for index in range(len(controller.serials))]):
            values["breach"] = np.array(breaches, object)
        return values if self._is_vector else {key: value.item() for key, value in values.items()}

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The next action, batched if the observation is, as in Stable-Baselines3."""
        controller, episodes = self._controller, self._controller.episodes
        records, count = episodes.records, _batch_size(observation, self._observation_space)
        if not records["serial"].all():
            raise StltError("Reset the environment that this agent was built with, then predict.")
        if count not in (None, len(records)):
            raise StltError(
                f"Got {count} observations, but the agent was built with "
                f"{len(records)} environment(s). Build it with the one that it should fly."
            )
        if len(records) == 1 and self._is_usual():
            controller.decide(ONLY, follow=True)
        else:
            self._choose()
        self._steps[:], self._states[:] = records["step"], episodes.states
        self._was_certified[:], actions = controller.decision.certified, controller.decision.actions
        encode = episodes.mission.model.actions.encode
        return encode(actions[0] if count is None else actions), state

    def _is_usual(self) -> bool:
        """Whether the only episode made just the step that was chosen, and goes on."""
        controller, records = self._controller, self._controller.episodes.records
        return (
            records["serial"].item() == controller.serials.item()
            and records["step"].item() == self._steps.item() + 1 > 0
            and records["verdict"].item() == OPEN
            and controller.episodes.actions.tolist() == controller.decision.actions.tolist()
        )

    def _choose(self) -> None:
        controller, episodes = self._controller, self._controller.episodes
        steps = episodes.records["step"]
        self._steps[episodes.records["serial"] != controller.serials] = -1
        controller.begin_new()
        is_running = (episodes.records["verdict"] == OPEN) | (steps == 0)
        has_moved = is_running & (steps != self._steps)
        strayed = (has_moved & (self._steps >= 0) & ~self._obeyed()).nonzero()[0].tolist()
        watched = [index for index in strayed if self._suspects and self._was_certified[index]]
        for index in strayed:
            controller.catch_up(index)
        for index in watched:
            inputs = episodes.input_trails[index, self._steps[index] + 1 : steps[index] + 1]
            if len(inputs) > 1 and (inputs == inputs[0]).all():
                raise self._blame(f"one action was held for {len(inputs)} steps")
        was_pushed = is_running & (episodes.states != self._states).any(axis=1)
        controller.decide((has_moved | was_pushed).nonzero()[0], follow=True)
        if watched:
            if not controller.decision.certified[watched].all():
                raise self._blame("its actions were changed, and now it has no plan")
            warnings.warn(str(self._blame("its actions were changed")), stacklevel=3)

    def _obeyed(self) -> Array:
        """Which episodes have made one step since the latest `predict`, with its action."""
        episodes = self._controller.episodes
        is_next = (episodes.records["step"] == self._steps + 1) & (self._steps >= 0)
        return is_next & (episodes.actions == self._controller.decision.actions).all(axis=1)

    def _blame(self, deed: str) -> StltError:
        return StltError(
            f"The agent cannot keep its promise: {deed}. Remove the wrapper that does this, "
            f"or put SafetyFilter inside it. The wrappers are: {self._suspects}."
        )

    def _overlay(self) -> Overlay:
        controller = self._controller
        is_current = controller.serials[0] == controller.episodes.records["serial"][0]
        return controller.filter.overlay(0) if is_current else Overlay()


def _check_actions(env: Any, own: gym.Space[Any]) -> None:
    space = getattr(env, "single_action_space", env.action_space)
    if callable(space):
        raise StltError("CBFAgent flies a team as one agent. Make the environment with gym.make.")
    # A wrapper that only clips has no bounds, and leaves the agent's actions alone.
    if space != own and space != gym.spaces.Box(-np.inf, np.inf, own.shape or (1,)):
        raise StltError(
            f"A wrapper changes the action space from {own} to {space}, so the agent's actions "
            "would mean something else. Build the agent, and fly it, without that wrapper."
        )


def _batch_size(observation: Any, space: Any) -> int | None:
    """How many observations these are, or None for one with no batch axis."""
    if isinstance(observation, Mapping) and isinstance(space, gym.spaces.Dict):
        key = next(iter(space.spaces))
        return _batch_size(observation[key], space[key])
    if isinstance(observation, tuple) and isinstance(space, gym.spaces.Tuple):
        return _batch_size(observation[0], space[0])
    return len(observation) if np.ndim(observation) > len(space.shape or ()) else None
