"""One step of the filter: an action is applied only if a witness exists after it."""

import math

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, Record, inline_kernel, inner_kernel, scratch, spliced_kernel
from stlt_gym.env.kernels import new_depths
from stlt_gym.logic.program import TRUE
from stlt_gym.logic.verdict import propagate
from stlt_gym.systems.motion import new_vector, to_action, to_input
from stlt_gym.systems.regions import read_depths

from ..controller import differs
from .between import (
    begin_stretches,
    find_bend,
    flush_stretches,
    mark_step,
    new_stretches,
)
from .law import note_progress, steer, track
from .nearest import nearest_action
from .records import CAREFUL, FAILED, FOUND, NEEDS_FIELD, TIGHT, Tables, Work
from .rollout import UNTIL_DECIDED, adopt, copy_plan, roll
from .search import search

# Searches draw on a budget of simulated steps. A policy that is refused at every step gets the
# income alone, which keeps it cheap; a good one has saved up for when it changes its mind.
INCOME, SAVINGS, SEARCH = 40, 30_000, 6000
_STEADY = 0.25  # a proposed action within this of the last one is the same push
_SLEW = 0.2  # under a steady push, the change of action to try first
_REGAIN = 0.04  # trust regained in one step

_new_action = scratch(limits.INPUTS, np.float32)


@inner_kernel
def _retry(tables: Tables, work: Work, first: Array, thorough: bool) -> bool:
    """Whether the held plan, or with `thorough` a plan much like it, gives a witness."""
    pilot, trial = work.pilot, work.pilot.trial
    copy_plan(pilot.plan, trial)
    for attempt in range(4 if thorough else 1):
        is_new = attempt == 0 and (trial.count > 0 or trial.tracks)
        if attempt in (1, 2) and trial.count:  # hurry on every leg, then take care on this one
            style, current = TIGHT if attempt == 1 else CAREFUL, min(trial.current, trial.count - 1)
            for index in range(current, trial.count if attempt == 1 else current + 1):
                is_new |= trial.legs[index].style != style
                trial.legs[index].style = style
        elif attempt == 3 and pilot.has_reference and not trial.tracks:
            trial.count, trial.current, trial.tracks, is_new = 0, 0, True, True
        if is_new and roll(tables, work, first, UNTIL_DECIDED) == TRUE:
            adopt(pilot)
            return True
    return False


@spliced_kernel
def certify(tables: Tables, work: Work, first: Array, budget: int) -> int:
    """Look for a witness that starts with `first`: the held plan, its kin, then a search."""
    if _retry(tables, work, first, budget > 0):
        return FOUND
    return search(tables, work, first, TIGHT, budget, 0) if budget > 0 else FAILED


@spliced_kernel
def recover(tables: Tables, work: Work, action: Array) -> int:
    """Plan again from a state that was not predicted, with room for disturbances if possible."""
    pilot, status = work.pilot, FAILED
    budget = SAVINGS if pilot.certified else SEARCH
    for cautious in (True, False):
        if status == FAILED and (tables.guide.cushion > 0 or not cautious):
            pilot.cautious = cautious
            status = certify(tables, work, action[:0], budget)
    pilot.cautious = tables.guide.cushion > 0
    if status == FAILED:
        pilot.certified = False
        if pilot.attempt.count and not pilot.plan.tracks:
            copy_plan(pilot.attempt, pilot.plan)
    return status


@inline_kernel
def _is_on_witness(world: Record, work: Work, step: int, state: Array) -> bool:
    same = work.pilot.certified and step <= work.pilot.end
    for axis in range(world.states):
        same = same and work.paths[work.pilot.witness, step, axis] == state[axis]
    return same


@spliced_kernel
def catch_up(tables: Tables, work: Work, trail: Array, state: Array, action: Array) -> int:
    """Take in the samples that the episode has made, and recover if it left the witness."""
    world, pilot, plan = tables.world, work.pilot, work.pilot.plan
    inputs, bend, before, depths = new_vector(), new_vector(), new_depths(), new_depths()
    while pilot.step < len(trail) - 1:
        step, after, length = pilot.step + 1, trail[pilot.step + 1], -1.0
        previous = work.paths[pilot.witness, pilot.step]
        if _is_on_witness(world, work, step, after) and _is_on_witness(
            world, work, pilot.step, pilot.state
        ):
            for index in range(world.inputs):
                inputs[index] = to_input(
                    world, index, work.actions[pilot.witness, pilot.step, index]
                )
            length = find_bend(world, previous, inputs, after, bend)
        read_depths(world, pilot.state, before)
        read_depths(world, after, depths)
        stretches = new_stretches()
        begin_stretches(tables, stretches)
        mark_step(
            tables, work.cells, stretches, step, previous, bend, after, length, before, depths, 0.0
        )
        flush_stretches(tables, work.cells, stretches, step)
        propagate(tables.nodes, work.cells)
        plan.current, plan.held = note_progress(
            tables, plan, plan.current, plan.held, step, depths, 0.0
        )
        pilot.step, pilot.budget = step, min(pilot.budget + INCOME, SAVINGS)
        pilot.astray |= length < 0
        for axis in range(world.states):
            pilot.state[axis] = after[axis]
    for axis in range(world.states):
        pilot.astray |= pilot.state[axis] != state[axis]
        pilot.state[axis] = state[axis]
    if pilot.astray and pilot.step < tables.guide.steps:
        if recover(tables, work, action) == NEEDS_FIELD:
            return NEEDS_FIELD
        pilot.astray = False
    return FOUND


@spliced_kernel
def filter_action(tables: Tables, work: Work, proposed: Array, follow: bool, applied: Array) -> int:
    """Write the action to apply. With `follow`, or if `proposed` is not finite, the witness's."""
    world, pilot = tables.world, work.pilot
    wanted, spent, jump = _new_action()[: world.inputs], pilot.spent, 0.0
    for index in range(world.inputs):
        follow |= not math.isfinite(proposed[index])
        wanted[index] = min(max(proposed[index], -1.0), 1.0)
        jump = max(jump, abs(wanted[index] - pilot.proposed[index]))
    stored = work.actions[pilot.witness, min(pilot.step, tables.guide.steps - 1)]
    passes = not follow and pilot.certified and not differs(wanted, stored)
    if not follow and not passes:
        # Letting a steady push through whenever a little room appears would make it chatter.
        # The barriers then ease it in, and let it go once it keeps them.
        if not (pilot.engaged and jump < _STEADY and pilot.certified):
            status = certify(
                tables,
                work,
                wanted,
                min(pilot.budget, SEARCH) if pilot.budget >= SEARCH // 4 else 0,
            )
            if status == NEEDS_FIELD:
                return status
            passes, pilot.trust = status == FOUND, 2.0
            if pilot.budget >= SEARCH // 4:
                pilot.budget -= (pilot.spent - spent) // (3 if passes else 1)
        if not passes and pilot.certified:
            _ease(tables, work, wanted, applied, jump < _STEADY and pilot.engaged)
    if pilot.certified and pilot.step < pilot.end:
        for index in range(world.inputs):
            applied[index] = work.actions[pilot.witness, pilot.step, index]
    else:
        _best_effort(tables, work, wanted, follow, applied)
    pilot.engaged = not follow and differs(wanted, applied)
    for index in range(world.inputs):
        pilot.proposed[index] = 0.0 if follow else wanted[index]
    return FOUND


@spliced_kernel
def _ease(tables: Tables, work: Work, wanted: Array, last: Array, is_steady: bool) -> None:
    """Try the barrier QP's action, then ones nearer to the witness's. If all fail, that stays."""
    pilot, action = work.pilot, _new_action()[: len(wanted)]
    pilot.trust = min(pilot.trust + _REGAIN, 2.0)
    for attempt in range(5 if is_steady else 1):
        distance = nearest_action(tables, work, wanted, pilot.trust, action)
        if not is_steady and not differs(wanted, action):  # that one has just been refused
            distance = nearest_action(tables, work, wanted, distance / 2, action)
        is_slowed = False
        for index in range(len(action) if is_steady and attempt == 0 else 0):
            change = action[index] - last[index]
            is_slowed |= abs(change) > _SLEW
            action[index] = last[index] + min(max(change, -_SLEW), _SLEW)
        if (distance < 1e-3 and not is_slowed) or _retry(tables, work, action, False):
            return
        if not is_slowed:
            pilot.trust = max(distance - _REGAIN * 3 ** (attempt + 1), distance / 3)


@inline_kernel
def _best_effort(tables: Tables, work: Work, wanted: Array, follow: bool, applied: Array) -> None:
    """With no witness, drive the plan that got furthest; with no plan, let the policy be."""
    world, pilot, plan, inputs = tables.world, work.pilot, work.pilot.plan, new_vector()
    state = work.paths[1 - pilot.witness, 0]
    for axis in range(world.states):
        state[axis] = pilot.state[axis]
    for index in range(world.inputs):
        inputs[index] = 0.0 if follow else to_input(world, index, wanted[index])
    if plan.tracks:
        track(world, work.reference[pilot.step], state, inputs)
    elif plan.count:
        steer(tables, plan, plan.current, pilot.step, state, False, inputs)
    for index in range(world.inputs):
        applied[index] = to_action(world, index, inputs[index])
