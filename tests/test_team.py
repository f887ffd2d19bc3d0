"""Teams through PettingZoo."""

import copy
import subprocess
import sys
import warnings

import numpy as np
import pytest
from helpers import make, run, team
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.utils import BaseParallelWrapper

import stlt_gym
from stlt_agents import SafetyFilter
from stlt_gym import Mission, MissionError, StltError

MISSION = team("F[0,8] red.a & F[0,8] blue.b & G[0,8](distance(red, blue) > 1 & red.x > 0.5)")
REST = {"red": [0, 0], "blue": [0, 0]}


@pytest.mark.parametrize("wrap", [lambda env: env, SafetyFilter])
def test_pettingzoos_own_tests(wrap):
    def build():
        return wrap(stlt_gym.team.parallel_env(MISSION))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel_api_test(build())
        parallel_seed_test(build)


def test_pettingzoo_is_imported_on_demand():
    code = (
        "import sys, stlt_gym, stlt_agents; assert 'pettingzoo' not in sys.modules; stlt_gym.team"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("learning", [{}, {"gamma": 0.9, "observation": "rich"}])
def test_it_steps_as_the_team_does_as_one_agent(learning):
    options = {"objective": "effort", "render_mode": "rgb_array", **learning}
    env, whole = stlt_gym.team.parallel_env(MISSION, **options), make(MISSION, **options)
    env.reset(seed=0), whole.reset(seed=0)
    for action in np.random.default_rng(0).uniform(0, 1, (20, 4)):
        seen, rewards, *_ = env.step({"blue": action[2:], "red": action[:2]})
        joint, reward, *_ = whole.step(action)
        assert rewards == {"red": reward, "blue": reward}
        assert np.array_equal(env.state(), joint)
        assert np.array_equal(seen["red"], np.r_[joint, 1, 0])
        assert np.array_equal(seen["blue"], np.r_[joint[2:6], joint[:2], joint[6:], 0, 1])
    assert np.array_equal(env.render(), whole.render())


def test_robots_of_one_kind_see_one_layout():
    mission = team("F[0,8] red.a")
    mission["robots"]["green"] = mission["robots"]["red"] | {"start": {"x": 5, "y": 10}}
    seen, _ = stlt_gym.team.parallel_env(mission).reset()
    assert seen["red"][:8] == pytest.approx([-0.8, -0.8, 0, 1, -0.8, 0.2, 1, 0])
    assert seen["green"][:8] == pytest.approx([0, 1, -0.8, -0.8, -0.8, 0.2, 1, 0])


def test_each_robot_answers_for_its_own_changes():
    mission = team("G[0,3] red.x > 0.5 & G[0,3] blue.x > 0.5")
    env = SafetyFilter(stlt_gym.team.parallel_env(mission), correction_penalty=2)
    env.reset()
    env, changes = copy.deepcopy(env), 0
    while env.agents:
        _, rewards, _, _, infos = env.step({"red": [-1, 0], "blue": [0.5, 0]})
        red, blue = infos["red"], infos["blue"]
        assert (blue["filter_intervened"], blue["filter_action"].tolist()) == (False, [0.5, 0])
        assert blue["filter_changed"] == ("red",) * red["filter_intervened"]
        fine = 2 * np.mean(((red["filter_action"] - [-1, 0]) / 2) ** 2)
        assert rewards["blue"] - rewards["red"] == pytest.approx(fine)
        changes += red["filter_intervened"]
    assert changes > 10
    assert red["is_success"]
    assert red["certified"]


def test_a_wrapper_inside_the_filter_is_watched():
    class Swapped(BaseParallelWrapper):
        def step(self, actions):
            return self.env.step({"red": actions["blue"], "blue": actions["red"]})

    env = SafetyFilter(Swapped(stlt_gym.team.parallel_env(MISSION)))
    env.reset()
    with pytest.raises(StltError, match="changed an action.*Swapped"):
        env.step(REST | {"red": [1, 0]})


@pytest.mark.parametrize("wrap", [lambda env: env, SafetyFilter])
@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({"red": [0, 0]}, "no action for blue"),
        (REST | {"bleu": [0, 0]}, "'blue'"),
        (REST | {"blue": [0]}, "blue: Expected"),
        (np.zeros(4), "Give a dict"),
    ],
)
def test_bad_actions_name_the_robot(actions, message, wrap):
    env = wrap(stlt_gym.team.parallel_env(MISSION))
    env.reset()
    with pytest.raises(StltError, match=message):
        env.step(actions)
    assert env.step(REST)[4]["red"]["time"] == 0.1


def test_the_largest_team_loads_and_one_more_is_refused():
    robot = {"dynamics": "double_integrator", "inputs": {"ax": [-1, 1], "ay": [-1, 1]}}

    def of(count, robot=robot):
        starts = ({"x": index, "y": 0, "vx": 0, "vy": 0} for index in range(count))
        robots = {f"r{index}": robot | {"start": start} for index, start in enumerate(starts)}
        return {"robots": robots, "formula": "G[0,1] distance(all) > 0.5", "dt": 0.1}

    env = SafetyFilter(make(of(32)))
    infos = run(env, np.tile(np.repeat(np.resize([1, -1], 32), 2) * np.tile([1, 0], 32), (10, 1)))
    assert infos[-1]["is_success"]
    assert 0.5 < np.diff(infos[-1]["state"][::4]).min() < 0.6  # unfiltered, they would meet
    with pytest.raises(MissionError, match="128 states"):
        Mission(of(33))
