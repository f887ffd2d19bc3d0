"""The logical half of the proof: the past and the obligations, taken as true, satisfy the tree.

The formula is in positive normal form, so whatever else turns out true can only help.
"""

from stlt_gym.compiled import Array, inner_kernel, kernel
from stlt_gym.logic.program import FALSE, LEAF, TRUE
from stlt_gym.logic.verdict import copy_cells, decide, propagate


@inner_kernel
def record_truths(nodes: Array, cells: Array, truths: Array, first: int, is_past: bool) -> int:
    """Tell a monitor where clauses hold: row i of `truths` is instant `first + i`.

    In the past, what is not known to hold is false. Returns the verdict.
    """
    for index in range(len(nodes)):
        node = nodes[index]
        if node.kind != LEAF:
            continue
        row, stop = max(node.first - first, 0), min(node.last - first + 1, len(truths))
        while row < stop:
            begin, holds = row, truths[row, node.predicate]
            while row < stop and truths[row, node.predicate] == holds:
                row += 1
            if holds or is_past:
                decide(node, index, cells, first + begin, first + row - 1, TRUE if holds else FALSE)
    return propagate(nodes, cells)


@kernel
def obligations_suffice(
    terms: Array, nodes: Array, past: Array, spare: Array, obligations: Array, step: int, end: int
) -> bool:
    """Whether those after sample `step`, up to sample `end`, complete the monitor `past`."""
    copy_cells(past, spare)
    first = terms[0].stride * step + 1
    coming = obligations[first : terms[0].stride * end + 1]
    return record_truths(nodes, spare, coming, first, False) == TRUE
