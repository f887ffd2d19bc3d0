"""Finding a plan: a best-first search over legs, each one checked by a rollout."""

import math

from stlt_gym.compiled import Array, Record, inline_kernel, inner_kernel
from stlt_gym.logic.blame import blame
from stlt_gym.logic.program import FALSE, TRUE
from stlt_gym.logic.verdict import value_at

from .proposals import new_keys, new_legs, propose
from .records import FAILED, FOUND, LEGS, NEEDS_FIELD, NEVER, STYLES, Tables, Work
from .rollout import UNTIL_LEGS_END, adopt, copy_plan, roll

_DONE = NEVER  # the rank of a candidate that has been tried


@inner_kernel
def search(tables: Tables, work: Work, first: Array, style: int, budget: int, seed: int) -> int:
    """Look for a witness that starts with the action `first`, if that is not empty.

    A plan's rank counts how often it departs from the most promising leg, and the lowest rank
    goes next. The budget is in simulated steps, so runs repeat. A seed other than 0 shuffles
    styles, stays and order.
    """
    pilot, candidates, trial = work.pilot, work.candidates, work.pilot.trial
    legs, keys = new_legs(), new_keys()
    limit, count, chosen = pilot.spent + budget, 0, -1
    trial.count, trial.current, trial.held, trial.tracks = 0, 0, 0, False
    pilot.progress, pilot.unmet = -1, len(tables.nodes) - 1
    pilot.attempt.count = 0
    while True:
        verdict = roll(tables, work, first, UNTIL_LEGS_END)
        if verdict == TRUE:
            adopt(pilot)
            return FOUND
        if verdict == FALSE:
            _note_failure(tables, work)
            if chosen >= 0 and pilot.trial_legs >= trial.count - 1 and candidates[chosen].retries:
                again = candidates[chosen]
                again.leg.style, again.retries = (again.leg.style + 1) % STYLES, again.retries - 1
                again.rank = again.rank - _DONE + 1
        elif trial.count < LEGS and pilot.trial_end < tables.guide.steps:
            step, rank = pilot.trial_end, candidates[chosen].rank - _DONE if chosen >= 0 else 0
            last = trial.legs[trial.count - 1].target if trial.count else -1
            found = propose(
                tables,
                work.trial_cells,
                step,
                work.paths[1 - pilot.witness, step],
                last,
                legs,
                keys,
            )
            for position in range(found):
                legs[position].style = style
                seed = _shuffle(seed, tables.guide.steps, legs[position], keys[position:])
            for order in range(min(found, len(candidates) - count)):
                best = _lowest(keys[:found])
                child, keys[best] = candidates[count], math.inf
                child.leg = legs[best]
                child.parent, child.depth, child.rank, child.retries = (
                    chosen,
                    trial.count + 1,
                    rank + order,
                    3,
                )
                child.leg.field, count = -1, count + 1
        chosen = _next_candidate(tables, candidates[:count], pilot)
        if chosen == -2:
            return NEEDS_FIELD
        if chosen < 0 or pilot.spent >= limit:
            return FAILED
        candidates[chosen].rank += _DONE
        trial.count, ancestor = candidates[chosen].depth, chosen
        while ancestor >= 0:
            trial.legs[candidates[ancestor].depth - 1] = candidates[ancestor].leg
            ancestor = candidates[ancestor].parent


@inline_kernel
def _lowest(keys: Array) -> int:
    best = 0
    for index in range(len(keys)):
        best = index if keys[index] < keys[best] else best
    return best


@inner_kernel
def _next_candidate(tables: Tables, candidates: Array, pilot: Record) -> int:
    """The lowest rank, and of those the deepest. -1 if none is left; -2 if it lacks its field."""
    guide = tables.guide
    known = min(guide.fields, len(tables.fields) // 2)  # another thread may have added more
    while True:
        chosen, best = -1, _DONE * (LEGS + 1) - LEGS - 1
        for index in range(len(candidates)):
            order = candidates[index].rank * (LEGS + 1) - candidates[index].depth
            if order < best:
                chosen, best = index, order
        if chosen < 0:
            return -1
        leg = candidates[chosen].leg
        for field in range(known):
            if guide.field_targets[field] == leg.target and guide.field_keeps[field] == leg.keep:
                leg.field = field
                return chosen
        if not guide.full or known < guide.fields:
            pilot.missing_target, pilot.missing_keep = leg.target, leg.keep
            return -2
        candidates[chosen].rank += _DONE


@inline_kernel
def _note_failure(tables: Tables, work: Work) -> None:
    """Remember the plan that got furthest, and the part of the formula that it failed."""
    pilot = work.pilot
    progress = min(pilot.trial_legs, pilot.trial.count) * (tables.guide.steps + 1) + pilot.trial_end
    if progress > pilot.progress:
        copy_plan(pilot.trial, pilot.attempt)
        pilot.progress = progress
        if value_at(tables.nodes[len(tables.nodes) - 1], work.trial_cells, 0) == FALSE:
            pilot.unmet = blame(tables.nodes, work.trial_cells)[0]


@inline_kernel
def _shuffle(seed: int, steps: int, leg: Record, key: Array) -> int:
    """Vary a leg at random. Returns the next seed; 0 varies nothing and stays 0."""
    if seed:
        seed = seed * 48271 % 2147483647
        leg.style = seed % STYLES
        key[0] += (seed >> 4) % 64 / 256 * steps
        if (seed >> 10) % 3 == 0 and leg.release < NEVER:
            leg.dwell += int(((seed >> 13) % 64 / 64) ** 2 * steps / 2)
    return seed
