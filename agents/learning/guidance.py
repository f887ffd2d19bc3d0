"""What PPO learns from besides the reward: detours, grazing, violations and corrections.

A verdict comes hundreds of steps after the actions that earned it, and a critic soon cancels exact
shaping. A dense reward would teach, but under a discount it lets a brisk failure return more than
a slow success. So these costs stay out of the reward, and go into the advantages.
"""

import math
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from stlt_gym.compiled import Array

_KEYS = "detour", "grazing", "cost", "filter_intervened"
_DISCOUNT = 0.9  # an action answers for about the next ten steps
# In detours, which are at most 1 a step.
_VIOLATION = 10.0  # with much more, a policy waits in front of an obstacle
_GRAZING, _GRAZING_BEHIND_FILTER = 1.5, 3.0  # where there is no violation to learn from
_CORRECTION = 0.3  # small, as the filter also corrects good actions that it finds no plan for
_HALF_LIFE = 250_000  # steps, of the weight: the set due first may be the wrong one
_CALMING, _CALMING_BEHIND_FILTER = (150_000, 75_000), (50_000, 60_000)  # its start and half-life
_CALMEST = 1 / 6  # leaves a noise of 0.1, which the filter takes for smooth


class Guidance(BaseCallback):
    """Adds to each advantage `weight` times the costs that the next few steps saved.

    With no filter they fade, so that the verdict has the last word.
    """

    def __init__(self, weight: float, is_filtered: bool) -> None:
        super().__init__()
        self.weight, self.is_filtered = weight, is_filtered
        self.costs: list[list[list[float]]] = []
        self.dones: list[Array] = []

    def _on_step(self) -> bool:
        infos = self.locals["infos"]
        self.costs.append([[info.get(key, 0.0) for key in _KEYS] for info in infos])
        self.dones.append(self.locals["dones"].copy())
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.locals["rollout_buffer"]
        detours, grazing, violations, corrections = np.moveaxis(np.array(self.costs), 2, 0)
        if not corrections.all():  # a corrected step's detour is the filter's, not the policy's
            detours[corrections > 0] = detours[corrections == 0].mean()
        costs = detours + (_GRAZING_BEHIND_FILTER if self.is_filtered else _GRAZING) * grazing**2
        costs += _VIOLATION * violations + _CORRECTION * corrections
        weight = self.weight * 0.5 ** (0 if self.is_filtered else self.num_timesteps / _HALF_LIFE)
        saved = savings(costs, np.array(self.dones), buffer.observations)
        buffer.advantages += weight * saved
        self.costs, self.dones = [], []


class Calming(BaseCallback):
    """Lowers PPO's learning rate as training goes on, so that a good policy stays good.

    Behind the filter it does so sooner, and lowers the noise too. The filter hardly replans for a
    noisy policy, so it overrules good actions, and those parts of the mission go unpractised.
    """

    def __init__(self, is_filtered: bool, learning_rate: float, log_std_init: float) -> None:
        super().__init__()
        self.is_filtered, self.learning_rate = is_filtered, learning_rate
        self.log_std_init = log_std_init

    def _on_rollout_start(self) -> None:
        model: Any = self.model
        start, half_life = _CALMING_BEHIND_FILTER if self.is_filtered else _CALMING
        share = max(0.5 ** (max(model.num_timesteps - start, 0) / half_life), _CALMEST)
        if self.is_filtered and hasattr(model.policy, "log_std"):  # discrete actions have none
            model.policy.log_std.data.clamp_(max=self.log_std_init + math.log(share))
        model.learning_rate = self.learning_rate * share
        model._setup_lr_schedule()

    def _on_step(self) -> bool:
        return True


def savings(costs: Array, dones: Array, observations: Array) -> Array:
    """How far the mean cost ahead of each step falls short of what its observation predicts.

    Each array has a row for each step, and a column for each environment.
    """
    ahead, later = costs.mean() - costs, np.zeros(costs.shape[1])
    for step in reversed(range(len(costs))):
        later = ahead[step] = (1 - _DISCOUNT) * ahead[step] + _DISCOUNT * later * ~dones[step]
    # A ridge regression is critic enough over so few steps.
    features = np.c_[observations.reshape(costs.size, -1), np.ones(costs.size)]
    gram = features.T @ features + np.eye(features.shape[1])
    predicted = features @ np.linalg.solve(gram, features.T @ ahead.ravel())
    return ahead - predicted.reshape(costs.shape)
