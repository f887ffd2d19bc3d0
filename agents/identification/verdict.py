"""Whether a mission with a measured disturbance can be certified, and if not, why."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.errors import PlanError

from ..certified import first_plan
from ..shield import Shield
from .disturbance import with_disturbance

_HASTE = 0.25  # of the usual planning time, for each trial with a smaller disturbance
_NEGLIGIBLE = 1e-6  # of a disturbance: as good as none, but it still asks for a tube
_SHARES = (0.5, 0.1, 0.01)  # of a state's error, that are tried to say how far off it is


class Start(NamedTuple):
    state: Array
    parameters: Mapping[str, float]


def middle_start(mission: Mission) -> Start:
    middles = zip(mission.parameter_names, mission.model.parameters.mean(axis=1), strict=True)
    return Start(mission.start.mean(axis=1), dict(middles))


def assess(mission: Mission, starts: Sequence[Start], has_contacts: bool = False) -> str:
    """A sentence or two for the user. It stops at the first start that is not certified."""
    for count, start in enumerate(starts):
        if _refusal(mission, start):
            place = ", ".join(map("{} = {:.3g}".format, mission.state_names, start.state))
            others = f", though it can from {count} other start(s)" * bool(count)
            return f"The mission cannot be certified from {place}{others}. {_why(mission, start)}"
    where = f"all {len(starts)} starts that were tried" if starts[1:] else "the middle of its start"
    if has_contacts:
        return (
            "The mission allows contacts, which the model lacks, so a certificate would not hold. "
            "Tighten it as above, and learn it again."
        )
    claim = "can keep its rules for good" if mission.task.is_endless else "can be certified"
    return f"The mission {claim}, from {where}."


def _why(mission: Mission, start: Start) -> str:
    names, bounds = mission.state_names, mission.model.own_disturbance[:, 1]

    def refusal(shares: Array) -> str | None:
        lighter = with_disturbance(mission.to_dict(), names, bounds * shares.clip(min=_NEGLIGIBLE))
        return _refusal(lighter, start, _HASTE * first_plan.PLANNING_TIME)

    if reason := refusal(np.zeros(len(names))):
        return f"No state's error is to blame, as it fails without them too. {reason}"
    is_large = np.array([bool(bounds @ unit and refusal(unit)) for unit in np.eye(len(names))])
    blamed = is_large if is_large.any() else bounds > 0
    listed = ", ".join(f"{names[i]} ({bounds[i]:g} per second)" for i in np.flatnonzero(blamed))
    share = next((share for share in _SHARES if not refusal(np.where(blamed, share, 1.0))), None)
    return (
        f"The error is too large in {listed}{'' if is_large.any() else ', taken together'}. "
        + (f"It is certified with {share:.0%} of that. " if share else "")
        + "Narrow the bounds or the inputs, add any state that is missing, state a `sensor_error` "
        "or a long `delay`, or give the mission more room."
    )


def _refusal(mission: Mission, start: Start, seconds: float | None = None) -> str | None:
    """Why the filter promises nothing from this start, if it does not."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that it does not, which the caller reports
        shield = Shield(mission, planning_time=seconds)
        try:
            shield.reset(*start)
        except PlanError as error:
            return str(error)
    # With a rule that has no end, `certified` stays false until the goals are met.
    is_promised = shield.safe if mission.task.is_endless else shield.certified
    return None if is_promised else "A plan was found, but it leaves no room. Give it more."
