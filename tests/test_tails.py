"""What is promised for good: after a shield's verdict, and under a rule with no end."""

import numpy as np
import pytest
from helpers import make, planar
from plants import DT, LIFT, SLED, direct, drive, sled, wheels, where

from stlt_agents import SafetyFilter, Shield
from stlt_gym import PlanError

FENCED = SLED | {"bounds": {"p": [-4, 4]}}
ARM = {
    "dynamics": {"ode": {"q": "r", "r": "torque - 2*sin(q) - 0.2*r"}},
    "inputs": {"torque": [-4, 4]},
    "bounds": {"q": [-1.2, 1.2], "r": [-3, 3]},
    "disturbance": {"r": 0.1},
    "start": {"q": 0, "r": 0},
    "dt": DT,
}
GUSTS = {
    "steady": lambda step, state: 1,
    "from behind": lambda step, state: np.sign(state[1]),
    "swinging": lambda step, state: (-1) ** (step // 9),
}


def arm(state, inputs):
    return np.array([state[1], inputs[0] - 2 * np.sin(state[0]) - 0.2 * state[1]])


@pytest.mark.parametrize("keys", [{}, {"delay": 0.2}, {"inputs": {"f": {"values": [-2, 0, 2]}}}])
@pytest.mark.parametrize("formula", ["G[0,1.8] p > -3", "F[0,6] p > 2.5"])
def test_a_shield_is_safe_for_good_after_its_verdict(formula, keys):
    log = drive(FENCED | keys | {"formula": formula}, sled, [2], 150)
    assert log.verdicts[-1] == "satisfied"
    assert log.certified.all()
    assert 3.7 < log.states[:, 0].max() <= 4


@pytest.mark.parametrize("gust", GUSTS)
@pytest.mark.parametrize(
    ("mission", "rates", "push", "limit"),
    [
        (FENCED | {"formula": "F[0,6] p > 2", "disturbance": {"s": 0.4}}, sled, 2, 4),
        (ARM | {"formula": "F[0,4] q > 0.5"}, arm, 4, 1.2),
    ],
    ids=["linear", "nonlinear"],
)
def test_after_its_verdict_a_shield_holds_against_the_wind(mission, rates, push, limit, gust):
    (wind,) = mission["disturbance"].values()
    log = drive(mission, rates, [push], 200, shift=lambda *at: [0, DT * wind * GUSTS[gust](*at)])
    assert log.verdicts[-1] == "satisfied"
    assert log.certified.all()
    assert 0.75 * limit < log.states[:, 0].max() <= limit


@pytest.mark.parametrize("keys", [{}, {"delay": 0.3}, {"sensor_error": 0.01}])
def test_after_its_verdict_a_wheeled_robot_stops_at_the_edge(keys):
    log = drive(planar("F[0,8] a", "unicycle", **keys), wheels, [1, 0], 130)
    assert log.verdicts[-1] == "satisfied"
    assert log.certified.all()
    assert 9 < log.states[:, 0].max() <= 10


def test_with_no_tail_both_flags_fall_at_the_verdict():
    mission = LIFT | {"inputs": {"w": [0.5, 2]}, "bounds": {"h": [-1, 30]}}  # it cannot stop
    log = drive(mission | {"formula": "F[0,5] h > 1.9"}, direct, [2], 30)
    assert where(log.verdicts == "pending") == where(log.safe) == where(log.certified)
    assert where(log.safe) == [*range(10)]
    assert log.verdicts[-1] == "satisfied"


def test_an_episode_that_ends_at_its_verdict_needs_no_tail():
    mission = LIFT | {"inputs": {"w": [0.5, 2]}, "bounds": {"h": [-1, 30]}}
    env = SafetyFilter(make(mission | {"formula": "F[0,5] h > 1.9"}))
    env.reset(seed=0)
    infos = [env.step(np.ones(1))[4] for _ in range(10)]
    assert infos[-1]["is_success"]
    assert all(info["certified"] for info in infos)


@pytest.mark.parametrize("tank", [[0, 20], None])
def test_a_state_that_drains_spoils_a_tail_only_if_it_has_a_bound(tank):
    mission = FENCED | {
        "dynamics": {"ode": {"p": "s", "s": "f", "fuel": "-0.05"}},
        "bounds": FENCED["bounds"] | ({"fuel": tank} if tank else {}),
        "formula": "F[0,4] p > 0.5",
        "start": {"p": 0, "s": 0, "fuel": 10},
    }
    log = drive(mission, lambda state, inputs: sled(state, inputs) - [0, 0, 0.05], [2], 100)
    after = log.safe[log.verdicts == "satisfied"]
    assert after.tolist() == [tank is None] * len(after) != []
    assert log.states[:, 0].max() <= 4


@pytest.mark.parametrize(("rule", "reach"), [("G[0,3] h < 1", 1), ("G[0,1] h < 1", 5)])
def test_only_a_rule_that_lasts_to_the_horizon_outlasts_it(rule, reach):
    mission = LIFT | {"bounds": {"h": [-5, 5]}, "formula": f"F[2,3] h > 0.5 & {rule}"}
    log = drive(mission, direct, [2], 80)
    assert log.safe.all()
    assert reach - 0.1 < log.states.max() <= reach


@pytest.mark.parametrize(("speed", "dt"), [(-14, 0.1), (40, 0.1), (12, 0.005)])
def test_a_fast_start_is_safe_if_there_is_room_to_brake(speed, dt):
    needed, keys = speed**2 / 4, {"start": {"p": 0, "s": speed}, "dt": dt}
    roomy = SLED | keys | {"formula": f"G abs(p) < {1.3 * needed}"}
    assert drive(roomy, sled, [0], 3).safe.all()
    with pytest.raises(PlanError):
        Shield(roomy | {"formula": f"G abs(p) < {0.98 * needed}"}).reset([0, speed])


@pytest.mark.parametrize(
    ("delay", "wall", "is_safe"), [(0, 3, True), (0.4, 3, False), (0.4, 5, True)]
)
def test_the_way_that_a_delay_adds_counts_at_reset(delay, wall, is_safe):
    mission = SLED | {"formula": f"G p > {-wall}", "start": {"p": 0, "s": -3}, "delay": delay}
    log = drive(mission, sled, [-2], 40, best_effort=not is_safe)
    assert log.safe[0] == (log.states[:, 0].min() > -wall) == is_safe
    if not is_safe:
        with pytest.raises(PlanError):
            Shield(mission).reset([0, -3])


def test_a_rest_is_found_for_the_parameters_of_each_episode():
    mission = SLED | {
        "parameters": {"slope": [-1, 1]},
        "dynamics": {"ode": {"p": "s", "s": "f - slope"}},
        "formula": "G abs(p) < 2",
    }
    shield = Shield(mission)
    for slope in (0.9, -0.35, 0.0, 0.9):
        place = speed = 0.0
        shield.reset([place, speed], {"slope": slope})
        for _ in range(50):
            assert shield.safe
            push = shield.filter([-2])[0] - slope
            place, speed = place + DT * speed + DT**2 / 2 * push, speed + DT * push
            shield.observe([place, speed])
        assert -2 < place < -1.8


@pytest.mark.parametrize("always", ["G[0,20]", "G"])
@pytest.mark.parametrize("proposal", [-2, 0, 2])
def test_a_goal_beside_a_wall_is_met_whether_or_not_the_wall_ends(always, proposal):
    mission = SLED | {"formula": f"F[0,6] p < -3.6 & {always} p > -4"}
    log = drive(mission, sled, [proposal], 100)
    assert log.certified.all()
    assert log.states[:61, 0].min() < -3.6
    assert log.states[:, 0].min() > -4


@pytest.mark.parametrize("always", ["G[0,20]", "G"])
@pytest.mark.parametrize("bias", [-0.04, 0.04])
def test_a_biased_sensor_and_a_policy_that_leans_on_a_rule_cost_no_goal(always, bias):
    mission = planar(f"F[0,9] a & {always} y > 0.6", sensor_error=0.04)
    log = drive(mission, direct, [-0.3, -1], 100, bias=bias)
    assert log.certified.all()
    assert np.linalg.norm(log.states[:91] - [4, 1], axis=1).min() < 0.8
    assert log.states[:, 1].min() > 0.6


@pytest.mark.parametrize("always", ["G[0,20]", "G"])
@pytest.mark.parametrize("weights", [(1, 1), (30, 1), (1, 8)])
def test_a_robot_slides_along_a_wall_as_q_says_whether_or_not_it_ends(always, weights):
    mission = planar(f"{always} 2*y - x < 2", start={"x": 4, "y": 2.8})
    proposal, normal, inverse = np.array([0.1, 0.5]), np.array([-1, 2]), 1 / np.array(weights)
    log = drive(mission, direct, proposal, 40, Q=np.diag(weights))
    least = proposal - inverse * normal * (normal @ proposal) / (inverse @ normal**2)
    assert (log.states[40] - log.states[20]) / 2 == pytest.approx(least, abs=0.03)
    assert log.safe.all()


@pytest.mark.parametrize("always", ["G[0,20]", "G"])
def test_a_goal_that_is_met_stays_defined(always):
    env = SafetyFilter(make(LIFT | {"formula": f"F[0,3] log(2 - h) > 1 & {always} h > -4"}))
    env.reset(seed=0)
    infos = [env.step(np.array([-1.0 if step < 6 else 1.0]))[4] for step in range(60)]
    assert all(info["certified"] for info in infos)
    assert infos[-1]["state"][0] < 2


WINDY = SLED | {"disturbance": {"s": 0.5}}
CREEP = {"dynamics": {"ode": {"h": "w", "wear": "0.1"}}, "start": {"h": 0, "wear": 0}}
COASTING = SLED | {"start": {"p": 0, "s": 3}}  # it stops at 2.25, and its first step is 0.29 long
# By name: a mission that can be kept for good, and a change after which it cannot.
EDGES = {
    "creep": (LIFT | CREEP | {"formula": "G wear > -1"}, {"formula": "G wear < 200"}),
    "late rule": (LIFT | {"formula": "G(t < 50 | h < 1)"}, {"formula": "G t < 50"}),
    "braking": (COASTING | {"formula": "G p < 2.4"}, {"formula": "G p < 2.2"}),
    "wire": (COASTING | {"formula": "G abs(p - 3) > 0.01"}, {"formula": "G abs(p - 0.1) > 0.01"}),
    "wire in a delay": (
        COASTING | {"formula": "G abs(p - 4) > 0.01", "delay": 0.2},
        {"formula": "G abs(p - 0.1) > 0.01"},
    ),
    "stuck brakes": (
        COASTING | {"formula": "G p < 1e4"},
        {"dynamics": {"ode": {"p": "s", "s": "f*(3 - s)"}}},
    ),
    "force for a draught": (
        LIFT | {"formula": "G abs(h) < 100", "disturbance": 1},
        {"disturbance": 2.001},
    ),
    "room for gusts": (WINDY | {"formula": "G abs(p) < 1"}, {"formula": "G abs(p) < 0.012"}),
    "force for gusts": (WINDY | {"formula": "G abs(p) < 1e3"}, {"disturbance": {"s": 2.02}}),
    "growing wind": (
        WINDY | {"formula": "G abs(p) < 9"},
        {"dynamics": {"ode": {"p": "s", "s": "f + 1e-7*t"}}},
    ),
}


@pytest.mark.parametrize("name", EDGES, ids=lambda name: name.replace(" ", "_"))
def test_safe_for_good_ends_where_it_must(name):
    mission, change = EDGES[name]
    for keys, is_safe in ((mission | change, False), (mission, True)):
        shield = Shield(keys, best_effort=True)
        shield.reset(keys["start"])
        assert shield.safe == is_safe


def test_a_cart_with_three_forces_can_stop_for_good():
    mission = SLED | {"inputs": {"f": {"values": [-2, 0, 2]}}, "formula": "G p < 4"}
    log = drive(mission, sled, [2], 60)
    assert log.safe.all()
    assert 3.7 < log.states[:, 0].max() < 4


@pytest.mark.parametrize("wind", [0.5, 1.0, 1.5])
def test_a_hold_has_room_for_the_widest_swing(wind):
    """The first step is narrow, so only the tail can see how far the wind drives a slow robot."""
    mission = LIFT | {"dynamics": {"ode": {"h": "0.05*w - 0.5*h"}}, "disturbance": wind}
    swing = 2 * (wind - 0.1)  # even at full thrust against it
    for wall, is_safe in ((0.97 * swing, False), (3 * swing, True)):
        shield = Shield(mission | {"formula": f"G abs(h) < {wall}"}, best_effort=True)
        shield.reset([0])
        assert shield.safe == is_safe


def test_a_wheeled_map_that_stands_in_wind_is_safe_up_to_its_horizon():
    turning = {"x": "x + 0.1*v*cos(h)", "y": "y + 0.1*v*sin(h)", "h": "h + 0.1*w"}
    lead = {"dynamics": {"ode": {"x": "v"}}, "inputs": {"v": [0, 1]}, "start": {"x": 2}}
    shield = Shield(
        {
            "dynamics": {"next": turning, "angles": ["h"]},
            "inputs": {"v": [-1, 1], "w": [-1, 1]},
            "start": {"x": 0, "y": 0, "h": 0},
            "disturbance": {"x": 0.03, "y": 0.03},
            "others": {"lead": lead},
            "formula": "G[0,3](abs(y) < 0.5 & lead.x - x > 0.6)",
            "dt": 0.1,
        }
    )
    shield.reset([0, 0, 0, 2])
    assert shield.safe
