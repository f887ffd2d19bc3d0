"""`gamma`, and the rich observation."""

import math
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
import textbook
from helpers import box, disc, planar, team
from hypothesis import given, settings
from hypothesis import strategies as st

from stlt_agents.learning.folder import Options
from stlt_gym import Mission, MissionEnv, StltError


def rich(mission, **options):
    return MissionEnv(mission, observation="rich", **options)


def follow(env, observation):
    """Head along the way to the set that is due first. For one robot in the plane."""
    size = 3 + 2 * ("theta" in env.mission.state_names)
    way = observation[-size * (1 + env.mission.task.watched) :][1:size]
    return way if size == 3 else np.array([max(way[2], 0), 2 * math.atan2(way[3], way[2])])


@pytest.mark.parametrize("name", ["patrol", "response", "delivery", "random_goals"])
def test_under_the_trainers_discount_every_success_returns_more_than_every_failure(name):
    options = Options.with_defaults()
    env, returns = MissionEnv(name, **options.environment), {True: [], False: []}
    potential = len(env.mission.state_names) + len(env.mission.model.dynamics.angles) + 1
    # Brisk and slow, and giving up at once, midway or at the last moment.
    for seed, (pace, share) in enumerate(
        (pace, share) for pace in (1, 0.85, 0.7, 0.5, 0.1) for share in (0, 0.2, 0.5, 0.8, 1, 1)
    ):
        observation, rewards = env.reset(seed=seed)[0], []
        first = observation[potential]
        while env.running:
            is_trying = env.steps_made < share * env.mission.steps
            action = pace * follow(env, observation) if is_trying else np.array([1.0, 0.0])
            observation, reward, _, _, info = env.step(action)
            rewards.append(reward)
        discounts = options.gamma ** np.arange(len(rewards))
        verdict = 1 if info["is_success"] else -1
        assert discounts @ rewards == pytest.approx(verdict * discounts[-1] - first, abs=1e-6)
        returns[info["is_success"]].append(discounts @ rewards)
    assert min(map(len, returns.values())) > 1
    assert min(returns[True]) > max(returns[False])


@pytest.mark.parametrize(
    "option",
    [{"gamma": 0}, {"gamma": 1.01}, {"gamma": math.nan}, {"gamma": "1"}, {"observation": "all"}],
)
def test_bad_options_are_named(option):
    with pytest.raises(StltError, match=next(iter(option))):
        MissionEnv(**option)


@pytest.mark.parametrize("name", ["response", "random_goals", "traffic", "swap", "pendulum"])
def test_it_extends_the_basic_observation_alike_in_single_and_vector(name):
    basic, single, rng = MissionEnv(name), rich(name), np.random.default_rng(0)
    vector = gym.make_vec("stlt_gym/Mission-v0", 2, mission=name, observation="rich")
    basic.reset(seed=1), single.reset(seed=1), vector.reset(seed=0)
    for step in range(200):
        single = pickle.loads(pickle.dumps(single)) if step == 7 else single
        action = rng.uniform(-1, 1, basic.action_space.shape)
        short, long = (env.step(action) if env.running else env.reset() for env in (basic, single))
        rows, *_, infos = vector.step(np.array([-action, action]))
        assert long[0] in single.observation_space
        assert (long[0][: len(short[0])] == short[0]).all()
        assert long[1:-1] == short[1:-1]
        assert (rows[1] == long[0]).all()
        assert 0 <= infos["detour"][1] == long[-1]["detour"] <= 1


def test_lingering_at_the_pickup_shows():
    def seen(linger, **options):
        env = MissionEnv("delivery", **options)
        env.reset(options={"state": [2, 5.25]})
        for step in range(31):
            observation = env.step(np.array([0.0, -1.0 * (step == linger)]))[0]
        return observation

    assert (seen(0) == seen(30)).all()
    at_once, late = seen(0, observation="rich"), seen(30, observation="rich")
    (position,) = np.flatnonzero(at_once != late)
    assert (at_once[position], late[position]) == pytest.approx((89 / 121, 119 / 121))


def nested_formula(rng, depth):
    if not depth:
        return ("atom", rng.choice("xy"), rng.choice("<>"), 0)
    if (kind := rng.choice("FGFG&|")) in "&|":
        return (kind, nested_formula(rng, rng.randrange(depth)), nested_formula(rng, depth - 1))
    low = rng.choice([0, 0, 1, 3])
    return (kind, (low, low + rng.randint(1, 5)), nested_formula(rng, depth - 1))


def deadlines(node, wanted, signals, step, steps, is_nested=False):
    """The features of `node` and of all below it, from the definition of a live instance."""

    def is_open(start):
        later = {name: values[start:] for name, values in signals.items()}
        low, high = textbook.judge(node, later, steps - start, step + 1 - start, boolean=True)
        return low != high

    live = [start for start in sorted(wanted) if start <= step and is_open(start)]
    if node[0] not in "FG":
        parts = node[1:] if node[0] in "&|" else ()
        return [x for part in parts for x in deadlines(part, live, signals, step, steps, is_nested)]
    (low, high), own = node[1], [0.0] * 5
    if live:
        own = [
            1,
            *(max(t + e - step, 0) / (high + 1) for t in (live[0], live[-1]) for e in node[1]),
        ]
    if low and is_nested:
        ages = np.array([min((step - t) * 8 // (high + 1), 7) for t in live], int)
        own += list(np.minimum(np.bincount(ages, minlength=8) / math.ceil((high + 1) / 8), 1))
    below = {t + ahead for t in live for ahead in range(low, high + 1)}
    return own + deadlines(node[2], below, signals, step, steps, True)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_deadlines_are_those_of_the_live_instances(seed):
    rng = random.Random(seed)
    formula = (rng.choice("FG"), (0, 6), nested_formula(rng, 3))
    mission = {
        "dynamics": {"next": {"x": "u", "y": "v"}},
        "inputs": {"u": [-1, 1], "v": [-1, 1]},
        "formula": textbook.text(formula),
        "start": {"x": 1, "y": -1},
        "dt": 1,
    }
    env, signals = rich(mission, end_when_lost=False), {"x": [1], "y": [-1]}
    observation, info = env.reset()
    first = MissionEnv(mission, end_when_lost=False).observation_space.shape[0]
    while info["verdict"] == "pending":
        expected = deadlines(formula, {0}, signals, env.steps_made, env.mission.steps)
        assert observation[first:][: len(expected)] == pytest.approx(expected, abs=1e-6)
        for values in signals.values():
            values.append(values[-1] * rng.choice([1, 1, -1]))
        observation, *_, info = env.step(np.array([signals["x"][-1], signals["y"][-1]], float))


def test_the_way_to_a_drawn_and_moving_region_in_both_frames():
    regions = {"a": disc("gx", "6 - 0.5 * t", 0.5)}
    env = rich(planar("F[0,9] a", "unicycle", regions=regions, parameters={"gx": [2, 8]}))
    env.reset(options={"state": [1, 1, 0.7], "parameters": {"gx": 4}})
    for _ in range(20):
        observation, *_, info = env.step(np.zeros(2))
    bearing = math.atan2(5 - 1, 4 - 1)
    expected = [f(angle) for angle in (bearing, bearing - 0.7) for f in (math.cos, math.sin)]
    for way in (observation[-6:], observation[-12:-6]):
        assert way[1:5] == pytest.approx(expected, abs=1e-4)
        assert way[0] < 0 < way[5]  # outside, and it comes closer


def test_each_robot_of_a_team_has_its_own_aim():
    env = rich(team("F[0,9] red.a & F[0,6] blue.b & G[0,9] distance(red, blue) > 1"))
    observation = env.reset(options={"state": [1, 5, 4, 9, 0]})[0]
    red, blue = observation[-28:-17], observation[-17:]
    assert red[[0, 1, 3, 4]] == pytest.approx([1, 1, 0.6, -0.8], abs=1e-4)
    assert red[-2:] == pytest.approx([-0.6, -0.8], abs=1e-4)  # away from blue
    assert blue[[0, 1, 3, 4]] == pytest.approx([1, 6 / 9, 0, -1], abs=1e-4)


def test_the_detour_is_least_towards_the_aim():
    env, detours = rich(planar("F[0,9] a & F[0,8] b")), []
    for action in ([1, 1], [0, 0], [-1, -1]):
        env.reset(options={"state": [1, 3]})
        detours.append(env.step(np.array(action, float))[4]["detour"])
    assert detours == pytest.approx([0, 0.5, 1], abs=0.02)


def test_grazing_rises_near_a_rule_or_a_bound():
    env = rich(planar("F[0,9] b & G[0,9] !wall"))
    places = [4, 2], [4, 2.9], [4, 2.999], [0.001, 2], [4, 5.2]
    far, near, *edges, goal = (env.reset(options={"state": at})[1]["grazing"] for at in places)
    assert far == goal == 0 < near < 0.9
    assert edges == pytest.approx([1, 1], abs=0.01)


@pytest.mark.parametrize("obstacle", [box(x=[3, 5], y=[3, 4]), disc(4, 3.5, 1)])
def test_the_way_leads_past_an_obstacle_that_is_dead_ahead(obstacle):
    regions = {"b": disc(4, 6, 0.8), "wall": obstacle}
    env = rich(planar("F[0,7] b & G[0,7] !wall", regions=regions))
    observation = env.reset(options={"state": [4, 1]})[0]
    while env.running:
        observation, *_, info = env.step(follow(env, observation))
    assert info["is_success"]


@pytest.mark.parametrize("gap", [0.05, 0.3, 0.8])
@pytest.mark.parametrize(("y", "sign"), [(4.3, -1), (4.5, -1), (4.9, -1), (6.0, 1), (6.3, 1)])
def test_close_to_a_wall_the_way_leads_to_its_nearer_end(gap, y, sign):
    env = rich(Mission("patrol", formula="F[0,14] east & G[0,14] !tower"))
    assert sign * follow(env, env.reset(options={"state": [4.4 - gap, y]})[0])[1] > 0
