"""The checker's arrays for a batch of episodes, and how a plan becomes a held witness."""

import functools
from typing import Any

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array, bind, kernel
from stlt_gym.logic.formula import FOREVER
from stlt_gym.logic.program import Program
from stlt_gym.logic.verdict import new_cells
from stlt_gym.systems.accuracy import stopping_steps
from stlt_gym.systems.world import World, copy_worlds, write_parameters

from ..decision import NO_BREACH, Estimate, Scene
from .braking import Backup, Braking, brake
from .certificate import Certificate, Situation
from .clauses import Specification, specify
from .episode import GOALS, RULES, UNSEEN, Episode, Held, History, Scratch, Tables, rows_at
from .past import recall
from .proof import PROVED, check, gather_slacks
from .reach import new_reach
from .review import review
from .tail import MATRICES, STEP
from .tube import Tube, new_tube
from .witness import Witness, new_witnesses

KINDS = 12  # of backup policy
# The steps that braking may take: so many, and so many times those that it usually needs.
_BRAKING_STEPS, _BRAKING_SHARE, _MOST_BRAKING_STEPS = 400, 4, 20_000


class Store:
    """Others may read `held`, and give it backup policies and gains for tracking."""

    def __init__(
        self, mission: Mission, semantics: str, margin: float, count: int, outlasts: bool = False
    ) -> None:
        self.source, self._outlasts = (mission, semantics, margin), outlasts
        own, terms = self.specification, self.specification.terms[0]
        steps, model = int(terms["steps"]), own.mission.model
        braking = min(_BRAKING_STEPS + _BRAKING_SHARE * stopping_steps(model), _MOST_BRAKING_STEPS)
        may_last = not terms["has_others"] and terms["longest"] == FOREVER
        self.wants_tails = bool(may_last and (outlasts or terms["is_endless"]))
        self._rows = max(braking + steps * self.wants_tails, steps, terms["delay"]) + 2
        goals = self._new_witnesses((count,), self._rows if self.wants_tails else steps)
        size = max(len(robot.states) + len(robot.inputs) for robot in model.robots)
        matrices = MATRICES if model.is_uncertain or model.actions.has_levels else STEP
        self.held = Held(
            np.zeros(count, History.dtype),
            np.zeros((count, terms["stride"] * steps + 1, terms["count"]), bool),
            np.zeros((count, *self.tables.blank.shape), np.int32),
            np.zeros((count, 2), Certificate.dtype),
            goals,
            self._new_witnesses((count,), self._rows),
            np.zeros(goals.gains.shape),
            np.zeros((count, KINDS), Backup.dtype),
            np.zeros((count, KINDS, len(model.robots), matrices, size, size)),
        )

    @functools.cached_property
    def specification(self) -> Specification:
        return specify(*self.source)

    @functools.cached_property
    def tables(self) -> Tables:
        own = self.specification
        return Tables(own.terms, own.program.nodes, new_cells(own.program), own.rules)

    @functools.cached_property
    def spare(self) -> tuple[Scratch, Tube]:
        """Working space for Python's own calls."""
        return self.new_scratch(), new_tube(self.specification.worlds)

    def new_scratch(self) -> Scratch:
        others = self.specification.source.others
        theirs = copy_worlds(others.worlds) if others else np.zeros(1, World.dtype)
        return Scratch(
            copy_worlds(self.specification.worlds),
            self._new_witnesses((), self._rows),
            new_reach(theirs, self._rows + self.tables.terms["delay"][0]),
            self.tables.blank.copy(),
            np.zeros(1, Certificate.dtype),
        )

    def _new_witnesses(self, batch: tuple[int, ...], steps: int) -> Witness:
        return new_witnesses(batch, steps, self.specification.worlds, self.specification.terms)

    def witness(self, index: int) -> Witness:
        """That for the goals."""
        return Witness(*(array[index] for array in self.held.goals))

    def forget(self, index: int, is_own_plant: bool) -> None:
        held = self.held
        for rows in (held.histories, held.certificates, held.truths, held.pasts):
            rows[index] = 0
        held.certificates["covers_plant"][index], own = True, held.histories[index]
        own["is_exact"] = is_own_plant and not self.specification.mission.model.is_uncertain
        own["outlasts"], own["is_intact"], own["settled"] = self._outlasts, True, FOREVER
        own["step"], own["recorded"], own["breach"] = UNSEEN, UNSEEN, NO_BREACH

    def review(self, estimate: Estimate, scene: Scene, index: int) -> None:
        bind(_review, self.tables, self.held, self.spare[0], estimate, scene, index)()

    def state(self, index: int) -> Array:
        """When the next action takes effect, as forecast."""
        return self.held.histories["forecast"][index, : len(self.specification.mission.start)]

    def scene(self, index: int) -> Array:
        return self.held.histories["scene"][index, : self.specification.worlds["parameters"][0]]

    def own_action(self, index: int) -> Array:
        """That of the goals' witness; or else, of the rules'."""
        own = self.held.certificates[index, GOALS]
        witness, step = (
            (self.held.goals, own["claim"]["step"]) if own["suffices"] else (self.held.rules, 0)
        )
        states, actions, gains = (rows[index, step] for rows in witness[:3])
        return (actions + gains @ (self.state(index) - states)).clip(-1, 1)

    def past(self, index: int, program: Program) -> Array:
        """A new monitor of what has been proved so far, for any formula over the clauses."""
        instants = self.tables.terms["stride"][0] * self.held.histories["recorded"][index] + 1
        blank, truths = new_cells(program), self.held.truths[index, :instants]
        bind(recall, program.nodes, blank, truths, past := blank.copy())()
        return past

    def adopt(self, index: int, plan: Witness, claim: Array) -> bool:
        """Prove a plan from the present state, and hold it. `claim` is an array of one Claim.

        One that fails never displaces a witness, nor does one with no tail displace one that has.
        With no witness, it is held as an attempt.
        """
        own = self.held.certificates[index, GOALS]
        mission = self.specification.mission
        (scratch, _) = self.spare
        claim, step, end = claim.copy(), int(claim["step"][0]), int(claim["end"][0])
        claim[["epoch", "until", "is_coasting"]] = 0  # not a planner's to say
        trial, is_robust = scratch.rows, claim["is_robust"][0]
        _copy_from(step, plan, trial)
        trial.obligations[len(plan.obligations) :] = False
        standing = self.specification.standing_obligations
        trial.obligations[: len(standing)] |= standing
        trial.states[step], claim["last"] = self.state(index), end
        if not is_robust:
            trial.gains[step:] = 0.0
        covers_plant = is_robust or not (mission.model.is_uncertain or claim["is_approximate"][0])
        is_proved = (
            step == own["claim"]["step"] < end
            and all(np.isfinite(part[step:end]).all() for part in (trial.actions, trial.gains))
            and self._check(index, claim)
        )
        if is_proved and covers_plant and self.wants_tails and not self._add_tail(index, claim):
            is_proved = not (own["is_proved"] and own["claim"]["until"])
        if is_proved or not own["suffices"]:
            _copy_from(step, trial if is_proved else plan, self.witness(index))
            own["claim"], own["origin"], own["covers_plant"] = claim[0], step, covers_plant
            own["suffices"] = own["is_proved"] = own["holds"] = is_proved
            own["is_stale"] = False
        return bool(is_proved)

    def _check(self, index: int, claim: Array) -> bool:
        (scratch, tube), past = self.spare, self.held.pasts[index]
        write_parameters(scratch.worlds, self.scene(index))
        scratch.worlds["epoch"] = 0
        tables = scratch.worlds, self.tables.terms, self.tables.nodes, np.array([past, past])
        # Without a tube it compiles sooner, but an uncertain mission will need one anyway.
        has_tube = claim["is_robust"][0] or self.specification.mission.model.is_uncertain
        return bind(check, *tables, claim, scratch.rows, tube if has_tube else None)() == PROVED

    def _add_tail(self, index: int, claim: Array) -> bool:
        """To the plan that has just been checked, by the first backup policy that can."""
        (scratch, tube) = self.spare
        backups = self.held.backups[index]
        reserve = claim["reserve"].copy()
        braking = Braking(
            self.tables.rules, backups, self.held.matrices[index], scratch.reach, scratch.rows
        )
        is_robust = claim["is_robust"][0]
        own = scratch.worlds, self.tables.terms, braking, claim, tube if is_robust else None
        after = self.tables.terms["stride"][0] * claim["end"][0] + 1
        for kind in np.flatnonzero(backups["is_given"] & (backups["is_robust"] == is_robust)):
            claim["kind"], claim["until"] = kind, FOREVER
            claim["reserve"] = np.minimum(reserve, backups["reserve"][kind])
            if bind(_brake_at_end, *own)():
                scratch.rows.obligations[after:] = False
                return True
            claim["until"], claim["reserve"] = 0, reserve
            self._check(index, claim)  # for its tube at the end
        scratch.rows.obligations[after:] = False
        return False

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = "specification", "tables", "spare"
        return {name: value for name, value in vars(self).items() if name not in rebuilt}


def _copy_from(step: int, source: Witness, target: Witness) -> None:
    for old, new in zip(target, source, strict=True):
        old[step : len(new)], old[len(new) :] = new[step : len(old)], new[-1]


@kernel
def _review(
    tables: Tables, held: Held, scratch: Scratch, estimate: Estimate, scene: Scene, index: int
) -> None:
    own = held.certificates[index]
    goals = Situation(own[GOALS], *rows_at(tables, held, scratch, index, GOALS))
    rules = Situation(own[RULES], *rows_at(tables, held, scratch, index, RULES))
    past = held.histories[index], held.truths[index], held.pasts[index]
    episode = Episode(*past, own, goals, rules, estimate.inputs[index], scratch)
    review(tables, episode, estimate, scene, index, False)


@kernel
def _brake_at_end(
    worlds: Array, terms: Array, braking: Braking, claims: Array, tube: Tube | None
) -> bool:
    claim, slacks = claims[0], braking.rows.slacks
    step, doubtful, _ = brake(worlds[0], terms[0], braking, claim, tube, claim.end, FOREVER)
    if not doubtful:
        claim.last = step
        gather_slacks(slacks, claim.step, step, slacks[step])
    return not doubtful
