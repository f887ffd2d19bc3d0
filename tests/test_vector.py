import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from helpers import disc, planar

from stlt_agents import CBFAgent, SafetyFilter, VectorSafetyFilter
from stlt_gym import Mission, MissionVectorEnv, StltError
from stlt_gym.env.kernels import GRAIN

MISSION = planar("F[0,3] a & G[0,4] !wall", start={"x": [2.5, 5], "y": [1, 3.2]})
DRAWN = MISSION | {
    "parameters": {"gx": [3, 5], "size": [0.2, 0.6]},
    "regions": MISSION["regions"] | {"a": disc("gx + sin(t)", 1, "size")},
}


def same(one, other):
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(same(one[key], other[key]) for key in one)
    if isinstance(one, tuple) or (isinstance(one, np.ndarray) and one.dtype == object):
        return len(one) == len(other) and all(map(same, one, other))
    return np.array_equal(one, other) and np.asarray(one).dtype == np.asarray(other).dtype


def pair(count, mode, wrappers=(), **options):
    native = gym.make_vec("stlt_gym/Mission-v0", count, autoreset_mode=mode, **options)
    plain = gym.make_vec(
        "stlt_gym/Mission-v0", count, "sync", {"autoreset_mode": mode}, wrappers, **options
    )
    assert isinstance(native, MissionVectorEnv)
    return native, plain


def assert_alike(native, plain, steps):
    rng, endings = np.random.default_rng(0), 0
    assert same(native.reset(seed=3), plain.reset(seed=3))
    for _ in range(steps):
        actions = rng.uniform(-1, 1, native.action_space.shape).astype(np.float32)
        result = native.step(actions)
        assert same(result, plain.step(actions))
        ended = result[2] | result[3]
        endings += ended.sum()
        if native.metadata["autoreset_mode"] == AutoresetMode.DISABLED and ended.any():
            assert same(
                native.reset(options={"reset_mask": ended}),
                plain.reset(options={"reset_mask": ended}),
            )
    assert endings >= native.num_envs


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    "options",
    [
        {"mission": MISSION},
        {"mission": MISSION | {"disturbance": 0.2}, "reward": "robustness", "objective": "effort"},
        {"mission": MISSION, "max_episode_steps": 12, "objective": lambda state, inputs: inputs[0]},
        {"mission": DRAWN},
    ],
)
def test_it_equals_single_environments(mode, options):
    assert_alike(*pair(5, mode, **options), 120)


def test_it_redraws_lost_starts_as_often_as_they_do():
    rare = planar("G[0,0.3] a", start={"x": [0, 10], "y": [0, 10]}, regions={"a": disc(5, 5, 0.5)})
    assert_alike(*pair(4, AutoresetMode.NEXT_STEP, mission=rare), 60)


@pytest.mark.parametrize("given", [{"gx": [3, 4], "size": 0.5}, [{"gx": 3}, {"gx": 4}]])
def test_each_environment_may_be_given_its_own_parameters(given):
    env = gym.make_vec("stlt_gym/Mission-v0", 2, mission=DRAWN)
    assert env.reset(options={"parameters": given})[1]["parameters"]["gx"].tolist() == [3, 4]
    with pytest.raises(StltError, match="for all, or 2"):
        env.reset(options={"parameters": {"gx": [3, 4, 5]}})


def test_it_equals_them_when_split_over_threads():
    assert_alike(*pair(2 * GRAIN + 1, AutoresetMode.NEXT_STEP, mission=Mission(MISSION)), 45)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("method", ["certified", "paper"])
def test_the_filter_equals_single_filters(method, mode):
    mission = MISSION | {"start": {"x": [2.5, 5], "y": [1, 2.5]}}
    native, plain = pair(
        17, mode, [lambda env: SafetyFilter(env, method, correction_penalty=0.5)], mission=mission
    )
    filtered = SafetyFilter(native, method, correction_penalty=0.5)
    assert isinstance(filtered, VectorSafetyFilter)
    assert_alike(filtered, plain, 90)


def test_the_agent_flies_a_vector_environment():
    env = gym.make_vec("stlt_gym/Mission-v0", 4, mission=MISSION)
    agent, (observations, _), outcomes = CBFAgent(env), env.reset(seed=0), []
    while len(outcomes) < 8:
        observations, _, terminated, _, infos = env.step(agent.predict(observations)[0])
        outcomes += list(infos["is_success"][terminated]) if terminated.any() else []
    assert all(outcomes)


def test_a_bad_action_moves_no_episode():
    env = gym.make_vec("stlt_gym/Patrol-v0", 2)
    env.reset(options={"state": [[1, 1], [2, 2]]})
    with pytest.raises(StltError, match="environment 1"):
        env.step(np.array([[1, 1], [np.nan, 0]]))
    assert env.step(np.zeros((2, 2)))[4]["state"].tolist() == [[1, 1], [2, 2]]
