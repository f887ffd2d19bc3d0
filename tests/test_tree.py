"""The paper's own numbers: Example 1 and Section IV.A."""

import random

import numpy as np
import pytest
import textbook
from helpers import make

from stlt_agents.controller import controller_for
from stlt_gym import Mission, parse, robustness
from stlt_gym.logic.rewrite import desired_form, paper_form
from stlt_gym.tree.live import Tree
from stlt_gym.tree.sets import TreeSets
from stlt_gym.tree.structure import Structure
from stlt_gym.tree.timing import TimeCoding

EXAMPLE = Mission("paper_example_single_integrator")
TREE = Tree(EXAMPLE).desired
X = TREE.nodes


def test_desired_form_paths_fragments_and_branches():
    assert TREE.formula == parse("F[0,15] G[2,10] mu1 | F[0,15](G[0,10] mu2 & F[5,10] mu3)")
    assert [" ".join(map(str, path)) for path in TREE.complete_paths()] == [
        "X0 | X1 F[0,15] X3 G[2,10] X5",
        "X0 | X2 F[0,15] X4 & X6 G[0,10] X8",
        "X0 | X2 F[0,15] X4 & X7 F[5,10] X9",
    ]
    assert [fragment.node.index for fragment in TREE.fragments()] == [3, 5, 4, 8, 9]
    assert [len(TREE.complete_paths(top)) for top in TREE.branches] == [1, 2]


def test_the_exact_tree_leaves_until_and_or_in_place():
    tree = Tree(EXAMPLE)
    assert [str(node.child) for node in tree.nodes if node.child] == [
        "F[0,15]",
        "|",
        "G[2,10]",
        "U[5,10]",
    ]


def test_radii():
    sets = TreeSets(EXAMPLE)
    discs = {index: sets.disc(sets.of(X[index])) for index in (1, 2, 3, 4, 5, 8, 9)}
    assert {index: (*disc.center, disc.radius) for index, disc in discs.items()} == {
        1: (-4, -4, 18),
        2: (4, 0, 19),
        3: (-4, -4, 3),
        4: (4, 0, 4),
        5: (-4, -4, 1),
        8: (4, 0, 4),
        9: (1, -4, 2),
    }
    assert sets.depth(sets.of(X[0]), np.array([[-22.0, -4], [23, 0], [24, 0]])) == pytest.approx(
        [0, 0, -1]
    )


def test_a_box_grows_into_a_rounded_box():
    mission = Mission("paper_complex_single_integrator", formula="F[0,2] mu5")
    sets = TreeSets(mission)
    points = np.array([[-0.5, -1.5], [-2.5 + 1.2, -1 + 1.6]])
    assert sets.depth(sets.of(Tree(mission).root), points) == pytest.approx([0, 0])


def test_start_intervals_durations_and_time_domains():
    coding = TimeCoding(TREE)
    assert [coding.start[node] for node in X] == [
        *[(0, 0)] * 3,
        (0, 15),
        (0, 15),
        (2, 17),
        *[(0, 15)] * 3,
        (5, 25),
    ]
    assert [coding.duration[fragment.node] for fragment in TREE.fragments()] == [0, 8, 0, 10, 0]
    assert list(map(coding.time_domain, TREE.fragments())) == [
        (0, 15),
        (2, 25),
        (0, 15),
        (0, 25),
        (5, 25),
    ]


def test_the_update_at_five_seconds():
    coding = TimeCoding(TREE)
    assert coding.update(5, [X[9]]) == []  # its parent is not fixed yet
    assert coding.update(5, [X[4]]) == [X[4]]
    assert [coding.start[X[i]] for i in (4, 6, 7, 8, 9, 3)] == [*[(5, 5)] * 4, (10, 15), (0, 15)]
    assert coding.update(9, [X[9]]) == []


def barriers_of(branch, start=None):
    env = make(EXAMPLE)
    env.reset(options={"state": start})
    controller = controller_for(env, "paper", {"branch": branch, "margin": 0}, is_filter=True)
    controller.begin(0)
    return controller.filter.runs[0]


def test_the_five_barriers():
    points = np.random.default_rng(0).uniform(-10, 10, (50, 2))
    x, y = points.T
    first, second = barriers_of(0), barriers_of(1)
    for t in (0, 2, 7.5, 15, 16, 17, 21, 25):
        b1, b2, b3, b4, b5 = np.hstack([first.values(points, t), second.values(points, t)]).T
        if t <= 15:
            assert b1 == pytest.approx((18 - t) ** 2 - (x + 4) ** 2 - (y + 4) ** 2)
            assert b3 == pytest.approx((19 - t) ** 2 - (x - 4) ** 2 - y**2)
        assert b2 == pytest.approx((18 - t if t <= 17 else 1) ** 2 - (x + 4) ** 2 - (y + 4) ** 2)
        assert b4 == pytest.approx((19 - t if t <= 15 else 4) ** 2 - (x - 4) ** 2 - y**2)
        assert b5 == pytest.approx((27 - t) ** 2 - (x - 1) ** 2 - (y + 4) ** 2)


def test_an_event_shifts_the_barriers_in_time():
    points = np.random.default_rng(0).uniform(-10, 10, (20, 2))
    before, after = barriers_of(1), barriers_of(1, [4, 0])
    after.step(5.0, True)
    assert after.values(points, 7) == pytest.approx(before.values(points, 7 + 15 - 5))


def holds_on(signals):
    return lambda leaf: np.array(
        [
            robustness(leaf, {k: v[i:] for k, v in signals.items()}) >= 0
            for i in range(len(signals["x"]))
        ]
    )


def test_paths_share_their_shifts():
    x = np.interp(np.arange(29) / 2, [0, 2, 3.5, 8, 14], [0.5, 0.5, -1, 3.5, 3.5])
    a, b = "(min(x, 1 - x) >= 0)", "(min(x - 3, 4 - x) >= 0)"
    holds = holds_on({"x": x})
    assert Structure(parse(f"F[0,10] G[0,2] {a}")).satisfied_by(holds, 0.5)
    assert Structure(parse(f"F[0,10] F[3,4] {b}")).satisfied_by(holds, 0.5)
    both = parse(f"F[0,10](G[0,2] {a} & F[3,4] {b})")
    assert not Structure(both).satisfied_by(holds, 0.5)
    assert robustness(both, {"x": x}, 0.5) == pytest.approx(-0.5)


def test_the_tree_means_the_rewritten_formula():
    rng, seen = random.Random(3), set()
    for _ in range(200):
        formula = parse(textbook.text(textbook.random_formula(rng, 3, unbounded=False)))
        signals = {
            name: np.repeat([rng.choice([-1.5, -0.5, 0.5, 1.5]) for _ in range(8)], 3)
            for name in "xy"
        }
        verdict = Structure(desired_form(formula)).satisfied_by(holds_on(signals), 1)
        assert verdict == (robustness(paper_form(formula), signals) > 0), formula
        seen.add(verdict)
    assert seen == {True, False}
