"""What a model misses on measured steps, and the `disturbance` that covers it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.transitions import Transitions
from stlt_gym.errors import StltError
from stlt_gym.logic.tape import wrapped
from stlt_gym.systems.motion import advance_rows

SAFETY = 1.5  # the largest of a few hundred errors is often exceeded, but seldom by half
FEWEST_STEPS = 20
CAVEAT = "This bound is measured, not proved: it may not hold in motion unlike that measured."
_RUNS = (2, 4, 8, 16, 32)  # steps, over which errors are summed to see past the sensor's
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
    worlds, predicted = mission.task.build_world(), np.empty_like(steps.states)
    advance_rows(worlds, steps.states, steps.inputs, steps.times, steps.parameters, predicted)
    return wrapped(steps.following - predicted, mission.model.angles) / mission.dt


def disturbances(mission: Mission, steps: Transitions) -> Array:
    """The least disturbance that each step needs, beyond what the stated sensor error explains."""
    errors, noise = prediction_errors(mission, steps), mission.model.sensor_error / mission.dt
    if not noise.any():
        return np.abs(errors)
    # How far a wrong start moves the predicted end, and how far it moves the predicted change.
    end, change = np.zeros((2, *errors.shape))
    for shift in np.diag(mission.model.sensor_error)[noise > 0]:
        moved = errors - prediction_errors(mission, replace(steps, states=steps.states + shift))
        end += np.nan_to_num(np.abs(moved))
        change += np.nan_to_num(np.abs(moved - shift / mission.dt))
    needed = (np.abs(errors) - end - noise).clip(min=0)
    # Over a run of steps the noise between them cancels, so a steady error shows beneath it.
    runs = np.append(0, (steps.states[1:] != steps.following[:-1]).any(axis=1).cumsum())
    for count in (count for count in _RUNS if count <= len(steps)):
        total, slack = (sliding_window_view(v, count, axis=0).sum(axis=2) for v in (errors, change))
        is_whole = runs[count - 1 :] == runs[: len(total)]
        excess = (np.abs(total) - slack - 2 * noise) / count * is_whole[:, None]
        needed[: len(total)] = np.maximum(needed[: len(total)], excess)
    return needed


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


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value else 1.0
    return float(f"{math.ceil(round(value / unit, 9)) * unit:.3g}")
