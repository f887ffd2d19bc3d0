"""Finding how many steps an input takes to act."""

from collections.abc import Sequence

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.transitions import Transitions

from .disturbance import hold_back
from .features import choose_factors, find_angles, pose_regressions

_EXPLAINED = 0.8  # the share of steps on which delays are compared
_ROUGH = 1e-3  # of a usual change: a quick fit may miss this much, whatever the delay
_DELAY_ROWS = 2000  # enough, as a wrong delay is a gross error
_DELAY_GAIN = 0.1  # in the score: a longer delay must predict clearly better


def with_delay(draft: Mission, steps: Transitions) -> Mission:
    """The draft with the delay that predicts best, unless it states one."""
    hold_back(steps)  # refuses too few
    if "delay" in draft.to_dict():
        return draft
    angles, is_known = find_angles(draft, steps), np.isfinite(steps.commands).all(axis=2)
    # Delays are compared on the same steps, so each must leave enough of them.
    is_known = np.logical_and.accumulate(is_known, axis=1)
    count = (is_known.mean(axis=0) >= 0.5).sum()
    rows = np.flatnonzero(is_known[:, count - 1])
    steps = steps[np.random.default_rng(0).permutation(rows)[:_DELAY_ROWS]]
    errors = np.array(
        [_rough_errors(draft, steps.delayed(delay), angles) for delay in range(count)]
    )
    # A step that no delay explains may be a contact, and would drown the others.
    least = errors.max(axis=2).min(axis=0)
    errors = errors[:, least <= np.quantile(least, _EXPLAINED)]
    scores = np.log(np.mean(errors**2, axis=1)).sum(axis=1)
    delay = int(np.argmax(scores <= scores.min() + _DELAY_GAIN))
    return Mission(draft, delay=float(f"{delay * draft.dt:.12g}")) if delay else draft


def _rough_errors(draft: Mission, steps: Transitions, angles: Sequence[int]) -> Array:
    """Those of a quick, robust fit, by step and state, as shares of the state's usual change."""
    factors, errors = choose_factors(steps, angles), []
    for regression in pose_regressions(draft, steps, angles):
        terms = {*regression.select(factors, passes=1), *((factor,) for factor in factors)}
        sizes = regression.errors(regression.trimmed(sorted(terms)))
        errors.append(_ROUGH + sizes / (regression.target.std() + regression.precision))
    return np.column_stack(errors)
