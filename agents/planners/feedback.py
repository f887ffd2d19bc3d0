"""Feedback gains about a trial's path, and the choice of them that gives the best tube."""

import itertools

import numpy as np

from .problem import NO_CHECKPOINTS, Problem

# LQR's weights, relative to the square of each range: on the states that the formula reads, and on
# the others. The weight on the actions is 1.
_TUNINGS = list(itertools.product((3e3, 3e4, 3e2, 3e5, 30.0), (3.0, 100.0)))
_ALLOWED = 0.04, 0.2, 0.25  # shares of their ranges that a tube should take: read, other, action
_ALLOWANCE = 1.1  # a plan leaves this many times the room that the last tube needed
_SPACINGS = (12, 24, 48, 96, 192)


def fit_gains(problem: Problem) -> None:
    """Time-varying LQR, with the style's tuning."""
    settings, count = problem.descent.settings[0], len(problem.step_radii)
    read, other = _TUNINGS[problem.style.tuning]
    weights = np.where(_is_read(problem), read, other) / problem.sides**2
    weights[count:] = 1.0
    kept = settings.copy()
    settings["first"], settings["last"], settings["end"] = problem.step, problem.claims["end"][0], 0
    settings["iterations"], settings["has_gaps"], settings["damping"] = 0, False, 1.0
    settings["pull"], settings["inertia"][: len(weights)] = 0.0, weights
    problem.descend()
    problem.descent.settings[0] = kept
    problem.budget -= problem.iteration_cost / 2


def is_certified(problem: Problem, retunes: bool) -> bool:
    """Whether the checker accepts the trial. If not, `spread` says what room the next one needs."""
    if not problem.style.is_robust:
        return problem.is_proved()
    best, order = None, [problem.style.tuning]
    order += [other for other in range(len(_TUNINGS)) if retunes and other not in order]
    for tuning in order:
        problem.restyle(tuning=tuning)
        fit_gains(problem)
        is_proved = problem.is_proved()
        if is_proved and not retunes:
            return True
        score = not is_proved, _size(problem)
        if best is None or score < best[0]:
            best = score, tuning, problem.trial.radii.copy()
    assert best is not None
    (has_failed, _), tuning, radii = best
    problem.restyle(tuning=tuning)
    if not has_failed:
        fit_gains(problem)
        return problem.is_proved()
    # Past the step where a tube bursts it says nothing, so the room before that has to do.
    rows = slice(problem.step, problem.claims["end"][0] + 1)
    is_sane = np.logical_and.accumulate((radii[rows] < problem.sides / 3).all(axis=1))
    typical = np.quantile(radii[rows][is_sane], 0.75, axis=0) if is_sane.any() else 0.0
    problem.spread[problem.step :] = _ALLOWANCE * typical
    problem.spread[rows][is_sane] = _ALLOWANCE * radii[rows][is_sane]
    problem.spread[rows][:-1] = np.maximum(problem.spread[rows][:-1], problem.spread[rows][1:])
    return False


def add_checkpoints(problem: Problem) -> None:
    """Give a proved tube checkpoints, as close together as it can bear."""
    for spacing in (*_SPACINGS, NO_CHECKPOINTS):
        problem.restyle(spacing=spacing)
        if problem.is_proved():
            return


def _is_read(problem: Problem) -> np.ndarray:
    is_read = problem.layout.reads.any(axis=0)
    is_read[[axis for axes in problem.layout.positions for axis in axes]] = True
    return is_read


def _size(problem: Problem) -> float:
    """How much of what it is allowed the trial's tube takes, mostly at its widest."""
    allowed = np.where(_is_read(problem), _ALLOWED[0], _ALLOWED[1])
    allowed[len(problem.step_radii) :] = _ALLOWED[2]
    radii = problem.trial.radii[problem.step : problem.claims["end"][0]]
    shares = np.nan_to_num(radii / (allowed * problem.sides), nan=10.0).clip(max=10).max(axis=1)
    return float(shares.max() + shares.mean())
