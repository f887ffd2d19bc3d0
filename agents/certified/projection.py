"""The CBF-QP: the action nearest to the proposal that keeps the slack of the rollout after it."""

import math

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.systems.motion import new_vector
from stlt_gym.systems.world import World

from ..checker.braking import back_up, pose_step
from ..checker.certificate import Situation
from ..checker.proof import feedback_action
from ..checker.steps import EVERYONE, advance_nominal
from ..checker.tail import BRAKING
from ..checker.witness import Terms, Witness
from ..planners.scales import Scales, linearise_motion
from .linear import Constraint, add_constraints, read_point, slack_at
from .quadratic import add_half_space, dot
from .records import HalfSpaces, Workspace

_REACH = 4.0  # steps. One action cannot bring a constraint that is further off into play.
_PAST_PEAK, _LOOKAHEAD = 2, 30  # the least and the most steps that it looks past a failure
_CUSHION = 0.015  # of a slack's change in one step, for what its linearisation misses
_MOST_ROOM = 0.3  # of what any action could give. All of it would leave one corner of the inputs.
_LEVEL = 1e-4  # of a slack's usual change: braking that loses less in a step has come to rest
_REGAIN = 0.05  # the change of action that may be spent on regaining room


@inner_kernel
def add_cuts(
    world: World,
    terms: Terms,
    scales: Scales,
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
    held, trial, claim, cuts = now.held, now.trial, now.certificate.claim, work.cuts[0]
    first, normal, slope, inside = claim.step, new_vector(), new_vector(), new_vector()
    last = min(failed + _LOOKAHEAD, claim.end)
    if failed >= claim.end:  # braking may take long to reach its furthest point
        last = min(len(trial.states) - 3, claim.until - claim.epoch)
        last = failed + 1 if claim.stopped_at_tail else last
    for step in range(first, last):
        is_braking = step >= claim.end
        path = now.braking.rows if is_braking else trial
        if is_braking:
            is_tail = claim.stopped_at_tail and step == failed
            pose_step(world, terms, now.braking, claim, step, is_tail)
        if step > failed:
            _simulate(world, now, step)
        for index in range(world.robot_count):
            robot, F = world.robots[index], work.jacobians[0, index]
            if step == first or not robot.is_linear:
                state, action = trial.states[step], trial.actions[step]
                linearise_motion(world, robot, robot.step, state, action, step, work.tangents, F)
            _propagate(world, index, now, step, F, S[index])
        constraints.count, before, least = 0, least, math.inf
        read_point(world, held, step, claim.last, inside)
        add_constraints(
            world, terms, scales, path, inside, step, _REACH, step > first, is_braking, constraints
        )
        read_point(world, trial, step, step + 1, point)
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
        if step >= failed + _PAST_PEAK and least >= min(before - _LEVEL * is_braking, 0.0):
            break
    return step + 1 - first


@inline_kernel
def _simulate(world: World, now: Situation, step: int) -> None:
    """Carry a rollout on with no proof. Its tube is taken as the held one, or to stay as it is."""
    trial, claim, action = now.trial, now.certificate.claim, now.trial.actions[step]
    like, row = (now.held, step) if step < claim.end else (trial, step - 1)
    if step < claim.end:
        feedback_action(world, now.tracking, step, trial.states[step], action)
    else:
        back_up(world, now.braking, claim.kind, trial.states[step], action)
    for channel in range(world.inputs):
        spread = trial.radii[step, world.states + channel] = like.radii[row, world.states + channel]
        action[channel] = min(max(action[channel], spread - 1), 1 - spread)
    advance_nominal(world, EVERYONE, trial.states, trial.actions, step)
    for axis in range(world.states):
        trial.radii[step + 1, axis] = like.radii[row + 1, axis]
        trial.errors[step, axis] = like.errors[row, axis]


@inline_kernel
def _propagate(world: World, index: int, now: Situation, step: int, F: Array, S: Array) -> None:
    """Advance S, the derivative of a robot's y by its first action: S = F [I; K] S."""
    robot, trial, claim, z = world.robots[index], now.trial, now.certificate.claim, new_vector()
    n, m, is_first = robot.states, robot.inputs, step == claim.step
    for j in range(m):
        for i in range(n):
            z[i] = 0.0 if is_first else S[i, j]
        for i in range(m):
            channel, z[n + i] = robot.input_axes[i], is_first and i == j
            room = 1 - 1e-6 - trial.radii[step, world.states + channel]
            if not is_first and abs(trial.actions[step, channel]) < room:  # else it is clipped
                for k in range(n):
                    if step < claim.end:
                        z[n + i] += now.tracking.gains[step, channel, robot.state_axes[k]] * z[k]
                    else:
                        z[n + i] += now.braking.matrices[claim.kind, index, BRAKING, i, k] * z[k]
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
    edge, length = dot(inputs, normal, tried) - slack, math.sqrt(dot(inputs, normal, normal))
    highest = regained = 0.0
    for channel in range(inputs):
        highest += abs(normal[channel])
        # What an input at its limit cannot give would be asked of the others, many times over.
        moved = own[channel] + (_REGAIN * normal[channel] / length if length else 0.0)
        regained += normal[channel] * min(max(moved, -1.0), 1.0)
    most = highest - (highest - edge) * (1 - _MOST_ROOM) / caution
    offset = min(edge + room, regained, most)
    if offset > -highest:
        add_half_space(inputs, normal, offset, cuts)
