"""What a formula still asks for: its live instances, and the set that is due first.

An instance is *live* if it has begun, is open, and some live instance of its parent waits for it.
"""

import math

import numpy as np

from .. import limits
from ..compiled import Array, inline_kernel, inner_kernel, scratch
from .formula import FOREVER
from .program import ALWAYS, AND, EVENTUALLY, HIDDEN, LEAF, OPEN, OR, PAIR, TRUE, UNTIL, NodeRecord
from .verdict import value_at

DEADLINES = 5  # whether any instance is live; when the oldest's and the newest's open and close
AGES = 8  # bins of live instances, where a window opens late and so the ones between matter
NOTHING = -1

new_integers = scratch(limits.FORMULA_NODES, np.int64)
new_numbers = scratch(limits.FORMULA_NODES)


def deadline_count(nodes: Array, fragments: Array) -> int:
    """How many features `write_deadlines` writes."""
    shown = nodes[fragments]
    has_ages = (shown["low"] > 0) & (shown["last"] > shown["first"])
    return DEADLINES * len(shown) + AGES * int(has_ages.sum())


@inner_kernel
def write_deadlines(
    nodes: Array,
    fragments: Array,
    cells: Array,
    step: int,
    steps: int,
    live: Array,
    features: Array,
) -> int:
    """Describe each temporal operator's live instances. Returns the next free position.

    Times are shares of the operator's own window. `live` is working space, a flag for each row.
    """
    oldest, newest = new_integers(), new_integers()
    _mark_live(nodes, cells, step, live, oldest, newest)
    at = 0
    for index in fragments:
        node = nodes[index]
        reach, is_live = min(node.high, steps) + 1, oldest[index] <= newest[index]
        features[at] = is_live
        for side in range(2):
            ahead = (newest[index] if side else oldest[index]) - step
            features[at + 1 + 2 * side] = is_live * min(max(ahead + node.low, 0) / reach, 1.0)
            features[at + 2 + 2 * side] = is_live * min(max(ahead + node.high, 0) / reach, 1.0)
        at += DEADLINES
        if node.low > 0 and node.last > node.first:
            for age in range(AGES):
                features[at + age] = 0.0
            for instant in range(oldest[index], newest[index] + 1):
                age = min((step - instant) * AGES // reach, AGES - 1)
                share = live[node.offset + instant] / math.ceil(reach / AGES)
                features[at + age] = min(features[at + age] + share, 1.0)
            at += AGES
    return at


@inline_kernel
def _mark_live(
    nodes: Array, cells: Array, step: int, live: Array, oldest: Array, newest: Array
) -> None:
    """Flag the live instances. A node's flags hold only from its oldest to its newest."""
    for index in range(len(nodes)):
        oldest[index], newest[index] = step + 1, -1
    root = len(nodes) - 1
    if value_at(nodes[root], cells, 0) == OPEN:
        oldest[root], newest[root], live[nodes[root].offset] = 0, 0, True
    for index in range(root, -1, -1):
        node = nodes[index]
        if node.role == HIDDEN or node.is_set or oldest[index] > newest[index]:
            continue
        for side in range(2 if node.kind == PAIR else 1):
            if node.role in (AND, OR):
                operand, low, high = node.right if side else node.left, 0, 0
            else:
                operand = node.hold if side else node.goal
                low, high = 0 if side else node.low, node.high
            child, covered = nodes[operand], -1
            if child.is_set:  # decided as soon as it begins
                continue
            for instant in range(
                oldest[index] + low, min(newest[index] + high, step, child.last) + 1
            ):
                if instant - low <= newest[index] and live[node.offset + instant - low]:
                    covered = instant - low + high
                is_live = instant <= covered and value_at(child, cells, instant) == OPEN
                live[child.offset + instant] = is_live
                if is_live:
                    oldest[operand], newest[operand] = min(oldest[operand], instant), instant


@inner_kernel
def read_sets(nodes: Array, depths: Array, is_own: Array, depth: Array, leaf: Array) -> None:
    """For each set, the leaf that decides a robot's part of it, or NOTHING, and that leaf's depth.

    `is_own` says which predicates the robot can change. With NOTHING, the depth is the team's.
    """
    whole = new_numbers()
    for index in range(len(nodes)):
        node = nodes[index]
        whole[index], leaf[index] = node.decisive * math.inf, NOTHING
        if node.kind == LEAF:
            whole[index] = node.sign * depths[node.predicate]
            leaf[index] = index if is_own[node.predicate] else NOTHING
        elif node.is_set and node.kind == PAIR:
            left, right = node.left, node.right
            chosen = left if (whole[left] >= whole[right]) == (node.role == OR) else right
            whole[index] = whole[chosen]
            if node.role == AND and max(leaf[left], leaf[right]) != NOTHING:
                is_left = leaf[left] != NOTHING and depth[left] <= depth[right]
                chosen = left if is_left or leaf[right] == NOTHING else right
            leaf[index] = leaf[chosen]
        depth[index] = whole[index if leaf[index] == NOTHING else leaf[index]]


@inner_kernel
def due_first(
    nodes: Array, focus: Array, status: Array, step: int, depth: Array, leaf: Array
) -> tuple[int, int]:
    """The set that a robot must reach or stay in soonest, or NOTHING, and the step it is due.

    `depth` is in steps at full pace. Of two sets to visit, the order that leaves more slack begins
    with the one whose deadline plus earliest arrival is less: the way between them cancels. Of two
    alternatives it takes the nearer. Rules that hold now are no place to go.
    """
    aim, due, way = new_integers(), new_integers(), new_numbers()
    rank = new_numbers()
    for index in range(len(nodes)):
        node = nodes[index]
        if node.role == HIDDEN:
            continue
        aim[index], due[index], way[index], rank[index] = NOTHING, FOREVER, 0.0, math.inf
        if status[index] != OPEN:
            way[index] = 0.0 if status[index] == TRUE else math.inf
        elif node.is_set:
            way[index] = max(-depth[index], 0.0)
            if leaf[index] != NOTHING and not (node.avoids and depth[index] > 0):
                aim[index], due[index] = index, focus[index]
                rank[index] = due[index] + min(max(focus[index], step + way[index]), FOREVER)
        else:
            chosen = _leading_operand(node, rank, way)
            way[index] = way[node.left] + way[node.right] if node.role == AND else way[chosen]
            is_rule = node.role == OR or (
                node.role not in (AND, EVENTUALLY, UNTIL) and node.end == 0 and node.low == 0
            )
            if aim[chosen] == NOTHING or (is_rule and nodes[chosen].is_set and way[chosen] == 0):
                continue
            aim[index], due[index], rank[index] = aim[chosen], due[chosen], rank[chosen]
            if node.role in (EVENTUALLY, UNTIL) and chosen == node.goal and focus[chosen] > step:
                # Not begun, so any later instant of the window would do.
                last = min(focus[index] + node.high, nodes[chosen].last)
                due[index] += last - focus[chosen]
                rank[index] += last - focus[chosen]
    return aim[len(nodes) - 1], due[len(nodes) - 1]


@inline_kernel
def _leading_operand(node: NodeRecord, rank: Array, way: Array) -> int:
    if node.role == AND:
        return node.left if rank[node.left] <= rank[node.right] else node.right
    if node.role == OR:
        return node.left if way[node.left] <= way[node.right] else node.right
    return node.hold if node.role == UNTIL and 0 < way[node.hold] < math.inf else node.goal


@inner_kernel
def mark_rules(
    nodes: Array, focus: Array, status: Array, step: int, depth: Array, leaf: Array, is_rule: Array
) -> bool:
    """Flag the sets that a robot is in, and that a live operator keeps it in. Returns if any."""
    has_rule = False
    for index in range(len(nodes)):
        node, is_rule[index] = nodes[index], False
        if node.role in (ALWAYS, UNTIL) and status[index] == OPEN and focus[index] <= step:
            kept = node.goal if node.role == ALWAYS else node.hold
            # A set to dwell in is left on the way to the next, so only what lasts is a rule.
            lasts = nodes[kept].avoids or (node.end == 0 and node.low == 0)
            if nodes[kept].is_set and lasts and leaf[kept] != NOTHING and depth[kept] > 0:
                is_rule[kept] = has_rule = True
    return has_rule
