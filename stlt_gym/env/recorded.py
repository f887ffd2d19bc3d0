"""Judging a recorded trace, against a mission or a bare formula."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..compiled import Array
from ..errors import TraceError
from ..files.text import InputNotice
from ..files.trace import Trace
from ..logic import formula as stl
from ..logic.blame import blame, describe
from ..logic.monitor import predicate_values
from ..logic.program import FALSE, OPEN, TRUE, Program, compile_formula
from ..logic.quantitative import BEST, WORST, root_robustness
from ..logic.rewrite import positive_normal_form
from ..logic.verdict import new_cells, replay
from ..mission import Mission
from .episodes import ONLY, Episodes

_WORDS = {OPEN: "undecided", TRUE: "satisfied", FALSE: "violated"}


@dataclass
class Judgement:
    formula: str
    verdict: str
    robustness: float | None  # None while undecided
    bounds: tuple[float, float]  # on the robustness, over every way the trace could go on
    decided_at: float | None
    reason: str
    parts: list["Judgement"] = field(default_factory=list)


def judge_formula(
    formula: stl.Formula, trace: Trace, complete: bool = False
) -> tuple[Judgement, dict[str, Array]]:
    """With `complete`, windows are cut at the trace's end. Also returns each predicate's values."""
    predicates, last = stl.predicates_in(formula), trace.length - 1
    values = predicate_values(formula, trace.signals or {"": np.zeros(trace.length)}, trace.dt)

    def judge(part: stl.Formula) -> Judgement:
        normal = positive_normal_form(part)
        cut = compile_formula(normal, trace.dt, last, predicates=predicates)
        uncut = compile_formula(normal, trace.dt, capacity=last, predicates=predicates)
        return _judge(part, cut if complete else uncut, values, root_robustness(cut, values))

    return _with_parts(formula, judge), dict(zip(map(str, predicates), values.T, strict=True))


def judge_mission(
    mission: Mission, trace: Trace, semantics: str = "exact"
) -> tuple[Judgement, dict[str, Array]]:
    """The environment's verdict on these states. Also returns each predicate's values."""
    absent = [name for name in mission.state_names if name not in trace.signals]
    if absent:
        notice = f"The trace has no {', '.join(absent)}, so no bound on that is checked."
        warnings.warn(notice, InputNotice, stacklevel=2)
    inside = np.clip(0, *mission.bounds.T)
    columns = [
        trace.signals.get(name, np.full(trace.length, inside[axis]))
        for axis, name in enumerate(mission.state_names)
    ]
    states = np.column_stack(columns)[: mission.steps + 1]
    for name in sorted(mission.signals_of(mission.formula)):
        if name in mission.input_names + mission.parameter_names:
            raise TraceError(f"The formula reads {name}, and a trace gives only the states.")
    values = mission.depths(states, times=np.arange(len(states)) * mission.dt)[:, : mission.watched]
    for step, predicate in np.argwhere(np.isnan(values))[:1]:
        raise TraceError(
            f"{mission.predicates[predicate]} is undefined at t = {step * mission.dt:g} s."
        )

    def judge(part: stl.Formula) -> Judgement:
        program = mission.compile(part, semantics)
        return _judge(part, program, values, root_robustness(program, values))

    whole = _with_parts(mission.formula, judge)
    # A real robot may outrun its model, so looking ahead only settles a trace that stops short.
    for end_when_lost in (False, True)[: 1 if absent else 2]:
        episodes = _replayed(mission, states, semantics, end_when_lost)
        verdict, step = episodes.records[["verdict", "decided"]][0].tolist()
        if verdict != OPEN and (not end_when_lost or step == len(states) - 1):
            whole.verdict, whole.decided_at = _WORDS[verdict], _seconds(step, mission.dt)
            whole.reason = episodes.reasons(ONLY)[0]
            whole.robustness = root_robustness(episodes.program, values)
            break
    return whole, dict(zip(map(str, mission.predicates), values.T, strict=False))


def _replayed(mission: Mission, states: Array, semantics: str, end_when_lost: bool) -> Episodes:
    episodes = Episodes(1, mission, semantics=semantics, end_when_lost=end_when_lost)
    episodes.restart(0, states[0], mission.parameter_ranges.mean(axis=1))
    while episodes.records["verdict"][0] == OPEN and episodes.records["step"][0] < len(states) - 1:
        episodes.take(0, states[episodes.records["step"][0] + 1])
    return episodes


def _judge(formula: stl.Formula, program: Program, values: Array, robustness: float) -> Judgement:
    cells = new_cells(program)
    verdict, step = replay(program.nodes, cells, values)
    bounds = root_robustness(program, values, WORST), root_robustness(program, values, BEST)
    if verdict == OPEN:
        reason = f"the trace ends at t = {step * program.dt:.6g} s, before the verdict is known"
        return Judgement(str(formula), _WORDS[OPEN], None, bounds, None, reason)
    reason = describe(program, verdict, step, *blame(program.nodes, cells)[:2])
    return Judgement(
        str(formula), _WORDS[verdict], robustness, bounds, _seconds(step, program.dt), reason
    )


def _with_parts(formula: stl.Formula, judge: Callable[[stl.Formula], Judgement]) -> Judgement:
    whole = judge(formula)
    if isinstance(formula, stl.And | stl.Or | stl.Implies):
        whole.parts = [_with_parts(part, judge) for part in stl.children(formula)]
    return whole


def _seconds(step: int, dt: float) -> float:
    return float(f"{step * dt:.12g}")
