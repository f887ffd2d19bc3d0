"""`audit=True`: checking the bookkeeping of an episode whose action has just been chosen."""

import numpy as np

from stlt_gym.compiled import Array, bind, kernel
from stlt_gym.errors import StltError
from stlt_gym.systems.motion import fill_depths
from stlt_gym.systems.world import copy_worlds, write_parameters

from .episode import GOALS
from .logic import obligations_suffice
from .proof import PROVED, extend, is_checkpoint, rejoins
from .store import Store
from .tube import CHECKPOINT_ROOM, Tube
from .witness import Witness


def audit(store: Store, index: int, sample: Array, inputs: Array, is_safe: bool) -> None:
    """Compare the past with the latest sample, and prove the goals' witness again from nothing."""
    own, history = store.held.certificates[index, GOALS], store.held.histories[index]
    terms, step, rules = store.tables.terms[0], int(history["step"]), store.tables.rules
    depths, mission = np.empty((1, terms["count"])), store.specification.mission
    point = sample[None], inputs[None], np.array([step * mission.dt]), store.scene(index)[None]
    fill_depths(copy_worlds(store.specification.worlds), *point, depths)
    is_false, faults = depths[0] < 0, []
    if step <= min(history["settled"], terms["steps"]) and not terms["goals_read_others"]:
        is_false &= ~terms["clauses"]["reads_others"][: len(is_false)]
        is_false[len(is_false) - terms["guards"] :] = False  # those need only be defined
        if (is_false & store.held.truths[index, terms["stride"] * step]).any():
            faults.append("a clause of the past is false")
    due = rules["clause"][(rules["first"] <= step) & (step <= rules["last"])]
    if is_safe and (depths[0, due] < 0).any() and not mission.model.sensor_error.any():
        faults.append("a rule is broken")
    if own["is_proved"] and own["covers_plant"] and own["claim"]["step"] < own["claim"]["end"]:
        faults += _faults_of_witness(store, index)
    for fault in faults[:1]:
        raise StltError(
            f"{mission.name}: the audit refused the witness at step {step}: {fault}. This is a "
            "fault in stlt-gym; please report it, with the mission."
        )


def _faults_of_witness(store: Store, index: int) -> list[str]:
    (scratch, tube), (terms, nodes, *_), held = store.spare, store.tables, store.witness(index)
    own, trial, state = store.held.certificates[index, GOALS], scratch.rows, store.state(index)
    claim, past = np.array([own["claim"]]), store.past(index, store.specification.program)
    step, failed = int(claim["step"][0]), 0
    span = int(store.held.histories["recorded"][index]), int(claim["end"][0])
    suffices = bind(obligations_suffice, terms, nodes, past, past.copy(), held.obligations, *span)()
    write_parameters(scratch.worlds, store.scene(index))
    scratch.worlds["epoch"], claim["step"] = 0, own["origin"]
    for waives_reserve in (True, False):  # a smaller box may have a wider range
        if failed != PROVED:
            claim["waives_reserve"] = waives_reserve
            for copy, rows in zip(trial, held, strict=True):
                copy[: len(rows)] = rows
            failed = bind(_check_again, scratch.worlds, terms, claim, held, trial, tube)()
    radii = trial.radii[step, : len(state)] + terms["uncertainty"][0, : len(state)]
    faults = {
        "its obligations do not complete the past": not suffices,
        f"its step {failed} is not proved": failed != PROVED,
        "the state is outside its tube": (np.abs(state - held.states[step]) > radii + 1e-12).any(),
    }
    return [fault for fault, is_found in faults.items() if is_found]


@kernel
def _check_again(
    worlds: Array, terms: Array, claims: Array, held: Witness, trial: Witness, tube: Tube
) -> int:
    """Prove the steps of a witness that may have been spliced. Returns PROVED, or one that failed.

    The trial is a copy of it. At a checkpoint its path may break off, and go on from the held box.
    """
    world, claim = worlds[0], claims[0]
    for step in range(claim.step, claim.end):
        is_boxed = claim.is_robust and step > claim.step and is_checkpoint(claim, step)
        if is_boxed and not rejoins(world, claim, held, trial, step):
            return step
        for axis in range(world.states):
            if is_boxed:
                trial.states[step, axis] = held.states[step, axis]
                radius, padding = held.radii[step, axis], terms[0].padding[axis]
                trial.radii[step, axis] = (radius - padding) / CHECKPOINT_ROOM + padding
            if trial.states[step, axis] != held.states[step, axis]:
                return step
        if extend(world, terms[0], claim, trial, tube, step, False):
            return step
    return PROVED
