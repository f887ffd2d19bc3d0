"""`delay` and `sensor_error`: the environment plays them; the promise is about the true state."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from helpers import ROOT, make, noise, planar, run, still
from hypothesis import given, settings
from hypothesis import strategies as st
from judge import Task
from test_checker import offer
from test_simulators import Puck
from wind import fly_many

from stlt_agents import CBFAgent, SafetyFilter, Shield
from stlt_agents.checker.clauses import specify
from stlt_agents.planners.request import Style
from stlt_gym import Mission, MissionError, MissionWrapper, PlanError

REACH = planar("F[0,9](a & F[0,9] b) & G[0,18] !wall", delay=0.3, sensor_error=0.03)
LINE = {"dynamics": {"next": {"x": "x + u"}}, "inputs": {"u": [-1, 1]}, "start": {"x": 0}, "dt": 1}
CART = {"dynamics": {"ode": {"x": "v", "v": "u"}}, "inputs": {"u": [-1, 1]}, "dt": 0.1}
CART |= {"start": {"x": 0, "v": 0}, "delay": 0.3, "sensor_error": 0.01, "disturbance": {"v": 0.1}}


def test_an_input_takes_effect_late_and_is_observed_meanwhile():
    env = make(LINE | {"inputs": {"u": [0.5, 2.5]}, "formula": "G[0,9] x < 99", "delay": 2})
    assert env.reset()[0][-2:].tolist() == [-1, -1]
    steps = [env.step([action]) for action in (1, 0, -1, -1, -1)]
    assert [step[4]["state"][0] for step in steps] == [0.5, 1, 3.5, 5, 5.5]
    assert [step[0][-2:].tolist() for step in steps[:3]] == [[-1, 1], [1, 0], [0, -1]]


@pytest.mark.parametrize("formula", ["G[0,200] x < 99", "G x < 99"])
def test_the_observation_is_of_the_measured_state(formula):
    env = make(LINE | {"formula": formula, "sensor_error": 0.2, "bounds": {"x": [-1, 1]}})
    env.reset(seed=0)
    steps = [env.step([0]) for _ in range(199)]
    measured = np.array([step[4]["measured"][0] for step in steps])
    assert [step[0][0] for step in steps] == pytest.approx(measured, abs=1e-6)
    assert not any(step[4]["state"][0] for step in steps)
    assert -0.2 <= measured.min() < -0.18 and 0.18 < measured.max() <= 0.2


def test_a_vector_environment_equals_single_ones_behind_the_filter():
    envs = SafetyFilter(gym.make_vec("stlt_gym/Mission-v0", 2, mission=REACH))
    envs.reset(seed=3)
    actions = np.random.default_rng(0).uniform(-1, 1, (180, 2, 2))
    steps = [envs.step(action) for action in actions]
    infos = run(SafetyFilter(make(REACH)), actions[:, 1], seed=4)
    assert [s[4]["measured"][1].tolist() for s in steps] == [
        i["measured"].tolist() for i in infos[1:]
    ]
    assert steps[-1][4]["is_success"].all() and all(s[4]["certified"].all() for s in steps)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"delay": 0.25}, "2.5 steps.*such as 0.3"),
        ({"delay": -1}, "0 or more"),
        ({"delay": 9}, "within the horizon"),
        ({"sensor_error": {"z": 1}}, "Unknown state 'z'"),
        ({"sensor_error": {"x": -1}}, "0 or more"),
    ],
)
def test_bad_keys_are_refused(keys, words):
    with pytest.raises(MissionError, match=words):
        Mission(planar("F[0,9] a", **keys))


@pytest.mark.parametrize("name", ["point_2", "mass_2", "drone_2"])
def test_no_episode_is_lost_on_the_true_state(name):
    path = ROOT / f"tests/missions/wide/windy_{name}.yaml"
    tally, lapsed = fly_many(path, 8, delay=0.2, sensor_error=0.02)
    assert (tally.lost, lapsed) == (0, 0)


@pytest.mark.parametrize("system", ["single_integrator", "double_integrator", "unicycle"])
def test_the_agent_and_the_filter_pass_their_audit(system):
    mission = planar("F[0,9] a & G[0,9] !wall", system, delay=0.3, sensor_error=0.005)
    env, filtered = make(mission), SafetyFilter(make(mission), audit=True)
    assert run(env, CBFAgent(env, audit=True))[-1]["is_success"]
    infos = run(pickle.loads(pickle.dumps(filtered)), noise(0))
    assert all(info["certified"] for info in infos)
    inputs = [[0, 0]] * 3 + [info["action"] for info in infos[1:-3]]
    assert Task(mission).judge([info["state"] for info in infos], inputs).is_satisfied


@pytest.mark.parametrize("gain", [-0.1, -0.5, -1])
def test_the_tube_is_as_wide_as_a_biased_sensor_can_drive_the_state(gain):
    """Feedback brings the measurement to 0, so the state stays at -e. Noise is not wind of 2e."""
    mission = LINE | {"formula": "G[0,60] x < 9", "sensor_error": 0.1}
    given = offer(mission, 0, style=Style(is_robust=True))
    given.trial.gains[:] = gain
    assert given.is_proved()
    padding = 2 * 0.1
    assert given.trial.radii[1:, 0] - padding == pytest.approx(np.full(60, 0.1), abs=0.004)


@settings(max_examples=25)
@given(signs=st.lists(st.sampled_from([-1, 1]), min_size=11, max_size=11), tilt=st.floats(-1, 1))
def test_a_forecasts_bound_holds_on_a_pendulum(signs, tilt):
    keys = CART | {"dynamics": {"ode": {"x": "v", "v": "9*sin(x) + u*cos(x) - 0.1*v*abs(v)"}}}
    keys |= {"bounds": {"v": [-8, 8]}, "formula": "G[0,1] x < 9"}
    mission, task, signs = Mission(keys), Task(keys), np.array(signs)
    bound = specify(mission, "exact", 0.0).terms["uncertainty"][0, :2]
    believed = np.array([tilt, 0.0])
    true = believed + 0.01 * signs[:2]
    for step, (push, *wind) in enumerate(signs[2:].reshape(3, 3)):
        believed = task.advance(believed, np.array([push]), step)
        true = task.advance(true, np.array([push]), step) + task.push(np.array(wind))
    assert (np.abs(true - believed) <= bound).all() and (bound < [0.04, 0.13]).all()


def test_an_error_that_nothing_bounds_is_refused():
    keys = CART | {"dynamics": {"ode": {"x": "v", "v": "u - v/x"}}, "formula": "G[0,1] x < 9"}
    with pytest.raises(PlanError, match="Give `bounds`"):
        Shield(keys | {"bounds": {"x": [-9, 9], "v": [-1, 1]}})


def test_a_speed_with_no_bound_is_given_one_for_the_delay():
    ode = {"x": "v*cos(theta)", "y": "v*sin(theta)", "theta": "v*bend", "v": "a"}
    keys = {
        "dynamics": {"ode": ode, "angles": ["theta"]},
        "inputs": {"a": [-2, 2], "bend": [-1, 1]},
        "start": dict.fromkeys(ode, 0),
        "formula": "G x < 40",
        "delay": 0.6,
        "dt": 0.2,
    }
    with pytest.warns(UserWarning, match=r"keeps v in \[-4.0, 4.0\]"):
        shield = Shield(keys)
    shield.reset(np.zeros(4))
    x, v, top, queue = 0.0, 0.0, 0.0, [0.0] * 3
    for _ in range(100):
        queue.append(shield.filter([2, 0])[0])
        a = queue.pop(0)
        x, v = x + 0.2 * v + 0.02 * a, v + 0.2 * a
        shield.observe([x, 0, 0, v])
        assert shield.safe and x < 40 and v <= 4
        top = max(top, v)
    assert top > 3.5 and x > 39


@pytest.mark.filterwarnings("ignore:.*a plan was found")
def test_a_bound_that_is_left_before_the_first_input_arrives_is_not_certified(hasty):
    keys = LINE | {"dynamics": {"next": {"x": "0.1*x + u + 2*(2 - t)*t"}}, "delay": 3}
    for top, is_certified in ((2.1, True), (1.9, False)):  # at t = 2, x is 2
        shield = Shield(
            keys | {"formula": "G[0,3] true & F[3,4] x < 9", "bounds": {"x": [-9, top]}},
            best_effort=True,
        )
        shield.reset([0])
        assert shield.certified == is_certified


@pytest.mark.parametrize(
    ("formula", "x", "verdict"),
    [
        ("F[0,1] x > 1", 1.05, "violated"),
        ("F[0,1] x > 1", 1.11, "satisfied"),
        ("G[0,1] !(x > 1)", 0.95, "violated"),
        ("G[0,1] !(x > 1)", 0.89, "satisfied"),
        ("G[0,1] x > -1", 1.95, "violated"),
        ("G[0,1] x > -1", 1.89, "satisfied"),
    ],
)
def test_satisfied_is_about_the_true_state(formula, x, verdict):
    mission = planar(formula, sensor_error={"x": 0.1}, bounds={"x": [-2, 2]}, regions={})
    infos = run(MissionWrapper(Puck(), mission, lambda *_: [x, 1]), still)
    assert infos[-1]["verdict"] == verdict and "sensor's error" in infos[-1]["reason"]


@pytest.mark.parametrize("delay", [0, 0.3])
def test_a_measurement_beyond_its_bound_is_a_breach(delay):
    shield, state = Shield(REACH | {"delay": delay}), np.array([1.0, 1.0])
    shield.reset(state)
    for jump, is_breach in ((0.055, False), (0.07, True), (0, False)):
        assert shield.filter([0, 0]).tolist() == [0, 0]
        shield.observe(state := state + [0, jump])
        assert (shield.breach is not None) == is_breach != shield.certified


def test_a_rule_with_no_end_is_kept_on_the_true_state():
    env = SafetyFilter(make(CART | {"formula": "G x < 3"}), audit=True)
    infos = [env.reset(seed=0)[1], *(env.step([1])[4] for _ in range(400))]
    assert all(info["safe"] and info["certified"] for info in infos)
    assert 2.6 < max(info["state"][0] for info in infos) < 3


def test_others_keep_moving_during_the_delay():
    """The car ahead brakes as hard as it can."""
    lead = {"dynamics": CART["dynamics"], "inputs": {"u": [-1, 1]}, "bounds": {"v": [0, 3]}}
    lead |= {"start": {"x": 4, "v": 1}, "behaviour": {"u": "where(t < 6, 0, -1)"}}
    keys = CART | {"others": {"lead": lead}, "formula": "G[0,15] lead.x - x > 0.5", "delay": 0.6}
    infos = run(SafetyFilter(make(keys | {"start": {"x": 0, "v": 1}}), audit=True), lambda *_: [1])
    assert infos[-1]["is_success"] and all(info["safe"] for info in infos)
    assert min(info["state"][2] - info["state"][0] for info in infos) < 2


def test_a_shield_keeps_its_rules_after_the_verdict():
    shield = Shield(
        LINE | {"formula": "F[0,9] x > 2 & G[0,9] x < 5", "delay": 2, "sensor_error": 0.1}
    )
    shield.reset([0])
    x, sent, verdicts = 0.0, [0.0, 0.0], []
    for step in range(30):
        sent.append(shield.filter([0.4])[0])
        verdicts.append(shield.observe([(x := x + sent[step]) + 0.1 * (-1) ** step]))
        assert x < 5 and shield.safe
    assert verdicts[7:9] == ["pending", "satisfied"] and x > 4


def test_a_log_holds_the_inputs_as_they_were_commanded(cli, tmp_path):
    keys = LINE | {"formula": "F[3,3] u > 0.5 & G[0,2] u == 0", "delay": 2}
    (tmp_path / "late.json").write_text(str(keys).replace("'", '"'))
    assert cli("run", "late.json", "--save", "log.csv")[0] == 0
    assert float((tmp_path / "log.csv").read_text().splitlines()[1].split(",")[2]) > 0.5
    assert cli("monitor", "late.json", "log.csv")[0] == 0


def test_the_papers_method_refuses():
    with pytest.raises(PlanError, match="no `delay`"):
        CBFAgent(make(REACH), "paper")
