"""The first plan of an episode: ever more costly ways to find one, and why none was found."""

import functools
import math
from collections.abc import Iterator

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import disproof
from stlt_gym.errors import PlanError
from stlt_gym.mission import Mission
from stlt_gym.reach.outer import no_outer_sets
from stlt_gym.systems.dynamics import DOUBLE_INTEGRATOR
from stlt_gym.systems.motion import inputs_of

from .entry import CHECK, SEARCH, SIMULATE
from .fields import LOCK, Atlas
from .pilots import Pilots
from .planar import has_planar_law
from .polish import polish
from .records import BRISK, CALM, CAREFUL, TIGHT

_CANDIDATES = 4096
_ROLLOUTS = 60  # of the whole horizon, for one search
_MOST_STEPS = 10_000_000
_SHUFFLES = 40
_BOOSTS = (1.3, 1.7, 2.5, 4.0, 8.0)


class Planner:
    """Finds first witnesses for one mission. The result depends on the start alone."""

    def __init__(self, mission: Mission, semantics: str) -> None:
        self.mission, self.semantics = mission, semantics
        self.pilots = Pilots(Atlas(mission, semantics, has_planar_law(mission)), 1, _CANDIDATES)
        if self.pilots.atlas.planar and not mission.is_planar:
            # Fields over x and y are blind to regions over speed or heading. They often do anyway.
            self.pilots.start(0, mission.start.mean(axis=1))
            if not self._search(shuffles=_SHUFFLES // 4):
                self.pilots = Pilots(Atlas(mission, semantics, False), 1, _CANDIDATES)
        self._latest: tuple[bytes, tuple[Array, ...], PlanError | None] | None = None

    def plan(self, start: Array) -> tuple[tuple[Array, ...], PlanError | None]:
        """A pilot's arrays at time 0; with an error if they hold only the best attempt."""
        with LOCK:
            if self._latest is None or self._latest[0] != start.tobytes():
                error = self._plan(start)
                self._latest = start.tobytes(), self.pilots.save(0), error
            return self._latest[1:]

    def _plan(self, start: Array) -> PlanError | None:
        pilots, pilot = self.pilots, self.pilots.records[0]
        pilots.start(0, start)
        if self._search(shuffles=0):
            return None
        attempt, unmet = pilot["attempt"].copy(), pilots.atlas.program.formulas[pilot["unmet"]]
        proof = disproof(self.mission, self.semantics, start)
        if proof is None and (self._search(_SHUFFLES) or self._optimise(start, attempt)):
            return None
        pilot["plan"], pilot["has_reference"] = attempt, False
        where = f"{self.mission.name}, from {start.round(6).tolist()}"
        advice = "Pass best_effort=True to run without the promise."
        if proof is not None:
            return PlanError(f"{where}: the mission is proved impossible. {proof}. {advice}", True)
        return PlanError(
            f"{where}: no plan was found that meets {unmet} along with the rest. The mission is "
            f"unsolved, not proved impossible. Widen that part's window or its regions. {advice}"
        )

    def _search(self, shuffles: int, tables: tuple[Array, ...] | None = None) -> bool:
        """The calmest style that works; then, with shuffles, mixtures of them."""
        # Each new leg replays those before it, and a longer mission has more of them.
        pilot, steps = self.pilots.records[0], self.mission.steps
        budget = min(_ROLLOUTS * (steps + 100) * (1 + steps // 1000), _MOST_STEPS) // (
            1 + bool(shuffles) * steps // 1000
        )
        is_disturbed, found = bool(self.pilots.atlas.guides["cushion"][0]), False
        tries = [(style, 0) for style in (CALM, BRISK, CAREFUL, TIGHT)] if not shuffles else []
        tries += [(TIGHT, 1 + 7919 * index) for index in range(shuffles)]
        for cautious in (True, False) if is_disturbed else (False,):
            pilot["cautious"] = cautious
            found = found or any(
                self.pilots.succeeds(SEARCH, style, budget, seed, tables=tables)
                for style, seed in tries
            )
        pilot["cautious"] = is_disturbed
        return found

    def _optimise(self, start: Array, attempt: Array) -> bool:
        """Polish a near miss until tracking it passes the check."""
        pilots, pilot = self.pilots, self.pilots.records[0]
        for inputs in self._near_misses(start, attempt):
            pilots.start(0, start)
            pilot["cautious"], kept = False, None
            for reference in polish(self.mission, pilots.atlas.program, start, inputs):
                pilots.references[0], pilot["trial"]["tracks"] = reference, True
                if pilots.succeeds(CHECK):
                    pilot["has_reference"] = True
                    kept = pilots.save(0)
            if kept is not None:
                pilots.load(0, kept)
                pilot["cautious"] = pilots.atlas.guides["cushion"][0] > 0
                return True
        pilots.start(0, start)
        return False

    def _near_misses(self, start: Array, attempt: Array) -> Iterator[Array]:
        """Inputs to polish: plans for a stronger system, then the best attempt on the real one."""
        pilots, pilot, atlas = self.pilots, self.pilots.records[0], self.pilots.atlas

        def inputs_to_horizon(plan: Array, worlds: Array) -> Array:
            pilot["trial"] = plan
            pilots.succeeds(SIMULATE, tables=(worlds,))
            return inputs_of(worlds, pilots.actions[0, 1 - pilot["witness"]])

        found = 0
        for boost in _BOOSTS if atlas.planar else ():
            worlds = self.mission.worlds.copy()
            for side in ("low", "high"):
                worlds[f"input_{side}"] *= boost
                if self.mission.dynamics.kind == DOUBLE_INTEGRATOR:
                    worlds[side][0, 2:4] *= math.sqrt(boost)
                    worlds[f"view_{side}"][0, 2:4] *= math.sqrt(boost)
            pilots.start(0, start)
            if found < 2 and self._search(
                0, (worlds, atlas.guides, atlas.grid.records, no_outer_sets())
            ):
                found += 1
                yield inputs_to_horizon(pilot["plan"].copy(), worlds)
        if attempt["count"]:
            pilots.start(0, start)
            yield inputs_to_horizon(attempt, self.mission.worlds)


@functools.lru_cache(maxsize=4)
def planner_for(mission: Mission, semantics: str) -> Planner:
    """Shared, so that many environments of one mission make its fields once."""
    return Planner(mission, semantics)
