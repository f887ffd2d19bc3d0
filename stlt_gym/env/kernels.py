"""Reset and step, compiled. The single and the vector environment both run these."""

import math

import numpy as np

from .. import limits
from ..compiled import (
    Array,
    Record,
    inline_kernel,
    kernel,
    record,
    scratch,
    spliced_kernel,
)
from ..logic.blame import blame
from ..logic.program import FALSE, OPEN
from ..logic.progress import measure
from ..logic.quantitative import HELD, fill_robustness
from ..logic.verdict import copy_cells, observe, propagate
from ..reach.outer import rule_out
from ..systems.motion import advance, new_vector, to_input
from ..systems.regions import BOUNDS_TOLERANCE, axis_out_of_bounds, fill_depths, read_depths
from .rewards import mission_reward, objective_cost

# What the next call does to an episode. REPLAY steps to a state that is already in its trail.
STEP, RESET, REST, REPLAY = range(4)
BY_FORMULA, OUT_OF_BOUNDS, OUT_OF_REACH = range(3)  # how it ended
FINE, BAD_ACTION, BAD_STATE, BAD_PREDICATE = range(4)  # what stopped a step

SETTINGS = record(reward=np.int64, objective=np.int64, weight=np.float64, steps=np.int64)
EPISODE = record(
    # The first six, in this order, are the key of a reason.
    verdict=np.int64,
    ending=np.int64,
    decided=np.int64,
    part=np.int64,
    cause=np.int64,
    instant=np.int64,
    command=np.int64,
    step=np.int64,
    fault=np.int64,
    serial=np.int64,  # counts resets, so that a controller notices one
    potential=np.float64,
    effort=np.float64,  # of the last step
    reward=np.float64,
    robustness=np.float64,
)

GRAIN = 192  # fewer episodes than this step sooner than a thread wakes
new_depths = scratch(limits.PREDICATES)


@kernel
def run_episodes(
    begin: int,
    end: int,
    worlds: Array,
    settings: Array,
    outer: Array,
    nodes: Array,
    fragments: Array,
    blank: Array,
    episodes: Array,
    cells: Array,
    trails: Array,
    pushes: Array,
    states: Array,
    actions: Array,
    observations: Array,
    all_depths: Array,
    tables: Array,
) -> tuple[int, float]:
    """Carry out each episode's command. Returns the last's verdict (2 on a fault) and reward."""
    world, setting = worlds[0], settings[0]
    depths, after = new_depths(), new_vector()
    past, table = all_depths[begin // GRAIN], tables[begin // GRAIN]  # this thread's working space
    for index in range(begin, end):
        episode, state = episodes[index], states[index]
        if episode.command == REST:
            continue
        if episode.command == RESET:
            episode.fault = FINE if read_depths(world, state, depths) else BAD_PREDICATE
            copy_cells(blank, cells[index])
            episode.step, episode.verdict, episode.serial = 0, OPEN, episode.serial + 1
        else:
            if episode.command == REPLAY:
                for axis in range(world.states):
                    after[axis] = trails[index, episode.step + 1, axis]
            else:
                episode.fault = _move(world, episode, state, actions[index], pushes[index], after)
            if not episode.fault and not read_depths(world, after, depths):
                episode.fault = BAD_PREDICATE
            if episode.fault:
                continue
            episode.step += 1
            for axis in range(world.states):
                state[axis] = after[axis]
        for axis in range(world.states):
            trails[index, episode.step, axis] = state[axis]
        if episode.verdict == OPEN:
            _judge(world, outer, nodes, cells[index], episode, state, depths)
        for predicate in range(world.watched):
            depths[predicate] /= world.predicates[predicate].scale
        features = observations[index, _observe_state(world, state, observations[index]) :]
        potential = measure(
            nodes, fragments, cells[index], depths, episode.step, setting.steps, features
        )
        if episode.command == RESET:
            episode.reward, episode.potential, episode.command = 0.0, potential, STEP
            continue
        if episode.verdict != OPEN:
            known = past[: episode.step + 1]
            fill_depths(worlds, trails[index, : episode.step + 1], known)
            episode.robustness = fill_robustness(nodes, known, HELD, table[0], table[1]) + 0.0
        _reward(setting, episode, potential)
    last = episodes[end - 1]
    return (2 if last.fault else last.verdict), last.reward


@spliced_kernel
def _move(
    world: Record, episode: Record, state: Array, action: Array, pushes: Array, after: Array
) -> int:
    inputs = new_vector()
    episode.effort = 0.0
    for index in range(world.inputs):
        if not math.isfinite(action[index]):
            return BAD_ACTION
        inputs[index] = to_input(world, index, action[index])
        largest = max(-world.input_low[index], world.input_high[index])
        episode.effort += (inputs[index] / largest) ** 2 / world.inputs
    advance(world, state, inputs, world.dt, after)
    for axis in range(world.states):
        if len(pushes):
            after[axis] += world.dt * pushes[episode.step, axis]
        if not math.isfinite(after[axis]):
            return BAD_STATE
    return FINE


@spliced_kernel
def _judge(
    world: Record,
    outer: Array,
    nodes: Array,
    cells: Array,
    episode: Record,
    state: Array,
    depths: Array,
) -> None:
    episode.verdict = observe(nodes, cells, depths, episode.step)
    episode.ending, episode.decided = BY_FORMULA, episode.step
    axis = axis_out_of_bounds(world, state, BOUNDS_TOLERANCE)
    if axis >= 0:
        episode.verdict, episode.ending = FALSE, OUT_OF_BOUNDS
        episode.part, episode.cause, episode.instant = axis, 0, 0
        return
    if episode.verdict == OPEN and rule_out(
        world, outer, nodes, cells, state, depths, episode.step, 1
    ):
        episode.verdict, episode.ending = propagate(nodes, cells), OUT_OF_REACH
    if episode.verdict != OPEN:
        episode.part, episode.cause, episode.instant = blame(nodes, cells)


@inline_kernel
def _observe_state(world: Record, state: Array, observation: Array) -> int:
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


@inline_kernel
def _reward(setting: Record, episode: Record, potential: float) -> None:
    cost = objective_cost(
        setting.objective, episode.verdict, episode.effort, setting.steps - episode.step
    )
    episode.reward = -setting.weight * cost / setting.steps + mission_reward(
        setting.reward, episode.verdict, episode.potential, potential, episode.robustness
    )
    episode.potential = potential
