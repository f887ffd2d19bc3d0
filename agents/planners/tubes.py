"""The feedback that gives a path its narrowest tube, and the room to leave for the next."""

import math
from dataclasses import replace

import numpy as np

from stlt_gym.compiled import Array

from .checkpoints import place_checkpoints
from .layout import Layout
from .plans import Examiner, Plan
from .request import Candidate, Request
from .rooms import SHARE, rooms_along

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
_ANGLE_RANGE = 1.5  # radians: a tube is nonlinear long before it spans a turn
_ALLOWED = SHARE, 0.2, 0.25  # shares of their ranges that a tube should take: read, other, action
_LENIENCE = (0.7, 1.0, 1.6)  # on those, from one refusal to the next
_ALLOWANCE = 1.1  # a plan leaves this many times the room that the last tube needed
_BURST = 1 / 3  # of a range: past the step where a tube is so wide, it says nothing
_USUAL = 0.75  # the quantile of its width that stands in for it there


def first_weights(layout: Layout, sides: Array | None = None) -> list[tuple[float, ...]]:
    sides = layout.sides if sides is None else sides
    is_state, ranges = np.arange(len(sides)) < layout.count, _ranges(layout, sides)
    relative = (np.where(_is_read(layout), *pair) / ranges**2 for pair in _WEIGHTS)
    on_actions = np.ones(len(is_state))
    on_actions[layout.count :][list(layout.model.actions.choices)] = _DISCRETE_WEIGHT
    emphasis = _EMPHASIS * layout.model.is_estimated
    return [(*np.where(is_state, own, on_actions).tolist(), emphasis) for own in relative]


def find_tube(
    examiner: Examiner, request: Request, path: Candidate, retunes: bool, refusals: int
) -> Plan:
    """A proved tube, or else the narrowest. Only if it `retunes` does it try new weights."""
    layout, style, work = request.layout, request.style, 0.0
    is_settled = bool(style.weights) and not retunes
    # With an estimate, or on a map, it is the room along the way that sets the scale of a tube.
    has_map = np.isfinite(layout.resolutions).any()
    rooms = (
        rooms_along(request, path)
        if layout.model.is_estimated or (has_map and not is_settled)
        else None
    )

    def attempt(weights: tuple[float, ...]) -> Plan:
        nonlocal work
        plan = examiner.draft(path, replace(style, weights=weights))
        place_checkpoints(layout, plan, rooms)
        plan = examiner.check(examiner.add_gains(plan, weights, rooms))
        work += plan.work
        return plan

    if is_settled:
        return attempt(style.weights)
    steps, sides = slice(request.step, path.end), layout.sides.copy()
    allowed = np.tile(_allowed(layout), (path.end - request.step, 1))
    if rooms is not None:
        sides[layout.placed] = np.minimum(sides[layout.placed], rooms[steps].min(axis=0) / SHARE)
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
    # Stiffer gains leave a policy less of the inputs. Only an estimate's wide tube is worth that.
    enough = False, _NARROW if layout.model.is_estimated else math.inf
    for factor in _FACTORS if is_due else ():
        for direction in _directions(layout):
            for change in (factor**direction, factor**-direction):
                start = best
                while work < request.budget * _TUNING and merit(best) > enough:
                    plan = attempt(tuple((best.style.weights * change).tolist()))
                    if not merit(plan) < (merit(best)[0], merit(best)[1] * _GAIN):
                        break
                    best = plan
                if best is not start:
                    break
    return replace(best, work=work)


def _directions(layout: Layout) -> Array:
    """To change the weights in. With an estimate, positions go together, and by room too."""
    if not layout.model.is_estimated:
        return np.eye(len(layout.sides) + 1)[:-1]
    kinds = np.arange(len(layout.sides) + 1)
    kinds[layout.placed] = -1
    return 1.0 * (np.unique(kinds)[:, None] == kinds)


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
