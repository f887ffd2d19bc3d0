"""A mission on someone else's simulator."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete
from gymnasium.utils import RecordConstructorArgs

from ..compiled import Array
from ..errors import MissionError, StltError, check_option
from ..files.given import check_parameters, check_state, read_state
from ..mission import Mission, MissionSource, as_mission
from ..render.scene import Scene
from ..tree.live import Tree
from .episodes import ONLY
from .layers import check_time_limit
from .rewards import REWARDS
from .single import MissionEnv
from .taken import ForeignEpisodes
from .wrapper import ON_TERMINATION

Reader = Callable[[Any, dict[str, Any]], Any]  # of the simulator's observation and info

_ROUNDING = 1e-6  # simulators keep ranges and steps in float32
# The simulator's own would be mistaken for the mission's, even at steps where that has none.
_OUR_KEYS = ("state", "time", "verdict", "cost", "parameters", "is_success", "robustness", "reason")


class MissionWrapper(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Makes a simulator a mission's environment: its spaces, rewards, endings and `info`.

    The mission is the simulator's model, and its `inputs` are the simulator's actions. `info`
    also has the simulator's keys, `env_observation` and `env_reward`. docs/simulators.md has more.

    Args:
        env: A simulator whose actions are a `Box`, or discrete.
        mission: A path, a bundled mission's name, a dict or a `Mission`.
        state: From (observation, info) to the mission's state. By default, the observation.
        parameters: Likewise, to the parameters that have a range. It is read at every step.
            By default they are drawn.
        reward: One of `MissionEnv`'s, or "env" for the simulator's.
        dt: The seconds that a step of `env` takes, if not the simulator's own `dt`.
        on_termination: If the simulator terminates while the mission is pending, "fail" makes that
            a violation, and "cut" ends the windows there.
        render_mode: By default, the simulator's.
        **options: `MissionEnv`'s.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        mission: MissionSource,
        state: Reader | None = None,
        *,
        parameters: Reader | None = None,
        reward: str = "shaped",
        dt: float | None = None,
        on_termination: str = "fail",
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        given: dict[str, Any] = {"state": state, "parameters": parameters, "reward": reward}
        given |= {"mission": mission, "dt": dt, "render_mode": render_mode}
        given["on_termination"] = on_termination
        # `state` may be a method of something that cannot be copied.
        RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **given, **options)
        if not isinstance(env, gym.Env):
            raise StltError(f"MissionWrapper takes one Gymnasium environment, not {env!r}.")
        gym.Wrapper.__init__(self, env)
        for name, reader in (("state", state), ("parameters", parameters)):
            if reader is not None and not callable(reader):
                raise StltError(f"{name} is a function of (observation, info), not {reader!r}.")
        check_option("reward", reward, [*REWARDS, "env"])
        if reward == "env" and options.get("objective") is not None:
            raise StltError('An objective adds to the mission\'s reward. Drop it, or reward="env".')
        self.mission = as_mission(mission)
        self._to_simulator = self._bridge(env.action_space)
        _check_step(_step_of(env) if dt is None else dt, self.mission)
        check_time_limit(env, self.mission)
        self._state_of, self._parameters_of, self._keeps_reward = state, parameters, reward == "env"
        self._set_at_reset: dict[str, float] = {}  # parameters that `reset`'s options fix
        self.mission_env = ForeignEnv(
            env,
            self.mission,
            on_termination,
            reward="sparse" if self._keeps_reward else reward,
            render_mode=render_mode or ("rgb_array" if env.render_mode == "rgb_array" else None),
            **options,
        )
        self.action_space = self.mission_env.action_space
        self.observation_space = self.mission_env.observation_space
        self.metadata = env.metadata | self.mission_env.metadata

    def _bridge(self, space: gym.Space[Any]) -> Callable[[Array], Any]:
        return ActionBridge(self.mission, range(len(self.mission.model.inputs)), space)

    @property
    def tree(self) -> Tree:
        """The sTLT that judges this environment."""
        return self.mission_env.tree

    @property
    def render_mode(self) -> str | None:  # type: ignore[override]
        return self.mission_env.render_mode or self.env.render_mode

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """The simulator chooses the start. It gets every option but the mission's `parameters`."""
        own, parameters, self._set_at_reset = self.mission_env, None, {}
        if options and self.mission.parameter_names and "parameters" in options:
            options = dict(options)
            parameters = self._set_at_reset = options.pop("parameters") or {}
        own.running = False
        seen, inner = self.env.reset(seed=seed, options=options or None)
        if self._parameters_of is not None:
            parameters = {**self._parameters_of(seen, inner), **(parameters or {})}
        state = self._read(seen, inner)
        try:
            check_state(self.mission.model, state)
        except MissionError as error:
            raise MissionError(f"The simulator's start does not fit the mission: {error}") from None
        if seed is not None:  # with the simulator's own, a drawn goal would follow from its start
            seed = int(np.random.SeedSequence(seed).spawn(1)[0].generate_state(1)[0])
        observation, info = own.reset(seed=seed, options={"state": state, "parameters": parameters})
        return observation, join_infos(inner, info, seen)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        own = self.mission_env
        own.require_running()
        self.mission.model.actions.read(action, own.episodes.actions)
        if not np.isfinite(own.episodes.actions).all():
            raise StltError(f"The action {action} is not finite, so no step was made.")
        sent = self._to_simulator(own.episodes.actions[0])
        seen, env_reward, has_halted, truncated, inner = self.env.step(sent)
        own.running = False  # if the state is refused, the simulator is a step ahead
        if self._parameters_of is not None:
            self._follow_parameters(self._parameters_of, seen, inner)
        observation, reward, terminated, _, info = own.take(self._read(seen, inner), has_halted)
        info["env_reward"] = float(env_reward)
        reward = info["env_reward"] if self._keeps_reward else reward
        return observation, reward, terminated, bool(truncated), join_infos(inner, info, seen)

    def _follow_parameters(self, read: Reader, observation: Any, info: dict[str, Any]) -> None:
        episodes = self.mission_env.episodes
        try:
            given = {**read(observation, info), **self._set_at_reset}
        except KeyError as error:  # some simulators tell their goal only at a reset
            problem = f"`parameters` found no {error} after a step, so their last values are kept."
            warnings.warn(f"{self.mission.name}: {problem}", stacklevel=3)
            return
        values = check_parameters(self.mission.model, given)
        values = np.where(np.isnan(values), episodes.parameters[0], values)
        if (values != episodes.parameters[0]).any():
            episodes.set_parameters(ONLY, values)

    def _read(self, observation: Any, info: dict[str, Any]) -> Array:
        state = observation if self._state_of is None else self._state_of(observation, info)
        try:
            return read_state(self.mission.model, state)
        except MissionError as error:
            raise MissionError(
                f"The simulator's state cannot be read. {error} "
                "Give MissionWrapper a state=lambda observation, info: ... that returns it."
            ) from None

    def render(self) -> Any:
        """The simulator's frame, or else the map, beside the timeline."""
        is_shown_inside = self.env.render_mode and not self.mission_env.render_mode
        return self.env.render() if is_shown_inside else self.mission_env.render()

    def close(self) -> None:
        self.mission_env.close()
        self.env.close()


class ForeignEnv(MissionEnv):
    """Judges the steps that a simulator makes."""

    episodes: ForeignEpisodes
    _episodes_class = ForeignEpisodes

    def __init__(
        self, simulator: gym.Env[Any, Any], mission: Mission, on_termination: str, **options: Any
    ) -> None:
        check_option("on_termination", on_termination, ON_TERMINATION)
        super().__init__(mission, **options)
        self.simulator, self.on_termination = simulator, on_termination
        self.was_cut_short = False  # the simulator terminated while a controller had more to do

    def take(self, state: Array, is_last: bool) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """`step`, to the state that the simulator reached under `episodes.actions`."""
        records = self.episodes.records
        self.was_cut_short = bool(is_last and records["hold"][0])
        if is_last:
            records["hold"] = False
        outcome = self.episodes.take(0, state, self.on_termination if is_last else None)
        self.running = True
        return self.report(*outcome)

    def scene(self) -> Scene:
        scene = super().scene()
        if self.simulator.render_mode == "rgb_array":
            frame: Any = self.simulator.render()
            scene.frame = frame
        return scene


def join_infos(inner: dict[str, Any], ours: dict[str, Any], observation: Any) -> dict[str, Any]:
    renamed = {f"env_{key}" if key in _OUR_KEYS else key: value for key, value in inner.items()}
    return renamed | ours | {"env_observation": observation}


class ActionBridge:
    """From some of a mission's actions to one of a simulator's, whose space must fit them."""

    def __init__(self, mission: Mission, channels: Sequence[int], space: gym.Space[Any]) -> None:
        self._actions, self._space = mission.model.actions.part(channels), space
        names, sizes = [mission.input_names[channel] for channel in channels], self._actions.sizes
        self._is_indexed = isinstance(space, Discrete | MultiDiscrete | MultiBinary)
        start = f"{mission.name}: the inputs ({', '.join(names)}) must be the simulator's actions"
        if self._is_indexed:
            counts = getattr(space, "nvec", space.n if isinstance(space, Discrete) else 2)
            if np.broadcast_to(counts, space.shape or ()).ravel().tolist() != sizes:
                raise MissionError(
                    f"{start}, but its action space is {space}. Give one input for each of its "
                    "choices, as {values: [...]} with a value for each index."
                )
            return
        is_box = isinstance(space, Box) and np.dtype(space.dtype).kind == "f"
        if not is_box or math.prod(space.shape or ()) != len(names):
            raise MissionError(
                f"{start}, a Box of {len(names)} real number(s), but its action space is {space}."
            )
        assert isinstance(space, Box)
        ranges = zip(names, self._actions.spans, space.low.flat, space.high.flat, strict=True)
        for name, (low, high), least, most in ranges:
            if max(least - low, high - most) > _ROUNDING * (high - low):
                raise MissionError(
                    f"{mission.name}: the input {name} has the range [{low:g}, {high:g}], beyond "
                    f"the simulator's action range [{least:g}, {most:g}]. Narrow it in `inputs`."
                )

    def __call__(self, actions: Array) -> Any:
        space, own = self._space, self._actions
        given = own.encode(actions) if self._is_indexed else own.inputs(actions)
        given = np.reshape(given, space.shape or ()) + getattr(space, "start", 0)
        return int(given) if isinstance(space, Discrete) else given.astype(space.dtype)


def _step_of(env: gym.Env[Any, Any]) -> Any:
    """The `dt` of the simulator, or of one that it holds, as a maze holds its robot's."""
    if env.has_wrapper_attr("dt"):
        return env.get_wrapper_attr("dt")
    parts = (part for part in vars(env.unwrapped).values() if isinstance(part, gym.Env))
    return next((part.dt for part in parts if hasattr(part, "dt")), None)


def _check_step(dt: Any, mission: Mission) -> None:
    if isinstance(dt, int | float | np.number) and abs(dt - mission.dt) > _ROUNDING * mission.dt:
        raise MissionError(
            f"{mission.name}: the mission's dt is {mission.dt:g} s, but the simulator's is {dt:g} "
            f"s. Set `dt: {dt:g}` in the mission. If a wrapper repeats steps, tell MissionWrapper "
            "their total with dt=."
        )
