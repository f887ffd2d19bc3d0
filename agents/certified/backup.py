"""Backup policies, from the equations at a state of rest: braking to it, and then holding there."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.logic.tape import wrapped
from stlt_gym.systems.actions import inputs_of
from stlt_gym.systems.motion import advance_rows

from ..checker.tail import AT_REST, BRAKING, HOLDING, STEP, SUMS, responses
from ..checker.tube import ACTION_ROUNDING
from ..planners.layout import Layout
from ..planners.plant import Plant
from ..planners.riccati import steady_gains

_EFFORTS = (1e-8, 1e-2, 1.0)  # LQR's weights on the actions, against a drift at the typical rate
_DISCOUNT = 0.9995  # for each step, since braking is blind to where the robot stands
_UNDERSHOOT = 0.99  # on those gains, so that a speed comes down to a bound of 0 from above
_HOLDING = (1e5, 1e4, 1e3, 100.0, 10.0, 1.0)  # its weights on a state across its range, to try
_USAGES = (0.4, 0.9)  # of an action's half range, that feedback may take in the wind
_BOXED = 2.5  # times as much, where holding begins from a box around the tube
_SLOW = 0.25  # of the change in a step that a tail can take up
RESERVE = 4.0  # tolerances, for a plant that differs from the model by rounding
_TRIALS, _TRIAL_STEPS = 16, 200  # of braking, to rank the efforts where they may fail


class _Hold(NamedTuple):
    gains: Array
    responses: Array
    usage: float  # of the actions' half range
    width: float  # of the states' range


class _Rest(NamedTuple):
    """One robot's."""

    point: Array  # its states and actions
    braked: Array  # which states stand still there
    A: Array
    B: Array


def write_backups(
    layout: Layout, state: Array, parameters: Array, backups: Array, matrices: Array
) -> None:
    """Fill in one episode's, in the order in which they are to be tried."""
    model, terms, count = layout.mission.model, layout.terms[0], layout.count
    # With a delay alone, the forecast is exact, and so no tube is needed.
    is_calm = not (terms["is_disturbed"] or layout.is_rough)
    usages = [*_USAGES * (matrices.shape[2] > STEP), 0.0]  # with none, nothing is held
    ways = [(False, 0.0)] * is_calm + [(True, usage) for usage in usages] * layout.may_need_tubes
    efforts = layout.derive(_rank_efforts, parameters, layout.moves_robots)
    kinds = list(itertools.product(ways, efforts))
    backups[:], matrices[:], own = 0, 0.0, backups[: len(kinds)]
    own["is_given"], own["is_robust"] = True, [is_robust for (is_robust, _), _ in kinds]
    mean = model.dt * model.own_disturbance.mean(axis=1)
    for index, plant in enumerate(layout.plants(parameters)):
        axes, n, m = np.array(plant.robot.states), plant.count, len(plant.robot.inputs)
        columns, rest = np.r_[axes, count + np.array(plant.robot.inputs)], _rest(plant, state[axes])
        holds = _holds(layout, plant, rest) if matrices.shape[2] > STEP else []
        is_known = terms["residue"][axes] > 0
        # A tail needs no feedback if nothing pushes, and all that moves the robot is known.
        is_moving = (np.eye(n) != rest.A).any(axis=0)
        steady = [axis for axis in axes if axis not in model.push_bounds]  # others may vanish
        can_coast = not model.own_disturbance[steady].any() and is_known[is_moving].all()
        has_levels = any(channel in model.actions.choices for channel in plant.robot.inputs)
        for kind, ((_, usage), effort) in enumerate(kinds):
            backup, own_matrices = own[kind], matrices[kind, index]
            K, point = _braking_gains(layout, plant, rest, effort), rest.point.copy()
            slow = _SLOW * AT_REST * terms["tolerance"][axes] + np.abs(mean[axes])
            own_matrices[BRAKING, :m, :n] = K
            own_matrices[HOLDING, :m, :n] = K * is_known * (not (has_levels or terms["delay"]))
            if holds and usage and not (can_coast and usage == _USAGES[0]):
                usage /= 1.0 if layout.is_linear else _BOXED
                hold = min(holds, key=lambda each: (max(each.usage, usage), each.width))
                own_matrices[HOLDING, :m, :n] = hold.gains
                own_matrices[STEP:, : n + m, : n + m] = hold.responses
                backup["is_held"][columns] = np.r_[hold.responses[0, :n].any(axis=1), [True] * m]
                point -= np.linalg.lstsq(np.c_[rest.A - np.eye(n), rest.B], mean[axes])[0]
                slow = _SLOW * layout.step_radii[axes] + terms["tolerance"][axes]
            backup["rest"][columns] = point
            backup["slow"][axes] = np.where(rest.braked, slow, math.inf)
            reserve = RESERVE * layout.step_radii[axes]
            is_on_bound = (np.abs(model.bounds[axes].T - point[:n]) < reserve).any(axis=0)
            backup["reserve"][axes] = reserve * ~(is_on_bound & K.any(axis=0))


def _rest(plant: Plant, state: Array) -> _Rest:
    """Near a state, for as many of the states as can stand still."""
    start = np.r_[state, plant.model.actions.idle[list(plant.robot.inputs)]]
    changing = np.flatnonzero(plant.jacobian(start).any(axis=1)).tolist()
    choices = [*range(plant.count)], changing, *plant.movers()
    found = (plant.find_rest(rows, start) for rows in choices)
    point = next((point for point, is_found in found if is_found), plant.rest).copy()
    A, B = plant.step_matrices(point, list(range(plant.count)))
    changes = plant.model.dt * np.abs(plant.rates(point)[0])
    rounding, (low, high) = ACTION_ROUNDING * np.abs(B).sum(axis=1), plant.bounds[: plant.count].T
    point[: plant.count] = point[: plant.count].clip(low + rounding, high - rounding)
    braked = changes <= ACTION_ROUNDING * np.ptp(plant.workspace[: plant.count], axis=1)
    return _Rest(point, braked, A, B)


def _braking_gains(layout: Layout, plant: Plant, rest: _Rest, effort: float) -> Array:
    axes = list(plant.robot.states)
    drift = (rest.A - np.eye(len(axes))) / layout.scales["columns"]["change"][0, axes, None]
    drift = drift[rest.braked]  # zero wherever it could stand
    if not drift.any():
        return np.zeros(rest.B.T.shape)
    Q = drift.T @ drift / effort
    if effort != _EFFORTS[0]:  # the gains may suit only the attitude at which they were found
        Q += np.diag(np.isin(axes, plant.model.angles) * ~drift.any(axis=0))
    return _UNDERSHOOT * np.nan_to_num(steady_gains(_DISCOUNT * rest.A, _DISCOUNT * rest.B, Q))


def _holds(layout: Layout, plant: Plant, rest: _Rest) -> list[_Hold]:
    """Those that keep the robot in one place, each with other weights."""
    is_held = rest.braked & np.c_[rest.A - np.eye(plant.count), rest.B].any(axis=1)
    if not (is_held.any() and is_held[plant.position].all()):
        return []
    A, B = rest.A * np.outer(is_held, is_held), rest.B * is_held[:, None]
    return _holds_of(layout, plant.model.robots.index(plant.robot), A.tobytes(), B.tobytes())


@functools.lru_cache(maxsize=64)
def _holds_of(layout: Layout, index: int, *step: bytes) -> list[_Hold]:
    robot, found = layout.mission.model.robots[index], list[_Hold]()
    axes, n = list(robot.states), len(robot.states)
    A, B = (np.frombuffer(matrix).reshape(n, -1) for matrix in step)
    is_read = layout.reads[:, axes].any(axis=0) | np.isin(axes, layout.positions[index])
    half_gaps = layout.specification.worlds["half_gap"][0, list(robot.inputs)]
    for weights in itertools.product(_HOLDING, _HOLDING[2:] if not is_read.all() else [0.0]):
        K = steady_gains(A, B, np.diag(np.where(is_read, *weights) / layout.sides[axes] ** 2))
        if (own := responses(A, B, K := K * A.any(axis=0))) is None:
            if not found:  # no weights will do better
                break
            continue
        own *= np.r_[np.c_[A, B].any(axis=1), [True] * len(K)][:, None]
        noise = np.abs(K) @ layout.terms["uncertainty"][0, axes]
        radii = own[SUMS - STEP] @ np.r_[layout.step_radii[axes], noise + half_gaps]
        usage, width = (radii[n:] + noise - half_gaps).max(), (radii[:n] / layout.sides[axes]).max()
        found.append(_Hold(K, own, usage, width))
    return found


def _rank_efforts(layout: Layout, parameters: Array) -> list[float]:
    """The sharpest come first, but for those that lose control of the robots more often."""
    if not layout.has_inertia:
        return list(_EFFORTS)
    model, plants = layout.mission.model, layout.plants(parameters)
    rests = [_rest(plant, plant.rest[: plant.count]) for plant in plants]
    worlds = layout.mission.task.build_world()
    positions = [axis for axes in layout.positions for axis in axes]
    times, drawn = np.zeros(_TRIALS), np.tile(parameters, (_TRIALS, 1))

    def failures(effort: float) -> int:
        K, centre = np.zeros((len(model.inputs), layout.count)), np.zeros(len(layout.sides))
        for plant, rest in zip(plants, rests, strict=True):
            axes, channels = plant.robot.states, plant.robot.inputs
            K[np.ix_(channels, axes)] = _braking_gains(layout, plant, rest, effort)
            centre[[*axes, *(layout.count + channel for channel in channels)]] = rest.point
        state, action = np.split(centre, [layout.count])
        states = (model.samples[0][:_TRIALS] + state) / 2
        has_failed, after = np.zeros(_TRIALS, bool), np.empty(states.shape)
        for _ in range(_TRIAL_STEPS):
            actions = action + wrapped(states - state, model.angles) @ K.T
            advance_rows(worlds, states, inputs_of(model.inputs, actions), times, drawn, after)
            states, after = after, states
            beyond = np.delete(layout.beyond_bounds(states), positions, axis=1)
            has_failed |= ~(beyond <= 0).all(axis=1)
        is_moving = (np.abs(states - after) > _SLOW * layout.changes).any(axis=1)
        return int((has_failed | is_moving).sum())

    with np.errstate(all="ignore"):
        return sorted(_EFFORTS, key=failures)
