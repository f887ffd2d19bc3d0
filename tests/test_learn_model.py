"""Learning a model, against plants whose equations are written here."""

import math
from collections import deque
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import yaml

from stlt_agents import SafetyFilter, learn_model
from stlt_gym import Mission, MissionWrapper, StltError

CART = {
    "inputs": {"u": [-1, 1]},
    "bounds": {"x": [-2, 2], "v": [-2, 2]},
    "formula": "F[0,4] x > 1 & G[0,5] x > -1.9",
    "start": {"x": 0, "v": 0},
    "dt": 0.1,
}


def hills(x, v, u):
    return x + 0.1 * v, v + 0.3 * u - 0.02 * v**3 + 0.05 * math.cos(2.7 * x)


def walled(x, v, u):
    x, v = x + 0.1 * v, 0.9 * v + 0.3 * u
    return (-1.2, 0.0) if x < -1.2 else (x, v)


def wheel(x, v, u):
    return (x + 0.5 * v + math.pi) % math.tau - math.pi, 0.9 * v + 0.2 * u - 0.05 * math.sin(x)


class Cart(gym.Env):
    action_space = gym.spaces.Box(-1, 1, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))

    def __init__(self, move=hills, delay=0, noise=0.0, wind=0.0, gusts=0.0):
        self.move, self.delay, self.noise, self.wind, self.gusts = move, delay, noise, wind, gusts

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state, self.queue = np.zeros(2), deque([0.0] * self.delay)
        return self.observe(), {}

    def step(self, action):
        self.queue.append(float(action[0]))
        self.state = np.array(self.move(*self.state, self.queue.popleft()))
        self.state[1] += 0.1 * self.np_random.uniform(-self.wind, self.wind)
        self.state[1] += 0.2 * (self.np_random.random() < self.gusts)
        return self.observe(), 0.0, False, False, {}

    def observe(self):
        return np.float32(self.state + self.np_random.uniform(-self.noise, self.noise, 2))


def equations(mission):
    return mission.to_dict()["dynamics"]["next"]


def write_logs(cart, count=30):
    """Random inputs, each held for a few steps, as they were commanded."""
    rng = np.random.default_rng(0)
    for log in range(count):
        rows, state = [], cart.reset(seed=log)[0]
        for step, push in enumerate(np.float32(rng.uniform(-1, 1, 20)).repeat(3)):
            rows.append([0.1 * step, *state, push])
            state = cart.step([push])[0]
        np.savetxt(f"{log}.csv", rows, delimiter=",", header="time,x,v,u")
        yield f"{log}.csv"


@pytest.fixture
def fit(cli):
    def fitted(cart, **changes):
        Path("m.yaml").write_text(yaml.safe_dump(CART | changes, sort_keys=False))
        Path("m_fitted.yaml").unlink(missing_ok=True)
        status, output, errors = cli("fit", "m.yaml", *write_logs(cart))
        assert status == 0, errors
        assert "measured, not proved" in output
        assert "measured, not proved" in Path("m_fitted.yaml").read_text()
        return Mission("m_fitted.yaml"), output

    return fitted


def test_it_recovers_the_equations_and_the_delay_and_the_filter_wins(capsys):
    mission = learn_model(Cart(delay=2), CART, steps=800)
    report = capsys.readouterr().err
    assert equations(mission) == {
        "x": "x + 0.1*v",
        "v": "v + 0.3*u + 0.05*cos(2.7*x) - 0.02*v^3",
    }
    assert mission.model.delay_steps == 2
    assert 0 < mission.model.own_disturbance.max() < 1e-4
    assert "measured, not proved" in report and "measured, not proved" in mission.description
    assert report.splitlines()[-1].startswith("The mission can be certified")
    env = SafetyFilter(MissionWrapper(Cart(delay=2), mission))
    info = env.reset(seed=1)[1]
    while info["verdict"] == "pending":
        assert info["certified"]
        info = env.step(np.float32([-1]))[4]
    assert info["is_success"]


def test_a_seed_repeats_and_the_bound_covers_the_wind(hasty):
    first, again, other = (
        learn_model(Cart(wind=0.05), CART, seed=seed, steps=400) for seed in (1, 1, 2)
    )
    assert first == again != other
    assert 2 * 0.05 <= first.model.disturbance[1, 1] < 3 * 0.05


def test_an_angle_stays_one_when_the_filter_unwraps_it():
    keys = CART | {"bounds": {"v": [-3, 3]}, "formula": "G[0,6] abs(v) < 2.5"}
    dynamics = learn_model(Cart(wheel), keys, steps=600).to_dict()["dynamics"]
    assert dynamics == {
        "next": {"x": "x + 0.5*v", "v": "v - 0.1*v + 0.2*u - 0.05*sin(x)"},
        "angles": ["x"],
    }


def test_discrete_actions_on_cart_pole():
    keys = yaml.safe_load((Path(__file__).parent / "missions/plants/cart_pole.yaml").read_text())
    keys = {key: keys[key] for key in ("inputs", "bounds", "start", "dt")}
    mission = learn_model(gym.make("CartPole-v1"), keys | {"formula": "G[0,1] x < 1"}, steps=500)
    assert equations(mission)["x"] == "x + 0.02*v"
    assert (
        mission.model.own_disturbance.max() < 0.05
    )  # a push that was misread would leave about 10
    assert SafetyFilter(MissionWrapper(gym.make("CartPole-v1"), mission)).reset()[1]["certified"]


def test_logs_give_the_equations_and_the_delay(fit):
    mission, output = fit(Cart(delay=3))
    assert (equations(mission)["x"], mission.model.delay_steps) == ("x + 0.1*v", 3)
    assert "0.05*cos(2.7*x)" in equations(mission)["v"]
    assert output.splitlines()[-1].startswith("The mission can be certified")


def test_a_stated_delay_shifts_the_logs_for_typed_equations_too(fit):
    typed = {"next": {"x": "x + 0.1*v", "v": "v + gain*u - 0.02*v^3 + 0.05*cos(2.7*x)"}}
    mission, _ = fit(Cart(delay=2), dynamics=typed, parameters={"gain": 1}, delay=0.2)
    assert mission.to_dict()["parameters"]["gain"] == pytest.approx(0.3)
    assert mission.model.own_disturbance.max() < 1e-4


def test_contacts_are_left_out_and_the_bound_is_named(fit, hasty):
    mission, output = fit(Cart(walled))
    assert equations(mission) == {"x": "x + 0.1*v", "v": "v - 0.1*v + 0.3*u"}
    assert (mission.model.delay_steps, mission.model.bounds[0, 0]) == (0, -2)
    assert mission.model.own_disturbance.max() < 1e-4
    assert -1.2 < float(output.split("lower bound of x in to ")[1].split(".\n")[0]) < -1.1
    assert "allows contacts" in output.splitlines()[-1]
    assert "contact" not in fit(Cart(walled), bounds={"x": [-1.1, 9]})[1].splitlines()[-1]


def test_gusts_are_no_contacts(fit, hasty):
    mission, output = fit(Cart(gusts=0.02))
    assert mission.model.own_disturbance[1, 1] >= 0.2 / 0.1
    assert "unusually large errors" in output and "left out" not in output


def test_stated_sensor_error_is_not_counted_again(fit):
    as_wind = fit(Cart(noise=0.002))[0].model.disturbance[:, 1]
    stated = fit(Cart(noise=0.002), sensor_error=0.002)[0].model.disturbance[:, 1]
    assert (as_wind > 2 * 0.002 / 0.1).all()
    assert (stated < as_wind / 5).all()


def test_a_steady_error_shows_beneath_the_sensors(fit, hasty):
    lacking = {"next": {"x": "x + 0.1*v", "v": "0.9*v + 0.3*u"}}
    cart = Cart(lambda x, v, u: (x + 0.1 * v + 0.001, 0.9 * v + 0.3 * u))
    mission, _ = fit(cart, dynamics=lacking, sensor_error={"x": 0.004}, bounds={})
    assert mission.model.own_disturbance[0, 1] == pytest.approx(0.001 / 0.1, rel=0.2)


def test_the_state_whose_error_is_too_large_is_named(fit, monkeypatch):
    monkeypatch.setattr("stlt_agents.certified.first_plan.PLANNING_TIME", 1.0)
    verdict = fit(Cart(wind=3))[1].splitlines()[-1]
    assert "cannot be certified" in verdict and "too large in v (" in verdict
    assert "x (" not in verdict
    verdict = fit(Cart(), formula="F[0,0.3] x > 1.5")[1].splitlines()[-1]
    assert "No state's error is to blame" in verdict


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"dynamics": {"ode": {"x": "v", "v": "u"}}}, {}, "with no `dynamics`"),
        ({"start": None}, {}, "start: With no `dynamics`, its keys name the states"),
        ({"bounds": {"xx": [0, 1]}}, {}, "Did you mean 'x'"),
        ({"dynamics": {"angles": ["y"]}}, {}, "Unknown state 'y'"),
        ({}, {"state": lambda seen, _: seen[:1]}, "2 finite numbers"),
        ({"formula": "G[0,3] x > 1"}, {"steps": 50}, "broke a bound or a rule at once"),
        ({}, {"dt": 0.2}, "the simulator's is 0.2"),
        ({}, {"safety": 0.5}, "1 or more"),
        ({}, {"seed": -1}, "seed must be a whole number"),
    ],
)
def test_mistakes(changes, options, message):
    with pytest.raises(StltError, match=message):
        learn_model(Cart(), CART | changes, **options)
