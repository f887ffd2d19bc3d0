"""The QP of each step: the input nearest to the wanted one that keeps the barriers."""

from typing import Any

import daqp
import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.errors import StltError

SOLVERS = ("daqp", "cvxpy")
_UNBOUNDED = 1e30
_VIOLATION_WEIGHT = 1e6  # against 1 for the cost, so that violation is minimised first


class QuadraticProgram:
    """min (u - wanted)' Q (u - wanted), with u in its box and `matrix @ u >= floor`.

    Write into `wanted`, `linear` (which is -Q wanted), `matrix` and `floor`, then call `solve`.
    """

    def __init__(self, weights: Array, inputs: Array, rows: int, solver: str) -> None:
        self.weights, self.solver, self.count = weights, solver, len(inputs)
        self.matrix = np.zeros((rows, self.count))
        # daqp reads the first entries as bounds on the variables.
        self.lower = np.concatenate([inputs[:, 0], np.zeros(rows)])
        self.upper = np.concatenate([inputs[:, 1], np.full(rows, _UNBOUNDED)])
        self._sense = np.zeros(self.count + rows, np.int32)
        self.wanted, self.linear = np.zeros(self.count), np.zeros(self.count)
        self._problems: dict[bool, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_problems": {}}

    @property
    def floor(self) -> Array:
        return self.lower[self.count :]

    def solve(self) -> tuple[Array, bool]:
        """The input, and whether the QP was feasible. If not, the input violates it least."""
        solve = self._daqp if self.solver == "daqp" else self._cvxpy
        for relaxed in (False, True):
            if (solution := solve(relaxed)) is not None:
                return solution, not relaxed
        raise StltError(f"{self.solver} failed on the relaxed QP {self.matrix} u >= {self.floor}.")

    def _daqp(self, relaxed: bool) -> Array | None:
        weights, linear, matrix = self.weights, self.linear, self.matrix
        if relaxed:
            rows = len(matrix)
            weights = np.eye(self.count + rows)
            weights[: self.count, : self.count] = self.weights
            linear = np.concatenate([linear, np.zeros(rows)])
            matrix = np.hstack([matrix, np.eye(rows) / np.sqrt(_VIOLATION_WEIGHT)])
        solution, _, status, _ = daqp.solve(
            weights, linear, matrix, self.upper, self.lower, self._sense
        )
        return solution[: self.count] if status > 0 else None

    def _cvxpy(self, relaxed: bool) -> Array | None:
        import cvxpy as cp

        if relaxed not in self._problems:
            inputs, violation = cp.Variable(self.count, name="u"), cp.Variable(len(self.matrix))
            target = cp.Parameter(self.count, name="wanted")
            floor = cp.Parameter(len(self.matrix), name="floor")
            reached = cp.Parameter(self.matrix.shape, name="matrix") @ inputs
            cost = cp.sum_squares(np.linalg.cholesky(self.weights).T @ (inputs - target))
            if relaxed:
                cost = cost / _VIOLATION_WEIGHT + cp.sum_squares(violation)
                reached += violation
            box = [inputs >= self.lower[: self.count], inputs <= self.upper[: self.count]]
            self._problems[relaxed] = cp.Problem(cp.Minimize(cost), [reached >= floor, *box])
        problem = self._problems[relaxed]
        for name, parameter in problem.param_dict.items():
            parameter.value = getattr(self, name)
        problem.solve(solver=cp.CLARABEL)
        solution = problem.var_dict["u"].value
        return None if solution is None else np.array(solution, float)
