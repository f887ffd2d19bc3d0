"""The tube: every state that a disturbance can lead to, under a witness's feedback.

Each robot's distance from the nominal path lies in a zonotope. A step maps it through the closed
loop's Jacobian, and adds a box for the disturbance and for all that the linearisation leaves out.
At a checkpoint the zonotope becomes a box with room to spare, so that a later path can rejoin.
"""

from typing import NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch, wide_kernel
from stlt_gym.systems.linearisation import linearise, new_tangents
from stlt_gym.systems.motion import new_vector, sample_time, to_input
from stlt_gym.systems.world import RobotRecord, World

from .integration import is_defined
from .witness import Terms, Witness

CHECKPOINT_ROOM = 1.25  # more would let paths rejoin sooner, but widen the tube
ACTION_ROUNDING = 2e-7  # an action is applied as a float32
_NEGLIGIBLE = 0.02  # of the box; it costs that much width, and saves most of the work
_MOST_GENERATORS = 512
_GENERATORS_PER_STATE = 32  # more make the tube hardly narrower

_new_row = scratch(_MOST_GENERATORS)


class Tube(NamedTuple):
    """Working space for the tube of one path."""

    generators: Array  # at even and odd steps, by state
    counts: Array  # of each robot's generators
    sources: Array  # the state along which each began
    jacobians: Array
    tangents: Array


def new_tube(worlds: Array) -> Tube:
    states, robots, tangents = worlds["states"][0], worlds["robot_count"][0], new_tangents(worlds)
    return Tube(
        np.zeros((2, states, _MOST_GENERATORS)),
        np.zeros(robots, np.int64),
        np.zeros((robots, _MOST_GENERATORS), np.uint8),
        np.zeros((robots, limits.ROBOT_STATES, tangents.shape[1])),
        tangents,
    )


@inner_kernel
def spread_actions(world: World, index: int, tube: Tube, witness: Witness, step: int) -> None:
    """Fill in how far the feedback may move one robot's actions, within its tube."""
    robot, count = world.robots[index], tube.counts[index]
    row = _new_row()[:count]
    for channel in robot.input_axes[: robot.inputs]:
        _combine(robot, witness.gains[step, channel], tube.generators[step & 1], row)
        witness.radii[step, world.states + channel] = _total(row) + ACTION_ROUNDING * (count > 0)


@inner_kernel
def advance_tube(
    world: World, terms: Terms, index: int, tube: Tube, witness: Witness, step: int, first: int
) -> bool:
    """Carry one robot's tube to the next sample, after `spread_actions`. It began at `first`.

    Fills in the radii. Returns whether the step is defined on it, and the feedback fits the inputs.
    """
    robot, jacobian, radii = world.robots[index], tube.jacobians[index], witness.radii
    states, gains, fits = robot.states, witness.gains[step], True
    count = tube.counts[index]
    old, new = tube.generators[step & 1], tube.generators[1 - (step & 1)]
    inputs, sizes, box = new_vector(), new_vector(), new_vector()

    for own in range(robot.inputs):
        channel = robot.input_axes[own]
        spread = radii[step, world.states + channel]
        fits &= abs(witness.actions[step, channel]) + spread <= 1
        inputs[channel] = to_input(world, channel, witness.actions[step, channel])
        sizes[states + own] = spread * _half_range(world, channel)
    for own in range(states):
        sizes[own], box[own] = radii[step, robot.state_axes[own]], 0.0
    point, time = witness.states[step], sample_time(world, step)
    if step == first or not robot.is_linear:
        is_clear = linearise(
            world, robot, robot.step, point, inputs, time, tube.tangents, jacobian, sizes, box
        )
        fits &= is_clear or is_defined(world, index, witness, step)

    closed_loop, is_finite = new_vector(), True
    for own in range(states):
        axis = robot.state_axes[own]
        for other in range(states):
            closed_loop[robot.state_axes[other]] = jacobian[own, other]
        for column in range(robot.inputs):
            channel = robot.input_axes[column]
            effect = jacobian[own, states + column] * _half_range(world, channel)
            box[own] += abs(effect) * ACTION_ROUNDING
            if effect:
                for other in robot.state_axes[:states]:
                    closed_loop[other] += effect * gains[channel, other]
        box[own] += disturbance_radius(world, terms, axis) + witness.errors[step, axis]
        negligible = _NEGLIGIBLE * max(box[own], _NEGLIGIBLE * sizes[own])
        for other in range(states):  # a weak coupling is cheaper in the box
            reach = abs(closed_loop[robot.state_axes[other]]) * sizes[other]
            if reach < negligible:
                box[own], closed_loop[robot.state_axes[other]] = box[own] + reach, 0.0
        _combine(robot, closed_loop, old, new[axis, :count])
        radii[step + 1, axis] = _total(new[axis, :count]) + box[own]
        is_finite &= radii[step + 1, axis] < np.inf
    if count + states > min(_GENERATORS_PER_STATE * max(states, 4), _MOST_GENERATORS):
        count = (
            _reduce(robot, new, tube.sources[index], count, radii[step + 1], box)
            if is_finite
            else 0
        )
    tube.counts[index] = _append(robot, new, tube.sources[index], count, box)
    return fits and is_finite


@inline_kernel
def disturbance_radius(world: World, terms: Terms, axis: int) -> float:
    """How far one step may end from the nominal one."""
    return world.dt * (world.push_high[axis] - world.push_low[axis]) / 2 + terms.tolerance[axis]


@inner_kernel
def make_checkpoint(world: World, index: int, tube: Tube, radii: Array, step: int) -> None:
    """Replace a robot's zonotope at a sample with a larger box."""
    robot, box = world.robots[index], new_vector()
    for own in range(robot.states):
        radii[step, robot.state_axes[own]] *= CHECKPOINT_ROOM
        box[own] = radii[step, robot.state_axes[own]]
    tube.counts[index] = _append(robot, tube.generators[step & 1], tube.sources[index], 0, box)


@inline_kernel
def _half_range(world: World, channel: int) -> float:
    return (world.input_high[channel] - world.input_low[channel]) / 2


@wide_kernel
def _combine(robot: RobotRecord, weights: Array, generators: Array, row: Array) -> None:
    """A weighted sum of the generators' rows, over the robot's states."""
    for column in range(len(row)):
        row[column] = 0.0
    for axis in robot.state_axes[: robot.states]:
        weight, source = weights[axis], generators[axis]
        if weight:
            for column in range(len(row)):
                row[column] += weight * source[column]


@wide_kernel
def _total(row: Array) -> float:
    a = b = c = d = 0.0  # four sums run four times as fast as one
    whole = len(row) // 4 * 4
    for position in range(0, whole, 4):
        at = np.uint64(position)
        a, b = a + abs(row[at]), b + abs(row[at + np.uint64(1)])
        c, d = c + abs(row[at + np.uint64(2)]), d + abs(row[at + np.uint64(3)])
    for position in range(whole, len(row)):
        a += abs(row[position])
    return a + b + c + d


@inner_kernel
def _append(robot: RobotRecord, generators: Array, sources: Array, count: int, box: Array) -> int:
    for own in range(robot.states):
        sources[count + own] = own
        for other in range(robot.states):
            generators[robot.state_axes[other], count + own] = box[own] if other == own else 0.0
    return count + robot.states


@inner_kernel
def _reduce(
    robot: RobotRecord, generators: Array, sources: Array, count: int, radii: Array, box: Array
) -> int:
    """Drop the small generators, into a zonotope that is no smaller. Returns how many are left.

    The next one that came from the same state is nearly parallel, so it is lengthened to cover
    most of a dropped one. What it does not cover goes to `box`.
    """
    sizes, units, limit, kept = _new_row(), new_vector(), 0.0, count
    axes = robot.state_axes[: robot.states]
    for column in range(count):
        sizes[column] = 0.0
    for axis in axes:
        units[axis] = 1 / radii[axis]
        for column in range(count):
            sizes[column] += abs(generators[axis, column]) * units[axis]
    limit = 0.1 * len(axes) / count  # the sizes add up to at most one for each state
    while kept > count * 3 // 4:
        total, kept, limit = kept, 0, 1.6 * limit
        for column in range(total):
            if sizes[column] > limit:
                sizes[kept], sources[kept] = sizes[column], sources[column]
                for axis in axes:
                    generators[axis, kept] = generators[axis, column]
                kept += 1
                continue
            other, overlap, length = column + 1, 0.0, 1e-300
            while other < total - 1 and sources[other] != sources[column]:
                other += 1
            if other < total:
                for axis in axes[: len(axes)]:
                    scaled = generators[axis, other] * units[axis] ** 2
                    overlap += scaled * generators[axis, column]
                    length += scaled * generators[axis, other]
            share = overlap / length
            for own in range(len(axes)):
                along = share * generators[axes[own], other] if share else 0.0
                box[own] += abs(generators[axes[own], column] - along)
                if share:
                    generators[axes[own], other] *= 1 + abs(share)
            sizes[min(other, total - 1)] *= 1 + abs(share)
    return kept
