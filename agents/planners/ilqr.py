"""Iterative LQR on the obligations, as penalties; and plain LQR gains about a path.

It takes any system and needs no position, no rest and no affine inputs. Inputs keep their range by
clamping (Tassa, Mansard and Todorov, 2014). The first path need not obey the dynamics.
"""

import math

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.systems.linearisation import linearise
from stlt_gym.systems.motion import new_vector, to_input
from stlt_gym.systems.world import World

from ..checker.steps import EVERYONE, advance_nominal
from ..checker.witness import Terms, Witness
from .objective import Descent, stage_cost

_STALLED = 2e-3  # a smaller share of improvement ends the iterations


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
def _roll(world: World, terms: Terms, path: Witness, work: Descent, share: float) -> float:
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
        if not (share > 0):
            for axis in range(world.states):
                states[step + 1, axis] = path.states[step + 1, axis]
        cost += stage_cost(world, terms, path.obligations, work, states, actions, step, False)
    return cost if cost == cost else math.inf


@inner_kernel
def _sweep_back(world: World, terms: Terms, path: Witness, work: Descent) -> None:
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
        stage_cost(world, terms, path.obligations, work, path.states, path.actions, step, True)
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
    if weight:
        for column in range(size):
            target[np.uint64(row), column] += weight * source[np.uint64(other), column]


@inline_kernel
def _linearise_all(world: World, path: Witness, work: Descent, step: int, is_new: bool) -> None:
    """The Jacobian of the whole step, by the states and then the actions."""
    jacobian, block, inputs = work.matrices[2], work.matrices[5], new_vector()
    for index in range(world.inputs):
        inputs[index] = to_input(world, index, path.actions[step, index])
    for robot in world.robots[: world.robot_count]:
        if robot.is_linear and not is_new:
            continue
        state, time, spare = path.states[step], step * world.dt, new_vector()
        linearise(
            world, robot, robot.step, state, inputs, time, work.tangents, block, spare[:0], spare
        )
        for row in range(robot.states):
            axis = robot.state_axes[row]
            for own in range(robot.states):
                jacobian[axis, robot.state_axes[own]] = block[row, own]
            for own in range(robot.inputs):
                index = robot.input_axes[own]
                half = (world.input_high[index] - world.input_low[index]) / 2
                jacobian[axis, world.states + index] = half * block[row, robot.states + own]


@inline_kernel
def _solve_actions(world: World, path: Witness, work: Descent, step: int) -> None:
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
        if clamps:
            for index in range(inputs):
                action, limit = path.actions[step, index], 1 - work.backoffs[step, count + index]
                if math.isnan(fixed[index]) and abs(action + solved[index, size]) > limit:
                    fixed[index] = math.copysign(limit, action + solved[index, size]) - action
                    is_done = False
        if is_done:
            return
