"""The incremental three-valued monitor.

Each instance is decided once, and only then wakes its parents, so a sample costs a constant
amount of work on average, however long the windows are. All state is one int32 table, `cells`.
"""

import numpy as np

from ..compiled import Array, Record, inline_kernel, kernel
from .program import CHAIN, CONSTANT, FALSE, LEAF, OPEN, PAIR, TRUE, WINDOW, Program

# An instance's row: its value; how far to jump towards the next open instance; the length of the
# run of like values that it ends; and one slot of the node's log of decided instances.
VALUE, SKIP, RUN, LOG = range(4)
# A node's own row: its log's length now, when its parents last read it, and the time before.
LOGGED, READ, READ_BEFORE = range(3)


def new_cells(program: Program) -> Array:
    """The monitor before any sample."""
    cells = np.zeros((program.rows, 4), np.int32)
    _decide_what_needs_no_sample(program.nodes, cells)
    return cells


@kernel
def _decide_what_needs_no_sample(nodes: Array, cells: Array) -> None:
    for index in range(len(nodes)):
        node = nodes[index]
        if node.kind == CONSTANT:
            decide_range(node, index, cells, node.first, node.last, node.decisive)
        elif node.kind == WINDOW:  # windows that open after the end
            beyond = nodes[node.left].end - node.low + 1
            decide_range(node, index, cells, beyond, node.last, -node.decisive)


@inline_kernel
def value_at(node: Record, cells: Array, instant: int) -> int:
    """TRUE, FALSE or OPEN; OPEN too outside the node's range."""
    if node.first <= instant <= node.last:
        return cells[np.uint64(node.offset + instant), VALUE]
    return OPEN


@inline_kernel
def holds(node: Record, depth: float) -> bool:
    """Whether a leaf is true, given its predicate's value with the leaf's sign applied."""
    return depth > 0 if node.strict else depth >= 0


@inline_kernel
def next_open(node: Record, cells: Array, instant: int) -> int:
    """The first open instance from this one on, or `last + 1`."""
    row = np.uint64(node.offset + min(max(instant, node.first), node.last + 1))
    while cells[row, SKIP]:
        # Lengthen the jump for next time, as union-find does.
        cells[row, SKIP] += cells[row + np.uint64(cells[row, SKIP]), SKIP]
        row += np.uint64(cells[row, SKIP])
    return np.int64(row) - node.offset


@inline_kernel
def decide(node: Record, index: int, cells: Array, instant: int, value: int) -> None:
    """Settle an instance that is open."""
    row, own = np.uint64(node.offset + instant), np.uint64(index)
    cells[row, VALUE], cells[row, SKIP] = value, 1
    cells[np.uint64(node.offset + node.first + cells[own, LOGGED]), LOG] = instant
    cells[own, LOGGED] += 1


@inline_kernel
def decide_range(node: Record, index: int, cells: Array, low: int, high: int, value: int) -> None:
    """Settle every open instance from `low` to `high`."""
    high = min(high, node.last)
    if max(low, node.first) <= high:
        instant = next_open(node, cells, low)
        while instant <= high:
            decide(node, index, cells, instant, value)
            instant = next_open(node, cells, instant + 1)


@inline_kernel
def logged(node: Record, cells: Array, position: int) -> int:
    """The instance that was decided in this position."""
    return np.int64(cells[np.uint64(node.offset + node.first + position), LOG])


@kernel
def observe(nodes: Array, cells: Array, values: Array, instant: int) -> int:
    """Take in one sample's predicate values. Returns the verdict."""
    for index in range(len(nodes)):
        node = nodes[index]
        wanted = node.kind == LEAF and node.first <= instant <= node.last
        if wanted and value_at(node, cells, instant) == OPEN:
            is_true = holds(node, node.sign * values[node.predicate])
            decide(node, index, cells, instant, TRUE if is_true else FALSE)
    return propagate(nodes, cells)


@kernel
def replay(nodes: Array, cells: Array, values: Array) -> None:
    """Take in samples from time 0, one for each row."""
    for instant in range(len(values)):
        observe(nodes, cells, values[instant], instant)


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
            for position in range(cells[operand, READ], cells[operand, LOGGED]):
                instant = logged(child, cells, position)
                if node.kind == WINDOW:
                    _wake_window(node, index, child, cells, instant)
                elif node.kind == CHAIN:
                    _wake_chain(node, index, nodes, cells, instant)
                else:
                    _wake_pair(node, index, nodes, cells, instant)
    for index in range(len(nodes)):
        cells[index, READ_BEFORE] = cells[index, READ]
        cells[index, READ] = cells[index, LOGGED]
    return value_at(nodes[len(nodes) - 1], cells, 0)


@inline_kernel
def _wake_pair(node: Record, index: int, nodes: Array, cells: Array, instant: int) -> None:
    if node.first <= instant <= node.last and value_at(node, cells, instant) == OPEN:
        left = value_at(nodes[np.uint64(node.left)], cells, instant)
        right = value_at(nodes[np.uint64(node.right)], cells, instant)
        value = max(left, right) if node.decisive == TRUE else min(left, right)
        if value != OPEN:
            decide(node, index, cells, instant, value)


@inline_kernel
def _wake_window(node: Record, index: int, child: Record, cells: Array, instant: int) -> None:
    value = value_at(child, cells, instant)
    low, high = instant - node.high, instant - node.low
    if value != node.decisive:
        # Only a whole window of this value settles an instance, so join the neighbouring runs.
        # A child has one WINDOW parent at most, so their lengths can stay in its own rows.
        row = child.offset + instant
        before = cells[np.uint64(row - 1), RUN] if instant > child.first else 0
        after = cells[np.uint64(row + 1), RUN]
        cells[np.uint64(row - before), RUN] = cells[np.uint64(row + after), RUN] = (
            before + after + 1
        )
        low = max(low, instant - before - node.low)
        if instant + after < child.end:
            high = min(high, instant + after - node.high)
    decide_range(node, index, cells, low, high, value)


@inline_kernel
def _wake_chain(node: Record, index: int, nodes: Array, cells: Array, instant: int) -> None:
    """p U q is p & (q | next(p U q)), so a decision runs back in time while it settles more."""
    sign = node.decisive
    while node.first <= instant <= node.last and value_at(node, cells, instant) == OPEN:
        following = FALSE if instant == node.end else sign * value_at(node, cells, instant + 1)
        hold = sign * value_at(nodes[node.left], cells, instant)
        goal = sign * value_at(nodes[node.right], cells, instant)
        value = min(hold, max(goal, following))
        if value == OPEN:
            break
        decide(node, index, cells, instant, sign * value)
        instant -= 1
