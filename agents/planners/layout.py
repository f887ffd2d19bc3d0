"""What all planners know about a mission before they plan. No planner changes it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.logic import formula as stl
from stlt_gym.logic import program as table
from stlt_gym.systems.accuracy import sampled_errors, typical_changes
from stlt_gym.systems.dynamics import Robot
from stlt_gym.systems.motion import fill_depths
from stlt_gym.systems.regions import map_under
from stlt_gym.systems.stepping import is_linear
from stlt_gym.systems.world import copy_worlds

from ..checker.clauses import Specification
from .plant import Plant
from .scales import new_scales
from .shortfall import Outline
from .work import Work

_CLEARANCE = 0.04  # of the workspace's side
_COMFORT = 0.03  # of a clause's scale, which is about a third of that side
_LEAST_FLOOR = 0.05  # of a step's travel: about what the checker's boxes give away
_COARSE = 1.5  # comforts: a step that travels further must be judged between its ends
_EDGE_SAMPLES = 8  # nearest to a clause's edge, that give its slopes
_SMALL, _CLIMBS = 0.005, 30  # the share of the workspace below which a set is climbed, and how long
_FIRST_STRIDE, _LONGER, _SHORTER = 0.1, 1.2, 0.4  # of a climb; after a gain, and after a loss
_OFTEN = 0.25  # of the workspace. Paths seldom visit its extremes, where errors are largest.
_REMEMBERED = 128
_LONG_HORIZON = 1000  # steps
Result = TypeVar("Result")


class Layout:
    def __init__(self, specification: Specification) -> None:
        self.specification, self.terms = specification, specification.terms
        self.mission = mission = specification.mission
        self.model = model = mission.model
        self.count = count = len(mission.state_names)
        self.reads = specification.reads[:, : count + len(mission.input_names)].copy()
        self.positions = [self._position(robot) for robot in model.robots]
        self.placed = [axis for axes in self.positions for axis in axes]
        self.sides = np.r_[np.ptp(model.workspace, axis=1), np.full(len(model.inputs), 2.0)]
        self.changes, self.work = typical_changes(model), Work(specification)
        wind = mission.dt * np.ptp(model.own_disturbance, axis=1) / 2
        self.step_radii = wind + self.terms["tolerance"][0, :count]
        # A path with no tube stays clear of a few of these. An estimate's error does not build up.
        self.reserve_radii = self.step_radii + self.terms["uncertainty"][0, :count] / 2
        # Effort is the sum of the squared inputs.
        middles = model.inputs.mean(axis=1)
        half_ranges = np.ptp(model.inputs, axis=1) / 2
        self.idle_actions, self.effort_weights = -middles / half_ranges, half_ranges**2
        self.rules, self.is_kept = self._find_rules()
        self.is_rule = np.asarray(self.rules.all(axis=0))  # by clause
        self.is_static = ~specification.reads[:, len(self.sides)]
        self.resolutions = np.array([*map(self._resolution, specification.clauses)])
        self.is_linear = all(is_linear(robot.system) for robot in model.robots)
        # Whether some robot's other states stand, nonlinearly, between its inputs and its position.
        self.has_inertia = not self.is_linear and count > len(self.placed)
        self.period = self._find_period()
        self.is_rough = self._is_rough()
        self.needs_tube = model.is_uncertain or self.is_rough
        # Without a tube a rollout may never rejoin, and so takes as long as the horizon is.
        self.prefers_tube = self.needs_tube or mission.steps > _LONG_HORIZON
        is_inexact = self.terms["robots"]["is_inexact"].any()
        self.may_need_tubes = bool(self.prefers_tube or model.actions.has_levels or is_inexact)
        self.conjuncts = self._find_conjuncts(len(specification.program.nodes) - 1)
        # Working copies: its own, and one for the planners, which take turns.
        self._worlds, self.worlds = (copy_worlds(specification.worlds) for _ in range(2))
        self._sampled = self.depths(model.samples[0], model.samples[3])
        self.outlines, self.deepest, self.depths_within, slopes, travels = self._outline()
        self.clearances = [self._clearance(index) for index in range(len(model.robots))]
        self.is_coarse = bool((travels > _COARSE * self.outlines["comfort"]).any())
        self.scales = new_scales(model, self.changes, self.reads, slopes, self.deepest)
        self._remembered = functools.lru_cache(_REMEMBERED)(
            lambda make, key: make(self, np.array(key))
        )
        equations = (names for robot in model.robots for names in robot.system.signals.values())
        named = set().union(*equations)
        self.moves_robots = np.array([name in named for name in mission.parameter_names], bool)

    def derive(
        self, make: Callable[[Any, Array], Result], parameters: Array, matter: Any = True
    ) -> Result:
        """`make(self, parameters)`, made anew only if the parameters that `matter` are new."""
        own = np.where(matter, parameters, self.model.parameters.mean(axis=1))
        return self._remembered(make, tuple(own))

    def plants(self, parameters: Array) -> list[Plant]:
        return self.derive(Layout._new_plants, parameters, self.moves_robots)

    def _new_plants(self, parameters: Array) -> list[Plant]:
        pairs = zip(self.model.robots, self.positions, strict=True)
        return [Plant(self.model, *pair, parameters) for pair in pairs]

    def rest_actions(self, parameters: Array) -> Array:
        actions = np.zeros(len(self.model.inputs), np.float32)
        for plant in self.plants(parameters):
            actions[list(plant.robot.inputs)] = plant.rest[plant.count :]
        return actions

    def effort(self, actions: Array) -> float:
        return float(((actions - self.idle_actions) ** 2 @ self.effort_weights).sum())

    def beyond_bounds(self, states: Array) -> Array:
        """How far each state lies outside its bounds; negative inside. Angles are left out."""
        low, high = self.model.bounds.T
        excess = np.maximum(low - states, states - high)
        excess[:, self.model.angles] = -np.inf
        return excess

    def depths(self, states: Array, parameters: Array, is_spread: bool = True) -> Array:
        """Of each clause. If it `is_spread`, each row has a sampled input and time of its own."""
        _, inputs, times, _ = self.model.samples
        rows = np.arange(len(states)) % len(times) * is_spread
        depths = np.empty((len(states), len(self.reads)))
        drawn = np.broadcast_to(parameters, (len(states), parameters.shape[-1])).copy()
        fill_depths(self._worlds, states, inputs[rows], times[rows], drawn, depths)
        return depths

    def _resolution(self, clause: stl.Formula) -> float:
        """The smallest cell of any map that a clause reads; infinite if it reads none."""
        regions = self.mission.task.regions
        names = (own.name for own in stl.predicates_in(clause) if isinstance(own, stl.Name))
        maps = filter(None, (map_under(regions[name]) for name in names))
        return min((own.resolution for own in maps), default=np.inf)

    def _find_period(self) -> int:
        """The steps in the longest window of a goal that is asked for again and again; or 0."""
        nodes = self.specification.program.nodes
        goals = nodes[np.isin(nodes["role"], (table.EVENTUALLY, table.UNTIL))]
        windows = goals["high"][goals["last"] - goals["first"] > goals["high"]]
        return int(windows.max(initial=0) // self.terms["stride"][0])

    def _is_rough(self) -> bool:
        """Whether the integrator's error will often exceed the tolerance, as at a jump."""
        model, terms = self.model, self.terms[0]
        return bool(terms["robots"]["may_jump"].any()) or any(
            (sampled_errors(model, robot) > terms["tolerance"][list(robot.states)]).any(1).mean()
            > _OFTEN
            for robot, own in zip(model.robots, terms["robots"], strict=False)
            if own["is_inexact"]
        )

    def _clearance(self, robot: int) -> float:
        """What a robot's routes keep from obstacles where they can; less in a cluttered scene."""
        if not (axes := self.positions[robot]):
            return 1.0
        clearance = _CLEARANCE * float(np.exp(np.log(self.sides[axes]).mean()))
        is_wall = self.is_rule & self.reads[:, axes].any(axis=1)
        is_wall &= ~np.delete(self.reads, axes, axis=1).any(axis=1)
        rooms = (self._sampled / self.outlines["slope"])[:, is_wall].min(axis=1, initial=np.inf)
        free = rooms[rooms > 0].clip(max=clearance)
        return float(np.median(free)) if len(free) else clearance

    def _position(self, robot: Robot) -> list[int]:
        """A robot with no position is steered by the state that is asked about, if only one is."""
        read = [axis for axis in robot.states if self.reads[:, axis].any()]
        if robot.position:
            return list(robot.position)
        return read if len(read) == 1 and read[0] not in self.model.angles else []

    def _find_conjuncts(self, index: int) -> list[int]:
        node = self.specification.program.nodes[index]
        if node["role"] != table.AND or node["is_set"]:
            return [index]
        return self._find_conjuncts(node["left"]) + self._find_conjuncts(node["right"])

    def _deepest(self, clauses: Array, starts: Array) -> Array:
        """The most depth that each of these clauses has, by climbing from a state for each."""
        middle = self.model.parameters.mean(axis=1)
        low, high = self.model.workspace.T
        nudges, rows = 1e-7 * np.eye(self.count + 1, self.count, -1), np.arange(len(clauses))
        best, strides = np.full(len(clauses), -np.inf), np.full(len(clauses), _FIRST_STRIDE)
        points, trials, slopes = starts.copy(), starts, np.zeros(starts.shape)
        if len(clauses):
            for _ in range(_CLIMBS):
                probes = (trials[:, None] + nudges * (high - low)).reshape(-1, self.count)
                depths = self.depths(probes, middle, is_spread=False)
                depths = depths.reshape(len(rows), len(nudges), -1)[rows, :, clauses]
                gains = depths[:, 0] > best
                best[gains], points[gains] = depths[gains, 0], trials[gains]
                slopes[gains] = np.nan_to_num(depths[gains, 1:] - depths[gains, :1])
                strides *= np.where(gains, _LONGER, _SHORTER)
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

    def _outline(self) -> tuple[Array, ...]:
        """By clause: its Outline, its most depth, that again if it is small, slopes, travel."""
        terms = self.terms[0]
        sides = self.sides[: self.count]
        outlines = np.zeros(len(self.reads), Outline.dtype)
        states, _, _, parameters = self.model.samples
        depths = self._sampled
        sizes = np.abs(np.nan_to_num(depths, posinf=0, neginf=0))
        edges = np.argsort(sizes, axis=0)[:_EDGE_SAMPLES]
        slopes = np.zeros((*edges.shape, self.count))  # by sample at its edge, clause and state
        with np.errstate(all="ignore"):
            for axis in np.flatnonzero(self.reads[:, : self.count].any(axis=0)):
                nudge = 1e-6 * sides[axis] * np.eye(self.count)[axis]
                change = self.depths(states + nudge, parameters) - depths
                slopes[..., axis] = np.take_along_axis(change, edges, axis=0) / nudge[axis]
        slopes = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0))

        def typical(weights: Array) -> Array:
            return np.median(np.linalg.norm(slopes * weights, axis=2), axis=0)

        # A small set has no room for the usual comfort. Samples alone show a large one.
        known = np.nan_to_num(depths, nan=-np.inf)
        deepest, room = known.max(axis=0), np.full(len(outlines), np.inf)
        small = np.flatnonzero((known > 0).mean(axis=0) < _SMALL)
        deepest[small] = self._deepest(small, states[known[:, small].argmax(axis=0)])
        room[small] = np.where(deepest > terms["margin"], deepest - terms["margin"], np.inf)[small]

        outlines["robots"] = masks = terms["clauses"]["robots"][: len(outlines)]
        outlines["robot"] = np.log2(masks & -masks)
        is_position = np.array([np.isin(range(self.count), axes) for axes in self.positions])
        slope, scale = typical(is_position[outlines["robot"]]), typical(sides) / 3
        scale, travels = np.where(scale > 0, scale, sizes.mean(axis=0)), typical(self.changes)
        outlines["slope"], outlines["scale"] = (np.where(a > 0, a, 1.0) for a in (slope, scale))
        outlines["comfort"] = np.minimum(_COMFORT * outlines["scale"], room / 3)
        outlines["floor"] = np.minimum(_LEAST_FLOOR * travels, outlines["comfort"] / 4) + 1e-6
        nodes, stride = self.specification.program.nodes, terms["stride"]
        leaves, outlines["first"] = nodes[nodes["kind"] == table.LEAF], self.mission.steps
        np.minimum.at(outlines["first"], leaves["predicate"], leaves["first"] // stride)
        np.maximum.at(outlines["last"], leaves["predicate"], -(-leaves["last"] // stride))
        return outlines, deepest, room, slopes.max(axis=0), travels
