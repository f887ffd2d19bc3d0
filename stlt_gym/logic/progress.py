"""How far a formula has got: what the observation shows and the shaped reward measures.

Of a node's many instances, the *focus* is the one that matters now: the oldest that is open
within its parent's window.
"""

import numpy as np

from .. import limits
from ..compiled import Array, inline_kernel, kernel, scratch
from .formula import FOREVER
from .program import ALWAYS, AND, EVENTUALLY, HIDDEN, LEAF, OPEN, OR, PAIR, TRUE, UNTIL
from .verdict import next_open, value_at

FEATURES = 3  # for each fragment: its status, and the time until its window opens and closes
WAITING, ACTIVE = 0.0, 0.5  # statuses beside met (1) and failed (-1)

_new_integers = scratch(limits.FORMULA_NODES, np.int64)
_new_flags = scratch(limits.FORMULA_NODES, np.bool_)
_new_numbers = scratch(limits.FORMULA_NODES)


def feature_count(fragments: Array) -> int:
    """The time, the potential, and FEATURES for each fragment."""
    return 2 + FEATURES * len(fragments)


@kernel
def find_focus(nodes: Array, cells: Array, focus: Array, status: Array) -> None:
    """Each node's focus, and its value there. A node that no longer matters takes its parent's."""
    recurs = _new_flags()  # whether every later instance is asked for too
    root = len(nodes) - 1
    focus[root], status[root], recurs[root] = 0, OPEN, False
    for position in range(root, -1, -1):
        index = np.uint64(position)
        node = nodes[index]
        if node.role == HIDDEN:
            continue
        if status[index] == OPEN:
            status[index] = value_at(node, cells, focus[index])
        if node.kind < PAIR:
            continue
        for side in range(1 if node.role in (EVENTUALLY, ALWAYS) else 2):
            instant = focus[index]
            if node.role in (AND, OR):
                child = np.uint64(node.right if side else node.left)
                recurs[child] = recurs[index] and node.role == AND
                seeks = recurs[child] and not node.is_set
            else:
                child = np.uint64(node.hold if side else node.goal)
                recurs[child] = node.role == ALWAYS
                instant += 0 if side else node.low
                seeks = True
            if seeks and status[index] == OPEN:
                instant = max(
                    instant, min(next_open(nodes[child], cells, instant), nodes[child].last)
                )
            focus[child], status[child] = instant, status[index]


@kernel
def measure(
    nodes: Array,
    fragments: Array,
    cells: Array,
    depths: Array,
    step: int,
    steps: int,
    features: Array,
) -> float:
    """Write the progress features, and return the potential, which lies in [0, 1].

    `depths` are the predicates' values, each divided by a length typical of it.
    """
    focus, status = _new_integers(), _new_integers()
    find_focus(nodes, cells, focus, status)
    potential = _potential(nodes, depths, focus, status)
    per_step = 1.0 / steps
    features[0], features[1] = min(step * per_step, 1.0), potential
    for position in range(len(fragments)):
        index = np.uint64(fragments[position])
        node, at = nodes[index], np.uint64(2 + FEATURES * position)
        ahead = focus[index] - step
        if status[index] == OPEN:
            features[at] = ACTIVE if ahead <= 0 else WAITING
            features[at + np.uint64(1)] = min(max(ahead + node.low, 0) * per_step, 1.0)
            features[at + np.uint64(2)] = min(max(ahead + node.high, 0) * per_step, 1.0)
        else:
            features[at] = status[index]
            features[at + np.uint64(1)] = features[at + np.uint64(2)] = 0.0
    return potential


@inline_kernel
def _potential(nodes: Array, depths: Array, focus: Array, status: Array) -> float:
    """The share of the formula that is done, plus a pull towards the set that is due first.

    Pulling towards one set at a time matters: a sum of distances is least between them.
    """
    depth, done, pull, due = _new_numbers(), _new_numbers(), _new_numbers(), _new_integers()
    for position in range(len(nodes)):
        index = np.uint64(position)
        node = nodes[index]
        if node.role == HIDDEN:
            continue
        left, right, goal = np.uint64(node.left), np.uint64(node.right), np.uint64(node.goal)
        if node.is_set:
            if node.kind == LEAF:
                depth[index] = node.sign * depths[node.predicate]
            elif node.kind == PAIR:
                one, other = depth[left], depth[right]
                depth[index] = max(one, other) if node.role == OR else min(one, other)
            else:
                depth[index] = node.decisive
        done[index], pull[index], due[index] = 0.0, 0.0, FOREVER
        if status[index] != OPEN:
            done[index] = status[index] == TRUE
        elif node.is_set:
            pull[index] = 0.5 / (1.0 + max(-depth[index], 0.0))
            due[index] = FOREVER if node.avoids else focus[index]
        elif node.role == AND:
            first = left if due[left] <= due[right] else right
            share = 1.0 / max(node.weight, 1.0)
            done[index] = (
                nodes[left].weight * done[left] + nodes[right].weight * done[right]
            ) * share
            pull[index], due[index] = nodes[first].weight * pull[first] * share, due[first]
        elif node.role == OR:
            best = left if done[left] + pull[left] >= done[right] + pull[right] else right
            done[index], pull[index], due[index] = done[best], pull[best], due[best]
        elif node.role in (EVENTUALLY, UNTIL):
            done[index], pull[index], due[index] = done[goal], pull[goal], due[goal]
            if done[goal] == 0:  # not begun, so any later instant of the window would do
                due[index] = min(due[goal] + focus[index] + node.high - focus[goal], FOREVER - 1)
        else:
            length = min(focus[index] + node.high, nodes[goal].last) - focus[index] - node.low + 1
            done[index] = 0.5 * min((focus[goal] - focus[index] - node.low) / max(length, 1), 1.0)
            is_set = nodes[goal].is_set
            pull[index] = pull[goal] if is_set else 0.5 * (done[goal] + pull[goal])
            # Staying inside a set for the whole run is a rule to keep, not a place to go.
            is_rule = is_set and node.end == 0 and node.low == 0
            due[index] = FOREVER if is_rule else due[goal]
    return done[len(nodes) - 1] + pull[len(nodes) - 1]
