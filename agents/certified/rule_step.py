"""One step of the filter for the rules: try the action, or else bisect towards the witness's."""

import math

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.logic.formula import FOREVER
from stlt_gym.records import Record
from stlt_gym.systems.motion import (
    depth_of,
    gap_to_span,
    new_vector,
    round_actions,
    set_point,
    to_input,
)
from stlt_gym.systems.world import PARAMETER

from ..checker.invariance import Scene, back_up, look_ahead
from ..checker.safety import Kept, adopt, commit, held_action, review
from ..checker.steps import EVERYONE, advance_nominal
from ..checker.tube import Tube
from .step import new_action

_BISECTIONS = 5
_FREED_INPUTS = 8  # with more, giving each its proposal back would take too many proofs
# With no witness: an action is held for each of these steps, and then the robot brakes.
_HOLDS, _FORESIGHT = (1, 5, 15, 40), 40
_PLAINLY = 0.8  # of the proposal's violation, that another action must come below
_CORNERS = 3  # with up to so many inputs, all their extremes are tried together


class Task(Record):
    """What the kernel is to do for an episode."""

    index: int
    step: int
    age: int  # the steps since the others were measured
    is_obeyed: bool  # the step before was made with the action that it gave
    filters: bool  # or else it only reviews
    may_escape: bool  # with no witness, change the action for a plainly better one
    horizon: int
    outlasts: bool  # keep the rules after the horizon too, if it can


@kernel
def keep_rules(
    scene: Scene,
    tube: Tube | None,
    tasks: Array,
    safeties: Array,
    states: Array,
    actions: Array,
    parameters: Array,
    action: Array,
) -> None:
    task, theirs = tasks[0], scene.worlds[1]
    kept = Kept(safeties[task.index], states[task.index], actions[task.index])
    for index in range(theirs.parameters):
        for world in scene.worlds:
            slot = world.tape.slots[PARAMETER + index]
            slot.value = slot.low = slot.high = parameters[index]
    has_followed = task.is_obeyed and kept.safety.has_acted  # so it has tried at the step before
    scene.counts[0], scene.counts[1], scene.counts[2] = 0, task.step, task.age
    was_safe = kept.safety.is_safe
    if review(scene, kept, task.is_obeyed) and not kept.safety.is_safe and kept.safety.is_kept:
        _find_witness(scene, tube, kept, task, was_safe or not has_followed)
    if not task.filters:
        return
    fallback = new_action()
    back_up(scene.worlds[0], scene.backup, kept.safety.kind, scene.state, scene.state, fallback)
    for channel in range(len(action)):
        if not math.isfinite(action[channel]):
            action[channel] = fallback[channel]
    if kept.safety.is_safe:
        _approach(scene, tube, kept, action)
    elif task.may_escape:
        _escape(scene, kept.safety.kind, action, fallback)
    commit(scene, kept, action)


@inline_kernel
def _find_witness(scene: Scene, tube: Tube | None, kept: Kept, task: Task, tries_all: bool) -> None:
    """Brake at once, in each way. Where that has failed before, one way a step is enough."""
    own, kinds, action = kept.safety, len(scene.backup.periods), new_action()
    for way in range(4 * kinds):
        own.kind, own.waives_reserve = way % kinds, way // kinds % 2 == 1
        own.until = FOREVER if way < 2 * kinds else task.horizon
        is_wanted = task.outlasts if own.until == FOREVER else task.step < task.horizon < FOREVER
        is_wanted &= not (own.waives_reserve and scene.claims[0].is_robust)
        if is_wanted and (tries_all or own.kind == task.step % kinds):
            back_up(scene.worlds[0], scene.backup, own.kind, scene.state, scene.state, action)
            if not adopt(scene, tube, kept, action):
                return
    own.kind = 0


@inline_kernel
def _approach(scene: Scene, tube: Tube | None, kept: Kept, proposal: Array) -> None:
    """Make the witness begin as near to the proposal as can be proved."""
    world, own, action = scene.worlds[0], new_action(), new_action()
    held_action(scene, kept, own)
    low, high, share, doubtful = 0.0, 1.0, 1.0, 0
    for _ in range(_BISECTIONS + 1):  # only the robots in doubt give way
        for index in range(world.robot_count):
            robot, taken = world.robots[index], share if doubtful >> index & 1 else 1.0
            for channel in robot.input_axes[: robot.inputs]:
                action[channel] = proposal[channel] + (1 - taken) * (
                    own[channel] - proposal[channel]
                )
        round_actions(world, action)
        refused = adopt(scene, tube, kept, action)
        if not (refused or doubtful):
            return
        low, high = (low, share) if refused else (share, high)
        share, doubtful = (low + high) / 2, doubtful | refused
    # An input that is not to blame gets its proposal back, so that a robot slides along a wall.
    for channel in range(world.inputs if 1 < world.inputs <= _FREED_INPUTS else 0):
        held_action(scene, kept, action)
        if action[channel] != proposal[channel]:
            action[channel] = proposal[channel]
            adopt(scene, tube, kept, action)


@inline_kernel
def _escape(scene: Scene, kind: int, action: Array, fallback: Array) -> None:
    inputs, other = len(action), new_action()
    for channel in range(inputs):
        other[channel] = action[channel]
    least = _PLAINLY * _violation(scene, kind, other)
    extremes = 3**inputs if inputs <= _CORNERS else 1 + 2 * inputs
    for number in range(extremes if least > 0 else 0):
        for channel in range(inputs):
            digit = number // 3**channel % 3
            if inputs > _CORNERS:
                digit = (1 + number % 2) * (number > 0 and (number - 1) // 2 == channel)
            other[channel] = fallback[channel] if digit == 0 else 2 * digit - 3
        violation = _violation(scene, kind, other)
        if violation < least:
            least = violation
            for channel in range(inputs):
                action[channel] = other[channel]


@inner_kernel
def _violation(scene: Scene, kind: int, action: Array) -> float:
    """How far and how long an action breaks the rules at best, if the others go down the middle."""
    world, states, actions = scene.worlds[0], scene.trial.states, scene.trial.actions
    least, inputs = math.inf, new_vector()
    for axis in range(world.states):
        states[0, axis] = scene.state[axis]
    for hold in _HOLDS:
        total = 0.0
        for step in range(_FORESIGHT):
            back_up(world, scene.backup, kind, states[step], states[step], actions[step])
            for channel in range(world.inputs):
                actions[step, channel] = action[channel] if step < hold else actions[step, channel]
                inputs[channel] = to_input(world, channel, actions[step, channel])
            advance_nominal(world, EVERYONE, states, actions, step)
            look_ahead(scene, step, 0)
            set_point(world, states[step + 1], inputs, 0.0)
            for rule in scene.rules:
                if rule.first <= scene.counts[1] + step + 1 <= rule.last:
                    lack = scene.terms[0].margin - depth_of(world, rule.clause)
                    total += max(lack, 0.0) / world.predicates[rule.clause].scale
            for axis in range(world.states):
                value, span = (
                    np.float64(states[step + 1, axis]),
                    world.view_high[axis] - world.view_low[axis],
                )
                total += (
                    max(gap_to_span(world, axis, value, world.low[axis], world.high[axis]), 0.0)
                    / span
                )
        least = total if total < least else least
        if least == 0:
            break
    return least
