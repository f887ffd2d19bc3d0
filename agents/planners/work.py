"""What each kind of work takes, in microseconds. The factors were fitted to timings."""

import numpy as np

from stlt_gym.logic.tape import MAP, POLYGON, SIN

from ..checker.clauses import Specification

CALL = 150.0  # of the Python around a kernel
_INSTRUCTION, _FUNCTION = 0.002, 0.02  # on the tape; the second is for a sine and its like
_MAP, _EDGE = 0.15, 0.006  # for the distance to a map's cells, and to each edge of a polygon
_FEW_EDGES = 8  # are within what a function takes
_NEAR = 12  # about the most obstacles and pairs that the broad phase leaves to be evaluated


class Work:
    """For one mission. Each figure is for one step, unless it is asked for a number of them."""

    def __init__(self, specification: Specification) -> None:
        world, terms = specification.worlds[0], specification.terms[0]

        def running(begin: int, end: int) -> float:
            slots, edges = world["tape"]["slots"], 0
            operations = slots["operation"][begin:end]
            for corner in slots["third"][begin:end][operations == POLYGON].tolist():
                while corner := slots["third"][corner]:
                    edges += 1
            functions, maps = int((operations >= SIN).sum()), int((operations == MAP).sum())
            return (
                _INSTRUCTION * len(operations)
                + _FUNCTION * functions
                + _MAP * maps
                + _EDGE * max(edges - _FEW_EDGES, 0)
            )

        robots, sets = world["robots"][: world["robot_count"]], world["predicates"][: world["sets"]]
        costs = np.array([0.01 + running(own["begin"], own["end"]) for own in sets])
        is_screened = sets["count"] > 0
        self.probe = 0.03 + costs.sum() / max(len(costs), 1)  # one clause at one point
        costs[is_screened] *= min(_NEAR / max(is_screened.sum(), 1), 1.0)
        self.clauses = costs.sum() + 2 * _INSTRUCTION * is_screened.sum()
        self.motion = sum(
            0.07 + step["repeats"] * running(step["begin"], step["end"]) for step in robots["step"]
        )
        self.sizes = robots["states"] + robots["inputs"]
        self.riccati = (0.03 * self.sizes + 0.0004 * self.sizes**3).sum()
        nodes, own = specification.program.nodes, terms["robots"][: len(robots)]
        self._rows = 2 * (nodes["last"] - nodes["first"] + 1)[~nodes["is_set"]].sum()
        self._sums = 2.5 * _INSTRUCTION * len(sets)
        self._path = 0.1 + (1.5 + own["is_inexact"].any()) * self.motion + 1.5 * self.clauses
        corners = 48 * (own["is_inexact"] & own["is_singular"]).any()
        self._tube = (0.6 + 0.05 * robots["states"] ** 2).sum() + (6 + corners) * self.motion

    def proof_step(self, is_robust: bool) -> float:
        return float(self._path + self._tube * is_robust)

    def proof(self, steps: int, is_robust: bool) -> float:
        return 20 + steps * self.proof_step(is_robust)

    def trial(self, steps: int) -> float:
        """Of an itinerary. It flies one robot again, and only from the stop that has changed."""
        share = min(1.5 / len(self.sizes), 1.0)
        step = 0.9 * share * (self.motion + self.clauses) + self._sums
        return float(5 + steps * step + 0.006 * self._rows)

    def iteration(self, steps: int) -> float:
        """Of iterative LQR."""
        return float(10 + steps * (0.3 + self.riccati + 7 * self.motion + 2 * self.clauses))
