"""Discrete inputs, and models that step as a simulator does."""

import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete, MultiDiscrete
from gymnasium.utils.env_checker import check_env
from helpers import ROOT, box, make, planar, run, team
from judge import Task
from test_checker import offer

import stlt_gym
from stlt_agents import CBFAgent, SafetyFilter, Shield
from stlt_agents.planners.request import Style
from stlt_gym import Mission, MissionError, MissionWrapper, StltError

CART_POLE = ROOT / "tests/missions/plants/cart_pole.yaml"
THREE = {"values": [0, -1, 1]}
LINE = {"dynamics": {"next": {"x": "x + u"}}, "start": {"x": 0}, "dt": 1}
FORMULA = "F[0,9](a & F[0,9] b) & G[0,18] !wall"
GRID = {
    "dynamics": {"next": {"x": "x + dx", "y": "y + dy"}},
    "inputs": {"dx": THREE, "dy": THREE},
    "bounds": {"x": [0, 6], "y": [0, 6]},
    "regions": {"goal": box(x=[5.6, 6.4], y=[-0.4, 0.4]), "wall": box(x=[2.5, 3.5], y=[-1, 4.5])},
    "formula": "F[0,16] goal & G[0,16] !wall",
    "start": {"x": 0, "y": 0},
    "dt": 1,
}


def sampled(env, seed=0):
    env.action_space.seed(seed)
    return lambda step, info: env.action_space.sample()


@pytest.mark.filterwarnings("ignore")
def test_an_action_is_an_index_into_the_values_as_written():
    env = make(LINE | {"inputs": {"u": {"values": [5, 0.1, -2]}}, "formula": "G[0,9] x < 99"})
    assert env.action_space == Discrete(3)
    check_env(env.unwrapped, skip_render_check=True)
    env.reset()
    assert [env.step(index)[4]["state"][0] for index in (1, 0, 2)] == [0.1, 0.1 + 5, 0.1 + 5 - 2]
    for wrong in (3, -1, 0.5):
        with pytest.raises(StltError, match="an index in Discrete"):
            env.step(wrong)
    assert make(GRID).action_space == MultiDiscrete([3, 3])


def test_beside_a_continuous_input_it_is_rounded():
    env = make(planar("G[0,9] !wall", inputs={"vx": THREE, "vy": [-1, 1]}))
    assert env.action_space == Box(-1, 1, (2,))
    env.reset()
    assert env.step(np.array([0.6, 0.6]))[4]["state"] == pytest.approx([1.1, 1.06])


@pytest.mark.parametrize("values", [[1], [1, 1], [], "on"])
def test_bad_values_are_refused(values):
    with pytest.raises(MissionError, match="inputs.u.values"):
        Mission(LINE | {"inputs": {"u": {"values": values}}, "formula": "G[0,9] x < 9"})


@pytest.mark.parametrize("wind", [0, 0.05])
@pytest.mark.parametrize(
    ("system", "inputs"),
    [
        ("single_integrator", {"vx": THREE, "vy": THREE}),
        ("double_integrator", {"ax": {"values": [-1, 1]}, "ay": {"values": [-1, 0.2, 1]}}),
        ("double_integrator", {"ax": THREE, "ay": [-1, 1]}),
    ],
)
def test_any_policy_completes_the_mission(system, inputs, wind):
    plain = planar("F[0,9](a & F[0,12] b) & G[0,21] !wall", system, disturbance=wind)
    env = make(mission := Mission(plain, inputs=inputs))
    assert run(env, CBFAgent(env))[-1]["is_success"]
    infos = run(env := SafetyFilter(env, audit=True), sampled(env))
    assert all(info["certified"] and info["filter_action"] in env.action_space for info in infos)
    applied = [mission.model.actions.inputs_for(info["action"]) for info in infos[1:]]
    assert Task(plain).judge([info["state"] for info in infos], applied).is_satisfied


def test_on_a_grid_the_nearest_allowed_action_is_applied():
    env = SafetyFilter(make(GRID))
    env.reset(options={"state": [2, 3]})
    *_, info = env.step([2, 2])  # into the wall, which straight up is not
    assert info["filter_action"].tolist() == [0, 2] and info["correction"] == 1
    assert run(env, sampled(env))[-1]["is_success"]


@pytest.mark.parametrize("keys", [{}, {"formula": "G !wall", "dt": 1}, {"delay": 1}])
def test_every_combination_that_the_masks_allow_passes(keys):
    finer = {"dynamics": {"next": {"x": "x + dx/4", "y": "y + dy/4"}}, "start": {"x": 1, "y": 1}}
    mission = GRID | finer | {"formula": "F[0,12] x > 1.8 & G[0,12] !wall"} | keys
    env, sizes = SafetyFilter(make(mission)), []
    env.reset(seed=0)
    for _ in range(9):
        allowed = [np.flatnonzero(mask) for mask in env.action_masks().reshape(2, 3)]
        sizes.append(len(allowed[0]) * len(allowed[1]))
        for action in [*itertools.product(*allowed)][::2]:
            assert not copy.deepcopy(env).step(action)[4]["filter_intervened"]
        env.step([2, 0])
    assert 0 < min(sizes) < max(sizes) == 9


def test_the_rounding_stays_within_the_tube():
    """Feedback that undoes each error keeps the state within half a gap."""
    keys = LINE | {"inputs": {"u": {"values": [-1, 1]}}, "formula": "G[0,40] x < 99"}
    offered = offer(keys, 0.3, style=Style(is_robust=True))
    offered.trial.gains[:] = -1
    assert offered.is_proved()
    x, errors = 0.0, []
    for step in range(40):
        x += np.sign(0.3 - (x - 0.3 * step))
        errors.append(abs(x - 0.3 * (step + 1)))
    assert max(errors) > 0.85 and (errors <= offered.trial.radii[1:, 0]).all()
    assert offered.trial.radii[1:, 0].max() < 1.01


@pytest.mark.parametrize(("policy", "keys"), [(None, {}), (1, {}), (0, {"disturbance": 0})])
def test_cart_pole_is_certified_and_won(policy, keys):
    env = SafetyFilter(MissionWrapper(gym.make("CartPole-v1"), Mission(CART_POLE, **keys)))
    infos = run(env, sampled(env) if policy is None else lambda *_: policy)
    x = np.array([info["env_observation"][0] for info in infos])
    first = (x > 0.5).argmax()
    assert all(info["certified"] for info in infos) and infos[-1]["is_success"]
    assert 0 < first <= 200 and x[first:].min() < -0.3 and np.abs(x).max() < 1.5


def test_a_simulators_choices_must_match():
    with pytest.raises(MissionError, match="a value for each index"):
        MissionWrapper(gym.make("CartPole-v1"), Mission(CART_POLE, inputs={"push": [-10, 10]}))


def test_a_shield_gives_the_values_themselves():
    shield = Shield(
        LINE | {"inputs": {"u": {"values": [-0.3, 0.1, 0.7]}}, "formula": "G[0,9] x < 1"}
    )
    shield.reset([0])
    assert shield.filter([0.6]).tolist() == [0.7] and not shield.intervened
    shield.observe([0.7])
    assert shield.filter([0.7]).tolist() == [0.1] and shield.intervened


def test_vectors_and_teams_take_indices():
    envs = SafetyFilter(gym.make_vec("stlt_gym/Mission-v0", 3, mission=GRID))
    envs.reset(seed=0)
    assert envs.action_masks().shape == (3, 6)
    assert [envs.step(envs.action_space.sample()) for _ in range(16)][-1][4]["is_success"].all()
    mission = team("F[0,9] red.a & G[0,9] !any.wall")
    mission["robots"]["red"]["inputs"] = {"vx": THREE, "vy": THREE}
    env = SafetyFilter(stlt_gym.team.parallel_env(mission))
    env.reset(seed=0)
    assert env.action_space("red") == MultiDiscrete([3, 3])
    while env.agents:
        infos = env.step({name: env.action_space(name).sample() for name in env.agents})[4]
        assert infos["red"]["filter_action"] in env.action_space("red")
    assert infos["red"]["is_success"]


def test_train_takes_them(cli, tmp_path):
    (tmp_path / "grid.json").write_text(str(GRID).replace("'", '"'))
    assert cli("train", "grid.json", "--filter", "--steps", 1024, "--out", "run")[0] == 0
    assert cli("run", "--agent", "run", "--save", "run.png")[0] == 0


@pytest.mark.parametrize(
    ("integrator", "substeps", "factor"),
    [("euler", 1, 0), ("euler", 4, 0.75**4), ("rk4", 1, 0.375), ("rk4", 2, (233 / 384) ** 2)],
)
def test_an_integrator_steps_as_its_formula_does(integrator, substeps, factor):
    dynamics = {"ode": {"x": "u - x", "clock": "t"}, "integrator": integrator, "substeps": substeps}
    keys = {"inputs": {"u": [-1, 1]}, "start": {"x": 1, "clock": 0}, "formula": "G[0,2] x < 9"}
    env = make(Mission(LINE | keys | {"dynamics": dynamics}).to_dict())
    env.reset()
    clock = 0.5 - 0.5 / substeps * (integrator == "euler")
    assert env.step([0])[4]["state"] == pytest.approx([factor, clock], abs=1e-15)


def test_euler_is_cart_poles_own_step():
    simulator, env = gym.make("CartPole-v1").unwrapped, make(Mission(CART_POLE, disturbance=0))
    simulator.reset(seed=0)
    env.reset(options={"state": simulator.state})
    for action in (0, 1, 1, 0, 1):
        simulator.step(action)
        assert env.step(action)[4]["state"] == pytest.approx(simulator.state, abs=1e-12)


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"substeps": 2}, "add `integrator"), ({"integrator": "oiler"}, "Did you mean 'euler'")],
)
def test_bad_integrators_are_refused(keys, words):
    with pytest.raises(MissionError, match=words):
        Mission(GRID, dynamics={"ode": {"x": "dx", "y": "dy"}, **keys})
