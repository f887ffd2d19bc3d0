"""How far a path falls short of the formula.

Shortfall is like robustness with sums for minima, so that mending any one part counts. It is
nearly 0 where the formula holds, and there prefers what holds with room to spare.
"""

import math
import zlib
from typing import NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.logic import program as table
from stlt_gym.logic.program import NodeRecord
from stlt_gym.logic.verdict import value_at
from stlt_gym.records import Record
from stlt_gym.systems.motion import depth_of, is_deeper, new_vector, set_point, to_input
from stlt_gym.systems.world import SETS, World

from ..checker.clauses import Specification
from ..checker.witness import Terms

MET = 0.02  # a shortfall below this is none
LOST = 100.0  # of what the past has settled, or what is undefined
MISS = 0.25  # of a clause that only just fails; one that is far off has 1
_GRAZE = 1e-7  # of one that only just holds; small enough that sums of many stay below MET
_SATURATION = 6.0  # a long lapse weighs about the root of its length over this
_SETTLED = 2.0**17  # more than any sum of open misses, and small enough to keep their digits
RAMP = 4  # steps over which a floor takes effect, since the present state may be below it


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

new_clauses = scratch(max(SETS, limits.FORMULA_NODES) + 1, np.int64)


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
    inputs, misses, clauses, count = new_vector(), ledger.misses, new_clauses(), 0
    for position in range(terms.count):
        clauses[count], count = position, count + (ledger.outlines[position].robots & robots != 0)
    for sample in range(since, until + 1):
        now = np.uint64(sample)
        is_same = sample > max(since, step + RAMP) and not world.is_timed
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
            floor = outline.floor * min(max(sample - step - 1, 0) / RAMP, 1.0)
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
        begin, end = np.uint64(min(i, len(operand))), np.uint64(min(i + width, len(operand)))
        total = sums[end] - sums[begin]
        damped = min(total / math.sqrt(1 + _SATURATION * total), LOST / 2)
        own[i] = LOST if total >= _SETTLED else damped
