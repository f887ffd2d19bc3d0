"""Bounds on a few expressions over boxes of states, for work that is done once for a mission."""

from collections.abc import Collection, Sequence

import numpy as np

from ..compiled import Array, kernel
from ..logic.interval import BOTH, enclose
from ..logic.tape import Assembler, Tape
from .regions import Scope
from .stepping import TIME
from .world import Model


class Ranges:
    """A tape of its own. Inputs, parameters and the time take any value that they can have."""

    def __init__(self, model: Model) -> None:
        # A state or an input that is called t hides the time.
        names = [*model.state_names, *model.input_names, *model.parameter_names, TIME]
        self._signals = {name: 1 + names.index(name) for name in names}
        self._states = range(1, 1 + len(model.state_names))
        self._others = np.vstack([model.inputs, model.parameters, [0, model.horizon]])
        self._tapes = np.zeros(1, Tape.dtype)
        self._tape = Assembler(self._tapes[0], 1 + len(names))
        self._segments: list[tuple[int, int, int]] = []

    def scope(self, angles: Collection[int] = ()) -> Scope:
        return Scope(self._tape, self._signals, self._states, angles)

    def add(self, slot: int) -> None:
        """Take what was written through a scope as one more expression."""
        self._segments.append((*self._tape.finish([slot])[:2], slot))

    def over(self, boxes: Array | Sequence[Array], rows: Array | None = None) -> Array:
        """A (low, high) row for each expression, or for some. One box serves all, or one each."""
        own = self._segments if rows is None else [self._segments[row] for row in rows.tolist()]
        bounds, count = np.empty((len(own), 2)), len(self._states)
        spans = np.empty((len(bounds), count + len(self._others), 2))
        spans[:, :count], spans[:, count:] = boxes, self._others
        _fill_ranges(self._tapes, np.array(own), spans, bounds)
        return bounds

    def may_be_undefined(self, box: Array) -> Array:
        """For each expression, whether it may be so somewhere on a box."""
        self.over(box)
        return self._tapes["slots"]["may_be_undefined"][0, [slot for *_, slot in self._segments]]


@kernel
def _fill_ranges(tapes: Array, segments: Array, spans: Array, bounds: Array) -> None:
    slots = tapes[0].slots
    for row in range(len(segments)):
        for variable in range(spans.shape[1]):
            slots[1 + variable].low = spans[row, variable, 0]
            slots[1 + variable].high = spans[row, variable, 1]
        enclose(tapes[0], segments[row, 0], segments[row, 1], BOTH)
        bounds[row, 0], bounds[row, 1] = slots[segments[row, 2]].low, slots[segments[row, 2]].high
