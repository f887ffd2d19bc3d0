"""Judging a log against a mission."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..compiled import Array
from ..errors import TraceError
from ..files.degrees import Angles, under_waves
from ..files.given import check_parameters
from ..files.sources import Log
from ..files.text import notify
from ..files.trace import Reading, Trace, read_trace
from ..logic import formula as stl
from ..logic.expression import Signal
from ..logic.program import FALSE, OPEN
from ..logic.quantitative import root_robustness
from ..logic.stamped import Samples, StampedMonitor, Timeline
from ..mission import Mission
from ..systems.actions import actions_of
from ..systems.motion import BOUNDS_TOLERANCE
from .episodes import ONLY
from .recorded import WORDS, Judgement, Report, judge_rows, judge_table, tidy, with_parts
from .taken import TakenEpisodes

_ON_STEP = 0.02  # of a step: the most that rounding may move a stamp off a window's edge


@dataclass
class Flight:
    """What a mission's predicates read, with a row for each instant."""

    times: Array
    states: Array
    inputs: Array  # those that led to each state
    parameters: Array


def judge_mission(
    mission: Mission,
    log: Log,
    reading: Reading,
    parameters: Mapping[str, float],
    semantics: str = "exact",
    complete: bool = False,
) -> Report:
    """The environment's verdict on a log. With `complete`, windows are cut at its end."""
    read = mission.task.signals_of(mission.formula)
    drawn = [name for name in mission.parameter_names if name not in parameters]
    names = [*mission.state_names, *mission.input_names, *drawn]
    needed = [name for name in names if name in read]
    unread = [name for name in names if name not in mission.input_names or name in reading.columns]
    horizon = math.inf if mission.task.is_endless else mission.horizon
    trace, flown = read_flown(mission, log, needed, unread, reading, horizon), mission
    absent = [name for name in mission.state_names if name not in trace.signals]
    if ours := [name for name in absent if name in mission.model.dynamics.states]:
        notify(f"The trace has no {', '.join(ours)}, so no bound on that is checked.")
    if mission.task.is_endless:  # its rules stay open past the last row
        mission = mission.until(max(mission.steps, math.ceil(trace.times[-1] / mission.dt) + 1))
    values = drawn_parameters(mission, trace, parameters)
    is_full = all(trace.recorded(n).all() for n in mission.state_names if n not in absent)
    if trace.is_even and is_full and math.isclose(trace.dt, mission.dt, rel_tol=1e-9):
        if complete:
            last = max(len(trace.times) - 1, 1)
            if mission.task.is_endless:
                mission = flown = mission.until(last)
            else:
                mission = flown = Mission(mission, horizon=min(last * mission.dt, mission.horizon))
        flight = flight_at(mission, trace, trace.times[: mission.steps + 1], values, reading)
        flight.times = np.arange(len(flight.times)) * mission.dt
        depths = _depths(mission, flight)
        is_whole = not absent and all(name in trace.signals for name in drawn)
        may_be_lost = is_whole and len(flight.times) <= flown.steps
        whole = _judge_steps(mission, flight, depths, semantics, flown if may_be_lost else None)
    else:
        instants, end = _every_instant(mission, trace, complete)
        flight = flight_at(mission, trace, instants, values, reading)
        depths = _depths(mission, flight)
        slack = min(trace.timeline.slack, mission.dt * _ON_STEP)
        whole = _judge_instants(mission, flight, depths, semantics, slack, end)
    columns = dict(zip(mission.state_names, flight.states.T, strict=True))
    columns |= dict(zip(mission.input_names, flight.inputs.T, strict=True))
    signals = {name: column for name, column in columns.items() if name in trace.signals}
    margins = dict(zip(map(str, mission.task.predicates), depths.T, strict=False))
    return Report(whole, mission.dt, len(trace.times), flight.times, signals, margins)


def read_flown(
    mission: Mission,
    log: Log,
    needed: list[str],
    optional: list[str],
    reading: Reading,
    horizon: float,
) -> Trace:
    """A log of a mission's states, inputs and parameters. A gap after `horizon` does no harm."""
    return read_trace(
        log,
        needed,
        optional,
        reading,
        inputs=mission.input_names,
        constants=mission.parameter_names,
        angles=_angles_of(mission),
        dt=mission.dt,
        reach=math.inf if mission.task.is_endless else mission.horizon,
        horizon=horizon,
    )


def _angles_of(mission: Mission) -> Angles:
    """Angles and their plain rates are in radians. A range of over a turn speaks for degrees."""
    model, equations = mission.model, mission.model.dynamics.equations
    sure = {mission.state_names[axis] for axis in model.angles} | under_waves(equations.values())
    for _ in range(2):  # speeds, and then accelerations
        sure |= {rate.name for name in sure if isinstance(rate := equations.get(name), Signal)}
    names = mission.state_names + mission.input_names
    spans = np.vstack([model.bounds, model.inputs])
    sizes = np.abs(spans).max(axis=1)
    is_plain = [not sure and math.tau < size < math.inf for size in sizes]
    return Angles(sure, [name for name, own in zip(names, is_plain, strict=True) if not own])


def drawn_parameters(mission: Mission, trace: Trace, given: Mapping[str, float]) -> Array:
    """Each from `given`, or else from its column, or else the middle of its range."""
    found = dict(given)
    for name in mission.parameter_names:
        if name not in given and name in trace.signals:
            column = trace.held(name)
            if np.ptp(column):
                raise TraceError(
                    f"{trace.path}: the parameter {name} changes, from {column.min():g} to "
                    f"{column.max():g}. Log one episode, or pass --parameter {name}=VALUE."
                )
            found[name] = column[0]
    values = check_parameters(mission.model, found)
    return np.where(np.isnan(values), mission.model.parameters.mean(axis=1), values)


def flight_at(
    mission: Mission, trace: Trace, times: Array, parameters: Array, reading: Reading
) -> Flight:
    """States are interpolated between rows, unless they are a map's. Inputs are held."""
    states = np.tile(np.clip(0.0, *mission.model.bounds.T), (len(times), 1))
    inputs = np.tile(mission.model.idle, (len(times), 1))
    for axis, name in enumerate(mission.state_names):
        if name in trace.signals:
            stamps, values = trace.own(name)
            before = np.maximum(np.searchsorted(stamps, times, "right") - 1, 0)
            states[:, axis] = values[before]
            if not any(axis in r.states and r.system.is_discrete for r in mission.model.robots):
                smooth = np.unwrap(values) if axis in mission.model.angles else values
                states[:, axis] += np.interp(times, stamps, smooth) - smooth[before]
    for axis, name in enumerate(mission.input_names):
        if name in trace.signals:
            stamps, values = trace.own(name)
            sent = times[1:]  # a log has the inputs as they were commanded
            if mission.model.delay_steps:
                sent = sent - (mission.model.delay_steps + _ON_STEP) * mission.dt
            rows = np.searchsorted(stamps, sent) - (reading.input_row == "before")
            rows[sent <= times[0]] = -1
            inputs[1:, axis] = np.where(rows < 0, inputs[0, axis], values.take(rows, mode="clip"))
    return Flight(times, states, inputs, parameters)


def _depths(mission: Mission, flight: Flight) -> Array:
    depths = mission.task.depths(flight.states, flight.inputs, flight.times, flight.parameters)
    for row, predicate in np.argwhere(np.isnan(depths[:, : mission.task.watched]))[:1]:
        when = flight.times[row]
        raise TraceError(f"{mission.task.predicates[predicate]} is undefined at t = {when:g} s.")
    return np.ascontiguousarray(depths[:, : mission.task.watched])


def _judge_steps(
    mission: Mission, flight: Flight, depths: Array, semantics: str, flown: Mission | None
) -> Judgement:
    """For a log with a row at each of the mission's steps. `flown` is replayed, if given."""

    def judge(part: stl.Formula) -> Judgement:
        program = mission.task.compile(part, semantics)
        return judge_table(part, program, depths, root_robustness(program, depths))

    whole = with_parts(mission.formula, judge)
    _check_bounds(mission, flight, whole)
    # A real robot may outrun its model, so looking ahead only settles a trace that stops short.
    if flown and whole.decided_at is None and (reason := _lost(flown, flight, semantics)):
        whole.verdict, whole.decided_at, whole.reason = WORDS[FALSE], tidy(flight.times[-1]), reason
    if whole.decided_at is not None:
        whole.robustness = root_robustness(mission.task.compile(mission.formula, semantics), depths)
    return whole


def _lost(mission: Mission, flight: Flight, semantics: str) -> str | None:
    """Why the environment would give the episode up at the last row, if it would."""
    episodes = TakenEpisodes(1, mission, semantics=semantics)
    episodes.restart(0, flight.states[0], flight.parameters)
    for state, inputs in zip(flight.states[1:], flight.inputs[1:], strict=True):
        if episodes.records["verdict"][0] != OPEN:
            return None
        episodes.actions[0] = actions_of(mission.model.inputs, inputs)
        episodes.take(0, state)
    return episodes.reasons(ONLY)[0] if episodes.records["verdict"][0] == FALSE else None


def _every_instant(mission: Mission, trace: Trace, complete: bool) -> tuple[Array, float]:
    """The log's rows and the mission's steps together, and the time at which windows are cut."""
    rows, slack, end = trace.times, trace.timeline.slack, mission.horizon
    if mission.steps >= stl.horizon_steps(mission.formula, mission.dt):
        # A window may end between two steps, and hold rows after the last of them.
        end = max(end, min(stl.reach(mission.formula), rows[-1]))
    end = min(end, rows[-1]) if complete else end
    steps = np.append(np.arange(mission.steps + 1) * mission.dt, end)
    steps = steps[steps <= min(end, rows[-1])]
    nearest = rows.take(np.searchsorted(rows, steps - slack), mode="clip")
    added = np.unique(steps[np.abs(nearest - steps) > slack].round(12))
    is_map = all(robot.system.is_discrete for robot in mission.model.own_robots)
    how = "held" if is_map else "found by linear interpolation"
    text = f"rows are not the mission's {mission.dt:g} s apart, so each is judged at its own stamp."
    if len(added):
        text += f" At {len(added)} steps with no row, states are {how}."
    notify(f"{trace.path}: {text}")
    return np.union1d(rows[rows <= end + slack], added), end


def _judge_instants(
    mission: Mission, flight: Flight, depths: Array, semantics: str, slack: float, end: float
) -> Judgement:
    times, task = flight.times, mission.task

    def monitor_of(instants: Array) -> StampedMonitor:
        rows = np.minimum(np.arange(len(instants)), len(times) - 1)

        @functools.cache
        def samples(predicate: stl.Predicate) -> Samples:
            strict = isinstance(predicate, stl.Comparison) and stl.predicate_function(predicate)[1]
            return Samples(depths[rows, task.predicates.index(predicate)], rows >= 0, strict)

        return StampedMonitor(Timeline(instants, slack, slack), samples, end, task.regions)

    # The environment's robustness is that of the run with its last state held until the horizon.
    later = np.arange(mission.steps + 1) * mission.dt
    later = later[(later > times[-1] + slack) & (later <= end + slack)]
    monitor = monitor_of(times)
    held = monitor_of(np.append(times, later)) if len(later) else monitor

    def judge(part: stl.Formula) -> Judgement:
        normal = task.judged_form(part, semantics)
        judgement = judge_rows(part, normal, monitor, times)
        if judgement.robustness is not None:
            judgement.robustness = held.judge(normal).robustness
        return judgement

    whole = with_parts(mission.formula, judge)
    _check_bounds(mission, flight, whole)
    if whole.decided_at is not None:
        whole.robustness = held.judge(task.judged_form(mission.formula, semantics)).robustness
    return whole


def _check_bounds(mission: Mission, flight: Flight, whole: Judgement) -> None:
    """Leaving the bounds before the formula is decided violates the mission."""
    for row, axis in np.argwhere(out_of_bounds(mission, flight.states))[:1]:
        when = tidy(flight.times[row])
        if whole.decided_at is None or when <= whole.decided_at:
            (low, high), name = mission.model.bounds[axis], mission.state_names[axis]
            whole.verdict, whole.decided_at = WORDS[FALSE], when
            whole.reason = f"{name} left its bounds [{low:g}, {high:g}] at t = {when:.6g} s"


def out_of_bounds(mission: Mission, states: Array) -> Array:
    """For each row and each state, whether it is outside its bounds."""
    low, high = mission.model.bounds.T
    gaps = np.maximum(low - states, states - high)
    for axis in map(mission.state_names.index, mission.model.dynamics.angles):
        if (width := high[axis] - low[axis]) < math.inf:
            turn = np.angle(np.exp(1j * (states[:, axis] - low[axis] - width / 2)))
            gaps[:, axis] = np.abs(turn) - width / 2
    return gaps > BOUNDS_TOLERANCE
