"""Against chatter. Nothing here is trusted: it only changes what the filter is asked for.

A policy that keeps pressing against a deadline spends any slack at once, and the next step has to
take it back. After two such rebounds under one steady proposal, a correction shrinks a little at a
time, until the proposal changes. It may still grow at once. A proposal that is proved passes,
unless letting it through has kept the rebounds coming.
"""

import math
from typing import Annotated

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel
from stlt_gym.records import Record
from stlt_gym.systems.world import World

_RELEASE = 0.1  # the length by which a correction may shrink in a step
_STEADY = 1e-3  # a proposal that moves by more answers to the state, and easing would fight it
_JOLT, _SOON = 0.02, 3  # a rebound: it shrinks by more, and within so many steps grows by more
_REBOUNDS = 2  # one may be a better witness, and then a new obstacle
CHATTER = 5  # rebounds. A good policy that merely saturates seldom has so many.


class Easing(Record):
    rebounds: int
    watch: int  # the steps in which growth would still be one
    asked: Annotated[Array, limits.INPUTS]  # the latest proposal
    correction: Annotated[Array, limits.INPUTS]  # of the last step
    length: float  # of that
    kept: float  # the part of that length which is yet to be added in this step


@inline_kernel
def note_proposal(world: World, own: Easing, proposal: Array) -> None:
    """Before a step: work out how much of the last correction is kept."""
    for channel in range(world.inputs):
        asked = 0.0 if math.isnan(proposal[channel]) else proposal[channel]
        if abs(asked - own.asked[channel]) > _STEADY:
            own.rebounds = own.watch = 0
            own.length = math.nan  # so its correction is compared with none
        own.asked[channel] = asked
    own.kept = own.length - _RELEASE if own.rebounds >= _REBOUNDS else 0.0
    if own.rebounds >= CHATTER:
        ease(world, own, proposal)


@inline_kernel
def ease(world: World, own: Easing, proposal: Array) -> bool:
    """Add what is kept of the last correction to a proposal, once. Returns whether any."""
    kept, own.kept = own.kept, 0.0
    for channel in range(world.inputs):
        # Rounding would keep all of a discrete input's for good.
        if kept > 0 and not (world.half_gap[channel] or math.isnan(proposal[channel])):
            eased = proposal[channel] + kept / own.length * own.correction[channel]
            proposal[channel] = min(max(eased, -1.0), 1.0)
    return kept > 0


@inline_kernel
def note_correction(world: World, own: Easing, applied: Array, is_changed: bool) -> None:
    squares = 0.0
    for channel in range(world.inputs):
        own.correction[channel] = applied[channel] - own.asked[channel] if is_changed else 0.0
        squares += own.correction[channel] ** 2
    growth, own.length = math.sqrt(squares) - own.length, math.sqrt(squares)
    if own.watch > 0 and growth > _JOLT:
        own.rebounds, own.watch = own.rebounds + 1, 0
    own.watch = _SOON if growth < -_JOLT else own.watch - 1
