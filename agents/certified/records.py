"""What the certified method keeps for each episode, and the arrays that its kernel works on."""

from typing import Annotated, NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array
from stlt_gym.records import Record, Rows
from stlt_gym.systems.linearisation import new_tangents

from ..checker.episode import Scratch
from ..planners.riccati import row_width
from .budget import WINDOW
from .easing import Easing
from .linear import Constraints

# What the kernel is to do. FOLLOW has no proposal, and PROBE only tries one.
OBSERVE, FILTER, FOLLOW, PROBE = range(4)
# What it asks of its caller, who then calls it again.
DONE, WANTS_PLAN, NEEDS_PLAN, NEEDS_BACKUPS, NEEDS_WORKSPACE = range(5)
_CUTS = 4096


class Status(Record):
    """Of one episode."""

    command: int
    request: int
    is_waiting: bool  # for its first plan
    is_steered: bool  # the step in hand has been run on the goals' witness
    kinds: int  # of backup policy that it has been given
    is_allowed: bool  # what a probe found
    retry: int  # the step from which it may look for a lost witness again
    sought_at: int  # the last step at which no lasting witness for the rules was found
    proposal: Annotated[Array, np.float32, limits.INPUTS]  # as the stages have left it
    sought: Annotated[Array, np.float32, limits.INPUTS]  # what a search is to let through
    easing: Easing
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
    certain: Array  # the obligations that every witness for the goals has
    scales: Array
    sizes: Array  # of each clause's depth, typically
    costs: Array
    Q: Array  # weighs a change of action
    inverse_Q: Array
    choices: Array  # every action, where there are few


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
    states: Array  # of an improved path
    actions: Array


def new_workspace(scratch: Scratch, steps: int) -> Workspace:
    worlds = scratch.worlds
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
        scratch.rows.states.copy(),
        scratch.rows.actions.copy(),
    )
