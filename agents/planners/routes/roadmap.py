"""Routes around the obstacles that stand still: A* on a roadmap, then shortcuts."""

import math
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from stlt_gym.compiled import Array, inline_kernel, inner_kernel, scratch
from stlt_gym.records import Record
from stlt_gym.systems.world import World

from . import tuning
from .clearance import RULES, distance_between, is_clear, least_room, room_at
from .steering import WAYPOINTS, Stop, Tracker, new_point
from .vertices import Network

_ENTRIES = {2: 17, 3: 27}  # by dimensions: the nearest vertices, that a route may begin or end by
_LONGEST_PATH = 4096  # vertices. Of one that is longer, the beginning is lost.


class Edge(Record):
    to: int
    # Masks of obstacles.
    crosses: int
    grazes: int
    nears: int
    room: float  # the least from those that never open, if that is not ample


class Vertex(Record):
    point: Annotated[Array, 3]
    reach: float  # as in a Network
    begin: int  # its edges
    end: int
    is_surveyed: bool
    # The rest is of the latest search that came by.
    search: int
    is_settled: bool
    cost: float  # from the start
    exit: float  # to the goal
    parent: int
    crosses: int


class Waiting(Record):
    """An entry in a search's binary heap."""

    guess: float
    vertex: int


class Roadmap(Record):
    """One robot's."""

    robot: int
    clearance: float  # what a route keeps from obstacles where it can
    ample: float  # room that will do for any tube
    corner_share: float  # of a waypoint's room: by how much its corner may be cut
    low: Annotated[Array, 3]
    high: Annotated[Array, 3]
    begin: int  # its vertices
    end: int
    entries: int
    searches: int


class Graph(NamedTuple):
    """All the roadmaps' together. Edges are surveyed when a search first needs them."""

    vertices: Array
    edges: Array
    heap: Array


_new_edges, _new_path = scratch(1, Edge.dtype), scratch(3 * (_LONGEST_PATH + 2))
_new_nearest = scratch(max(_ENTRIES.values()) + 1, Waiting.dtype)


def new_graph(roadmaps: Array, networks: Sequence[Network]) -> Graph:
    """It tells each roadmap where its own network lies."""
    sizes = np.array([(len(own.points), len(own.pairs)) for own in networks])
    vertices, edges = map(np.zeros, sizes.sum(axis=0), (Vertex.dtype, Edge.dtype))
    starts = sizes.cumsum(axis=0) - sizes
    for roadmap, network, (first, begin) in zip(roadmaps, networks, starts, strict=True):
        points, reaches, pairs = network
        own = vertices[first : first + len(points)]
        own["point"][:, : points.shape[1]], own["reach"] = points, reaches
        ends = begin + np.searchsorted(pairs[:, 0], np.arange(len(points) + 1))
        own["begin"], own["end"] = ends[:-1], ends[1:]
        edges["to"][begin : begin + len(pairs)] = first + pairs[:, 1]
        roadmap["begin"], roadmap["end"] = first, first + len(points)
        roadmap["entries"] = min(_ENTRIES.get(points.shape[1], 0), len(points))
    return Graph(vertices, edges, np.zeros(len(edges) + max(_ENTRIES.values()), Waiting.dtype))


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
    near, edge.room = tuning.NEARS * roadmap.clearance, math.inf
    for clause in range(len(places)):
        place = places[clause]
        if place.obstacle and place.robot == roadmap.robot:
            least = least_room(world, controller, place, clause, a, b, roadmap.ample)
            edge.crosses |= place.obstacle if least <= 0 else 0
            edge.grazes |= place.obstacle if least < tuning.GRAZES * roadmap.clearance else 0
            edge.nears |= place.obstacle if least < near else 0
            if place.obstacle == RULES and least < roadmap.ample:
                edge.room = min(edge.room, least)


@inline_kernel
def _cost(roadmap: Roadmap, edge: Edge, keep: int, needed: float, length: float) -> float:
    """Crossing is dear but possible, so a route opens as few doors as it can.

    So is a passage with less than the `needed` room.
    """
    cost = length * (1 + tuning.NEAR_COST * (edge.nears & keep != 0))
    cost += length * tuning.GRAZE_COST * (edge.grazes & keep != 0)
    cost += (
        tuning.DOOR_COST * roadmap.clearance * max(1 - edge.room / needed, 0.0) * (edge.room > 0)
    )
    crossed = edge.crosses & keep
    cost += tuning.WALL_COST * roadmap.clearance * (crossed & RULES)
    while crossed:
        cost, crossed = cost + tuning.DOOR_COST * roadmap.clearance, crossed & (crossed - 1)
    return cost


@inner_kernel
def find_route(
    world: World,
    controller: Tracker,
    surveyed: Array,
    places: Array,
    graph: Graph,
    roadmap: Roadmap,
    stop: Stop,
) -> None:
    """Give a stop its waypoints, from its origin.

    The roadmap outlasts a request, so it is `surveyed` with places that no request changes.
    """
    _set_waypoints(world, controller, surveyed, places, graph, roadmap, stop)
    _set_leeways(world, controller, places, roadmap, stop)


@inline_kernel
def _set_waypoints(
    world: World,
    controller: Tracker,
    surveyed: Array,
    places: Array,
    graph: Graph,
    roadmap: Roadmap,
    stop: Stop,
) -> None:
    robot, keep, start, goal = roadmap.robot, stop.keep, stop.origin[:], stop.point[:]
    stop.count, stop.is_routed, needed = 0, True, 1e-300
    for axis in range(3):
        stop.waypoints[0, axis] = goal[axis]

    for clause in range(len(places)):  # what it starts or ends in, it cannot keep out of
        place = places[clause]
        if place.obstacle == RULES and place.robot == robot:
            more = (place.floor - surveyed[clause].floor) / place.slope
            needed = max(needed, more + tuning.LEAST_ROOM * controller.speeds[0] * world.dt)
        if place.obstacle & keep & ~RULES and place.robot == robot:
            ends = room_at(world, controller, place, clause, start, goal, 0.0)
            ends = min(ends, room_at(world, controller, place, clause, start, goal, 1.0))
            keep &= ~place.obstacle if ends * place.slope + place.floor < 0 else -1
    if not roadmap.entries or is_clear(
        world, controller, places, robot, keep, start, goal, stop.clearance
    ):
        return
    path = _new_path().reshape(_LONGEST_PATH + 2, 3)
    length, crossed = _search(
        world, controller, surveyed, graph, roadmap, (start, goal), keep, needed, path
    )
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
def _set_leeways(
    world: World, controller: Tracker, places: Array, roadmap: Roadmap, stop: Stop
) -> None:
    """A robot may stray on a segment by a share of its room. A corner is that of two."""
    for index in range(stop.count + 1):
        a, b = stop.waypoints[index - 1] if index else stop.origin[:], stop.waypoints[index]
        leeway, enough = stop.clearance, stop.clearance / roadmap.corner_share
        for clause in range(len(places) * (enough > 0)):
            place = places[clause]
            if place.obstacle == RULES and place.robot == roadmap.robot:
                room = least_room(world, controller, place, clause, a, b, enough)
                leeway = min(leeway, roadmap.corner_share * room)
        stop.leeways[index] = max(
            leeway, tuning.LEAST_LEEWAY * controller.speeds[0] * world.dt * (enough > 0)
        )
        if index:
            stop.leeways[index - 1] = min(stop.leeways[index - 1], stop.leeways[index])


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
    graph: Graph,
    roadmap: Roadmap,
    ends: tuple[Array, Array],
    keep: int,
    needed: float,
    path: Array,
) -> tuple[int, int]:
    """A*. Writes the points from the goal to the start; returns how many, and what they cross."""
    vertices, link, nearest, waiting = graph.vertices, _new_edges()[0], _new_nearest(), 0
    roadmap.searches, goal = roadmap.searches + 1, ends[1]
    for side in range(2):
        _find_nearest(controller, graph, roadmap, ends[side], nearest)
        for entry in nearest[: roadmap.entries]:
            vertex = _visit(roadmap, vertices[entry.vertex])
            point = vertex.point[:]
            _survey(world, controller, places, roadmap, point, ends[side], link)
            cost = _cost(
                roadmap, link, keep, needed, distance_between(controller, point, ends[side])
            )
            if side:
                vertex.exit = cost
            else:
                vertex.cost, vertex.crosses = cost, link.crosses
                guess = cost + distance_between(controller, point, goal)
                waiting = _push(graph.heap, waiting, guess, entry.vertex)
    last, best = -1, math.inf
    while waiting and graph.heap[0].guess < best:
        index, waiting = graph.heap[0].vertex, _pop(graph.heap, waiting)
        vertex = vertices[index]
        if vertex.is_settled:
            continue
        # Surveying is done once, so to count it would make the work depend on earlier requests.
        probes = controller.probes + 3
        if vertex.cost + vertex.exit < best:
            last, best = index, vertex.cost + vertex.exit
        for edge in graph.edges[vertex.begin : vertex.end]:
            other = _visit(roadmap, vertices[edge.to])
            if not vertex.is_surveyed:
                _survey(world, controller, places, roadmap, vertex.point[:], other.point[:], edge)
            length = distance_between(controller, vertex.point[:], other.point[:])
            cost = vertex.cost + _cost(roadmap, edge, keep, needed, length)
            if cost < other.cost and not other.is_settled:
                other.cost, other.parent, other.crosses = cost, index, vertex.crosses | edge.crosses
                guess = cost + distance_between(controller, other.point[:], goal)
                waiting = _push(graph.heap, waiting, guess, edge.to)
        vertex.is_surveyed, vertex.is_settled, controller.probes = True, True, probes
    count, crossed = 1, vertices[last].crosses if last >= 0 else 0
    while last >= 0 and count <= _LONGEST_PATH:
        for axis in range(3):
            path[count, axis] = vertices[last].point[axis]
        count, last = count + 1, vertices[last].parent
    for axis in range(3):
        path[0, axis], path[count, axis] = goal[axis], ends[0][axis]
    return count + 1, crossed


@inline_kernel
def _visit(roadmap: Roadmap, vertex: Vertex) -> Vertex:
    if vertex.search != roadmap.searches:
        vertex.search, vertex.is_settled, vertex.parent = roadmap.searches, False, -1
        vertex.cost = vertex.exit = math.inf
    return vertex


@inner_kernel
def _find_nearest(
    controller: Tracker, graph: Graph, roadmap: Roadmap, point: Array, nearest: Array
) -> None:
    """The vertices whose reach comes nearest to a point, in order."""
    for entry in nearest:
        entry.guess, entry.vertex = math.inf, roadmap.begin
    for index in range(roadmap.begin, roadmap.end):
        vertex, at = graph.vertices[np.uint64(index)], roadmap.entries
        if abs(vertex.point[0] - point[0]) - vertex.reach < nearest[at - 1].guess:
            gap = distance_between(controller, vertex.point[:], point) - vertex.reach
            while at and gap < nearest[at - 1].guess:
                nearest[at], at = nearest[at - 1], at - 1
            nearest[at].guess, nearest[at].vertex = gap, index
    controller.probes += (roadmap.end - roadmap.begin) // tuning.VERTICES_PER_PROBE


@inner_kernel
def _push(heap: Array, count: int, guess: float, vertex: int) -> int:
    at = count
    while at and guess < heap[(at - 1) // 2].guess:
        heap[at], at = heap[(at - 1) // 2], (at - 1) // 2
    heap[at].guess, heap[at].vertex = guess, vertex
    return count + 1


@inline_kernel
def _pop(heap: Array, count: int) -> int:
    at, child, count = 0, 1, count - 1
    while child < count:
        child += child + 1 < count and heap[child + 1].guess < heap[child].guess
        if not heap[child].guess < heap[count].guess:
            break
        heap[at], at, child = heap[child], child, 2 * child + 1
    heap[at] = heap[count]
    return count
