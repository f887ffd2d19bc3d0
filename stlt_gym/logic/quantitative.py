"""Robustness of every instance, in time linear in the trace's length."""

import math

import numpy as np

from ..compiled import Array, kernel, wide_kernel
from .program import CHAIN, CONSTANT, LEAF, PAIR, TRUE, NodeRecord, Program

# What the samples after the last known one are taken to be.
WORST, HELD, BEST = -1, 0, 1


def root_robustness(program: Program, values: Array, future: int = HELD) -> float:
    """Of the whole formula at time 0, from predicate values with one row for each sample."""
    table, spare = np.empty((2, program.rows))
    return float(fill_robustness(program.nodes, values, future, table, spare)) + 0.0


@wide_kernel
def fill_robustness(nodes: Array, values: Array, future: int, table: Array, spare: Array) -> float:
    """Fill `table`, using `spare` as working space. Returns the root's robustness."""
    unknown = -math.inf if future == WORST else math.inf
    for index in range(len(nodes)):
        node = nodes[index]
        own = table[node.offset + node.first : node.offset + node.last + 1]
        if len(own) == 0:
            continue
        if node.kind == LEAF:
            known = min(max(len(values) - node.first, 0), len(own))
            for i in range(known):
                own[i] = node.sign * values[np.uint64(node.first + i), node.predicate]
            rest = node.sign * values[-1, node.predicate] if future == HELD else unknown
            for i in range(known, len(own)):
                own[np.uint64(i)] = rest
        elif node.kind == CONSTANT:
            for i in range(len(own)):
                own[i] = node.decisive * math.inf
        elif node.kind in (PAIR, CHAIN):
            left = table[nodes[node.left].offset + node.first :]
            right = table[nodes[node.right].offset + node.first :]
            if node.kind == CHAIN:
                _chain(node, left, right, own, unknown)
            elif node.decisive == TRUE:
                for i in range(len(own)):
                    own[i] = max(left[i], right[i])
            else:
                for i in range(len(own)):
                    own[i] = min(left[i], right[i])
        else:
            _window(node, nodes[node.left], table, own, spare, unknown)
    return table[nodes[len(nodes) - 1].offset]


@kernel
def _chain(node: NodeRecord, hold: Array, goal: Array, own: Array, unknown: float) -> None:
    sign = float(node.decisive)
    following = -math.inf if node.last == node.end else sign * unknown
    for i in range(len(own) - 1, -1, -1):
        following = min(sign * hold[i], max(sign * goal[i], following))
        own[i] = sign * following


@kernel
def _window(
    node: NodeRecord, child: NodeRecord, table: Array, own: Array, spare: Array, unknown: float
) -> None:
    """A sliding maximum by van Herk's method: a window is a block's tail and the next's head."""
    sign = float(node.decisive)
    begin = min(node.first + node.low, child.last + 1)
    operand = table[child.offset + begin : child.offset + child.last + 1]
    beyond = -math.inf if child.last >= child.end else sign * unknown
    width = node.high - node.low + 1
    for block in range(0, len(own), width):
        count = min(width, len(own) - block)
        best = beyond if block + width > len(operand) else -math.inf
        for i in range(min(block + width, len(operand)), block + count):
            spare[np.uint64(i)] = best
        for i in range(min(block + width, len(operand)) - 1, block - 1, -1):
            best = max(best, sign * operand[np.uint64(i)])
            spare[np.uint64(i)] = best
        head = -math.inf
        for i in range(block, block + count):
            own[np.uint64(i)] = sign * max(spare[np.uint64(i)], head)
            entering = i + width
            head = max(
                head, sign * operand[np.uint64(entering)] if entering < len(operand) else beyond
            )
