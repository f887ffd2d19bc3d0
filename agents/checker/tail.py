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
from stlt_gym.systems.motion import half_range, mean_push, new_vector, to_input
from stlt_gym.systems.world import World

from .reach import enclose_reach
from .steps import applied_range, describe_step, prove_throughout
from .tube import ACTION_ROUNDING, Tube, disturbance_radius, sensor_noise
from .witness import Claim, Terms, Witness

AT_REST = 1e-3  # of the tolerance: a change that is no more than an action's rounding
# A robot's matrices: the gains K about its rest and about a path, then its `responses`.
BRAKING, HOLDING, STEP, SUMS, PEAKS = range(5)
_DOUBLINGS = 9  # so 512 powers of the closed loop are summed. The rest is bounded.
MATRICES = PEAKS + _DOUBLINGS + 1
_SETTLED = 0.1  # of a tube's radius, that may be left of the tube with which holding began
_ROUNDS, _INFLATION = 8, 1.05  # of the search for a box that bounds its own nonlinear remainder
_ANYWHERE = LARGEST / 2  # stands for no limit, and is itself within any bound that is infinite


class Hold(NamedTuple):
    is_held: Array  # by state
    matrices: Array  # by robot
    since: int  # the step from which the path has been slow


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


@inner_kernel
def _transient(world: World, hold: Hold, index: int, rows: Witness, step: int, row: int) -> float:
    """The most that is left, from a step on, of the tube with which holding began."""
    robot, total, which = world.robots[index], 0.0, PEAKS
    while which < MATRICES - 1 and step - hold.since >= 1 << (which - PEAKS):
        which += 1
    for j in range(robot.states):
        total += hold.matrices[index, which, row, j] * rows.radii[hold.since, robot.state_axes[j]]
    return total


@inline_kernel
def has_settled(world: World, hold: Hold, rows: Witness, step: int) -> bool:
    """Whether a later tail would be hardly any narrower."""
    is_settled = True
    for index in range(world.robot_count):
        for i, axis in enumerate(world.robots[index].state_axes[: world.robots[index].states]):
            if hold.is_held[axis] and step - hold.since < 1 << (_DOUBLINGS - 1):
                left = _transient(world, hold, index, rows, step, i)
                is_settled &= left <= _SETTLED * rows.radii[step, axis]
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

    All that the responses' own A and B leave out counts as a disturbance w, and so does the step's
    drift. Since holding began, the path has been near this step's: within `sizes`, tube and all.
    Between two points there, the remainder of the linearisation is at most twice that from here.
    """
    robot, matrices, J = world.robots[index], hold.matrices[index], tube.jacobians[index]
    n, size, state, fits = robot.states, robot.states + robot.inputs, rows.states[step], False
    inputs, units, sizes, pushes = new_vector(), new_vector(), new_vector(), new_vector()
    radii, w = new_vector(), new_vector()
    for i, axis in enumerate(robot.state_axes[:n]):
        units[i], sizes[i], error = 1.0, 0.0 if hold.is_held[axis] else _ANYWHERE, 0.0
        for row in range(hold.since, step + 1):
            sizes[i] = max(
                sizes[i], abs(rows.states[row, axis] - state[axis]) + rows.radii[row, axis]
            )
            error = max(error, rows.errors[row, axis])
        drift = abs(rows.states[step + 1, axis] - state[axis])
        pushes[i] = disturbance_radius(world, terms, axis, math.inf) + error + drift
    for i, channel in enumerate(robot.input_axes[: robot.inputs], n):
        inputs[channel] = sweep.inputs.low[channel]
        units[i] = half_range(world, channel)
        sizes[i] = 0.0
        action = rows.actions[step, channel]
        noise = sensor_noise(robot, terms, rows.gains[step, channel])
        for row in range(hold.since, step + 1):
            low, high = applied_range(world, rows, row, channel)
            sizes[i] = max(sizes[i], units[i] * max(high - action, action - low))
        w[i] = noise + world.half_gap[channel] + ACTION_ROUNDING
    for _ in range(_ROUNDS):
        fits = linearise(
            world, robot, robot.step, state, inputs, sweep.time, tube.tangents, J, sizes, w
        )
        for i in range(n):
            w[i] = 2 * w[i] + pushes[i]
            for j in range(size):
                w[i] += abs(J[i, j] - matrices[STEP, i, j] / units[j]) * sizes[j]
            w[i] = w[i] if hold.is_held[robot.state_axes[i]] else 0.0
        for i in range(size):
            radii[i] = w[i] * (i >= n) + _transient(world, hold, index, rows, step, i)
            for j in range(size):
                radii[i] += matrices[SUMS, i, j] * w[j]
            fits &= units[i] * radii[i] <= sizes[i]
            sizes[i] = max(_INFLATION * units[i] * radii[i], sizes[i])
        if fits:
            break

    for i, channel in enumerate(robot.input_axes[: robot.inputs], n):
        room = max(radii[i] - 2 * world.half_gap[channel], ACTION_ROUNDING)  # as in `applied_range`
        rows.radii[step, world.states + channel] = room
        fits &= abs(rows.actions[step, channel]) + room <= 1
    piece = new_sweeps()[0]
    describe_step(world, rows, step, piece)
    for channel in robot.input_axes[: robot.inputs]:
        sweep.inputs.low[channel] = piece.inputs.low[channel]
        sweep.inputs.high[channel] = piece.inputs.high[channel]
    for i, axis in enumerate(robot.state_axes[:n]):
        if hold.is_held[axis]:
            mean = mean_push(world, axis)
            low, high = state[axis] - radii[i], state[axis] + radii[i]
            piece.start.low[axis], piece.end.low[axis] = low, low - mean
            piece.start.high[axis], piece.end.high[axis] = high, high - mean
    for axis in robot.state_axes[:n]:  # that of this step says nothing of later ones
        piece.push_bound[axis] = math.inf
    enclose_path(world, robot, piece, terms.rates, 3)
    add_push(world, robot, piece, piece.rates, 0.0, piece.path)
    for axis in robot.state_axes[:n]:
        if hold.is_held[axis]:
            sweep.start.low[axis], sweep.error[axis] = piece.path.low[axis], math.inf
            sweep.start.high[axis] = piece.path.high[axis]
    return fits and not terms.robots[index].is_timed
