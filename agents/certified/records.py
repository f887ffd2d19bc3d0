"""What the certified method keeps for each episode, and the arrays that its kernel works on."""

from typing import Annotated, NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array
from stlt_gym.records import Record, Rows
from stlt_gym.systems.linearisation import new_tangents

from ..checker.certificate import Certificate
from ..checker.witness import Feedback, Witness
from ..planners.riccati import row_width
from .budget import WINDOW
from .linear import Constraints

# What the kernel is to do. FINISH goes on with a step after the planners have had their turn.
# PROBE only tries the proposal.
REST, FILTER, FOLLOW, FINISH, REVIEW, PROBE = range(6)
# What it asks of its caller.
DONE, WANTS_PLAN, NEEDS_PLAN, NEEDS_PAST, NEEDS_WORKSPACE = range(5)
_CUTS = 4096


class Status(Record):
    """Of one episode."""

    command: int
    request: int
    is_filtering: bool  # the step in hand has a proposal
    is_allowed: bool  # what a probe found
    retry: int  # the step from which it may look for a lost witness again
    proposal: Annotated[Array, np.float32, limits.INPUTS]  # clipped, and finite
    sought: Annotated[Array, np.float32, limits.INPUTS]  # what a search is to let through
    # Microseconds of work, as estimated.
    spent: float  # on the step in hand
    improvement_budget: float
    search_budget: float


class Term(Record):
    channel: int
    value: float


class HalfSpaces(Record):
    """`normal @ action >= offset`. A normal has a length of 1, and only its terms are kept."""

    count: int
    offsets: Annotated[Array, _CUTS]
    ends: Annotated[Array, np.int64, _CUTS + 1]  # row i has the terms from end i to end i + 1
    terms: Annotated[Rows[Term], _CUTS * limits.INPUTS]


class Shared(NamedTuple):
    """What all episodes share."""

    terms: Array
    nodes: Array
    rules: Array  # the obligations that every witness has
    scales: Array
    costs: Array
    Q: Array  # weighs a change of action
    inverse_Q: Array
    choices: Array  # every action, where there are few


class Batch(NamedTuple):
    """A row for each episode."""

    statuses: Array
    gains: Array  # of the backup policy
    proposed: Array
    applied: Array
    intervened: Array
    lengths: Array
    barriers: Array


class Plant(NamedTuple):
    """The episodes' own arrays."""

    records: Array
    states: Array
    trails: Array
    parameters: Array


class Situation(NamedTuple):
    """One episode's arrays, and its thread's."""

    certificate: Certificate
    state: Array
    held: Witness
    backup: Feedback  # what a rollout follows: the held path, with gains of its own
    trial: Witness
    candidate: Feedback  # an improved path, with those gains


class Workspace(NamedTuple):
    """One thread's, for the two programs."""

    constraints: Array
    cuts: Array
    tangents: Array
    jacobians: Array  # by step and robot
    sensitivities: Array  # by robot
    costs: Array  # by robot
    product: Array
    points: Array  # by step
    moves: Array


def new_workspace(worlds: Array, steps: int) -> Workspace:
    world, window = worlds[0], min(steps, WINDOW)
    robots = world["robots"][: world["robot_count"]]
    size, columns = (robots["states"] + robots["inputs"]).max(), world["states"] + world["inputs"]
    matrix = size, row_width(size)
    return Workspace(
        np.zeros(1, Constraints.dtype),
        np.zeros(1, HalfSpaces.dtype),
        new_tangents(worlds),
        np.zeros((window, len(robots), *matrix)),
        np.zeros((len(robots), size, robots["inputs"].max())),
        np.zeros((len(robots), *matrix)),
        np.zeros(matrix),
        np.zeros((window, columns)),
        np.zeros((window, columns)),
    )
