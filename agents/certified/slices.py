"""One episode's share of the controller's arrays, as the planners need it."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from stlt_gym.compiled import Array

from ..checker.certificate import Certificate, Certificates
from ..checker.witness import Witness
from ..planners.layout import Layout
from ..planners.plans import Plan
from ..planners.request import Candidate, Request, Routes, Style
from .records import Status


@dataclass
class WarmStart:
    """What the planners start from when an episode needs another plan."""

    style: Style = Style()  # of its first plan
    routes: Routes | None = None  # of its latest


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
    def has_plan(self) -> bool:
        """Whether its obligations complete the past. Its steps may have to be proved again."""
        return bool(self.certificate["suffices"])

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
        self.warm.routes, self.status["retry"] = plan.routes, self.step + 1
        own = self.state, self.parameters
        return self.certificates.adopt(self.index, plan.witness, plan.claim, *own)

    def request(self, layout: Layout, style: Style, action: Array | None = None) -> Request:
        """From where it is, with what is left of its witness and its routes to start from."""
        step, held, routes = self.step, self.witness, self.warm.routes
        if routes is not None:
            left = [own[np.count_nonzero(own["began"][1:] <= step) :] for own in routes.stops]
            routes = replace(routes, stops=left)
        end = max(int(self.certificate["claim"]["end"]), step + 1)
        warm = Candidate(
            held.states, held.actions, held.obligations, end, has_gaps=True, routes=routes
        )
        tube = np.nan_to_num(held.radii, posinf=0.0) if style.is_robust else None
        own = self.state, self.past, self.parameters
        return Request(layout, step, *own, style, seed=step, action=action, warm=warm, tube=tube)
