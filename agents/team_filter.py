"""The safety filter for a team's PettingZoo environment."""

from typing import Any

import numpy as np
from pettingzoo.utils import BaseParallelWrapper

from stlt_gym.team import ByRobot

from .decision import correction_length
from .guard import EpisodeGuard


class TeamSafetyFilter(BaseParallelWrapper[str, Any, Any]):
    """`SafetyFilter` around `parallel_env`. Each robot sees and pays for its own changes."""

    def __init__(
        self,
        env: Any,
        method: str = "certified",
        *,
        correction_penalty: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(env)
        self._guard = EpisodeGuard(env, method, correction_penalty, options)
        self._team = env.unwrapped

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByRobot, ByRobot]:
        observations, infos = self.env.reset(seed=seed, options=options)
        self._guard.begin()
        return observations, self._report(infos)

    def action_masks(self) -> ByRobot:
        """`SafetyFilter`'s, by robot."""
        masks = np.split(self._guard.action_masks(), np.cumsum(self._guard.actions.sizes))
        return {
            name: np.concatenate([masks[i] for i in own]) for name, own in self._team.inputs.items()
        }

    def step(self, actions: ByRobot) -> tuple[ByRobot, ByRobot, ByRobot, ByRobot, ByRobot]:
        guard, inputs = self._guard, self._team.inputs
        applied = guard.screen(self._team.join(actions) if guard.base.running else None)
        observations, rewards, terminated, truncated, infos = self.env.step(
            self._team.split(applied)
        )
        ended, cut = (np.array([*each.values()], bool) for each in (terminated, truncated))
        guard.take_in(ended, cut, [*infos.values()])
        self._report(infos)
        if guard.penalty:
            for name, own in inputs.items():
                if infos[name]["filter_intervened"]:
                    rewards[name] -= guard.penalty * guard.controller.penalties(own).item()
        guard.follow_reset({})
        return observations, rewards, terminated, truncated, infos

    def _report(self, infos: ByRobot) -> ByRobot:
        controller = self._guard.controller
        shared, changed = self._guard.report({}), controller.changed(0).tolist()
        applied_by = self._team.split(shared["filter_action"])
        for (name, own), is_changed in zip(self._team.inputs.items(), changed, strict=True):
            infos[name] |= shared
            infos[name]["filter_intervened"] = is_changed
            infos[name]["filter_action"] = applied_by[name]
            if shared["filter_intervened"]:
                proposed, applied = controller.proposed[0, own], controller.decision.actions[0, own]
                infos[name]["correction"] = correction_length(proposed, applied)
        return infos
