"""How much a model moves in a step, and whether RK4 keeps up with it."""

import math

import numpy as np

from ..compiled import Array
from .dynamics import Robot
from .stepping import RK4, RK4_WEIGHT, TIME, evaluate_equations
from .world import Model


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


def moving_axes(model: Model) -> list[int]:
    """The states that a state's change depends on, but for angles."""
    moving = [robot.states[i] for robot in model.robots for i in set().union(*robot.system.reads)]
    return [axis for axis in moving if axis not in model.angles]


def stopping_steps(model: Model) -> int:
    """About how long the slowest of the states that move others takes to come to 0."""
    axes = moving_axes(model)
    with np.errstate(all="ignore"):
        steps = np.abs(model.workspace[axes]).max(axis=1) / typical_changes(model)[axes]
    return math.ceil(steps[np.isfinite(steps)].max(initial=1))


def sampled_errors(model: Model, robot: Robot) -> Array:
    """About the error of a step of RK4, at each of the model's samples; NaN where undefined."""

    def runge_kutta(states: Array, time: float, span: float) -> Array:
        total = slope = sampled_rates(model, robot, states, time)
        for reach, weight in RK4[1:]:
            slope = sampled_rates(model, robot, states + reach * span * slope, time + reach * span)
            total = total + weight * slope
        return states + span / RK4_WEIGHT * total

    start, half = model.samples[0][:, robot.states], model.dt / model.substeps / 2
    with np.errstate(all="ignore"):
        fine = runge_kutta(runge_kutta(start, 0.0, half), half, half)
        return model.substeps * np.abs(runge_kutta(start, 0.0, 2 * half) - fine)
