"""What the optimiser minimises. For step k, with y = (x[k+1], u[k]):

    l(y) = (y - reference)' diag(pull) (y - reference) / 2
         + sum over the obligations of max(floor - depth(y), 0)^2 / (2 scale^2)

A bound counts like an obligation.
"""

import math
from typing import Annotated, NamedTuple

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.logic.tape import wrap
from stlt_gym.records import Record
from stlt_gym.systems.motion import (
    depth_of,
    gap_to_span,
    is_deeper,
    new_vector,
    set_point,
    to_input,
)
from stlt_gym.systems.world import World

from ...checker.witness import Terms
from ..scales import COLUMNS, Scales, add_term, differentiate_clause
from . import tuning


class Settings(Record):
    first: int  # the first step whose action is free
    last: int  # the last sample of the path
    end: int  # the last sample that has an obligation
    points: int  # at which a step is held to its obligations
    iterations: int  # that are left
    has_gaps: bool  # the path does not yet obey the dynamics
    damping: float
    pull: Annotated[Array, COLUMNS]


class Objective(NamedTuple):
    settings: Array  # one Settings
    outlines: Array
    obligations: Array
    reference: Array  # by sample and column
    backoffs: Array  # by sample and column: how far inside its bounds to stay
    floors: Array  # by sample and clause: the depth to aim for
    depths: Array  # the least that the path has in the step before a sample, if below the floor


class Expansion(NamedTuple):
    """A step's cost to second order, as `riccati` lays it out, for each robot."""

    L: Array  # in y
    M: Array  # in z = (x[k], u[k]), for the time between two samples
    F: Array  # dy = F dz
    adjoints: Array


@inner_kernel
def stage_cost(
    world: World,
    terms: Terms,
    scales: Scales,
    objective: Objective,
    states: Array,
    actions: Array,
    step: int,
    expansion: Expansion,
    expands: bool,
) -> float:
    """The cost of a step. If it `expands`, add its gradient and its Gauss-Newton Hessian."""
    settings, cost, later = objective.settings[0], 0.0, np.uint64(step + 1)
    point, inputs = new_vector(), new_vector()
    for column in range(world.states + world.inputs):
        is_state, pull = column < world.states, settings.pull[column]
        value = states[later, column] if is_state else actions[step, column - world.states]
        error = value - objective.reference[later, column]
        cost, slope, curvature = cost + pull * error * error / 2, pull * error, pull
        if is_state and step < settings.end:
            excess, side = _excess(world, column, value, objective.backoffs[later, column])
            weight = (excess > 0) / (tuning.BOUND_SHARE * scales.columns[column].span) ** 2
            cost += weight * excess * excess / 2
            slope, curvature = slope + weight * excess * side, curvature + weight
        if expands:
            add_term(world, scales, expansion.L, column, slope, curvature)
    if step >= settings.end:
        return cost

    for channel in range(world.inputs):
        inputs[channel] = to_input(world, channel, actions[step, channel])
    obligations, instant = objective.obligations, terms.stride * (step + 1)
    before, after = instant - terms.stride + 1, min(instant + terms.stride, len(obligations)) - 1
    for part in range(settings.points):
        share = 1 - part / settings.points  # of the way through the step
        for axis in range(world.states):
            point[axis] = states[step, axis] + share * (states[later, axis] - states[step, axis])
        set_point(world, point, inputs, (step + share) * world.dt)
        for clause in range(terms.count):
            is_due, floor = obligations[before, clause], objective.floors[later, clause]
            if part == 0:  # the time between samples is covered at both its ends
                is_due |= obligations[instant, clause] or obligations[after, clause]
                objective.depths[later, clause] = math.inf
            if not is_due or is_deeper(world, clause, terms.margin + floor):
                continue
            depth, scale = depth_of(world, clause) - terms.margin, objective.outlines[clause].scale
            objective.depths[later, clause] = min(objective.depths[later, clause], depth)
            if not depth >= floor:
                cost += ((floor - depth) / scale) ** 2 / 2
                if expands and depth < floor:
                    _expand_clause(world, scales, expansion, clause, depth, floor, scale, share)
    return cost


@inline_kernel
def _excess(world: World, axis: int, value: float, backoff: float) -> tuple[float, float]:
    """How far a state is beyond its bounds, less the backoff; and on which side."""
    low, high = world.low[axis], world.high[axis]
    excess = gap_to_span(world, axis, value, low, high) + backoff
    if not excess > 0:
        return 0.0, 0.0
    offset = value - (low + high) / 2
    return excess, math.copysign(1.0, wrap(offset) if world.periodic[axis] else offset)


@inline_kernel
def _expand_clause(
    world: World,
    scales: Scales,
    expansion: Expansion,
    clause: int,
    depth: float,
    floor: float,
    scale: float,
    share: float,
) -> None:
    """For the residual r = (floor - depth) / scale, with J = dr/dz: add J' J and J' r."""
    profile, gradient, J = scales.profiles[clause], new_vector(), new_vector()
    readings, residual = scales.readings[profile.begin : profile.end], (floor - depth) / scale
    differentiate_clause(world, scales, clause, expansion.adjoints, gradient)
    robots, count = 0, 0
    # A set is taken to curve like a ball as deep as it is, or a path would close in by zigzags.
    radius = max(profile.deepest, floor) - depth
    for own in range(len(readings)):
        reading = readings[own]
        bit = 1 << scales.columns[reading.column].robot
        if gradient[own] != 0 and math.isfinite(gradient[own]) and not robots & bit:
            robots, count = robots | bit, count + 1
        curvature = residual * reading.slope**2 / (scale * radius)
        add_term(world, scales, expansion.L, reading.column, 0.0, curvature)
    for index in range(world.robot_count):
        if not robots >> index & 1:
            continue
        F, M = expansion.F[index], expansion.M[index]
        size = world.robots[index].states + world.robots[index].inputs
        for j in range(size):
            J[j] = 0.0
        for own in range(len(readings)):
            column, slope = scales.columns[readings[own].column], -gradient[own] / scale
            if column.robot == index and math.isfinite(slope):
                J[column.place] += (1 - share) * slope
                for j in range(size):
                    J[j] += share * slope * F[column.place, j]
        for i in range(size):
            M[i, size] += J[i] * residual
            for j in range(size):
                # Robots are solved for apart, so each is as stiff as if the others moved as far.
                M[i, j] += count * J[i] * J[j]
