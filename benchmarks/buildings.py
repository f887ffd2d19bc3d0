"""Errands for a unicycle behind `Shield`, on generated floor plans or on a folder of real maps.

python benchmarks/buildings.py [FOLDER] [--blurred]

A folder has map_server's .yaml files, or MovingAI's .map files. Times are the processor's.
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np
from floors import INPUTS, Errand, Floor, floor_plan
from measure import duration, machine, print_table

from stlt_agents import Shield
from stlt_gym import Mission

_CORNERS = {"smooth walls": 0.0, "rough walls": 0.3}


def read_floor(path):
    keys = {"dynamics": "single_integrator", "inputs": {"vx": [-1, 1], "vy": [-1, 1]}, "dt": 1}
    keys |= {"start": {"x": 0, "y": 0}, "formula": "F[0,1] wall"}
    wall = Mission(keys, regions={"wall": {"shape": "map", "file": path}}).task.regions["wall"]
    return Floor(wall.cells.blocked[1:-1, 1:-1].T[::-1], wall.resolution, wall.origin[:2])


def corners(floor):
    """The points of the grid that touch one blocked cell, or three."""
    cells = floor.blocked
    return int((cells[1:, 1:] ^ cells[:-1, 1:] ^ cells[1:, :-1] ^ cells[:-1, :-1]).sum())


def row(name, floor, seeds, is_blurred):
    followed, noisy = [], []
    for seed in seeds:
        errand, rng = Errand(floor, seed, is_blurred), np.random.default_rng(seed)

        def noise(_state, rng=rng):
            return rng.uniform(*np.transpose([*INPUTS.values()]))

        began, shield = time.process_time(), Shield(errand.mission)
        loading = time.process_time() - began
        first = errand.fly(shield, errand.follower(), seed, time.process_time)
        followed.append((*first[:3], first[3] + loading, first[4]))
        noisy.append(errand.fly(shield, noise, seed, time.process_time))
    runs = followed + noisy
    means, worst = [np.mean(run[4]) for run in runs], max(max(run[4]) for run in runs)
    return [
        name,
        f"{corners(floor):,}",
        f"{sum(run[0] for run in followed)} of {len(followed)}",
        f"{sum(run[0] and not run[1] for run in runs)} of {sum(run[0] for run in runs)}",
        f"{max(run[2] for run in followed):.0%}",
        duration(max(run[3] for run in followed)),
        f"{duration(np.mean(means))}, {duration(worst)}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--blurred", action="store_true", help="slip, and 5 cm of sensor error")
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12])
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    floors = {
        k: lambda s=s: Floor(floor_plan(0, 48, 32, speckle=s), 0.05) for k, s in _CORNERS.items()
    }
    if options.folder:
        paths = sorted(p for p in options.folder.iterdir() if p.suffix in (".yaml", ".map"))
        floors = {path.stem: lambda path=path: read_floor(path) for path in paths}
    for size in (8, 40):  # short and long errands use other kernels, so load both
        row("", Floor(floor_plan(1, size, 8, 0.1), 0.1), [0], options.blurred)
    print(machine(), end="\n\n")
    header = ["Map", "Corners", "Certified", "Certified runs lost", "Follower changed, at most"]
    header += ["First plan, worst", "Step: mean, worst"]
    print_table(header, (row(k, f(), options.seeds, options.blurred) for k, f in floors.items()))
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:,.0f} MB")


if __name__ == "__main__":
    main()
