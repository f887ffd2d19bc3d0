"""The class that holds the witness, its audit, and the promise at the edges of functions."""

import copy
import re
import warnings

import edges
import numpy as np
import pytest
from helpers import ROOT, disc, make, noise, planar, run
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from stlt_agents import SafetyFilter, Shield
from stlt_agents.checker.certificate import Certificates
from stlt_agents.checker.proof import Claim
from stlt_agents.checker.witness import new_witnesses
from stlt_gym import Mission, PlanError, StltError

NONE = np.zeros(0)
LINE = {"dynamics": {"ode": {"x": "u"}}, "inputs": {"u": [-1, 1]}, "start": {"x": 0}, "dt": 0.1}


def adopted(source, action, gain=0.0, **claimed):
    """Certificates that have been offered a constant action, with every obligation throughout."""
    mission = Mission(source)
    certificates, start = Certificates(mission, mission.formula, 0.0, 1), mission.start[:, 0]
    certificates.begin(0, is_own_plant=True)
    certificates.reread(0, start[None], np.zeros((1, 1)), NONE)
    plan, claim = (
        new_witnesses((), certificates.specification.terms, 1, 1),
        np.zeros(1, Claim.dtype),
    )
    plan.actions[:], plan.obligations[:] = action, True
    for name, value in {"end": mission.steps, "spacing": 4, **claimed}.items():
        claim[name] = value
    plan.gains[:] = gain
    certificates.adopt(0, plan, claim, start, NONE)
    return certificates


@pytest.mark.parametrize(
    ("keys", "action", "claimed", "is_certified"),
    [
        ({}, 0.4, {}, True),
        ({}, 0.6, {}, False),
        ({}, 0.4, {"end": 9}, False),
        ({}, 0.4, {"is_approximate": True}, False),
        ({"disturbance": 0.01}, 0.2, {}, False),
        ({"disturbance": 0.01}, 0.2, {"is_robust": True}, True),
    ],
)
def test_a_plan_is_certified_only_by_its_own_proof(keys, action, claimed, is_certified):
    certificates = adopted(LINE | {"formula": "G[0,1] x < 0.5"} | keys, action, **claimed)
    assert certificates.held.certified[0] == is_certified


def test_gains_that_no_proof_covers_are_never_applied():
    source = LINE | {"formula": "G[0,1] x < 0.5"}
    assert not adopted(source, 0.4, gain=np.nan).witness(0).gains.any()
    assert not adopted(
        source | {"formula": "G[0,0.1] x < 1"}, 0.4, np.nan, is_robust=True
    ).held.certified[0]


def test_a_plan_that_fails_does_not_displace_a_witness():
    certificates = adopted(LINE | {"formula": "G[0,1] x < 0.5"}, 0.25)
    plan, claim = copy.deepcopy(certificates.witness(0)), certificates.held.certificates["claim"]
    plan.actions[:] = 1
    assert not certificates.adopt(0, plan, claim, np.zeros(1), NONE)
    assert certificates.held.certified[0]
    assert (certificates.witness(0).actions == 0.25).all()


@pytest.mark.parametrize(
    ("part", "place", "value", "fault"),
    [
        ("actions", 6, 0.9, "step 7"),
        ("obligations", 9, False, "obligations"),
        ("radii", 4, 1e-4, "step 4"),
        ("states", 0, 0.01, "step 1"),
    ],
)
def test_the_audit_finds_a_witness_that_was_tampered_with(part, place, value, fault):
    source = LINE | {"formula": "G[0,1] x < 0.5", "disturbance": 0.01}
    certificates, origin = adopted(source, 0.2, is_robust=True), np.zeros((1, 1))
    certificates.audit(0, origin, origin, NONE, origin[0])
    getattr(certificates.witness(0), part)[place] = value
    with pytest.raises(StltError, match=fault):
        certificates.audit(0, origin, origin, NONE, origin[0])
    assert not certificates.held.certified[0]


def test_only_the_certificate_says_proved():
    fields = "certified|is_proved|suffices|covers_plant"
    written = re.compile(rf"(?m)^[^=#\n]*[.\"]({fields})\b\"?\]?(\[\w*:?\])?[^=\n(]*? [|&]?= (.*)")
    found = {
        (path.name, match[3])
        for path in (ROOT / "agents").rglob("*.py")
        for match in written.finditer(path.read_text())
        if not match[3].startswith("False") and path.name != "certificate.py"
    }
    assert found == {
        ("pursuit.py", 'self._was_safe[index] and is_done and record["verdict"] != FALSE'),
        ("controller.py", "np.zeros(len(self.applied), bool)"),
        ("controller.py", "self.certificates.held.certified"),
        ("forecasting.py", "self.inner.certified[indices]"),
        ("forecasting.py", "~self.breaches[indices].astype(bool)"),
        ("guard.py", "self.has_time and controller.certified.item()"),
    }


def test_certified_ends_with_the_witness():
    shield = Shield(LINE | {"formula": "G[0,2] x < 0.5"})
    shield.reset([0])
    certificate = shield._controller.slices[0].certificate
    certificate["claim"]["end"], shield._controller.statuses["retry"] = 2, 99
    for step in range(3):
        shield.observe(shield.filter([0]))
        assert shield.certified == (step < 2)


def test_no_certified_episode_is_lost_at_the_edges_of_functions():
    places = []

    @settings(max_examples=110, phases=[Phase.generate])
    @given(st.integers(0, 10**6))
    def holds(seed):
        place, losses = edges.fly(seed, episodes=4)
        assert not any(losses)
        places.extend([place] * len(losses))

    holds()
    assert min(map(places.count, edges.PLACES)) > 25


def test_a_search_ends_although_a_pole_throws_its_trial_far_away():
    assert "0.2/(y)" in edges.draw(1160)[1]["dynamics"]["ode"]["x"]
    assert set(edges.fly(1160, episodes=24)[1]) == {False}


@pytest.mark.parametrize("steps", [3, 6, 7, 12, 51])
def test_a_deadline_on_the_time_is_met(steps):
    mission = LINE | {"formula": f"F[0,6](x > 0.1 & t <= {steps / 10})"}
    assert run(SafetyFilter(make(mission), audit=True), np.full((60, 1), -1))[-1]["is_success"]


def test_a_red_light_is_kept_where_its_period_ends():
    mission = LINE | {"formula": "G[0,4.1](mod(t, 0.8) < 0.4 -> x < 0.01)"}
    infos = run(SafetyFilter(make(mission)), lambda step, info: [float(step >= 40)])
    assert infos[-1]["is_success"]
    assert infos[-1]["state"][0] < 0.01


@pytest.mark.parametrize("wind", [{}, {"disturbance": 0.02}])
def test_a_guarded_root_may_be_crossed(wind):
    rate = "u + where(x < 0.5, 0, 0.3*sqrt(x - 0.5))"
    mission = LINE | wind | {"dynamics": {"ode": {"x": rate}}, "formula": "F[0,3] x > 1"}
    infos = run(SafetyFilter(make(mission), audit=True), noise(0, 1))
    assert all(info["certified"] for info in infos)
    assert infos[-1]["is_success"]


def test_a_tank_may_start_empty():
    mission = LINE | {"dynamics": {"ode": {"x": "u - 0.5*sqrt(x)"}}, "formula": "F[0,4] x > 1"}
    infos = run(SafetyFilter(make(mission), audit=True), np.full((40, 1), -1))
    assert all(info["certified"] for info in infos)
    assert infos[-1]["is_success"]


def test_a_plan_that_leans_on_the_integrators_error_is_not_certified(hasty):
    keys = {"inputs": {"u": [-10, 10]}, "start": {"x": 1, "y": 0, "w": 0}}
    mission = LINE | keys | {"dynamics": {"ode": {"x": "-w*y", "y": "w*x", "w": "u"}}}
    shield = Shield(mission | {"formula": "F[3,4] hypot(x, y) < 0.9"}, best_effort=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shield.reset([1, 0, 0])
    assert not shield.certified


def test_a_jump_too_large_for_a_tube_is_flown_with_a_warning(hasty):
    keys = {"dynamics": {"ode": {"x": "u + where(t > 0.5, 6, 0)"}}, "inputs": {"u": [-8, 8]}}
    with pytest.warns(UserWarning, match="integrator's error"):
        infos = run(
            SafetyFilter(make(LINE | keys | {"formula": "G[0,1] abs(x) < 0.55"})), noise(0, 1)
        )
    assert not infos[0]["certified"]
    assert infos[-1]["is_success"]


def test_a_mission_that_becomes_undefined_is_refused_with_the_time(hasty):
    regions = {"a": disc(2, 1, "sqrt(4 - t)")}
    with pytest.raises(PlanError, match=r"Near t = 4 s.*root"):
        Shield(planar("F[0,3] a & G[0,6] x < 5", regions=regions)).reset([1, 1])


@pytest.mark.parametrize("system", ["single_integrator", "double_integrator", "unicycle"])
def test_wide_bounds_cost_no_certificate(system):
    mission = planar("F[0,9] a & G[0,9] !wall", system, disturbance=0.01)
    mission["bounds"] = dict.fromkeys(mission["bounds"], [-1e6, 1e6])
    infos = run(SafetyFilter(make(mission)), noise(0))
    assert all(info["certified"] for info in infos)
    assert infos[-1]["is_success"]


def test_a_start_on_a_bound_in_a_light_wind_is_certified():
    mission = planar("F[0,9] a", disturbance=0.01, start={"x": 0, "y": 0})
    assert all(info["certified"] for info in run(SafetyFilter(make(mission)), noise(0)))


def test_a_start_that_the_wind_can_blow_out_of_bounds_is_told_so(hasty):
    mission = planar("F[0,9] a", "double_integrator", disturbance=0.01)
    with pytest.raises(PlanError, match="Start further inside"):
        Shield(mission).reset([0, 1, 0, 0])
