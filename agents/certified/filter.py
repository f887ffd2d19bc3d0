"""`method="certified"`: the filter for a batch of episodes. It answers its kernel's requests."""

import functools
import itertools
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array, bind, run_split, thread_count
from stlt_gym.errors import PlanError, StltError, refuse_keywords
from stlt_gym.render.scene import Overlay

from ..checker.audit import audit
from ..checker.episode import GOALS, RULES, UNSEEN
from ..checker.store import Store
from ..checker.tube import new_tube
from ..decision import Decision, Estimate, Scene, Use, new_decision, read_weights
from .advice import explain_no_tube, explain_unsafe
from .backup import write_backups
from .batch import run_batch
from .budget import estimate_costs
from .first_plan import FirstPlans, Purpose, first_plans, read_planning_time
from .records import (
    DONE,
    FILTER,
    FOLLOW,
    NEEDS_BACKUPS,
    NEEDS_PLAN,
    NEEDS_WORKSPACE,
    OBSERVE,
    PROBE,
    Shared,
    Status,
    new_workspace,
)
from .replanning import Replanner
from .step import MOST_CHOICES

_GRAIN = 8  # fewer episodes than this are filtered sooner than a thread wakes
_OPTIONS = ("best_effort", "margin", "thorough", "Q", "audit", "planning_time")


class CertifiedFilter:
    """docs/promise.md says why holding a witness is enough, and docs/agents.md has the options."""

    def __init__(
        self,
        mission: Mission,
        semantics: str,
        count: int,
        use: Use,
        /,
        best_effort: bool = False,
        margin: Any = 0.0,
        thorough: bool = False,
        Q: Any = None,
        audit: bool = False,
        planning_time: float | None = None,
        **unknown: Any,
    ) -> None:
        refuse_keywords('option of method="certified"', unknown, _OPTIONS)
        if not isinstance(margin, numbers.Real) or not 0 <= float(margin) < math.inf:
            raise StltError(f"margin must be 0 or more, not {margin!r}.")
        half_ranges = np.ptp(mission.model.inputs, axis=1) / 2
        self._weights: Array = np.eye(len(half_ranges))  # on the actions
        if Q is not None:
            self._weights = read_weights(Q, len(half_ranges)) * np.outer(half_ranges, half_ranges)
        self.mission, self.margin, self.use = mission, float(margin), use
        self._best_effort, self._audits = best_effort, audit
        self.store = Store(mission, semantics, self.margin, count, use.outlasts)
        self.decision = new_decision(count, len(half_ranges))
        self.statuses = np.zeros(count, Status.dtype)
        self._costs = estimate_costs(self.plans.layout, thorough)
        seconds = read_planning_time(planning_time)
        purpose = Purpose(use.is_filter, use.is_own_plant, seconds, use.hurries)
        self._replanners = [
            Replanner(self.store, self.statuses, index, purpose) for index in range(count)
        ]
        self._warns = True  # once, of a plan that is not certified
        # An agent on its own model needs none of the step, until it strays from its witness.
        self._corrects = use.is_filter or not use.is_own_plant or mission.model.is_uncertain
        self._corrects |= bool(self.store.tables.terms["puts_rules_first"][0])
        self._no_proposals = np.zeros(self.decision.actions.shape)
        self._kernels = list[Callable[..., bool]]()

    @functools.cached_property
    def plans(self) -> FirstPlans:
        return first_plans(*self.store.source)

    def forget(self, index: int) -> None:
        self.store.forget(index, self.use.is_own_plant)
        self.statuses[index], status, costs = 0, self.statuses[index], self._costs[0]
        status["improvement_budget"] = costs["improvement_budget"]
        status["search_budget"], status["sought_at"] = costs["search_budget"], UNSEEN
        status["is_waiting"] = True
        self.decision.actions[index] = self.decision.corrections[index] = 0

    def observe(self, estimate: Estimate, scene: Scene, chosen: Array) -> Decision:
        self._run(estimate, scene, self._no_proposals, OBSERVE, chosen)
        return self.decision

    def begin(self, estimate: Estimate, scene: Scene, index: int) -> None:
        chosen, decision, terms = np.array([index]), self.decision, self.store.tables.terms[0]
        self.observe(estimate, scene, chosen)
        if self.store.wants_tails:
            self._give_backups(index)
        with self.plans.lock:
            is_proved, error = self._replanners[index].begin()
        self.statuses["is_waiting"][index] = False
        self.observe(estimate, scene, chosen)
        if terms["puts_rules_first"] and not decision.safe[index]:
            start = np.r_[estimate.states[index], scene.others[index]]
            error = PlanError(explain_unsafe(self.mission, start))
        if error is not None and not self._best_effort:
            raise PlanError(str(error), error.impossible)
        covers_plant = self.store.held.certificates["covers_plant"][index, GOALS]
        if is_proved and not (covers_plant or terms["has_others"]) and self._warns:
            self._warns = False
            warnings.warn(explain_no_tube(self.mission), stacklevel=5)

    def decide(
        self, estimate: Estimate, scene: Scene, proposals: Array | None, chosen: Array
    ) -> Decision:
        if proposals is None:
            self._run(estimate, scene, self._no_proposals, FOLLOW, chosen)
        else:
            self._run(estimate, scene, proposals, FILTER, chosen)
        for index in chosen.tolist() if self._audits else ():
            sample, inputs = estimate.samples[index], estimate.inputs[index, 0]
            audit(self.store, index, sample, inputs, self.decision.safe[index])
        return self.decision

    def allows(self, estimate: Estimate, scene: Scene, proposals: Array, index: int) -> bool:
        self._run(estimate, scene, proposals, PROBE, np.array([index]))
        return bool(self.statuses["is_allowed"][index])

    def own_action(self, index: int) -> Array:
        return self.store.own_action(index)

    def _run(
        self, estimate: Estimate, scene: Scene, proposals: Array, command: int, chosen: Array
    ) -> None:
        given = estimate, scene, proposals, command
        kernels = self._kernels or self._load_kernels(*given, chosen)
        if len(chosen) < 2 * _GRAIN:
            if not kernels[0](*given, chosen):
                return
        else:
            run_split(
                lambda a, b, thread: kernels[thread](*given, chosen[a:b]), len(chosen), _GRAIN
            )
        requests = self.statuses["request"]
        try:
            for index in chosen[requests[chosen] != DONE].tolist():
                while (request := requests[index]) != DONE:
                    with self.plans.lock:
                        if request == NEEDS_WORKSPACE:
                            self._corrects = True
                            self._load_kernels(*given, chosen)
                        elif request == NEEDS_BACKUPS:
                            self._give_backups(index)
                        elif request == NEEDS_PLAN:
                            self._replanners[index].recover()
                        else:
                            self._replanners[index].search()
                    self._kernels[0](*given, np.array([index]))
        finally:
            requests[:] = DONE

    def _load_kernels(self, *later: Any) -> list[Callable[..., bool]]:
        """One for each thread. All that a step may need are loaded now, so that none waits."""
        layout, store, actions = self.plans.layout, self.store, self.mission.model.actions
        is_few = actions.is_indexed and math.prod(actions.sizes) <= MOST_CHOICES
        choices = [*itertools.product(*actions.choices.values())] if is_few else []
        shared = Shared(
            store.tables.terms,
            layout.rules,
            layout.scales,
            layout.outlines["scale"].copy(),
            self._costs,
            self._weights,
            np.linalg.inv(self._weights),
            np.array(choices, np.float32).reshape(-1, len(actions.sizes)),
        )
        self._kernels, has_tube = [], self._corrects and layout.may_need_tubes
        with self.plans.lock:
            for _ in range(thread_count(len(self.statuses), _GRAIN)):
                scratch = store.new_scratch()
                tube = new_tube(scratch.worlds) if has_tube else None
                work = new_workspace(scratch, layout.mission.steps) if self._corrects else None
                own = store.held, self.statuses, self.decision, scratch, tube, work
                self._kernels.append(bind(run_batch, store.tables, shared, *own, later=later))
            if self._corrects:  # else it needs only those of its first plan
                self.plans.load_kernels()
        return self._kernels

    def _give_backups(self, index: int) -> None:
        store = self.store
        own = store.held.backups[index], store.held.matrices[index]
        write_backups(self.plans.layout, store.state(index), store.scene(index), *own)
        self.statuses["kinds"][index] = store.held.backups["is_given"][index].sum()

    def extra_info(self) -> dict[str, Array]:
        return {}

    def overlay(self, index: int) -> Overlay:
        held, count = self.store.held, len(self.store.state(index))
        label = "safe" if self.decision.safe[index] else "not safe"
        if self.decision.certified[index] or not self.store.tables.terms["puts_rules_first"][0]:
            label = "certified" if self.decision.certified[index] else "not certified"
        which = GOALS if held.certificates["suffices"][index, GOALS] else RULES
        own, witness = held.certificates[index, which], (held.goals, held.rules)[which]
        if not own["suffices"]:
            return Overlay(label=label)
        claim = own["claim"]
        first = max(claim["step"] - self.mission.model.delay_steps, 0) if which == GOALS else 0
        rows = slice(first, (claim["end"] or claim["last"]) + 1)
        path = witness.states[index, rows]
        others = self.store.scene(index)[len(self.mission.parameter_names) :]
        overlay = Overlay(label=label, plan=np.c_[path, np.tile(others, (len(path), 1))])
        if claim["is_robust"] and self.mission.model.is_uncertain:
            overlay.tube = np.pad(witness.radii[index, rows, :count], [(0, 0), (0, len(others))])
        return overlay

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k != "plans"} | {"_kernels": []}
