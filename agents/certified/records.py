"""The data that the certified method's kernels share.

A *set* is a largest subformula with no temporal operator. Each has one bit, and a mask of bits
stands for the intersection of its sets. Times are in steps.
"""

from typing import NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, Record, record

SETS = 62
LEGS = 256
FIELDS = 256
PATTERNS = 2048
NEVER = 1 << 40

# Results of planning. On NEEDS_FIELD nothing has changed: supply the field and call again.
FAILED, FOUND, NEEDS_FIELD = range(3)

# Ways to drive a leg. A leg that fails is tried again in the next one.
CALM, BRISK, TIGHT, CAREFUL, CRAWL = range(5)
STYLES = 5
PACE = np.array([0.75, 1.0, 1.0, 0.6, 0.3])  # share of the top speed
ARRIVAL = np.array([0.7, 0.4, 0.03, 0.1, 0.1])  # share of the core's depth that counts as there
WIDE, NARROW = range(2)  # each field has two variants; the first two styles use the wide one

LEG = record(
    target=np.int64,  # masks: where to go, and where to stay on the way
    keep=np.int64,
    wary=np.int64,  # sets to stop short of leaving, until `wary_until`
    wary_until=np.int64,
    opens=np.int64,  # being at the target counts from here on
    due=np.int64,
    dwell=np.int64,
    release=np.int64,  # do not leave before
    style=np.int64,
    field=np.int64,
)
PLAN = record(
    count=np.int64,
    current=np.int64,
    held=np.int64,  # samples spent at the current leg's target
    tracks=np.bool_,  # follow the reference trajectory instead of legs
    legs=(LEG, (LEGS,)),
)
CANDIDATE = record(leg=LEG, parent=np.int64, depth=np.int64, rank=np.int64, retries=np.int64)

# What stays the same for a mission.
GUIDE = record(
    steps=np.int64,
    planar=np.bool_,  # fields are over x and y, and a law for the built-in system follows them
    berth=np.float64,  # the least comfortable distance from an edge
    cushion=np.float64,  # how far a disturbance moves the state in one step
    fields=np.int64,
    full=np.bool_,  # there is no room for another field
    field_targets=(np.int64, (FIELDS,)),
    field_keeps=(np.int64, (FIELDS,)),
    cores=(np.float64, (2 * FIELDS,)),  # the target's depth where each variant ends
    sets=np.int64,
    set_nodes=(np.int64, (SETS,)),
    patterns=np.int64,
    pattern_masks=(np.int64, (PATTERNS,)),  # the combinations of sets that some state is in
    leaves=np.int64,
    leaf_nodes=(np.int64, (limits.FORMULA_NODES,)),
    at_once=(np.int64, (limits.FORMULA_NODES,)),  # by node: the sets it needs at its own instant
)

# What changes during an episode.
PILOT = record(
    status=np.int64,  # of the latest call
    step=np.int64,
    state=(np.float64, (limits.GRID_STATES,)),
    certified=np.bool_,
    astray=np.bool_,  # the state left the witness, and no new one has been sought yet
    cautious=np.bool_,  # leave room for disturbances
    has_reference=np.bool_,
    witness=np.int64,  # which of the two action and path buffers holds the witness
    end=np.int64,  # the witness's last sample
    slack=np.int64,  # by how much its legs could run late
    budget=np.int64,  # simulated steps that searches may still spend
    engaged=np.bool_,  # the last action was changed
    trust=np.float64,  # how far from the witness's action a changed one may lie
    proposed=(np.float64, (limits.INPUTS,)),  # the last proposed action
    plan=PLAN,
    # Of the latest rollout.
    trial=PLAN,
    trial_end=np.int64,
    trial_slack=np.int64,
    trial_legs=np.int64,  # legs completed
    spent=np.int64,
    # Of the latest search that failed.
    attempt=PLAN,  # the plan that got furthest
    progress=np.int64,
    unmet=np.int64,  # the node that it failed
    missing_target=np.int64,
    missing_keep=np.int64,
)


class Tables(NamedTuple):
    world: Record
    guide: Record
    grid: Record
    outer: Array
    nodes: Array  # with instances between samples too
    fields: Array


class Work(NamedTuple):
    pilot: Record
    cells: Array  # the monitor of the past
    trial_cells: Array
    actions: Array
    paths: Array
    reference: Array  # by step: a state, an input, and the gains from one to the other
    candidates: Array
