"""Random missions that are hard on a proof: thin regions, angles, coarse steps, early endings."""

import numpy as np
from helpers import box, disc

UNIT = [-1, 1]
FLOOR = {"x": [0, 6], "y": [0, 6]}
SYSTEMS = {
    "point": {"dynamics": "single_integrator", "inputs": {"vx": UNIT, "vy": UNIT}, "bounds": FLOOR},
    "mass": {
        "dynamics": "double_integrator",
        "inputs": {"ax": [-3, 3], "ay": [-3, 3]},
        "bounds": FLOOR | {"vx": [-1.5, 1.5], "vy": [-1.5, 1.5]},
    },
    "unicycle": {"dynamics": "unicycle", "inputs": {"v": UNIT, "omega": [-4, 4]}, "bounds": FLOOR},
    "swirl": {
        "dynamics": {
            "ode": {
                "x": "u*cos(theta) + 0.5*sin(3*y + t)",
                "y": "u*sin(theta)",
                "theta": "w + 0.5*sin(x)",
            },
            "angles": ["theta"],
        },
        "inputs": {"u": [-1.5, 1.5], "w": [-3, 3]},
        "bounds": FLOOR,
    },
    "spring": {
        "dynamics": {"ode": {"x": "vx", "y": "w", "vx": "40*(3 + u - x) - vx"}},
        "inputs": {"u": UNIT, "w": UNIT},
        "bounds": FLOOR,
    },
}
EXTRA_STATES = {"mass": ["vx", "vy"], "spring": ["vx"], "unicycle": ["theta"], "swirl": ["theta"]}


def region(rng, has_angle):
    x, y, width = *rng.uniform(2, 4, 2).round(2).tolist(), float(rng.choice([0.02, 0.05, 1.0]))
    angle = round(float(rng.choice([-3.1, 3.1, 3.0, 1.0])), 2)
    choices = [
        box(x=[x, x + width]),
        box(x=[x - 1, x + 1], y=[y, y + width]),
        disc(x, y, 0.1 + width / 2),
        disc(f"{x} + 0.5*sin(4*t)", y, 0.4),
        {"shape": "polygon", "vertices": [[x, y], [x + 1, y + 1], [x + 1, y + 1 + 2 * width]]},
        f"abs(x + y - {x + y:.2f}) < {width}",
    ]
    on_angles = [
        box(theta=[angle, angle + width]),
        box(theta=[angle, "inf"]),
        f"theta > {angle}",
        {
            "shape": "polygon",
            "over": ["x", "theta"],
            "vertices": [[0, 3.0], [6, 3.0], [6, 3.14], [0, 3.14]],
        },
    ]
    choices += on_angles * has_angle
    return choices[rng.integers(len(choices))]


def formula(rng, dt, depth):
    def window():
        low = int(rng.integers(3)) * (rng.random() < 0.5)
        return f"[{low * dt:g},{(low + int(rng.integers(2, 8))) * dt:g}]"

    if depth == 0:
        return "!" * (rng.random() < 0.6) + rng.choice(["a", "b", "c"])
    one, other = formula(rng, dt, depth - 1), formula(rng, dt, int(rng.integers(depth)))
    forms = [
        f"F{window()} {one}",
        f"G{window()} {one}",
        f"G{window()} {one}",
        f"G{window()}({rng.choice(['a', 'b'])} -> F{window()} {one})",
        f"({other} U{window()} {one})",
        f"!(!{other} U{window()} !{one})",
        f"({one} & {other})",
        f"({one} | {other})",
    ]
    return forms[rng.integers(len(forms))]


def hazard(seed):
    rng = np.random.default_rng(seed)
    name, dt = list(SYSTEMS)[seed % len(SYSTEMS)], float(rng.choice([0.2, 0.5]))
    start = dict.fromkeys(EXTRA_STATES.get(name, []), 0)
    start |= {"x": round(rng.uniform(2.5, 3.5), 3), "y": round(rng.uniform(2, 4), 3)}
    if "theta" in start:
        start["theta"] = float(rng.choice([-2.7, 2.6, 9.0]))
    regions = {key: region(rng, "theta" in start) for key in "abc"}
    text = f"{formula(rng, dt, 2)} & G[0,{4 * dt:g}] {formula(rng, dt, int(rng.integers(2)))}"
    return SYSTEMS[name] | {"regions": regions, "formula": text, "start": start, "dt": dt}
