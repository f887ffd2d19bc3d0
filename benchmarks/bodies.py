"""The robots of generated missions, and a plain way to drive each through some points."""

import math
from typing import Any, NamedTuple

import numpy as np
from judge import Policy, Run, Task
from judge.robots import MODELS, wrapped
from scipy.linalg import solve_discrete_are

FLOOR = [0, 10]
_EFFORT = 0.8  # of each input's range, which leaves the rest for feedback
_ARRIVED = 0.3  # a point this near counts as visited


class Body(NamedTuple):
    keys: dict[str, Any]  # of the mission; bounds on the position and the start are added
    dt: float
    speed: float  # of a drive
    wind: dict[str, float] = {}
    hover: tuple[float, ...] = ()  # the inputs at rest, if they are not 0


def _within(**sizes: float) -> dict[str, list[float]]:
    return {name: [-size, size] for name, size in sizes.items()}


def _flying(**accelerations: str) -> dict[str, Any]:
    return {"ode": {"x": "vx", "y": "vy", "z": "vz", **accelerations}}


_POLE = "(cart + pole*sin(tilt)^2)"
BODIES = {
    "point": Body(
        {"dynamics": "single_integrator", "inputs": _within(vx=1, vy=1)},
        dt=0.1,
        speed=0.75,
        wind={"x": 0.1, "y": 0.1},
    ),
    "mass": Body(
        {
            "dynamics": "double_integrator",
            "inputs": _within(ax=1, ay=1),
            "bounds": _within(vx=1, vy=1),
        },
        dt=0.1,
        speed=0.7,
        wind={"x": 0.02, "y": 0.02, "vx": 0.1, "vy": 0.1},
    ),
    "unicycle": Body(
        {"dynamics": "unicycle", "inputs": _within(v=1, omega=1)},
        dt=0.1,
        speed=0.8,
        wind={"x": 0.05, "y": 0.05, "theta": 0.05},
    ),
    "dubins": Body(
        {"dynamics": "unicycle", "inputs": {"v": [0.5, 1], "omega": [-1.2, 1.2]}}, dt=0.1, speed=0.8
    ),
    "drone": Body(
        {
            "dynamics": _flying(vx="ax", vy="ay", vz="az"),
            "inputs": _within(ax=2, ay=2, az=2),
            "bounds": _within(vx=1.5, vy=1.5, vz=1.5),
        },
        dt=0.1,
        speed=1.1,
        wind={"vx": 0.25, "vy": 0.25, "vz": 0.25},
    ),
    "birotor": Body(
        {
            "parameters": {"mass": 0.5, "g": 9.81, "arm": 0.2, "inertia": 0.02},
            "dynamics": {
                "ode": {
                    "x": "vx",
                    "y": "vy",
                    "tilt": "spin",
                    "vx": "-sin(tilt)*(left + right)/mass",
                    "vy": "cos(tilt)*(left + right)/mass - g",
                    "spin": "(right - left)*arm/inertia",
                }
            },
            "inputs": {"left": [0, 5], "right": [0, 5]},
            "bounds": _within(tilt=0.7, vx=2.5, vy=2.5, spin=6),
        },
        dt=0.05,
        speed=1.5,
        wind={"vx": 0.4, "vy": 0.4, "spin": 0.5},
        hover=(2.4525, 2.4525),
    ),
    "quadrotor": Body(
        {
            "parameters": MODELS["quadrotor"]["parameters"],
            "dynamics": {"ode": MODELS["quadrotor"]["ode"], "angles": ["yaw"]},
            "inputs": {"thrust": [0, 20], **_within(tx=0.2, ty=0.2, tz=0.05)},
            "bounds": _within(roll=0.7, pitch=0.7, vx=2.5, vy=2.5, vz=2.5, p=6, q=6, r=6),
        },
        dt=0.05,
        speed=1.5,
        wind={"vx": 0.4, "vy": 0.4, "vz": 0.4},
        hover=(9.81, 0, 0, 0),
    ),
    "car": Body(
        {
            "parameters": {"wheelbase": 0.4},
            "dynamics": {
                "ode": {
                    "x": "v*cos(theta)",
                    "y": "v*sin(theta)",
                    "theta": "v*tan(steer)/wheelbase",
                    "v": "accel",
                },
                "angles": ["theta"],
            },
            "inputs": _within(accel=1, steer=0.6),
            "bounds": {"v": [-0.5, 1.2]},
        },
        dt=0.1,
        speed=0.9,
        wind={"x": 0.03, "y": 0.03, "theta": 0.03, "v": 0.05},
    ),
    "cartpole": Body(
        {
            "parameters": {"cart": 1, "pole": 0.1, "length": 0.5, "g": 9.81},
            "dynamics": {
                "ode": {
                    "x": "v",
                    "tilt": "spin",
                    "v": f"(force + pole*sin(tilt)*(length*spin^2 - g*cos(tilt)))/{_POLE}",
                    "spin": "((cart + pole)*g*sin(tilt) - force*cos(tilt)"
                    f" - pole*length*spin^2*sin(tilt)*cos(tilt))/(length*{_POLE})",
                }
            },
            "inputs": _within(force=10),
            "bounds": _within(tilt=0.4, v=3, spin=4),
        },
        dt=0.05,
        speed=1.2,
        wind={"v": 0.2, "spin": 0.2},
    ),
    "satellite": Body(
        {
            "parameters": {"n": 0.00113},
            "dynamics": _flying(vx="3*n^2*x + 2*n*vy + ax", vy="ay - 2*n*vx", vz="az - n^2*z"),
            "inputs": _within(ax=0.005, ay=0.005, az=0.005),
            "bounds": _within(vx=0.1, vy=0.1, vz=0.1),
        },
        dt=2,
        speed=0.055,
    ),
}


def state_names(body: Body) -> list[str]:
    """The position comes first."""
    return Task(body.keys | {"dt": body.dt}).state_names


def axes_of(body: Body) -> list[str]:
    return [name for name in state_names(body) if name in ("x", "y", "z")]


def placed(body: Body, place: np.ndarray, heading: float) -> dict[str, Any]:
    """A robot's keys, at rest there."""
    axes = axes_of(body)
    start = dict(zip(axes, place.tolist(), strict=True)) | {"theta": heading}
    return body.keys | {
        "bounds": {axis: list(FLOOR) for axis in axes} | body.keys.get("bounds", {}),
        "start": {name: start.get(name, 0) for name in state_names(body)},
    }


def drive(body: Body, keys: dict[str, Any], route: list[Any], steps: int) -> Run:
    """Through each (place, steps to stay) of the route in turn, and then at the last."""
    task = Task(keys | {"dt": body.dt})
    task.steps, size = steps, len(route[0][0])
    towards = _pursuit(body, task) if "theta" in task.state_names else _regulator(body, task, size)
    low, high = task.to_inputs([[-_EFFORT], [_EFFORT]])
    route, arrival = list(route), math.inf

    def policy(state: np.ndarray, step: int) -> np.ndarray:
        nonlocal arrival
        if math.dist(state[:size], route[0][0]) < _ARRIVED:
            arrival = min(arrival, step)
        if step >= arrival + route[0][1] and len(route) > 1:
            del route[0]
            arrival = math.inf
        return towards(state, route[0][0]).clip(low, high).round(5)

    return task.fly(policy)


def _pursuit(body: Body, task: Task) -> Policy:
    """Turn towards the goal, and slow down near it if the body can."""

    def towards(state: np.ndarray, goal: Any) -> np.ndarray:
        across, up = goal - state[:2]
        distance, error = math.hypot(across, up), wrapped(math.atan2(up, across) - state[2])
        speed = min(body.speed, 2 * max(distance - _ARRIVED / 2, 0))
        if "steer" in task.input_names:
            return np.array([2 * (speed - state[3]), error])
        return np.array([speed * max(math.cos(error), 0) ** 2, 3 * error * (speed > 0.05)])

    return towards


def _regulator(body: Body, task: Task, size: int) -> Policy:
    """LQR about rest, towards a setpoint that moves at the body's speed."""
    hover = np.array(body.hover or task.idle)
    (drift,), (push,) = task.linearised(Run(np.array([task.start] * 2), hover[None]))
    # Bryson's rule: each weight is one over the square of the error that is acceptable.
    errors = np.minimum(np.ptp(task.bounds, axis=1) / 4, 1)
    errors[:size] = 0.7
    on_inputs = np.diag((np.ptp(task.inputs, axis=1) / 4) ** -2.0)
    to_go = solve_discrete_are(drift, push, np.diag(errors**-2.0), on_inputs)
    gain = np.linalg.solve(on_inputs + push.T @ to_go @ push, push.T @ to_go @ drift)
    setpoint = task.start.copy()

    def towards(state: np.ndarray, goal: Any) -> np.ndarray:
        offset = goal - setpoint[:size]
        setpoint[:size] += offset * min(1, body.speed * body.dt / (np.linalg.norm(offset) + 1e-12))
        return hover - gain @ (state - setpoint)

    return towards
