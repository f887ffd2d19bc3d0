"""What the agent and the filters need of a method."""

import itertools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from stlt_gym.compiled import Array, kernel
from stlt_gym.env.episodes import Episodes
from stlt_gym.errors import StltError
from stlt_gym.render.scene import Overlay

SAME_ACTION = 1e-6  # rounding to float32 is no intervention


class Controller(ABC):
    """Turns proposed actions into applied ones, for each episode of a batch."""

    def __init__(self, episodes: Episodes) -> None:
        self.episodes = episodes
        self.proposed = np.zeros(episodes.actions.shape)
        self.applied = np.zeros(episodes.actions.shape, np.float32)
        self.intervened = np.zeros(len(self.applied), bool)
        self.lengths = np.zeros(len(self.applied))  # of the corrections
        self.barriers: Array | None = None  # the least slack, if the method has one
        self.certified = np.zeros(len(self.applied), bool)
        self.keeps_rules = np.zeros(len(self.applied), bool)  # by a witness for them alone
        self.breaches = np.full(len(self.applied), None, object)  # of the disturbance's bound
        self.serials = np.zeros(len(self.applied), np.int64)  # of the episodes that it has begun
        self.margin = 0.0
        self.is_filter = True  # whether there is a policy to leave room for
        self.is_own_plant = True  # whether the model itself makes the steps
        self.outlasts = False  # whether it is asked for actions after the verdict too

    @property
    def safe(self) -> Array:
        """Whether the rules and the bounds will be kept. A breach makes it false for its step."""
        return self.certified | (self.keeps_rules & ~self.breaches.astype(bool))

    @abstractmethod
    def begin(self, index: int) -> None:
        """Prepare for an episode that has just been reset, or raise PlanError."""

    def rehearse(self, state: Array, parameters: Array) -> None:  # noqa: B027
        """Raise what `begin` would from this start, and change nothing."""

    def begin_new(self) -> Array:
        """`begin` the episodes that have been reset since the last call. Returns their mask."""
        serials = self.episodes.records["serial"]
        fresh = serials != self.serials
        for index in fresh.nonzero()[0].tolist():
            self.begin(index)
            self.serials[index] = serials[index]
            self.applied[index], self.intervened[index], self.lengths[index] = 0, False, 0.0
        return fresh

    @abstractmethod
    def correct(self, indices: Array, follow: bool) -> None:
        """Fill `applied`, `intervened` and `lengths`. With `follow`, there is no proposal."""

    def allows(self, index: int, action: Array) -> bool:
        """Whether an action is proved as it is, so that `correct` would apply it."""
        raise NotImplementedError

    def own_action(self, index: int) -> Array:
        """One that is likely to be allowed."""
        return self.applied[index]

    def review(self, indices: Array) -> None:  # noqa: B027
        """Take in the step that the episodes have just made."""

    def reread(self, index: int) -> None:  # noqa: B027
        """In place of `review`, after steps that were not made with `applied`."""

    def outlast(self, index: int, follow: bool) -> None:
        """In place of `correct`, once an episode has its verdict: keep the rules."""
        raise NotImplementedError

    def review_rules(self, index: int, is_obeyed: bool) -> None:
        """In place of `review` and `reread`, likewise."""
        raise NotImplementedError

    def apply(self, index: int, action: Array, follow: bool) -> None:
        self.applied[index] = action
        length = 0.0 if follow else correction_length(self.proposed[index], self.applied[index])
        self.lengths[index], self.intervened[index] = length, length > 0

    def corrections(self, inputs: Any = slice(None)) -> Array:
        """The squared size of each latest correction, from 0 to 1. Not finite counts in full."""
        change = np.nan_to_num(np.abs(self.applied - self.proposed.clip(-1, 1)), nan=2.0)
        return ((change[:, inputs] / 2) ** 2).mean(axis=1) * self.intervened

    def changed(self, index: int) -> Array:
        """For each robot, whether its latest action was changed."""
        is_kept = np.abs(self.applied[index] - self.proposed[index]) <= SAME_ACTION
        robots = self.episodes.mission.robots
        return self.intervened[index] & ~np.array([is_kept[[*r.inputs]].all() for r in robots])

    def changed_names(self, index: int) -> tuple[str, ...]:
        """The robots whose latest actions were changed."""
        if not self.intervened[index]:
            return ()
        names = (robot.name for robot in self.episodes.mission.robots)
        return tuple(itertools.compress(names, self.changed(index).tolist()))

    def extra_info(self) -> dict[str, Array]:
        """The method's own keys of `info`, with a value for each episode."""
        return {}

    @abstractmethod
    def overlay(self, index: int) -> Overlay:
        """What the method adds to a picture."""


def read_weights(Q: Any, count: int) -> Array:
    """The option `Q`, checked."""
    try:
        weights = np.array(Q, float)
    except (TypeError, ValueError):
        weights = np.zeros(0)
    is_square = weights.shape == (count, count) and np.isfinite(weights).all()
    if not (is_square and np.allclose(weights, weights.T) and np.linalg.eigvalsh(weights)[0] > 0):
        raise StltError(f"Q must be a symmetric, positive definite {count} x {count} matrix.")
    return weights


@kernel
def correction_length(proposed: Array, applied: Array) -> float:
    """The distance between two actions, or 0 if they are the same. Not finite counts as 2."""
    total, is_changed = 0.0, False
    for index in range(len(applied)):
        change = abs(applied[index] - proposed[index]) if math.isfinite(proposed[index]) else 2.0
        total, is_changed = math.hypot(total, change), is_changed or change > SAME_ACTION
    return total if is_changed else 0.0
