"""The kernel that Python calls. There is one, so that the rest is compiled and loaded once."""

from stlt_gym.compiled import Array, kernel
from stlt_gym.logic.program import TRUE

from ..controller import differs
from .records import FAILED, FOUND, NEEDS_FIELD, Tables, Work
from .rollout import REGARDLESS, UNTIL_DECIDED, adopt, roll
from .search import search
from .shield import catch_up, filter_action

# FOLLOW and FILTER choose an action, REVIEW takes in a step. SEARCH, CHECK and SIMULATE serve
# the first plan: a search, a rollout of `pilot.trial` that is kept if it passes, and one that
# runs to the horizon whatever happens.
FOLLOW, FILTER, REVIEW, SEARCH, CHECK, SIMULATE = range(6)


@kernel
def run_pilots(
    begin: int,
    end: int,
    indices: Array,
    worlds: Array,
    guides: Array,
    grids: Array,
    outer: Array,
    nodes: Array,
    fields: Array,
    pilots: Array,
    cells: Array,
    actions: Array,
    paths: Array,
    references: Array,
    candidates: Array,
    episodes: Array,
    trails: Array,
    states: Array,
    proposed: Array,
    applied: Array,
    intervened: Array,
    certified: Array,
    task: Array,
) -> bool:
    """Do `task[0]` for the episodes indices[begin:end]. Returns whether any needs a field.

    For SEARCH, the rest of `task` is the style, the budget and the seed.
    """
    tables, waiting = Tables(worlds[0], guides[0], grids[0], outer, nodes, fields), False
    for index in indices[begin:end]:
        pilot, action = pilots[index], applied[index]
        work = Work(
            pilot,
            cells[index, 0],
            cells[index, 1],
            actions[index],
            paths[index],
            references[index],
            candidates[index],
        )
        if task[0] == SEARCH:
            status = search(tables, work, action[:0], task[1], task[2], task[3])
        elif task[0] >= CHECK:
            verdict = roll(
                tables, work, action[:0], UNTIL_DECIDED if task[0] == CHECK else REGARDLESS
            )
            status = FOUND if verdict == TRUE else FAILED
            if status == FOUND:
                adopt(pilot)
        else:
            status = catch_up(
                tables, work, trails[index, : episodes[index].step + 1], states[index], action
            )
            if status != NEEDS_FIELD and task[0] != REVIEW:
                status = filter_action(tables, work, proposed[index], task[0] == FOLLOW, action)
                intervened[index] = task[0] == FILTER and differs(proposed[index], action)
        pilot.status, certified[index] = status, pilot.certified
        waiting |= status == NEEDS_FIELD
    return waiting
