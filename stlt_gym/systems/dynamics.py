"""The systems that missions run on."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..logic.expression import Call, Expression, Signal, is_affine

SINGLE_INTEGRATOR, UNICYCLE, DOUBLE_INTEGRATOR, ODE = range(4)


@dataclass(frozen=True)
class Dynamics:
    """An ODE: the rate of each state, as an expression of the states and inputs."""

    kind: int  # the built-in kinds also have an exact step
    rates: Mapping[str, Expression]
    inputs: tuple[str, ...]
    angles: tuple[str, ...] = ()

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.rates)

    def not_affine(self) -> list[str]:
        """The states whose rates are not of the form f(x) + g(x) u."""
        inputs = frozenset(self.inputs)
        return [state for state, rate in self.rates.items() if not is_affine(rate, inputs)]


def _forward(projection: str) -> Expression:
    return Call("*", (Signal("v"), Call(projection, (Signal("theta"),))))


BUILT_IN = {
    "single_integrator": Dynamics(
        SINGLE_INTEGRATOR, {"x": Signal("vx"), "y": Signal("vy")}, ("vx", "vy")
    ),
    "unicycle": Dynamics(
        UNICYCLE,
        {"x": _forward("cos"), "y": _forward("sin"), "theta": Signal("omega")},
        ("v", "omega"),
        angles=("theta",),
    ),
    "double_integrator": Dynamics(
        DOUBLE_INTEGRATOR,
        {"x": Signal("vx"), "y": Signal("vy"), "vx": Signal("ax"), "vy": Signal("ay")},
        ("ax", "ay"),
    ),
}
