import math

import numpy as np
import pytest
from helpers import box, make, noise, planar, run, team
from matplotlib.path import Path
from scipy.integrate import solve_ivp

from stlt_agents import CBFAgent
from stlt_gym import Mission, MissionError, PlanError, parse


def own(ode, formula="G[0,2] true & F[2,2] true", **keys):
    return {
        "dynamics": {"ode": ode},
        "inputs": {"u": [-1, 1]},
        "formula": formula,
        "start": dict.fromkeys(ode, 0.5),
        "dt": 0.1,
    } | keys


WATCH = "G[0,2] x < 99"
CASES = {
    "unicycle": (
        planar(WATCH, "unicycle", bounds={}),
        lambda s, u: [u[0] * np.cos(s[2]), u[0] * np.sin(s[2]), u[1]],
        1e-9,
    ),
    "double": (planar(WATCH, "double_integrator", bounds={}), lambda s, u: [*s[2:], *u], 1e-9),
    "pendulum": (
        own({"x": "w", "w": "9.81*sin(x) + u"}, WATCH),
        lambda s, u: [s[1], 9.81 * np.sin(s[0]) + u[0]],
        1e-4,
    ),
    "stiff": (
        own({"x": "w", "w": "-400*x - 80*w + u"}, WATCH),
        lambda s, u: [s[1], -400 * s[0] - 80 * s[1] + u[0]],
        1e-6,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_steps_match_scipy(name):
    mission, rates, tolerance = CASES[name]
    infos = run(make(mission), noise(0, len(mission["inputs"])))
    assert len(infos) == 21
    state = infos[0]["state"]
    for info in infos[1:]:
        state = solve_ivp(
            lambda t, s, u: rates(s, u),
            (0, 0.1),
            state,
            args=(info["action"],),
            rtol=1e-11,
            atol=1e-12,
        ).y[:, -1]
        assert info["state"] == pytest.approx(state, abs=tolerance)


def test_a_polygon_is_its_signed_distance():
    corners = np.array([[1, 1], [6, 1], [6, 6], [4, 3], [1, 6]], float)
    mission = Mission(planar("F[0,1] p", regions={"p": {"shape": "polygon", "vertices": corners}}))
    points = np.random.default_rng(0).uniform(0, 7, (200, 2))
    edge = np.concatenate(
        [np.linspace(a, b, 3000) for a, b in zip(corners, np.roll(corners, 1, 0), strict=True)]
    )
    distance = np.linalg.norm(points[:, None] - edge, axis=2).min(axis=1)
    expected = np.where(Path(corners).contains_points(points), distance, -distance)
    assert mission.task.depth(parse("p"), points) == pytest.approx(expected, abs=2e-3)


def test_regions_over_any_state_and_angles_that_wrap():
    regions = {"west": box(theta=[3, 3.4]), "ahead": "abs(theta) < 0.5 & x + y > 1"}
    mission = Mission(planar("F[0,1] west & F[0,1] ahead", "unicycle", regions=regions))
    states = np.array([[1, 1, 3.2 - math.tau], [1, 1, 0.1 + 2 * math.tau]])
    assert mission.task.depth(parse("west"), states) == pytest.approx([0.2, -2.9])
    assert mission.task.depth(parse("ahead"), states) == pytest.approx([3.7 - math.tau, 0.4])


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        (own({"x": "u^3"}, "F[0,2] x > 1"), r"u\^3, is not affine"),
        (own({"x": "a", "y": "0", "a": "b", "b": "c", "c": "u"}, "F[0,2] x > 1"), "5 states"),
        (own({"x": "u"}, "F[0,2] x > 1", dynamics={"next": {"x": "x + u"}}), "discrete time"),
        (own({"x": "u + t"}, "F[0,2] x > 1"), "the time t"),
        (own({"x": "u"}, "F[0,2] x > 1 & G[0,1] u < 2"), "the input u"),
        (own({"x": "k*u"}, "F[0,2] x > 1", parameters={"k": [1, 2]}), "parameter k"),
        (team("F[0,2] red.x > 2"), "a team"),
    ],
)
def test_the_papers_method_refuses_what_only_the_environment_and_the_default_take(keys, why):
    env = make(keys)
    assert run(env, np.ones((20, *env.action_space.shape)))[-1]["is_success"]
    with pytest.raises(PlanError, match=f'{why}.*method="certified"'):
        CBFAgent(env, "paper")


def test_the_papers_method_takes_fixed_parameters():
    env = make(own({"x": "k*u"}, "F[0,2] x > far", parameters={"k": 2, "far": 3}))
    assert run(env, CBFAgent(env, "paper"))[-1]["is_success"]


@pytest.mark.parametrize(
    "mission", [own({"x": "1/(x - 0.5)"}), own({"x": "u"}, "G[0,1] log(x - 0.45) < 9")]
)
def test_undefined_arithmetic_is_reported_and_the_state_is_kept(mission):
    env = make(mission | {"formula": mission["formula"].replace("true", "x < 9")})
    env.reset()
    with pytest.raises(MissionError, match="undefined"):
        env.step(-np.ones(1))
    assert env.unwrapped.state == [0.5]
