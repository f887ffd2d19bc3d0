"""An ODE as the map that a simulator makes of it, with a fixed method and number of substeps."""

from collections.abc import Mapping

from ..errors import StltError
from ..logic.expression import Call, Expression, Known, Named, Number, Signal, substitute
from .dynamics import Map, System
from .stepping import RK4, RK4_WEIGHT, TIME

INTEGRATORS = {"euler": [(0.0, 1.0)], "rk4": [(reach, own / RK4_WEIGHT) for reach, own in RK4]}
_DEEPEST = 600  # operations within operations, which `evaluate` follows by recursion

Point = Mapping[str, Expression]


def integrated(ode: System, integrator: str, substeps: int, dt: float) -> Map:
    span, states = dt / substeps, {name: Signal(name) for name in ode.states}
    point: Point = states
    for substep in range(substeps):
        start, slopes = point, dict[str, Expression]()
        for reach, weight in INTEGRATORS[integrator]:
            probe = _moved(start, reach * span, slopes) if reach else start
            slopes = _rates(ode, probe, (substep + reach) * span)
            point = _moved(point, weight * span, slopes)
    if max(part.depth for part in point.values() if isinstance(part, Call)) > _DEEPEST:
        raise StltError(f"{substeps} substeps make these equations too long. Use fewer.")
    return Map(point, ode.inputs, ode.angles)


def _rates(ode: System, point: Point, later: float) -> dict[str, Expression]:
    if later and TIME not in ode.states + ode.inputs:
        point = {**point, TIME: Call("+", (Signal(TIME), Number(later)))}
    known: Known[Expression] = {}
    return {
        name: substitute(rate, lambda signal: point.get(signal.name, signal), known)
        for name, rate in ode.equations.items()
    }


def _moved(point: Point, span: float, slopes: Point) -> Point:
    """Each is named, so that later stages share it."""
    return {
        name: Named("+", (value, Call("*", (Number(span), slopes[name]))), f"next {name}")
        for name, value in point.items()
    }
