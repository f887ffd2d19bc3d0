"""A mission's `next` map, angles, delay and disturbance, from measured steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.transitions import Transitions

from .contacts import Contacts, find_contacts
from .disturbance import disturbances, hold_back, with_disturbance, wrapped
from .regression import Equation, Regression
from .terms import Factor, waves, write_sum

_LABEL = "The disturbance is measured, not proved."
_PRECISION = 1e-6  # of a state's range: far below the room that the checker leaves for rounding
_WAVY_RANGE = 1.5  # radians: over less, a few powers do as well as a sine, and read better
_EXPLAINED = 0.8  # the share of steps on which delays are compared
_ROUGH = 1e-3  # of a usual change: a quick fit may miss this much, whatever the delay
_DELAY_ROWS = 2000  # enough, as a wrong delay is a gross error
_DELAY_GAIN = 0.1  # in the score: a longer delay must predict clearly better
_OUTLIER = 15.0  # times the median error, which is ten standard deviations of normal noise
_SLIGHT = 0.02  # of a state's usual change: a smaller error is no contact, however rare
_REFITS = 3  # without the outliers; each may show that more steps are ordinary


class Model(NamedTuple):
    mission: Mission
    steps: Transitions  # those that the disturbance covers
    notes: list[str]  # on contacts, and on what else the user should change
    has_contacts: bool  # within the mission's bounds and rules


def identify(draft: Mission, steps: Transitions, safety: float) -> Model:
    """The draft may be an earlier model. Its angles and its delay are kept."""
    steps = steps.delayed(draft.delay_steps)
    is_held_back = hold_back(steps)
    names, keys, angles = draft.state_names, draft.to_dict(), find_angles(draft, steps)
    keys["dynamics"]["angles"] = [names[axis] for axis in angles]
    regressions, factors = _regressions(steps, angles), _factors(steps, angles)
    wavy_axes = [axis for axis in range(len(names)) if axis not in angles]
    is_kept = np.ones(len(steps), bool)
    for _ in range(2):  # slight contacts bend the first fit, and so blur where the others are
        fits = [
            _fit_robustly(own, factors, wavy_axes, is_kept & ~is_held_back) for own in regressions
        ]
        changes = np.column_stack([equation(_variables(steps)) for equation, _ in fits])
        is_outlier = np.any([own for _, own in fits], axis=0)
        contacts = find_contacts(Mission(keys), steps, steps.states + changes, is_outlier)
        if (is_kept := ~contacts.is_left_out).all():
            break
    variables = [*names, *draft.input_names, *draft.parameter_names]
    for name, regression, (equation, own) in zip(names, regressions, fits, strict=True):
        if own[is_kept].any():
            equation = _refit(regression, equation, factors, wavy_axes, is_kept & ~is_held_back)
        keys["dynamics"]["next"][name] = name + write_sum(*equation, variables)
    kept = steps[is_kept]
    keys["description"] = f"{draft.description.removesuffix(_LABEL).strip()} {_LABEL}".strip()
    needed = disturbances(Mission(keys), kept).max(axis=0)
    rounding = np.finfo(np.float32).eps * np.abs(kept.states).max(axis=0) / draft.dt
    mission = with_disturbance(keys, names, safety * np.maximum(needed, rounding))
    notes = _notes(mission, steps, contacts, is_outlier & is_kept)
    return Model(mission, kept, notes, bool(contacts.advice))


def with_delay(draft: Mission, steps: Transitions) -> Mission:
    """The draft with the delay that predicts best, unless it states one."""
    hold_back(steps)  # refuses too few
    if draft.delay_steps:
        return draft
    angles, is_known = find_angles(draft, steps), np.isfinite(steps.commands).all(axis=2)
    # Delays are compared on the same steps, so each must leave enough of them.
    is_known = np.logical_and.accumulate(is_known, axis=1)
    count = (is_known.mean(axis=0) >= 0.5).sum()
    rows = np.flatnonzero(is_known[:, count - 1])
    steps = steps[np.random.default_rng(0).permutation(rows)[:_DELAY_ROWS]]
    errors = np.array([_rough_errors(steps.delayed(delay), angles) for delay in range(count)])
    # A step that no delay explains may be a contact, and would drown the others.
    least = errors.max(axis=2).min(axis=0)
    scores = np.log(np.mean(errors[:, least <= np.quantile(least, _EXPLAINED)] ** 2, axis=1)).sum(
        axis=1
    )
    delay = int(np.argmax(scores <= scores.min() + _DELAY_GAIN))
    return Mission(draft, delay=float(f"{delay * draft.dt:.12g}")) if delay else draft


def _rough_errors(steps: Transitions, angles: Sequence[int]) -> Array:
    """Those of a quick, robust fit, by step and state, as shares of the state's usual change."""
    factors, errors = _factors(steps, angles), []
    for regression in _regressions(steps, angles):
        terms = {*regression.select(factors, passes=1), *((factor,) for factor in factors)}
        sizes = regression.errors(regression.trimmed(sorted(terms)))
        errors.append(_ROUGH + sizes / (regression.target.std() + regression.precision))
    return np.column_stack(errors)


def find_angles(draft: Mission, steps: Transitions) -> list[int]:
    """The stated ones, and each state whose jumps are ordinary steps but for a full turn."""
    angles, changes = [], steps.following - steps.states
    linear = np.column_stack([steps.states, steps.inputs, np.ones(len(steps))])
    for axis, (name, change) in enumerate(zip(draft.state_names, changes.T, strict=True)):
        jumps, short = np.abs(change) > math.pi, wrapped(changes, [axis])[:, axis]
        is_angle = name in draft.dynamics.angles
        # Noise may be added after the wrap, so the range may be a little over a turn.
        if jumps.any() and np.ptp(steps.states[:, axis]) < 1.1 * math.tau:
            slopes = np.linalg.lstsq(linear[~jumps], change[~jumps], rcond=None)[0]
            is_angle |= np.median(np.abs(short - linear @ slopes)[jumps]) < math.pi / 2
        angles += [axis] * bool(is_angle)
    return angles


def _variables(steps: Transitions) -> Array:
    return np.column_stack([steps.states, steps.inputs, steps.parameters])


def _regressions(steps: Transitions, angles: Sequence[int]) -> list[Regression]:
    """One for each state's change in a step."""
    changes, variables = wrapped(steps.following - steps.states, angles), _variables(steps)
    ranges = np.ptp(steps.following, axis=0)
    return [
        Regression(variables, change, _PRECISION * (span or 1.0))
        for change, span in zip(changes.T, ranges, strict=True)
    ]


def _factors(steps: Transitions, angles: Sequence[int]) -> list[Factor]:
    """An angle is read only through its sine and cosine, so that the map repeats with it."""
    factors = []
    for axis, span in enumerate(np.ptp(_variables(steps), axis=0)):
        if span and axis not in angles:
            factors.append(Factor("", axis))
        if axis in angles or (axis < steps.states.shape[1] and span > _WAVY_RANGE):
            factors += waves(axis)
    return factors


def _fit_robustly(
    regression: Regression, factors: list[Factor], wavy_axes: list[int], is_training: Array
) -> tuple[Equation, Array]:
    """An equation for the ordinary steps, and which steps are far from it."""
    slight = max(_SLIGHT * math.sqrt(np.mean(regression.target**2)), 10 * regression.precision)

    def outliers(equation: Equation) -> Array:
        sizes = regression.errors(equation)
        return sizes > max(_OUTLIER * np.median(sizes), slight)

    equation = regression[is_training].fit(factors, wavy_axes)
    is_outlier = np.zeros(len(is_training), bool)
    if regression.errors(equation).max() <= slight:
        return equation, is_outlier
    found = outliers(regression.trimmed(equation.terms))
    for _ in range(_REFITS):
        if np.array_equal(found, is_outlier):
            break
        equation = regression[is_training & ~found].fit(factors, wavy_axes)
        is_outlier, found = found, outliers(equation)
    return equation, found


def _refit(
    regression: Regression,
    robust: Equation,
    factors: list[Factor],
    wavy_axes: list[int],
    rows: Array,
) -> Equation:
    """On all but the contacts; unless other outliers bend it, and still are not explained."""
    own = regression[rows]
    plain = own.fit(factors, wavy_axes)
    misses = [own.errors(equation) for equation in (plain, robust)]
    is_bent = misses[0].max() > misses[1].max() / 2 and np.median(misses[0]) > np.median(misses[1])
    return robust if is_bent else plain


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
    if mission.delay_steps:
        lines.append(f"  delay: {mission.delay_steps * mission.dt:g} s")
    bounds = map("{} {:g}".format, mission.state_names, mission.disturbance[:, 1])
    lines.append(f"  disturbance, per second: {', '.join(bounds)}")
    return "\n".join([f"The model, from {len(model.steps):,} steps:", *lines, *model.notes])
