"""Robots with no rest, with extra states or among written obstacles, and a pilot for each."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scenery
from judge.robots import wrapped

FLOOR = 12  # the length of each side
ARRIVED = 0.3  # a point this near counts as visited
IDLE_DRAIN = 0.1  # of the battery, a second
# From a state, a goal and the share of the limits to use, to inputs that are not yet clipped.
Pilot = Callable[[np.ndarray, np.ndarray, float], Any]


class Craft(NamedTuple):
    keys: dict[str, Any]  # of the mission. The position, or the joints, come first in the state.
    pilot: Pilot
    start: dict[str, float] = {}  # of other states than the position and heading, if not 0
    obstacle: scenery.Obstacle = scenery.shape
    rules: dict[str, str] = {}  # regions to stay in throughout
    links: tuple[float, ...] = ()  # their lengths, if it is an arm


def _keys(ode: dict[str, str], inputs: dict[str, Any], **bounds: Any) -> dict[str, Any]:
    """A single number stands for a range about 0."""

    def ranges(given: dict[str, Any]) -> dict[str, list[float]]:
        return {k: v if isinstance(v, list) else [-v, v] for k, v in given.items()}

    angles = [name for name in ode if name in ("theta", "trailer")]
    floor = {axis: [0, FLOOR] for axis in "xy" if axis in ode}
    return {
        "dynamics": {"ode": ode} | ({"angles": angles} if angles else {}),
        "inputs": ranges(inputs),
        "bounds": floor | ranges(bounds),
    }


def _heading(speed: str) -> dict[str, str]:
    return {"x": f"{speed}*cos(theta)", "y": f"{speed}*sin(theta)"}


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


def _error(state: np.ndarray, goal: np.ndarray) -> float:
    """Of the heading, which is the third state."""
    return wrapped(math.atan2(goal[1] - state[1], goal[0] - state[0]) - state[2])


def _approach(state: np.ndarray, goal: np.ndarray, pace: float) -> float:
    """A speed that falls to 0 just short of the goal, where the bearing would swing about."""
    return min(pace, 1.5 * max(math.dist(state[:2], goal) - ARRIVED / 2, 0))


def _velocity(state: np.ndarray, goal: np.ndarray, pace: float, gain: float = 3) -> np.ndarray:
    """Straight at the goal, with the fastest coordinate at the pace."""
    wanted = gain * (goal - state[: len(goal)])
    return wanted * pace / max(np.abs(wanted).max(), pace)


def _ship(state: np.ndarray, goal: np.ndarray, pace: float) -> Any:
    upstream = goal - np.multiply(_CURRENT, math.dist(state[:2], goal))
    return 1.2 * pace, 3 * _error(state, upstream) - 1.5 * state[4]


def _roll(state: np.ndarray, goal: np.ndarray, pace: float) -> float:
    return 4 * (_within(1.2 * _error(state, goal), 0.7 * pace) - state[3])


def _aircraft(state: np.ndarray, goal: np.ndarray, pace: float) -> Any:
    return 1.4 * pace - state[4], _roll(state, goal, pace)


def _glider(state: np.ndarray, goal: np.ndarray, pace: float) -> Any:
    return _roll(state, goal, pace), 1.3 * pace


def _skater(state: np.ndarray, goal: np.ndarray, pace: float) -> Any:
    turn = _within(2 * _error(state, goal), 1.2 * pace)
    return 2 * (1.2 * pace - state[3]), 5 * (turn - state[4])


def _unicycle(state: np.ndarray, goal: np.ndarray, pace: float) -> Any:
    speed, error = _approach(state, goal, pace), _error(state, goal)
    return speed * max(math.cos(error), 0) ** 2, _within(2 * error, 1.5 * pace) * (speed > 0.05)


def _wheeled(state: np.ndarray, goal: np.ndarray, pace: float) -> Any:
    return 5 * (_unicycle(state, goal, pace) - state[3:])


def _lagging(state: np.ndarray, goal: np.ndarray, pace: float) -> Any:
    return 3 * (_velocity(state, goal, pace, gain=0.9) - state[2:4]) - 1.3 * state[4:]


def _towing(state: np.ndarray, goal: np.ndarray, pace: float) -> Any:
    return _approach(state, goal, pace), _error(state, goal)


def _arm(*links: float) -> Craft:
    joints = range(1, len(links) + 1)
    keys = _keys(
        {f"q{k}": f"w{k}" for k in joints},
        {f"w{k}": 0.6 for k in joints},
        **{f"q{k}": 3 if k == 1 else 2.6 for k in joints},
    )
    return Craft(
        keys,
        lambda state, goal, pace: _velocity(state, goal, 0.6 * pace),
        obstacle=scenery.post_for(links, 0.25),
        links=links,
    )


_CURRENT = (0.15, -0.1)
_BANKING = {**_heading("airspeed"), "theta": "2.2*tan(bank)/airspeed", "bank": "roll"}
_WHEELS = {**_heading("v"), "theta": "omega", "v": "accel", "omega": "alpha"}
_NEAR_CHARGER = "(1 - tanh(3*((x - charger_x)^2 + (y - charger_y)^2 - 0.6)))"
_TOWING_DISCS = {
    "front": ("x + 0.4*cos(theta)", "y + 0.4*sin(theta)"),
    "rear": ("x", "y"),
    "trailer": ("x - 0.6*cos(trailer)", "y - 0.6*sin(trailer)"),
}
RESTLESS = {
    "ship": Craft(
        _keys(
            {
                "x": f"surge*cos(theta) + {_CURRENT[0]}",
                "y": f"surge*sin(theta) - {-_CURRENT[1]}",
                "theta": "swing",
                "surge": "(thrust - surge)/2",
                "swing": "(rudder*surge - swing)/0.8",
            },
            {"thrust": [0.5, 1.2], "rudder": 1.4},
            surge=[0.4, 1.3],
            swing=1.7,
        ),
        _ship,
        {"surge": 0.7},
    ),
    "aircraft": Craft(
        _keys(
            _BANKING | {"airspeed": "throttle - 0.1*tan(bank)^2"},
            {"throttle": 0.4, "roll": 1.5},
            bank=0.7,
            airspeed=[0.8, 1.4],
        ),
        _aircraft,
        {"airspeed": 1},
    ),
    "skater": Craft(
        _keys(_WHEELS, {"accel": 0.6, "alpha": 2.5}, v=[0.5, 1.2], omega=1.2), _skater, {"v": 0.7}
    ),
    "glider": Craft(
        _keys(
            _BANKING | {"height": "-0.05*airspeed^3 - 0.06/(airspeed*cos(bank)^2)"},
            {"roll": 1.5, "airspeed": [0.8, 1.3]},
            bank=0.7,
            height=[0, 12],
        ),
        _glider,
    ),
}
EXTRA = {
    "battery": Craft(
        _keys(
            {
                "x": "vx",
                "y": "vy",
                "charge": f"0.25*{_NEAR_CHARGER}*(10 - charge) - {IDLE_DRAIN} - 0.1*(vx^2 + vy^2)",
            },
            {"vx": 1, "vy": 1},
            charge=[0, 10],
        ),
        _velocity,
    ),
    "heat": Craft(
        _keys(
            {**_heading("v"), "theta": "omega", "heat": "2*v^2 - 0.2*heat"},
            {"v": 1, "omega": 1.5},
            heat=[0, 11],
        ),
        _unicycle,
        {"heat": 2},
    ),
    "lag": Craft(
        _keys(
            {"x": "vx", "y": "vy", "vx": "ax", "vy": "ay"}
            | {"ax": "(push_x - ax)/0.6", "ay": "(push_y - ay)/0.6"},
            {"push_x": 1.2, "push_y": 1.2},
            vx=1,
            vy=1,
            ax=1.3,
            ay=1.3,
        ),
        _lagging,
    ),
    "wheeled": Craft(_keys(_WHEELS, {"accel": 1, "alpha": 3}, v=[-0.3, 1], omega=1.5), _wheeled),
}
WRITTEN = {
    "trailer": Craft(
        _keys(
            _heading("v") | {"theta": "v*tan(steer)/0.4", "trailer": "v*sin(theta - trailer)/0.6"},
            {"v": [-0.4, 1], "steer": 0.6},
        ),
        _towing,
        obstacle=scenery.box_for(_TOWING_DISCS, 0.25),
        rules={"unfolded": "cos(theta - trailer) > 0.3"},
    ),
    "arm2": _arm(2, 1.8),
    "arm3": _arm(1.5, 1.4, 1.2),
    "point": Craft(
        _keys({"x": "vx", "y": "vy"}, {"vx": 1, "vy": 1}), _velocity, obstacle=scenery.curve
    ),
}
