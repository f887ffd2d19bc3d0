"""The rich observation, and each step's costs. They are compiled only when asked for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..compiled import Array, bind, inline_kernel, kernel
from ..logic import agenda
from ..logic.agenda import NOTHING, new_integers, new_numbers
from ..logic.program import Program
from ..logic.progress import find_focus
from ..mission import Mission
from ..records import Record
from ..systems.motion import advance_rows, new_vector, set_parameters, set_point
from .kernels import Batch, Rules, Workspaces, new_depths, new_flags
from .ways import Frame, differentiate, grazing, new_frames, turn_clear, write_way

Run = Callable[[int, int, int], tuple[int, float]]


class Aim(Record):
    """The set that was due first for a robot, at the last step that the guide saw."""

    serial: int
    step: int
    node: int
    depth: float  # in paces
    turn_x: float  # what turning its way clear added to the slope of that depth
    turn_y: float


class Tables(NamedTuple):
    frames: Array
    paces: Array  # the most that each predicate changes in a step
    aims: Array  # these three have a row for each episode
    detours: Array
    grazings: Array
    worlds: Array  # these three have a row for each thread
    live: Array
    slopes: Array


class Guide:
    """Runs after the episodes' own kernel, to extend their observations."""

    def __init__(self, mission: Mission, program: Program, count: int) -> None:
        self.frames, self.paces = new_frames(mission), _paces(mission)
        self.aims = np.zeros((count, len(self.frames)), Aim.dtype)
        self.infos = {"detour": np.zeros(count), "grazing": np.zeros(count)}
        ways = self.frames["size"] * (1 + self.frames["is_shown"].sum(axis=1, dtype=int))
        self.size = agenda.deadline_count(program.nodes, program.fragments) + int(sum(2 + ways))

    def info(self, index: int) -> dict[str, float]:
        return {key: float(values[index]) for key, values in self.infos.items()}

    def after(self, run: Run, rules: Rules, batch: Batch, own: Workspaces, rows: int) -> Run:
        """`run`, followed by the guide's kernel on the same episodes."""
        threads, shape = len(own.worlds), (len(self.paces), batch.states.shape[1] + 1)
        spaces = own.worlds, np.zeros((threads, rows), bool), np.zeros((threads, *shape))
        costs = self.infos["detour"], self.infos["grazing"]
        tables = Tables(self.frames, self.paces, self.aims, *costs, *spaces)
        extend = bind(_extend, rules, batch, tables, self.size, later=(0, 0, 0))

        def run_both(begin: int, end: int, thread: int) -> tuple[int, float]:
            result = run(begin, end, thread)
            extend(begin, end, thread)
            return result

        return run_both


def _paces(mission: Mission) -> Array:
    """Estimated over the workspace, under full inputs."""
    states, inputs, times, parameters = mission.model.samples
    low, high = mission.model.inputs.T
    full: Array = low + (high - low) * (inputs > (low + high) / 2)
    after = np.zeros(states.shape)
    advance_rows(mission.task.build_world(), states, full, times, parameters, after)
    before = mission.task.depths(states, inputs, times, parameters)
    with np.errstate(invalid="ignore"):
        changes = np.abs(mission.task.depths(after, full, times + mission.dt, parameters) - before)
    # Not the maximum, which one jump of a predicate would set.
    paces = np.quantile(np.nan_to_num(changes, posinf=0.0), 0.98, axis=0)[: mission.task.watched]
    scales = mission.task.build_world()["predicates"]["scale"][0, : mission.task.watched]
    return np.maximum(paces, scales / mission.steps)


@kernel
def _extend(
    rules: Rules, batch: Batch, tables: Tables, size: int, begin: int, end: int, thread: int
) -> None:
    """Write the last `size` entries of each episode that has moved since the last call."""
    world, slopes, nodes = tables.worlds[thread], tables.slopes[thread], rules.nodes
    steps, robots, live = rules.settings[0].steps, len(tables.frames), tables.live[thread]
    focus, status, leaf, depth = new_integers(), new_integers(), new_integers(), new_numbers()
    in_paces, is_rule, slope = new_depths(), new_flags(), new_vector()
    for index in range(begin, end):
        episode, state, cells = batch.records[index], batch.states[index], batch.cells[index]
        step, aims = min(episode.step, steps), tables.aims[index]
        if aims[0].serial == episode.serial and aims[0].step == episode.step:
            continue
        depths, observation = batch.depth_trails[index, step], batch.observations[index]
        features, tables.detours[index] = observation[len(observation) - size :], 0.0
        at = agenda.write_deadlines(nodes, rules.fragments, cells, step, steps, live, features)
        set_parameters(world, batch.parameters[index])
        set_point(world, state, batch.input_trails[index, step], episode.step * world.dt)
        differentiate(world, depths, tables.paces, slopes)
        for predicate in range(world.watched):
            in_paces[predicate] = depths[predicate] / tables.paces[predicate]
        find_focus(nodes, cells, focus, status)
        for robot in range(robots):
            frame, aim = tables.frames[robot], aims[robot]
            agenda.read_sets(nodes, in_paces, frame.is_own, depth, leaf)
            if step and aim.node != NOTHING:
                before = batch.trails[index, step - 1]
                detour = _detour(frame, aim, depth[aim.node], before, state)
                tables.detours[index] += detour / robots
            elif step:
                earlier = batch.depth_trails[index, step - 1]
                tables.detours[index] += _drift(frame, tables.paces, earlier, depths) / robots
            has_rule = agenda.mark_rules(nodes, focus, status, step, depth, leaf, is_rule)
            own = grazing(world, nodes, is_rule, depths, state)
            tables.grazings[index] = max(own, tables.grazings[index]) if robot else own
            aim.node, due = agenda.due_first(nodes, focus, status, step, depth, leaf)
            aim.serial, aim.step, aim.turn_x, aim.turn_y = episode.serial, episode.step, 0.0, 0.0
            for position in range(at, at + 2 + frame.size):
                features[position] = 0.0
            if aim.node != NOTHING:
                aim.depth, node = depth[aim.node], nodes[leaf[aim.node]]
                own, pace = node.sign * depths[node.predicate], tables.paces[node.predicate]
                for axis in range(world.states + 1):
                    slope[axis] = node.sign * slopes[node.predicate, axis]
                if frame.x != NOTHING and has_rule:
                    across, up = slope[frame.x], slope[frame.y]
                    turn_clear(world, frame, nodes, is_rule, own, slope)
                    aim.turn_x = (slope[frame.x] - across) / pace
                    aim.turn_y = (slope[frame.y] - up) / pace
                features[at], features[at + 1] = 1.0, min(max(due - step, 0) / steps, 1.0)
                scale = world.predicates[node.predicate].scale
                write_way(world, frame, state, own, scale, slope, features[at + 2 :])
            at += 2 + frame.size
            for predicate in range(world.watched):
                if frame.is_shown[predicate]:
                    own, scale = depths[predicate], world.predicates[predicate].scale
                    write_way(world, frame, state, own, scale, slopes[predicate], features[at:])
                    at += frame.size


@inline_kernel
def _detour(frame: Frame, aim: Aim, depth: float, before: Array, after: Array) -> float:
    """0 for a step into the aim or along its way at full pace, and 1 for such a step away."""
    if depth >= 0:
        return 0.0
    approach = depth - aim.depth
    if frame.x != NOTHING:
        approach += aim.turn_x * (after[frame.x] - before[frame.x])
        approach += aim.turn_y * (after[frame.y] - before[frame.y])
    return (1 - min(approach, 1.0)) / 2 if approach > -1 else 1.0  # 1 for NaN too


@inline_kernel
def _drift(frame: Frame, paces: Array, before: Array, after: Array) -> float:
    """With nothing due: 0 for keeping still, and 0.5 for a step at full pace."""
    fastest = 0.0
    for predicate in range(len(paces)):
        change = abs(after[predicate] - before[predicate]) / paces[predicate]
        if frame.is_own[predicate] and change > fastest:
            fastest = min(change, 1.0)
    return fastest / 2
