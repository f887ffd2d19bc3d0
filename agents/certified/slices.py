"""One episode's share of the controller's arrays, as the planners need it."""

import functools
from dataclasses import dataclass

import numpy as np

from stlt_gym.compiled import Array

from ..checker.certificate import Certificate, Certificates
from ..checker.witness import Witness
from ..planners.problem import Problem, Style
from .first_plan import Plan
from .records import Status


@dataclass
class WarmStart:
    """What the planners start from when an episode needs another plan."""

    style: Style = Style()  # of its first plan
    itineraries: list[Array] | None = None  # by robot, if the latest plan had them
    pace: float = 1.0


@dataclass(frozen=True)
class Slice:
    """Views of one episode's rows."""

    certificates: Certificates
    index: int
    status: Status
    gains: Array  # of the backup policy
    state: Array
    parameters: Array
    warm: WarmStart

    @functools.cached_property
    def witness(self) -> Witness:
        return self.certificates.witness(self.index)

    @functools.cached_property
    def certificate(self) -> Certificate:
        return self.certificates.held.certificates[self.index]

    @property
    def past(self) -> Array:
        return self.certificates.held.pasts[self.index]

    @property
    def step(self) -> int:
        return int(self.certificate["claim"]["step"])

    def own_action(self) -> Array:
        """The witness's feedback at the present state."""
        (states, actions, gains, *_), step = self.witness, self.step
        return (actions[step] + gains[step] @ (self.state - states[step])).clip(-1, 1)

    def adopt(self, plan: Plan) -> bool:
        """Returns whether the checker proved it."""
        self.gains[self.step :] = plan.witness.gains[self.step :]
        self.warm.itineraries, self.warm.pace = plan.itineraries, plan.pace
        self.status["retry"] = self.step + 1
        own = self.state, self.parameters
        return self.certificates.adopt(self.index, plan.witness, plan.claim, *own)

    def pose(self, problem: Problem, style: Style, action: Array | None) -> None:
        """Pose its problem, with what is left of its witness and itineraries to start from."""
        step, held, trial = self.step, self.witness, problem.trial
        trial.states[step:], trial.actions[step:] = held.states[step:], held.actions[step:]
        trial.obligations[:] = held.obligations
        problem.claims["end"] = max(self.certificate["claim"]["end"], step + 1)
        problem.pose(step, self.state, self.past, self.parameters, action)
        problem.adopt_style(style)
        problem.pace = self.warm.pace
        if style.is_robust:
            problem.spread[step:] = np.nan_to_num(held.radii[step:], posinf=0.0)
        for robot, stops in enumerate(self.warm.itineraries or ()):
            left = stops[np.count_nonzero(stops["began"][1:] <= step) :]
            problem.counts[robot], problem.stops[robot, : len(left)] = len(left), left
