"""A witness's tail: a last step that is proved for all the times that it may be repeated.

Its box holds every later state. Some states may be *held* by feedback, and stay within the limit
of all their tubes. The rest go wherever the step's input and the disturbance can take them, which
is nowhere under an input that moves nothing.
"""

import math
from typing import NamedTuple

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.systems.enclosure import (
    LARGEST,
    Sweep,
    add_push,
    enclose_path,
    find_rates,
    new_sweeps,
)
from stlt_gym.systems.linearisation import linearise
from stlt_gym.systems.motion import half_range, new_vector, to_input
from stlt_gym.systems.world import World

from .reach import enclose_reach
from .steps import describe_step, prove_throughout
from .tube import ACTION_ROUNDING, Tube, disturbance_radius, sensor_noise
from .witness import Claim, Terms, Witness

AT_REST = 1e-3  # of the tolerance: a change that is no more than an action's rounding
# A robot's matrices: the gains K about its rest and about a path, then its `responses`.
BRAKING, HOLDING, STEP, SUMS, PEAKS = range(5)
_DOUBLINGS = 9  # so 512 powers of the closed loop are summed. The rest is bounded.
MATRICES = PEAKS + _DOUBLINGS + 1
_SETTLED = 0.1  # of a tube's radius, that may be left of the tube with which holding began
_ROUNDS, _INFLATION = 5, 1.05  # of the search for a box that bounds its own nonlinear remainder
_ANYWHERE = LARGEST / 2  # stands for no limit, and is itself within any bound that is infinite


class Hold(NamedTuple):
    is_held: Array  # by state
    matrices: Array  # by robot
    since: int  # the first step with these gains


def responses(A: Array, B: Array, K: Array) -> Array | None:
    """Bounds on (e, K e), where e[k+1] = M e[k] + w + B r and M = A + B K; None if it is unstable.

    They are [A B] itself; the sum over k of |[I; K] M^k [I B]|, which multiplies (w, r); and the
    most of |[I; K] M^k| from k = 0, 1, 2, 4, ... on, which multiplies e[0].
    """
    count, unit = len(A), np.eye(len(A))
    powers, outputs = np.array([unit, A + B @ K]), np.vstack([unit, K])
    with np.errstate(all="ignore"):
        for _ in range(_DOUBLINGS):
            powers = np.concatenate([powers, powers[1:] @ powers[-1]])
    last = np.abs(powers[-1])
    if not (np.isfinite(last).all() and np.abs(np.linalg.eigvals(last)).max() < 0.5):
        return None
    terms, repeats = outputs @ powers[:-1], np.linalg.inv(unit - last)
    sums = np.abs(terms @ np.c_[unit, B]).sum(axis=0)
    peaks = np.maximum.accumulate(np.abs(terms)[::-1])[::-1]
    found = np.zeros((MATRICES - STEP, *sums.shape))
    found[0, :count] = np.c_[A, B]
    found[1] = sums + np.abs(outputs) @ last @ repeats @ sums[:count]
    found[2:, :, :count] = peaks[[0, *2 ** np.arange(_DOUBLINGS)]] + peaks[0] @ last @ repeats
    return found


@inline_kernel
def _peak(world: World, terms: Terms, hold: Hold, index: int, step: int) -> tuple[int, int]:
    """The step whose tube a robot's hold begins with, and which peaks apply to that by now."""
    if not world.robots[index].is_linear or terms.robots[index].is_inexact:
        return step, PEAKS  # earlier steps may have been far from its linearisation
    which = PEAKS
    while which < MATRICES - 1 and step - hold.since >= 1 << (which - PEAKS):
        which += 1
    return hold.since, which


@inner_kernel
def _left_of(world: World, hold: Hold, index: int, radii: Array, which: int, row: int) -> float:
    """The most that a tube with these radii adds to a state or an action, by these peaks."""
    robot, total = world.robots[index], 0.0
    for j in range(robot.states):
        total += hold.matrices[index, which, row, j] * radii[robot.state_axes[j]]
    return total


@inline_kernel
def has_settled(world: World, terms: Terms, hold: Hold, rows: Witness, step: int) -> bool:
    """Whether a later tail would be hardly any narrower."""
    is_settled = True
    for index in range(world.robot_count):
        robot, (since, which) = world.robots[index], _peak(world, terms, hold, index, step)
        is_waiting = robot.is_linear and not terms.robots[index].is_inexact
        for i in range(robot.states * (is_waiting and which < MATRICES - 1)):
            if hold.is_held[robot.state_axes[i]]:
                left = _left_of(world, hold, index, rows.radii[since], which, i)
                is_settled &= left <= _SETTLED * rows.radii[step, robot.state_axes[i]]
    return is_settled


@inner_kernel
def prove_tail(
    world: World,
    terms: Terms,
    hold: Hold,
    claim: Claim,
    rows: Witness,
    tube: Tube | None,
    step: int,
    seconds: float,
    sweep: Sweep,
) -> int:
    """Prove a step's obligations for so long. Returns the robots in doubt.

    The step itself is proved already. It leaves the tail's box in the sweep's `path`.
    """
    doubtful, spare = 0, new_vector()
    describe_step(world, rows, step, sweep)
    sweep.duration, sweep.until = seconds, sweep.time + seconds
    for index in range(world.robot_count):
        robot, is_bounded, is_holding = world.robots[index], True, False
        for channel in robot.input_axes[: robot.inputs]:
            value = to_input(world, channel, rows.actions[step, channel])
            sweep.inputs.low[channel] = sweep.inputs.high[channel] = value
        for axis in robot.state_axes[: robot.states]:
            radius, centre = rows.radii[step, axis], rows.states[step, axis]
            is_known = not claim.is_robust or radius <= terms.residue[axis]
            spare[axis] = radius if is_known else terms.padding[axis]
            sweep.start.low[axis] = centre - radius + spare[axis]
            sweep.start.high[axis] = centre + radius - spare[axis]
            sweep.error[axis] = AT_REST * terms.tolerance[axis]
            is_holding |= hold.is_held[axis] > 0
            for channel in robot.input_axes[: robot.inputs]:  # or the input would not be constant
                is_bounded &= (
                    is_known or hold.is_held[axis] > 0 or not rows.gains[step, channel, axis]
                )
        if tube is not None:  # noqa: SIM102 (on its own, numba leaves the branch out)
            if is_holding:
                is_bounded &= _bound_held(world, terms, hold, index, rows, tube, step, sweep)
        enclose_reach(world, robot, sweep, False)
        if not (is_bounded and find_rates(world, robot, sweep)):
            doubtful |= 1 << index
        for axis in robot.state_axes[: robot.states]:
            sweep.path.low[axis] = max(sweep.path.low[axis] - spare[axis], -_ANYWHERE)
            sweep.path.high[axis] = min(sweep.path.high[axis] + spare[axis], _ANYWHERE)
    return doubtful | prove_throughout(world, terms, sweep, rows.obligations, step)


@inline_kernel
def write_tail(world: World, sweep: Sweep, rows: Witness, step: int) -> None:
    for axis in range(world.states):
        centre = rows.states[step + 1, axis] = rows.states[step, axis]
        radius = max(sweep.path.high[axis] - centre, centre - sweep.path.low[axis])
        rows.radii[step, axis] = rows.radii[step + 1, axis] = radius
    rows.slacks[step] = min(rows.slacks[step], sweep.slack)


@inline_kernel
def _bound_held(
    world: World,
    terms: Terms,
    hold: Hold,
    index: int,
    rows: Witness,
    tube: Tube,
    step: int,
    sweep: Sweep,
) -> bool:
    """Fix a robot's held states in the sweep at their limit, and give its inputs their range.

    All that the responses' own A and B leave out counts as a disturbance. So does the step's drift.
    """
    robot, (since, which) = world.robots[index], _peak(world, terms, hold, index, step)
    n, size, matrices = robot.states, robot.states + robot.inputs, hold.matrices[index]
    inputs, units, sizes, w = new_vector(), new_vector(), new_vector(), new_vector()
    radii, J, state, fits = new_vector(), tube.jacobians[index], rows.states[step], False
    for i in range(n):
        units[i], sizes[i] = 1.0, 0.0 if hold.is_held[robot.state_axes[i]] else _ANYWHERE
    for i in range(n, size):
        channel = robot.input_axes[i - n]
        inputs[channel] = sweep.inputs.low[channel]
        units[i], sizes[i] = half_range(world, channel), 0.0
        noise = sensor_noise(robot, terms, rows.gains[step, channel])
        w[i] = noise + world.half_gap[channel] + ACTION_ROUNDING
    for _ in range(_ROUNDS):
        fits = linearise(
            world, robot, robot.step, state, inputs, sweep.time, tube.tangents, J, sizes, w
        )
        for i in range(n):
            axis = robot.state_axes[i]
            w[i] += disturbance_radius(world, terms, axis) + rows.errors[step, axis]
            w[i] += abs(rows.states[step + 1, axis] - state[axis])
            for j in range(size):
                w[i] += abs(J[i, j] - matrices[STEP, i, j] / units[j]) * sizes[j]
            w[i] = w[i] if hold.is_held[axis] else 0.0
        for i in range(size):
            radii[i] = w[i] * (i >= n)
            for j in range(size):
                radii[i] += matrices[SUMS, i, j] * w[j]
            widest = units[i] * (
                radii[i] + _left_of(world, hold, index, rows.radii[since], PEAKS, i)
            )
            radii[i] += _left_of(world, hold, index, rows.radii[since], which, i)
            fits &= widest <= sizes[i]
            sizes[i] = max(_INFLATION * widest, sizes[i])
        if fits:
            break

    for i in range(n, size):  # the room that an action needs, as in `applied_range`
        channel = robot.input_axes[i - n]
        room = max(radii[i] - 2 * world.half_gap[channel], ACTION_ROUNDING)
        rows.radii[step, world.states + channel] = room
        fits &= abs(rows.actions[step, channel]) + room <= 1
    piece = new_sweeps()[0]
    describe_step(world, rows, step, piece)
    for channel in robot.input_axes[: robot.inputs]:
        sweep.inputs.low[channel] = piece.inputs.low[channel]
        sweep.inputs.high[channel] = piece.inputs.high[channel]
    for i in range(n):
        axis = robot.state_axes[i]
        if hold.is_held[axis]:
            mean = world.dt * (world.push_low[axis] + world.push_high[axis]) / 2
            low, high = state[axis] - radii[i], state[axis] + radii[i]
            piece.start.low[axis], piece.end.low[axis] = low, low - mean
            piece.start.high[axis], piece.end.high[axis] = high, high - mean
    enclose_path(world, robot, piece, terms.rates, 3)
    add_push(world, robot, piece, piece.rates, 0.0, piece.path)
    for axis in robot.state_axes[:n]:
        if hold.is_held[axis]:
            sweep.start.low[axis], sweep.start.high[axis] = (
                piece.path.low[axis],
                piece.path.high[axis],
            )
            sweep.error[axis] = math.inf
    return fits and not terms.robots[index].is_timed
