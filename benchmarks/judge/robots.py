"""A mission's robots as one plant. The last axis of an array is the vector; others are a batch."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .language import Node, WithDefinitions, compiled, numbers, operands, parse

MODELS: dict[str, dict[str, Any]] = {
    "single_integrator": {"ode": {"x": "vx", "y": "vy"}, "inputs": ["vx", "vy"]},
    "unicycle": {
        "ode": {"x": "v*cos(theta)", "y": "v*sin(theta)", "theta": "omega"},
        "inputs": ["v", "omega"],
        "angles": ["theta"],
    },
    "double_integrator": {
        "ode": {"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"},
        "inputs": ["ax", "ay"],
    },
    "quadrotor": {
        "ode": {
            "x": "vx",
            "y": "vy",
            "z": "vz",
            "roll": "p + tan(pitch)*(sin(roll)*q + cos(roll)*r)",
            "pitch": "cos(roll)*q - sin(roll)*r",
            "yaw": "(sin(roll)*q + cos(roll)*r)/cos(pitch)",
            "vx": "(cos(yaw)*sin(pitch)*cos(roll) + sin(yaw)*sin(roll))*thrust/mass",
            "vy": "(sin(yaw)*sin(pitch)*cos(roll) - cos(yaw)*sin(roll))*thrust/mass",
            "vz": "cos(pitch)*cos(roll)*thrust/mass - g",
            "p": "(tx - (Iz - Ix)*q*r)/Ix",
            "q": "(ty - (Ix - Iz)*p*r)/Ix",
            "r": "tz/Iz",
        },
        "inputs": ["thrust", "tx", "ty", "tz"],
        "angles": ["yaw"],
        "parameters": {"mass": 1.0, "g": 9.81, "Ix": 0.01, "Iz": 0.02},
    },
}
_STEP_ERROR = 1e-7  # RK4's substeps are doubled until a step changes by less
_MOST_SUBSTEPS = 256


def wrapped(angle: Any) -> Any:
    return (angle + math.pi) % math.tau - math.pi


def qualified(robot: str, name: str) -> str:
    return f"{robot}.{name}" if robot else name


class Robot:
    """One robot's keys. Each table has a (low, high) row for each of its states or inputs."""

    def __init__(self, keys: Mapping[str, Any]) -> None:
        model = MODELS[keys["dynamics"]] if isinstance(keys["dynamics"], str) else keys["dynamics"]
        self.is_map, self.defaults = "next" in model, model.get("parameters", {})
        self.equations = {k: parse(v) for k, v in model["next" if self.is_map else "ode"].items()}
        self.sides = [compiled(side) for side in self.equations.values()]
        self.state_names, self.angles = list(self.equations), model.get("angles", [])
        self.input_names = list(model.get("inputs", keys["inputs"]))
        self.defined = {name: parse(text) for name, text in (keys.get("define") or {}).items()}
        self.definitions = {name: compiled(node) for name, node in self.defined.items()}

        def table(given: Mapping[str, Any], names: list[str], default: Any) -> np.ndarray:
            return np.array([np.broadcast_to(numbers(given.get(n, default)), 2) for n in names])

        wind = keys.get("disturbance") or {}
        wind = wind if isinstance(wind, Mapping) else dict.fromkeys(self.state_names, wind)
        wind = {k: v if isinstance(v, list | tuple) else [-numbers(v), v] for k, v in wind.items()}
        self.inputs = table(keys["inputs"], self.input_names, None)
        self.bounds = table(keys.get("bounds", {}), self.state_names, ["-inf", "inf"])
        self.starts = table(keys.get("start", {}), self.state_names, 0)
        self.wind = table(wind, self.state_names, 0)


class Plant:
    """Robots side by side, in the file's order. A mission with no `robots` has one, named ""."""

    def __init__(self, mission: Mapping[str, Any]) -> None:
        self.dt = numbers(mission["dt"])
        self.robots = {k: Robot(v) for k, v in mission.get("robots", {"": mission}).items()}
        team = self.robots.items()
        self.state_names = [qualified(k, name) for k, robot in team for name in robot.state_names]
        self.input_names = [qualified(k, name) for k, robot in team for name in robot.input_names]
        self.angles = {qualified(k, name) for k, robot in team for name in robot.angles}
        self.is_angle = np.array([name in self.angles for name in self.state_names])
        self.inputs, self.bounds, self.starts, self.wind = (
            np.vstack([getattr(robot, table) for _, robot in team])
            for table in ("inputs", "bounds", "starts", "wind")
        )
        self.start, self.idle = self.starts.mean(axis=1), np.clip(0.0, *self.inputs.T)
        kinds = {robot.is_map for _, robot in team}
        if len(kinds) > 1:
            raise ValueError("The judge does not read a team that mixes maps and ODEs.")
        self.is_map = kinds.pop()
        given = {k: numbers(v) for k, v in mission.get("parameters", {}).items()}
        # One with a range has no value until a run's own is put here.
        self.parameters = {k: v for k, v in given.items() if isinstance(v, float)}
        shared = (mission.get("define") or {}) if "robots" in mission else {}
        self.definitions = {k: compiled(self.resolved(parse(v))) for k, v in shared.items()}
        for owner, robot in team:
            for name, node in robot.defined.items():
                self.definitions[qualified(owner, name)] = compiled(self.resolved(node, owner))
        for _, robot in team:
            robot.definitions = self.definitions | robot.definitions

    def resolved(self, node: Node, robot: str = "", chosen: tuple[str, ...] = ()) -> Node:
        """With the mission's names for `robot`'s bare ones, and `chosen` for `all` or `any`."""
        if node[:2] == ("call", "distance"):
            pair = [name for _, name in node[2:] if name not in ("all", "any")]
            pair += chosen[: 2 - len(pair)]
            offsets = [
                ("call", "-", *(("name", qualified(each, axis)) for each in pair))
                for axis in "xyz"
                if all(axis in self.robots[each].state_names for each in pair)
            ]
            return ("call", "hypot", ("number", 0.0), *offsets)
        if node[0] != "name":
            parts = [self.resolved(part, robot, chosen) for part in operands(node)]
            return (*node[: len(node) - len(parts)], *parts)
        owner, _, name = node[1].rpartition(".")
        owner = chosen[0] if owner in ("all", "any") else owner or robot
        own = self.robots.get(owner)
        is_own = own is not None and name in (*own.state_names, *own.input_names, *own.defined)
        return ("name", qualified(owner, name)) if is_own else node

    def sides(self, states: np.ndarray, inputs: np.ndarray, time: Any) -> np.ndarray:
        """The right-hand sides of the equations. States and inputs have the same batch."""
        own_states, own_inputs = iter(states.T), iter(inputs.T)
        result, column = np.empty(states.shape), 0
        for robot in self.robots.values():
            signals = {"t": time, **robot.defaults, **self.parameters}
            signals.update(zip(robot.state_names, own_states, strict=False))
            signals.update(zip(robot.input_names, own_inputs, strict=False))
            if robot.definitions:
                signals = WithDefinitions(signals, robot.definitions)
            for side in robot.sides:
                result.T[column] = side(signals)
                column += 1
        return result

    def flow(
        self, states: np.ndarray, inputs: np.ndarray, time: Any, duration: float, substeps: int
    ) -> np.ndarray:
        """Where the inputs lead if they are held: by RK4, or by whole steps of a map."""
        if self.is_map:
            for step in range(round(duration / self.dt)):
                states = self.sides(states, inputs, time + step * self.dt)
            return states
        length = duration / substeps
        for substep in range(substeps):
            now = time + substep * length
            slope = total = self.sides(states, inputs, now)
            for reach, weight in ((length / 2, 2), (length / 2, 2), (length, 1)):
                slope = self.sides(states + reach * slope, inputs, now + reach)
                total = total + weight * slope
            states = states + length / 6 * total
        return states

    @functools.cached_property
    def substeps(self) -> int:
        """Enough at nine in ten of some states within the bounds, or near the start if none."""
        rng, count = np.random.default_rng(0), 1
        box = np.where(np.isfinite(self.bounds), self.bounds, self.starts + [-1, 1])
        probes = [rng.uniform(*np.sort(table).T, (50, len(table))) for table in (box, self.inputs)]
        with np.errstate(all="ignore"):
            while count < _MOST_SUBSTEPS:
                rough, fine = (self.flow(*probes, 0.0, self.dt, n) for n in (count, 2 * count))
                if (np.abs(rough - fine).max(axis=1) > _STEP_ERROR).mean() <= 0.1:
                    break
                count *= 2
        return count

    def advance(self, states: np.ndarray, inputs: np.ndarray, step: Any) -> np.ndarray:
        """One step with no wind."""
        return self.flow(states, inputs, step * self.dt, self.dt, self.substeps)

    def push(self, shares: Any) -> np.ndarray:
        """What a step's wind adds to the state. Shares go from -1 to 1 across each bound."""
        low, high = self.wind.T
        return self.dt * (low + (high - low) * (np.asarray(shares) + 1) / 2)

    def difference(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Angles go the short way."""
        return np.where(self.is_angle, wrapped(one - other), one - other)

    def replay(self, start: Any, inputs: np.ndarray) -> np.ndarray:
        """The states that these inputs lead to, with no wind and no feedback."""
        states = [np.array(start, float)]
        for step, row in enumerate(inputs):
            states.append(self.advance(states[-1], row, step))
        return np.array(states)

    def fill_in(
        self, states: np.ndarray, inputs: np.ndarray, refine: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`refine` states for each step of a run, and what the model leaves unexplained in each.

        Each step starts from the run's own state, so an unstable system can be judged. What is
        unexplained is spread evenly over its step.
        """
        path, times, length = [states[:-1]], self.dt * np.arange(len(inputs)), self.dt / refine
        substeps = math.ceil(self.substeps / refine)
        for part in range(refine):
            path.append(self.flow(path[-1], inputs, times + part * length, length, substeps))
        unexplained = self.difference(states[1:], path.pop())
        fine = np.array(path) + np.multiply.outer(np.arange(refine) / refine, unexplained)
        return np.vstack([*fine.swapaxes(0, 1), states[-1]]), unexplained

    def overshoot(self, states: np.ndarray) -> np.ndarray:
        """For each state, the furthest that it goes past its bounds."""
        low, high = self.bounds.T
        with np.errstate(invalid="ignore"):
            middle = np.where(np.isfinite(low + high), (low + high) / 2, 0.0)
        seen = middle + self.difference(states, middle)
        return np.maximum(low - seen, seen - high).max(axis=0)
