"""Where a tube becomes a box with room to spare, so that later rollouts can rejoin it."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import minimum_filter1d

from stlt_gym.compiled import Array

from ..checker.witness import SKIPPABLE
from .layout import Layout
from .plans import Examiner, Plan
from .request import NO_CHECKPOINTS, Candidate, Request
from .rooms import rooms_along

_SPACINGS, _DENSE = (12, 24, 48, 96, 192), 2  # from that one on, some may be left out
_ROOMY = (0.4, 0.7)  # the quantiles of a path's room that are tried as enough for a checkpoint
_AFTERMATH = 60, 150  # steps for which a checkpoint widens a tube: in motion, and while it waits
_STEADY = 0.9  # of the room where it waits: less than that ahead is a goal, or a passage


def add_checkpoints(examiner: Examiner, request: Request, plan: Plan, path: Candidate) -> Plan:
    """Give a proved tube checkpoints, as close together as it can bear.

    An estimate's tube is too wide to bear them everywhere. So they go where there is room, or
    else only where it waits.
    """
    ways = [(spacing, 0.0) for spacing in _SPACINGS]
    rooms = rooms_along(request, path) if request.layout.model.is_estimated else None
    if rooms is not None and rooms.size:
        levels = np.unique(np.quantile(rooms[request.step : plan.end].min(axis=1), _ROOMY))
        sparse = [(spacing, float(level)) for level in levels for spacing in _SPACINGS[_DENSE:]]
        ways = [*ways[: _DENSE + 1], *sparse, *ways[_DENSE + 1 :], (_SPACINGS[_DENSE], math.inf)]
    for spacing, roomy in (*ways, (NO_CHECKPOINTS, 0.0)):
        plan = replace(plan, style=replace(plan.style, spacing=spacing, roomy=roomy))
        place_checkpoints(request.layout, plan, rooms)
        if (plan := examiner.check(plan)).is_proved:
            break
    return plan


def place_checkpoints(layout: Layout, plan: Plan, rooms: Array | None) -> None:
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
