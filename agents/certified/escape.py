"""With no witness at all: pass the proposal, unless another breaks the rules plainly less."""

import math

import numpy as np

from stlt_gym.compiled import Array, inner_kernel
from stlt_gym.systems.motion import (
    depth_of,
    gap_to_span,
    new_action,
    new_vector,
    round_actions,
    set_point,
    to_input,
)
from stlt_gym.systems.world import World

from ..checker.braking import back_up
from ..checker.certificate import Situation
from ..checker.reach import face_others
from ..checker.steps import EVERYONE, advance_nominal
from .records import Shared
from .step import copy_action

# An action is held for each of these steps, and then the robot brakes.
_HOLDS, FORESIGHT = (1, 5, 15, 40), 40
_PLAINLY = 0.8  # of the proposal's violation, that another action must come below
_CORNERS = 3  # with up to so many inputs, all their extremes are tried together


@inner_kernel
def escape(world: World, shared: Shared, now: Situation, action: Array) -> None:
    inputs, other, braking = world.inputs, new_action(), new_action()
    back_up(world, now.braking, 0, now.state, braking)
    copy_action(world, action, other)
    least = _PLAINLY * _violation(world, shared, now, other)
    extremes = len(shared.choices) or (3**inputs if inputs <= _CORNERS else 1 + 2 * inputs)
    for number in range(extremes if least > 0 else 0):
        for channel in range(inputs):
            digit = number // 3**channel % 3
            if inputs > _CORNERS:
                digit = (1 + number % 2) * (number > 0 and (number - 1) // 2 == channel)
            other[channel] = braking[channel] if digit == 0 else 2 * digit - 3
            if len(shared.choices):
                other[channel] = shared.choices[number, channel]
        round_actions(world, other)
        violation = _violation(world, shared, now, other)
        if violation < least:
            least = violation
            copy_action(world, other, action)


@inner_kernel
def _violation(world: World, shared: Shared, now: Situation, action: Array) -> float:
    """How far and how long an action breaks the rules at best, if the others go down the middle."""
    states, actions, least, inputs = now.trial.states, now.trial.actions, math.inf, new_vector()
    for axis in range(world.states):
        states[0, axis] = now.state[axis]
    for hold in _HOLDS:
        total = 0.0
        for step in range(FORESIGHT):
            back_up(world, now.braking, 0, states[step], actions[step])
            for channel in range(world.inputs):
                actions[step, channel] = action[channel] if step < hold else actions[step, channel]
                inputs[channel] = to_input(world, channel, actions[step, channel])
            advance_nominal(world, EVERYONE, states, actions, step)
            face_others(world, now.braking.reach, step, world.dt)
            sample = world.epoch + step + 1
            set_point(world, states[step + 1], inputs, sample * world.dt)
            for rule in now.braking.rules:
                if rule.first <= sample <= rule.last:
                    lack = shared.terms[0].margin - depth_of(world, rule.clause)
                    total += min(max(lack, 0.0), 1e9) / shared.sizes[rule.clause]
            for axis in range(world.states):
                value = np.float64(states[step + 1, axis])
                gap = gap_to_span(world, axis, value, world.low[axis], world.high[axis])
                total += max(gap, 0.0) / (world.view_high[axis] - world.view_low[axis])
        least = total if total < least else least
        if least == 0:
            break
    return least
