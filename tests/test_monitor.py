import copy
import json
import math
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
import textbook

from stlt_gym import FormulaError, Monitor, StltError, TraceError, robustness

CASES = json.loads((Path(__file__).parent / "monitor_cases.json").read_text())


def samples(signals):
    return [dict(zip(signals, row, strict=True)) for row in zip(*signals.values(), strict=True)]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["kind"])
def test_reported_cases(case):
    assert robustness(case["formula"], case["signals"], case["dt"]) == pytest.approx(
        case["robustness"]
    )
    if "verdicts" in case:
        monitor = Monitor(case["formula"], case["dt"])
        assert [monitor.update(s) for s in samples(case["signals"])] == case["verdicts"]


@pytest.mark.parametrize("seed", range(4))
def test_online_offline_and_textbook_agree_on_random_formulas(seed):
    rng = random.Random(seed)
    for _ in range(600):
        formula, end = textbook.random_formula(rng, 3), rng.randint(1, 12)
        text = textbook.text(formula)
        signals = {name: [rng.randint(-2, 2) for _ in range(end + 1)] for name in "xy"}
        assert robustness(text, signals) == textbook.judge(formula, signals, end)[0], text
        monitor, verdicts = Monitor(text, horizon=end), []
        for known, sample in enumerate(samples(signals), 1):
            verdicts.append(monitor.update(sample))
            assert verdicts[-1] == textbook.verdict(formula, signals, end, known), text
            assert monitor.bounds == textbook.judge(formula, signals, end, known), text
        decided = [verdict for verdict in verdicts if verdict != "pending"]
        assert len(set(decided)) == 1
        assert verdicts[-len(decided) :] == decided
        assert decided[0] in monitor.reason


def test_an_open_ended_monitor_agrees_with_the_textbook_as_its_tables_grow(monkeypatch):
    monkeypatch.setattr("stlt_gym.logic.monitor._FIRST_CAPACITY", 1)
    rng = random.Random(7)
    for _ in range(400):
        formula = textbook.random_formula(rng, 3, unbounded=False)
        text = textbook.text(formula)
        if "true" in text or "false" in text:
            continue
        signals = {name: [rng.randint(-2, 2) for _ in range(24)] for name in "xy"}
        monitor = Monitor(text)
        for known, sample in enumerate(samples(signals), 1):
            assert monitor.update(sample) == textbook.verdict(formula, signals, 50, known), text
            assert monitor.bounds == textbook.judge(formula, signals, 50, known), text


def test_a_response_is_watched_without_end():
    monitor = Monitor("G(request -> F[0,3] grant)")
    for step in range(10_000):
        assert monitor.update({"request": step % 4 == 0, "grant": step % 4 == 3}) == "pending"
    verdicts = [monitor.update({"request": True, "grant": False}) for _ in range(4)]
    assert verdicts == ["pending"] * 3 + ["violated"]
    assert "t = 10003 s" in monitor.reason


def test_strict_and_weak_comparisons_differ_at_zero():
    assert Monitor("x >= 1").update({"x": 1}) == "satisfied"
    assert Monitor("x > 1").update({"x": 1}) == "violated"
    assert Monitor("!(x > 1)").update({"x": 1}) == "satisfied"


def test_windows_hold_the_samples_inside_them():
    x = [0, 0, 0, 5, 9]
    assert robustness("F[0,0.3] x > 0", {"x": x}, dt=0.1) == 5
    assert robustness("G[0.25,0.45] x > 0", {"x": x}, dt=0.1) == 5
    assert robustness("F[9,10] x > 0", {"x": x}) == -math.inf
    with pytest.raises(FormulaError, match="holds no sample"):
        robustness("F[0.31,0.39] x > 0", {"x": x}, dt=0.1)


def test_the_reason_names_the_deciding_part():
    monitor = Monitor("F[0,9] goal & G[0,9](!wall & !lava)")
    monitor.update({"goal": 0, "wall": 0, "lava": 0})
    assert monitor.reason is None
    monitor.update({"goal": 0, "wall": 0, "lava": 1})
    assert (
        monitor.reason == "G[0,9](!wall & !lava) was violated at t = 1 s, when !lava did not hold"
    )


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ({"sped": 1, "y": 1}, "Did you mean 'sped'"),
        ({"speed": math.nan, "y": 1}, "'speed' is NaN at t = 1 s"),
        ({"speed": 1, "y": 0}, "division by zero"),
        ({"speed": "fast", "y": 1}, "one number"),
    ],
)
def test_a_refused_sample_changes_nothing(sample, message):
    monitor = Monitor("G[0,1] speed / y > 0")
    monitor.update({"speed": 1, "y": 1})
    with pytest.raises(TraceError, match=message):
        monitor.update(sample)
    assert monitor.update({"speed": 3, "y": 1}) == "satisfied"
    assert monitor.bounds == (1, 1)


@pytest.mark.parametrize(
    ("signals", "dt", "message"),
    [
        ({"x": [1, 2], "y": [1]}, 1, "equally long"),
        ({"x": [], "y": []}, 1, "not empty"),
        ({"x": [1, np.nan], "y": [1, 1]}, 1, "'x' is NaN at t = 1 s"),
        ({"x": [1]}, 1, "reads 'y'"),
        ({"x": [1], "y": [1]}, 0, "dt must be"),
    ],
)
def test_bad_signals_are_named(signals, dt, message):
    with pytest.raises(StltError, match=message):
        robustness("G x > y", signals, dt)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_goes_its_own_way(clone):
    monitor = Monitor("F[0,1] x > 1")
    monitor.update({"x": 0})
    assert clone(monitor).update({"x": 2}) == "satisfied"
    assert monitor.update({"x": 0}) == "violated"
