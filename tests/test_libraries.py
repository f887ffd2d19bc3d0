"""Living beside pygame, Gymnasium and Stable-Baselines3."""

import copy
import pickle

import gymnasium as gym
import pytest
from helpers import make, planar

from stlt_gym import PlanError


@pytest.mark.parametrize("reopened", [False, True])
def test_drawing_survives_another_environments_close(reopened):
    import pygame

    envs = [make(planar("F[0,9] a"), render_mode=mode) for mode in ("rgb_array",) * 2 + ("human",)]
    for env in envs:
        env.reset(seed=0)
    before = [env.render() for env in envs[:2]]
    other = gym.make("Pendulum-v1", render_mode="rgb_array")
    other.reset(), other.render(), other.close()
    if reopened:
        pygame.init()
        pygame.display.set_mode((50, 50))
    assert all((env.render() == picture).all() for env, picture in zip(envs, before, strict=False))
    envs[2].render()
    window = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert (window == before[0]).all()
    envs[2].close()


class Hopeless(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(1)

    def reset(self, seed=None, options=None):
        raise PlanError("No way.", impossible=True)


@pytest.mark.filterwarnings("ignore:.*ERROR")
def test_errors_keep_their_attributes_across_processes():
    envs = gym.vector.AsyncVectorEnv([Hopeless])
    with pytest.raises(PlanError) as caught:
        envs.reset()
    envs.close(terminate=True)
    for error in (caught.value, pickle.loads(pickle.dumps(caught.value)), copy.copy(caught.value)):
        assert (str(error), error.impossible) == ("No way.", True)
    assert not PlanError(PlanError("Not found.")).impossible
