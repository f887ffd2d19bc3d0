"""`method="certified"`, as the agent, the filters and the shield see it."""

import functools
import itertools
import math
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array, bind, run_split, thread_count
from stlt_gym.env.episodes import ONLY, Episodes
from stlt_gym.errors import PlanError, StltError, refuse_keywords
from stlt_gym.render.scene import Overlay
from stlt_gym.systems.world import copy_worlds

from ..checker.certificate import Certificates
from ..checker.tube import new_tube
from ..checker.witness import new_witnesses
from ..controller import Controller, read_weights
from ..planners.plans import Plan
from ..planners.request import Request
from . import first_plan, records
from .advice import explain_no_tube
from .budget import estimate_costs
from .episodes import run_steps
from .first_plan import FirstPlans, Purpose, first_plans
from .records import Status, new_workspace
from .replanning import recover, search
from .slices import Slice, WarmStart
from .step import MOST_CHOICES

_GRAIN = 8  # fewer episodes than this are filtered sooner than a thread wakes


@dataclass(frozen=True)
class Options:
    """docs/agents.md has their meanings."""

    best_effort: bool
    margin: float
    thorough: bool
    Q: Array | None
    audit: bool
    planning_time: float

    @classmethod
    def read(
        cls,
        mission: Mission,
        best_effort: bool = False,
        margin: float = 0.0,
        thorough: bool = False,
        Q: Any = None,
        audit: bool = False,
        planning_time: float | None = None,
        **unknown: Any,
    ) -> "Options":
        refuse_keywords('option of method="certified"', unknown, [f.name for f in fields(cls)])
        if not isinstance(margin, numbers.Real) or not 0 <= float(margin) < math.inf:
            raise StltError(f"margin must be 0 or more, not {margin!r}.")
        seconds = first_plan.PLANNING_TIME if planning_time is None else planning_time
        if not isinstance(seconds, numbers.Real) or not 0 < float(seconds) < math.inf:
            raise StltError(f"planning_time must be seconds, above 0, not {planning_time!r}.")
        weights = None if Q is None else read_weights(Q, len(mission.inputs))
        return cls(best_effort, float(margin), thorough, weights, audit, float(seconds))


def _list_choices(mission: Mission) -> Array:
    actions = mission.actions
    is_few = actions.is_indexed and math.prod(actions.sizes) <= MOST_CHOICES
    rows = [*itertools.product(*actions.choices.values())] if is_few else []
    return np.array(rows, np.float32).reshape(-1, len(actions.sizes))


class CertifiedController(Controller):
    """Always holds a witness. docs/promise.md says why that is enough."""

    def __init__(self, episodes: Episodes, **given: Any) -> None:
        mission, count = episodes.mission, len(episodes.records)
        options = Options.read(mission, **given)
        super().__init__(episodes)
        half_ranges = np.ptp(mission.inputs, axis=1) / 2
        self.weights: Array = np.eye(len(half_ranges))  # on the actions
        if options.Q is not None:
            self.weights = options.Q * np.outer(half_ranges, half_ranges)
        self.best_effort, self.audit, self.margin = (
            options.best_effort,
            options.audit,
            options.margin,
        )
        self.planning_time = options.planning_time
        layout = self.plans.layout
        self.costs: Array = estimate_costs(layout, options.thorough)
        sizes = len(mission.state_names), len(mission.input_names)
        self._shape: tuple[Array, int, int] = (layout.terms, *sizes)
        self.certificates: Certificates = Certificates(
            mission.focused, episodes.tree.formula, self.margin, count
        )
        self.certified = self.certificates.held.certified
        self.gains: Array = np.zeros(self.certificates.witnesses.gains.shape)
        self.statuses: Array = np.zeros(count, Status.dtype)
        self.barriers: Array = np.full(count, -math.inf)
        self.warm_starts: list[WarmStart] = [WarmStart() for _ in range(count)]
        self.warns = True  # once, of a plan that is not certified
        self._command: int = records.REST
        self._has_strayed = False  # from its witness, so that even an agent needs the whole filter

    @functools.cached_property
    def plans(self) -> FirstPlans:
        episodes = self.episodes
        return first_plans(
            episodes.mission.focused, episodes.semantics, episodes.tree.formula, self.margin
        )

    @functools.cached_property
    def slices(self) -> list[Slice]:
        episodes, own = self.episodes, (self.statuses, self.gains)
        rows = zip(*own, episodes.states, episodes.parameters, self.warm_starts, strict=True)
        return [Slice(self.certificates, index, *row) for index, row in enumerate(rows)]

    @functools.cached_property
    def _kernels(self) -> list[Callable[[int, int], bool]]:
        """One for each thread. All that a step may need are loaded now, so that none waits."""
        layout, kernels = self.plans.layout, []
        corrects = self.is_filter or not self._is_exact or self._has_strayed
        with self.plans.lock:
            tables = layout.terms, layout.specification.program.nodes, layout.rules, layout.scales
            weights, choices = (
                (self.weights, np.linalg.inv(self.weights)),
                _list_choices(layout.mission),
            )
            shared = records.Shared(*tables, self.costs, *weights, choices)
            batch = records.Batch(*(getattr(self, name) for name in records.Batch._fields))
            plant = records.Plant(*(getattr(self.episodes, name) for name in records.Plant._fields))
            held = self.certificates.held, self.certificates.witnesses
            for _ in range(thread_count(len(self.statuses), _GRAIN)):
                worlds = copy_worlds(layout.specification.worlds)
                trial = new_witnesses((), *self._shape)
                candidate = trial.states.copy(), trial.actions.copy()
                tube = new_tube(worlds) if corrects and self.plans.may_need_tubes else None
                work = new_workspace(worlds, layout.mission.steps) if corrects else None
                own = worlds, trial, *candidate, tube, work
                kernels.append(bind(run_steps, shared, batch, *held, plant, *own, later=(0, 0)))
            if corrects:  # else it needs only those of its first plan
                self.plans.load_kernels()
        if not self._is_exact:
            self.certificates.load_kernels()
        return kernels

    @property
    def _is_exact(self) -> bool:
        return self.is_own_plant and not self.episodes.mission.is_uncertain

    def begin(self, index: int) -> None:
        episode, costs = self.slices[index], self.costs[0]
        self._kernels  # noqa: B018 (this loads them)
        self.breaches[index] = None
        episode.status["improvement_budget"] = costs["improvement_budget"]
        episode.status["search_budget"] = costs["search_budget"]
        self.certificates.begin(index, self.is_own_plant)
        self.certificates.reread(index, *self._trail(index))
        own = episode.state.copy(), episode.past.copy(), episode.parameters.copy()
        plan = self._first_plan(Request(self.plans.layout, episode.step, *own))
        episode.warm.style = plan.style
        is_proved = episode.adopt(plan)
        self.barriers[index] = episode.witness.slacks[episode.step] if is_proved else -math.inf
        if is_proved and not self.certified[index] and self.warns:
            self.warns = False
            warnings.warn(explain_no_tube(self.plans.mission), stacklevel=5)

    def rehearse(self, state: Array, parameters: Array) -> None:
        with self.plans.lock:
            self._first_plan(self.plans.request_at(state, parameters))

    def _first_plan(self, request: Request) -> Plan:
        purpose = Purpose(self.is_filter, self.is_own_plant, self.planning_time)
        plan, error = self.plans.plan(request, purpose)
        if error is not None and not self.best_effort:
            raise PlanError(str(error), error.impossible)
        return plan

    def _trail(self, index: int) -> tuple[Array, Array, Array]:
        """An episode's states so far, the inputs that led to them, and its parameters."""
        episodes = self.episodes
        return episodes.trail(index), episodes.input_trails[index], episodes.parameters[index]

    def correct(self, indices: Array, follow: bool) -> None:
        command = records.FOLLOW if follow else records.FILTER
        for index in indices.tolist() if self.episodes.mission.delay_steps else ():
            own = self.slices[index].certificate
            if own["suffices"] and own["covers_plant"] and not own["is_grounded"]:
                self.take_detour(index)
        if indices is not ONLY or len(self.statuses) > 1:
            self.breaches[indices] = None
            self._run_all(indices, command)
        else:
            if command != self._command:
                self._command = self.statuses["command"][0] = command
            self.breaches[0] = None
            if self._kernels[0](0, 1):
                self._answer(0)
        if self.audit:
            for index in indices.tolist():
                self.certificates.audit(index, *self._trail(index), self.episodes.states[index])

    def allows(self, index: int, action: Array) -> bool:
        proposed, self.proposed[index] = self.proposed[index].copy(), action
        self._run_all(np.array([index]), records.PROBE)
        self.proposed[index] = proposed
        return bool(self.statuses["is_allowed"][index])

    def own_action(self, index: int) -> Array:
        return self.slices[index].own_action()

    def review(self, indices: Array) -> None:
        if self.episodes.states.tobytes() != self.certificates.held.predicted.tobytes():
            self._run_all(indices, records.REVIEW)

    def reread(self, index: int) -> None:
        self.take_detour(index)
        self.statuses["retry"][index] = 0

    def take_detour(self, index: int) -> None:
        """Take in steps that were made with other actions. A search that is not due yet waits."""
        self.certificates.reread(index, *self._trail(index))
        self.certified[index] = False

    def _run_all(self, indices: Array, command: int) -> None:
        commands, self._command = self.statuses["command"], records.REST
        commands[:] = records.REST
        commands[indices] = command
        run_split(
            lambda begin, end, thread: self._kernels[thread](begin, end), len(commands), _GRAIN
        )
        for index in indices[self.statuses["request"][indices] != records.DONE].tolist():
            self._answer(index)

    def _answer(self, index: int) -> None:
        """Do what the kernel asks for an episode, until its command is carried out."""
        episode, status = self.slices[index], self.statuses[index]
        command = status["command"]
        try:
            while (request := status["request"]) != records.DONE:
                with self.plans.lock:
                    if request == records.NEEDS_PAST:
                        self._note_breach(index)
                        self.certificates.reread(index, *self._trail(index))
                    elif request == records.NEEDS_WORKSPACE:
                        self._has_strayed = True
                        del self._kernels
                    elif request == records.NEEDS_PLAN:
                        recover(self.plans.layout, episode)
                    else:
                        search(self.plans.layout, episode)
                        status["command"] = records.FINISH
                self._kernels[0](index, index + 1)
        finally:
            status["command"] = command

    def _note_breach(self, index: int) -> None:
        own, mission = self.slices[index].certificate, self.episodes.mission
        if own["recorded"] == self.episodes.records["step"][index] and own["breach"] >= 0:
            name, excess = mission.state_names[own["breach"]], float(own["excess"])
            self.breaches[index] = {"state": name, "excess": excess / mission.dt}
            self.certified[index] = False

    def overlay(self, index: int) -> Overlay:
        episode, step = self.slices[index], self.episodes.records["step"][index]
        label, claim = (
            "certified" if self.certified[index] else "not certified",
            episode.certificate["claim"],
        )
        if not episode.has_plan:
            return Overlay(label=label)
        rows = slice(step, claim["end"] + 1)
        overlay = Overlay(label=label, plan=episode.witness.states[rows])
        if claim["is_robust"] and self.episodes.mission.is_uncertain:
            overlay.tube = episode.witness.radii[rows, : len(episode.state)]
        return overlay

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("plans", "slices", "_kernels")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}
