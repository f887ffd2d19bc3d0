"""States and parameters that a user gives to a running episode."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..compiled import Array
from ..errors import MissionError, StltError, suggest
from ..systems.world import Model
from .document import KeyProblem
from .robots import read_spans, within_bounds


def read_state(model: Model, state: Any) -> Array:
    """A state that a user gave, as a list or by name."""
    names = model.state_names
    try:
        if isinstance(state, Mapping):
            state = read_spans(state, names, "state", None)[:, 0]
        values = np.array(state, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError
    except (KeyProblem, StltError) as problem:
        raise MissionError(str(problem)) from None
    except (TypeError, ValueError):
        text = f"A state is {len(names)} finite numbers ({', '.join(names)}), not {state}."
        raise MissionError(text) from None
    return values


def check_state(model: Model, state: Any) -> Array:
    """The same, for one that must lie within the bounds."""
    values, count = read_state(model, state), len(model.dynamics.states)
    try:
        spans = np.column_stack([values, values])
        within_bounds(spans[:count], model.bounds[:count], model.dynamics)
    except KeyProblem as problem:
        raise MissionError(str(problem)) from None
    return values


def check_parameters(model: Model, given: Any) -> Array:
    """Values for the drawn parameters, from a dict. Those that it leaves out are NaN."""
    names, values = model.parameter_names, np.full(len(model.parameter_names), math.nan)
    if not isinstance(given, Mapping):
        raise MissionError(f"Give parameters as a dict of names and numbers, not {given!r}.")
    for name, value in given.items():
        if name not in names:
            raise MissionError(
                f"{name!r} is no parameter with a range, so a reset cannot set it. "
                + suggest(name, names)
            )
        low, high = model.parameters[names.index(name)]
        with contextlib.suppress(TypeError, ValueError):
            values[names.index(name)] = float(value)
        if not low <= values[names.index(name)] <= high:
            raise MissionError(
                f"The parameter {name} must be a number in [{low:g}, {high:g}], not {value!r}."
            )
    return values
