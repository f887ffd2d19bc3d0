import math

import numpy as np
import pytest
from helpers import judged, load, make, noise, planar, run, still

from stlt_agents import CBFAgent, SafetyFilter
from stlt_agents.paper.program import QuadraticProgram
from stlt_gym import PlanError, StltError


def fly(mission, start, **options):
    env = make(mission, semantics="paper")
    return run(env, CBFAgent(env, "paper", **options), start=start)


@pytest.mark.parametrize("branch", [0, 1])
@pytest.mark.parametrize("start", [(-6, 2), (-2, 3.5), (-6, 2, 0), (-2, 3.5, math.pi / 2)])
def test_example_one(start, branch):
    mission, _ = load(f"paper_example_{'unicycle' if len(start) == 3 else 'single_integrator'}")
    infos = fly(mission, start, branch=branch)
    assert infos[-1]["is_success"]
    assert judged(mission, infos) > 0
    assert (math.dist(infos[-1]["state"][:2], (-4, -4)) < 1) == (branch == 0)


@pytest.mark.parametrize("start", [(-2, 3.5), (-1.7, 0.5), (-2, 3.5, math.pi / 2), (-1.7, 0.5, 0)])
def test_the_complex_mission(start):
    mission, _ = load(f"paper_complex_{'unicycle' if len(start) == 3 else 'single_integrator'}")
    infos = fly(mission, start)
    assert infos[-1]["is_success"]
    assert judged(mission, infos) > 0


def test_from_afar_only_the_first_branch_is_open():
    mission = load("paper_example_single_integrator")[0] | {
        "bounds": {"x": [-30, 30], "y": [-10, 10]}
    }
    assert judged(mission, fly(mission, (-20, -5), branch=0)) > 0
    assert fly(mission, (-20, -5))[-1]["is_success"]
    with pytest.raises(PlanError, match="outside the tree's set of branch 1"):
        fly(mission, (-20, -5), branch=1)
    with pytest.raises(PlanError, match="outside the tree's root set"):
        fly(mission, (-29, -5))


def test_the_pendulum():
    assert fly("pendulum", None)[-1]["is_success"]


def test_the_filter_holds_a_single_fragment_against_noise():
    env = SafetyFilter(make("paper_example_single_integrator"), "paper", branch=0)
    runs = [run(env, noise(seed)) for seed in range(10)]
    assert all(infos[-1]["is_success"] and not infos[-1]["certified"] for infos in runs)
    assert 0.05 < np.mean([info["filter_intervened"] for info in runs[0]]) < 0.95


def test_an_infeasible_step_is_reported():
    env = SafetyFilter(make(planar("F[6,6] a & F[6,6] b")), "paper")
    infos = run(env, still)
    assert not infos[1]["qp_infeasible"]
    assert infos[-1]["qp_infeasible"]


def test_daqp_agrees_with_cvxpy_and_violates_least():
    rng, outcomes = np.random.default_rng(0), set()
    weights, inputs = np.array([[2, 0.5], [0.5, 1]]), np.array([[-1.0, 1], [-2, 1]])
    fast, reference = (QuadraticProgram(weights, inputs, 3, solver) for solver in ("daqp", "cvxpy"))
    for _ in range(60):
        fast.matrix[:] = reference.matrix[:] = rng.normal(size=(3, 2))
        fast.floor[:] = reference.floor[:] = rng.normal(size=3)
        fast.wanted[:] = reference.wanted[:] = rng.normal(size=2)
        fast.linear[:] = -weights @ fast.wanted
        (solution, feasible), (expected, also) = fast.solve(), reference.solve()
        assert feasible == also
        assert solution == pytest.approx(expected, abs=2e-3)
        others = np.vstack([solution, rng.uniform(*inputs.T, (500, 2))])
        violations = (np.maximum(fast.floor - others @ fast.matrix.T, 0) ** 2).sum(axis=1)
        assert violations[0] <= violations.min() + 1e-4
        outcomes.add(feasible)
    assert outcomes == {True, False}


def test_options_take_effect():
    def path(**options):
        infos = run(SafetyFilter(make(planar("F[0,8] b")), "paper", **options), still)
        return np.array([info["state"] for info in infos[:60]])

    assert path(solver="cvxpy") == pytest.approx(path(), abs=1e-3)
    for options in ({"gain": 5}, {"Q": np.diag([9, 1])}, {"margin": 0}):
        assert np.abs(path(**options) - path()).max() > 0.02


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Q": [[1, 0], [0, -1]]}, "positive definite"),
        ({"gain": [1, 2]}, "one for each"),
        ({"solver": "osqp"}, "solver"),
        ({"margn": 1}, "'margin'"),
        ({"branch": 2}, "no branch 2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(StltError, match=message):
        fly("paper_example_single_integrator", None, **options)
