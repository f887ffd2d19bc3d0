"""What is left of the formula after a path, in two numbers for each operator.

An instance of F, G, until or release is pending from when it is asked for until it is met. Only
the first and the last that are pending are remembered, and all between are taken to be pending too.
Where the formula leaves a choice, one is drawn. So a path that leaves nothing pending meets the
formula at its samples, and the converse holds for some draws.
"""

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.logic import program as table
from stlt_gym.logic.program import AND, EVENTUALLY, LITERAL, OR, RELEASE, UNTIL
from stlt_gym.records import Record

from ...checker.clauses import Specification
from ..shortfall import Dice, draw

FIRST, LAST, NONE = 0, 1, -1  # the two columns of `pending`, and their value if nothing is

new_flags = scratch(limits.FORMULA_NODES, np.bool_)


class Operator(Record):
    """Operands come first. A LITERAL is a set: all its clauses together."""

    role: int
    hold: int  # the left operand
    goal: int  # the right one, or the only one
    low: int  # the window, in steps
    high: int
    first: int  # the samples at which it can be asked for
    last: int
    begin: int  # a set's part of the list of clauses
    end: int
    is_empty: bool  # the constant false
    node: int  # in the specification's program
    weight: float  # how many things it asks to be done
    slot: int  # its row of `pending`, if it is temporal


def list_operators(specification: Specification) -> tuple[Array, Array]:
    """The operators, and the clauses of their sets."""
    nodes, stride = specification.program.nodes, int(specification.terms["stride"][0])
    operators: list[dict[str, float]] = []
    clauses: list[int] = []

    def add(index: int) -> int:
        node = nodes[index]
        row = {name: node[name] // stride for name in ("low", "high", "first", "last")}
        row |= {"role": node["role"], "node": index, "weight": node["weight"], "slot": NONE}
        if node["is_set"]:  # any disjunction in a set lies within one clause
            parts = nodes[node["begin"] : index + 1]
            own = parts["predicate"][parts["kind"] == table.LEAF].tolist()
            constants = parts["decisive"][parts["kind"] == table.CONSTANT]
            row |= {"role": LITERAL, "begin": len(clauses), "end": len(clauses) + len(own)}
            row["is_empty"] = (constants == table.FALSE).any()
            clauses.extend(own)
        else:
            operands = [add(child) for child in specification.program.children(index)]
            row |= {"hold": operands[0], "goal": operands[-1]}
        if row["role"] >= EVENTUALLY:
            row["slot"] = sum(other["slot"] != NONE for other in operators)
        operators.append(row)
        return len(operators) - 1

    add(len(nodes) - 1)
    rows = [tuple(row.get(name, 0) for name in Operator.dtype.names or ()) for row in operators]
    return np.array(rows, Operator.dtype), np.array(clauses, np.int64)


@inline_kernel
def is_existential(operator: Operator) -> bool:
    return operator.role in (EVENTUALLY, UNTIL)


@inner_kernel
def progress(
    operators: Array,
    pending: Array,
    is_met: Array,
    now: int,
    steps: int,
    is_eager: bool,
    dice: Dice,
) -> bool:
    """Take in a sample, at which the sets that `is_met` marks hold. Returns whether it may go on.

    It also fills in `is_met` for what this sample settles.
    """
    may_begin, is_asked = new_flags(), new_flags()
    _look_ahead(operators, is_met, may_begin, now, steps)
    for index in range(len(operators)):
        is_asked[index] = now == 0 and index == len(operators) - 1
    for index in range(len(operators) - 1, -1, -1):
        own = operators[index]
        hold, goal, begins = own.hold, own.goal, is_asked[index] and not is_met[index]
        if begins and not may_begin[index]:
            return False
        if own.role == AND:
            is_asked[hold] = is_asked[goal] = begins
        elif own.role == OR and begins:
            is_asked[_choose_side(operators, pending, may_begin, hold, goal, dice)] = True
        if own.slot == NONE:
            continue
        span = pending[own.slot]
        if begins:
            span[FIRST], span[LAST] = now if span[FIRST] == NONE else span[FIRST], now
        if span[FIRST] == NONE:
            continue
        is_open = now >= span[FIRST] + own.low
        if is_existential(own):
            is_due = now >= min(span[FIRST] + own.high, steps)
            is_asked[hold] |= own.role == UNTIL
            if is_open and may_begin[goal] and (is_met[goal] or is_eager or is_due):
                is_asked[goal], later = True, now - own.low + 1  # those from `later` on still wait
                span[FIRST] = later if later <= span[LAST] else NONE
            elif is_due:
                return False
        elif own.role == RELEASE and may_begin[hold] and (is_met[hold] or is_eager):
            is_asked[hold], span[FIRST] = True, NONE
        else:
            is_asked[goal] = is_open
            if now >= min(span[LAST] + own.high, steps):
                span[FIRST] = NONE
    return True


@inline_kernel
def _look_ahead(operators: Array, is_met: Array, may_begin: Array, now: int, steps: int) -> None:
    """Which operators this sample settles, and which it does not refute."""
    for index in range(len(operators)):
        own = operators[index]
        hold, goal, at_once = own.hold, own.goal, own.low == 0
        if own.role == LITERAL:
            may_begin[index] = is_met[index]
        elif own.role == AND:
            is_met[index] = is_met[hold] and is_met[goal]
            may_begin[index] = may_begin[hold] and may_begin[goal]
        elif own.role == OR:
            is_met[index] = is_met[hold] or is_met[goal]
            may_begin[index] = may_begin[hold] or may_begin[goal]
        elif is_existential(own):
            is_free = own.role == EVENTUALLY  # nothing has to hold meanwhile
            is_met[index] = at_once and is_met[goal] and (is_free or is_met[hold])
            may_begin[index] = now + own.low <= steps and (is_free or may_begin[hold])
        else:
            is_lifted = own.role == RELEASE and may_begin[hold]
            is_met[index] = now + own.low > steps or (is_lifted and is_met[hold])
            may_begin[index] = is_lifted or not at_once or may_begin[goal]


@inline_kernel
def _choose_side(
    operators: Array, pending: Array, may_begin: Array, left: int, right: int, dice: Dice
) -> int:
    """One that is pending already costs the least."""
    if not (may_begin[left] and may_begin[right]):
        return left if may_begin[left] else right
    for side in (left, right):
        if operators[side].slot != NONE and pending[operators[side].slot, FIRST] != NONE:
            return side
    return left if draw(dice) < 0.5 else right
