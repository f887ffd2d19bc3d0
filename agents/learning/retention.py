"""Keeping what a taught policy can do, while reinforcement learning changes it."""

import copy
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from .folder import RunFolder

_EPISODES = 200
_FIRST_SEED = 500_000_000  # far from those of training and of `compare`
_EVERY = 32_000  # steps
_SLIP = 0.1  # a policy that wins so much less than the best is put back to that


class Validation:
    """Flies a policy on the model, with no filter and no noise, and remembers the best."""

    def __init__(self, run: RunFolder, policy: Any) -> None:
        self.env = run.make_env(_EPISODES, is_filtered=False, gamma=1.0)
        self.policy, self.best = policy, (-1.0, 0.0, 0.0)
        self._weights: dict[str, Any] = {}

    @property
    def success(self) -> float:
        return self.best[0]

    def check(self) -> float:
        """The share of episodes won. Between equals, return and then robustness decide."""
        observations, _ = self.env.reset(seed=_FIRST_SEED)
        is_open, wins, total, robustness = np.ones(_EPISODES, bool), 0, 0.0, 0.0
        while is_open.any():
            actions = self.policy.predict(observations, deterministic=True)[0]
            observations, rewards, terminated, truncated, infos = self.env.step(actions)
            total += rewards[is_open].sum()
            wins += int(np.count_nonzero(is_open & (terminated | truncated) & (infos["cost"] == 0)))
            robustness += infos["robustness"][is_open].sum() if terminated.any() else 0.0
            is_open &= ~(terminated | truncated)
        if (score := (wins / _EPISODES, round(total / _EPISODES, 3), robustness)) >= self.best:
            self.best = score
            self.keep()
        return score[0]

    def keep(self) -> None:
        self._weights = copy.deepcopy(self.policy.state_dict())

    def restore(self) -> None:
        self.policy.load_state_dict(self._weights)


class Retention(BaseCallback):
    """Undoes updates that lose the mission, and ends with the best policy that it has seen."""

    def __init__(self, validation: Validation) -> None:
        super().__init__()
        self.validation, self._checked = validation, 0

    def _on_training_start(self) -> None:
        self._checked = self.model.num_timesteps

    def _on_rollout_start(self) -> None:
        model: Any = self.model
        if model.num_timesteps >= self._checked + _EVERY:
            self._checked = model.num_timesteps
            if self.validation.check() < self.validation.success - _SLIP:
                self.validation.restore()
                model.learning_rate /= 2
                model._setup_lr_schedule()

    def _on_training_end(self) -> None:
        self.validation.check()
        self.validation.restore()

    def _on_step(self) -> bool:
        return True
