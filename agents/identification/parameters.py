"""Fitting a mission's fixed parameters to recorded steps, and measuring what is left over."""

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

from .disturbance import disturbances, hold_back, prediction_errors, with_disturbance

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


def fit_mission(mission: Mission, steps: Transitions, names: Sequence[str], safety: float) -> Fit:
    """Least squares on one-step predictions. By default, of all that the dynamics read."""
    keys, is_held_back = mission.to_dict(), hold_back(steps)
    errors_before = prediction_errors(mission, steps)
    for row in np.flatnonzero(~np.isfinite(errors_before).all(axis=1))[:1]:
        raise StltError(
            f"With the file's parameters, the dynamics are undefined at {steps.states[row]}. "
            "Give values that are nearer the truth."
        )
    before = _free_parameters(keys, steps, names)
    after, standard_errors = _solve(keys, before, steps[~is_held_back]) if before else ({}, {})
    fitted = _dynamics_with(keys, after)
    errors, needed = prediction_errors(fitted, steps), disturbances(fitted, steps)
    if not np.isfinite(errors).all():
        raise StltError("The fitted dynamics are undefined at a held-back step. Check the model.")
    # A bound that a recorded step breaks is known to be wrong, whichever part that step is in.
    bounds = np.maximum(safety * needed[is_held_back].max(axis=0), needed.max(axis=0))
    if after:
        keys["parameters"] |= after
    fitted = with_disturbance(keys, mission.state_names, bounds)
    return Fit(fitted, before, after, standard_errors, errors_before, errors, is_held_back)


def _dynamics_with(keys: Mapping[str, Any], values: Mapping[str, float]) -> Mission:
    """The mission with other parameters, and without what only slows building it."""
    changes = {"parameters": keys["parameters"] | values} if values else {}
    return Mission({**keys, "regions": {}, "formula": "true", "delay": None, **changes})


def _errors_with(keys: Mapping[str, Any], values: Mapping[str, float], steps: Transitions) -> Array:
    try:
        return prediction_errors(_dynamics_with(keys, values), steps)
    except MissionError:  # such as a division by zero
        return np.full(steps.states.shape, np.inf)


def _free_parameters(
    keys: Mapping[str, Any], steps: Transitions, names: Sequence[str]
) -> dict[str, float]:
    given = keys.get("parameters", {})
    fixed = {name: float(value) for name, value in given.items() if isinstance(value, int | float)}
    for name in names:
        check_option("fixed parameter", name, fixed)
    plain, free = prediction_errors(_dynamics_with(keys, {}), steps), {}
    for name in names or fixed:
        nudges = _NUDGE * (abs(fixed[name]) or 1) * np.array([-1, 1])
        nudged = [
            _errors_with(keys, {name: fixed[name] + nudge}, steps) for nudge in nudges.tolist()
        ]
        if not np.isfinite(nudged).all():  # as with the exponent of a negative number
            problem = f"The dynamics are undefined if {name} moves from {fixed[name]:g}"
            if names:
                raise StltError(f"{problem}, so it cannot be fitted. Give it another value.")
            notify(f"{problem}, so it is left as it is.")
        elif not np.array_equal(nudged[1], plain):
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
        return _errors_with(keys, values, steps)  # if infinite, the solver takes a shorter step

    def residuals(change: Array, spread: Array) -> Array:
        return np.append(errors(change) / spread, _ANCHOR * change)

    rates = _root_mean_square(steps.following - steps.states) / keys["dt"]
    floor, change = _FLOOR * np.where(rates > 0, rates, 1.0), np.zeros(len(origin))
    for _ in range(_ROUNDS):
        spread = np.maximum(_root_mean_square(errors(change)), floor)
        try:
            solution = least_squares(residuals, change, jac="3-point", args=(spread,))
        except ValueError:  # a finite difference has crossed the edge of a domain
            raise StltError(
                f"Fitting {', '.join(start)} led to where the dynamics are undefined. Give values "
                "that are nearer the truth, or fit fewer with --fit."
            ) from None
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
    rounded = {name: float(f"{value:.8g}") for name, value in zip(start, values, strict=True)}
    return rounded, dict(zip(start, deviations.tolist(), strict=True))


def _root_mean_square(values: Array) -> Array:
    return np.sqrt((values**2).mean(axis=0))
