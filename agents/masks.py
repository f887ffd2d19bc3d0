"""Which discrete actions the filter would leave alone, in sb3-contrib's layout."""

import functools
import itertools
import math

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.errors import StltError

from .controller import Controller

_MOST_COMBINATIONS = 256  # each takes a proof


def action_masks(controller: Controller, index: int) -> Array:
    """A flag for each value of each input, one input after another.

    A policy picks each input's value on its own, so a value is let in only if all its
    combinations with those already in are proved. Past a limit, just one of them is.
    """
    actions = controller.mission.model.actions
    if not actions.is_indexed:
        raise StltError("action_masks() needs discrete inputs. Give each as {values: [...]}.")

    @functools.cache
    def allows(values: tuple[int, ...]) -> bool:
        pairs = zip(actions.choices.values(), values, strict=True)
        return controller.allows(index, np.array([choices[value] for choices, value in pairs]))

    own = tuple(np.atleast_1d(actions.encode(controller.filter.own_action(index))).tolist())
    others = itertools.islice(itertools.product(*map(range, actions.sizes)), _MOST_COMBINATIONS)
    kept = [[value] for value in next(filter(allows, itertools.chain([own], others)), own)]
    for value in range(max(actions.sizes)):
        for channel, size in enumerate(actions.sizes):
            if value < size and value not in kept[channel]:
                trial = [*kept[:channel], [value], *kept[channel + 1 :]]
                count = None if math.prod(map(len, trial)) <= _MOST_COMBINATIONS else 1
                if all(map(allows, itertools.islice(itertools.product(*trial), count))):
                    kept[channel].append(value)
    pairs = zip(actions.sizes, kept, strict=True)
    return np.concatenate([np.isin(range(size), values) for size, values in pairs])
