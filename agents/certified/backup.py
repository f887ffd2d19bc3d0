"""Backup policies for the rules, from the equations at a state of rest: braking, then holding."""

import itertools

import numpy as np
import scipy.linalg

from stlt_gym.compiled import Array

from ..checker.invariance import Backup
from ..planners.layout import Layout
from ..planners.plant import Plant

_BRAKING = (1e-8, 1e-2, 1.0)  # LQR's weights on the actions, against a drift at the typical rate
_HOLDING = (3e3, 100.0)  # and on the states, across their ranges, against 1 on the actions
_PERIODS = (4, 8, 16, 32, 64)
_CONTRACTION = 0.3  # of a box in a period, so that it can be a quarter wider than its image
_HORIZON = 256  # steps that LQR looks ahead


def new_backup(layout: Layout, parameters: Array, rows: int, is_robust: bool) -> Backup:
    """The sharpest kind comes first. With no tube, nothing needs holding."""
    kinds = list(itertools.product(_BRAKING, _HOLDING[: 1 + is_robust]))
    count, inputs = layout.count, len(layout.mission.inputs)
    braking, holding = np.zeros((2, len(kinds), inputs, count))
    rest, travel = np.zeros(count + inputs), np.zeros((len(kinds), count, count))
    periods, changes = np.full(len(kinds), _PERIODS[0]), layout.scales["columns"]["change"][0]
    for plant in layout.plants(parameters):
        axes, channels = list(plant.robot.states), list(plant.robot.inputs)
        rest[[*axes, *(count + channel for channel in channels)]] = plant.rest
        (A, B), unit = _step_matrices(plant), np.eye(plant.count)
        drift = (A - unit) / changes[axes, None]  # zero wherever it could stand
        for kind, (effort, stiffness) in enumerate(kinds):
            K = braking[kind][np.ix_(channels, axes)] = _lqr(A, B, drift.T @ drift / effort)
            with np.errstate(all="ignore"):
                travel[kind][np.ix_(axes, axes)] = (
                    np.linalg.matrix_power(A + B @ K, _HORIZON) - unit
                )
            if is_robust:
                K = _lqr(A, B, np.diag(stiffness / layout.sides[axes] ** 2))
                holding[kind][np.ix_(channels, axes)] = K
                periods[kind] = max(periods[kind], _period(A + B @ K))
    by_step = np.broadcast_to(holding[:, None], (len(kinds), rows, inputs, count))
    return Backup(rest, braking, travel, by_step, periods)


def _step_matrices(plant: Plant) -> tuple[Array, Array]:
    slopes = plant.jacobian(plant.rest)
    generator = np.zeros((slopes.shape[1],) * 2)
    generator[: plant.count] = plant.model.dt * slopes
    is_map = plant.robot.system.is_discrete
    step = np.eye(len(generator)) + generator if is_map else scipy.linalg.expm(generator)
    return step[: plant.count, : plant.count], step[: plant.count, plant.count :]


def _lqr(A: Array, B: Array, Q: Array) -> Array:
    """K of u = K x. The horizon is finite, since Q is blind to where the robot stands."""
    P, K = Q, np.zeros(B.T.shape)
    with np.errstate(all="ignore"):
        for _ in range(_HORIZON):
            before, K = K, -np.linalg.lstsq(np.eye(len(K)) + B.T @ P @ B, B.T @ P @ A)[0]
            P = Q + K.T @ K + (A + B @ K).T @ P @ (A + B @ K)
            if not np.isfinite(P).all() or (K.any() and np.allclose(K, before, 1e-9, 0)):
                break
    return np.nan_to_num(K)


def _period(closed_loop: Array) -> int:
    for period in _PERIODS:
        with np.errstate(all="ignore"):
            growth = np.abs(np.linalg.matrix_power(closed_loop, period))
        if np.isfinite(growth).all() and np.abs(np.linalg.eigvals(growth)).max() < _CONTRACTION:
            break
    return period
