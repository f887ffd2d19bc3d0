"""How much room a path leaves for a tube."""

import numpy as np

from stlt_gym.compiled import Array

from .request import Candidate, Request

SHARE = 0.04  # of the workspace: room beyond this is of no more use to a thin tube
_LEAST, _SPAN = 8.0, 4.0  # steps' disturbances, that any tube takes; the useful range above that


def rooms_along(request: Request, path: Candidate) -> Array:
    """By sample and axis of position: the radius of a box that meets a path's obligations."""
    layout, placed = request.layout, request.layout.placed
    asked = path.obligations[:: layout.terms["stride"][0]] & layout.is_static
    depths = layout.depths(path.states, request.parameters, is_spread=False)
    depths, rooms = depths / layout.outlines["slope"], -layout.beyond_bounds(path.states)
    for axes in filter(None, layout.positions):
        is_own = layout.reads[:, axes].any(axis=1) & ~np.delete(layout.reads, axes, 1).any(axis=1)
        nearest = np.where(asked & is_own, depths, np.inf).min(axis=1, initial=np.inf)
        rooms[:, axes] = np.minimum(rooms[:, axes], nearest[:, None] / len(axes) ** 0.5)
    most = SHARE * layout.sides[placed]
    least = np.minimum(_LEAST * layout.reserve_radii[placed] + layout.changes[placed], most)
    return np.nan_to_num(rooms[:, placed]).clip(least, np.maximum(most, _SPAN * least))
