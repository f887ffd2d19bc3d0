"""Checking a plan: simulate it to the end, and judge it with the monitor.

The promise rests on this file and between.py. The rest only proposes what to check.
"""

import numpy as np

from stlt_gym.compiled import Array, Record, inline_kernel, inner_kernel
from stlt_gym.env.kernels import new_depths
from stlt_gym.logic.program import FALSE, OPEN, TRUE
from stlt_gym.logic.verdict import copy_cells, propagate
from stlt_gym.reach.outer import rule_out
from stlt_gym.systems.motion import advance, new_vector, to_action, to_input
from stlt_gym.systems.regions import axis_out_of_bounds, read_depths

from .between import (
    begin_stretches,
    find_bend,
    flush_stretches,
    keep_value,
    mark_step,
    new_stretches,
)
from .law import note_progress, steer, track
from .records import NEVER, Tables, Work

UNTIL_LEGS_END, UNTIL_DECIDED, REGARDLESS = range(3)  # how far to roll
_BATCH = 24  # steps between two passes of the monitor
_CUSHION_STEPS = 5
_ROUNDING = 1e-12


@inner_kernel
def roll(tables: Tables, work: Work, first: Array, extent: int) -> int:
    """Simulate `pilot.trial` into the spare buffers, after the action `first` if it is not empty.

    Returns TRUE only if those actions, appended to the past, satisfy the mission. Actions are
    rounded to float32 as they will be when applied, so the environment repeats this bit for bit.
    """
    world, guide, nodes, pilot, cells = (
        tables.world,
        tables.guide,
        tables.nodes,
        work.pilot,
        work.trial_cells,
    )
    plan, actions, path = (
        pilot.trial,
        work.actions[1 - pilot.witness],
        work.paths[1 - pilot.witness],
    )
    inputs, bend, before, depths = new_vector(), new_vector(), new_depths(), new_depths()
    copy_cells(work.cells, cells)
    stretches = new_stretches()
    begin_stretches(tables, stretches)
    step, current, held = pilot.step, plan.current, plan.held
    for axis in range(world.states):
        path[step, axis] = pilot.state[axis]
    read_depths(world, path[step], depths)
    cushion = guide.cushion if pilot.cautious else 0.0
    verdict, judged, slack, waited, arrival = OPEN, step, NEVER, 0, -1
    pilot.spent += _BATCH
    has_inputs = len(first) > 0 or plan.count > 0 or plan.tracks
    if not has_inputs:
        verdict = _judge(tables, cells, path[step], depths, step)
    while verdict == OPEN and step < guide.steps and has_inputs:
        state, after, action = (
            path[np.uint64(step)],
            path[np.uint64(step + 1)],
            actions[np.uint64(step)],
        )
        is_given = step == pilot.step and len(first) > 0
        if plan.tracks:
            track(world, work.reference[step], state, inputs)
        elif plan.count and not is_given:
            steer(tables, plan, current, step, state, pilot.cautious, inputs)
        for index in range(world.inputs):
            action[index] = first[index] if is_given else to_action(world, index, inputs[index])
            inputs[index] = to_input(world, index, action[index])
        advance(world, state, inputs, world.dt, after)
        length = find_bend(world, state, inputs, after, bend)
        before, depths = depths, before
        is_valid = (
            axis_out_of_bounds(world, after, _ROUNDING) < 0
            and axis_out_of_bounds(world, bend, _ROUNDING) < 0
        )
        if not (read_depths(world, after, depths) and is_valid) and extent != REGARDLESS:
            flush_stretches(tables, cells, stretches, step)
            verdict = TRUE if propagate(nodes, cells) == TRUE else FALSE  # it may be done already
            break
        step, pilot.spent = step + 1, pilot.spent + 1
        margin = cushion * min(step - pilot.step, _CUSHION_STEPS)
        mark_step(
            tables, cells, stretches, step, state, bend, after, length, before, depths, margin
        )
        was = current
        current, held = note_progress(
            tables, plan, current, held, step, depths, cushion * _CUSHION_STEPS
        )
        if was < plan.count and (held == 1 or (current > was and arrival < 0)):
            arrival = step
            spare = plan.legs[was].due - step
            slack = (
                min(slack, spare + waited) if spare >= 0 else slack
            )  # a stale deadline says nothing
        arrival = -1 if current > was else arrival
        if current == was and not is_given and not plan.tracks and _is_at_rest(world, state, after):
            stop = min(_next_event(plan, current, held, step), guide.steps)
            if stop > step:  # nothing moves, so one look at the leaves serves for all that time
                for position in range(guide.leaves):
                    keep_value(
                        tables, cells, stretches, position, step, depths, cushion * _CUSHION_STEPS
                    )
                for later in range(step, stop):
                    for index in range(world.inputs):
                        actions[np.uint64(later), index] = action[index]
                    for axis in range(world.states):
                        path[np.uint64(later + 1), axis] = after[axis]
                held, waited = (
                    held + (stop - step if held else 0),
                    waited + (0 if held else stop - step),
                )
                pilot.spent, step = pilot.spent + (stop - step) // 4, stop
        is_over = step == guide.steps or (extent == UNTIL_LEGS_END and current == plan.count)
        if extent != REGARDLESS and (is_over or step - judged >= _BATCH or step == pilot.step + 1):
            flush_stretches(tables, cells, stretches, step)
            verdict, judged = _judge(tables, cells, path[step], depths, step), step
            if is_over:
                break
    pilot.trial_end, pilot.trial_slack, pilot.trial_legs = step, slack, current
    return verdict


@inline_kernel
def _judge(tables: Tables, cells: Array, state: Array, depths: Array, step: int) -> int:
    """The verdict so far. Looking ahead only makes a doomed rollout fail sooner."""
    verdict = propagate(tables.nodes, cells)
    if verdict == OPEN and rule_out(
        tables.world, tables.outer, tables.nodes, cells, state, depths, step, 2
    ):
        verdict = propagate(tables.nodes, cells)
    return verdict


@inline_kernel
def _is_at_rest(world: Record, state: Array, after: Array) -> bool:
    same = True
    for axis in range(world.states):
        same &= state[axis] == after[axis]
    return same


@inline_kernel
def _next_event(plan: Record, current: int, held: int, step: int) -> int:
    """The last step up to which nothing changes for a system at rest."""
    if current == plan.count:
        return NEVER
    leg = plan.legs[current]
    if held:
        return max(step + leg.dwell - held, leg.release - 1)
    ahead = leg.opens - 1 if step < leg.opens else NEVER
    return min(ahead, leg.wary_until) if step <= leg.wary_until else ahead


@inline_kernel
def copy_plan(source: Record, target: Record) -> None:
    target.count, target.current, target.held = source.count, source.current, source.held
    target.tracks = source.tracks
    for index in range(source.count):
        target.legs[index] = source.legs[index]


@inline_kernel
def adopt(pilot: Record) -> None:
    """Make the latest rollout, which returned TRUE, the witness."""
    copy_plan(pilot.trial, pilot.plan)
    pilot.witness, pilot.end, pilot.slack = 1 - pilot.witness, pilot.trial_end, pilot.trial_slack
    pilot.certified = True
