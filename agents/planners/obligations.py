"""Choosing the obligations that a path comes nearest to meeting, by its shortfall."""

import math

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel
from stlt_gym.logic import program as table
from stlt_gym.logic.program import NodeRecord
from stlt_gym.logic.verdict import value_at

from ..checker.steps import EVERYONE
from ..checker.witness import Terms
from .shortfall import LOST, MET, Ledger, draw, fill_shortfall, measure_misses, new_clauses

_LATE = 1.3  # a random time is drawn from so many windows, so the last instant is a frequent one
_TIE = 1e-9


@inner_kernel
def choose_obligations(
    terms: Terms, ledger: Ledger, step: int, whim: float, obligations: Array
) -> int:
    """From the root down, pick the instants and sides with the least shortfall; of equals the last.

    Where none is met, a choice is random with probability `whim`. Returns the last sample needed.
    """
    nodes, marks, now = ledger.nodes, ledger.marks, terms.stride * step
    coming, clauses = obligations[now + 1 :].reshape(obligations[now + 1 :].size), new_clauses()
    for position in range(len(coming)):
        coming[position] = False
    marks[nodes[len(nodes) - 1].offset], last, above = True, now + 1, len(nodes)
    for index in range(len(nodes) - 1, -1, -1):
        node, chosen, covered, count = nodes[index], -1, -1, 0
        if node.role == table.HIDDEN or index >= above:
            continue
        above = node.begin if node.is_set else index  # the parts of a set are left out
        for part in nodes[above : index + 1]:
            clauses[count], count = part.predicate, count + (part.kind == table.LEAF)
        for instant in range(node.first, node.last + 1):
            row = np.uint64(node.offset + instant)
            is_asked, marks[row] = marks[row], False
            if not is_asked or value_at(node, ledger.past, instant) != table.OPEN:
                continue
            low, high = instant + node.low, instant + node.high
            if node.is_set:
                for clause in clauses[:count]:
                    obligations[np.uint64(instant), np.uint64(clause)] = True
                last = max(last, instant)
            elif node.role == table.AND:
                marks[nodes[node.left].offset + instant] = True
                marks[nodes[node.right].offset + instant] = True
            elif node.role == table.OR:
                chosen = _choose_side(ledger, node, instant, chosen, whim)
                marks[nodes[chosen].offset + instant] = True
            elif node.role == table.ALWAYS:
                covered = _mark(marks, nodes[node.goal], max(low, covered + 1), high)
            elif node.role == table.RELEASE:
                if chosen < instant:
                    chosen = _choose_release(ledger, node, instant, whim)
                    _mark(marks, nodes[node.hold], chosen, chosen if chosen <= high else -1)
                until = min(high, chosen - 1)
                covered = _mark(marks, nodes[node.goal], max(low, covered + 1), until)
                chosen = chosen if chosen <= high else -1
            elif chosen < low:
                chosen = _choose_instant(ledger, node, instant, now, whim)
                _mark(marks, nodes[node.goal], chosen, chosen)
                if node.role == table.UNTIL:
                    _mark(marks, nodes[node.hold], instant, chosen)
    return (last + terms.stride - 1) // terms.stride


@inline_kernel
def _mark(marks: Array, node: NodeRecord, low: int, high: int) -> int:
    for instant in range(max(low, node.first), min(high, node.last) + 1):
        marks[np.uint64(node.offset + instant)] = True
    return max(high, low - 1)


@inline_kernel
def _choose_side(ledger: Ledger, node: NodeRecord, instant: int, previous: int, whim: float) -> int:
    values = ledger.table[0]
    left = values[ledger.nodes[node.left].offset + instant]
    right = values[ledger.nodes[node.right].offset + instant]
    if whim and min(left, right) >= MET and max(left, right) < LOST:
        if previous >= 0 and values[node.offset + instant - 1] >= MET:
            return previous
        if draw(ledger.dice[0]) < whim:
            return node.left if draw(ledger.dice[0]) < 0.5 else node.right
    if previous >= 0 and abs(left - right) <= _TIE:
        return previous
    return node.left if left <= right else node.right


@inner_kernel
def _choose_instant(ledger: Ledger, node: NodeRecord, instant: int, now: int, whim: float) -> int:
    """When an F or an until is to be met. What the past has met already comes first."""
    goal, values = ledger.nodes[node.goal], ledger.table[0]
    low, high = instant + node.low, min(instant + node.high, goal.last)
    best, least, held, latest = low, math.inf, 0.0, low
    for when in range(instant if node.role == table.UNTIL else low, high + 1):
        if node.role == table.UNTIL:
            held += values[ledger.nodes[node.hold].offset + when]
        if when >= low:
            value = values[np.uint64(goal.offset + when)]
            may_be_met = when <= now and value + held < MET
            if may_be_met and value_at(goal, ledger.past, when) == table.TRUE:
                return when
            latest = when if value < LOST else latest
            if value + held <= least + _TIE:
                best, least = when, min(value + held, least)
    if least >= MET and draw(ledger.dice[0]) < whim:
        low = min(max(low, now + 1), latest)
        return min(low + int(_LATE * draw(ledger.dice[0]) * (latest - low + 1)), latest)
    return best


@inner_kernel
def _choose_release(ledger: Ledger, node: NodeRecord, instant: int, whim: float) -> int:
    """When the left side lifts the right one; past the window if it never does."""
    goal, hold, values = ledger.nodes[node.goal], ledger.nodes[node.hold], ledger.table[0]
    high = min(instant + node.high, hold.last)
    best, least, held = instant, math.inf, 0.0
    for when in range(instant, high + 1):
        if values[hold.offset + when] + held <= least + _TIE:
            best, least = when, min(values[hold.offset + when] + held, least)
        held += values[goal.offset + when] if instant + node.low <= when <= goal.last else 0.0
    if min(least, held) >= MET and draw(ledger.dice[0]) < whim:
        return instant + int(_LATE * draw(ledger.dice[0]) * (high - instant + 1))
    return instant + node.high + 1 if held <= least + _TIE else best


@kernel
def reconsider(
    worlds: Array,
    terms: Array,
    ledger: Ledger,
    states: Array,
    actions: Array,
    obligations: Array,
    step: int,
    whim: float,
) -> int:
    """Choose a path's obligations anew. Returns the last sample needed."""
    last = terms[0].steps
    measure_misses(worlds[0], terms[0], ledger, states, actions, step, step, last, EVERYONE)
    fill_shortfall(terms[0], ledger, step)
    return choose_obligations(terms[0], ledger, step, whim, obligations)
