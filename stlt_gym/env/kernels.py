"""Reset and step, compiled. The single and the vector environment both run these."""

import math
from typing import NamedTuple

import numpy as np

from .. import limits
from ..compiled import Array, inline_kernel, inner_kernel, kernel, prefetch, scratch
from ..logic.blame import blame
from ..logic.formula import FOREVER
from ..logic.program import FALSE, LEAF, OPEN, PAIR, TRUE
from ..logic.progress import measure
from ..logic.quantitative import HELD, fill_robustness
from ..logic.verdict import copy_cells, fetch_ahead, holds, observe, propagate, replay
from ..reach.outer import rule_out
from ..records import Record
from ..systems.motion import (
    advance,
    axis_out_of_bounds,
    new_vector,
    read_depths,
    run_motion,
    sample_time,
    set_parameters,
    set_point,
    to_action,
    to_input,
)
from ..systems.world import World
from .rewards import mission_reward, objective_cost

# What the next call does to an episode. TAKE steps to a state that is already in its trail.
STEP, RESET, REST, TAKE = range(4)
BY_FORMULA, OUT_OF_BOUNDS, OUT_OF_REACH, HALTED, CUT = range(5)  # how it ended
FINE, BAD_ACTION, BAD_STATE, BAD_PREDICATE = range(4)  # what stopped a step
FAULT = 2  # returned in place of a verdict


class Settings(Record):
    reward: int
    objective: int
    weight: float
    steps: int
    gamma: float
    is_endless: bool  # then the row of the last sample serves every later one
    shown_queue: int  # where in the observation it begins


class Episode(Record):
    verdict: int
    ending: int
    decided: int  # the step at which the formula was, or the bounds were left
    part: int
    cause: int
    instant: int
    command: int
    step: int
    fault: int
    serial: int  # counts resets, so that a controller notices one
    hold: bool  # set before a step, so that a satisfied formula does not end it
    is_met: bool  # the formula is satisfied, whether or not the episode has ended
    is_astray: bool  # it has left the model, so what that ruled out may yet happen
    potential: float
    effort: float  # of the last step
    reward: float
    robustness: float


REASON_FIELDS = ("verdict", "ending", "decided", "part", "cause", "instant")

GRAIN = 192  # fewer episodes than this step sooner than a thread wakes
_FLOAT32 = 1e-6  # of a state's size, with room for the errors of a few operations
new_depths = scratch(limits.PREDICATES)
new_flags = scratch(limits.FORMULA_NODES, np.bool_)


class Rules(NamedTuple):
    """What all episodes share: the options, and the compiled tree."""

    settings: Array
    nodes: Array
    fragments: Array
    blank: Array
    outer: Array


class Batch(NamedTuple):
    """A row for each episode."""

    records: Array
    cells: Array
    states: Array
    actions: Array
    parameters: Array
    observations: Array
    trails: Array
    recent: Array  # of an episode with no end: its latest states, in a ring
    input_trails: Array
    depth_trails: Array
    pushes: Array
    # These have no rows unless the mission has a delay or a sensor error.
    queues: Array  # the inputs that have yet to take effect
    noises: Array  # by sample: the sensor's error
    doubts: Array  # by sample and predicate: NaN where that error hides its sign, and else 0


class Workspaces(NamedTuple):
    """A row for each thread."""

    worlds: Array
    tables: Array  # of robustness


@kernel
def run_episodes(
    rules: Rules, batch: Batch, workspaces: Workspaces, begin: int, end: int, thread: int
) -> tuple[int, float]:
    """Carry out each episode's command. Returns the last's verdict, or FAULT, and its reward."""
    world, setting, nodes = workspaces.worlds[thread], rules.settings[0], rules.nodes
    depths, sure, inputs, after = new_depths(), new_depths(), new_vector(), new_vector()
    for position in range(begin, end):
        index = np.uint64(position)
        episode, state, cells = batch.records[index], batch.states[index], batch.cells[index]
        if episode.command == REST:
            continue
        if position + 1 < end:
            _fetch_ahead(nodes, batch, position + 1)
        is_reset = episode.command == RESET
        set_parameters(world, batch.parameters[index])
        step = 0 if is_reset else episode.step + 1
        episode.fault = _move(world, batch, index, inputs, after)
        if not episode.fault:
            set_point(world, after, inputs, sample_time(world, step))
            episode.fault = FINE if read_depths(world, depths) else BAD_PREDICATE
        if is_reset:
            copy_cells(rules.blank, cells)
            episode.verdict, episode.is_met, episode.serial = OPEN, False, episode.serial + 1
        elif episode.fault:
            continue
        episode.step, sample = step, min(step, setting.steps)
        for axis in range(world.states):
            state[axis] = batch.trails[index, np.uint64(sample), axis] = after[axis]
        if setting.is_endless:
            for axis in range(world.states):
                batch.recent[index, step % batch.recent.shape[1], axis] = after[axis]
        for axis in range(world.inputs):
            batch.input_trails[index, np.uint64(sample), axis] = inputs[axis]
        if episode.verdict == OPEN:
            may_recover = episode.is_astray and not episode.is_met
            if may_recover and 0 < step <= setting.steps and len(rules.outer):
                copy_cells(rules.blank, cells)
                replay(nodes, cells, batch.depth_trails[index, :sample])
            for predicate in range(batch.doubts.shape[2]):
                sure[predicate] = depths[predicate] + batch.doubts[index, sample, predicate]
            _judge(world, rules, cells, episode, state, sure if batch.doubts.shape[2] else depths)
            if episode.verdict == TRUE and (is_reset or episode.hold) and step < setting.steps:
                episode.verdict = OPEN
            if episode.verdict == TRUE and setting.is_endless:
                episode.verdict = OPEN
        episode.hold = episode.is_astray = False
        for predicate in range(world.watched):
            batch.depth_trails[index, np.uint64(sample), predicate] = depths[predicate]
            depths[predicate] /= world.predicates[predicate].scale
        observation = batch.observations[index]
        for axis in range(batch.noises.shape[2]):
            after[axis] += batch.noises[index, sample, axis]
        features = observation[_observe_state(world, after, observation) :]
        if batch.queues.shape[1]:
            _queue(world, batch, index, is_reset, observation[setting.shown_queue :])
        potential = measure(nodes, rules.fragments, cells, depths, sample, setting.steps, features)
        if is_reset:
            episode.reward, episode.potential, episode.command = 0.0, potential, STEP
            continue
        if episode.verdict != OPEN:
            known, table = batch.depth_trails[index, : sample + 1], workspaces.tables[thread]
            episode.robustness = fill_robustness(nodes, known, HELD, table[0], table[1]) + 0.0
        _reward(setting, episode, potential)
    last = batch.records[end - 1]
    return (FAULT if last.fault else last.verdict), last.reward


@inline_kernel
def _fetch_ahead(nodes: Array, batch: Batch, index: int) -> None:
    """A large batch outgrows the processor's cache, so one episode loads while another steps."""
    step = batch.records[index].step + 1
    fetch_ahead(nodes, batch.cells[index], step)
    sample = index * batch.trails.shape[1] + step
    prefetch(batch.trails, sample * batch.trails.shape[2])
    prefetch(batch.input_trails, sample * batch.input_trails.shape[2])
    prefetch(batch.depth_trails, sample * batch.depth_trails.shape[2])
    prefetch(batch.depth_trails, (sample + 1) * batch.depth_trails.shape[2] - 1)


@inline_kernel
def _move(world: World, batch: Batch, index: np.uint64, inputs: Array, after: Array) -> int:
    """Write the next sample's state, and the inputs that lead to it. Returns any fault."""
    episode, state = batch.records[index], batch.states[index]
    if episode.command == RESET:
        for axis in range(world.inputs):
            inputs[axis] = world.idle[axis]
        for axis in range(world.states):
            after[axis] = state[axis]
        return FINE
    episode.effort = 0.0
    for axis in range(world.inputs):
        if not math.isfinite(batch.actions[index, axis]):
            return BAD_ACTION
        inputs[axis] = to_input(world, axis, batch.actions[index, axis])
        largest = max(-world.input_low[axis], world.input_high[axis])
        episode.effort += (inputs[axis] / largest) ** 2 / world.inputs
        if batch.queues.shape[1]:
            inputs[axis] = batch.queues[index, 0, axis]
    advance(world, state, inputs, sample_time(world, episode.step), after)
    if episode.command == TAKE:
        for axis in range(world.states):
            taken = batch.trails[index, min(episode.step + 1, batch.trails.shape[1] - 1), axis]
            # A plant may wrap its angles. Take the turn that is nearest the model's.
            if world.periodic[axis] and math.isfinite(after[axis]):
                taken += math.tau * np.rint((after[axis] - taken) / math.tau)
            rate = (taken - after[axis]) / world.dt
            rounding = _FLOAT32 * max(abs(taken), 1.0) / world.dt
            least, most = world.push_low[axis] - rounding, world.push_high[axis] + rounding
            episode.is_astray |= not least <= rate <= most
            after[axis] = taken
        return FINE
    if batch.pushes.shape[1]:
        pushes = batch.pushes[index, min(episode.step, batch.pushes.shape[1] - 1)]
        _disturb(world, state, inputs, sample_time(world, episode.step), pushes, after)
    for axis in range(world.states):
        if not math.isfinite(after[axis]):
            return BAD_STATE
    return FINE


@inline_kernel
def _disturb(
    world: World, state: Array, inputs: Array, time: float, pushes: Array, after: Array
) -> None:
    """Pushes are drawn for the widest bound, so they are scaled to one that varies."""
    bounds = new_vector()
    for robot in world.robots[: world.robot_count]:
        if robot.has_push_bound:
            run_motion(world, robot, robot.push_bound, 1, state, inputs, time, world.dt, bounds)
        for axis in robot.state_axes[: robot.states]:
            share = 1.0
            if robot.has_push_bound and not bounds[axis] >= world.push_high[axis]:
                share = bounds[axis] / world.push_high[axis]
            after[axis] += world.dt * pushes[axis] * share


@inline_kernel
def _queue(world: World, batch: Batch, index: np.uint64, is_reset: bool, shown: Array) -> None:
    """Move the delayed inputs up, put the latest last, and show them as actions."""
    queue = batch.queues[index]
    for place in range(len(queue)):
        for axis in range(world.inputs):
            if is_reset:
                queue[place, axis] = world.idle[axis]
            elif place + 1 < len(queue):
                queue[place, axis] = queue[place + 1, axis]
            else:
                queue[place, axis] = to_input(world, axis, batch.actions[index, axis])
            shown[place * world.inputs + axis] = to_action(world, axis, queue[place, axis])


@inline_kernel
def _judge(
    world: World, rules: Rules, cells: Array, episode: Episode, state: Array, depths: Array
) -> None:
    nodes, step, setting = rules.nodes, episode.step, rules.settings[0]
    is_beyond = setting.is_endless and step >= setting.steps
    if not (is_beyond and _keeps_rules(nodes, depths)):
        sample = min(step, setting.steps)
        episode.verdict = TRUE if episode.is_met else observe(nodes, cells, depths, sample)
    axis = axis_out_of_bounds(world, state)
    if axis >= 0:
        episode.verdict, episode.ending, episode.decided = FALSE, OUT_OF_BOUNDS, step
        episode.part, episode.cause, episode.instant = axis, 0, 0
    elif not episode.is_met:
        episode.ending, episode.decided = BY_FORMULA, step
        looks_ahead = episode.verdict == OPEN and not is_beyond
        if looks_ahead and rule_out(world, rules.outer, nodes, cells, state, depths, step):
            episode.verdict, episode.ending = propagate(nodes, cells), OUT_OF_REACH
        if episode.verdict != OPEN:
            episode.part, episode.cause, episode.instant = blame(nodes, cells)
        episode.is_met = episode.verdict == TRUE


@inner_kernel
def _keeps_rules(nodes: Array, depths: Array) -> bool:
    """Whether the set under each G with no end holds."""
    truths, keeps = new_flags(), True
    for index in range(len(nodes)):
        node = nodes[index]
        if node.kind == LEAF:
            truths[index] = holds(node, node.sign * depths[node.predicate])
        elif node.kind == PAIR and node.is_set:
            left, right = truths[node.left], truths[node.right]
            truths[index] = left or right if node.decisive == TRUE else left and right
        elif node.is_set:
            truths[index] = node.decisive == TRUE
        elif node.high == FOREVER:
            keeps &= truths[node.goal]
    return keeps


@inline_kernel
def _observe_state(world: World, state: Array, observation: Array) -> int:
    """Write the state, scaled so that its workspace is [-1, 1]. Returns the next free position."""
    position = 0
    for axis in range(world.states):
        if world.periodic[axis]:
            observation[position] = math.cos(state[axis])
            observation[position + 1] = math.sin(state[axis])
            position += 2
            continue
        low, high = world.view_low[axis], world.view_high[axis]
        scaled = (2 * state[axis] - low - high) / (high - low)
        if world.high[axis] - world.low[axis] == math.inf:
            scaled /= math.sqrt(1 + scaled * scaled)  # no bound to clip at, so squash
        observation[position] = min(max(scaled, -1.0), 1.0)
        position += 1
    return position


@kernel
def reward_again(settings: Array, records: Array, index: int) -> None:
    """For a step that has been given a verdict since. Its `potential` is that from before it."""
    _reward(settings[0], records[index], 0.0)


@inline_kernel
def _reward(setting: Settings, episode: Episode, potential: float) -> None:
    verdict, left = episode.verdict, max(setting.steps - episode.step, 0)
    cost = objective_cost(setting.objective, verdict, episode.effort, left)
    after = setting.gamma * potential
    earned = mission_reward(setting.reward, verdict, episode.potential, after, episode.robustness)
    episode.reward = earned - setting.weight * cost / setting.steps
    episode.potential = potential
