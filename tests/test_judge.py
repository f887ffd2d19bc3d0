"""The benchmarks' judge, against closed forms and the textbook, and what is built on it."""

import math
import random
from pathlib import Path

import freeform
import generate
import judge
import numpy as np
import policies
import pytest
import textbook
from hypothesis import given
from hypothesis import strategies as st
from judge import Task
from judge.language import numbers

ROOT = Path(__file__).parent.parent
FILES = sorted((ROOT / "tests" / "missions").rglob("*.yaml"))
POINT = {"dynamics": "single_integrator", "inputs": {"vx": [-1, 1], "vy": [-1, 1]}}


def point(formula, **keys):
    return Task(POINT | {"start": {"x": 0, "y": 0}, "formula": formula, "dt": 1} | keys)


def eastward(task, steps=None):
    inputs = np.tile([1.0, 0.0], (steps or task.steps, 1))
    return task.judge(task.replay(task.start, inputs), inputs)


def value_at(task, *state):
    return task.robustness(np.array([state], float), np.zeros((0, len(task.inputs))))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2 + 2^-1 + 2**3^2", 508.5),
        ("1 - 2 - 3 + 8/4/2 + 1e-1", -2.9),
        ("mod(-1, 3) + floor(-0.5) + clip(7, 0, 2) + max(1, 5, 2) + hypot(2, 3, 6)", 15),
        ("where(1 < 2 <= 2 & !(1 > 1), cos(pi), 4)", -1),
    ],
)
def test_arithmetic(text, value):
    assert numbers(text) == pytest.approx(value)


@pytest.mark.parametrize("text", ["1 +", "(1", "1 2", "__import__('os')"])
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="Expected"):
        numbers(text)


@given(st.integers(0, 10**6))
def test_robustness_is_the_textbooks_worst_case(seed):
    rng = random.Random(seed)
    formula, end = textbook.random_formula(rng, 3), rng.randint(1, 12)
    known = rng.choice([end + 1, rng.randint(1, end + 1)])
    states = np.array([[rng.uniform(-2, 2) for _ in "xy"] for _ in range(known)])
    expected = textbook.judge(formula, dict(zip("xy", states.T, strict=True)), end, known)[0]
    if "const" not in str(formula) or known > end:  # it takes even `true` as unknown
        task = point(textbook.text(formula), horizon=end)
        assert task.robustness(states, np.zeros((known - 1, 2))) == expected


def test_a_wall_between_two_samples_is_seen():
    task = point("G[0,2] !wall", regions={"wall": {"shape": "box", "x": [0.3, 0.7]}})
    assert eastward(task).robustness == pytest.approx(-0.2)
    hopping = task.mission | {"dynamics": {"next": {"x": "x + vx", "y": "y + vy"}}}
    assert eastward(Task(hopping)).robustness == pytest.approx(0.3)


def test_a_run_that_ends_early_must_hold_in_every_future():
    assert eastward(point("F[0,9] x > 1"), 3).robustness == pytest.approx(2)
    assert not eastward(point("F[0,9] x > 1 & G[0,9] y < 1"), 3).is_satisfied
    assert not eastward(point("!(x < 9 U[0,9] y > 1)"), 3).is_satisfied
    assert eastward(point("!(x < 1 U[0,9] y > 1)"), 3).robustness == pytest.approx(1)


def test_what_is_no_run_is_named():
    task = point("G[0,1] x > -9", bounds={"y": [-1, 0.5]}, disturbance={"x": [0, 0.25]})
    assert task.judge([[0, 0], [1.25, 0]], [[1, 0]]) == (9, "")
    for end, inputs, fault in [
        ([1.26, 0], [1, 0], "x does not follow the model"),
        ([0.99, 0], [1, 0], "x does not follow the model"),
        ([0, math.nan], [0, 0], "y does not follow the model"),
        ([1.1, 0], [1.1, 0], "vx is out of its range"),
        ([0, 0.6], [0, 0.6], "y leaves its bounds"),
    ]:
        assert task.judge([[0, 0], end], [inputs]) == (-math.inf, fault)


def test_bounds_hold_between_samples():
    keys = {"dynamics": "double_integrator", "inputs": {"ax": [-2, 2], "ay": [-2, 2]}, "dt": 1}
    thrown = [[0, 0, 0, 1], [0, 0, 0, -1]], [[0, -2]]  # it peaks at y = 0.25
    assert not Task(keys | {"bounds": {"y": [0, 0.251]}}).judge(*thrown).fault
    assert Task(keys | {"bounds": {"y": [0, 0.249]}}).judge(*thrown).fault == "y leaves its bounds"


def test_wind_is_spread_evenly_over_its_step():
    task = point("G[0,1] abs(x - 0.5*t) < 0.01", disturbance=0.5)
    run = task.fly(lambda state, step: [0, 0], lambda motion, step: [1, -1])
    assert run.states[-1].tolist() == [0.5, -0.5]
    assert task.judge(*run).robustness == pytest.approx(0.01)


def test_steps_match_closed_forms():
    forced = {"dynamics": {"ode": {"x": "-k*x + u", "y": "cos(t)"}}, "inputs": {"u": [0, 60]}}
    task = Task(forced | {"parameters": {"k": 30}, "dt": "1/2"})
    assert task.replay([0, 0], np.full((4, 1), 60.0))[-1] == pytest.approx([2, math.sin(2)])
    task = Task({"dynamics": "unicycle", "inputs": {"omega": [-1, 1], "v": [-2, 2]}, "dt": 0.5})
    circled = task.replay([0, 0, 0], np.tile([2.0, 1.0], (4, 1)))[-1]
    assert circled == pytest.approx([2 * math.sin(2), 2 - 2 * math.cos(2), 2], abs=1e-5)
    inputs = dict.fromkeys(["thrust", "tx", "ty", "tz"], [-20, 20])
    task = Task({"dynamics": "quadrotor", "parameters": {"mass": 2}, "inputs": inputs, "dt": 0.1})
    pitched = np.eye(12)[4] * 0.3
    flown = task.replay(pitched, np.tile([20.0, 0, 0, 0], (10, 1)))[-1]
    assert flown[:3] == pytest.approx([5 * math.sin(0.3), 0, 5 * math.cos(0.3) - 9.81 / 2])


ELL = {"shape": "polygon", "vertices": [[0, 0], [4, 0], [4, 1], [1, 1], [1, 4], [0, 4]]}


@pytest.mark.parametrize(
    ("shape", "state", "depth"),
    [
        (ELL, (3, 0.75, 0), 0.25),
        (ELL, (2, 3, 0), -1),
        (ELL, (7, 5, 0), -5),
        ({"shape": "box", "x": [0, 1], "y": [0, 1]}, (4, 5, 0), -5),
        ({"shape": "box", "theta": [3, 4]}, (0, 0, 3.4 - 4 * math.pi), 0.4),
        (
            {"shape": "ball", "center": [2, 3, 0], "radius": 1, "over": ["y", "x", "theta"]},
            (0, 6, 0),
            -4,
        ),
        ("0 < theta < 1", (0, 0, 0.25 + 2 * math.pi), 0.25),
    ],
)
def test_depths(shape, state, depth):
    keys = {"dynamics": "unicycle", "inputs": {"v": [-1, 1], "omega": [-1, 1]}}
    assert value_at(point("a", regions={"a": shape}, **keys), *state) == pytest.approx(depth)


def test_time_parameters_and_inputs_in_predicates():
    moving = {"a": {"shape": "disc", "center": ["t", "side"], "radius": "1 + t"}}
    task = point("G[1,3] a", regions=moving, parameters={"side": [0, 1]})
    with pytest.raises(KeyError, match="side"):
        eastward(task)
    task.parameters["side"] = 0.5
    assert eastward(task).robustness == pytest.approx(1.5)
    assert eastward(point("vx < 0.5 & G[1,2] vx > 0.25")).robustness == 0.5


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("blue.a", -2),
        ("all.a", -9),
        ("any.a", 1),
        ("all(!a | x < 0.5)", 0.5),
        ("any.east & !all.east", 1),
        ("any.x > 1", 9),
        ("distance(red, blue) > 0", 3),
        ("distance(all) > 0", 3),
        ("distance(any) > 0", 10),
        ("distance(green, all) > 0", 7),
        ("distance(any, green) > 0", 10),
    ],
)
def test_teams(formula, value):
    regions = {"a": {"shape": "disc", "center": [0, 0], "radius": 1}, "east": "x > 1"}
    task = point(formula, robots=dict.fromkeys(["red", "blue", "green"], POINT), regions=regions)
    assert value_at(task, 0, 0, 3, 0, 10, 0) == pytest.approx(value)


def test_definitions_in_comparisons_shapes_and_dynamics():
    define = {"east": "x + k", "north": "2*east + y", "push": "-east + vx", "late": "t + 1"}
    regions = {
        "a": {"shape": "disc", "over": ["east", "north"], "center": [0, "late"], "radius": 1},
        "b": {"shape": "box", "north": [0, 2], "y": [3, 4]},
    }
    keys = {"define": define, "regions": regions, "parameters": {"k": 2}}
    for formula, value in [("north > east", 2), ("a", -4), ("b", -5)]:  # east 3, north 5
        assert value_at(point(formula, **keys), 1, -1) == pytest.approx(value)
    task = point("true", dynamics={"ode": {"x": "push", "y": "late"}}, **keys)
    assert task.replay([0, 0], np.zeros((1, 2)))[-1] == pytest.approx([2 / math.e - 2, 1.5])


def test_a_chain_of_definitions_is_worked_out_once():
    define = {"a0": "x"} | {f"a{n + 1}": f"a{n} + a{n}" for n in range(60)}
    assert value_at(point("a60 > 0", define=define), 1, 0) == 2**60


@pytest.mark.parametrize(
    ("formula", "value"),
    [("red.a", 0), ("blue.a", -5), ("all.nose > 0", 1), ("any(nose > 0)", 6), ("gap > 0", 8)],
)
def test_definitions_in_teams(formula, value):
    robots = {
        "red": POINT | {"define": {"nose": "x + one"}},
        "blue": POINT | {"define": {"nose": "2*x"}},
    }
    define = {"one": 1, "gap": "blue.nose - red.nose + distance(red, blue)"}
    regions = {"a": {"shape": "disc", "over": ["nose", "y"], "center": [0, 0], "radius": 1}}
    task = point(formula, robots=robots, regions=regions, define=define)
    assert value_at(task, 0, 0, 3, 0) == pytest.approx(value)


def test_every_file_is_read_and_every_witness_satisfies_its_mission():
    for path in [*FILES, *(ROOT / "envs_configs").glob("*.yaml")]:
        # Simulators are the plant of the first two, and benchmarks/floors.py judges maps.
        if path.stem in ("cart_pole", "mountain_car", "office"):
            continue
        task = Task(path)
        assert 0 < task.steps <= 10_000, path
        if witness := task.witness(path):
            assert task.judge(*witness).robustness > 0, path


@pytest.mark.parametrize("wind", policies.WINDS)
def test_the_follower_holds_a_pole_up_in_wind_that_topples_the_witness(wind):
    path = ROOT / "tests" / "missions" / "wide" / "windy_cartpole_2.yaml"
    task = Task(path)
    task.substeps = 2  # enough for so calm a run, and quicker
    witness, wind = task.witness(path), policies.WINDS[wind](task, np.random.default_rng(0))
    assert task.judge(*task.fly(task.follower(witness), wind)).is_satisfied
    assert task.judge(*task.fly(lambda state, step: witness.inputs[step], wind)).fault


@pytest.mark.parametrize("name", ["noise", "full throttle", "idling", "opposite", "hostile"])
def test_bad_policies_lose_with_inputs_that_are_allowed(name):
    path = ROOT / "tests" / "missions" / "wide" / "team3_mass_1.yaml"
    task = Task(path)
    good = task.follower(task.witness(path))
    ruling = task.judge(*task.fly(policies.BAD[name](task, good, np.random.default_rng(0))))
    assert not ruling.is_satisfied
    assert "range" not in ruling.fault


def test_the_hostile_policy_hits_a_wall():
    wall = {"shape": "disc", "center": [-3, 2], "radius": 0.4}
    task = point("G[0,8] !wall", regions={"wall": wall}, dt=0.1)
    run = task.fly(policies.hostile(task, None, np.random.default_rng(0)))
    assert judge.depth(wall, run.states).max() > 0


def test_generated_missions_have_a_witness_and_need_a_drive(tmp_path):
    paths = generate.write(tmp_path, ["moving", "team2", "keys"], [0])
    assert len(paths) == 10
    for path in paths:
        task = Task(path)
        witness = task.witness(path)
        assert task.judge(*witness).robustness >= (0.1 if "keys" in path.name else 0.25)
        assert task.robustness(witness.states[[0] * len(witness.states)], witness.inputs) < 0
    assert Task(paths[0]).mission == freeform.generate("moving", "point", 0)[0]
