"""A mission's `define` keys: names for expressions, written out over the states and inputs."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from .. import limits
from ..errors import FormulaError, StltError
from ..logic.expression import (
    Call,
    Distance,
    Expression,
    Known,
    Named,
    Signal,
    calls_in,
    format_name,
    signals_in,
    substitute,
)
from ..logic.parser import FUNCTIONS, error_at, parse, parse_expression
from ..systems.dynamics import System
from ..systems.stepping import TIME
from .document import Document, located
from .keys import MissionKeys
from .names import Binder, Parameters, Separation, check_name, qualified
from .presets import PRESETS


class Definitions:
    """Reads them in the order in which they can depend on each other.

    In a team, the top-level definitions that read no robot come first, since a robot's own
    definitions and dynamics may use them. Each robot's follow, and then the rest of the top level.
    """

    def __init__(self, document: Document, keys: MissionKeys, parameters: Parameters) -> None:
        self._document, self._keys, self._parameters = document, keys, parameters
        self._team = _Block(document, ("define",), (keys.define or {}) if keys.robots else {})
        self._taken = {
            TIME: "the time",
            **dict.fromkeys(FUNCTIONS, "the name of a function"),
            **dict.fromkeys([*parameters.fixed, *parameters.drawn], "the name of a parameter"),
            **dict.fromkeys(keys.regions, "the name of a region"),
            **dict.fromkeys(keys.robots or (), "the name of a robot"),
        }
        self._team.check_names(self._taken)
        self._found: dict[str, Expression] = {}  # under the names that the whole mission uses
        common = replace(parameters, defined=self._found)
        members = keys.members().values()
        of_robots = {name for own in members for name in (*own.variables(), *(own.define or ()))}
        of_robots.discard(TIME)
        for name, signals in self._team.signals.items():
            if any(
                s.name in of_robots or "." in s.name or isinstance(s, Distance) for s in signals
            ):
                of_robots.add(name)
            else:
                self._found[name] = self._team.write_out(name, common.read)
        self._common = dict(self._found)

    def of_robot(self, robot: str) -> Parameters:
        """What a robot's equations may read."""
        keys = self._keys.members()[robot]
        variables = keys.variables()
        place = ("robots", robot, "define") if robot else ("define",)
        block = _Block(self._document, place, keys.define or {})
        owner = f" of {robot}" if robot else ""
        taken = dict.fromkeys(variables, f"the name of a state or input{owner}")
        if isinstance(keys.dynamics, str) and keys.dynamics in PRESETS:
            taken |= dict.fromkeys(
                PRESETS[keys.dynamics].parameters, f"a parameter of the {keys.dynamics}"
            )
        self._team.check_names(taken)
        shared = dict.fromkeys(self._team.signals, "defined for the whole team")
        block.check_names(self._taken | shared | taken)

        defined, known = dict(self._common), Known[Expression]()
        withheld = [name for name in self._team.signals if name not in self._common]
        own = replace(self._parameters, defined=defined, withheld=withheld)

        def as_the_team_calls_it(signal: Signal) -> Signal:
            return Signal(qualified(robot, signal.name)) if signal.name in variables else signal

        for name in block.signals:
            defined[name] = block.write_out(name, lambda text: own.read(text, variables))
            renamed = substitute(defined[name], as_the_team_calls_it, known)
            self._found[qualified(robot, name)] = _named(qualified(robot, name), renamed)
        return own

    def of_mission(self, systems: Mapping[str, System]) -> Parameters:
        """What the formula and the regions may read. Call `of_robot` for each robot first."""
        whole = replace(self._parameters, defined=self._found)
        for name in self._team.signals:
            if name not in self._common:
                self._found[name] = self._team.write_out(
                    name, lambda text: Binder(text, systems, whole, {}).bind_expression()
                )
        return whole


class _Block:
    """One `define` key, in which each definition reads only those above it."""

    def __init__(
        self, document: Document, place: tuple[str, ...], texts: Mapping[str, str]
    ) -> None:
        self._document, self._place, self._texts = document, place, texts
        self.signals: dict[str, list[Signal]] = {}  # that each one mentions
        terms = 0
        for name, text in texts.items():
            with located(document, *place, name):
                expression = _parse(text)
            self.signals[name] = list(signals_in(expression))
            terms += 1 + len(calls_in(expression))
            if terms > limits.DEFINED_TERMS:
                problem = (
                    f"The definitions come to over {limits.DEFINED_TERMS:,} terms. Simplify them."
                )
                raise document.error((*place, name), problem)
        self._order = {name: index for index, name in enumerate(texts)}

    def check_names(self, taken: Mapping[str, str]) -> None:
        """`taken` says what each name that is not free already is."""
        with located(self._document, *self._place):
            for name in self._texts:
                check_name(name, taken, taken.get(name, ""))

    def write_out(self, name: str, read: Callable[[str], Expression]) -> Expression:
        """`read` fills in the names in a text."""
        text = self._texts[name]
        with located(self._document, *self._place, name):
            for signal in self.signals[name]:
                if self._order.get(signal.name, -1) >= self._order[name]:
                    raise error_at(text, signal.position, self._too_early(name, signal.name))
            expression = read(text)
            if isinstance(expression, Call) and expression.depth > limits.FORMULA_DEPTH:
                raise StltError(
                    f"With the definitions that it reads, this nests deeper than "
                    f"{limits.FORMULA_DEPTH} levels. Shorten the chain."
                )
        return _named(name, expression)

    def _too_early(self, name: str, used: str) -> str:
        paths, waiting = {used: [name, used]}, [used]
        for last in waiting:
            for signal in self.signals[last]:
                if signal.name in self.signals and signal.name not in paths:
                    paths[signal.name] = [*paths[last], signal.name]
                    waiting.append(signal.name)
        if name not in paths:
            return f"{used} is used before it is defined. Move it above {name}."
        return (
            f"{name} is defined by itself: {' -> '.join(paths[name])[:200]}. Write it with states "
            "and earlier names; a value that depends on its own past is a state, in `dynamics`."
        )


def _parse(text: str) -> Expression:
    try:
        return parse_expression(text)
    except FormulaError:
        parse(text)  # raises a mistake that is one in a condition too
    raise StltError("This is a condition, and a definition is a number. Move it under `regions`.")


def _named(name: str, expression: Expression) -> Expression:
    """It prints as its name. A number, a lone signal and a `distance` stay what they are."""
    if not isinstance(expression, Call) or isinstance(expression, Separation):
        return expression
    return Named(expression.operation, expression.arguments, format_name(name))
