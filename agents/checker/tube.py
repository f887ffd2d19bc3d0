"""The tube: every state that a disturbance can lead to, under a witness's feedback.

Each robot's distance from the nominal path lies in a zonotope. A step maps it through the closed
loop's Jacobian, and adds a box for the disturbance and for all that the linearisation leaves out.
The estimate's errors and the discrete inputs' rounding act through the inputs, as more generators.
At a checkpoint the zonotope becomes a box with room to spare, so that a later path can rejoin.
"""

import math
from typing import NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch, wide_kernel
from stlt_gym.logic.tape import larger
from stlt_gym.systems.enclosure import new_sweeps
from stlt_gym.systems.linearisation import linearise, new_tangents
from stlt_gym.systems.motion import half_range, new_vector, round_action, sample_time, to_input
from stlt_gym.systems.world import RobotRecord, World

from .integration import enclose_step
from .steps import applied_range, describe_step
from .witness import Terms, Witness

CHECKPOINT_ROOM = 1.25  # more would let paths rejoin sooner, but widen the tube
ACTION_ROUNDING = 2e-7  # an action is applied as a float32
_NEGLIGIBLE = 0.02  # of the box; it costs that much width, and saves most of the work
_MOST_GENERATORS = 512
_GENERATORS_PER_STATE = 32  # and for each other that a step adds. More hardly narrow the tube.

_FRESH = 2 + limits.ROBOT_INPUTS + limits.ROBOT_STATES  # the most that a step adds, beside its box

_new_row, _new_generators = scratch(_MOST_GENERATORS), scratch(limits.ROBOT_STATES * _FRESH)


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
def start_tube(world: World, terms: Terms, index: int, tube: Tube, step: int) -> None:
    """At the present: a point, or else the box around an estimate."""
    robot, box = world.robots[index], new_vector()
    tube.counts[index] = 0
    if terms.is_estimated:
        for own in range(robot.states):
            box[own] = terms.uncertainty[robot.state_axes[own]]
        tube.counts[index] = _append(robot, tube.generators[step & 1], tube.sources[index], 0, box)


@inner_kernel
def spread_actions(
    world: World, terms: Terms, index: int, tube: Tube, witness: Witness, step: int
) -> None:
    """Fill in how much room the feedback needs for one robot's actions, after the first step."""
    robot, row = world.robots[index], _new_row()[: tube.counts[index]]
    for channel in robot.input_axes[: robot.inputs]:
        gains = witness.gains[step, channel]
        _combine(robot, gains, tube.generators[step & 1], row)
        spread = _total(row) + sensor_noise(robot, terms, gains)
        room = larger(spread - world.half_gap[channel], 0.0) + ACTION_ROUNDING
        witness.radii[step, world.states + channel] = room if spread != 0 else 0.0


@inline_kernel
def sensor_noise(robot: RobotRecord, terms: Terms, gains: Array) -> float:
    """How far the estimate's error may move one action."""
    total = 0.0
    for axis in robot.state_axes[: robot.states * terms.is_estimated]:
        total += abs(gains[axis]) * terms.uncertainty[axis]
    return total


@inner_kernel
def advance_tube(
    world: World, terms: Terms, index: int, tube: Tube, witness: Witness, step: int, first: int
) -> bool:
    """Carry one robot's tube to the next sample, after `spread_actions`. It began at `first`.

    Fills in the radii. Returns whether the step is defined on it, and the feedback fits the inputs.
    """
    robot, jacobian, radii = world.robots[index], tube.jacobians[index], witness.radii
    states, gains = robot.states, witness.gains[step]
    count, sources = tube.counts[index], tube.sources[index]
    old, new = tube.generators[step & 1], tube.generators[1 - (step & 1)]
    sizes, box, closed_loop, sweep = new_vector(), new_vector(), new_vector(), new_sweeps()[0]
    fresh = _new_generators().reshape(limits.ROBOT_STATES, _FRESH)
    fits, added = _linearise(world, terms, index, tube, witness, step, first, sizes, box, fresh)
    added = _add_noise(world, terms, robot, jacobian, witness, step, first, fresh, added)
    if robot.has_push_bound:
        describe_step(world, witness, step, sweep)

    is_finite = True
    for own in range(states):
        axis = robot.state_axes[own]
        for other in range(states):
            closed_loop[robot.state_axes[other]] = jacobian[own, other]
        for column in range(robot.inputs):
            channel = robot.input_axes[column]
            effect = jacobian[own, states + column] * half_range(world, channel)
            box[own] += abs(effect) * ACTION_ROUNDING
            if effect and step > first:  # the first action is given
                for other in robot.state_axes[:states]:
                    closed_loop[other] += effect * gains[channel, other]
        push_bound = sweep.push_bound[axis] if robot.has_push_bound else np.inf
        box[own] += disturbance_radius(world, terms, axis, push_bound) + witness.errors[step, axis]
        negligible = _NEGLIGIBLE * max(box[own], _NEGLIGIBLE * sizes[own])
        for other in range(states):  # a weak coupling is cheaper in the box
            reach = abs(closed_loop[robot.state_axes[other]]) * sizes[other]
            if reach < negligible:
                box[own], closed_loop[robot.state_axes[other]] = box[own] + reach, 0.0
        _combine(robot, closed_loop, old, new[axis, :count])
        radius = _total(new[axis, :count]) + box[own] + terms.padding[axis]
        for column in range(added):
            radius += abs(fresh[own, column])
        radii[step + 1, axis], is_finite = radius, is_finite and radius < np.inf
    most = min(_GENERATORS_PER_STATE * max(states + added, 4 + 4 * (added > 0)), _MOST_GENERATORS)
    if count + states + added > most:
        count = _reduce(robot, new, sources, count, radii[step + 1], box) if is_finite else 0
    count = _append(robot, new, sources, count, box)
    for column in range(added):
        sources[count + column] = states + column
        for own in range(states):
            new[robot.state_axes[own], count + column] = fresh[own, column]
    tube.counts[index] = count + added
    return fits and is_finite


@inline_kernel
def _linearise(
    world: World,
    terms: Terms,
    index: int,
    tube: Tube,
    witness: Witness,
    step: int,
    first: int,
    sizes: Array,
    box: Array,
    fresh: Array,
) -> tuple[bool, int]:
    """Fill in the tube's `sizes`, the Jacobian, and the remainder, as a box and `fresh` generators.

    Returns whether the step is defined and the feedback fits, and how many generators there are.
    """
    robot, own_terms, jacobian = world.robots[index], terms.robots[index], tube.jacobians[index]
    point, inputs, radii, fits = new_vector(), new_vector(), witness.radii[step], True
    for own in range(robot.inputs):
        channel = robot.input_axes[own]
        action = witness.actions[step, channel]
        low, high = applied_range(world, witness, step, channel)
        fits &= abs(action) + radii[world.states + channel] <= 1
        inputs[channel] = to_input(world, channel, action)
        sizes[robot.states + own] = max(high - action, action - low) * half_range(world, channel)
    for own in range(robot.states):
        axis = robot.state_axes[own]
        sizes[own] = max(radii[axis] - terms.padding[axis] * (step > first), 0.0)
        point[axis], box[own] = witness.states[step, axis], 0.0
        fits &= not terms.delay or witness.errors[step, axis] <= terms.forecast_slack[axis]
    x, y, heading = own_terms.frame[0], own_terms.frame[1], robot.state_axes[own_terms.frame[2]]
    if own_terms.has_frame:
        point[heading] = 0.0
    if step == first or not robot.is_linear:
        time = sample_time(world, step)
        is_clear = linearise(
            world, robot, robot.step, point, inputs, time, tube.tangents, jacobian, sizes, box
        )
        fits &= is_clear or enclose_step(world, index, witness, step, new_sweeps()[0])
    if not own_terms.has_frame:
        return fits, 0
    # The step at the true heading is that one, turned. So its remainder ahead, which is the
    # larger, is not mistaken for a push from the side.
    cosine, sine = math.cos(witness.states[step, heading]), math.sin(witness.states[step, heading])
    for column in range(robot.states + robot.inputs):
        if column != x and column != y:
            ahead, aside = jacobian[x, column], jacobian[y, column]
            jacobian[x, column] = cosine * ahead - sine * aside
            jacobian[y, column] = sine * ahead + cosine * aside
    for own in range(robot.states):
        fresh[own, 0] = fresh[own, 1] = 0.0
    fresh[x, 0], fresh[y, 0] = cosine * box[x], sine * box[x]
    fresh[x, 1], fresh[y, 1] = -sine * box[y], cosine * box[y]
    box[x] = box[y] = 0.0
    return fits, 2


@inline_kernel
def _add_noise(
    world: World,
    terms: Terms,
    robot: RobotRecord,
    jacobian: Array,
    witness: Witness,
    step: int,
    first: int,
    fresh: Array,
    count: int,
) -> int:
    """A generator for each discrete input's rounding, and for each state's error of estimate."""
    states, gains = robot.states, witness.gains[step]
    for column in range(robot.inputs):
        channel = robot.input_axes[column]
        if world.half_gap[channel]:
            rounding, action = world.half_gap[channel], witness.actions[step, channel]
            if not witness.radii[step, world.states + channel]:  # with no feedback, it is known
                rounding = round_action(world, channel, action) - action
            for own in range(states):
                effect = jacobian[own, states + column] * half_range(world, channel)
                fresh[own, count] = effect * rounding
            count += 1
    for axis in robot.state_axes[: states * (terms.is_estimated and step > first)]:
        for own in range(states):
            fresh[own, count] = 0.0
            for column in range(robot.inputs):
                channel = robot.input_axes[column]
                effect = jacobian[own, states + column] * half_range(world, channel)
                fresh[own, count] += effect * gains[channel, axis] * terms.uncertainty[axis]
        count += 1
    return count


@inline_kernel
def disturbance_radius(world: World, terms: Terms, axis: int, push_bound: float) -> float:
    """How far one step may end from the nominal one. A bound that varies is about a mean of 0."""
    push = min((world.push_high[axis] - world.push_low[axis]) / 2, push_bound)
    return world.dt * push + terms.tolerance[axis]


@inner_kernel
def make_checkpoint(
    world: World, terms: Terms, index: int, tube: Tube, radii: Array, step: int
) -> None:
    """Replace a robot's zonotope at a sample with a larger box."""
    robot, box = world.robots[index], new_vector()
    for own in range(robot.states):
        axis = robot.state_axes[own]
        box[own] = CHECKPOINT_ROOM * (radii[step, axis] - terms.padding[axis])
        radii[step, axis] = box[own] + terms.padding[axis]
    tube.counts[index] = _append(robot, tube.generators[step & 1], tube.sources[index], 0, box)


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
