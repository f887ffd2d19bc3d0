"""The class that holds the witness, its audit, and the promise at the edges of functions."""

import ast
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
from stlt_agents.checker.audit import audit
from stlt_agents.checker.store import Store
from stlt_agents.checker.witness import Claim, new_witnesses
from stlt_agents.decision import new_estimate
from stlt_gym import Mission, PlanError, StltError

LINE = {"dynamics": {"ode": {"x": "u"}}, "inputs": {"u": [-1, 1]}, "start": {"x": 0}, "dt": 0.1}


def adopted(source, action, gain=0.0, **claimed):
    """A store that has been offered a constant action, with every obligation throughout."""
    mission = Mission(source)
    store = Store(mission, "exact", 0.0, 1)
    store.forget(0, is_own_plant=True)
    store.review(*new_estimate(mission, 1), 0)
    plan = new_witnesses((), mission.steps, store.specification.worlds, store.specification.terms)
    plan.actions[:], plan.obligations[:], plan.gains[:], claim = (
        action,
        True,
        gain,
        np.zeros(1, Claim.dtype),
    )
    for name, value in {"end": mission.steps, "spacing": 4, **claimed}.items():
        claim[name] = value
    store.adopt(0, plan, claim)
    return store


def stands(store):
    own = store.held.certificates[0, 0]
    return own["holds"] and own["covers_plant"]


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
    assert stands(certificates) == is_certified


def test_gains_that_no_proof_covers_are_never_applied():
    source = LINE | {"formula": "G[0,1] x < 0.5"}
    assert not adopted(source, 0.4, gain=np.nan).witness(0).gains.any()
    assert not stands(adopted(source | {"formula": "G[0,0.1] x < 1"}, 0.4, np.nan, is_robust=True))


def test_a_plan_that_fails_does_not_displace_a_witness():
    certificates = adopted(LINE | {"formula": "G[0,1] x < 0.5"}, 0.25)
    plan, claim = (
        copy.deepcopy(certificates.witness(0)),
        certificates.held.certificates["claim"][0, :1],
    )
    plan.actions[:] = 1
    assert not certificates.adopt(0, plan, claim)
    assert stands(certificates)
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
    certificates, origin = adopted(source, 0.2, is_robust=True), np.zeros(1)
    audit(certificates, 0, origin, origin, True)
    getattr(certificates.witness(0), part)[place] = value
    with pytest.raises(StltError, match=fault):
        audit(certificates, 0, origin, origin, True)


def writers(fields):
    """The files that assign to a field, other than to clear it."""
    found = set()
    for path in (ROOT / "agents").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Assign | ast.AugAssign) and ast.unparse(node.value) != "False":
                for target in getattr(node, "targets", None) or [node.target]:
                    if re.search(rf"[.']({fields})\b", ast.unparse(target)):
                        found.add(path.relative_to(ROOT).as_posix())
    return found


def test_the_flags_are_written_in_one_place():
    readers = {"agents/agent.py", "agents/learning/report.py"}  # of them, into keys of their own
    assert writers("certified|safe") - readers == {"agents/checker/flags.py"}


def test_only_the_checker_says_proved_and_the_manual_lists_all_of_it():
    listed = (ROOT / "docs/promise.md").read_text().split("### What is trusted")[1].split("##")[0]
    checker = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("agents/checker/[a-z]*.py")}
    assert writers("is_proved|holds|suffices|covers_plant|is_grounded|is_intact") <= checker
    files = set()
    for row in re.findall(r"(?m)^\| (`.*?) \|", listed):
        for name in re.findall("`(.*?)`", row):
            folder = name.rpartition("/")[0] or folder  # noqa: F821
            files.add(f"{folder}/{name.rpartition('/')[2]}")
    assert checker < files and all((ROOT / name).is_file() for name in files)


def test_certified_ends_with_the_witness():
    shield = Shield(LINE | {"formula": "G[0,2] x < 0.5"})
    shield.reset([0])
    own = shield._controller.filter
    own.store.held.certificates["claim"][["end", "until"]], own.statuses["retry"] = (2, 0), 99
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
