"""The steps that logs show: a state, the inputs held for `dt`, and the state that followed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from ..compiled import Array
from ..errors import TraceError
from ..files.text import notify
from ..files.trace import Reading
from ..mission import Mission
from .flown import drawn_parameters, out_of_bounds, read_flown

LONGEST_DELAY = 10  # steps, that are looked for where a mission states none
_JITTER = 0.05  # of dt: two rows this close to a step apart count as one step
_ROUNDING = 1e-6  # of an input's range, as inputs often pass through float32


@dataclass
class Transitions:
    """A row for each step."""

    logs: Array  # which log it is from
    times: Array
    states: Array
    inputs: Array  # those that took effect
    parameters: Array  # the drawn ones
    following: Array
    commands: Array  # the inputs sent 0, 1, 2... steps before; NaN where that is not known

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, rows: Array) -> "Transitions":
        return Transitions(*(getattr(self, field.name)[rows] for field in fields(self)))

    def delayed(self, steps: int) -> "Transitions":
        """As they are if an input takes effect so many steps after it is sent."""
        inputs = self.commands[:, steps]
        return replace(self, inputs=inputs)[np.flatnonzero(np.isfinite(inputs).all(axis=1))]


def joined(parts: Sequence[Transitions]) -> Transitions:
    columns = ([getattr(part, field.name) for part in parts] for field in fields(Transitions))
    return Transitions(*map(np.concatenate, columns))


def read_transitions(
    mission: Mission, paths: Sequence[Path], reading: Reading, parameters: Mapping[str, float]
) -> Transitions:
    """A log's inputs are as commanded, so they are shifted by the mission's delay."""
    parts = [_read(mission, path, log, reading, parameters) for log, path in enumerate(paths)]
    return joined(parts).delayed(mission.model.delay_steps)


def _read(
    mission: Mission, path: Path, log: int, reading: Reading, given: Mapping[str, float]
) -> Transitions:
    used = set().union(*mission.model.dynamics.signals.values())
    drawn = [name for name in mission.parameter_names if name not in given]
    needed = [*mission.state_names, *mission.input_names, *(n for n in drawn if n in used)]
    trace = read_flown(mission, path, needed, drawn, reading, horizon=0)  # no step spans a gap
    states, inputs = (
        np.column_stack([trace.held(name) for name in names])
        for names in (mission.state_names, mission.input_names)
    )
    rows = np.flatnonzero(np.all([trace.recorded(name) for name in mission.state_names], axis=0))
    if not len(rows):
        raise TraceError(f"{path}: no row has all the states. Log them together.")
    times, dt = trace.times[rows], mission.dt
    after = np.searchsorted(times, times + dt).clip(1, len(times) - 1)
    after -= np.abs(times[after - 1] - times - dt) < np.abs(times[after] - times - dt)
    is_step = np.abs(times[after] - times - dt) <= dt * _JITTER
    if not is_step.any():
        raise TraceError(
            f"{path}: no two rows are the mission's {dt:g} s apart; they usually come every "
            f"{trace.dt:g} s. Log at the rate of control, or pass --dt."
        )
    begin, end = rows[is_step], rows[after[is_step]]
    first, last = (begin, end - 1) if reading.input_row == "before" else (begin + 1, end)
    changes = np.append(0, np.diff(inputs, axis=0).any(axis=1).cumsum())
    low, high = mission.model.inputs.T
    slack = (high - low) * _ROUNDING
    is_outside = out_of_bounds(mission, states).sum(axis=1) > 0
    is_beyond = (inputs[first] < low - slack) | (inputs[first] > high + slack)
    input_flaws = {
        "the input changes within the step": changes[first] != changes[last],
        "an input is outside its range": is_beyond.any(axis=1),
    }
    is_astray = is_outside[begin] | is_outside[end]
    flaws = input_flaws | {"a state is outside its bounds": is_astray}
    is_late = ~is_step & (times + dt <= times[-1])
    for why, flawed in {f"no row comes {dt:g} s later": is_late, **flaws}.items():
        if flawed.any():
            notify(f"{path}: {flawed.sum():,} steps are left out, as {why}.")
    parameters = np.tile(drawn_parameters(mission, trace, given), (len(begin), 1))
    logs, starts = np.full(len(begin), log), trace.times[begin]
    sent = np.where(np.any([*input_flaws.values()], axis=0)[:, None], np.nan, inputs[first])
    commands = _history(sent, begin, end, max(LONGEST_DELAY, mission.model.delay_steps))
    steps = Transitions(logs, starts, states[begin], sent, parameters, states[end], commands)
    return steps[~is_astray]


def _history(sent: Array, begin: Array, end: Array, count: int) -> Array:
    """Each step's inputs, then those of the `count` steps that led to it, by their rows."""
    ending_at = np.full(end.max() + 1, -1)
    ending_at[end] = np.arange(len(end))
    previous, commands = ending_at[begin], [sent]
    for _ in range(count):
        commands.append(np.where(previous[:, None] < 0, np.nan, commands[-1][previous]))
    return np.stack(commands, axis=1)
