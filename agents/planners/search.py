"""The planners in turn, cheapest first, until the checker accepts a trial."""

import copy
import itertools
from collections.abc import Callable
from dataclasses import replace

from .feedback import add_checkpoints, is_certified
from .optimiser import optimise
from .problem import Problem, Style, Trials
from .routes import can_sketch, can_steer, carry_on, follow_routes, guess, sketch, stay

_FIRST_TRIALS = 500  # of itineraries, in the first round
_GROWTH = 1.4  # of the work from one round to the next
_LEAST_ITERATIONS, _SKETCH_TRIALS = 60, 100  # with fewer, neither planner gets anywhere
_SIDELINE = 0.3  # of a round's work, for sketches and guesses beside routes
_WHIM = 0.7  # of a guess's obligations
_ROOM_KEPT = 0.8  # from one round to the next, since the next tube may be narrower
# Shares of a step's work: for the held routes; for each run of the optimiser, beside routes and
# with none; and of the rest, for new routes.
_WARM_ROUTES, _POLISH, _POLISH_ALONE, _AFRESH = 0.2, 0.15, 0.5, 0.7
_CALM_PACE = 0.75
_ROBUST_PACES = (0.7, 0.55, 0.8, 0.62)  # the rest of the inputs is for feedback
_SKETCH_PACES = (1.0, 0.7, 1.4, 0.5, 2.0)


def find_witness(problem: Problem, style: Style, report: Callable[[], None]) -> bool:
    """Plan from nothing. `report` is called now and then, to show that work goes on."""
    for _ in _from_nothing(problem, style, report):
        if is_certified(problem, retunes=True) and (
            not style.is_robust or add_checkpoints(problem)
        ):
            return True
    return False


def mend_witness(problem: Problem, had_routes: bool) -> bool:
    """Plan from the witness and the itineraries that the problem has been given."""
    return any(is_certified(problem, retunes=False) for _ in _from_held(problem, had_routes))


def _from_nothing(problem: Problem, style: Style, report: Callable[[], None]) -> Trials:
    steers, is_coarse = can_steer(problem), problem.layout.is_coarse
    share = problem.trial_cost * (_FIRST_TRIALS // 10 if is_coarse else _FIRST_TRIALS)
    paces, guesses = itertools.cycle(_SKETCH_PACES), itertools.count()
    problem.adopt_style(style)
    stay(problem)
    if steers and not (style.leaves_slack or style.is_robust or is_coarse):
        problem.adopt_style(replace(style, pace=min(style.pace, _CALM_PACE)))
        yield from follow_routes(problem, share / 2)
    for attempt in itertools.count():
        report()
        if problem.budget <= 0:
            return
        if style.is_robust:
            pace = _ROBUST_PACES[attempt % len(_ROBUST_PACES)]
            problem.restyle(
                pace=pace, room=problem.style.room * _ROOM_KEPT, shuttles=attempt % 3 < 2
            )
        else:
            problem.adopt_style(style)
        polish = max(share, _LEAST_ITERATIONS * problem.iteration_cost)
        if steers:
            if attempt % 2:
                stay(problem)
            yield from follow_routes(problem, share * len(problem.counts))
            yield from optimise(problem, polish)
        kept = problem.stops.copy(), problem.counts.copy(), problem.pace
        # Where the controllers can steer, these two seldom do better, and so get less.
        limit = max(problem.budget - share * (1.0 if is_coarse or not steers else _SIDELINE), 0.0)
        while problem.budget > limit and (attempt or is_coarse or not steers):
            report()
            if can_sketch(problem):
                sketch(problem, max(share / 2, _SKETCH_TRIALS * problem.trial_cost), next(paces))
                yield from optimise(problem, polish, has_gaps=True, is_guided=True)
            if (number := next(guesses)) % 2 == 0 or not steers:
                has_gaps = guess(problem, number // 2 if steers else number)
                yield from optimise(problem, polish, has_gaps, whim=_WHIM if number else 0.0)
            problem.budget -= problem.iteration_cost
        problem.stops[:], problem.counts[:], problem.pace = kept
        share *= _GROWTH


def _from_held(problem: Problem, had_routes: bool) -> Trials:
    """Mend what there is; then start afresh, since the policy may be on quite another way."""
    work, held, end = problem.budget, copy.deepcopy(problem.trial), problem.claims["end"][0]
    steers = can_steer(problem)
    share = _POLISH if steers else _POLISH_ALONE
    if steers:
        if not had_routes:
            stay(problem)
        yield from follow_routes(problem, work * _WARM_ROUTES, is_warm=True)
        yield from optimise(problem, work * share)
    for array, kept in zip(problem.trial, held, strict=True):
        array[problem.first + 1 :] = kept[problem.first + 1 :]
    problem.trial.actions[problem.first], problem.claims["end"] = held.actions[problem.first], end
    problem.trial.obligations[:] = held.obligations
    yield from optimise(problem, work * share, has_gaps=True)
    if problem.first > problem.step:
        if carry_on(problem):
            yield
        if not steers:
            yield from optimise(problem, problem.budget, has_gaps=True)
    if steers and problem.budget > 3 * problem.trial_cost:
        if had_routes:
            stay(problem)
        yield from follow_routes(problem, problem.budget * _AFRESH, is_warm=True)
        yield from optimise(problem, problem.budget)


def best_attempt(problem: Problem, style: Style) -> None:
    """Leave in the trial a path that comes near to the formula."""
    problem.adopt_style(replace(style, leaves_slack=False))
    stay(problem)
    if can_steer(problem):
        trials = follow_routes(problem, problem.budget)
    else:
        trials = optimise(problem, problem.budget, guess(problem, 0), whim=0.0)
    next(trials, None)
    problem.claims["end"] = problem.mission.steps
    problem.choose_obligations(problem.step, 0.0)
