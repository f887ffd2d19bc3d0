"""Planning during an episode: to let a refused action through, or to regain a lost witness."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stlt_gym.compiled import Array

from ..planners.planners import can_steer
from ..planners.problem import Problem, Style
from ..planners.search import best_attempt, find_witness, mend_witness
from . import records
from .budget import STEP_BUDGET
from .first_plan import finish_gains, take_plan

if TYPE_CHECKING:
    from .controller import CertifiedController

_RETRY = 5  # steps between two searches for a lost witness


def plead(controller: CertifiedController, index: int) -> None:
    """Look for a witness that begins with the refused actions: all together, then one by one."""
    course, accounts = controller.records[index], controller.accounts[index]
    robots, step = controller.episodes.mission.robots, int(course["claim"]["step"])
    pleading, changes, jitter = int(course["pleading"]), course["changes"], course["jitter"]
    trust = {
        robot: account.is_trusted(step, int(changes[robot]), jitter[robot] > records.ERRATIC)
        for robot, account in enumerate(accounts)
        if pleading >> robot & 1
    }
    order = sorted(trust, key=lambda robot: (not trust[robot], accounts[robot].suspicion))
    blameless = [robot for robot in order if trust[robot] and accounts[robot].suspicion < 1]
    groups, left = [blameless] * (len(blameless) > 1) + [[robot] for robot in order], STEP_BUDGET
    with controller.plans.lock:
        problem, style = controller.plans.problem, controller.styles[index]
        for group in (group for group in groups if course["refused"] >> group[0] & 1):
            action = _own_action(controller, index, step)
            for channel in (channel for robot in group for channel in robots[robot].inputs):
                action[channel] = course["wanted"][channel]
            _pose(controller, index, problem, style, action)
            trial_cost, is_trusted = problem.trial_cost, trust[group[0]]
            if left < 3 * trial_cost + problem.proof_cost:
                if left == STEP_BUDGET:  # so long a mission fits no step until more of it is past
                    course["next_plea"] = step + problem.mission.steps // 8
                return
            allowance = accounts[group[0]].allowance(trial_cost, is_trusted)
            problem.budget = budget = min(left * (0.7 if len(group) > 1 else 1.0), allowance)
            has_succeeded = mend_witness(problem, course["follows_routes"])
            if has_succeeded:
                finish_gains(problem)
                controller.adopt(index, take_plan(problem), step)
                course["refused"] &= ~sum(1 << robot for robot in group)
            left -= (spent := budget - problem.budget)
            for robot in group if has_succeeded or len(group) == 1 else ():
                account = accounts[robot]
                course["next_plea"][robot] = account.settle(
                    spent / trial_cost, is_trusted, has_succeeded
                )


def recover(controller: CertifiedController, index: int) -> None:
    """Look for a witness from where the episode is; failing that, for the best attempt at one."""
    course, style = controller.records[index], controller.styles[index]
    step = int(course["claim"]["step"])
    plain = Style(leaves_slack=style.leaves_slack)
    with controller.plans.lock:
        problem, styles = controller.plans.problem, list(dict.fromkeys([style, plain]))
        for attempt, own in enumerate(styles):
            _pose(controller, index, problem, own, None)
            problem.budget = 0.6 * STEP_BUDGET / len(styles)
            if mend_witness(problem, course["follows_routes"]) or (
                attempt + 1 == len(styles) and _plan_anew(problem, own)
            ):
                finish_gains(problem)
                controller.adopt(index, take_plan(problem), step)
                return
        if can_steer(problem):
            problem.budget = 0.1 * STEP_BUDGET
            best_attempt(problem, plain)
            finish_gains(problem)
            controller.adopt(index, take_plan(problem), step)
    course["has_witness"], course["retry"] = False, step + _RETRY


def _plan_anew(problem: Problem, style: Style) -> bool:
    problem.budget = 0.3 * STEP_BUDGET
    return find_witness(problem, style, lambda: None)


def _own_action(controller: CertifiedController, index: int, step: int) -> Array:
    held, state = controller.held(index), controller.episodes.states[index]
    return np.clip(held.actions[step] + held.gains[step] @ (state - held.states[step]), -1, 1)


def _pose(
    controller: CertifiedController,
    index: int,
    problem: Problem,
    style: Style,
    action: Array | None,
) -> None:
    """Pose the episode's problem, with what is left of its witness and itineraries as a start."""
    episodes, course = controller.episodes, controller.records[index]
    step, held, trial = int(course["claim"]["step"]), controller.held(index), problem.trial
    if not course["follows_routes"]:
        trial.states[step:], trial.actions[step:] = held.states[step:], held.actions[step:]
        trial.obligations[:], problem.claims["end"] = held.obligations, course["claim"]["end"]
    problem.pose(
        step, episodes.states[index], controller.pasts[index], episodes.parameters[index], action
    )
    problem.adopt_style(style)
    problem.pace = course["pace"]
    if style.is_robust:
        problem.spread[step:] = held.radii[step:]
    for robot, (count, stop, _, waited) in enumerate(controller.progress[index].tolist()):
        stops = problem.stops[robot, : count - stop]
        problem.counts[robot], stops[:] = count - stop, controller.stops[index, robot, stop:count]
        stops["dwell"][0] = max(stops["dwell"][0] - waited, 0)
