"""Between what a policy gives, the actions in [-1, 1] that kernels work on, and the inputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete, Space

from ..compiled import Array
from ..errors import StltError


def inputs_of(spans: Array, actions: Array) -> Array:
    """Actions, clipped to [-1, 1] and mapped onto a (low, high) row for each input."""
    low, high = spans.T
    return (high + low) / 2 + (high - low) / 2 * np.clip(np.asarray(actions, float), -1, 1)


def actions_of(spans: Array, inputs: Array) -> Array:
    """The inverse of `inputs_of`, not clipped."""
    low, high = spans.T
    return (2 * inputs - high - low) / (high - low)


class Actions:
    """`spans` has each input's range, and `levels` the values of each that is discrete.

    If all are, a policy gives indices. Otherwise it gives actions, and a discrete one is rounded.
    """

    def __init__(self, spans: Array, levels: Sequence[Sequence[float]]) -> None:
        self.spans, self.levels = spans, levels
        self.sizes = [len(values) for values in levels]
        self.has_levels, self.is_indexed = any(self.sizes), all(self.sizes)
        # By discrete input: the action of each value, as the filter applies it.
        self.choices = {
            channel: actions_of(spans[channel], np.array(values)).clip(-1, 1).astype(np.float32)
            for channel, values in enumerate(levels)
            if values
        }
        self.idle_inputs = np.clip(0.0, *spans.T)  # those nearest 0
        for channel in self.choices:
            self.idle_inputs[channel] = min(levels[channel], key=abs)
        self.idle = actions_of(spans, self.idle_inputs).clip(-1, 1).astype(np.float32)

    def part(self, channels: Sequence[int]) -> "Actions":
        return Actions(self.spans[list(channels)], [self.levels[channel] for channel in channels])

    def new_space(self) -> Space[Any]:
        if not self.is_indexed:
            return Box(-1.0, 1.0, (len(self.spans),), np.float32)
        return Discrete(self.sizes[0]) if len(self.sizes) == 1 else MultiDiscrete(self.sizes)

    def read(self, given: Any, into: Array) -> None:
        """Write what a policy gave as actions, with a row for each episode. NaN stays NaN."""
        if not self.is_indexed:
            write_numbers(given, into)
            self.round(into)
            return
        write_numbers(given, indices := np.empty(into.shape))
        is_given = ~np.isnan(indices)
        is_wrong = (indices.round() != indices) | (indices < 0) | (indices >= self.sizes)
        if (is_given & is_wrong).any():
            raise StltError(f"An action is an index in {self.new_space()}, not {given!r}.")
        for channel, choices in self.choices.items():
            into[:, channel] = choices[np.nan_to_num(indices[:, channel]).astype(int)]
        into[~is_given] = np.nan

    def round(self, actions: Array) -> None:
        """Move each finite action of a discrete input to the nearest that it has."""
        for channel, choices in self.choices.items():
            column, nearest = actions[..., channel], choices[self._nearest(actions, channel)]
            np.copyto(column, nearest, where=np.isfinite(column))

    def encode(self, actions: Array) -> Any:
        """The inverse of `read`, in a new array."""
        if not self.is_indexed:
            return actions.copy()
        indices = np.stack([self._nearest(actions, channel) for channel in self.choices], axis=-1)
        return indices[..., 0][()] if len(self.sizes) == 1 else indices

    def inputs(self, actions: Array) -> Array:
        """In the mission's units. A discrete one is exactly one of its values."""
        inputs = inputs_of(self.spans, actions).clip(*self.spans.T)
        np.copyto(inputs, self.idle_inputs, where=actions == self.idle)
        for channel in self.choices:
            inputs[..., channel] = np.take(self.levels[channel], self._nearest(actions, channel))
        return inputs

    def inputs_for(self, given: Any) -> Array:
        """Those that an action of the environment stands for."""
        self.read(given, actions := np.zeros((1, len(self.spans))))
        return self.inputs(actions[0])

    def _nearest(self, actions: Array, channel: int) -> Array:
        return np.abs(actions[..., channel, None] - self.choices[channel]).argmin(axis=-1)


def write_numbers(given: Any, into: Array) -> None:
    """Copy anything array-like into a buffer with a row for each episode, refusing other sizes."""
    try:
        values = given if type(given) is np.ndarray else np.asarray(_untracked(given), float)
        if values.size == into.size:
            # With one input, a flat array has an action for each episode.
            into[...] = values.reshape(-1, 1) if into.shape[-1] == 1 else values
            return
    except (TypeError, ValueError):
        pass
    shape = into.shape[1:] if len(into) == 1 else into.shape
    raise StltError(f"Expected an action of shape {shape}, not {given!r}.")


def _untracked(action: Any) -> Any:
    """Tensors as lists: NumPy cannot read one that has a gradient or lies on another device."""
    if isinstance(action, list | tuple):
        return [_untracked(part) for part in action]
    return action.tolist() if hasattr(action, "detach") else action
