import contextlib
import json
import math
import pickle
import tracemalloc
import warnings

import jsonschema
import numpy as np
import pytest
import yaml
from helpers import MISSIONS, ROOT, planar
from hypothesis import given, settings
from hypothesis import strategies as st

from stlt_gym import Mission, MissionEnv, MissionError, StltError, parse
from stlt_gym.files.schema import json_schema

CLEAN = """\
# Café run
dynamics: unicycle
inputs: {v: [-1, 1], omega: [-1, 1]}
bounds:
  x: [0, 10]
  y: [0, 10]
regions:
  goal: {shape: disc, center: [4, 1], radius: 0.8}
  wall: {shape: box, x: [3, 5], y: [3, 4]}
formula: "!wall U[0,9] goal"
start: {x: 1, y: 1, theta: 1.5707963267948966}
dt: 0.01
"""
TEAM = """\
parameters: {top: 2, gx: [2, 8]}
robots:
  red:
    dynamics: {next: {x: "x + u*t", y: y, z: z}}
    inputs: {u: [-top, top]}
    start: {x: [0, 1], y: 1, z: 1}
  blue:
    dynamics: unicycle
    inputs: {v: [-1, 1], omega: [-1, 1]}
    bounds: {x: [0, 10]}
    start: {x: [-1, 3], y: 5, theta: 0}
regions:
  dock: {shape: disc, center: [gx, "3 + sin(t)"], radius: top/4}
  roof: {shape: ball, center: [1, 2, 3], radius: 1}
  gate: {shape: box, x: [gx, 9]}
  slow: "abs(v) < 0.5"
formula: "all(F[0,9] dock) & G[0,9](distance(all) > 1 & !red.roof & blue.slow)"
dt: 0.1
"""


@pytest.fixture
def read(tmp_path):
    def reader(content, name="m.yaml"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return Mission(tmp_path / name)

    return reader


def meaning(mission):
    arrays = mission.model.inputs, mission.model.bounds, mission.start
    return mission.formula, mission.task.regions, mission.dt, [array.tolist() for array in arrays]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace("  ", "\t").replace(": ", ":\t"),
    "no-break spaces": CLEAN.replace(" ", "\xa0"),
    "letter case": CLEAN.replace("dynamics: u", "Dynamics: U")
    .replace("x:", "X:")
    .replace("goal:", "GOAL:")
    .replace("shape: d", "Shape: D"),
    "stray spaces": CLEAN.replace("dt:", '" dt ":').replace("radius:", "radius :"),
    "exponent": CLEAN.replace("0.01", "1e-2"),
    "pi": CLEAN.replace("1.5707963267948966", "pi/2"),
    "curly quotes": CLEAN.replace('"!', "“!").replace('goal"', "goal”"),
    "unquoted !": CLEAN.replace('"', ""),
    "unquoted ! on its own line": CLEAN.replace('"', "").replace("formula: ", "formula:\n  "),
    "aliases": CLEAN.replace("x: [0, 10]", "x: &side [0, 10]").replace("y: [0, 10]", "y: *side"),
    "document marks": f"---\n\n{CLEAN}\n---\n",
    "key order": CLEAN.replace("x: [3, 5], y: [3, 4]", "y: [3, 4], x: [3, 5]"),
    "JSON with an emoji": json.dumps(yaml.safe_load(CLEAN) | {"description": "🤖"}),
    "JSON": json.dumps(yaml.safe_load(CLEAN), indent="\t"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(read, name):
    assert meaning(read(SAVED[name])) == meaning(read(CLEAN))


def test_a_windows_code_page_is_read_with_a_notice(read):
    with pytest.warns(UserWarning, match="line 1: not UTF-8"):
        mission = read(CLEAN.replace('"!', "“!").replace('goal"', "goal”").encode("cp1252"))
    assert meaning(mission) == meaning(read(CLEAN))


def test_regions_may_be_named_on_and_no(read):
    assert read(CLEAN.replace("goal", "on").replace("wall", "no")).formula == parse("!no U[0,9] on")


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("formula:", "formla:", 10, "Did you mean 'formula'"),
        ("radius", "raduis", 8, "Did you mean 'radius'"),
        ("unicycle", "unicyle", 2, "Did you mean 'unicycle'"),
        ("shape: disc", "shape: disk", 8, "Did you mean 'disc'"),
        ("9] goal", "9] gaol", 10, "column 14: Unknown region 'gaol'. Did you mean 'goal'"),
        ("9] goal", "9] thetta > 0", 10, "Did you mean 'theta'"),
        ("omega: [", "omeg: [", 3, "Did you mean 'omega'"),
        ("  y: [0, 10]", "  yy: [0, 10]", 6, "Did you mean 'y'"),
        ("x: [3, 5]", "z: [3, 5]", 9, "Unknown state 'z'"),
        ("dt: 0.01", "dt: 0.01\ndt: 0.1", 13, "appears twice"),
        ("dt: 0.01", "dt: 0.01\nDT: 0.1", 13, "appears twice"),
        ("  wall:", "  goal:", 9, "appears twice"),
        ("[0,9]", "[9,0]", 10, "reversed"),
        ("[0,9]", "[0.011,0.012]", 10, "holds no sample"),
        ("[0,9]", "", 10, "add `horizon"),
        ("x: [0, 10]", "x: [10, 0]", 5, "reversed"),
        ("0.8", "-0.8", 8, "must be positive"),
        ("0.8", ".nan", 8, "not a number"),
        ("0.8", "0,8", 8, "Decimals take a point"),
        ("dt: 0.01", "dt: 0,01", 12, "decimal comma"),
        ("[4, 1]", "[4; 1]", 8, "Expected two numbers"),
        ("x: 1,", "x: 11,", 11, "outside the bounds"),
        ("x: 1,", "", 11, "'x' is missing"),
        ("9] goal", "9] x/0 > 1", 10, "Division by zero"),
        ("  wall:", "  F:", 9, "cannot refer to 'F'"),
        ("dt: 0.01", "dt: 1e-9", 10, "the limit is 100,000"),
        ("dt: 0.01", "dt: 0.01\nformat: 2", 13, "Upgrade"),
        ("dt: 0.01", "dt: 0.01\ndisturbance: {x: -1}", 13, "not be negative"),
        ("  y: [0, 10]", " y: [0, 10]", 6, "not valid YAML"),
        ("[4, 1]", "[!!python/object/apply:os.getcwd [], 1]", 8, "tags are not read"),
    ],
)
def test_mistakes_are_named_with_file_and_line(read, old, new, line, message):
    with pytest.raises(MissionError, match=f"m.yaml, line {line}: .*{message}"):
        read(CLEAN.replace(old, new, 1))


@pytest.mark.parametrize(
    ("old", "new", "line", "message"),
    [
        ("omega: [", "omeg: [", 9, "robots.blue.inputs.omeg: .*Did you mean 'omega'"),
        ("x: [-1, 3]", "x: [-2, -1]", 11, "robots.blue.start.x: .*outside the bounds"),
        ("    start: {x: [0, 1], y: 1, z: 1}\n", "", 3, "robots.red.start: This key is missing"),
        ("u*t", "v*t", 4, "robots.red.dynamics.next.x: .*Unknown state, input or parameter 'v'"),
        ("{next:", "{ode: {x: u}, next:", 4, "either `ode`"),
        ("[-top, top]", "[-gx, top]", 5, "parameters that are fixed"),
        ("dt: 0.1", "dt: 0.1\nstart: {x: 1}", 19, "each robot has its own"),
        ("  blue:", "  all:", 7, "already a word for robots"),
        ("top: 2", "top: 2, theta: 1", 1, "state or input of blue"),
        ("top: 2", "top: 2, t: 1", 1, "already the time"),
        ("top/4", "1 - top", 13, "must be positive"),
        ("top/4", "tpo", 13, "Did you mean 'top'"),
        ("top/4", "x", 13, "cannot depend on the state x"),
        ("red.roof", "blue.roof", 17, "roof does not fit blue. Unknown state 'z'"),
        ("blue.slow", "all.slow", 17, "slow does not fit red.*red has no state or input 'v'"),
        ("red.roof", "rde.roof", 17, "Unknown robot 'rde'. Did you mean 'red'"),
        ("red.roof", "roof", 17, "Say whose roof: red.roof, all.roof or any.roof"),
        ("blue.slow", "x > 1", 17, "Say whose x"),
        ("blue.slow", "red.theta > 1", 17, "red has no state or input 'theta'"),
        ("blue.slow", "all.x > any.y", 17, "in one way only"),
        ("9] dock", "9] any(dock)", 17, "do not nest"),
        ("distance(all)", "distance(red, red)", 17, "must be two robots"),
    ],
)
def test_mistakes_in_a_team_name_the_robot(read, old, new, line, message):
    with pytest.raises(MissionError, match=f"m.yaml, line {line}: .*{message}"):
        read(TEAM.replace(old, new, 1))


def test_a_team_is_kept_and_its_numbers_follow_their_parameters(read):
    mission = read(TEAM)
    assert Mission(json.loads(json.dumps(mission.to_dict()))) == mission
    assert pickle.loads(pickle.dumps(mission)).formula == mission.formula
    assert Mission(mission, formula=mission.formula).formula == mission.formula
    faster = Mission(mission, parameters={"top": 8, "gx": 3})
    assert (faster.model.inputs[0].tolist(), faster.task.regions["red.dock"].radius) == ([-8, 8], 2)


def test_missing_things(read):
    with pytest.raises(MissionError, match="dt: This key is missing"):
        read(CLEAN.replace("dt: 0.01", ""))
    with pytest.raises(MissionError, match="Did you mean 'patrol'"):
        Mission("patrl")
    with pytest.raises(MissionError, match="Expected `key: value`"):
        read("")


BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{i}: &a{i} [{', '.join([f'*a{i - 1}'] * 9)}]\n" for i in range(1, 12)
)


@pytest.mark.parametrize(
    "content",
    [BOMB, "a: " + "[" * 100_000, "a: &a [*a]", "#" * 300_000, "a: [" + "1," * 100_000 + "]"],
    ids=["aliases", "depth", "cycle", "size", "values"],
)
def test_hostile_files_are_refused_in_little_memory(read, content):
    tracemalloc.start()
    with pytest.raises(MissionError, match="limit|no anchor|nesting"):
        read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6


def test_dicts_formulas_and_arrays_are_accepted_and_kept():
    formula = parse("a").eventually(0, 5)
    mission = Mission(
        planar(formula, bounds={"x": np.array([0, math.inf])}, disturbance={"x": [0, 0.1]})
    )
    assert (mission.formula, mission.horizon) == (formula, 5)
    assert Mission(json.loads(json.dumps(mission.to_dict(), allow_nan=False))) == mission
    assert pickle.loads(pickle.dumps(mission)) == mission != Mission(mission, dt=0.05)
    assert Mission("PaperComplex-Unicycle") == Mission("stlt_gym/PaperComplex-Unicycle-v0")


def test_the_published_schema_is_current_and_accepts_every_mission():
    published = json.loads((ROOT / "docs" / "mission.schema.json").read_text())
    for part in ("properties", "$defs"):
        assert published[part].keys() == json.loads(json_schema())[part].keys()
    for schema in (published, json.loads(json_schema())):
        validator = jsonschema.Draft202012Validator(schema)
        validator.validate(yaml.safe_load(TEAM))
        assert not validator.is_valid({"formula": "true", "dt": 1})
        for path in [*MISSIONS, *(ROOT / "envs_configs").glob("*.yaml")]:
            validator.validate(yaml.safe_load(path.read_text()))
        assert not validator.is_valid(yaml.safe_load(CLEAN.replace("radius", "raduis")))


PIECES = [
    *":,[]{}-\"'!&*#\n\t ",
    "inf",
    "-inf",
    "1e400",
    "1e-300",
    "0",
    "-1",
    "null",
    "true",
    "x",
    "[1,2]",
    "{}",
    "polygon",
    "é",
    "\0",
]
EDITS = st.lists(
    st.tuples(st.integers(0, 700), st.integers(0, 8), st.sampled_from(PIECES)),
    min_size=1,
    max_size=3,
)
SOURCES = [
    CLEAN,
    TEAM,
    *((ROOT / "envs_configs" / f"{name}.yaml").read_text() for name in ("pendulum", "delivery")),
]


def read_or_refuse(source):
    with contextlib.suppress(StltError), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        env = MissionEnv(source)
        assert env.reset(seed=0)[0] in env.observation_space


@settings(max_examples=500)
@given(st.sampled_from(SOURCES), EDITS)
def test_any_file_gives_a_mission_or_our_own_error(tmp_path_factory, text, edits):
    for at, length, piece in edits:
        text = text[:at] + piece + text[at + length :]
    path = tmp_path_factory.getbasetemp() / "fuzz.yaml"
    path.write_text(text, encoding="utf-8")
    read_or_refuse(path)


VALUES = st.recursive(
    st.sampled_from(
        [
            None,
            True,
            0,
            -1,
            1e-13,
            1e11,
            10**400,
            math.inf,
            -math.inf,
            math.nan,
            "x",
            "theta",
            "",
            "x > inf",
            "disc",
        ]
    ),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["x", "shape", "ode", "theta"]), inner, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=500)
@given(st.sampled_from(SOURCES), VALUES, st.randoms(use_true_random=False))
def test_any_value_gives_a_mission_or_our_own_error(text, value, rng):
    keys = place = yaml.safe_load(text) | {"grid": {}, "horizon": 30, "disturbance": {}}
    while True:
        key = rng.choice(list(place) if isinstance(place, dict) else range(len(place)))
        if not isinstance(place[key], dict | list) or not place[key] or rng.random() < 0.25:
            break
        place = place[key]
    place[key] = value
    read_or_refuse(keys)
