"""Fitting one equation where some steps, such as contacts, do not follow it."""

import math

import numpy as np

from stlt_gym.compiled import Array

from .regression import Equation, Regression
from .terms import Factor

_OUTLIER = 15.0  # times the median error, which is ten standard deviations of normal noise
_SLIGHT = 0.02  # of a state's usual change: a smaller error is no contact, however rare
_REFITS = 3  # without the outliers; each may show that more steps are ordinary


def fit_robustly(
    regression: Regression, factors: list[Factor], wavy_axes: list[int], is_training: Array
) -> tuple[Equation, Array]:
    """An equation for the ordinary steps, and which steps are far from it."""
    slight = max(_SLIGHT * math.sqrt(np.mean(regression.target**2)), 10 * regression.precision)

    def limit(equation: Equation) -> float:
        return max(_OUTLIER * float(np.median(regression.errors(equation))), slight)

    plain = equation = regression[is_training].fit(factors, wavy_axes)
    none = is_outlier = np.zeros(len(is_training), bool)
    if regression.errors(plain).max() <= slight:
        return plain, none
    trimmed = regression.trimmed(plain.terms)
    found = regression.errors(trimmed) > limit(trimmed)
    for _ in range(_REFITS):
        if np.array_equal(found, is_outlier):
            break
        equation = regression[is_training & ~found].fit(factors, wavy_axes)
        is_outlier, found = found, regression.errors(equation) > limit(equation)
    # Steps that the first fit predicts well enough are only at the edge of the data.
    is_smooth = not found.any() or np.median(regression.errors(plain)[found]) < limit(equation)
    return (plain, none) if is_smooth else (equation, found)


def refit(
    regression: Regression,
    robust: Equation,
    factors: list[Factor],
    wavy_axes: list[int],
    rows: Array,
) -> Equation:
    """On all but the contacts; unless other outliers bend it, and still are not explained."""
    own = regression[rows]
    plain = own.fit(factors, wavy_axes)
    misses = [own.errors(equation) for equation in (plain, robust)]
    is_bent = misses[0].max() > misses[1].max() / 2 and np.median(misses[0]) > np.median(misses[1])
    return robust if is_bent else plain
