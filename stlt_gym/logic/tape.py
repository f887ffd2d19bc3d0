"""Expressions as a tape of instructions, so that a new mission compiles nothing.

Each slot of a tape holds one instruction and its result, and operands name earlier slots. So a
shared term is computed once, and the same tape gives values (here), ranges (`interval`) and
derivatives (`derivative`). Results are kept in the tape: one tape serves one thread.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from ..compiled import Array, inline_kernel, inner_kernel
from ..errors import MissionError
from ..records import Record, Rows
from .cells import distance_to_unlike
from .expression import Call, Expression, Number, Signal
from .guards import Guards

# Enough for the largest mission that `limits` admits, with its ODE unrolled into RK4's stages.
SLOTS = 49_152


class Slot(Record):
    operation: Annotated[int, np.uint8]
    may_be_undefined: bool  # somewhere on the box that gave `low` and `high`
    first: Annotated[int, np.uint16]
    second: Annotated[int, np.uint16]
    third: Annotated[int, np.uint16]
    value: float
    low: float
    high: float
    extra: float  # a bound on a remainder, or on a jump


class Tape(Record):
    """Variables come first, then instructions up to `end`. Constants lie from `constants` on."""

    end: int
    constants: int
    slots: Annotated[Rows[Slot], SLOTS]


# Beyond what users can write: `muladd` is a + b*c, `norm` is hypot, `gap` is how far a lies
# outside [b, c], `wrap` brings an angle into [-pi, pi), and `polygon` and `map` are signed
# distances.
_NAMES = (
    *("+", "-", "*", "muladd", "neg", "square", "norm", "gap", "min", "max", "abs", "where"),
    *("/", "sqrt", "sin", "cos", "wrap", "polygon", "sinc", "tan", "^", "atan2", "mod", "exp"),
    *("log", "asin", "acos", "atan", "tanh", "sign", "floor", "map"),
)
ADD, SUBTRACT, MULTIPLY, MULADD, NEGATE, SQUARE, NORM, GAP, MINIMUM, MAXIMUM, ABS, WHERE = range(12)
DIVIDE, SQRT, SIN, COS, WRAP, POLYGON, SINC, TAN, POWER, ATAN2, MOD, EXP = range(12, 24)
LOG, ASIN, ACOS, ATAN, TANH, SIGN, FLOOR, MAP = range(24, len(_NAMES))
ZERO = 0  # the slot that unused operands name


class Segment(NamedTuple):
    """A stretch of instructions that depends on no other, and the slots of its results."""

    begin: int
    end: int
    results: list[int]


class Assembler:
    """Writes a tape, one segment after another. Its methods take and return slots."""

    def __init__(self, tape: Tape, variables: int) -> None:
        self._tape, self._slots = tape, tape["slots"]
        self._begin = self._end = variables
        self._top = SLOTS
        self._constants = {0.0: ZERO}
        self._known: dict[tuple[object, ...], int] = {}
        self._guards = Guards()

    def constant(self, value: float) -> int:
        if value not in self._constants:
            self._constants[value] = self._reserve((0, False, 0, 0, 0, value, value, value, 0.0))
        return self._constants[value]

    def emit(self, operation: str, *operands: int) -> int:
        key = operation, *operands
        if key not in self._known:
            padded = (*operands, ZERO, ZERO)[:3]
            self._require_room()
            self._slots[self._end] = (_NAMES.index(operation), False, *padded, 0.0, 0.0, 0.0, 0.0)
            self._known[key], self._end = self._end, self._end + 1
        return self._known[key]

    def expression(self, expression: Expression | float, signals: Mapping[str, int]) -> int:
        """`signals` gives the slot of each name."""
        written: dict[Call, int] = {}  # so that a shared part is walked once
        slots: list[int] = []
        # With each part, once its arguments are waiting too: its operation and their number.
        waiting: list[tuple[Expression | float, tuple[str, int] | None]] = [(expression, None)]
        while waiting:
            part, fused = waiting.pop()
            if isinstance(part, Signal):
                slots.append(signals[part.name])
            elif not isinstance(part, Call):
                slots.append(self.constant(part.value if isinstance(part, Number) else part))
            elif fused is not None:
                operation, count = fused
                written[part] = self.emit(operation, *slots[-count:])
                slots[-count:] = [written[part]]
            elif part in written:
                slots.append(written[part])
            else:
                operation, arguments = _fuse(part, self._guards)
                waiting.append((part, (operation, len(arguments))))
                waiting += [(argument, None) for argument in arguments[::-1]]
        return slots[0]

    def polygon(self, x: int, y: int, corners: Sequence[tuple[int, int]]) -> int:
        """The signed distance to a polygon. Its corners form a list, linked through `third`."""
        following = ZERO
        for across, up in (*corners, corners[0]):
            following = self._reserve((0, False, across, up, following, 0.0, 0.0, 0.0, 0.0))
        return self.emit("polygon", x, y, following)

    def cells(self, column: int, row: int, runs: Array, shape: Sequence[int]) -> int:
        """The signed distance to blocked cells. A constant has their table's address and shape."""
        width, height = map(self.constant, shape)
        table = self._reserve((0, False, width, height, ZERO, *[runs.ctypes.data] * 3, 0.0))
        return self.emit("map", column, row, table)

    def finish(self, results: Sequence[int]) -> Segment:
        """Close the current segment."""
        segment = Segment(self._begin, self._end, list(results))
        self._begin, self._known = self._end, {}
        self._tape["end"], self._tape["constants"] = self._end, self._top
        return segment

    def _reserve(self, row: tuple[float, ...]) -> int:
        self._require_room()
        self._top -= 1
        self._slots[self._top] = row
        return self._top

    def _require_room(self) -> None:
        if self._end == self._top:
            raise MissionError(
                f"The mission's equations and regions come to over {SLOTS:,} terms. Simplify them."
            )


def _fuse(call: Call, guards: Guards) -> tuple[str, tuple[Expression, ...]]:
    """A form that is quicker, or has a tighter range. The result is the same to the last bit."""
    match call:
        case Call("^", (base, Number(2.0))):
            return "square", (base,)
        case Call("sqrt", (Call("+", (Call("^", (a, Number(2.0))), Call("^", (b, Number(2.0))))),)):
            return "norm", (a, b)
        case Call("+", (a, Call("*", (b, c)))):
            return "muladd", (a, b, c)
    return call.operation, guards.guarded(call).arguments


def copy_tape(source: Array, target: Array) -> None:
    """Copy the slots in use, from one array of Tape to every row of another."""
    end, constants = source["end"][0], source["constants"][0]
    target["end"], target["constants"] = end, constants
    for used in (slice(end), slice(constants, SLOTS)):
        target["slots"][:, used] = source["slots"][0, used]


@inline_kernel
def wrap(angle: float) -> float:
    """The same angle in [-pi, pi)."""
    return angle - math.tau * np.floor(angle / math.tau + 0.5)


def wrapped(rows: Array, angles: Sequence[int] | Array) -> Array:
    """A copy with `wrap` applied to these columns. It is plain numpy, so it compiles nothing."""
    rows = np.array(rows, float)
    rows[:, angles] -= math.tau * np.floor(rows[:, angles] / math.tau + 0.5)
    return rows


@inner_kernel
def run(tape: Tape, begin: int, end: int) -> None:
    """Give each slot from `begin` to `end` its value; NaN where it is undefined."""
    slots = tape.slots
    for index in range(begin, end):
        slot = slots[np.uint64(index)]
        operation, a, b = slot.operation, slots[slot.first].value, slots[slot.second].value
        if operation == MULADD:
            slot.value = a + b * slots[slot.third].value
        elif operation == MULTIPLY:
            slot.value = a * b
        elif operation == SUBTRACT:
            slot.value = a - b
        elif operation == ADD:
            slot.value = a + b
        elif operation == NEGATE:
            slot.value = -a
        elif operation == SQUARE:
            slot.value = a * a
        elif operation == NORM:
            slot.value = math.sqrt(a * a + b * b)
        elif operation == GAP:
            slot.value = larger(b - a, a - slots[slot.third].value)
        elif operation == MINIMUM:
            slot.value = -larger(-a, -b)
        elif operation == MAXIMUM:
            slot.value = larger(a, b)
        elif operation == DIVIDE:
            slot.value = a / b if b != 0 else math.nan
        elif operation == WHERE:
            slot.value = b if a > 0 else slots[slot.third].value if a <= 0 else math.nan
        elif operation == POLYGON:
            slot.value = polygon_depth(tape, slot.third, a, b)
        elif operation == MAP:
            slot.value = map_depth(tape, slot.third, a, a, b, b)
        else:
            slot.value = function(operation, a, b)


@inline_kernel
def larger(a: float, b: float) -> float:
    """The maximum, or NaN if either is."""
    return max(a, b) if a == a and b == b else math.nan


@inner_kernel
def function(operation: int, a: float, b: float) -> float:
    """The operations that cost more than a call does."""
    if operation == SIN:
        return math.sin(a)
    if operation == COS:
        return math.cos(a)
    if operation == ABS:
        return abs(a)
    if operation == WRAP:
        return wrap(a)
    if operation == SINC:
        return math.sin(a) / a if a != 0 else 1.0
    if operation == SQRT:
        return math.sqrt(a)
    if operation == TAN:
        return math.tan(a)
    if operation == POWER:
        return math.nan if a != a or b != b or (a == 0 and b < 0) else math.pow(a, b)
    if operation == ATAN2:
        return math.atan2(a, b)
    if operation == MOD:
        return a % b if b != 0 else math.nan
    if operation == EXP:
        return math.exp(a)
    if operation == LOG:
        return math.log(a)
    if operation == ASIN:
        return math.asin(a)
    if operation == ACOS:
        return math.acos(a)
    if operation == ATAN:
        return math.atan(a)
    if operation == TANH:
        return math.tanh(a)
    return np.floor(a) if operation == FLOOR else np.sign(a)


@inline_kernel
def map_depth(tape: Tape, table: int, a: float, b: float, c: float, d: float) -> float:
    """The depth that is nearest 0, of any in the box [a, b] by [c, d]."""
    own = tape.slots[table]
    width, height = int(tape.slots[own.first].value), int(tape.slots[own.second].value)
    return distance_to_unlike(int(own.value), width, height, a, b, c, d)


@inner_kernel
def polygon_depth(tape: Tape, first: int, x: float, y: float) -> float:
    """The distance to the nearest edge, positive inside."""
    slots, nearest, inside = tape.slots, math.inf, False
    corner = slots[first]
    while corner.third != ZERO:
        ax, ay = slots[corner.first].value, slots[corner.second].value
        corner = slots[corner.third]
        bx, by = slots[corner.first].value, slots[corner.second].value
        dx, dy = bx - ax, by - ay
        along = ((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy + 1e-300)
        along = min(max(along, 0.0), 1.0)
        nearest = -larger(-nearest, -((ax + along * dx - x) ** 2 + (ay + along * dy - y) ** 2))
        if (ay > y) != (by > y) and x < ax + (y - ay) * dx / dy:
            inside = not inside
    return math.sqrt(nearest) if inside else -math.sqrt(nearest)
