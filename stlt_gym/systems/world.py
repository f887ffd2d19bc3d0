"""A system and its predicates in one record of fixed size.

Kernels take it by reference, and its type is the same for every mission.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .. import limits
from ..compiled import Array, record
from ..errors import MissionError
from ..logic.bytecode import INSTRUCTION, assemble
from ..logic.expression import evaluate
from ..logic.formula import Name, Predicate, predicate_function
from .dynamics import ODE, Dynamics
from .regions import BOX, DISC, EXPRESSION, POLYGON, Box, Disc, Polygon, Region, fill_depths

_EACH_STATE = (np.float64, (limits.STATES,))
_EACH_INPUT = (np.float64, (limits.INPUTS,))

POINT = record(axis=np.int64, x=np.float64, y=np.float64)  # a corner, or a box's (low, high)
PREDICATE = record(
    kind=np.int32,
    across=np.int32,  # the two states of a disc or polygon
    up=np.int32,
    axes=np.int64,  # a bit for each state that a shape reads
    begin=np.int32,  # its stretch of `points` or `code`
    end=np.int32,
    x=np.float64,
    y=np.float64,
    radius=np.float64,
    scale=np.float64,  # a typical size of its value
)
WORLD = record(
    kind=np.int64,
    states=np.int64,
    inputs=np.int64,
    watched=np.int64,  # predicates of the formula; those of unused regions follow them
    dt=np.float64,
    substep=np.float64,
    input_low=_EACH_INPUT,
    input_high=_EACH_INPUT,
    low=_EACH_STATE,  # the bounds
    high=_EACH_STATE,
    view_low=_EACH_STATE,  # the workspace: the bounds, made finite
    view_high=_EACH_STATE,
    disturbance=_EACH_STATE,  # the largest size of each
    periodic=(np.uint8, (limits.STATES,)),
    rate_edges=(np.int64, (limits.STATES + 1,)),
    predicates=(PREDICATE, (limits.PREDICATES,)),
    points=(POINT, (limits.VERTICES,)),
    code=(INSTRUCTION, (limits.INSTRUCTIONS,)),
)


def build_world(
    dynamics: Dynamics,
    regions: Mapping[str, Region],
    predicates: Sequence[Predicate],
    vectors: Mapping[str, Array],
    watched: int,
    dt: float,
) -> Array:
    """An array of one WORLD. `vectors` gives the fields that have a value per state or input."""
    _check_size(len(predicates), limits.PREDICATES, "regions and comparisons")
    worlds = np.zeros(1, WORLD)
    world, states = worlds[0], dynamics.states
    world["kind"], world["states"], world["inputs"] = (
        dynamics.kind,
        len(states),
        len(dynamics.inputs),
    )
    world["watched"], world["dt"] = watched, dt
    world["periodic"][: len(states)] = [state in dynamics.angles for state in states]
    for name, vector in vectors.items():
        world[name][: len(vector)] = vector

    code: list[tuple[int, int, float]] = []
    points: list[tuple[int, float, float]] = []
    for axis, rate in enumerate(dynamics.rates.values()):
        code += assemble(rate, states + dynamics.inputs)
        world["rate_edges"][axis + 1] = len(code)
    for row, predicate in zip(world["predicates"], predicates, strict=False):
        region = regions[predicate.name] if isinstance(predicate, Name) else None
        row["begin"] = len(points if region else code)
        row["axes"] = sum(1 << axis for axis in getattr(region, "axes", ()))
        if isinstance(region, Disc | Polygon):
            row["across"], row["up"] = region.axes
        if isinstance(region, Disc):
            row["kind"], (row["x"], row["y"]), row["radius"] = DISC, region.center, region.radius
        elif isinstance(region, Polygon):
            row["kind"] = POLYGON
            points += [(0, *vertex) for vertex in region.vertices]
        elif isinstance(region, Box):
            row["kind"] = BOX
            points += [(axis, *span) for axis, span in zip(region.axes, region.spans, strict=True)]
        else:
            row["kind"] = EXPRESSION
            code += assemble(predicate_function(predicate)[0], states)
        row["end"] = len(points if region else code)
    _check_size(len(code), limits.INSTRUCTIONS, "terms in its expressions")
    _check_size(len(points), limits.VERTICES, "polygon corners and box sides")
    world["code"][: len(code)] = np.array(code, INSTRUCTION)
    world["points"][: len(points)] = np.array(points, POINT)

    rng = np.random.default_rng(0)
    probes = rng.uniform(vectors["view_low"], vectors["view_high"], (256, len(states)))
    inputs = rng.uniform(vectors["input_low"], vectors["input_high"], (256, len(dynamics.inputs)))
    world["substep"] = _substep(dynamics, probes, inputs, dt) if dynamics.kind == ODE else dt
    sizes = np.abs(depths_at(worlds, probes, len(predicates)))
    typical = np.nan_to_num(sizes, nan=0.0, posinf=0.0).mean(axis=0)
    world["predicates"]["scale"][: len(predicates)] = np.where(typical > 0, typical, 1.0)
    return worlds


def depths_at(worlds: Array, states: Array, count: int) -> Array:
    """The values of the first `count` predicates, with a row for each state."""
    depths = np.empty((len(states), count))
    fill_depths(worlds, np.ascontiguousarray(states, dtype=float), depths)
    return depths


def rates_on(dynamics: Dynamics, states: Array, inputs: Array) -> Array:
    """The right-hand side of the ODE, with a row for each row of states and inputs."""
    names = dynamics.states + dynamics.inputs
    signals = dict(zip(names, [*states.T, *inputs.T], strict=True))
    rates = [evaluate(rate, signals) for rate in dynamics.rates.values()]
    return np.column_stack([np.broadcast_to(rate, len(states)) for rate in rates])


def _substep(dynamics: Dynamics, probes: Array, inputs: Array, dt: float) -> float:
    """An RK4 step that is short against the system's fastest mode."""
    nudge = 1e-6
    base = rates_on(dynamics, probes, inputs)
    nudged = [rates_on(dynamics, probes + nudge * unit, inputs) for unit in np.eye(probes.shape[1])]
    with np.errstate(all="ignore"):
        jacobians = np.stack([(rates - base) / nudge for rates in nudged], axis=2)
    jacobians = np.nan_to_num(jacobians, nan=0.0, posinf=0.0, neginf=0.0)
    fastest = np.quantile(np.abs(np.linalg.eigvals(jacobians)).max(axis=1), 0.95)
    return dt / math.ceil(min(max(dt / 0.05, dt * fastest / 0.16, 1), 1000) - 1e-9)


def _check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise MissionError(f"The mission has {count:,} {what}; the limit is {limit:,}.")
