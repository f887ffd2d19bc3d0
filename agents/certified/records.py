"""What the certified method keeps for each episode, and the arrays that its kernel works on."""

from typing import NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array, record

from ..checker.proof import CLAIM
from ..checker.witness import Witness

# What the kernel is to do. FINISH goes on with a step after the planners have had their turn.
REST, FILTER, FOLLOW, FINISH, REVIEW = range(5)
# What it asks of its caller.
DONE, WANTS_PLAN, NEEDS_PLAN, NEEDS_PAST = range(4)

_EACH_ROBOT = (limits.INPUTS,)
COURSE = record(
    command=np.int64,
    request=np.int64,
    claim=CLAIM,
    reserve=(np.float64, (limits.STATES,)),  # the claim's, where it can be had
    has_path=np.bool_,  # a witness, or else the best attempt at one
    has_witness=np.bool_,
    is_on_witness=np.bool_,
    follows_routes=np.bool_,
    pace=np.float64,  # that the stops' own paces are relative to
    is_exact=np.bool_,  # the plant is the model, to the last bit
    is_bare=np.bool_,  # the witness is proved for its nominal path alone, with no reserve
    is_reviewed=np.bool_,
    is_filtering=np.bool_,  # the step in hand has a proposal
    recorded=np.int64,  # the last sample in the monitor of the past
    breach=np.int64,  # the state that the last step carried out of the tube, or -1
    excess=np.float64,  # by how much
    longest=np.int64,  # steps that one rollout may take
    retry=np.int64,  # the step from which it may look for a lost witness again
    # Masks of robots, for the step in hand.
    refused=np.int64,
    pleading=np.int64,  # refused, but a new plan might let them be
    changed=np.int64,
    # By action.
    wanted=(np.float32, (limits.INPUTS,)),
    proposed=(np.float64, (limits.INPUTS,)),  # at the step before
    # By robot.
    is_steady=(np.uint8, _EACH_ROBOT),  # it pushes on as it did when it was last corrected
    jitter=(np.float64, _EACH_ROBOT),  # the running mean change of its proposals
    friction=(np.float64, _EACH_ROBOT),  # the running share of them that were changed
    changes=(np.int64, _EACH_ROBOT),  # how many were
    next_plea=(np.int64, _EACH_ROBOT),  # the step from which it may ask for a new plan
)
ERRATIC = 0.2  # the jitter above which the next proposal has little to do with this one


class Shared(NamedTuple):
    """What all episodes share."""

    terms: Array
    nodes: Array
    rules: Array  # the obligations that every witness has


class Courses(NamedTuple):
    """A row for each episode."""

    records: Array
    pasts: Array
    controllers: Array  # one row for all, unless they depend on what is drawn
    stops: Array
    progress: Array
    predicted: Array
    proposed: Array
    applied: Array
    intervened: Array
    certified: Array


class Plant(NamedTuple):
    """The episodes' own arrays."""

    records: Array
    states: Array
    trails: Array
    parameters: Array
    pushes: Array  # empty if there is no disturbance


class Way(NamedTuple):
    """What a rollout of one episode needs."""

    held: Witness
    trial: Witness
    controllers: Array
    stops: Array
    progress: Array
