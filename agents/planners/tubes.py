"""The feedback that gives a path its narrowest tube, and the room to leave for the next."""

from dataclasses import replace

import numpy as np

from stlt_gym.compiled import Array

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
_FACTOR, _RETUNE = 6.0, 4  # by which one weight is changed at a time; at least every so many tubes
_ANGLE_RANGE = 1.5  # radians: a tube is nonlinear long before it spans a turn
_ALLOWED = 0.04, 0.2, 0.25  # shares of their ranges that a tube should take: read, other, action
_LENIENCE = (0.7, 1.0, 1.6)  # on those, from one refusal to the next
_ALLOWANCE = 1.1  # a plan leaves this many times the room that the last tube needed
_BURST = 1 / 3  # of a range: past the step where a tube is so wide, it says nothing
_USUAL = 0.75  # the quantile of its width that stands in for it there
_SPACINGS = (12, 24, 48, 96, 192)


def first_weights(layout: Layout) -> list[tuple[float, ...]]:
    is_state = np.arange(len(layout.sides)) < layout.count
    relative = (np.where(_is_read(layout), *pair) / _ranges(layout) ** 2 for pair in _WEIGHTS)
    on_actions = np.ones(len(is_state))
    on_actions[layout.count :][list(layout.model.actions.choices)] = _DISCRETE_WEIGHT
    return [tuple(np.where(is_state, weights, on_actions).tolist()) for weights in relative]


def find_tube(
    examiner: Examiner, request: Request, path: Candidate, retunes: bool, refusals: int
) -> Plan:
    """A proved tube, or else the narrowest. Only if it `retunes` does it try new weights."""
    layout, style, work = request.layout, request.style, 0.0

    def attempt(weights: tuple[float, ...]) -> Plan:
        nonlocal work
        plan = examiner.draft(path, replace(style, weights=weights))
        plan = examiner.check(examiner.add_gains(plan, weights))
        work += plan.work
        return plan

    def merit(plan: Plan) -> tuple[bool, float]:
        """How much of what it is allowed a tube takes, mostly at its widest."""
        shares = plan.witness.radii[request.step : plan.end] / _allowed(layout)
        shares = np.nan_to_num(shares, nan=10.0).clip(max=10).max(axis=1)
        return not plan.is_proved, float(shares.max() + shares.mean())

    first, *others = first_weights(layout)
    best = attempt(style.weights or first)
    if not retunes or (best.is_proved and style.weights):
        return best
    if style.weights:
        others = [first, *others] if merit(best)[1] > _TOO_WIDE else [first]
    best = min(best, *map(attempt, others), key=merit)
    # One round of coordinate descent. A nonlinear tube is far narrower for the right weights.
    is_due = merit(best)[1] > _TOO_WIDE or (refusals + 1) % _RETUNE == 0
    for unit in np.eye(len(first)) if is_due and not layout.is_linear else ():
        for factor in (_FACTOR, 1 / _FACTOR):
            if not best.is_proved and work < request.budget:
                plan = attempt(tuple((best.style.weights * factor**unit).tolist()))
                if merit(plan) < merit(best):
                    best = plan
                    break
    return replace(best, work=work)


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


def add_checkpoints(examiner: Examiner, plan: Plan) -> Plan:
    """Give a proved tube checkpoints, as close together as it can bear."""
    for spacing in (*_SPACINGS, NO_CHECKPOINTS):
        plan.claim["spacing"] = spacing
        plan = examiner.check(replace(plan, style=replace(plan.style, spacing=spacing)))
        if plan.is_proved:
            break
    return plan


def _ranges(layout: Layout) -> Array:
    ranges = layout.sides.copy()
    ranges[layout.model.angles] = _ANGLE_RANGE
    return ranges


def _is_read(layout: Layout) -> Array:
    is_read = layout.reads.sum(axis=0) > 0
    is_read[layout.placed] = True
    return is_read


def _allowed(layout: Layout) -> Array:
    shares = np.where(_is_read(layout), _ALLOWED[0], _ALLOWED[1])
    shares[layout.count :] = _ALLOWED[2]
    return shares * _ranges(layout)
