"""What a filter is given and what it answers, with a row for each episode of a batch."""

import math
from typing import Any, NamedTuple, Protocol

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array, kernel
from stlt_gym.errors import StltError
from stlt_gym.render.scene import Overlay

SAME_ACTION = 1e-6  # rounding to float32 is no intervention
NO_BREACH = -1


class Estimate(NamedTuple):
    """What is known of our robots. States are as measured, so within the sensor's error."""

    steps: Array
    samples: Array  # where the latest step ended
    states: Array  # the same, unless they have been put elsewhere since
    inputs: Array  # those that led there, and then those that are on their way
    verdicts: Array  # of the monitor of the samples
    is_cut: Array  # the episode is stopped, or will be, before its mission is decided


class Scene(NamedTuple):
    """What may change around them."""

    parameters: Array
    others: Array  # their states


class Decision(NamedTuple):
    actions: Array
    corrections: Array  # the distance from the proposal; 0 if that passed
    certified: Array
    safe: Array
    barriers: Array  # the least slack of the witness
    breaches: Array  # the state that the latest step carried beyond its bound, or NO_BREACH
    excesses: Array  # by how much
    owes: Array  # after this step, the witness has more to do than the samples may show


class Use(NamedTuple):
    """What a filter is for."""

    is_filter: bool  # there is a policy to leave room for
    is_own_plant: bool  # the model itself makes the steps
    outlasts: bool = False  # it is asked for actions after the verdict too
    hurries: bool = False  # time is charged for, and there is no policy


def new_estimate(mission: Mission, count: int) -> tuple[Estimate, Scene]:
    model, ours = mission.model, len(mission.model.dynamics.states)
    inputs = np.zeros((count, model.delay_steps + 1, len(model.inputs)))
    (steps, verdicts) = np.zeros((2, count), np.int64)
    (samples, states) = np.zeros((2, count, ours))
    estimate = Estimate(steps, samples, states, inputs, verdicts, np.zeros(count, bool))
    parameters = np.zeros((count, len(mission.parameter_names)))
    return estimate, Scene(parameters, np.zeros((count, len(mission.start) - ours)))


def new_decision(count: int, inputs: int) -> Decision:
    return Decision(
        np.zeros((count, inputs), np.float32),
        np.zeros(count),
        np.zeros(count, bool),
        np.zeros(count, bool),
        np.full(count, -math.inf),
        np.full(count, NO_BREACH),
        np.zeros(count),
        np.zeros(count, bool),
    )


class Filter(Protocol):
    """A method. It sees no environment. `chosen` are the episodes that a call is about."""

    decision: Decision  # the latest, which each call writes over
    margin: float

    def forget(self, index: int) -> None:
        """Make way for a new episode."""

    def observe(self, estimate: Estimate, scene: Scene, chosen: Array) -> Decision:
        """Take in a sample. Each is to be given in turn, here or to `decide`."""

    def begin(self, estimate: Estimate, scene: Scene, index: int) -> None:
        """Plan from an episode's present sample, or raise PlanError."""

    def decide(
        self, estimate: Estimate, scene: Scene, proposals: Array | None, chosen: Array
    ) -> Decision:
        """The actions to apply. With no proposals, the method's own."""

    def allows(self, estimate: Estimate, scene: Scene, proposals: Array, index: int) -> bool:
        """Whether `decide` is sure to leave a proposal alone."""

    def own_action(self, index: int) -> Array:
        """One that is likely to be allowed."""

    def extra_info(self) -> dict[str, Array]:
        """The method's own keys of `info`, with a value for each episode."""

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
