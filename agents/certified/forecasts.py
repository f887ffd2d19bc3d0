"""A copy of some episodes that runs `delay` ahead of them, on forecasts from their measurements."""

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.env.episodes import Episodes
from stlt_gym.env.taken import TakenEpisodes
from stlt_gym.systems.forecast import forecast


def first_forecast(mission: Mission, start: Array, parameters: Array) -> tuple[Array, Array]:
    """The trail from a start up to when the first input takes effect, and the inputs until then."""
    idle = np.tile(mission.idle_inputs, (mission.delay_steps + 1, 1))
    if not mission.delay_steps:
        return start[None], idle
    rows = start[None], idle[None, 1:], np.zeros(1), parameters[None]
    return np.ascontiguousarray(forecast(mission.build_world(), mission.model, *rows)[0]), idle


class Forecasts(TakenEpisodes):
    """Its trails hold what was measured, and then what is forecast. It judges nothing."""

    def __init__(self, real: Episodes) -> None:
        count, mission = len(real.records), real.mission
        super().__init__(count, mission, semantics=real.semantics, end_when_lost=False)
        self.real, self.parameters, self.actions = real, real.parameters, real.actions
        # From the latest measurement on. With no end, the trails have no room for these.
        self.paths = np.zeros((count, mission.delay_steps + 1, len(mission.start)))

    def restart(self, index: int, *_: object) -> None:
        """Take in all of an episode so far."""
        real, samples = self.real, self.row(self.real.records["step"][index]) + 1
        noise = real.noises[index, :samples] if real.noises.size else 0.0
        self.trails[index, :samples] = real.trails[index, :samples] + noise
        self.input_trails[index, :samples] = real.input_trails[index, :samples]
        self.records["step"][index] = -1
        self.update(np.array([index]))

    def update(self, indices: Array) -> tuple[Array, Array]:
        """Returns those that have moved, and how far each was measured from the last forecast."""
        real, delay, measured = self.real, self.mission.delay_steps, self.real.measured()
        has_moved = real.records["step"][indices] + delay != self.records["step"][indices]
        moved = indices[has_moved | (measured[indices] != self.paths[indices, 0]).any(axis=1)]
        misses = np.abs(measured[moved] - self.paths[moved, min(delay, 1)])
        steps, queues = real.records["step"][moved], real.queues[moved]
        rows = measured[moved], queues, steps, self.parameters[moved]
        self.paths[moved] = paths = forecast(self.worlds, self.mission.model, *rows)
        samples = np.minimum(steps[:, None] + np.arange(delay + 1), self.mission.steps)
        self.trails[moved[:, None], samples], self.states[moved] = paths, paths[:, -1]
        self.input_trails[moved, samples[:, 0]] = real.input_trails[moved, samples[:, 0]]
        self.input_trails[moved[:, None], samples[:, 1:]] = queues
        self.records["step"][moved] = steps + delay
        self.records["verdict"][moved] = real.records["verdict"][moved]
        return moved, misses
