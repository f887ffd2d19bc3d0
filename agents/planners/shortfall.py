"""How far a path falls short of the formula, and the obligations that it comes nearest to meeting.

Shortfall is like robustness with sums for minima, so that mending any one part counts. It is
nearly 0 where the formula holds, and there prefers what holds with room to spare.
"""

import math
import zlib
from typing import NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, kernel, scratch
from stlt_gym.logic import program as table
from stlt_gym.logic.program import NodeRecord
from stlt_gym.logic.verdict import value_at
from stlt_gym.records import Record
from stlt_gym.systems.motion import depth_of, is_deeper, new_vector, set_point, to_input
from stlt_gym.systems.world import SETS, World

from ..checker.clauses import Specification
from ..checker.steps import EVERYONE
from ..checker.witness import Terms

MET = 0.02  # a shortfall below this is none
LOST = 100.0  # of what the past has settled, or what is undefined
MISS = 0.25  # of a clause that only just fails; one that is far off has 1
_GRAZE = 1e-7  # of one that only just holds; small enough that sums of many stay below MET
_SATURATION = 6.0  # a long lapse weighs about the root of its length over this
_LATE = 1.3  # a random time is drawn from so many windows, so the last instant is a frequent one
_TIE = 1e-9
_SETTLED = 2.0**17  # more than any sum of open misses, and small enough to keep their digits
_RAMP = 4  # steps over which a floor takes effect, since the present state may be below it


class Outline(Record):
    """What the planners know about each clause."""

    scale: float  # a typical size of its depth
    slope: float  # its depth's change over a unit of distance, near its edge
    comfort: float  # a depth that is room to spare
    floor: float  # the least depth that a plan should have
    first: int  # the samples at which the formula can ask for it
    last: int
    robots: int  # a bit for each robot that it reads
    robot: int  # the first of them


class Dice(Record):
    """Any number from 1 on."""

    state: int


_MODULUS = 2**31 - 1

_new_clauses = scratch(max(SETS, limits.FORMULA_NODES) + 1, np.int64)


class Ledger(NamedTuple):
    """The formula, the past, and working space."""

    nodes: Array
    past: Array
    outlines: Array
    misses: Array  # by clause and sample
    totals: Array  # by sample
    table: Array  # by instance, and a spare row
    marks: Array  # by instance: whether it is asked for. All are false between calls.
    dice: Array


def new_ledger(specification: Specification, past: Array, outlines: Array, seed: int) -> Ledger:
    program, dice = specification.program, np.zeros(1, Dice.dtype)
    dice["state"] = 1 + zlib.crc32(b"%d" % seed) % (_MODULUS - 1)
    misses = np.zeros((len(outlines), specification.terms["steps"][0] + 1))
    tables = np.zeros((2, program.rows + 1)), np.zeros(program.rows, bool)
    return Ledger(program.nodes, past, outlines, misses, np.zeros(misses.shape[1]), *tables, dice)


@inline_kernel
def draw(dice: Dice) -> float:
    """A number in (0, 1), by Lehmer's generator. Plans repeat, and no thread shares it."""
    dice.state = dice.state * 48271 % _MODULUS
    return dice.state / _MODULUS


@inner_kernel
def measure_misses(
    world: World,
    terms: Terms,
    ledger: Ledger,
    states: Array,
    actions: Array,
    step: int,
    since: int,
    until: int,
    robots: int,
) -> None:
    """Fill in the misses of the clauses that read these robots, for these samples."""
    inputs, misses, clauses, count = new_vector(), ledger.misses, _new_clauses(), 0
    for position in range(terms.count):
        clauses[count], count = position, count + (ledger.outlines[position].robots & robots != 0)
    for sample in range(since, until + 1):
        now = np.uint64(sample)
        is_same = sample > max(since, step + _RAMP) and not world.is_timed
        if is_same:
            for axis in range(world.states):
                is_same &= states[now, axis] == states[now - np.uint64(1), axis]
        for index in range(world.inputs):
            value = to_input(world, index, actions[np.uint64(max(sample - 1, step)), index])
            is_same, inputs[index] = is_same and inputs[index] == value, value
        if not is_same:
            set_point(world, states[now], inputs, sample * world.dt)
        for position in clauses[:count]:
            clause = np.uint64(position)
            outline = ledger.outlines[clause]
            if not outline.first <= sample <= outline.last:
                continue
            if is_same and sample > outline.first:
                misses[clause, now] = misses[clause, now - np.uint64(1)]
                continue
            floor = outline.floor * min(max(sample - step - 1, 0) / _RAMP, 1.0)
            depth = outline.comfort
            if not is_deeper(world, position, terms.margin + floor + depth):
                depth = depth_of(world, position) - terms.margin - floor
            if depth >= 0:
                misses[clause, now] = _GRAZE * max(1 - depth / outline.comfort, 0.0)
            else:
                far = depth / (depth - outline.scale)
                misses[clause, now] = MISS + (1 - MISS) * far if far == far else LOST


@inner_kernel
def fill_shortfall(terms: Terms, ledger: Ledger, step: int) -> float:
    """The shortfall of every instance, from the misses and the past. Returns the root's.

    A set is a conjunction of clauses. It is taken whole, and its parts have no rows of their own.
    """
    nodes, values, index = ledger.nodes, ledger.table[0], len(ledger.nodes) - 1
    while index >= 0:
        if nodes[index].is_set:
            _fill_set(terms, ledger, index, step)
        index = (nodes[index].begin if nodes[index].is_set else index) - 1
    for node in nodes:
        own = values[node.offset + node.first : node.offset + node.last + 1]
        if node.is_set:
            continue
        if node.kind == table.WINDOW:
            child = nodes[node.left]
            begin = min(node.first + node.low, child.last + 1)
            operand = values[child.offset + begin : child.offset + child.last + 1]
            if node.decisive == table.TRUE:
                _least(operand, node.high - node.low + 1, own, ledger.table[1])
            else:
                _total(operand, node.high - node.low + 1, own, ledger.table[1])
        elif len(own):
            left = values[nodes[node.left].offset + node.first :]
            right = values[nodes[node.right].offset + node.first :]
            _combine(node, left, right, own)
    return values[nodes[len(nodes) - 1].offset]


@inline_kernel
def _fill_set(terms: Terms, ledger: Ledger, index: int, step: int) -> None:
    node, totals, shift = ledger.nodes[index], ledger.totals, terms.stride - 1
    first, last = node.first >> shift, min((node.last + shift) >> shift, terms.steps)
    for sample in range(first, last + 1):
        totals[np.uint64(sample)] = 0.0
    for part in ledger.nodes[node.begin : index + 1]:
        if part.kind == table.LEAF:
            misses = ledger.misses[part.predicate]
            for sample in range(first, last + 1):
                totals[np.uint64(sample)] += misses[np.uint64(sample)]
    for instant in range(node.first, node.last + 1):
        before, after = np.uint64(instant >> shift), np.uint64((instant + shift) >> shift)
        value, verdict = max(totals[before], totals[after]), value_at(node, ledger.past, instant)
        if instant <= terms.stride * step or verdict == table.FALSE:
            value = 0.0 if verdict == table.TRUE else LOST
        ledger.table[0, np.uint64(node.offset + instant)] = min(value, LOST)


@inline_kernel
def _combine(node: NodeRecord, left: Array, right: Array, own: Array) -> None:
    exists = node.decisive == table.TRUE
    if node.kind == table.PAIR:
        for i in range(len(own)):
            own[i] = min(left[i], right[i]) if exists else min(left[i] + right[i], LOST)
        return
    later = LOST if exists else 0.0
    for position in range(len(own) - 1, -1, -1):
        at = np.uint64(position)
        later = left[at] + min(right[at], later) if exists else min(left[at], right[at] + later)
        own[at] = later = min(later, LOST)


@inline_kernel
def _least(operand: Array, width: int, own: Array, tails: Array) -> None:
    """A sliding minimum: a window is the tail of one block and the head of the next."""
    for block in range(0, len(own), width):
        stop, best = min(block + width, len(own)), LOST
        for i in range(max(min(block + width, len(operand)), stop) - 1, block - 1, -1):
            best = min(best, operand[np.uint64(i)]) if i < len(operand) else best
            tails[np.uint64(i)] = best
        best = LOST
        for i in range(block, stop):
            own[np.uint64(i)] = min(tails[np.uint64(i)], best)
            best = min(best, operand[np.uint64(i + width)]) if i + width < len(operand) else best


@inline_kernel
def _total(operand: Array, width: int, own: Array, sums: Array) -> None:
    """A sliding sum that grows like its root, so that a short lapse still weighs."""
    total = sums[0] = 0.0
    for i in range(len(operand)):
        total += operand[i] if operand[i] < LOST else _SETTLED
        sums[np.uint64(i + 1)] = total
    for i in range(len(own)):
        total = (
            sums[np.uint64(min(i + width, len(operand)))] - sums[np.uint64(min(i, len(operand)))]
        )
        own[i] = (
            LOST if total >= _SETTLED else min(total / math.sqrt(1 + _SATURATION * total), LOST / 2)
        )


@inner_kernel
def choose_obligations(
    terms: Terms, ledger: Ledger, step: int, whim: float, obligations: Array
) -> int:
    """From the root down, pick the instants and sides with the least shortfall; of equals the last.

    Where none is met, a choice is random with probability `whim`. Returns the last sample needed.
    """
    nodes, marks, now = ledger.nodes, ledger.marks, terms.stride * step
    coming, clauses = obligations[now + 1 :].reshape(obligations[now + 1 :].size), _new_clauses()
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
                covered = _mark(
                    marks, nodes[node.goal], max(low, covered + 1), min(high, chosen - 1)
                )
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
            if (
                when <= now
                and value + held < MET
                and value_at(goal, ledger.past, when) == table.TRUE
            ):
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
