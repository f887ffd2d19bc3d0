"""Telling contacts from other large errors: they lie beyond some limit, and little else does."""

import math
from typing import NamedTuple

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.transitions import Transitions
from stlt_gym.logic.rules import rules_of

_ORDINARY_COST = 0.5  # a limit may cut off two ordinary steps for each contact that it explains
_CHANCE = 0.05  # the most that scattered errors, such as gusts, may have of lying at an edge
_CLEARANCE = 0.01  # of the range: a grazing contact just short of the limit is too small to see


class Contacts(NamedTuple):
    is_left_out: Array
    advice: list[str]  # for each limit that the mission does not yet keep


class _Edge(NamedTuple):
    """A way in which a step can go too far."""

    name: str  # of a state, or a rule
    side: int  # 1 for a state's upper bound, -1 for its lower one, and 0 for a rule
    reach: Array  # how far each step goes that way
    allowed: float  # how far the mission lets it


def find_contacts(
    mission: Mission, steps: Transitions, predicted: Array, is_outlier: Array
) -> Contacts:
    """`predicted` is where each step would end if nothing stopped it, so it is inside any wall."""
    edges, is_left_out, advice = _edges(mission, steps, predicted), np.zeros(len(steps), bool), []
    while edges and (is_outlier & ~is_left_out).any():
        worth = np.where(is_outlier, 1.0, -_ORDINARY_COST) * ~is_left_out
        cuts = [_best_cut(edge.reach, worth) for edge in edges]
        best = max(range(len(edges)), key=lambda index: cuts[index][0])
        edge, (total, limit) = edges.pop(best), cuts[best]
        chance = (len(edges) + 1) * is_outlier[~is_left_out].mean() ** max(total, 0)
        if chance > _CHANCE or not (clearance := _CLEARANCE * np.ptp(edge.reach)):
            break
        unit = 10.0 ** math.floor(math.log10(clearance))
        limit = math.floor((limit - clearance) / unit) * unit
        count = (is_outlier & ~is_left_out & (edge.reach > limit)).sum()
        is_left_out |= edge.reach > limit
        if limit < edge.allowed:
            advice.append(f"A contact is likely in {count:,} step(s). {_advise(edge, limit)}")
    return Contacts(is_left_out, advice)


def _edges(mission: Mission, steps: Transitions, predicted: Array) -> list[_Edge]:
    ends, edges = np.array([steps.states, predicted]), []
    for axis, name in enumerate(mission.state_names):
        if name not in mission.model.dynamics.angles:
            for side, bound in zip((-1, 1), mission.model.bounds[axis], strict=True):
                edges.append(_Edge(name, side, (side * ends[..., axis]).max(axis=0), side * bound))
    point = {"inputs": steps.inputs, "times": steps.times, "parameters": steps.parameters}
    for rule in rules_of(mission.formula):
        depth = np.minimum(*(mission.task.depth(rule.child, end, **point) for end in ends))
        if np.isfinite(depth).all():
            edges.append(_Edge(str(rule), 0, -depth, 0.0))
    return edges


def _best_cut(reach: Array, worth: Array) -> tuple[float, float]:
    """The most that the steps beyond some limit are worth together, and that limit."""
    order = np.argsort(-reach, kind="stable")
    totals = worth[order].cumsum()
    return totals.max(), reach[order[totals.argmax()]]


def _advise(edge: _Edge, limit: float) -> str:
    if not edge.side:
        return f"Tighten the rule {edge.name} by {-limit:.6g}, or give the filter that `margin`."
    which = "upper" if edge.side > 0 else "lower"
    return f"Draw the {which} bound of {edge.name} in to {edge.side * limit + 0:.6g}."
