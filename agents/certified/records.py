"""What the certified method keeps for each episode, and the arrays that its kernel works on."""

from typing import Annotated, NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array
from stlt_gym.records import Record

from ..checker.proof import Claim
from ..checker.witness import Witness

# What the kernel is to do. FINISH goes on with a step after the planners have had their turn.
REST, FILTER, FOLLOW, FINISH, REVIEW = range(5)
# What it asks of its caller.
DONE, WANTS_PLAN, NEEDS_PLAN, NEEDS_PAST = range(4)

_EACH_ROBOT = (limits.INPUTS,)


class Course(Record):
    command: int
    request: int
    claim: Claim
    reserve: Annotated[Array, limits.STATES]  # the claim's, where it can be had
    has_path: bool  # a witness, or else the best attempt at one
    has_witness: bool
    is_on_witness: bool
    follows_routes: bool
    pace: float  # that the stops' own paces are relative to
    is_exact: bool  # the plant is the model, to the last bit
    is_bare: bool  # the witness is proved for its nominal path alone, with no reserve
    is_reviewed: bool
    is_filtering: bool  # the step in hand has a proposal
    recorded: int  # the last sample in the monitor of the past
    breach: int  # the state that the last step carried out of the tube, or -1
    excess: float  # by how much
    longest: int  # steps that one rollout may take
    retry: int  # the step from which it may look for a lost witness again
    # Masks of robots, for the step in hand.
    refused: int
    pleading: int  # refused, but a new plan might let them be
    changed: int
    # By action.
    wanted: Annotated[Array, np.float32, limits.INPUTS]
    proposed: Annotated[Array, limits.INPUTS]  # at the step before
    # By robot.
    is_steady: Annotated[
        Array, np.uint8, limits.INPUTS
    ]  # it pushes on as it did when it was last corrected
    jitter: Annotated[Array, limits.INPUTS]  # the running mean change of its proposals
    friction: Annotated[Array, limits.INPUTS]  # the running share of them that were changed
    changes: Annotated[Array, np.int64, limits.INPUTS]  # how many were
    next_plea: Annotated[
        Array, np.int64, limits.INPUTS
    ]  # the step from which it may ask for a new plan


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
