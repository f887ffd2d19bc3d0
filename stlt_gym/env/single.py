"""A mission as a Gymnasium environment."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ..compiled import Array
from ..errors import check_option
from ..logic.program import FALSE, TRUE, VERDICTS
from ..mission import Mission, MissionSource
from ..render.scene import Overlay, Scene, read_timeline
from ..tree.live import Tree
from .episodes import DEFAULT_MISSION, ONLY, Episodes
from .kernels import FAULT
from .rewards import Objective

if TYPE_CHECKING:
    from ..render.view import View


class MissionEnv(gym.Env[Array, Any]):
    """Reward, termination and progress come from monitoring the mission's formula.

    Args:
        mission: A path, a bundled mission's name, a dict or a `Mission`.
        reward: "shaped", "sparse" or "robustness".
        semantics: "exact" for STL's verdict, "paper" for that of the paper's tree.
        end_when_lost: End an episode as soon as a deadline is provably out of reach.
        objective: "effort", "time", or a function of (state, inputs) that returns a cost.
        objective_weight: What a cost of 1 at every step of the horizon takes off the return.
        gamma: The learner's discount, for which shaping is then exact.
        observation: "basic", or "rich" to add the live deadlines and the way to each region.
        render_mode: "human", "rgb_array" or None.
    """

    metadata: dict[str, Any] = {"render_modes": ["human", "rgb_array"], "render_fps": 10}
    _episodes_class = Episodes

    def __init__(
        self,
        mission: MissionSource = DEFAULT_MISSION,
        *,
        reward: str = "shaped",
        semantics: str = "exact",
        end_when_lost: bool = True,
        objective: Objective = None,
        objective_weight: float = 1.0,
        gamma: float = 1.0,
        observation: str = "basic",
        render_mode: str | None = None,
        **unknown: Any,
    ) -> None:
        check_option("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self.episodes = self._episodes_class(
            1,
            mission,
            reward,
            semantics,
            end_when_lost,
            objective,
            objective_weight,
            gamma=gamma,
            observation=observation,
            **unknown,
        )
        self.mission: Mission = self.episodes.mission
        self.action_space = self.episodes.action_space
        self.observation_space = self.episodes.observation_space
        self.render_mode = render_mode
        self.metadata = self.metadata | {"render_fps": max(round(1 / self.mission.dt), 1)}
        self.overlay: Callable[[], Overlay] | None = None  # a controller's additions to pictures
        self.running, self.steps_made, self.resets = False, 0, 0
        self.before_reset: tuple[int, int, list[list[float]]] = self.standing()
        self._view: View | None = None
        self._take_rows()

    def _take_rows(self) -> None:
        """Indexing at each step would take a tenth of its time."""
        episodes = self.episodes
        self._action, self._state = episodes.actions[0], episodes.states[0]
        self._observation = episodes.observations[0]
        self._is_continuous = not self.mission.model.actions.has_levels

    @property
    def tree(self) -> Tree:
        """The sTLT that judges this environment. Iterating gives its nodes."""
        return self.episodes.tree

    @property
    def state(self) -> Array:
        """The state. Setting it in mid-episode pushes the system there."""
        return self.episodes.states[0].copy()

    @state.setter
    def state(self, state: Any) -> None:
        self.episodes.push(0, state)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Start an episode. The options `state` and `parameters` set what would be drawn."""
        start, parameters = self.episodes.read_options(options)
        super().reset(seed=seed)
        self.running, self.before_reset = False, self.standing()
        self.episodes.reset(ONLY, [self.np_random], start, parameters)
        self.running, self.steps_made, self.resets = True, 0, self.resets + 1
        if self.render_mode == "human":
            self.render()
        verdict = VERDICTS[self.episodes.records["verdict"][0]]
        info = {"state": self.state, "time": 0.0, "verdict": verdict, "cost": 0.0}
        if self.mission.parameter_names:
            info["parameters"] = self.episodes.named_parameters(0)
        if self.episodes.noises.size:
            info["measured"] = self.episodes.measured()[0]
        if self.episodes.guide is not None:
            info |= self.episodes.guide.info(0)
        return self.episodes.observations[0].copy(), info

    def standing(self) -> tuple[int, int, list[list[float]]]:
        """The steps made, the verdict and the latest action, as no wrapper has changed them."""
        episodes = self.episodes
        return self.steps_made, episodes.records["verdict"].item(), episodes.actions.tolist()

    def require_running(self) -> None:
        if not self.running:
            raise gym.error.ResetNeeded("No episode is running. Call reset() first.")

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold the action, clipped to [-1, 1], for one step."""
        episodes = self.episodes
        if not self.running:
            self.require_running()
        if (
            type(action) is np.ndarray
            and self._is_continuous
            and action.dtype.kind == "f"
            and action.shape == self._action.shape
        ):
            self._action[:] = action
        else:
            self.mission.model.actions.read(action, episodes.actions)
        if episodes.is_driven:
            episodes.draw_pushes()
        verdict, reward = episodes.run_first()
        if verdict == FAULT:
            raise episodes.fault(0)
        return self.report(verdict, reward)

    def report(
        self, verdict: int, reward: float
    ) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """What `step` returns, for the step that the episode has just made."""
        episodes = self.episodes
        self.steps_made += 1
        info: dict[str, Any] = {
            "state": self._state.copy(),
            "time": self.steps_made * self.mission.dt,
            "verdict": VERDICTS[verdict],
            "cost": 1.0 if verdict == FALSE else 0.0,
        }
        if self.mission.parameter_names:
            info["parameters"] = episodes.named_parameters(0)
        if episodes.noises.size:
            info["measured"] = episodes.measured()[0]
        if episodes.guide is not None:
            info |= episodes.guide.info(0)
        if verdict:
            self.running = False
            info["is_success"] = verdict == TRUE
            info["robustness"] = float(episodes.records["robustness"][0])
            info["reason"] = episodes.reasons(ONLY)[0]
        if episodes.own_objective is not None:
            reward -= episodes.own_cost(0)
        if self.render_mode == "human":
            self.render()
        return self._observation.copy(), reward, not self.running, False, info

    def scene(self) -> Scene:
        """What a picture of this moment shows."""
        return scene_of(self.episodes, 0, self.overlay() if self.overlay else Overlay())

    def render(self) -> Any:
        """Draw the episode: to a window, or as an array of shape (height, width, 3)."""
        if self.render_mode is None:
            gym.logger.warn('Nothing was drawn. Pass render_mode="rgb_array" or "human" to make().')
            return None
        if self._view is None:
            from ..render.view import View

            self._view = View(self.mission, self.episodes.program)
        if self.render_mode == "human":
            return self._view.show(self.scene())
        return self._view.picture(self.scene())

    def close(self) -> None:
        if self._view is not None:
            self._view.close()
            self._view = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_view": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._take_rows()


def scene_of(episodes: Episodes, index: int, overlay: Overlay) -> Scene:
    """What a picture of one episode shows."""
    verdict = int(episodes.records["verdict"][index])
    reason = episodes.reasons(np.array([index]))[0] if verdict else ""
    (first, trail), action = episodes.shown_trail(index), episodes.actions[index]
    if first and len(overlay.interventions):  # its last row is the latest step's
        changes = np.zeros((len(trail) - 1, *overlay.interventions.shape[1:]), bool)
        count = min(len(changes), len(overlay.interventions))
        changes[-count:] = overlay.interventions[-count:]
        overlay = replace(overlay, interventions=changes)
    rows, reached = read_timeline(episodes.tree, index)
    drawn = episodes.parameters[index]
    return Scene(trail, action, verdict, reason, rows, reached, overlay, drawn, first_step=first)
