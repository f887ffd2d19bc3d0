"""The offline phase: the tree, its sets, and a table of barriers for each branch."""

import functools
from dataclasses import dataclass

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.errors import PlanError, StltError
from stlt_gym.logic import formula as stl
from stlt_gym.mission import Mission
from stlt_gym.reach.grid import GridRecord, why_no_grid
from stlt_gym.tree.live import Tree
from stlt_gym.tree.sets import Grown, Joined, StateSet, TreeSets
from stlt_gym.tree.structure import Fragment, SetNode, Structure
from stlt_gym.tree.timing import TimeCoding

from .barriers import BOUND, DISC, ON_GRID, SHAPE, Barrier


@dataclass
class Branch:
    barriers: Array  # of Barrier, with no times, margin or gain yet
    fragments: list[Fragment]  # of the first barriers; the rest are for the bounds
    tables: Array
    grids: Array


class Design:
    def __init__(self, tree: Structure, sets: TreeSets) -> None:
        self.mission, self.tree, self.sets = sets.mission, tree, sets
        self._branches: dict[int, Branch] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (self.mission,)

    def coding(self) -> TimeCoding:
        return TimeCoding(self.tree, self.mission.dt, self.mission.horizon)

    def choose_branch(self, state: Array, wanted: int | None) -> int:
        """The wanted branch, or the one whose set holds the start most deeply."""
        tops = self.tree.branches
        if wanted is not None and wanted not in range(len(tops)):
            listed = "; ".join(f"{index}: {top.formula}" for index, top in enumerate(tops[:8]))
            raise StltError(f"There is no branch {wanted!r}. The branches are {listed}.")
        choices = range(len(tops)) if wanted is None else [wanted]
        depths = {index: self._depth(tops[index], state) for index in choices}
        best = max(depths, key=depths.__getitem__)
        if depths[best] < 0:
            top = tops[best]
            parts = top.child.children if top.child and top.child.symbol == "&" else [top]
            worst = min(parts, key=lambda part: self._depth(part, state))
            where = "root set" if wanted is None else f"set of branch {wanted}"
            raise PlanError(
                f"The start {state.round(6).tolist()} is outside the tree's {where}: the "
                f"paper's method cannot meet {worst.formula} from there. Start nearer, widen the "
                'windows or the inputs, or use method="certified", which asks only for the formula '
                "itself."
            )
        return best

    def _depth(self, node: SetNode, state: Array) -> float:
        return float(self.sets.depth(self.sets.of(node), state[None])[0])

    def branch(self, index: int) -> Branch:
        if index not in self._branches:
            self._branches[index] = self._build(self.tree.branches[index])
        return self._branches[index]

    def _build(self, top: SetNode) -> Branch:
        sets, coding = self.sets, self.coding()
        fragments = self.tree.fragments(top)
        rules = [f.node for f in fragments if coding.start[f.node][1] == 0 and _avoids(f.node)]
        rows, owners = [], []
        tables: list[Array] = []
        for fragment in fragments:
            node, latest = fragment.node, coding.start[fragment.node][1]
            # A set that is due from the start never shrinks, so its parts can stand alone.
            static = latest == 0 and sets.can_stand
            for part in _parts(sets.of(node)) if static else [sets.of(node)]:
                row = np.zeros((), Barrier.dtype)
                row["attracts"], row["guide"] = not _avoids(node) and latest > 0, -1
                if isinstance(part, Grown) and (
                    sets.can_grow(part) or (static and sets.shape(part))
                ):
                    self._closed_form(row, part)
                else:
                    lasting = [r for r in rules if coding.end(r) >= latest]
                    self._on_grid(row, part, latest, coding.duration[node], lasting, tables)
                rows.append(row)
                owners.append(fragment)
        rows += self._bounds()
        barriers = np.array(rows, Barrier.dtype)
        if tables:
            return Branch(barriers, owners, np.concatenate(tables), sets.solver.grid.records)
        return Branch(barriers, owners, np.zeros((0, 0), np.float32), np.zeros(1, GridRecord.dtype))

    def _bounds(self) -> list[Array]:
        """The paper has no bounds. Those on states that an input drives get a barrier each."""
        dynamics, rows = self.mission.model.dynamics, []
        for axis, (state, names) in enumerate(dynamics.signals.items()):
            is_driven = not names.isdisjoint(dynamics.inputs)
            for sign, bound in zip((1, -1), self.mission.model.bounds[axis], strict=True):
                if is_driven and np.isfinite(bound) and state not in dynamics.angles:
                    row = np.zeros((), Barrier.dtype)
                    row["kind"] = BOUND
                    row["predicate"] = axis
                    row["sign"] = sign
                    row["growth"] = -sign * bound
                    row["ends"] = np.inf
                    row["core"] = 0.01 * np.ptp(self.mission.model.workspace[axis])
                    rows.append(row)
        return rows

    def _closed_form(self, row: Array, part: Grown) -> None:
        mission, negated = self.mission, isinstance(part.literal, stl.Not)
        row["kind"] = SHAPE
        if (disc := self.sets.disc(part)) and self.sets.speed:
            row["kind"], (row["across"], row["up"]) = DISC, disc.axes
            (row["x"], row["y"]), row["radius"] = disc.center, disc.radius
        row["predicate"] = mission.task.predicates.index(stl.predicates_in(part.literal)[0])
        row["sign"] = -1 if negated else 1
        row["growth"] = part.growth
        row["speed"] = self.sets.speed
        row["core"] = mission.task.deepest(part.literal)

    def _on_grid(
        self,
        row: Array,
        part: StateSet,
        latest: float,
        duration: float,
        rules: list[SetNode],
        tables: list[Array],
    ) -> None:
        sets, solver = self.sets, self.sets.solver
        values = sets.on_grid(part)
        if duration > 0 and not sets.can_stand:  # with drift, only part of a set can be held
            values = -solver.minimal(-values, 0, duration)
        function = solver.value_function(values, latest)
        row["kind"], row["interval"], row["core"] = ON_GRID, solver.step, max(values.max(), 0)
        row["row"], row["rows"] = sum(map(len, tables)), len(function)
        tables.append(function)
        if row["attracts"]:
            allowed = [sets.on_grid(sets.of(rule)) for rule in rules]
            within = functools.reduce(np.minimum, allowed, solver.values_of(stl.Constant(True)))
            row["guide"] = sum(map(len, tables))
            tables.append(solver.feedback(values, within, care=2.0)[1:])


def _parts(states_in: StateSet) -> list[StateSet]:
    if isinstance(states_in, Joined) and not states_in.is_union:
        return list(states_in.parts)
    return [states_in]


def _avoids(node: SetNode) -> bool:
    return all(isinstance(n.formula, stl.Not) for n in node.below() if n.child is None)


_shared_design = functools.lru_cache(maxsize=4)(Design)


def design_for(tree: Tree) -> Design:
    """The design for an environment's tree, or a PlanError if the method does not cover it."""
    dynamics, obstacle = tree.mission.model.dynamics, why_no_grid(tree.mission)
    if tree.mission.model.is_estimated or tree.mission.model.actions.has_levels:
        obstacle = "it needs continuous inputs, with no `delay` and no `sensor_error`"
    if not obstacle and (offenders := dynamics.not_affine()):
        obstacle = (
            f"the rate of {offenders[0]}, {dynamics.equations[offenders[0]]}, is not affine in the "
            "inputs, as barrier conditions must be"
        )
    if obstacle:
        raise PlanError(
            f'method="paper" cannot fly {tree.mission.name}: {obstacle}. '
            'Use the default, method="certified".'
        )
    return _shared_design(tree.desired, tree.sets)


def _restore(mission: Mission) -> Design:
    return design_for(Tree(mission))
