"""What the names in a mission's text stand for: states, inputs, parameters, regions and robots."""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

from .. import limits
from ..errors import FormulaError, StltError, suggest
from ..logic import formula as stl
from ..logic.expression import (
    Call,
    Distance,
    Expression,
    Named,
    Number,
    Signal,
    is_free_name,
    signals_in,
    substitute,
)
from ..logic.parser import error_at, parse_expression
from ..logic.rules import map_operands
from ..systems.dynamics import System
from ..systems.stepping import TIME
from .document import KeyProblem

_JOINS = {"all": stl.all_of, "any": stl.any_of}


class Separation(Named):
    """The distance between two robots, written out over their states. It prints as it was typed."""


@dataclass(frozen=True)
class Parameters:
    """What a text may read besides states and inputs: the parameters, and the defined names."""

    fixed: Mapping[str, float]
    drawn: Mapping[str, tuple[float, float]]
    defined: Mapping[str, Expression] = field(default_factory=dict)
    withheld: Collection[str] = ()  # a team's definitions that one robot's equations cannot read
    others: Collection[str] = ()  # the states of agents that someone else drives

    def resolve(self, text: str, signal: Signal, variables: Collection[str]) -> Expression:
        """A fixed parameter's number, a definition, or the signal itself if it is allowed."""
        name = signal.name
        if name in variables or name in self.drawn or name in self.others or name == TIME:
            return signal
        if name in self.fixed:
            return Number(self.fixed[name])
        if name in self.defined:
            return self.defined[name]
        if name in self.withheld:
            problem = (
                f"{name} is the team's, and reads more than parameters and t. A robot reads only "
                "its own states: move the definition under that robot's `define`."
            )
            raise error_at(text, signal.position, problem)
        kind = "state, input or parameter" if variables else "parameter"
        kind = "name" if self.defined else kind
        fix = suggest(
            name, [*variables, *self.defined, *self.fixed, *self.drawn, *self.others, TIME]
        )
        raise error_at(text, signal.position, f"Unknown {kind} {name!r}. {fix}")

    def defined_for(self, robot: str) -> dict[str, Expression]:
        """A robot's own definitions, under their bare names. For "", all under their full ones."""
        prefix = qualified(robot, "")
        return {k.removeprefix(prefix): v for k, v in self.defined.items() if k.startswith(prefix)}

    def read(self, text: str, variables: Collection[str] = ()) -> Expression:
        """Arithmetic over these variables, the parameters and the time."""
        return _filled(parse_expression(text), lambda s: self.resolve(text, s, variables))


def qualified(robot: str, name: str) -> str:
    """A robot's state, input or region, as the whole mission calls it."""
    return f"{robot}.{name}" if robot else name


def check_name(name: str, taken: Collection[str] = (), by: str = "") -> None:
    if name in taken:
        raise KeyProblem(name, f"{name!r} is already {by}. Rename it.")
    if not is_free_name(name):
        raise KeyProblem(
            name,
            f"A formula cannot refer to {name[:40]!r}. Use letters, digits and _, start with a "
            "letter, and avoid F, G, U, pi, inf and the operators' names.",
        )


def _filled(expression: Expression, resolve: Callable[[Signal], Expression]) -> Expression:
    result = substitute(expression, resolve)
    if isinstance(result, Number) and math.isnan(result.value):
        raise StltError(f"{expression} is not a number. Check the parameters that it reads.")
    return result


class Binder:
    """Rewrites one formula so that each name is a mission's own, and `all` and `any` are gone.

    `systems` are by robot; a mission with no `robots` has one, named "". `regions` maps each
    name to None, or to the reason why that robot cannot have that region.
    """

    def __init__(
        self,
        text: str,
        systems: Mapping[str, System],
        parameters: Parameters,
        regions: Mapping[str, str | None],
    ) -> None:
        self.text, self.systems, self.parameters, self.regions = text, systems, parameters, regions
        self.team = [robot for robot in systems if robot]
        self.variables = [
            qualified(robot, name)
            for robot, system in systems.items()
            for name in system.states + system.inputs
        ]
        self._others = {name.partition(".")[0] for name in parameters.others}
        self._predicates = 0

    def bind(self, part: stl.Formula, robot: str = "") -> stl.Formula:
        """Names that do not say whose they are belong to `robot`."""
        match part:
            case stl.Quantified(quantifier, child):
                self._require_team(part.position, f"{quantifier}(...)")
                if any(isinstance(inner, stl.Quantified) for inner in stl.walk(child)):
                    raise self._error(part.position, "all(...) and any(...) do not nest.")
                return _JOINS[quantifier](*(self.bind(child, each) for each in self.team))
            case stl.Name():
                return self._region(part, robot)
            case stl.Comparison():
                return self._comparison(part, robot)
            case stl.Not(child):
                return stl.Not(self.bind(child, robot))
            case stl.Implies(left, right):
                return stl.Implies(self.bind(left, robot), self.bind(right, robot))
        return map_operands(part, lambda operand: self.bind(operand, robot))

    def bind_expression(self) -> Expression:
        """The text as arithmetic that says whose each state is: one of a team's definitions."""
        expression = parse_expression(self.text)
        for signal in signals_in(expression):
            if self._range(signal):
                problem = (
                    "A definition is one number. Name a robot; use all and any in the formula."
                )
            elif signal.name != TIME and (owners := self._owners(signal.name)):
                problem = (
                    f"Say whose {signal}, as in {owners[0]}.{signal}, or move the definition under "
                    "that robot's `define`."
                )
            else:
                continue
            raise self._error(signal.position, problem)
        return _filled(expression, lambda signal: self._resolve(signal, "", ()))

    def _region(self, written: stl.Name, robot: str) -> stl.Formula:
        owner, dot, name = written.name.rpartition(".")
        if owner in self._others:
            words = f"{owner} is an other, and has no regions. Write an inequality of its states."
            raise self._error(written.position, words)
        if dot:
            self._require_team(written.position, written.name)
            if owner in _JOINS:
                bare = replace(written, name=name)
                return _JOINS[owner](*(self._region(bare, each) for each in self.team))
            self._require_robot(written.position, owner)
        self._count()
        for key in (qualified(owner or robot, name), name):
            if key in self.regions:
                if (problem := self.regions[key]) is not None:
                    raise self._error(written.position, problem)
                return replace(written, name=key)
        known = dict.fromkeys(key.rpartition(".")[2] for key in self.regions)
        if name in known:
            problem = f"Say whose {name}: {self.team[0]}.{name}, all.{name} or any.{name}."
        elif qualified(owner or robot, name) in self.variables:
            problem = f"Unknown region {written.name!r}. Compare the state: {written.name} > 0."
        elif {qualified(owner or robot, name), name} & self.parameters.defined.keys():
            problem = f"{written.name} is a number, not a region. Compare it: {written.name} > 0."
        else:
            problem = f"Unknown region {name!r}. {suggest(name, known)}"
        raise self._error(written.position, problem)

    def _comparison(self, written: stl.Comparison, robot: str) -> stl.Formula:
        signals = [*signals_in(written.left), *signals_in(written.right)]
        # Each way in which it ranges over robots: ("all",), ("all", "all") or ("any", "red").
        ranges = {found: signal for signal in signals if (found := self._range(signal))}
        if not ranges:
            return self._compare(written, robot, ())
        (quantifier, *others), signal = ranges.popitem()
        if ranges:
            raise self._error(signal.position, "A comparison takes `all` or `any` in one way only.")
        choices: Sequence[tuple[str, ...]] = [(each,) for each in self.team if each not in others]
        if others == [quantifier]:
            choices = list(itertools.combinations(self.team, 2))
        if not choices:
            raise self._error(signal.position, f"{signal} needs two robots or more.")
        return _JOINS[quantifier](*(self._compare(written, robot, chosen) for chosen in choices))

    def _range(self, signal: Signal) -> tuple[str, ...]:
        if not isinstance(signal, Distance):
            owner, dot, _ = signal.name.partition(".")
            return (owner,) if dot and self.team and owner in _JOINS else ()
        self._require_team(signal.position, signal.name)
        quantifiers = [name for name in signal.robots if name in _JOINS]
        named = [name for name in signal.robots if name not in _JOINS]
        for name in set(named) - self._others:
            self._require_robot(signal.position, name)
        if len(quantifiers) == 2:
            raise self._error(signal.position, "For pairs, write distance(all) or distance(any).")
        return (*quantifiers, *(named or quantifiers)) if quantifiers else ()

    def _compare(self, written: stl.Comparison, robot: str, chosen: tuple[str, ...]) -> stl.Formula:
        """The comparison with `chosen` for its `all` or `any`."""
        self._count()
        resolve = functools.partial(self._resolve, robot=robot, chosen=chosen)
        left, right = (_filled(side, resolve) for side in (written.left, written.right))
        return replace(written, left=left, right=right)

    def _resolve(self, signal: Signal, robot: str, chosen: tuple[str, ...]) -> Expression:
        if isinstance(signal, Distance):
            pair = [*(name for name in signal.robots if name not in _JOINS), *chosen]
            return self._separation(signal, *pair[:2])
        defined = self.parameters.defined
        owner, dot, name = signal.name.partition(".")
        if dot and owner in self._others:
            return self.parameters.resolve(self.text, signal, ())
        if dot and self.team:
            owner = chosen[0] if owner in _JOINS else owner
            self._require_robot(signal.position, owner)
            if owner not in self._owners(name):
                system = self.systems[owner]
                own = [*system.states, *system.inputs, *self.parameters.defined_for(owner)]
                problem = f"{owner} has no state or input {name!r}. {suggest(name, own)}"
                raise self._error(signal.position, problem)
            whole = qualified(owner, name)
        else:
            whole = qualified(robot, signal.name)
        if whole in self.variables:
            return replace(signal, name=whole)
        if whole in defined:
            return defined[whole]
        owners = self._owners(owner)
        if owners and owner != TIME:
            whose = f"Say whose {owner}: {owners[0]}.{owner}, all.{owner} or any.{owner}."
            lacks = f"{robot} has no state or input {owner!r}."
            raise self._error(signal.position, lacks if robot else whose)
        return self.parameters.resolve(self.text, signal, self.variables)

    def _owners(self, name: str) -> list[str]:
        """The robots of a team that have a state, an input or a definition of this name."""
        return [
            robot
            for robot in self.team
            if qualified(robot, name) in self.variables
            or qualified(robot, name) in self.parameters.defined
        ]

    def _separation(self, signal: Distance, one: str, other: str) -> Expression:
        states = {
            *self.parameters.others,
            *(f"{r}.{s}" for r in self.team for s in self.systems[r].states),
        }
        shared = [axis for axis in "xyz" if {f"{one}.{axis}", f"{other}.{axis}"} <= states]
        if one == other or not shared:
            problem = f"{one} and {other} must be two robots that share a state x, y or z."
            raise self._error(signal.position, problem)
        offsets = (Call("-", (Signal(f"{one}.{a}"), Signal(f"{other}.{a}"))) for a in shared)
        squares = [Call("^", (offset, Number(2.0))) for offset in offsets]
        total = functools.reduce(lambda left, right: Call("+", (left, right)), squares)
        return Separation("sqrt", (total,), f"distance({one}, {other})")

    def _count(self) -> None:
        self._predicates += 1
        if self._predicates > limits.FORMULA_NODES:
            raise FormulaError(f"The formula has over {limits.FORMULA_NODES} operators. Split it.")

    def _require_team(self, position: int, what: str) -> None:
        if not self.team:
            raise self._error(position, f"{what} speaks of robots, but there is no `robots` key.")

    def _require_robot(self, position: int, name: str) -> None:
        if name not in self.team:
            raise self._error(position, f"Unknown robot {name!r}. {suggest(name, self.team)}")

    def _error(self, position: int, problem: str) -> FormulaError:
        return error_at(self.text, position, problem)
