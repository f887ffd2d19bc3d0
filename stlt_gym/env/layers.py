"""Looking through a stack of wrappers: Gymnasium's, Stable-Baselines3's or PettingZoo's."""

import math
import warnings
from typing import Any

from ..mission import Mission


def layers_of(env: Any) -> list[Any]:
    """The wrappers from the outside in, then the environment."""
    own = getattr(env, "__dict__", {})  # some wrappers pass attributes on
    inner = own.get("env", own.get("venv", own.get("aec_env")))
    return [env] if inner is None or inner is env else [env, *layers_of(inner)]


def check_time_limit(env: Any, mission: Mission) -> bool:
    """Whether every time limit in the stack leaves room for the horizon. Warns if not."""
    limits = (getattr(layer, "_max_episode_steps", None) for layer in layers_of(env))
    limit = min(filter(None, limits), default=math.inf)
    if limit < mission.steps - mission.task.is_endless:
        warnings.warn(
            f"{mission.name}: the time limit of {limit} steps is below the mission's horizon of "
            f"{mission.steps} steps, so an episode may be cut short and none is certified. "
            f"Pass max_episode_steps={mission.steps} to make().",
            stacklevel=3,
        )
    return limit >= mission.steps - mission.task.is_endless
