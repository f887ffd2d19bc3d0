"""What the checker is given: the terms of a mission, and a witness."""

from typing import Annotated, NamedTuple

import numpy as np

from stlt_gym import limits
from stlt_gym.compiled import Array
from stlt_gym.records import Record, Rows
from stlt_gym.systems.enclosure import Intervals
from stlt_gym.systems.world import SETS

SKIPPABLE = 1024  # checkpoints. Later ones share the bits of earlier ones.


class Clause(Record):
    """A set that the formula asks for: a conjunct of a subformula with no temporal operator.

    Clause i is predicate i of the checker's world.
    """

    robots: int  # a bit for each robot that it reads
    is_closed: bool  # whether a depth of exactly 0 is inside
    reads_others: bool


class Rule(Record):
    """A clause that must hold from one sample to another."""

    clause: int
    first: int
    last: int


class RobotTerms(Record):
    is_timed: bool  # its equations read t
    may_be_undefined: bool  # its equations, somewhere near its bounds
    is_singular: bool  # they have a kink, or may be undefined within its bounds
    may_jump: bool  # its rates
    is_inexact: bool  # its integrator may err by more than a little of the tolerance
    has_frame: bool
    frame: Annotated[Array, np.int64, 3]  # as its System has it


class Terms(Record):
    steps: int  # up to the last sample that a plan may have
    horizon: int  # the mission's, or FOREVER
    is_endless: bool
    has_others: bool  # whose states are the last parameters
    puts_rules_first: bool  # for either reason. The formula then leaves the rules to their table.
    goals_read_others: bool
    longest: int  # the sample up to which these terms hold, and so a witness can
    # Instants to a step. With 2, instant 2k is sample k and 2k + 1 all the time up to the next.
    stride: int
    margin: float  # the least depth at which a clause counts as met
    pieces: int  # how finely a step is cut when one box around it is too coarse
    rates: Intervals
    tolerance: Annotated[Array, limits.STATES]  # how far a plant's step may be from the model's
    residue: Annotated[Array, limits.STATES]  # a tube's radius that is due to rounding alone
    is_disturbed: bool  # by a `disturbance`, or through a sensor's error
    # With a delay or a sensor error, a "state" is an estimate, within `uncertainty` of the truth.
    is_estimated: bool
    delay: int  # in steps
    uncertainty: Annotated[Array, limits.STATES]
    forecast_slack: Annotated[Array, limits.STATES]  # what that leaves for the integrator's error
    innovation: Annotated[Array, limits.STATES]  # the most by which a measurement may surprise
    # On a tube's radii, so that a judge who has only the measurements is sure too.
    padding: Annotated[Array, limits.STATES]
    count: int
    guards: int  # the last clauses are predicates that the environment reads, and must be defined
    robots: Annotated[Rows[RobotTerms], limits.ROBOTS]
    clauses: Annotated[Rows[Clause], SETS]


class Claim(Record):
    """What a witness is proved to do, and how. Steps are its rows."""

    epoch: int  # the sample of its first row
    step: int  # the first whose action is free
    end: int  # the last sample that has an obligation
    until: int  # after that it brakes, and keeps the rules up to this sample; 0 if it does not
    kind: int  # of the backup policy that brakes
    last: int  # its last row, which repeats if it is a tail
    is_robust: bool  # for every disturbance, with a tube; else for the nominal path alone
    is_approximate: bool  # with no tube, it speaks of the integrator's path and not the ODE's
    is_coasting: bool  # feedback reads only states with no error, so those need no tube
    spacing: int  # steps between the tube's checkpoints
    skipped: Annotated[Array, np.uint8, SKIPPABLE // 8]  # a bit for each that is left out
    reserve: Annotated[Array, limits.STATES]  # without a tube, radii to keep clear all the same
    waives_reserve: bool
    # Of the latest attempts at a proof:
    inaccuracy: float  # the largest integrator's error that a step was refused for, in tolerances
    stopped_at_tail: bool


class Witness(NamedTuple):
    """A nominal path, feedback gains, and the tube that they keep the state in; perhaps a tail.

    At a state x, the action of step k is `actions[k] + gains[k] @ (x - states[k])`. A discrete
    input takes the level nearest to that.
    """

    states: Array
    actions: Array  # float32, as they are applied
    gains: Array
    radii: Array  # of a box around the tube: the states', then the actions' (see `applied_range`)
    obligations: Array  # by instant and clause: whether it must hold
    errors: Array  # by step and state: how far the ODE's solution may end from the integrator's
    slacks: Array  # by step: the least that the proof has to spare, from then on


class Feedback(NamedTuple):
    """The policy `actions[k] + gains[k] @ (x - states[k])`, clipped. Nothing is assumed of it."""

    states: Array
    actions: Array
    gains: Array


def new_witnesses(batch: tuple[int, ...], steps: int, worlds: Array, terms: Array) -> Witness:
    """Arrays with `batch` as their leading axes."""
    states, inputs = worlds["states"][0], worlds["inputs"][0]
    stride, count = terms["stride"][0], terms["count"][0]
    return Witness(
        np.zeros((*batch, steps + 1, states)),
        np.zeros((*batch, steps + 1, inputs), np.float32),
        np.zeros((*batch, steps + 1, inputs, states)),
        np.zeros((*batch, steps + 1, states + inputs)),
        np.zeros((*batch, stride * steps + 1, count), np.bool_),
        np.zeros((*batch, steps + 1, states)),
        np.zeros((*batch, steps + 1)),
    )
