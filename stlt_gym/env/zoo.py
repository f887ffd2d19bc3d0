"""A PettingZoo simulator as one Gymnasium environment, so that `MissionWrapper` can judge it."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from ..compiled import Array
from ..errors import MissionError
from ..mission import Mission
from .foreign import ActionBridge, MissionWrapper

ByRobot = dict[str, Any]


class AsOneAgent(gym.Env[ByRobot, ByRobot]):
    """A parallel environment whose observation, action and `info` are dicts by agent."""

    def __init__(self, zoo: Any, mission: Mission) -> None:
        self.zoo, self.names = zoo, [robot.name for robot in mission.model.own_robots]
        if len(self.names) != len(zoo.possible_agents):
            raise MissionError(
                f"{mission.name} has {len(self.names)} robot(s), but the simulator's agents are "
                f"{zoo.possible_agents}. Give each a robot under `robots`."
            )
        if set(self.names) != set(zoo.possible_agents):
            self.names = list(zoo.possible_agents)
        self.render_mode = getattr(zoo.unwrapped, "render_mode", None)
        self._max_episode_steps = getattr(zoo.unwrapped, "max_cycles", None)
        self.action_space = gym.spaces.Dict([(name, zoo.action_space(name)) for name in self.names])
        self.rewards: ByRobot = {}
        self.infos: ByRobot = {}

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[ByRobot, ByRobot]:
        observations, self.infos = self.zoo.reset(seed=seed, options=options)
        return observations, self.infos

    def step(self, action: ByRobot) -> tuple[ByRobot, float, bool, bool, ByRobot]:
        observations, self.rewards, terminated, truncated, self.infos = self.zoo.step(action)
        return observations, 0.0, any(terminated.values()), any(truncated.values()), self.infos

    def render(self) -> Any:
        return self.zoo.render()

    def close(self) -> None:
        self.zoo.close()


class JointWrapper(MissionWrapper):
    def _bridge(self, space: Any) -> Callable[[Array], Any]:
        bridges = [
            (name, list(robot.inputs), ActionBridge(self.mission, robot.inputs, own))
            for (name, own), robot in zip(space.items(), self.mission.model.own_robots, strict=True)
        ]
        return lambda actions: {name: bridge(actions[own]) for name, own, bridge in bridges}
