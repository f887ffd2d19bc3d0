"""Fitting a mission's fixed parameters to recorded steps, and measuring what is left over."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.transitions import Transitions
from stlt_gym.errors import MissionError, StltError, check_option
from stlt_gym.files.text import notify
from stlt_gym.systems.motion import advance_rows

SAFETY = 1.5  # the largest of a few hundred errors is often exceeded, but seldom by half
FEWEST_STEPS = 20
_HELD_BACK = 4  # one block in this many
_BLOCK = 25  # steps at most; neighbours are alike, so they are held back together
_ROUNDS = 3  # of fitting, each with the states weighted by the errors of the one before
_ANCHOR = 1e-3  # the pull towards the file's values, which settles what the logs leave open
_FLOOR = 1e-6  # of a state's usual rate: smaller errors are rounding, and earn no more weight
_NUDGE = 1e-6  # of a parameter, to see whether the dynamics read it
_RANK = 1e-7  # of the largest singular value: smaller ones are the noise of finite differences
_UNDETERMINED = 0.1  # of a parameter: a standard error above this is pointed out


@dataclass
class Fit:
    mission: Mission  # with the fitted parameters and the measured disturbance
    before: dict[str, float]
    after: dict[str, float]
    standard_errors: dict[str, float]
    errors_before: Array  # in each state's unit per second, with a row for each step
    errors: Array
    is_held_back: Array
    bounds: Array


def check_can_fit(mission: Mission) -> None:
    if mission.others:
        raise StltError(
            f"{mission.name} has others, whose inputs no log holds, so their steps cannot be "
            "predicted. Fit a copy without `others`, and take over its `parameters` and "
            "`disturbance`."
        )


def fit_mission(
    mission: Mission, steps: Transitions, names: Sequence[str] = (), safety: float = SAFETY
) -> Fit:
    """Least squares on one-step predictions. By default, of all that the dynamics read."""
    check_can_fit(mission)
    if len(steps) < FEWEST_STEPS:
        raise StltError(
            f"The logs hold {len(steps)} usable steps, and fitting needs {FEWEST_STEPS}. Log more."
        )
    if not 1 <= safety < math.inf:
        raise StltError(f"--safety must be 1 or more, not {safety:g}.")
    keys = mission.to_dict()
    errors_before = prediction_errors(mission, steps)
    for row in np.flatnonzero(~np.isfinite(errors_before).all(axis=1))[:1]:
        raise StltError(
            f"With the file's parameters, the dynamics are undefined at {steps.states[row]}. "
            "Give values that are nearer the truth."
        )
    before = _free_parameters(keys, steps, names)
    block = min(_BLOCK, len(steps) // (2 * _HELD_BACK))
    is_held_back = np.arange(len(steps)) // block % _HELD_BACK == _HELD_BACK - 1
    after, standard_errors = _solve(keys, before, steps[~is_held_back]) if before else ({}, {})
    errors = prediction_errors(_dynamics_with(keys, after), steps)
    if not np.isfinite(errors).all():
        raise StltError("The fitted dynamics are undefined at a held-back step. Check the model.")
    # A bound that a recorded step breaks is known to be wrong, whichever part that step is in.
    largest = np.maximum(
        safety * np.abs(errors[is_held_back]).max(axis=0), np.abs(errors).max(axis=0)
    )
    bounds = np.array([_rounded_up(bound) for bound in largest])
    if after:
        keys["parameters"] |= after
    for name, own in keys.get("robots", {"": keys}).items():
        prefix = f"{name}." * mission.is_team
        own["disturbance"] = {
            state.removeprefix(prefix): bound
            for state, bound in zip(mission.state_names, bounds.tolist(), strict=True)
            if state.startswith(prefix)
        }
    fitted = Mission(keys)
    return Fit(fitted, before, after, standard_errors, errors_before, errors, is_held_back, bounds)


def prediction_errors(mission: Mission, steps: Transitions) -> Array:
    """The disturbance that each step needs: what the model misses, divided by `dt`."""
    predicted = np.empty_like(steps.states)
    advance_rows(
        mission.build_world(), steps.states, steps.inputs, steps.times, steps.parameters, predicted
    )
    misses = steps.following - predicted
    for axis in map(mission.state_names.index, mission.dynamics.angles):
        misses[:, axis] -= 2 * np.pi * np.round(misses[:, axis] / (2 * np.pi))
    return misses / mission.dt


def _dynamics_with(keys: Mapping[str, Any], values: Mapping[str, float]) -> Mission:
    """The mission with other parameters, and without what only slows building it."""
    changes = {"parameters": keys["parameters"] | values} if values else {}
    return Mission({**keys, "regions": {}, "formula": "true", **changes})


def _free_parameters(
    keys: Mapping[str, Any], steps: Transitions, names: Sequence[str]
) -> dict[str, float]:
    given = keys.get("parameters", {})
    fixed = {name: float(value) for name, value in given.items() if isinstance(value, int | float)}
    for name in names:
        check_option("fixed parameter", name, fixed)
    plain, free = prediction_errors(_dynamics_with(keys, {}), steps), {}
    for name in names or fixed:
        nudged = _dynamics_with(keys, {name: fixed[name] + _NUDGE * (abs(fixed[name]) or 1)})
        if not np.array_equal(prediction_errors(nudged, steps), plain):
            free[name] = fixed[name]
        elif names:
            raise StltError(f"{name} changes no step of these logs, so it cannot be fitted.")
    return free


def _solve(
    keys: Mapping[str, Any], start: Mapping[str, float], steps: Transitions
) -> tuple[dict[str, float], dict[str, float]]:
    """The parameters, and their standard errors."""
    origin = np.array([*start.values()])
    sizes = np.where(origin == 0, 1.0, np.abs(origin))  # the unknowns are changes relative to these

    def errors(change: Array) -> Array:
        values = dict(zip(start, (origin + sizes * change).tolist(), strict=True))
        try:
            return prediction_errors(_dynamics_with(keys, values), steps)
        except MissionError:  # such as a division by zero; the solver then takes a shorter step
            return np.full(steps.states.shape, np.inf)

    def residuals(change: Array, spread: Array) -> Array:
        return np.append(errors(change) / spread, _ANCHOR * change)

    rates = _root_mean_square(steps.following - steps.states) / keys["dt"]
    floor, change = _FLOOR * np.where(rates > 0, rates, 1.0), np.zeros(len(origin))
    for _ in range(_ROUNDS):
        spread = np.maximum(_root_mean_square(errors(change)), floor)
        solution = least_squares(residuals, change, jac="3-point", args=(spread,))
        change = solution.x
    if not solution.success:
        notify("The fit did not converge. Give starting values that are nearer the truth.")
    _, strengths, directions = np.linalg.svd(solution.jac, full_matrices=False)
    strengths = np.where(strengths > _RANK * strengths[0], strengths, _ANCHOR)
    deviations = sizes * np.linalg.norm(directions / strengths[:, None], axis=0)
    values = origin + sizes * change
    is_loose = deviations > _UNDETERMINED * np.maximum(np.abs(values), sizes)
    if loose := [name for name, own in zip(start, is_loose, strict=True) if own]:
        notify(
            f"The logs do not settle {', '.join(loose)}: other values predict about as well. "
            "Log livelier motion, or name the parameters to fit with --fit."
        )
    rounded = (float(f"{value:.8g}") for value in values)
    return dict(zip(start, rounded, strict=True)), dict(
        zip(start, deviations.tolist(), strict=True)
    )


def _root_mean_square(values: Array) -> Array:
    return np.sqrt((values**2).mean(axis=0))


def _rounded_up(value: float) -> float:
    """To two digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1) if value else 1.0
    return float(f"{math.ceil(value / unit) * unit:.3g}")
