"""A team's mission with an agent for each robot: on its model, or on a PettingZoo simulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from .compiled import Array
from .env.foreign import MissionWrapper, Reader, join_infos
from .env.single import MissionEnv
from .env.zoo import AsOneAgent, ByRobot, JointWrapper
from .errors import StltError, missing_extra, refuse_unknown
from .mission import Mission, MissionSource, as_mission
from .tree.live import Tree

try:
    from pettingzoo import ParallelEnv
except ImportError:
    raise missing_extra("team", "stlt_gym.team") from None

__all__ = ["MissionParallelWrapper", "parallel_env"]


class TeamEnv(ParallelEnv[str, Array, Any]):
    """Robots act at once, share the reward, and end together. docs/teams.md has the layout."""

    def __init__(self, whole: MissionEnv | MissionWrapper, names: list[str] | None = None) -> None:
        self._whole = whole
        self.mission_env = whole.mission_env if isinstance(whole, MissionWrapper) else whole
        self.mission, self.render_mode = whole.mission, whole.render_mode
        self.metadata = whole.metadata | {"name": self.mission.name, "is_parallelizable": True}
        robots = self.mission.model.own_robots
        names = names or [robot.name or "robot" for robot in robots]
        self.inputs = {name: list(robot.inputs) for name, robot in zip(names, robots, strict=True)}
        self.actions = {
            name: self.mission.model.actions.part(own) for name, own in self.inputs.items()
        }
        self.possible_agents = list(self.inputs)
        self.agents: list[str] = []
        self.state_space = self.mission_env.episodes.observation_space
        self._columns = _columns(self.mission, self.state_space.shape[0])
        self._identities = np.eye(len(self.inputs), dtype=np.float32)
        size = self._columns.shape[1] + len(self.inputs)
        self.observation_spaces = {name: Box(-1.0, 1.0, (size,)) for name in self.inputs}
        self.action_spaces = {name: own.new_space() for name, own in self.actions.items()}

    @property
    def tree(self) -> Tree:
        """The sTLT that judges the team."""
        return self.mission_env.tree

    @property
    def np_random(self) -> np.random.Generator:
        """SuperSuit's wrappers draw from this."""
        return self.mission_env.np_random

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
        observation, info = self._whole.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._observations(observation), self._infos(info)

    def step(self, actions: ByRobot) -> tuple[ByRobot, ByRobot, ByRobot, ByRobot, ByRobot]:
        self.mission_env.require_running()
        observation, reward, terminated, truncated, info = self._whole.step(self.join(actions))
        if terminated or truncated:
            self.agents = []
        return (
            self._observations(observation),
            dict.fromkeys(self.inputs, reward),
            dict.fromkeys(self.inputs, terminated),
            dict.fromkeys(self.inputs, truncated),
            self._infos(info),
        )

    def join(self, actions: ByRobot) -> Any:
        """The robots' actions as the team's."""
        if not isinstance(actions, Mapping):
            raise StltError(f"Give a dict with an action for each of {', '.join(self.inputs)}.")
        refuse_unknown("robot", actions, self.inputs)
        joint = np.zeros(len(self.mission.model.inputs))
        for name, inputs in self.inputs.items():
            if name not in actions:
                raise StltError(f"There is no action for {name}. Every robot acts at every step.")
            try:
                self.actions[name].read(actions[name], own := np.zeros((1, len(inputs))))
            except StltError as error:
                raise StltError(f"{name}: {error}") from None
            joint[inputs] = own[0]
        return self.mission.model.actions.encode(joint)

    def split(self, joint: Any) -> ByRobot:
        """The inverse of `join`."""
        model = self.mission.model
        model.actions.read(joint, actions := np.zeros((1, len(model.inputs))))
        return {
            name: self.actions[name].encode(actions[0, own].astype(np.float32))
            for name, own in self.inputs.items()
        }

    def _infos(self, info: dict[str, Any]) -> ByRobot:
        return {name: dict(info) for name in self.inputs}

    def _observations(self, observation: Array) -> ByRobot:
        rows = np.hstack([observation[self._columns], self._identities])
        return dict(zip(self.inputs, rows, strict=True))

    def state(self) -> Array:
        """The whole team's observation, as `gym.make` gives it, for a central critic."""
        return self.mission_env.episodes.observations[0].copy()

    def render(self) -> Any:
        return self._whole.render()

    def close(self) -> None:
        self._whole.close()


def parallel_env(mission: MissionSource, **options: Any) -> TeamEnv:
    """PettingZoo's `ParallelEnv` for a mission. The options are `MissionEnv`'s."""
    return TeamEnv(MissionEnv(mission, **options))


class MissionParallelWrapper(TeamEnv):
    """`MissionWrapper` for someone else's PettingZoo `ParallelEnv`.

    Its agents are the mission's robots: by name, or else in order. They end together.

    Args:
        env: The simulator.
        mission: A path, a bundled mission's name, a dict or a `Mission`.
        state: From the dicts (observations, infos) to the mission's state. By default, the
            agents' observations, one after another.
        parameters: Likewise, to the parameters that have a range. By default they are drawn.
        **options: `MissionWrapper`'s.
    """

    def __init__(
        self,
        env: Any,
        mission: MissionSource,
        state: Reader | None = None,
        *,
        parameters: Reader | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(env, ParallelEnv):
            raise StltError(
                f"MissionParallelWrapper takes a PettingZoo ParallelEnv, not {env!r}. Convert an "
                "AEC one with pettingzoo.utils.aec_to_parallel."
            )
        mission = as_mission(mission)
        self.env = self._simulator = AsOneAgent(env, mission)
        self._keeps_reward = options.get("reward") == "env"
        names = self._simulator.names

        def side_by_side(observations: ByRobot, _: ByRobot) -> Array:
            return np.concatenate([np.ravel(observations[name]) for name in names])

        state = side_by_side if state is None else state
        super().__init__(
            JointWrapper(self._simulator, mission, state, parameters=parameters, **options), names
        )

    def step(self, actions: ByRobot) -> tuple[ByRobot, ByRobot, ByRobot, ByRobot, ByRobot]:
        observations, rewards, terminated, truncated, infos = super().step(actions)
        for name, info in infos.items():
            info["env_reward"] = float(self._simulator.rewards[name])
            rewards[name] = info["env_reward"] if self._keeps_reward else rewards[name]
        return observations, rewards, terminated, truncated, infos

    def _infos(self, info: dict[str, Any]) -> ByRobot:
        seen, theirs = info["env_observation"], self._simulator.infos
        ours = {key: value for key, value in info.items() if key not in theirs}
        return {name: join_infos(theirs.get(name, {}), ours, seen[name]) for name in self.inputs}


def _columns(mission: Mission, size: int) -> Array:
    """For each robot, the team's observation reordered: itself, its kind, the team, the rest."""
    widths = [1 + (name in mission.model.dynamics.angles) for name in mission.model.dynamics.states]
    starts, robots = np.cumsum([0, *widths]), mission.model.own_robots
    kinds = [(type(r.system), len(r.inputs), [widths[axis] for axis in r.states]) for r in robots]
    rows = []
    for own, kind in enumerate(kinds):
        alike = [n for n in np.roll(range(len(robots)), -own) if kinds[n] == kind]
        order = alike + [n for n in range(len(robots)) if n not in alike]
        axes = [axis for number in order for axis in robots[number].states]
        states = [column for axis in axes for column in range(starts[axis], starts[axis + 1])]
        rows.append([*states, *range(starts[-1], size)])
    return np.array(rows)
