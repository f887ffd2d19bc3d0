"""How time and memory grow with the horizon, the regions and the environments."""

import argparse
import gc
import tracemalloc

import gymnasium as gym
import numpy as np
from measure import make, print_table, side_by_side, stepper

from stlt_agents import SafetyFilter


def mission(horizon=20, walls=4):
    regions = {
        f"w{i}": {"shape": "disc", "center": [2 + i % 8 * 0.8, 9.5 - i // 8 * 0.7], "radius": 0.2}
        for i in range(walls)
    }
    return {
        "dynamics": "single_integrator",
        "inputs": {"vx": [-1, 1], "vy": [-1, 1]},
        "bounds": {"x": [-20, 20], "y": [-20, 20]},
        "regions": regions | {"goal": {"shape": "disc", "center": [5, 0], "radius": 1}},
        "formula": f"F[{horizon / 2},{horizon}] goal & G[0,{horizon}] !({' | '.join(regions)})",
        "start": {"x": 0, "y": 0},
        "dt": 0.1,
    }


def held_bytes(build):
    """What an object keeps allocated."""
    tracemalloc.start()
    kept = build()
    gc.collect()
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    return kept, size


def growth(title, build, small, large, steps):
    works, sizes, rng = {}, [], np.random.default_rng(0)
    build(small).reset()  # loads the kernels
    for size in (small, large):
        env, held = held_bytes(lambda size=size: build(size))
        sizes.append(held)
        works[str(size)] = stepper(env, rng.uniform(-1, 1, (steps, *env.action_space.shape)))
    before, after = (seconds / steps * 1e6 for seconds in side_by_side(7, **works).values())
    return (
        f"{title}: {small} → {large}",
        f"{before:,.0f} → {after:,.0f} µs",
        f"{sizes[0] / 1e6:.2f} → {sizes[1] / 1e6:.2f} MB",
    )


def drift(env, steps):
    """Bytes that these steps leave allocated, beyond what a tenth as many before them do."""
    work = stepper(env, np.random.default_rng(0).uniform(-1, 1, (steps // 10, 2)))
    tracemalloc.start()
    marks = []
    for _ in range(11):
        work()
        marks.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return marks[-1] - marks[0]


def main(steps):
    rows = [
        growth("Horizon, s", lambda size: make(mission(horizon=size)), 20, 200, 4000),
        growth("Obstacles", lambda size: make(mission(walls=size)), 4, 40, 4000),
        growth(
            "Environments",
            lambda size: gym.make_vec("stlt_gym/Mission-v0", size, mission=mission()),
            1024,
            10240,
            50,
        ),
        growth(
            "Horizon behind the filter, s",
            lambda size: SafetyFilter(make(mission(horizon=size))),
            20,
            200,
            4000,
        ),
        growth(
            "Obstacles behind the filter",
            lambda size: SafetyFilter(make(mission(walls=size))),
            4,
            40,
            4000,
        ),
    ]
    print_table(["Ten times the", "One call of `step`", "Memory when made"], rows)
    plain, filtered = (
        drift(wrap(gym.make("stlt_gym/Delivery-v0")), steps)
        for wrap in (lambda env: env, SafetyFilter)
    )
    print(
        f"\n{steps:,} steps leave {plain:,} more bytes allocated, and {filtered:,} behind "
        "the filter."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=200_000, help="in which to look for a leak")
    main(parser.parse_args().steps)
