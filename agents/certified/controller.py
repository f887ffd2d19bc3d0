"""`method="certified"`, as the agent, the filters and the shield see it."""

import functools
import math
import numbers
import warnings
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
from ..planners.problem import Style
from ..planners.steering import PROGRESS
from . import records
from .budget import Account
from .first_plan import LONGEST_ROLLOUT, Plan, first_plans
from .replanning import plead, recover
from .step import run_steps

_GRAIN = 8  # fewer episodes than this are filtered sooner than a thread wakes


class CertifiedController(Controller):
    """Always holds a witness. docs/promise.md says why that is enough."""

    def __init__(
        self, episodes: Episodes, *, best_effort: bool = False, margin: float = 0.0, **unknown: Any
    ) -> None:
        refuse_unknown('option of method="certified"', unknown, ["best_effort", "margin"])
        if not isinstance(margin, numbers.Real) or not 0 <= margin < math.inf:
            raise StltError(f"margin must be 0 or more, not {margin!r}.")
        super().__init__(episodes)
        self.best_effort, self.margin = best_effort, float(margin)
        self._fetch_planner()
        mission, count, problem = episodes.mission, len(episodes.records), self.plans.problem
        shape = problem.terms, len(mission.state_names), len(mission.input_names)
        self.witnesses = new_witnesses((count,), *shape)
        self.records = np.zeros(count, records.COURSE)
        self.pasts = np.zeros((count, *self.plans.blank.shape), np.int32)
        self.controllers = np.tile(
            problem.controllers, (count if mission.parameter_names else 1, 1)
        )
        self.stops = np.zeros((count, *problem.stops.shape), problem.stops.dtype)
        self.progress = np.zeros((count, len(mission.robots)), PROGRESS)
        self.predicted = np.zeros(episodes.states.shape)
        self.styles = [Style()] * count
        self.accounts: list[list[Account]] = [[] for _ in range(count)]
        self._has_tubes, self._has_warned = episodes.is_disturbed, False
        self._command = records.REST

    def _fetch_planner(self) -> None:
        episodes = self.episodes
        self.plans = first_plans(
            episodes.mission, episodes.semantics, episodes.tree.formula, self.margin
        )

    @functools.cached_property
    def _run(self) -> Any:
        episodes, problem = self.episodes, self.plans.problem
        threads = thread_count(len(self.records), _GRAIN)
        shape = problem.terms, episodes.states.shape[1], episodes.actions.shape[1]
        with self.plans.lock:
            worlds = copy_worlds(problem.worlds, threads)
        return bind(
            run_steps,
            records.Shared(problem.terms, problem.ledger.nodes, problem.layout.rules),
            records.Courses(*(getattr(self, name) for name in records.Courses._fields)),
            self.witnesses,
            records.Plant(*(getattr(episodes, name) for name in records.Plant._fields)),
            worlds,
            new_witnesses((threads,), *shape),
            new_tubes(worlds, threads) if self._has_tubes else None,
            later=(0, 0, 0),
        )

    def begin(self, index: int) -> None:
        episodes, course = self.episodes, self.records[index]
        self.certified[index], self.breaches[index], command = False, None, course["command"]
        changes = course["changes"][: len(episodes.mission.robots)].tolist()
        self.accounts[index] = [Account.after(count, course["recorded"]) for count in changes]
        self.records[index] = np.zeros((), records.COURSE)
        course["command"], course["is_exact"] = (
            command,
            self.is_own_plant and not episodes.is_disturbed,
        )
        step, parameters = self._read_past(index), episodes.parameters[index].copy()
        plan = self.plans.plan(
            step,
            episodes.states[index],
            self.pasts[index],
            parameters,
            self.is_filter,
            self.is_own_plant,
        )
        if plan.error is not None and not self.best_effort:
            raise PlanError(str(plan.error), plan.error.impossible)
        with self.plans.lock:
            problem = self.plans.problem
            if len(parameters):
                self.controllers[index] = problem.layout.geometry(parameters).controllers
            if self.is_filter:  # now, so that no step waits for a kernel to load
                problem.load_kernels()
            if not course["is_exact"]:
                self.plans.replay_step  # noqa: B018
            course["longest"] = LONGEST_ROLLOUT / problem.proof_step_cost(plan.style.is_robust)
        if plan.style.is_robust and not self._has_tubes:
            self._has_tubes = True
            vars(self).pop("_run", None)
        self.styles[index] = plan.style  # later plans try for the same
        self.adopt(index, plan, step)
        self._run  # noqa: B018 (likewise)
        if plan.error is None and not self.certified[index] and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"{episodes.mission.name}: a plan was found, but none that holds for every "
                "disturbance, so `certified` is false. The filter does its best. `stlt-gym explain` "
                "says how large a disturbance can be certified.",
                stacklevel=4,
            )

    def forget(self, which: Any = slice(None)) -> None:
        self.records["changes"][which] = 0

    def adopt(self, index: int, plan: Plan, step: int) -> None:
        """Hold a plan that begins at `step`."""
        course, claim, style = self.records[index], self.records[index]["claim"], plan.style
        stride = self.plans.problem.terms["stride"][0]
        for held, new in zip(self.witnesses, plan.witness, strict=True):
            first = step * (stride if held is self.witnesses.obligations else 1)
            held[index, first:] = new[first:]
        self.stops[index, :, : plan.stops.shape[1]] = plan.stops
        self.progress[index] = np.zeros((), PROGRESS)
        self.progress["count"][index], course["pace"] = plan.counts, plan.pace
        claim["end"], claim["is_robust"], claim["spacing"] = (
            plan.end,
            style.is_robust,
            style.spacing,
        )
        radii = style.reserve * self.plans.problem.step_radii
        claim["reserve"][: len(radii)] = course["reserve"][: len(radii)] = radii
        course["is_bare"] = not (style.is_robust or style.reserve)
        course["has_path"], course["follows_routes"] = True, plan.follows_routes
        course["has_witness"] = course["is_on_witness"] = plan.error is None
        course["retry"] = step + 1
        is_covered = style.is_robust or not self.episodes.is_disturbed
        self.certified[index] = plan.error is None and is_covered

    def held(self, index: int) -> Witness:
        return Witness(*(array[index] for array in self.witnesses))

    def _read_past(self, index: int) -> int:
        """Judge an episode's trail from its start. Returns its step."""
        episodes, course = self.episodes, self.records[index]
        step, parameters = int(episodes.records["step"][index]), episodes.parameters[index].copy()
        trail, inputs = episodes.trails[index], episodes.input_trails[index]
        self.pasts[index] = self.plans.read_past(trail, inputs, step, parameters)
        self.predicted[index] = episodes.states[index]
        course["recorded"], course["is_reviewed"], course["is_on_witness"] = step, True, False
        course["retry"] = step
        if course["has_witness"]:  # this past may have less in it than the witness counted on
            obligations, end = self.witnesses.obligations[index], course["claim"]["end"]
            course["has_witness"] = self.plans.suffice(self.pasts[index], step, obligations, end)
        self.certified[index] &= course["has_witness"]
        return step

    def correct(self, indices: Array, follow: bool) -> None:
        command = records.FOLLOW if follow else records.FILTER
        if indices is not ONLY or len(self.records) > 1:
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
        if command != records.REVIEW:
            self.breaches[indices] = None
        run_split(self._run, len(commands), _GRAIN)
        for index in indices[self.records["request"][indices] != records.DONE].tolist():
            self._answer(index)

    def _answer(self, index: int) -> None:
        """Do what the kernel asks for an episode, until its command is carried out."""
        course = self.records[index]
        command = course["command"]
        try:
            while (request := course["request"]) != records.DONE:
                if request == records.NEEDS_PAST:
                    self._note_breach(index)
                    self._read_past(index)
                elif request == records.NEEDS_PLAN:
                    recover(self, index)
                else:
                    plead(self, index)
                    course["command"] = records.FINISH
                self._run(index, index + 1, 0)
        finally:
            course["command"] = command

    def _note_breach(self, index: int) -> None:
        course, mission = self.records[index], self.episodes.mission
        if course["recorded"] == self.episodes.records["step"][index] and course["breach"] >= 0:
            name, excess = (
                mission.state_names[course["breach"]],
                float(course["excess"]) / mission.dt,
            )
            self.certified[index] = False
            self.breaches[index] = {"state": name, "excess": excess}

    def changed(self, index: int) -> Array:
        return (
            self.records["changed"][index] >> np.arange(len(self.episodes.mission.robots)) & 1 > 0
        )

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
        return {key: value for key, value in vars(self).items() if key not in ("plans", "_run")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._fetch_planner()
