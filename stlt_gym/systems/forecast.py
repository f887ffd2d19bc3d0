"""How far from its forecast a robot may be, when the next input takes effect."""

import numpy as np

from ..compiled import Array, kernel
from ..logic.interval import bound_jumps
from .enclosure import Sweep, image_of
from .world import SPAN, STATE, Model, copy_worlds


def forecast_errors(worlds: Array, model: Model, errors: Array, push: Array, steps: int) -> Array:
    """Bounds on a forecast's error, 0 to `steps` ahead of a measurement with these `errors`.

    They hold while the true state is within the bounds, and each step ends within `push` of the
    model's.
    """
    worlds, sweeps, bounds = copy_worlds(worlds), np.zeros(1, Sweep.dtype), [errors]
    sweep, box = sweeps[0], model.bounds.copy()
    box[model.angles], sweep["until"] = (-np.inf, np.inf), model.horizon + steps * model.dt
    sweep["inputs"]["low"][: len(model.inputs)] = model.inputs[:, 0]
    sweep["inputs"]["high"][: len(model.inputs)] = model.inputs[:, 1]
    for _ in range(steps):
        sweep["start"]["low"][: len(box)] = box[:, 0] - bounds[-1]
        sweep["start"]["high"][: len(box)] = box[:, 1] + bounds[-1]
        _spread_errors(worlds, sweeps, grown := bounds[-1].copy())
        bounds.append(grown + push)
    return np.array(bounds)


@kernel
def _spread_errors(worlds: Array, sweeps: Array, errors: Array) -> None:
    """From how far apart two states in the sweep's start are, to how far they are a step later."""
    world, sweep, slots = worlds[0], sweeps[0], worlds[0].tape.slots
    for robot in world.robots[: world.robot_count]:
        axes, step = robot.state_axes[: robot.states], robot.step
        slots[SPAN].low = slots[SPAN].high = world.dt / step.repeats
        for _ in range(step.repeats):
            image_of(world, robot, step, sweep.inputs, sweep.start, 0.0, sweep.until, sweep.start)
            for axis in axes:
                slots[STATE + axis].extra = errors[axis]
            bound_jumps(world.tape, step.begin, step.end)
            for row in range(robot.states):
                errors[axes[row]] = slots[step.results[row]].extra
