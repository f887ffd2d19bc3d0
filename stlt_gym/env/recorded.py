"""Judging a log against a formula."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..compiled import Array
from ..files.degrees import Angles, under_waves
from ..files.sources import Log
from ..files.text import notify
from ..files.trace import Reading, Trace, read_trace
from ..logic import formula as stl
from ..logic.blame import blame, describe
from ..logic.monitor import predicate_values
from ..logic.program import FALSE, OPEN, TRUE, Program, compile_formula
from ..logic.quantitative import BEST, WORST, root_robustness
from ..logic.rewrite import positive_normal_form
from ..logic.stamped import Samples, StampedMonitor
from ..logic.verdict import new_cells, replay

WORDS = {OPEN: "undecided", TRUE: "satisfied", FALSE: "violated"}
_EXACT = 1e-7  # of a step: the error of arithmetic alone


@dataclass
class Judgement:
    formula: str
    verdict: str
    robustness: float | None  # None while undecided
    bounds: tuple[float, float]  # on the robustness, over every way the trace could go on
    decided_at: float | None
    reason: str
    parts: list["Judgement"] = field(default_factory=list)


@dataclass
class Report:
    judgement: Judgement
    dt: float
    samples: int
    times: Array  # of the rows of `signals` and `margins`
    signals: dict[str, Array]
    margins: dict[str, Array]  # each predicate's values


def judge_formula(
    formula: stl.Formula, log: Log, reading: Reading, complete: bool = False
) -> Report:
    """With `complete`, windows are cut at the log's end."""
    reach = stl.reach(formula)
    horizon = reach if stl.is_bounded(formula) else math.inf
    sides = (stl.predicate_function(predicate)[0] for predicate in stl.predicates_in(formula))
    angles = Angles(in_doubt=under_waves(sides))
    trace = read_trace(
        log, stl.signal_names(formula), (), reading, angles=angles, reach=reach, horizon=horizon
    )
    times, predicates = trace.times, stl.predicates_in(formula)
    signals = {name: trace.held(name) for name in trace.signals}
    values = predicate_values(formula, signals or {"": times}, times)
    is_full = all(trace.recorded(name).all() for name in signals)

    def on_grid(part: stl.Formula) -> Judgement:
        normal, last = positive_normal_form(part), len(times) - 1
        cut = compile_formula(normal, trace.dt, last, predicates=predicates)
        uncut = compile_formula(normal, trace.dt, capacity=last, predicates=predicates)
        return judge_table(part, cut if complete else uncut, values, root_robustness(cut, values))

    @functools.cache
    def samples(predicate: stl.Predicate) -> Samples:
        names = stl.signal_names(predicate)
        recorded = np.logical_or.reduce([*map(trace.recorded, names)] or [times >= 0])
        is_discrete = isinstance(predicate, stl.Name) or predicate.relation in ("==", "!=")
        is_discrete |= any(jumps(trace.signals[name]) for name in names)
        strict = stl.predicate_function(predicate)[1]
        due = min([math.inf, *(trace.due(name, reading.max_gap) for name in names if not complete)])
        return Samples(values[:, predicates.index(predicate)], recorded, strict, is_discrete, due)

    is_plain = trace.is_exact and is_full and reading.dt in (None, trace.dt)
    if is_plain and not _grazes(formula, trace):
        judgement = with_parts(formula, on_grid)
    else:
        monitor = StampedMonitor(trace.timeline, samples, times[-1] if complete else math.inf)
        judgement = with_parts(
            formula, lambda part: judge_rows(part, positive_normal_form(part), monitor, times)
        )
        if not (trace.is_even and is_full) or monitor.has_interpolated:
            _notify_uneven(trace, is_full, monitor.has_interpolated)
    margins = dict(zip(map(str, predicates), values.T, strict=True))
    return Report(judgement, trace.dt, len(times), times, signals, margins)


def _grazes(formula: stl.Formula, trace: Trace) -> bool:
    """Whether a window's edge all but meets a row, which counting steps would leave out."""
    windows = [part.window for part in stl.walk(formula) if isinstance(part, stl.Temporal)]
    edges = (edge for window in windows for edge in (window.low, window.high) if edge < math.inf)
    misses = (abs(math.remainder(edge, trace.dt)) for edge in edges)
    return any(trace.dt * _EXACT < miss <= trace.timeline.slack for miss in misses)


def _notify_uneven(trace: Trace, is_full: bool, has_interpolated: bool) -> None:
    text = "each row is judged at its own stamp."
    if not is_full:
        text = "columns are filled at different rates, so each is judged at its own stamps."
    if has_interpolated:
        text += (
            " A window held no row, so it was judged by linear interpolation between its "
            "neighbours, or by the row before where a signal is discrete."
        )
    notify(f"{trace.path}: {text}")


def jumps(values: Array) -> bool:
    """Whether a signal is like a gear or a set point, which stays put more often than not."""
    known = values[~np.isnan(values)]
    return 2 * int(np.count_nonzero(np.diff(known))) <= len(known) - 1


def judge_table(
    formula: stl.Formula, program: Program, values: Array, robustness: float
) -> Judgement:
    """From samples that are exactly a step apart."""
    cells = new_cells(program)
    verdict, step = replay(program.nodes, cells, values)
    bounds = root_robustness(program, values, WORST), root_robustness(program, values, BEST)
    if verdict == OPEN:
        return _undecided(formula, bounds, step * program.dt)
    reason = describe(program, verdict, step, *blame(program.nodes, cells)[:2])
    when = tidy(step * program.dt)
    return Judgement(str(formula), WORDS[verdict], robustness, bounds, when, reason)


def judge_rows(
    formula: stl.Formula, normal: stl.Formula, monitor: StampedMonitor, times: Array
) -> Judgement:
    """From rows with any stamps. `normal` is the formula in the form that is judged."""
    outcome = monitor.judge(normal)
    if outcome.verdict == OPEN:
        return _undecided(formula, outcome.bounds, times[-1])
    (part, cause), word = monitor.blame(normal, outcome), WORDS[outcome.verdict]
    when = tidy(times[outcome.row])
    reason = f"{part} was {word} at t = {when:.6g} s"
    reason += "" if cause is None else f", when {cause} did not hold"
    return Judgement(str(formula), word, outcome.robustness, outcome.bounds, when, reason)


def _undecided(formula: stl.Formula, bounds: tuple[float, float], end: float) -> Judgement:
    reason = f"the trace ends at t = {end:.6g} s, before the verdict is known"
    return Judgement(str(formula), WORDS[OPEN], None, bounds, None, reason)


def with_parts(formula: stl.Formula, judge: Callable[[stl.Formula], Judgement]) -> Judgement:
    whole = judge(formula)
    if isinstance(formula, stl.And | stl.Or | stl.Implies):
        whole.parts = [with_parts(part, judge) for part in stl.children(formula)]
    return whole


def tidy(seconds: float) -> float:
    return float(f"{seconds:.12g}")
