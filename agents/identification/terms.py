"""The terms of a learned equation: products of variables, and of their sines and cosines."""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.logic.expression import UNARY

_MOST_PRODUCTS = 1500  # of three factors; with more, the search starts from products of two
_LONGEST_TERM = 6  # factors; higher powers swing wildly just beyond the data


class Factor(NamedTuple):
    function: str  # "sin", "cos", or "" for the variable itself
    axis: int
    frequency: float = 1.0

    def text(self, names: Sequence[str]) -> str:
        scale = "" if self.frequency == 1 else f"{self.frequency:.10g}*"
        return f"{self.function}({scale}{names[self.axis]})" if self.function else names[self.axis]


Term = tuple[Factor, ...]  # sorted; the constant has no factors


def product(*factors: Factor) -> Term:
    return tuple(sorted(factors))


def waves(axis: int, frequency: float = 1.0) -> list[Factor]:
    return [Factor("sin", axis, frequency), Factor("cos", axis, frequency)]


def columns(terms: Sequence[Term], variables: Array) -> Array:
    """Each term's value, with a row for each row of the variables."""

    @functools.cache
    def value(factor: Factor) -> Array:
        own = factor.frequency * variables[:, factor.axis]
        return UNARY[factor.function](own) if factor.function else own

    values = np.ones((len(terms), len(variables)))
    for row, term in zip(values, terms, strict=True):
        for factor in term:
            row *= value(factor)
    return values.T


def candidates(factors: Sequence[Factor], chosen: Iterable[Term]) -> list[Term]:
    """All short products, and the terms that differ from a chosen one by a factor or a square."""
    degree = 3 if math.comb(len(factors) + 3, 3) <= _MOST_PRODUCTS else 2
    found = [
        product(*own)
        for count in range(degree + 1)
        for own in itertools.combinations_with_replacement(factors, count)
    ]
    for term in chosen:
        shorter = [term[:index] + term[index + 1 :] for index in range(len(term))]
        found += shorter
        found += (product(*stem, factor) for stem in (term, *shorter) for factor in factors)
        found += (product(*term, factor, factor) for factor in factors)
    return [term for term in dict.fromkeys(found) if len(term) <= _LONGEST_TERM]


def write_sum(terms: Sequence[Term], coefficients: Array, names: Sequence[str]) -> str:
    """Such as " + 0.1*v - 2*sin(x)^2", with the shortest terms first."""
    text = ""
    pairs = zip(terms, coefficients, strict=True)
    for term, coefficient in sorted(pairs, key=lambda pair: (len(pair[0]), pair[0])):
        parts = [] if term and abs(coefficient) == 1 else [f"{abs(coefficient):.12g}"]
        for factor, repeats in itertools.groupby(term):
            power = len(list(repeats))
            parts.append(factor.text(names) + f"^{power}" * (power > 1))
        text += f" {'-' if coefficient < 0 else '+'} {'*'.join(parts)}"
    return text
