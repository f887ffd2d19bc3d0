"""A plain judge of runs on the built-in systems, with discs and boxes in x and y.

Only the parser comes from the product. The motion is integrated by Simpson's rule, and each
operator scans its whole window.
"""

import numpy as np

from stlt_gym import parse
from stlt_gym.logic import formula as stl

STATES = {
    "single_integrator": ["x", "y"],
    "unicycle": ["x", "y", "theta"],
    "double_integrator": ["x", "y", "vx", "vy"],
}


def simulate(mission, inputs, start=None, refine=1):
    """The states at every `dt / refine` under inputs that are each held for `dt`."""
    kind, dt = mission["dynamics"], mission["dt"] / refine
    start = np.array([mission["start"][n] for n in STATES[kind]] if start is None else start, float)
    inputs = np.repeat(np.asarray(inputs, float), refine, axis=0)

    def integral(first, rates):
        return first + np.concatenate([[0 * rates[0]], np.cumsum(rates * dt, axis=0)])

    if kind == "single_integrator":
        return integral(start, inputs)
    if kind == "double_integrator":
        speeds = integral(start[2:], inputs)
        return np.hstack([integral(start[:2], (speeds[:-1] + speeds[1:]) / 2), speeds])
    angles = integral(start[2], inputs[:, 1])
    ends, middles = np.exp(1j * angles), np.exp(0.5j * (angles[:-1] + angles[1:]))
    places = integral(complex(*start[:2]), inputs[:, 0] * (ends[:-1] + 4 * middles + ends[1:]) / 6)
    return np.column_stack([places.real, places.imag, angles])


def depth(region, states):
    x, y = states[:, 0], states[:, 1]
    if region["shape"] == "disc":
        return region["radius"] - np.hypot(x - region["center"][0], y - region["center"][1])
    (left, right), (bottom, top) = region["x"], region["y"]
    inside = np.min([x - left, right - x, y - bottom, top - y], axis=0)
    return np.where(
        inside >= 0, inside, -np.hypot(x - x.clip(left, right), y - y.clip(bottom, top))
    )


def robustness(mission, states, refine=1):
    """At time 0. A trace that ends early stays at its last state."""
    dt = mission["dt"] / refine

    def first(part, count):
        """The subformula's robustness at its first `count` samples."""
        if isinstance(part, stl.Name):
            return depth(
                mission["regions"][part.name], states[np.arange(count).clip(max=len(states) - 1)]
            )
        if isinstance(part, stl.Not):
            return -first(part.child, count)
        if isinstance(part, stl.Implies):
            return np.maximum(-first(part.left, count), first(part.right, count))
        if isinstance(part, stl.And | stl.Or):
            return (np.min if isinstance(part, stl.And) else np.max)(
                [first(p, count) for p in part.parts], axis=0
            )
        low, high = round(part.window.low / dt), round(part.window.high / dt)
        operands = [first(child, count + high) for child in stl.children(part)]
        values = []
        for now in range(count):
            seen = operands[-1][now : now + high + 1]
            if isinstance(part, stl.Until):
                seen = np.minimum(seen, np.minimum.accumulate(operands[0][now : now + high + 1]))
            values.append(seen[low:].min() if isinstance(part, stl.Always) else seen[low:].max())
        return np.array(values)

    return float(first(parse(mission["formula"]), 1)[0])


def in_bounds(mission, states):
    columns = dict(zip(STATES[mission["dynamics"]], states.T, strict=True))
    return all(
        low - 1e-9 <= columns[name].min() and columns[name].max() <= high + 1e-9
        for name, (low, high) in mission["bounds"].items()
    )
