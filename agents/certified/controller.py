"""`method="certified"`, as the agent, the filters and the shield see it."""

import functools
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from stlt_gym.compiled import Array, bind, run_split, thread_count
from stlt_gym.env.episodes import ONLY, Episodes
from stlt_gym.errors import PlanError, StltError, refuse_unknown
from stlt_gym.render.scene import Overlay
from stlt_gym.systems.world import copy_worlds

from ..checker.tube import new_tube
from ..checker.witness import Witness, new_witnesses
from ..controller import Controller, read_weights
from . import records
from .budget import estimate_costs
from .episodes import run_steps
from .first_plan import FirstPlans, first_plans
from .linear import measure_scales
from .records import Status, new_workspace
from .replanning import recover, search
from .slices import Slice, WarmStart

_GRAIN = 8  # fewer episodes than this are filtered sooner than a thread wakes


class CertifiedController(Controller):
    """Always holds a witness. docs/promise.md says why that is enough."""

    def __init__(
        self,
        episodes: Episodes,
        *,
        best_effort: bool = False,
        margin: float = 0.0,
        thorough: bool = False,
        Q: Any = None,
        **unknown: Any,
    ) -> None:
        known = ["best_effort", "margin", "thorough", "Q"]
        refuse_unknown('option of method="certified"', unknown, known)
        if not isinstance(margin, numbers.Real) or not 0 <= float(margin) < math.inf:
            raise StltError(f"margin must be 0 or more, not {margin!r}.")
        super().__init__(episodes)
        mission, count = episodes.mission, len(episodes.records)
        half_ranges = np.ptp(mission.inputs, axis=1) / 2
        self.weights: Array = np.eye(len(half_ranges))  # on the actions
        if Q is not None:
            self.weights = read_weights(Q, len(half_ranges)) * np.outer(half_ranges, half_ranges)
        self.best_effort: bool = best_effort
        self.margin: float = float(margin)
        problem = self.plans.problem
        self.costs: Array = estimate_costs(problem, thorough)
        sizes = len(mission.state_names), len(mission.input_names)
        self._shape: tuple[Array, int, int] = (problem.terms, *sizes)
        self.witnesses: Witness = new_witnesses((count,), *self._shape)
        self.gains: Array = np.zeros(self.witnesses.gains.shape)
        self.statuses: Array = np.zeros(count, Status.dtype)
        self.pasts: Array = np.zeros((count, *self.plans.blank.shape), np.int32)
        self.predicted: Array = np.zeros(episodes.states.shape)
        self.barriers: Array = np.full(count, -math.inf)
        self.warm_starts: list[WarmStart] = [WarmStart() for _ in range(count)]
        self._has_warned: bool = False
        self._command: int = records.REST

    @functools.cached_property
    def plans(self) -> FirstPlans:
        episodes = self.episodes
        return first_plans(episodes.mission, episodes.semantics, episodes.tree.formula, self.margin)

    @functools.cached_property
    def slices(self) -> list[Slice]:
        episodes, witnesses = self.episodes, map(Witness._make, zip(*self.witnesses, strict=True))
        own = self.statuses, witnesses, self.gains, self.pasts
        return list(map(Slice, *own, episodes.states, episodes.parameters, self.warm_starts))

    @functools.cached_property
    def _kernels(self) -> list[Callable[[int, int], bool]]:
        """One for each thread. All that a step may need are loaded now, so that none waits."""
        problem, kernels = self.plans.problem, []
        with self.plans.lock:
            scales = measure_scales(problem.layout, self.weights)
            shared = records.Shared(
                problem.terms, problem.ledger.nodes, problem.layout.rules, scales, self.costs
            )
            batch = records.Batch(*(getattr(self, name) for name in records.Batch._fields))
            plant = records.Plant(*(getattr(self.episodes, name) for name in records.Plant._fields))
            for _ in range(thread_count(len(self.statuses), _GRAIN)):
                worlds, trial = copy_worlds(problem.worlds), new_witnesses((), *self._shape)
                candidate = trial.states.copy(), trial.actions.copy()
                tube = new_tube(worlds) if self.plans.wants_tubes else None
                own = worlds, trial, *candidate, tube, new_workspace(worlds, problem.mission.steps)
                kernels.append(
                    bind(run_steps, shared, batch, self.witnesses, plant, *own, later=(0, 0))
                )
            self.plans.load_kernels(self.is_filter, self._is_exact)
        return kernels

    @property
    def _is_exact(self) -> bool:
        return self.is_own_plant and not self.episodes.is_disturbed

    def begin(self, index: int) -> None:
        episode, command = self.slices[index], self.statuses["command"][index]
        self._kernels  # noqa: B018 (this loads them)
        self.certified[index], self.breaches[index] = False, None
        self.statuses[index] = np.zeros((), Status.dtype)
        status, costs = episode.status, self.costs[0]
        status["command"], status["is_exact"] = command, self._is_exact
        status["improvement_budget"] = costs["improvement_budget"]
        status["search_budget"] = costs["search_budget"]
        situation = self._read_past(index), episode.state, episode.past, episode.parameters.copy()
        plan = self.plans.plan(*situation, self.is_filter, self.is_own_plant)
        if plan.error is not None and not self.best_effort:
            raise PlanError(str(plan.error), plan.error.impossible)
        episode.warm.style = plan.style
        episode.adopt(plan)
        self.barriers[index] = plan.witness.slacks[plan.step] if plan.is_proved else -math.inf
        is_covered = plan.style.is_robust or not self.episodes.is_disturbed
        self.certified[index] = plan.is_proved and is_covered
        if plan.is_proved and not is_covered and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{self.episodes.mission.name}: a plan was found, but none that holds for every "
                "disturbance, so `certified` is false. The filter does its best. "
                "`stlt-gym explain` says how large a disturbance can be certified.",
                stacklevel=4,
            )

    def _read_past(self, index: int) -> int:
        """Judge an episode's trail from its start. Returns its step."""
        episodes, episode = self.episodes, self.slices[index]
        status, step = episode.status, int(episodes.records["step"][index])
        trail, inputs = episodes.trails[index], episodes.input_trails[index]
        episode.past[:] = self.plans.read_past(trail, inputs, step, episode.parameters.copy())
        self.predicted[index] = episode.state
        status["recorded"] = status["retry"] = step
        status["is_reviewed"], status["is_on_witness"] = True, False
        if status["has_witness"]:  # this past may have less in it than the witness counted on
            obligations, end = episode.witness.obligations, status["claim"]["end"]
            status["has_witness"] = self.plans.suffice(episode.past, step, obligations, end)
        self.certified[index] &= status["has_witness"]
        return step

    def correct(self, indices: Array, follow: bool) -> None:
        command = records.FOLLOW if follow else records.FILTER
        if indices is not ONLY or len(self.statuses) > 1:
            self.breaches[indices] = None
            self._run_all(indices, command)
            return
        if command != self._command:
            self._command = self.statuses["command"][0] = command
        self.breaches[0] = None
        if self._kernels[0](0, 1):
            self._answer(0)

    def review(self, indices: Array) -> None:
        if self.episodes.states.tobytes() != self.predicted.tobytes():
            self._run_all(indices, records.REVIEW)

    def reread(self, index: int) -> None:
        self._read_past(index)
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
                        self._read_past(index)
                    elif request == records.NEEDS_PLAN:
                        recover(self.plans.problem, episode)
                    else:
                        search(self.plans.problem, episode)
                        status["command"] = records.FINISH
                self._kernels[0](index, index + 1)
        finally:
            status["command"] = command

    def _note_breach(self, index: int) -> None:
        status, mission = self.statuses[index], self.episodes.mission
        if status["recorded"] == self.episodes.records["step"][index] and status["breach"] >= 0:
            name, excess = mission.state_names[status["breach"]], float(status["excess"])
            self.breaches[index] = {"state": name, "excess": excess / mission.dt}
            self.certified[index] = False

    def overlay(self, index: int) -> Overlay:
        status, step = self.statuses[index], self.episodes.records["step"][index]
        label = "certified" if self.certified[index] else "not certified"
        if not status["has_witness"]:
            return Overlay(label=label)
        rows, count = slice(step, status["claim"]["end"] + 1), self.predicted.shape[1]
        overlay = Overlay(label=label, plan=self.witnesses.states[index, rows])
        if status["claim"]["is_robust"] and self.episodes.is_disturbed:
            overlay.tube = self.witnesses.radii[index, rows, :count]
        return overlay

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("plans", "slices", "_kernels")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}
