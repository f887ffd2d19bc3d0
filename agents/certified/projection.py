"""The CBF-QP: the action nearest to the proposal that keeps the slack of the rollout after it."""

import math

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import ROW_LANES, Array, inline_kernel, inner_kernel, scratch
from stlt_gym.systems.motion import new_vector
from stlt_gym.systems.world import RobotRecord, World

from ..checker.proof import Claim, feedback_action
from ..checker.steps import EVERYONE, advance_nominal
from ..checker.witness import Feedback, Terms, Witness
from ..planners.riccati import eliminate
from ..planners.scales import Scales, linearise_motion
from .linear import Constraint, add_constraints, read_point, slack_at
from .records import HalfSpaces, Situation, Workspace

_REACH = 4.0  # steps. One action cannot bring a constraint that is further off into play.
_PAST_PEAK, _LOOKAHEAD = 2, 30  # the least and the most steps that it looks past a failure
_CUSHION = 0.015  # of a slack's change in one step, for what its linearisation misses
_MOST_ROOM = 0.3  # of what any action could give. All of it would leave one corner of the inputs.
_REGAIN = 0.05  # the change of action that may be spent on regaining room
_SOLVED = 1e-9  # a violation, as a distance between actions

_new_gram = scratch((limits.INPUTS + 1) * (limits.INPUTS + ROW_LANES))
_new_indices = scratch(limits.INPUTS + 1, np.int64)


@inline_kernel
def start_with_box(inputs: int, cuts: HalfSpaces) -> None:
    cuts.count = 2 * inputs
    for row in range(cuts.count):
        cuts.offsets[row] = -1.0
        for channel in range(inputs):
            cuts.normals[row, channel] = (1 - 2 * (row % 2)) * (channel == row // 2)


@inner_kernel
def add_cuts(
    world: World,
    terms: Terms,
    scales: Scales,
    claim: Claim,
    now: Situation,
    work: Workspace,
    failed: int,
    own: Array,
    caution: float,
) -> int:
    """Linearise the slacks along a refused rollout, with respect to its first action.

    They are given `caution` times the usual room. Returns how many steps it looked at.
    """
    constraints, S, point, least = work.constraints[0], work.sensitivities, new_vector(), math.inf
    held, trial, policy, cuts = now.held, now.trial, now.backup, work.cuts[0]
    first, normal, slope = claim.step, new_vector(), new_vector()
    for step in range(first, min(failed + _LOOKAHEAD, claim.end)):
        if step > failed:
            _simulate(world, held, trial, policy, step)
        for index in range(world.robot_count):
            robot, F = world.robots[index], work.jacobians[0, index]
            if step == first or not robot.is_linear:
                state, action = trial.states[step], trial.actions[step]
                linearise_motion(world, robot, robot.step, state, action, step, work.tangents, F)
            _propagate(world, robot, trial, policy, step, step == first, F, S[index])
        constraints.count, before, least = 0, least, math.inf
        add_constraints(world, terms, scales, trial, held, step, _REACH, step > first, constraints)
        read_point(world, trial, step, point)
        for row in constraints.rows[: constraints.count]:
            slack = slack_at(constraints, row, point)
            least = min(least, slack / row.unit)
            for channel in range(world.inputs):
                normal[channel] = 0.0
            for entry in constraints.entries[row.begin : row.end]:
                column = scales.columns[entry.column]
                robot = world.robots[column.robot]
                for j in range(robot.inputs):
                    normal[robot.input_axes[j]] += entry.gradient * S[column.robot, column.place, j]
            tried, room = trial.actions[first], row.loss + caution * _CUSHION * row.unit
            if row.lasts and slack < row.unit and terms.stride == 2:
                rate = _rate_cut(world, scales, work, trial, row, normal, slope)
                _keep_cut(world.inputs, slope, tried, own, slack + rate, room, caution, cuts)
            _keep_cut(world.inputs, normal, tried, own, slack, room, caution, cuts)
        if step >= failed + _PAST_PEAK and least >= min(before, 0.0):
            break
    return step + 1 - first


@inline_kernel
def _simulate(world: World, held: Witness, trial: Witness, policy: Feedback, step: int) -> None:
    """Carry a rollout on with no proof. Its tube is taken to be as wide as the held one."""
    feedback_action(world, policy, step, trial.states[step], trial.actions[step])
    for channel in range(world.inputs):
        trial.radii[step, world.states + channel] = held.radii[step, world.states + channel]
        room = 1 - held.radii[step, world.states + channel]
        trial.actions[step, channel] = min(max(trial.actions[step, channel], -room), room)
    advance_nominal(world, EVERYONE, trial.states, trial.actions, step)
    for axis in range(world.states):
        trial.radii[step + 1, axis] = held.radii[step + 1, axis]


@inline_kernel
def _propagate(
    world: World,
    robot: RobotRecord,
    trial: Witness,
    policy: Feedback,
    step: int,
    is_first: bool,
    F: Array,
    S: Array,
) -> None:
    """Advance S, the derivative of a robot's y by its first action: S = F [I; K] S."""
    n, m, z = robot.states, robot.inputs, new_vector()
    for j in range(m):
        for i in range(n):
            z[i] = 0.0 if is_first else S[i, j]
        for i in range(m):
            channel, z[n + i] = robot.input_axes[i], is_first and i == j
            room = 1 - 1e-6 - trial.radii[step, world.states + channel]
            if not is_first and abs(trial.actions[step, channel]) < room:  # else it is clipped
                for k in range(n):
                    z[n + i] += policy.gains[step, channel, robot.state_axes[k]] * z[k]
            S[n + i, j] = z[n + i]
        for i in range(n):
            total = 0.0
            for k in range(n + m):
                total += F[np.uint64(i), np.uint64(k)] * z[np.uint64(k)]
            S[i, j] = total


@inner_kernel
def _rate_cut(
    world: World,
    scales: Scales,
    work: Workspace,
    trial: Witness,
    row: Constraint,
    normal: Array,
    slope: Array,
) -> float:
    """Half a step's change of a slack h, at its present rate. `slope` is that of h plus this.

    Where the action reaches h only through a velocity, keeping h alone at its floor would bounce
    along it for ever. This is the higher-order barrier that damps that. Otherwise it is infinite.
    """
    step, S, J, total = row.step, work.sensitivities, work.product, 0.0
    for channel in range(world.inputs):
        slope[channel] = normal[channel]
    for entry in work.constraints[0].entries[row.begin : row.end]:
        column = scales.columns[entry.column]
        robot, weight = world.robots[column.robot], entry.gradient * world.dt / 2
        if robot.is_discrete or entry.column >= world.states:
            return math.inf
        state, action = trial.states[step + 1], trial.actions[step]
        linearise_motion(world, robot, robot.rates, state, action, step + 1, work.tangents, J)
        total += weight * world.tape.slots[robot.rates.results[column.place]].value
        for j in range(robot.inputs):
            if weight * J[column.place, robot.states + j] != 0:
                return math.inf
            for i in range(robot.states):
                slope[robot.input_axes[j]] += weight * J[column.place, i] * S[column.robot, i, j]
    return total


@inner_kernel
def _keep_cut(
    inputs: int,
    normal: Array,
    tried: Array,
    own: Array,
    slack: float,
    room: float,
    caution: float,
    cuts: HalfSpaces,
) -> None:
    """Add `slack + normal @ (action - tried) >= room`, if that excludes any action.

    Where the witness's `own` action falls short of that too, it is regained a little at a time.
    """
    edge, at_own = _dot(inputs, normal, tried) - slack, _dot(inputs, normal, own)
    highest, length = 0.0, math.sqrt(_dot(inputs, normal, normal))
    for channel in range(inputs):
        highest += abs(normal[channel])
    most = highest - (highest - edge) * (1 - _MOST_ROOM) / caution
    offset = min(edge + room, at_own + _REGAIN * length, most)
    if -highest < offset and _SOLVED < length < math.inf and cuts.count < len(cuts.offsets):
        for channel in range(inputs):
            cuts.normals[cuts.count, channel] = normal[channel] / length
        cuts.offsets[cuts.count], cuts.count = offset / length, cuts.count + 1


@inline_kernel
def admit(inputs: int, own: Array, cuts: HalfSpaces) -> None:
    """Move each cut back until the witness's own action meets it, so that the QP is feasible."""
    for row in range(cuts.count):
        cuts.offsets[row] = min(cuts.offsets[row], _dot(inputs, cuts.normals[row], own))


@inline_kernel
def _dot(size: int, a: Array, b: Array) -> float:
    total = 0.0
    for i in range(size):
        total += a[np.uint64(i)] * b[np.uint64(i)]
    return total


@inner_kernel
def project(
    inputs: int, inverse_Q: Array, cuts: HalfSpaces, proposal: Array, action: Array
) -> bool:
    """The action in the half-spaces that is nearest to the proposal, in the metric Q.

    This is the dual active-set method of Goldfarb and Idnani (1983). Returns whether it got there.
    """
    active, multipliers, count = _new_indices(), new_vector(), 0
    direction, shares = new_vector(), new_vector()
    for channel in range(inputs):
        action[channel] = proposal[channel]
    new = -1  # the row that is being made active
    for _ in range(8 * inputs + 8):
        if new < 0:
            worst, multipliers[count] = _SOLVED, 0.0
            for row in range(cuts.count):
                violation = cuts.offsets[row] - _dot(inputs, cuts.normals[row], action)
                if violation > worst:
                    new, worst = row, violation
            if new < 0:
                return True
        active[count] = new
        _free_direction(inputs, inverse_Q, cuts, active, count, direction, shares)
        rate, length, dropped = _dot(inputs, cuts.normals[new], direction), math.inf, -1
        if rate > 1e-14 and count < inputs:
            length = (cuts.offsets[new] - _dot(inputs, cuts.normals[new], action)) / rate
        for i in range(count):
            if shares[i] > 0 and multipliers[i] < length * shares[i]:
                length, dropped = multipliers[i] / shares[i], i
        if length == math.inf:
            return False
        for channel in range(inputs):
            action[channel] += length * direction[channel]
        for i in range(count):
            multipliers[i] -= length * shares[i]
        multipliers[count] += length
        if dropped < 0:
            count, new = count + 1, -1
        else:
            for i in range(dropped, count):
                active[i], multipliers[i] = active[i + 1], multipliers[i + 1]
            count -= 1
    return False


@inline_kernel
def _free_direction(
    inputs: int,
    inverse_Q: Array,
    cuts: HalfSpaces,
    active: Array,
    count: int,
    direction: Array,
    shares: Array,
) -> None:
    """Split the new normal into `shares` of the active ones, and a direction that keeps them."""
    width = (count // ROW_LANES + 1) * ROW_LANES
    gram, scaled = _new_gram()[: count * width].reshape(count, width), new_vector()
    for i in range(count):
        for channel in range(inputs):
            scaled[channel] = _dot(inputs, inverse_Q[channel], cuts.normals[active[i]])
        for j in range(width):
            gram[i, j] = _dot(inputs, scaled, cuts.normals[active[j]]) if j <= count else 0.0
    eliminate(gram, 0, count)
    for channel in range(inputs):
        scaled[channel] = cuts.normals[active[count], channel]
        for i in range(count):
            shares[i] = gram[i, count]
            scaled[channel] -= shares[i] * cuts.normals[active[i], channel]
    for channel in range(inputs):
        direction[channel] = _dot(inputs, inverse_Q[channel], scaled)
