"""How large a disturbance a mission can be certified for."""

from typing import Any

from stlt_gym import Mission
from stlt_gym.compiled import Array

from .first_plan import FirstPlans

_HALVINGS = 7  # below that share of its disturbance, a mission is as good as calm
_REFINEMENTS = 2
_HASTE = 0.25  # of the usual time, for a disturbance other than the mission's own
_MOST = 8.0  # times its disturbance, beyond which it does not look


def certified_share(mission: Mission, semantics: str, start: Array) -> float:
    """About the largest multiple of the mission's disturbance for which a tube is found; or 0."""
    low, high, share = 0.0, 0.0, 1.0
    while not (low and high) and 0.5**_HALVINGS <= share <= _MOST:
        is_found = _has_tube(mission, semantics, start, share)
        low, high, share = (share, high, 2 * share) if is_found else (low, share, share / 2)
    for _ in range(_REFINEMENTS if low and high else 0):
        share = (low + high) / 2
        low, high = (share, high) if _has_tube(mission, semantics, start, share) else (low, share)
    return low


def _has_tube(mission: Mission, semantics: str, start: Array, share: float) -> bool:
    keys = mission.to_dict()
    for robot in keys.get("robots", {"": keys}).values():
        if "disturbance" in robot:
            robot["disturbance"] = _scaled(robot["disturbance"], share)
    plans = FirstPlans(Mission(keys), semantics, 0.0)
    return plans.has_tube(start[: plans.layout.count], 1.0 if share == 1 else _HASTE)


def _scaled(bound: Any, share: float) -> Any:
    if isinstance(bound, dict):
        return {name: _scaled(part, share) for name, part in bound.items()}
    if isinstance(bound, str):
        return f"{share!r}*({bound})"
    return [share * end for end in bound] if isinstance(bound, list) else share * bound
