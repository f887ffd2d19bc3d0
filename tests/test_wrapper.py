import gymnasium as gym
import numpy as np
import pytest
import torch
from helpers import load, make, noise, run
from stable_baselines3.common.env_checker import check_env

from stlt_gym import StltError, STLWrapper, robustness


def test_it_gives_the_missions_own_verdicts_rewards_and_progress():
    mission, actions = load("timed_single_integrator")
    formula = "F[4,7] y < 4.5 & G[0,10] x > 1"
    inner = make(mission | {"formula": "G[0,30] x < 99"})
    signals = {
        "x": lambda observation, info: info["state"][0],
        "y": lambda observation, info: info["state"][1],
    }
    for reward in ("sparse", "robustness"):
        wrapped = run(STLWrapper(inner, formula, signals, 0.1, reward=reward), actions)
        native = run(make(mission | {"formula": formula}, reward=reward), actions)
        for key in ("verdict", "reward", "time", "reason", "is_success"):
            assert [info.get(key) for info in wrapped] == [info.get(key) for info in native]


def test_on_the_pendulum():
    signals = {"height": 0, "spin": lambda observation: abs(observation[2])}
    env = STLWrapper(
        gym.make("Pendulum-v1"), "F[0,5] G[0,3](height > 0.95 & spin < 2)", signals, 0.05
    )
    check_env(env)
    assert env.observation_space.shape == (3 + 2 + 6,)
    last = run(env, noise(0, 1))[-1]
    assert (last["verdict"], last["time"]) == ("violated", pytest.approx(5))
    assert last["env_reward"] < 0
    assert gym.make(env.spec).observation_space == env.observation_space


@pytest.mark.filterwarnings("ignore:.*counts as satisfied")
def test_windows_are_cut_when_the_inner_environment_terminates():
    env = STLWrapper(gym.make("CartPole-v1"), "G[0,9] abs(x) < 1", {"x": 0}, 0.02)
    xs, done = [env.reset(seed=0)[0][0]], False
    while not done:
        observation, _, done, _, info = env.step(1)
        xs.append(observation[0])
    assert info["verdict"] == "satisfied"
    assert info["robustness"] == pytest.approx(robustness("G[0,9] abs(x) < 1", {"x": xs}, 0.02))


def test_truncation_leaves_the_verdict_pending():
    env = STLWrapper(gym.make("Pendulum-v1", max_episode_steps=1), "G[0,9] x < 2", {"x": 0}, 0.05)
    env.reset(seed=0)
    _, _, terminated, truncated, info = env.step(np.zeros(1))
    assert (terminated, truncated, info["verdict"], info["is_success"]) == (
        False,
        True,
        "pending",
        False,
    )


@pytest.mark.parametrize(
    ("formula", "signals", "message"),
    [
        ("F[0,1] x > 0", {"xx": 0}, "'xx'"),
        ("F[0,1] x > 0", {"x": 9}, "index below 3"),
        ("F[0,1] x > 0", {"x": "angle"}, "no key 'angle'"),
        ("F x > 0", {"x": 0}, "horizon"),
    ],
)
def test_mistakes(formula, signals, message):
    with pytest.raises(StltError, match=message):
        STLWrapper(gym.make("Pendulum-v1"), formula, signals, 0.05).reset()


class Plain(gym.Env):
    observation_space = action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def reset(self, seed=None, options=None):
        return np.zeros(1), {"cost": 0.5}

    def step(self, action):
        assert type(action) is np.ndarray
        return action, 2.0, False, False, {"cost": 3.0, "is_success": "inner"}


@pytest.mark.parametrize(
    "action",
    [
        [0.1],
        (0.1,),
        torch.tensor([0.1], dtype=torch.float64, requires_grad=True),
        [torch.tensor(0.1, dtype=torch.float64, requires_grad=True)],
    ],
)
def test_it_keeps_what_it_was_given(action):
    env = STLWrapper(Plain(), "G[0,1] x <= 0.1", {"x": 0}, dt=1)
    assert env.reset()[1]["env_cost"] == 0.5
    info = env.step(action)[-1]
    assert (info["verdict"], info["robustness"], info["cost"]) == ("satisfied", 0, 0)
    assert (info["env_cost"], info["env_reward"], info["env_is_success"]) == (3, 2, "inner")


def fall(env):
    env.reset(seed=0)
    done = False
    while not done:
        _, reward, done, _, info = env.step(torch.tensor([1]))
    return reward, info


@pytest.mark.parametrize("reward", ["shaped", "sparse", "robustness"])
def test_falling_over_can_be_a_violation(reward):
    arguments = gym.make("CartPole-v1"), "G[0,9] abs(x) < 1", {"x": 0}, 0.02
    env = gym.make(STLWrapper(*arguments, reward=reward, on_termination="fail").spec)
    paid, info = fall(env)
    assert (info["verdict"], info["is_success"], info["cost"]) == ("violated", False, 1)
    assert paid <= -1
    assert "terminated" in info["reason"]


def test_a_success_that_rests_on_a_cut_window_warns_once():
    env = STLWrapper(gym.make("CartPole-v1"), "G[0,9] abs(x) < 1", {"x": 0}, 0.02)
    with pytest.warns(UserWarning, match="on_termination") as caught:
        reasons = [fall(env)[1]["reason"] for _ in range(2)]
    assert len(caught) == 1
    assert all("was cut" in reason for reason in reasons)
