"""The flags, on missions that combine features. benchmarks/flags.py runs many more."""

import collections
import math

import flags
import pytest
from combinations import Case
from hypothesis import Phase, given, settings
from hypothesis import strategies as st


def test_no_flag_is_false():
    tags = collections.Counter()

    # A smaller seed is no simpler a mission, so there is nothing to shrink.
    @settings(max_examples=40, phases=[Phase.generate])
    @given(st.integers(0, 2**31))
    def check(seed):
        for outcome in flags.examine(seed, episodes=3):
            assert not outcome.faults, f"python benchmarks/flags.py --replay {outcome.name}"
            tags.update(outcome.tags)

    check()
    least = {"certified": 25, "safe": 45, "pushed": 30, "pushed at the verdict": 6}
    least |= {"safe past the verdict": 10, "satisfied": 10, "can stand": 15}
    least |= dict.fromkeys(["walkers", "lead car", "no end", "delay", "sensor error", "wind"], 3)
    least |= dict.fromkeys(["discrete", "team", "map", "environment", "unicycle", "car"], 3)
    assert not {tag: tags[tag] for tag, count in least.items() if tags[tag] < count}


def straight_run(speed, report, pushes=()):
    """A point that heads for the one wall of a mission, with no filter, and what is said of it."""
    case = next(
        case
        for case in map(Case, range(10_000))
        if case.features == {"single_integrator", "can stand"}
        and [(rule.low, rule.high) for rule in case.rules] == [(0, case.span)]
        and case.span * case.dt > 4
    )
    inputs = speed * (case.robots[0].aims["wall"] - case.first) / 20
    rows = range(case.span + 2)
    states = [case.first + row * case.dt * inputs for row in rows]
    reports = [flags.Report(*report(row, row >= case.span)) for row in rows]
    return case, flags.Run(states, [inputs] * len(rows), reports, list(pushes))


@pytest.mark.parametrize(
    ("speed", "verdict", "certified_until", "safe_until", "pushes", "kinds"),
    [
        (0, "satisfied", math.inf, math.inf, [], []),
        (0, "satisfied", math.inf, 5, [], ["certified, not safe"]),
        (0, "satisfied", 0, 0, [], ["standing still is not safe"]),
        (0, "satisfied", 1, 1, [3], ["push unnoticed"]),
        (0, "violated", 1, 1, [], ["certified, then lost", "wrongly violated"]),
        (0, "pending", 0, 1, [], ["no verdict"]),
        (0.6, "violated", 0, 1, [], ["safe, then broken"]),
        (0.6, "violated", 1, 1, [1], ["push unnoticed"]),
        (
            0.6,
            "satisfied",
            1,
            1,
            [],
            ["certified, formula false", "safe, then broken", "wrongly satisfied"],
        ),
    ],
)
def test_the_judge_sees_each_lie(speed, verdict, certified_until, safe_until, pushes, kinds):
    def report(row, is_over):
        return verdict if is_over else "pending", row < certified_until, row < safe_until, None

    assert {kind for kind, _ in flags.faults_of(*straight_run(speed, report, pushes))} == {*kinds}
