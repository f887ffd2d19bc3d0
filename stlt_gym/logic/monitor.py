"""Judging signals: `robustness` on a whole trace, `Monitor` sample by sample."""

import functools
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ..compiled import Array, bind, kernel
from ..errors import StltError, TraceError, suggest
from . import formula as stl
from .blame import blame, describe
from .expression import Expression, evaluate
from .parser import as_formula
from .program import OPEN, VERDICTS, Program, compile_formula
from .progress import feature_count, measure
from .quantitative import BEST, HELD, WORST, root_robustness
from .rewrite import positive_normal_form
from .tape import Assembler, Tape, copy_tape, run
from .verdict import new_cells, observe, replay

_FIRST_CAPACITY = 4095
_UNDEFINED = 2  # what `_update` returns in place of a verdict when it meets a NaN


def check_positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise StltError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


class _Prepared:
    """What depends on the formula alone, and is worth keeping between calls."""

    def __init__(self, formula: str | stl.Formula) -> None:
        self.formula = positive_normal_form(as_formula(formula))
        self.names = stl.signal_names(self.formula)
        self.numbered = tuple(enumerate(self.names))
        self.predicates = stl.predicates_in(self.formula)
        self.functions: list[Expression] = [stl.predicate_function(p)[0] for p in self.predicates]
        self.tapes = np.zeros(1, Tape.dtype)
        tape = Assembler(self.tapes[0], 1 + len(self.names))
        slots = {name: 1 + index for index, name in self.numbered}
        segment = tape.finish([tape.expression(function, slots) for function in self.functions])
        self.results = np.array(segment.results, np.int64)


_prepare = functools.lru_cache(maxsize=128)(_Prepared)


@functools.lru_cache(maxsize=128)
def _program(prepared: _Prepared, dt: float, end: int, capacity: int) -> Program:
    return compile_formula(prepared.formula, dt, end, capacity)


def _missing(name: str, given: Any) -> TraceError:
    return TraceError(
        f"The formula reads {name!r}, which is not given. {suggest(name, map(str, given))}"
    )


def _undefined(
    prepared: _Prepared, sample: Mapping[str, float], values: Array, time: float
) -> TraceError:
    for name, value in sample.items():
        if math.isnan(value):
            return TraceError(f"Signal {name!r} is NaN at t = {time:g} s. Give it a number.")
    predicate = prepared.predicates[int(np.isnan(values).argmax())]
    return TraceError(
        f"{predicate} is undefined at t = {time:g} s, where {sample}. "
        "Look for a division by zero, or a root or logarithm of a negative number."
    )


def robustness(formula: str | stl.Formula, signals: Mapping[str, Any], dt: float = 1.0) -> float:
    """The robustness at time 0 of signals sampled every `dt` seconds.

    Windows are cut at the end of the trace.

    >>> robustness("F[0,2] x > 1", {"x": [0, 0.5, 2]}, dt=1)
    1.0
    """
    prepared, dt = _prepare(formula), check_positive("dt", dt)
    values = predicate_values(formula, signals, dt)
    return root_robustness(_program(prepared, dt, len(values) - 1, stl.FOREVER), values)


def predicate_values(
    formula: str | stl.Formula, signals: Mapping[str, Any], clock: float | Array
) -> Array:
    """A row for each sample and a column for each predicate, in order of appearance.

    `clock` is the step, or each sample's time.
    """
    prepared = _prepare(formula)
    columns = {}
    # A formula of constants reads no signal, but the trace still has a length.
    for name in prepared.names or list(signals)[:1]:
        if name not in signals:
            raise _missing(name, signals)
        try:
            columns[name] = np.asarray(signals[name], dtype=float)
        except (TypeError, ValueError):
            raise TraceError(f"Signal {name!r} must be a sequence of numbers.") from None
    shapes = {column.shape for column in columns.values()} or {(1,)}
    shape = shapes.pop()
    if shapes or len(shape) != 1 or shape == (0,):
        found = {name: column.shape for name, column in columns.items()}
        raise TraceError(f"Signals must be flat, not empty, and equally long. Shapes: {found}.")
    values = np.empty((shape[0], len(prepared.functions)))
    for index, function in enumerate(prepared.functions):
        values[:, index] = evaluate(function, columns)
    if np.isnan(values).any():
        step = int(np.isnan(values).any(axis=1).argmax())
        sample = {name: float(column[step]) for name, column in columns.items()}
        time = clock[step] if isinstance(clock, np.ndarray) else step * clock
        raise _undefined(prepared, sample, values[step], time)
    return values


class Monitor:
    """Judges a formula online, one sample every `dt` seconds.

    With a `horizon`, in seconds, windows are cut there, so the verdict is known by then.

    >>> monitor = Monitor("F[0,2] x > 1", dt=1)
    >>> monitor.update({"x": 0}), monitor.bounds
    ('pending', (-1.0, inf))
    >>> monitor.update({"x": 3}), monitor.reason
    ('satisfied', 'F[0,2](x > 1) was satisfied at t = 1 s')
    """

    def __init__(
        self, formula: str | stl.Formula, dt: float = 1.0, horizon: float | None = None
    ) -> None:
        self._prepared = _prepare(formula)
        self._dt = check_positive("dt", dt)
        self._end = stl.FOREVER
        if horizon is not None:
            self._end = stl.steps_within(check_positive("horizon", horizon), self._dt)
        self._last = min(stl.horizon_steps(self._prepared.formula, self._dt), self._end)
        self._sample = np.zeros(len(self._prepared.names))
        self._count, self._values = 0, np.zeros((0, len(self._prepared.functions)))
        self._make_room(self._last if self._end < stl.FOREVER else _FIRST_CAPACITY)
        self.reset()

    def reset(self) -> None:
        """Forget every sample."""
        self._count = 0
        self._verdict = OPEN
        self._decision = 0, 0, 0
        self._cells[:] = new_cells(self._program)

    def _make_room(self, capacity: int) -> None:
        """Move to larger tables, and replay the past into them."""
        capacity = min(capacity, self._last)
        self._program = _program(self._prepared, self._dt, self._end, capacity)
        self._nodes, self._cells = self._program.nodes, new_cells(self._program)
        past = self._values[: self._count]
        # One spare row takes the samples that come after the last window has closed.
        self._room = capacity + 1
        self._values = np.zeros((self._room + 1, past.shape[1]))
        self._values[: self._count] = past
        replay(self._nodes, self._cells, past)
        self._bind()

    def _bind(self) -> None:
        tapes = np.zeros(1, Tape.dtype)  # its own, as a tape holds its working values
        copy_tape(self._prepared.tapes, tapes)
        tables = self._nodes, self._cells, tapes, self._prepared.results
        self._take = bind(_update, *tables, self._sample, self._values, later=(0,))
        self._slots = self._sample.data  # quicker to write than the array itself

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_take": None, "_slots": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()

    def update(self, sample: Mapping[str, float]) -> str:
        """Take the next sample. Returns "pending", "satisfied" or "violated".

        A sample that is refused leaves the monitor as it was.
        """
        prepared, slots, step = self._prepared, self._slots, self._count
        try:
            for index, name in prepared.numbered:
                slots[index] = sample[name]  # type: ignore[call-overload]
        except KeyError:
            raise _missing(name, sample) from None
        except (TypeError, ValueError, IndexError):
            raise TraceError(f"A sample must map {name!r} to one number: {sample!r}.") from None
        if step >= self._room:
            if step <= self._last:
                self._make_room(2 * step)
            step = min(step, self._room)
        verdict = self._take(step)
        if verdict != self._verdict:
            if verdict == _UNDEFINED:
                given = dict(zip(prepared.names, self._sample.tolist(), strict=True))
                raise _undefined(prepared, given, self._values[step], self._count * self._dt)
            self._verdict = verdict
            self._decision = (step, *blame(self._nodes, self._cells)[:2])
        self._count += 1
        return VERDICTS[verdict]

    @property
    def verdict(self) -> str:
        """The latest verdict. Once it is not "pending" it never changes."""
        return VERDICTS[self._verdict]

    @property
    def bounds(self) -> tuple[float, float]:
        """The lowest and the highest robustness still possible. Computed when read."""
        return self._robustness(WORST), self._robustness(BEST)

    def _robustness(self, future: int) -> float:
        return root_robustness(self._program, self._values[: min(self._count, self._room)], future)

    @property
    def reason(self) -> str | None:
        """The part of the formula that decided the verdict, and when; None while pending."""
        if self._verdict == OPEN:
            return None
        return describe(self._program, self._verdict, *self._decision)


class ProgressMonitor(Monitor):
    """A monitor with a horizon that also gives what an environment needs."""

    @property
    def fragments(self) -> Array:
        return self._program.fragments

    def held_robustness(self) -> float:
        """The robustness, were the last sample to repeat until the horizon."""
        return self._robustness(HELD)

    def progress(self) -> tuple[Array, float]:
        """The observation's progress features, and the potential."""
        fragments, step = self.fragments, min(self._count - 1, self._room)
        features = np.empty(feature_count(fragments), np.float32)
        latest, steps = self._values[step], max(self._last, 1)
        return features, measure(self._nodes, fragments, self._cells, latest, step, steps, features)


@kernel
def _update(
    nodes: Array,
    cells: Array,
    tapes: Array,
    results: Array,
    sample: Array,
    values: Array,
    step: int,
) -> int:
    row, tape = values[step], tapes[0]
    for index in range(len(sample)):
        tape.slots[1 + index].value = sample[index]
    run(tape, 1 + len(sample), tape.end)
    for index in range(len(row)):
        row[index] = tape.slots[results[index]].value
        if math.isnan(row[index]):
            return _UNDEFINED
    return observe(nodes, cells, row, step)
