"""A plan as a feedback law: the inputs that it gives at any state."""

import math

from stlt_gym.compiled import Array, Record, inline_kernel, inner_kernel
from stlt_gym.env.kernels import new_depths
from stlt_gym.reach.grid import blend, blend_plane, locate, new_shares
from stlt_gym.systems.dynamics import DOUBLE_INTEGRATOR, SINGLE_INTEGRATOR, UNICYCLE
from stlt_gym.systems.motion import new_vector, wrap
from stlt_gym.systems.regions import read_depths

from .planar import CLEARANCE, DEPTH, DISTANCE, EAST, NORTH
from .records import ARRIVAL, BRISK, CALM, NARROW, PACE, WIDE, Tables
from .sets import mask_depth

_CAUTIOUS_PACE = 0.7
_BRAKING = 0.85  # the share of the acceleration that plans count on


@inline_kernel
def slot_of(guide: Record, leg: Record) -> int:
    """Where the leg's field is stored."""
    # On a full grid the narrow variant does not stay in its target.
    stays = not guide.planar and (leg.dwell > 0 or leg.release > leg.opens)
    return 2 * leg.field + (WIDE if leg.style <= BRISK or stays else NARROW)


@inline_kernel
def note_progress(
    tables: Tables, plan: Record, current: int, held: int, step: int, depths: Array, cushion: float
) -> tuple[int, int]:
    """The current leg, and the samples held at its target, after one more sample."""
    while current < plan.count:
        leg = plan.legs[current]
        needed = 0.0
        if held == 0:  # a dwell must also hold between samples, so it starts further in
            share = max(ARRIVAL[leg.style], 0.3 if leg.dwell else 0.0)
            core = tables.guide.cores[slot_of(tables.guide, leg)]
            needed = max(share * core, min(cushion, 0.9 * core))
        if step < leg.opens or mask_depth(tables.guide, tables.nodes, leg.target, depths) < needed:
            return current, 0
        if held < leg.dwell or step < leg.release:
            return current, held + 1
        current, held = current + 1, 0
    return current, held


@inline_kernel
def track(world: Record, row: Array, state: Array, inputs: Array) -> None:
    """Linear feedback about one row of a reference."""
    for index in range(world.inputs):
        inputs[index] = row[world.states + index]
        gains = world.states + world.inputs + index * world.states
        for axis in range(world.states):
            error = state[axis] - row[axis]
            inputs[index] += row[gains + axis] * (wrap(error) if world.periodic[axis] else error)


@inner_kernel
def steer(
    tables: Tables,
    plan: Record,
    current: int,
    step: int,
    state: Array,
    cautious: bool,
    inputs: Array,
) -> None:
    """The inputs that the plan's legs give. After the last leg it stays at that one's target."""
    world, guide, grid = tables.world, tables.guide, tables.grid
    leg = plan.legs[min(current, plan.count - 1)]
    field = tables.fields[slot_of(guide, leg)]
    if not guide.planar:
        shares = new_shares()
        corner, _ = locate(grid, state, shares)
        for index in range(world.inputs):
            inputs[index] = blend(grid, field[1 + index], corner, shares)
        return
    pace = PACE[leg.style] * (_CAUTIOUS_PACE if cautious else 1.0)
    stop_x, stop_y = stopping_point(world, state)
    room = math.inf  # how much further it may go
    if step < leg.wary_until:
        room = _room_in(tables, leg.wary, state, stop_x, stop_y) - guide.berth
    elif (
        leg.style != CALM
        and current + 1 < plan.count
        and (leg.dwell > 0 or step < max(leg.opens, leg.release))
    ):
        # While it must wait, it moves to the side of the target that faces the next one.
        floor = 0.6 * guide.berth
        if (
            read(grid, field, DEPTH, stop_x, stop_y) > 0.7 * floor
            and read(grid, field, DEPTH, state[0], state[1]) > 0.7 * floor
        ):
            following = tables.fields[slot_of(guide, plan.legs[current + 1])]
            east, north = _direction(grid, following, state[0], state[1])
            room = (
                read(grid, field, DEPTH, stop_x + east * floor / 2, stop_y + north * floor / 2)
                - floor / 2
            )
            room = (
                min(room, read(grid, field, DEPTH, stop_x, stop_y) - floor)
                if room < floor
                else room
            )
            field = following
    room = room if room > 0.05 * guide.berth else 0.0
    lag = world.dt * (4.0 if leg.style == CALM else 2.0)  # how fast errors are taken out
    if world.kind == SINGLE_INTEGRATOR:
        _steer_point(tables, field, state, pace, lag, room, inputs)
    elif world.kind == UNICYCLE:
        _steer_unicycle(tables, field, state, pace, lag, room, inputs)
    else:
        _steer_mass(tables, field, state, pace, lag, room, inputs)


@inline_kernel
def _locate(grid: Record, x: float, y: float, shares: Array) -> int:
    across = min(max((x - grid.low[0]) * grid.density[0], 0.0), grid.shape[0] - 1.001)
    up = min(max((y - grid.low[1]) * grid.density[1], 0.0), grid.shape[1] - 1.001)
    shares[0], shares[1] = across - int(across), up - int(up)
    return int(across) * grid.strides[0] + int(up)


@inline_kernel
def read(grid: Record, field: Array, row: int, x: float, y: float) -> float:
    """One row of a planar field at a point."""
    shares = new_shares()
    return blend_plane(grid, field[row], _locate(grid, x, y, shares), shares)


@inline_kernel
def _direction(grid: Record, field: Array, x: float, y: float) -> tuple[float, float]:
    east, north = read(grid, field, EAST, x, y), read(grid, field, NORTH, x, y)
    scale = 1 / (math.sqrt(east * east + north * north) + 1e-9)
    return east * scale, north * scale


@inline_kernel
def braking(world: Record) -> float:
    """The deceleration that the double integrator has in every direction."""
    return _BRAKING * min(
        world.input_high[0], world.input_high[1], -world.input_low[0], -world.input_low[1]
    )


@inline_kernel
def stopping_point(world: Record, state: Array) -> tuple[float, float]:
    if world.kind != DOUBLE_INTEGRATOR:
        return state[0], state[1]
    ahead = world.dt + max(abs(state[2]), abs(state[3])) / (2 * braking(world))
    return state[0] + ahead * state[2], state[1] + ahead * state[3]


@inner_kernel
def _room_in(tables: Tables, mask: int, state: Array, x: float, y: float) -> float:
    probe, depths = new_vector(), new_depths()
    for axis in range(tables.world.states):
        probe[axis] = x if axis == 0 else y if axis == 1 else state[axis]
    read_depths(tables.world, probe, depths)
    return mask_depth(tables.guide, tables.nodes, mask, depths)


@inline_kernel
def _reach(low: Array, high: Array, axis: int, east: float, north: float) -> float:
    """How far a box in two neighbouring axes extends along a direction."""
    across = (high[axis] if east > 0 else -low[axis]) / (abs(east) + 1e-12)
    return min(across, (high[axis + 1] if north > 0 else -low[axis + 1]) / (abs(north) + 1e-12))


@inline_kernel
def _distance_left(tables: Tables, field: Array, state: Array, room: float) -> float:
    distance = read(tables.grid, field, DISTANCE, state[0], state[1])
    return min(distance if distance > 0.02 * tables.guide.berth else 0.0, room)


@inline_kernel
def _safe_speed(tables: Tables, field: Array, state: Array) -> float:
    """Beside an edge, only a short step can be shown to stay clear of it."""
    clearance = read(tables.grid, field, CLEARANCE, state[0], state[1])
    return max(1.6 * clearance, 0.05 * tables.guide.berth) / tables.world.dt


@inline_kernel
def _steer_point(
    tables: Tables, field: Array, state: Array, pace: float, lag: float, room: float, inputs: Array
) -> None:
    world = tables.world
    east, north = _direction(tables.grid, field, state[0], state[1])
    speed = pace * _reach(world.input_low, world.input_high, 0, east, north)
    speed = min(
        speed,
        _distance_left(tables, field, state, room) / (0.6 * lag),
        _safe_speed(tables, field, state),
    )
    inputs[0], inputs[1] = speed * east, speed * north


@inline_kernel
def _steer_unicycle(
    tables: Tables, field: Array, state: Array, pace: float, lag: float, room: float, inputs: Array
) -> None:
    world, grid = tables.world, tables.grid
    inputs[0] = inputs[1] = 0.0
    distance = _distance_left(tables, field, state, math.inf)
    if distance == 0:
        return
    east, north = _direction(grid, field, state[0], state[1])
    cosine, sine = math.cos(state[2]), math.sin(state[2])
    ahead, aside = east * cosine + north * sine, north * cosine - east * sine
    gear, top = 1.0, world.input_high[0]
    if ahead < 0 and -world.input_low[0] >= 0.6 * top:
        gear, top, ahead, aside = -1.0, -world.input_low[0], -ahead, -aside
    turn = min(world.input_high[1], -world.input_low[1])
    askew = aside if ahead > 0 else math.copysign(1.0, aside)
    if abs(askew) > 1e-3 or room > 0:
        inputs[1] = min(max(askew / lag, -turn), turn) * min(pace + 0.15, 1.0)
    # It drives while it turns, on a circle that fits the room ahead and the distance left.
    swing = top / turn * abs(aside) * gear / 2
    clearance = read(grid, field, CLEARANCE, state[0] + swing * cosine, state[1] + swing * sine)
    radius = min(
        max(clearance, 0.0) / (2 * (1.001 - ahead)),
        (distance + tables.guide.berth) / (2 * abs(aside) + 1e-9),
    )
    speed = min(
        pace * top * min(max(2.5 * ahead, 0.0), 1.0),
        radius * turn,
        min(distance, room) / (0.6 * lag),
    )
    inputs[0] = gear * min(speed, _safe_speed(tables, field, state))


@inline_kernel
def _steer_mass(
    tables: Tables, field: Array, state: Array, pace: float, lag: float, room: float, inputs: Array
) -> None:
    world, grid = tables.world, tables.grid
    push = braking(world) * min(pace + 0.1, 1.0)
    moving = math.sqrt(state[2] ** 2 + state[3] ** 2)
    distance = _distance_left(tables, field, state, math.inf)
    # It steers by the mean direction over its braking distance, so that it turns in time. One
    # point ahead would swing with the velocity, and the inputs with it.
    lead = min(lag + moving / (2 * push), 0.6 * distance / (moving + 1e-9))
    east = north = 0.0
    clearance = math.inf
    for share in (0.1, 0.5, 0.9):
        x, y = state[0] + share * lead * state[2], state[1] + share * lead * state[3]
        east, north = east + read(grid, field, EAST, x, y), north + read(grid, field, NORTH, x, y)
        clearance = min(clearance, read(grid, field, CLEARANCE, x, y))
    length = math.sqrt(east * east + north * north) + 1e-9
    east, north = east / length, north / length
    speed = pace * 0.98 * _reach(world.view_low, world.view_high, 2, east, north)
    left = max(distance - moving * lag, 0.0)
    speed = min(speed, math.sqrt(2 * push * left), distance / (1.5 * lag), room / (2 * lag))
    speed *= min(max(0.5 + 0.7 * clearance / tables.guide.berth, 0.1), 1.0)
    if speed == 0 and moving < push * world.dt:
        lag = world.dt  # come to a dead stop
    across, up = (speed * east - state[2]) / lag, (speed * north - state[3]) / lag
    scale = min(_reach(world.input_low, world.input_high, 0, across, up), 1.0)
    inputs[0], inputs[1] = scale * across, scale * up
