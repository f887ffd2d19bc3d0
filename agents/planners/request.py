"""What a planner is asked, and what it answers.

A planner is a function from a `Request` to a `Candidate`. It changes neither the request nor
anything that another planner reads, so the same request always gets the same answer.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from stlt_gym.compiled import Array, bind, kernel
from stlt_gym.logic.formula import FOREVER
from stlt_gym.systems.world import write_parameters

from ..checker.steps import EVERYONE, advance_nominal
from .layout import Layout
from .obligations import reconsider
from .shortfall import LOST, Ledger, new_ledger

_MOST_ROOM = 0.8  # of the depth of a small set, that a path leaves for its tube
NO_CHECKPOINTS = 1 << 40
# A wheeled robot that stands still cannot undo a push from the side. So it may go to and fro, or
# else turn on the spot.
STANDS, SHUTTLES, TURNS = range(3)


@dataclass(frozen=True)
class Style:
    """How an episode's witnesses are made. It is settled with the first."""

    is_robust: bool = False  # proved for every disturbance
    is_approximate: bool = False  # else, whether the integrator's error is left out
    reserve: float = 0.0  # and how many steps' disturbances to stay clear of all the same
    leaves_slack: bool = False  # for a policy: obligations fall as late as they may
    pace: float = 1.0
    waiting: int = STANDS  # what wheeled robots do while they wait
    settles: bool = False  # they do so for a while at every stop, so that the tube narrows
    room: float = 0.0  # the distance that routes leave for the tube
    # LQR's on each state and action, then the more on a position where room is least. Or none yet.
    weights: tuple[float, ...] = ()
    spacing: int = NO_CHECKPOINTS
    roomy: float = 0.0  # the room ahead that a checkpoint needs, unless the robots wait there
    due: int = FOREVER  # the last sample that may be asked for anything but the rules


@dataclass(frozen=True)
class Routes:
    stops: list[Array]  # by robot
    pace: float  # that the stops' own paces are relative to
    room: float  # that their waypoints leave


@dataclass(frozen=True)
class Multipliers:
    shifts: Array  # by sample and clause
    pushes: Array  # by sample and state
    caution: float  # the factor on its room, should the checker refuse the path


@dataclass(frozen=True)
class Candidate:
    """A path for the whole horizon, and the obligations that it is meant to meet."""

    states: Array
    actions: Array
    obligations: Array
    end: int  # the last sample that has an obligation
    is_promising: bool = False  # as far as its planner can tell, the checker will accept it
    has_gaps: bool = False  # its states do not follow from its actions
    shortfall: float = 0.0  # from the formula, if its planner measures that
    work: float = 0.0  # microseconds that it took, as estimated
    # What planners take up again, if it is their warm start.
    routes: Routes | None = None
    multipliers: Multipliers | None = None


@dataclass(frozen=True, eq=False)
class Request:
    layout: Layout = field(repr=False)  # the mission
    step: int
    state: Array
    past: Array = field(repr=False)  # the monitor of the episode so far
    parameters: Array
    style: Style = Style()
    budget: float = 0.0  # microseconds of work. It is estimated, not timed, so that runs repeat.
    seed: int = 0
    action: Array | None = None  # that the path must begin with
    warm: Candidate | None = field(default=None, repr=False)
    tube: Array | None = field(default=None, repr=False)  # by sample: radii that a tube has needed

    @property
    def first(self) -> int:
        """The first step whose action is free."""
        return self.step + (self.action is not None)

    @functools.cached_property
    def spread(self) -> Array:
        """By sample: the radii of the states and actions that a path should leave room for."""
        if self.tube is not None:
            return self.tube
        layout = self.layout
        spread = np.zeros((layout.mission.steps + 1, len(layout.sides)))
        spread[:, : layout.count] = self.style.reserve * layout.reserve_radii
        return spread

    @property
    def worlds(self) -> Array:
        """The layout's working copy, with this request's parameters."""
        write_parameters(self.layout.worlds, self.parameters)
        return self.layout.worlds

    def new_ledger(self) -> Ledger:
        layout, style = self.layout, self.style
        outlines, reserve = layout.outlines.copy(), style.reserve * layout.reserve_radii
        reserved = np.linalg.norm(layout.reads[:, : layout.count] * reserve, axis=1)
        # A small set must hold the corners of the tube's box.
        corners = np.where(layout.depths_within < np.inf, 2**0.5, 1.0) ** layout.model.is_estimated
        room = np.minimum(
            corners * outlines["slope"] * style.room, _MOST_ROOM * layout.depths_within
        )
        outlines["floor"] += room + outlines["slope"] * reserved
        ledger = new_ledger(layout.specification, self.past, outlines, self.seed)
        if style.due < layout.mission.steps:
            goals = ~layout.rules.any(axis=0)
            outlines["last"][goals] = outlines["last"][goals].clip(max=style.due)
            ledger.misses[goals, style.due + 1 :] = LOST
        return ledger

    def new_path(self, source: Candidate | None = None) -> tuple[Array, Array]:
        """States and actions that begin as they must, and go on like a source, or else at rest."""
        layout, samples = self.layout, self.layout.mission.steps + 1
        if source is None:
            states = np.tile(self.state, (samples, 1))
            actions = np.tile(layout.rest_actions(self.parameters), (samples, 1))
        else:
            states, actions = source.states.copy(), source.actions.copy()
        states[self.step] = self.state
        if self.action is not None:
            actions[self.step] = self.action
            simulate(self.worlds, states, actions, self.step, self.first)
        return states, actions

    def read_obligations(self, states: Array, actions: Array, whim: float = 0.0) -> Candidate:
        """A path, with the obligations that it comes nearest to meeting.

        Where it meets none of the choices, one is drawn with probability `whim`.
        """
        return self._read(self.new_ledger(), states, actions, whim)

    def shortfalls(self, states: Array, actions: Array) -> Array:
        """How far a path falls short of each instance in the specification's program."""
        self._read(ledger := self.new_ledger(), states, actions, 0.0)
        return ledger.table[0]

    def _read(self, ledger: Ledger, states: Array, actions: Array, whim: float) -> Candidate:
        obligations = np.zeros(self.layout.rules.shape, bool)
        tables = self.worlds, self.layout.terms, ledger
        end = bind(reconsider, *tables, states, actions, obligations, self.step, whim)()
        shortfall = ledger.table[0, ledger.nodes["offset"][-1]]
        return Candidate(states, actions, obligations, end, shortfall=shortfall)


Planner = Callable[[Request], Candidate]


def simulate(worlds: Array, states: Array, actions: Array, begin: int, end: int) -> None:
    """Fill in the states that the actions from step `begin` lead to, up to sample `end`."""
    bind(_simulate, worlds, states, actions, begin, end)()


@kernel
def _simulate(worlds: Array, states: Array, actions: Array, begin: int, end: int) -> None:
    for step in range(begin, end):
        advance_nominal(worlds[0], EVERYONE, states, actions, step)
