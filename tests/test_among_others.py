"""Others, together with delay, wind, sensor error, discrete inputs and `best_effort`."""

import numpy as np
import pytest
from helpers import make, planar, run
from plants import DT, LIFT, SLED, drive, where

from stlt_agents import SafetyFilter, Shield
from stlt_gym import PlanError

IMPERFECTIONS = {
    "none": {},
    "delay": {"delay": 0.2},
    "wind": {"disturbance": {"x": 0.01, "y": 0.01}},
    "wind on the heading": {"disturbance": {"theta": 0.02}},
    "sensor error": {"sensor_error": 0.02},
    "discrete": {"inputs": {"v": {"values": [0, 0.5, 1]}, "omega": {"values": [-1, 0, 1]}}},
    "delay and sensor error": {"delay": 0.1, "sensor_error": 0.01},
}


def mover(low, high, x, **keys):
    return {"dynamics": {"ode": {"x": "u"}}, "inputs": {"u": [low, high]}, "start": {"x": x}} | keys


@pytest.mark.parametrize("always", ["G[0,6]", "G"])
@pytest.mark.parametrize("name", IMPERFECTIONS)
def test_a_wheeled_robot_may_always_stand_still_for_a_child(name, always):
    child = {
        "dynamics": "single_integrator",
        "inputs": {"vx": [-0.4, 0.4], "vy": [-0.4, 0.4]},
        "start": {"x": 7, "y": 5},
        "behaviour": {"vx": "x - child.x", "vy": "y - child.y"},
    }
    mission = planar(
        f"{always}(hypot(x - child.x, y - child.y) > 0.8 | abs(v) < 0.1)",
        "unicycle",
        others={"child": child},
        start={"x": 3, "y": 5, "theta": 0},
        **IMPERFECTIONS[name],
    )
    env = SafetyFilter(make(mission))
    if name == "wind" and always == "G":  # which in the end blows it sideways off the floor
        with pytest.raises(PlanError):
            env.reset(seed=0)
        del mission["bounds"]
        env = SafetyFilter(make(mission))
    ahead = env.action_space.dtype.type([2, 1] if name == "discrete" else [1, 0])
    infos = [env.reset(seed=0)[1], *(env.step(ahead)[4] for _ in range(60))]
    assert all(info["safe"] and info["verdict"] != "violated" for info in infos)
    assert infos[-1]["state"][0] > 4.5


@pytest.mark.parametrize(
    ("headings", "is_safe"),
    [([0.3, 2.8], True), ([1.2, 1.9], True), ([-0.2, 2.8], False), ([0.3, 3.4], False)],
)
def test_an_other_that_keeps_its_heading_bounds_cannot_come_back(headings, is_safe):
    kite = {
        "dynamics": "unicycle",
        "inputs": {"v": [0, 2], "omega": [-2, 2]},
        "bounds": {"theta": headings},
        "start": {"x": 0, "y": 3, "theta": 1.5},
    }
    mission = LIFT | {"others": {"kite": kite}, "formula": "G h < kite.y - 0.5"}
    shield = Shield(mission, best_effort=True)
    shield.reset([0, 0, 3, 1.5])
    assert shield.safe == is_safe


def test_an_other_that_leaves_its_heading_bounds_is_a_breach():
    kite = {
        "dynamics": "unicycle",
        "inputs": {"v": [0, 2], "omega": [-2, 2]},
        "bounds": {"theta": [0.05, 3]},
        "start": {"x": 0, "y": 3, "theta": 0.1},
    }
    shield = Shield(LIFT | {"others": {"kite": kite}, "formula": "G h < kite.y - 0.5"})
    shield.reset([0, 0, 3, 0.1])
    height = 0.0
    for heading, breach in ((0.06, None), (-0.05, "kite.theta"), (-0.05, None)):
        height += DT * shield.filter([0])[0]
        shield.observe([height, 0, 3, heading])
        assert shield.safe == (heading > 0)
        assert (shield.breach and shield.breach["state"]) == breach


@pytest.mark.parametrize("keys", [{}, {"sensor_error": {"h": 0.03}}, {"delay": 0.4}], ids=str)
def test_an_other_that_jumps_is_one_breach_and_is_then_kept_from_where_it_is(keys):
    mission = LIFT | keys | {"others": {"hook": mover(0, 0.5, 9)}, "formula": "G h < hook.x - 1"}
    log = drive(
        mission,
        lambda _, inputs: np.r_[inputs, 0],
        [2],
        50,
        start=[0, 9],
        shift=lambda step, _: [0, -4 * (step == 7)],
    )
    assert where(log.breaches == "hook.x") == where(~log.safe) == [7]
    assert 3.7 < log.states[:, 0].max() < 4


@pytest.mark.parametrize("delay", [0, 0.5])
@pytest.mark.parametrize("effort", ["0.1", "-0.1"])
def test_an_other_whose_equations_read_the_time_is_judged_at_its_own(delay, effort):
    buoy = mover(-0.1, 0.1, 4, dynamics={"ode": {"x": "u + cos(3*t)"}}, behaviour={"u": effort})
    formula = "G[0,5](buoy.x - h > 0.5 | abs(w) < 0.1)"
    mission = LIFT | {"others": {"buoy": buoy}, "formula": formula, "delay": delay}
    infos = run(SafetyFilter(make(mission)), lambda *_: np.ones(1))
    assert all(info["safe"] and "breach" not in info for info in infos)
    assert infos[-1]["is_success"]


def hunted(**keys):
    """Nothing can be promised, since the fox may catch up in the end."""
    fox = mover(-0.8, 0.8, -12, behaviour={"u": "p - fox.x"})
    rule = "G[0,30](abs(p - fox.x) > 0.5 & p < 8)"
    env = SafetyFilter(
        make(SLED | {"others": {"fox": fox}, "formula": rule} | keys), best_effort=True
    )
    assert not env.reset(seed=0)[1]["safe"]
    return env


def test_with_no_witness_an_action_far_from_harm_passes():
    env, rng = hunted(), np.random.default_rng(0)
    infos = [env.step(rng.uniform(-0.5, 0.5, 1))[4] for _ in range(30)]
    assert not any(info["filter_intervened"] or info["safe"] for info in infos)


@pytest.mark.parametrize("choice", [0, -1])
def test_with_no_witness_a_flagged_action_still_passes(choice):
    env, info, refusals = hunted(inputs={"f": {"values": [-2, -1, 0, 1, 2]}}), {}, 0
    while info.get("verdict", "pending") == "pending":
        flagged = where(env.action_masks())
        info, refusals = env.step(flagged[choice])[4], refusals + (len(flagged) < 5)
        assert not info["filter_intervened"]
    assert refusals


@pytest.mark.parametrize("semantics", ["exact", "paper"])
def test_goals_among_others_are_certified_by_the_semantics_that_judges_them(semantics):
    formula = "(h > -1 U[0,5] h > 1) & G[0,7] h < hook.x"
    env = make(LIFT | {"others": {"hook": mover(0, 1, 5)}, "formula": formula}, semantics=semantics)
    infos = run(SafetyFilter(env), lambda step, _: np.array([1.0 if step < 10 else -1.0]))
    assert infos[-1]["is_success"]
    assert infos[-1]["certified"]
    assert (min(info["state"][0] for info in infos[:51]) > -1) == (semantics == "paper")


def test_a_goal_that_reads_an_other_is_never_certified():
    mission = LIFT | {
        "others": {"hare": mover(0, 3, 0.3)},
        "formula": "F[0,1] h > hare.x & G h < 3",
    }
    log = drive(mission, lambda _, inputs: np.r_[inputs, 0], [2], 4, start=[0, 0.3])
    assert log.states[2, 0] > 0.3
    assert log.safe.all()
    assert not log.certified.any()


@pytest.mark.parametrize(("gap", "is_safe"), [(0.9, False), (1.1, True)])
def test_a_rule_is_safe_only_if_an_other_cannot_arrive_in_time(gap, is_safe):
    mission = {"others": {"hook": mover(-2, 0, gap)}, "formula": "G[0,0.5] h < hook.x"}
    shield = Shield(LIFT | mission | {"inputs": {"w": [0, 1]}}, best_effort=True)
    shield.reset([0, gap])
    assert shield.safe == is_safe
