"""Ready-made models, which a mission names instead of typing their equations."""

from collections.abc import Mapping
from typing import NamedTuple


class Preset(NamedTuple):
    ode: Mapping[str, str]
    inputs: tuple[str, ...]
    angles: tuple[str, ...]
    parameters: Mapping[str, float]  # unless the mission gives its own
    start: Mapping[str, float]  # likewise


PRESETS = {
    # A rigid body with Z-Y-X Euler angles, driven by its total thrust and three body torques.
    "quadrotor": Preset(
        ode={
            "x": "vx",
            "y": "vy",
            "z": "vz",
            "roll": "p + (q*sin(roll) + r*cos(roll))*tan(pitch)",
            "pitch": "q*cos(roll) - r*sin(roll)",
            "yaw": "(q*sin(roll) + r*cos(roll))/cos(pitch)",
            "vx": "thrust/mass*(cos(roll)*sin(pitch)*cos(yaw) + sin(roll)*sin(yaw))",
            "vy": "thrust/mass*(cos(roll)*sin(pitch)*sin(yaw) - sin(roll)*cos(yaw))",
            "vz": "thrust/mass*cos(roll)*cos(pitch) - g",
            "p": "(tx + (Ix - Iz)*q*r)/Ix",
            "q": "(ty + (Iz - Ix)*p*r)/Ix",
            "r": "tz/Iz",
        },
        inputs=("thrust", "tx", "ty", "tz"),
        angles=("yaw",),
        parameters={"mass": 1.0, "g": 9.81, "Ix": 0.01, "Iz": 0.02},
        start=dict.fromkeys(["roll", "pitch", "yaw", "vx", "vy", "vz", "p", "q", "r"], 0.0),
    )
}
