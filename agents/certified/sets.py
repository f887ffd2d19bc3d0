"""The formula's sets, as bits: their depths at a state, and which can hold together."""

import math

import numpy as np

from stlt_gym.compiled import Array, Record, inline_kernel, inner_kernel, scratch
from stlt_gym.errors import PlanError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.program import ALWAYS, AND, LEAF, PAIR, UNTIL, Program
from stlt_gym.mission import Mission

from .records import PATTERNS, SETS

_new_stack = scratch(1024)


def describe_sets(mission: Mission, program: Program, guide: Record) -> list[stl.Formula]:
    """Fill the guide's tables of sets. Returns the formula of each bit."""
    nodes, at_once = program.nodes, guide["at_once"]
    inner = {int(node[side]) for node in nodes if node["is_set"] for side in ("left", "right")}
    first_node: dict[stl.Formula, int] = {}
    for index, node in enumerate(nodes):
        if node["is_set"] and index not in inner:
            first_node.setdefault(program.formulas[index], index)
            if len(first_node) > SETS:
                raise PlanError(
                    f"The planner takes {SETS} distinct sets at most. Join some with &."
                )
            at_once[index] = 1 << list(first_node).index(program.formulas[index])
        elif node["role"] == AND and not node["is_set"]:
            at_once[index] = at_once[node["left"]] | at_once[node["right"]]
        elif node["role"] == UNTIL:
            at_once[index] = at_once[node["hold"]]
        elif node["role"] == ALWAYS and node["low"] == 0:
            at_once[index] = at_once[node["goal"]]
    formulas = list(first_node)
    leaves = np.flatnonzero(nodes["kind"] == LEAF)
    guide["leaves"], guide["leaf_nodes"][: len(leaves)] = len(leaves), leaves
    guide["sets"], guide["set_nodes"][: len(formulas)] = len(formulas), list(first_node.values())

    # Probes can miss a thin intersection, so look for each one that the formula asks for.
    masks = {int(mask) for mask in at_once[: len(nodes)]}
    masks |= {int(at_once[n["hold"]] | at_once[n["goal"]]) for n in nodes if n["role"] == UNTIL}
    deepest = [mission.deepest_point(intersection(formulas, mask)) for mask in masks if mask]
    probes = np.vstack([mission.probes, *deepest])
    found = sum(
        (mission.depth(f, probes) >= 0).astype(np.int64) << bit for bit, f in enumerate(formulas)
    )
    patterns = sorted(map(int, np.unique(found)), key=int.bit_count, reverse=True)[:PATTERNS]
    guide["patterns"], guide["pattern_masks"][: len(patterns)] = len(patterns), patterns
    return formulas


def intersection(formulas: list[stl.Formula], mask: int) -> stl.Formula:
    return stl.all_of(stl.Constant(True), *(f for bit, f in enumerate(formulas) if mask >> bit & 1))


@inline_kernel
def can_hold(guide: Record, mask: int) -> bool:
    """Whether some state was found in all these sets at once."""
    found = False
    for index in range(guide.patterns):
        found |= guide.pattern_masks[index] & mask == mask
    return found


@inner_kernel
def mask_depth(guide: Record, nodes: Array, mask: int, depths: Array) -> float:
    """The depth in the intersection of these sets, from the predicates' values."""
    least, bit, stack = math.inf, 0, _new_stack()
    while mask:
        if mask & 1:
            root, top = guide.set_nodes[bit], -1
            for index in range(nodes[root].begin, root + 1):
                node = nodes[np.uint64(index)]
                top += -1 if node.kind == PAIR else 1
                if node.kind == PAIR:
                    one, other = stack[top], stack[top + 1]
                    stack[top] = min(one, other) if node.role == AND else max(one, other)
                else:
                    is_leaf = node.kind == LEAF
                    stack[top] = (
                        node.sign * depths[node.predicate] if is_leaf else node.decisive * math.inf
                    )
            least = min(least, stack[0])
        mask, bit = mask >> 1, bit + 1
    return least
