"""Each planner alone, against closed forms; and what they promise together."""

import copy
import functools
import math
import random
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import textbook
from helpers import ROOT, box, disc, make, planar
from judge import Task

from stlt_agents import CBFAgent, SafetyFilter, Shield
from stlt_agents.certified.first_plan import FirstPlans
from stlt_agents.checker.store import Store
from stlt_agents.decision import new_estimate
from stlt_agents.planners.kinodynamic.cost_to_go import new_cost_to_go, steps_from
from stlt_agents.planners.kinodynamic.planner import grow_tree
from stlt_agents.planners.kinodynamic.progression import FIRST, NONE, list_operators, progress
from stlt_agents.planners.optimiser.planner import economise, guess, optimise
from stlt_agents.planners.plans import Examiner
from stlt_agents.planners.request import Style
from stlt_agents.planners.routes.planner import follow_routes, recede
from stlt_agents.planners.search import find_witness
from stlt_agents.planners.shortfall import Dice
from stlt_gym import Mission, PlanError, StltError
from stlt_gym.compiled import kernel

WALLED = planar("F[0,12] b & G[0,12] !wall", start={"x": 4, "y": 1})


def posed(source, **changes):
    """A request to a planner that has never been used."""
    mission = Mission(source)
    plans = FirstPlans(mission, "exact", 0.0)
    return replace(plans.request_at(mission.start[:, 0].copy()), **{"budget": 1e6} | changes)


def is_satisfied(source, path):
    task = Task(source)
    inputs = task.to_inputs(path.actions[: task.steps])
    return task.judge(task.replay(task.start, inputs), inputs).is_satisfied


def line(rates, formula, dt=0.05, **keys):
    start = dict.fromkeys(rates, 0)
    return {"dynamics": {"ode": rates}, "inputs": {"u": [-1, 1]}, "formula": formula} | {
        "start": start,
        "dt": dt,
        **keys,
    }


PLANNERS = {
    "routes": follow_routes,
    "optimiser": lambda request: optimise(replace(request, warm=guess(request, 1))),
    "tree": grow_tree,
    "together": lambda request: find_witness(request).plan.witness,
}


@pytest.mark.parametrize("name", PLANNERS)
def test_a_request_has_one_answer_whatever_came_before(name):
    path = ROOT / "tests" / "missions" / "door_puzzle.yaml"
    fresh, used = posed(path, seed=3), posed(path, seed=3)
    for other in PLANNERS.values():
        other(replace(used, seed=4, state=used.state + 0.1, style=Style(room=0.05)))
    before = copy.deepcopy((used.state, used.past, used.layout.outlines))
    assert np.array_equal(PLANNERS[name](fresh).actions, PLANNERS[name](used).actions)
    assert all(map(np.array_equal, before, (used.state, used.past, used.layout.outlines)))


@pytest.mark.parametrize(
    ("rates", "least"),
    [({"x": "u"}, lambda d, t: d**2 / t), ({"x": "v", "v": "u"}, lambda d, t: 3 * d**2 / t**3)],
)
def test_the_optimiser_reaches_the_least_effort(rates, least):
    request = posed(line(rates, "F[4,4] x > 2", bounds={"x": [-1, 5]}))
    rough = guess(request, 1)
    polished = economise(replace(request, warm=optimise(replace(request, warm=rough))))
    assert polished.is_promising
    assert 2 < polished.states[-1, 0] < 2.2
    effort = 0.05 * (polished.actions[:-1] ** 2).sum()
    assert effort == pytest.approx(least(polished.states[-1, 0], 4), rel=0.01)


@pytest.mark.parametrize(("distance", "is_near"), [(7.8, True), (8.1, False)])
def test_the_optimiser_uses_the_inputs_up_to_their_limit(distance, is_near):
    request = posed(line({"x": "v", "v": "u"}, f"F[4,4] x > {distance}", bounds={"x": [-1, 9]}))
    path = optimise(replace(request, warm=guess(request, 0)))
    assert path.is_promising == is_near  # full throttle covers t^2 / 2
    assert np.abs(path.actions).max() <= 1
    assert is_near or path.states[-1, 0] == pytest.approx(8, abs=1e-3)


def test_gains_far_from_the_end_are_those_of_the_algebraic_riccati_equation():
    request = posed(line({"x": "v", "v": "x + u"}, "G[0,20] x < 1", bounds={"x": [-2, 2]}))
    examiner, weights = Examiner(request), (3.0, 0.5, 2.0)
    plan = examiner.add_gains(examiner.draft(guess(request, 0), Style()), (*weights, 0))
    step = scipy.linalg.expm(0.05 * np.array([[0, 1, 0], [1, 0, 1], [0, 0, 0]]))
    A, B, R = step[:2, :2], step[:2, 2:], np.diag(weights[2:])
    P = scipy.linalg.solve_discrete_are(A, B, np.diag(weights[:2]), R)
    expected = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    assert plan.witness.gains[0] == pytest.approx(expected, rel=1e-4)


def around(radius):
    """The shortest way from 4 before a disc's centre to 4 behind it: two tangents and an arc."""
    return 2 * math.sqrt(16 - radius**2) + radius * (math.pi - 2 * math.acos(radius / 4))


@pytest.mark.parametrize("radius", [0.5, 1.5, 2.5])
def test_a_route_round_a_disc_is_nearly_the_shortest(radius):
    regions = {"goal": disc(9, 5, 0.1), "post": disc(5, 5, radius)}
    source = planar("F[0,20] goal & G[0,20] !post", regions=regions, start={"x": 1, "y": 5})
    path = follow_routes(request := posed(source))
    assert is_satisfied(source, path)
    length = np.linalg.norm(np.diff(path.states, axis=0), axis=1).sum()
    assert around(radius) - 0.1 < length < 1.06 * around(radius + request.layout.clearances[0])


@kernel
def look_up(worlds, grids, steps, state):
    return steps_from(worlds[0], grids[0], steps, state)


def test_the_cost_to_go_is_the_way_round():
    regions = {"goal": disc(9, 5, 0.1), "post": disc(5, 5, 3)}
    request = posed(planar("F[0,20] goal & G[0,20] !post", regions=regions))
    guide = new_cost_to_go(request.layout, request.parameters)
    steps = look_up(request.worlds, guide.grids, guide.steps, np.array([1.0, 5.0]))
    assert 0.1 * steps == pytest.approx(around(3), rel=0.1)  # eight directions err by up to 8%


@pytest.mark.parametrize(("share", "is_enough"), [(1.15, True), (0.95, False)])
def test_the_tree_comes_near_to_the_least_time(share, is_enough):
    seconds = round(share * (2 * math.sqrt(4 + 0.1**2 / 2) - 0.1), 1)  # bang, then bang
    source = line({"x": "v", "v": "u"}, f"F[0,{seconds}](x > 4 & abs(v) < 0.1)")
    path = grow_tree(posed(source | {"bounds": {"x": [-1, 6], "v": [-3, 3]}}))
    assert path.is_promising == is_satisfied(source, path) == is_enough


def test_the_tree_goes_on_from_what_the_past_has_done():
    source = planar("F[0,4] a & F[0,12] b & G[0,12] !wall")
    mission = Mission(source)
    plans = FirstPlans(mission, "exact", 0.0)
    for speed, has_been in ((1, True), (0.3, False)):
        trail = np.c_[1 + speed * np.arange(41) / 10, np.ones(41)]
        store, (estimate, scene) = Store(mission, "exact", 0.0, 1), new_estimate(mission, 1)
        store.forget(0, is_own_plant=False)
        for step, state in enumerate(trail):
            estimate.steps[0], estimate.inputs[0] = step, [speed, 0.0]
            estimate.samples[0] = estimate.states[0] = state
            store.review(estimate, scene, 0)
        past = store.held.pasts[0]
        request = replace(plans.request_at(trail[-1]), step=40, past=past, budget=1e6)
        assert grow_tree(request).is_promising == has_been


@kernel
def is_ever_finished(operators, truths, pending, is_met, dice):
    for now in range(len(truths)):
        is_left = False
        for index in range(len(operators)):
            is_met[index] = truths[now, index]
        dice[0].state = dice[0].state * 16807 % 2147483647
        is_eager = dice[0].state % 4 > 0
        if not progress(operators, pending, is_met, now, len(truths) - 1, is_eager, dice[0]):
            return False
        for slot in range(len(pending)):
            is_left |= pending[slot, FIRST] != NONE
        if not is_left:
            return True
    return False


def finishes(seed):
    """Whether a random formula holds on a random trace, and whether some draws finish it."""
    rng = np.random.default_rng(seed)
    formula = textbook.random_formula(random.Random(seed), 3, unbounded=False)
    source = {"dynamics": {"next": {"x": "u", "y": "w"}}, "inputs": dict.fromkeys("uw", [-2, 2])}
    source |= {"formula": textbook.text(formula), "start": {"x": 0, "y": 0}, "dt": 1}
    layout = posed(source).layout
    states = rng.normal(size=(layout.mission.steps + 1, 2))
    operators, clauses = list_operators(layout.specification)
    is_inside = layout.depths(states, np.zeros(0)) > 0
    sets = [is_inside[:, clauses[own["begin"] : own["end"]]].all(axis=1) for own in operators]
    truths, dice = np.transpose(sets) & ~operators["is_empty"], np.ones(1, Dice.dtype)
    pendings = np.full((200, (operators["slot"] != NONE).sum(), 2), NONE)
    attempt = functools.partial(is_ever_finished, operators, np.ascontiguousarray(truths))
    is_finished = any(attempt(own, np.zeros(len(operators), bool), dice) for own in pendings)
    signals = dict(zip("xy", states.T, strict=True))
    return textbook.verdict(formula, signals, len(states) - 1) == "satisfied", is_finished


def test_progression_finishes_only_what_holds_and_nearly_all_of_it():
    holds, is_finished = np.transpose([finishes(seed) for seed in range(200)])
    assert not (is_finished & ~holds).any()
    assert 50 < holds.sum() < 150
    assert is_finished.sum() > 0.9 * holds.sum()


def test_a_receding_horizon_finds_a_long_patrol():
    source = planar("G[0,100](F[0,18] a & F[0,18] b) & G[0,118] !wall", dt=0.2)
    path = recede(posed(source))
    assert path.is_promising
    assert is_satisfied(source, path)


def test_a_battery_does_not_turn_the_routes_off():
    rates = {"x": "vx", "y": "vy", "charge": "-0.01 - 0.02*(vx^2 + vy^2)"}
    source = WALLED | {"dynamics": {"ode": rates}, "start": WALLED["start"] | {"charge": 1}}
    assert is_satisfied(source, follow_routes(posed(source)))


@pytest.mark.parametrize("seed", range(10))
def test_the_broad_phase_never_overstates_a_depth(seed):
    rng = np.random.default_rng(seed)
    (x, y), (wide, high) = rng.uniform(2, 8, 2).tolist(), rng.uniform(0.1, 2, 2).tolist()
    corners = [[x, y], [x + wide, y], [x, y - high]]
    regions = {"a": disc(x, y, wide), "b": box(x=[x, x + wide], y=[y - high, y])}
    regions |= {"c": {"shape": "polygon", "vertices": corners}, "d": f"hypot(x - {x}, y - 1) < 2"}
    far = f"hypot(x - y, y - {y}) > {high} & {wide} < hypot(x - 1, y - 2)"
    mission = Mission(planar(f"G[0,1](!a & !b & !c & !d & {far})", regions=regions))
    layout = FirstPlans(mission, "exact", 0.0).layout
    states = rng.uniform(-5, 15, (200, 2))
    slots, world = np.c_[np.zeros(200), states], layout.specification.worlds[0]
    for depths, own in zip(layout.depths(states, np.zeros(0)).T, world["predicates"], strict=False):
        assert own["count"] == 2
        for first, second, center, radius in own["separators"][:2].tolist():
            assert (
                np.abs(slots[:, first] - slots[:, second] - center) - radius <= depths + 1e-9
            ).all()


def test_planning_time_is_the_users_to_choose():
    path = ROOT / "tests" / "missions" / "hard" / "cstr_unstable.yaml"
    with pytest.raises(PlanError, match="planning_time above 0.001 s"):
        SafetyFilter(make(path), planning_time=0.001).reset()
    assert SafetyFilter(make(path), planning_time=20).reset()[1]["certified"]
    for bad in (0, -1, math.inf, math.nan, "long"):
        for build in (lambda **o: CBFAgent(make(path), **o), functools.partial(Shield, path)):
            with pytest.raises(StltError, match="planning_time"):
                build(planning_time=bad)
