"""Iterative LQR, with the inputs' range kept by clamping (Tassa, Mansard and Todorov, 2014).

    minimise  sum of l(x[k+1], u[k])   subject to  x[k+1] = f(x[k], u[k]),  |u[k]| <= limit

The backward pass expands the cost-to-go V, and the cost Q of a step with all that follows it:

    Q = F' (L + V) F + M,    du = k + K dx  minimises Q,    V = Q at that minimum

where F = [A B; 0 I], and `objective` gives L and M. The forward pass flies u + share k + K dx. The
first path need not obey the dynamics: its gaps enter V, and the first forward pass closes them.
"""

import math
from typing import NamedTuple

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.logic.tape import SLOTS
from stlt_gym.systems.linearisation import new_tangents
from stlt_gym.systems.motion import new_vector
from stlt_gym.systems.world import RobotRecord, World

from ...checker.steps import EVERYONE, advance_nominal
from ...checker.witness import Feedback, Terms
from ..riccati import (
    add_row,
    clear_rows,
    eliminate,
    fix_variable,
    row_width,
    substitute,
    take_policy,
)
from ..scales import Scales, add_term, linearise_motion
from . import tuning
from .objective import Expansion, Objective, stage_cost

_AT_LIMIT = 1e-6


class Workspace(NamedTuple):
    expansion: Expansion  # its L holds V too
    Q: Array  # of the robot in hand
    k: Array  # by step
    states: Array  # of a forward pass
    actions: Array
    tangents: Array


def new_workspace(worlds: Array, path: Feedback) -> Workspace:
    robots = worlds[0]["robots"][: worlds[0]["robot_count"]]
    size = (robots["states"] + robots["inputs"]).max()
    L, M, F = np.zeros((3, len(robots), size, row_width(size)))
    return Workspace(
        Expansion(L, M, F, np.zeros(SLOTS)),
        np.zeros(L.shape[1:]),
        np.zeros(path.actions.shape),
        path.states.copy(),
        path.actions.copy(),
        new_tangents(worlds),
    )


@kernel
def descend(
    worlds: Array,
    terms: Array,
    scales: Array,
    objective: Objective,
    path: Feedback,
    work: Workspace,
) -> float:
    """Improve a path's actions and states, and leave K as its gains. Returns its cost."""
    world, settings, cost = worlds[0], objective.settings[0], math.inf
    if not settings.has_gaps:
        cost = _cost(world, terms[0], scales[0], objective, path.states, path.actions, work)
    while settings.iterations:
        settings.iterations -= 1
        _backward_pass(world, terms[0], scales[0], objective, path, work)
        lowered, backtracks = math.inf, -1
        while not lowered < cost and backtracks + 1 < tuning.BACKTRACKS:
            backtracks += 1
            _forward_pass(world, objective, path, work, tuning.BACKTRACK**backtracks)
            lowered = _cost(world, terms[0], scales[0], objective, work.states, work.actions, work)
        is_stalled = cost - lowered < tuning.STALLED * cost and backtracks < 2
        if lowered < cost:
            for step in range(settings.first, settings.last):
                for axis in range(world.states):
                    path.states[step + 1, axis] = work.states[step + 1, axis]
                for channel in range(world.inputs):
                    path.actions[step, channel] = work.actions[step, channel]
            cost, settings.has_gaps = lowered, False
        settings.damping *= tuning.DAMPING_STEP ** (min(backtracks, 4) - 1)
        settings.damping = min(max(settings.damping, tuning.LEAST_DAMPING), tuning.MOST_DAMPING)
        if is_stalled and settings.damping < 1:
            break
    # This also leaves the path's depths in the objective.
    return _cost(world, terms[0], scales[0], objective, path.states, path.actions, work)


@inner_kernel
def _cost(
    world: World,
    terms: Terms,
    scales: Scales,
    objective: Objective,
    states: Array,
    actions: Array,
    work: Workspace,
) -> float:
    settings, cost, expansion = objective.settings[0], 0.0, work.expansion
    for step in range(settings.first, settings.last):
        cost += stage_cost(world, terms, scales, objective, states, actions, step, expansion, False)
    return cost if cost == cost else math.inf


@inline_kernel
def _forward_pass(
    world: World, objective: Objective, path: Feedback, work: Workspace, share: float
) -> None:
    settings, x, u, K = objective.settings[0], work.states, work.actions, path.gains
    for axis in range(world.states):
        x[settings.first, axis] = path.states[settings.first, axis]
    for step in range(settings.first, settings.last):
        for robot in world.robots[: world.robot_count]:
            for i in robot.input_axes[: robot.inputs]:
                total = path.actions[step, i] + share * work.k[step, i]
                for j in robot.state_axes[: robot.states]:
                    total += K[step, i, j] * (x[step, j] - path.states[step, j])
                limit = 1 - objective.backoffs[step, world.states + i]
                u[step, i] = min(max(total, -limit), limit)
        advance_nominal(world, EVERYONE, x, u, step)


@inline_kernel
def _backward_pass(
    world: World,
    terms: Terms,
    scales: Scales,
    objective: Objective,
    path: Feedback,
    work: Workspace,
) -> None:
    settings, (x, u, _), expansion = objective.settings[0], path, work.expansion
    V, M, F, tangents = expansion.L, expansion.M, expansion.F, work.tangents
    for index in range(world.robot_count):
        clear_rows(V[index], 0, V.shape[1])
    for step in range(settings.last - 1, settings.first - 1, -1):
        for index in range(world.robot_count):
            robot, own = world.robots[index], F[index]
            clear_rows(M[index], 0, M.shape[1])
            if step == settings.last - 1 or not robot.is_linear:
                linearise_motion(world, robot, robot.step, x[step], u[step], step, tangents, own)
        stage_cost(world, terms, scales, objective, x, u, step, expansion, True)
        for column in range(world.states + world.inputs):
            inertia = tuning.STATE_INERTIA / scales.columns[column].span ** 2
            inertia = inertia if column < world.states else tuning.ACTION_INERTIA
            add_term(world, scales, V, column, 0.0, settings.damping * inertia)
        if settings.has_gaps:
            _add_gaps(world, path, work, step)
        for index in range(world.robot_count):
            robot, Q = world.robots[index], work.Q
            size = robot.states + robot.inputs
            substitute(V[index], F[index], Q, size)
            clear_rows(Q, 0, size)
            for row in range(size):
                add_row(Q, row, 1.0, V[index], row)
                add_row(Q, row, 1.0, M[index], row)
            _minimise(robot, Q, V[index], u[step], objective.backoffs[step, world.states :])
            take_policy(robot, V[index], work.k[step], path.gains[step])


@inline_kernel
def _add_gaps(world: World, path: Feedback, work: Workspace, step: int) -> None:
    """The step truly ends at f(x, u), so V's gradient is taken there."""
    V = work.expansion.L
    for axis in range(world.states):
        work.states[step, axis] = path.states[step, axis]
    advance_nominal(world, EVERYONE, work.states, path.actions, step)
    for index in range(world.robot_count):
        robot = world.robots[index]
        for j in range(robot.states):
            axis = robot.state_axes[j]
            gap = work.states[step + 1, axis] - path.states[step + 1, axis]
            for i in range(robot.states):
                V[index, i, robot.states + robot.inputs] += V[index, i, j] * gap


@inline_kernel
def _minimise(robot: RobotRecord, Q: Array, V: Array, action: Array, backoffs: Array) -> None:
    """Eliminate the actions from Q, into V. Those that would leave their range are clamped."""
    n, size, clamped = robot.states, robot.states + robot.inputs, new_vector()
    for i in range(robot.inputs):
        u, limit = action[robot.input_axes[i]], 1 - backoffs[robot.input_axes[i]]
        is_pressed = abs(u) >= limit - _AT_LIMIT and u * Q[n + i, size] < 0
        clamped[i] = math.copysign(limit, u) - u if is_pressed else math.nan
    is_inside = False
    while not is_inside:
        clear_rows(V, 0, size)
        for row in range(size):
            add_row(V, row, 1.0, Q, row)
        for i in range(robot.inputs):
            if not math.isnan(clamped[i]):
                fix_variable(V, n + i, clamped[i], size)
        eliminate(V, n, size)
        is_inside = True
        for i in range(robot.inputs):
            u, limit = action[robot.input_axes[i]], 1 - backoffs[robot.input_axes[i]]
            wanted = u - V[n + i, size]
            if math.isnan(clamped[i]) and abs(wanted) > limit and math.isfinite(u + limit):
                clamped[i], is_inside = math.copysign(limit, wanted) - u, False
