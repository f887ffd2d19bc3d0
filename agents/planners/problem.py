"""A request for a witness: where the episode stands, the trial that planners write, the budget."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array, bind, kernel, prepare
from stlt_gym.systems.linearisation import new_tangents
from stlt_gym.systems.motion import set_parameters

from ..checker.clauses import Specification
from ..checker.proof import PROVED, Claim, check
from ..checker.steps import EVERYONE, advance_nominal
from ..checker.tube import Tube, new_tube
from ..checker.witness import Witness, new_witnesses
from .ilqr import descend
from .itineraries import CANDIDATE, Itineraries, Search
from .layout import Layout
from .objective import Descent, DescentSettings, new_matrices
from .schedule import search
from .shortfall import Dice, Ledger, reconsider
from .steering import Stop

# A planner is a generator that writes a trial into a `Problem`, and yields. It is resumed only if
# the checker refused that trial, and it stops when its share of the work is spent.
Trials = Iterator[None]

_MOST_STOPS = 256
NO_CHECKPOINTS = 1 << 40


@dataclass(frozen=True)
class Style:
    """How an episode's witnesses are made. It is settled with the first."""

    is_robust: bool = False  # proved for every disturbance
    is_approximate: bool = False  # else, whether the integrator's error is left out
    reserve: float = 0.0  # and how many steps' disturbances to stay clear of all the same
    leaves_slack: bool = False  # for a policy: obligations fall as late as they may
    pace: float = 1.0
    shuttles: bool = False  # wheeled robots keep moving while they wait
    room: float = 0.0  # the distance that routes leave for the tube
    weights: tuple[float, ...] = ()  # LQR's, on each state and action; none yet if empty
    spacing: int = NO_CHECKPOINTS


class Problem:
    """Holds the planners' working space, so one thread may use it at a time."""

    def __init__(self, mission: Mission, specification: Specification) -> None:
        self.mission, self.specification = mission, specification
        self.layout = layout = Layout(mission, specification)
        self.worlds, self.terms = layout.worlds, specification.terms
        program, samples = specification.program, mission.steps + 1
        states, inputs, robots = len(mission.state_names), len(mission.inputs), len(mission.robots)
        clauses = len(layout.outlines)
        self.trial = trial = new_witnesses((), self.terms, states, inputs)
        self.claims = np.zeros(1, Claim.dtype)
        self.monitors = np.zeros((2, 2 * program.rows, 2), np.int32)
        self.ledger = Ledger(
            program.nodes,
            self.monitors[0],
            layout.outlines.copy(),
            np.zeros((clauses, samples)),
            np.zeros((2, program.rows + 1)),
            np.zeros(program.rows, bool),
            np.zeros(1, Dice.dtype),
        )
        self.itineraries = Itineraries(
            np.zeros(1, Search.dtype),
            *layout.geometry(mission.parameter_ranges.mean(axis=1)),
            np.zeros((3, robots, min(24 + mission.steps // 16, _MOST_STOPS)), Stop.dtype),
            np.zeros((3, robots), np.int64),
            np.zeros(robots, np.int64),
            program.nodes["offset"][layout.conjuncts],
            np.zeros(len(layout.conjuncts)),
            np.zeros((robots, samples)),
            trial.states,
            trial.actions,
            trial.obligations,
        )
        self.descent = Descent(
            np.zeros(1, DescentSettings.dtype),
            layout.outlines["scale"].copy(),
            layout.reads,
            np.zeros((samples, clauses)),
            np.zeros((samples, clauses)),
            np.zeros((samples, states + inputs)),
            np.zeros((samples, states + inputs)),
            np.zeros_like(trial.states),
            np.zeros_like(trial.actions),
            np.zeros((samples, inputs)),
            new_tangents(self.worlds),
            new_matrices(states, inputs),
        )
        prepare(search, self.worlds, self.terms, self.ledger, self.itineraries)
        self.spread = np.zeros((samples, states + inputs))  # the radii that a plan should allow for
        self.sides = np.r_[np.ptp(mission.workspace, axis=1), np.full(inputs, 2.0)]
        wind = mission.dt * np.ptp(mission.disturbance, axis=1) / 2
        self.step_radii = wind + self.terms["tolerance"][0, :states]
        self._step_cost, self._clause_cost = layout.microseconds()
        self.style, self.parameters = Style(), mission.parameter_ranges.mean(axis=1)
        self.step = self.first = self.failure = self.refusals = 0
        self.budget = 0.0  # microseconds of work, as estimated, so that runs repeat
        self.pace = 1.0  # that the stops' own paces are relative to
        self.follows_routes = False  # whether the trial is what the itineraries give

    def pose(
        self, step: int, state: Array, past: Array, parameters: Array, action: Array | None = None
    ) -> None:
        """Plan from this state. With an `action`, the witness must begin with it."""
        self.step, self.first, self.refusals = step, step + (action is not None), 0
        self.monitors[0], self.trial.states[step], self.claims["step"] = past, state, step
        self.ledger.dice["state"], self.parameters = step + 1, parameters
        if len(parameters):
            self.itineraries = self.itineraries._replace(
                **self.layout.geometry(parameters)._asdict()
            )
        if action is not None:
            self.trial.actions[step] = action
        _simulate(self.worlds, parameters, self.trial.states, self.trial.actions, step, self.first)

    def simulate(self) -> bool:
        """Give the trial the states that its actions lead to. Returns whether they stay near."""
        (states, actions, *_), count = self.trial, len(self.step_radii)
        _simulate(self.worlds, self.parameters, states, actions, self.first, self.mission.steps)
        strayed = np.abs(states[self.first :] - states[self.first]) / self.sides[:count]
        return bool(np.delete(strayed, self.mission.model.angles, axis=1).max(initial=0) < 3)

    def adopt_style(self, style: Style) -> None:
        if style is self.style and not style.is_robust:
            return
        self.style, claim, outlines = style, self.claims[0], self.ledger.outlines
        claim["is_robust"], claim["spacing"] = style.is_robust, style.spacing
        claim["is_approximate"], count = style.is_approximate, len(self.step_radii)
        claim["reserve"][:count] = self.spread[:, :count] = style.reserve * self.step_radii
        self.spread[:, count:] = 0.0
        reserved = np.linalg.norm(self.layout.reads[:, :count] * claim["reserve"][:count], axis=1)
        outlines["floor"] = self.layout.outlines["floor"] + outlines["slope"] * (
            style.room + reserved
        )
        outlines["offset"] = outlines["floor"] + self.terms["margin"]

    def restyle(self, **changes: object) -> None:
        """Change the style, and keep what has been learnt about the tube."""
        spread = self.spread.copy()
        self.adopt_style(replace(self.style, **changes))  # type: ignore[arg-type]
        self.spread[:] = spread

    @property
    def stops(self) -> Array:
        return self.itineraries.stops[CANDIDATE]

    @property
    def counts(self) -> Array:
        return self.itineraries.counts[CANDIDATE]

    @property
    def controllers(self) -> Array:
        return self.itineraries.controllers

    # What each kind of work takes, in microseconds. The factors were fitted to timings.
    def proof_step_cost(self, is_robust: bool) -> float:
        robots = self.terms["robots"][0, : len(self.mission.robots)]
        estimates = 1.0 * robots["is_inexact"].any()  # of the integrator's error
        step = 0.1 + (1.5 + estimates) * self._step_cost + 1.5 * self._clause_cost
        tube = sum(0.6 + 0.05 * len(robot.states) ** 2 for robot in self.mission.robots)
        corners = 48 * (robots["is_inexact"] & robots["is_singular"]).any()
        return step + (tube + (6 + corners) * self._step_cost) * is_robust

    @property
    def proof_cost(self) -> float:
        return 20 + self.proof_step_cost(self.style.is_robust) * (self.mission.steps - self.step)

    @property
    def trial_cost(self) -> float:
        share, left = min(1.5 / len(self.counts), 1.0), self.mission.steps - self.step
        steps = share * left * 0.7 * (self._step_cost + self._clause_cost)
        return 5 + 1.3 * steps + 0.006 * self.specification.program.rows

    @property
    def probe_cost(self) -> float:
        return 0.03 + self._clause_cost / max(len(self.layout.outlines), 1)

    @property
    def iteration_cost(self) -> float:
        algebra = 0.002 * len(self.sides) ** 2 * max(len(r.states) + 3 for r in self.mission.robots)
        step = 0.3 + algebra + 7 * self._step_cost + 2 * self._clause_cost
        return 10 + step * (self.mission.steps - self.step)

    def is_proved(self) -> bool:
        """Ask the checker about the trial. `failure` is then the step that it refused."""
        self.budget -= self.proof_cost
        self.failure = self._check_tube() if self.style.is_robust else self._check_path()
        return self.failure == PROVED

    def search(self) -> float:
        return self._search(self.itineraries)

    def _bind_check(self, tube: Tube | None) -> Callable[[], int]:
        nodes = self.ledger.nodes
        return bind(
            check, self.worlds, self.terms, nodes, self.monitors, self.claims, self.trial, tube
        )

    def load_kernels(self, with_optimiser: bool) -> None:
        """Otherwise each is loaded, or compiled, when it is first needed."""
        optimiser = ("descend", "choose_obligations") if with_optimiser else ()
        for name in ("_check_path", *optimiser, "_search"):
            getattr(self, name)

    @functools.cached_property
    def _check_path(self) -> Callable[[], int]:
        return self._bind_check(None)

    @functools.cached_property
    def _check_tube(self) -> Callable[[], int]:
        return self._bind_check(new_tube(self.worlds))

    @functools.cached_property
    def _search(self) -> Callable[[Itineraries], float]:
        return bind(search, self.worlds, self.terms, self.ledger, later=(self.itineraries,))

    @functools.cached_property
    def descend(self) -> Callable[[], None]:
        return bind(descend, self.worlds, self.terms, self.trial, self.descent)

    @functools.cached_property
    def choose_obligations(self) -> Callable[[int, float], int]:
        """From the trial's path, given the present step and a whim. Returns their last sample."""
        trial: Witness = self.trial
        return bind(reconsider, self.worlds, self.terms, self.ledger, trial, later=(0, 0.0))


@kernel
def _simulate(
    worlds: Array, parameters: Array, states: Array, actions: Array, begin: int, end: int
) -> None:
    set_parameters(worlds[0], parameters)
    for step in range(begin, end):
        advance_nominal(worlds[0], EVERYONE, states, actions, step)
