"""How much a model moves in a step, and whether RK4 keeps up with it."""

import numpy as np

from ..compiled import Array
from .dynamics import Robot
from .stepping import TIME, evaluate_equations
from .world import Model

_LARGEST_ERROR = 1e-3  # of a substep, as a share of each state's usual change in it


def sampled_rates(model: Model, robot: Robot, states: Array, later: float = 0.0) -> Array:
    """A robot's rates at rows of its states, with the model's sampled inputs, times and parameters.

    Those of a map are its change over dt.
    """
    _, inputs, times, parameters = model.samples
    others = {TIME: times + later} | dict(zip(model.parameter_names, parameters.T, strict=True))
    sides = evaluate_equations(robot.system, states, inputs[:, robot.inputs], others)
    return (sides - states) / model.dt if robot.system.is_discrete else sides


def typical_changes(model: Model) -> Array:
    """The mean size of each state's change in one step."""
    changes = np.zeros(len(model.state_names))
    for robot in model.robots:
        rates = sampled_rates(model, robot, model.samples[0][:, robot.states])
        changes[list(robot.states)] = np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).mean(axis=0)
    return model.dt * changes


def longest_accurate_step(model: Model) -> float:
    """`dt` if its substeps are short enough, else a `dt` whose substeps would be."""
    substep = model.dt / model.substeps
    for halvings in range(30):
        integrated = (robot for robot in model.robots if robot.system.exact_step() is None)
        if all(_is_accurate(model, robot, substep / 2**halvings) for robot in integrated):
            break
    return substep / 2**halvings if halvings else model.dt


def _is_accurate(model: Model, robot: Robot, duration: float) -> bool:
    """Whether one substep agrees with two of half its length, at most of the samples."""

    def runge_kutta(states: Array, time: float, span: float) -> Array:
        total = slope = sampled_rates(model, robot, states, time)
        for reach, weight in ((span / 2, 2), (span / 2, 2), (span, 1)):
            slope = sampled_rates(model, robot, states + reach * slope, time + reach)
            total = total + weight * slope
        return states + span / 6 * total

    start, half = model.samples[0][:, robot.states], duration / 2
    with np.errstate(all="ignore"):
        fine = runge_kutta(runge_kutta(start, 0.0, half), half, half)
        errors = np.abs(runge_kutta(start, 0.0, duration) - fine)
    known = np.isfinite(errors).all(axis=1)
    if not known.any():
        return True
    allowed = (
        _LARGEST_ERROR * np.abs(fine - start)[known].mean(axis=0) + 1e-12 * np.abs(start).max()
    )
    # The median, since a kink or a jump in the equations is no reason to refuse.
    return bool((np.median(errors[known], axis=0) <= allowed).all())
