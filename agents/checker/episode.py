"""All that the checker keeps of an episode: its history, and two witnesses of the one type.

The witness for the *goals* meets the formula. Where that is not proved, or does not keep the
rules too, there is one for the *rules* alone, which only brakes. Its first row is always the next
step whose action is free.
"""

import math
from typing import Annotated, NamedTuple

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel
from stlt_gym.records import Record
from stlt_gym.systems.motion import depth_of, new_vector, set_point
from stlt_gym.systems.world import PARAMETERS, World

from .braking import Braking
from .certificate import Situation
from .reach import Reach, set_scene
from .witness import Feedback, Terms, Witness

GOALS, RULES = range(2)
UNSEEN = -2  # the step of an episode that has had no sample. No step follows on from it.


class History(Record):
    is_exact: bool  # the plant is the model, to the last bit
    outlasts: bool  # it goes on after its verdict
    step: int  # the latest sample
    verdict: int  # of the samples' own monitor
    measured: Annotated[Array, limits.STATES]
    forecast: Annotated[Array, limits.STATES]  # `delay` later
    scene: Annotated[Array, PARAMETERS + limits.STATES]  # the parameters, and then the others
    breach: int  # the state that the latest step carried beyond its bound
    excess: float
    has_acted: bool  # since that sample
    given: Annotated[Array, limits.INPUTS]  # the inputs that it gave out
    expected: Annotated[Array, limits.STATES]  # the next measurement
    allowed: Annotated[Array, limits.STATES]  # and how far from there it may lie
    recorded: int  # the last sample that has its truths
    was_witnessed: bool  # the truths of the latest action are the witness's obligations
    settled: int  # the sample by which the truths satisfy the formula, or FOREVER
    was_safe: bool  # when the flags were last derived, but for a breach
    is_intact: bool  # every step so far has kept the rules


class Tables(NamedTuple):
    """What all episodes share."""

    terms: Array
    nodes: Array
    blank: Array  # the monitor before any sample
    rules: Array


class Held(NamedTuple):
    """A row for each episode."""

    histories: Array
    truths: Array  # by instant and clause: whether it was proved to hold
    pasts: Array  # the monitor of those
    certificates: Array  # for the goals and the rules
    goals: Witness
    rules: Witness
    gains: Array  # with which rollouts track the goals' path
    backups: Array
    matrices: Array


class Scratch(NamedTuple):
    """One thread's."""

    worlds: Array
    rows: Witness
    reach: Reach
    monitor: Array
    certificates: Array  # one on trial


class Episode(NamedTuple):
    history: History
    truths: Array
    past: Array
    certificates: Array  # those of the two Situations, to be copied whole
    goals: Situation
    rules: Situation
    inputs: Array  # as in an Estimate
    scratch: Scratch


@inline_kernel
def rows_at(
    tables: Tables, held: Held, scratch: Scratch, index: int, which: int
) -> tuple[Array, Witness, Feedback, Witness, Braking]:
    """The arrays of a Situation. A kernel cannot return its record."""
    own, rows = _witness_at(held.goals if which == GOALS else held.rules, index), scratch.rows
    braking = Braking(tables.rules, held.backups[index], held.matrices[index], scratch.reach, rows)
    states, actions, _, radii, _, errors, slacks = rows
    return (
        held.histories[index].forecast[: scratch.worlds[0].states],
        own,
        Feedback(own.states, own.actions, held.gains[index]),
        Witness(states, actions, own.gains, radii, own.obligations, errors, slacks),
        braking,
    )


@inline_kernel
def _witness_at(rows: Witness, index: int) -> Witness:
    return Witness(
        rows.states[index],
        rows.actions[index],
        rows.gains[index],
        rows.radii[index],
        rows.obligations[index],
        rows.errors[index],
        rows.slacks[index],
    )


@inner_kernel
def enter(world: World, reach: Reach, history: History, epoch: int) -> None:
    """Put the world in the episode's scene, with its steps counted from a sample."""
    world.epoch = epoch
    set_scene(world, reach, history.step, history.scene)


@inner_kernel
def breaks_a_rule(world: World, rules: Array, history: History) -> bool:
    """Whether the latest sample does, in the scene that has been entered."""
    inputs, is_broken = new_vector(), False
    for channel in range(world.inputs):
        inputs[channel] = math.nan  # rules over the inputs are left to the steps
    set_point(world, history.measured, inputs, history.step * world.dt)
    for rule in rules:
        is_broken |= rule.first <= history.step <= rule.last and depth_of(world, rule.clause) < 0
    return is_broken


@inline_kernel
def is_over(history: History) -> bool:
    """Whether it has had its verdict. One that the start decides still makes a step."""
    return history.verdict != 0 and history.step > 0


@inline_kernel
def is_finished(terms: Terms, history: History) -> bool:
    """Whether the past meets the goals, so that their witness has nothing more to do.

    If that keeps the bounds too, it is needed for any step that the episode has yet to make.
    """
    is_met = history.settled <= history.step + terms.delay
    return is_met and (terms.puts_rules_first or history.settled > history.step or is_over(history))
