"""Episodes whose steps someone else makes: a simulator, a robot or a log."""

import math
from typing import Any

import numpy as np

from ..compiled import Array, kernel
from ..errors import MissionError, StltError
from ..files.given import check_parameters, read_state
from ..logic.interval import AFTER_WRAP, BEFORE_WRAP, enclose
from ..logic.program import FALSE, OPEN, TRUE
from ..logic.quantitative import root_robustness
from ..logic.verdict import new_cells, replay
from ..mission import Mission
from ..reach.walls import walled_in
from ..systems.motion import set_parameters
from ..systems.regions import map_under
from ..systems.world import INPUT, STATE, TIME
from . import kernels
from .episodes import ONLY, Episodes


class TakenEpisodes(Episodes):
    """Each state that it is given is the true one, and each action takes effect at once."""

    has_delay = has_noise = False

    def read_start(self, state: Any, parameters: Any = None) -> tuple[Array, Array]:
        """A start, checked.

        `parameters` must give all that have a range: by name, or as an array in their order.
        """
        names = self.mission.parameter_names
        if isinstance(parameters, np.ndarray) and parameters.shape == (len(names),):
            parameters = dict(zip(names, parameters, strict=True))
        values = check_parameters(self.mission.model, {} if parameters is None else parameters)
        for missing in np.flatnonzero(np.isnan(values))[:1]:
            raise MissionError(f"The parameter {names[missing]} has a range. Give its value.")
        return read_state(self.mission.model, state), values

    def restart(self, index: int, state: Any, parameters: Any = None) -> None:
        """Start one episode where the plant is. Outside the bounds it is violated at once."""
        rngs = [np.random.default_rng(0)] * (index + 1)  # for pushes, which `take` does not use
        self.reset(np.array([index]), rngs, *self.read_start(state, parameters))

    def take(
        self, index: int, state: Any, on_termination: str | None = None, outlasts: bool = False
    ) -> tuple[int, float]:
        """Step to the state that the plant reached under `actions[index]`.

        Returns the verdict and the reward. A step that is refused leaves the episode as it was.
        If the plant can go no further, `on_termination` decides a mission that is still pending.
        A plant that `outlasts` its mission may go on after the verdict, which then stays.
        """
        record = self.records[index]
        if not record["serial"] or (record["verdict"] != OPEN and record["step"] and not outlasts):
            raise StltError("No episode is running. Call reset() first.")
        step, potential = record["step"] + 1, record["potential"]
        self.trails[index, self.row(step)] = read_state(self.mission.model, state)
        self._before_judging(index, step)
        record["command"] = kernels.TAKE
        verdict, reward = self._run(index, index + 1, 0)
        record["command"] = kernels.STEP
        if verdict == kernels.FAULT:
            raise self.fault(index)
        if verdict == OPEN and on_termination:
            self._terminate(index, on_termination == "cut")
            record["potential"] = potential
            kernels.reward_again(self.settings, self.records, index)
            return int(record["verdict"]), float(record["reward"])
        return verdict, reward

    def _before_judging(self, index: int, step: int) -> None:
        """The state of this step is in the trail."""

    def _terminate(self, index: int, cuts: bool) -> None:
        record, program = self.records[index], self.program
        samples = self.row(record["step"]) + 1
        depths = self.depth_trails[index, :samples]
        record["verdict"], record["ending"] = FALSE, kernels.CUT if cuts else kernels.HALTED
        if cuts:
            cut = self.mission.until(samples - 1)
            program = cut.task.compile(cut.formula, self.semantics)
            sure = depths + self.doubts[index, :samples] if self.doubts.size else depths
            is_met = replay(program.nodes, new_cells(program), sure)[0] == TRUE
            record["verdict"] = TRUE if is_met else FALSE
        record["decided"], record["robustness"] = record["step"], root_robustness(program, depths)


class ForeignEpisodes(TakenEpisodes):
    """The plant has the mission's delay, and its states are measured with the mission's error.

    The verdict is about the true state: a set counts only where that is sure to be in it.
    """

    has_delay = is_measured = True

    def prepare(self, indices: Array, *others: Any, **named: Any) -> None:
        super().prepare(indices, *others, **named)
        for index in indices.tolist():
            self.trails[index, 0] = self.states[index]
            self._before_judging(index, 0)

    def _before_judging(self, index: int, step: int) -> None:
        if self.doubts.size:
            model, row = self.mission.model, self.row(step)
            inputs = model.idle
            if step:
                sent = model.actions.inputs(self.actions[index])
                inputs = np.vstack([self.queues[index], sent])[0]
            point = self.trails[index, row], inputs, step * model.dt, self.parameters[index]
            _find_doubts(self.worlds, model.sensor_error, *point, self.doubts[index, row])


@kernel
def _find_doubts(
    worlds: Array,
    errors: Array,
    measured: Array,
    inputs: Array,
    time: float,
    parameters: Array,
    doubts: Array,
) -> None:
    """NaN for each predicate that may have either sign at the true state, and else 0."""
    world, slots = worlds[0], worlds[0].tape.slots
    set_parameters(world, parameters)
    slots[TIME].low = slots[TIME].high = time
    for axis in range(world.states):
        slots[STATE + axis].low = measured[axis] - errors[axis]
        slots[STATE + axis].high = measured[axis] + errors[axis]
    for channel in range(world.inputs):
        slots[INPUT + channel].low = slots[INPUT + channel].high = inputs[channel]
    for index in range(world.watched):
        predicate, is_sure, low, high = world.predicates[index], True, math.inf, -math.inf
        for side in (BEFORE_WRAP, AFTER_WRAP):
            enclose(world.tape, predicate.begin, predicate.end, side)
            depth = slots[predicate.result]
            low, high = min(low, depth.low), max(high, depth.high)
            is_sure &= not depth.may_be_undefined
        doubts[index] = 0.0 if is_sure and (low > 0 or high < 0 or low == high) else math.nan


def disproof(
    mission: Mission, semantics: str, start: Array, parameters: Array | None = None
) -> str | None:
    """Why no inputs at all can satisfy the mission from a start, where that can be shown."""
    episodes = TakenEpisodes(1, mission, semantics=semantics)
    episodes.restart(0, start, parameters)
    if episodes.records["verdict"][0] != FALSE:
        return walled_in(mission, start)
    pairs = zip(mission.task.predicates, episodes.depth_trails[0, 0], strict=False)
    maps = [p for p, depth in pairs if depth >= 0 and map_under(mission.task.regions.get(str(p)))]
    return episodes.reasons(ONLY)[0] + "".join(f". The start is inside {name}" for name in maps)
