"""One episode's share of the controller's arrays, and putting a plan into them."""

from dataclasses import dataclass

import numpy as np

from stlt_gym.compiled import Array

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
    """Views, so that what is written here reaches the kernel."""

    status: Status
    witness: Witness
    gains: Array
    past: Array
    state: Array
    parameters: Array
    warm: WarmStart

    @property
    def step(self) -> int:
        return int(self.status["claim"]["step"])

    def own_action(self) -> Array:
        """The witness's feedback at the present state."""
        (states, actions, gains, *_), step = self.witness, self.step
        return (actions[step] + gains[step] @ (self.state - states[step])).clip(-1, 1)

    def adopt(self, plan: Plan) -> None:
        status, claim, style, step = self.status, self.status["claim"], plan.style, plan.step
        for held, new in zip(self.witness, plan.witness, strict=True):
            held[step:] = new[step:]
        self.gains[step:] = plan.witness.gains[step:]
        self.warm.itineraries, self.warm.pace = plan.itineraries, plan.pace
        claim["step"], claim["end"] = step, plan.end
        claim["is_robust"], claim["spacing"] = style.is_robust, style.spacing
        claim["reserve"] = status["reserve"] = plan.reserve
        status["has_no_margin"] = not (style.is_robust or style.reserve)
        status["has_witness"] = status["is_on_witness"] = plan.is_proved
        status["retry"] = step + 1

    def pose(self, problem: Problem, style: Style, action: Array | None) -> None:
        """Pose its problem, with what is left of its witness and itineraries to start from."""
        step, held, trial = self.step, self.witness, problem.trial
        trial.states[step:], trial.actions[step:] = held.states[step:], held.actions[step:]
        trial.obligations[:], problem.claims["end"] = held.obligations, self.status["claim"]["end"]
        problem.pose(step, self.state, self.past, self.parameters, action)
        problem.adopt_style(style)
        problem.pace = self.warm.pace
        if style.is_robust:
            problem.spread[step:] = np.nan_to_num(held.radii[step:], posinf=0.0)
        for robot, stops in enumerate(self.warm.itineraries or ()):
            left = stops[np.count_nonzero(stops["began"][1:] <= step) :]
            problem.counts[robot], problem.stops[robot, : len(left)] = len(left), left
