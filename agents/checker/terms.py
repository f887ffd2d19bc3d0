"""What the checker knows of a plant beforehand: its tolerance, and the errors allowed for."""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.errors import PlanError
from stlt_gym.logic.formula import FOREVER, Formula
from stlt_gym.systems.accuracy import typical_changes
from stlt_gym.systems.dynamics import Robot
from stlt_gym.systems.enclosure import LARGEST, survey
from stlt_gym.systems.forecast import forecast_errors
from stlt_gym.systems.stepping import is_linear, linear_matrices, reads_time
from stlt_gym.systems.world import Model

from .witness import Terms

_PIECES = 8
# A plant whose step is this close to the model's counts as exact: the lesser of a share of each
# state's range, and of its usual change in a step. It covers float32 and another integrator.
_RANGE_TOLERANCE, _CHANGE_TOLERANCE = 2e-5, 1e-3
_FLOAT32 = 1.2e-7  # of a state's size, where that is large against its range
_NEGLIGIBLE = 1e-3  # of that tolerance
_INTEGRATION = 0.1  # of a step's disturbance: a forecast's room for the integrator's error
_RESIDUE = 16  # tolerances, that a tube gathers in a state which nothing uncertain reaches


def describe_plant(mission: Mission, sets: list[Formula], is_endless: bool) -> tuple[Array, Array]:
    """Arrays of one World with these sets, and of one Terms with nothing of the formula in it."""
    worlds = mission.task.build_world(sets)
    terms, states = np.zeros(1, Terms.dtype), len(mission.state_names)
    model, tolerance = mission.model, _tolerance(mission.model)
    robots = terms["robots"][0, : len(model.robots)]
    is_inexact = [_is_inexact(model, robot, tolerance) for robot in model.robots]
    model = replace(model, horizon=LARGEST) if is_endless else model
    found = survey(worlds, model)
    terms["stride"] = 2 - all(robot.system.is_discrete for robot in model.robots)
    terms["pieces"], terms["rates"] = max(model.substeps, _PIECES), found.rates
    robots["may_be_undefined"], robots["is_singular"] = found.may_be_undefined, found.is_singular
    robots["is_inexact"], robots["may_jump"] = is_inexact, found.may_jump & is_inexact
    robots["is_timed"] = [reads_time(robot.system) for robot in model.robots]
    for row, robot in zip(robots, model.robots, strict=True):
        if model.is_uncertain and (frame := robot.system.frame):  # else remainders are negligible
            row["has_frame"], row["frame"] = True, frame
    terms["longest"] = mission.steps if robots["is_timed"].any() and not is_endless else FOREVER
    terms["tolerance"][0, :states] = tolerance
    if mission.model.is_estimated:
        _describe_estimates(mission, model, worlds, terms[0])
    is_uncertain = (mission.model.sensor_error > 0) | (np.ptp(model.disturbance, axis=1) > 0)
    terms["is_disturbed"] = is_uncertain.any() or model.disturbance.any()
    for robot in model.robots:
        axes, reads = np.array(robot.states), robot.system.reads
        for _ in reads:
            is_uncertain[axes] |= [is_uncertain[axes[list(read)]].any() for read in reads]
    rounding = tolerance + terms["uncertainty"][0, :states]
    terms["residue"][0, :states] = _RESIDUE * rounding * ~is_uncertain
    return worlds, terms


def _describe_estimates(mission: Mission, model: Model, worlds: Array, terms: Terms) -> None:
    errors, count = mission.model.sensor_error, len(mission.model.sensor_error)
    terms["is_estimated"], terms["delay"] = True, mission.model.delay_steps
    tolerance, slack = terms["tolerance"][:count], np.zeros(count)
    push = model.dt * np.ptp(model.disturbance, axis=1) / 2 + tolerance
    for robot, own in zip(model.robots, terms["robots"], strict=False):
        axes = list(robot.states)
        slack[axes] = own["is_inexact"] * (tolerance + _INTEGRATION * push)[axes]
    bounds = forecast_errors(worlds, model, errors, push + slack, mission.model.delay_steps)
    for axis in np.flatnonzero(~(bounds < LARGEST).all(axis=0))[:1]:
        raise PlanError(
            f"{mission.name}: nothing limits how fast an error in {model.state_names[axis]} grows "
            "during the delay. Give `bounds` to the states that its equation multiplies."
        )
    terms["uncertainty"][:count], terms["forecast_slack"][:count] = bounds.max(axis=0), slack
    terms["innovation"][:count], terms["padding"][:count] = bounds[:2].sum(axis=0), 2 * errors


def _tolerance(model: Model) -> Array:
    by_range = _RANGE_TOLERANCE * np.ptp(model.workspace, axis=1)
    by_change = _CHANGE_TOLERANCE * typical_changes(model)
    by_size = _FLOAT32 * np.abs(model.workspace).max(axis=1)
    return np.maximum(np.minimum(by_range, by_change), np.maximum(by_range / 100, by_size))


def _is_inexact(model: Model, robot: Robot, tolerance: Array) -> bool:
    """A linear ODE's error is linear too, so one look at its matrix settles it."""
    if robot.system.exact_step() is not None:
        return False
    if not is_linear(robot.system):
        return True
    generator, step = linear_matrices(robot.system, model.dt, model.substeps)
    spans = np.vstack(
        [model.workspace[list(robot.states)], model.inputs[list(robot.inputs)], [1, 1]]
    )
    with np.errstate(all="ignore"):
        errors = np.abs(expm(np.nan_to_num(generator) * model.substeps) - step)
        errors = errors[: len(robot.states)] @ np.abs(spans).max(axis=1)
    return not (errors <= _NEGLIGIBLE * tolerance[list(robot.states)]).all()
