"""The incremental three-valued monitor.

Each instance is decided once, and only then wakes its parents, so a sample costs a constant
amount of work on average, however long the windows are. Neighbours that are decided together
travel as one stretch. All state is one int32 table, `cells`.
"""

from typing import Any

import numpy as np

from ..compiled import Array, inline_kernel, kernel, prefetch
from .program import CHAIN, CONSTANT, FALSE, LEAF, OPEN, PAIR, TRUE, WINDOW, NodeRecord, Program

# An instance's row. JUMP is 0 while it is open; then its sign is the value, and its size leads
# towards the next open instance. RUN is the length of the run of like values that it ends.
JUMP, RUN = range(2)
# The table's second half is working space: each node's log of stretches that it has just decided.
FROM, TO = range(2)
# A node's own row: its log's length, and what that was when `propagate` last emptied it.
LOGGED, FRESH = range(2)
_ROWS_IN_LINE = 8  # of the processor's cache


def new_cells(program: Program) -> Array:
    """The monitor before any sample."""
    cells = np.zeros((2 * program.rows, 2), np.int32)
    _decide_what_needs_no_sample(program.nodes, cells)
    return cells


@kernel
def _decide_what_needs_no_sample(nodes: Array, cells: Array) -> None:
    for index in range(len(nodes)):
        node = nodes[index]
        if node.kind == CONSTANT:
            decide(node, index, cells, node.first, node.last, node.decisive)
        elif node.kind == WINDOW:  # windows that open after the end
            beyond = nodes[node.left].end - node.low + 1
            decide(node, index, cells, beyond, node.last, -node.decisive)
    propagate(nodes, cells)


@inline_kernel
def copy_cells(source: Array, target: Array) -> None:
    """Copy a monitor that has propagated all that it knows."""
    flat_source, flat_target = source.reshape(source.size), target.reshape(target.size)
    for position in range(source.size // 2):
        flat_target[position] = flat_source[position]


@inline_kernel
def fetch_ahead(nodes: Array, cells: Array, instant: int) -> None:
    """Start loading the rows that a sample will touch. Each node's lie far from the others'."""
    for row in range(0, len(nodes) + _ROWS_IN_LINE - 1, _ROWS_IN_LINE):
        prefetch(cells, 2 * row)
        prefetch(cells, 2 * (len(cells) // 2 + row))
    for index in range(len(nodes)):
        node = nodes[index]
        prefetch(cells, 2 * (node.offset + min(max(instant, node.first), node.last)))


@inline_kernel
def _at(row: int, column: int) -> tuple[Any, int]:
    """An index that numba need not check for being negative."""
    return np.uint64(row), column


@inline_kernel
def value_at(node: NodeRecord, cells: Array, instant: int) -> int:
    """TRUE, FALSE or OPEN; OPEN too outside the node's range."""
    if node.first <= instant <= node.last:
        jump = cells[_at(node.offset + instant, JUMP)]
        return int(jump > 0) - int(jump < 0)
    return OPEN


@inline_kernel
def holds(node: NodeRecord, depth: float) -> bool:
    """Whether a leaf is true, given its predicate's value with the leaf's sign applied."""
    return depth > 0 if node.strict else depth >= 0


@inline_kernel
def next_open(node: NodeRecord, cells: Array, instant: int) -> int:
    """The first open instance from this one on, or `last + 1`."""
    row: Any = node.offset + min(max(instant, node.first), node.last + 1)
    jump = np.int64(cells[_at(row, JUMP)])
    while jump:
        # Lengthen the jump for next time, as union-find does.
        length = abs(jump) + abs(cells[_at(row + abs(jump), JUMP)])
        cells[_at(row, JUMP)] = length if jump > 0 else -length
        row += length
        jump = np.int64(cells[_at(row, JUMP)])
    return row - node.offset


@inline_kernel
def _entry(node: NodeRecord, index: int, cells: Array, position: int) -> int:
    """The row of a log's entry. Most logs get only one, so the first ones lie side by side."""
    return len(cells) // 2 + (node.offset + node.first + position if position else index)


@inline_kernel
def decide(node: NodeRecord, index: int, cells: Array, low: int, high: int, value: int) -> None:
    """Settle every open instance from `low` to `high`."""
    offset, low, high = node.offset, max(low, node.first), min(high, node.last)
    while low <= high:
        if cells[_at(offset + low, JUMP)]:
            low = next_open(node, cells, low)
            continue
        stop = low + 1
        while stop <= high and not cells[_at(offset + stop, JUMP)]:
            stop += 1
        for instant in range(low, stop):
            cells[_at(offset + instant, JUMP)] = value * (stop - instant)
        entry = _entry(node, index, cells, cells[_at(index, LOGGED)])
        cells[_at(entry, FROM)], cells[_at(entry, TO)] = low, stop - 1
        cells[_at(index, LOGGED)] += 1
        low = stop


@inline_kernel
def logged(node: NodeRecord, index: int, cells: Array, position: int) -> tuple[Any, Any, int]:
    """The stretch that was decided in this position, and its value."""
    entry = _entry(node, index, cells, position)
    low, high = np.int64(cells[_at(entry, FROM)]), np.int64(cells[_at(entry, TO)])
    return low, high, TRUE if cells[_at(node.offset + int(low), JUMP)] > 0 else FALSE


@kernel
def observe(nodes: Array, cells: Array, values: Array, instant: int) -> int:
    """Take in one sample's predicate values. Returns the verdict."""
    for index in range(len(nodes)):
        node = nodes[index]
        if node.kind == LEAF and node.first <= instant <= node.last:
            is_true = holds(node, node.sign * values[np.uint64(node.predicate)])
            decide(node, index, cells, instant, instant, TRUE if is_true else FALSE)
    return propagate(nodes, cells)


@kernel
def replay(nodes: Array, cells: Array, values: Array) -> tuple[int, int]:
    """Take in samples from time 0 until there is a verdict. Returns it, and the last one taken."""
    verdict, instant = OPEN, -1
    while verdict == OPEN and instant + 1 < len(values):
        instant += 1
        verdict = observe(nodes, cells, values[instant], instant)
    return verdict, instant


@kernel
def propagate(nodes: Array, cells: Array) -> int:
    """Pass all newly decided instances up the formula. Returns the verdict."""
    for index in range(len(nodes)):
        node = nodes[index]
        if node.kind < PAIR:
            continue
        for side in range(1 if node.kind == WINDOW else 2):
            operand = np.uint64(node.right if side else node.left)
            child = nodes[operand]
            for position in range(cells[operand, LOGGED]):
                low, high, value = logged(child, node.right if side else node.left, cells, position)
                if node.kind == WINDOW:
                    _wake_window(node, index, child, cells, low, high, value)
                elif node.kind == CHAIN:
                    _wake_chain(node, index, nodes, cells, low, high)
                else:
                    other = nodes[np.uint64(node.left if side else node.right)]
                    _wake_pair(node, index, other, cells, low, high, value)
    for index in range(len(nodes)):
        cells[index, FRESH], cells[index, LOGGED] = cells[index, LOGGED], 0
    return value_at(nodes[len(nodes) - 1], cells, 0)


@inline_kernel
def _wake_pair(
    node: NodeRecord, index: int, other: NodeRecord, cells: Array, low: int, high: int, value: int
) -> None:
    """A decisive value settles the node; the other kind only where both operands have it."""
    low, high, offset = max(low, node.first), min(high, node.last), other.offset
    while low <= high:
        stop = high + 1 if value == node.decisive else low
        while stop <= high and value * cells[_at(offset + stop, JUMP)] > 0:
            stop += 1
        decide(node, index, cells, low, stop - 1, value)
        low = stop + 1


@inline_kernel
def _wake_window(
    node: NodeRecord, index: int, child: NodeRecord, cells: Array, low: int, high: int, value: int
) -> None:
    earliest, latest = low - node.high, high - node.low
    if value != node.decisive:
        # Only a whole window of this value settles an instance, so join the neighbouring runs.
        # A child has one WINDOW parent at most, so their lengths can stay in its own rows.
        low -= cells[_at(child.offset + low - 1, RUN)] if low > child.first else 0
        high += cells[_at(child.offset + high + 1, RUN)]
        cells[_at(child.offset + low, RUN)] = cells[_at(child.offset + high, RUN)] = high - low + 1
        earliest = max(earliest, low - node.low)
        if high < child.end:
            latest = min(latest, high - node.high)
    decide(node, index, cells, earliest, latest, value)


@inline_kernel
def _wake_chain(
    node: NodeRecord, index: int, nodes: Array, cells: Array, low: int, high: int
) -> None:
    """p U q is p & (q | next(p U q)), so a decision runs back in time while it settles more."""
    sign, instant = node.decisive, min(high, node.last)
    hold, goal = nodes[np.uint64(node.left)], nodes[np.uint64(node.right)]
    following = FALSE if instant == node.end else sign * value_at(node, cells, instant + 1)
    pending, pending_to = OPEN, instant  # a stretch of equal decisions, not yet logged
    while True:
        fresh = OPEN
        if instant >= node.first:
            own = sign * value_at(node, cells, instant)
            if own == OPEN:
                either = max(sign * value_at(goal, cells, instant), following)
                own = fresh = min(sign * value_at(hold, cells, instant), either)
            following = own
        if fresh != pending:
            if pending != OPEN:
                decide(node, index, cells, instant + 1, pending_to, sign * pending)
            pending, pending_to = fresh, instant
        if fresh == OPEN and instant <= max(low, node.first):
            return
        instant -= 1
