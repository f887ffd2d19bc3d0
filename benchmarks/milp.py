"""stlpy's mixed-integer encoding (Kurtz and Lin), in cvxpy with HiGHS, for linear maps among boxes.

It is tightened where that is free: each subformula has one variable at each step, a whole box has
one binary, and each big M is the least that the bounds allow. With no objective, HiGHS stops at the
first feasible point.
"""

import functools
import time
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from judge import Run, Task
from judge.language import operands, parse
from judge.logic import in_steps
from scipy import sparse

_CLEARANCE = 1e-4  # above what HiGHS's tolerances could eat
_PATIENCE = 120.0  # seconds


class Solved(NamedTuple):
    run: Run
    solver: float  # seconds within HiGHS
    total: float  # with the encoding and cvxpy's


class _Encoding:
    """Rows `sum(weight * variable) >= floor`. A switch is in [0, 1], and above 0 only if true."""

    def __init__(self, task: Task) -> None:
        self.task, self.is_binary, self.entries, self.floors = task, [], [], []
        self.first = (task.steps + 1) * len(task.bounds)  # the states come before the switches
        self.holds = functools.cache(self._holds)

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
        for group in [[part] for part in parts] if kind == "&" else [parts]:
            self.require(dict.fromkeys(group, 1.0) | {own: -1.0}, 0.0)
        return own

    def within(self, faces: list[tuple[int, int, float]], step: int) -> int:
        """A binary that implies `sign * state > sign * level` for each face."""
        own = self.switch(is_binary=True)
        for axis, sign, level in faces:
            least = (sign * self.task.bounds[axis]).min()
            big_m = max(sign * level + _CLEARANCE - least, 0.0)
            self.require({step * len(self.task.bounds) + axis: sign, own: -big_m}, least)
        return own

    def faces(self, region: str) -> list[tuple[int, int, float]]:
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


def solve(task: Task, seed: int = 0) -> Solved:
    (drift,), (drive,) = task.linearised(Run(np.array([task.start] * 2), task.idle[None]))
    began, encoding = time.perf_counter(), _Encoding(task)
    encoding.require({encoding.holds(parse(task.mission["formula"]), 0): 1.0}, 1.0)
    weights, *places = zip(*encoding.entries, strict=True)
    matrix = sparse.csc_array((weights, places))

    def table(ranges: np.ndarray, rows: int) -> cp.Variable:
        return cp.Variable((rows, len(ranges)), bounds=[np.tile(e, (rows, 1)) for e in ranges.T])

    states, inputs = table(task.bounds, task.steps + 1), table(task.inputs, task.steps)
    is_binary, switches = np.array(encoding.is_binary), matrix[:, encoding.first :]
    sides = (
        matrix[:, : encoding.first] @ cp.vec(states, order="C")
        + switches[:, is_binary] @ cp.Variable(is_binary.sum(), boolean=True)
        + switches[:, ~is_binary] @ cp.Variable((~is_binary).sum(), bounds=[0, 1])
    )
    moves = states[1:] == states[:-1] @ drift.round(6).T + inputs @ drive.round(6).T
    problem = cp.Problem(
        cp.Minimize(0), [states[0] == task.start, moves, sides >= np.array(encoding.floors)]
    )
    problem.solve(cp.HIGHS, canon_backend="SCIPY", time_limit=_PATIENCE, random_seed=seed)
    total = time.perf_counter() - began
    if problem.status != cp.OPTIMAL:
        raise RuntimeError(f"HiGHS ended with {problem.status} after {total:.0f} s.")
    return Solved(Run(states.value, inputs.value), problem.solver_stats.solve_time, total)
