"""Planning during an episode: to let a refused action through, or to regain a lost witness."""

from ..planners.problem import Problem, Style
from ..planners.routes import can_steer
from ..planners.search import best_attempt, find_witness, mend_witness
from .budget import STEP_BUDGET
from .first_plan import take_plan
from .holding import Holding
from .records import ERRATIC

_RETRY = 5  # steps between two searches for a lost witness
_LENIENCE = 3  # corrections
_JOINT_SHARE = 0.7  # of the budget, for all the refused robots at once
# Shares of the budget when the witness is lost: to mend it, to plan anew, and for a near miss.
_MEND, _ANEW, _NEAR_MISS = 0.6, 0.3, 0.1


def plead(problem: Problem, holding: Holding) -> None:
    """Look for a witness that begins with the refused actions: all together, then one by one."""
    course, accounts, step = holding.course, holding.standing.accounts, holding.step
    pleading, changes, jitter = int(course["pleading"]), course["changes"], course["jitter"]
    trust = {
        robot: account.is_trusted(step, int(changes[robot]), jitter[robot] > ERRATIC)
        for robot, account in enumerate(accounts)
        if pleading >> robot & 1
    }
    order = sorted(trust, key=lambda robot: (not trust[robot], accounts[robot].suspicion))
    blameless = [robot for robot in order if trust[robot] and accounts[robot].suspicion < 1]
    groups, left = [blameless] * (len(blameless) > 1) + [[robot] for robot in order], STEP_BUDGET
    for group in (group for group in groups if course["refused"] >> group[0] & 1):
        action = holding.own_action()
        for channel in (c for robot in group for c in problem.mission.robots[robot].inputs):
            action[channel] = course["wanted"][channel]
        holding.pose(problem, holding.standing.style, action)
        # A robot that has been corrected more often than another may not pass its work on to it.
        is_no_better = changes[: len(accounts)] + _LENIENCE > changes[group[0]]
        if not is_no_better.all():
            problem.movable = sum(1 << robot for robot in is_no_better.nonzero()[0].tolist())
        trial_cost, is_trusted = problem.trial_cost, trust[group[0]]
        if left < 3 * trial_cost + problem.proof_cost:
            if left == STEP_BUDGET:  # so long a mission fits no step until more of it is past
                course["next_plea"] = step + problem.mission.steps // 8
            return
        allowance = accounts[group[0]].allowance(trial_cost, is_trusted)
        problem.budget = budget = min(left * (_JOINT_SHARE if len(group) > 1 else 1), allowance)
        has_succeeded = mend_witness(problem, course["follows_routes"])
        if has_succeeded:
            holding.adopt(take_plan(problem, is_proved=True))
            course["refused"] &= ~sum(1 << robot for robot in group)
        left -= (spent := budget - problem.budget)
        for robot in group if has_succeeded or len(group) == 1 else ():
            due = accounts[robot].settle(spent / trial_cost, is_trusted, has_succeeded)
            course["next_plea"][robot] = due


def recover(problem: Problem, holding: Holding) -> None:
    """Look for a witness from where the episode is; failing that, for the best attempt at one."""
    course, usual = holding.course, holding.standing.style
    plain = Style(leaves_slack=usual.leaves_slack)
    styles = list(dict.fromkeys([usual, plain]))
    for style in styles:
        holding.pose(problem, style, None)
        problem.budget = _MEND * STEP_BUDGET / len(styles)
        if is_proved := mend_witness(problem, course["follows_routes"]):
            break
    if not is_proved:
        problem.budget = _ANEW * STEP_BUDGET
        is_proved = find_witness(problem, plain, lambda: None)
    if not is_proved and can_steer(problem):
        problem.budget = _NEAR_MISS * STEP_BUDGET
        best_attempt(problem, plain)
    if is_proved or can_steer(problem):
        holding.adopt(take_plan(problem, is_proved))
    course["retry"] = holding.step + (1 if is_proved else _RETRY)
