"""From the names in a formula to atoms: functions of the signals that are positive where true."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .language import Function, Node, Signals, compiled, joined, operands, parse, walk
from .logic import in_steps
from .robots import Plant, qualified, wrapped

_JOINS = {"all": "&", "any": "|"}


def _norm(parts: Sequence[Any]) -> Any:
    return np.sqrt(sum(part**2 for part in parts))


def _polygon_depth(x: Any, y: Any, corners: Sequence[Sequence[Any]]) -> Any:
    """The distance to the nearest side, positive if the sides wind around the point."""
    offsets = [(across - x) + 1j * (up - y) for across, up in corners]
    nearest, winding = math.inf, 0.0
    for one, other in itertools.pairwise([*offsets, offsets[0]]):
        side = other - one
        along = np.clip(-(one * np.conj(side)).real / (abs(side) ** 2 + 1e-300), 0, 1)
        nearest = np.minimum(nearest, abs(one + along * side))
        winding = winding + np.angle(other * np.conj(one))
    return np.where(np.round(winding / math.tau) % 2 == 1, nearest, -nearest)


def shape_depth(shape: Mapping[str, Any], axes: Mapping[str, str], angles: Any = ()) -> Function:
    """The signed distance. `axes` gives the signal for each name that it may lie over."""

    def read(part: Any) -> Any:
        if isinstance(part, list | tuple):
            inner = [read(each) for each in part]
            return lambda signals: [each(signals) for each in inner]
        return compiled(parse(part))

    def near(signals: Signals, axis: str, middle: Any) -> Any:
        """A state; of an angle, the turn that is nearest the shape."""
        value = signals[axes[axis]]
        is_periodic = axes[axis] in angles and np.isfinite(middle).all()
        return middle + wrapped(value - middle) if is_periodic else value

    keys = {key: read(value) for key, value in shape.items() if key not in ("shape", "over")}
    plane = ["x", "y"] if "x" in axes and "y" in axes else list(axes)[:2]

    def box(signals: Signals) -> Any:
        gaps = []
        for axis, ends in keys.items():
            low, high = ends(signals)
            value = near(signals, axis, (low + high) / 2 if axes[axis] in angles else 0.0)
            gaps.append(np.maximum(low - value, value - high))
        worst = functools.reduce(np.maximum, gaps)
        return np.where(worst > 0, -_norm([np.maximum(gap, 0) for gap in gaps]), -worst)

    def ball(signals: Signals) -> Any:
        centre = keys["center"](signals)
        over = shape.get("over") or (plane if len(centre) == 2 else "xyz"[: len(centre)])
        offsets = [near(signals, axis, at) - at for axis, at in zip(over, centre, strict=True)]
        return keys["radius"](signals) - _norm(offsets)

    def polygon(signals: Signals) -> Any:
        corners = keys["vertices"](signals)
        middles = [
            (functools.reduce(np.minimum, values) + functools.reduce(np.maximum, values)) / 2
            for values in zip(*corners, strict=True)
        ]
        over = zip(shape.get("over") or plane, middles, strict=True)
        return _polygon_depth(*(near(signals, axis, middle) for axis, middle in over), corners)

    return {"box": box, "disc": ball, "ball": ball, "polygon": polygon}[shape["shape"]]


class Binder:
    """Expands `all`, `any` and regions, and puts windows in steps."""

    def __init__(self, plant: Plant, regions: Mapping[str, Any]) -> None:
        self.plant, self.regions = plant, regions
        self.known: dict[tuple[str, str], Node] = {}

    def bind(self, node: Node, robot: str = "") -> Node:
        """A name that does not say whose it is belongs to `robot`."""
        kind, team = node[0], self.plant.robots
        if kind == "call":
            return joined(_JOINS[node[1]], [self.bind(node[2], each) for each in team])
        if kind == "compare":
            return self._comparisons(node, robot)
        if kind == "name":
            owner, _, name = node[1].rpartition(".")
            if owner in _JOINS:
                return joined(_JOINS[owner], [self._region(name, each) for each in team])
            return self._region(name, owner or robot)
        window = [in_steps(node[1], self.plant.dt)] if kind in ("F", "G", "U") else []
        return (kind, *window, *(self.bind(operand, robot) for operand in operands(node)))

    def _region(self, name: str, robot: str) -> Node:
        if name in ("true", "false"):
            return ("atom", lambda signals: math.inf if name == "true" else -math.inf)
        if (name, robot) not in self.known:
            region, plant = self.regions[name], self.plant
            if isinstance(region, str):
                self.known[name, robot] = self.bind(parse(region), robot)
            else:
                member = plant.robots[robot] if robot else None
                own = [*member.state_names, *member.defined] if member else []
                axes = {axis: qualified(robot, axis) for axis in own}
                axes |= {axis: axis for axis in [*plant.state_names, *plant.definitions]}
                self.known[name, robot] = ("atom", shape_depth(region, axes, plant.angles))
        return self.known[name, robot]

    def _comparisons(self, node: Node, robot: str) -> Node:
        """One for each robot, or each pair, that `all` or `any` stands for in it."""
        team, quantifier = list(self.plant.robots), "all"
        choices: list[tuple[str, ...]] = [()]
        for part in walk(node):
            if part[:2] == ("call", "distance"):
                named = [name for _, name in part[2:]]
                if words := [name for name in named if name in _JOINS]:
                    others = [each for each in team if each not in named]
                    quantifier = words[0]
                    choices = list(itertools.combinations(others, 3 - len(named)))
            elif part[0] == "name" and "." in part[1] and part[1].split(".")[0] in _JOINS:
                quantifier, choices = part[1].split(".")[0], [(each,) for each in team]
        return joined(_JOINS[quantifier], [self._margin(node, robot, each) for each in choices])

    def _margin(self, comparison: Node, robot: str, chosen: tuple[str, ...]) -> Node:
        _, relation, left, right = self.plant.resolved(comparison, robot, chosen)
        margin = ("call", "-", right, left) if relation[0] == "<" else ("call", "-", left, right)
        if relation in ("==", "!="):
            margin = ("call", "abs", margin)
        return ("atom", compiled(("call", "negative", margin) if relation == "==" else margin))
