"""Generated floor plans, errands on any map, and a judge that shares no code with the product.

python benchmarks/floors.py redraws the gallery's office.
"""

import math
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

DT, BODY, GOAL = 0.1, 0.2, 0.5  # the step; the radii of the robot and of a goal
INPUTS = {"v": [-0.5, 1], "omega": [-1.5, 1.5]}
SENSOR, SLIP = {"x": 0.05, "y": 0.05, "theta": 0.02}, 0.03


def floor_plan(seed, width=24.0, height=16.0, cell=0.05, door=1.3, speckle=0.0):
    """Rooms, doors and furniture, as rows from the top down that are true where blocked.

    `speckle` is the share of the cells beside a wall that are blocked too, as in a scan.
    """
    rng, wall = np.random.default_rng(seed), max(round(0.15 / cell), 1)
    inside = np.zeros((round(height / cell), round(width / cell)), bool)
    blocked, gap = np.pad(inside, wall, constant_values=True), round(door / cell)

    def divide(cells, top, bottom, left, right):
        """Put a wall with a door across a room, or else a desk in it."""
        if bottom - top > right - left:
            return divide(cells.T, left, right, top, bottom)
        # A new wall must not end in a door.
        is_solid = ndimage.binary_erosion(cells[top - 1] & cells[bottom], iterations=gap // 2)
        places = np.arange(left + round(3.2 / cell), right - round(3.2 / cell))
        if is_solid[places].any():
            at = rng.choice(places[is_solid[places]])
            opening = rng.integers(top + 2 * wall, bottom - gap - 2 * wall)
            cells[top:opening, at : at + wall] = cells[opening + gap : bottom, at : at + wall] = (
                True
            )
            divide(cells, top, bottom, left, at)
            return divide(cells, top, bottom, at + wall, right)
        size = (rng.uniform(0.4, 1.2, 2) / cell).astype(int)
        if ((spare := np.array([bottom - top, right - left]) - size - 2 * gap) > 0).all():
            row, column = np.array([top, left]) + gap + rng.integers(spare)
            cells[row : row + size[0], column : column + size[1]] = True
        return None

    divide(blocked, wall, wall + inside.shape[0], wall, wall + inside.shape[1])
    return blocked | (ndimage.binary_dilation(blocked) & (rng.random(blocked.shape) < speckle))


class Floor:
    """Blocked cells, with rows from the top down, and distances to them by brute force."""

    def __init__(self, rows, cell, origin=(0.0, 0.0)):
        self.keys = {"shape": "map", "cells": rows, "resolution": cell, "origin": list(origin)}
        cuts = math.ceil(cell / 0.25)  # so that a route can keep to the middle of a passage
        self.blocked = np.pad(
            np.kron(rows[::-1].T, np.ones((cuts, cuts), bool)), 1, "constant", constant_values=True
        )
        self.cell = cell / cuts
        self.corner = np.array(origin[:2]) - self.cell
        self.rooms = self.cell * (ndimage.distance_transform_edt(~self.blocked) - 0.5)
        self._edge = self.places(
            np.argwhere(self.blocked & ndimage.binary_dilation(~self.blocked, iterations=2))
        )
        self._tree = KDTree(self._edge)

    def places(self, cells):
        return self.corner + self.cell * (cells + 0.5)

    def clearances(self, points):
        near = self._edge[self._tree.query(points, 12)[1]]
        gaps = (np.abs(near - points[:, None]) - self.cell / 2).clip(min=0)
        return np.linalg.norm(gaps, axis=2).min(axis=1)

    def tour(self, rng, spare, longest):
        """A start, three goals and a way through them, that has so much room all along."""
        labels = ndimage.label(self.rooms >= BODY + spare)[0]
        cells = np.argwhere(labels == np.bincount(labels[labels > 0]).argmax())
        rooms = self.rooms[tuple(cells.T)]
        one, other = KDTree(cells).query_pairs(1.5, output_type="ndarray").T
        lengths = self.cell * np.linalg.norm(cells[one] - cells[other], axis=1)
        costs = lengths * (1 + 6 * (1 - rooms[one]).clip(min=0) ** 2)  # it shuns the walls
        graph = coo_array((costs, (one, other)), (len(cells),) * 2).tocsr()
        is_open = rooms >= min(0.8, np.quantile(rooms, 0.6))
        way, ends = [rng.choice(np.flatnonzero(is_open))], []
        for _ in range(3):
            cost, before = dijkstra(graph, False, way[-1], True, limit=longest)
            near = np.flatnonzero(is_open & np.isfinite(cost))
            leg = [rng.choice(near[cost[near] >= np.median(cost[near])])]
            while before[leg[-1]] >= 0:
                leg.append(before[leg[-1]])
            way, ends = way + leg[::-1], [*ends, leg[0]]
        return self.places(cells[way]), self.places(cells[ends])


class Errand:
    """Three goals in any order, for a unicycle, in twice the time that a way through them takes."""

    def __init__(self, floor, seed, is_blurred=False, longest=100.0):
        rng, self.floor, self.is_blurred = np.random.default_rng(seed), floor, is_blurred
        self.way, self.goals = floor.tour(rng, 0.35 if is_blurred else 0.15, longest)
        self.start = np.r_[self.way[0], rng.uniform(-3, 3)]
        seconds = round(2 * np.linalg.norm(np.diff(self.way, axis=0), axis=1).sum()) + 20
        self.steps, regions = round(seconds / DT), {"wall": floor.keys | {"grow": BODY}}
        for name, goal in zip("ABC", self.goals.tolist(), strict=True):
            regions[name] = {"shape": "disc", "center": goal, "radius": GOAL}
        self.mission = {
            "dynamics": "unicycle",
            "inputs": INPUTS,
            "regions": regions,
            "formula": " & ".join(
                [*(f"F[0,{seconds}] {n}" for n in "ABC"), f"G[0,{seconds}] !wall"]
            ),
            "start": dict(zip(SENSOR, self.start.tolist(), strict=True)),
            "dt": DT,
        } | ({"sensor_error": SENSOR, "disturbance": f"{SLIP}*abs(v)"} if is_blurred else {})

    def follower(self):
        """Pure pursuit of the way, at nine tenths of the top speed."""
        points = iter(self.way)
        aim = next(points)

        def follow(state):
            nonlocal aim
            while math.dist(aim, state[:2]) < 0.3 and (ahead := next(points, None)) is not None:
                aim = ahead
            east, north = aim - state[:2]
            error = math.remainder(math.atan2(north, east) - state[2], math.tau)
            speed = 0.9 * max(1 - (error / 0.9) ** 2, 0) * (math.hypot(east, north) > 0.15)
            return np.array([speed, min(max(3 * error, -1.3), 1.3)])

        return follow

    def fly(self, shield, policy, seed, clock=lambda: 0.0):
        """Slip and the sensor's error are at their bounds, and change sign now and then.

        Returns whether it was certified and won, the share of actions changed, and the times of
        the first plan and of each step.
        """
        rng, state, path, changed, times = np.random.default_rng(seed), self.start, [], [], []
        errors, slips = 0.999 * self.is_blurred * rng.choice([-1, 1], (2, self.steps + 1, 3))
        errors, shares = errors.repeat(7, axis=0) * [*SENSOR.values()], np.linspace(0.2, 1, 5)
        seen, began = state + errors[0], clock()
        shield.reset(seen)
        planning, is_certified = clock() - began, shield.certified
        for step in range(self.steps):
            proposed, began = policy(seen), clock()
            speed, turn = applied = shield.filter(proposed)
            times.append(clock() - began)
            changed.append(np.abs(applied - proposed).max() > 1e-3)
            middle, chord = state[2] + turn * DT * shares / 2, speed * DT * shares
            chord = chord * np.sinc(turn * DT * shares / math.tau)
            moves = np.c_[chord * np.cos(middle), chord * np.sin(middle), turn * DT * shares]
            path.append(
                state + moves + np.outer(shares, SLIP * abs(speed) * DT * slips[step // 30])
            )
            state = path[-1][-1]
            seen, began = state + errors[step + 1], clock()
            verdict = shield.observe(seen)
            times[-1] += clock() - began
            if verdict != "pending":
                break
        path = np.array(path)[..., :2]
        samples = np.vstack([self.start[:2], path[:, -1]])
        nearest = np.linalg.norm(samples[:, None] - self.goals, axis=2).min(axis=0)
        is_won = (nearest <= GOAL).all() and self.floor.clearances(np.vstack(path)).min() > BODY
        return is_certified, bool(is_won), float(np.mean(changed)), planning, times


if __name__ == "__main__":
    office = Image.fromarray(~floor_plan(3, 15.7, 11.7, speckle=0.15))
    office.save(Path(__file__).parent.parent / "envs_configs" / "office.png", optimize=True)
