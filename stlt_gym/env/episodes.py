"""A batch of episodes of one mission: the state behind both kinds of environment."""

import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..compiled import Array, bind, run_split, thread_count
from ..errors import StltError, check_option, refuse_keywords, refuse_unknown
from ..files.given import check_parameters, check_state
from ..logic.program import FALSE
from ..logic.progress import feature_count
from ..mission import MissionSource, as_mission
from ..reach.outer import no_outer_sets
from ..systems.motion import advance_rows
from ..systems.world import copy_worlds
from ..tree.live import Tree
from . import kernels
from .endings import describe_ending, fault_error
from .guide import Guide
from .kernels import GRAIN, RESET, REST, STEP, Episode, Settings
from .rewards import NO_OBJECTIVE, OBJECTIVES, REWARDS, Objective

DEFAULT_MISSION = "paper_example_single_integrator"
OBSERVATIONS = ("basic", "rich")
_OPTIONS = ("mission", "reward", "semantics", "end_when_lost", "objective", "objective_weight")
ONLY = np.zeros(1, np.int64)  # the indices of a batch of one
DRAWS = 200  # tries at a random start that is not lost at once


def check_gamma(gamma: Any) -> None:
    if not isinstance(gamma, numbers.Real) or not 0 < float(gamma) <= 1:
        raise StltError(f"gamma must be above 0 and at most 1, not {gamma!r}.")


class Episodes:
    """Holds the arrays that the kernels work on. `MissionEnv` documents the options."""

    # Whether it plays the mission's `delay`, and its `sensor_error`; and if not the latter,
    # whether the states that it is given have that error.
    has_delay, has_noise, is_measured = True, True, False

    def __init__(
        self,
        count: int,
        mission: MissionSource = DEFAULT_MISSION,
        reward: str = "shaped",
        semantics: str = "exact",
        end_when_lost: bool = True,
        objective: Objective = None,
        objective_weight: float = 1.0,
        *,
        gamma: float = 1.0,
        observation: str = "basic",
        **unknown: Any,
    ) -> None:
        refuse_keywords("option", unknown, (*_OPTIONS, "gamma", "observation", "render_mode"))
        check_option("reward", reward, REWARDS)
        if not callable(objective):
            check_option("objective", objective, OBJECTIVES)
        if not 0 <= objective_weight < np.inf:
            raise StltError(f"objective_weight must be 0 or more, not {objective_weight!r}.")
        check_option("observation", observation, OBSERVATIONS)
        check_gamma(gamma)
        self.mission = mission = as_mission(mission)
        model, task = mission.model, mission.task
        has_errors = bool(model.sensor_error.any())
        self._is_doubtful = self.is_measured and has_errors
        # The outer sets need the true state.
        self.semantics, self.end_when_lost = semantics, end_when_lost and not self._is_doubtful
        self.own_objective = objective if callable(objective) else None
        built_in = NO_OBJECTIVE if callable(objective) else OBJECTIVES.index(objective)
        self.settings = settings = np.zeros(1, Settings.dtype)
        settings["reward"], settings["gamma"] = REWARDS.index(reward), gamma
        settings["objective"], settings["weight"] = built_in, objective_weight
        settings["steps"], settings["is_endless"] = task.steps, task.is_endless
        self.has_random_start = bool(np.ptp(mission.start, axis=1).any())
        self.is_disturbed = bool(model.own_disturbance.any())
        self.records = np.zeros(count, Episode.dtype)
        self._plant_tree()

        states, inputs = len(mission.state_names), len(mission.input_names)
        size = states + len(model.angles) + feature_count(self.program.fragments)
        self._shown_parameters = slice(size, size := size + len(mission.parameter_names))
        self.queues = np.zeros((count, model.delay_steps * self.has_delay, inputs))
        settings["shown_queue"], size = size, size + self.queues[0].size
        self.guide = Guide(mission, self.program, count) if observation == "rich" else None
        size += self.guide.size if self.guide else 0
        self.action_space = model.actions.new_space()
        self.observation_space = Box(-1.0, 1.0, (size,), np.float32)
        self.trails = np.zeros((count, mission.steps + 1, states))
        self.recent = np.zeros((count, (task.shown_steps + 1) * task.is_endless, states))
        self.input_trails = np.zeros((count, mission.steps + 1, inputs))  # what led to each sample
        self.depth_trails = np.zeros((count, mission.steps + 1, task.watched))
        self.noises = np.zeros((count, mission.steps + 1, states * (has_errors and self.has_noise)))
        self.doubts = np.zeros((count, mission.steps + 1, task.watched * self._is_doubtful))
        # Pushes are drawn at a reset, for every step; or else before each step, into one row.
        is_ever_random = task.is_endless and (self.is_disturbed or has_errors)
        self.is_driven = mission.others is not None or is_ever_random
        push_rows = 1 if self.is_driven else mission.steps * self.is_disturbed
        self.pushes = np.zeros((count, push_rows, states))
        self.held = np.zeros((count, len(mission.others.model.inputs) if mission.others else 0))
        self._rngs: Sequence[np.random.Generator] = ()
        self.states = np.zeros((count, states))
        self.actions = np.zeros((count, inputs))
        self.parameters = np.tile(model.parameters.mean(axis=1), (count, 1))
        self.observations = np.zeros((count, size), np.float32)
        self._reasons: dict[tuple[int, ...], str] = {}
        self._bind()

    def _plant_tree(self) -> None:
        self.tree = Tree(self.mission, self.semantics, len(self.records))
        self.tree.records = self.records
        self.program, self.cells = self.tree.program, self.tree.cells

    def _bind(self) -> None:
        mission, program = self.mission, self.program
        threads = thread_count(len(self.records), GRAIN)
        outer = self.tree.outer if self.end_when_lost else no_outer_sets()
        self.worlds = copy_worlds(mission.task.build_world(), threads)
        if self._is_doubtful:  # so that the true state is within the bounds
            count = len(mission.start)
            low, high, periodic = (self.worlds[k][:, :count] for k in ("low", "high", "periodic"))
            errors = np.where(periodic & (high - low >= math.tau), 0.0, mission.model.sensor_error)
            low += errors
            high -= errors
        arguments = (
            kernels.Rules(self.settings, program.nodes, program.fragments, self.tree.blank, outer),
            kernels.Batch(*(getattr(self, name) for name in kernels.Batch._fields)),
            kernels.Workspaces(self.worlds, np.zeros((threads, 2, program.rows))),
        )
        self._run = bind(kernels.run_episodes, *arguments, later=(0, 0, 0))
        if self.guide is not None:
            self._run = self.guide.after(self._run, *arguments, program.rows)
        self.run_first = functools.partial(self._run, 0, 1, 0)
        self._others = copy_worlds(mission.others.worlds) if mission.others else None
        self._endings = self.records[list(kernels.REASON_FIELDS)]

    def row(self, step: int) -> int:
        """Of the trails. With no end, or after the verdict, the last serves every later step."""
        return min(step, self.mission.steps)

    def measured(self) -> Array:
        """The states as the sensor gives them, in a new array."""
        if not self.noises.size:
            return self.states.copy()
        rows = np.minimum(self.records["step"], self.mission.steps)
        return self.states + self.noises[np.arange(len(rows)), rows]

    def forecast(self) -> tuple[Array, Array]:
        """The steps at which the next actions take effect, and the states expected then."""
        states, steps, model = self.measured(), self.records["step"], self.mission.model
        for place in range(self.queues.shape[1]):
            inputs, after = self.queues[:, place].copy(), np.empty(states.shape)
            times = (steps + place) * model.dt
            advance_rows(self.worlds, states, inputs, times, self.parameters, after)
            states = after + model.dt * model.own_disturbance.mean(axis=1)
        return steps + self.queues.shape[1], states

    def run(self) -> None:
        """Carry out every episode's command."""
        if self.is_driven:
            self.draw_pushes()
        run_split(self._run, len(self.records), GRAIN)
        if np.count_nonzero(self.records["fault"]):
            raise self.fault(int(np.flatnonzero(self.records["fault"])[0]))

    def draw_pushes(self) -> None:
        """For the episodes that are about to step: the disturbance, noise and others' motion."""
        mission, rows = self.mission, np.flatnonzero(self.records["command"] == STEP)
        for index in rows.tolist():
            self.pushes[index] = self._rngs[index].uniform(*mission.model.own_disturbance.T)
            if self.records["step"][index] >= mission.steps:
                self._draw_noise(self._rngs[index], self.noises[index, -1:])
            if mission.others:
                mission.others.wander(self.held[index], self._rngs[index])
        if mission.others and self._others is not None and len(rows):
            states, held, count = self.states[rows], self.held[rows], len(mission.others.start)
            moment = mission.dt * self.records["step"][rows], self.parameters[rows]
            after = mission.others.move(self._others, mission.state_names, states, held, *moment)
            self.pushes[rows, 0, -count:] = (after - states[:, -count:]) / mission.dt
            self.held[rows] = held

    def _draw_noise(self, rng: np.random.Generator, rows: Array) -> None:
        if rows.size:
            rows[:] = self.mission.model.sensor_error * rng.uniform(-1, 1, rows.shape)

    def reset(
        self,
        indices: Array,
        rngs: Sequence[np.random.Generator],
        starts: Array | None = None,
        parameters: Array | None = None,
        draws: int = DRAWS,
    ) -> None:
        """Start these episodes anew, and leave the others as they are.

        `starts` and `parameters` are one row for all, or a row for each. Whatever they leave out,
        or give as NaN, is drawn; and drawn again, up to `draws` times, if it is lost at once.
        """
        is_random = (self.has_random_start and starts is None) or (
            self.parameters.size and (parameters is None or np.isnan(parameters).any())
        )
        commands = self.records["command"]
        try:
            for left in reversed(range(draws if is_random else 1)):
                commands[:] = REST
                self.prepare(indices, rngs, starts, parameters)
                self.run()
                if not left or not (lost := self.records["verdict"][indices] == FALSE).any():
                    break
                indices = indices[lost]
                starts, parameters = (
                    given if given is None or given.ndim == 1 else given[lost]
                    for given in (starts, parameters)
                )
        finally:
            commands[:] = STEP

    def prepare(
        self,
        indices: Array,
        rngs: Sequence[np.random.Generator],
        starts: Array | None = None,
        parameters: Array | None = None,
    ) -> None:
        """Draw starts, parameters and disturbances, so that the next `run` resets these."""
        mission = self.mission

        def draw(spans: Array) -> Array:
            shares = [rngs[index].random(len(spans)) for index in indices.tolist()]
            return spans[:, 0] + (spans[:, 1] - spans[:, 0]) * np.reshape(shares, (-1, len(spans)))

        self.records["command"][indices] = RESET
        if starts is None:
            starts = draw(mission.start) if self.has_random_start else mission.start[:, 0]
        self.states[indices] = starts
        if mission.parameter_names:
            values = draw(mission.model.parameters)
            if parameters is not None:
                values = np.where(np.isnan(parameters), values, parameters)
            self.set_parameters(indices, values)
        if self.is_driven:
            self._rngs, self.held[indices] = rngs, np.nan
        elif self.is_disturbed:
            low, high = mission.model.own_disturbance.T
            for index in indices.tolist():
                self.pushes[index] = rngs[index].uniform(low, high, self.pushes.shape[1:])
        for index in indices.tolist() if self.noises.size else ():
            self._draw_noise(rngs[index], self.noises[index])

    def read_options(self, options: Mapping[str, Any] | None) -> tuple[Array | None, Array | None]:
        """The start and the parameters that `reset`'s options ask for, if any."""
        if not options:
            return None, None
        refuse_unknown("reset option", options, ["state", "parameters"])
        state, parameters = options.get("state"), options.get("parameters")
        return (
            None if state is None else check_state(self.mission.model, state),
            None if parameters is None else check_parameters(self.mission.model, parameters),
        )

    def push(self, index: int, state: Any) -> None:
        """Move a running episode to another state. What was out of reach may no longer be."""
        self.states[index] = check_state(self.mission.model, state)
        self.records["is_astray"][index] = True

    def set_parameters(self, indices: Array, values: Array) -> None:
        """At a reset or between steps. What was out of reach may no longer be."""
        self.parameters[indices], self.records["is_astray"][indices] = values, True
        low, high = self.mission.model.parameters.T
        scaled = (2 * values - low - high) / np.where(high > low, high - low, 1.0)
        self.observations[indices, self._shown_parameters] = scaled.clip(-1, 1)  # no step does

    def named_parameters(self, index: int) -> dict[str, float]:
        """An episode's drawn parameters."""
        return dict(zip(self.mission.parameter_names, self.parameters[index].tolist(), strict=True))

    def trail(self, index: int) -> Array:
        """The states of an episode so far."""
        return self.trails[index, : self.records["step"][index] + 1]

    def shown_trail(self, index: int) -> tuple[int, Array]:
        """A first step, and the states since. With no end, it moves on by half of what is shown."""
        if not self.mission.task.is_endless:
            return 0, self.trail(index)
        step, shown = int(self.records["step"][index]), self.mission.task.shown_steps
        first = max(step - shown + shown // 2 - 1, 0) // (shown // 2) * (shown // 2)
        return first, self.recent[index].take(np.arange(first, step + 1), axis=0, mode="wrap")

    def own_cost(self, index: int) -> float:
        """What the user's objective takes off the reward of the step just made."""
        assert self.own_objective is not None
        inputs = self.input_trails[index, self.row(self.records["step"][index])]
        cost = float(self.own_objective(self.states[index].copy(), inputs.copy()))
        if not np.isfinite(cost):
            raise StltError(f"The objective returned {cost} at state {self.states[index]}.")
        return float(self.settings["weight"][0]) * cost / self.mission.steps

    def reasons(self, ended: Array) -> list[str]:
        """Why each of these episodes ended."""
        keys = self._endings[ended].tolist()
        if len(self._reasons) > 10_000:
            self._reasons.clear()
        for key in set(keys).difference(self._reasons):
            self._reasons[key] = describe_ending(self.mission, self.program, *key)
        reasons = [self._reasons[key] for key in keys]
        if self._is_doubtful:
            return [f"{reason} (at worst, given the sensor's error)" for reason in reasons]
        return reasons

    def fault(self, index: int) -> StltError:
        """The error for a step that a kernel refused to make."""
        fault, self.records["fault"] = self.records["fault"][index], kernels.FINE
        return fault_error(self.mission, fault, self.states[index], self.actions[index])

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = "tree", "program", "worlds", "_run", "run_first", "_endings", "_others"
        return vars(self) | dict.fromkeys(rebuilt) | {"is_batch": self.tree.is_batch}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._plant_tree()
        self.cells[:], self.tree.is_batch = state["cells"], vars(self).pop("is_batch")
        self._bind()
