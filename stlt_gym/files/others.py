"""From a mission's `others` to their model, and to how the built-in environment moves them."""

import math
from dataclasses import replace

import numpy as np

from .. import limits
from ..logic.expression import Expression, Signal, substitute
from ..logic.formula import QUANTIFIERS
from ..systems.others import Others
from ..systems.workspace import find_workspace
from ..systems.world import Model
from .document import Document, located, match_keys
from .keys import MissionKeys
from .names import Parameters, check_name, qualified
from .robots import Member, describe_robots, read_member


def read_others(document: Document, keys: MissionKeys, parameters: Parameters) -> dict[str, Member]:
    members = {}
    for name, own in (keys.others or {}).items():
        with located(document, "others"):
            check_name(name, QUANTIFIERS, "a word for robots in formulas")
            check_name(name, keys.robots or (), "the name of a robot")
        for key in ("define", "disturbance"):
            if getattr(own, key) is not None:
                problem = f"An other has no `{key}`. Write it into its `dynamics` and `inputs`."
                raise document.error(["others", name, key], problem)
        if own.sensor_error is not None:
            problem = "An other is taken to be measured exactly. Widen its rule by the error."
            raise document.error(["others", name, "sensor_error"], problem)
        members[name] = read_member(document, ("others", name), own, parameters, keys.dt)
    counts = (
        sum(len(m.bounds) for m in members.values()),
        sum(len(m.inputs) for m in members.values()),
    )
    if len(members) >= limits.ROBOTS or max(counts) > limits.STATES:
        problem = f"The limit is {limits.ROBOTS} robots and others, with {limits.STATES} states."
        raise document.error(["others"], problem)
    return members


def describe_others(
    document: Document,
    keys: MissionKeys,
    members: dict[str, Member],
    parameters: Parameters,
    ours: Model,
) -> Others:
    model = describe_robots(document, keys, members, parameters, (), ours.horizon)
    model, start = replace(model, levels=()), model.workspace  # an other may use all of each range
    workspace = find_workspace(model, start, (), ())
    for axis, name in enumerate(model.state_names):  # with no bounds, they share the robots' ground
        bare = name.partition(".")[2]
        alike = [i for i, own in enumerate(ours.state_names) if own.rpartition(".")[2] == bare]
        if alike and np.ptp(model.bounds[axis]) == math.inf and axis not in model.angles:
            spans = np.vstack([ours.workspace[alike], start[axis]])
            workspace[axis] = np.clip([spans.min(), spans.max()], *model.bounds[axis])
    model = replace(model, workspace=workspace)

    behaviours: dict[int, Expression] = {}
    for name, own in (keys.others or {}).items():
        states = [state for state in members[name].system.states if state not in ours.state_names]

        def in_full(signal: Signal, name: str = name, states: list[str] = states) -> Signal:
            return Signal(qualified(name, signal.name)) if signal.name in states else signal

        with located(document, "others", name, "behaviour"):
            texts = match_keys(own.behaviour or {}, members[name].system.inputs, "input")
        for channel, text in texts.items():
            with located(document, "others", name, "behaviour", channel):
                read = parameters.read(text, [*ours.state_names, *states])
            index = model.input_names.index(qualified(name, channel))
            behaviours[index] = substitute(read, in_full)
    return Others(replace(model, substeps=model.count_substeps()), start, behaviours)
