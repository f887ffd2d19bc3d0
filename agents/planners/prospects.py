"""Whether a search is worth beginning. Nothing is promised on this, so it is not trusted."""

import numpy as np

from stlt_gym.compiled import Array, bind, inline_kernel, kernel
from stlt_gym.logic.interval import BOTH, enclose
from stlt_gym.systems.enclosure import Sweep, new_sweeps, step_box
from stlt_gym.systems.motion import mean_push, sample_time, to_input
from stlt_gym.systems.world import STATE, TIME, World

from ..checker.logic import obligations_suffice
from .request import Request


def is_hopeless(request: Request) -> bool:
    """Whether, after the request's action, the formula fails even if all within reach is met."""
    layout, past = request.layout, request.past
    tables = request.worlds, layout.terms, layout.specification.program.nodes, past, past.copy()
    own = request.state, request.action, request.step, np.ones(layout.rules.shape, bool)
    return not bind(_may_suffice, *tables, *own)()


@kernel
def _may_suffice(
    worlds: Array,
    terms: Array,
    nodes: Array,
    past: Array,
    spare: Array,
    state: Array,
    action: Array,
    first: int,
    possible: Array,
) -> bool:
    """Grow a box of the states within reach, until it touches every clause."""
    world, own, sweep = worlds[0], terms[0], new_sweeps()[0]
    slots = world.tape.slots
    for axis in range(world.states):
        sweep.end.low[axis] = sweep.end.high[axis] = state[axis]
    for step in range(first, own.steps):
        for channel in range(world.inputs):
            given = np.float64(action[channel])
            low, high = (given, given) if step == first else (-1.0, 1.0)
            sweep.inputs.low[channel] = to_input(world, channel, low)
            sweep.inputs.high[channel] = to_input(world, channel, high)
        if not _advance(world, sweep, step):
            return False
        sample, touches_all = own.stride * (step + 1), True
        for clause in range(own.count - own.guards):
            predicate = world.predicates[clause]
            enclose(world.tape, predicate.begin, predicate.end, BOTH)
            if slots[predicate.result].high < own.margin:
                possible[sample - own.stride + 1 : sample + 1, clause] = touches_all = False
        if touches_all and step > first:
            break
    return obligations_suffice(terms, nodes, past, spare, possible, first, own.steps)


@inline_kernel
def _advance(world: World, sweep: Sweep, step: int) -> bool:
    """Step the box `end`, and put it on the tape. Returns whether any of it keeps the bounds."""
    box, slots = sweep.end, world.tape.slots
    for robot in world.robots[: world.robot_count]:
        step_box(world, robot, sweep.inputs, sample_time(world, step), box)
    slots[TIME].low = slots[TIME].high = sample_time(world, step + 1)
    for axis in range(world.states):
        push = mean_push(world, axis)
        low, high = box.low[axis] + push, box.high[axis] + push
        if not world.periodic[axis]:
            low, high = max(world.low[axis], low), min(world.high[axis], high)
        if low > high + 1e-9:
            return False
        box.low[axis] = slots[STATE + axis].low = low
        box.high[axis] = slots[STATE + axis].high = high
    return True
