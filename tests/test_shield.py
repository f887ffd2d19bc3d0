"""The shield in a control loop, with plants written here."""

import copy
import pickle

import numpy as np
import pytest
from helpers import planar, team

from stlt_agents import Shield
from stlt_gym import PlanError, StltError

MISSION = planar("F[0,6] a & G[0,6] !wall", inputs={"vx": [-1, 2], "vy": [-3, 1]})
WINDY = MISSION | {"disturbance": 0.05}


def slide(state, inputs):
    return state + 0.1 * inputs


def loop(shield, propose, plant=slide, start=(1.0, 1.0), **options):
    """The states of one episode, which has to be certified throughout, and satisfied."""
    states, verdict = [np.array(start)], "pending"
    shield.reset(states[0], **options)
    while verdict == "pending":
        states.append(plant(states[-1], shield.filter(propose())))
        verdict = shield.observe(states[-1])
        assert shield.certified
    assert verdict == "satisfied"
    return np.array(states)


def nearest(states, point):
    return np.linalg.norm(states[:, :2] - point, axis=1).min()


@pytest.mark.parametrize("proposal", [None, [0, 0], [2, 1], [-9, 9], [np.nan, 0]])
@pytest.mark.parametrize("margin", [0, 0.4])
def test_any_proposal_completes_the_mission(proposal, margin):
    states = loop(Shield(MISSION, margin=margin, audit=True), lambda: proposal)
    assert nearest(states, [4, 1]) <= 0.8 - margin


@pytest.mark.parametrize("wind", [[-0.05, 0.05], [0.05, 0.05]])
def test_wind_at_a_corner_of_its_bound(wind):
    states = loop(
        Shield(WINDY, audit=True),
        lambda: [-1, 1],
        lambda state, inputs: slide(state, inputs + wind),
    )
    assert nearest(states, [4, 1]) <= 0.8


def test_a_safe_proposal_is_returned_in_its_own_units():
    shield = Shield(MISSION)
    shield.reset({"x": 1, "y": 1})
    assert shield.filter([1.7, -0.3]) == pytest.approx([1.7, -0.3], abs=1e-6)
    assert not shield.intervened


def test_a_breach_is_named_at_once_and_planned_around():
    shield, state = Shield(WINDY), np.ones(2)
    shield.reset(state)
    state = slide(state, shield.filter(None) + [0, 0.25])
    assert shield.observe(state) == "pending"
    assert not shield.certified
    assert shield.breach == {"state": "y", "excess": pytest.approx(0.2, abs=1e-3)}
    shield.observe(slide(state, shield.filter(None)))
    assert shield.certified
    assert shield.breach is None


def test_the_inputs_really_applied_are_judged():
    shield = Shield(MISSION | {"formula": "F[0,6] a & G[0,6] vy < 0.9"})
    for applied, verdict in (([0.0, 0.5], "pending"), ([0.0, 1.0], "violated")):
        shield.reset([1, 1])
        shield.filter([0, 0])
        assert shield.observe(slide(1, np.array(applied)), applied) == verdict
        assert (shield.certified, shield.breach) == (False, None)
    assert "vy" in shield.reason


def test_a_plant_may_wrap_its_angles():
    def drive(state, inputs):
        (x, y, theta), (v, half) = state, inputs * [0.1, 0.05]
        chord = v * np.sinc(half / np.pi)
        heading = (theta + 2 * half + np.pi) % (2 * np.pi) - np.pi
        return np.array(
            [x + chord * np.cos(theta + half), y + chord * np.sin(theta + half), heading]
        )

    states = loop(Shield(planar("F[8,12] a", "unicycle")), lambda: [0, 1], drive, (1, 1, 3))
    assert np.abs(np.diff(states[:, 2])).max() > 6


def test_parameters_are_given_at_reset():
    goal = {"shape": "disc", "center": ["gx", 1], "radius": 0.3}
    shield = Shield(planar("F[0,8] a", parameters={"gx": [2, 6]}, regions={"a": goal}))
    with pytest.raises(StltError, match="gx"):
        shield.reset([1, 1])
    assert nearest(loop(shield, lambda: [0, 0], parameters={"gx": 5.5}), [5.5, 1]) <= 0.3


def test_with_no_plan(hasty):
    shield = Shield(MISSION)
    for start in ([4, 3.5], [-1, 1]):
        with pytest.raises(PlanError):
            shield.reset(start)
        with pytest.raises(StltError, match=r"Call reset\(\)"):
            shield.filter(None)
    shield = Shield(planar("F[0,5] a & F[5,6] b"), best_effort=True)
    shield.reset([1, 1])
    assert shield.filter(None).any()
    assert not shield.certified


def test_a_refused_call_changes_nothing(hasty):
    shield, expected = Shield(MISSION), loop(Shield(MISSION), lambda: [0, 1])

    def refused(message, call, *arguments):
        with pytest.raises(StltError, match=message):
            call(*arguments)

    refused("Call reset", shield.observe, [1, 1])
    shield.reset([1, 1])
    for before, after in zip(expected, expected[1:], strict=False):
        refused("Call filter", shield.observe, before)
        refused("2 finite", shield.reset, [np.nan, 1])
        refused("impossible", shield.reset, [4, 3.5])
        refused("impossible", shield.reset, [-1, 1])
        refused("no parameter", shield.reset, [1, 1], {"gain": 2})
        assert (shield.certified, shield.reason) == (True, None)
        refused(r"\(vx, vy\)", shield.filter, [1, 2, 3])
        assert np.array_equal(slide(before, shield.filter([0, 1])), after)
        refused("Call observe", shield.filter, None)
        refused("2 finite", shield.observe, [1, np.nan])
        refused("2 finite", shield.observe, [1, 1, 1])
        refused("not within", shield.observe, after, [np.nan, 0])
        verdict = shield.observe(after)
    assert verdict == "satisfied"
    assert shield.filter([0, 1]).shape == (2,)  # it goes on, to keep the rules


def test_a_state_where_a_predicate_is_undefined_changes_nothing():
    shield = Shield(planar("G[0,1] sqrt(x - 0.5) < 3"))
    shield.reset([1, 1])
    inputs = shield.filter([0.5, 0])
    for call in (shield.reset, shield.observe):
        with pytest.raises(StltError, match="undefined"):
            call([0.2, 1])
    assert shield.observe(slide(1, inputs)) == "pending"
    assert (shield.certified, shield.breach) == (True, None)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda it: pickle.loads(pickle.dumps(it))])
def test_copies_go_on_alike(clone):
    shield = Shield(MISSION)
    shield.reset([1, 1])
    shield.observe(slide(1, shield.filter(None)))
    assert np.array_equal(clone(shield).filter([-1, 1]), shield.filter([-1, 1]))


def test_a_team_is_told_whose_inputs_were_changed():
    shield = Shield(team("G[0,3] red.x > 0.95 & G[0,3] blue.x > 0.5"))
    shield.reset([1, 1, 1, 6, 0])
    assert shield.filter([-1, 0, 0.5, 0])[2:].tolist() == [0.5, 0]
    assert shield.changed == ("red",)
