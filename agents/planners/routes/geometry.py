"""What the route planner derives from a mission: controllers, obstacles and roadmaps."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from stlt_gym.compiled import Array

from ..layout import Layout
from ..plant import Plant
from . import tuning
from .calibration import calibrate
from .clearance import RULES, Place
from .roadmap import Graph, Roadmap, new_graph
from .steering import LINEAR, STILL, Tracker
from .vertices import Network, on_grid, on_medial_axis

_OBSTACLE_BITS = 62
_SOURCE_SAMPLES = 4096


class Geometry(NamedTuple):
    """For one draw of the parameters."""

    controllers: Array  # by robot
    roadmaps: Array
    graph: Graph
    places: Array  # by clause


def geometry_of(layout: Layout, parameters: Array) -> Geometry:
    controllers = _controllers(layout, parameters)
    places = layout.derive(_find_places, parameters, layout.moves_robots)
    drawn = layout.specification.reads[places["obstacle"] != 0, len(layout.sides) + 1 :]
    roadmaps, graph = layout.derive(_lay_out, parameters, drawn.any(axis=0))
    return Geometry(controllers, roadmaps, graph, places)


def can_steer(layout: Layout, parameters: Array) -> bool:
    return bool((_controllers(layout, parameters)["kind"] >= LINEAR).all())


def can_sketch(layout: Layout, parameters: Array) -> bool:
    return bool((_controllers(layout, parameters)["kind"] != STILL).any())


def _controllers(layout: Layout, parameters: Array) -> Array:
    return layout.derive(_calibrate, parameters, layout.moves_robots)


def _calibrate(layout: Layout, parameters: Array) -> Array:
    return np.array([calibrate(plant) for plant in layout.plants(parameters)], Tracker.dtype)


def _find_places(layout: Layout, parameters: Array) -> Array:
    outlines, plants, reads = layout.outlines, layout.plants(parameters), layout.reads
    places, bits = np.zeros(len(outlines), Place.dtype), [0] * len(plants)
    for name in ("robot", "slope", "floor"):
        places[name] = outlines[name]
    places["offset"] = layout.terms["margin"] + outlines["floor"]
    places["is_spatial"] = ~np.delete(reads, layout.placed, axis=1).any(axis=1)
    is_rule, is_static = layout.is_rule, layout.is_static
    for clause, (place, robot) in enumerate(zip(places, places["robot"].tolist(), strict=True)):
        own = np.count_nonzero(reads[clause, layout.positions[robot]])
        if own == 0:
            _find_source(layout, plants[robot], clause, parameters, place)
        elif layout.is_kept[clause] and is_static[clause] and own == reads[clause].sum():
            place["obstacle"] = RULES if is_rule[clause] else 2 << bits[robot] % _OBSTACLE_BITS
            bits[robot] += not is_rule[clause]
    return places


def _find_source(
    layout: Layout, plant: Plant, clause: int, parameters: Array, place: Place
) -> None:
    """Where a robot at rest gains depth fastest, in a clause that reads no position: a charger."""
    axes, system = list(plant.robot.states), plant.robot.system
    is_read = layout.reads[clause, axes]
    names = set().union(*itertools.compress(system.signals.values(), is_read))
    if names.isdisjoint(system.states[own] for own in plant.position):
        return
    samples, model = layout.model.samples[0], layout.model
    sizes = np.abs(layout.depths(samples, parameters)[:, clause])
    edge = samples[np.nan_to_num(sizes, nan=np.inf).argmin()]
    states, position = np.tile(edge, (_SOURCE_SAMPLES, 1)), [axes[own] for own in plant.position]
    low, high = model.workspace[position].T
    states[:, position] = np.random.default_rng(0).uniform(low, high, (len(states), len(position)))
    actions = np.tile(plant.rest[plant.count :], (len(states), 1))
    after = states.copy()
    after[:, axes] += model.dt * plant.rates(np.c_[states[:, axes], actions])
    depths = layout.depths(after, parameters, is_spread=False)[:, clause]
    best = np.nan_to_num(depths, nan=-np.inf).argmax()
    place["has_source"], place["source"][: len(position)] = True, states[best, position]


def _lay_out(layout: Layout, parameters: Array) -> tuple[Array, Graph]:
    roadmaps, networks = np.zeros(len(layout.positions), Roadmap.dtype), []
    places = layout.derive(_find_places, parameters, False)
    for robot, (roadmap, axes) in enumerate(zip(roadmaps, layout.positions, strict=True)):
        spans, clearance = layout.model.workspace[axes], layout.clearances[robot]
        roadmap["robot"], roadmap["clearance"], roadmap["corner_share"] = robot, clearance, np.inf
        roadmap["low"][: len(axes)], roadmap["high"][: len(axes)] = spans.T
        own = (places["obstacle"] != 0) & (places["robot"] == robot)
        room = functools.partial(_room, layout, axes, places, own, parameters)
        resolution = layout.resolutions[own].min(initial=np.inf)
        padding = layout.terms["padding"][0, axes].max(initial=0.0)
        roadmap["ample"] = max(tuning.NEARS * clearance, tuning.AMPLE * padding)
        if len(axes) < 2 or not own.any():
            networks.append(Network(np.zeros((0, len(axes))), np.zeros(0), np.zeros((0, 2), int)))
        elif len(axes) == 2 and (resolution < np.inf or padding):
            networks.append(on_medial_axis(spans, resolution, room))
            roadmap["corner_share"] = tuning.CORNER_SHARE
        else:
            cells = (
                tuning.MOST_CELLS if own.sum() > tuning.FEW_OBSTACLES else tuning.CELLS[len(axes)]
            )
            networks.append(on_grid(spans, cells, room, clearance))
    return roadmaps, new_graph(roadmaps, networks)


def _room(
    layout: Layout, axes: list[int], places: Array, own: Array, parameters: Array, points: Array
) -> Array:
    """The distance from the rules and the bounds; less near the edges of other obstacles."""
    states, places = np.zeros((len(points), layout.count)), places[own]
    states[:, axes] = points
    rooms = (layout.depths(states, parameters)[:, own] - places["offset"]) / places["slope"]
    is_rule, (low, high) = places["obstacle"] == RULES, layout.model.bounds[axes].T
    room = np.c_[rooms[:, is_rule], points - low, high - points].min(axis=1)
    edge = np.abs(rooms[:, ~is_rule]).min(axis=1, initial=np.inf)
    return np.where(room > 0, np.minimum(room, (room + 3 * edge) / 4), room)
