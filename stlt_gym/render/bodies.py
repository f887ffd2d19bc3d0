"""Which way each robot points and pushes, read from its equations and its states' names."""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from ..compiled import Array
from ..mission import Mission
from ..systems.actions import inputs_of
from ..systems.stepping import TIME, evaluate_equations
from . import style
from .points import points_of
from .scene import Scene

_ROLL, _PITCH = ("roll", "phi", "ph"), ("pitch", "theta", "th")
_YAW = ("yaw", "psi", "ps", "heading")
_QUATERNIONS = (("qx", "qy", "qz", "qw"), ("q1", "q2", "q3", "q0"))  # the scalar last
_LOOK_AHEAD = 0.4  # seconds, so that an arrow bends the way that the robot turns


class Heading(NamedTuple):
    """The robot drives towards `sense * state[axis] + offset`, from its first position axis."""

    axis: int
    sense: int = 1
    offset: float = 0.0
    is_lift: bool = False  # it pushes that way against a steady pull, as a rotor does


class Body:
    def __init__(self, mission: Mission, number: int) -> None:
        robots = mission.model.own_robots
        self.mission, self.number, self.robot = mission, number, robots[number]
        self.name = self.robot.name if len(robots) > 1 else ""
        self.colour = style.robot_colours([robot.name for robot in robots])[number]
        self._position = [self.robot.states.index(axis) for axis in self.robot.position]
        axes = dict(zip(map(self._plain, self.robot.system.states), self.robot.states, strict=True))

        def named(names: tuple[str, ...]) -> int | None:
            return next((axes[name] for name in names if name in axes), None)

        roll, yaw = named(_ROLL), named(_YAW)
        pitch = named(_PITCH if roll is not None else _PITCH[:1])
        self._leans = {"roll": roll, "pitch": pitch} if pitch is not None else {}
        self._quaternion = next(
            ([axes[name] for name in names] for names in _QUATERNIONS if set(names) <= set(axes)),
            None,
        )
        is_spatial = len(self._position) == 3
        self.can_lean = is_spatial and bool(self._leans or self._quaternion)
        self.heading = None if self.can_lean or len(self._position) < 2 else self._find_heading()
        angles = [axis for axis in self.robot.states if axis in mission.model.angles]
        if yaw is None and len(angles) == 1 and not self.can_lean:
            yaw = angles[0]
        points = points_of(mission)
        # Whether it is drawn at a defined point, which has no heading.
        self.is_point = number in points.places and points.stands_for(number, points.places[number])
        if self.is_point:
            self.heading, self.can_lean = None, False
        elif self.heading is None and yaw is not None:
            self.heading = Heading(yaw)

    def _plain(self, name: str) -> str:
        """A state's name without the robot's: roll, for roll2 and red_roll."""
        if self.name and not self.mission.model.is_team:
            mark = self.name.removeprefix("robot")
            name = name.removesuffix(mark) if name.endswith(mark) else name.removeprefix(mark)
        return name.strip("_").lower()

    def _motion(
        self, states: Array, inputs: Array, time: float, parameters: Array
    ) -> tuple[Array, Array]:
        """The position's velocity and acceleration, for rows of the robot's states and inputs."""
        system, dt = self.robot.system, self.mission.dt
        others = {TIME: time, **dict(zip(self.mission.parameter_names, parameters, strict=True))}

        def rates(at: Array) -> Array:
            sides = np.nan_to_num(evaluate_equations(system, at, inputs, others), False, 0, 0, 0)
            return (sides - at) / dt if system.is_discrete else sides

        now, nudge = rates(states), dt / 100
        change = (rates(states + nudge * now) - now) / nudge
        return now[:, self._position], change[:, self._position]

    def _find_heading(self) -> Heading | None:
        """The state that turns the velocity, or else the acceleration, through a full circle."""
        mission, robot, turn = self.mission, self.robot, np.arange(8) * math.tau / 8
        # Slightly positive, so that it moves forwards and hardly steers.
        inputs = np.tile(np.clip(0.1, *mission.model.inputs[list(robot.inputs)].T), (len(turn), 1))
        for order in (0, 1):
            for place, axis in enumerate(robot.states):
                states = np.full((len(turn), len(robot.states)), 0.1)
                states[:, place] = turn
                motion = self._motion(states, inputs, 0.0, mission.model.parameters.mean(axis=1))
                waves = np.fft.fft(motion[order][:, 0] + 1j * motion[order][:, 1])
                for sense in (1, -1):
                    size = abs(waves[sense])
                    if size > 1e-9 and np.abs(waves[1:]).sum() < 1.1 * size:
                        quarters = round(np.angle(waves[sense]) / (math.pi / 2) - 1e-6)
                        is_lift = order == 1 and quarters == 1 and abs(waves[0]) > 0.5 * size
                        return Heading(axis, sense, quarters * math.pi / 2, bool(is_lift))
        return None

    def bearing(self, state: Array) -> float:
        """The heading as an angle on the map; 0 if it has none."""
        heading = self.heading
        return heading.sense * state[heading.axis] + heading.offset if heading else 0.0

    def attitude(self, state: Array) -> Rotation:
        """From the body's axes (ahead, left, up) to the world's."""
        state = np.nan_to_num(state, posinf=0, neginf=0)
        if self._quaternion and state[self._quaternion].any():
            return Rotation.from_quat(state[self._quaternion])
        roll, pitch = (self._leans.get(name) for name in ("roll", "pitch"))
        leans = [
            0.0 if axis is None or not self.can_lean else state[axis] for axis in (pitch, roll)
        ]
        return Rotation.from_euler("ZYX", [self.bearing(state), *leans])

    def push(self, scene: Scene, action: Array) -> Array:
        """Which way an action moves the position, or else accelerates it. At most 1 long."""
        own, count = list(self.robot.inputs), len(self.robot.inputs)
        extremes = np.vstack([np.eye(count), -np.eye(count), np.ones(count), -np.ones(count)])
        inputs = inputs_of(self.mission.model.inputs[own], np.vstack([action[own], extremes]))
        states = np.tile(scene.trail[-1, list(self.robot.states)], (len(inputs), 1))
        time = scene.step * self.mission.dt
        velocity, acceleration = self._motion(states, inputs, time, scene.parameters)
        is_direct = np.ptp(velocity, axis=0).any()
        pushes = velocity + _LOOK_AHEAD * acceleration if is_direct else acceleration
        return pushes[0] / (np.linalg.norm(pushes, axis=1).max() or 1.0)
