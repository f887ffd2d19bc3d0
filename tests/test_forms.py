"""Parameters, time, maps, inputs in predicates and teams, against values worked out by hand."""

import copy
import math

import numpy as np
import pytest
import yaml
from gymnasium.utils.env_checker import check_env
from helpers import box, disc, make, noise, planar, run, still, team

from stlt_gym import Mission, MissionError, parse

DRAWN = planar(
    "F[0,9] goal",
    parameters={"gain": 2, "gx": [2, 8], "wind": [-0.1, 0.1]},
    dynamics={"ode": {"x": "gain*vx + wind", "y": "vy"}},
    regions={"goal": disc("gx", "1 + t/10", "gain/4")},
)
MAP = planar("F[0,1] x > 2", dynamics={"next": {"x": "2*x + vx", "y": "y + t"}})
HOVER = {
    "dynamics": "quadrotor",
    "inputs": {"thrust": [0, 39.24], "tx": [-1, 1], "ty": [-1, 1], "tz": [-1, 1]},
    "regions": {"room": {"shape": "ball", "center": [0, 0, 1], "radius": 9}},
    "formula": "G[0,1] room",
    "start": {"x": 0, "y": 0, "z": 1},
    "dt": 0.05,
}


def test_drawn_parameters_end_the_observation_and_drive_the_episode():
    env = make(DRAWN)
    draws = [env.reset(seed=seed)[1]["parameters"]["gx"] for seed in [*range(30), 0]]
    assert draws[0] == draws[-1]
    assert 2 <= min(draws) < 3 < 7 < max(draws) <= 8
    observation, info = env.reset(options={"parameters": {"gx": 3.5, "wind": 0.1}})
    assert observation[-2:] == pytest.approx([-0.5, 1])
    done, env = False, copy.deepcopy(env)
    while not done:
        observation, _, done, _, info = env.step([1, 0])
    assert observation[-2:] == pytest.approx([-0.5, 1])
    assert (info["parameters"], info["time"]) == ({"gx": 3.5, "wind": 0.1}, 1)
    assert info["robustness"] == pytest.approx(0.5 - math.hypot(3.5 - 3.1, 0.1))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"gain": 1}, "no parameter with a range"),
        ({"gy": 3}, "Did you mean 'gx'"),
        ({"gx": 9}, r"in \[2, 8\]"),
        ({"gx": "far"}, r"in \[2, 8\]"),
        ([3, 0], "as a dict"),
    ],
)
def test_bad_parameters(given, message):
    with pytest.raises(MissionError, match=message):
        make(DRAWN).reset(options={"parameters": given})


def test_time_in_rates_comparisons_and_maps():
    keys = planar("F[0,9] t >= 2", dynamics={"ode": {"x": "cos(t)", "y": "vy"}})
    assert run(make(keys), still)[-1]["state"] == pytest.approx([1 + math.sin(2), 1])
    keys = MAP | {"formula": "F[0,1] x > 7.5"}
    assert run(make(keys), still)[-1]["state"] == pytest.approx([8, 1 + 0 + 0.1 + 0.2])


def test_a_state_or_a_region_keeps_a_name_that_has_since_gained_a_meaning():
    keys = {
        "dynamics": {"ode": {"t": "-u", "distance": "t", "mod": "0"}},
        "inputs": {"u": [1, 3]},
        "regions": {"all": "t < 2.9 & mod > 1", "any": box(distance=[0, 9])},
        "formula": "F[0,3](all & any)",
        "start": {"t": 5, "distance": 0, "mod": 2},
        "dt": 0.5,
    }
    assert run(make(keys), np.zeros((9, 1)))[-1]["state"] == pytest.approx([2, 5.25, 2])


def test_an_input_has_the_value_that_led_to_the_sample():
    keys = planar("G[0,0.2] vx < 2.5", inputs={"vx": [1, 3], "vy": [-1, 1]})
    assert run(make(keys), [[0, 0], [1, 0]])[-1]["reason"].startswith(
        "G[0,0.2](vx < 2.5) was violated at t = 0.2 s"
    )
    assert run(make(keys | {"formula": "vx < 2.5"}), [[1, 0]])[-1]["robustness"] == 1.5


def test_a_start_is_drawn_from_where_its_range_and_the_bounds_overlap():
    bounds = {"x": [0, 10], "theta": [2.5, 4]}
    start = {"x": [-1e6, 1], "y": 1, "theta": [-3, -1]}
    env = make(planar("G[0,1] !wall", "unicycle", bounds=bounds, start=start))
    x, _, theta = np.transpose([env.reset(seed=seed)[1]["state"] for seed in range(40)])
    assert 0 <= x.min() < 0.2 < 0.8 < x.max() <= 1
    assert -3 <= theta.min() < -2.8 < -2.5 < theta.max() <= 4 - math.tau


def test_the_quadrotor_hovers_on_its_weight_and_tilts_into_its_path():
    idle = np.zeros((20, 4))
    assert run(make(HOVER), idle)[-1]["state"][2] == pytest.approx(1 + 9.81 / 2)
    heavy = HOVER | {"parameters": {"mass": 2}}
    assert run(make(heavy), idle)[-1]["state"] == pytest.approx([0, 0, 1] + [0] * 9)
    tilted = heavy | {"start": HOVER["start"] | {"pitch": 0.1}}
    assert run(make(tilted), idle)[-1]["state"][0] == pytest.approx(9.81 * math.sin(0.1) / 2)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("F[0,1] all.a", "F[0,1](red.a & blue.a)"),
        ("all(F[0,1] a)", "F[0,1] red.a & F[0,1] blue.a"),
        ("any(x > 1 U[0,1] red.b)", "red.x > 1 U[0,1] red.b | blue.x > 1 U[0,1] red.b"),
        ("G[0,1] !any.wall", "G[0,1] !(red.wall | blue.wall)"),
        ("all.x + all.y < 9", "red.x + red.y < 9 & blue.x + blue.y < 9"),
        ("distance(any, blue) < 1", "distance(blue, red) < 1"),
    ],
)
def test_short_forms_for_a_team(short, long):
    assert str(Mission(team(short)).formula) == str(parse(long))


def test_a_team_joins_its_robots_in_order_and_measures_over_the_axes_they_share():
    keys = team("distance(all) > 0.5 & high")
    keys["robots"]["green"] = {key: HOVER[key] for key in ("dynamics", "inputs", "start")}
    keys["robots"]["grey"] = keys["robots"]["green"] | {"start": {"x": 0, "y": 0.6, "z": 1.8}}
    keys["regions"] = {"high": {"shape": "box", "grey.z": [1, 9], "red.x": [0, 9]}}
    mission = Mission(keys)
    assert mission.state_names[1:6] == ("red.y", "blue.x", "blue.y", "blue.theta", "green.x")
    assert mission.input_names[3:5] == ("blue.omega", "green.thrust")
    assert [robot.position for robot in mission.model.robots] == [
        (0, 1),
        (2, 3),
        (5, 6, 7),
        (17, 18, 19),
    ]
    apart = [5, 2**0.5, math.hypot(1, 0.4), 37**0.5, math.hypot(1, 5.4), 1]
    depths = mission.task.depths(mission.start.T[:1])[0]
    assert depths == pytest.approx([*np.subtract(apart, 0.5), 0.8])


def test_each_robot_steps_as_it_would_alone():
    keys, actions = team("G[0,2] all.x < 99"), np.random.default_rng(0).uniform(-1, 1, (20, 4))
    alone = [
        run(make(robot | {"formula": "G[0,2] x < 99", "dt": 0.1}), own)[-1]["state"]
        for robot, own in zip(keys["robots"].values(), np.hsplit(actions, 2), strict=True)
    ]
    assert run(make(keys), actions)[-1]["state"].tolist() == np.hstack(alone).tolist()


@pytest.mark.parametrize(
    ("ode", "shapes", "robots"),
    [
        ("{x1: a, y1: b, x2: c, y2: d}", [], ["x1 y1: x1 y1", "x2 y2: x2 y2"]),
        ("{x1: a, y1: b, x2: c, y2: d, k: 1, h2: e}", [], ["x1 y1 k: x1 y1", "x2 y2 h2: x2 y2"]),
        ("{p: a, q: b, r: c, s: d}", ["pq", "rs"], ["p q: p q", "r s: r s"]),
        ("{x1: a, y1: b + x2, x2: c, y2: d}", [], ["x1 y1 x2 y2: "]),
        ("{x: a, y: b, z: c, yaw: d}", [], ["x y z yaw: x y z"]),
        ("{x: a, y: b, x2: 1, y2: 0}", [], ["x y x2 y2: x y"]),
        ("{p: vx, q: vy, vx: a, vy: b}", ["pq"], ["p q vx vy: p q"]),
        ("{p: a, q: b}", ["p", "q"], ["p q: p q"]),
        ("{p: a}", [], ["p: "]),
    ],
)
def test_one_ode_is_split_into_its_robots(ode, shapes, robots):
    rates = yaml.safe_load(ode)
    mission = Mission(
        {
            "dynamics": {"ode": rates},
            "inputs": dict.fromkeys("abcde", [-1, 1]),
            "regions": {f"in_{axes}": box(**dict.fromkeys(axes, [0, 1])) for axes in shapes},
            "formula": "true",
            "start": dict.fromkeys(rates, 0),
            "dt": 0.1,
        }
    )
    found = [
        ": ".join(" ".join(mission.state_names[a] for a in axes) for axes in (r.states, r.position))
        for r in mission.model.robots
    ]
    assert found == robots
    assert sorted(axis for robot in mission.model.robots for axis in robot.inputs) == [
        0,
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("theta", "is_inside"), [(3, True), (3 + math.tau, True), (1.5 * math.pi, False)]
)
def test_a_box_or_a_bound_with_one_end_sees_an_angle_within_one_turn(theta, is_inside):
    start = {"x": 1, "y": 1, "theta": theta}
    keys = planar("G[0,1] a", "unicycle", start=start, regions={"a": box(theta=[1, "inf"])})
    assert run(make(keys), still)[-1]["is_success"] == is_inside
    keys |= {"formula": "G[0,1] x > 0", "bounds": {"theta": [1, "inf"]}}
    if is_inside:
        assert run(make(keys), still)[-1]["is_success"]
    else:
        with pytest.raises(MissionError, match="outside the bounds"):
            Mission(keys)


FORMS = {"drawn": DRAWN, "map": MAP, "hover": HOVER, "team": team("all(F[0,9] a) & red.vx < 1")}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_passes_the_checker_and_is_drawn_and_explained(name, cli, tmp_path):
    env = make(FORMS[name], render_mode="rgb_array")
    check_env(env.unwrapped, skip_render_check=True)
    run(env, noise(0, env.action_space.shape))
    assert len(np.unique(env.render().reshape(-1, 3)[::7], axis=0)) > 20
    (tmp_path / "m.yaml").write_text(yaml.safe_dump(FORMS[name], sort_keys=False))
    status, output, _ = cli("explain", "m.yaml", "--save", "tree.png")
    assert (status, "not ruled out" in output, "no state within" in output) == (0, True, False)
