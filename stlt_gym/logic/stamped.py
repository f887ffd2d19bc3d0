"""A formula on rows with any time stamps, with no resampling: a window holds the rows inside it.

Every quantity here is combined by min and max alone, so one pass gives them all.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..compiled import Array, kernel
from . import formula as stl
from .program import FALSE, TRUE
from .rewrite import positive_normal_form

# The robustness if the future is the worst, is the best, or never comes; and the decision, which
# is 0 while open and otherwise has the verdict's sign and is larger the earlier it was known.
LOWEST, HIGHEST, CUT, DECISION = range(4)
_TINY = 1e-300  # stands for a robustness of zero, with the sign of the verdict


@dataclass(frozen=True)
class Timeline:
    times: Array  # rising, from 0
    slack: float  # a row this close to a window's edge is inside it
    quiet: float  # no row comes this soon after another


@dataclass(frozen=True)
class Samples:
    """A predicate's value at every row."""

    values: Array
    recorded: Array  # the rows where it was measured; at the others its value is held
    strict: bool  # whether it is false at zero
    is_discrete: bool = False  # whether it jumps, and so must not be interpolated
    due: float = math.inf  # when a sample should have come that the log lacks at its end


@dataclass(frozen=True)
class Outcome:
    verdict: int
    row: int  # at which the verdict was known; the last one while it is open
    robustness: float  # with the windows cut at the last row
    bounds: tuple[float, float]


class StampedMonitor:
    """Judges formulas in positive normal form. Windows are cut at `end`, in seconds.

    A name that `regions` gives a formula for stands for that formula.
    """

    def __init__(
        self,
        timeline: Timeline,
        samples: Callable[[stl.Predicate], Samples],
        end: float = math.inf,
        regions: Mapping[str, Any] | None = None,
    ) -> None:
        self._timeline, self._samples, self._end = timeline, samples, end
        self._times, self._slack = timeline.times, timeline.slack
        self._count = len(self._times)
        self._sets = {
            name: positive_normal_form(region)
            for name, region in (regions or {}).items()
            if isinstance(region, stl.Formula)
        }
        self.has_interpolated = False  # whether some window held no row
        self._starts: dict[stl.Formula, Array] = {}

    def judge(self, formula: stl.Formula) -> Outcome:
        result = self._at_start(formula)
        lowest, highest, cut = (0.0 if abs(x) <= _TINY else float(x) for x in result[:DECISION])
        verdict = int(np.sign(result[DECISION]))
        row = self._count - int(min(abs(result[DECISION]), self._count) or 1)
        return Outcome(verdict, row, cut, (lowest, highest))

    def blame(
        self, formula: stl.Formula, outcome: Outcome
    ) -> tuple[stl.Formula, stl.Formula | None]:
        """The operand of the outermost & and | that settled it, and any rule that broke."""
        is_met = outcome.verdict == TRUE
        while isinstance(formula, stl.And) or (isinstance(formula, stl.Or) and is_met):
            if isinstance(formula, stl.And) and is_met and stl.is_propositional(formula):
                break
            formula = next(
                part
                for part in formula.parts
                if ((own := self.judge(part)).verdict, own.row) == (outcome.verdict, outcome.row)
            )
        if outcome.verdict != FALSE or not isinstance(formula, stl.Always):
            return formula, None
        if not stl.is_propositional(formula.child):
            return formula, None
        rules = formula.child.parts if isinstance(formula.child, stl.And) else ()
        broken = (rule for rule in rules if self._at(rule, np.array([outcome.row]))[CUT, 0] < 0)
        return formula, next(broken, formula.child)

    def _at_start(self, formula: stl.Formula) -> Array:
        """Kept, because each part is also judged on its own."""
        if formula not in self._starts:
            if isinstance(formula, stl.And | stl.Or):
                join = np.min if isinstance(formula, stl.And) else np.max
                self._starts[formula] = join([*map(self._at_start, formula.parts)], axis=0)
            else:
                self._starts[formula] = self._at(formula, np.zeros(1, int))[:, 0]
        return self._starts[formula]

    def _at(self, formula: stl.Formula, rows: Array) -> Array:
        """The four quantities, with a column for each of these rows."""
        match formula:
            case stl.Constant(value):
                return np.full((4, len(rows)), math.inf if value else -math.inf)
            case stl.And(parts) | stl.Or(parts):
                join = np.minimum if isinstance(formula, stl.And) else np.maximum
                result = self._at(parts[0], rows)
                for part in parts[1:]:
                    join(result, self._at(part, rows), out=result)
                return result
            case stl.Name(name) if name in self._sets:
                return self._at(self._sets[name], rows)
            case stl.Not(child):
                return _negated(self._at(child, rows))
            case stl.Eventually(window, stl.Or(parts)) if self._has_rates(formula):
                return self._at(stl.Or(tuple(stl.Eventually(window, p) for p in parts)), rows)
            case stl.Always(window, stl.And(parts)) if self._has_rates(formula):
                return self._at(stl.And(tuple(stl.Always(window, p) for p in parts)), rows)
            case stl.Eventually(window, child):
                return self._until(window, None, child, rows, False)
            case stl.Always(window, child):
                return _negated(self._until(window, None, child, rows, True))
            case stl.Until(window, left, right):
                return self._until(window, left, right, rows, False)
            case stl.Release(window, left, right):
                return _negated(self._until(window, left, right, rows, True))
        assert isinstance(formula, stl.Predicate)
        samples = self._samples(formula)
        values = samples.values[rows]
        values = np.where(values == 0, -_TINY if samples.strict else _TINY, values)
        return np.stack([values, values, values, np.sign(values) * (self._count - rows)])

    def _until(
        self,
        window: stl.Window,
        hold: stl.Formula | None,
        goal: stl.Formula,
        rows: Array,
        negate: bool,
    ) -> Array:
        """F with no `hold`. With `negate`, of the operands' negations, which gives the duals."""
        times, slack = self._times, self._slack
        opens, closes = times[rows] + window.low, np.minimum(times[rows] + window.high, self._end)
        read = self._read_by(goal if hold is None else hold & goal)
        is_own = np.logical_or.reduce([s.recorded for s in read] or [np.ones(self._count, bool)])
        if hold is not None:
            is_own[rows] = True  # it must hold from now
        own = np.flatnonzero(is_own)
        own = own[: np.searchsorted(times[own], closes[-1] + slack, "right") + 1]

        def operand(part: stl.Formula) -> Array:
            return _negated(self._at(part, own)) if negate else self._at(part, own)

        goals = operand(goal)
        if hold is not None:  # an instance that matters to no window may lie beyond `own`
            rows = np.minimum(rows, own[-1])
        first = np.searchsorted(times[own], opens - slack)
        stop = np.searchsorted(times[own], closes + slack, "right")
        # What is left of the window is false from the row that closes it, and unknown until then.
        closing = np.searchsorted(times, closes - self._timeline.quiet)
        due = min((samples.due for samples in read), default=math.inf)
        closing[closes + slack >= due] = self._count
        is_void = opens > self._end + slack
        closing[is_void], stop[is_void] = 0, first[is_void]
        is_closed = closing < self._count
        rest = np.full((4, len(rows)), -math.inf)
        rest[HIGHEST, ~is_closed], rest[DECISION] = math.inf, closing - self._count
        result = np.maximum(_window_maxima(goals, first, stop), rest)
        empty = np.flatnonzero((first >= stop) & is_closed & ~is_void)
        if len(empty):
            self.has_interpolated = True
            jumps = hold is not None or any(samples.is_discrete for samples in read)
            edges = (self._between(goals, own, edge[empty], jumps) for edge in (opens, closes))
            result[:, empty] = np.maximum(*edges)
            known = np.minimum(np.abs(result[DECISION, empty]), -rest[DECISION, empty])
            result[DECISION, empty] = np.sign(result[DECISION, empty]) * known
            first[empty] -= 1
        if hold is None:
            return result
        # p U[a,b] q is F[a,b] q, and p until the window opens, and p U q from there.
        holds, now = operand(hold), np.searchsorted(own, rows)
        first = np.maximum(first, now)
        before = -_window_maxima(-holds, now, first)
        chain = np.empty((4, len(own) + 1))
        chain[:, -1] = -math.inf, math.inf, -math.inf, 0  # the future is unknown
        if (ending := np.searchsorted(times, self._end - self._timeline.quiet)) < self._count:
            chain[:, -1] = -math.inf, -math.inf, -math.inf, ending - self._count
        _unbounded_until(np.ascontiguousarray(holds), np.ascontiguousarray(goals), chain)
        return np.minimum(np.minimum(result, before), chain[:, first])

    def _has_rates(self, formula: stl.Formula) -> bool:
        """Whether its predicates have different stamps, and are better judged apart."""
        read = self._read_by(formula)
        return any(not np.array_equal(read[0].recorded, other.recorded) for other in read[1:])

    def _read_by(self, formula: stl.Formula) -> list[Samples]:
        found: list[Samples] = []
        for predicate in stl.predicates_in(formula):
            inner = self._sets.get(predicate.name) if isinstance(predicate, stl.Name) else None
            found += [self._samples(predicate)] if inner is None else self._read_by(inner)
        return found

    def _between(self, results: Array, own: Array, instants: Array, jumps: bool) -> Array:
        """Interpolating results, not signals, keeps any verdict that both neighbours agree on."""
        times = self._times[own]
        after = np.searchsorted(times, instants)
        before, after = np.maximum(after - 1, 0), np.minimum(after, len(own) - 1)
        left, right = results[:, before], results[:, after]
        if jumps:
            return left
        with np.errstate(invalid="ignore", divide="ignore"):
            share = (instants - times[before]) / (times[after] - times[before])
            share = np.nan_to_num(share).clip(0, 1)
            mixed = (1 - share) * left + share * right
        mixed = np.where(np.isnan(mixed) | (mixed == 0), left, mixed)
        known = np.minimum(np.abs(left[DECISION]), np.abs(right[DECISION]))
        mixed[DECISION] = np.where(mixed[CUT] > 0, TRUE, FALSE) * known
        return mixed


def _negated(results: Array) -> Array:
    return -results[[HIGHEST, LOWEST, CUT, DECISION]]


def _window_maxima(values: Array, first: Array, stop: Array) -> Array:
    maxima, queue = np.full((len(values), len(first)), -math.inf), np.empty(values.shape[1], int)
    _slide(np.ascontiguousarray(values), first, stop, queue, maxima)
    return maxima


@kernel
def _slide(values: Array, first: Array, stop: Array, queue: Array, maxima: Array) -> None:
    """Each row's maxima from `first` to before `stop`, where `first` never falls (Lemire)."""
    for row in range(len(values)):
        head = tail = taken = 0
        for index in range(len(first)):
            while taken < stop[index]:
                while tail > head and values[row, queue[tail - 1]] <= values[row, taken]:
                    tail -= 1
                queue[tail] = taken
                tail, taken = tail + 1, taken + 1
            while head < tail and queue[head] < first[index]:
                head += 1
            if head < tail and first[index] < stop[index]:
                maxima[row, index] = values[row, queue[head]]


@kernel
def _unbounded_until(holds: Array, goals: Array, chain: Array) -> None:
    """Fill in p U q from each column on, given its value beyond them all."""
    for row in range(len(holds)):
        for index in range(holds.shape[1] - 1, -1, -1):
            chain[row, index] = min(
                holds[row, index], max(goals[row, index], chain[row, index + 1])
            )
