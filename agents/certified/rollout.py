"""Trying an action: steer on from it, proving each step, until the held witness is rejoined."""

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.systems.world import World

from ..checker.proof import PROVED, extend, rejoins, witness_action
from ..checker.tube import Tube
from ..checker.witness import Terms, Witness
from ..planners.steering import RouteProgress, note_progress, steer
from .records import Course, Way

_new_progress = scratch(limits.INPUTS, RouteProgress.dtype)
new_action = scratch(limits.INPUTS, np.float32)


@inner_kernel
def try_action(
    world: World,
    terms: Terms,
    course: Course,
    way: Way,
    tube: Tube | None,
    state: Array,
    action: Array,
    robots: int,
) -> int:
    """Make these robots' action the witness's first, if that can be proved.

    The other robots keep to the witness. Returns PROVED, or the step that could not be.
    """
    held, trial, claim, progress = way.held, way.trial, course.claim, _new_progress()
    is_team, was = robots != (1 << world.robot_count) - 1, claim.step
    if is_team:
        _copy_rows(world, held, trial, was, was + 1, ~robots)
    for index in range(world.robot_count):
        robot, progress[index] = world.robots[index], way.progress[index]
        for axis in robot.state_axes[: robot.states if robots >> index & 1 else 0]:
            trial.states[was, axis] = state[axis]
        for channel in robot.input_axes[: robot.inputs if robots >> index & 1 else 0]:
            trial.actions[was, channel] = action[channel]
    for step in range(was, claim.end):
        if step > was:
            if rejoins(world, claim, held, trial, step, robots):
                _copy_rows(world, trial, held, was, step, robots)
                return PROVED
            if step - was > course.longest and course.is_on_witness:  # it has one to fall back on
                return step
            _steer_all(world, course, way, progress, step, robots)
        if is_team:
            _copy_rows(world, held, trial, step, step + 2, ~robots)
        if not extend(world, terms, claim, trial, tube, step, robots):
            return step
    _copy_rows(world, trial, held, was, claim.end + 1, robots)
    return PROVED


@inline_kernel
def _steer_all(
    world: World, course: Course, way: Way, progress: Array, step: int, robots: int
) -> None:
    states, actions, now = way.trial.states, way.trial.actions, np.uint64(step)
    if not course.follows_routes:
        witness_action(world, way.held, step, states[now], actions[now])
        return
    for position in range(world.robot_count):
        index = np.uint64(position)
        if robots >> position & 1:
            own, controller, stops = progress[index], way.controllers[index], way.stops[index]
            is_parked = own.waited > 0 and step > course.claim.step + 2
            note_progress(world, controller, stops, own, states[now], step)
            is_parked &= own.waited > 0 and world.robot_count == 1 and not world.is_timed
            for axis in range(world.states if is_parked else 0):
                is_parked &= states[now, axis] == states[step - 1, axis]
            for channel in range(world.inputs if is_parked else 0):
                actions[now, channel] = actions[step - 1, channel]
            if not is_parked:
                robot = world.robots[index]
                steer(world, robot, controller, stops, own, states[now], step, actions[now])


@inner_kernel
def _copy_rows(
    world: World, source: Witness, target: Witness, begin: int, end: int, robots: int
) -> None:
    for index in range(world.robot_count):
        robot = world.robots[np.uint64(index)]
        for position in range(robot.states if robots >> index & 1 else 0):
            axis = robot.state_axes[np.uint64(position)]
            for step in range(begin, end):
                now = np.uint64(step)
                target.states[now, axis] = source.states[now, axis]
                target.radii[now, axis] = source.radii[now, axis]
        for position in range(robot.inputs if robots >> index & 1 else 0):
            channel = robot.input_axes[np.uint64(position)]
            column = np.uint64(world.states + channel)
            for step in range(begin, end):
                now = np.uint64(step)
                target.actions[now, channel] = source.actions[now, channel]
                target.radii[now, column] = source.radii[now, column]
