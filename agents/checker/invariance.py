"""A witness for the rules alone: a way to a state in which they hold for good.

Its steps are proved as any others are, with the others' reach and the time as ranges of parameters.
Its last steps are proved for all the reach that is left, and must end where they began: so they
can be repeated for ever. With no wind that is a step at rest. In wind, a linear robot rests within
the limit of all its tubes; any other's tube must return into the box that it began with.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.logic.tape import wrap
from stlt_gym.records import Record
from stlt_gym.systems.enclosure import LARGEST, Sweep, new_sweeps
from stlt_gym.systems.motion import new_vector
from stlt_gym.systems.world import PARAMETER, World

from .proof import extend
from .reach import enclose_reach
from .steps import EVERYONE, advance_nominal, describe_step, prove_step
from .tube import ACTION_ROUNDING, Tube, disturbance_radius
from .witness import Terms, Witness

AT_REST = 1e-3  # of the tolerance: a change that is no more than an action's rounding
NO_LOOP, _NEVER = -1, 1 << 40
_LOOPS = 6  # tries at a box that a tube returns to, each a little wider
_TERMS = 512
_SPARE = 1.01  # on the wind: for the drift of a step at rest, and for rounding in A and B
_LOW, _HIGH = range(2)


class Rule(Record):
    """A clause that must hold from one sample to another."""

    clause: int
    first: int
    last: int


class Backup(NamedTuple):
    """A policy that comes to rest. Its arrays have a row for each kind."""

    rest: Array  # states, and then actions
    braking: Array  # gains
    travel: Array  # from the offset from rest, how far braking goes
    holding: Array  # by step too: gains about a path
    periods: Array  # the steps in which those contract a box; 0 if the robots are linear,
    steady: Array  # for then these `steady_radii` are trusted


class Scene(NamedTuple):
    """One thread's view of an episode at one sample."""

    worlds: Array  # ours, and then the others'
    terms: Array
    rules: Array
    backup: Backup
    claims: Array
    trial: Witness
    state: Array  # of the robots, and then of the others
    paths: Array  # the others' boxes, by step
    starts: Array  # and by sample
    counts: Array  # of the steps that they are known for; the present sample; and how old theirs is


def steady_radii(
    A: Array, B: Array, K: Array, wind: Array, uncertainty: Any = 0.0, half_gaps: Any = 0.0
) -> Array:
    """Bounds for all time on e and on K (e + v), where e[k+1] = A e[k] + B (K (e[k] + v) + r) + w.

    v and e[0] are within the `uncertainty`, and the rounding r within the `half_gaps`. With
    M = A + B K, they are sums over |M^i|. The rest after N terms is within |M^N| of itself.
    """
    unit, start = np.eye(len(A)), np.broadcast_to(uncertainty, len(A))
    noise = np.abs(K) @ start
    generators = _SPARE * np.c_[np.diag(wind), B * (noise + half_gaps + ACTION_ROUNDING)]
    powers, outputs = unit[None], np.vstack([unit, K])
    with np.errstate(all="ignore"):
        while len(powers) < _TERMS:
            powers = np.concatenate([powers, powers @ (A + B @ K) @ powers[-1]])
        responses, last = outputs @ powers[:-1], powers[-1]
        sums = np.abs(responses @ generators).sum(axis=(0, 2))
    if not (np.isfinite(last).all() and np.abs(np.linalg.eigvals(np.abs(last))).max() < 0.5):
        return np.full(len(outputs), math.inf)
    errors, start = np.linalg.solve(unit - np.abs(last), np.c_[sums[: len(A)], start]).T
    radii = sums + np.abs(outputs @ last) @ errors + (np.abs(responses) @ start).max(axis=0)
    radii[len(A) :] = np.maximum(radii[len(A) :] + noise - half_gaps, 0.0)  # as in `applied_range`
    return radii + ACTION_ROUNDING


@inner_kernel
def look_ahead(scene: Scene, step: int, until: int) -> None:
    """Set the ranges of the others and the time: in a step, or from it on if `until` is given."""
    world, theirs, sweep, now = scene.worlds[0], scene.worlds[1], new_sweeps()[0], scene.counts[1]
    while theirs.states and (until or scene.counts[0] <= step):
        row = step if until and scene.counts[0] >= step else scene.counts[0]
        is_last = until > 0 and row == step
        if row == 0:
            _reach_the_present(scene, sweep)
        for axis in range(theirs.states):
            sweep.start.low[axis] = scene.starts[row, _LOW, axis]
            sweep.start.high[axis] = scene.starts[row, _HIGH, axis]
        sweep.time = (now + row) * world.dt
        sweep.duration = _time_left(world, now + row, until) if is_last else world.dt
        sweep.until = sweep.time + sweep.duration
        enclose_reach(theirs, sweep)
        target = len(scene.paths) - 1 if is_last else row
        for axis in range(theirs.states):
            scene.paths[target, _LOW, axis] = sweep.path.low[axis]
            scene.paths[target, _HIGH, axis] = sweep.path.high[axis]
            if not is_last:
                scene.starts[row + 1, _LOW, axis] = sweep.end.low[axis]
                scene.starts[row + 1, _HIGH, axis] = sweep.end.high[axis]
        if is_last:
            break
        scene.counts[0] += 1
    first, box = PARAMETER + theirs.parameters, scene.paths[-1 if until else step]
    for axis in range(theirs.states):
        low, high, slot = box[_LOW, axis], box[_HIGH, axis], world.tape.slots[first + axis]
        if theirs.periodic[axis]:  # a comparison sees an angle within one turn
            low, high = wrap(low), wrap(low) + (high - low)
            low, high = (low, high) if high < math.pi else (-math.pi, math.pi)
        slot.low, slot.value, slot.high = low, (low + high) / 2, high
    slot = world.tape.slots[first + theirs.states]
    slot.low = slot.value = (now + step) * world.dt
    slot.high = (
        slot.low + _time_left(world, now + step, until) if until else (now + step + 1) * world.dt
    )


@inline_kernel
def _reach_the_present(scene: Scene, sweep: Sweep) -> None:
    """Our state may be a forecast, while the others' is as it was measured."""
    world, theirs, now = scene.worlds[0], scene.worlds[1], scene.counts[1]
    for axis in range(theirs.states):
        sweep.end.low[axis] = sweep.end.high[axis] = scene.state[world.states + axis]
    for sample in range(now - scene.counts[2], now):
        for axis in range(theirs.states):
            sweep.start.low[axis], sweep.start.high[axis] = (
                sweep.end.low[axis],
                sweep.end.high[axis],
            )
        sweep.time, sweep.until, sweep.duration = (
            sample * world.dt,
            (sample + 1) * world.dt,
            world.dt,
        )
        enclose_reach(theirs, sweep)
    for axis in range(theirs.states):
        scene.starts[0, _LOW, axis], scene.starts[0, _HIGH, axis] = (
            sweep.end.low[axis],
            sweep.end.high[axis],
        )


@inline_kernel
def _time_left(world: World, sample: int, until: int) -> float:
    return LARGEST if until >= _NEVER else (until - sample) * world.dt


@inner_kernel
def prove_rules(
    scene: Scene, tube: Tube | None, kind: int, action: Array, until: int
) -> tuple[int, int, int]:
    """Take an action, and then a kind of backup policy, and prove the rules up to sample `until`.

    Returns the robots in doubt, if any; the steps in the trial; and the one that it loops back to.
    """
    world, terms, claim, trial = scene.worlds[0], scene.terms[0], scene.claims[0], scene.trial
    rows = Witness(
        trial.states,
        trial.actions,
        scene.backup.holding[kind],
        trial.radii,
        trial.obligations,
        trial.errors,
        trial.slacks,
    )
    anchor, loop, loops, period = new_vector(), NO_LOOP, 0, scene.backup.periods[kind]
    is_boxed = claim.is_robust and period > 0
    for axis in range(world.states):
        rows.states[0, axis] = scene.state[axis]
    for channel in range(world.inputs):
        rows.actions[0, channel] = action[channel]
        if not abs(action[channel]) <= 1:
            return EVERYONE, 0, NO_LOOP
    for step in range(len(rows.states) - 1):
        if loop == NO_LOOP or step == loop:
            look_ahead(scene, step, until if step == loop else 0)
        _oblige(terms, scene.rules, scene.counts[1] + step, until, step, loop != NO_LOOP, rows)
        claim.spacing = step if step == loop else _NEVER  # a checkpoint makes the tube a box
        if step == loop and claim.is_robust and not period:
            doubtful = _prove_steady(world, terms, rows, scene.backup.steady[kind], step)
        else:
            doubtful = extend(world, terms, claim, rows, tube, step, True)
        if doubtful or (loop == NO_LOOP and scene.counts[1] + step + 1 >= until):
            return doubtful, step + 1, NO_LOOP
        if loop == NO_LOOP:
            if _has_slowed(world, terms, is_boxed, rows.states, step):
                loop = step + 1
                _find_anchor(world, scene.backup, kind, rows.states[loop], anchor)
        elif not is_boxed:
            is_at_rest = _has_slowed(world, terms, is_boxed, rows.states, step)
            return 0 if is_at_rest else EVERYONE, step + 1, loop
        elif step + 1 == loop + period:
            if _returns(world, rows, loop, step + 1):
                return 0, step + 1, loop
            loop, loops = step + 1, loops + 1
            if loops == _LOOPS:
                break
        state, is_held = rows.states[step + 1], loop != NO_LOOP and is_boxed
        back_up(
            world, scene.backup, kind, state, anchor if is_held else state, rows.actions[step + 1]
        )
    return EVERYONE, 0, NO_LOOP


@inline_kernel
def _prove_steady(world: World, terms: Terms, rows: Witness, radii: Array, step: int) -> int:
    """A step in the widest tube that these gains, which it has had from the start, can have."""
    sweep = new_sweeps()[0]
    advance_nominal(world, EVERYONE, rows.states, rows.actions, step)
    for column in range(world.states + world.inputs):
        rows.radii[step, column] = rows.radii[step + 1, column] = radii[column]
        if column < world.states:
            rows.radii[step + 1, column] += terms.padding[column]
            rows.errors[step, column] = 0.0
        elif not abs(rows.actions[step, column - world.states]) + radii[column] <= 1:
            return EVERYONE
    describe_step(world, rows, step, sweep)
    return prove_step(world, terms, sweep, rows.obligations, step)


@inline_kernel
def _oblige(
    terms: Terms, rules: Array, sample: int, until: int, step: int, is_looping: bool, rows: Witness
) -> None:
    """A step's obligations. One that is to be repeated has those of all later steps."""
    at_end = terms.stride * (step + 1)
    between = at_end - terms.stride + 1
    for clause in range(terms.count):
        rows.obligations[between, clause] = rows.obligations[at_end, clause] = False
    for rule in rules:
        if sample < min(rule.last, until):
            rows.obligations[between, rule.clause] |= is_looping or rule.first <= sample
            rows.obligations[at_end, rule.clause] |= is_looping or rule.first <= sample + 1


@inline_kernel
def _has_slowed(world: World, terms: Terms, is_boxed: bool, states: Array, step: int) -> bool:
    """Whether a step is at rest or, for a box to return into, moves no more than the wind."""
    has_slowed = True
    for axis in range(world.states):
        most = AT_REST * terms.tolerance[axis]
        if is_boxed:
            mean = world.dt * abs(world.push_low[axis] + world.push_high[axis])
            most = mean + disturbance_radius(world, terms, axis)
        has_slowed &= abs(states[step + 1, axis] - states[step, axis]) <= most
    return has_slowed


@inline_kernel
def _returns(world: World, rows: Witness, begin: int, end: int) -> bool:
    is_inside = True
    for axis in range(world.states):
        shift = abs(rows.states[end, axis] - rows.states[begin, axis])
        is_inside &= shift + rows.radii[end, axis] <= rows.radii[begin, axis]
    return is_inside


@inline_kernel
def _offset(world: World, backup: Backup, state: Array, axis: int) -> float:
    offset = state[axis] - backup.rest[axis]
    return wrap(offset) if world.periodic[axis] else offset


@inline_kernel
def _find_anchor(world: World, backup: Backup, kind: int, state: Array, anchor: Array) -> None:
    for robot in world.robots[: world.robot_count]:
        for axis in robot.state_axes[: robot.states]:
            anchor[axis] = state[axis]
            for other in robot.state_axes[: robot.states]:
                anchor[axis] += backup.travel[kind, axis, other] * _offset(
                    world, backup, state, other
                )


@inner_kernel
def back_up(
    world: World, backup: Backup, kind: int, state: Array, anchor: Array, action: Array
) -> None:
    """Brake as at an anchor, and steer towards it. To brake alone, the state is its own anchor."""
    for robot in world.robots[: world.robot_count]:
        for channel in robot.input_axes[: robot.inputs]:
            total = np.float64(backup.rest[world.states + channel])
            for axis in robot.state_axes[: robot.states]:
                total += backup.braking[kind, channel, axis] * _offset(world, backup, anchor, axis)
                total += backup.holding[kind, 0, channel, axis] * (state[axis] - anchor[axis])
            action[channel] = min(max(total, -1.0), 1.0) if total == total else 0.0
