"""Fitting a tracking controller to a robot, from its equations alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from stlt_gym.compiled import Array
from stlt_gym.logic.expression import signals_in
from stlt_gym.records import Record
from stlt_gym.systems.accuracy import sampled_rates
from stlt_gym.systems.dynamics import Robot
from stlt_gym.systems.motion import inputs_of
from stlt_gym.systems.stepping import TIME, evaluate_equations
from stlt_gym.systems.world import Model

from .steering import HEADING, LINEAR, POINT, STILL, Tracker

_NUDGE = 1e-5  # of a state's or an action's range
_SPEED_SHARE = 0.98  # of a bound on speed
_SWING_SHARE = 0.6  # of the bounds on tilt and the like, which a reversal overshoots
_URGENCIES = (0.3, 1, 3, 10, 30, 100, 1e3, 1e6)  # LQR's weights on velocity, to choose from
_CHOICES = 64  # actions to match a sketch with
_TRIAL_STEPS = 128
_DOUBLINGS = 10  # so LQR looks a thousand steps ahead


@dataclass
class _Plant:
    """One robot as a function of rows of its states and then its actions."""

    model: Model
    robot: Robot
    position: list[int]  # among its own states
    others: Mapping[str, float]

    @classmethod
    def of(cls, model: Model, robot: Robot, position: list[int], parameters: Array) -> "_Plant":
        others = {TIME: 0.0} | dict(zip(model.parameter_names, parameters.tolist(), strict=True))
        return cls(model, robot, [robot.states.index(axis) for axis in position], others)

    def __post_init__(self) -> None:
        actions = np.tile([-1.0, 1.0], (len(self.robot.inputs), 1))
        self.count = len(self.robot.states)
        self.bounds = np.vstack([self.model.bounds[list(self.robot.states)], actions])
        self.workspace = np.vstack([self.model.workspace[list(self.robot.states)], actions])

    def rates(self, points: Array) -> Array:
        points = np.atleast_2d(points)
        states, (low, high) = points[:, : self.count], self.model.inputs[list(self.robot.inputs)].T
        inputs = inputs_of(np.c_[low, high], points[:, self.count :])
        sides = evaluate_equations(self.robot.system, states, inputs, self.others)
        return (sides - states) / self.model.dt if self.robot.system.is_discrete else sides

    def jacobian(self, point: Array) -> Array:
        nudges = np.diag(_NUDGE * np.ptp(self.workspace, axis=1))
        change = self.rates(point + nudges) - self.rates(point - nudges)
        return np.nan_to_num(change.T / (2 * np.diag(nudges)))

    def movers(self) -> list[int]:
        """The states that the position depends on, and those that the inputs can upset."""
        system, found = self.robot.system, set(self.position)
        reads = [{s.name for s in signals_in(side)} for side in system.equations.values()]
        found |= {index for index, names in enumerate(reads) if names & set(system.inputs)}
        for _ in system.states:
            names = set().union(*(reads[index] for index in found))
            found |= {index for index, name in enumerate(system.states) if name in names}
        return sorted(found)


def calibrate(model: Model, robot: Robot, position: list[int], parameters: Array) -> Record:
    """The CONTROLLER that suits a robot. `position` is in the mission's axes."""
    plant = _Plant.of(model, robot, position, parameters)
    controller, dimensions = np.zeros(1, Tracker.dtype)[0], len(position)
    controller["dimensions"], controller["position"][:dimensions] = dimensions, position
    controller["kind"], controller["response"] = POINT if position else STILL, model.dt
    rates = np.nan_to_num(sampled_rates(model, robot, model.samples[0][:, robot.states]))
    controller["speeds"][:dimensions] = np.abs(rates[:, plant.position]).max(axis=0)
    rest, is_steady = _find_rest(plant)
    controller["rest"][: len(rest)] = rest
    with np.errstate(all="ignore"):
        if dimensions == 2 and _fit_heading(plant, controller):
            controller["kind"] = HEADING
        elif position and is_steady and _fit_linear(plant, rest, controller):
            controller["kind"] = LINEAR
    return controller


def match_actions(
    model: Model, robot: Robot, position: list[int], parameters: Array, path: Array, rest: Array
) -> Array:
    """For each step of a path of the robot's states, the action that moves it most nearly so."""
    plant, rng = _Plant.of(model, robot, position, parameters), np.random.default_rng(0)
    choices = np.vstack([rest, rng.uniform(-1, 1, (_CHOICES, len(rest)))])
    points = np.hstack(
        [path[:-1].repeat(len(choices), axis=0), np.tile(choices, (len(path) - 1, 1))]
    )
    rates = plant.rates(points).reshape(len(path) - 1, len(choices), -1)
    errors = (rates - np.diff(path, axis=0)[:, None] / model.dt)[..., plant.position]
    return choices[np.nan_to_num(np.linalg.norm(errors, axis=2), nan=np.inf).argmin(axis=1)]


def _find_rest(plant: _Plant) -> tuple[Array, bool]:
    """States and actions at which it stands still, by Newton's method, and whether it does."""
    low, high = plant.workspace.T
    point, movers = np.clip(0.0, low, high), plant.movers()
    point[plant.position] = (low + high)[plant.position] / 2
    free = [*(row for row in movers if row not in plant.position), *range(plant.count, len(low))]
    for _ in range(8):
        error, slopes = plant.rates(point)[0, movers], plant.jacobian(point)[movers] * (high - low)
        if not np.isfinite(error).all():
            return point, False
        if (np.abs(error) <= 1e-9 * np.abs(slopes).sum(axis=1)).all():
            return np.where(np.abs(point) < 1e-9, 0.0, point), True
        point[free] -= np.linalg.lstsq(slopes[:, free], error, rcond=1e-8)[0] * (high - low)[free]
        point = np.clip(point, low, high)
    return point, False


def _fit_linear(plant: _Plant, rest: Array, controller: Tracker) -> bool:
    count, position, dt = plant.count, plant.position, plant.model.dt
    inner = [row for row in plant.movers() if row not in position]
    actions, dimensions = list(range(count, len(rest))), len(position)
    slopes, free = plant.jacobian(rest), [*inner, *actions]
    # Steady motion: the inner states keep their values, and the position has a given rate.
    ranges = np.ptp(plant.workspace, axis=1)
    system = slopes[np.ix_([*position, *inner], free)] * ranges[free]
    wanted = np.hstack(
        [np.eye(len(system), dimensions), -slopes[np.ix_([*position, *inner], position)]]
    )
    steady = np.linalg.lstsq(system, wanted, rcond=1e-9)[0]
    if not np.abs(system @ steady - wanted)[:, :dimensions].max() < 1e-5:
        return False
    steady = np.round(steady * ranges[free, None], 9)
    by_velocity = steady[:, :dimensions]
    room = _SPEED_SHARE * (plant.bounds - rest[:, None]) * [-1, 1]
    room[actions] /= _SPEED_SHARE
    speeds = (room[free].min(axis=1)[:, None] / np.abs(by_velocity)).min(axis=0, initial=np.inf)
    if not (speeds > 0).all():
        return False
    controller["by_velocity"][free, :dimensions] = by_velocity
    controller["by_position"][free, :dimensions] = steady[:, dimensions:]
    controller["origin"][:dimensions], controller["room"][: len(room)] = rest[position], room
    controller["speeds"][:dimensions] = np.minimum(speeds, 2 * controller["speeds"][:dimensions])
    controller["acceleration"] = controller["slew"] = math.inf
    if not inner:
        return True

    generator = np.zeros((len(free), len(free)))
    generator[: len(inner)] = dt * slopes[np.ix_(inner, free)]
    is_map = plant.robot.system.is_discrete
    step = (np.eye(len(free)) + generator if is_map else scipy.linalg.expm(generator))[: len(inner)]
    velocity = np.linalg.pinv(by_velocity[: len(inner)] / ranges[inner, None]) / ranges[inner]
    limits = np.where(by_velocity.any(axis=1), np.inf, _SWING_SHARE * room[free].min(axis=1))
    limits[len(inner) :] = room[actions].min(axis=1)
    loop = _VelocityLoop(step, by_velocity, velocity, ranges[inner], limits, dt)
    tunings = loop.tune()
    if not tunings:
        return False
    top, trip = controller["speeds"][:dimensions], ranges[position] / 3
    best = min(tunings, key=lambda tuning: tuning.travel_time(top, trip))
    controller["gains"][np.ix_(range(len(actions)), inner)] = best.gains
    controller["velocity"][np.ix_(range(dimensions), inner)] = velocity
    controller["slew"][:dimensions] = best.slew
    controller["acceleration"][:dimensions] = best.acceleration
    controller["lag"], controller["response"] = best.lag + dt / 2, best.response
    return True


@dataclass
class _Tuning:
    gains: Array
    slew: Array
    acceleration: Array
    lag: float
    response: float

    def travel_time(self, top: Array, trip: Array) -> float:
        speed = np.minimum(top, np.sqrt(self.acceleration * trip))
        return float((trip / speed + speed / self.acceleration).max()) + self.response


@dataclass
class _VelocityLoop:
    """The states other than position, linearised: what LQR has to bring to a given velocity."""

    step: Array  # the next states, from the states and actions
    by_velocity: Array
    velocity: Array
    ranges: Array
    limits: Array
    dt: float

    def tune(self) -> list[_Tuning]:
        """Gains for each weight on velocity, and what they do under a lasting error of velocity."""
        count, velocity = len(self.step), self.velocity
        a, b, steady = self.step[:, :count], self.step[:, count:], self.by_velocity[:count]
        urgencies = np.where(steady.any(axis=1), np.array(_URGENCIES)[:, None], 1.0)
        gains = _lqr(a, b, (urgencies * (2 / self.ranges) ** 2)[:, None] * np.eye(count))
        # The command is the velocity plus 1, so the feedback and the step are affine in the state.
        pull, push = gains @ (steady @ velocity - np.eye(count)), gains @ steady
        drive = b @ self.by_velocity[count:]
        carry, kick = a + drive @ velocity + b @ pull, drive + b @ push
        states = np.zeros((1, *kick.shape))
        while len(states) < _TRIAL_STEPS:  # each round doubles the steps
            states = np.concatenate([states, carry @ states + kick])
            carry, kick = carry @ carry, carry @ kick + kick
        peaks = np.abs(np.concatenate([states, pull @ states + push], axis=2)).max(axis=0)
        gained = np.diff(np.diagonal(velocity @ states, axis1=2, axis2=3), axis=0) / self.dt
        finals, slews = gained[-1], (self.limits[:, None] / peaks).min(axis=1)
        slews = slews.clip(max=self.limits[count:].min() / np.abs(self.by_velocity[count:]).max(0))
        lags = self.dt * (1 - gained / finals).sum(axis=0).max(axis=1).clip(min=0)
        is_settled = (finals > 0) & (np.abs(gained[-20:] / finals - 1) < 0.1).all(axis=0)
        return [
            _Tuning(
                gains[k], slews[k], slews[k] * finals[k], lags[k], 2 / finals[k].min() + 2 * lags[k]
            )
            for k in np.flatnonzero((is_settled & np.isfinite(slews)).all(axis=1))
        ]


def _lqr(a: Array, b: Array, weights: Array) -> Array:
    """Gains for a stack of weights, by doubling. scipy's solver takes a millisecond for each."""
    cost, reach, unit = weights, b @ b.T + 0 * weights, np.eye(len(a))
    power = a + 0 * weights
    try:
        for _ in range(_DOUBLINGS):
            shrink = np.linalg.inv(unit + reach @ cost)
            back = power.swapaxes(1, 2)
            cost, reach = cost + back @ cost @ shrink @ power, reach + power @ shrink @ reach @ back
            power = power @ shrink @ power
        return np.linalg.solve(np.eye(b.shape[1]) + b.T @ cost @ b, b.T @ cost @ a)
    except np.linalg.LinAlgError:  # some state can neither be steered nor settle
        return np.full((len(weights), *b.T.shape), np.nan)


def _fit_heading(plant: _Plant, controller: Tracker) -> bool:
    """Whether it travels along a heading that its inputs turn, like a unicycle or a car."""
    count, position, (low, high) = plant.count, plant.position, plant.workspace.T
    inner = [row for row in plant.movers() if row not in position]
    if not 1 <= len(inner) <= 2:
        return False
    for heading, throttle in ((row, throttle) for throttle in (0.0, 0.5) for row in inner):
        probe = low + 0.8 * (high - low)
        probe[heading], probe[count:] = 0.0, throttle
        unit = np.eye(len(probe))
        travel = plant.rates(probe + np.outer([0, 0.7, 2.1], unit[heading]))[:, position] @ [1, 1j]
        turned = np.angle(travel[1] / travel[0]) / 0.7
        if (
            abs(abs(turned) - 1) < 0.01
            and abs(travel[2] / travel[0] - np.exp(2.1j * turned)) < 0.01
        ):
            break
    else:
        return False
    sign, forward = round(turned), travel[0] / abs(travel[0])
    # A slip angle is no part of the heading.
    offset = (
        round(np.angle(forward) / (math.pi / 2)) * math.pi / 2 if throttle else np.angle(forward)
    )
    speed_rows = [row for row in inner if row != heading]
    factor = abs(travel[0]) / probe[speed_rows[0]] if speed_rows else 1.0

    def drive_and_turn(points: Array) -> Array:
        rates = plant.rates(points)
        speed = (rates[:, position] @ [1, 1j] * np.exp(-1j * offset)).real
        drive = factor * rates[:, speed_rows[0]] if speed_rows else speed
        return np.array([drive, sign * rates[:, heading]])

    def effects(point: Array) -> Array:
        """Of each action, from one end of its range to the other."""
        middle = point * (1 - unit[count:])
        return (drive_and_turn(middle + unit[count:]) - drive_and_turn(middle - unit[count:])) / 2

    mixing, slower = effects(probe), probe.copy()
    slower[speed_rows or slice(count, None)] /= 2
    is_car = np.abs(effects(slower)[1]).sum() < 0.9 * np.abs(mixing[1]).sum()
    if is_car and throttle:  # its throttle turns it too, but only through the steering
        mixing[1, np.abs(mixing[0]).argmax()] = 0.0
    mixing[1] /= abs(travel[0]) if is_car else 1.0
    idle = np.where(np.arange(len(probe)) < count, probe, 0.0)
    idle[speed_rows] = 0.0
    drift, (drive, turn) = drive_and_turn(idle)[:, 0], np.abs(mixing).sum(axis=1)
    if not turn > 1e-9 or (speed_rows and not drive > 1e-9):
        return False
    mixer = np.round(np.linalg.pinv(mixing, rcond=1e-6), 12)
    controller["mixer"][: len(mixer)], controller["rest"][count : len(probe)] = (
        mixer,
        -mixer @ drift,
    )
    controller["heading"], controller["heading_map"] = plant.robot.states[heading], (sign, offset)
    controller["turn"], controller["is_car"], controller["speed_axis"] = turn, is_car, -1
    controller["speed_range"] = drift[0] - drive, drift[0] + drive
    controller["acceleration"], controller["response"] = math.inf, 1.5 * plant.model.dt
    if speed_rows:
        controller["speed_axis"], controller["speed_factor"] = (
            plant.robot.states[speed_rows[0]],
            factor,
        )
        span = np.sort(factor * plant.workspace[speed_rows[0]])
        controller["speed_range"] = span + (1 - _SPEED_SHARE) * np.ptp(span) * np.array([1, -1])
        controller["speed_range"][0] *= span[0] != 0
        controller["acceleration"], controller["lag"] = drive, plant.model.dt / 2
        controller["response"] = 3 * plant.model.dt
    controller["speeds"] = controller["speed_range"][1]
    return True
