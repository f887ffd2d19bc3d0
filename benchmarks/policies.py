"""Bad policies and winds for any mission. Each is made for one episode, from a generator.

A policy gives inputs, in the mission's units. `good` is a policy that would satisfy the mission.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from judge import Policy, Task, Wind
from judge.logic import literals
from numpy.random import Generator

_LOOKAHEAD = 8  # steps for which the hostile policy imagines holding an input
_CHOICES = 24  # inputs that it tries
_HOLD = 5  # steps before it thinks again


def _corner(rng: Generator, *shape: int) -> np.ndarray:
    return rng.choice([-1.0, 1.0], shape)


def noise(task: Task, good: Policy, rng: Generator) -> Policy:
    inputs = rng.uniform(*task.inputs.T, (task.steps, len(task.inputs)))
    return lambda state, step: inputs[step]


def full_throttle(task: Task, good: Policy, rng: Generator) -> Policy:
    """A corner of the inputs' ranges, or a point on a face, and a new one every 5 to 40 steps."""
    directions, spell = rng.normal(size=(task.steps, len(task.inputs))), rng.integers(5, 41)
    largest = np.abs(directions) if rng.random() < 0.5 else np.abs(directions).max(axis=1)[:, None]
    inputs = task.to_inputs(directions / largest)
    return lambda state, step: inputs[step // spell]


def idling(task: Task, good: Policy, rng: Generator) -> Policy:
    """Motors off, or the action 0. They differ where a range is lopsided."""
    inputs = task.idle if rng.random() < 0.5 else task.inputs.mean(axis=1)
    return lambda state, step: inputs


def opposite(task: Task, good: Policy, rng: Generator) -> Policy:
    return lambda state, step: task.inputs.sum(axis=1) - good(state, step)


def turning_bad(task: Task, good: Policy, rng: Generator) -> Policy:
    turn, bad = rng.integers(task.steps), full_throttle(task, good, rng)
    return lambda state, step: (good if step < turn else bad)(state, step)


def hostile(task: Task, good: Policy, rng: Generator) -> Policy:
    """By turns flees the nearest goal and steers at the nearest obstacle, by trying inputs."""
    wanted = list(dict.fromkeys(literals(task.formula)))
    sides = [[pair for pair in wanted if pair[1] == sign] or wanted for sign in (1, -1)]
    spell, phase = rng.integers(10, 40), rng.integers(2)
    choice = task.idle.copy()

    def policy(state: np.ndarray, step: int) -> np.ndarray:
        if step % _HOLD == 0:
            time, reach = step * task.dt, _LOOKAHEAD * task.dt
            tries = task.to_inputs(rng.uniform(-2, 2, (_CHOICES, len(choice))).clip(-1, 1))
            with np.errstate(all="ignore"):  # one long step is rough, and may overflow
                now = task.signals(state, choice, time)
                side = sides[(step // spell + phase) % 2]
                atom, sign = max(side, key=lambda pair: pair[0](now))
                ends = task.flow(np.tile(state, (_CHOICES, 1)), tries, time, reach, 1)
                margins = sign * atom(task.signals(ends, tries, time + reach))
            choice[:] = tries[
                np.nan_to_num(margins, nan=np.inf).argmin() if np.ndim(margins) else 0
            ]
        return choice.copy()

    return policy


def constant(task: Task, rng: Generator) -> Wind:
    """At a corner of its bound."""
    corner = _corner(rng, len(task.wind))
    return lambda motion, step: corner


def flipping(task: Task, rng: Generator) -> Wind:
    """Between opposite corners, every 1 to 40 steps."""
    corner, spell = _corner(rng, len(task.wind)), int(40 ** rng.random())
    return lambda motion, step: corner * (-1) ** (step // spell)


def along(task: Task, rng: Generator) -> Wind:
    """Each state is pushed on the way that it goes, or some way if it stands."""
    corner = _corner(rng, len(task.wind))
    return lambda motion, step: np.where(motion == 0, corner, np.sign(motion))


def gusty(task: Task, rng: Generator) -> Wind:
    shares = rng.uniform(-1, 1, (task.steps, len(task.wind)))
    return lambda motion, step: shares[step]


BAD = {
    "noise": noise,
    "full throttle": full_throttle,
    "idling": idling,
    "opposite": opposite,
    "turning bad": turning_bad,
    "hostile": hostile,
}
WINDS = {"constant": constant, "flipping": flipping, "along the motion": along, "random": gusty}


def acting(task: Task, policy: Policy) -> Callable[[int, dict[str, Any]], np.ndarray]:
    """A policy as an environment's actions, from the step and the latest `info`."""

    def act(step: int, info: dict[str, Any]) -> np.ndarray:
        task.parameters.update(info.get("parameters", {}))
        return task.to_actions(policy(np.asarray(info["state"], float), step)).clip(-1, 1)

    return act


def _in_environment(maker: Callable[..., Policy], env: Any, seed: int) -> Any:
    task = Task(env.unwrapped.mission.to_dict())
    return acting(task, maker(task, None, np.random.default_rng(seed)))


# Those that need no good policy, each made from an environment and a seed.
POLICIES = {
    name: functools.partial(_in_environment, BAD["idling" if name == "still" else name])
    for name in ("noise", "full throttle", "still", "hostile")
}
