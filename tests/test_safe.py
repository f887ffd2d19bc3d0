"""If `safe` is true, the rules and the bounds are kept, whatever the policy, others and wind do."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import box, make, planar, run, team
from hypothesis import example, given, settings
from hypothesis import strategies as st
from others import ENDLESS, WIND, crowd
from scipy.integrate import solve_ivp

from stlt_agents import CBFAgent, SafetyFilter, Shield
from stlt_agents.checker.reach import enclose_reach
from stlt_agents.checker.tail import responses
from stlt_gym import Mission, PlanError
from stlt_gym.compiled import kernel
from stlt_gym.systems.enclosure import Sweep
from stlt_gym.systems.world import copy_worlds

PARTS = 10  # instants in a step, at each of which the others choose anew


@settings(max_examples=6)
@given(st.integers(0, 10**6))
@example(0)
def test_greedy_walkers_and_a_greedy_policy_never_meet_in_motion(seed):
    rng, h = np.random.default_rng(seed), 0.1 / PARTS
    shield, walkers = Shield(crowd(2), audit=True), rng.uniform([4, 2], [7, 6], (2, 2))
    place, speed, closest = np.array([1.0, 4.0]), np.zeros(2), np.inf
    shield.reset(np.r_[place, speed, walkers.ravel()])
    for step in range(60):
        nearest = walkers[np.linalg.norm(walkers - place, axis=1).argmin()]
        push = shield.filter(2 * np.sign(nearest - place))
        flees = step // 10 % 3 == 2  # or the robot would never move again
        for _ in range(PARTS):
            walkers = walkers + h * 0.6 * np.sign(place - walkers) * (-1 if flees else 1)
            place, speed = place + h * speed + h * h / 2 * push, speed + h * push
            if np.linalg.norm(speed) >= 0.05:
                closest = min(closest, np.linalg.norm(walkers - place, axis=1).min())
        shield.observe(np.r_[place, speed, walkers.ravel()])
        assert shield.safe
    assert 0.6 < closest < 1.0


@pytest.mark.parametrize("brakes_at", [0, 40, 80])
def test_the_gap_is_kept_when_the_leader_brakes_and_no_wider_than_it_must_be(brakes_at):
    shield, (x, v, lead, pace), h = Shield("following", audit=True), (0, 15, 60, 15), 0.1 / PARTS
    shield.reset([x, v, lead, pace])
    for step in range(200):
        (a,) = shield.filter([2.0])
        for _ in range(PARTS):
            b = max(-4, -pace / h) if step >= brakes_at else 0
            x, v = x + h * v + h * h / 2 * a, v + h * a
            lead, pace = lead + h * pace + h * h / 2 * b, pace + h * b
            assert lead - x > 2
        shield.observe([x, v, lead, pace])
        assert shield.safe
    assert lead - x < 2.5


def test_an_other_that_leaves_its_limits_is_a_breach():
    shield = Shield("following")
    shield.reset([0, 10, 60, 10])
    shield.filter([0.0])
    shield.observe([1, 10, 61, 9])  # it braked at 10, and may at 4
    assert shield.breach == {"state": "lead.v", "excess": pytest.approx(6, abs=0.01)}
    assert not shield.safe
    shield.filter([0.0])
    shield.observe([2, 10, 61.9, 9])
    assert shield.safe
    assert not shield.certified


def test_a_rule_that_no_one_could_keep_against_a_chaser_shows_the_remedy():
    source = crowd(1) | {"formula": "F[0,40] goal & G[0,40] clear"}
    with pytest.raises(PlanError, match="keep clear, or stand still"):
        SafetyFilter(make(source)).reset(seed=0)
    assert not SafetyFilter(make(source), best_effort=True).reset(seed=0)[1]["safe"]
    brief = source | {"formula": "G[0,1] clear"}  # it is too far off to get there in time
    assert all(info["certified"] for info in run(SafetyFilter(make(brief)), np.zeros((10, 2))))


@pytest.mark.parametrize("name", ["crowd", "following"])
def test_the_agent_and_the_filter_reach_the_goal_among_others(name):
    env, rng = make(name), np.random.default_rng(0)
    assert run(env, agent := CBFAgent(env))[-1]["is_success"]
    assert agent.info["safe"]
    infos = run(SafetyFilter(env), lambda *_: rng.uniform(-1, 1, env.action_space.shape))
    assert infos[-1]["is_success"]
    assert all(info["safe"] for info in infos)
    assert not infos[0]["certified"]


def test_the_vector_filter_equals_single_ones_and_a_copy_goes_on_alike():
    many = SafetyFilter(gym.make_vec("stlt_gym/Crowd-v0", 2))
    ones = [SafetyFilter(make("crowd")) for _ in range(2)]
    many.reset(seed=5)
    for seed, env in enumerate(ones):
        env.reset(seed=5 + seed)
    for step in range(60):
        ones[1] = pickle.loads(pickle.dumps(copy.deepcopy(ones[1]))) if step == 30 else ones[1]
        infos = many.step(np.tile([1.0, 0.1], (2, 1)))[4]
        assert infos["safe"].all()
        expected = [env.step(np.array([1.0, 0.1]))[4]["state"] for env in ones]
        assert np.array_equal(infos["state"], expected)


def test_a_team_keeps_behind_a_slow_one():
    other = {"dynamics": {"ode": {"x": "u"}}, "inputs": {"u": [0.1, 0.3]}, "start": {"x": 2}}
    source = team("G[0,8](all.x < pacer.x) & F[0,8] red.x > 2.1", others={"pacer": other})
    infos = run(SafetyFilter(make(source)), np.tile([1.0, 0, 1, 0], (80, 1)))
    assert infos[-1]["is_success"]
    assert infos[-1]["state"][-1] - 0.1 < infos[-1]["state"][2] < infos[-1]["state"][-1]


@pytest.mark.parametrize(
    "gust", [lambda *_: 1, lambda _, v: np.sign(v), lambda k, _: (-1) ** (k // 7)]
)
def test_a_rule_with_no_end_in_the_worst_wind(gust):
    shield, x, v, furthest = Shield(ENDLESS, audit=True), 0.0, 0.0, 0.0
    shield.reset([x, v])
    for step in range(1500):
        (u,) = shield.filter([1.0])
        x, v = x + 0.1 * v + 0.005 * u, v + 0.1 * (u + WIND * gust(step, v))
        assert shield.observe([x, v]) == "pending"
        assert shield.certified
        furthest = max(furthest, x)
    assert 2.8 < furthest < 3


def test_the_responses_are_a_geometric_series():
    _, sums, *peaks = responses(np.eye(1), np.array([[0.1]]), np.array([[-0.05]]))
    assert sums == pytest.approx(np.outer([1, 0.05], [1, 0.1]) / 0.005, rel=1e-9)
    exact = 0.995 ** np.array([0, *2 ** np.arange(9)])
    assert (exact <= np.array(peaks)[:, 0, 0]).all() and (
        np.array(peaks)[:, 0, 0] < exact + 0.1
    ).all()
    assert responses(np.eye(1), np.eye(1), np.zeros((1, 1))) is None


def test_a_car_that_cannot_reverse_stands_at_a_wall():
    source = ENDLESS | {"disturbance": 0, "inputs": {"u": [-4, 2]}, "bounds": {"v": [0, 30]}}
    env = SafetyFilter(make(source), audit=True)
    env.reset(seed=0)
    for _ in range(500):
        info = env.step(np.ones(1))[4]
        assert info["safe"]
    assert info["state"] == pytest.approx([3, 0], abs=0.05)


def test_a_wind_that_is_stronger_than_the_inputs_is_refused():
    with pytest.raises(PlanError, match="keep the rules"):
        Shield(ENDLESS | {"disturbance": {"v": 1.01}}).reset([0, 0])


@pytest.mark.parametrize(
    "changes",
    [
        {"formula": "G nowhere", "regions": {"nowhere": "false"}},
        {"dynamics": {"ode": {"x": "v + 1e-9*t", "v": "u"}}},
    ],
)
def test_what_cannot_be_proved_for_good_is_not_safe(changes):
    shield = Shield(ENDLESS | changes, best_effort=True)
    shield.reset([0, 0])
    assert shield.filter([0.5]) == 0.5
    assert not shield.safe


def test_a_robot_that_cannot_undo_a_push_sideways_is_refused():
    with pytest.raises(PlanError, match="keep the rules"):
        Shield(planar("G !wall", "unicycle", disturbance={"y": 0.01})).reset([1, 1, 0])


@pytest.mark.parametrize("system", ["single_integrator", "unicycle", "double_integrator"])
def test_an_endless_episode_ends_by_its_time_limit(system):
    env = SafetyFilter(make(planar("F[0,6] a & G !wall", system), max_episode_steps=400))
    rng, (_, info) = np.random.default_rng(0), env.reset(seed=0)
    for step in range(400):
        assert info["safe"]
        _, _, terminated, truncated, info = env.step(rng.uniform(-0.5, 1, 2))
        assert (terminated, truncated) == (False, step == 399)
    assert info["certified"]  # since the goal has been met


def test_a_robot_that_slides_along_a_wall_keeps_its_pace():
    source = planar("G y < 2", "double_integrator")
    env, free = SafetyFilter(make(source)), make(source | {"formula": "G y < 9"})
    for own, action in ((env, [0.1, 1]), (free, [0.1, 0])):
        own.reset(seed=0)
        for _ in range(80):
            own.step(np.array(action))
    assert env.unwrapped.state[:2] == pytest.approx([free.unwrapped.state[0], 2], abs=0.05)


@pytest.mark.usefixtures("hasty")
@pytest.mark.parametrize("formula", ["F[0,1] b & G[0,1] x < 3", "F[0,1] x > 0 & G[0,1] x < 3"])
def test_the_shield_keeps_the_rules_after_a_verdict(formula):
    shield = Shield(planar(formula, "double_integrator"), best_effort=True)
    state, verdicts = np.array([1.0, 1, 0, 0]), set()
    shield.reset(state)
    for _ in range(100):
        push = shield.filter([1, 0])
        state = state + 0.1 * np.r_[state[2:] + 0.05 * push, push]
        verdicts.add(shield.observe(state))
        assert shield.safe
        assert state[0] < 3
    assert state[0] > 2.9
    assert ("violated" if "b" in formula else "satisfied") in verdicts


@pytest.mark.usefixtures("hasty")
@pytest.mark.parametrize("formula", ["G !wall", "F[0,20] b & G[0,20] !wall"])
def test_from_a_start_that_breaks_a_rule_it_drives_out(formula):
    shield, state = (
        Shield(planar(formula, "double_integrator"), best_effort=True),
        np.r_[4, 3.3, 0, 0],
    )
    shield.reset(state)
    for _ in range(40):
        assert shield.safe == (state[1] < 3) or state[1] == pytest.approx(3)
        push = shield.filter([0, 0])
        state = state + 0.1 * np.r_[state[2:] + 0.05 * push, push]
        shield.observe(state)
    assert shield.safe


@pytest.mark.usefixtures("hasty")
def test_with_no_witness_at_all_a_harmless_action_passes():
    source = planar(
        "F[0,2] b & G[0,60] !wall", "unicycle", inputs={"v": [0.5, 1], "omega": [-1, 1]}
    )
    env = SafetyFilter(make(source, end_when_lost=False), best_effort=True)
    assert not any(info["filter_intervened"] for info in run(env, np.zeros((20, 2))))


def test_a_wind_too_strong_for_the_goal_leaves_the_rules_safe():
    regions = {"spot": box(x=[2.88, 3.0], y=[0.94, 1.06]), "wall": box(x=[3.1, 5], y=[0, 4])}
    source = planar("F[0,6] G[0,1] spot & G[0,7] !wall", regions=regions, disturbance=0.4)
    with pytest.warns(UserWarning, match="certified"):
        infos = run(SafetyFilter(make(source), planning_time=0.5), np.tile([1.0, 0], (70, 1)))
    assert all(info["safe"] and not info["certified"] for info in infos)
    assert max(info["state"][0] for info in infos) < 3.1


@kernel
def reach_of(worlds, sweeps):
    enclose_reach(worlds[0], worlds[0].robots[0], sweeps[0], True)


MOVERS = {
    "unicycle": (
        {"dynamics": "unicycle", "inputs": {"v": [0.2, 1], "omega": [-1, 0.5]}},
        {"x": 0, "y": 1, "theta": 3},
        lambda s, u: [u[0] * np.cos(s[2]), u[0] * np.sin(s[2]), u[1]],
    ),
    "unstable": (
        {"dynamics": {"ode": {"x": "v", "v": "x - v^3 + a"}}, "inputs": {"a": [-1, 1]}},
        {"x": 0.5, "v": -0.2},
        lambda s, u: [s[1], s[0] - s[1] ** 3 + u[0]],
    ),
}


@pytest.mark.parametrize("name", MOVERS)
@given(st.integers(0, 10**6), st.sampled_from([0.1, 0.5, 3.0]))
def test_an_others_reach_holds_any_path_that_it_takes(name, seed, duration):
    (keys, start, rates), rng = MOVERS[name], np.random.default_rng(seed)
    others = Mission(planar("G !wall", others={"it": keys | {"start": start}})).others
    sweeps, state = np.zeros(1, Sweep.dtype), np.array([*start.values()], float)
    sweep, count = sweeps[0], len(state)
    sweep["start"]["low"][:count] = sweep["start"]["high"][:count] = state
    for side, ends in zip(("low", "high"), others.model.inputs.T, strict=True):
        sweep["inputs"][side][: len(ends)] = ends
    sweep["duration"] = sweep["until"] = duration
    reach_of(copy_worlds(others.worlds), sweeps)
    for _ in range(pieces := int(rng.integers(1, 5))):
        inputs = [rng.choice(span) for span in keys["inputs"].values()]
        path = solve_ivp(
            lambda _, s, u=inputs: rates(s, u), (0, duration / pieces), state, rtol=1e-9
        ).y.T
        assert (sweep["path"]["low"][:count] - 1e-6 <= path).all()
        assert (path <= sweep["path"]["high"][:count] + 1e-6).all()
        state = path[-1]
    assert (sweep["end"]["low"][:count] - 1e-6 <= state).all()
    assert (state <= sweep["end"]["high"][:count] + 1e-6).all()
