"""stlpy's mixed-integer encoding (Kurtz and Lin), in cvxpy with HiGHS, for linear maps among boxes.

It is tightened where that is free: each subformula has one variable at each step, a whole box has
one binary, and each big M is the least that the bounds allow. `solve` has no objective, so HiGHS
stops at the first feasible point. `least_effort` asks for a robustness, and spends little on it.
"""

import functools
import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from judge import Run, Task
from judge.language import operands, parse
from judge.logic import in_steps
from scipy import sparse

_CLEARANCE = 1e-4  # above what HiGHS's tolerances could eat
_PATIENCE = 120.0  # seconds
_HAS_POINT = 2  # HiGHS's status of a feasible solution

Face = tuple[int, int, float]  # an axis, a sign and a level: `sign * state > sign * level`


class Solved(NamedTuple):
    run: Run
    solver: float  # seconds within HiGHS
    total: float  # with the encoding and cvxpy's


class Frugal(NamedTuple):
    run: Run
    gap: float  # the share by which the MILP's L1 effort may be above the least
    seconds: float


class _Encoding:
    """Rows `sum(weight * variable) >= floor`. A switch is in [0, 1], and above 0 only if true."""

    def __init__(self, task: Task, clearance: float = _CLEARANCE) -> None:
        self.task, self.is_binary, self.entries, self.floors = task, [], [], []
        self.first = (task.steps + 1) * len(task.bounds)  # the states come before the switches
        self.clearance, self.holds = clearance, functools.cache(self._holds)
        self.joins: dict[int, tuple[str, list[int]]] = {}
        self.binaries: dict[int, tuple[list[Face], int]] = {}  # the faces and step of each
        self.root = self.holds(parse(task.mission["formula"]), 0)
        self.require({self.root: 1.0}, 1.0)

    def require(self, weights: dict[int, float], floor: float) -> None:
        self.entries += [(weight, len(self.floors), column) for column, weight in weights.items()]
        self.floors.append(floor)

    def switch(self, is_binary: bool = False) -> int:
        self.is_binary.append(is_binary)
        return self.first + len(self.is_binary) - 1

    def join(self, kind: str, parts: list[int]) -> int:
        if len(parts) == 1:
            return parts[0]
        own = self.switch()
        self.joins[own] = kind, parts
        for group in [[part] for part in parts] if kind == "&" else [parts]:
            self.require(dict.fromkeys(group, 1.0) | {own: -1.0}, 0.0)
        return own

    def within(self, faces: list[Face], step: int) -> int:
        """A binary that implies each face, with the clearance to spare."""
        own = self.switch(is_binary=True)
        self.binaries[own] = faces, step
        for axis, sign, level in faces:
            least = (sign * self.task.bounds[axis]).min()
            big_m = max(sign * level + self.clearance - least, 0.0)
            self.require({step * len(self.task.bounds) + axis: sign, own: -big_m}, least)
        return own

    def faces(self, region: str) -> list[Face]:
        box, names = self.task.mission["regions"][region], self.task.state_names
        ends = [(names.index(name), span) for name, span in box.items() if name != "shape"]
        return [(axis, sign, span[sign < 0]) for axis, span in ends for sign in (1, -1)]

    def _holds(self, node: tuple, step: int) -> int:
        kind = node[0]
        if kind == "name":
            return self.within(self.faces(node[1]), step)
        if kind == "!":
            outside = [(axis, -sign, level) for axis, sign, level in self.faces(node[1][1])]
            return self.join("|", [self.within([face], step) for face in outside])
        if kind in ("&", "|"):
            return self.join(kind, [self.holds(part, step) for part in operands(node)])
        low, high = in_steps(node[1], self.task.dt)
        window = range(step + low, min(step + high, self.task.steps) + 1)
        if kind != "U":
            return self.join("&" if kind == "G" else "|", [self.holds(node[2], k) for k in window])
        kept, ways = [], []
        for later in range(step, window.stop):
            kept = [self.join("&", [*kept, self.holds(node[2], later)])]
            if later in window:
                ways.append(self.join("&", [*kept, self.holds(node[3], later)]))
        return self.join("|", ways)

    def constraint(self, states: cp.Variable) -> cp.Constraint:
        weights, *places = zip(*self.entries, strict=True)
        matrix, is_binary = sparse.csc_array((weights, places)), np.array(self.is_binary)
        switches = matrix[:, self.first :]
        sides = (
            matrix[:, : self.first] @ cp.vec(states, order="C")
            + switches[:, is_binary] @ cp.Variable(is_binary.sum(), boolean=True)
            + switches[:, ~is_binary] @ cp.Variable((~is_binary).sum(), bounds=[0, 1])
        )
        return sides >= np.array(self.floors)

    def fixed(self, states: cp.Variable) -> cp.Constraint:
        """The faces that the solved states rely on: of each choice, the way they meet best.

        The solver's own binaries will not do, as it may set some that nothing needs.
        """

        @functools.cache
        def best(switch: int) -> tuple[float, frozenset[tuple[int, int, int, float]]]:
            if switch in self.binaries:
                faces, step = self.binaries[switch]
                at = states.value[step]
                margin = min(sign * (at[axis] - level) for axis, sign, level in faces)
                return margin, frozenset((step, *face) for face in faces)
            kind, parts = self.joins[switch]
            margins, needs = zip(*map(best, parts), strict=True)
            if kind == "&":
                return min(margins), frozenset().union(*needs)
            return max(margins), needs[np.argmax(margins)]

        steps, axes, signs, levels = map(np.array, zip(*sorted(best(self.root)[1]), strict=True))
        return cp.multiply(signs, states[steps, axes] - levels) >= self.clearance


def _slopes(task: Task) -> tuple[np.ndarray, np.ndarray]:
    (drift,), (drive,) = task.linearised(Run(np.array([task.start] * 2), task.idle[None]))
    return drift.round(6), drive.round(6)


def _motion(
    task: Task, drift: np.ndarray, drive: np.ndarray
) -> tuple[cp.Variable, cp.Variable, list[cp.Constraint]]:
    """States and inputs within their ranges, and what makes them a run."""

    def table(ranges: np.ndarray, rows: int) -> cp.Variable:
        return cp.Variable((rows, len(ranges)), bounds=[np.tile(e, (rows, 1)) for e in ranges.T])

    states, inputs = table(task.bounds, task.steps + 1), table(task.inputs, task.steps)
    moves = states[1:] == states[:-1] @ drift.T + inputs @ drive.T
    return states, inputs, [states[0] == task.start, moves]


def solve(task: Task, seed: int = 0) -> Solved:
    slopes = _slopes(task)
    began, encoding = time.perf_counter(), _Encoding(task)
    states, inputs, motion = _motion(task, *slopes)
    problem = cp.Problem(cp.Minimize(0), [*motion, encoding.constraint(states)])
    problem.solve(cp.HIGHS, canon_backend="SCIPY", time_limit=_PATIENCE, random_seed=seed)
    total = time.perf_counter() - began
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"HiGHS ended with {problem.status} after {total:.0f} s.")
    return Solved(Run(states.value, inputs.value), problem.solver_stats.solve_time, total)


def least_effort(task: Task, robustness: float, patience: float = _PATIENCE) -> Frugal:
    """A MILP for the least L1 effort, then a QP for the least squared effort with its choices.

    Both keep `robustness` at the samples. Out of a box they keep it from one face, which near a
    corner is more than the judge's distance asks. After `patience` seconds, the MILP's best so
    far is taken.
    """
    began, encoding = time.perf_counter(), _Encoding(task, max(robustness, _CLEARANCE))
    states, inputs, motion = _motion(task, *_slopes(task))
    sizes = cp.Variable(inputs.shape, nonneg=True)
    rules = [*motion, encoding.constraint(states), sizes >= inputs, sizes >= -inputs]
    choices = cp.Problem(cp.Minimize(cp.sum(sizes)), rules)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the gap says how much
        choices.solve(cp.HIGHS, canon_backend="SCIPY", time_limit=patience)
    report = choices.solver_stats.extra_stats
    if choices.status not in cp.settings.SOLUTION_PRESENT or (
        report.primal_solution_status != _HAS_POINT
    ):
        raise RuntimeError(f"HiGHS found no run of robustness {robustness:.3g}: {choices.status}.")
    smooth = cp.Problem(cp.Minimize(cp.sum_squares(inputs)), [*motion, encoding.fixed(states)])
    smooth.solve(cp.CLARABEL, canon_backend="SCIPY")
    if smooth.status != cp.OPTIMAL:
        raise RuntimeError(f"The QP ended with {smooth.status}.")
    return Frugal(Run(states.value, inputs.value), report.mip_gap, time.perf_counter() - began)
