"""Extending the tree: each node holds its action for some steps, and is given a score."""

import math
from typing import NamedTuple

from stlt_gym.compiled import Array, inline_kernel, kernel
from stlt_gym.logic.agenda import new_numbers
from stlt_gym.logic.program import AND, LITERAL, OR, UNTIL
from stlt_gym.systems.motion import (
    axis_out_of_bounds,
    depth_of,
    is_deeper,
    new_vector,
    sample_time,
    set_point,
    to_input,
)
from stlt_gym.systems.world import World

from ...checker.steps import EVERYONE, advance_nominal
from ..shortfall import RAMP, draw
from . import tuning
from .cost_to_go import CostToGo, steps_from
from .progression import FIRST, LAST, NONE, Operator, is_existential, new_flags, progress

FINISHED, DEAD = -1.0, math.inf  # scores


class Nodes(NamedTuple):
    """A row for each node of one layer."""

    states: Array
    actions: Array  # of the edge that leads to it
    pending: Array  # see `progression`
    aims: Array  # the operator whose goal it heads for
    scores: Array  # the lower the better


class Conditions(NamedTuple):
    """What one tree grows under."""

    known: Array  # by past sample and operator: whether its set held
    levels: Array  # by clause: the depth at which it counts as met
    floors: Array  # and the room that it needs beyond that
    dice: Array
    states: Array  # working space: a path
    actions: Array


@kernel
def extend(
    worlds: Array, guide: CostToGo, given: Conditions, nodes: Nodes, begin: int, end: int
) -> None:
    """Take the nodes from sample `begin` to `end`. Through the past, they stay where they are."""
    world, dice, steps = worlds[0], given.dice[0], len(given.states) - 1
    is_met, inputs, operators = new_flags(), new_vector(), guide.operators
    for node in range(len(nodes.states)):
        state, pending, aim = nodes.states[node], nodes.pending[node], nodes.aims[node]
        asked_at = pending[operators[aim].slot, FIRST] if aim != NONE else NONE
        is_eager, is_alive = draw(dice) > tuning.LAZY, True
        for channel in range(world.inputs):
            inputs[channel] = to_input(world, channel, nodes.actions[node, channel])
        for now in range(begin + 1, end + 1):
            if now < len(given.known):
                is_eager = draw(dice) > tuning.LAZY if draw(dice) < tuning.LAZY else is_eager
                for index in range(len(operators)):
                    is_met[index] = given.known[now, index]
            else:
                _advance(world, given, state, nodes.actions[node], now - 1)
                set_point(world, state, inputs, sample_time(world, now))
                _read_sets(world, guide, given, now, is_met)
                is_alive = axis_out_of_bounds(world, state) < 0
            is_alive &= progress(operators, pending, is_met, now, steps, is_eager, dice)
            if not is_alive or _is_finished(pending):
                break
        if not is_alive or _is_finished(pending):
            nodes.scores[node] = FINISHED if is_alive else DEAD
            continue
        if aim != NONE and pending[operators[aim].slot, FIRST] != asked_at:  # it has been met
            nodes.aims[node] = NONE
        set_point(world, state, inputs, sample_time(world, end))
        score = _score(world, guide, given, nodes, node, end)
        nodes.scores[node] = score if score < math.inf else DEAD


@inline_kernel
def _advance(world: World, given: Conditions, state: Array, action: Array, step: int) -> None:
    for axis in range(world.states):
        given.states[step, axis] = state[axis]
    for channel in range(world.inputs):
        given.actions[step, channel] = action[channel]
    advance_nominal(world, EVERYONE, given.states, given.actions, step)
    for axis in range(world.states):
        state[axis] = given.states[step + 1, axis]


@inline_kernel
def _read_sets(world: World, guide: CostToGo, given: Conditions, now: int, is_met: Array) -> None:
    share = min((now - len(given.known)) / RAMP, 1.0)
    for index in range(len(guide.operators)):
        own = guide.operators[index]
        holds = own.first <= now <= own.last and not own.is_empty
        for position in range(own.begin, own.end):
            clause = guide.clauses[position]
            level = given.levels[clause] + share * given.floors[clause]
            if not (holds and (is_deeper(world, clause, level) or depth_of(world, clause) > level)):
                holds = False
                break
        is_met[index] = holds


@inline_kernel
def _is_finished(pending: Array) -> bool:
    is_finished = True
    for slot in range(len(pending)):
        is_finished &= pending[slot, FIRST] == NONE
    return is_finished


@inline_kernel
def _score(
    world: World, guide: CostToGo, given: Conditions, nodes: Nodes, node: int, now: int
) -> float:
    """What is left to do, how late that is, and how far the node's aim is."""
    away, steps, dice = new_numbers(), len(given.states) - 1, given.dice[0]
    _measure(world, guide, given, nodes.states[node], away)
    pending, kept, score, distance = nodes.pending[node], nodes.aims[node], 0.0, 0.0
    nodes.aims[node], soonest = NONE, math.inf
    for index in range(len(guide.operators)):
        own = guide.operators[index]
        if own.slot == NONE or pending[own.slot, FIRST] == NONE:
            continue
        asked_at = pending[own.slot, FIRST]
        wait = asked_at + own.low - now
        if not is_existential(own) and wait <= 0:
            score += (min(pending[own.slot, LAST] + own.high, steps) - now) / steps
            continue
        due = min(asked_at + (own.high if is_existential(own) else own.low), steps)
        window, needed = max(due - asked_at, 1), away[own.goal]
        lateness = max(now + needed - due, 0.0) / window
        score += own.weight + ((now - asked_at) / window) ** 2 / 2 + lateness / (1 + lateness)
        # It keeps its aim, or else takes one that is due soon and, by a random measure, near.
        rank = -math.inf if index == kept else due + 3 * draw(dice) * needed
        if rank < soonest:
            nodes.aims[node], soonest = index, rank
            distance = needed * needed / (needed + max(wait, 0) + 1e-9)
    return score + distance / steps


@inline_kernel
def _measure(world: World, guide: CostToGo, given: Conditions, state: Array, away: Array) -> None:
    """Fill in the steps until each operator could begin."""
    for index in range(len(guide.operators)):
        own, grid, total = guide.operators[index], guide.grids[index], 0.0
        for position in range(own.begin, own.end):
            clause = guide.clauses[position]
            level = given.levels[clause] + given.floors[clause]
            if not is_deeper(world, clause, level):
                lack = level - depth_of(world, clause)
                total += lack / guide.paces[clause] if lack > 0 else 0.0
        if grid.dimensions and total > 0:
            total = tuning.DIRECT * total + steps_from(world, grid, guide.steps, state)
        away[index] = total if own.role == LITERAL else _combine(own, away)


@inline_kernel
def _combine(own: Operator, away: Array) -> float:
    hold, goal = away[own.hold], away[own.goal]
    if own.role == AND:
        return hold + goal
    if own.role == OR:
        return min(hold, goal)
    goal = max(goal - (own.high if is_existential(own) else own.low), 0.0)
    return hold + goal if own.role == UNTIL else goal if own.hold == own.goal else min(hold, goal)
