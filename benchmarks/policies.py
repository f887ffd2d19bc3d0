"""Bad policies to put behind the filter. Each maker gives a function of (step, info)."""

import math

import numpy as np

from stlt_gym.render.plane import Plane


def noise(env, seed):
    rng = np.random.default_rng(seed)
    return lambda step, info: rng.uniform(-1, 1, env.action_space.shape)


def full_throttle(env, seed):
    """A new direction every 2 s."""
    mission, rng = env.unwrapped.mission, np.random.default_rng(seed)
    directions = rng.normal(size=(mission.steps, *env.action_space.shape))
    directions /= np.abs(directions).max(axis=1, keepdims=True)
    return lambda step, info: directions[int(step * mission.dt / 2)]


def still(env, seed):
    return lambda step, info: np.zeros(env.action_space.shape)


def hostile(env, seed):
    """By turns flees the nearest goal that is not done, and steers at the nearest obstacle."""
    base, rng = env.unwrapped, np.random.default_rng(seed)
    regions = base.mission.regions
    centres = {role: {} for role in ("goal", "keep out", "stay in", "unused")}
    for area in Plane(base.mission).areas():
        centres[area.role][area.predicate] = np.mean(regions[area.predicate.name].spans, axis=1)
    spell, phase, veer = rng.integers(10, 40), rng.integers(2), rng.normal(0, 0.3)
    goals = list(centres["goal"].values())

    def policy(step, info):
        state = info["state"]
        if step % 20 == 1:
            done = base.scene().reached
            goals[:] = [at for name, at in centres["goal"].items() if name not in done] or goals
        rams = centres["keep out"] and ((step // spell + phase) % 2 or not goals)
        places = centres["keep out"].values() if rams else goals
        offset = min(
            (place - state[:2] for place in places), key=np.linalg.norm, default=np.ones(2)
        )
        angle = math.atan2(offset[1], offset[0]) + (0 if rams else math.pi) + veer
        if len(state) == 3:
            return np.array([1.0, np.clip(3 * math.remainder(angle - state[2], math.tau), -1, 1)])
        direction = np.array([math.cos(angle), math.sin(angle)])
        return direction / np.abs(direction).max()

    return policy


POLICIES = {"noise": noise, "full throttle": full_throttle, "still": still, "hostile": hostile}
