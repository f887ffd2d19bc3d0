"""A mission's `next` map, angles and disturbance, from measured steps."""

from typing import NamedTuple

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.transitions import Transitions

from .contacts import Contacts, find_contacts
from .disturbance import disturbances, hold_back, with_disturbance
from .features import choose_factors, find_angles, pose_regressions, variables_of
from .robust import fit_robustly, refit
from .terms import write_sum

_LABEL = "The disturbance is measured, not proved."


class Model(NamedTuple):
    mission: Mission
    steps: Transitions  # those that the disturbance covers
    notes: list[str]  # on contacts, and on what else the user should change
    has_contacts: bool  # within the mission's bounds and rules


def identify(draft: Mission, steps: Transitions, safety: float) -> Model:
    """The draft may be an earlier model. Its angles and its delay are kept."""
    steps = steps.delayed(draft.model.delay_steps)
    is_held_back = hold_back(steps)
    names, keys, angles = draft.state_names, draft.to_dict(), find_angles(draft, steps)
    keys["dynamics"]["angles"] = [names[axis] for axis in angles]
    regressions, factors = pose_regressions(draft, steps, angles), choose_factors(steps, angles)
    wavy_axes = [axis for axis in range(len(names)) if axis not in angles]
    is_kept = np.ones(len(steps), bool)
    for _ in range(2):  # slight contacts bend the first fit, and so blur where the others are
        fits = [
            fit_robustly(own, factors, wavy_axes, is_kept & ~is_held_back) for own in regressions
        ]
        changes = np.column_stack([equation(variables_of(steps)) for equation, _ in fits])
        is_outlier = np.any([own for _, own in fits], axis=0)
        contacts = find_contacts(Mission(keys), steps, steps.states + changes, is_outlier)
        if (is_kept := ~contacts.is_left_out).all():
            break
    variables = [*names, *draft.input_names, *draft.parameter_names]
    for name, regression, (equation, own) in zip(names, regressions, fits, strict=True):
        if own[is_kept].any():
            equation = refit(regression, equation, factors, wavy_axes, is_kept & ~is_held_back)
        keys["dynamics"]["next"][name] = name + write_sum(*equation, variables)
    kept = steps[is_kept]
    keys["description"] = f"{draft.description.removesuffix(_LABEL).strip()} {_LABEL}".strip()
    needed = disturbances(Mission(keys), kept).max(axis=0)
    rounding = np.finfo(np.float32).eps * np.abs(kept.states).max(axis=0) / draft.dt
    mission = with_disturbance(keys, names, safety * np.maximum(needed, rounding))
    notes = _notes(mission, steps, contacts, is_outlier & is_kept)
    return Model(mission, kept, notes, bool(contacts.advice))


def _notes(mission: Mission, steps: Transitions, contacts: Contacts, is_stray: Array) -> list[str]:
    notes = [*contacts.advice]
    if count := contacts.is_left_out.sum():
        notes.insert(0, f"{count:,} steps at or near a contact are left out.")
    if is_stray.any():
        ends = steps.states[is_stray].min(axis=0), steps.states[is_stray].max(axis=0)
        spans = map("{} in [{:.3g}, {:.3g}]".format, mission.state_names, *ends)
        notes.append(
            f"{is_stray.sum():,} steps have unusually large errors, with {', '.join(spans)}. No "
            "bound or rule sets them apart, so the disturbance covers them. If something is in the "
            "way there, add a rule to keep clear of it."
        )
    return notes


def describe(model: Model) -> str:
    """What was learned, for a user to read."""
    mission, dynamics = model.mission, model.mission.to_dict()["dynamics"]
    lines = [f"  next {name} = {text}" for name, text in dynamics["next"].items()]
    if dynamics["angles"]:
        lines.append(f"  angles: {', '.join(dynamics['angles'])}")
    if mission.model.delay_steps:
        lines.append(f"  delay: {mission.model.delay_steps * mission.dt:g} s")
    bounds = map("{} {:g}".format, mission.state_names, mission.model.own_disturbance[:, 1])
    lines.append(f"  disturbance, per second: {', '.join(bounds)}")
    return "\n".join([f"The model, from {len(model.steps):,} steps:", *lines, *model.notes])
