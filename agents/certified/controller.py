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

from ..checker.tube import new_tubes
from ..checker.witness import Witness, new_witnesses
from ..controller import Controller
from ..planners.problem import Problem
from ..planners.steering import RouteProgress
from . import records
from .budget import THOROUGH, THRIFTY, Account, Means
from .first_plan import LONGEST_ROLLOUT, FirstPlans, first_plans
from .holding import Holding, Standing
from .replanning import plead, recover
from .step import run_steps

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
        **unknown: Any,
    ) -> None:
        refuse_unknown(
            'option of method="certified"', unknown, ["best_effort", "margin", "thorough"]
        )
        if not isinstance(margin, numbers.Real) or not 0 <= float(margin) < math.inf:
            raise StltError(f"margin must be 0 or more, not {margin!r}.")
        super().__init__(episodes)
        self.best_effort: bool = best_effort
        self.margin: float = float(margin)
        self._means: Means = THOROUGH if thorough else THRIFTY
        problem: Problem = self.plans.problem
        mission, count = episodes.mission, len(episodes.records)
        self._shape: tuple[Array, int, int] = (
            problem.terms,
            len(mission.state_names),
            len(mission.input_names),
        )
        self.witnesses: Witness = new_witnesses((count,), *self._shape)
        self.records: Array = np.zeros(count, records.Course.dtype)
        self.pasts: Array = np.zeros((count, *self.plans.blank.shape), np.int32)
        self.controllers: Array = np.tile(
            problem.controllers, (count if mission.parameter_names else 1, 1)
        )
        self.stops: Array = np.zeros((count, *problem.stops.shape), problem.stops.dtype)
        self.progress: Array = np.zeros((count, len(mission.robots)), RouteProgress.dtype)
        self.predicted: Array = np.zeros(episodes.states.shape)
        self.standings: list[Standing] = [Standing() for _ in range(count)]
        self._has_warned: bool = False
        self._command: int = records.REST

    @functools.cached_property
    def plans(self) -> FirstPlans:
        episodes = self.episodes
        return first_plans(episodes.mission, episodes.semantics, episodes.tree.formula, self.margin)

    @functools.cached_property
    def holdings(self) -> list[Holding]:
        episodes, witnesses = self.episodes, map(Witness._make, zip(*self.witnesses, strict=True))
        own = self.records, witnesses, self.stops, self.progress, self.pasts
        return list(map(Holding, *own, episodes.states, episodes.parameters, self.standings))

    @functools.cached_property
    def _run(self) -> Callable[[int, int, int], bool]:
        """The kernel. All that a step may need are loaded with it, so that none waits for one."""
        episodes, problem = self.episodes, self.plans.problem
        threads = thread_count(len(self.records), _GRAIN)
        with self.plans.lock:
            worlds = copy_worlds(problem.worlds, threads)
            run = bind(
                run_steps,
                records.Shared(problem.terms, problem.ledger.nodes, problem.layout.rules),
                records.Courses(*(getattr(self, name) for name in records.Courses._fields)),
                self.witnesses,
                records.Plant(*(getattr(episodes, name) for name in records.Plant._fields)),
                worlds,
                new_witnesses((threads,), *self._shape),
                new_tubes(worlds, threads) if self.plans.wants_tubes else None,
                later=(0, 0, 0),
            )
            self.plans.load_kernels(self.is_filter, self._is_exact)
        return run

    @property
    def _is_exact(self) -> bool:
        return self.is_own_plant and not self.episodes.is_disturbed

    def begin(self, index: int) -> None:
        holding, problem = self.holdings[index], self.plans.problem
        course, standing = holding.course, holding.standing
        self._run(0, 0, 0)  # no episodes: this only loads it
        self.certified[index], self.breaches[index] = False, None
        changes, command = course["changes"][: len(problem.counts)].tolist(), course["command"]
        standing.accounts = [
            Account.after(count, course["recorded"], self._means) for count in changes
        ]
        self.records[index] = np.zeros((), records.Course.dtype)
        course["command"], course["is_exact"] = command, self._is_exact
        situation = self._read_past(index), holding.state, holding.past, holding.parameters.copy()
        plan = self.plans.plan(*situation, self.is_filter, self.is_own_plant)
        if plan.error is not None and not self.best_effort:
            raise PlanError(str(plan.error), plan.error.impossible)
        if len(holding.parameters):
            with self.plans.lock:
                self.controllers[index] = problem.layout.geometry(holding.parameters).controllers
        course["longest"] = LONGEST_ROLLOUT / problem.proof_step_cost(plan.style.is_robust)
        standing.style = plan.style
        holding.adopt(plan)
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

    def forget(self, which: Any = slice(None)) -> None:
        self.records["changes"][which] = 0

    def _read_past(self, index: int) -> int:
        """Judge an episode's trail from its start. Returns its step."""
        episodes, holding = self.episodes, self.holdings[index]
        course, step = holding.course, int(episodes.records["step"][index])
        trail, inputs = episodes.trails[index], episodes.input_trails[index]
        holding.past[:] = self.plans.read_past(trail, inputs, step, holding.parameters.copy())
        self.predicted[index] = holding.state
        course["recorded"] = course["retry"] = step
        course["is_reviewed"], course["is_on_witness"] = True, False
        if course["has_witness"]:  # this past may have less in it than the witness counted on
            obligations, end = holding.witness.obligations, course["claim"]["end"]
            course["has_witness"] = self.plans.suffice(holding.past, step, obligations, end)
        self.certified[index] &= course["has_witness"]
        return step

    def correct(self, indices: Array, follow: bool) -> None:
        command = records.FOLLOW if follow else records.FILTER
        if indices is not ONLY or len(self.records) > 1:
            self.breaches[indices] = None
            self._run_all(indices, command)
            return
        if command != self._command:
            self._command = self.records["command"][0] = command
        self.breaches[0] = None
        if self._run(0, 1, 0):
            self._answer(0)

    def review(self, indices: Array) -> None:
        if self.episodes.states.tobytes() != self.predicted.tobytes():
            self._run_all(indices, records.REVIEW)

    def reread(self, index: int) -> None:
        self._read_past(index)
        self.certified[index] = False

    def _run_all(self, indices: Array, command: int) -> None:
        commands, self._command = self.records["command"], records.REST
        commands[:] = records.REST
        commands[indices] = command
        run_split(self._run, len(commands), _GRAIN)
        for index in indices[self.records["request"][indices] != records.DONE].tolist():
            self._answer(index)

    def _answer(self, index: int) -> None:
        """Do what the kernel asks for an episode, until its command is carried out."""
        holding, course = self.holdings[index], self.records[index]
        command = course["command"]
        try:
            while (request := course["request"]) != records.DONE:
                with self.plans.lock:
                    if request == records.NEEDS_PAST:
                        self._note_breach(index)
                        self._read_past(index)
                    elif request == records.NEEDS_PLAN:
                        recover(self.plans.problem, holding)
                    else:
                        plead(self.plans.problem, holding)
                        course["command"] = records.FINISH
                self._run(index, index + 1, 0)
        finally:
            course["command"] = command

    def _note_breach(self, index: int) -> None:
        course, mission = self.records[index], self.episodes.mission
        if course["recorded"] == self.episodes.records["step"][index] and course["breach"] >= 0:
            name, excess = mission.state_names[course["breach"]], float(course["excess"])
            self.breaches[index] = {"state": name, "excess": excess / mission.dt}
            self.certified[index] = False

    def changed(self, index: int) -> Array:
        robots = np.arange(len(self.episodes.mission.robots))
        return self.records["changed"][index] >> robots & 1 > 0

    def overlay(self, index: int) -> Overlay:
        course, step = self.records[index], self.episodes.records["step"][index]
        label = "certified" if self.certified[index] else "not certified"
        if not course["has_witness"]:
            return Overlay(label=label)
        rows, count = slice(step, course["claim"]["end"] + 1), self.predicted.shape[1]
        overlay = Overlay(label=label, plan=self.witnesses.states[index, rows])
        if course["claim"]["is_robust"] and self.episodes.is_disturbed:
            overlay.tube = self.witnesses.radii[index, rows, :count]
        return overlay

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("plans", "holdings", "_run")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}
