"""Feedback gains about a trial's path, and the choice of them that gives the best tube."""

from dataclasses import dataclass, field

import numpy as np

from stlt_gym.compiled import Array

from .problem import NO_CHECKPOINTS, Problem

# LQR's weights to start from, over the square of each range: on the states that the formula reads,
# and on the others. The weight on the actions is 1.
_WEIGHTS = ((3e3, 300.0), (3e4, 300.0), (3e3, 30.0), (3e4, 30.0), (300.0, 30.0), (30.0, 10.0))
_TOO_WIDE = 3.0  # a size at which other weights are more use than more room
_FACTOR = 6.0  # by which one weight is changed at a time
_ANGLE_RANGE = 1.5  # radians: a tube is nonlinear long before it spans a turn
_ALLOWED = 0.04, 0.2, 0.25  # shares of their ranges that a tube should take: read, other, action
_ALLOWANCE = 1.1  # a plan leaves this many times the room that the last tube needed
_OVERHEAD = 300.0  # microseconds of Python around each tube, which outweigh a short one
_SPACINGS = (12, 24, 48, 96, 192)


def fit_gains(problem: Problem) -> None:
    """Time-varying LQR, with the style's weights."""
    settings, weights = problem.descent.settings[0], problem.style.weights or _starts(problem)[0]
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
    is_tuned, best = (
        bool(problem.style.weights),
        _Outcome.of(problem, problem.style.weights or _starts(problem)[0]),
    )
    if retunes and (best.has_failed or not is_tuned):
        for weights in _starts(problem)[
            1 - is_tuned : 1 if is_tuned and best.size < _TOO_WIDE else None
        ]:
            best = min(best, _Outcome.of(problem, weights))
        best = (
            _descend(problem, best) if best.size > _TOO_WIDE or problem.refusals % 4 == 3 else best
        )
        if not best.has_failed:
            best = _Outcome.of(problem, best.weights)
    problem.restyle(weights=best.weights)
    if not best.has_failed:
        return True
    radii, problem.refusals = best.radii, problem.refusals + 1
    # Past the step where a tube bursts it says nothing, so the room before that has to do.
    rows = slice(problem.step, problem.claims["end"][0] + 1)
    is_sane = np.logical_and.accumulate((radii[rows] < problem.sides / 3).all(axis=1))
    typical = np.quantile(radii[rows][is_sane], 0.75, axis=0) if is_sane.any() else 0.0
    problem.spread[problem.step :] = _ALLOWANCE * typical
    problem.spread[rows][is_sane] = _ALLOWANCE * radii[rows][is_sane]
    problem.spread[rows][:-1] = np.maximum(problem.spread[rows][:-1], problem.spread[rows][1:])
    # A tube wider than any plan could allow for calls for another path, not for more room.
    most = _allowed(problem) * (0.7, 1.0, 1.6)[problem.refusals % 3]
    problem.spread[:] = np.minimum(problem.spread, most)
    return False


@dataclass(frozen=True, order=True)
class _Outcome:
    """The tube that some weights give. The better of two is the lesser."""

    has_failed: bool
    size: float
    weights: tuple[float, ...] = field(compare=False)
    radii: Array = field(compare=False)

    @classmethod
    def of(cls, problem: Problem, weights: tuple[float, ...]) -> "_Outcome":
        problem.restyle(weights=weights)
        fit_gains(problem)
        problem.budget -= _OVERHEAD
        return cls(not problem.is_proved(), _size(problem), weights, problem.trial.radii.copy())


def _starts(problem: Problem) -> list[tuple[float, ...]]:
    is_state = np.arange(len(problem.sides)) < len(problem.step_radii)
    relative = (np.where(_is_read(problem), *pair) / _ranges(problem) ** 2 for pair in _WEIGHTS)
    return [tuple(np.where(is_state, weights, 1.0).tolist()) for weights in relative]


def _descend(problem: Problem, best: _Outcome) -> _Outcome:
    """One round of coordinate descent. A nonlinear tube is far narrower for the right weights."""
    if problem.layout.is_linear:
        return best
    for column in range(len(best.weights)):
        for factor in (_FACTOR, 1 / _FACTOR):
            if not best.has_failed or problem.budget <= 0:
                return best
            weights = [*best.weights]
            weights[column] *= factor
            if (outcome := _Outcome.of(problem, tuple(weights))) < best:
                best = outcome
                break
    return best


def _ranges(problem: Problem) -> Array:
    ranges = problem.sides.copy()
    ranges[problem.mission.model.angles] = _ANGLE_RANGE
    return ranges


def add_checkpoints(problem: Problem) -> bool:
    """Give a proved tube checkpoints, as close together as it can bear."""
    for spacing in (*_SPACINGS, NO_CHECKPOINTS):
        problem.restyle(spacing=spacing)
        if problem.is_proved():
            return True
    return False


def _is_read(problem: Problem) -> Array:
    is_read = problem.layout.reads.sum(axis=0) > 0
    is_read[[axis for axes in problem.layout.positions for axis in axes]] = True
    return is_read


def _allowed(problem: Problem) -> Array:
    shares = np.where(_is_read(problem), _ALLOWED[0], _ALLOWED[1])
    shares[len(problem.step_radii) :] = _ALLOWED[2]
    return shares * _ranges(problem)


def _size(problem: Problem) -> float:
    """How much of what it is allowed the trial's tube takes, mostly at its widest."""
    radii = problem.trial.radii[problem.step : problem.claims["end"][0]]
    shares = np.nan_to_num(radii / _allowed(problem), nan=10.0).clip(max=10).max(axis=1)
    return float(shares.max() + shares.mean())
