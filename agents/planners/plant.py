"""One robot's equations as a NumPy function, and its state of rest if it has one."""

import functools

import numpy as np
import scipy.linalg

from stlt_gym.compiled import Array
from stlt_gym.systems.actions import inputs_of
from stlt_gym.systems.dynamics import Robot
from stlt_gym.systems.stepping import TIME, evaluate_equations
from stlt_gym.systems.world import Model

_NUDGE = 1e-5  # of a state's or an action's range
_NEWTON_STEPS, _ZERO = 8, 1e-9


class Plant:
    """One robot as a function of rows of its states and then its actions."""

    def __init__(self, model: Model, robot: Robot, position: list[int], parameters: Array) -> None:
        self.model, self.robot, self.count = model, robot, len(robot.states)
        self.position = [robot.states.index(axis) for axis in position]  # among its own states
        drawn = zip(model.parameter_names, parameters.tolist(), strict=True)
        self._others = {TIME: 0.0} | dict(drawn)
        actions = np.tile([-1.0, 1.0], (len(robot.inputs), 1))
        self.bounds = np.vstack([model.bounds[list(robot.states)], actions])
        self.workspace = np.vstack([model.workspace[list(robot.states)], actions])

    def rates(self, points: Array) -> Array:
        points = np.atleast_2d(points)
        states, spans = points[:, : self.count], self.model.inputs[list(self.robot.inputs)]
        inputs = inputs_of(spans, points[:, self.count :])
        sides = evaluate_equations(self.robot.system, states, inputs, self._others)
        return (sides - states) / self.model.dt if self.robot.system.is_discrete else sides

    def jacobian(self, point: Array) -> Array:
        nudges = np.diag(_NUDGE * np.ptp(self.workspace, axis=1))
        change = self.rates(point + nudges) - self.rates(point - nudges)
        return np.nan_to_num(change.T / (2 * np.diag(nudges)))

    def step_matrices(self, point: Array, rows: list[int]) -> tuple[Array, Array]:
        """A and B of a step of some of the states, to first order about a point."""
        free = [*rows, *range(self.count, len(point))]
        generator = np.zeros((len(free),) * 2)
        generator[: len(rows)] = self.model.dt * self.jacobian(point)[np.ix_(rows, free)]
        is_map = self.robot.system.is_discrete
        step = np.eye(len(free)) + generator if is_map else scipy.linalg.expm(generator)
        return step[: len(rows), : len(rows)], step[: len(rows), len(rows) :]

    def movers(self) -> list[list[int]]:
        """Choices of the states that a controller looks after, the fullest first.

        Those that the position depends on are needed. Others that the inputs upset, such as a
        pole, should be brought to rest too; but a battery cannot be.
        """
        system = self.robot.system
        reads, names = system.reads, system.signals.values()

        def closure(found: set[int]) -> list[int]:
            for _ in system.states:
                found = found.union(*(reads[index] for index in found))
            return sorted(found)

        upset = {index for index, own in enumerate(names) if not own.isdisjoint(system.inputs)}
        fullest, needed = closure({*self.position, *upset}), closure({*self.position})
        return [fullest, needed] if needed and needed != fullest else [fullest]

    def find_rest(self, movers: list[int], start: Array | None = None) -> tuple[Array, bool]:
        """States and actions at which these stand still, by Newton's method; and if they do.

        It looks within the workspace; or from a `start` of states and actions, within the bounds.
        """
        low, high = self.workspace.T
        point = np.clip(0.0, low, high)
        point[self.position] = (low + high)[self.position] / 2
        point, limits = (point, self.workspace) if start is None else (start.copy(), self.bounds)
        free = [*(row for row in movers if row not in self.position), *range(self.count, len(low))]
        for _ in range(_NEWTON_STEPS):
            error = self.rates(point)[0, movers]
            slopes = self.jacobian(point)[movers] * (high - low)
            if not np.isfinite(error).all():
                return point, False
            if (np.abs(error) <= _ZERO * np.abs(slopes).sum(axis=1)).all():
                return np.where(np.abs(point) < _ZERO, 0.0, point), True
            change = np.linalg.lstsq(slopes[:, free], error, rcond=_ZERO)[0]
            point[free] -= change * (high - low)[free]
            point = np.clip(point, *limits.T)
        return point, False

    @functools.cached_property
    def rests(self) -> list[tuple[list[int], Array, bool]]:
        """`find_rest` for each choice of `movers`."""
        return [(movers, *self.find_rest(movers)) for movers in self.movers()]

    @property
    def rest(self) -> Array:
        """A state of rest with its actions; failing that, the nearest that was found."""
        return next((rest for _, rest, is_steady in self.rests if is_steady), self.rests[-1][1])
