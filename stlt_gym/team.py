"""A team's mission as a PettingZoo environment, with an agent for each robot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from .compiled import Array
from .env.single import MissionEnv, write_action
from .errors import StltError, missing_extra, refuse_unknown
from .mission import Mission, MissionSource
from .tree.live import Tree

try:
    from pettingzoo import ParallelEnv
except ImportError:
    raise missing_extra("team", "stlt_gym.team") from None

__all__ = ["parallel_env"]

ByRobot = dict[str, Any]


class TeamEnv(ParallelEnv[str, Array, Array]):
    """Robots act at once, share the reward, and end together. docs/teams.md has the layout."""

    def __init__(self, mission: MissionSource, **options: Any) -> None:
        self.mission_env = whole = MissionEnv(mission, **options)
        self.mission, self.render_mode = whole.mission, whole.render_mode
        self.metadata = whole.metadata | {"name": self.mission.name, "is_parallelizable": True}
        self.inputs = {robot.name or "robot": list(robot.inputs) for robot in self.mission.robots}
        self.possible_agents = list(self.inputs)
        self.agents: list[str] = []
        self.state_space = whole.episodes.observation_space
        self._columns = _columns(self.mission, self.state_space.shape[0])
        self._identities = np.eye(len(self.inputs), dtype=np.float32)
        size = self._columns.shape[1] + len(self.inputs)
        self.observation_spaces = {name: Box(-1.0, 1.0, (size,)) for name in self.inputs}
        self.action_spaces = {name: Box(-1.0, 1.0, (len(i),)) for name, i in self.inputs.items()}

    @property
    def tree(self) -> Tree:
        """The sTLT that judges the team."""
        return self.mission_env.tree

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByRobot, ByRobot]:
        """The options are `MissionEnv`'s."""
        # PettingZoo's own test passes a key called "options", and expects it to be ignored.
        options = {key: value for key, value in (options or {}).items() if key != "options"}
        observation, info = self.mission_env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._observations(observation), {name: dict(info) for name in self.inputs}

    def step(self, actions: ByRobot) -> tuple[ByRobot, ByRobot, ByRobot, ByRobot, ByRobot]:
        self.mission_env.require_running()
        observation, reward, terminated, truncated, info = self.mission_env.step(self.join(actions))
        if terminated:
            self.agents = []
        return (
            self._observations(observation),
            dict.fromkeys(self.inputs, reward),
            dict.fromkeys(self.inputs, terminated),
            dict.fromkeys(self.inputs, truncated),
            {name: dict(info) for name in self.inputs},
        )

    def join(self, actions: ByRobot) -> Array:
        """The robots' actions as the team's."""
        if not isinstance(actions, Mapping):
            raise StltError(f"Give a dict with an action for each of {', '.join(self.inputs)}.")
        refuse_unknown("robot", actions, self.inputs)
        joint = np.zeros(len(self.mission.inputs))
        for name, inputs in self.inputs.items():
            if name not in actions:
                raise StltError(f"There is no action for {name}. Every robot acts at every step.")
            try:
                write_action(actions[name], own := np.zeros((1, len(inputs))))
            except StltError as error:
                raise StltError(f"{name}: {error}") from None
            joint[inputs] = own[0]
        return joint

    def _observations(self, observation: Array) -> ByRobot:
        rows = np.hstack([observation[self._columns], self._identities])
        return dict(zip(self.inputs, rows, strict=True))

    def state(self) -> Array:
        """The whole team's observation, as `gym.make` gives it, for a central critic."""
        return self.mission_env.episodes.observations[0].copy()

    def render(self) -> Any:
        return self.mission_env.render()

    def close(self) -> None:
        self.mission_env.close()


def parallel_env(mission: MissionSource, **options: Any) -> TeamEnv:
    """PettingZoo's `ParallelEnv` for a mission. The options are `MissionEnv`'s."""
    return TeamEnv(mission, **options)


def _columns(mission: Mission, size: int) -> Array:
    """For each robot, the team's observation reordered: itself, its kind, the team, the rest."""
    widths = [1 + (name in mission.dynamics.angles) for name in mission.dynamics.states]
    starts, robots = np.cumsum([0, *widths]), mission.robots
    kinds = [(type(r.system), len(r.inputs), [widths[axis] for axis in r.states]) for r in robots]
    rows = []
    for own, kind in enumerate(kinds):
        alike = [n for n in np.roll(range(len(robots)), -own) if kinds[n] == kind]
        order = alike + [n for n in range(len(robots)) if n not in alike]
        axes = [axis for number in order for axis in robots[number].states]
        states = [column for axis in axes for column in range(starts[axis], starts[axis + 1])]
        rows.append([*states, *range(starts[-1], size)])
    return np.array(rows)
