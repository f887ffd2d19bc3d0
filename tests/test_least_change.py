"""The filter's QP against DAQP and cvxpy, and its corrections against closed forms."""

import corrections
import daqp
import gymnasium as gym
import numpy as np
import pytest
from helpers import box, disc, make, noise, planar, run, team
from hypothesis import given
from hypothesis import strategies as st

import stlt_gym
from stlt_agents import SafetyFilter, Shield
from stlt_agents.certified.quadratic import add_half_space, project, start_with_box
from stlt_agents.certified.records import HalfSpaces
from stlt_agents.planners.riccati import eliminate, row_width, substitute
from stlt_gym import MissionWrapper, StltError
from stlt_gym.compiled import kernel

SEEDS = st.integers(0, 10**6)


@kernel
def solve(cuts, normals, offsets, inverse, proposal, action):
    own = cuts[0]
    start_with_box(len(action), own)
    for row in range(len(offsets)):
        add_half_space(len(action), normals[row], offsets[row], own)
    return project(len(action), inverse, own, proposal, action)


@given(SEEDS, st.integers(1, 40), st.integers(1, 60), st.booleans())
def test_the_projection_is_daqps(seed, size, rows, is_feasible):
    rng = np.random.default_rng(seed)
    normals, root = rng.normal(size=(rows, size)), rng.normal(size=(size, size))
    normals[rows // 2 :] = normals[0] + 0.01 * normals[rows // 2 :]  # as along one wall
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets = normals @ rng.uniform(-1, 1, size) - rng.uniform(0.5 * is_feasible - 0.5, 0.3, rows)
    Q, proposal, action = (
        root @ root.T + 0.1 * np.eye(size),
        rng.uniform(-1, 1, size),
        np.zeros(size),
    )
    upper, lower = np.r_[np.ones(size), np.full(rows, 1e30)], np.r_[-np.ones(size), offsets]
    expected, _, status, _ = daqp.solve(Q, -Q @ proposal, normals, upper, lower, primal_tol=1e-10)
    cuts = np.zeros(1, HalfSpaces.dtype)
    assert solve(cuts, normals, offsets, np.linalg.inv(Q), proposal, action) == (status > 0)
    assert status <= 0 or action == pytest.approx(expected, abs=1e-6)


@kernel
def riccati_step(W, F, spare, states, size):
    substitute(W, F, spare, size)
    eliminate(W, states, size)


@given(SEEDS, st.integers(1, 6), st.integers(1, 4))
def test_a_riccati_step_is_the_textbooks(seed, n, m):
    rng, size = np.random.default_rng(seed), n + m
    A, B, root, p = (rng.normal(size=shape) for shape in ((n, n), (n, m), (n, n), n))
    P, R = root @ root.T, np.diag(rng.uniform(0.1, 2, m))
    W, F, spare = np.zeros((3, size, row_width(size)))
    W[:n, :n], W[n:, n:size], W[:n, size] = P, R, p
    F[:n, :n], F[:n, n:size], F[n:, n:size] = A, B, np.eye(m)
    riccati_step(W, F, spare, n, size)
    K, k = (-np.linalg.solve(R + B.T @ P @ B, B.T @ right) for right in (P @ A, p))
    assert -W[n:, :n] == pytest.approx(K, abs=1e-8)
    assert -W[n:, size] == pytest.approx(k, abs=1e-8)
    assert W[:n, :n] == pytest.approx(A.T @ P @ (A + B @ K), abs=1e-7)
    assert W[:n, size] == pytest.approx(A.T @ (p + P @ B @ k), abs=1e-7)


def first_step(mission, start, proposal, **options):
    shield = Shield(mission, **options)
    shield.reset(start)
    return shield.filter(proposal), shield


TRIANGLE = {"shape": "polygon", "vertices": [[0, 1.05], [9, 1.05], [1, 8]]}


@pytest.mark.parametrize("wall", ["y > 1.05", box(y=[1.05, 1.06]), TRIANGLE], ids=str)
def test_only_the_part_that_crosses_a_wall_is_taken_off(wall):
    action, shield = first_step(planar("G[0,5] !wall", regions={"wall": wall}), [1, 1], [0.8, 0.9])
    is_polygon = wall is TRIANGLE  # whose range over a box is looser
    assert action == pytest.approx([0.8, 0.5], abs=0.1 if is_polygon else 0.01)
    assert action[0] == pytest.approx(0.8, abs=0.1 if is_polygon else 1e-6)
    assert shield.correction == pytest.approx(np.linalg.norm(action - [0.8, 0.9]), abs=1e-6)


@pytest.mark.parametrize("weights", [[1, 1], [1, 4], [9, 1]])
def test_the_weights_are_on_the_inputs_in_their_own_units(weights):
    """With n'u <= 1, the least change is along Q^-1 n."""
    mission = planar("G[0,5] x + y <= 2.1", inputs={"vx": [-1, 1], "vy": [-3, 3]})
    change = first_step(mission, [1, 1], [0.9, 0.9], Q=np.diag(weights))[0] - 0.9
    assert change[0] * weights[0] == pytest.approx(change[1] * weights[1], rel=1e-4)
    assert -1 < change.sum() < -0.8


@pytest.mark.parametrize("Q", [np.eye(3), [[1, 2], [2, 1]], "heavy", [[1, 0], [0]]])
def test_bad_weights_are_refused(Q):
    with pytest.raises(StltError, match="positive definite 2 x 2"):
        Shield(planar("F[0,9] a"), Q=Q)


def test_two_robots_share_a_correction_and_a_third_keeps_its_action():
    mission = team("G[0,5] distance(all) > 1")
    mission["robots"]["blue"] = mission["robots"]["green"] = mission["robots"]["red"]
    action, shield = first_step(mission, [1, 1, 2.1, 1, 8, 8], [1, 0, -1, 0, 0.3, 0.3])
    assert action[0] == pytest.approx(-action[2], abs=1e-5)
    assert 0.35 < action[0] < 0.5  # together they may close in at 1 m/s
    assert shield.changed == ("red", "blue")


@pytest.mark.parametrize("body", ["point", "mass"])
@pytest.mark.parametrize(("is_wall", "least"), [(True, 0.85), (False, 0.9)])
def test_it_comes_near_to_the_exact_filter(body, is_wall, least):
    case = corrections.Convex(body, is_wall, noise=0.3, seed=1)
    assert case.shielded() >= least * case.score(case.exact) > 0


def test_a_quadrotor_cruises_on_under_a_ceiling():
    assert corrections.cruise(1.0, seconds=5) > 0.85 * corrections.cruise(0.0, seconds=5) > 3


@pytest.mark.parametrize("wind", [None, 0.05])
@pytest.mark.parametrize("system", ["single_integrator", "double_integrator"])
def test_a_steady_push_slides_along_a_wall_without_chatter(system, wind):
    mission = planar("G[0,8] y <= 2", system) | ({"disturbance": wind} if wind else {})
    along = 0.5 if system == "single_integrator" else 0.05
    infos = run(SafetyFilter(make(mission)), np.tile([along, 0.5], (80, 1)))
    actions = np.array([info["action"] for info in infos[1:]])
    assert actions[:, 0] == pytest.approx(along, abs=1e-3)
    assert infos[-1]["state"][1] > 1.8
    assert wind or np.abs(actions[40:75, 1]).max() < 0.05


def test_an_action_passes_as_soon_as_nothing_is_in_its_way():
    mission = planar("G[0,8](t < 5 -> x < 2)")
    infos = run(SafetyFilter(make(mission)), np.tile([1.0, 0], (80, 1)))
    assert all(info["filter_intervened"] for info in infos[15:50])
    assert not any(info["filter_intervened"] for info in infos[52:])


def test_a_steady_push_that_is_eased_passes_when_it_is_proved_unless_it_chatters():
    env, eased = SafetyFilter(make(planar("G[0,20] !wall & F[0,20] b", "double_integrator"))), 0
    controller = env._guard.controller
    for push in np.float32([[1, 0.6], [1, 0.1], [0.7, 0.9], [0.8, 0.3], [-0.5, 1], [0.3, 0.2]]):
        info = env.reset(seed=0)[1]
        while info["verdict"] == "pending":
            rebounds = controller.filter.statuses["easing"]["rebounds"][0]
            is_proved = rebounds < 5 and controller.allows(0, push)
            eased += is_proved and rebounds >= 2
            info = env.step(push)[-1]
            assert not (is_proved and info["filter_intervened"])
    assert eased


def test_a_follower_that_keeps_its_distance_is_left_alone():
    mission = {
        "dynamics": {"ode": {"gap": "lead - v", "v": "a", "lead": "0"}},
        "inputs": {"a": [-3, 3]},
        "formula": "G[0,20] gap >= 10",
        "start": {"gap": 60, "v": 10, "lead": 10},
        "disturbance": {"lead": 0.02},
        "dt": 0.1,
    }

    def follow(step, info):
        gap, speed, lead = info["state"]
        return np.clip([(gap - 40) / 30 + (lead - speed) / 4], -1, 1)

    assert not any(info["filter_intervened"] for info in run(SafetyFilter(make(mission)), follow))


def test_a_swing_that_was_not_planned_is_left_alone():
    pull = "v + 0.0015*u - 0.0025*cos(3*x)"
    mission = {
        "dynamics": {"next": {"x": f"x + {pull}", "v": pull}},
        "inputs": {"u": [-1, 1]},
        "bounds": {"x": [-1.19, 0.6], "v": [-0.069, 0.069]},
        "disturbance": {"x": 1e-7, "v": 1e-8},
        "formula": "F[0,300] x > 0.45",
        "start": {"x": [-0.6, -0.4], "v": 0},
        "dt": 1,
    }
    env = SafetyFilter(MissionWrapper(gym.make("MountainCarContinuous-v0"), mission))
    infos = run(env, lambda step, info: [0.5 if info["state"][1] >= 0 else -0.1], seed=3)
    assert infos[-1]["is_success"]
    assert np.mean([info["filter_intervened"] for info in infos]) <= 0.05


def test_the_barrier_is_the_least_slack_and_the_correction_a_length():
    mission = planar("G[0,4] !a", regions={"a": disc(7, 5, 1)}, start={"x": 4, "y": 5}, bounds={})
    infos = run(SafetyFilter(make(mission)), np.tile([1.0, 0], (40, 1)))
    assert infos[0]["correction"] == 0
    for before, info in zip(infos, infos[1:], strict=False):
        assert info["correction"] == pytest.approx(np.linalg.norm(info["action"] - [1, 0]))
        assert 0 <= info["barrier"] <= 6 - max(before["state"][0], info["state"][0]) + 1e-9
    assert infos[1]["barrier"] > 1.5
    assert infos[-1]["barrier"] < 0.01
    assert infos[-1]["correction"] == pytest.approx(1, abs=0.01)


def test_every_kind_of_filter_reports_the_correction():
    many = SafetyFilter(gym.make_vec("stlt_gym/Mission-v0", 2, mission=planar("G[0,4] x > 0.95")))
    many.reset(seed=0)
    infos = many.step(np.array([[-1, 0], [np.nan, 0]]))[4]
    assert infos["correction"] == pytest.approx([0.5, 2], abs=0.03)
    assert infos["barrier"][0] < 0.002
    zoo = SafetyFilter(stlt_gym.team.parallel_env(team("G[0,4] red.x > 0.95")))
    zoo.reset(seed=0)
    infos = zoo.step({"red": [-1, 0], "blue": [1, 0]})[4]
    assert [infos[name]["correction"] for name in infos] == pytest.approx([0.5, 0], abs=0.03)
    for info in run(SafetyFilter(make(planar("F[0,4] a")), "paper"), np.zeros((40, 2)))[1:]:
        assert info["correction"] == pytest.approx(np.linalg.norm(info["action"]), abs=2e-6)


def test_an_episode_owes_nothing_to_the_one_before():
    env, paths = SafetyFilter(make("paper_complex_single_integrator")), []
    for _ in range(2):
        paths.append([info["state"] for info in run(env, noise(0), seed=None)])
    assert np.array_equal(*paths)
