"""Writing a system's step to the tape: its closed form if it has one, else RK4."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..compiled import Array
from ..logic.expression import evaluate, is_affine
from ..logic.tape import Assembler, Segment
from .dynamics import DURATION, System

TIME = "t"
# Each stage: how far along the last slope it looks, and the relative weight of its own.
RK4 = ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0))
RK4_WEIGHT = sum(weight for _, weight in RK4)
_LONGEST_SUBSTEP = 0.05  # seconds
_PHASE = 0.16  # radians of the fastest mode in a substep: RK4's error is then about a millionth
_MOST_SUBSTEPS = 1000


def evaluate_equations(
    system: System, states: Array, inputs: Array, others: Mapping[str, Any]
) -> Array:
    """The right-hand sides, with a row for each row. `others` are the time and parameters."""
    own = dict(zip(system.states + system.inputs, [*states.T, *inputs.T], strict=True))
    sides = [evaluate(side, {**others, **own}) for side in system.equations.values()]
    return np.column_stack([np.broadcast_to(side, len(states)) for side in sides])


def fastest_modes(system: System, states: Array, inputs: Array, others: Mapping[str, Any]) -> Array:
    """At each row, the largest eigenvalue of the ODE, or the frequency at which time drives it."""
    nudge, base = 1e-6, evaluate_equations(system, states, inputs, others)
    units = np.eye(states.shape[1])
    nudged = [evaluate_equations(system, states + nudge * unit, inputs, others) for unit in units]
    later = evaluate_equations(system, states, inputs, {**others, TIME: others[TIME] + nudge})
    with np.errstate(all="ignore"):
        jacobians = np.stack([(rates - base) / nudge for rates in nudged], axis=2)
        forcing = np.abs(later - base) / nudge / np.abs(base).max(axis=0)
    jacobians, forcing = (np.nan_to_num(a, posinf=0.0, neginf=0.0) for a in (jacobians, forcing))
    return np.maximum(np.abs(np.linalg.eigvals(jacobians)).max(axis=1), forcing.max(axis=1))


def count_substeps(modes: Array, dt: float) -> int:
    """Enough for RK4 to be accurate in nearly all of the workspace."""
    needed = max(dt / _LONGEST_SUBSTEP, dt * np.quantile(modes, 0.95) / _PHASE, 1)
    return math.ceil(min(needed, _MOST_SUBSTEPS) - 1e-9)


def write_equations(tape: Assembler, system: System, signals: Mapping[str, int]) -> Segment:
    return tape.finish([tape.expression(side, signals) for side in system.equations.values()])


def write_substep(tape: Assembler, system: System, signals: Mapping[str, int]) -> Segment:
    """The states after DURATION."""
    if (exact := system.exact_step()) is not None:
        return tape.finish([tape.expression(exact[state], signals) for state in system.states])
    whole, start = signals[DURATION.name], [signals[state] for state in system.states]
    reaches = [whole if s == 1 else tape.emit("*", tape.constant(s), whole) for s, _ in RK4[1:]]
    sides = system.equations.values()
    uses_time = reads_time(system)
    totals = slopes = [tape.expression(side, signals) for side in sides]
    for reach, (_, weight) in zip(reaches, RK4[1:], strict=True):
        probe = {
            state: tape.emit("muladd", signals[state], reach, slope)
            for state, slope in zip(system.states, slopes, strict=True)
        }
        if uses_time:
            probe[TIME] = tape.emit("+", signals[TIME], reach)
        slopes = [tape.expression(side, {**signals, **probe}) for side in sides]
        pairs = zip(totals, slopes, strict=True)
        totals = [tape.emit("muladd", total, tape.constant(weight), k) for total, k in pairs]
    share = tape.emit("/", whole, tape.constant(RK4_WEIGHT))
    ends = zip(start, totals, strict=True)
    return tape.finish([tape.emit("muladd", state, share, total) for state, total in ends])


def reads_time(system: System) -> bool:
    names = set().union(*system.signals.values())
    return TIME in names.difference(system.states, system.inputs)


def is_linear(system: System) -> bool:
    """Whether the equations are affine in the states and inputs, and read nothing else."""
    names = frozenset(system.states + system.inputs)
    is_closed = all(read <= names for read in system.signals.values())
    return is_closed and all(is_affine(side, names) for side in system.equations.values())


def linear_matrices(system: System, dt: float, substeps: int) -> tuple[Array, Array]:
    """On (states, inputs, 1): a linear ODE's rates times a substep, and a whole step of RK4."""
    count, size = len(system.states), len(system.states + system.inputs)
    points, generator = np.eye(size + 1, size), np.zeros((size + 1, size + 1))
    rates = evaluate_equations(system, points[:, :count], points[:, count:], {})
    with np.errstate(all="ignore"):
        generator[:count] = np.vstack([rates[:-1] - rates[-1], rates[-1]]).T * dt / substeps
        powers = (np.linalg.matrix_power(generator, n) / math.factorial(n) for n in range(5))
        return generator, np.linalg.matrix_power(np.sum(list(powers), axis=0), substeps)


def write_linear_step(
    tape: Assembler, system: System, signals: Mapping[str, int], dt: float, substeps: int
) -> Segment | None:
    """All of a linear ODE's RK4 substeps as one matrix; None if that is not finite."""
    names, (_, matrix) = system.states + system.inputs, linear_matrices(system, dt, substeps)
    if not np.isfinite(matrix).all():
        return None
    terms, results = [*(signals[name] for name in names), tape.constant(1.0)], []
    reads, share = system.signals, dt / substeps / RK4_WEIGHT
    for state, row in zip(system.states, matrix - np.eye(len(matrix)), strict=False):
        total = signals[state]
        if reads[state].isdisjoint(system.states):
            # Rounded as RK4 rounds it: a clock or a full throttle often lands just on an edge.
            slope = weighted = tape.expression(system.equations[state], signals)
            for _, weight in RK4[1:]:
                weighted = tape.emit("muladd", weighted, tape.constant(weight), slope)
            for _ in range(substeps):
                total = tape.emit("muladd", total, tape.constant(share), weighted)
        else:
            for column in np.flatnonzero(row):
                total = tape.emit("muladd", total, tape.constant(float(row[column])), terms[column])
        results.append(total)
    return tape.finish(results)
