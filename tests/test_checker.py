"""The checker on its own, given witnesses that no planner made.

benchmarks/breaks.py breaks it on purpose, to show that these tests can see it.
"""

import re
from dataclasses import replace

import numpy as np
import pytest
from hazards import UNIT, hazard
from helpers import ROOT, box, disc, planar
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from judge import Task
from policies import WINDS
from scipy.integrate import quad

from stlt_agents import Shield
from stlt_agents.certified.first_plan import first_plans
from stlt_agents.checker.proof import INSUFFICIENT, PROVED, rejoins
from stlt_agents.checker.store import Store
from stlt_agents.checker.witness import Witness
from stlt_agents.decision import new_estimate
from stlt_agents.planners.plans import Examiner
from stlt_agents.planners.request import Style, simulate
from stlt_agents.planners.routes.planner import follow_routes
from stlt_agents.planners.tubes import first_weights
from stlt_gym import Mission, PlanError
from stlt_gym.compiled import kernel
from stlt_gym.logic.program import FALSE, TRUE
from stlt_gym.logic.verdict import propagate
from stlt_gym.mission import as_mission

PLAIN = Style()


class Offer:
    """A plan for the checker, which a test may tamper with."""

    def __init__(self, request, path):
        self.examiner, self.mission = Examiner(request), request.layout.mission
        self.plan, self.worlds = self.examiner.draft(path, request.style), request.worlds
        self.trial, self.claims = self.plan.witness, self.plan.claim

    def is_proved(self):
        self.failure = self.examiner.check(self.plan).failure
        return self.failure == PROVED


def posed(source, style=PLAIN, margin=0.0):
    mission = as_mission(source)
    plans = first_plans(mission, "exact", margin)
    return replace(plans.request_at(mission.start[:, 0].copy()), style=style)


def offer(source, actions, **options):
    """These actions, with the obligations that their samples meet best."""
    request = posed(source, **options)
    states, held = request.new_path()
    held[:-1] = actions
    simulate(request.worlds, states, held, 0, len(states) - 1)
    return Offer(request, request.read_obligations(states, held))


def replayed(task, problem):
    inputs = task.to_inputs(problem.trial.actions[: problem.claims["end"][0]])
    return task.replay(problem.trial.states[0], inputs), inputs


def ruling(source, problem, refine):
    task = Task(source)
    return task.judge(*replayed(task, problem), refine)


def ode(rates, formula, dt, start, **keys):
    dynamics = {"ode": rates, "angles": [name for name in rates if name == "theta"]}
    return {"dynamics": dynamics, "inputs": {"u": UNIT}, "formula": formula, "dt": dt} | {
        "start": dict(zip(rates, start, strict=True)),
        **keys,
    }


def turning(start, bad=None, **keys):
    regions = {"bad": bad or "theta > 4"}
    return ode(
        {"theta": "2*u", "x": "0"}, "G[0,0.5] !bad", 0.5, [start, 1], regions=regions, **keys
    )


THROW = {"x": "v", "v": "-4*u"}  # from x = 0 at speed 2, it peaks at 0.5 and is back after 1 s
STRIP = {"shape": "polygon", "over": ["x", "theta"]}
# Each holds at the samples. A mission and action that fail between them, then ones that do not.
BETWEEN = {
    "a thin wall": (
        (planar("G[0,1] !wall", regions={"wall": box(x=[1.52, 1.54])}), [1, 0]),
        (planar("G[0,1] !wall", regions={"wall": box(x=[2.02, 2.04])}), [1, 0]),
    ),
    "a disc, in passing": (
        (planar("G[0,1] !a", regions={"a": disc(1.5, 1.7, 0.15)}, dt=1), [1, 1]),
        (planar("G[0,1] !a", regions={"a": disc(1.5, 1.9, 0.15)}, dt=1), [1, 1]),
    ),
    "a gap between two sets": (
        (planar("G[0,1](x < 1.5 | x > 1.51)", dt=1), [1, 0]),
        (planar("G[0,1](x < 1.7 | x > 1.3)", dt=1), [1, 0]),
    ),
    "an inequality at the top of a throw": (
        (ode(THROW, "G[0,1] x < 0.49", 1, [0, 2]), [1]),
        (ode(THROW, "G[0,1] x < 0.55", 1, [0, 2]), [1]),
    ),
    "a bound there": (
        (ode(THROW, "F[1,1] x < 1", 1, [0, 2], bounds={"x": [-1, 0.49]}), [1]),
        (ode(THROW, "F[1,1] x < 1", 1, [0, 2], bounds={"x": [-1, 0.55]}), [1]),
    ),
    "a stiff spring": (
        (ode({"x": "v", "v": "400*(u - x)"}, "G[0,0.3] x < 1", 0.3, [0, 0]), [0.6]),
        (ode({"x": "v", "v": "400*(u - x)"}, "G[0,0.3] x < 1", 0.3, [0, 0]), [0.4]),
    ),
    "an obstacle that sweeps by": (
        (planar("G[0,1] !a", regions={"a": disc("2*t", 1.1, 0.2)}, dt=1), [0, 0]),
        (planar("G[0,1] !a", regions={"a": disc("2*t", 1.3, 0.2)}, dt=1), [0, 0]),
    ),
    "a comparison at the wrap": (
        (turning(2.7, "theta < -3"), [1]),
        (turning(2.7, "abs(theta) < 2.5"), [1]),
    ),
    "a polygon at the wrap": (
        (turning(2.7, STRIP | {"vertices": [[0, 3.0], [2, 3.0], [2, 3.14], [0, 3.14]]}), [1]),
        (turning(2.7, STRIP | {"vertices": [[0, 2.0], [2, 2.0], [2, 2.5], [0, 2.5]]}), [1]),
    ),
    "bounds on an angle": (
        (turning(2.7, bounds={"theta": [-3, 3]}), [1]),
        (turning(2.7, bounds={"theta": [2, 4]}), [1]),
    ),
}


@pytest.mark.parametrize("name", BETWEEN)
def test_what_happens_between_samples_decides(name):
    for (source, action), is_true in zip(BETWEEN[name], (False, True), strict=True):
        problem = offer(source, action, style=Style(is_approximate=True))  # for the spring
        assert ruling(source, problem, refine=1).is_satisfied
        assert ruling(source, problem, refine=500).is_satisfied == is_true
        assert problem.is_proved() == is_true


def test_obligations_must_suffice():
    problem = offer(planar("F[0,4] a & G[0,4] !wall"), [1, 0])
    assert problem.is_proved()
    obligations, asked = problem.trial.obligations, np.argwhere(problem.trial.obligations[1:])
    for instant, clause in asked[:: len(asked) // 8] + [1, 0]:
        obligations[instant, clause] = False
        assert not problem.is_proved()
        assert problem.failure == INSUFFICIENT
        obligations[instant, clause] = True
    problem.claims["end"] -= 1
    assert not problem.is_proved()


def test_an_obligation_at_a_sample_is_checked():
    assert offer(planar("F[0,2.3] a"), [1, 0]).is_proved()
    assert not offer(planar("F[0,2.1] a"), [1, 0]).is_proved()


@pytest.mark.parametrize(("margin", "is_true"), [(0.79, True), (0.81, False)])
def test_the_margin_is_a_least_depth(margin, is_true):
    assert offer(planar("F[3,3] a"), [1, 0], margin=margin).is_proved() == is_true


def test_a_map_has_no_time_between_samples():
    source = ode({"x": "x + u"}, "G[0,3] abs(x - 1.5) > 0.2", 1, [0])
    assert offer(source | {"dynamics": {"next": {"x": "x + u"}}}, [1]).is_proved()


ROBUST = Style(is_robust=True)
TANK = {"x": "u - sqrt(x)"}
# A mission and action that stay where all is defined, then ones that may not.
DOMAINS = {
    "a predicate that nothing asks for": [
        (planar("F[0,2](sqrt(edge - x) > 5 | x > 2.5)", parameters={"edge": edge}), [1, 0])
        for edge in (3.01, 2)
    ],
    "a pole between two samples": [
        (planar(f"F[0,1](x > 1.5 | 1/(x - {pole}) > 99)"), [1, 0]) for pole in (3, 1.25)
    ],
    "a landing on the edge": [
        (ode({"x": "u"}, "G[0,1] sqrt(x) < 3", 0.5, [x]), [-1]) for x in (1.001, 1)
    ],
    "a radius": [
        (planar("G[0,2] !a", regions={"a": disc(8, 8, f"sqrt({end} - t)")}), [0, 0])
        for end in (2, 1.95)
    ],
    "a branch": [
        (planar(f"G[0,1] where(x > {edge}, sqrt(x - 1.55), 0) < 2"), [1, 0])
        for edge in (1.55, 1.52)
    ],
    "a tube, in a predicate": [
        (ode({"x": "u"}, "G[0,1] sqrt(x) < 3", 0.1, [x], disturbance=0.1), [0]) for x in (0.2, 0.05)
    ],
    "a tube, in a map": [
        (
            ode(TANK, "G[0,0.3] x < 9", 0.1, [x], disturbance=0.3)
            | {"dynamics": {"next": {"x": "x + 0.1*u + 0*sqrt(x)"}}},
            [0],
        )
        for x in (0.2, 0.05)
    ],
    "a tank that drains": [(ode(TANK, "G[0,1] x < 9", 0.1, [x]), [-0.5]) for x in (4, 0.3)],
}


@pytest.mark.parametrize("name", DOMAINS)
def test_a_step_is_proved_only_where_all_is_defined(name):
    for (source, action), is_defined in zip(DOMAINS[name], (True, False), strict=True):
        style = ROBUST if "disturbance" in source else PLAIN
        assert offer(source, action, style=style).is_proved() == is_defined


def test_a_sample_has_the_environments_time():
    """51 * 0.1 is just above 5.1, and 50 * 0.1 + 0.1 is not."""
    for steps in (50, 51):
        due = f"{steps / 10:g}"
        source = ode({"x": "u"}, f"F[{due},{due}] t <= {due}", 0.1, [0])
        assert offer(source, [0]).is_proved() == (steps * 0.1 <= steps / 10) == (steps == 50)


def test_a_start_outside_the_bounds_is_not_proved():
    source = ode({"x": "u"}, "F[1,1] x < 4", 1, [3], bounds={"x": [0, 4]})
    problem = offer(source | {"dynamics": {"next": {"x": "x + u"}}}, [-1])
    assert problem.is_proved()
    problem.trial.states[0] = 4.5
    assert not problem.is_proved()


def test_a_start_on_a_bound_is_proved_if_every_wind_leads_away():
    source = ode({"x": "u"}, "F[0,1] x > 0.2", 0.1, [0], bounds={"x": [0, 5]})
    for wind, is_true in ((0.2, True), ([-0.6, 0.6], False)):
        problem = offer(source | {"disturbance": {"x": wind}}, [0.5], style=ROBUST)
        problem.is_proved()
        assert (problem.failure != 0) == is_true


@pytest.mark.parametrize(("speed", "is_true"), [(1, True), (25, False)])
def test_the_integrators_error_is_checked_where_the_path_goes(speed, is_true):
    rates = {"x": "-w*y", "y": "w*x", "w": "u"}
    problem = offer(ode(rates, "G[0,1] x < 2", 0.1, [1, 0, 0]), [0])
    problem.trial.states[0, 2] = speed
    assert problem.is_proved() == is_true


@pytest.mark.parametrize("until", [9, 0.507])  # the pulse falls between all of RK4's points
def test_a_tube_holds_the_solution_across_a_jump(until):
    source = ode({"x": f"u + where(0.5 < t < {until}, 6, 0)"}, "G[0,1] x < 9", 0.1, [0])
    assert not offer(source, [0]).is_proved()
    problem = offer(source, [0], style=ROBUST)
    assert problem.is_proved()
    errors = np.abs(
        problem.trial.states[:, 0] - 6 * (np.arange(11) / 10 - 0.5).clip(0, until - 0.5)
    )
    assert errors.max() > 0.04
    assert (errors <= problem.trial.radii[:, 0]).all()


def test_the_integrators_error_is_taken_across_the_tube():
    """The quadrature of log(y) is far worse at the tube's edge, near y = 0, than at its centre."""
    source = ode({"x": "log(y)", "y": "u"}, "G[0,0.4] x < 1", 0.2, [0, 0.24], disturbance=0.1)
    problem = offer(source, [-0.5], style=ROBUST)
    assert problem.is_proved()
    start = 0.14 - problem.trial.radii[1, 1]
    exact = quad(lambda time: np.log(start - time / 2), 0, 0.2)[0]
    stepped = Task(source).flow(
        np.array([0, start]), np.array([-0.5]), 0, 0.2, problem.mission.model.substeps
    )
    assert 0 < 1.5 * abs(stepped[0] - exact) < problem.trial.errors[1, 0]


def test_a_long_chain_with_no_bounds_is_enclosed():
    rates = {f"x{i}": f"3*({f'x{i - 1}' if i else 'u'} - x{i})" for i in range(32)}
    assert offer(ode(rates, "G[0,1] x0 + x31 < 1", 0.1, [0] * 32), [1]).is_proved()


def test_a_step_that_cannot_be_integrated_names_one_that_can(hasty):
    rates = {"x": "u + 50*sin(200*clock)", "clock": "1"}
    with pytest.raises(PlanError, match=r"Set dt to 0\.00\d+ or less") as error:
        Shield(ode(rates, "G[0,1] x < 1", 0.1, [0, 0])).reset([0, 0])
    dt = float(re.search(r"dt to (\S+)", str(error.value))[1])
    assert offer(ode(rates, "G[0,1] x < 1", dt, [0, 0]), [0]).is_proved()


def test_whatever_is_proved_holds_between_samples():
    counts = {"proved": 0, "only at samples": 0}
    for seed in range(60):
        source, rng = hazard(seed), np.random.default_rng(seed)
        mission, task = Mission(source), Task(source)
        shape = mission.steps, len(mission.model.inputs)
        for _ in range(20):
            actions = rng.uniform(-1, 1, shape) * rng.random() + rng.uniform(-1, 1, shape[1])
            problem = offer(mission, actions.clip(-1, 1))
            is_proved, flown = problem.is_proved(), replayed(task, problem)
            holds = task.judge(*flown, 10).is_satisfied
            assert holds or not is_proved, seed
            counts["proved"] += is_proved
            counts["only at samples"] += not holds and task.judge(*flown, 1).is_satisfied
    assert counts["proved"] > 80
    assert counts["only at samples"] > 15


WINDY = ["point_1", "mass_1", "birotor_1", "cartpole_1", "quadrotor_1", "unicycle_1", "car_2"]


def tube_of(name, spacing=1 << 40):
    """A path, gains and tube for the first 4 s of a windy mission, and its judge."""
    path = ROOT / "tests" / "missions" / "wide" / f"windy_{name}.yaml"
    request = replace(posed(path, Style(is_robust=True, pace=0.5, spacing=spacing)), budget=1e5)
    problem = Offer(request, replace(follow_routes(request), end=40))
    problem.examiner.add_gains(problem.plan, first_weights(request.layout)[0])
    problem.is_proved()
    assert np.isfinite(problem.trial.radii[:41]).all()
    return Witness(*(array[:41].copy() for array in problem.trial)), Task(path)


def widest(witness, task, wind):
    """The largest share of its radii that a disturbed flight takes up, in any state or action."""
    state, shares = witness.states[0], []
    for step in range(40):
        feedback = witness.gains[step] @ (state - witness.states[step])
        shares.append(np.abs(feedback) / (witness.radii[step, len(state) :] + 1e-12))
        # Unclipped: where the inputs have no room the checker refuses, but the tube still holds.
        calm = task.advance(state, task.to_inputs(witness.actions[step] + feedback), step)
        state = task.blown(state, calm, step, wind)
        shares.append(
            np.abs(state - witness.states[step + 1]) / witness.radii[step + 1, : len(state)]
        )
    return np.concatenate(shares).max()


@pytest.mark.parametrize("name", WINDY)
def test_disturbed_paths_stay_in_the_tube_but_not_in_a_shrunk_one(name):
    witness, task = tube_of(name)
    assert (np.abs(witness.actions) + witness.radii[:, len(task.bounds) :] <= 1).mean() > 0.8
    seen = []

    @settings(max_examples=40, phases=[Phase.generate])
    @given(st.sampled_from(list(WINDS)), st.integers(0, 10**6))
    def stays_inside(wind, seed):
        seen.append(widest(witness, task, WINDS[wind](task, np.random.default_rng(seed))))
        assert seen[-1] <= 1

    stays_inside()
    witness.radii[:] *= 0.9
    with pytest.raises(AssertionError):
        stays_inside()


def drifting(rate, bound, wind=0.5, formula=None):
    return ode({"x": rate}, formula or f"G[0,1] x < {bound}", 0.1, [0], disturbance={"x": wind})


def test_the_tube_bounds_what_the_linearisation_leaves_out():
    """At x = 0 the rate has no slope, so to first order x ends at 0.5; truly at 0.71 tan(0.71)."""
    robust, worst = Style(is_robust=True), 0.0
    for _ in range(10):
        worst = worst / (1 - 0.1 * worst) + 0.05  # the exact flow of x^2, then the push
    assert worst > 0.58
    assert not offer(drifting("u + x^2", worst - 0.001), [0], style=robust).is_proved()
    assert offer(drifting("u + x^2", 0.75), [0], style=robust).is_proved()


@pytest.mark.parametrize(("action", "is_true"), [(-0.6, True), (-0.9, False)])
def test_the_feedback_must_fit_in_the_inputs(action, is_true):
    problem = offer(drifting("u", 5, wind=0.3), [action], style=Style(is_robust=True))
    problem.trial.gains[:] = -10  # deadbeat, so it needs as much input as the wind is strong
    assert problem.is_proved() == is_true


def test_the_tube_holds_a_state_that_is_pushed_one_way():
    problem = offer(drifting("u", 5, wind=0.3), [0], style=ROBUST)
    assert problem.is_proved()
    assert problem.trial.radii[:, 0] == pytest.approx(0.03 * np.arange(11), abs=1e-3)


@pytest.mark.parametrize(("wall", "verdict"), [(1.52, FALSE), (2.52, TRUE)])
def test_the_past_counts_only_where_it_was_proved(wall, verdict):
    mission = Mission(planar("G[0,1] !wall", regions={"wall": box(x=[wall, wall + 0.02])}))
    store, (estimate, scene) = Store(mission, "exact", 0.0, 1), new_estimate(mission, 1)
    store.forget(0, is_own_plant=True)
    for step in range(11):
        estimate.steps[0], estimate.inputs[0] = step, [1, 0]
        estimate.samples[0] = estimate.states[0] = [1 + step / 10, 1]
        store.review(estimate, scene, 0)
    assert verdict_of(store.tables.nodes, store.held.pasts[0]) == verdict


def test_a_lopsided_disturbance_moves_the_nominal_path():
    for bound, is_true in ((0.49, False), (0.62, True)):
        problem = offer(drifting("u", bound, [0.3, 0.5]), [0], style=Style(is_robust=True))
        assert problem.is_proved() == is_true


@kernel
def verdict_of(nodes, cells):
    return propagate(nodes, cells)


@kernel
def has_rejoined(worlds, claims, held, trial, step):
    return rejoins(worlds[0], claims[0], held, trial, step)


def test_a_path_rejoins_only_inside_a_checkpoint():
    problem = offer(drifting("u", 5), [0], style=Style(is_robust=True, spacing=4))
    assert problem.is_proved()
    assert problem.failure == PROVED
    held = Witness(*(array.copy() for array in problem.trial))
    problem.trial.radii[:] = held.radii / 2
    for step, share, expected in ((4, 0.49, True), (4, 0.51, False), (5, 0.0, False)):
        problem.trial.states[:] = held.states + share * held.radii[:, :1]
        assert has_rejoined(problem.worlds, problem.claims, held, problem.trial, step) == expected
