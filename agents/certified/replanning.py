"""Planning during an episode: to let a refused action through, or to regain a lost witness."""

import numpy as np

from ..controller import SAME_ACTION
from ..planners.problem import Problem, Style
from ..planners.routes import can_steer
from ..planners.search import best_attempt, find_witness, mend_witness
from .budget import SEARCH_WORK, STEP_WORK
from .first_plan import take_plan
from .slices import Slice

_TOGETHER = 0.8  # of a search, for all of a team's refused robots at once
_FEWEST_TRIALS = 3
_RETRY = 5  # steps between two searches for a lost witness
# Shares of the budget when the witness is lost: to mend it, to plan anew, and for a near miss.
_MEND, _ANEW, _NEAR_MISS = 0.6, 0.3, 0.1


def search(problem: Problem, episode: Slice) -> None:
    """Look for a witness of another kind, which begins with the refused proposal.

    If a team's robots cannot all be helped at once, it tries for one of them, in turn.
    """
    status, corrected = episode.status, episode.own_action()
    proposal = status["sought"][: len(corrected)]
    inputs = [list(robot.inputs) for robot in problem.mission.robots]
    refused = [own for own in inputs if np.abs(corrected - proposal)[own].max() > SAME_ACTION]
    attempts = [(proposal, 1.0)] if refused else []
    if len(refused) > 1:
        own = refused[episode.step % len(refused)]
        corrected[own] = proposal[own]
        attempts = [(proposal, _TOGETHER), (corrected, 1 - _TOGETHER)]
    budget = min(status["search_budget"] / 2, SEARCH_WORK)
    for action, share in attempts:
        episode.pose(problem, episode.warm.style, action)
        # A trial is proved once to end the search, and again when it is adopted.
        left = STEP_WORK - status["spent"] - problem.proof_cost
        problem.budget = allowed = share * min(budget, left)
        if allowed < _FEWEST_TRIALS * problem.trial_cost + problem.proof_cost:
            return
        is_found = mend_witness(problem, episode.warm.itineraries is not None)
        if is_found and episode.adopt(take_plan(problem, is_proved=True)):
            return
        status["search_budget"] -= allowed - problem.budget


def recover(problem: Problem, episode: Slice) -> None:
    """Look for a witness from where the episode is; failing that, for the best attempt at one."""
    usual = episode.warm.style
    is_approximate = usual.is_approximate or (usual.is_robust and problem.layout.is_rough)
    plain = Style(leaves_slack=usual.leaves_slack, is_approximate=is_approximate)
    styles = list(dict.fromkeys([usual, plain]))
    for style in styles:
        episode.pose(problem, style, None)
        problem.budget = _MEND * SEARCH_WORK / len(styles)
        if is_proved := mend_witness(problem, episode.warm.itineraries is not None):
            break
    if not is_proved:
        problem.budget = _ANEW * SEARCH_WORK
        is_proved = find_witness(problem, plain, lambda: None)
    if not is_proved and can_steer(problem):
        problem.budget = _NEAR_MISS * SEARCH_WORK
        best_attempt(problem, plain)
    if is_proved or can_steer(problem):
        is_proved = episode.adopt(take_plan(problem, is_proved))
    episode.status["retry"] = episode.step + (1 if is_proved else _RETRY)
