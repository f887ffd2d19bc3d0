"""`define`, against the same mathematics in NumPy, written out in full, and read by the judge."""

import json
import math
import pickle

import numpy as np
import pytest
import yaml
from helpers import ROOT, box, disc, make, noise, planar, run, team
from hypothesis import given, settings
from hypothesis import strategies as st
from judge import Task

from stlt_agents import CBFAgent, SafetyFilter
from stlt_gym import Mission, parse
from stlt_gym.errors import MissionError
from stlt_gym.logic.expression import evaluate
from stlt_gym.render import style
from stlt_gym.render.layout import lay_out
from stlt_gym.render.plane import Plane
from stlt_gym.render.view import View
from stlt_gym.systems.ranges import Ranges
from stlt_gym.systems.regions import write_depth
from stlt_gym.systems.travel import rate_bounds
from stlt_gym.tree.live import Tree

HARD = ROOT / "tests" / "missions" / "hard"
ARM3, PANDA = HARD / "arm3_planar.yaml", HARD / "panda_pick_place.yaml"
ARM2 = {
    "dynamics": {"ode": {"q1": "w1", "q2": "w2"}},
    "inputs": {"w1": [-1, 1], "w2": [-1, 1]},
    "bounds": {"q1": [-3, 3], "q2": [-2.5, 2.5]},
    "define": {"tip_x": "cos(q1) + cos(q1 + q2)", "tip_y": "sin(q1) + sin(q1 + q2)"},
    "regions": {"goal": disc(0, 1.5, 0.4) | {"over": ["tip_x", "tip_y"]}},
    "formula": "F[0,4] goal",
    "start": {"q1": 0, "q2": 0.3},
    "dt": 0.1,
}


def random_states(mission, count=200):
    low, high = mission.model.workspace.T
    return np.random.default_rng(0).uniform(low, high, (count, len(low)))


def ruling(source, infos):
    task = Task(source)
    task.parameters |= infos[0].get("parameters", {})
    inputs = task.to_inputs([info["action"] for info in infos[1:]])
    return task.judge([info["state"] for info in infos], inputs)


def planar_points(angles):
    """Five points along the three links."""
    one, two, three = np.exp(1j * angles.cumsum(axis=1)).T
    wrist = one + 0.8 * two
    points = {"elbow": one, "fore": one + 0.4 * two, "wrist": wrist}
    points |= {"hand": wrist + 0.3 * three, "tip": wrist + 0.6 * three}
    return {name: np.column_stack([at.real, at.imag]) for name, at in points.items()}


def panda_points(angles):
    """By the modified Denavit-Hartenberg table: each row's offset, twist in quarters, and rise."""
    table = [(0, 0, 0.333), (0, -1, 0), (0, 1, 0.316), (0.0825, 1, 0)]
    table += [(-0.0825, -1, 0.384), (0, 1, 0), (0.088, 1, 0.107)]
    frames = [np.eye(4)]
    for (offset, twist, rise), angle in zip(table, angles.T, strict=True):
        upright = 1 - abs(twist)
        link = [[1, 0, 0, offset], [0, upright, -twist, 0], [0, twist, upright, 0], [0, 0, 0, 1]]
        turns = [
            [[c, -s, 0, 0], [s, c, 0, 0], [0, 0, 1, rise], [0, 0, 0, 1]]
            for c, s in zip(np.cos(angle), np.sin(angle), strict=True)
        ]
        frames.append(frames[-1] @ np.array(link) @ np.array(turns))
    along = {"elbow": (4, 0), "fore": (5, -0.19), "wrist": (5, 0), "flange": (7, 0)}
    along["tip"] = 7, 0.103
    return {name: (frames[n] @ [0, 0, z, 1])[:, :3] for name, (n, z) in along.items()}


def ball_depth(points, centre, radius):
    return radius - np.linalg.norm(points - centre, axis=1)


def assert_depths(mission, states, expected):
    assert expected.keys() == mission.task.regions.keys()
    for name, depths in expected.items():
        assert mission.task.depth(parse(name), states) == pytest.approx(depths, abs=1e-12), name


def test_the_planar_arm_has_the_depths_of_its_kinematics():
    states = random_states(mission := Mission(ARM3))
    points = planar_points(states)
    expected = {
        f"{name}_post{number}": ball_depth(at, centre, 0.35)
        for name, at in points.items()
        for number, centre in enumerate([(1.2, 1.2), (-0.3, 1.7)])
    }
    expected["pick"] = ball_depth(points["tip"], (0.5, 1.7), 0.1)
    expected["place"] = ball_depth(points["tip"], (-1.5, 0.8), 0.1)
    assert_depths(mission, states, expected)


def test_the_panda_has_the_depths_of_its_kinematics():
    states = random_states(mission := Mission(PANDA))
    points = panda_points(states)
    expected = {
        f"{name}_ball{number}": ball_depth(at, *ball)
        for name, at in points.items()
        for number, ball in enumerate([((0.5, 0, 0.15), 0.2), ((0.45, 0.3, 0.55), 0.16)])
    }
    expected["pick"] = ball_depth(points["tip"], (0.5, -0.35, 0.1), 0.04)
    expected["place"] = ball_depth(points["tip"], (0.5, 0.35, 0.1), 0.04)
    expected["table"] = 0.02 - points["tip"][:, 2]
    expected["down"] = -0.95 - (points["tip"] - points["flange"])[:, 2] / 0.103
    assert_depths(mission, states, expected)


@pytest.mark.parametrize("path", [ARM3, PANDA], ids=lambda path: path.stem)
def test_the_agent_flies_the_arms(path):
    env = make(path)
    infos = run(env, CBFAgent(env))
    assert infos[-1]["is_success"]
    assert ruling(path, infos).is_satisfied


MIXED = planar(
    "G[0,2](ring | wedge | slab | cheap) & F[0,2](ahead > lure & !chaser)",
    dynamics={
        "ode": {"x": "speed*cos(theta)", "y": "speed*sin(theta) + gust", "theta": "omega"},
        "angles": ["theta"],
    },
    inputs={"v": [-1, 1], "omega": [-3, 3]},
    start={"x": [4, 6], "y": [4, 6], "theta": [-3, 3]},
    parameters={"gain": 0.5, "reach": [0.5, 1.5]},
    define={
        "two": "4*gain",
        "speed": "gain*v",
        "gust": "0.1*sin(two*t)",
        "lure": "4 + gust",
        "east": "x",
        "nose_x": "east + reach*cos(theta)",
        "nose_y": "y + reach*sin(theta)",
        "ahead": "nose_x + theta",
    },
    regions={
        "ring": disc(5, 5, "two") | {"over": ["nose_x", "nose_y"]},
        "wedge": {
            "shape": "polygon",
            "vertices": [[3, 3], [7, 3], [5, 8]],
            "over": ["east", "ahead"],
        },
        "slab": box(nose_y=[4, "lure + 2"], theta=[2, 5]),
        "cheap": "speed^2 < 0.1",
        "chaser": disc("lure", 5, 0.5),
    },
)


@pytest.mark.parametrize("name", [*MIXED["regions"], "ahead > lure"])
def test_every_use_has_the_judges_value(name):
    mission, task, rng = Mission(MIXED), Task(MIXED | {"formula": name}), np.random.default_rng(0)
    states = random_states(mission) * [1, 1, 3]  # angles over several turns
    inputs, times = rng.uniform(-1, 1, (len(states), 2)), rng.uniform(0, 2, len(states))
    task.parameters["reach"] = 0.7
    expected = task.formula[1](task.signals(states, inputs, times))
    formula = Mission(MIXED, formula=name).formula
    found = mission.task.depth(formula, states, inputs=inputs, times=times, parameters=[0.7])
    assert found == pytest.approx(expected)


def test_runs_follow_the_judges_dynamics():
    env = make(MIXED | {"formula": "G[0,2] ahead > -100"})
    for seed in range(3):
        infos = run(env, noise(seed), seed)
        judged = ruling(MIXED | {"formula": "G[0,2] ahead > -100"}, infos)
        assert not judged.fault
        assert judged.robustness <= infos[-1]["robustness"] + 1e-6


def test_it_survives_pickling_and_prints_as_typed():
    mission = Mission(MIXED)
    copy = pickle.loads(pickle.dumps(mission))
    states = random_states(mission)
    assert copy == mission == Mission(json.loads(json.dumps(mission.to_dict())))
    assert np.array_equal(copy.task.depths(states), mission.task.depths(states))
    assert mission.to_dict()["define"] == MIXED["define"]
    assert str(Mission(MIXED, formula="2*ahead > -lure").formula) == "2 * ahead > -lure"
    assert "define" not in Mission("patrol").to_dict()


def test_shapes_lie_over_defined_x_and_y_by_default():
    define = dict(zip("xy", ARM2["define"].values(), strict=True))
    mission = Mission(ARM2, define=define, regions={"goal": disc(0, 1.5, 0.4)})
    assert mission.task.depths(np.array([[math.pi / 2, 0]]))[0] == pytest.approx([-0.1])


@pytest.mark.parametrize("source", [ARM3, PANDA, MIXED], ids=["arm3", "panda", "mixed"])
def test_ranges_hold_every_value_in_a_box(source):
    mission, rng = Mission(source), np.random.default_rng(1)
    ranges = Ranges(mission.model)
    for predicate in mission.task.predicates:
        ranges.add(write_depth(predicate, mission.task.regions, ranges.scope(mission.model.angles)))
    for middle in random_states(mission, 30):
        span = middle[:, None] + rng.choice([0.001, 0.1, 1]) * np.array([-1, 1])
        depths = mission.task.depths(rng.uniform(*span.T, (100, len(span))))
        low, high = ranges.over(span).T
        assert ((low <= depths) & (depths <= high)).all()


@pytest.mark.parametrize(
    "shape",
    [
        box(root=[0, 1]),
        box(root=[0, 1], y=[0, 1]),
        disc(0, 0, 1) | {"over": ["root", "y"]},
        {"shape": "polygon", "vertices": [[0, 0], [1, 0], [0, 1]], "over": ["y", "root"]},
    ],
)
def test_a_shape_is_undefined_where_a_name_under_it_is(shape):
    mission = Mission(planar("a", define={"root": "sqrt(x - 1)"}, regions={"a": shape}))
    ranges = Ranges(mission.model)
    ranges.add(write_depth(mission.formula, mission.task.regions, ranges.scope()))
    assert np.isnan(mission.task.depths(np.array([[0.5, 0], [2, 0]]))[:, 0]).tolist() == [
        True,
        False,
    ]
    assert ranges.may_be_undefined(np.array([[0.5, 2], [0, 1]])).all()
    assert not ranges.may_be_undefined(np.array([[1.5, 2], [0, 1]])).any()


def test_a_root_is_guarded_through_definitions():
    define = {"gap": "x - 1", "root": "sqrt(gap)", "square": "y*y"}
    mission = Mission(planar("where(gap > 0, root, 0) + sqrt(square) > 1", define=define))
    ranges = Ranges(mission.model)
    ranges.add(write_depth(mission.formula, {}, ranges.scope()))
    assert not ranges.may_be_undefined(np.array([[0.0, 2], [-1, 1]])).any()
    assert mission.task.depths(np.array([[5.0, -3], [0, 2]]))[:, 0] == pytest.approx([4, 1])


@pytest.mark.parametrize(
    "goal",
    [
        disc(150, 100, 1) | {"over": ["far_x", "far_y"]},
        box(far_x=[149, 151]),
        box(far_x=[149, 151], y=[0, 2]),
    ],
)
def test_a_name_that_outruns_the_state_does_not_end_the_episode_early(goal):
    """The depth starts at -49, with half a second left, and the state moves at 1 a second."""
    define = {"far_x": "100*x", "far_y": "100*y"}
    mission = planar("F[0,0.5] goal", define=define, regions={"goal": goal})
    assert run(make(mission), np.tile([1.0, 0.0], (5, 1)))[-1]["is_success"]


def test_a_goal_out_of_reach_still_ends_it_early():
    mission = planar("F[0,5] goal", define={"far": "100*x"}, regions={"goal": box(far=[550, 560])})
    infos = run(make(mission), np.zeros((50, 2)))
    assert not infos[-1]["is_success"]
    assert len(infos) - 1 == 6  # the first step after which 4.5 m take longer than is left


def test_the_trees_sets_are_those_of_the_states():
    """x must gain 4, which takes 4 s, however small the distance is in the defined names."""
    define = {"small_x": "x/100", "small_y": "y/100"}
    goal = disc(0.08, 0.05, 0.01) | {"over": ["small_x", "small_y"]}
    tree = Tree(Mission(planar("F[0,3] goal", define=define, regions={"goal": goal})), "paper")
    near, far = tree.sets.depth(tree.sets.of(tree.root), np.array([[5.0, 5], [3, 5]]))
    assert far < 0 < near


def test_the_grids_cache_tells_two_definitions_of_one_name_apart():
    inside = []
    for rate in ("2*vx", "0.1*vx"):
        dynamics = {"ode": {"x": "push", "y": "vy"}}
        keys = {"dynamics": dynamics, "define": {"push": rate}, "grid": {"x": 41, "y": 41}}
        mission = Mission(planar("F[0,2] a", **keys))
        solver = Tree(mission, "paper").sets.solver
        solver.step = 0.1  # so that nothing else tells them apart
        target = mission.task.depth(parse("a"), solver.grid.points).astype(np.float32)
        values = solver.maximal(target, 0, 2)
        inside.append(solver.grid.value_and_gradient(values, np.array([[1.0, 1]]))[0][0] > 0)
    assert inside == [True, False]


def test_the_papers_method_flies_an_arm():
    env = make(ARM2, semantics="paper")
    assert ruling(ARM2, run(env, CBFAgent(env, method="paper"))).is_satisfied


def chain(step, length, first="x"):
    return {"a0": first} | {f"a{n + 1}": step.format(a=f"a{n}", n=n) for n in range(length)}


@pytest.mark.parametrize(
    ("step", "length", "value"),
    [
        ("{a} + {a}", 90, 2.0**90),
        ("min({a}, {a})", 90, 1),
        ("sqrt({a}*{a})", 45, 1),
        ("where({a} > 0, {a}, -{a})", 40, 1),
    ],
)
@pytest.mark.parametrize("kind", ["ode", "next", "team"])
def test_a_chain_that_doubles_costs_no_more_than_its_length(step, length, value, kind):
    last = f"a{length}"
    keys = planar(f"where({last} > 0, sqrt({last}), 0) > 0", define=chain(step, length))
    keys["dynamics"] = {"ode" if kind == "ode" else "next": {"x": "vx", "y": f"vy + {last}"}}
    if kind == "team":
        robot = {key: keys.pop(key) for key in ("define", "dynamics", "inputs", "bounds", "start")}
        keys |= {"robots": {"red": robot}, "formula": f"all({keys['formula']})"}
    mission = Mission(keys)
    assert mission.task.depths(np.ones((1, 2)))[0, 0] == pytest.approx(math.sqrt(value))
    assert len(repr(mission.formula) + repr(mission.model.dynamics) + repr(mission)) < 2000
    assert mission.task.build_world()[0]["tape"]["end"] < 30 * length
    rates = rate_bounds(mission.model)
    assert (rates[:, 0] < rates[:, 1]).all()


def test_a_chain_of_rotations_grows_by_the_link():
    sizes = []
    for count in (7, 14):
        define, joints = {"u0": 0.6, "v0": 0.8, "z0": 0}, [f"q{n}" for n in range(count)]
        for n, joint in enumerate(joints):
            define[f"v{n + 1}"] = f"cos({joint})*u{n} - sin({joint})*v{n}"
            define[f"z{n + 1}"] = f"sin({joint})*u{n} + cos({joint})*v{n}"
            define[f"u{n + 1}"] = f"z{n}"
        keys = {"dynamics": {"ode": dict.fromkeys(joints, "w1")}, "define": define, "bounds": {}}
        keys |= {"start": dict.fromkeys(joints, 0), "regions": {}, "formula": f"z{count} > 0"}
        states = random_states(mission := Mission(ARM2 | keys))
        u, v, w = 0.6, 0.8, 0.0
        for angle in states.T:
            turned = (u + 1j * v) * np.exp(1j * angle)
            u, v, w = w, turned.real, turned.imag
        assert mission.task.depths(states)[:, 0] == pytest.approx(w)
        row = mission.task.build_world()[0]["predicates"][0]
        sizes.append(row["end"] - row["begin"])
    assert sizes[1] < 3 * sizes[0]


@pytest.mark.parametrize(
    ("define", "words"),
    [
        (chain("{a} + {a}", 500), "nests deeper than 100 levels"),
        (chain("where(x > {n}, {a}, {a} + 1)", 40, "sqrt(x)"), "over 49,152 terms"),
        ({f"a{n}": "x + y + x + y" for n in range(3000)}, "over 8,192 terms"),
    ],
)
def test_a_chain_that_is_too_large_is_refused(define, words):
    with pytest.raises(MissionError, match=words):
        Mission(planar("a40 > 0", define=define))


@settings(max_examples=60, deadline=None)
@given(st.randoms(use_true_random=False))
def test_a_name_means_its_text_in_brackets(rng):
    forms = ["{} + {}", "{} - {}", "{}*{}", "-{}^2", "max({}, {})", "{}/(2 + sin({}))"]
    forms += ["where({} > 1, {}, {})", "hypot({}, {})", "{}"]
    texts, define = {"x": "x", "y": "y", "2": "2"}, {}
    for name in "cdefg":
        form, parts = rng.choice(forms), rng.choices(list(texts), k=3)
        define[name] = form.format(*parts)
        texts[name] = "(" + form.format(*(texts[part] for part in parts)) + ")"
    states = np.random.default_rng(0).uniform(0, 3, (20, 2))
    mission = Mission(planar("g > x", define=define, regions={}))
    expected = Task(planar(f"{texts['g']} > x")).formula[1](dict(zip("xy", states.T, strict=True)))
    assert mission.task.depths(states)[:, 0] == pytest.approx(expected)
    columns = dict(zip("xy", states.T, strict=True))
    assert evaluate(mission.definitions["g"], columns) - states[:, 0] == pytest.approx(expected)


def pair(formula, red=None, **keys):
    mission = team(formula)
    mission["define"] = {
        "length": "0.5 + 0.1*sin(t)",
        "mid_x": "(red.nose_x + blue.nose_x)/2",
        "mid_y": "(red.y + blue.y)/2",
        "apart": "distance(red, blue)",
    }
    robots = mission["robots"]
    robots["red"]["define"] = {"nose_x": "x + length", "nose_y": "y", "only": "2*y"} | (red or {})
    robots["blue"]["define"] = {"nose_x": "x + length*cos(theta)", "nose_y": "y + sin(theta)"}
    mission["regions"] |= {
        "goal": disc(4, 4, 1) | {"over": ["nose_x", "nose_y"]},
        "meeting": disc(4, 4, 1) | {"over": ["mid_x", "mid_y"]},
        "both": box(**{"red.nose_x": [1, 3], "blue.y": [2, 5]}),
        "between": box(mid_x=[1, 3], y=[2, 5]),
        "east": "nose_x > mid_x",
        "high": box(only=[0, 3]),
    }
    return mission | keys


@pytest.mark.parametrize(
    "formula",
    [
        *("red.goal", "blue.goal", "all.goal", "any(!goal)", "meeting", "both", "blue.between"),
        *("any.east", "red.high", "all.nose_x > length", "red.only > apart", "apart > 1"),
    ],
)
def test_a_team_has_the_judges_values(formula):
    mission, task = Mission(pair(formula)), Task(pair(formula))
    states = random_states(mission, 20)
    expected = [task.robustness(state[None], np.zeros((0, 4))) for state in states]
    assert mission.task.depth(mission.formula, states) == pytest.approx(expected)


def test_a_team_is_flown_behind_the_filter():
    keys = pair("F[0,8] red.goal & F[0,14] blue.goal & G[0,14] apart > 0.5")
    keys["robots"]["red"]["dynamics"] = {"ode": {"x": "length*vx*2", "y": "vy + 0.01*only"}}
    assert ruling(keys, run(SafetyFilter(make(keys), audit=True), noise(0, 4))).is_satisfied


def one(formula="x > 0", regions=None, **define):
    return planar(formula, define=define, regions=regions or {"a": disc(1, 1, 1)})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (one(p="p + 1"), "define.p: At column 1: p is defined by itself: p -> p"),
        (one(p="q", q="r + 1", r="p"), "define.p: .* p -> q -> r -> p"),
        (one(p="2*q", q="x"), "define.p: At column 3: q is used before .* Move it above p"),
        (one(x="y"), "define.x: 'x' is already the name of a state or input. Rename it"),
        (one(vx="y"), "define.vx: 'vx' is already the name of a state or input"),
        (one(a="y"), "define.a: 'a' is already the name of a region"),
        (one(sin="y"), "define.sin: 'sin' is already the name of a function"),
        (one(t="y"), "define.t: 't' is already the time"),
        (one(k="y") | {"parameters": {"k": 1}}, "define.k: 'k' is already the name of a parameter"),
        (one(pi="y"), "define.pi: A formula cannot refer to 'pi'"),
        (one(**{"tip.x": "y"}), "A formula cannot refer to 'tip.x'"),
        (one(speed="x", p="sped"), "define.p: .*Unknown name 'sped'. Did you mean 'speed'"),
        (one(p="x > 1"), "define.p: This is a condition.* under `regions`"),
        (one(p="x +"), "define.p: .*ends too early"),
        (one(p="__import__('os')"), "define.p: At column"),
        (one(p="0", q="1/p"), "define.q: 1 / p is not a number"),
        (one(p=[1, 2]), "define.p: Expected one expression"),
        (one(p=None), "define.p: Expected one expression"),
        (one("F[0,1] p", p="x + 1"), "formula: .*p is a number, not a region. Compare it"),
        (one("tipx > 0", tip_x="x + 1"), "formula: .*Did you mean 'tip_x'"),
        (one("a", {"a": box(tipx=[0, 1])}, tip_x="x"), "regions.a.tipx: .*Did you mean 'tip_x'"),
        (one("a", {"a": disc("p", 0, 1)}, p="2*x"), "regions.a: .*cannot depend on the state x"),
        (one("a", {"a": disc("p", 0, 1)}, p="2*vx"), "regions.a: .*cannot depend on vx"),
        (one("a", {"a": disc(0, 0, "p")}, p="-1"), "regions.a.radius: This must be positive"),
        (one("a", {"a": box(x=[0, "p"])}, p="-1"), "regions.a.x: The range .* is empty"),
        (pair("nose_x > 0"), "Say whose nose_x: red.nose_x"),
        (pair("goal"), "Say whose goal"),
        (pair("blue.only > 0"), "blue has no state or input 'only'"),
        (pair("blue.high"), "high does not fit blue"),
        (pair("true", {"p": "mid_x"}), "robots.red.define.p: .*A robot reads only its own states"),
        (pair("true", {"p": "blue.x"}), "robots.red.define.p: .*Unknown name 'blue.x'"),
        (pair("true", {"length": "x"}), "'length' is already defined for the whole team"),
        (team("true", define={"p": "x"}), "define.p: .*Say whose x, as in red.x, or move"),
        (team("true", define={"p": "all.x"}), "define.p: .*Name a robot"),
        (team("true", define={"theta": "1"}), "already the name of a state or input of blue"),
        (team("true", define={"red": "1"}), "already the name of a robot"),
        (Mission("quadrotor").to_dict() | {"define": {"g": 3}}, "a parameter of the quadrotor"),
    ],
)
def test_a_mistake_is_named_with_its_place(keys, words):
    with pytest.raises(MissionError, match=words):
        Mission(keys)


def test_a_mistake_in_a_file_gives_its_line(tmp_path):
    lines = ARM3.read_text().replace("fore_y: elbow_y", "fore_y: wrist_y").splitlines()
    (path := tmp_path / "arm.yaml").write_text("\n".join(lines))
    number = next(n for n, line in enumerate(lines, 1) if "fore_y: " in line)
    with pytest.raises(MissionError, match=f"line {number}: define.fore_y: .*Move it above"):
        Mission(path)


def write_log(name, header, rows):
    np.savetxt(name, rows, delimiter=",", header=header, comments="")


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_a_log_of_states_is_judged_on_defined_names(cli, tmp_path, jitter):
    (tmp_path / "arm.json").write_text(json.dumps(ARM2))
    times = np.arange(41) * 0.1 + jitter * (np.arange(41) % 2)
    angles = np.column_stack([0.3 * times, np.full(41, 1.0)])
    write_log(tmp_path / "log.csv", "t,q1,q2", np.column_stack([times, angles]))
    tip = np.exp(1j * angles.cumsum(axis=1)).sum(axis=1)
    status, output, _ = cli("monitor", f"{tmp_path}/arm.json", f"{tmp_path}/log.csv", "--json")
    assert status == 0
    assert json.loads(output)["robustness"] == pytest.approx(0.4 - np.abs(tip - 1.5j).min())


def test_fit_finds_a_parameter_inside_a_definition(cli, tmp_path):
    keys = ARM2 | {"dynamics": {"next": {"q1": "q1 + turn", "q2": "q2 + 0.1*w2"}}}
    keys |= {"parameters": {"gear": 0.1}, "define": ARM2["define"] | {"turn": "gear*w1"}}
    (tmp_path / "arm.json").write_text(json.dumps(keys))
    inputs = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    states = np.vstack([[0, 0], (inputs * [0.07, 0.1]).cumsum(axis=0)[:-1]])
    rows = np.column_stack([np.arange(200) * 0.1, states, inputs])
    write_log(tmp_path / "log.csv", "t,q1,q2,w1,w2", rows)
    out = tmp_path / "fitted.yaml"
    assert cli("fit", f"{tmp_path}/arm.json", f"{tmp_path}/log.csv", "--out", str(out))[0] == 0
    fitted = yaml.safe_load(out.read_text())
    assert fitted["parameters"]["gear"] == pytest.approx(0.07)
    assert list(fitted["define"].items()) == list(keys["define"].items())


def test_explain_speaks_in_the_files_names(cli, tmp_path):
    (tmp_path / "arm.json").write_text(json.dumps(ARM2 | {"formula": "F[0,4](goal & tip_y < 0)"}))
    status, output, _ = cli("explain", f"{tmp_path}/arm.json", "--save", f"{tmp_path}/tree.png")
    assert status == 0
    assert "no state within the bounds meets goal & tip_y < 0" in output


@pytest.mark.parametrize(("path", "points_at"), [(ARM3, planar_points), (PANDA, panda_points)])
def test_pictures_show_each_point_and_shape_where_it_is(path, points_at):
    env = make(path, render_mode="rgb_array")
    mission = Mission(path)
    states = [env.reset(seed=0)[1]["state"]]
    states += [env.step(np.full(len(states[0]), -0.3))[4]["state"] for _ in range(5)]
    frame = env.render().astype(int)
    view = View(mission, mission.task.compile(mission.formula))
    chart = lay_out(mission, view.roles.areas, view.bodies)[0]

    def is_near(point, colour):
        x, y = chart.pixels(np.array(point)).round().astype(int)
        return (np.abs(frame[y - 5 : y + 6, x - 5 : x + 6] - colour).max(axis=2) < 40).any()

    for name, at in points_at(np.array(states)).items():
        assert is_near(at[-1], style.INK), name
    assert is_near(points_at(np.array(states))["tip"][0], style.INK)
    pick = yaml.safe_load(path.read_text())["regions"]["pick"]
    assert is_near(pick["center"] + pick["radius"] * np.eye(len(at[0]))[0], style.BLUE)


def test_links_join_the_points_that_move_rigidly():
    points = Plane(Mission(PANDA)).points
    names = {point: points.names[point.axes[0]].removesuffix("_x") for point in points.points}
    (base,) = [link for link in points.links if isinstance(link.other, np.ndarray)]
    assert (names[base.point], base.other) == ("elbow", pytest.approx([0, 0, 0.333]))
    assert sorted(sorted(map(names.get, link)) for link in points.links if link is not base) == [
        ["elbow", "fore"],
        ["flange", "tip"],
        ["flange", "wrist"],
        ["fore", "wrist"],
    ]


@pytest.mark.parametrize(
    "keys",
    [MIXED, pair("F[0,9](all.goal & meeting & both & red.between & red.high)")],
    ids=["mixed", "team"],
)
def test_a_robot_with_a_position_keeps_its_map(keys):
    env = make(keys, render_mode="rgb_array")
    env.reset(seed=0)
    assert Plane(Mission(keys)).labels == ["x", "y"]
    assert (np.abs(env.render()[:, :620].astype(int) - style.BLUE).max(axis=2) < 25).sum() > 50
