"""What each of a mission's sets is for, as an episode goes on."""

import numpy as np

from ..logic import formula as stl
from ..logic.program import UNTIL, Program
from ..mission import Mission
from .plane import Plane
from .scene import Scene


class Roles:
    def __init__(self, mission: Mission, program: Program) -> None:
        self.mission, self.areas = mission, Plane(mission).areas()
        literals = {int(node): set(_literals(program.formulas[node])) for node in program.fragments}
        # The fragments that mention each area in its role.
        self._seekers = [
            {
                node
                for node, found in literals.items()
                if (~area.predicate if area.role == "keep out" else area.predicate) in found
            }
            for area in self.areas
        ]
        self._untils = set(np.flatnonzero(program.nodes["role"] == UNTIL).tolist())
        for nodes in self._seekers:  # only the innermost ones
            nodes -= {n for n in nodes for m in nodes if program.nodes["begin"][n] <= m < n}

    def now(self, scene: Scene) -> list[str]:
        """A goal is finished, and a door no longer matters, once its fragments are decided."""
        matter = {row.node for row in scene.rows if row.status in ("open", "waiting", "failed")}
        roles = []
        for area, nodes in zip(self.areas, self._seekers, strict=True):
            role, is_over = area.role, bool(nodes) and not nodes & matter
            is_passed = len(nodes) == 1 and area.predicate in scene.reached
            if role == "goal" and (is_over or is_passed):
                role = "finished" if self._was_entered(area.predicate, scene) else "unused"
            elif role == "keep out" and is_over and nodes <= self._untils:
                role = "unused"
            roles.append(role)
        return roles

    def _was_entered(self, predicate: stl.Predicate, scene: Scene) -> bool:
        task, times = self.mission.task, np.arange(len(scene.trail)) * self.mission.dt
        if scene.first_step or task.signals_of(predicate) & set(self.mission.input_names):
            return predicate in scene.reached  # the trail lacks its beginning, or the inputs
        depths = task.depth(predicate, scene.trail, times=times, parameters=scene.parameters)
        return bool((depths >= 0).any())


def _literals(formula: stl.Formula) -> list[stl.Formula]:
    """The predicates, each with its negation if it has one."""
    if isinstance(formula, stl.Not | stl.Predicate):
        return [formula]
    return [found for child in stl.children(formula) for found in _literals(child)]
