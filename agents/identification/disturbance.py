"""What a model misses on measured steps, and the `disturbance` that covers it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.transitions import Transitions
from stlt_gym.errors import StltError
from stlt_gym.systems.motion import advance_rows

SAFETY = 1.5  # the largest of a few hundred errors is often exceeded, but seldom by half
FEWEST_STEPS = 20
CAVEAT = "This bound is measured, not proved: it may not hold in motion unlike that measured."
_HELD_BACK = 4  # one block in this many
_BLOCK = 25  # steps at most; neighbours are alike, so they are held back together


def check_can_measure(mission: Mission, safety: float) -> None:
    if mission.others:
        raise StltError(
            f"{mission.name} has others, whose inputs no log holds, so their steps cannot be "
            "predicted. Fit a copy without `others`, and take over its `dynamics`, `parameters` "
            "and `disturbance`."
        )
    if not 1 <= safety < math.inf:
        raise StltError(f"The safety factor must be 1 or more, not {safety:g}.")


def hold_back(steps: Transitions) -> Array:
    """Which steps are kept out of a fit, to test it."""
    if len(steps) < FEWEST_STEPS:
        raise StltError(
            f"There are {len(steps)} usable steps, and fitting needs {FEWEST_STEPS}. Record more."
        )
    block = min(_BLOCK, len(steps) // (2 * _HELD_BACK))
    return np.arange(len(steps)) // block % _HELD_BACK == _HELD_BACK - 1


def prediction_errors(mission: Mission, steps: Transitions) -> Array:
    """What the model misses in each step, divided by `dt`."""
    predicted = np.empty_like(steps.states)
    advance_rows(
        mission.build_world(), steps.states, steps.inputs, steps.times, steps.parameters, predicted
    )
    angles = [mission.state_names.index(name) for name in mission.dynamics.angles]
    return wrapped(steps.following - predicted, angles) / mission.dt


def disturbances(mission: Mission, steps: Transitions) -> Array:
    """The least disturbance that each step needs: its error, less what the sensors can explain."""
    errors, sensor_error = (
        prediction_errors(mission, steps),
        getattr(mission, "sensor_error", np.zeros(len(mission.state_names))),
    )
    explained = np.tile(sensor_error / mission.dt, (len(steps), 1))  # at the step's end
    for shift in np.diag(sensor_error)[sensor_error > 0]:  # and at its start, through the model
        ends = (replace(steps, states=steps.states + side * shift) for side in (-1, 1))
        explained += np.fmax(*(np.abs(prediction_errors(mission, end) - errors) for end in ends))
    return (np.abs(errors) - np.nan_to_num(explained)).clip(min=0)


def with_disturbance(keys: Mapping[str, Any], names: Sequence[str], bounds: Array) -> Mission:
    """The mission with a bound for each of these states, rounded up to two digits."""
    keys = Mission(keys).to_dict()
    for robot, own in keys.get("robots", {"": keys}).items():
        prefix = f"{robot}." * bool(robot)
        own["disturbance"] = {
            name.removeprefix(prefix): _rounded_up(bound)
            for name, bound in zip(names, bounds.tolist(), strict=True)
            if name.startswith(prefix)
        }
    return Mission(keys)


def wrapped(changes: Array, angles: Sequence[int]) -> Array:
    """With those of angles taken the short way round."""
    changes = changes.copy()
    changes[:, angles] -= math.tau * np.round(changes[:, angles] / math.tau)
    return changes


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value else 1.0
    return float(f"{math.ceil(round(value / unit, 9)) * unit:.3g}")
