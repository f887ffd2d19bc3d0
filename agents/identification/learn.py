"""`learn_model`."""

import sys
import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from stlt_gym import Mission, MissionWrapper
from stlt_gym.env.foreign import Reader
from stlt_gym.env.transitions import joined
from stlt_gym.errors import StltError
from stlt_gym.mission import MissionSource

from ..filter import SafetyFilter
from .delay import with_delay
from .disturbance import CAVEAT, FEWEST_STEPS, check_can_measure, with_disturbance
from .draft import read_draft
from .exploration import Play, play
from .model import describe, identify
from .verdict import assess

_SAFETY = 2.0  # more than for logs, as a policy will go where no random play went
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 4  # of flying behind the filter, and fitting again
_PLANNING_TIME = 4.0  # seconds; an early model may have no plan, and is flown all the same
_OPTIMISM = 0.2  # the share of a disturbance that is flown if the whole is not certified
_STARTS = 5  # that the last model is tried from


def learn_model(
    simulator: gym.Env[Any, Any],
    mission: MissionSource,
    state: Reader | None = None,
    seed: int = 0,
    *,
    steps: int = 6000,
    safety: float = _SAFETY,
    reset_options: dict[str, Any] | None = None,
    **options: Any,
) -> Mission:
    """The mission, with `dynamics`, `disturbance` and any `delay` learned from the simulator.

    The disturbance is measured, not proved. Progress and a report go to stderr. It ends by saying
    whether the mission can be certified. docs/fit.md has the method.

    Args:
        simulator: As for `MissionWrapper`. It is played at random, and is left open.
        mission: A path or a dict, with no `dynamics`. The keys of `start` name the states.
        state: From (observation, info) to the mission's state. By default, the observation.
        seed: The same seed gives the same mission.
        steps: About how many are played in each round.
        safety: The disturbance is this many times the largest error.
        reset_options: For each `reset` of the simulator.
        **options: `MissionWrapper`'s, such as `parameters`, `dt` and `on_termination`.
    """
    draft = read_draft(mission)
    if draft is None:
        raise StltError(
            "learn_model takes a path or a dict for one robot, with no `dynamics`. Remove them, or "
            "fit their parameters to logs with `stlt-gym fit`."
        )
    check_can_measure(draft, safety)
    for name, value in {"seed": seed, "steps": steps}.items():
        if not isinstance(value, int | np.integer) or value < 0:
            raise StltError(f"{name} must be a whole number, 0 or more, not {value!r}.")
    # Only the simulator and the formula end an episode, since a model may be wrong about the rest.
    options, rng = options | {"end_when_lost": False}, np.random.default_rng(seed)

    def fly(learned: Mission) -> Play:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # an early model need not be certified
            wrapped = MissionWrapper(simulator, learned, state, **options)
            env = SafetyFilter(wrapped, best_effort=True, planning_time=_PLANNING_TIME)
            return play(env, learned, rng, steps, reset_options)

    bare = MissionWrapper(simulator, draft, state, **options)
    _say(f"Learning {draft.name}: playing at random, within the bounds and rules.")
    parts = play(bare, draft, rng, steps, reset_options).parts
    if sum(map(len, parts)) < FEWEST_STEPS:
        raise StltError(
            f"{draft.name}: random play broke a bound or a rule at once, so there is nothing to "
            "learn from. Check that the simulator starts within them, and that `state` reads it."
        )
    _say(f"Fitting a model to {sum(map(len, parts)):,} steps.")
    draft = with_delay(draft, joined(parts))
    model = identify(draft, joined(parts), safety)
    for count in range(1, _MOST_ROUNDS + 1):
        _say(f"Round {count}: flying behind the filter.")
        flight = fly(model.mission)
        if flight.has_given_up:
            _say("That model is not certified. Flying with less disturbance, to gather steps.")
            parts += flight.parts
            bounds = _OPTIMISM * model.mission.model.own_disturbance[:, 1]
            flight = fly(with_disturbance(model.mission.to_dict(), draft.state_names, bounds))
        parts += flight.parts
        _say(
            f"Of {len(flight.parts)} episodes, {flight.uncertified} were not certified and "
            f"{flight.breached} broke the bound. Fitting to {sum(map(len, parts)):,} steps."
        )
        model = identify(model.mission, joined(parts), safety)
        is_settled = model.has_contacts or flight.has_given_up or not flight.breached
        if count >= _FEWEST_ROUNDS and is_settled:
            break
    _say(f"{describe(model)}\n{CAVEAT}")
    _say(assess(model.mission, flight.starts[:_STARTS], model.has_contacts))
    return model.mission


def _say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
