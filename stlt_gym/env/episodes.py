"""A batch of episodes of one mission: the state behind both kinds of environment."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..compiled import Array, bind, run_split
from ..errors import MissionError, StltError, check_option, refuse_unknown
from ..logic.blame import describe
from ..logic.program import FALSE, OPEN
from ..logic.progress import feature_count
from ..logic.verdict import new_cells, replay
from ..mission import Mission, MissionSource, as_mission
from ..reach.outer import no_outer_sets, outer_sets
from ..systems.motion import inputs_of
from ..systems.world import depths_at
from . import kernels
from .kernels import EPISODE, GRAIN, OUT_OF_BOUNDS, OUT_OF_REACH, RESET, REST, SETTINGS, STEP
from .rewards import NO_OBJECTIVE, OBJECTIVES, REWARDS, Objective

DEFAULT_MISSION = "paper_example_single_integrator"
_OPTIONS = ("mission", "reward", "semantics", "end_when_lost", "objective", "objective_weight")
ONLY = np.zeros(1, np.int64)  # the indices of a batch of one
_DRAWS = 200  # tries at a random start that is not lost at once


class Episodes:
    """Holds the arrays that the kernels work on. `MissionEnv` documents the options."""

    def __init__(
        self,
        count: int,
        mission: MissionSource = DEFAULT_MISSION,
        reward: str = "shaped",
        semantics: str = "exact",
        end_when_lost: bool = True,
        objective: Objective = None,
        objective_weight: float = 1.0,
        **unknown: Any,
    ) -> None:
        refuse_unknown("option", unknown, (*_OPTIONS, "render_mode"))
        check_option("reward", reward, REWARDS)
        if not callable(objective):
            check_option("objective", objective, OBJECTIVES)
        if not 0 <= objective_weight < np.inf:
            raise StltError(f"objective_weight must be 0 or more, not {objective_weight!r}.")
        self.mission = mission = as_mission(mission)
        self.semantics, self.program = semantics, mission.program(semantics)
        self.own_objective = objective if callable(objective) else None
        built_in = NO_OBJECTIVE if callable(objective) else OBJECTIVES.index(objective)
        self.settings = np.array(
            [(REWARDS.index(reward), built_in, objective_weight, mission.steps)], SETTINGS
        )
        self.outer = outer_sets(mission) if end_when_lost else no_outer_sets()
        self.fragments, self.blank = self.program.fragments, new_cells(self.program)
        self.has_random_start = bool(np.ptp(mission.start, axis=1).any())
        self.is_disturbed = bool(mission.disturbance.any())

        states, inputs = len(mission.state_names), len(mission.input_names)
        size = states + len(mission.dynamics.angles) + feature_count(self.fragments)
        self.action_space = Box(-1.0, 1.0, (inputs,), np.float32)
        self.observation_space = Box(-1.0, 1.0, (size,), np.float32)
        self.records = np.zeros(count, EPISODE)
        self.cells = np.zeros((count, *self.blank.shape), np.int32)
        self.trails = np.zeros((count, mission.steps + 1, states))
        self.pushes = np.zeros((count, mission.steps * self.is_disturbed, states))
        self.states = np.zeros((count, states))
        self.actions = np.zeros((count, inputs))
        self.observations = np.zeros((count, size), np.float32)
        self._depths = np.zeros((count // GRAIN + 1, mission.steps + 1, mission.watched))
        self._table = np.zeros((count // GRAIN + 1, 2, self.program.rows))
        self._reasons: dict[tuple[int, ...], str] = {}
        self._bind()

    def _bind(self) -> None:
        self.arguments = (
            *(self.mission.worlds, self.settings, self.outer, self.program.nodes, self.fragments),
            *(self.blank, self.records, self.cells, self.trails, self.pushes, self.states),
            *(self.actions, self.observations, self._depths, self._table),
        )
        self.run_first = bind(kernels.run_episodes, 0, 1, *self.arguments)

    def run(self) -> None:
        """Carry out every episode's command."""
        run_split(kernels.run_episodes, len(self.records), GRAIN, *self.arguments)
        if self.records["fault"].any():
            raise self.fault(int(np.flatnonzero(self.records["fault"])[0]))

    def reset(
        self, indices: Array, rngs: Sequence[np.random.Generator], starts: Array | None = None
    ) -> None:
        """Start these episodes anew, and leave the others as they are."""
        commands = self.records["command"]
        commands[:] = REST
        try:
            for _ in range(_DRAWS):
                self.prepare(indices, rngs, starts)
                self.run()
                if starts is not None or not self.has_random_start:
                    break
                commands[:] = REST
                indices = indices[self.records["verdict"][indices] == FALSE]
                if not len(indices):
                    break
        finally:
            commands[:] = STEP

    def prepare(
        self, indices: Array, rngs: Sequence[np.random.Generator], starts: Array | None = None
    ) -> None:
        """Draw starts and disturbances, so that the next `run` resets these episodes."""
        low, high = self.mission.start.T
        self.records["command"][indices] = RESET
        self.states[indices] = low if starts is None else starts
        if self.has_random_start and starts is None:
            draws = [rngs[index].random(len(low)) for index in indices.tolist()]
            self.states[indices] += (high - low) * np.reshape(draws, (-1, len(low)))
        for index in indices.tolist() if self.is_disturbed else ():
            self.pushes[index] = rngs[index].uniform(
                *self.mission.disturbance.T, self.pushes.shape[1:]
            )

    def start_from(self, options: Mapping[str, Any] | None) -> Array | None:
        """The start that `reset`'s options ask for, if any."""
        refuse_unknown("reset option", options or (), ["state"])
        state = (options or {}).get("state")
        return None if state is None else self.mission.check_state(state)

    def push(self, index: int, state: Any) -> None:
        """Move a running episode to another state. What was out of reach may no longer be."""
        self.states[index] = self.mission.check_state(state)
        if self.records["verdict"][index] == OPEN:
            self.cells[index] = self.blank
            depths = depths_at(self.mission.worlds, self.trail(index), self.mission.watched)
            replay(self.program.nodes, self.cells[index], depths)

    def trail(self, index: int) -> Array:
        """The states of an episode so far."""
        return self.trails[index, : self.records["step"][index] + 1]

    def own_cost(self, index: int) -> float:
        """What the user's objective takes off the reward of the step just made."""
        assert self.own_objective is not None
        cost = float(
            self.own_objective(
                self.states[index].copy(), inputs_of(self.mission.worlds, self.actions[index])
            )
        )
        if not np.isfinite(cost):
            raise StltError(f"The objective returned {cost} at state {self.states[index]}.")
        return float(self.settings["weight"][0]) * cost / self.mission.steps

    def reasons(self, ended: Array) -> list[str]:
        """Why each of these episodes ended."""
        # The fields from `verdict` to `instant`, read as plain integers, which is much quicker.
        keys = self.records.view(np.int64).reshape(len(self.records), -1)[ended, :6]
        if len(self._reasons) > 10_000:
            self._reasons.clear()
        known = self._reasons
        return [
            known.get(key) or known.setdefault(key, self._reason(*key))
            for key in map(tuple, keys.tolist())
        ]

    def _reason(
        self, verdict: int, ending: int, step: int, part: int, cause: int, instant: int
    ) -> str:
        dt, formulas = self.mission.dt, self.program.formulas
        if ending == OUT_OF_BOUNDS:
            low, high = self.mission.bounds[part]
            name = self.mission.state_names[part]
            return f"{name} left its bounds [{low:g}, {high:g}] at t = {step * dt:.6g} s"
        if ending == OUT_OF_REACH:
            return (
                f"{formulas[part]} was lost at t = {step * dt:.6g} s: {formulas[cause]} is "
                f"out of reach by its deadline, t = {instant * dt:.6g} s"
            )
        return describe(self.program, verdict, step, part, cause)

    def fault(self, index: int) -> StltError:
        """The error for a step that a kernel refused to make."""
        fault, self.records["fault"] = self.records["fault"][index], kernels.FINE
        if fault == kernels.BAD_ACTION:
            return StltError(
                f"The action {self.actions[index]} is not finite, so no step was made. "
                "Check the policy, or wrap the environment in SafetyFilter."
            )
        state = dict(zip(self.mission.state_names, self.states[index].tolist(), strict=True))
        what = "The ODE" if fault == kernels.BAD_STATE else f"A predicate of {self.mission.formula}"
        return MissionError(
            f"{self.mission.name}: {what} is undefined or infinite at, or one step from, {state}. "
            "Look for a division by zero, or a root or logarithm of a negative number."
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"arguments": None, "run_first": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._bind()


def disproof(mission: Mission, semantics: str, start: Array) -> str | None:
    """Why no inputs at all can satisfy the mission from a start, where the outer sets show it."""
    episodes = Episodes(1, mission, semantics=semantics)
    episodes.reset(ONLY, [np.random.default_rng(0)], start)
    return episodes.reasons(ONLY)[0] if episodes.records["verdict"][0] == FALSE else None
