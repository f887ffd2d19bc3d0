"""A witness's rows after its last obligation: a backup policy brakes, and keeps the rules."""

from typing import Annotated, NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inner_kernel
from stlt_gym.logic.formula import FOREVER
from stlt_gym.logic.tape import wrap
from stlt_gym.records import Record
from stlt_gym.systems.enclosure import LARGEST, new_sweeps
from stlt_gym.systems.motion import round_action
from stlt_gym.systems.world import World

from .proof import extend
from .reach import Reach, face_others
from .steps import EVERYONE
from .tail import BRAKING, HOLDING, Hold, has_settled, prove_tail, write_tail
from .tube import Tube
from .witness import Claim, Terms, Witness

_COLUMNS = limits.STATES + limits.INPUTS


class Backup(Record):
    """One kind of backup policy. Only its matrices for a hold are trusted."""

    is_given: bool
    is_robust: bool  # for a witness with a tube
    rest: Annotated[Array, _COLUMNS]  # the states and actions that it brakes to
    is_held: Annotated[Array, np.uint8, _COLUMNS]  # by feedback, once at rest
    slow: Annotated[Array, limits.STATES]  # the change in a step below which a tail is tried
    reserve: Annotated[Array, limits.STATES]  # for a claim with no tube


class Braking(NamedTuple):
    rules: Array
    backups: Array  # by kind
    matrices: Array  # by kind and robot: those of tail.py
    reach: Reach
    rows: Witness  # the trial, with gains and obligations of its own


@inner_kernel
def brake(
    world: World,
    terms: Terms,
    braking: Braking,
    claim: Claim,
    tube: Tube | None,
    first: int,
    latest: int,
) -> tuple[int, int, bool]:
    """Go on from a step until there is a tail, or the claim is over. It gives up after `latest`.

    Returns the step at which it stopped, the robots in doubt, and whether that step is a tail.
    """
    rows, backup, sweep = braking.rows, braking.backups[claim.kind], new_sweeps()[0]
    step, since, may_end = first, max(first, claim.step + 1), True
    while claim.epoch + step < claim.until:
        if step > max(min(latest, len(rows.states) - 3), first):
            return step - 1, EVERYONE, False
        if step > claim.step:
            back_up(world, braking, claim.kind, rows.states[step], rows.actions[step])
        pose_step(world, terms, braking, claim, step, False)
        doubtful = extend(world, terms, claim, rows, tube, step, True)
        if doubtful:
            return step, doubtful, False
        is_slow, is_still = may_end and step >= since, True
        for robot in world.robots[: world.robot_count]:  # a map's box is for all time, in wind too
            is_still &= not (robot.is_discrete and terms.is_disturbed)
        for axis in range(world.states):
            change = abs(rows.states[step + 1, axis] - rows.states[step, axis])
            is_slow &= change <= backup.slow[axis]
            is_still &= change <= terms.tolerance[axis] or backup.slow[axis] < LARGEST
        since = since if is_slow else step + 1
        hold = Hold(backup.is_held, braking.matrices[claim.kind], since)
        if is_slow and has_settled(world, hold, rows, step):
            seconds = pose_step(world, terms, braking, claim, step, True)
            doubtful = prove_tail(world, terms, hold, claim, rows, tube, step, seconds, sweep)
            # One box is coarse for a robot that keeps moving. Single steps may yet reach an end.
            if not doubtful or is_still or claim.until == FOREVER:
                write_tail(world, sweep, rows, step)
                return step, doubtful, True
            may_end = False
        step += 1
    return step, 0, False


@inner_kernel
def pose_step(
    world: World, terms: Terms, braking: Braking, claim: Claim, step: int, is_tail: bool
) -> float:
    """Write a step's gains and obligations, and place the others. Returns the seconds it covers.

    A tail stands for all later steps too.
    """
    rows, first = braking.rows, claim.epoch + step
    last = claim.until if is_tail else first + 1
    for index in range(world.robot_count * claim.is_robust):
        robot, K = world.robots[index], braking.matrices[claim.kind, index, HOLDING]
        for i in range(robot.inputs):
            for j in range(robot.states):
                rows.gains[step, robot.input_axes[i], robot.state_axes[j]] = K[i, j]
    oblige(terms, braking.rules, first, last, rows.obligations[terms.stride * step + 1 :])
    seconds = LARGEST if last == FOREVER else (last - first) * world.dt
    face_others(world, braking.reach, step, seconds)
    return seconds


@inner_kernel
def oblige(terms: Terms, rules: Array, first: int, last: int, obligations: Array) -> None:
    """The clauses that are due from one sample to another, as one step's instants."""
    for instant in range(terms.stride):
        for clause in range(terms.count):
            obligations[instant, clause] = False
    for rule in rules:
        if first < rule.last:
            obligations[0, rule.clause] |= rule.first < last
            obligations[terms.stride - 1, rule.clause] |= rule.first <= last


@inner_kernel
def back_up(world: World, braking: Braking, kind: int, state: Array, action: Array) -> None:
    """A backup policy's action at a state."""
    backup = braking.backups[kind]
    for index in range(world.robot_count):
        robot, K = world.robots[index], braking.matrices[kind, index, BRAKING]
        for i in range(robot.inputs):
            column = world.states + robot.input_axes[i]
            total = backup.rest[column]
            for j in range(robot.states):
                axis = robot.state_axes[j]
                offset = state[axis] - backup.rest[axis]
                total += K[i, j] * (wrap(offset) if world.periodic[axis] else offset)
            total = min(max(total, -1.0), 1.0) if total == total else 0.0
            if not backup.is_held[column]:  # else its rounding is part of the tube
                total = round_action(world, robot.input_axes[i], total)
            action[robot.input_axes[i]] = total
