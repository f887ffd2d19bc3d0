"""A grid over the workspace, and interpolation on it."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Annotated

import numpy as np

from .. import limits
from ..compiled import Array, inline_kernel, kernel, scratch
from ..errors import MissionError
from ..files.meaning import plane_of
from ..logic.expression import signals_in
from ..logic.tape import wrap
from ..mission import Mission
from ..records import Record

_AXES = limits.GRID_STATES


class GridRecord(Record):
    axes: int
    shape: Annotated[Array, np.int64, _AXES]
    strides: Annotated[Array, np.int64, _AXES]  # 0 past the last axis
    periodic: Annotated[Array, np.int64, _AXES]
    low: Annotated[Array, _AXES]
    density: Annotated[Array, _AXES]  # cells in one unit


_CELLS = {1: 401, 2: 30_000, 3: 120_000, 4: 350_000}

new_shares = scratch(_AXES, np.float32)


class Grid:
    """Evenly spaced points. An angle has a point at both -pi and pi, so no cell wraps."""

    def __init__(self, spans: Array, shape: Sequence[int], periodic: Sequence[bool]) -> None:
        self.spans, self.shape = np.array(spans, float), tuple(map(int, shape))
        self.size = math.prod(self.shape)
        if self.size > limits.GRID_CELLS:
            raise MissionError(
                f"A grid of {' x '.join(map(str, self.shape))} points is over the limit of "
                f"{limits.GRID_CELLS:,}. Lower the numbers under `grid`."
            )
        self.spacing = np.ptp(self.spans, axis=1) / (np.array(self.shape) - 1)
        self.records = np.zeros(1, GridRecord.dtype)
        row, count = self.records[0], len(self.shape)
        row["axes"], row["shape"][:count], row["periodic"][:count] = count, self.shape, periodic
        row["strides"][:count] = [math.prod(self.shape[axis + 1 :]) for axis in range(count)]
        row["low"][:count], row["density"][:count] = self.spans[:, 0], 1 / self.spacing

    @functools.cached_property
    def points(self) -> Array:
        """A row for each point, in the order in which values are stored."""
        axes = map(np.linspace, *self.spans.T, self.shape)
        mesh = np.meshgrid(*axes, indexing="ij", copy=False)
        return np.stack(mesh, axis=-1).reshape(self.size, -1)

    def value_and_gradient(self, values: Array, states: Array) -> tuple[Array, Array]:
        """Interpolated at each row of `states`. A state off the grid reads its nearest edge."""
        states = np.ascontiguousarray(states, dtype=float)
        result, gradients = np.empty(len(states)), np.empty_like(states)
        values = np.ascontiguousarray(values, np.float32)
        _sample_all(self.records, values, states, result, gradients)
        return result, gradients


def why_no_grid(mission: Mission) -> str | None:
    """What keeps a mission's sets from being fixed sets of a few states, if anything does."""
    dynamics, states = mission.model.dynamics, set(mission.state_names)
    if mission.model.is_team:
        return "it has a team of robots"
    if mission.others:
        return "it has others, which someone else drives"
    if mission.task.is_endless:
        return "it has a rule with no end"
    if len(states) > limits.GRID_STATES:
        return f"it has {len(states)} states, and a grid takes {limits.GRID_STATES} at most"
    if dynamics.is_discrete:
        return "its dynamics are a map in discrete time"
    in_rates = {signal.name for rate in dynamics.equations.values() for signal in signals_in(rate)}
    read = mission.task.signals_of(mission.formula) | (in_rates - set(dynamics.inputs))
    for name in sorted(read):
        if name in dynamics.inputs:
            return f"its formula reads the input {name}"
        if name in mission.parameter_names:
            return f"its parameter {name} is drawn anew for each episode"
        if name not in states:
            return "it depends on the time t"
    return None


def grid_for(mission: Mission, points: Mapping[str, int] | None = None) -> Grid:
    """A grid that spends its points on the states that the formula reads."""
    names = mission.state_names
    if obstacle := why_no_grid(mission):
        raise MissionError(f"The sets of {mission.name} cannot be solved on a grid: {obstacle}.")
    periodic = [name in mission.model.dynamics.angles for name in names]
    unread = 1.0 if len(names) < 3 else np.where(periodic, 0.55, 0.3)
    weights = np.where([name in mission.task.states_read for name in names], 1.0, unread)
    if "x" in names and "y" in names:  # square cells
        plane = [names.index(name) for name in plane_of(names)]
        lengths = np.ptp(mission.model.workspace[plane], axis=1)
        weights[plane] *= np.clip(lengths / np.sqrt(lengths.prod()), 0.25, 4)
    counts = weights * (_CELLS[len(names)] / weights.prod()) ** (1 / len(names))
    chosen = mission.grid | dict(points or {})
    # An odd count puts a point in the middle, where a speed is zero.
    shape = [
        chosen.get(name, max(int(count) | 1, 5)) for name, count in zip(names, counts, strict=True)
    ]
    return Grid(mission.model.workspace, shape, periodic)


@inline_kernel
def locate(grid: GridRecord, state: Array, shares: Array) -> tuple[int, bool]:
    """The first corner of the state's cell, and whether the state is off the grid.

    `shares` receives how far across the cell the state lies, along each axis.
    """
    corner, outside = 0, False
    for axis in range(_AXES):
        shares[axis] = 0.0
        if axis < grid.axes:
            value = wrap(state[axis]) if grid.periodic[axis] else state[axis]
            position, last = (value - grid.low[axis]) * grid.density[axis], grid.shape[axis] - 1
            outside |= not -1e-6 <= position <= last + 1e-6
            position = min(position, last) if position > 0 else 0.0  # NaN reads the first point
            cell = min(int(position), last - 1)
            shares[axis] = position - cell
            corner += cell * grid.strides[axis]
    return corner, outside


@inline_kernel
def blend_plane(grid: GridRecord, values: Array, corner: int, shares: Array) -> float:
    across, up = grid.strides[0], grid.strides[1]
    near, far = values[np.uint64(corner)], values[np.uint64(corner + across)]
    near += shares[1] * (values[np.uint64(corner + up)] - near)
    far += shares[1] * (values[np.uint64(corner + across + up)] - far)
    return near + shares[0] * (far - near)


@inline_kernel
def blend(grid: GridRecord, values: Array, corner: int, shares: Array) -> float:
    """Multilinear interpolation within a cell that `locate` found."""
    value = blend_plane(grid, values, corner, shares)
    if grid.axes > 2:
        value += shares[2] * (blend_plane(grid, values, corner + grid.strides[2], shares) - value)
    if grid.axes > 3:
        corner += grid.strides[3]
        far = blend_plane(grid, values, corner, shares)
        far += shares[2] * (blend_plane(grid, values, corner + grid.strides[2], shares) - far)
        value += shares[3] * (far - value)
    return value


@kernel
def sample(grid: GridRecord, values: Array, state: Array, gradient: Array) -> float:
    """The value at a state. `gradient` receives that of the interpolant."""
    shares = new_shares()
    corner, _ = locate(grid, state, shares)
    for axis in range(grid.axes):
        share, shares[axis] = shares[axis], 1.0
        far = blend(grid, values, corner, shares)
        shares[axis] = 0.0
        gradient[axis] = (far - blend(grid, values, corner, shares)) * grid.density[axis]
        shares[axis] = share
    return blend(grid, values, corner, shares)


@kernel
def _sample_all(
    grids: Array, values: Array, states: Array, result: Array, gradients: Array
) -> None:
    for row in range(len(states)):
        result[row] = sample(grids[0], values, states[row], gradients[row])
