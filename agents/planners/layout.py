"""What the planners work out about a mission before they plan: outlines, controllers, roadmaps."""

import functools
from typing import NamedTuple

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array
from stlt_gym.logic import program as table
from stlt_gym.logic.expression import signals_in
from stlt_gym.logic.tape import SIN
from stlt_gym.systems.accuracy import sampled_errors, typical_changes
from stlt_gym.systems.dynamics import Robot
from stlt_gym.systems.motion import fill_depths
from stlt_gym.systems.stepping import is_linear
from stlt_gym.systems.world import copy_worlds

from ..checker.clauses import Specification
from .calibration import calibrate
from .roadmap import RULES, Roadmap, lay_out
from .shortfall import Outline
from .steering import Tracker

_CLEARANCE = 0.04  # of the workspace's side
_COMFORT = 0.25  # of that clearance
_LEAST_FLOOR = 0.05  # of a step's travel: about what the checker's boxes give away
_CELLS = {2: (600, 1700), 3: (1000, 1700)}  # of a roadmap, with few obstacles and with many
_FEW_OBSTACLES = 7
_SMALL, _CLIMBS = 0.005, 30  # the share of the workspace below which a set is climbed, and how long
_OFTEN = 0.25  # of the workspace. Paths seldom visit its extremes, where errors are largest.
_OBSTACLE_BITS = 62


class Geometry(NamedTuple):
    """By robot, for one draw of the parameters."""

    controllers: Array
    roadmaps: Array


class Layout:
    def __init__(self, mission: Mission, specification: Specification) -> None:
        self.mission, self.specification = mission, specification
        self.worlds = copy_worlds(specification.worlds)
        self.count = count = len(mission.state_names)
        self.reads = specification.reads[:, : count + len(mission.input_names)].copy()
        self.positions = [self._position(robot) for robot in mission.robots]
        sides = np.ptp(mission.workspace, axis=1)
        self.clearances = [
            _CLEARANCE * float(np.exp(np.log(sides[axes]).mean())) if axes else 1.0
            for axes in self.positions
        ]
        self.rules, self.is_kept = self._find_rules()
        self.is_linear = all(is_linear(robot.system) for robot in mission.robots)
        # Whether some robot's other states stand, nonlinearly, between its inputs and its position.
        self.has_inertia = not self.is_linear and count > sum(map(len, self.positions))
        self.is_rough = self._is_rough()
        self.conjuncts = self._find_conjuncts(len(specification.program.nodes) - 1)
        self.is_coarse = False  # whether a step is long against the room that a plan keeps
        self.deepest: Array  # by clause: about the most depth that it has
        self.slopes: Array  # by clause and state: about the steepest slope at its edge
        self.outlines = self._outline()
        self._calibrated = functools.lru_cache(maxsize=64)(self._calibrate)
        self._laid_out = functools.lru_cache(maxsize=64)(self._lay_out)
        equations = [side for robot in mission.robots for side in robot.system.equations.values()]
        named = {signal.name for side in equations for signal in signals_in(side)}
        self._moves_robots = np.array([name in named for name in mission.parameter_names], bool)
        drawn = specification.reads[:, self.reads.shape[1] + 1 :]
        self._moves_obstacles = drawn[self.outlines["obstacle"] != 0].any(axis=0)

    def geometry(self, parameters: Array) -> Geometry:
        """Each part is made anew only for the parameters that it depends on."""
        middle = self.mission.parameter_ranges.mean(axis=1)
        return Geometry(
            self._calibrated(tuple(np.where(self._moves_robots, parameters, middle))),
            self._laid_out(tuple(np.where(self._moves_obstacles, parameters, middle))),
        )

    def microseconds(self) -> tuple[float, float]:
        """About what a step of the robots takes, and all the clauses at one point."""
        world = self.worlds[0]

        def running(begin: int, end: int) -> float:
            operations = world["tape"]["slots"]["operation"][begin:end]
            return 0.002 * len(operations) + 0.02 * int((operations >= SIN).sum())

        steps = world["robots"]["step"][: world["robot_count"]]
        clauses = world["predicates"][: len(self.outlines)]
        return (
            sum(0.07 + step["repeats"] * running(step["begin"], step["end"]) for step in steps),
            sum(0.01 + running(clause["begin"], clause["end"]) for clause in clauses),
        )

    def _is_rough(self) -> bool:
        """Whether the integrator's error will often exceed the tolerance, as at a jump."""
        model, terms = self.mission.model, self.specification.terms[0]
        return bool(terms["robots"]["may_jump"].any()) or any(
            (sampled_errors(model, robot) > terms["tolerance"][list(robot.states)]).any(1).mean()
            > _OFTEN
            for robot, own in zip(model.robots, terms["robots"], strict=False)
            if own["is_inexact"]
        )

    def _position(self, robot: Robot) -> list[int]:
        """A robot with no position is steered by the state that is asked about, if only one is."""
        read = [axis for axis in robot.states if self.reads[:, axis].any()]
        if robot.position:
            return list(robot.position)
        return read if len(read) == 1 and read[0] not in self.mission.model.angles else []

    def _depths(self, states: Array, parameters: Array, is_spread: bool = True) -> Array:
        _, inputs, times, _ = self.mission.model.samples
        rows = np.arange(len(states)) % len(times) * is_spread
        depths = np.empty((len(states), len(self.reads)))
        drawn = np.array(
            np.broadcast_to(parameters, (len(states), parameters.shape[-1])), order="C"
        )
        fill_depths(self.worlds, states, inputs[rows], times[rows], drawn, depths)
        return depths

    def _find_conjuncts(self, index: int) -> list[int]:
        node = self.specification.program.nodes[index]
        if node["role"] != table.AND:
            return [index]
        return self._find_conjuncts(node["left"]) + self._find_conjuncts(node["right"])

    def _deepest(self, clauses: Array, starts: Array) -> Array:
        """The most depth that each of these clauses has, by climbing from a state for each."""
        middle, (low, high) = self.mission.parameter_ranges.mean(axis=1), self.mission.workspace.T
        nudges, rows = 1e-7 * np.eye(self.count + 1, self.count, -1), np.arange(len(clauses))
        best, strides = np.full(len(clauses), -np.inf), np.full(len(clauses), 0.1)
        points, trials, slopes = starts.copy(), starts, np.zeros(starts.shape)
        if len(clauses):
            for _ in range(_CLIMBS):
                probes = (trials[:, None] + nudges * (high - low)).reshape(-1, self.count)
                depths = self._depths(probes, middle, is_spread=False)
                depths = depths.reshape(len(rows), len(nudges), -1)[rows, :, clauses]
                gains = depths[:, 0] > best
                best[gains], points[gains] = depths[gains, 0], trials[gains]
                slopes[gains] = np.nan_to_num(depths[gains, 1:] - depths[gains, :1])
                strides *= np.where(gains, 1.2, 0.4)
                ways = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
                trials = np.clip(points + strides[:, None] * ways * (high - low), low, high)
        return best

    def _find_rules(self) -> tuple[Array, Array]:
        """The obligations that every witness has, and the clauses that may have to hold a while."""
        nodes, terms = self.specification.program.nodes, self.specification.terms[0]
        rules = np.zeros((terms["stride"] * terms["steps"] + 1, terms["count"]), bool)
        is_kept, pending = np.zeros(terms["count"], bool), [(len(nodes) - 1, True, False)]
        while pending:
            index, is_sure, lasts = pending.pop()
            node, role = nodes[index], nodes[index]["role"]
            if node["kind"] == table.LEAF:
                rules[node["first"] : node["last"] + 1, node["predicate"]] |= is_sure
                is_kept[node["predicate"]] |= lasts
            elif role in (table.AND, table.OR):
                is_sure &= role == table.AND
                pending += [(node[side], is_sure, lasts) for side in ("left", "right")]
            elif role >= table.EVENTUALLY:
                is_universal = role in (table.ALWAYS, table.RELEASE)
                pending.append((node["goal"], is_sure and role == table.ALWAYS, is_universal))
                if role in (table.UNTIL, table.RELEASE):
                    pending.append((node["hold"], False, not is_universal))
        return rules, is_kept

    def _outline(self) -> Array:
        mission, terms = self.mission, self.specification.terms[0]
        states, _, _, parameters = mission.model.samples
        outlines, depths = np.zeros(terms["count"], Outline.dtype), self._depths(states, parameters)
        sides, changes = np.ptp(mission.workspace, axis=1), typical_changes(mission.model)
        slopes = np.zeros((self.count, *depths.shape))
        with np.errstate(all="ignore"):
            for axis in np.flatnonzero(self.reads[:, : self.count].any(axis=0)):
                nudge = 1e-6 * sides[axis] * np.eye(self.count)[axis]
                slopes[axis] = (self._depths(states + nudge, parameters) - depths) / nudge[axis]
        slopes, sizes = (np.abs(np.nan_to_num(a, posinf=0, neginf=0)) for a in (slopes, depths))
        bits, nodes = [0] * len(mission.robots), self.specification.program.nodes
        placed = [axis for axes in self.positions for axis in axes]
        leaves = nodes[nodes["kind"] == table.LEAF]
        # A small set has no room for the usual comfort. Samples alone show a large one.
        deepest, known = np.full(len(outlines), np.inf), np.nan_to_num(depths, nan=-np.inf)
        small = np.flatnonzero((known > 0).mean(axis=0) < _SMALL)
        deepest[small] = self._deepest(small, states[known[:, small].argmax(axis=0)])
        self.deepest = np.where(deepest < np.inf, deepest, known.max(axis=0))
        self.slopes = np.zeros((len(outlines), self.count))
        deepest = np.where(deepest > terms["margin"], deepest - terms["margin"], np.inf)
        for clause, outline in enumerate(outlines):
            near = slopes[:, np.argsort(sizes[:, clause])[:8], clause]  # the samples by its edge
            self.slopes[clause] = near.max(axis=1)
            outline["robots"] = robots = terms["clauses"]["robots"][clause]
            outline["robot"] = robot = int(robots & -robots).bit_length() - 1
            axes = self.positions[robot]
            outline["slope"] = np.median(np.linalg.norm(near[axes], axis=0)) or 1.0
            reach = np.median(np.linalg.norm(near * sides[:, None], axis=0))
            outline["scale"] = reach / 3 or sizes[:, clause].mean() or 1.0
            outline["comfort"] = min(
                3 * _CLEARANCE * _COMFORT * outline["scale"], deepest[clause] / 3
            )
            travel = np.median(np.linalg.norm(near * changes[:, None], axis=0))
            outline["floor"] = min(_LEAST_FLOOR * travel, outline["comfort"] / 4) + 1e-6
            self.is_coarse |= bool(travel > 1.5 * outline["comfort"])
            is_static = not self.specification.reads[clause, self.reads.shape[1]]
            is_own = axes and self.reads[clause].sum() == self.reads[clause, axes].sum() > 0
            outline["is_spatial"] = not np.delete(self.reads[clause], placed).any()
            if self.is_kept[clause] and is_static and is_own:
                is_rule = self.rules[:, clause].all()
                bits[robot] += not is_rule
                outline["obstacle"] = RULES if is_rule else 2 << (bits[robot] - 1) % _OBSTACLE_BITS
            own = leaves[leaves["predicate"] == clause]
            outline["first"] = (
                own["first"].min(initial=terms["stride"] * mission.steps) // terms["stride"]
            )
            outline["last"] = -(-own["last"].max(initial=0) // terms["stride"])
        outlines["offset"] = terms["margin"] + outlines["floor"]
        return outlines

    def _calibrate(self, parameters: tuple[float, ...]) -> Array:
        pairs = zip(self.mission.robots, self.positions, strict=True)
        drawn = np.array(parameters)
        return np.array(
            [calibrate(self.mission.model, *pair, drawn) for pair in pairs], Tracker.dtype
        )

    def _lay_out(self, parameters: tuple[float, ...]) -> Array:
        roadmaps, outlines = np.zeros(len(self.positions), Roadmap.dtype), self.outlines
        for robot, (roadmap, axes) in enumerate(zip(roadmaps, self.positions, strict=True)):
            spans = self.mission.workspace[axes]
            roadmap["robot"], roadmap["clearance"] = robot, self.clearances[robot]
            roadmap["low"][: len(axes)], roadmap["high"][: len(axes)] = spans.T
            own = (outlines["obstacle"] != 0) & (outlines["robot"] == robot)
            if len(axes) > 1 and own.any():
                room = functools.partial(self._room, axes, own, np.array(parameters))
                lay_out(roadmap, spans, _CELLS[len(axes)][int(own.sum() > _FEW_OBSTACLES)], room)
        return roadmaps

    def _room(self, axes: list[int], own: Array, parameters: Array, points: Array) -> Array:
        """The distance from the rules and the bounds; less near the edges of other obstacles."""
        states, outlines = np.zeros((len(points), self.count)), self.outlines[own]
        states[:, axes] = points
        rooms = (self._depths(states, parameters)[:, own] - outlines["offset"]) / outlines["slope"]
        is_rule, (low, high) = outlines["obstacle"] == RULES, self.mission.bounds[axes].T
        room = np.c_[rooms[:, is_rule], points - low, high - points].min(axis=1)
        edge = np.abs(rooms[:, ~is_rule]).min(axis=1, initial=np.inf)
        return np.where(room > 0, np.minimum(room, (room + 3 * edge) / 4), room)
