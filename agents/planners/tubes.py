"""The feedback that gives a path its narrowest tube, and the room to leave for the next."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter1d

from stlt_gym.compiled import Array

from ..checker.witness import SKIPPABLE
from .layout import Layout
from .plans import Examiner, Plan
from .request import NO_CHECKPOINTS, Candidate, Request

# LQR's weights to start from, over the square of each range: on the states that the formula reads,
# and on the others. The weight on the actions is 1.
_WEIGHTS = ((3e3, 300.0), (3e4, 300.0), (3e3, 30.0), (3e4, 30.0), (300.0, 30.0), (30.0, 10.0))
# Except on a discrete one. Feedback that undoes each rounding error at once carries it forward to
# the next action, as a sigma-delta modulator does, and needs little more room than a gentler one.
_DISCRETE_WEIGHT = 0.01
_TOO_WIDE = 3.0  # a size at which other weights are more use than more room
_EMPHASIS = 1.0  # to start from: the more weight on a position where it has the least room
_FACTORS, _RETUNE = (6.0, 2.5), 4  # by which one weight is changed; at least every so many tubes
_GAIN, _NARROW = 0.99, 1.0  # of its size, that a change must come to; a size that needs none
_TUNING = 0.25  # of the work that is left
_LEAST_ROOM, _SPAN = 8.0, 4.0  # steps' disturbances, that any tube takes; and the range above that
_ANGLE_RANGE = 1.5  # radians: a tube is nonlinear long before it spans a turn
_ALLOWED = 0.04, 0.2, 0.25  # shares of their ranges that a tube should take: read, other, action
_LENIENCE = (0.7, 1.0, 1.6)  # on those, from one refusal to the next
_ALLOWANCE = 1.1  # a plan leaves this many times the room that the last tube needed
_BURST = 1 / 3  # of a range: past the step where a tube is so wide, it says nothing
_USUAL = 0.75  # the quantile of its width that stands in for it there
_SPACINGS, _DENSE = (12, 24, 48, 96, 192), 2  # from that one on, some may be left out
_ROOMY = (0.4, 0.7)  # the quantiles of a path's room that are tried as enough for a checkpoint
_AFTERMATH = 60, 150  # steps for which a checkpoint widens a tube: in motion, and while it waits
_STEADY = 0.9  # of the room where it waits: less than that ahead is a goal, or a passage


def first_weights(layout: Layout, sides: Array | None = None) -> list[tuple[float, ...]]:
    sides = layout.sides if sides is None else sides
    is_state, ranges = np.arange(len(sides)) < layout.count, _ranges(layout, sides)
    relative = (np.where(_is_read(layout), *pair) / ranges**2 for pair in _WEIGHTS)
    on_actions = np.ones(len(is_state))
    on_actions[layout.count :][list(layout.model.actions.choices)] = _DISCRETE_WEIGHT
    emphasis = _EMPHASIS * layout.model.is_uncertain
    return [(*np.where(is_state, own, on_actions).tolist(), emphasis) for own in relative]


def find_tube(
    examiner: Examiner, request: Request, path: Candidate, retunes: bool, refusals: int
) -> Plan:
    """A proved tube, or else the narrowest. Only if it `retunes` does it try new weights."""
    layout, style, work = request.layout, request.style, 0.0
    is_settled = bool(style.weights) and not retunes
    rooms = None if is_settled and not (style.weights[-1] or style.roomy) else _rooms(request, path)

    def attempt(weights: tuple[float, ...]) -> Plan:
        nonlocal work
        plan = examiner.draft(path, replace(style, weights=weights))
        _place_checkpoints(layout, plan, rooms)
        plan = examiner.check(examiner.add_gains(plan, weights, rooms))
        work += plan.work
        return plan

    if is_settled or rooms is None:
        return attempt(style.weights)
    steps, sides = slice(request.step, path.end), layout.sides.copy()
    # In a large workspace, it is the room along the way that sets the scale of a tube.
    sides[layout.placed] = np.minimum(sides[layout.placed], rooms[steps].min(axis=0) / _ALLOWED[0])
    allowed = np.tile(_allowed(layout), (path.end - request.step, 1))
    allowed[:, layout.placed] = rooms[steps]
    allowed[:, layout.count :] = np.maximum(1 - np.abs(path.actions[steps]), _ALLOWED[2])

    def merit(plan: Plan) -> tuple[bool, float]:
        """How much of what it is allowed a tube takes, mostly at its widest."""
        shares = np.nan_to_num(plan.witness.radii[steps] / allowed, nan=10.0).clip(max=10)
        return not plan.is_proved, float(shares.max() + shares.max(axis=1).mean())

    first, *others = first_weights(layout, sides)
    best = attempt(style.weights or first)
    if not retunes or (best.is_proved and style.weights):
        return best
    if style.weights:
        others = [first, *others] if merit(best)[1] > _TOO_WIDE else [first]
    best = min(best, *map(attempt, others), key=merit)
    # Coordinate descent. A nonlinear tube is far narrower for the right weights.
    is_due = not layout.is_linear and (merit(best)[1] > _TOO_WIDE or refusals % _RETUNE == 0)
    for factor in _FACTORS if is_due else ():
        for direction in _directions(layout):
            for change in (factor**direction, factor**-direction):
                start = best
                while work < request.budget * _TUNING and merit(best) > (False, _NARROW):
                    plan = attempt(tuple((best.style.weights * change).tolist()))
                    if not merit(plan) < (merit(best)[0], merit(best)[1] * _GAIN):
                        break
                    best = plan
                if best is not start:
                    break
    return replace(best, work=work)


def _directions(layout: Layout) -> Array:
    """In which to change the weights. A robot's position has one, and its twins' the same."""
    kinds = np.arange(len(layout.sides) + 1)
    kinds[layout.placed] = -1
    return 1.0 * (np.unique(kinds)[:, None] == kinds)


def _rooms(request: Request, path: Candidate) -> Array:
    """By sample and axis of position: how far a path is from the edge of what it is asked for."""
    layout, stride = request.layout, request.layout.terms["stride"][0]
    states, asked = path.states, path.obligations[::stride] & layout.is_static
    depths = layout.depths(states, request.parameters, is_spread=False) / layout.outlines["slope"]
    rooms, inside = [], -layout.beyond_bounds(states)
    for axes in filter(None, layout.positions):
        reads = layout.reads[:, axes].any(axis=1) & ~np.delete(layout.reads, axes, axis=1).any(
            axis=1
        )
        room = (
            np.where(asked & reads, depths, np.inf).min(axis=1, initial=np.inf) / len(axes) ** 0.5
        )
        rooms.append(np.minimum(room[:, None], inside[:, axes]))
    most = _ALLOWED[0] * layout.sides[layout.placed]
    least = np.minimum(
        _LEAST_ROOM * layout.reserve_radii[layout.placed] + layout.changes[layout.placed], most
    )
    return np.nan_to_num(np.hstack([states[:, :0], *rooms])).clip(
        least, np.maximum(most, _SPAN * least)
    )


def room_needed(request: Request, refused: Plan, refusals: int) -> Array:
    """By sample: the radii that the next path should leave room for."""
    layout, rows = request.layout, slice(request.step, refused.end + 1)
    radii, room = refused.witness.radii[rows], np.zeros(refused.witness.radii.shape)
    is_sane = np.logical_and.accumulate((radii < _BURST * layout.sides).all(axis=1))
    if is_sane.any():
        room[request.step :] = np.quantile(radii[is_sane], _USUAL, axis=0)
        room[rows][is_sane] = radii[is_sane]
        room[rows][:-1] = np.maximum(room[rows][:-1], room[rows][1:])
    # A tube wider than any plan could allow for calls for another path, not for more room.
    return np.minimum(_ALLOWANCE * room, _allowed(layout) * _LENIENCE[refusals % len(_LENIENCE)])


def add_checkpoints(examiner: Examiner, request: Request, plan: Plan, path: Candidate) -> Plan:
    """Give a proved tube checkpoints, as close together as it can bear.

    If it cannot bear them everywhere, they go where there is room, or else only where it waits.
    """
    ways = [(spacing, 0.0) for spacing in _SPACINGS]
    rooms = _rooms(request, path) if request.layout.placed else None
    if rooms is not None:
        levels = np.unique(np.quantile(rooms[request.step : plan.end].min(axis=1), _ROOMY))
        sparse = [(spacing, float(level)) for level in levels for spacing in _SPACINGS[_DENSE:]]
        ways = [*ways[: _DENSE + 1], *sparse, *ways[_DENSE + 1 :], (_SPACINGS[_DENSE], math.inf)]
    for spacing, roomy in (*ways, (NO_CHECKPOINTS, 0.0)):
        plan = replace(plan, style=replace(plan.style, spacing=spacing, roomy=roomy))
        _place_checkpoints(request.layout, plan, rooms)
        if (plan := examiner.check(plan)).is_proved:
            break
    return plan


def _place_checkpoints(layout: Layout, plan: Plan, rooms: Array | None) -> None:
    """As the plan's style has them. A box is wider than the tube that it holds, for a while."""
    style, skipped = plan.style, np.zeros(SKIPPABLE, bool)
    if style.roomy and rooms is not None:
        steps = np.arange(0, plan.end, style.spacing)
        least = rooms[: plan.end + 1].min(axis=1)
        ahead, further = (
            minimum_filter1d(least, span, origin=-(span // 2))[steps] for span in _AFTERMATH
        )
        places = plan.witness.states[:, layout.placed]
        moved = np.abs(places[(steps + _SPACINGS[1]).clip(max=plan.end)] - places[steps])
        waits = (moved <= layout.changes[layout.placed]).all(axis=1)
        is_kept = np.where(waits, further >= _STEADY * least[steps], ahead >= style.roomy)
        skipped[np.flatnonzero(~is_kept) % SKIPPABLE] = True
    plan.claim["spacing"] = style.spacing
    plan.claim["skipped"] = np.packbits(skipped, bitorder="little")


def _ranges(layout: Layout, sides: Array) -> Array:
    ranges = sides.copy()
    ranges[layout.model.angles] = _ANGLE_RANGE
    return ranges


def _is_read(layout: Layout) -> Array:
    is_read = layout.reads.sum(axis=0) > 0
    is_read[layout.placed] = True
    return is_read


def _allowed(layout: Layout) -> Array:
    shares = np.where(_is_read(layout), _ALLOWED[0], _ALLOWED[1])
    shares[layout.count :] = _ALLOWED[2]
    return shares * _ranges(layout, layout.sides)
