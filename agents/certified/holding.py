"""One episode's share of the controller's arrays, and putting a plan into them."""

from dataclasses import dataclass, field

import numpy as np

from stlt_gym.compiled import Array

from ..checker.witness import Witness
from ..planners.problem import Problem, Style
from .budget import Account
from .first_plan import Plan
from .records import Course


@dataclass
class Standing:
    """What Python alone keeps of an episode."""

    style: Style = Style()  # of its first plan, which later ones try for too
    accounts: list[Account] = field(default_factory=list)  # by robot


@dataclass(frozen=True)
class Holding:
    """Views, so that what is written here reaches the kernel."""

    course: Course
    witness: Witness
    stops: Array
    progress: Array
    past: Array
    state: Array
    parameters: Array
    standing: Standing

    @property
    def step(self) -> int:
        return int(self.course["claim"]["step"])

    def own_action(self) -> Array:
        """The witness's feedback at the present state."""
        (states, actions, gains, *_), step = self.witness, self.step
        return (actions[step] + gains[step] @ (self.state - states[step])).clip(-1, 1)

    def adopt(self, plan: Plan) -> None:
        course, claim, style, step = self.course, self.course["claim"], plan.style, plan.step
        for held, new in zip(self.witness, plan.witness, strict=True):
            held[step:] = new[step:]
        self.stops[:, : plan.stops.shape[1]] = plan.stops
        self.progress[:] = [(count, 0, 0, 0) for count in plan.counts.tolist()]
        claim["step"], claim["end"] = step, plan.end
        claim["is_robust"], claim["spacing"] = style.is_robust, style.spacing
        claim["reserve"] = course["reserve"] = plan.reserve
        course["is_bare"] = not (style.is_robust or style.reserve)
        course["has_witness"] = course["is_on_witness"] = plan.is_proved
        course["has_path"], course["follows_routes"] = True, plan.follows_routes
        course["pace"], course["retry"] = plan.pace, step + 1

    def pose(self, problem: Problem, style: Style, action: Array | None) -> None:
        """Pose its problem, with what is left of its witness and itineraries to start from."""
        course, step, held, trial = self.course, self.step, self.witness, problem.trial
        if not course["follows_routes"]:
            trial.states[step:], trial.actions[step:] = held.states[step:], held.actions[step:]
            trial.obligations[:], problem.claims["end"] = held.obligations, course["claim"]["end"]
        problem.pose(step, self.state, self.past, self.parameters, action)
        problem.adopt_style(style)
        problem.pace = course["pace"]
        if style.is_robust:
            problem.spread[step:] = np.nan_to_num(held.radii[step:], posinf=0.0)
        for robot, progress in enumerate(self.progress):
            left = self.stops[robot, progress["stop"] : progress["count"]]
            problem.counts[robot], problem.stops[robot, : len(left)] = len(left), left
            problem.stops["dwell"][robot, 0] = max(left["dwell"][0] - progress["waited"], 0)
