"""Where the names in a view go, so that they cover neither each other nor a robot."""

import numpy as np

from ..compiled import Array

_SIDES = np.array([(0, -1), (0, 1), (1, 0), (-1, 0)])
_CORNERS = np.array([(1, -1), (-1, -1), (1, 1), (-1, 1)])


class Labels:
    """The boxes that are taken in one picture. A box is its middle and its half size, in pixels."""

    def __init__(self, boxes: list[Array], trails: Array) -> None:
        self.boxes, self._trails = boxes, trails

    def has_room(self, spots: Array, half: Array) -> bool:
        return not self._overlaps(spots, half).all()

    def place(self, spots: Array, half: Array) -> Array:
        """Take the spot that covers least. Of equals, one off the trails, and then the first."""
        is_crossed = (np.abs(spots[:, None] - self._trails) < half).all(axis=2).any(axis=1)
        spot = spots[np.lexsort([is_crossed, self._overlaps(spots, half)])[0]]
        self.boxes.append(np.array([spot, half]))
        return spot

    def _overlaps(self, spots: Array, half: Array) -> Array:
        middles, halves = np.reshape(self.boxes, (-1, 2, 2)).swapaxes(0, 1)
        depths = half + halves - np.abs(spots[:, None] - middles)
        return depths.clip(0).prod(axis=2).sum(axis=1)


def spots_around(at: Array, half: Array, gap: float) -> Array:
    """Places for a label of this half size beside a point, best first."""
    return at + (half + gap) * np.vstack([_SIDES, _CORNERS])


def spots_in(ring: Array, half: Array, is_goal: bool) -> Array:
    """Places for a label of this half size in or beside a set, best first."""
    low, high = ring.min(axis=0), ring.max(axis=0)
    middle, room = (low + high) / 2, (high - low) / 2
    beside = middle + (room + half + 1) * _SIDES
    if is_goal and (room < [half[0] + 6, 26]).any():  # too small to hold it and the robot
        return np.vstack([beside, middle])
    shifts = np.array([(0, 0), (0, -0.5), (0, 0.5), (-0.6, 0), (0.6, 0)])
    shifts = np.roll(shifts, -is_goal, axis=0)  # paths tend to end in the middle of a goal
    return np.vstack([middle + shifts * room, beside if is_goal else beside[:2]])
