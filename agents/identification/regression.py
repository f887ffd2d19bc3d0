"""A sparse sum of terms that predicts one quantity, by stepwise orthogonal least squares.

SciPy does the linear algebra. The sparse solvers of scikit-learn and PySINDy take a fixed list of
terms, whereas this list grows from the chosen ones, and has frequencies that are fitted too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular

from stlt_gym.compiled import Array

from .terms import Factor, Term, candidates, columns, product, waves

_MOST_TERMS = 30  # in one equation: more are not readable, and slow the filter
_LEAST_GAIN = 0.03  # of the squared error, that a term must explain
_CHANCE_GAIN = 20.0  # over the rows: the best of thousands of useless terms explains less
_FACTOR_COST, _WAVE_COST = 0.1, 0.1  # in terms, so that the simpler of two alike is chosen
# Within so many times the precision, a gain counts for little: a term must about halve the error.
_FINE, _FINE_WEIGHT = 10.0, 0.04
_CLEAR_GAIN, _CLEAR_CUT = 0.5, 0.8  # in the score, or as a share of the length: beyond chance
_PASSES = 5  # of adding and dropping, each with candidates grown from the pass before
_LOOK_AHEAD = 3  # terms added at a loss, as some help only together
_INDEPENDENT = 1e-11  # of a candidate's square: with less of it new, it is rounding
# Of a curved candidate's variance. With less of it new, large terms would nearly cancel, and the
# checker's intervals would not see that they do.
_DISTINCT = 1e-3
_SELECTION_ROWS, _SCAN_ROWS = 4000, 800  # enough to choose terms, and to find a frequency
_PHASES = np.arange(2.0, 60.0, 1.5)  # radians over a state's range; slower waves are like powers
_CORE, _TRIMS = 0.6, 8  # the share of samples that a trimmed fit keeps, and how often it is redone
_ROUNDING = 0.05  # of the usual error, that shortening one number may add


def _size(terms: Sequence[Term]) -> int:
    return sum(1 + len(term) for term in terms)


class Equation(NamedTuple):
    terms: list[Term]
    coefficients: Array

    def __call__(self, variables: Array) -> Array:
        return columns(self.terms, variables) @ self.coefficients


@dataclass(frozen=True)
class Regression:
    variables: Array  # a row for each sample
    target: Array
    precision: float  # an error this small is as good as none
    is_noisy: bool  # much of the error is the sensor's, so a term is asked only to beat chance

    def __getitem__(self, rows: Array | slice) -> "Regression":
        return replace(self, variables=self.variables[rows], target=self.target[rows])

    def thinned(self, most: int) -> "Regression":
        count = len(self.target)
        return self[np.random.default_rng(0).permutation(count)[:most]] if count > most else self

    def fit(self, factors: Sequence[Factor], wavy_axes: Sequence[int]) -> Equation:
        """From products of these factors, and of waves of any frequency along these axes."""
        sample = self.thinned(_SELECTION_ROWS)
        terms = sample.select(factors)
        for axis in wavy_axes:  # where powers do as well as waves, they read better
            plain = [factor for factor in factors if factor.axis != axis or not factor.function]
            if any(factor not in plain for term in terms for factor in term):
                simpler = sample.select(plain, [term for term in terms if {*term} <= {*plain}])
                if sample._is_clearly_better(terms, simpler):
                    continue
                terms = simpler
            factors = plain
        for axis in wavy_axes:
            found = sample._with_waves(terms, axis)
            if found and sample._is_clearly_better(found, terms):
                factors = sorted({*factors, *(factor for term in found for factor in term)})
                terms = sample.select(factors, found)
        return self._rounded(self.solve(terms))

    def solve(self, terms: list[Term]) -> Equation:
        values = columns(terms, self.variables)
        sizes = np.linalg.norm(values, axis=0).clip(min=np.finfo(float).tiny)
        return Equation(terms, np.linalg.lstsq(values / sizes, self.target, rcond=None)[0] / sizes)

    def errors(self, equation: Equation) -> Array:
        return np.abs(self.target - equation(self.variables))

    def trimmed(self, terms: list[Term]) -> Equation:
        """Least trimmed squares: the fit to the samples that it fits best, which outliers miss."""
        equation = self.solve(terms)
        for _ in range(_TRIMS):
            sizes = self.errors(equation)
            equation = self[sizes <= np.quantile(sizes, _CORE)].solve(terms)
        return equation

    def _score(self, terms: list[Term]) -> float:
        """Lower is better: the logarithm of the squared error, plus a price for each term."""
        return float(self._misfit(self._squared_error(terms)) + self._prices(terms).sum())

    def select(
        self, factors: Sequence[Factor], start: Sequence[Term] = (), passes: int = _PASSES
    ) -> list[Term]:
        terms = list(start)
        for _ in range(passes):
            better = self._pruned(self._extended(terms, candidates(factors, terms)))
            if self._score(better) >= self._score(terms) or set(better) == set(terms):
                break
            terms = better
        return terms

    def _is_clearly_better(self, wavy: list[Term], plain: list[Term]) -> bool:
        """Whether waves earn their place: they predict far better, or shorten the equation."""
        gain = self._score(plain) - self._score(wavy)
        return gain > _CLEAR_GAIN or (gain > 0 and _size(wavy) <= _CLEAR_CUT * _size(plain))

    def _squared_error(self, terms: list[Term]) -> float:
        return float(np.sum(self.errors(self.solve(terms)) ** 2))

    def _misfit(self, squared_error: Array | float) -> Array:
        square = np.maximum(squared_error, 0) / (len(self.target) * self.precision**2)
        return (1 - _FINE_WEIGHT) * np.log(square + _FINE**2) + _FINE_WEIGHT * np.log(square + 1)

    def _prices(self, terms: Sequence[Term]) -> Array:
        sizes = [
            1 + sum(_FACTOR_COST + _WAVE_COST * bool(factor.function) for factor in term)
            for term in terms
        ]
        price = max(_LEAST_GAIN * (not self.is_noisy), _CHANCE_GAIN / len(self.target))
        return price * np.array(sizes)

    def _extended(self, terms: list[Term], offered: list[Term]) -> list[Term]:
        """Add the term that lowers the score most, for as long as one does."""
        values, prices, terms = columns(offered, self.variables), self._prices(offered), [*terms]
        basis = np.linalg.qr(columns(terms, self.variables))[0]
        residual = self.target - basis @ (basis.T @ self.target)
        squares = np.einsum("ij,ij->j", values, values)
        unexplained, losses = squares - ((basis.T @ values) ** 2).sum(axis=0), 0
        is_curved = [len(term) > 1 or any(f.function for f in term) for term in offered]
        variances = squares - values.sum(axis=0) ** 2 / len(values)
        least = _INDEPENDENT * squares + _DISTINCT * variances * is_curved
        most = min(_MOST_TERMS + _LOOK_AHEAD, len(residual) // 2)
        while losses < _LOOK_AHEAD and len(terms) < most:
            is_new, error = unexplained > least, residual @ residual
            if not is_new.any():
                break
            gains = (residual @ values) ** 2 / np.where(is_new, unexplained, np.inf)
            scores = np.where(is_new, self._misfit(error - gains) + prices, np.inf)
            best = int(scores.argmin())
            losses = losses + 1 if scores[best] >= self._misfit(error) else 0
            direction = values[:, best]
            for _ in range(2):  # once leaves it short of orthogonal
                direction = direction - basis @ (basis.T @ direction)
            direction /= np.linalg.norm(direction)
            basis = np.column_stack([basis, direction])
            residual = residual - direction * (direction @ residual)
            unexplained -= (direction @ values) ** 2
            unexplained[best] = 0
            terms.append(offered[best])
        return terms

    def _pruned(self, terms: list[Term]) -> list[Term]:
        """Drop the term that is least worth its price, for as long as one is not."""
        terms, values = [*terms], np.column_stack([columns(terms, self.variables), self.target])
        while terms:
            values = qr(values, mode="r")[0][: len(terms) + 1]
            inverse = solve_triangular(values[:-1, :-1], np.eye(len(terms)))
            rises = (inverse @ values[:-1, -1]) ** 2 / (inverse**2).sum(axis=1)
            error = values[-1, -1] ** 2
            worth = self._misfit(error + rises) - self._misfit(error) - self._prices(terms)
            if worth.min() > 0 and len(terms) <= _MOST_TERMS:
                break
            values = np.delete(values, worth.argmin(), axis=1)
            del terms[worth.argmin()]
        return terms

    def _with_waves(self, terms: list[Term], axis: int) -> list[Term] | None:
        """The terms, with waves of the best frequency in place of the curves along this axis."""
        from scipy.optimize import minimize_scalar  # here, as it would slow every import of ours

        span, plain = np.ptp(self.variables[:, axis]), Factor("", axis)
        curved = [
            term for term in terms if [f for f in term if f.axis == axis] not in ([], [plain])
        ]
        stems = sorted({(), *(tuple(f for f in term if f.axis != axis) for term in curved)})
        lines = {product(*stem, plain) for stem in stems}
        kept = {*terms} - {*curved} | {*stems} | lines
        scan = self.thinned(_SCAN_ROWS)
        if not span or 2 * (len(kept) + 2 * len(stems)) > len(scan.target):
            return None

        def wavy(frequency: float) -> list[Term]:
            return [product(*stem, wave) for stem in stems for wave in waves(axis, frequency)]

        basis = np.linalg.qr(columns(sorted(kept), scan.variables))[0]

        def error(frequency: float) -> float:
            values = np.column_stack([columns(wavy(frequency), scan.variables), scan.target])
            triangle = qr(values - basis @ (basis.T @ values), mode="r")[0]
            return float(triangle[len(stems) * 2, -1] ** 2)

        near, step = min(_PHASES / span, key=error), (_PHASES[1] - _PHASES[0]) / span
        ends, options = (max(near - step, _PHASES[0] / span), near + step), {"xatol": 1e-9 * step}
        best = minimize_scalar(error, bounds=ends, options=options).x
        # The shortest number that does as well, which is often the simulator's own.
        enough = (
            error(best) * (1 + _CHANCE_GAIN / _SCAN_ROWS) + _SCAN_ROWS * self.precision**2 / 100
        )
        shortened = (float(f"{best:.{digits}g}") for digits in range(1, 10))
        best = next((short for short in shortened if error(short) <= enough), best)
        # A straight line may pass for a slow wave at first, so the waves are also tried alone.
        offers = (sorted(kept), sorted(kept - lines))
        found = (self._pruned(self._extended([], [*own, *wavy(best)])) for own in offers)
        return min(found, key=self._score)

    def _rounded(self, equation: Equation) -> Equation:
        """With each coefficient cut to the digits that matter."""
        usual = math.sqrt(np.mean(self.errors(equation) ** 2))
        sizes = np.abs(columns(equation.terms, self.variables)).max(axis=0)
        places = np.ceil(np.log10(sizes / (_ROUNDING * max(usual, self.precision))))
        pairs = zip(equation.coefficients.tolist(), places.astype(int).tolist(), strict=True)
        return Equation(equation.terms, np.array([round(value, place) for value, place in pairs]))
