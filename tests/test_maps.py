"""Maps: their depth, the files that they come in, and every place where a region may stand."""

import json
import math
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import yaml
from floors import Errand, Floor, floor_plan
from helpers import box, disc, make, planar, run, team
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image

from stlt_agents import CBFAgent, SafetyFilter, Shield
from stlt_gym import Mission, MissionError, PlanError
from stlt_gym.logic import formula as stl
from stlt_gym.systems.ranges import Ranges
from stlt_gym.systems.regions import write_depth

WALL = stl.Name("wall")
ROWS = np.array([[0, 0, 0, 1], [0, 1, 0, 0], [0, 0, 0, 0]])
ROS = "image: m.png\nresolution: 0.5\norigin: [1, 2, 0]\nnegate: 0\n"
ROS += "occupied_thresh: 0.65\nfree_thresh: 0.25\n"


def on(formula="F[0,1] wall", start=(0, 0), regions=(), **wall):
    keys = planar(formula, regions={"wall": {"shape": "map", **wall}, **dict(regions)})
    del keys["bounds"]
    return keys | {"start": dict(zip("xy", start, strict=True))}


def depth(mission, points):
    return mission.task.depth(WALL, np.array(points, float))


def blocked_cells(mission, shape, cell=0.5, origin=(1, 2)):
    """Rows from the top down, by the sign of the depth at their centres."""
    rows, columns = np.indices(shape).reshape(2, -1)
    centres = origin + cell * np.c_[columns + 0.5, shape[0] - rows - 0.5]
    return (depth(mission, centres) > 0).reshape(shape).astype(int).tolist()


def brute_force(rows, points):
    """The signed distance in cells, from every square in turn."""
    rows = np.pad(rows[::-1].T, 1, constant_values=True)
    centres = np.argwhere(np.ones(rows.shape)) - 0.5
    gaps = (np.abs(points[:, None] - centres) - 0.5).clip(min=0)
    distances, is_blocked = np.linalg.norm(gaps, axis=2), rows.ravel()
    to_free = distances[:, ~is_blocked].min(axis=1)
    return np.where(to_free > 0, to_free, -distances[:, is_blocked].min(axis=1))


@st.composite
def grids(draw):
    shape = draw(st.sampled_from([(1, 1), (3, 5), (40, 7), (9, 37), (50, 50)]))
    rng = np.random.default_rng(draw(st.integers(0, 999)))
    rows = rng.random(shape) < draw(st.sampled_from([0.002, 0.03, 0.5, 0.97]))
    rows[tuple(rng.integers(shape))] = False
    return rows, rng


@settings(max_examples=40, phases=[Phase.generate])  # a seed does not shrink
@given(grids(), st.sampled_from([0, 0, 0.6, -2.5]), st.sampled_from([0.05, 1.0]), st.floats(0, 1))
def test_the_depth_is_that_of_brute_force(grid, turn, cell, grow):
    (rows, rng), origin = grid, np.array([3.0, -7.0])
    mission = Mission(on(cells=rows, resolution=cell, origin=[*origin, turn], grow=grow))
    points = rng.uniform(-3, np.add(rows.shape[::-1], 3), (40, 2))
    points[:8], points[8] = points[:8].round(), [-900, 4e4]
    placed = (points @ [1, 1j]) * cell * np.exp(1j * turn)
    found = depth(mission, origin + np.c_[placed.real, placed.imag])
    assert found == pytest.approx(cell * brute_force(rows, points) + grow, abs=1e-9)


@settings(max_examples=40, phases=[Phase.generate])  # a seed does not shrink
@given(grids(), arrays(float, 2, elements=st.sampled_from([0, 0.3, 1, 2.5, 20])))
def test_the_range_on_a_box_is_that_of_brute_force(grid, sides):
    rows, rng = grid
    mission = Mission(on(cells=rows, resolution=1))
    ranges = Ranges(mission.model)
    ranges.add(write_depth(WALL, mission.task.regions, ranges.scope()))
    for corner in rng.uniform(-2, np.add(rows.shape[::-1], 1), (6, 2)):
        ((low, high),) = ranges.over(np.c_[corner, corner + sides])
        # The depth nearest 0 is at a corner of the box, or where a line of the grid meets it.
        lines = [
            np.r_[a, np.arange(math.ceil(a), a + b), a + b]
            for a, b in zip(corner, sides, strict=True)
        ]
        points = np.array(np.meshgrid(*lines)).reshape(2, -1).T
        depths = brute_force(rows, np.r_[points, corner + sides * rng.random((20, 2))])
        assert low - 1e-9 <= depths.min() and depths.max() <= high + 1e-9
        assert high - low <= math.hypot(*sides) * (1 + (low <= 0 <= high)) + 1e-9
        if depths.max() < 0 or depths.min() > 0:
            assert min(abs(low), abs(high)) == pytest.approx(np.abs(depths).min(), abs=1e-9)


def test_an_undefined_point_has_no_depth_and_an_infinite_one_is_deep_inside():
    found = depth(Mission(on(cells=ROWS, resolution=1)), [[np.nan, 1], [np.inf, 1], [1, -np.inf]])
    assert np.isnan(found[0]) and (found[1:] == np.inf).all()


GREYS = np.array([[0, 1, 60, 63], [64, 128, 190, 191], [192, 205, 254, 255]], np.uint8)


# Each expected row follows from the rules in Nav2's map_io.cpp.
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, [[1, 1, 1, 1], [1, 1, 1, 1], [0, 0, 0, 0]]),
        ({"free_thresh": 0.196}, [[1, 1, 1, 1], [1, 1, 1, 1], [1, 1, 0, 0]]),
        ({"negate": 1}, [[0, 0, 0, 0], [1, 1, 1, 1], [1, 1, 1, 1]]),
        ({"negate": True}, [[0, 0, 0, 0], [1, 1, 1, 1], [1, 1, 1, 1]]),
        ({"mode": "scale"}, [[1, 1, 1, 1], [1, 1, 1, 0], [0, 0, 0, 0]]),
        ({"mode": "Raw", "negate": 1}, [[0, 1, 1, 1], [1, 1, 1, 1], [1, 1, 1, 1]]),
    ],
    ids=str,
)
@pytest.mark.parametrize("image", ["m.png", "m.pgm"])
def test_map_servers_files_are_read_as_it_reads_them(tmp_path, image, change, expected):
    Image.fromarray(GREYS).save(tmp_path / image)
    (tmp_path / "m.yaml").write_text(
        yaml.safe_dump(yaml.safe_load(ROS) | change | {"image": image})
    )
    assert blocked_cells(Mission(on(file=tmp_path / "m.yaml")), GREYS.shape) == expected


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA", "LA", "I;16", "plain"])
def test_an_image_of_any_kind_is_a_map(tmp_path, mode):
    grey, path = np.where(ROWS, 0, 255).astype(np.uint8), tmp_path / "m.png"
    if mode == "plain":
        path = tmp_path / "m.pgm"
        path.write_text("P2\n# made by hand\n4 3\n15\n" + " ".join(map(str, grey.ravel() // 17)))
    elif mode == "I;16":
        Image.fromarray(grey.astype(np.uint16) * 250 + 300).save(path)
    elif "A" in mode:  # white, and blocked where it is not opaque
        image = Image.new(mode, (4, 3), "white")
        image.putalpha(Image.fromarray(grey | 254))
        image.save(path)
    else:
        Image.fromarray(grey).convert(mode).save(path)
    mission = Mission(on(file=str(path), resolution=0.5, origin=[1, 2]))
    assert blocked_cells(mission, ROWS.shape) == ROWS.tolist()


@pytest.mark.parametrize("end", ["\n", "\r\n"])
def test_a_moving_ai_map_has_a_metre_to_a_cell_and_its_last_row_at_0(tmp_path, end):
    lines = ["type octile", "height 3", "width 4", "map", ".GS@", ".T..", "....", ""]
    (tmp_path / "m.map").write_bytes(end.join(lines).encode())
    mission = Mission(on(file=tmp_path / "m.map"))
    assert blocked_cells(mission, ROWS.shape, 1, (0, 0)) == ROWS.tolist()
    assert mission.model.workspace.tolist() == [[-1, 5], [-1, 4]]


def test_a_mission_outlives_the_file_of_its_map(tmp_path, monkeypatch):
    rows = (
        np.random.default_rng(0).random((1500, 1500)) < 0.5
    )  # larger than a mission's file may be
    (folder := tmp_path / "lab" / "maps").mkdir(parents=True)
    Image.fromarray(~rows).save(folder / "m.png")
    (folder / "m.yaml").write_text(ROS)
    (tmp_path / "lab" / "go.yaml").write_text(yaml.safe_dump(on(file="maps/m.yaml")))
    monkeypatch.chdir(tmp_path)
    mission, points = Mission("lab/go.yaml"), [[3.3, 4.1], [400, 500.2]]
    for path in folder.iterdir():
        path.unlink()
    (tmp_path / "again.json").write_text(json.dumps(mission.to_dict()))
    (tmp_path / "again.yaml").write_text(yaml.safe_dump(mission.to_dict()))
    for copy in (pickle.loads(pickle.dumps(mission)), Mission("again.json"), Mission("again.yaml")):
        assert copy == mission and (depth(copy, points) == depth(mission, points)).all()


def test_a_running_filter_goes_on_in_another_process(tmp_path):
    """A tape holds the address of a map's cells, which must not be stored."""
    env = SafetyFilter(make(rooms()))
    env.reset(seed=0)
    shield = Shield(rooms())
    shield.reset([1, 1])
    (tmp_path / "state").write_bytes(pickle.dumps((env, shield)))
    script = """if True:
        import pickle, sys
        env, shield = pickle.load(open(sys.argv[1], "rb"))
        last = [env.step([1.0, 0.3])[4]["state"].tolist() for _ in range(60)][-1]
        print(last, shield.filter([1, 0]))
    """
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "state"], text=True)
    last = [env.step([1.0, 0.3])[4]["state"].tolist() for _ in range(60)][-1]
    assert printed.strip() == f"{last} {shield.filter([1, 0])}"


@pytest.mark.parametrize(
    ("name", "content", "problem"),
    [
        ("none.yaml", None, "no such file"),
        ("m.yaml", ROS.replace("m.png", "gone.png"), "gone.png: It cannot be read"),
        ("m.yaml", ROS.replace("resolution: 0.5\n", ""), "resolution: This key is missing"),
        ("m.yaml", ROS.replace("0.5", "0,5"), "line 2: resolution"),
        ("m.yaml", ROS.replace("0.25", "0.9"), "above `occupied_thresh`"),
        ("m.yaml", ROS + "mode: binary", "mode"),
        ("m.yaml", "", "map_server's keys"),
        ("m.pgm", "P5\n40 30\n255\n" + "x" * 100, "cut or damaged"),
        ("m.pgm", "P5\n7000 7000\n255\n", "limit is as many as 6,000 by 6,000"),
        ("m.pgm", "P5\n90000 90000\n255\n", "over the limit"),
        ("m.txt", "hello", "no image"),
        ("m.map", "type octile\nheight 2\nwidth 3\nmap\n...\n", "1 rows, not 2"),
        ("m.map", "type octile\nheight 2\nwidth 3\nmap\n...\n..", "line 6: expected 3 cells"),
        ("m.map", "type octile\nheight 1\nwidth 3\nmap\n.?.", "line 5"),
        ("m.map", "type octile\nheight 99999\nwidth 99999\nmap\n", "limit"),
        ("m.map", "...\n...", "MovingAI's lines"),
    ],
)
def test_a_bad_file_is_named(tmp_path, name, content, problem):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(MissionError, match=problem) as caught:
        Mission(on(file=tmp_path / name, resolution=1))
    assert name in str(caught.value) and "regions.wall.file" in str(caught.value)


@pytest.mark.parametrize(
    ("keys", "problem"),
    [
        ({}, "either its `file` or its `cells`"),
        ({"cells": ROWS}, "resolution: This key is missing"),
        ({"cells": [[0, 1], [0]], "resolution": 1}, "all of one length"),
        ({"cells": [0, 1], "resolution": 1}, "rows of numbers"),
        ({"cells": np.ones((2, 2)), "resolution": 1}, "No cell of the map is free"),
        ({"cells": "4x3:eJw=", "resolution": 1}, "cut or damaged"),
        ({"cells": "m.png", "resolution": 1}, "under `file`"),
        ({"cells": ROWS, "resolution": 1, "grow": -1}, "grow: This must be 0 or more"),
    ],
)
def test_bad_keys_are_named(keys, problem):
    with pytest.raises(MissionError, match=problem):
        Mission(on(**keys))


@pytest.mark.parametrize(
    "shape",
    [
        disc(2, 3, 1),
        disc("2 + t", 3, "1 + t"),
        box(x=[1, 3], y=[2, 4]),
        box(x=[1, 3]),
        {"shape": "polygon", "vertices": [[1, 1], [4, 1], [2, 2], [1, 4]]},
    ],
    ids=lambda shape: shape["shape"],
)
@pytest.mark.parametrize("grow", [0.4, "0.4 + 0*t"])
def test_any_shape_grows(shape, grow):
    plain, grown = (
        planar("F[0,4] wall", regions={"wall": shape | k}) for k in ({}, {"grow": grow})
    )
    points = np.random.default_rng(0).uniform(0, 6, (50, 2))
    assert depth(Mission(grown), points) == pytest.approx(depth(Mission(plain), points) + 0.4)
    env = make(grown | {"start": {"x": 7.2, "y": 1}}, render_mode="rgb_array")
    assert run(env, CBFAgent(env))[-1]["is_success"] and env.render().shape[2] == 3


def test_a_box_may_still_limit_a_state_called_grow():
    keys = {"dynamics": {"ode": {"grow": "u"}}, "inputs": {"u": [0, 1]}, "start": {"grow": 0}}
    mission = Mission(
        keys | {"regions": {"wall": box(grow=[1, 3])}, "formula": "F[0,2] wall", "dt": 1}
    )
    assert depth(Mission(mission.to_dict()), [[0.5], [2]]).tolist() == [-0.5, 1]


def rooms(formula="F[0,20] b & G[0,20] !wall", door=1.0, start=(1, 1), **wall):
    """Two rooms of 4 by 6, with a door at the top of the wall between them."""
    rows = np.zeros((60, 80), bool)
    rows[round(10 * door) :, 39:41] = True
    return on(
        formula, start, {"b": disc(7, 1, 0.5)}, cells=rows, resolution=0.1, **{"grow": 0.2} | wall
    )


@pytest.mark.parametrize(
    "formula", ["F[0,20] b & G[0,20] !wall", "!wall U[0,20] b", "F[0,20] G[0,1] b & G !wall"]
)
@pytest.mark.parametrize(("door", "grow"), [(0, 0), (0.3, 0.2)])
def test_a_goal_that_is_walled_in_is_impossible(formula, door, grow):
    with pytest.raises(PlanError, match="wall leaves no way from the start to b") as caught:
        Shield(rooms(formula, door, grow=grow)).reset([1, 1])
    assert caught.value.impossible


@pytest.mark.parametrize(
    ("formula", "door"),
    [
        ("F[0,20] b & G[0,20] !wall", 0.5),
        ("F[0,20] b & G[0,2] !wall", 0),
        ("F[0,20](b | y > 4) & G[0,20] !wall", 0),
    ],
)
def test_a_goal_with_any_way_to_it_is_not(formula, door):
    from stlt_gym.env.taken import disproof

    assert disproof(Mission(rooms(formula, door)), "exact", np.ones(2)) is None


def test_a_start_inside_a_wall_says_so():
    with pytest.raises(PlanError, match="The start is inside wall"):
        Shield(rooms()).reset([4, 1])


def test_an_episode_on_a_map_ends_early_and_has_a_rich_observation():
    infos = run(make(rooms("F[0,1] wall", start=(2, 3)), observation="rich"), np.zeros((9, 2)))
    assert len(infos) == 2 and "out of reach" in infos[-1]["reason"]
    envs = gym.make_vec("stlt_gym/Mission-v0", 2, mission=rooms(), observation="rich")
    assert envs.observation_space.contains(envs.reset(seed=0)[0])


def test_each_robot_of_a_team_keeps_out_of_a_map():
    regions = rooms()["regions"] | {"b": disc(6.5, 2, 1.2)}
    mission = team(
        "F[0,25] all(b) & G[0,25](all(!wall) & distance(red, blue) > 0.4)", regions=regions
    )
    mission["robots"]["blue"]["start"]["y"] = 3
    infos = run(SafetyFilter(make(mission)), np.ones((250, 4)))
    floor, states = Floor(regions["wall"]["cells"], 0.1), np.array([i["state"] for i in infos])
    assert infos[-1]["is_success"]
    assert floor.clearances(np.r_[states[:, :2], states[:, 2:4]]).min() > 0.2


def test_the_monitor_and_the_papers_method_read_a_map(cli, tmp_path):
    keys = Mission(rooms("F[0,9] b & G[0,9] !wall", start=(6, 4))).to_dict()
    (tmp_path / "go.json").write_text(json.dumps(keys))
    assert cli("run", "go.json", "--method", "paper")[0] == 0
    rows = [f"{k / 10},{6 + k / 90},{4 - k / 30}" for k in range(91)]
    (tmp_path / "log.csv").write_text("\n".join(["t,x,y", *rows]))
    status, printed, _ = cli("monitor", "go.json", "log.csv", "--json")
    assert (status, json.loads(printed)["robustness"]) == (0, pytest.approx(0.5))


def test_a_thin_wall_of_a_large_map_is_drawn():
    rows = np.zeros((2000, 2000), bool)
    rows[300:1700, 1001] = True
    env = make(on("G[0,1] !wall", (9, 9), cells=rows, resolution=0.05), render_mode="rgb_array")
    env.reset(seed=0)
    middle = env.render()[200:400, 250:400].astype(int)
    assert (middle[..., 0] - middle[..., 2] > 60).any(axis=1).all()


@pytest.mark.parametrize("seed", [0, 1])
def test_an_errand_in_a_building_is_won_and_a_follower_is_left_alone(seed):
    errand = Errand(Floor(floor_plan(seed, 30, 20, door=0.75, speckle=0.0), 0.05), seed)
    shield, rng = Shield(errand.mission), np.random.default_rng(seed)
    is_certified, is_won, changed, *_ = errand.fly(shield, errand.follower(), seed)
    assert is_certified and is_won and changed <= 0.05
    assert errand.fly(shield, lambda _: rng.uniform(-0.5, 1, 2), seed)[:2] == (True, True)
