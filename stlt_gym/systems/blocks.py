"""Finding the robots in one system, and each robot's position."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence

from ..logic.expression import Expression, Signal, signals_in, substitute
from .dynamics import Robot, System

_RATES = ("v", "w", "d", "vel", "omega")  # prefixes: vx and vy are no position


def position_of(states: Sequence[str], shapes: Iterable[Collection[str]]) -> list[str]:
    """x, y and z, or their like; else the up to three states that the shapes lie over."""
    if plain := [name for name in "xyz" if name in states]:
        return plain
    named = named_positions(states)
    shortest = [key for key in named if len(key) == min(map(len, named))]
    if len(shortest) == 1:
        return named[shortest[0]]
    under = {name for axes in shapes for name in axes if name in states}
    return [name for name in states if name in under] if len(under) <= 3 else []


def named_positions(states: Sequence[str]) -> dict[str, list[str]]:
    """States such as x1, y1 and z1, or red_x and red_y, by what their names share."""
    found: dict[str, list[str]] = {}
    for name in states:
        if parts := re.fullmatch(r"([^\W_]?|\w+_)x(\d*|_\w+|[a-z])", name):
            prefix, suffix = parts.groups()
            group = [own for axis in "xyz" if (own := prefix + axis + suffix) in states]
            # Beside a plain x, one letter more marks another quantity of the same robot.
            is_other = len(prefix + suffix) == 1 and not suffix.isdigit() and "x" in states
            is_rate = prefix.rstrip("_") in _RATES or "dot" in suffix
            if len(group) > 1 and not is_other and not is_rate:
                found[(prefix + suffix).strip("_")] = group
    return found


def joined(systems: Mapping[str, System]) -> System:
    """A team's equations side by side, under names such as red.x. Its robots step it."""

    def renamed(robot: str, equation: Expression) -> Expression:
        own = systems[robot].states + systems[robot].inputs
        return substitute(equation, lambda s: Signal(f"{robot}.{s.name}") if s.name in own else s)

    return System(
        {
            f"{robot}.{state}": renamed(robot, equation)
            for robot, system in systems.items()
            for state, equation in system.equations.items()
        },
        tuple(f"{robot}.{name}" for robot in systems for name in systems[robot].inputs),
        tuple(f"{robot}.{name}" for robot in systems for name in systems[robot].angles),
    )


def team(systems: Mapping[str, System], shapes: Sequence[Collection[str]]) -> list[Robot]:
    """The robots of `joined`. `shapes` are the states that each shape lies over."""
    robots, state, first_input = [], 0, 0
    for name, system in systems.items():
        own = [[axis.removeprefix(f"{name}.") for axis in axes] for axes in shapes]
        position = [state + system.states.index(axis) for axis in position_of(system.states, own)]
        states = range(state, state := state + len(system.states))
        inputs = range(first_input, first_input := first_input + len(system.inputs))
        robots.append(Robot(name, system, tuple(states), tuple(inputs), tuple(position)))
    return robots


def split(
    system: System, shapes: Sequence[Collection[str]], push_bounds: Mapping[int, Expression]
) -> list[Robot]:
    """A robot for each block of the equations that has its own inputs and position.

    `shapes` are the states that each shape lies over. Whatever is left joins one of the robots.
    """
    states, inputs = system.states, system.inputs
    blocks = [{name} for name in states + inputs]

    def join(names: Collection[str]) -> None:
        if touched := [block for block in blocks if not block.isdisjoint(names)]:
            apart = [block for block in blocks if block not in touched]
            blocks[:] = [*apart, set().union(*touched)]

    for state, names in system.signals.items():
        join([state, *names])
    for axis, bound in push_bounds.items():
        join([states[axis], *(signal.name for signal in signals_in(bound))])
    named = named_positions(states)
    positions: list[Collection[str]] = [*named.values()] or [a for a in shapes if len(a) > 1]
    for position in positions:
        join(position)
    owners = [
        block
        for block in sorted(blocks, key=lambda block: min(map((states + inputs).index, block)))
        if not block.isdisjoint(inputs) and any(block.issuperset(axes) for axes in positions)
    ]
    if len(owners) < 2:
        return [_robot("", system, {*states, *inputs}, shapes)]
    labels = [min((k for k in named if named[k][0] in own), key=len, default="") for own in owners]
    for block in [block for block in blocks if block not in owners]:
        # It goes with a robot that shares a shape with it, or else a mark in its name.
        linked = {name for axes in shapes if not block.isdisjoint(axes) for name in axes}
        marks = {mark for name in block for mark in (*name.split("_"), re.sub(r"^\D+", "", name))}
        ranks = [
            (own.isdisjoint(linked), not label or label not in marks)
            for own, label in zip(owners, labels, strict=True)
        ]
        owners[ranks.index(min(ranks))].update(block)
    return [
        _robot(label if label[:1].isalpha() else f"robot{label or number}", system, own, shapes)
        for number, (own, label) in enumerate(zip(owners, labels, strict=True), 1)
    ]


def _robot(name: str, whole: System, own: set[str], shapes: Sequence[Collection[str]]) -> Robot:
    system = type(whole)(
        {state: equation for state, equation in whole.equations.items() if state in own},
        tuple(name for name in whole.inputs if name in own),
        tuple(name for name in whole.angles if name in own),
    )
    return Robot(
        name,
        system,
        tuple(map(whole.states.index, system.states)),
        tuple(map(whole.inputs.index, system.inputs)),
        tuple(map(whole.states.index, position_of(system.states, shapes))),
    )
