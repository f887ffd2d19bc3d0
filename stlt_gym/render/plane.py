"""The two-dimensional view of a mission: what lies in it, and where."""

import math
from typing import NamedTuple

import numpy as np

from ..compiled import Array
from ..logic import formula as stl
from ..logic.rewrite import positive_normal_form
from ..mission import Mission


class Area(NamedTuple):
    """A region, or a comparison written in the formula."""

    predicate: stl.Predicate
    role: str  # goal, stay in, keep out or unused


class Plane:
    """x and y; else the first two states, as a phase plane; else the one state against time."""

    def __init__(self, mission: Mission) -> None:
        self.mission, self.axes = mission, mission.plane
        self.labels = [mission.state_names[axis] for axis in self.axes]
        self.spans = mission.workspace[self.axes]
        self.is_metric = self.labels == ["x", "y"]
        self.wraps = [label in mission.dynamics.angles for label in self.labels]
        if len(self.axes) == 1:
            self.labels.insert(0, "t")
            self.wraps.insert(0, False)
            self.spans = np.vstack([[0, mission.horizon], self.spans])

    def project(self, states: Array, first_step: int = 0) -> Array:
        points = states[:, self.axes]
        if len(self.axes) == 1:
            points = np.column_stack(
                [(first_step + np.arange(len(states))) * self.mission.dt, points]
            )
        return np.where(self.wraps, (points + math.pi) % math.tau - math.pi, points)

    def lattice(self, columns: int, rows: int, through: Array) -> tuple[Array, Array, Array]:
        """Both axes' values, and states that cover the plane (rows first) through a state."""
        (left, right), (bottom, top) = self.spans
        across, up = np.linspace(left, right, columns), np.linspace(bottom, top, rows)
        states = np.tile(through, (rows * columns, 1))
        for axis, values in zip(self.axes[::-1], np.meshgrid(across, up)[::-1], strict=False):
            states[:, axis] = values.ravel()
        return across, up, states

    def depths(self, predicate: stl.Formula, columns: int, rows: int) -> tuple[Array, Array, Array]:
        """A set's values over the plane, with the other states where it is deepest."""
        across, up, states = self.lattice(columns, rows, self.mission.deepest_point(predicate))
        depths = np.nan_to_num(self.mission.depth(predicate, states), nan=-1e9).clip(-1e9, 1e9)
        return across, up, depths.reshape(rows, columns)

    def areas(self) -> list[Area]:
        """With the roles that the formula gives them, in the order in which to paint them."""
        roles: dict[stl.Predicate, str] = {
            stl.Name(name): "unused" for name in self.mission.regions
        }
        order = ["stay in", "unused", "keep out", "goal"]

        def visit(part: stl.Formula, is_sought: bool) -> None:
            predicate = part.child if isinstance(part, stl.Not) else part
            if isinstance(predicate, stl.Predicate):
                role = "keep out" if predicate is not part else "goal" if is_sought else "stay in"
                if roles.get(predicate) != "goal":
                    roles[predicate] = role
                return
            is_sought |= isinstance(part, stl.Eventually | stl.Until)
            is_sought |= isinstance(part, stl.Always) and part.window.low > 0
            for child in stl.children(part):
                visit(child, is_sought)

        visit(positive_normal_form(self.mission.formula), False)
        return sorted(
            (Area(*item) for item in roles.items()), key=lambda area: order.index(area.role)
        )
