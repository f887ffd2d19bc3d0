"""What the optimiser minimises: penalties on missed obligations and bounds, and a little effort."""

import math
from typing import Annotated, NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.records import Record
from stlt_gym.systems.motion import depth_of, gap_to_span, new_vector, set_point, to_input
from stlt_gym.systems.world import INPUT, STATE, World

from ..checker.witness import Terms


class DescentSettings(Record):
    first: int  # the first step whose action is free
    end: int  # the last sample that has an obligation
    last: int  # the last sample of the path
    points: int  # at which a step is held to its obligations
    iterations: int  # that are left; with none, it only computes gains
    has_gaps: bool  # the path does not yet obey the dynamics
    damping: float
    cost: float
    inertia: Annotated[Array, limits.STATES + limits.INPUTS]  # on change, times `damping`
    pull: Annotated[Array, limits.STATES + limits.INPUTS]  # on distance from the reference


_BOUND_SHARE = 0.2  # of a state's range: an excess that weighs as much as a clause's whole scale
_AMPLE_ROOM = 0.6  # of an action's half range: with less left, feedback weighs it more
_NUDGE = 1e-5


class Descent(NamedTuple):
    settings: Array  # one DescentSettings
    scales: Array  # by clause
    reads: Array  # by clause: which states and inputs
    floors: Array  # by sample and clause: the depth to aim for
    depths: Array  # the least that the path has, in the step before each sample
    backoffs: Array  # by sample: how far inside its bounds each state, then action, should stay
    reference: Array  # by sample: states, then actions
    states: Array  # of a trial path
    actions: Array
    moves: Array  # by step: the feed-forward change of action
    tangents: Array
    matrices: Array  # working space


def new_matrices(states: int, inputs: int) -> Array:
    return np.zeros((6, states + inputs + 1, states + 2 * inputs + 1))


@inner_kernel
def stage_cost(
    world: World,
    terms: Terms,
    obligations: Array,
    work: Descent,
    states: Array,
    actions: Array,
    step: int,
    expands: bool,
) -> float:
    """The cost of a step. If it `expands`, add its gradient and Gauss-Newton Hessian.

    What depends on the next state alone goes to the value function, and the rest to Q.
    """
    settings, count, cost, later = work.settings[0], world.states, 0.0, np.uint64(step + 1)
    size, value, quality = count + world.inputs, work.matrices[0], work.matrices[1]
    point, inputs = new_vector(), new_vector()
    for axis in range(count):
        error = states[later, axis] - work.reference[later, axis]
        slope, curvature = settings.pull[axis] * error, settings.pull[axis]
        cost += slope * error / 2
        low, high = world.low[axis], world.high[axis]
        excess = (
            gap_to_span(world, axis, states[later, axis], low, high) + work.backoffs[later, axis]
        )
        if excess > 0 and step < settings.end:
            span = world.view_high[axis] - world.view_low[axis]
            nudged = gap_to_span(world, axis, states[later, axis] + _NUDGE * span, low, high)
            weight = (_BOUND_SHARE * span) ** -2
            slope += weight * math.copysign(excess, nudged + work.backoffs[later, axis] - excess)
            curvature, cost = curvature + weight, cost + weight * excess * excess / 2
        if expands:
            value[axis, count] += slope
            value[axis, axis] += curvature + settings.damping * settings.inertia[axis]
    for index in range(world.inputs):
        column, inputs[index] = count + index, to_input(world, index, actions[step, index])
        error = actions[step, index] - work.reference[step, column]
        cost += settings.pull[column] * error * error / 2
        if expands:
            quality[column, size] += settings.pull[column] * error
            inertia = settings.damping * settings.inertia[column]
            if settings.iterations == 0:  # feedback should spare an action that is near its limit
                inertia *= max(_AMPLE_ROOM / max(1 - abs(actions[step, index]), 0.1), 1.0) ** 2
            quality[column, column] += settings.pull[column] + inertia

    instant = terms.stride * (step + 1)
    if step < settings.end:
        for part in range(settings.points):
            share = 1 - part / settings.points
            for axis in range(count):
                point[axis] = states[step, axis] + share * (
                    states[later, axis] - states[step, axis]
                )
            set_point(world, point, inputs, (step + share) * world.dt)
            for clause in range(terms.count):
                is_due = terms.stride == 2 and obligations[instant - 1, clause]
                if part == 0:
                    following = min(instant + terms.stride - 1, len(obligations) - 1)
                    is_due |= obligations[instant, clause] or obligations[following, clause]
                    work.depths[later, clause] = math.inf
                if not is_due:
                    continue
                depth = depth_of(world, clause) - terms.margin
                work.depths[later, clause] = min(work.depths[later, clause], depth)
                lack = (work.floors[later, clause] - depth) / work.scales[clause]
                if not lack <= 0:
                    cost += lack * lack / 2
                    if expands and lack > 0:
                        _expand_clause(world, work, clause, depth + terms.margin, lack, share)
    return cost


@inline_kernel
def _expand_clause(
    world: World, work: Descent, clause: int, depth: float, lack: float, share: float
) -> None:
    count, size, scale = world.states, world.states + world.inputs, work.scales[clause]
    value, quality, jacobian, row = (
        work.matrices[0],
        work.matrices[1],
        work.matrices[2],
        new_vector(),
    )
    for column in range(size):
        row[column] = 0.0
    for column in range(size):
        if not work.reads[clause, column]:
            continue
        if column < count:
            slot, span = (
                world.tape.slots[STATE + column],
                world.view_high[column] - world.view_low[column],
            )
        else:
            index = column - count
            slot, span = (
                world.tape.slots[INPUT + index],
                world.input_high[index] - world.input_low[index],
            )
        middle, nudge = slot.value, _NUDGE * span
        slot.value = middle + nudge
        above = depth_of(world, clause)
        slot.value = middle - nudge
        below, slot.value = depth_of(world, clause), middle
        slope = (below - above) / (2 * nudge * scale)
        if not math.isfinite(slope):
            continue
        if column >= count:
            row[column] += slope * span / 2
            continue
        row[column] += (1 - share) * slope
        for other in range(size):
            row[other] += share * slope * jacobian[column, other]
        # A norm's curvature, without which it closes in on a ball by zigzags.
        curvature = lack * (2 * depth - above - below) / (nudge * nudge * scale)
        value[column, column] += min(max(curvature, 0.0), 4 / (scale * scale))
    for column in range(size):
        if row[column]:
            for other in range(size):
                quality[column, other] += row[column] * row[other]
        quality[column, size] += row[column] * lack
