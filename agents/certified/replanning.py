"""Planning during an episode: to let a refused action through, or to regain a lost witness."""

from dataclasses import replace

import numpy as np

from ..controller import SAME_ACTION
from ..planners.layout import Layout
from ..planners.request import Style
from ..planners.routes.geometry import can_steer
from ..planners.search import best_attempt, find_witness, mend_witness
from .budget import SEARCH_WORK, STEP_WORK
from .slices import Slice

_TOGETHER = 0.8  # of a search, for all of a team's refused robots at once
_FEWEST_TRIALS = 3
_RETRY = 5  # steps between two searches for a lost witness
# Shares of the budget when the witness is lost: to mend it, to plan anew, and for a near miss.
_MEND, _ANEW, _NEAR_MISS = 0.6, 0.3, 0.1


def search(layout: Layout, episode: Slice) -> None:
    """Look for a witness of another kind, which begins with the refused proposal.

    If a team's robots cannot all be helped at once, it tries for one of them, in turn.
    """
    status, corrected = episode.status, episode.own_action()
    layout.mission.actions.round(corrected)
    proposal = status["sought"][: len(corrected)]
    inputs = [list(robot.inputs) for robot in layout.mission.robots]
    refused = [own for own in inputs if np.abs(corrected - proposal)[own].max() > SAME_ACTION]
    attempts = [(proposal, 1.0)] if refused else []
    if len(refused) > 1:
        own = refused[episode.step % len(refused)]
        corrected[own] = proposal[own]
        attempts = [(proposal, _TOGETHER), (corrected, 1 - _TOGETHER)]
    budget = min(status["search_budget"] / 2, SEARCH_WORK)
    steps, style = layout.mission.steps - episode.step, episode.warm.style
    proof = layout.work.proof(steps, style.is_robust)
    for action, share in attempts:
        # A candidate is proved once to end the search, and again when it is adopted.
        allowed = share * min(budget, STEP_WORK - status["spent"] - proof)
        if allowed < _FEWEST_TRIALS * layout.work.trial(steps) + proof:
            return
        plan, work, _ = mend_witness(
            replace(episode.request(layout, style, action), budget=allowed)
        )
        if plan is not None and episode.adopt(plan):
            return
        status["search_budget"] -= work


def recover(layout: Layout, episode: Slice) -> None:
    """Look for a witness from where the episode is; failing that, for the best attempt at one."""
    usual = episode.warm.style
    is_approximate = usual.is_approximate or (usual.is_robust and layout.is_rough)
    plain = Style(leaves_slack=usual.leaves_slack, is_approximate=is_approximate)
    styles = list(dict.fromkeys([usual, plain]))
    plan = None
    for style in styles:
        request = replace(episode.request(layout, style), budget=_MEND * SEARCH_WORK / len(styles))
        plan = plan or mend_witness(request).plan
    plan = plan or find_witness(replace(request, budget=_ANEW * SEARCH_WORK, warm=None)).plan
    if plan is None and can_steer(layout, episode.parameters):
        plan = best_attempt(replace(request, budget=_NEAR_MISS * SEARCH_WORK))
    is_proved = plan is not None and episode.adopt(plan)
    episode.status["retry"] = episode.step + (1 if is_proved else _RETRY)
