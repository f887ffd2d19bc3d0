"""A mission as the judge reads it: it judges runs, acts as the plant and follows witnesses."""

import json
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from . import logic
from .language import Node, Signals, WithDefinitions, numbers, parse
from .regions import Binder
from .robots import Plant, wrapped

Policy = Callable[[np.ndarray, int], np.ndarray]  # from a state and its step to inputs
Wind = Callable[[np.ndarray, int], Any]  # from a step's calm motion and its number to shares

REFINE = 10
_ROUNDING = 1e-6  # forgiven at a bound: actions are float32, and witnesses have seven decimals
_INTEGRATION = 1e-4  # by which two integrators may differ in a step, times 1 + its length
_STIFFNESS = 30.0  # the follower's weight on each state, against 1 on each input's whole range


class Run(NamedTuple):
    states: np.ndarray  # one more row than the inputs
    inputs: np.ndarray


class Ruling(NamedTuple):
    robustness: float  # -inf if there is a fault
    fault: str = ""  # why it is no run of this mission

    @property
    def is_satisfied(self) -> bool:
        return self.robustness >= 0


class Task(Plant):
    """Put a run's drawn parameters in `parameters` before it is judged."""

    def __init__(self, mission: Mapping[str, Any] | Path) -> None:
        self.mission = yaml.safe_load(mission.read_text()) if isinstance(mission, Path) else mission
        super().__init__(self.mission)
        self.binder = Binder(self, self.mission.get("regions", {}))
        self.formula = self.binder.bind(parse(self.mission.get("formula", "true")))
        _, cut = logic.in_steps((0, numbers(self.mission.get("horizon", "inf"))), self.dt)
        self.steps = max(min(logic.span(self.formula), cut), 1)

    def signals(self, states: np.ndarray, inputs: np.ndarray, times: np.ndarray) -> Signals:
        """What predicates see in each row."""
        seen = np.where(self.is_angle, wrapped(states), states)
        columns = zip(self.state_names + self.input_names, [*seen.T, *inputs.T], strict=True)
        signals = {"#time": times, "t": times, **self.parameters, **dict(columns)}
        return WithDefinitions(signals, self.definitions)

    def robustness(
        self, states: np.ndarray, inputs: np.ndarray, refine: int = 1, formula: Node | None = None
    ) -> float:
        """Of `refine` states a step, in the worst case over every future if they end early."""
        held = np.vstack([self.idle, np.repeat(inputs, refine, axis=0)])
        signals = self.signals(states, held, np.arange(len(states)) * self.dt / refine)
        with np.errstate(all="ignore"):
            return logic.robustness(formula or self.formula, signals, self.steps, refine)

    def judge(self, states: Any, inputs: Any, refine: int = REFINE) -> Ruling:
        """The lesser robustness, at the samples and at `refine` times as many."""
        states, inputs = np.asarray(states, float), np.asarray(inputs, float)
        inputs, refine = inputs.reshape(-1, len(self.inputs)), 1 if self.is_map else refine
        if states.shape != (len(inputs) + 1, len(self.bounds)):
            raise ValueError(f"{len(inputs)} steps cannot have states of shape {states.shape}.")
        with np.errstate(all="ignore"):
            fine, unexplained = self.fill_in(states, inputs, refine)
        low, high = self.inputs.T
        moves = np.abs(self.difference(fine[1:], fine[:-1])).reshape(
            len(inputs), refine, len(self.bounds)
        )
        leeway = _INTEGRATION * (1 + moves.sum(axis=1))
        beyond_wind = np.maximum(self.push(-1) - unexplained, unexplained - self.push(1))
        beyond_range = np.maximum(low - inputs, inputs - high) - _ROUNDING * (high - low)
        for names, excess, problem in (
            (self.input_names, beyond_range, "is out of its range"),
            (self.state_names, beyond_wind - leeway, "does not follow the model"),
            (self.state_names, self.overshoot(fine)[None] - _ROUNDING, "leaves its bounds"),
        ):
            if (is_wrong := ~(excess <= 0).all(axis=0)).any():  # written so that NaN is wrong
                return Ruling(-math.inf, f"{names[is_wrong.argmax()]} {problem}")
        return Ruling(min(self.robustness(states, inputs), self.robustness(fine, inputs, refine)))

    def blown(self, states: np.ndarray, calm: np.ndarray, step: int, wind: Wind) -> np.ndarray:
        """Where a step from `states` ends in the wind, if it ends at `calm` in none."""
        return calm + self.push(wind(calm - states, step))

    def fly(self, policy: Policy, wind: Wind | None = None, start: Any = None) -> Run:
        states, inputs = [np.array(self.start if start is None else start, float)], []
        for step in range(self.steps):
            inputs.append(np.asarray(policy(states[-1], step), float))
            calm = self.advance(states[-1], inputs[-1], step)
            states.append(self.blown(states[-1], calm, step, wind) if wind else calm)
        return Run(np.array(states), np.array(inputs))

    def witness(self, path: Path) -> Run | None:
        """The one beside a mission's file, in any form that tests/missions/README.md lists."""
        if not (path := path.with_suffix(".witness.json")).exists():
            return None
        given = json.loads(path.read_text())
        given = given if isinstance(given, dict) else {"start": self.start, "inputs": given}
        inputs = np.array(given["inputs"], float)
        states = given["states"] if "states" in given else self.replay(given["start"], inputs)
        return Run(np.array(states, float), inputs)

    def linearised(self, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """For each step, how its end changes with its state and with its inputs."""
        points, size, nudge = np.hstack([run.states[:-1], run.inputs]), len(self.bounds), 1e-6

        def ends(moved: np.ndarray) -> np.ndarray:
            return self.advance(moved[:, :size], moved[:, size:], np.arange(len(moved)))

        slopes = [
            self.difference(ends(points + change), ends(points - change)) / (2 * nudge)
            for change in nudge * np.eye(points.shape[1])
        ]
        return np.stack(slopes[:size], axis=2), np.stack(slopes[size:], axis=2)

    def follower(self, witness: Run) -> Policy:
        """A good policy: time-varying LQR about the witness, whose last step it then repeats."""
        on_states = to_go = _STIFFNESS * np.eye(len(self.bounds))
        on_inputs, gains = np.diag(1 / np.ptp(self.inputs, axis=1) ** 2), []
        for drift, drive in reversed(list(zip(*self.linearised(witness), strict=True))):
            gain = np.linalg.solve(on_inputs + drive.T @ to_go @ drive, drive.T @ to_go @ drift)
            closed = drift - drive @ gain
            to_go = on_states + gain.T @ on_inputs @ gain + closed.T @ to_go @ closed
            gains.insert(0, gain)

        def policy(state: np.ndarray, step: int) -> np.ndarray:
            step = min(step, len(gains) - 1)
            error = self.difference(state, witness.states[step])
            return (witness.inputs[step] - gains[step] @ error).clip(*self.inputs.T)

        return policy

    def to_inputs(self, actions: Any) -> np.ndarray:
        """From an environment's actions, which go from -1 to 1 across each range."""
        low, high = self.inputs.T
        return low + (high - low) * (np.asarray(actions, float) + 1) / 2

    def to_actions(self, inputs: np.ndarray) -> np.ndarray:
        low, high = self.inputs.T
        return (2 * inputs - low - high) / (high - low)
