"""Lower bounds on the time that a system needs to get somewhere, whatever its inputs."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np

from ..compiled import Array, inline_kernel
from ..errors import StltError
from ..logic.expression import Call, Expression, Named, Number, Signal
from ..records import Record
from .dynamics import Robot, System
from .ranges import Ranges
from .regions import Scope
from .world import Model

SLACK = 1e-6  # off every distance, so that rounding never ends a run with no time to spare
_WIDENINGS = 10  # tries at a finite bound on how far a state strays between samples
_LARGEST_OPENED = 200  # operations; a chain of definitions may have exponentially many terms

# How a robot gains ground in its plane.
UNKNOWN, DIRECT, TURNING, ACCELERATING = range(4)


class Travel(Record):
    """Each array has four entries: x and y, then the heading or the velocity."""

    law: int
    axes: Annotated[Array, np.int64, 4]
    fall: Annotated[Array, 4]  # how fast each can fall and rise
    rise: Annotated[Array, 4]
    wind: Annotated[Array, 4]  # the largest disturbance of each
    dt: float


def widest_disturbance(model: Model) -> Array:
    """With each bound that varies at the most that it can be, within the states' bounds."""
    ranges, spans = Ranges(replace(model, horizon=math.inf)), model.disturbance.copy()
    for axis, bound in model.push_bounds.items():
        robot = next(robot for robot in model.robots if axis in robot.states)
        ranges.add(_own_scope(ranges.scope(), robot, model).number(bound))
    inside = model.bounds.copy()
    inside[model.angles] = -math.inf, math.inf
    sizes = np.abs(ranges.over(inside)).max(axis=1)
    for (axis, bound), size in zip(model.push_bounds.items(), sizes, strict=True):
        if not size < math.inf:
            raise StltError(
                f"Nothing limits {bound}, the bound for {model.state_names[axis]}. Give `bounds` "
                "to the states that it reads, or cap it with min(...)."
            )
        spans[axis] = -size, size
    return spans


def rate_bounds(model: Model) -> Array:
    """Bounds on each state's mean rate over any step that starts and ends within the bounds."""
    ranges, count = Ranges(model), len(model.state_names)
    is_integrated, wind = np.zeros(count, bool), np.abs(model.disturbance).max(axis=1)
    scopes = {}
    for robot in model.robots:
        is_integrated[list(robot.states)] = robot.system.exact_step() is None
        scope = _own_scope(ranges.scope(), robot, model)
        for axis, state in zip(robot.states, robot.system.states, strict=True):
            scopes[axis] = scope, _mean_rate(robot.system, state, model.dt)
    for axis in range(count):
        scope, rate = scopes[axis]
        ranges.add(scope.number(rate))
    inside = model.bounds.copy()
    inside[model.angles] = -math.inf, math.inf
    stray, rates = np.zeros(count), ranges.over(inside)
    # Between samples an ODE may stray past the bounds. Widen them until they hold that too.
    for attempt in range(_WIDENINGS + count):
        reach = np.where(is_integrated, model.dt * np.abs(rates).max(axis=1), 0.0)
        if (reach <= stray).all():
            break
        stray = np.where(reach <= stray, stray, 1.5 * reach if attempt < _WIDENINGS else math.inf)
        rates = ranges.over(inside + stray[:, None] * [-1, 1])
    for robot in model.robots:
        # A push on the velocity may bring it back within its bounds just as the step ends.
        for position, velocity in zip(robot.position, _axes(robot)[2:], strict=False):
            if robot.system.velocity:
                rates[position] += model.dt * wind[velocity] * np.array([-1, 1])
    return rates + wind[:, None] * [-1, 1]


def _own_scope(scope: Scope, robot: Robot, model: Model) -> Scope:
    """With the names that a robot's own equations use."""
    names = [model.state_names[axis] for axis in robot.states]
    names += [model.input_names[axis] for axis in robot.inputs]
    pairs = zip(robot.system.states + robot.system.inputs, names, strict=True)
    own = {local: scope.signals[name] for local, name in pairs}
    return Scope(scope.tape, {**scope.signals, **own}, scope.states, ())


def _mean_rate(system: System, state: str, dt: float) -> Expression:
    if not system.is_discrete:
        return system.equations[state]
    # Intervals do not know that x - x is 0, so the state is cancelled here where it can be.
    terms = list(_terms(system.equations[state], "+"))
    if ("+", Signal(state)) in terms:
        terms.remove(("+", Signal(state)))
    else:
        terms.append(("-", Signal(state)))
    change: Expression = Number(0.0)
    for sign, term in terms:
        change = Call(sign, (change, term))
    return Call("/", (change, Number(dt)))


def _terms(expression: Expression, sign: str) -> Iterator[tuple[str, Expression]]:
    is_whole = isinstance(expression, Named) and expression.size > _LARGEST_OPENED
    if isinstance(expression, Call) and expression.operation in ("+", "-") and not is_whole:
        yield from _terms(expression.arguments[0], sign)
        yield from _terms(expression.arguments[1], "+" if sign == expression.operation else "-")
    else:
        yield sign, expression


def _axes(robot: Robot) -> list[int]:
    system = robot.system
    others = (system.heading,) if system.heading else system.velocity
    return [*robot.position[:2], *(robot.states[system.states.index(name)] for name in others)]


def travel_of(robot: Robot, model: Model, rates: Array) -> Array:
    """One Travel. `rates` are the mission's `rate_bounds`."""
    system, travel = robot.system, np.zeros((), Travel.dtype)
    if system.heading or system.velocity or system.is_holonomic:
        axes = _axes(robot)
        used = slice(len(axes))
        travel["law"] = TURNING if system.heading else ACCELERATING if system.velocity else DIRECT
        travel["axes"][used], travel["dt"] = axes, model.dt
        travel["fall"][used], travel["rise"][used] = -rates[axes, 0], rates[axes, 1]
        travel["wind"][used] = np.abs(model.disturbance[axes]).max(axis=1)
    return travel


def usual_time(travel: Array) -> tuple[float, float]:
    """About the most that `least_time` comes to, as seconds a unit of distance and a delay."""
    count = {UNKNOWN: 0, DIRECT: 2, TURNING: 3, ACCELERATING: 4}[int(travel["law"])]
    slowest = np.minimum(travel["fall"], travel["rise"])[:count]
    if not count or slowest.min() <= 0:
        return math.inf, 0.0
    # To turn through two radians; or to stop, come back and stop again.
    top = max(travel["fall"][:2].max(), travel["rise"][:2].max())
    change = {TURNING: 2.0, ACCELERATING: 3 * top}.get(int(travel["law"]), 0.0)
    return 1 / slowest[:2].min(), change / slowest[2:].min(initial=1.0)


@inline_kernel
def time_to_cover(distance: float, speed: float) -> float:
    if distance <= SLACK:
        return 0.0
    return (distance - SLACK) / speed if speed > 0 else math.inf


@inline_kernel
def _fastest(travel: Travel, first: int, east: float, north: float) -> float:
    """The largest rate of the position, or of the velocity, along a direction."""
    total = 0.0
    if east != 0:
        total += abs(east) * (travel.rise[first] if east > 0 else travel.fall[first])
    if north != 0:
        total += abs(north) * (travel.rise[first + 1] if north > 0 else travel.fall[first + 1])
    return total


@inline_kernel
def least_time(travel: Travel, state: Array, east: float, north: float, distance: float) -> float:
    """The least time in which a robot whose law is known gains a distance along a direction."""
    top, wind = _fastest(travel, 0, east, north), travel.wind
    if travel.law == TURNING:
        top = max(travel.rise[0], travel.fall[0], travel.rise[1], travel.fall[1])
        turn, heading = max(travel.rise[2], travel.fall[2]), state[travel.axes[2]]
        if wind[0] + wind[1] > 0:
            return time_to_cover(distance, top + math.hypot(wind[0], wind[1]))
        # At best it drives at full speed, in either gear, while it turns towards the direction.
        askew = min(abs(north * math.cos(heading) - east * math.sin(heading)), 1.0)
        spent = time_to_cover(distance, top) * turn
        if spent < askew:
            return (math.asin(askew) - math.asin(askew - spent)) / turn
        return (math.asin(askew) + spent - askew) / turn
    if travel.law == DIRECT or top <= 0 or distance <= SLACK:
        return time_to_cover(distance, top)
    push = max(_fastest(travel, 2, east, north), 1e-9)
    speed = east * state[travel.axes[2]] + north * state[travel.axes[3]]
    speed += abs(east) * wind[0] + abs(north) * wind[1]
    speed += travel.dt * (abs(east) * wind[2] + abs(north) * wind[3])
    distance -= SLACK
    final = math.sqrt(speed * speed + 2 * push * distance)
    if final <= top or speed >= top:
        return 2 * distance / (final + speed) if speed > 0 else (final - speed) / push
    return (top - speed) / push + (distance - (top * top - speed * speed) / (2 * push)) / top


@inline_kernel
def least_time_to_offset(
    travel: Travel, state: Array, east: float, north: float, radius: float
) -> float:
    """The least time to come within `radius` of a point that lies this far east and north."""
    length = math.sqrt(east * east + north * north)
    if travel.law == UNKNOWN or length == 0:
        return 0.0
    return least_time(travel, state, east / length, north / length, length - radius)


@inline_kernel
def least_time_on_each_axis(travel: Travel, state: Array, east: float, north: float) -> float:
    """A robot with momentum may be slower along one axis than along the straight line."""
    seconds = 0.0
    if travel.law == ACCELERATING:
        for axis in range(2):
            across, up = (0.0, north) if axis else (east, 0.0)
            seconds = max(seconds, least_time_to_offset(travel, state, across, up, 0.0))
    return seconds
