"""The held witnesses, and the `certified` flags. No other file changes one, or sets the other.

A witness is adopted whole, spliced where a rollout rejoins it, and advanced with each step.
"""

import functools
import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from stlt_gym import Mission, limits
from stlt_gym.compiled import Array, bind, inline_kernel, inner_kernel
from stlt_gym.errors import StltError
from stlt_gym.logic import formula as stl
from stlt_gym.logic.program import OPEN
from stlt_gym.logic.verdict import new_cells
from stlt_gym.records import Record
from stlt_gym.systems.motion import actions_of, round_actions
from stlt_gym.systems.world import World, copy_worlds, write_parameters

from .clauses import Specification, specify
from .logic import obligations_suffice
from .past import estimate_radius, predict_step, read_past, record_step
from .proof import (
    PROVED,
    Claim,
    check,
    check_again,
    extend,
    feedback_action,
    gather_slacks,
    rejoins,
)
from .steps import EVERYONE
from .tube import Tube, new_tube
from .witness import Feedback, Terms, Witness, new_witnesses

AS_EXPECTED, PUSHED, PAST_IN_DOUBT = range(3)  # what a review finds


class Certificate(Record):
    """What is known of one episode's witness."""

    claim: Claim
    origin: int  # the step from which it was last proved
    suffices: bool  # its obligations complete the past
    is_proved: bool  # its steps are, from the present state
    is_exact: bool  # the plant is the model, to the last bit
    covers_plant: bool  # its claim covers the disturbance and the integrator's error
    is_grounded: bool  # the steps whose inputs are still delayed are proved, and so the forecast
    recorded: int  # the last sample in the monitor of the past
    is_reviewed: bool  # that sample has been compared with its prediction
    allowed: Annotated[Array, limits.STATES]  # how far from that it may lie
    breach: int  # the state that the last step carried further, or -1
    excess: float  # by how much


class Held(NamedTuple):
    """A row for each episode."""

    certificates: Array
    pasts: Array
    predicted: Array
    certified: Array


class Certificates:
    """For a batch of episodes. Others may read its arrays, and clear `certified`."""

    def __init__(self, mission: Mission, formula: stl.Formula, margin: float, count: int) -> None:
        self._source, self._states = (mission, formula, margin), len(mission.state_names)
        self._is_disturbed = mission.is_uncertain
        self._shape = self.specification.terms, self._states, len(mission.input_names)
        self.witnesses: Witness = new_witnesses((count,), *self._shape)
        self._audited: dict[int, Array] = {}  # by episode: the obligations of its audited steps
        self.held = Held(
            np.zeros(count, Certificate.dtype),
            np.tile(new_cells(self.specification.program), (count, 1, 1)),
            np.zeros((count, self._states)),
            np.zeros(count, bool),
        )

    @functools.cached_property
    def specification(self) -> Specification:
        return specify(*self._source)

    @functools.cached_property
    def _spare(self) -> tuple[Array, Witness, Tube]:
        worlds = copy_worlds(self.specification.worlds)
        return worlds, new_witnesses((), *self._shape), new_tube(worlds)

    def witness(self, index: int) -> Witness:
        return Witness(*(array[index] for array in self.witnesses))

    def begin(self, index: int, is_own_plant: bool) -> None:
        """Forget the episode before."""
        self.held.certificates[index], self.held.certified[index] = 0, False
        self.held.certificates["is_exact"][index] = is_own_plant and not self._is_disturbed

    def judge(self, trail: Array, inputs: Array, parameters: Array, known: Any = False) -> Array:
        """The monitor of any trail, given the obligations that are `known` to have been met."""
        (worlds, trial, _), specification = self._spare, self.specification
        write_parameters(worlds, parameters)
        trial.obligations[:] = known
        return read_past(worlds, specification.terms, specification.program, trial, trail, inputs)

    def reread(self, index: int, trail: Array, inputs: Array, parameters: Array) -> None:
        """Judge an episode's past anew. It may have less in it than the witness counted on."""
        own, past = self.held.certificates[index], self.judge(trail, inputs, parameters)
        self._audited.pop(index, None)
        self.held.pasts[index], self.held.predicted[index] = past, trail[-1]
        own["recorded"] = own["claim"]["step"] = len(trail) - 1
        own["is_reviewed"], own["is_proved"] = True, False
        own["suffices"] = own["suffices"] and self._suffices(index, past)
        own["is_grounded"] = self._prove_delayed(trail, inputs)
        self.held.certified[index] &= own["suffices"] and own["is_grounded"]

    def _prove_delayed(self, trail: Array, inputs: Array) -> bool:
        """The last steps of a trail are a forecast. Prove their bounds, and its error."""
        mission, (worlds, trial, tube) = self._source[0], self._spare
        claim, end = np.zeros(1, Claim.dtype), len(trail) - 1
        if not 0 <= (first := end - mission.delay_steps) < end:
            return first == end
        claim["step"], claim["end"], claim["is_robust"], claim["spacing"] = first, end, True, end
        trial.states[first], trial.gains[first:end], trial.obligations[:] = trail[first], 0.0, False
        trial.actions[first:end] = actions_of(mission.inputs, inputs[first + 1 : end + 1]).clip(
            -1, 1
        )
        return (
            bind(check_again, worlds, self.specification.terms, claim, trial, trial, tube)()
            == PROVED
        )

    def adopt(
        self, index: int, plan: Witness, claim: Array, state: Array, parameters: Array
    ) -> bool:
        """Prove a plan from the present state, and hold it. `claim` is an array of one Claim.

        One that fails never displaces a witness. With none, it is held as an attempt.
        """
        own, (worlds, trial, _) = self.held.certificates[index], self._spare
        claim, step, end = claim.copy(), int(claim["step"][0]), int(claim["end"][0])
        _copy_from(step, plan, trial)
        trial.states[step], is_robust = state, claim["is_robust"][0]
        if not is_robust:
            trial.gains[step:] = 0.0
        write_parameters(worlds, parameters)
        is_proved = (
            step == own["recorded"] < end
            and all(np.isfinite(part[step:end]).all() for part in (trial.actions, trial.gains))
            and self._check(self.held.pasts[index], claim, trial) == PROVED
        )
        if is_proved or not own["suffices"]:
            _copy_from(step, trial if is_proved else plan, self.witness(index))
            own["claim"], own["origin"], self.held.predicted[index] = claim[0], step, state
            own["suffices"] = own["is_proved"] = is_proved
            own["covers_plant"] = is_robust or not (
                self._is_disturbed or claim["is_approximate"][0]
            )
            self.held.certified[index] = is_proved and own["covers_plant"] and own["is_grounded"]
        return bool(is_proved)

    def audit(
        self, index: int, trail: Array, inputs: Array, parameters: Array, state: Array
    ) -> None:
        """Prove a certified episode's past and witness again, from nothing."""
        if not self.held.certified[index]:
            return
        (worlds, trial, tube), terms = self._spare, self.specification.terms
        held, step, stride = self.witness(index), len(trail) - 1, terms["stride"][0]
        known = self._audited.setdefault(index, np.zeros_like(held.obligations))
        suffices = self._suffices(index, self.judge(trail, inputs, parameters, known))
        claim, failed = self.held.certificates["claim"][index : index + 1].copy(), step
        claim["step"] = self.held.certificates["origin"][index]
        for waives_reserve in (True, False):  # a smaller box may have a wider range
            if failed != PROVED:
                claim["waives_reserve"] = waives_reserve
                _copy_from(0, held, trial)
                failed = bind(check_again, worlds, terms, claim, held, trial, tube)()
        radii = trial.radii[step, : self._states] + terms["uncertainty"][0, : self._states]
        is_inside = np.abs(state - held.states[step]) <= radii + 1e-12
        instants = slice(stride * step + 1, stride * (step + 1) + 1)
        known[instants] = held.obligations[instants]
        for fault, is_found in (
            ("its obligations do not complete the past", not suffices),
            (f"its step {failed} is not proved", failed != PROVED),
            ("the state is outside its tube", not is_inside.all()),
        ):
            if is_found:
                self.held.certified[index] = False
                raise StltError(
                    f"{self._source[0].name}: the audit refused the witness at step {step}: "
                    f"{fault}. This is a fault in stlt-gym; please report it, with the mission."
                )

    def load_kernels(self) -> None:
        """Those that a breach needs, so that it does not wait for them."""
        mission = self._source[0]
        trail, inputs = (np.tile(row, (2, 1)) for row in (mission.start[:, 0], mission.idle_inputs))
        self._suffices(0, self.judge(trail, inputs, mission.parameter_ranges[:, 0]))

    def _check(self, past: Array, claim: Array, witness: Witness) -> int:
        (worlds, _, tube), specification = self._spare, self.specification
        tables = worlds, specification.terms, specification.program.nodes, np.array([past, past])
        # Without a tube it compiles sooner, but an uncertain mission will need one anyway.
        has_tube = claim["is_robust"][0] or self._is_disturbed
        return bind(check, *tables, claim, witness, tube if has_tube else None)()

    def _suffices(self, index: int, past: Array) -> bool:
        claim, specification = self.held.certificates["claim"][index], self.specification
        tables = specification.terms, specification.program.nodes, past, past.copy()
        span = int(claim["step"]), int(claim["end"])
        return bind(obligations_suffice, *tables, self.witnesses.obligations[index], *span)()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("specification", "_spare")}


def _copy_from(step: int, source: Witness, target: Witness) -> None:
    for old, new in zip(target, source, strict=True):
        old[step:] = new[step:]


@inline_kernel
def has_witness(own: Certificate) -> bool:
    """Whether there are obligations to go on with. The steps may have to be proved again."""
    return own.suffices and own.claim.step < own.claim.end


@inline_kernel
def give_up(own: Certificate) -> None:
    own.suffices = own.is_proved = False


@inner_kernel
def review(
    world: World,
    terms: Terms,
    own: Certificate,
    held: Witness,
    predicted: Array,
    reached: Array,
    state: Array,
    step: int,
) -> int:
    """Compare where an episode is with where it was to be."""
    if step != own.recorded:
        return PAST_IN_DOUBT
    if not own.is_reviewed:
        own.is_reviewed, own.breach, worst, is_covered = True, -1, 0.0, True
        for axis in range(world.states):
            error, allowed = abs(reached[axis] - predicted[axis]), own.allowed[axis]
            if terms.is_estimated and own.is_proved and own.claim.is_robust:
                # Breaches that each hide in the estimate's error may add up to leave the tube.
                stray = abs(reached[axis] - held.states[step, axis])
                allowed = min(
                    allowed, error + estimate_radius(terms, held.radii[step], axis) - stray
                )
            if (error - allowed) / terms.tolerance[axis] > worst:
                own.breach, worst = axis, (error - allowed) / terms.tolerance[axis]
                own.excess = error - allowed + terms.tolerance[axis] * (allowed > 0)
            if error != 0 and not own.claim.is_robust:
                is_covered &= error <= held.radii[step, axis] or not own.suffices
                own.is_proved = False
            predicted[axis] = reached[axis]
        if own.breach >= 0 or not is_covered:
            own.is_proved = False
            return PAST_IN_DOUBT
    own.claim.step, finding = step, AS_EXPECTED
    for axis in range(world.states):
        if state[axis] != predicted[axis]:
            predicted[axis], own.is_proved, finding = state[axis], False, PUSHED
    return finding


@inner_kernel
def splice(
    world: World,
    terms: Terms,
    own: Certificate,
    held: Witness,
    trial: Witness,
    tube: Tube | None,
    state: Array,
    action: Array,
    policy: Feedback,
    earliest: int,
    latest: int,
    waives_reserve: bool,
    commits: bool,
) -> tuple[int, int]:
    """Roll a policy out after an action, proving each step against the held obligations.

    If that reaches the last of them, or rejoins the held witness from step `earliest` on, it takes
    that witness's place if it `commits`. It gives up after step `latest`. The trial shares the held
    gains and obligations. Returns the step at which it stopped, and the robots in doubt, if any.
    """
    claim, step, later = own.claim, own.claim.step, math.inf
    if not has_witness(own):
        return step, EVERYONE
    claim.waives_reserve = waives_reserve
    for axis in range(world.states):
        trial.states[step, axis] = state[axis]
    for channel in range(world.inputs):
        trial.actions[step, channel] = action[channel]
        if not abs(action[channel]) <= 1:
            return step, EVERYONE
    while True:
        doubtful = extend(world, terms, claim, trial, tube, step, True)
        if doubtful:
            return step, doubtful
        step += 1
        if step == claim.end:
            break
        if step >= earliest and rejoins(world, claim, held, trial, step):
            later = held.slacks[step]
            break
        if step > latest:
            return step - 1, EVERYONE
        now = np.uint64(step)
        feedback_action(world, policy, step, trial.states[now], trial.actions[now])
    if commits:
        gather_slacks(trial.slacks, claim.step, step, later)
        _copy_rows(world, trial, held, claim.step, step + (step == claim.end))
        own.is_proved, own.origin = True, claim.step
    return step, 0


@inner_kernel
def _copy_rows(world: World, source: Witness, target: Witness, begin: int, end: int) -> None:
    for step in range(begin, end):
        now = np.uint64(step)
        for axis in range(world.states):
            target.states[now, axis] = source.states[now, axis]
            target.errors[now, axis] = source.errors[now, axis]
        for channel in range(world.inputs):
            target.actions[now, channel] = source.actions[now, channel]
        for column in range(world.states + world.inputs):
            target.radii[now, column] = source.radii[now, column]
        target.slacks[now] = source.slacks[now]


@inner_kernel
def advance(
    world: World,
    terms: Terms,
    nodes: Array,
    rows: Held,
    index: int,
    held: Witness,
    trial: Witness,
    state: Array,
    action: Array,
) -> bool:
    """Put the witness's action in `action`, and add what that is sure to do to the past.

    With no witness, `action` is left as it is. Returns whether the witness owes more after it.
    """
    own = rows.certificates[index]
    step, is_witnessed = own.claim.step, has_witness(own) and own.is_proved
    if is_witnessed:
        feedback_action(world, Feedback(held.states, held.actions, held.gains), step, state, action)
    else:
        give_up(own)
    round_actions(world, action)
    is_covered = is_witnessed and own.covers_plant
    own.is_grounded &= is_covered or not terms.delay
    for axis in range(world.states):
        trial.states[step, axis], trial.errors[step, axis] = state[axis], held.errors[step, axis]
    for channel in range(world.inputs):
        trial.actions[step, channel] = action[channel]
    predict_step(world, terms, trial, step, own.is_exact, is_witnessed)
    is_sure = is_covered if terms.is_estimated else is_witnessed
    verdict = record_step(world, terms, nodes, rows.pasts[index], trial, step, is_sure)
    for axis in range(world.states):
        rows.predicted[index, axis] = trial.states[step + 1, axis]
        own.allowed[axis] = estimate_radius(terms, trial.radii[step + 1], axis)
    own.recorded, own.is_reviewed = step + 1, False
    rows.certified[index] = is_covered and own.is_grounded
    return is_witnessed and verdict == OPEN
