"""Which part of the formula decided the verdict, and the sentence that says so."""

from ..compiled import Array, kernel
from .formula import Always
from .program import AND, FALSE, OR, PAIR, TRUE, UNTIL, WINDOW, Program
from .verdict import FRESH, logged, value_at


@kernel
def blame(nodes: Array, cells: Array) -> tuple[int, int, int]:
    """Call right after the deciding sample. Returns (part, cause, instant).

    The part is the operand of the outermost & and | that settled the matter. The cause is
    the predicate within it, and the instant, that tipped it.
    """
    part = cause = len(nodes) - 1
    verdict = value_at(nodes[part], cells, 0)
    instant = 0
    outermost = True
    while nodes[cause].kind >= PAIR:
        node = nodes[cause]
        if node.is_set and verdict != node.decisive:  # no one side of it is the cause
            break
        child, found = -1, -1
        for side in range(1 if node.kind == WINDOW else 2):
            operand = node.right if side else node.left
            low = instant + (node.low if node.kind == WINDOW else 0)
            high = instant + (0 if node.kind == PAIR else node.high)
            for position in range(cells[operand, FRESH]):
                begin, end, value = logged(nodes[operand], operand, cells, position)
                if max(low, begin) <= min(high, end) and value == verdict:
                    # One instance settles the node, so take the first; or all must, so the last.
                    first_wins = verdict == node.decisive
                    when = max(low, begin) if first_wins else min(high, end)
                    if child < 0 or (when < found if first_wins else when > found):
                        child, found = operand, when
        if child < 0:
            break
        # Every side of a failed | is to blame.
        outermost &= node.role == AND or (node.role == OR and verdict == TRUE)
        if outermost:
            part = child
        cause, instant = child, found
    return part, cause, instant


def describe(program: Program, verdict: int, step: int, part: int, cause: int) -> str:
    """The reason for a verdict that was reached at this step."""
    formula = program.formulas[part]
    word = "satisfied" if verdict == TRUE else "violated"
    text = f"{formula} was {word} at t = {step * program.dt:.6g} s"
    detailed = isinstance(formula, Always) or program.nodes[part]["role"] == UNTIL
    if verdict == FALSE and detailed and program.nodes[cause]["is_set"]:
        text += f", when {program.formulas[cause]} did not hold"
    return text
