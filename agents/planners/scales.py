"""The robots' steps and the clauses to first order, for the optimiser and the filter alike.

Step k has the variables y = (x[k+1], u[k]). A *column* is one of them: a state, or an action.
"""

import math
from typing import Annotated

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.logic.derivative import add_gradient
from stlt_gym.records import Record, Rows
from stlt_gym.systems.linearisation import linearise
from stlt_gym.systems.motion import half_range, new_vector, sample_time, to_input
from stlt_gym.systems.world import INPUT, SETS, STATE, TIME, Model, Motion, RobotRecord, World

COLUMNS = limits.STATES + limits.INPUTS
_STILL = 1e-4  # of its range: the change in a step of a state that never changes


class Column(Record):
    robot: int
    place: int  # among that robot's states and actions
    change: float  # its typical change in one step
    span: float  # its range


class Reading(Record):
    """A column that a clause reads."""

    column: int
    slope: float  # about the steepest along it, at the clause's edge


class Profile(Record):
    """What is known of a clause's depth beforehand."""

    deepest: float
    change: float  # its typical change in one step
    begin: int  # its readings
    end: int


class Scales(Record):
    columns: Annotated[Rows[Column], COLUMNS]
    profiles: Annotated[Rows[Profile], SETS]
    readings: Annotated[Rows[Reading], SETS * COLUMNS]


def new_scales(model: Model, changes: Array, reads: Array, slopes: Array, deepest: Array) -> Array:
    """An array of one Scales. The last three have a row for each clause."""
    scales, count, inputs = np.zeros(1, Scales.dtype), len(changes), len(model.input_names)
    columns, spans = scales["columns"][0, : count + inputs], np.ptp(model.workspace, axis=1)
    for index, robot in enumerate(model.robots):
        own = [*robot.states, *(count + channel for channel in robot.inputs)]
        columns["robot"][own], columns["place"][own] = index, range(len(own))
    columns["change"] = np.r_[np.where(changes > 0, changes, _STILL * spans), np.ones(inputs)]
    columns["span"] = np.r_[spans, np.full(inputs, 2.0)]
    slopes, (clauses, read) = np.c_[slopes, np.zeros((len(slopes), inputs))], np.nonzero(reads)
    readings, profiles = scales["readings"][0, : len(read)], scales["profiles"][0, : len(reads)]
    readings["column"], readings["slope"] = read, slopes[clauses, read]
    profiles["end"] = reads.sum(axis=1).cumsum()
    profiles["begin"][1:] = profiles["end"][:-1]
    is_sampled = ~reads[:, count:].any(axis=1) & (deepest > 0)
    profiles["deepest"] = np.where(is_sampled, deepest, math.inf)
    profiles["change"] = np.where(is_sampled, slopes @ columns["change"], math.inf)
    return scales


@inner_kernel
def linearise_motion(
    world: World,
    robot: RobotRecord,
    motion: Motion,
    state: Array,
    action: Array,
    step: int,
    tangents: Array,
    F: Array,
) -> None:
    """F = [A B; 0 I]. For a step, it takes a change of the robot's (x[k], u[k]) to that of y."""
    inputs, spare, size = new_vector(), new_vector(), robot.states + robot.inputs
    for channel in robot.input_axes[: robot.inputs]:
        inputs[channel] = to_input(world, channel, action[channel])
    time = sample_time(world, step)
    linearise(world, robot, motion, state, inputs, time, tangents, F, spare[:0], spare)
    for column in range(robot.states, size):
        for row in range(robot.states):
            F[row, column] *= half_range(world, robot.input_axes[column - robot.states])
        F[column, column] = 1.0


@inner_kernel
def differentiate_clause(
    world: World, scales: Scales, clause: int, adjoints: Array, gradient: Array
) -> float:
    """The gradient of a depth that has just been evaluated, by each of its readings.

    Returns its derivative by time.
    """
    predicate, profile = world.predicates[clause], scales.profiles[clause]
    readings, adjoints[TIME] = scales.readings[profile.begin : profile.end], 0.0
    for reading in readings:
        adjoints[variable_of(world, reading.column)] = 0.0
    add_gradient(world.tape, predicate.begin, predicate.end, predicate.result, adjoints)
    for index in range(len(readings)):
        column = readings[index].column
        gradient[index] = adjoints[variable_of(world, column)]
        if column >= world.states:
            gradient[index] *= half_range(world, column - world.states)
    return adjoints[TIME]


@inline_kernel
def add_term(
    world: World, scales: Scales, W: Array, at: int, slope: float, curvature: float
) -> None:
    """Add a function of one column to the cost of its robot."""
    column = scales.columns[at]
    index, place = column.robot, column.place
    W[index, place, place] += curvature
    W[index, place, world.robots[index].states + world.robots[index].inputs] += slope


@inline_kernel
def variable_of(world: World, column: int) -> int:
    return STATE + column if column < world.states else INPUT + column - world.states
