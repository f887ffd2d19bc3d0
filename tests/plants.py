"""Plants that share no code with the package, and a control loop around a shield."""

from types import SimpleNamespace

import numpy as np

from stlt_agents import Shield

DT = 0.1
LIFT = {"dynamics": {"ode": {"h": "w"}}, "inputs": {"w": [-2, 2]}, "start": {"h": 0}, "dt": DT}
SLED = {
    "dynamics": {"ode": {"p": "s", "s": "f"}},
    "inputs": {"f": [-2, 2]},
    "start": {"p": 0, "s": 0},
    "dt": DT,
}


def direct(state, inputs):
    return inputs


def sled(state, inputs):
    """Any states after its own two stand still."""
    return np.r_[state[1], inputs[0], np.zeros(len(state) - 2)]


def wheels(state, inputs):
    return np.array([inputs[0] * np.cos(state[2]), inputs[0] * np.sin(state[2]), inputs[1]])


def advance(rates, state, inputs, dt):
    a = rates(state, inputs)
    b = rates(state + dt / 2 * a, inputs)
    c = rates(state + dt / 2 * b, inputs)
    return state + dt / 6 * (a + 2 * b + 2 * c + rates(state + dt * c, inputs))


def drive(mission, rates, policy, steps, *, shift=None, bias=0.0, start=None, **options):
    """Run a shield. Returns an array for each thing that is logged, with a row for each sample.

    `policy` is a proposal, or a function of (step, state). `shift` is a function of (sample, state)
    that says what is added to the state there, by the wind or by a push. The sensor adds `bias`.
    """
    parameters, dt = options.pop("parameters", None), mission["dt"]
    shield, verdict, rows = Shield(mission, **options), "pending", []
    state = np.array([*mission["start"].values()] if start is None else start, float)
    queue = [np.zeros(len(mission["inputs"]))] * round(mission.get("delay", 0) / dt)
    shield.reset(state + bias, parameters)
    for step in range(steps + 1):
        breach = shield.breach["state"] if shield.breach else ""
        rows.append((state, verdict, shield.certified, shield.safe, breach, shield.intervened))
        assert shield.safe or not shield.certified
        if step < steps:
            queue.append(shield.filter(policy(step, state) if callable(policy) else policy))
            state = advance(rates, state, queue.pop(0), dt)
            state = state + (shift(step + 1, state) if shift else 0)
            verdict = shield.observe(state + bias)
    names = "states", "verdicts", "certified", "safe", "breaches", "intervened"
    return SimpleNamespace(**dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True)))


def where(flags):
    return np.flatnonzero(flags).tolist()
