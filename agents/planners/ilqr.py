"""Iterative LQR on the obligations, as penalties; and plain LQR gains about a path.

It takes any system and needs no position, no rest and no affine inputs. Inputs keep their range by
clamping (Tassa, Mansard and Todorov, 2014). The first path need not obey the dynamics.
"""

import math
from typing import NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, Record, inline_kernel, inner_kernel, kernel, record
from stlt_gym.systems.linearisation import linearise
from stlt_gym.systems.motion import depth_of, gap_to_span, new_vector, set_point, to_input
from stlt_gym.systems.world import INPUT, STATE

from ..checker.steps import EVERYONE, advance_nominal
from ..checker.witness import Witness

_EACH = (np.float64, (limits.STATES + limits.INPUTS,))  # the states, then the actions
DESCENT = record(
    first=np.int64,  # the first step whose action is free
    end=np.int64,  # the last sample that has an obligation
    last=np.int64,  # the last sample of the path
    points=np.int64,  # at which a step is held to its obligations
    iterations=np.int64,  # that are left; with none, it only computes gains
    has_gaps=np.bool_,  # the path does not yet obey the dynamics
    damping=np.float64,
    cost=np.float64,
    inertia=_EACH,  # weights on change from the last path, times `damping`
    pull=_EACH,  # weights on distance from the reference
)
_BOUND_SHARE = 0.2  # of a state's range: an excess that weighs as much as a clause's whole scale
_AMPLE_ROOM = 0.6
_NUDGE = 1e-5
_STALLED = 2e-3  # a smaller share of improvement ends the iterations


class Descent(NamedTuple):
    settings: Array  # one DESCENT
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


@kernel
def descend(worlds: Array, terms: Array, path: Witness, work: Descent) -> None:
    """Improve a path's actions and states, and leave the gains of the last backward pass."""
    world, settings = worlds[0], work.settings[0]
    cost = math.inf
    if settings.iterations and not settings.has_gaps:
        cost = _roll(world, terms[0], path, work, -1.0)
    while True:
        _sweep_back(world, terms[0], path, work)
        if settings.iterations == 0:
            return
        settings.iterations -= 1
        share, lowered = 1.0, math.inf
        while share > 0.01 and not lowered < cost:
            lowered, share = _roll(world, terms[0], path, work, share), share / 2.5
        is_stalled = cost - lowered < _STALLED * cost and share > 0.1
        if lowered < cost:
            for step in range(settings.first, settings.last):
                for axis in range(world.states):
                    path.states[step + 1, axis] = work.states[step + 1, axis]
                for index in range(world.inputs):
                    path.actions[step, index] = work.actions[step, index]
            cost, settings.has_gaps = lowered, False
        factor = 0.3 if share > 0.3 else 1.0 if share > 0.1 else 3.0 if cost == lowered else 20.0
        settings.damping = min(max(settings.damping * factor, 1e-4), 1e6)
        if settings.iterations == 0 or (is_stalled and settings.damping < 1):
            break
    settings.cost = _roll(world, terms[0], path, work, -1.0)


@inner_kernel
def _roll(world: Record, terms: Record, path: Witness, work: Descent, share: float) -> float:
    """The cost of a share of the latest moves; with a negative share, of the path as it is."""
    settings, cost, states, actions = work.settings[0], 0.0, work.states, work.actions
    for axis in range(world.states):
        states[settings.first, axis] = path.states[settings.first, axis]
    for step in range(settings.first, settings.last):
        now = np.uint64(step)
        for index in range(world.inputs):
            total = np.float64(path.actions[now, index])
            if share > 0:
                total += share * work.moves[now, index]
                for axis in range(world.states):
                    total += path.gains[now, index, axis] * (
                        states[now, axis] - path.states[now, axis]
                    )
                limit = 1 - work.backoffs[now, world.states + index]
                total = min(max(total, -limit), limit)
            actions[now, index] = total
        if share > 0:
            advance_nominal(world, EVERYONE, states, actions, step)
        for axis in range(0 if share > 0 else world.states):
            states[step + 1, axis] = path.states[step + 1, axis]
        cost += _stage(world, terms, path.obligations, work, states, actions, step, False)
    return cost if cost == cost else math.inf


@inner_kernel
def _stage(
    world: Record,
    terms: Record,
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
    for part in range(settings.points if step < settings.end else 0):
        share = 1 - part / settings.points
        for axis in range(count):
            point[axis] = states[step, axis] + share * (states[later, axis] - states[step, axis])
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
    world: Record, work: Descent, clause: int, depth: float, lack: float, share: float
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
        for other in range(size if row[column] else 0):
            quality[column, other] += row[column] * row[other]
        quality[column, size] += row[column] * lack


@inner_kernel
def _sweep_back(world: Record, terms: Record, path: Witness, work: Descent) -> None:
    """Riccati's recursion. Each matrix has its gradient as one more column."""
    settings, count, size = work.settings[0], world.states, world.states + world.inputs
    value, quality, jacobian, product = (
        work.matrices[0],
        work.matrices[1],
        work.matrices[2],
        work.matrices[3],
    )
    solved = work.matrices[4]
    _clear(value, count, count + 1)
    _clear(jacobian, count, size)
    for step in range(settings.last - 1, settings.first - 1, -1):
        _linearise_all(world, path, work, step, step == settings.last - 1)
        _clear(quality, size, size + 1)
        _stage(world, terms, path.obligations, work, path.states, path.actions, step, True)
        if settings.has_gaps:
            for axis in range(count):
                work.states[step, axis] = path.states[step, axis]
            advance_nominal(world, EVERYONE, work.states, path.actions, step)
            for row in range(count):
                for axis in range(count):
                    gap = work.states[step + 1, axis] - path.states[step + 1, axis]
                    value[row, count] += value[row, axis] * gap
        _clear(product, size, count + 1)
        for axis in range(count):  # product = J' V, then Q += J' product'
            for column in range(size):
                _add_row(product, column, jacobian[axis, column], value, axis, count + 1)
        for column in range(size):
            quality[column, size] += product[column, count]
            for axis in range(count):
                _add_row(quality, column, product[column, axis], jacobian, axis, size)
        _solve_actions(world, path, work, step)
        for index in range(world.inputs):
            work.moves[step, index] = solved[index, size]
            for axis in range(count):
                path.gains[step, index, axis] = solved[index, axis]
        # With the actions' rows of `solved` as K, V = [I; K]' Q [I; K].
        for row in range(size):
            for index in range(world.inputs):
                _add_row(quality, row, quality[row, count + index], solved, index, count)
                quality[row, size] += quality[row, count + index] * solved[index, size]
        for row in range(count):
            for index in range(world.inputs):
                _add_row(quality, row, solved[index, row], quality, count + index, size + 1)
        for row in range(count):
            value[row, count] = quality[row, size]
            for axis in range(count):
                value[row, axis] = (quality[row, axis] + quality[axis, row]) / 2


@inline_kernel
def _clear(matrix: Array, rows: int, columns: int) -> None:
    for row in range(rows):
        for column in range(columns):
            matrix[row, column] = 0.0


@inline_kernel
def _add_row(target: Array, row: int, weight: float, source: Array, other: int, size: int) -> None:
    for column in range(size if weight else 0):
        target[np.uint64(row), column] += weight * source[np.uint64(other), column]


@inline_kernel
def _linearise_all(world: Record, path: Witness, work: Descent, step: int, is_new: bool) -> None:
    """The Jacobian of the whole step, by the states and then the actions."""
    jacobian, block, inputs = work.matrices[2], work.matrices[5], new_vector()
    for index in range(world.inputs):
        inputs[index] = to_input(world, index, path.actions[step, index])
    for robot in world.robots[: world.robot_count]:
        if robot.is_linear and not is_new:
            continue
        state, time, spare = path.states[step], step * world.dt, new_vector()
        linearise(world, robot, state, inputs, time, work.tangents, block, spare[:0], spare)
        for row in range(robot.states):
            axis = robot.state_axes[row]
            for own in range(robot.states):
                jacobian[axis, robot.state_axes[own]] = block[row, own]
            for own in range(robot.inputs):
                index = robot.input_axes[own]
                half = (world.input_high[index] - world.input_low[index]) / 2
                jacobian[axis, world.states + index] = half * block[row, robot.states + own]


@inline_kernel
def _solve_actions(world: Record, path: Witness, work: Descent, step: int) -> None:
    """Minimise Q over the actions, clamping those that would leave their range."""
    count, size, inputs = world.states, world.states + world.inputs, world.inputs
    quality, solved, fixed = work.matrices[1], work.matrices[4], new_vector()
    clamps = work.settings[0].iterations > 0
    for index in range(inputs):
        action, slope = path.actions[step, index], quality[count + index, size]
        limit = 1 - work.backoffs[step, count + index]
        is_pressed = clamps and abs(action) >= limit - 1e-6 and action * slope < 0
        fixed[index] = math.copysign(limit, action) - action if is_pressed else math.nan
    for _ in range(inputs + 1):
        for index in range(inputs):
            is_free = math.isnan(fixed[index])
            for column in range(size + 1):
                sign = 1.0 if count <= column < size else -1.0
                solved[index, column] = sign * quality[count + index, column] if is_free else 0.0
            if not is_free:
                solved[index, count + index], solved[index, size] = 1.0, fixed[index]
        for index in range(inputs):  # Gauss-Jordan; the matrix is positive definite
            pivot = 1 / solved[index, count + index]
            for column in range(size + 1):
                solved[index, column] *= pivot
            for other in range(inputs):
                weight = -solved[other, count + index] if other != index else 0.0
                _add_row(solved, other, weight, solved, index, size + 1)
        is_done = True
        for index in range(inputs if clamps else 0):
            action, limit = path.actions[step, index], 1 - work.backoffs[step, count + index]
            if math.isnan(fixed[index]) and abs(action + solved[index, size]) > limit:
                fixed[index] = math.copysign(limit, action + solved[index, size]) - action
                is_done = False
        if is_done:
            return
