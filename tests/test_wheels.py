"""Wheeled robots that slip and are not sure where they are; hurrying; and the planning time."""

import itertools
import warnings

import numpy as np
import pytest
from floors import Errand, Floor, floor_plan
from helpers import box, disc, make, planar, run
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from plants import DT, SLED, advance, drive, sled, wheels, where
from test_checker import offer

from stlt_agents import CBFAgent, SafetyFilter, Shield
from stlt_agents.planners import deadline
from stlt_agents.planners.request import Style
from stlt_gym import Mission, MissionError, PlanError

ERRORS = {"x": 0.05, "y": 0.05, "theta": 0.02}


def test_slip_is_in_proportion_to_speed_and_spares_other_states():
    mission = planar("G[0,8] x > 0", "unicycle", disturbance={"y": "0.1*v", "theta": 0})
    for speed in (0.0, 0.2, -0.05, 1.0):
        states = np.array([i["state"] for i in run(make(mission), np.tile([speed, 0], (80, 1)))])
        pushes = np.abs(np.diff(states[:, 1])) / DT
        assert 0.09 * abs(speed) <= pushes.max() <= 0.1 * abs(speed) + 1e-7
        assert not states[:, 2].any()


@pytest.mark.parametrize(
    ("bound", "problem"),
    [("0.1*s", "Nothing limits"), ("0.1*speed", "speed"), ("1 +", "not a number")],
)
def test_a_bad_bound_is_refused(bound, problem):
    with pytest.raises(MissionError, match=f"disturbance.*{problem}"):
        Mission(SLED | {"formula": "G p < 1", "disturbance": {"p": bound}})


def test_robots_that_a_bound_joins_are_one():
    keys = {"dynamics": {"ode": {"x1": "a", "y1": "b", "x2": "c", "y2": "d"}}, "dt": DT}
    keys |= {"inputs": {name: [-1, 1] for name in "abcd"}, "formula": "G[0,1] x1 < 1"}
    keys["start"] = dict.fromkeys(keys["dynamics"]["ode"], 0)
    for bound, count in (("0.1*a", 2), ("0.1*c", 1)):
        assert len(Mission(keys, disturbance={"x1": bound}).model.robots) == count


@pytest.mark.parametrize(("bound", "is_breach"), [("0.2*abs(s)", False), ("0.1*abs(s)", True)])
def test_a_bound_that_reads_a_state_counts_at_both_ends_of_a_step(bound, is_breach):
    keys = {"formula": "G[0,3] p < 2", "bounds": {"s": [-3, 3]}, "disturbance": {"p": bound}}
    log = drive(SLED | keys, sled, [2], 30, shift=lambda _, state: [0.199 * DT * state[1], 0])
    assert any(log.breaches) == is_breach
    assert is_breach or (log.certified.all() and 1.8 < log.states[:, 0].max() < 2)


def test_a_robot_that_only_slips_is_safe_for_good_and_one_in_wind_is_not():
    mission = planar("G x < 3", "unicycle", sensor_error=ERRORS)
    log = drive(mission | {"disturbance": "0.05*abs(v)"}, wheels, [1, 0], 40)
    assert log.safe.all() and 2.6 < log.states[:, 0].max() < 3
    with pytest.raises(PlanError):
        Shield(mission | {"disturbance": "0.001 + 0.05*abs(v)"}).reset([1, 1, 0])


def test_a_push_at_rest_is_a_breach():
    mission = planar("G[0,2] x < 3", "unicycle", disturbance="0.5*abs(v)")
    log = drive(mission, wheels, [0, 0], 9, shift=lambda step, _: [0.01 * (step == 4), 0, 0])
    assert where(log.breaches == "x") == [4]


@pytest.mark.parametrize(
    ("rates", "frame"),
    [
        ({"h": "w", "b": "sin(h)*v", "a": "v*cos(h)"}, (2, 1, 0)),
        ({"a": "2*v*cos(h)", "b": "2*v*sin(h)", "h": "v*tan(w)"}, (0, 1, 2)),
        ({"a": "v*cos(h)", "b": "2*v*sin(h)", "h": "w"}, None),
        ({"a": "v*cos(h)", "b": "v*sin(h)", "h": "w - h"}, None),
        ({"a": "b*cos(h)", "b": "b*sin(h)", "h": "w + v"}, None),
        ({"a": "v*cos(h)", "b": "v*sin(h)", "h": "w", "c": "a"}, None),
        ({"a": "v*cos(w)", "b": "v*sin(w)"}, None),
    ],
)
def test_only_a_system_that_turns_with_the_plane_has_a_frame(rates, frame):
    keys = {"dynamics": {"ode": rates}, "inputs": {"v": [0, 1], "w": [-1, 1]}, "dt": DT}
    mission = Mission(keys | {"start": dict.fromkeys(rates, 0), "formula": "G[0,1] a < 1"})
    assert mission.model.dynamics.frame == frame


@pytest.mark.parametrize("heading", [0.0, 0.8, 2.0, -1.2])
@pytest.mark.parametrize(
    ("slip", "errors", "gain"), [(0.05, [0.05, 0.05, 0.02], 1), (0, [1e-3, 1e-3, 0.4], 0)]
)
def test_a_wheeled_tube_holds_the_worst_paths_and_little_more(heading, slip, errors, gain):
    """Each error and slip is at an end of its range, and may change its sign once."""
    keys = {"start": {"x": 5, "y": 5, "theta": heading}, "disturbance": f"{slip}*abs(v)"}
    keys["sensor_error"] = dict(zip(ERRORS, errors, strict=True))
    plan = offer(
        planar("G[0,2] x > 0", "unicycle", **keys), [0.6, 0.1], style=Style(is_robust=True)
    )
    cosine, sine, rows = np.cos(heading), np.sin(heading), plan.trial
    rows.gains[:] = gain * np.array([[-0.5 * cosine, -0.5 * sine, 0], [sine, -cosine, -1.5]])
    assert plan.is_proved()
    signs = np.array([*itertools.product([-1, 1], repeat=9)]).reshape(-1, 3, 3).transpose(1, 2, 0)
    errors, reached = np.array(errors)[:, None], np.zeros(3)
    for turn in (5, 14, 20):
        states = rows.states[0][:, None] + errors * signs[0]
        for step in range(20):
            seen = states + errors * signs[1] * (1 if step < turn else -1)
            offsets = (seen - rows.states[step][:, None]) * (step > 0)
            inputs = rows.actions[step][:, None] + rows.gains[step] @ offsets
            assert (np.abs(inputs.T - rows.actions[step]) <= rows.radii[step, 3:]).all()
            states = advance(wheels, states, inputs, DT) + DT * slip * abs(inputs[0]) * signs[2]
            apart = np.abs(states - rows.states[step + 1][:, None]).max(axis=1)
            radii = rows.radii[step + 1, :3] - 2 * errors[:, 0]
            assert (apart <= radii).all()
        reached = np.maximum(reached, apart / radii)
    assert (reached[:2] > 0.7).all()


def is_certified(door, error, start=(2, 1, 0)):
    walls = {"below": [0, 4 - door / 2], "above": [4 + door / 2, 8]}
    mission = planar(
        "F[0,30] goal & G[0,30](!below & !above)",
        "unicycle",
        regions={name: box(x=[4.8, 5.2], y=span) for name, span in walls.items()}
        | {"goal": disc(8, 7, 0.45)},
        sensor_error={name: error * size / 0.05 for name, size in ERRORS.items()},
        start=dict(zip(ERRORS, start, strict=True)),
    )
    shield = Shield(mission, planning_time=3)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        shield.reset(start)
    return shield.certified


@settings(max_examples=8, phases=[Phase.generate])
@given(
    st.floats(0.55, 1), st.floats(0.03, 0.06), st.floats(1, 3), st.floats(0.2, 1), st.floats(-3, 3)
)
def test_a_wider_door_or_a_smaller_error_keeps_a_certificate(door, error, wider, smaller, heading):
    start = 2, 1, heading
    assert is_certified(door, error, start) or door < 12 * error
    if is_certified(door, error, start):
        assert is_certified(door * wider, error, start) and is_certified(
            door, error * smaller, start
        )


def test_a_blurred_errand_in_a_building_is_certified_and_won():
    errand = Errand(Floor(floor_plan(2, 16, 12), 0.05), 0, is_blurred=True)
    shield = Shield(errand.mission)
    assert errand.fly(shield, errand.follower(), 0)[:2] == (True, True)
    assert errand.fly(shield, lambda _: np.array([1.0, 0.2]), 1)[:2] == (True, True)


@pytest.mark.filterwarnings("ignore:.*certified")
def test_an_uncertified_robot_does_not_leave_its_goal_to_the_last_moment():
    mission = planar(
        "F[0,20] a", "unicycle", disturbance=0.3, inputs={"v": [0, 1], "omega": [-1, 1]}
    )
    env = SafetyFilter(make(mission), planning_time=0.2)
    for seed in range(3):
        infos = run(env, np.tile([-1.0, 0.0], (200, 1)), seed)
        assert not infos[0]["certified"]
        assert infos[-1]["is_success"] and infos[-1]["time"] < 17


@pytest.mark.parametrize(
    ("mission", "least"),
    [
        (planar("F[0,60] a"), 2.2),
        (planar("F[0,60] a & F[0,60] x < 0.5"), 3.2),
        (planar("F[0,40](a & F[0,40] b)", "double_integrator"), 6.0),
        (SLED | {"formula": "F[0,30](p > 4 & abs(s) < 0.2)"}, 2.7),
    ],
)
def test_an_agent_hurries_only_if_time_is_charged_for(mission, least):
    times = {}
    for objective in ("time", None):
        env = make(mission, objective=objective)
        last = run(env, CBFAgent(env))[-1]
        assert last["is_success"]
        times[objective] = last["time"]
    assert times["time"] <= 1.25 * least + 0.2 < times[None]


def test_a_search_that_runs_late_is_cut_short(monkeypatch):
    """On a clock that runs 200 times too fast, all work has been underestimated."""
    now = deadline._now
    monkeypatch.setattr(deadline, "_now", lambda: 200 * now())
    calls = []
    note = deadline.Deadline.note
    monkeypatch.setattr(
        deadline.Deadline, "note", lambda *given: calls.append(note(*given) or given[3])
    )
    with pytest.raises(PlanError, match="unsolved"):
        Shield(planar("F[0,9](a & b)"), planning_time=7).reset([1, 1])
    assert 0 < sum(calls) < 1e6  # microseconds of work, of the 7e6 that it would have had
