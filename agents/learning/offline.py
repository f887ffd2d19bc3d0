"""The teacher's flights, for offline and imitation learning."""

import warnings
from typing import Any

import gymnasium as gym
import numpy as np

from stlt_gym import Mission, PlanError
from stlt_gym.compiled import Array
from stlt_gym.errors import StltError, missing_extra
from stlt_gym.mission import MissionSource, as_mission

from ..episode import time_limit
from ..vector_filter import VectorSafetyFilter
from .teacher import Lesson, Teacher

_ABREAST = 32  # episodes that are flown together
_ATTEMPTS = 5  # batches in a row with no success, after which it gives up
_KEYS = "observations", "actions", "rewards", "next_observations", "terminations", "truncations"


def demonstrations(
    mission: MissionSource,
    episodes: int,
    *,
    seed: int = 0,
    minari: str | None = None,
    **options: Any,
) -> dict[str, Array]:
    """So many flights that meet the mission, one after another, with a row for each step.

    The keys are `observations`, `actions`, `rewards`, `next_observations`, `terminations`,
    `truncations`, and `episodes` for the number of each step's flight. Raises `PlanError` if the
    mission has no plan.

    Args:
        mission: A path, a bundled mission's name, a dict or a `Mission`.
        episodes: How many. With a fixed start and no disturbance they are all alike.
        seed: For the starts, the parameters and the disturbance.
        minari: An id such as "delivery/teacher-v0", to write a Minari data set too.
        **options: `MissionEnv`'s, such as `observation="rich"`.
    """
    if not isinstance(episodes, int | np.integer) or episodes < 1:
        raise StltError(f"episodes must be a whole number, 1 or more, not {episodes!r}.")
    mission, failures = as_mission(mission), 0
    flights: list[dict[str, Array]] = []
    given: dict[str, Any] = options | {"mission": mission, "max_episode_steps": time_limit(mission)}
    batch = gym.make_vec("stlt_gym/Mission-v0", min(episodes, _ABREAST), **given)
    teacher = Teacher(mission, options.get("semantics", "exact"), max(2 * episodes, _ABREAST), seed)
    lesson = Lesson(teacher, VectorSafetyFilter(batch))
    while len(flights) < episodes:
        won = _fly(lesson, None if flights or failures else seed)
        flights, failures = flights + won, 0 if won else failures + 1
        if failures == _ATTEMPTS:
            raise PlanError(f"{mission.name}: the teacher's flights do not meet the mission.")
    flights = flights[:episodes]
    if minari is not None:
        _write_minari(minari, flights, given)
    data = {key: np.concatenate([flight[key] for flight in flights]) for key in _KEYS}
    lengths = [len(flight["rewards"]) for flight in flights]
    return data | {"episodes": np.repeat(np.arange(episodes), lengths)}


def _fly(lesson: Lesson, seed: int | None) -> list[dict[str, Array]]:
    """One episode in each environment. Returns those that succeed."""
    env, actions = lesson.env, lesson.teacher.mission.model.actions
    is_open, is_won, rows = np.ones(env.num_envs, bool), np.zeros(env.num_envs, bool), []
    seen, lengths = lesson.reset(is_open.copy(), seed), np.zeros(env.num_envs, int)
    while is_open.any():
        after, rewards, terminated, truncated, infos = env.step(actions.encode(lesson.labels()))
        rows.append((seen, infos["filter_action"], rewards, after, terminated, truncated))
        lengths += is_open
        is_won |= is_open & (terminated | truncated) & (infos["cost"] == 0)
        seen, is_open = after, is_open & ~(terminated | truncated)
    columns = dict(zip(_KEYS, map(np.array, zip(*rows, strict=True)), strict=True))
    return [
        {key: column[: lengths[index], index] for key, column in columns.items()}
        for index in np.flatnonzero(is_won)
    ]


def _write_minari(name: str, flights: list[dict[str, Array]], options: dict[str, Any]) -> None:
    try:
        import minari
        from minari.data_collector import EpisodeBuffer
    except ImportError:
        raise missing_extra("offline", "Writing a Minari data set") from None

    buffers = [
        EpisodeBuffer(
            id=number,
            observations=np.vstack([flight["observations"], flight["next_observations"][-1:]]),
            **{key: flight[key] for key in ("actions", "rewards", "terminations", "truncations")},
        )
        for number, flight in enumerate(flights)
    ]
    mission: Mission = options["mission"]
    plain: dict[str, Any] = options | {"mission": mission.to_dict()}  # Minari stores it as JSON
    env = gym.make("stlt_gym:stlt_gym/Mission-v0", **plain)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is set to None")  # its author, and the like
        minari.create_dataset_from_buffers(
            name,
            buffers,
            env,
            algorithm_name="stlt-gym's teacher",
            description=str(mission.formula),
        )
