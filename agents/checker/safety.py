"""The held witness for the rules, and the `safe` flag. No other file changes them."""

import math
from typing import Annotated, NamedTuple

from stlt_gym import limits
from stlt_gym.compiled import Array, inner_kernel
from stlt_gym.logic.tape import wrap
from stlt_gym.records import Record
from stlt_gym.systems.motion import (
    axis_out_of_bounds,
    depth_of,
    new_vector,
    round_actions,
    set_point,
)
from stlt_gym.systems.world import PARAMETER

from .invariance import NO_LOOP, Scene, look_ahead, prove_rules
from .past import estimate_radius, predict_step
from .tube import Tube

_OTHERS_ROUNDING = 1e-6  # of the range of an other's state, which may have been through float32


class Safety(Record):
    """What is known of one episode's witness."""

    is_safe: bool
    is_kept: bool  # the present sample keeps the rules
    step: int  # the sample that this speaks of
    row: int  # of the witness, at that sample
    end: int
    loop: int
    kind: int  # of backup policy
    until: int  # the sample up to which the rules are proved
    waives_reserve: bool
    has_acted: bool  # an action has been given out, and `low` and `high` say where it may lead
    breach: int  # the state that the last step carried further, or -1
    excess: float
    was_wrong: bool  # a rule broke while it was safe, with no breach: a fault of ours
    state: Annotated[Array, limits.STATES]
    low: Annotated[Array, limits.STATES]
    high: Annotated[Array, limits.STATES]


class Kept(NamedTuple):
    """One episode's rows."""

    safety: Safety
    states: Array
    actions: Array


@inner_kernel
def adopt(scene: Scene, tube: Tube | None, kept: Kept, action: Array) -> int:
    """Hold a witness that begins with an action, if one is proved. Returns the robots in doubt."""
    own, world, trial = kept.safety, scene.worlds[0], scene.trial
    scene.claims[0].waives_reserve = own.waives_reserve
    doubtful, end, loop = prove_rules(scene, tube, own.kind, action, own.until)
    if not doubtful:
        for step in range(end + 1):
            for axis in range(world.states):
                kept.states[step, axis] = trial.states[step, axis]
            for channel in range(world.inputs):
                kept.actions[step, channel] = trial.actions[step, channel]
        own.is_safe, own.row, own.end, own.loop = True, 0, end, loop
    return doubtful


@inner_kernel
def held_action(scene: Scene, kept: Kept, action: Array) -> None:
    world, own = scene.worlds[0], kept.safety
    gains = scene.backup.holding[own.kind, 0]
    for robot in world.robots[: world.robot_count]:
        for channel in robot.input_axes[: robot.inputs]:
            total = kept.actions[own.row, channel] + 0.0
            for axis in robot.state_axes[: robot.states * scene.claims[0].is_robust]:
                total += gains[channel, axis] * (scene.state[axis] - kept.states[own.row, axis])
            action[channel] = min(max(total, -1.0), 1.0)
    round_actions(world, action)


@inner_kernel
def commit(scene: Scene, kept: Kept, action: Array) -> None:
    """If it is safe, put the witness's action in `action`. Note where the step may end."""
    world, theirs, own, rows = scene.worlds[0], scene.worlds[1], kept.safety, scene.trial
    if own.is_safe:
        held_action(scene, kept, action)
    round_actions(world, action)
    for axis in range(world.states):
        rows.states[0, axis] = scene.state[axis]
    for channel in range(world.inputs):
        rows.actions[0, channel] = action[channel]
    predict_step(world, scene.terms[0], rows, 0, False, False)
    for axis in range(world.states):
        radius = estimate_radius(scene.terms[0], rows.radii[1], axis)
        own.low[axis], own.high[axis] = rows.states[1, axis] - radius, rows.states[1, axis] + radius
    scene.counts[0] = scene.counts[2] = 0  # for the others' next measurement
    look_ahead(scene, 0, 0)
    for axis in range(theirs.states):
        rounding = _OTHERS_ROUNDING * (theirs.view_high[axis] - theirs.view_low[axis])
        rounding = max(rounding, _OTHERS_ROUNDING * abs(scene.starts[1, 0, axis]) / 4)
        own.low[world.states + axis] = scene.starts[1, 0, axis] - rounding
        own.high[world.states + axis] = scene.starts[1, 1, axis] + rounding
    own.has_acted = True


@inner_kernel
def review(scene: Scene, kept: Kept, is_obeyed: bool) -> bool:
    """Take in the scene's sample, which the last action may have led to. Returns if it is new."""
    world, theirs, own, now = scene.worlds[0], scene.worlds[1], kept.safety, scene.counts[1]
    is_same, follows = now == own.step, own.has_acted and now == own.step + 1
    for axis in range(len(scene.state)):
        is_same &= scene.state[axis] == own.state[axis]
        own.state[axis] = scene.state[axis]
    for axis in range(theirs.states):  # rounding may carry an other just past a bound
        at, span = world.states + axis, theirs.view_high[axis] - theirs.view_low[axis]
        inside = min(max(scene.state[at], theirs.low[axis]), theirs.high[axis])
        if abs(inside - scene.state[at]) <= _OTHERS_ROUNDING * span:
            scene.state[at] = inside
    if is_same:
        return False
    own.step, own.has_acted, own.breach, own.excess = now, False, -1, 0.0
    for axis in range(0 if is_obeyed else world.states, len(scene.state) * follows):
        excess = max(own.low[axis] - own.state[axis], own.state[axis] - own.high[axis])
        if excess > own.excess:
            own.breach, own.excess = axis, excess
    own.is_safe &= follows and is_obeyed and own.breach < 0
    # A forecast may lie outside the rules, though the true state is proved not to.
    own.is_kept = (own.is_safe and scene.terms[0].delay > 0) or _keeps_rules(scene)
    if not own.is_kept:
        own.was_wrong, own.is_safe = own.is_safe and now <= own.until, False
    if own.is_safe:
        own.row = own.row + 1 if own.row + 1 < own.end else own.loop
        own.is_safe = own.row != NO_LOOP and now < own.until
    for axis in range(world.states * (own.is_safe and not scene.claims[0].is_robust)):
        own.is_safe &= scene.state[axis] == kept.states[own.row, axis]  # or it is proved again
    return True


@inner_kernel
def _keeps_rules(scene: Scene) -> bool:
    """Whether the present sample does. Rules over the inputs are left to the steps."""
    world, theirs, now, inputs = scene.worlds[0], scene.worlds[1], scene.counts[1], new_vector()
    for channel in range(world.inputs):
        inputs[channel] = math.nan
    for axis in range(theirs.states + 1):
        value = scene.state[world.states + axis] if axis < theirs.states else now * world.dt
        is_angle = axis < theirs.states and theirs.periodic[axis]
        world.tape.slots[PARAMETER + theirs.parameters + axis].value = (
            wrap(value) if is_angle else value
        )
    set_point(world, scene.state, inputs, 0.0)
    keeps = axis_out_of_bounds(world, scene.state) < 0
    for rule in scene.rules:
        keeps &= not (rule.first <= now <= rule.last and depth_of(world, rule.clause) < 0)
    return keeps
