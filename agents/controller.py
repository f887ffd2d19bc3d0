"""What the agent and the filters need of a method."""

from abc import ABC, abstractmethod

import numpy as np

from stlt_gym.compiled import Array, inner_kernel
from stlt_gym.env.episodes import Episodes
from stlt_gym.render.scene import Overlay

_SAME = 1e-6  # rounding to float32 is no intervention


class Controller(ABC):
    """Turns proposed actions into applied ones, for each episode of a batch."""

    def __init__(self, episodes: Episodes) -> None:
        self.episodes = episodes
        self.proposed = np.zeros(episodes.actions.shape)
        self.applied = np.zeros(episodes.actions.shape, np.float32)
        self.intervened = np.zeros(len(self.applied), bool)
        self.certified = np.zeros(len(self.applied), bool)
        self.breaches = np.full(len(self.applied), None, object)  # of the disturbance's bound
        self.is_filter = True  # whether there is a policy to leave room for
        self.is_own_plant = True  # whether the model itself makes the steps

    @abstractmethod
    def begin(self, index: int) -> None:
        """Prepare for an episode that has just been reset, or raise PlanError."""

    @abstractmethod
    def correct(self, indices: Array, follow: bool) -> None:
        """Fill `applied` and `intervened`, from `proposed` or, with `follow`, its own plan."""

    def review(self, indices: Array) -> None:  # noqa: B027
        """Take in the step that the episodes have just made."""

    def corrections(self) -> Array:
        """The squared size of each latest correction, from 0 to 1. Not finite counts in full."""
        change = np.nan_to_num(np.abs(self.applied - self.proposed.clip(-1, 1)), nan=2.0)
        return ((change / 2) ** 2).mean(axis=1) * self.intervened

    def changed(self, index: int) -> Array:
        """For each robot, whether its latest action was changed."""
        return np.full(len(self.episodes.mission.robots), self.intervened[index])

    def extra_info(self) -> dict[str, Array]:
        """The method's own keys of `info`, with a value for each episode."""
        return {}

    @abstractmethod
    def overlay(self, index: int) -> Overlay:
        """What the method adds to a picture."""


@inner_kernel
def differs(proposed: Array, applied: Array) -> bool:
    changed = False
    for index in range(len(applied)):
        changed |= not abs(applied[index] - proposed[index]) <= _SAME
    return changed
