"""One step of a system with its input held."""

import math

import numpy as np

from .. import limits
from ..compiled import Array, Record, inline_kernel, inner_kernel, scratch
from ..logic.bytecode import run
from .dynamics import DOUBLE_INTEGRATOR, SINGLE_INTEGRATOR, UNICYCLE

new_vector = scratch(limits.STATES + limits.INPUTS)


@inline_kernel
def wrap(angle: float) -> float:
    """The same angle in [-pi, pi)."""
    return angle - math.tau * np.floor(angle / math.tau + 0.5)


@inline_kernel
def to_input(world: Record, index: int, action: float) -> float:
    """One component of an action, clipped to [-1, 1] and mapped onto its input's range."""
    low, high = world.input_low[index], world.input_high[index]
    return (high + low) / 2 + (high - low) / 2 * min(max(np.float64(action), -1.0), 1.0)


def inputs_of(worlds: Array, actions: Array) -> Array:
    """`to_input` on whole actions."""
    low, high = (worlds[0][side][: actions.shape[-1]] for side in ("input_low", "input_high"))
    return (high + low) / 2 + (high - low) / 2 * np.clip(actions, -1, 1)


@inline_kernel
def to_action(world: Record, index: int, value: float) -> float:
    """The inverse of `to_input`, clipped likewise."""
    low, high = world.input_low[index], world.input_high[index]
    return min(max((2 * value - high - low) / (high - low), -1.0), 1.0)


@inner_kernel
def rates_at(world: Record, state: Array, inputs: Array, rates: Array) -> None:
    """The right-hand side of the ODE."""
    signals = new_vector()
    for axis in range(world.states):
        signals[axis] = state[axis]
    for index in range(world.inputs):
        signals[world.states + index] = inputs[index]
    for axis in range(world.states):
        rates[axis] = run(world.code, world.rate_edges[axis], world.rate_edges[axis + 1], signals)


@inline_kernel
def advance(world: Record, state: Array, inputs: Array, dt: float, after: Array) -> None:
    """The state after `dt`: exact for the built-in systems, by RK4 for the rest."""
    if world.kind == SINGLE_INTEGRATOR:
        for axis in range(2):
            after[axis] = state[axis] + dt * inputs[axis]
    elif world.kind == DOUBLE_INTEGRATOR:
        for axis in range(2):
            after[axis] = state[axis] + dt * state[axis + 2] + dt * dt / 2 * inputs[axis]
            after[axis + 2] = state[axis + 2] + dt * inputs[axis]
    elif world.kind == UNICYCLE:
        half_turn = inputs[1] * dt / 2
        chord = inputs[0] * dt * (math.sin(half_turn) / half_turn if half_turn else 1.0)
        heading = state[2] + half_turn
        after[0] = state[0] + chord * math.cos(heading)
        after[1] = state[1] + chord * math.sin(heading)
        after[2] = state[2] + 2 * half_turn
    else:
        _runge_kutta(world, state, inputs, dt, after)


@inner_kernel
def _runge_kutta(world: Record, state: Array, inputs: Array, dt: float, after: Array) -> None:
    probe, slope, total = new_vector(), new_vector(), new_vector()
    substeps = max(math.ceil(dt / world.substep - 1e-9), 1)
    h = dt / substeps
    for axis in range(world.states):
        after[axis] = state[axis]
    for _ in range(substeps):
        for axis in range(world.states):
            probe[axis], total[axis] = after[axis], 0.0
        for weight, reach in ((1.0, 0.5), (2.0, 0.5), (2.0, 1.0), (1.0, 0.0)):
            rates_at(world, probe, inputs, slope)
            for axis in range(world.states):
                total[axis] += weight * slope[axis]
                probe[axis] = after[axis] + reach * h * slope[axis]
        for axis in range(world.states):
            after[axis] += h / 6 * total[axis]
