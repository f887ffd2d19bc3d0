"""The systems that missions run on. A new one is one small class."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

from ..logic.expression import Call, Expression, Number, Signal, is_affine, signals_in

DURATION = Signal("(duration)")  # of an exact step; no user's name has brackets


@dataclass(frozen=True)
class System:
    """An equation for each state, over the states, the inputs, drawn parameters and `t`."""

    equations: Mapping[str, Expression]
    inputs: tuple[str, ...]
    angles: tuple[str, ...] = ()
    is_discrete: ClassVar[bool] = False
    # What closed forms may rely on, for a system that moves in x and y.
    is_driftless: ClassVar[bool] = False  # it stands still when its inputs are zero
    is_holonomic: ClassVar[bool] = False  # its inputs are its velocity
    heading: ClassVar[str | None] = None  # the state along which alone it moves
    velocity: ClassVar[tuple[str, ...]] = ()  # the states whose rates are its inputs

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.equations)

    @property
    def signals(self) -> dict[str, set[str]]:
        """For each state, the names that its equation reads."""
        return {state: {s.name for s in signals_in(side)} for state, side in self.equations.items()}

    @property
    def reads(self) -> list[set[int]]:
        """For each state, those that its change depends on."""
        return [
            {i for i, name in enumerate(self.states) if name in names}
            - ({own} if self.is_discrete else set())
            for own, names in enumerate(self.signals.values())
        ]

    @property
    def frame(self) -> tuple[int, int, int] | None:
        """The places of x, y and a heading, if turning the plane turns each solution into another.

        It is so if their rates are s*cos(heading) and s*sin(heading), and nothing else reads them.
        """
        turns = {state: own for state, rate in self.equations.items() if (own := _split_turn(rate))}
        for (x, (wave, angle, speed)), (y, up) in itertools.permutations(turns.items(), 2):
            if wave == "cos" and up == ("sin", angle, speed) and angle in self.states:
                others = [rate for state, rate in self.equations.items() if state not in (x, y)]
                read = {signal.name for part in (speed, *others) for signal in signals_in(part)}
                if not self.is_discrete and read.isdisjoint([x, y, angle]):
                    return self.states.index(x), self.states.index(y), self.states.index(angle)
        return None

    def exact_step(self) -> Mapping[str, Expression] | None:
        """The states after DURATION with the inputs held, if there is a closed form."""
        return None

    def not_affine(self) -> list[str]:
        """The states whose equations are not of the form f(x) + g(x) u."""
        inputs = frozenset(self.inputs)
        return [state for state, right in self.equations.items() if not is_affine(right, inputs)]


def _split_turn(rate: Expression) -> tuple[str, str, Expression] | None:
    """Of a product with the cosine or the sine of a name: which, the name, and the other factor."""
    if isinstance(rate, Call) and rate.operation == "*":
        for factor, speed in (rate.arguments, rate.arguments[::-1]):
            match factor:
                case Call("cos" | "sin" as wave, (Signal(angle),)):
                    return wave, angle, speed
    return None


class Ode(System):
    """The equations are rates. It is stepped by RK4."""


class Map(System):
    """The equations are the next states. It has no time between samples."""

    is_discrete = True

    def exact_step(self) -> Mapping[str, Expression]:
        return self.equations


def _sum(first: Expression, *others: Expression) -> Expression:
    return _sum(Call("+", (first, others[0])), *others[1:]) if others else first


def _product(first: Expression, *others: Expression) -> Expression:
    return _product(Call("*", (first, others[0])), *others[1:]) if others else first


class SingleIntegrator(Ode):
    is_driftless = is_holonomic = True

    def exact_step(self) -> Mapping[str, Expression]:
        return {
            state: _sum(Signal(state), _product(DURATION, rate))
            for state, rate in self.equations.items()
        }


class DoubleIntegrator(Ode):
    velocity = ("vx", "vy")

    def exact_step(self) -> Mapping[str, Expression]:
        half_square, step = _product(DURATION, DURATION, Number(0.5)), {}
        for axis in "xy":
            speed, push = Signal("v" + axis), Signal("a" + axis)
            step[axis] = _sum(Signal(axis), _product(DURATION, speed), _product(half_square, push))
            step["v" + axis] = _sum(speed, _product(DURATION, push))
        return step


class Unicycle(Ode):
    is_driftless, heading = True, "theta"

    def exact_step(self) -> Mapping[str, Expression]:
        half_turn = _product(Signal("omega"), DURATION, Number(0.5))
        chord = _product(Signal("v"), DURATION, Call("sinc", (half_turn,)))
        heading = _sum(Signal("theta"), half_turn)
        return {
            "x": _sum(Signal("x"), _product(chord, Call("cos", (heading,)))),
            "y": _sum(Signal("y"), _product(chord, Call("sin", (heading,)))),
            "theta": _sum(Signal("theta"), _product(Number(2.0), half_turn)),
        }


def _forward(projection: str) -> Expression:
    return _product(Signal("v"), Call(projection, (Signal("theta"),)))


BUILT_IN: dict[str, System] = {
    "single_integrator": SingleIntegrator({"x": Signal("vx"), "y": Signal("vy")}, ("vx", "vy")),
    "unicycle": Unicycle(
        {"x": _forward("cos"), "y": _forward("sin"), "theta": Signal("omega")},
        ("v", "omega"),
        angles=("theta",),
    ),
    "double_integrator": DoubleIntegrator(
        {"x": Signal("vx"), "y": Signal("vy"), "vx": Signal("ax"), "vy": Signal("ay")}, ("ax", "ay")
    ),
}


@dataclass(frozen=True)
class Robot:
    """A system that no other one affects, and its place in the mission's vectors.

    `states` and `inputs` are in the system's order. `position` is up to three of `states`.
    """

    name: str
    system: System
    states: tuple[int, ...]
    inputs: tuple[int, ...]
    position: tuple[int, ...]
