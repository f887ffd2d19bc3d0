"""Reachable sets, value functions and feedback tables, on a grid.

A set is an array of values at the grid's points, and holds the points where they are 0 or more.
"""

import collections
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .. import limits
from ..compiled import Array, run_split
from ..errors import MissionError
from ..logic.expression import identity
from ..logic.formula import Formula
from ..mission import Mission
from ..systems.stepping import evaluate_equations
from .cache import cached
from .grid import grid_for
from .sweep import Successor, best_successors, find_successors

_CELLS_PER_STEP = 2.0  # longer steps blur less, but switch inputs more coarsely
_GRAIN = 4096
_LARGE = 1e6  # stands for infinity, which would not interpolate
_SETTLED = 1e-4  # a change this small, against the values' range, ends an iteration
_PATIENCE = 1.0  # seconds before a progress bar appears
_STRAY_COST = 30.0  # of a second outside the allowed set, against 1 for one outside the target


class Solver:
    """Hamilton-Jacobi reachability for one mission's system."""

    def __init__(self, mission: Mission, points: Mapping[str, int] | None = None) -> None:
        self.mission, self.grid = mission, grid_for(mission, points)
        self.controls = _controls(mission)
        self._check_memory(slices=24)
        self.step = self._choose_step()
        self._started = time.monotonic()
        self._known: dict[int, Array] = {}
        # In steps. A system that can stand still keeps its peaks, and needs no leaps.
        self._leap = 0 if mission.model.dynamics.is_driftless else 8

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_known": {}}

    def values_of(self, formula: Formula) -> Array:
        """The set of states in which a formula with no temporal operator holds."""
        return as_values(self.mission.task.depth(formula, self.grid.points))

    def maximal(self, target: Array, low: float, high: float, within: Array | None = None) -> Array:
        """R^M: some input reaches the target at some time in [low, high], staying `within`."""
        ceiling, leaps = np.float32(_LARGE) if within is None else within, within is None

        def solve() -> Array:
            start = np.minimum(target, ceiling)
            tube = self._after(
                start, high - low, lambda v: np.minimum(np.maximum(v, start), ceiling), leaps
            )
            return self._after(tube, low, lambda v: np.minimum(v, ceiling), leaps)

        return self._cached(solve, "maximal", target, low, high, within)

    def minimal(self, target: Array, low: float, high: float) -> Array:
        """R^m: every input reaches the target at some time in [low, high]."""

        def solve() -> Array:
            escapes = self._after(-target, high - low, lambda values: np.minimum(values, -target))
            return -self._after(escapes, low, lambda values: values)

        return self._cached(solve, "minimal", target, low, high)

    def value_function(self, target: Array, duration: float) -> Array:
        """Row k is the most that the target's value can be after exactly k steps.

        The rows stop early once they no longer change.
        """
        steps = math.ceil(duration / self.step)
        self._check_memory(slices=2 * steps)
        rows = self._iterate(target, steps, lambda values: values)
        return self._cached(lambda: np.array([target, *rows]), "value", target, steps)

    def feedback(self, target: Array, within: Array, care: float = 1.0) -> Array:
        """A law that reaches the target soon and remains deep in it.

        Row 0 is the cost to go, which is about the time to the target. The other rows are the
        inputs. `care` is the berth it gives the edge of `within`, in cells.
        """

        def solve() -> Array:
            # Levels are relative to the best that both sets allow together, so that a target
            # thinner than a cell still attracts.
            depth = np.minimum(target, within)
            peak = max(float(depth.max()), 1e-6)
            is_inside = depth >= min(0.0, depth.max())
            cost = np.where(is_inside, 0.5 * (1 - depth / peak).clip(0, 1), 1.0)
            berth = max(min(care * self.cell_change(within), peak / 2), 1e-6)
            cost = cost + _STRAY_COST * (1 - within / berth).clip(0, 1) ** 2
            price = as_values(self.step * cost)
            reach = np.abs(self.mission.model.inputs).max(axis=1)
            prices = 0.02 * self.step * ((self.controls / reach) ** 2).mean(axis=1)
            horizon = min(max(self.mission.horizon, 20 * self.step), 400 * self.step)
            discount = np.float32(math.exp(-self.step / horizon))
            choices = np.zeros(self.grid.size, np.uint8)
            values = -price
            for values in self._iterate(  # noqa: B007
                -price,
                math.ceil(horizon / self.step),
                lambda future: discount * future - price,
                pricing=(prices, _STRAY_COST * horizon / 10, choices),
            ):
                pass
            return np.vstack([-values, self.controls[choices].T]).astype(np.float32)

        return self._cached(solve, "feedback", target, within, care, self.mission.horizon)

    def cell_change(self, values: Array) -> float:
        """How much the values change over one cell, near the set's edge."""
        shaped = values.reshape(self.grid.shape)
        jumps = [
            np.abs(np.diff(shaped, axis=a))[np.diff(shaped >= 0, axis=a)]
            for a in range(shaped.ndim)
        ]
        return max((float(jump.mean()) for jump in jumps if len(jump)), default=0.0)

    def _after(
        self, values: Array, duration: float, limit: Callable[[Array], Array], leaps: bool = False
    ) -> Array:
        """The values after a time that need not be a whole number of steps."""
        steps = min(duration, self.mission.horizon + 1e3) / self.step
        for index, following in enumerate(self._iterate(values, math.ceil(steps), limit, leaps)):
            values = values + np.float32(min(steps - index, 1.0)) * (following - values)
        return values

    def _iterate(
        self,
        values: Array,
        steps: int,
        limit: Callable[[Array], Array],
        leaps: bool = False,
        pricing: tuple[Array, float, Array] | None = None,
    ) -> Iterator[Array]:
        """Step backwards in time, applying `limit` after each step, until nothing changes.

        Each interpolation wears down the ridges along which bang-bang paths run. With `leaps`,
        an input may also be held for many steps at once, which interpolates less often. A leap
        would jump over a set to avoid, so it serves only where there is none.
        """
        free = np.zeros(len(self.controls)), 0.0, np.empty(self.grid.size, np.uint8)
        prices, leaving, choices = pricing or free
        tolerance = _SETTLED * min(float(np.ptp(values)), 10.0)
        earlier = collections.deque[Array](maxlen=self._leap * leaps)

        def best_after(length: int, future: Array, leaving: float) -> Array:
            best = np.empty_like(future)
            tables = self.grid.records, self._successors(length), future, as_values(prices), leaving

            def fill(begin: int, end: int, _thread: int) -> None:
                best_successors(begin, end, *tables, best, choices)

            run_split(fill, self.grid.size, _GRAIN)
            return best

        for _ in _with_progress(steps, self._started):
            earlier.append(values)
            best = best_after(1, values, leaving)
            if earlier and len(earlier) == self._leap:
                np.maximum(best, best_after(self._leap, earlier[0], _LARGE), out=best)
            before, values = values, limit(best)
            yield values
            if np.abs(values - before).max() <= tolerance:
                return

    def _successors(self, steps: int) -> Array:
        if steps not in self._known:
            successors = np.empty((self.grid.size, len(self.controls)), Successor.dtype)
            tables = self.grid.records, self.grid.points, self.controls, steps * self.step

            def fill(begin: int, end: int, _thread: int) -> None:
                find_successors(begin, end, self.mission.task.build_world(), *tables, successors)

            run_split(fill, self.grid.size, _GRAIN)
            self._known[steps] = successors
        return self._known[steps]

    def _cached(self, solve: Callable[[], Array], *question: object) -> Array:
        dynamics, grid = self.mission.model.dynamics, self.grid
        # Not their text, in which a defined name does not show what it stands for.
        equations = [(state, identity(rate)) for state, rate in dynamics.equations.items()]
        system = type(dynamics).__name__, dynamics.inputs, equations
        method = grid.records["periodic"], grid.spans, grid.shape, self.controls, self.step
        substep = self.mission.dt / self.mission.model.substeps
        self._started = time.monotonic()
        return cached([system, *method, substep, *question], grid.size, solve)

    def _choose_step(self) -> float:
        dynamics, (low, high) = self.mission.model.dynamics, self.grid.spans.T
        probes = np.random.default_rng(0).uniform(low, high, (512, len(low)))
        inputs = self.controls[np.arange(len(probes)) % len(self.controls)]
        rates = np.nan_to_num(np.abs(evaluate_equations(dynamics, probes, inputs, {})))
        cells_per_second = (np.quantile(rates, 0.9, axis=0) / self.grid.spacing).max()
        return float(min(_CELLS_PER_STEP / max(cells_per_second, 1e-9), self.mission.horizon))

    def _check_memory(self, slices: int) -> None:
        successors = 2 * len(self.controls) * Successor.dtype.itemsize
        needed = self.grid.size * (successors + 8 * len(self.grid.shape) + 4 * slices)
        if needed > limits.GRID_BYTES:
            raise MissionError(
                f"Solving on {' x '.join(map(str, self.grid.shape))} points would take "
                f"{needed / 1e9:.1f} GB; the limit is {limits.GRID_BYTES / 1e9:g} GB. "
                "Lower the numbers under `grid`, or shorten the windows."
            )


def as_values(values: Array) -> Array:
    """Finite float32. Where a predicate is undefined, it does not hold."""
    return np.nan_to_num(values, nan=-_LARGE).clip(-_LARGE, _LARGE).astype(np.float32)


def _controls(mission: Mission) -> Array:
    """The inputs to try: the box's corners and the rest between them, gentlest first."""
    count = len(mission.model.inputs)
    levels = []
    for low, high in mission.model.inputs:
        middle = 0.0 if low < 0 < high else (low + high) / 2
        fine = count == 1 or (count == 2 and bool(mission.model.dynamics.not_affine()))
        levels.append([low, middle, high] + [(low + middle) / 2, (high + middle) / 2] * fine)
    if count <= 4:
        controls = np.array(list(itertools.product(*levels)))
    else:
        picks = np.random.default_rng(0).integers(0, 3, (80, count))
        controls = np.array(levels)[np.arange(count), np.vstack([np.ones(count, int), picks])]
    return controls[np.argsort(np.abs(controls).sum(axis=1), kind="stable")]


def _with_progress(steps: int, started: float) -> Iterator[int]:
    """range(steps), with a bar on standard error once the solve has gone on for a while."""
    for step in range(steps):
        if time.monotonic() - started > _PATIENCE:
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            if not console.is_terminal:  # a log gets one line, not a bar
                console.print(f"stlt-gym: solving reachability, step {step} of at most {steps}.")
                yield from range(step, steps)
                return
            with Progress(console=console, transient=True) as progress:
                task = progress.add_task("Solving reachability", total=steps, completed=step)
                for later in range(step, steps):
                    yield later
                    progress.advance(task)
            return
        yield step
