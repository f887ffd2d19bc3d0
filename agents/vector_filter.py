"""The safety filter for the native vector environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.vector import MissionVectorEnv, add_info
from stlt_gym.errors import StltError
from stlt_gym.logic.program import FALSE, OPEN, TRUE, VERDICTS

from .guard import CHANGED_ACTION, OWN_ENDING, OWN_VERDICT, UNANNOUNCED_RESET, Guard
from .masks import action_masks

_VERDICTS = np.array(VERDICTS, dtype=object)


class VectorSafetyFilter(gym.vector.VectorWrapper):
    """`SafetyFilter` for the environment that `gym.make_vec` builds, on all cores."""

    def __init__(
        self,
        env: gym.vector.VectorEnv,
        method: str = "certified",
        *,
        correction_penalty: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(env)
        if not isinstance(env.unwrapped, MissionVectorEnv):
            raise StltError(
                "This filters the native vector environment, gym.make_vec(id, num_envs). With "
                'vectorization_mode="sync" or "async", pass wrappers=[SafetyFilter] instead.'
            )
        self._base, self._guard = env.unwrapped, Guard(env, method, correction_penalty, options)
        self._everyone = np.ones(self.num_envs, bool)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._report(infos, self._guard.controller.begin_new())
        return observations, infos

    def action_masks(self) -> Array:
        """`SafetyFilter`'s, with a row for each environment."""
        controller, sizes = self._guard.controller, self._guard.actions.sizes
        self._base.require_running()
        controller.begin_new()
        return np.array(
            [
                np.ones(sum(sizes), bool) if has_ended else action_masks(controller, index)
                for index, has_ended in enumerate(self._base.ended)
            ]
        )

    def step(self, actions: Array) -> tuple[Any, Array, Array, Array, dict[str, Any]]:
        guard, controller, base = self._guard, self._guard.controller, self._base
        base.require_running()
        controller.begin_new()
        guard.actions.read(actions, controller.proposed)
        moving, steps = ~base.ended, base.steps_made
        controller.correct(moving.nonzero()[0], follow=False)
        observations, rewards, terminated, truncated, infos = self.env.step(
            guard.actions.encode(controller.applied)
        )
        if base.steps_made != steps + 1:
            guard.refuse_steps(base.steps_made - steps)
        self._audit(moving, terminated, truncated, infos)
        if guard.penalty:
            rewards = rewards - guard.penalty * controller.corrections() * moving
        if "final_info" in infos:
            self._report(infos["final_info"], infos["_final_info"])
        controller.begin_new()
        self._report(infos, self._everyone)
        return observations, rewards, terminated, truncated, infos

    def _audit(
        self, moving: Array, terminated: Array, truncated: Array, infos: dict[str, Any]
    ) -> None:
        """Check what the episodes received and what was told of them, and take the step in."""
        guard, controller, episodes = self._guard, self._guard.controller, self._base.episodes
        verdicts, is_same = self._base.verdicts, episodes.records["serial"] == controller.serials
        if np.count_nonzero(episodes.actions != controller.applied):
            guard.refuse(CHANGED_ACTION)
        if np.count_nonzero(terminated != (moving & (verdicts != OPEN))):
            guard.refuse(OWN_ENDING)
        if np.count_nonzero(moving & ~(is_same | terminated | truncated)):
            guard.refuse(UNANNOUNCED_RESET)
        for told, mask in ((infos, is_same), (infos.get("final_info", {}), moving & ~is_same)):
            for key, truth in (("verdict", _VERDICTS[verdicts]), ("is_success", verdicts == TRUE)):
                if key in told and (mask & told.get("_" + key, True) & (told[key] != truth)).any():
                    guard.refuse(OWN_VERDICT)
        controller.review((moving & is_same).nonzero()[0])
        controller.certified[verdicts == FALSE] = False
        if np.count_nonzero(cut := truncated & ~terminated):
            guard.note_truncation(cut)

    def _report(self, infos: dict[str, Any], mask: Array) -> None:
        guard, controller = self._guard, self._guard.controller
        own = {
            "filter_intervened": controller.intervened,
            "filter_action": guard.actions.encode(controller.applied),
            "certified": controller.certified & guard.has_time,
            "safe": controller.safe,
            "correction": controller.lengths,
        }
        if controller.barriers is not None:
            own["barrier"] = controller.barriers
        if guard.is_team:
            names = map(controller.changed_names, range(self.num_envs))
            own["filter_changed"] = np.fromiter(names, object, self.num_envs)
        for key, values in (own | controller.extra_info()).items():
            add_info(infos, key, values.copy(), mask)
        if np.count_nonzero(breached := mask & controller.breaches.astype(bool)):
            infos["breach"], infos["_breach"] = {}, breached
            for key, kind in (("state", object), ("excess", float)):
                values = np.array([b[key] if b else 0 for b in controller.breaches], kind)
                add_info(infos["breach"], key, values, breached)
