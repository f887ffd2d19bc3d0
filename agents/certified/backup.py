"""Backup policies for the rules, from the equations at a state of rest: braking, then holding."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from stlt_gym.compiled import Array

from ..checker.invariance import Backup, steady_radii
from ..checker.tube import ACTION_ROUNDING
from ..planners.layout import Layout
from ..planners.plant import Plant

_BRAKING = (1e-8, 1e-2, 1.0)  # LQR's weights on the actions, against a drift at the typical rate
_UNDERSHOOT = 0.99  # on those gains, so that a speed comes down to a bound of 0 from above
_HOLDING = (1e5, 1e4, 1e3, 100.0, 10.0, 1.0)  # its weights on a state across its range, to try
_USAGES = (0.4, 0.9)  # of an action's half range, that feedback may take in the wind
_BOXED = 2.5  # times as much, where the tube must become a box again and again
_PERIODS = (4, 8, 16, 32, 64)
_CONTRACTION = 0.15  # of a box in a period, so that it can be a quarter wider than its image
_HORIZON = 256  # steps that LQR looks ahead


class _Tube(NamedTuple):
    gains: Array
    radii: Array
    usage: float  # of the actions' half range
    width: float  # of the states' range


def new_backup(layout: Layout, rows: int, is_robust: bool) -> Backup:
    """The sharpest kind comes first. With no tube, nothing needs holding."""
    mission, count, inputs = layout.mission, layout.count, len(layout.mission.inputs)
    kinds = list(itertools.product(_BRAKING, _USAGES[: 1 + is_robust]))
    braking, holding = np.zeros((2, len(kinds), inputs, count))
    rest, travel = np.zeros(count + inputs), np.zeros((len(kinds), count, count))
    periods, changes = np.full(len(kinds), _PERIODS[0]), layout.scales["columns"]["change"][0]
    steady = np.zeros((len(kinds), count + inputs))
    is_steady = layout.is_linear and not layout.terms["robots"]["is_inexact"].any()
    for robot in mission.robots:
        axes, channels = list(robot.states), list(robot.inputs)
        plant = Plant.of(
            mission.model, robot, list(robot.position), mission.parameter_ranges.mean(1)
        )
        columns, unit = [*axes, *(count + channel for channel in channels)], np.eye(plant.count)
        rest[columns], A, B = _rest_and_matrices(plant, mission.start[axes].mean(axis=1))
        drift = (A - unit) / changes[axes, None]  # zero wherever it could stand
        tubes = _tubes(layout, plant, A, B) if is_robust else []
        for kind, (effort, usage) in enumerate(kinds):
            K = _UNDERSHOOT * _lqr(A, B, drift.T @ drift / effort)
            braking[kind][np.ix_(channels, axes)] = K
            with np.errstate(all="ignore"):
                travel[kind][np.ix_(axes, axes)] = (
                    np.linalg.matrix_power(A + B @ K, _HORIZON) - unit
                )
            if is_robust:
                K, radii = _narrowest(tubes, usage / (1.0 if is_steady else _BOXED))
                holding[kind][np.ix_(channels, axes)], steady[kind, columns] = K, radii
                periods[kind] = max(periods[kind], _period(A + B @ K))
    by_step = np.broadcast_to(holding[:, None], (len(kinds), rows, inputs, count))
    return Backup(rest, braking, travel, by_step, periods * (not is_steady), steady)


def _rest_and_matrices(plant: Plant, start: Array) -> tuple[Array, Array, Array]:
    """A rest near the start, under the mean wind; and A and B of the step there."""
    axes, model, count = list(plant.robot.states), plant.model, plant.count
    rest, is_found = plant.find_rest(list(range(count)), start)
    rest = rest if is_found else plant.rest.copy()
    generator = np.zeros((len(rest),) * 2)
    generator[:count] = model.dt * plant.jacobian(rest)
    is_map = plant.robot.system.is_discrete
    step = np.eye(len(rest)) + generator if is_map else scipy.linalg.expm(generator)
    A, B = step[:count, :count], step[:count, count:]
    rest -= np.linalg.lstsq(
        np.c_[A - np.eye(count), B], model.dt * model.disturbance[axes].mean(axis=1)
    )[0]
    rounding, (low, high) = ACTION_ROUNDING * np.abs(B).sum(axis=1), model.bounds[axes].T
    rest[:count] = rest[:count].clip(low + rounding, high - rounding)
    return rest, A, B


def _tubes(layout: Layout, plant: Plant, A: Array, B: Array) -> list[_Tube]:
    axes, count, found = list(plant.robot.states), plant.count, []
    is_read = layout.reads[:, axes].any(axis=0) | np.isin(range(count), plant.position)
    half_gaps = layout.specification.worlds["half_gap"][0, list(plant.robot.inputs)]
    noises = layout.terms["uncertainty"][0, axes], half_gaps
    for weights in itertools.product(_HOLDING, _HOLDING[2:] if not is_read.all() else [0.0]):
        K = _lqr(A, B, np.diag(np.where(is_read, *weights) / layout.sides[axes] ** 2))
        radii = steady_radii(A, B, K, layout.step_radii[axes], *noises)
        found.append(
            _Tube(K, radii, radii[count:].max(), (radii[:count] / layout.sides[axes]).max())
        )
    return found


def _narrowest(tubes: list[_Tube], usage: float) -> tuple[Array, Array]:
    """The gains and radii, among the tubes that take no more input; or else the least."""
    best = min(tubes, key=lambda tube: (max(tube.usage, usage), tube.width))
    return best.gains, best.radii


def _lqr(A: Array, B: Array, Q: Array) -> Array:
    """K of u = K x. The horizon is finite, since Q may be blind to where the robot stands."""
    P, K = Q, np.zeros(B.T.shape)
    with np.errstate(all="ignore"):
        for _ in range(_HORIZON):
            before, K = K, -np.linalg.lstsq(np.eye(len(K)) + B.T @ P @ B, B.T @ P @ A)[0]
            P = Q + K.T @ K + (A + B @ K).T @ P @ (A + B @ K)
            if not np.abs(P).max() < math.inf or np.abs(K - before).max() < 1e-4 * np.abs(K).max():
                break
    return np.nan_to_num(K)


def _period(closed_loop: Array) -> int:
    for period in _PERIODS:
        with np.errstate(all="ignore"):
            growth = np.abs(np.linalg.matrix_power(closed_loop, period))
        if np.isfinite(growth).all() and np.abs(np.linalg.eigvals(growth)).max() < _CONTRACTION:
            break
    return period
