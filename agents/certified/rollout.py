"""Checking a plan: simulate it to the end, and judge it with the monitor.

The promise rests on this file alone. The rest only proposes what to check.
"""

import math

import numpy as np

from stlt_gym.compiled import Array, Record, copy_into, inline_kernel, inner_kernel
from stlt_gym.env.kernels import new_depths
from stlt_gym.logic.interval import enclose
from stlt_gym.logic.program import FALSE, OPEN, TRUE
from stlt_gym.logic.verdict import decide, decide_range, holds, propagate, value_at
from stlt_gym.reach.outer import rule_out
from stlt_gym.systems.dynamics import DOUBLE_INTEGRATOR, ODE, SINGLE_INTEGRATOR
from stlt_gym.systems.motion import advance, new_vector, rates_at, to_action, to_input, wrap
from stlt_gym.systems.regions import EXPRESSION, axis_out_of_bounds, depth_of

from .law import note_progress, steer, track
from .records import NEVER, Tables, Work

UNTIL_LEGS_END, UNTIL_DECIDED, REGARDLESS = range(3)  # how far to roll
_BATCH = 16  # steps between two passes of the monitor
_CUSHION_STEPS = 5
_ROUNDING = 1e-12


@inline_kernel
def read_depths(world: Record, state: Array, depths: Array) -> bool:
    """Returns false if a predicate is undefined there."""
    total = 0.0
    for predicate in range(world.watched):
        depths[np.uint64(predicate)] = depth_of(world, predicate, state)
        total += abs(depths[np.uint64(predicate)])
    return not math.isnan(total)


@inline_kernel
def find_bend(world: Record, state: Array, inputs: Array, after: Array, bend: Array) -> float:
    """The third corner of a triangle that holds the path from `state` to `after`.

    It is exact for the built-in systems; for an ODE it holds to second order in the step.
    Returns a bound on the path's length in x and y.
    """
    half = world.dt / 2
    if world.kind == ODE:
        rates_at(world, state, inputs, bend)
        for axis in range(world.states):
            # Twice the bulge of a parabola, to cover the terms beyond it.
            bend[axis] = 2 * (state[axis] + half * bend[axis]) - (state[axis] + after[axis]) / 2
        return math.inf
    for axis in range(world.states):
        bend[axis] = (state[axis] + after[axis]) / 2
    east, north = after[0] - state[0], after[1] - state[1]
    if world.kind == SINGLE_INTEGRATOR:
        return math.sqrt(east * east + north * north)
    if world.kind == DOUBLE_INTEGRATOR:
        bend[0], bend[1] = state[0] + half * state[2], state[1] + half * state[3]
        return half * (math.sqrt(state[2] ** 2 + state[3] ** 2) + math.sqrt(after[2] ** 2 + after[3] ** 2))
    angle = inputs[1] * half
    if abs(angle) > 1.5 and inputs[0] != 0:  # nearly a half circle: no triangle holds it
        bend[0] = math.nan
    lean = (angle + angle**3 / 2 if abs(angle) < 0.5 else math.tan(angle)) / 2  # at least tan / 2
    bend[0], bend[1] = bend[0] + lean * north, bend[1] - lean * east
    return abs(inputs[0]) * world.dt


@inner_kernel
def _least_between(world: Record, node: Record, state: Array, bend: Array, after: Array, ends: float) -> float:
    """A bound on a leaf's depth over the triangle. `ends` is the sum of its depths at both ends."""
    predicate = world.predicates[node.predicate]
    if predicate.kind != EXPRESSION:
        first = second = 0.0
        for axis in range(world.states):
            if predicate.axes >> axis & 1:
                first += (bend[axis] - state[axis]) ** 2
                second += (after[axis] - bend[axis]) ** 2
        return (ends - math.sqrt(first) - math.sqrt(second)) / 2
    low, high, least = new_vector(), new_vector(), math.inf
    for anchor in (state, after):  # an angle may wrap on the way, so try it from both ends
        for axis in range(world.states):
            shift = wrap(anchor[axis]) - anchor[axis] if world.periodic[axis] else 0.0
            low[axis] = min(state[axis], bend[axis], after[axis]) + shift
            high[axis] = max(state[axis], bend[axis], after[axis]) + shift
        bottom, top = enclose(world.code, predicate.begin, predicate.end, low, high)
        least = min(least, bottom if node.sign > 0 else -top)
    return least


@inline_kernel
def mark_step(
    tables: Tables, cells: Array, step: int, state: Array, bend: Array, after: Array, length: float, before: Array, depths: Array, cushion: float
) -> None:
    """Tell the monitor of sample `step`, and of the stretch that led to it.

    A leaf is true on the stretch only if it provably holds throughout. A signed distance changes
    no faster than the state moves, which settles most cases from the two ends alone. A negative
    `length` says that the path is unknown, and then the ends are taken at their word.
    """
    for position in range(tables.guide.leaves):
        index = tables.guide.leaf_nodes[position]
        node = tables.nodes[np.uint64(index)]
        if 2 * step < node.first or 2 * step - 1 > node.last:
            continue
        depth, previous = node.sign * depths[node.predicate], node.sign * before[node.predicate]
        at_sample = holds(node, depth - cushion)
        between = at_sample and holds(node, previous)
        if between and length >= 0:
            in_plane = tables.world.predicates[node.predicate].axes == 3
            between = (in_plane and depth + previous > length) or holds(
                node, _least_between(tables.world, node, state, bend, after, depth + previous)
            )
        for instant, is_true in ((2 * step - 1, between), (2 * step, at_sample)):
            if node.first <= instant <= node.last and value_at(node, cells, instant) == OPEN:
                decide(node, index, cells, instant, TRUE if is_true else FALSE)


@inner_kernel
def roll(tables: Tables, work: Work, first: Array, extent: int) -> int:
    """Simulate `pilot.trial` into the spare buffers, after the action `first` if it is not empty.

    Returns TRUE only if those actions, appended to the past, satisfy the mission. Actions are
    rounded to float32 as they will be when applied, so the environment repeats this bit for bit.
    """
    world, guide, nodes, pilot, cells = tables.world, tables.guide, tables.nodes, work.pilot, work.trial_cells
    plan, actions, path = pilot.trial, work.actions[1 - pilot.witness], work.paths[1 - pilot.witness]
    inputs, bend, before, depths = new_vector(), new_vector(), new_depths(), new_depths()
    copy_into(work.cells, cells)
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
        state, after, action = path[np.uint64(step)], path[np.uint64(step + 1)], actions[np.uint64(step)]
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
        is_valid = axis_out_of_bounds(world, after, _ROUNDING) < 0 and axis_out_of_bounds(world, bend, _ROUNDING) < 0
        if not (read_depths(world, after, depths) and is_valid) and extent != REGARDLESS:
            verdict = TRUE if propagate(nodes, cells) == TRUE else FALSE  # it may be done already
            break
        step, pilot.spent = step + 1, pilot.spent + 1
        margin = cushion * min(step - pilot.step, _CUSHION_STEPS)
        mark_step(tables, cells, step, state, bend, after, length, before, depths, margin)
        was = current
        current, held = note_progress(tables, plan, current, held, step, depths, cushion * _CUSHION_STEPS)
        if was < plan.count and (held == 1 or (current > was and arrival < 0)):
            arrival = step
            spare = plan.legs[was].due - step
            slack = min(slack, spare + waited) if spare >= 0 else slack  # a stale deadline says nothing
        arrival = -1 if current > was else arrival
        if current == was and not is_given and not plan.tracks and _is_at_rest(world, state, after):
            stop = min(_next_event(plan, current, held, step), guide.steps)
            if stop > step:
                _stay(tables, cells, step, stop, depths, cushion * _CUSHION_STEPS)
                for later in range(step, stop):
                    for index in range(world.inputs):
                        actions[np.uint64(later), index] = action[index]
                    for axis in range(world.states):
                        path[np.uint64(later + 1), axis] = after[axis]
                held, waited = held + (stop - step if held else 0), waited + (0 if held else stop - step)
                pilot.spent, step = pilot.spent + (stop - step) // 4, stop
        is_over = step == guide.steps or (extent == UNTIL_LEGS_END and current == plan.count)
        if extent != REGARDLESS and (is_over or step - judged >= _BATCH or step == pilot.step + 1):
            verdict, judged = _judge(tables, cells, path[step], depths, step), step
            if is_over:
                break
    pilot.trial_end, pilot.trial_slack, pilot.trial_legs = step, slack, current
    return verdict


@inline_kernel
def _judge(tables: Tables, cells: Array, state: Array, depths: Array, step: int) -> int:
    """The verdict so far. Looking ahead only makes a doomed rollout fail sooner."""
    verdict = propagate(tables.nodes, cells)
    if verdict == OPEN and rule_out(tables.world, tables.outer, tables.nodes, cells, state, depths, step, 2):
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
def _stay(tables: Tables, cells: Array, step: int, stop: int, depths: Array, cushion: float) -> None:
    """Tell the monitor that the state does not change from `step` to `stop`."""
    for position in range(tables.guide.leaves):
        index = tables.guide.leaf_nodes[position]
        node = tables.nodes[index]
        is_true = holds(node, node.sign * depths[node.predicate] - cushion)
        decide_range(node, index, cells, 2 * step + 1, 2 * stop, TRUE if is_true else FALSE)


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
