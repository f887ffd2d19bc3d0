"""What a model may read and must predict: the angles, the factors and the regressions."""

import math
from collections.abc import Sequence

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.transitions import Transitions
from stlt_gym.logic.tape import wrapped

from .regression import Regression
from .terms import Factor, waves

_PRECISION = 1e-6  # of a state's range: far below the room that the checker leaves for rounding
_WAVY_RANGE = 1.5  # radians: over less, a few powers do as well as a sine, and read better


def find_angles(draft: Mission, steps: Transitions) -> list[int]:
    """The stated ones, and each state whose jumps are ordinary steps but for a full turn."""
    angles, changes = [], steps.following - steps.states
    linear = np.column_stack([steps.states, steps.inputs, np.ones(len(steps))])
    for axis, (name, change) in enumerate(zip(draft.state_names, changes.T, strict=True)):
        jumps, short = np.abs(change) > math.pi, wrapped(changes, [axis])[:, axis]
        is_angle = name in draft.model.dynamics.angles
        # Noise may be added after the wrap, so the range may be a little over a turn.
        if jumps.any() and np.ptp(steps.states[:, axis]) < 1.1 * math.tau:
            slopes = np.linalg.lstsq(linear[~jumps], change[~jumps], rcond=None)[0]
            is_angle |= np.median(np.abs(short - linear @ slopes)[jumps]) < math.pi / 2
        angles += [axis] * bool(is_angle)
    return angles


def variables_of(steps: Transitions) -> Array:
    return np.column_stack([steps.states, steps.inputs, steps.parameters])


def pose_regressions(draft: Mission, steps: Transitions, angles: Sequence[int]) -> list[Regression]:
    """One for each state's change in a step."""
    changes, variables = wrapped(steps.following - steps.states, angles), variables_of(steps)
    ranges = np.ptp(steps.following, axis=0)
    return [
        Regression(variables, change, _PRECISION * (span or 1.0), bool(noise))
        for change, span, noise in zip(changes.T, ranges, draft.model.sensor_error, strict=True)
    ]


def choose_factors(steps: Transitions, angles: Sequence[int]) -> list[Factor]:
    """An angle is read only through its sine and cosine, so that the map repeats with it."""
    factors = []
    for axis, span in enumerate(np.ptp(variables_of(steps), axis=0)):
        if span and axis not in angles:
            factors.append(Factor("", axis))
        if axis in angles or (axis < steps.states.shape[1] and span > _WAVY_RANGE):
            factors += waves(axis)
    return factors
