"""Choosing a method by name, and finding the episodes that it is to control."""

from typing import Any

from stlt_gym.env.episodes import Episodes
from stlt_gym.env.foreign import ForeignEnv
from stlt_gym.env.layers import layers_of
from stlt_gym.errors import StltError, check_option

from .controller import Controller

METHODS = ("certified", "paper")


def make_controller(episodes: Episodes, method: str, options: dict[str, Any]) -> Controller:
    check_option("method", method, METHODS)
    if method == "paper":
        from .paper.controller import PaperController

        return PaperController(episodes, **options)
    from .certified.fallback import SafeController
    from .certified.pursuit import PursuingController
    from .forecasting import ForecastingController

    puts_rules_first = episodes.mission.others or episodes.mission.is_endless

    def make(controlled: Episodes) -> Controller:
        return (PursuingController if puts_rules_first else SafeController)(controlled, **options)

    return (
        ForecastingController(episodes, make) if episodes.mission.is_estimated else make(episodes)
    )


def find_base(env: Any) -> tuple[Any, list[Any]]:
    """The mission's environment in a stack, single or vector, and the wrappers around it."""
    layers = layers_of(env)
    for depth, layer in enumerate(layers):
        base = getattr(layer, "__dict__", {}).get("mission_env", layer)
        if isinstance(getattr(base, "__dict__", {}).get("episodes"), Episodes):
            return base, layers[:depth]
    raise StltError(
        f"{env} is not a mission's environment, so there is no model to plan with. Make one with "
        'gym.make("stlt_gym/Mission-v0", mission=...), gym.make_vec or stlt_gym.MissionWrapper.'
    )


def controller_for(base: Any, method: str, options: dict[str, Any]) -> Controller:
    """A controller for what `find_base` found."""
    controller = make_controller(base.episodes, method, options)
    controller.is_own_plant = not isinstance(base, ForeignEnv)
    return controller
