"""Many episodes of one mission, stepped in one compiled call."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..compiled import Array
from ..errors import StltError, check_option
from ..logic.program import FALSE, OPEN, TRUE, VERDICTS
from ..mission import Mission
from ..render.scene import Overlay
from ..tree.live import Tree
from .episodes import DRAWS, Episodes
from .single import scene_of

if TYPE_CHECKING:
    from ..render.view import View

_VERDICTS = np.array(VERDICTS, dtype=object)


def add_info(infos: dict[str, Any], key: str, values: Array, mask: Array) -> None:
    """Add a key and its mask, blank where masked out, as in Gymnasium. It takes `values` over."""
    if np.count_nonzero(mask) < len(mask):
        values[~mask] = None if values.dtype == object else 0
    infos[key], infos["_" + key] = values, mask.copy()


def _options_of_each(options: dict[str, Any], count: int) -> list[dict[str, Any]]:
    """Reset options as one dict for each environment, or as a single one if they share it."""

    def spread(key: str, value: Any, depth: int) -> list[Any] | None:
        """The value for each, if it nests deeper than one environment's would."""
        inner = value
        for _ in range(depth):
            is_sequence = isinstance(inner, list | tuple) or getattr(inner, "ndim", 0) > 0
            if not is_sequence or not len(inner):
                return None
            inner = inner[0]
            if isinstance(inner, Mapping):
                break
        if len(value) != count:
            raise StltError(f"Give one value of {key!r} for all, or {count}; not {len(value)}.")
        return list(value)

    states = spread("state", options.get("state"), 2)
    given = options.get("parameters")
    parameters = spread("parameters", given, 1)
    if isinstance(given, Mapping):
        columns = {name: spread(name, value, 1) for name, value in given.items()}
        if any(columns.values()):
            parameters = [
                {name: given[name] if each is None else each[i] for name, each in columns.items()}
                for i in range(count)
            ]
    own = {key: each for key, each in (("state", states), ("parameters", parameters)) if each}
    return [options | {k: each[i] for k, each in own.items()} for i in range(count if own else 1)]


class MissionVectorEnv(VectorEnv):
    """What `gym.make_vec` builds. Step for step it equals that many `MissionEnv`s.

    It takes `MissionEnv`'s options, and Gymnasium's `autoreset_mode`. `max_episode_steps`
    truncates, as the `TimeLimit` wrapper would.
    """

    metadata: dict[str, Any] = {
        "render_modes": ["rgb_array"],
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        check_option("render_mode", render_mode, [None, "rgb_array"])
        if not isinstance(autoreset_mode, AutoresetMode):
            check_option("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        if num_envs < 1:
            raise StltError(f"num_envs must be 1 or more, not {num_envs}.")
        self.num_envs, self.render_mode = num_envs, render_mode
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.episodes = Episodes(num_envs, **options)
        self.episodes.tree.is_batch = True
        self.mission: Mission = self.episodes.mission
        frames = max(round(1 / self.mission.dt), 1)
        self.metadata = self.metadata | {
            "autoreset_mode": self.autoreset_mode,
            "render_fps": frames,
        }
        self.single_action_space = self.episodes.action_space
        self.single_observation_space = self.episodes.observation_space
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.ended = np.zeros(num_envs, bool)  # episodes that wait for a reset
        # Calls of `step`, and the verdicts after the latest, which outlast an autoreset.
        self.steps_made, self.verdicts = 0, np.zeros(num_envs, np.int64)
        is_limited = max_episode_steps and max_episode_steps > 0
        self._max_episode_steps: Any = max_episode_steps if is_limited else np.inf
        self._rngs: list[np.random.Generator] = []
        self._everyone = np.ones(num_envs, bool)
        self._view: View | None = None

    @property
    def tree(self) -> Tree:
        """The sTLT that judges these environments. A node's status has an entry for each."""
        return self.episodes.tree

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Array, dict[str, Any]]:
        """Options: `reset_mask`; `state` and `parameters`, either for all or one for each."""
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", self._everyone))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise StltError(f"reset_mask must be {self.num_envs} booleans, not {mask}.")
        rows = [self.episodes.read_options(own) for own in _options_of_each(options, self.num_envs)]
        starts, parameters = (
            column[0] if len(rows) == 1 or column[0] is None else np.array(column)[mask]
            for column in zip(*rows, strict=True)
        )
        seeds: Sequence[int | None] = [None] * self.num_envs
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seeds = range(int(seed), int(seed) + self.num_envs)
        elif seed is not None:
            seeds = seed
        if len(seeds) != self.num_envs:
            raise StltError(f"Give one seed, or a list of {self.num_envs}.")
        self._rngs = [
            seeding.np_random(own)[0]
            if not self._rngs or (own is not None and mask[i])
            else self._rngs[i]
            for i, own in enumerate(seeds)
        ]
        self.episodes.reset(np.flatnonzero(mask), self._rngs, starts, parameters)
        self.ended[mask] = False
        return self.episodes.observations.copy(), self._infos(mask, ~self._everyone)

    def require_running(self) -> None:
        if not self._rngs or (self.autoreset_mode == AutoresetMode.DISABLED and self.ended.any()):
            raise gym.error.ResetNeeded("An episode is not running. Call reset() first.")

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        episodes, records = self.episodes, self.episodes.records
        self.require_running()
        self.mission.model.actions.read(actions, episodes.actions)
        moved, restarting = ~self.ended, np.flatnonzero(self.ended)
        if not np.isfinite(episodes.actions).all():  # refuse before any episode has moved
            for index in np.flatnonzero(moved & ~np.isfinite(episodes.actions).all(axis=1))[:1]:
                raise StltError(
                    f"The action of environment {index} is not finite. No step was made."
                )
        if len(restarting):
            episodes.prepare(restarting, self._rngs)
        episodes.run()
        if (episodes.has_random_start or episodes.parameters.size) and len(restarting):
            lost = restarting[records["verdict"][restarting] == FALSE]
            if len(lost):
                episodes.reset(lost, self._rngs, draws=DRAWS - 1)

        self.steps_made, self.verdicts = self.steps_made + 1, records["verdict"].copy()
        terminated = moved & (self.verdicts != OPEN)
        truncated = records["step"] >= self._max_episode_steps
        rewards = records["reward"].copy()
        if episodes.own_objective is not None:
            rewards[moved] -= [episodes.own_cost(index) for index in np.flatnonzero(moved).tolist()]
        self.ended = terminated | truncated
        infos: dict[str, Any] = {}
        if self.autoreset_mode == AutoresetMode.SAME_STEP and self.ended.any():
            final = np.full(self.num_envs, None, dtype=object)
            for index in np.flatnonzero(self.ended):
                final[index] = episodes.observations[index].copy()
            add_info(infos, "final_obs", final, self.ended)
            infos["final_info"] = self._infos(self.ended, terminated)
            infos["_final_info"] = self.ended
            episodes.reset(np.flatnonzero(self.ended), self._rngs)
            self.ended = ~self._everyone
        infos |= self._infos(self._everyone, terminated & self.ended)
        return episodes.observations.copy(), rewards, terminated, truncated, infos

    def _infos(self, mask: Array, terminated: Array) -> dict[str, Any]:
        records = self.episodes.records
        verdicts = records["verdict"].copy()
        columns = {
            "state": self.episodes.states.copy(),
            "time": records["step"] * self.mission.dt,
            "verdict": _VERDICTS.take(verdicts),
            "cost": (terminated & (verdicts == FALSE)).astype(float),
        }
        if self.episodes.noises.size:
            columns["measured"] = self.episodes.measured()
        if self.episodes.guide is not None:
            columns |= {key: values.copy() for key, values in self.episodes.guide.infos.items()}
        infos: dict[str, Any] = {}
        for key, values in columns.items():
            add_info(infos, key, values, mask)
        if self.mission.parameter_names:
            infos["parameters"], infos["_parameters"] = {}, mask.copy()
            for axis, name in enumerate(self.mission.parameter_names):
                add_info(infos["parameters"], name, self.episodes.parameters[:, axis].copy(), mask)
        if terminated.any():
            reasons = np.empty(self.num_envs, dtype=object)
            ended = np.flatnonzero(terminated)
            reasons[ended] = self.episodes.reasons(ended)
            infos["reason"], infos["_reason"] = reasons, terminated.copy()
            add_info(infos, "is_success", verdicts == TRUE, terminated)
            add_info(infos, "robustness", records["robustness"].copy(), terminated)
        return infos

    def render(self) -> Any:
        """One frame for each environment."""
        if self.render_mode is None:
            return None
        if self._view is None:
            from ..render.view import View

            self._view = View(self.mission, self.episodes.program)
        scenes = (scene_of(self.episodes, index, Overlay()) for index in range(self.num_envs))
        return tuple(map(self._view.picture, scenes))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_view": None}
