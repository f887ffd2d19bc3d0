"""Routes around the obstacles that stand still: A* on a roadmap, then shortcuts.

The roadmap has one vertex in each cell of a grid over a robot's position, placed for clearance,
so that a passage narrower than a cell still has one.
"""

import itertools
import math
from collections.abc import Callable
from typing import Annotated

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.records import Record, Rows
from stlt_gym.systems.world import World

from . import tuning
from .clearance import RULES, distance_between, is_clear, least_room, room_at
from .steering import WAYPOINTS, Stop, Tracker, new_point

VERTICES = 1728
_NEIGHBOURS = 27
_SAMPLES = {2: 5, 3: 3}  # along each side of a cell, to place its vertex


class Edge(Record):
    """Masks of obstacles."""

    to: int
    crosses: int
    grazes: int
    nears: int


class Vertex(Record):
    point: Annotated[Array, 3]
    is_linked: bool
    edges: Annotated[Rows[Edge], _NEIGHBOURS]


class Roadmap(Record):
    robot: int
    clearance: float  # what a route keeps from obstacles where it can
    count: int
    shape: Annotated[Array, np.int64, 3]
    low: Annotated[Array, 3]
    high: Annotated[Array, 3]
    neighbours: int
    offsets: Annotated[Array, np.int64, _NEIGHBOURS, 3]  # in cells; the first is the cell itself
    vertices: Annotated[Rows[Vertex], VERTICES]


_new_costs, _new_indices = scratch(VERTICES), scratch(VERTICES, np.int64)
_new_edges, _new_path = scratch(1, Edge.dtype), scratch(3 * (VERTICES + 2))


def lay_out(roadmap: Roadmap, spans: Array, cells: int, room: Callable[[Array], Array]) -> None:
    """Place about `cells` vertices. `room` gives the clearance at rows of positions."""
    lengths, dimensions = np.ptp(spans, axis=1), len(spans)
    shape = np.maximum(lengths * (cells / lengths.prod()) ** (1 / dimensions), 1).astype(int)
    while shape.prod() > VERTICES:
        shape[shape.argmax()] //= 2
    within = np.indices([_SAMPLES[dimensions]] * dimensions).reshape(dimensions, -1).T + 0.5
    within /= _SAMPLES[dimensions]
    corners = np.indices(shape).reshape(dimensions, -1).T
    side, enough = lengths / shape, roadmap["clearance"]
    chosen = spans[:, 0] + (corners + 0.5) * side
    rooms = room(chosen)
    is_near = ~((rooms >= enough) | (rooms < -np.linalg.norm(side) / 2))
    points = chosen[is_near, None] + (within - 0.5) * side
    scores = np.nan_to_num(room(points.reshape(-1, dimensions)), nan=-1.0).clip(max=enough)
    scores = scores.reshape(-1, len(within)) - 1e-3 * enough * np.abs(within - 0.5).sum(axis=1)
    chosen[is_near] = points[np.arange(len(points)), scores.argmax(axis=1)]
    roadmap["vertices"]["point"][: len(chosen), :dimensions] = chosen
    roadmap["count"], roadmap["shape"] = len(chosen), [*shape, 1][:3]
    reach = range(-2, 3) if dimensions == 2 else range(-1, 2)
    offsets = [o for o in itertools.product(reach, repeat=dimensions) if math.gcd(*o) == 1]
    roadmap["neighbours"] = len(offsets) + 1
    roadmap["offsets"][1 : len(offsets) + 1, :dimensions] = offsets


@inner_kernel
def _survey(
    world: World,
    controller: Tracker,
    places: Array,
    roadmap: Roadmap,
    a: Array,
    b: Array,
    edge: Edge,
) -> None:
    """Note which obstacles a segment crosses, grazes and nears."""
    edge.crosses = edge.grazes = edge.nears = 0
    near = tuning.NEARS * roadmap.clearance
    for clause in range(len(places)):
        place = places[clause]
        if place.obstacle and place.robot == roadmap.robot:
            least = least_room(world, controller, place, clause, a, b, near)
            edge.crosses |= place.obstacle if least <= 0 else 0
            edge.grazes |= place.obstacle if least < tuning.GRAZES * roadmap.clearance else 0
            edge.nears |= place.obstacle if least < near else 0


@inline_kernel
def _cost(roadmap: Roadmap, edge: Edge, keep: int, length: float) -> float:
    """Crossing is dear but possible, so a route opens as few doors as it can."""
    cost = length * (1 + tuning.NEAR_COST * (edge.nears & keep != 0))
    cost += length * tuning.GRAZE_COST * (edge.grazes & keep != 0)
    crossed = edge.crosses & keep
    cost += tuning.WALL_COST * roadmap.clearance * (crossed & RULES)
    while crossed:
        cost, crossed = cost + tuning.DOOR_COST * roadmap.clearance, crossed & (crossed - 1)
    return cost


@inline_kernel
def _vertex_near(roadmap: Roadmap, controller: Tracker, point: Array, neighbour: int) -> int:
    """The vertex in a neighbour of a point's cell, or -1."""
    index = 0
    for axis in range(controller.dimensions):
        share = (point[axis] - roadmap.low[axis]) / (roadmap.high[axis] - roadmap.low[axis])
        cell = int(min(max(share, 0.0), 0.999999) * roadmap.shape[axis])
        cell += roadmap.offsets[neighbour, axis]
        if not 0 <= cell < roadmap.shape[axis]:
            return -1
        index = index * roadmap.shape[axis] + cell
    return index


@inner_kernel
def find_route(
    world: World, controller: Tracker, surveyed: Array, places: Array, roadmap: Roadmap, stop: Stop
) -> None:
    """Give a stop its waypoints, from its origin.

    The roadmap outlasts a request, so it is `surveyed` with places that no request changes.
    """
    robot, keep, start, goal = roadmap.robot, stop.keep, stop.origin[:], stop.point[:]
    stop.count, stop.is_routed = 0, True
    for axis in range(3):
        stop.waypoints[0, axis] = goal[axis]
    for clause in range(len(places)):  # what it starts or ends in, it cannot keep out of
        place = places[clause]
        if place.obstacle & keep & ~RULES and place.robot == robot:
            ends = room_at(world, controller, place, clause, start, goal, 0.0)
            ends = min(ends, room_at(world, controller, place, clause, start, goal, 1.0))
            keep &= ~place.obstacle if ends * place.slope + place.floor < 0 else -1
    if not roadmap.count or is_clear(
        world, controller, places, robot, keep, start, goal, stop.clearance
    ):
        return
    path = _new_path().reshape(VERTICES + 2, 3)
    length, crossed = _search(world, controller, surveyed, roadmap, keep, start, goal, path)
    keep, here = keep & ~(crossed & ~RULES), 0
    while here + 1 < length and stop.count < WAYPOINTS:
        # The search leaves the path backwards. Bisect for a far point that is in sight.
        seen, unseen, ahead = here + 1, length, length - 1
        while seen + 1 < unseen:
            a, b = path[length - 1 - here], path[length - 1 - ahead]
            if is_clear(world, controller, places, robot, keep, a, b, stop.clearance):
                seen = ahead
            else:
                unseen = ahead
            ahead = (seen + unseen) // 2
        here = seen
        if here + 1 < length:
            for axis in range(3):
                stop.waypoints[stop.count, axis] = path[length - 1 - here, axis]
            stop.count += 1
    for axis in range(3):
        stop.waypoints[stop.count, axis] = goal[axis]
    _tighten(world, controller, places, robot, keep, stop)


@inline_kernel
def _tighten(
    world: World, controller: Tracker, places: Array, robot: int, keep: int, stop: Stop
) -> None:
    """Pull each waypoint towards its neighbours while the clearance allows."""
    moved, clearance = new_point(), stop.clearance
    for index in range(stop.count):
        here = stop.waypoints[index]
        before = stop.waypoints[index - 1] if index else stop.origin[:]
        after = stop.waypoints[index + 1]
        first = distance_between(controller, before, here)
        along = first / (first + distance_between(controller, here, after) + 1e-300)
        for attempt in range(tuning.TIGHTENINGS + 2):  # across the corner, then along it
            toward = along if attempt < tuning.TIGHTENINGS else attempt - tuning.TIGHTENINGS
            pull = 0.5 ** min(attempt + 1, tuning.TIGHTENINGS)
            for axis in range(3):
                aim = before[axis] + toward * (after[axis] - before[axis])
                moved[axis] = here[axis] + pull * (aim - here[axis])
            fits = True
            for clause in range(len(places)):
                place = places[clause]
                if fits and place.obstacle & keep and place.robot == robot:
                    room = room_at(world, controller, place, clause, moved, moved, 0.0)
                    fits = room >= clearance
            for end in (before, after):
                fits = fits and is_clear(
                    world, controller, places, robot, keep, moved, end, clearance
                )
            if fits:
                for axis in range(3):
                    here[axis] = moved[axis]


@inline_kernel
def _search(
    world: World,
    controller: Tracker,
    places: Array,
    roadmap: Roadmap,
    keep: int,
    start: Array,
    goal: Array,
    path: Array,
) -> tuple[int, int]:
    """A*. Writes the points from the goal to the start; returns how many, and what they cross."""
    vertices, link = roadmap.vertices, _new_edges()[0]
    costs, exits, guesses = _new_costs(), _new_costs(), _new_costs()
    parents, crossings, frontier, waiting = _new_indices(), _new_indices(), _new_indices(), 0
    for index in range(roadmap.count):
        costs[index] = exits[index] = guesses[index] = math.inf
    for attempt in range(2 * roadmap.neighbours):
        end = goal if attempt & 1 else start
        index = _vertex_near(roadmap, controller, end, attempt // 2)
        if index >= 0:
            point = vertices[index].point[:]
            _survey(world, controller, places, roadmap, point, end, link)
            cost = _cost(roadmap, link, keep, distance_between(controller, point, end))
            if attempt & 1:
                exits[index] = cost
            else:
                costs[index], parents[index], crossings[index] = cost, -1, link.crosses
                guesses[index] = cost + distance_between(controller, point, goal)
                frontier[waiting], waiting = index, waiting + 1
    last, best = -1, math.inf
    while waiting:
        nearest = 0
        for position in range(1, waiting):
            guess = guesses[np.uint64(frontier[position])]
            nearest = position if guess < guesses[np.uint64(frontier[nearest])] else nearest
        index, waiting = frontier[nearest], waiting - 1
        frontier[nearest], vertex = frontier[waiting], vertices[index]
        if guesses[index] >= best:
            break
        guesses[index] = -1.0  # settled
        # Linking is done once, so to count it would make the work depend on earlier requests.
        probes = controller.probes + 3 + waiting // 16
        if costs[index] + exits[index] < best:
            last, best = index, costs[index] + exits[index]
        for neighbour in range(1, roadmap.neighbours):
            edge = vertex.edges[neighbour]
            if not vertex.is_linked:
                edge.to = _vertex_near(roadmap, controller, vertex.point[:], neighbour)
            if edge.to < 0:
                continue
            point = vertices[edge.to].point[:]
            if not vertex.is_linked:
                _survey(world, controller, places, roadmap, vertex.point[:], point, edge)
            length = distance_between(controller, vertex.point[:], point)
            cost = costs[index] + _cost(roadmap, edge, keep, length)
            if cost < costs[edge.to] and guesses[edge.to] >= 0:
                if costs[edge.to] == math.inf:
                    frontier[waiting], waiting = edge.to, waiting + 1
                costs[edge.to], parents[edge.to] = cost, index
                crossings[edge.to] = crossings[index] | edge.crosses
                guesses[edge.to] = cost + distance_between(controller, point, goal)
        vertex.is_linked, controller.probes = True, probes
    count, crossed = 1, crossings[last] if last >= 0 else 0
    while last >= 0:
        for axis in range(3):
            path[count, axis] = vertices[last].point[axis]
        count, last = count + 1, parents[last]
    for axis in range(3):
        path[0, axis], path[count, axis] = goal[axis], start[axis]
    return count + 1, crossed
