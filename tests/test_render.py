import gymnasium as gym
import numpy as np
import pytest
from helpers import IDS, load, make, noise, planar, run, still

from stlt_agents import CBFAgent, SafetyFilter
from stlt_gym.render import style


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
    drawing, scene = env.unwrapped._view.map, env.unwrapped.scene()
    roles = {
        str(area.predicate): role
        for area, role in zip(drawing.areas, drawing.roles(scene), strict=True)
    }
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
    run(env, still)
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
