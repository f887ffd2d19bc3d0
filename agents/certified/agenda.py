"""What the formula still asks for, read off the monitor: places to visit and sets to keep.

Times here count half steps, as the monitor with instances between samples does.
"""

import numpy as np

from stlt_gym.compiled import Array, Record, inner_kernel, record, scratch, spliced_kernel
from stlt_gym.logic.program import ALWAYS, AND, EVENTUALLY, FALSE, OPEN, OR, UNTIL
from stlt_gym.logic.verdict import next_open, value_at

from .records import Tables

ITEMS = 256  # an agenda this long is cut short; the rest comes up at later legs

# How firmly something is asked for.
REQUIRED, ALTERNATIVE, FALLBACK, PRECAUTION = range(4)

DEMAND = record(
    node=np.int64,
    low=np.int64,  # the node must hold at some instant from `low` to `high`,
    high=np.int64,
    always=np.bool_,  # or at all of them
    opens=np.int64,  # what `low` would be, had the instants that are out of reach not been dropped
    firmness=np.int64,
    target=np.int64,  # sets that must hold at the same instant
    keep=np.int64,  # sets that must hold until then
    dwell=np.int64,
    release=np.int64,
    may_end=np.bool_,  # an until's left side: `high` is only the latest that it can last
)
new_demands = scratch(ITEMS, DEMAND)


@inner_kernel
def _push(
    stack: Array,
    top: int,
    parent: Record,
    node: int,
    low: int,
    high: int,
    always: bool,
    firmness: int,
) -> int:
    """Pass a demand down to a child. The caller may then adjust stack[result - 1]."""
    top = min(top, ITEMS - 1)
    stack[top] = parent
    child = stack[top]
    child.node, child.low, child.high, child.always = node, low, high, always
    child.opens = parent.opens + low - parent.low
    child.firmness = max(parent.firmness, firmness)
    return top + 1


@inner_kernel
def read_agenda(tables: Tables, cells: Array, now: int, found: Array) -> int:
    """Fill `found` with the open demands on sets. Returns how many there are."""
    nodes, stack = tables.nodes, new_demands()
    root = stack[0]
    root.node, root.low, root.high, root.firmness = len(nodes) - 1, 0, 0, REQUIRED
    root.target, root.keep, root.dwell, root.release = 0, 0, 0, 0
    root.opens = 0
    root.always = root.may_end = False
    top, count, current = 1, 0, new_demands()
    for _ in range(8 * ITEMS):
        if top == 0 or count == ITEMS:
            break
        top -= 1
        current[0] = stack[top]
        demand = current[0]
        node = nodes[demand.node]
        demand.low, demand.high = next_open(node, cells, demand.low), min(demand.high, node.last)
        if demand.low > demand.high:
            continue
        if demand.always or demand.low <= now:
            demand.opens = demand.low
        if demand.high <= now:  # the instant is past, and with it what had to come before or along
            demand.target, demand.keep, demand.dwell, demand.release = 0, 0, 0, 0
        if node.is_set:
            demand.target |= tables.guide.at_once[demand.node]
            found[count] = demand
            count += 1
        elif not demand.always and demand.low < demand.high and demand.low <= now:
            top = _split(stack, top, demand, node, cells, now)
        else:
            top = _expand(tables, stack, top, demand, cells, now)
    return count


@spliced_kernel
def _split(stack: Array, top: int, demand: Record, node: Record, cells: Array, now: int) -> int:
    """Some instants of a choice have begun: finish the oldest or the newest, or start afresh."""
    newest = min(demand.high, now)
    while value_at(node, cells, newest) != OPEN:
        newest -= 1
    top = _push(stack, top, demand, demand.node, now + 1, demand.high, False, FALLBACK)
    if newest > demand.low:
        top = _push(stack, top, demand, demand.node, newest, newest, False, ALTERNATIVE)
    return _push(stack, top, demand, demand.node, demand.low, demand.low, False, ALTERNATIVE)


@spliced_kernel
def _expand(tables: Tables, stack: Array, top: int, demand: Record, cells: Array, now: int) -> int:
    """Replace a demand on an operator with demands on its operands."""
    nodes, at_once = tables.nodes, tables.guide.at_once
    node, low, high, always = nodes[demand.node], demand.low, demand.high, demand.always
    is_choice = not always and low < high  # of an instant, which lies ahead
    if node.role == AND:
        for child in (node.left, node.right):
            if not is_choice or at_once[child] or not at_once[demand.node]:
                top = _push(stack, top, demand, child, low, high, always, REQUIRED)
                stack[top - 1].target |= at_once[demand.node] if is_choice else 0
    elif node.role == OR:
        if always and low <= now:
            top = _push(stack, top, demand, demand.node, low, low, False, REQUIRED)
        for child, other in ((node.left, node.right), (node.right, node.left)):
            if always:
                top = _push(stack, top, demand, child, max(low, now + 1), high, True, PRECAUTION)
            else:
                is_forced = low == high and value_at(nodes[other], cells, low) == FALSE
                top = _push(
                    stack,
                    top,
                    demand,
                    child,
                    low,
                    high,
                    False,
                    REQUIRED if is_forced else ALTERNATIVE,
                )
    elif node.role == EVENTUALLY:
        demand.target = 0
        top = _push(
            stack,
            top,
            demand,
            node.goal,
            low + node.low,
            (low if always else high) + node.high,
            False,
            REQUIRED,
        )
        if always and high > low:  # or stay until every instant is served
            top = _push(
                stack,
                top,
                demand,
                node.goal,
                max(low + node.low, now + 1),
                low + node.high,
                False,
                REQUIRED,
            )
            stack[top - 1].release = high + node.low
    elif node.role == ALWAYS:
        demand.target = demand.target if node.low == 0 else 0
        if not is_choice:
            return _push(
                stack, top, demand, node.goal, low + node.low, high + node.high, True, REQUIRED
            )
        if not nodes[node.goal].is_set:
            top = _push(
                stack, top, demand, node.goal, low + node.low, high + node.low, False, REQUIRED
            )
        top = _push(stack, top, demand, node.goal, low + node.low, high + node.low, False, REQUIRED)
        stack[top - 1].dwell += node.high - node.low
    elif node.role == UNTIL:
        if is_choice:  # enter the left side first, or go straight to where both hold
            top = _push(stack, top, demand, node.hold, low, high, False, REQUIRED)
            top = _push(stack, top, demand, node.goal, low, high + node.high, False, ALTERNATIVE)
            stack[top - 1].dwell += node.low
        else:
            demand.target = 0
            top = _push(stack, top, demand, node.hold, low, low + node.high, True, REQUIRED)
            stack[top - 1].may_end = True
            top = _push(
                stack, top, demand, node.goal, low + node.low, low + node.high, False, REQUIRED
            )
            stack[top - 1].keep |= at_once[node.hold] if low <= now else 0
        stack[top - 1].target |= at_once[node.hold]
    else:  # a release: its right side throughout, or its left side first
        last = high if always else low
        top = _push(
            stack, top, demand, node.goal, low + node.low, last + node.high, True, ALTERNATIVE
        )
        top = _push(stack, top, demand, node.hold, low, high + node.high, False, ALTERNATIVE)
    return top
