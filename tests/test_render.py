import itertools
import math
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, box, disc, load, make, noise, planar, run
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.path import Path

from stlt_agents import CBFAgent, SafetyFilter
from stlt_gym import Mission, MissionEnv, StltError
from stlt_gym.render import style
from stlt_gym.render.bodies import Body
from stlt_gym.render.figures import tree_figure
from stlt_gym.render.outlines import Moment, Scenery
from stlt_gym.render.panel import shorten
from stlt_gym.render.plane import Plane
from stlt_gym.render.scene import Overlay
from stlt_gym.render.view import View


def count(frame, colour):
    """Pixels of about this colour on the map."""
    return int((np.abs(frame[:, :620].astype(int) - colour).max(axis=2) < 25).sum())


@pytest.mark.parametrize("name", IDS)
def test_every_mission_is_drawn(name):
    env = gym.make(name, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(np.full(env.action_space.shape, 0.5))
    after = env.render()
    assert (after.shape, after.dtype) == ((608, 1024, 3), np.uint8)
    assert (before != after).any()
    assert count(after, style.BLUE) > 50


def test_regions_are_told_apart_and_finished_ones_change():
    env = make(planar("F[0,9](a & F[0,20] b) & G[0,29] !wall"), render_mode="rgb_array")
    env.reset()
    assert count(env.render(), style.VERMILION) > 200
    assert count(env.render(), style.GREEN) == 0
    for _ in range(25):
        env.step(np.array([1, 0]))
    assert count(env.render(), style.GREEN) > 150


def test_a_door_that_is_open_and_a_goal_that_was_not_needed_go_grey():
    env = make(planar("!wall U[0,9] a & F[0,9](a | b) & G[0,9] x < 9"), render_mode="rgb_array")
    env.reset()
    for _ in range(25):
        env.step(np.array([1, 0]))
    env.render()
    sets, scene = env.unwrapped._view.roles, env.unwrapped.scene()
    roles = {str(a.predicate): role for a, role in zip(sets.areas, sets.now(scene), strict=True)}
    assert roles == {"a": "finished", "b": "unused", "wall": "unused", "x < 9": "stay in"}


def test_the_timeline_follows_each_fragment():
    mission, actions = load("timed_single_integrator")
    env = make(mission)
    env.reset()
    for action in actions[:80]:
        env.step(action)
    rows = env.unwrapped.scene().rows
    assert [row.status for row in rows] == ["met", "waiting", "waiting", "waiting", "open"]
    assert [(row.opens, row.closes) for row in rows[:2]] == [(4, 7), (9, 13)]


def test_plans_interventions_and_barriers_are_shown():
    mission = planar("F[0,6] b")
    env = SafetyFilter(make(mission, render_mode="rgb_array"))
    env.reset()
    assert count(env.render(), style.ORANGE) == 0
    assert np.linalg.norm(env.unwrapped.scene().overlay.plan[-1] - [4, 6]) < 0.8
    run(env, np.full((60, 2), -1.0))
    assert count(env.render(), style.ORANGE) > 300
    env = make(mission, render_mode="rgb_array")
    observation, _ = env.reset()
    assert count(env.render(), style.PURPLE) == 0
    CBFAgent(env, "paper").predict(observation)
    assert count(env.render(), style.PURPLE) > 50


def test_one_state_is_drawn_against_time_and_names_stay_text():
    keys = {
        "name": "$\\bad{$ \0",
        "dynamics": {"ode": {"z": "u"}},
        "inputs": {"u": [-1, 1]},
        "start": {"z": 0},
    }
    env = make(keys | {"formula": "G[0,2] z < 3", "dt": 0.1}, render_mode="rgb_array")
    env.reset()
    before = count(env.render(), style.INK)
    run(env, noise(0, 1))
    assert count(env.render(), style.INK) > before + 300


def test_a_window_shows_the_same_picture_and_may_be_closed():
    import pygame

    window, picture = (
        make(planar("F[0,9] a"), render_mode=mode) for mode in ("human", "rgb_array")
    )
    for env in (window, picture):
        env.reset()
    assert (
        pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1) == picture.render()
    ).all()
    pygame.event.post(pygame.event.Event(pygame.QUIT))
    for _ in range(2):
        window.step(np.zeros(2))
    assert not pygame.display.get_init()
    window.close()


def viewed(mission, **options):
    """A view of a mission, and its first scene."""
    env = MissionEnv(mission)
    env.reset(seed=0, options=options)
    return View(env.mission, env.episodes.program), env.scene()


def typed(ode, inputs, formula, angles=(), **keys):
    return {
        "dynamics": {"ode": ode, "angles": list(angles)},
        "inputs": {name: [-1, 1] for name in inputs.split()},
        "bounds": {name: [-5, 5] for name in ode if name not in angles},
        "start": dict.fromkeys(ode, 0),
        "formula": formula,
        "dt": 0.1,
    } | keys


def middle_of(mask):
    return np.argwhere(mask[:, :620]).mean(axis=0)[::-1]


MOVING = {
    "disc": disc("gx", "5 + 3*sin(t)", 1),
    "box": box(x=["gx - 1", "gx + 0.2*t"], y=[2, "inf"]),
    "polygon": {"shape": "polygon", "vertices": [[1, 1], ["gx", "t/2 + 2"], [1, 9]]},
    "ring": "1 < hypot(x - gx, y - t) < 2",
}


@pytest.mark.parametrize("kind", MOVING)
def test_a_moving_set_is_drawn_where_the_monitor_finds_it(kind):
    keys = {"regions": {"a": MOVING[kind]}, "parameters": {"gx": [3, 7]}}
    plane = Plane(mission := Mission(planar("F[0,9] a", **keys)))
    (look,) = Scenery(plane, plane.areas()).looks(["goal"])
    points = np.random.default_rng(0).uniform(0, 10, (2000, 2))

    @settings(max_examples=10, deadline=None, derandomize=True)
    @given(st.integers(0, 90), st.floats(3, 7))
    def check(step, gx):
        patches = look.outline.patches(Moment(np.ones((step + 1, 2)), np.array([gx])))
        drawn = sum(Path(ring).contains_points(points) for rings in patches for ring in rings) % 2
        depths = mission.task.depth(
            mission.formula.child, points, times=step * 0.1, parameters=[gx]
        )
        clear = np.abs(depths) > 0.03
        assert drawn.any()
        assert (drawn[clear] == (depths[clear] > 0)).all()

    check()


def test_pictures_follow_the_time_and_each_draw_of_the_parameters():
    keys = {"regions": {"wall": disc("gx", "4 + t", 0.3), "a": disc("gx", 9, 0.5)}}
    view, scene = viewed(planar("G[0,3] !wall & F[0,9] a", parameters={"gx": [3, 7]}, **keys))
    for gx, step in ((3, 0), (7, 0), (7, 20)):
        now = replace(scene, trail=np.ones((step + 1, 2)), parameters=np.array([gx], float))
        picture = view.picture(now).astype(int)
        for colour, y in ((style.VERMILION, 4 + step / 10), (style.BLUE, 9)):
            found = middle_of(np.abs(picture - colour).max(axis=2) < 25)
            assert math.dist(found, view.charts[0].pixels(np.array([gx, y]))) < 16


@pytest.mark.parametrize(
    ("mission", "labels"),
    [
        ("quadrotor", ["x y z", "x y", "x z"]),
        ("parking", ["x y", "t heading", "t v"]),
        ("pendulum", ["theta omega", "t theta", "t omega"]),
        ("swap", ["x y"]),
        (typed({"w": "u", "y": "w", "x": "v"}, "u v", "F[0,1] x > 1"), ["x y"]),
        (typed({"v": "u", "x": "v"}, "u", "F[0,1] x > 1"), ["t x", "t v"]),
        (typed({"x1": "a", "y1": "b", "x2": "c", "y2": "d"}, "a b c d", "F[0,1] x2 > y1"), ["x y"]),
    ],
)
def test_the_views_suit_the_system(mission, labels):
    view, scene = viewed(mission)
    assert [" ".join(chart.plane.labels) for chart in view.charts] == labels
    assert count(view.picture(scene), style.BLUE) > 50


@pytest.mark.parametrize(
    ("ode", "direction"),
    [
        ({"k": "b", "y": "a*sin(k)", "x": "a*cos(k)"}, 0.7),
        ({"k": "b", "x": "a*sin(k)", "y": "a*cos(k)"}, math.pi / 2 - 0.7),  # a compass
        ({"k": "b", "x": "p", "y": "q", "p": "a*cos(k)", "q": "a*sin(k)"}, 0.7),
        ({"k": "b", "x": "p", "y": "q", "p": "-a*sin(k)", "q": "a*cos(k) - 1"}, 0.7 + math.pi / 2),
        ({"k": "b", "x": "a", "y": "k"}, None),
    ],
)
def test_the_heading_is_read_from_the_equations(ode, direction):
    body = Body(Mission(typed(ode, "a b", "F[0,1] x > 1")), 0)
    bearing = body.bearing(np.array([0.7, 0, 0, 0, 0])) if body.heading else None
    assert bearing == pytest.approx(direction)


def test_a_quadrotor_leans_the_way_that_its_thrust_points():
    view, scene = viewed("quadrotor")
    roll, pitch, yaw = angles = 0.3, -0.4, 2.0
    state = np.r_[5, 2, 3, angles, np.zeros(6)]
    thrust = [
        math.cos(roll) * math.sin(pitch) * math.cos(yaw) + math.sin(roll) * math.sin(yaw),
        math.cos(roll) * math.sin(pitch) * math.sin(yaw) - math.sin(roll) * math.cos(yaw),
        math.cos(roll) * math.cos(pitch),
    ]
    assert view.bodies[0].attitude(state).apply([0, 0, 1]) == pytest.approx(thrust)
    level = np.r_[state[:3], np.zeros(9)]
    leaning, flat = (view.picture(replace(scene, trail=own[None])) for own in (state, level))
    changed = (leaning != flat).any(axis=2)[:410]
    assert math.dist(middle_of(changed), view.charts[0].pixels(state[:3])) < 10


@pytest.mark.parametrize(
    "region", ["z > 3", "x + y < 2", "hypot(x - 2, y - t) + abs(z) < 2", box(y=[1, 2], z=[1, 2])]
)
def test_any_set_shows_in_space(region):
    keys = {"regions": {"a": region}}
    view, scene = viewed(typed({"x": "a", "y": "b", "z": "c"}, "a b c", "G[0,1] !a", **keys))
    red, _, blue = view.picture(scene)[:410, :460].astype(int).transpose(2, 0, 1)
    assert (red - blue > 20).sum() > 1000


@pytest.mark.parametrize("name", ["delivery", "quadrotor", "pendulum", "rendezvous"])
def test_the_tube_is_as_wide_as_its_radii_in_every_view(name):
    view, scene = viewed(name)
    spans = view.mission.model.workspace
    plan = np.tile(spans.mean(axis=1), (30, 1))
    radii = np.tile(np.ptp(spans, axis=1) / 5, (30, 1))
    bare, drawn = (
        view.picture(replace(scene, overlay=Overlay(plan=plan, tube=tube)))
        for tube in (None, radii)
    )
    for chart in view.charts:
        left, top, width, height = map(round, chart.frame)
        rows = (bare != drawn)[top : top + height, left : left + width].any(axis=(1, 2))
        whole = np.ptp(chart.plane.spans, axis=1) @ np.abs(chart.matrix[:, 1])
        assert rows.sum() == pytest.approx(0.4 * whole, abs=3)


def test_each_robot_has_its_colour_and_shows_its_own_changes():
    view, scene = viewed("rendezvous")
    starts = scene.trail[0].reshape(3, 2)
    scene = replace(scene, trail=scene.trail.repeat(2, axis=0))
    before = view.picture(replace(scene, overlay=Overlay(interventions=np.zeros((1, 3), bool))))
    for robot, name in enumerate(["red", "blue", "green"]):
        x, y = at = view.charts[0].pixels(starts[robot])
        assert tuple(before[round(y), round(x)]) == style.ROBOTS[name]
        overlay = Overlay(interventions=np.arange(3)[None] == robot)
        changed = (view.picture(replace(scene, overlay=overlay)) != before).any(axis=2)
        assert math.dist(middle_of(changed), at) < 6


@pytest.mark.parametrize("side", [(0, 1), (0, -1), (1, 0), (-0.7, 0.7), (0, 0)])
def test_no_robot_or_name_covers_a_regions_name(side):
    view, scene = viewed("swap")
    chart, state = view.charts[0], scene.trail[0].reshape(8, 3).copy()
    state[:, :2] += 0.7 * np.array(side)  # each starts in another's goal, of radius 0.6
    view.picture(replace(scene, trail=np.vstack([scene.trail, state.ravel()])))
    boxes = chart.labels.boxes
    assert len(boxes) == 3 * 8
    assert np.array(boxes)[:8, 0] == pytest.approx(chart.pixels(state[:, :2]))
    for (one, half), (other, size) in itertools.combinations(boxes, 2):
        assert (np.abs(one - other) >= half + size).any()


def test_a_teams_formula_is_folded_only_where_it_speaks_of_everyone():
    def folded(formula):
        return str(
            shorten(Mission("rendezvous", formula=formula).formula, ["red", "blue", "green"])
        )

    whole = "G[0,1](all(!wall) & distance(all) > 0.6) & F[0,1] any(key)"
    assert folded(whole) == whole
    some = "G[0,1](!red.wall & !blue.wall & distance(red, blue) > 1)"
    assert folded(some) == some


def test_a_simulators_frame_takes_the_place_of_the_map():
    view, scene = viewed("delivery")
    frame = np.zeros((40, 60, 3), np.uint8)
    frame[:20], frame[20:, :30] = (255, 0, 0), (0, 255, 0)
    picture = view.picture(replace(scene, frame=frame))
    corners = picture[[200, 400, 400], [100, 100, 500]]
    assert np.abs(corners - [(255, 0, 0), (0, 255, 0), (0, 0, 0)]).max() < 5
    assert (picture[:400, 640:] == view.picture(scene)[:400, 640:]).all()
    with pytest.raises(StltError, match="rgb_array"):
        view.picture(replace(scene, frame=np.zeros((4, 4))))


def test_a_tree_with_no_grid_fills_the_regions_that_each_node_names():
    env = MissionEnv("quadrotor")
    figure = tree_figure(env.mission, env.tree, None, env.mission.start[:, 0])
    filled = [
        sum(patch.get_facecolor()[3] > 0 for patch in axes.patches)
        for axes in figure.axes[0].child_axes
    ]
    assert (min(filled), max(filled)) == (1, 6)


def test_the_palette_fits_a_gif():
    assert len(style.palette()) < 3 * 256


def test_a_large_tree_draws_each_set_whole():
    env = MissionEnv("swap")
    figure = tree_figure(env.mission, env.tree, None, env.mission.start[:, 0])
    assert len(figure.axes[0].child_axes) == 1 + 2 * 9  # the root, and each operator with its set


def test_a_still_figure_shows_a_state_that_the_formula_reads():
    assert Plane(Mission(typed({"a": "b", "b": "c", "c": "u"}, "u", "F[0,1] c > 1"))).axes == [0, 2]
