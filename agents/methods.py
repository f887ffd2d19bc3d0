"""Choosing a method by name."""

from typing import Any

from stlt_gym.env.episodes import Episodes
from stlt_gym.errors import StltError, check_option

from .controller import Controller

METHODS = ("certified", "paper")


def make_controller(env: Any, method: str, options: dict[str, Any]) -> Controller:
    """A controller for the episodes inside an environment, single or vector."""
    check_option("method", method, METHODS)
    episodes = getattr(getattr(env, "unwrapped", None), "episodes", None)
    if not isinstance(episodes, Episodes):
        raise StltError(
            f"{env} is not a mission's environment, so there is no model to plan with. "
            'Make one with gym.make("stlt_gym/Mission-v0", mission=...), or with gym.make_vec.'
        )
    if method == "paper":
        from .paper.controller import PaperController

        return PaperController(episodes, **options)
    from .certified.controller import CertifiedController

    return CertifiedController(episodes, **options)
