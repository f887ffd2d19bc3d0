"""The same program with the later actions free too, so that the witness follows the policy.

    minimise  (u[0] - proposal)' Q (u[0] - proposal) * weight / 2  +  sum of (s / target - log s)

over the linearised dynamics, where s is the slack of each constraint. A `target` is the slack that
the held witness has, or a little more, so the witness moves only where it must. A primal-dual
interior-point method solves it, with a Riccati recursion for each Newton step (Rao, Wright and
Rawlings, 1998). The gains of the last one are stiff where a constraint is near, and soft elsewhere.
"""

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.systems.motion import new_vector
from stlt_gym.systems.world import World

from ..checker.certificate import Situation
from ..checker.witness import Feedback, Terms
from ..planners.riccati import clear_rows, eliminate, substitute, take_policy
from ..planners.scales import Scales, add_term, linearise_motion
from .linear import (
    Constraint,
    Constraints,
    add_bound,
    add_constraints,
    is_full,
    read_point,
    slack_at,
)
from .records import Workspace

# Under noise, the size of the corrections moves by a few percent if any of these is tripled.
_REACH = 20.0  # steps: a constraint that is further off has no effect
_CUSHION = 0.03  # of a slack's change in one step, for what the linearisation misses
_KEPT = 0.9  # of a slack that is smaller than that
_ACTION_WEIGHT = 0.1  # against 1 for other constraints: feedback is meant to use up the actions
_ACTION_COMFORT = 0.3  # the slack that an action's bounds are led back to
_STATE_PULL, _ACTION_PULL = 10.0, 0.5  # on a change across the whole range: a trust region
_FIRST_WEIGHT, _WEIGHT_GROWTH, _LAST_WEIGHT = 100.0, 5.0, 500.0  # on the proposal, by iteration
_ITERATIONS, _FULL_STEP = 6, 0.9  # it ends sooner after such a step at the last weight
_LEAST_START = 0.3  # of its target: where a slack begins, if it is below that
_TO_BOUNDARY = 0.99  # of the step that would reach it
_TERMINAL = 1e3  # on one step's change in the last state, of a window that the witness outlasts


@inner_kernel
def pose(
    world: World,
    terms: Terms,
    scales: Scales,
    work: Workspace,
    now: Situation,
    failed: int,
    last: int,
) -> int:
    """Linearise about the held witness, and where a trial failed. Returns the last sample."""
    held, trial, first = now.held, now.trial, now.certificate.claim.step
    constraints = work.constraints[0]
    constraints.count = 0
    for step in range(first, last):
        if is_full(constraints):
            return step
        point, begin = work.points[step - first], constraints.count
        read_point(world, held, step, last, point)
        for index in range(world.robot_count):
            robot = world.robots[index]
            if step == first or not robot.is_linear:
                F = work.jacobians[step - first, index]
                state, action = held.states[step], held.actions[step]
                linearise_motion(world, robot, robot.step, state, action, step, work.tangents, F)
        add_constraints(world, terms, scales, held, point, step, _REACH, False, False, constraints)
        if step == failed:
            add_constraints(
                world, terms, scales, trial, point, step, 1.0, False, False, constraints
            )
        for row in constraints.rows[begin : constraints.count]:
            slack = slack_at(constraints, row, point)
            row.slack -= min(row.loss + _CUSHION * row.unit, _KEPT * max(slack, 0.0))
            _start(constraints, row, point, 1.0, min(row.unit, _round_off(constraints, row) / 4))
        for column in range(world.states, world.states + world.inputs):
            room = 1 - held.radii[step, column] * (step > first)
            for sign in (1.0, -1.0):
                add_bound(constraints, step, column, 0.0, sign, room, 1.0)
                row = constraints.rows[constraints.count - 1]
                _start(constraints, row, point, _ACTION_WEIGHT, _ACTION_COMFORT * room)
    return last


@inline_kernel
def _round_off(constraints: Constraints, row: Constraint) -> float:
    """Replace a half-space with the ball that touches it and is as deep as its set.

    That is exact for a disc, along whose tangent a path would slide out. Returns the radius.
    """
    radius = max(row.inset + row.slack, 1e-3 * row.unit)
    share = row.slack / radius
    row.slack *= 1 - share / 2
    for entry in constraints.entries[row.begin : row.end]:
        entry.gradient *= 1 - share
        entry.curvature /= radius
    return radius


@inline_kernel
def _start(
    constraints: Constraints, row: Constraint, point: Array, weight: float, comfort: float
) -> None:
    _evaluate(constraints, row, point)
    row.weight, row.target = weight, max(row.value, comfort, 1e-9)
    row.t = max(row.value, _LEAST_START * row.target)
    row.multiplier = weight / row.t


@inline_kernel
def _evaluate(constraints: Constraints, row: Constraint, point: Array) -> None:
    value = row.slack
    for entry in constraints.entries[row.begin : row.end]:
        offset = point[entry.column] - entry.origin
        entry.slope = entry.gradient - entry.curvature * offset
        value += (entry.gradient + entry.slope) / 2 * offset
    row.value = value


@inner_kernel
def solve(
    world: World,
    scales: Scales,
    work: Workspace,
    now: Situation,
    proposal: Array,
    Q: Array,
    last: int,
) -> int:
    """Leave the solution in `work.points`, and its gains for tracking. Returns the iterations."""
    constraints, gap, first = work.constraints[0], new_vector(), now.certificate.claim.step
    for axis in range(world.states):
        gap[axis] = now.state[axis] - now.held.states[first, axis]
    weight, iterations = _FIRST_WEIGHT, 0
    while iterations < _ITERATIONS:
        iterations += 1
        _sweep_back(world, scales, work, now, proposal, Q, weight, last)
        _sweep_forward(world, work, gap, first, last, now.tracking.gains)
        primal, dual = _step_lengths(constraints, work.moves, first)
        for k in range(last - first):
            for column in range(world.states + world.inputs):
                work.points[k, column] += primal * work.moves[k, column]
        for row in constraints.rows[: constraints.count]:
            row.t += primal * row.t_move
            row.multiplier += dual * row.multiplier_move
        for axis in range(world.states):
            gap[axis] *= 1 - primal
        if weight >= _LAST_WEIGHT and primal > _FULL_STEP:
            break
        weight = min(weight * _WEIGHT_GROWTH, _LAST_WEIGHT)
    return iterations


@inline_kernel
def _sweep_back(
    world: World,
    scales: Scales,
    work: Workspace,
    now: Situation,
    proposal: Array,
    Q: Array,
    weight: float,
    last: int,
) -> None:
    """Riccati's recursion, for each robot. Leaves the feed-forward changes in `work.moves`."""
    constraints, W, anchor = work.constraints[0], work.costs, new_vector()
    position, first, end = constraints.count, now.certificate.claim.step, now.certificate.claim.end
    for index in range(world.robot_count):
        clear_rows(W[index], 0, W.shape[1])
    for step in range(last - 1, first - 1, -1):
        k = step - first
        point = work.points[k]
        read_point(world, now.held, step, last, anchor)
        for at in range(world.states + world.inputs):  # where the linearisation holds
            column = scales.columns[at]
            pull = (_STATE_PULL if at < world.states else _ACTION_PULL) / column.span**2
            if step + 1 == last < end and at < world.states:
                pull = _TERMINAL / column.change**2
            add_term(world, scales, W, at, pull * (point[at] - anchor[at]), pull)
        while position and constraints.rows[position - 1].step == step:
            position -= 1
            _add_barrier(world, scales, constraints, constraints.rows[position], point, W)
        if step == first:
            _add_proposal(world, scales, point, proposal, Q, weight, W)
        for index in range(world.robot_count):
            robot, own = world.robots[index], W[index]
            n, size = robot.states, robot.states + robot.inputs
            F = work.jacobians[0 if robot.is_linear else k, index]
            substitute(own, F, work.product, size)
            eliminate(own, n, size)
            take_policy(robot, own, work.moves[k, world.states :], now.tracking.gains[step])


@inline_kernel
def _add_barrier(
    world: World, scales: Scales, constraints: Constraints, row: Constraint, point: Array, W: Array
) -> None:
    """A constraint's part of the Newton system, with its slack and its multiplier eliminated."""
    _evaluate(constraints, row, point)
    stiffness = row.multiplier / row.t
    force = row.weight * (1 / row.target - 1 / row.t) + stiffness * (row.value - row.t)
    entries, columns = constraints.entries[row.begin : row.end], scales.columns
    for entry in entries:
        add_term(
            world, scales, W, entry.column, force * entry.slope, row.multiplier * entry.curvature
        )
        own, factor = columns[entry.column], stiffness * entry.slope
        for other in entries:
            # Robots are solved for apart, so each is as stiff as if the other moved as far.
            if columns[other.column].robot != own.robot:
                factor = 2 * stiffness * entry.slope
        for other in entries:
            if columns[other.column].robot == own.robot:
                W[own.robot, own.place, columns[other.column].place] += factor * other.slope


@inline_kernel
def _add_proposal(
    world: World, scales: Scales, point: Array, proposal: Array, Q: Array, weight: float, W: Array
) -> None:
    for i in range(world.inputs):
        own = scales.columns[world.states + i]
        for j in range(world.inputs):
            other, entry = scales.columns[world.states + j], weight * Q[i, j]
            slope = entry * (point[world.states + j] - proposal[j])
            add_term(world, scales, W, world.states + i, slope, 0.0)
            if other.robot == own.robot:
                W[own.robot, own.place, other.place] += entry


@inline_kernel
def _sweep_forward(
    world: World, work: Workspace, gap: Array, first: int, last: int, gains: Array
) -> None:
    """Complete `work.moves`, from the `gap` between the state and where the path begins."""
    z, moves = new_vector(), work.moves
    for index in range(world.robot_count):
        robot = world.robots[index]
        n, m = robot.states, robot.inputs
        for step in range(first, last):
            k = step - first
            F = work.jacobians[0 if robot.is_linear else k, index]
            for j in range(n):
                axis = robot.state_axes[j]
                z[j] = moves[k - 1, axis] if k else gap[axis]
            for i in range(m):
                channel = robot.input_axes[i]
                total = moves[k, world.states + channel]
                for j in range(n):
                    total += gains[step, channel, robot.state_axes[j]] * z[j]
                z[n + i] = moves[k, world.states + channel] = total
            for i in range(n):
                total = 0.0
                for j in range(n + m):
                    total += F[i, j] * z[j]
                moves[k, robot.state_axes[i]] = total


@inline_kernel
def _step_lengths(constraints: Constraints, moves: Array, first: int) -> tuple[float, float]:
    """How much of the Newton step keeps the slacks, and the multipliers, positive."""
    primal = dual = 1 / _TO_BOUNDARY
    for row in constraints.rows[: constraints.count]:
        move = row.value - row.t
        for entry in constraints.entries[row.begin : row.end]:
            move += entry.slope * moves[row.step - first, entry.column]
        row.t_move = move
        row.multiplier_move = (row.weight - row.multiplier * move) / row.t - row.multiplier
        if row.t + primal * move < 0:
            primal = -row.t / move
        if row.multiplier + dual * row.multiplier_move < 0:
            dual = -row.multiplier / row.multiplier_move
    return _TO_BOUNDARY * primal, _TO_BOUNDARY * dual


@inner_kernel
def blend(
    world: World, points: Array, now: Situation, share: float, last: int, candidate: Feedback
) -> None:
    """The path that is a share of the way from the held one to the solution, within its window."""
    point, first, end = new_vector(), now.certificate.claim.step, now.certificate.claim.end
    for step in range(first, end):
        read_point(world, now.held, step, end, point)
        if step < last:
            for column in range(world.states + world.inputs):
                point[column] += share * (points[step - first, column] - point[column])
        for axis in range(world.states):
            candidate.states[step + 1, axis] = point[axis]
        for channel in range(world.inputs):
            candidate.actions[step, channel] = min(max(point[world.states + channel], -1.0), 1.0)
