"""Missions on simulators that are not ours: a small one written here, and the real MuJoCo."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import simulators
from gymnasium.utils.env_checker import check_env
from helpers import make, noise, planar, run, still, team
from pettingzoo.test import parallel_api_test

from stlt_agents import CBFAgent, SafetyFilter
from stlt_gym import MissionWrapper, StltError
from stlt_gym.team import MissionParallelWrapper, parallel_env

MISSION = planar("F[0,6] a & G[0,6] !wall", inputs={"vx": [-1, 2], "vy": [-1, 1]})


class Puck(gym.Env):
    """Slides at the speed that it is told. It terminates beyond `edge`."""

    metadata = {"render_modes": ["rgb_array"]}
    action_space = gym.spaces.Box(-2, 2, (2,))
    observation_space = gym.spaces.Box(-99, 99, (2,), np.float64)

    def __init__(self, dt=0.1, edge=99, wind=0, render_mode=None):
        self.dt, self.edge, self.wind, self.render_mode = dt, edge, wind, render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = np.array((options or {}).get("place", [1.0, 1.0]))
        return self.place, {}

    def step(self, action):
        assert action in self.action_space
        self.place = self.place + self.dt * (action.astype(float) + self.wind)
        info = {"cost": 7.0, "is_success": True, "own": 1}
        return self.place, 3.0, self.place[0] > self.edge, False, info

    def render(self):
        return np.full((40, 40, 3), (255, 0, 255), np.uint8)


@pytest.mark.parametrize(
    "options",
    [{}, {"reward": "robustness"}, {"objective": "effort"}, {"gamma": 0.9, "observation": "rich"}],
)
def test_it_is_a_missions_environment(options):
    env = MissionWrapper(Puck(), MISSION, **options)
    ours, theirs = (run(each, noise(3)) for each in (make(MISSION, **options), env))
    for one, other in zip(ours[1:], theirs[1:], strict=True):
        assert other["state"] == pytest.approx(one["state"], abs=1e-6)
        assert other["reward"] == pytest.approx(one["reward"], abs=1e-6)
        assert all(other.get(key) == one.get(key) for key in ("verdict", "is_success", "cost"))
        assert (other["env_reward"], other["env_cost"], other["own"]) == (3, 7, 1)
        assert np.array_equal(other["env_observation"], other["state"])
    assert len(list(env.tree)) == len(list(make(MISSION).unwrapped.tree))
    assert env.reset()[0] == pytest.approx(make(MISSION, **options).reset()[0])


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_the_checker_passes():
    check_env(SafetyFilter(MissionWrapper(Puck(), MISSION)), skip_render_check=True)


def test_the_inner_reward_with_the_mission_as_a_constraint():
    infos = run(MissionWrapper(Puck(), MISSION, reward="env"), lambda *_: [-1, 0])
    assert {info["reward"] for info in infos[1:]} == {3}
    assert (infos[-1]["verdict"], infos[-1]["cost"]) == ("violated", 1)


def test_the_agent_and_the_filter_work_under_further_wrappers():
    env = gym.wrappers.FrameStackObservation(MissionWrapper(Puck(), MISSION), 2)
    for infos in (run(env, CBFAgent(env)), run(copy.deepcopy(SafetyFilter(env)), noise(0))):
        assert min(np.hypot(*info["env_observation"] - [4, 1]) for info in infos) <= 0.8
        assert infos[-1]["is_success"]
    assert all(info["certified"] for info in infos)


def test_a_breach_is_reported_in_its_own_step():
    inner = MissionWrapper(Puck(wind=np.array([0, 0.25])), MISSION | {"disturbance": 0.05})
    env, expected = SafetyFilter(inner), {"state": "y", "excess": pytest.approx(0.2, abs=1e-3)}
    assert env.reset()[1]["certified"]
    info = env.step(np.zeros(2))[4]
    assert (info["certified"], info["breach"]) == (False, expected)
    agent, _ = CBFAgent(inner), inner.reset()
    inner.step(agent.predict(None)[0])
    assert agent.info == {"certified": False, "breach": expected}


@pytest.mark.parametrize("wrap", [lambda env: env, SafetyFilter])
def test_an_inner_termination_is_no_success(wrap):
    mission = MISSION | {"formula": "G[0,6] !wall"}
    last = run(wrap(MissionWrapper(Puck(edge=2.02), mission, reward="sparse")), still)[-1]
    assert (last["verdict"], last["is_success"], last["reward"]) == ("violated", False, -1)
    assert "simulator terminated at t = 2.1 s" in last["reason"]
    assert not last.get("certified")


def test_unless_the_mission_is_met_in_that_step():
    env = SafetyFilter(MissionWrapper(Puck(edge=2.02), MISSION | {"formula": "F[0,6] x > 2.02"}))
    assert run(env, still)[-1]["is_success"]


def test_options_and_parameters_reach_their_owners():
    mission = planar("F[0,6] x > goal", parameters={"goal": [2, 4]})
    env = MissionWrapper(Puck(), mission)
    _, info = env.reset(options={"place": [2.0, 5.0], "parameters": {"goal": 3}})
    assert (info["state"].tolist(), info["parameters"]) == ([2, 5], {"goal": 3})
    env = MissionWrapper(Puck(), mission, parameters=lambda place, _: {"goal": place[0] + 1.5})
    assert env.reset()[1]["parameters"] == {"goal": 2.5}


def test_mismatches_are_named():
    with pytest.raises(StltError, match="dt is 0.1 s, but the simulator's is 0.05"):
        MissionWrapper(Puck(dt=0.05), MISSION)
    with pytest.raises(StltError, match="simulator's is 0.01"):
        MissionWrapper(gym.make("PointMaze_UMaze-v3"), planar("F[0,1] a"))
    with pytest.raises(StltError, match=r"vy has the range \[-3, 1\].*\[-2, 2\]"):
        MissionWrapper(Puck(), MISSION | {"inputs": {"vx": [-1, 1], "vy": [-3, 1]}})
    with pytest.raises(StltError, match="Discrete"):
        MissionWrapper(gym.make("CartPole-v1"), MISSION)
    with pytest.raises(StltError, match=r"simulator's start.*x = -4 is outside the bounds"):
        MissionWrapper(Puck(), MISSION).reset(options={"place": [-4.0, 1.0]})
    with pytest.raises(StltError, match="2 finite.*state=lambda"):
        MissionWrapper(Puck(), MISSION, lambda place, _: place[:1]).reset()
    with pytest.raises(StltError, match="'semantics'"):
        MissionWrapper(Puck(), MISSION, semantic="paper")
    with pytest.warns(UserWarning, match="horizon"):
        env = SafetyFilter(MissionWrapper(gym.wrappers.TimeLimit(Puck(), 59), MISSION))
    assert not env.reset()[1]["certified"]


def test_a_bad_action_never_reaches_the_simulator():
    env = MissionWrapper(Puck(), MISSION)
    env.reset()
    with pytest.raises(StltError, match="not finite"):
        env.step([np.nan, 0])
    assert env.step([9, 0])[4]["state"] == pytest.approx([1.2, 1])


@pytest.mark.parametrize("has_frame", [False, True])
def test_the_frame_or_else_the_map_is_drawn(has_frame):
    simulator = Puck(render_mode="rgb_array" if has_frame else None)
    env = MissionWrapper(simulator, MISSION, render_mode=None if has_frame else "rgb_array")
    own = make(MISSION, render_mode="rgb_array")
    env.reset(), own.reset()
    assert (env.render()[300, 300].tolist() == [255, 0, 255]) == has_frame
    assert np.array_equal(env.render(), own.render()) != has_frame


@pytest.mark.parametrize("name", simulators.SIMULATORS)
def test_the_promise_on_the_real_simulator(name):
    env = SafetyFilter(simulators.make(name))
    for seed, policy in enumerate((simulators.noise, simulators.full_throttle)):
        counts = simulators.fly(env, name, policy, seed)
        assert (counts["satisfied"], counts["certified"], counts["breached"]) == (1, 1, 0)


@pytest.mark.parametrize(
    ("formula", "verdict"),
    [("F[0,6] x > 1.5 & G[0,6] !wall", "satisfied"), ("F[0,6] a & G[0,6] !wall", "violated")],
)
def test_cut_ends_the_windows_where_the_simulator_terminates(formula, verdict):
    mission, forward = MISSION | {"formula": formula}, lambda *_: np.array([1.0, 0.0])
    infos = run(
        MissionWrapper(Puck(edge=2.1), mission, on_termination="cut", reward="sparse"), forward
    )
    assert (infos[-1]["verdict"], infos[-1]["reward"]) == (
        verdict,
        1 if verdict == "satisfied" else -1,
    )
    assert (infos[-1]["robustness"] > 0) == (verdict == "satisfied") and len(infos) == 7
    assert (
        'on_termination="cut"'
        in run(MissionWrapper(Puck(edge=2.1), mission), forward)[-1]["reason"]
    )


def test_an_episode_that_is_cut_at_its_goal_stays_certified():
    mission = MISSION | {"formula": "F[0,6] x > 2 & G[0,6] !wall"}
    infos = run(SafetyFilter(MissionWrapper(Puck(edge=2), mission, on_termination="cut")), noise(0))
    assert infos[-1]["is_success"] and all(info["certified"] for info in infos)


@pytest.mark.parametrize("reward", ["shaped", "env"])
def test_a_parallel_simulator_keeps_its_agents_and_their_infos(reward):
    """The simulator is one of ours, whose agents have other names than the mission's robots."""
    keys = team("all(F[0,9] x > 2) & G[0,9] !any.wall")
    simulator = parallel_env(keys | {"formula": "G[0,20] red.x < 99"}, objective="effort")
    keys["robots"] = dict(zip("pq", keys["robots"].values(), strict=True))
    env = MissionParallelWrapper(
        simulator, keys, lambda _, infos: infos["red"]["state"], reward=reward
    )
    parallel_api_test(env, num_cycles=20)
    env = SafetyFilter(env)
    env.reset(seed=0)
    while env.agents:
        _, rewards, *_, infos = env.step({n: env.action_space(n).sample() for n in env.agents})
    own = infos["blue"]
    assert own["is_success"] and own["certified"] and own["env_verdict"] == "pending"
    assert (rewards["blue"] == own["env_reward"] < 0) == (reward == "env")
    with pytest.raises(StltError, match="1 robot.*'red', 'blue'"):
        MissionParallelWrapper(simulator, MISSION)


def test_parameters_are_drawn_apart_from_the_simulators_start():
    class Scattered(Puck):
        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return self.np_random.uniform(1, 2, 2), {}

    env = MissionWrapper(Scattered(), MISSION | {"parameters": {"far": [1, 2]}})
    infos = [env.reset(seed=seed)[1] for seed in range(100)]
    pairs = [(info["state"][0], info["parameters"]["far"]) for info in infos]
    assert abs(np.corrcoef(np.transpose(pairs))[0, 1]) < 0.3
    assert env.reset(seed=0)[1]["parameters"] == infos[0]["parameters"]


def test_an_action_at_its_limit_is_within_the_simulators_box():
    simulator = Puck()
    simulator.action_space = gym.spaces.Box(0.1, 0.7, (2,), np.float64)
    env = MissionWrapper(simulator, MISSION | {"inputs": {"vx": [0.1, 0.7], "vy": [0.1, 0.7]}})
    env.reset()
    assert env.step([-1, 1])[4]["state"] == pytest.approx([1.01, 1.07])
