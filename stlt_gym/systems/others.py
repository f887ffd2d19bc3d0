"""Agents that someone else drives: their model, and how the built-in environment moves them."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..compiled import Array
from ..errors import MissionError
from ..limits import ROBOTS, STATES
from ..logic.expression import Expression, Number, evaluate
from .dynamics import Ode, Robot
from .motion import advance_rows
from .regions import arc
from .stepping import TIME
from .travel import rate_bounds
from .world import Model, build_world

_WANDER = 2.0  # seconds for which an input is held, on average
_RESTRAINT = (0.5, 0.0)  # shares of an input that are tried, where all of it would break a bound


@dataclass(frozen=True, eq=False)
class Others:
    model: Model  # of them alone, with their own inputs
    start: Array
    behaviours: Mapping[int, Expression]  # by input

    def beside(self, ours: Model) -> Model:
        """A model in which their states follow ours. All their motion is a disturbance there."""
        count, theirs = len(ours.state_names), self.model
        if count + len(self.start) > STATES or len([*ours.robots, *theirs.robots]) > ROBOTS:
            raise MissionError(f"The limit is {ROBOTS} robots and others, with {STATES} states.")
        robots = [
            Robot(
                robot.name,
                Ode(dict.fromkeys(robot.system.states, Number(0.0)), (), robot.system.angles),
                tuple(count + axis for axis in robot.states),
                (),
                tuple(count + axis for axis in robot.position),
            )
            for robot in theirs.robots
        ]
        return replace(
            ours,
            robots=[*ours.robots, *robots],
            state_names=(*ours.state_names, *theirs.state_names),
            bounds=np.vstack([ours.bounds, np.full(theirs.bounds.shape, [-np.inf, np.inf])]),
            workspace=np.vstack([ours.workspace, theirs.workspace]),
            disturbance=np.vstack([ours.disturbance, rate_bounds(theirs)]),
            sensor_error=np.r_[ours.sensor_error, theirs.sensor_error],
        )

    @functools.cached_property
    def worlds(self) -> Array:
        """To be copied."""
        return build_world(self.model, {}, (), 0)

    def wander(self, held: Array, rng: np.random.Generator) -> None:
        """Now and then, draw an input anew. One that is NaN is drawn now."""
        chances, shares = rng.random((2, len(held)))
        is_due = np.isnan(held) | (chances < self.model.dt / _WANDER)
        low, high = self.model.inputs.T
        held[is_due] = (low + shares * (high - low))[is_due]

    def move(
        self,
        worlds: Array,
        names: Sequence[str],
        states: Array,
        held: Array,
        times: Array,
        parameters: Array,
    ) -> Array:
        """Their next states, from rows of all the mission's. They keep their bounds if they can."""
        model, inputs = self.model, held.copy()
        values = dict(zip(names, states.T, strict=True))
        values |= zip(model.parameter_names, parameters.T, strict=True)
        for channel, behaviour in self.behaviours.items():
            inputs[:, channel] = evaluate(behaviour, {TIME: times} | values)
        for row, channel in np.argwhere(np.isnan(inputs))[:1]:
            raise MissionError(
                f"The behaviour of {model.input_names[channel]}, {self.behaviours[channel]}, is "
                f"undefined at t = {times[row]:g} s. Look for a division by zero, or a root or "
                "logarithm of a negative number."
            )
        inputs, idle = inputs.clip(*model.inputs.T), np.clip(0.0, *model.inputs.T)
        own = np.ascontiguousarray(states[:, -len(model.state_names) :])
        after, low, high = np.empty(own.shape), *np.tile(model.bounds.T[:, None], (1, len(own), 1))
        for axis in model.angles:  # its bounds are those of the turn that it is in
            first, last = arc(*model.bounds[axis])
            low[:, axis], high[:, axis] = -np.inf, np.inf
            if last - first < math.tau:
                shift = math.tau * np.rint((own[:, axis] - (first + last) / 2) / math.tau)
                low[:, axis], high[:, axis] = first + shift, last + shift
        low, high = np.minimum(low, own), np.maximum(high, own)  # one put outside does not jump in
        advance_rows(worlds, own, inputs, times, parameters, after)
        for share in _RESTRAINT:
            if not (is_outside := (after < low) | (after > high)).any():
                break
            for robot in model.robots:
                place = np.ix_(is_outside[:, robot.states].any(axis=1), robot.inputs)
                inputs[place] = (idle + share * (inputs - idle))[place]
                held[place] = np.nan
            advance_rows(worlds, own, inputs, times, parameters, after)
        return after.clip(low, high)
