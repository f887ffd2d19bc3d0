"""The finite part of the state space in which a mission takes place, and searches within it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..compiled import Array
from ..logic import formula as stl
from ..logic.expression import Number, Signal
from .accuracy import typical_changes
from .regions import Shape, map_under
from .stepping import TIME
from .world import Model

_LEAST_MARGIN = 4.0  # around the start and the regions, along a state with no bound
_FAR_WIDER = 10.0
_POSES = 32  # of a moving shape, that stand for all that it covers
_FEW_STATES = 4  # in more, random probes are too sparse for a short search to finish the job


def find_workspace(
    model: Model, start: Array, shapes: Sequence[Shape], predicates: Iterable[stl.Predicate]
) -> Array:
    """The bounds; where there are none, the maps, or a range well around the start and regions."""
    marks = [list(span) for span in start]
    for shape in shapes:
        for pose in _poses(shape, model):
            for axis, span in zip(pose.axes, pose.extent, strict=True):
                marks[axis] += filter(math.isfinite, span)
    for predicate in predicates:
        sides = (predicate.left, predicate.right) if isinstance(predicate, stl.Comparison) else ()
        for one, other in zip(sides, sides[::-1], strict=True):
            if isinstance(one, Signal) and one.name in model.state_names:
                values = [other.value] if isinstance(other, Number) else []
                if isinstance(other, Signal) and other.name in model.parameter_names:
                    values = model.parameters[model.parameter_names.index(other.name)].tolist()
                marks[model.state_names.index(one.name)] += filter(math.isfinite, values)
    extent = np.array([(min(values), max(values)) for values in marks])
    extent += np.maximum(np.ptp(extent, axis=1, keepdims=True) / 2, _LEAST_MARGIN) * [-1, 1]
    floors: dict[int, list[float]] = {}
    for own in filter(None, map(map_under, shapes)):
        for axis, span in zip(own.axes, own.floor, strict=True):
            floors.setdefault(axis, list(start[axis])).extend(span)
    for axis, values in floors.items():
        extent[axis] = min(values), max(values)
    workspace = np.where(np.isfinite(model.bounds), model.bounds, extent)
    workspace[model.angles] = -math.pi, math.pi
    return workspace


def narrow_workspace(
    model: Model, start: Array, shapes: Sequence[Shape], predicates: Iterable[stl.Predicate]
) -> Array:
    """The workspace, but for states of whose bounds a mission can reach only a small part."""
    free = replace(model, bounds=np.full(model.bounds.shape, [-math.inf, math.inf]))
    near = find_workspace(free, start, shapes, predicates).clip(*model.workspace.T[:, :, None])
    if (np.ptp(model.workspace, axis=1) <= _FAR_WIDER * np.ptp(near, axis=1)).all():
        return model.workspace
    reach = typical_changes(replace(model, workspace=near)) * model.horizon / model.dt
    near = (near + reach[:, None] * [-1, 1]).clip(*model.workspace.T[:, :, None])
    is_wide = np.ptp(model.workspace, axis=1) > _FAR_WIDER * np.ptp(near, axis=1)
    return np.where(is_wide[:, None], near, model.workspace)


def _poses(shape: Shape, model: Model) -> list[Shape]:
    """The shape at the start with middling parameters; then, if it moves, elsewhere."""
    if not shape.signals:
        return [shape]
    spans = np.vstack([[0, model.horizon], model.parameters])
    rows = np.random.default_rng(0).uniform(spans[:, 0], spans[:, 1], (_POSES, len(spans)))
    rows[0] = [0, *model.parameters.mean(axis=1)]
    return [shape.at(dict(zip([TIME, *model.parameter_names], row, strict=True))) for row in rows]


def spread_probes(model: Model, shapes: Sequence[Shape]) -> Array:
    """States spread over the workspace, with more in and around each shape."""
    rng, (low, high) = np.random.default_rng(0), model.workspace.T
    batches = [rng.uniform(low, high, (4096, len(low)))]
    for shape in shapes:
        batch = rng.uniform(low, high, (512, len(low)))
        for axis, span in zip(shape.axes, _poses(shape, model)[0].extent, strict=True):
            may_wrap = axis in model.angles and np.ptp(span) < 7
            inside = np.clip(np.nan_to_num(span), low[axis], high[axis])
            ends = np.sort(span if may_wrap else inside)
            batch[:, axis] = rng.uniform(ends[0], ends[1], len(batch))
            batch[0, axis] = np.mean(ends)
        batches.append(batch)
    return np.vstack(batches)


def find_deepest(depth: Callable[[Array], Array], probes: Array, enough: float = math.inf) -> Array:
    """About where a function is greatest: the best of the probes, refined by a random search.

    The search stops at a value of `enough`.
    """
    rng, points = np.random.default_rng(0), probes
    low, high = probes.min(axis=0), probes.max(axis=0)
    is_short = len(low) <= _FEW_STATES
    for spread in 0.05 * 0.5 ** np.arange(12) if is_short else 0.2 * 0.9 ** np.arange(70):
        depths = np.nan_to_num(depth(points), nan=-math.inf)
        best = points[np.argsort(depths)[-16:]]
        if depths.max() >= enough:
            break
        nudges = spread * (high - low) * rng.normal(size=(256, len(low)))
        points = np.vstack([best, np.clip(best.repeat(16, axis=0) + nudges, low, high)])
    return best[-1]
