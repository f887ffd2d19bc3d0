"""Living beside pygame, Gymnasium and Stable-Baselines3."""

import copy
import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest
import supersuit
import torch
from gymnasium.wrappers import vector
from helpers import make, planar, team
from pettingzoo.utils import parallel_to_aec
from stable_baselines3.common.vec_env import DummyVecEnv
from test_simulators import Puck

from stlt_agents import CBFAgent, SafetyFilter
from stlt_agents.sb3 import SB3VecEnv
from stlt_gym import MissionWrapper, NumericInfo, PlanError, StltError, STLWrapper
from stlt_gym.team import parallel_env

SHORT = planar("F[0,3] a", start={"x": [1.5, 2.5], "y": [1, 2]})


@pytest.mark.parametrize("reopened", [False, True])
def test_drawing_survives_another_environments_close(reopened):
    import pygame

    envs = [make(planar("F[0,9] a"), render_mode=mode) for mode in ("rgb_array",) * 2 + ("human",)]
    for env in envs:
        env.reset(seed=0)
    before = [env.render() for env in envs[:2]]
    other = gym.make("Pendulum-v1", render_mode="rgb_array")
    other.reset(), other.render(), other.close()
    if reopened:
        pygame.init()
        pygame.display.set_mode((50, 50))
    assert all((env.render() == picture).all() for env, picture in zip(envs, before, strict=False))
    envs[2].render()
    window = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert (window == before[0]).all()
    envs[2].close()


class Hopeless(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(1)

    def reset(self, seed=None, options=None):
        raise PlanError("No way.", impossible=True)


@pytest.mark.filterwarnings("ignore:.*ERROR")
def test_errors_keep_their_attributes_across_processes():
    envs = gym.vector.AsyncVectorEnv([Hopeless])
    with pytest.raises(PlanError) as caught:
        envs.reset()
    envs.close(terminate=True)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value)), copy.copy(caught.value)):
        assert (str(error), error.impossible) == ("No way.", True)
    assert not PlanError(PlanError("Not found.")).impossible


def many(count, **options):
    return gym.make_vec("stlt_gym/Mission-v0", count, mission=SHORT, **options)


def test_the_adapter_over_vector_wrappers_equals_single_wrappers():
    low, high = np.float32(10), np.float32(12)
    inner = many(3, max_episode_steps=5)
    ours = SB3VecEnv(vector.RecordEpisodeStatistics(vector.RescaleObservation(inner, low, high)))

    def single():
        env = gym.wrappers.RescaleObservation(make(SHORT, max_episode_steps=5), low, high)
        return gym.wrappers.RecordEpisodeStatistics(env)

    theirs, lengths = DummyVecEnv([single] * 3), []
    assert inner.metadata["autoreset_mode"] == gym.vector.AutoresetMode.NEXT_STEP
    for env in (ours, theirs):
        env.seed(1), env.reset(), env.step(np.zeros((3, 2)))
    np.testing.assert_equal(*(e.env_method("reset", seed=7, indices=[1]) for e in (ours, theirs)))
    for actions in np.random.default_rng(0).uniform(-1, 1, (12, 3, 2)):
        results = ours.step(torch.tensor(actions, requires_grad=True)), theirs.step(actions)
        for info in (info for result in results for info in result[3] if "episode" in info):
            lengths.append(info["episode"]["l"])
            info["episode"], _ = round(info["episode"]["r"], 9), info.pop("is_success", None)
        np.testing.assert_equal(*results)
    assert lengths == [5] * 12


@pytest.mark.parametrize("wrapper", [vector.NormalizeObservation, vector.NormalizeReward])
def test_the_adapter_refuses_wrappers_that_cannot_reset_one_environment(wrapper):
    with pytest.raises(StltError, match="VecNormalize"):
        SB3VecEnv(wrapper(many(2)))


def test_the_adapter_keeps_episode_statistics_under_same_step_reset():
    inner = many(1, max_episode_steps=2, autoreset_mode="SameStep")
    env = SB3VecEnv(vector.RecordEpisodeStatistics(inner))
    env.reset()
    infos = [env.step(np.zeros((1, 2)))[3][0] for _ in range(4)]
    assert [info.get("episode", {}).get("l") for info in infos] == [None, 2, None, 2]


def test_the_adapters_attributes_are_each_environments_own():
    env = SB3VecEnv(many(2))
    env.reset()
    assert env.get_attr("action_space") == [env.action_space] * 2
    assert env.env_method("get_wrapper_attr", "observation_space") == [env.observation_space] * 2
    first = env.get_attr("state", 0)
    env.set_attr("state", [3, 3], indices=-1)
    np.testing.assert_equal(env.get_attr("state"), [*first, [3, 3]])
    assert (env.has_attr("mission"), env.has_attr("nothing")) == (True, False)
    assert env.env_is_wrapped(SafetyFilter) == [False] * 2
    for refused in (
        lambda: env.set_attr("tag", 1, [0]),
        lambda: env.env_method("close", indices=0),
    ):
        with pytest.raises(StltError, match="all of them"):
            refused()


def test_the_agent_flies_the_adapter():
    env = SB3VecEnv(many(2))
    agent, observations, endings = CBFAgent(env, "paper"), env.reset(), []
    for _ in range(60):
        observations, _, dones, infos = env.step(agent.predict(observations)[0])
        endings += [info["is_success"] for info, done in zip(infos, dones, strict=True) if done]
    assert len(endings) >= 4 and all(endings)


def layout(info):
    return {
        key: layout(value) if isinstance(value, dict) else (value.dtype, value.shape)
        for key, value in info.items()
    }


def test_numeric_info_keeps_one_layout_through_a_breach_and_an_ending():
    env = NumericInfo(
        SafetyFilter(MissionWrapper(puck := Puck(), SHORT | {"parameters": {"p": [1, 2]}}))
    )
    infos = [env.reset(seed=0, options={"place": [2.0, 1.0]})[1]]
    while not infos[-1]["verdict"]:
        puck.wind = np.array([0, 0.5 * (len(infos) == 2)])
        infos.append(env.step([1, 0])[4])
    assert all(layout(info) == layout(infos[0]) for info in infos) and "reason" not in infos[-1]
    assert infos[2]["breach"] == pytest.approx([0, 0.5], abs=1e-3) and not infos[3]["breach"].any()
    assert (infos[-1]["verdict"], infos[-1]["is_success"], infos[-1]["env_reward"]) == (1, True, 3)


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_numeric_info_of_a_vector_of_teams(mode):
    mission = team("F[0,3] red.x > far", parameters={"far": [1.5, 2]})
    envs = NumericInfo(
        SafetyFilter(gym.make_vec("stlt_gym/Mission-v0", 2, mission=mission, autoreset_mode=mode))
    )
    infos = [envs.reset(seed=0)[1], *(envs.step(np.zeros((2, 4)))[4] for _ in range(32))]
    assert all(layout(info) == layout(infos[0]) for info in infos)
    assert (
        sum(info["filter_changed"] for info in infos).astype(bool).tolist() == [[True, False]] * 2
    )
    assert sum(info.get("final_info", info)["is_success"] for info in infos).tolist() == [1, 1]


def test_an_unknown_option_is_pythons_own_type_error_too():
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as caught:
        make(SHORT, frameskip=2)
    assert isinstance(caught.value, StltError)


@pytest.mark.parametrize(
    ("name", "arguments", "is_inside"),
    [
        ("agent_indicator_v0", (), True),
        ("frame_stack_v1", (2,), True),
        ("clip_reward_v0", (), True),
        ("frame_skip_v0", (2,), False),
        ("sticky_actions_v0", (0.5,), False),
    ],
)
def test_supersuits_wrappers_work_with_the_filter(name, arguments, is_inside):
    env, wrap = parallel_env(team("F[0,3] red.x > 2")), getattr(supersuit, name)
    env = SafetyFilter(wrap(env, *arguments)) if is_inside else wrap(SafetyFilter(env), *arguments)
    env.reset(seed=0)
    while env.agents:
        infos = env.step({robot: env.action_space(robot).sample() for robot in env.agents})[4]
    assert infos["red"]["is_success"] and infos["red"]["certified"]


def test_the_filter_says_how_to_take_turns():
    with pytest.raises(StltError, match=r"parallel_to_aec\(SafetyFilter"):
        SafetyFilter(parallel_to_aec(parallel_env("rendezvous")))


def test_a_signal_may_belong_to_something_that_cannot_be_copied():
    class Sensor:
        def __init__(self):
            self.lock = threading.Lock()

        def read(self, observation, info):
            return 5.0

    env = STLWrapper(gym.make("CartPole-v1"), "G[0,1] x < 1", {"x": Sensor().read}, dt=0.02)
    assert env.reset(seed=0)[1]["verdict"] == "violated"
