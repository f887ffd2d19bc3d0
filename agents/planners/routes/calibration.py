"""Fitting a tracking controller to a robot, from its equations alone."""

import math
from dataclasses import dataclass

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.records import Record
from stlt_gym.systems.accuracy import sampled_rates

from ..plant import Plant
from ..riccati import steady_gains
from . import tuning
from .steering import HEADING, LINEAR, POINT, STILL, Tracker

_TRIAL_STEPS, _SETTLED = 128, 20  # of a step response, and at its end that must be steady
_TURNS = 0.0, 0.7, 2.1  # radians: any headings that are not alike by symmetry
_PROBE = 0.8  # of each range: any point at which a vehicle is under way


def calibrate(plant: Plant) -> Record:
    """The Tracker that suits a robot."""
    model, robot = plant.model, plant.robot
    position = [robot.states[own] for own in plant.position]
    controller, dimensions = np.zeros(1, Tracker.dtype)[0], len(position)
    controller["dimensions"], controller["position"][:dimensions] = dimensions, position
    controller["kind"], controller["response"] = POINT if position else STILL, model.dt
    rates = np.nan_to_num(sampled_rates(model, robot, model.samples[0][:, robot.states]))
    controller["speeds"][:dimensions] = np.abs(rates[:, plant.position]).max(axis=0)
    controller["rest"][: len(plant.rest)] = plant.rest
    with np.errstate(all="ignore"):
        for movers, rest, is_steady in plant.rests:
            inner = [row for row in movers if row not in plant.position]
            fitted = np.array([controller])[0]
            if dimensions == 2 and _fit_heading(plant, inner, fitted):
                fitted["kind"] = HEADING
                return fitted
            if position and is_steady and _fit_linear(plant, inner, rest, fitted):
                fitted["kind"], fitted["rest"][: len(rest)] = LINEAR, rest
                return fitted
    return controller


def match_actions(plant: Plant, path: Array, rest: Array) -> Array:
    """For each step of a path of the robot's states, the action that moves it most nearly so."""
    drawn = np.random.default_rng(0).uniform(-1, 1, (tuning.MATCHED_ACTIONS, len(rest)))
    choices = np.vstack([rest, drawn])
    points = np.c_[path[:-1].repeat(len(choices), axis=0), np.tile(choices, (len(path) - 1, 1))]
    rates = plant.rates(points).reshape(len(path) - 1, len(choices), -1)
    errors = (rates - np.diff(path, axis=0)[:, None] / plant.model.dt)[..., plant.position]
    return choices[np.nan_to_num(np.linalg.norm(errors, axis=2), nan=np.inf).argmin(axis=1)]


def _fit_linear(plant: Plant, inner: list[int], rest: Array, controller: Tracker) -> bool:
    """Whether LQR about its rest can move it at any velocity. `inner` are its other states."""
    count, position, dt = plant.count, plant.position, plant.model.dt
    actions, dimensions = list(range(count, len(rest))), len(position)
    slopes, free = plant.jacobian(rest), [*inner, *actions]
    # Steady motion: the inner states keep their values, and the position has a given rate.
    ranges = np.ptp(plant.workspace, axis=1)
    moving = slopes[[*position, *inner]]
    system = moving[:, free] * ranges[free]
    wanted = np.hstack([np.eye(len(system), dimensions), -moving[:, position]])
    steady = np.linalg.lstsq(system, wanted, rcond=1e-9)[0]
    if not np.abs(system @ steady - wanted)[:, :dimensions].max() < 1e-5:
        return False
    steady = np.round(steady * ranges[free, None], 9)
    by_velocity = steady[:, :dimensions]
    room = tuning.SPEED_SHARE * (plant.bounds - rest[:, None]) * [-1, 1]
    room[actions] /= tuning.SPEED_SHARE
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

    step = np.hstack(plant.step_matrices(rest, inner))
    velocity = np.linalg.pinv(by_velocity[: len(inner)] / ranges[inner, None]) / ranges[inner]
    limits = np.where(by_velocity.any(axis=1), np.inf, tuning.SWING_SHARE * room[free].min(axis=1))
    limits[len(inner) :] = room[actions].min(axis=1)
    loop = _VelocityLoop(step, by_velocity, velocity, ranges[inner], limits, dt)
    tunings = loop.tune()
    if not tunings:
        return False
    top, trip = controller["speeds"][:dimensions], ranges[position] / 3
    best = min(tunings, key=lambda each: each.travel_time(top, trip))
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
        urgencies = np.where(steady.any(axis=1), np.array(tuning.URGENCIES)[:, None], 1.0)
        gains = -np.array(
            [steady_gains(a, b, np.diag(row)) for row in urgencies * (2 / self.ranges) ** 2]
        )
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
        is_settled = (finals > 0) & (np.abs(gained[-_SETTLED:] / finals - 1) < 0.1).all(axis=0)
        responses = 2 / finals.min(axis=1) + 2 * lags
        return [
            _Tuning(gains[k], slews[k], slews[k] * finals[k], lags[k], responses[k])
            for k in np.flatnonzero((is_settled & np.isfinite(slews)).all(axis=1))
        ]


def _fit_heading(plant: Plant, inner: list[int], controller: Tracker) -> bool:
    """Whether it travels along a heading that its inputs turn, like a unicycle or a car."""
    count, position, (low, high) = plant.count, plant.position, plant.workspace.T
    if not 1 <= len(inner) <= 2:
        return False
    for heading, throttle in ((row, throttle) for throttle in (0.0, 0.5) for row in inner):
        probe = low + _PROBE * (high - low)
        probe[heading], probe[count:] = 0.0, throttle
        unit = np.eye(len(probe))
        travel = plant.rates(probe + np.outer(_TURNS, unit[heading]))[:, position] @ [1, 1j]
        turned = np.sign(np.angle(travel[1] / travel[0]))
        if turned and np.allclose(travel / travel[0], np.exp(1j * turned * np.array(_TURNS)), 0.01):
            break
    else:
        return False
    sign, offset = round(turned), np.angle(travel[0] / abs(travel[0]))
    if throttle:  # a slip angle is no part of the heading
        offset = round(offset / (math.pi / 2)) * math.pi / 2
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
    controller["mixer"][: len(mixer)] = mixer
    controller["rest"][count : len(probe)] = -mixer @ drift
    controller["heading"], controller["heading_map"] = plant.robot.states[heading], (sign, offset)
    controller["turn"], controller["is_car"], controller["speed_axis"] = turn, is_car, -1
    controller["speed_range"] = drift[0] - drive, drift[0] + drive
    controller["acceleration"], controller["response"] = math.inf, tuning.RESPONSE * plant.model.dt
    if speed_rows:
        controller["speed_axis"] = plant.robot.states[speed_rows[0]]
        controller["speed_factor"] = factor
        span = np.sort(factor * plant.workspace[speed_rows[0]])
        inset = (1 - tuning.SPEED_SHARE) * np.ptp(span)
        controller["speed_range"] = span[0] + inset, span[1] - inset
        controller["speed_range"][0] *= span[0] != 0
        controller["acceleration"], controller["lag"] = drive, plant.model.dt / 2
        controller["response"] = 2 * tuning.RESPONSE * plant.model.dt
    controller["speeds"] = controller["speed_range"][1]
    return True
