"""Goals that a map cuts off from the start. It may only err towards "there is a way"."""

import math

import numpy as np
from scipy import ndimage

from ..compiled import Array
from ..logic import formula as stl
from ..logic.rules import conjuncts, rules_of
from ..mission import Mission
from ..systems.regions import CellMap, GrownShape, Shape, map_under

_FINEST = 2_000_000  # cells: a map with fewer is cut finer, which shows more gaps to be too narrow
_MOST_CUTS = 8


def walled_in(mission: Mission, start: Array) -> str | None:
    """Why no path that keeps out of the maps, between samples too, can satisfy the formula."""
    if mission.model.dynamics.is_discrete:  # it has no path between samples
        return None
    rules = [rule for rule in rules_of(mission.formula) if not rule.window.low]
    for part in conjuncts(mission.formula):
        seconds = min(stl.horizon_steps(part, mission.dt), mission.steps) * mission.dt
        kept = [rule.child for rule in rules if rule.window.high >= seconds - 1e-9]
        goal = part
        if isinstance(part, stl.Until) and stl.is_propositional(part.right):
            kept, goal = [*kept, part.left], part.right
        for literal in (own for each in kept for own in stl.and_parts(each)):
            if isinstance(literal, stl.Not) and isinstance(wall := literal.child, stl.Name):
                cut_off = _cut_off(mission, wall, start, goal)
                if _is_lost(goal, cut_off):
                    names = " or ".join(sorted(map(str, cut_off)))
                    return f"{part} cannot be met: {wall} leaves no way from the start to {names}"
    return None


def _is_lost(part: stl.Formula, cut_off: set[stl.Name]) -> bool:
    if isinstance(part, stl.And | stl.Or):
        return (any if isinstance(part, stl.And) else all)(_is_lost(p, cut_off) for p in part.parts)
    if isinstance(part, stl.Until):
        return _is_lost(part.right, cut_off)
    # A later G may lie beyond the horizon, and then asks for nothing.
    if isinstance(part, stl.Eventually) or (isinstance(part, stl.Always) and not part.window.low):
        return _is_lost(part.child, cut_off)
    return part in cut_off


def _cut_off(mission: Mission, wall: stl.Name, start: Array, goal: stl.Formula) -> set[stl.Name]:
    """The fixed shapes in a formula that no point on the start's side of a wall is in."""
    regions, found = mission.task.regions, set[stl.Name]()
    region = regions[wall.name]
    if not (isinstance(region, Shape) and (own := map_under(region))) or region.signals:
        return found
    if not set(own.axes).isdisjoint(mission.model.angles):
        return found
    growth = region.distance if isinstance(region, GrownShape) else 0.0
    cuts = int(np.clip(math.sqrt(_FINEST / own.cells.blocked.size), 1, _MOST_CUTS))
    points, reach = _reachable(own, growth, cuts, start), own.resolution / cuts / math.sqrt(2)
    for name in (p for p in stl.predicates_in(goal) if isinstance(p, stl.Name) and p != wall):
        shape = regions[name.name]
        if (
            isinstance(shape, Shape)
            and not shape.signals
            and shape.axes == own.axes
            and len(points)
        ):
            low, high = np.transpose(shape.extent)
            near = points[((points >= low - reach) & (points <= high + reach)).all(axis=1)]
            states = np.tile(start, (len(near), 1))
            states[:, own.axes] = near
            if not (mission.task.depth(name, states) >= -reach).any():
                found.add(name)
    return found


def _reachable(own: CellMap, growth: float, cuts: int, start: Array) -> Array:
    """The centres of cut cells that may have a clear point, and are joined to the start by such."""
    is_free = np.kron(~own.cells.blocked, np.ones((cuts, cuts), bool))
    # From a centre to another is half a cell more than to its square, and a point is near a centre.
    most = ndimage.distance_transform_edt(is_free) - 0.5 + math.sqrt(0.5)
    labels, _ = ndimage.label(is_free & (most * own.resolution / cuts >= growth))
    cell = np.floor(own.in_cells(start[None, own.axes])[0] * cuts).astype(int)
    label = labels[tuple(cell.clip(0, np.subtract(labels.shape, 1)))]
    return own.placed((np.argwhere((labels == label) & (label > 0)) + 0.5) / cuts)
