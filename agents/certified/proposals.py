"""From the agenda to the legs that are worth trying next, best first."""

from stlt_gym.compiled import Array, Record, inline_kernel, inner_kernel, scratch
from stlt_gym.env.kernels import new_depths
from stlt_gym.logic.program import LEAF
from stlt_gym.systems.regions import read_depths

from .agenda import ALTERNATIVE, FALLBACK, PRECAUTION, REQUIRED, new_demands, read_agenda
from .records import LEG, NEVER, Tables
from .sets import can_hold, mask_depth

PROPOSALS = 48
new_legs, new_keys = scratch(PROPOSALS, LEG), scratch(PROPOSALS)


@inner_kernel
def propose(
    tables: Tables,
    cells: Array,
    step: int,
    state: Array,
    last_target: int,
    legs: Array,
    keys: Array,
) -> int:
    """Fill `legs`, with a key for each: the lower, the more promising. Returns how many."""
    guide, demands, depths = tables.guide, new_demands(), new_depths()
    read_depths(tables.world, state, depths)
    demands = demands[: read_agenda(tables, cells, 2 * step, demands)]
    holding = 0
    for bit in range(guide.sets):
        holding |= 1 << bit if mask_depth(guide, tables.nodes, 1 << bit, depths) >= 0 else 0
    count, is_done = 0, True
    for demand in demands:
        opens, due, release = (
            max((demand.opens + 1) // 2, step + 1),
            demand.high // 2,
            (demand.release + 1) // 2,
        )
        is_rule = demand.always and holding & demand.target == demand.target and opens <= step + 1
        is_idle = is_rule and (tables.nodes[demand.node].avoids or due >= guide.steps)
        if demand.always:
            due, release = opens, (demand.high + 1) // 2
            if is_rule and (demand.may_end or release >= guide.steps):
                continue  # kept on the way to other places, or by the last leg
        is_done &= is_idle or demand.firmness == PRECAUTION
        if demand.target == last_target and max(opens, release) <= step + 1 and demand.dwell == 0:
            continue  # it is there already
        # Earliest deadline first, then the nearest, then the shortest stay.
        key = float(release if is_idle else due) + 0.02 * guide.steps * _remoteness(
            tables, demand, depths
        )
        key += guide.steps * (
            is_idle + (demand.firmness == FALLBACK) / 2 + (demand.firmness == PRECAUTION)
        )
        if demand.release > 0:  # serving a whole G in one stay is good if that is short
            key += 1 + max(release - opens, 0)
        for care in range(3):
            if count < PROPOSALS - 2:
                leg = legs[count]
                leg.target, leg.opens, leg.due, leg.release = demand.target, opens, due, release
                leg.dwell = (demand.dwell + 1) // 2
                if _choose_keeps(tables, demands, holding, demand.keep, care, step, leg):
                    count = _enter(legs, keys, count, key + care * 0.1 * guide.steps)
    for care in range(2 if is_done or count == 0 else 0):
        leg = legs[count]  # stay safe to the end
        leg.target, leg.opens, leg.due, leg.release, leg.dwell = 0, step, NEVER, NEVER, 0
        _choose_keeps(tables, demands, holding, 0, care, step, leg)
        leg.target, leg.wary_until = leg.keep, 0
        count = _enter(legs, keys, count, care - 2.0)
    return count


@inline_kernel
def _remoteness(tables: Tables, demand: Record, depths: Array) -> float:
    """How far off a demand's set is, in units typical of the workspace."""
    leaf = tables.nodes[tables.nodes[demand.node].begin]
    scale = tables.world.predicates[leaf.predicate].scale if leaf.kind == LEAF else 1.0
    return min(
        max(-mask_depth(tables.guide, tables.nodes, demand.target, depths), 0.0) / scale, 10.0
    )


@inner_kernel
def _choose_keeps(
    tables: Tables, demands: Array, holding: int, keep: int, care: int, step: int, leg: Record
) -> bool:
    """Decide what a leg keeps to. Returns false if the leg is pointless.

    With `care` 0 it keeps all it can, with 1 only what it must, and with 2 it takes the way
    through rules that expire, and waits for them to do so.
    """
    guide = tables.guide
    leg.keep, leg.wary, leg.wary_until = keep, 0, 0
    if not can_hold(guide, leg.target | keep):
        return False
    for firmness in range(REQUIRED, PRECAUTION + 1 if care == 0 else ALTERNATIVE):
        for rule in demands:
            mask, begins, ends = guide.at_once[rule.node], rule.low // 2, (rule.high + 1) // 2
            if not rule.always or rule.firmness != firmness or holding & mask != mask:
                continue
            if begins > max(leg.due, leg.release) or (care == 1 and begins > step + 1):
                continue
            expires = ends < leg.due and not rule.may_end and tables.nodes[rule.node].avoids
            fits = can_hold(guide, leg.target | leg.keep | mask)
            is_current = firmness == REQUIRED and begins <= step + 1
            if is_current and expires and (care == 2 or not fits):
                leg.wary, leg.wary_until = leg.wary | mask, max(leg.wary_until, ends)
            elif fits:
                leg.keep |= mask
            elif is_current and (rule.may_end or ends >= leg.due):
                return False
            elif firmness == PRECAUTION and leg.opens > step + 1 and tables.nodes[rule.node].avoids:
                # Arriving early would only set off a response.
                leg.wary, leg.wary_until = leg.wary | mask, max(leg.wary_until, leg.opens - 2)
    return care < 2 or leg.wary != 0


@inner_kernel
def _enter(legs: Array, keys: Array, count: int, key: float) -> int:
    """Accept legs[count], or merge it with its twin under the better key. Returns the new count."""
    new = legs[count]
    for index in range(count):
        old = legs[index]
        same_sets = old.target == new.target and old.keep == new.keep and old.wary == new.wary
        if (
            same_sets
            and old.opens == new.opens
            and old.dwell == new.dwell
            and old.release == new.release
        ):
            keys[index], old.due = min(keys[index], key), min(old.due, new.due)
            return count
    keys[count] = key
    return count + 1
