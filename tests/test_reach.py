import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from helpers import ROOT, box, disc, make, noise, planar, run, still, team
from hypothesis import given, settings
from hypothesis import strategies as st

from stlt_gym import Mission, MissionError, parse
from stlt_gym.reach import solver as solver_module
from stlt_gym.reach.solver import Solver


def point_solver(points, **keys):
    mission = Mission(
        planar("F[0,9] a", regions={"a": disc(5, 5, 1), "wall": box(x=[2, 3], y=[2, 8])}, **keys)
    )
    solver = Solver(mission, {"x": points, "y": points})
    return solver, solver.values_of(parse("a")), solver.grid.points


def test_single_integrator_sets_match_the_closed_form_and_converge():
    errors = []
    for points in (41, 81, 161):
        solver, target, grid = point_solver(points)
        exact = 1 - np.linalg.norm(np.maximum(np.abs(grid - 5) - 2.3, 0), axis=1)
        edge = np.abs(exact) < 0.5
        errors.append(
            max(np.abs(solver.maximal(target, low, 2.3) - exact)[edge].max() for low in (0, 1.1))
        )
        assert errors[-1] < solver.grid.spacing[0]
    assert errors[0] > errors[1] > errors[2]


def test_windows_that_start_later_and_minimal_sets_on_a_system_with_drift():
    mission = {"dynamics": {"ode": {"x": "u"}}, "inputs": {"u": [1, 2]}, "bounds": {"x": [-10, 10]}}
    solver = Solver(
        Mission(mission | {"formula": "F[0,5] 0 <= x <= 2", "start": {"x": 0}, "dt": 0.1})
    )
    x, target = solver.grid.points[:, 0], solver.values_of(parse("0 <= x <= 2"))
    cell = solver.grid.spacing[0]
    for values, expected in (
        (
            solver.maximal(target, 1, 3),
            (-6, 1),
        ),  # fastest to its near edge; slowest, not yet past it
        (solver.minimal(target, 1, 3), (-3, 0)),
    ):
        assert (x[values >= 0].min(), x[values >= 0].max()) == pytest.approx(
            expected, abs=cell * 1.01
        )


def time_to_reach(solver, target, duration, within=None):
    """When the solver's growing tube takes in each point; inf if that is after `duration`."""
    ceiling = np.float32(np.inf) if within is None else within
    before = start = np.minimum(target, ceiling)
    times, steps = np.where(start >= 0, 0, np.inf), int(np.ceil(duration / solver.step))
    tubes = solver._iterate(
        start, steps, lambda values: values.clip(start, ceiling), within is None
    )
    for index, tube in enumerate(tubes):
        new = (tube >= 0) & (before < 0)
        times[new] = solver.step * (index + before[new] / (before[new] - tube[new]))
        before = tube
    return np.where(times <= duration, times, np.inf)


def least_time(x, v, half):
    """To the square |x|, |v| <= half under |a| <= 1: bang-bang, to its best boundary point."""
    side = np.linspace(-half, half, 61)
    ends = np.concatenate(
        [
            np.column_stack(pair)
            for s in (-half, half)
            for pair in ((side, 0 * side + s), (0 * side + s, side))
        ]
    )
    best = np.full(len(x), np.inf)
    for end_x, end_v in ends:
        for push in (1, -1):
            with np.errstate(invalid="ignore"):
                peak = np.sqrt(push * (end_x - x) + (v**2 + end_v**2) / 2)
            for top in (peak, -peak):
                is_valid = (top >= push * v - 1e-9) & (top >= push * end_v - 1e-9)
                best = np.where(is_valid, np.minimum(best, 2 * top - push * (v + end_v)), best)
    return np.where(np.maximum(np.abs(x), np.abs(v)) <= half, 0, best)


def test_the_double_integrators_minimum_time_is_within_a_cell_and_converges():
    keys = {"dynamics": {"ode": {"x": "v", "v": "a"}}, "inputs": {"a": [-1, 1]}, "dt": 0.1}
    keys |= {"bounds": {"x": [-5, 5], "v": [-3, 3]}, "start": {"x": 1, "v": 0}}
    mission = Mission(
        keys | {"regions": {"goal": box(x=[-0.5, 0.5], v=[-0.5, 0.5])}, "formula": "F[0,9] goal"}
    )
    errors = []
    for points in (61, 121):
        solver = Solver(mission, {"x": points, "v": points})
        times = time_to_reach(solver, solver.values_of(parse("goal")), 3)
        exact = least_time(*solver.grid.points.T, 0.5)
        inside = (exact <= 2).reshape(points, points)
        wrong = (times <= 2).reshape(points, points) != inside
        around = [np.roll(inside, (i, j), (0, 1)) for i in (-1, 0, 1) for j in (-1, 0, 1)]
        assert not (wrong & (np.all(around, axis=0) | ~np.any(around, axis=0))).any()
        errors.append(np.median(np.abs(times - exact)[(exact > 0) & (exact < 2)]))
    assert errors[1] < errors[0] < 0.1


def test_time_to_reach_goes_around_what_it_must_avoid():
    solver, target, _ = point_solver(101)
    direct = time_to_reach(solver, target, 9)
    around = time_to_reach(solver, target, 9, within=solver.values_of(parse("!wall")))
    start = np.array([[1.0, 5.0]])
    assert solver.grid.value_and_gradient(direct, start)[0] == pytest.approx(3, abs=0.1)
    # Up past the wall's end, along it, and down to the disc.
    assert solver.grid.value_and_gradient(around, start)[0] == pytest.approx(3 + 1 + 2, abs=0.35)


def test_value_functions_have_gradients_and_angles_are_periodic():
    solver = Solver(Mission(planar("F[0,9] b", "unicycle")), {"x": 41, "y": 41, "theta": 25})
    rows = solver.value_function(solver.values_of(parse("b")), 2)
    states = np.array([[9.0, 6.0, np.pi], [9.0, 6.0, -3 * np.pi]])
    values, gradients = solver.grid.value_and_gradient(rows[2], states)
    assert values == pytest.approx(0.8 - 5 + 2 * solver.step, abs=0.02)
    assert gradients[:, 0] == pytest.approx(-1, abs=0.02)


@pytest.mark.parametrize("points", [150, 100_000])
def test_a_grid_too_large_is_refused(points):
    with pytest.raises(MissionError, match="Lower the numbers under `grid`"):
        Solver(
            Mission(
                planar(
                    "F[0,9] a", "double_integrator", grid=dict.fromkeys(["x", "y", "vx"], points)
                )
            )
        )


def solve_small(_=None):
    solver, target, _ = point_solver(31)
    return solver.maximal(target, 0, 2)


def test_the_cache_is_used_and_damage_costs_only_time(tmp_path, monkeypatch):
    monkeypatch.setenv("STLT_GYM_CACHE", str(tmp_path))
    expected = solve_small()
    (file,) = tmp_path.iterdir()
    with monkeypatch.context() as patch:
        patch.setattr(Solver, "_iterate", None)
        assert (solve_small() == expected).all()
    whole = file.read_bytes()
    for damaged in (b"", whole[:900], whole[:2000] + b"\xff" * 40 + whole[2040:]):
        file.write_bytes(damaged)
        assert (solve_small() == expected).all()
    solver, target, _ = point_solver(31, inputs={"vx": [-2, 2], "vy": [-2, 2]})
    assert (solver.maximal(target, 0, 2) != expected).any()
    monkeypatch.setenv("STLT_GYM_CACHE", str(file / "cannot be made"))
    assert (solve_small() == expected).all()


def test_eight_processes_share_one_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("STLT_GYM_CACHE", str(tmp_path / "first"))
    expected = solve_small()
    monkeypatch.setenv("STLT_GYM_CACHE", str(tmp_path / "shared"))
    with ProcessPoolExecutor(8, multiprocessing.get_context("spawn")) as pool:
        assert all((result == expected).all() for result in pool.map(solve_small, range(8)))
    assert [file.suffix for file in (tmp_path / "shared").iterdir()] == [".npz"]


def test_a_long_solve_says_so(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("STLT_GYM_CACHE", str(tmp_path))
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(solver_module, "_PATIENCE", 0)
    solve_small()
    assert "olving reachability" in capsys.readouterr().err


SYSTEMS = ["single_integrator", "unicycle", "double_integrator", "own"]


@settings(max_examples=250)
@given(
    st.sampled_from(SYSTEMS),
    st.sampled_from(["disc", "box", "polygon", "inequality", "exit"]),
    st.integers(0, 10**6),
)
def test_a_run_with_no_time_to_spare_is_never_ended(system, shape, seed):
    """Drive at full throttle, then put a region's edge just where the drive is at its deadline."""
    rng = np.random.default_rng(seed)
    steps, action = int(rng.integers(1, 40)), rng.choice([-1.0, 1.0], 2)
    keys = planar("G[0,9] x < 99", "unicycle" if system == "own" else system, regions={})
    keys["bounds"] = {name: [-4, 4] if name[0] == "v" else [-50, 50] for name in keys["bounds"]}
    keys["start"] |= {"theta": rng.uniform(-4, 4)} if "theta" in keys["start"] else {}
    if system == "own":
        keys["dynamics"] = {
            "ode": {"x": "v + sin(theta)", "y": "omega - 0.01*x", "theta": "v"},
            "angles": ["theta"],
        }
    actions = np.tile(action, (steps, 1))
    if system == "unicycle":
        actions[rng.integers(0, 15) :, 1] = 0
    env = make(keys | {"formula": f"G[0,{steps / 10}] x < 99"})
    end = run(env, actions)[-1]["state"][:2]
    away = (end - 1) / np.linalg.norm(end - 1)
    near = end - 1e-9 * away
    sides = np.sort([near, near + np.where(away < 0, -1, 1)], axis=0).T
    goal = {
        "disc": disc(*(near + away), 1),
        "box": box(x=sides[0], y=sides[1]),
        "polygon": {
            "shape": "polygon",
            "vertices": [
                near,
                near + away + away[::-1] * [1, -1],
                near + away - away[::-1] * [1, -1],
            ],
        },
        "inequality": f"(x - {near[0] + away[0]})^2 + (y - {near[1] + away[1]})^2 <= 1",
        "exit": disc(1, 1, np.linalg.norm(near - 1)),
    }[shape]
    formula = f"F[0,{steps / 10}] {'!' * (shape == 'exit')}goal"
    assert run(make(keys | {"regions": {"goal": goal}, "formula": formula}), actions)[-1][
        "is_success"
    ]


CHAIN = {"x": "a", "y": "b", "z": "c", "a": "u - a", "b": "w - b", "c": "-c"}
WIDER = {
    "six states": {
        "dynamics": {"ode": CHAIN},
        "inputs": {"u": [-1, 1], "w": [-1, 1]},
        "bounds": dict.fromkeys("abc", [-1.5, 1.5]),
        "start": dict.fromkeys(CHAIN, 1),
        "regions": {"a": {"shape": "ball", "center": [2.2, 2.2, 1.8], "radius": 0.4}},
    },
    "map": {"dynamics": {"next": {"x": "0.1*vx + x", "y": "0.99*y - 0.1*vy + 0.02"}}},
    "time in the rates": {"dynamics": {"ode": {"x": "t*vx", "y": "vy"}}},
    "moving": {"regions": {"a": disc("4 - 1.3*t", "1.2 + sin(3*t)/3", 0.3)}},
    "jumping": {"regions": {"a": box(x=["where(t > 1.85, 1.2, 8)", 9])}},
    "drawn": {"parameters": {"k": [0, 3]}, "regions": {"a": disc("k", 1.2, 0.3)}},
    "drawn and moving": {"parameters": {"k": [1, 4]}, "regions": {"a": box(x=["3 - k*t/4", 9])}},
    "input": {"regions": {"a": "x + vx/2 > 1.8"}},
    "open angle": {"system": "unicycle", "regions": {"a": box(theta=["-inf", -3])}},
    "team": team("F[0,2] distance(red, blue) < 4.6 | F[0,2] blue.x > 1.5"),
}
WIDER["open angle"]["start"] = {"x": 5, "y": 5, "theta": 2.9}


@pytest.mark.parametrize("name", WIDER)
def test_looking_ahead_is_sound_and_of_use_in_every_form(name):
    keys = {"regions": {"a": disc(1.6, 1.4, 0.3)}} | WIDER[name]
    mission = keys if name == "team" else planar("F[0,2] a", **keys)
    early, late = make(mission), make(mission, end_when_lost=False)

    def throttle(seed):
        corners = np.random.default_rng(seed).choice([-1, 1], (10, *early.action_space.shape))
        return corners.repeat(2, axis=0)

    ends = [[run(env, throttle(seed), seed)[-1] for env in (early, late)] for seed in range(150)]
    assert all(one["verdict"] == other["verdict"] for one, other in ends)
    assert {one["verdict"] for one, _ in ends} == {"satisfied", "violated"}
    is_earlier = any(one["time"] < other["time"] for one, other in ends)
    assert is_earlier or name in ("jumping", "drawn and moving")  # these could come at any time


@pytest.mark.parametrize("system", SYSTEMS[:3])
def test_standing_still_is_stopped_before_the_first_deadline(system):
    path = f"tests/missions/timed_{system}.yaml"
    deadline = 7 if system == "single_integrator" else 8
    last = run(make(ROOT / path), still)[-1]
    assert last["verdict"] == "violated"
    assert last["time"] < deadline - 2
    assert f"a is out of reach by its deadline, t = {deadline} s" in last["reason"]
    assert last["robustness"] < 0
    assert run(make(ROOT / path, end_when_lost=False), still)[-1]["time"] == pytest.approx(deadline)


def test_the_moment_of_loss_is_exact_for_a_box():
    mission = planar("F[0,5] goal", regions={"goal": box(x=[4, 5], y=[4, 5])})
    assert run(make(mission), still)[-1]["time"] == pytest.approx(2.1)


@pytest.mark.parametrize("system", SYSTEMS[:3])
def test_looking_ahead_never_changes_a_verdict(system):
    regions = {"a": disc(1.6, 1.2, 0.4), "b": box(x=[0, 0.7], y=[0, 3])}
    mission = planar(
        "F[0,3](a & F[0,2] !a) | !a U[1,4] b", system, regions=regions, disturbance=0.3
    )
    early, late = make(mission), make(mission, end_when_lost=False)
    ends = [[run(env, noise(seed), seed)[-1] for env in (early, late)] for seed in range(150)]
    assert all(one["verdict"] == other["verdict"] for one, other in ends)
    assert {one["verdict"] for one, _ in ends} == {"satisfied", "violated"}
    assert any(one["time"] < other["time"] for one, other in ends)
