"""The monitor for rows with any stamps, against the definition and against the table monitor."""

import math

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stlt_gym import Monitor, parse, robustness
from stlt_gym.logic import formula as stl
from stlt_gym.logic.monitor import predicate_values
from stlt_gym.logic.program import VERDICTS
from stlt_gym.logic.rewrite import positive_normal_form
from stlt_gym.logic.stamped import Samples, StampedMonitor, Timeline

ROWS = st.lists(
    st.tuples(st.integers(1, 3), st.integers(-2, 2), st.integers(-2, 2)), min_size=2, max_size=12
)


def formulas(narrowest):
    ends = st.tuples(st.integers(0, 4), st.integers(narrowest, 6))
    windows = ends.map(lambda pair: f"[{pair[0]},{sum(pair)}]") | st.just("")
    shapes = [
        "!({0})",
        "({0}) & ({1})",
        "({0}) | ({1})",
        "F{2}({0})",
        "G{2}({0})",
        "({0}) U{2} ({1})",
    ]
    return st.recursive(
        st.sampled_from(["x > 0", "x >= 0", "y < 1", "x <= y"]),
        lambda inner: st.builds(str.format, st.sampled_from(shapes), inner, inner, windows),
        max_leaves=6,
    ).map(parse)


def judged(formula, times, signals, end=math.inf):
    def samples(predicate):
        values = predicate_values(predicate, signals, 1.0)[:, 0]
        return Samples(values, times >= 0, stl.predicate_function(predicate)[1])

    monitor = StampedMonitor(Timeline(times, 1e-3, 1e-3), samples, end)
    return monitor.judge(positive_normal_form(formula))


def by_definition(formula, times, signals, now):
    def at(part, row=now):
        return by_definition(part, times, signals, row)

    if isinstance(formula, stl.Comparison):
        return robustness(formula, {name: [values[now]] for name, values in signals.items()})
    if isinstance(formula, stl.Not):
        return -at(formula.child)
    if isinstance(formula, stl.And | stl.Or):
        return (min if isinstance(formula, stl.And) else max)(map(at, formula.parts))
    inside = [
        k
        for k, t in enumerate(times)
        if formula.window.low <= t - times[now] <= formula.window.high
    ]
    if isinstance(formula, stl.Always):
        return min((at(formula.child, k) for k in inside), default=math.inf)
    if isinstance(formula, stl.Eventually):
        return max((at(formula.child, k) for k in inside), default=-math.inf)
    held = (
        min(at(formula.right, k), *(at(formula.left, j) for j in range(now, k + 1))) for k in inside
    )
    return max(held, default=-math.inf)


@settings(max_examples=300)
@given(formulas(narrowest=2), ROWS)
def test_uneven_rows_are_judged_by_the_definition(formula, rows):
    steps, x, y = np.array(rows, float).T
    times, signals = steps.cumsum() - steps[0], {"x": x, "y": y}
    expected = by_definition(formula, times, signals, 0)
    outcome = judged(formula, times, signals, times[-1])
    assert outcome.robustness == outcome.bounds[0] == outcome.bounds[1] == expected
    assert outcome.verdict * expected >= 0 != outcome.verdict


@settings(max_examples=400)
@given(formulas(narrowest=0), ROWS, st.booleans())
def test_on_even_rows_it_is_the_online_monitor(formula, rows, is_cut):
    _, x, y = np.array(rows, float).T
    end = len(rows) - 1 if is_cut else None
    monitor = Monitor(formula, 1, end)
    verdicts = [monitor.update({"x": a, "y": b}) for a, b in zip(x, y, strict=True)]
    outcome = judged(formula, np.arange(len(rows), dtype=float), {"x": x, "y": y}, end or math.inf)
    assert (VERDICTS[outcome.verdict], outcome.bounds) == (monitor.verdict, monitor.bounds)
    # Only the table sees ahead that a nested window will open after the cut.
    assert is_cut or outcome.row == min(verdicts.count("pending"), len(rows) - 1)
    assert outcome.robustness == robustness(formula, {"x": x, "y": y})
