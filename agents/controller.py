"""A method's filter, connected to a batch of episodes: it reads them, and gives its decisions."""

import itertools
from typing import Any

import numpy as np

from stlt_gym import Mission
from stlt_gym.compiled import Array, bind, kernel
from stlt_gym.env.episodes import Episodes
from stlt_gym.env.foreign import ForeignEnv
from stlt_gym.env.layers import check_time_limit, layers_of
from stlt_gym.env.rewards import OBJECTIVES
from stlt_gym.errors import StltError, check_option

from .decision import NO_BREACH, SAME_ACTION, Estimate, Filter, Scene, Use, new_estimate

METHODS = ("certified", "paper")


class Controller:
    """`mission` may ask something else of the episodes' robots. `has_time` is false if a time limit
    will cut them short.
    """

    def __init__(
        self,
        episodes: Episodes,
        method: str,
        options: dict[str, Any],
        use: Use,
        has_time: bool = True,
        mission: Mission | None = None,
    ) -> None:
        check_option("method", method, METHODS)
        self.episodes, self.mission = episodes, mission or episodes.mission
        count, self._robots = len(episodes.records), self.mission.model.own_robots
        self.filter: Filter
        if method == "paper":
            from .paper.filter import PaperFilter

            self.filter = PaperFilter(episodes.tree, count, **options)
        else:
            from .certified.filter import CertifiedFilter

            self.filter = CertifiedFilter(self.mission, episodes.semantics, count, use, **options)
        self.decision, self.has_barriers = self.filter.decision, method != "paper"
        self.estimate, self.scene = new_estimate(self.mission, count)
        self.proposed, self.has_time = np.zeros(episodes.actions.shape), has_time
        self.serials = np.zeros(count, np.int64)  # of the episodes that it has begun
        self._sense: Any = None

    def begin_new(self) -> Array:
        """Begin the episodes that have been reset since the last call. Returns their mask."""
        fresh = self.episodes.records["serial"] != self.serials
        for index in fresh.nonzero()[0].tolist():
            self.begin(index)
        return fresh

    def begin(self, index: int) -> None:
        """Prepare for an episode, whatever steps it has made; or raise PlanError."""
        self.filter.forget(index)
        self.estimate.steps[index], self.estimate.is_cut[index] = -1, not self.has_time
        self.catch_up(index)
        self.sense(np.array([index]))
        self.filter.begin(self.estimate, self.scene, index)
        self.serials[index] = self.episodes.records["serial"][index]

    def catch_up(self, index: int) -> None:
        """Take in the samples that it has missed before the present, as far as they are kept."""
        present, chosen = self.episodes.records["step"][index], np.array([index])
        for step in range(self.estimate.steps[index] + 1, min(present, self.mission.steps)):
            self.sense(chosen, int(present - step))
            self.filter.observe(self.estimate, self.scene, chosen)

    def observe(self, chosen: Array) -> None:
        """Take in the step that these episodes have just made."""
        self.sense(chosen)
        self.filter.observe(self.estimate, self.scene, chosen)

    def decide(self, chosen: Array, follow: bool = False) -> None:
        """For what is `proposed`; or with `follow`, for no proposal."""
        self.sense(chosen)
        self.filter.decide(self.estimate, self.scene, None if follow else self.proposed, chosen)
        # The samples alone may satisfy the formula while the witness still owes something.
        self._holds[:] = self.decision.owes

    def allows(self, index: int, action: Array) -> bool:
        proposals = self.proposed.copy()
        proposals[index] = action
        self.sense(np.array([index]))
        return self.filter.allows(self.estimate, self.scene, proposals, index)

    def cut(self, chosen: Array) -> None:
        """These episodes end before the promise can be kept."""
        self.estimate.is_cut[chosen] = True
        self.filter.observe(self.estimate, self.scene, chosen)

    def sense(self, chosen: Array, ago: int = 0) -> None:
        """Bring the estimate and the scene up to these episodes, as they were some steps ago."""
        if self._sense is None:
            own, self._holds = self.episodes, self.episodes.records["hold"]
            rows = own.records, own.states, own.trails, own.noises, own.input_trails, own.queues
            self._sense = bind(
                _read, *rows, own.parameters, self.estimate, self.scene, later=(chosen, 0)
            )
        self._sense(chosen, ago)

    def breach(self, index: int) -> dict[str, Any] | None:
        if (axis := self.decision.breaches.item(index)) == NO_BREACH:
            return None
        excess = self.decision.excesses.item(index) / self.mission.dt
        return {"state": self.mission.state_names[axis], "excess": excess}

    def penalties(self, inputs: Any = slice(None)) -> Array:
        """The squared size of each latest correction, from 0 to 1. Not finite counts in full."""
        change = np.nan_to_num(np.abs(self.decision.actions - self.proposed.clip(-1, 1)), nan=2.0)
        return ((change[:, inputs] / 2) ** 2).mean(axis=1) * (self.decision.corrections > 0)

    def changed(self, index: int) -> Array:
        """For each robot, whether its latest action was changed."""
        is_kept = np.abs(self.decision.actions[index] - self.proposed[index]) <= SAME_ACTION
        is_kept |= not self.decision.corrections[index]
        return ~np.array([is_kept[[*robot.inputs]].all() for robot in self._robots])

    def changed_names(self, index: int) -> tuple[str, ...]:
        if not self.decision.corrections[index] or len(self._robots) == 1:
            return ()
        names = (robot.name for robot in self._robots)
        return tuple(itertools.compress(names, self.changed(index).tolist()))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sense": None, "_holds": None}


@kernel
def _read(
    records: Array,
    states: Array,
    trails: Array,
    noises: Array,
    input_trails: Array,
    queues: Array,
    parameters: Array,
    estimate: Estimate,
    scene: Scene,
    chosen: Array,
    ago: int,
) -> None:
    ours, last = estimate.states.shape[1], trails.shape[1] - 1
    for index in chosen:
        estimate.steps[index] = step = records[index].step - ago
        estimate.verdicts[index], row = 0 if ago else records[index].verdict, min(step, last)
        for axis in range(states.shape[1]):
            state = trails[index, row, axis] if ago else states[index, axis]
            if axis < ours:
                noise = noises[index, row, axis] if noises.shape[2] else 0.0
                estimate.samples[index, axis] = trails[index, row, axis] + noise
                estimate.states[index, axis] = state + noise
            else:
                scene.others[index, axis - ours] = state
        for place in range(estimate.inputs.shape[1]):
            for channel in range(input_trails.shape[2]):
                if place <= ago:
                    value = input_trails[index, min(step + place, last), channel]
                else:
                    value = queues[index, place - ago - 1, channel]
                estimate.inputs[index, place, channel] = value
        for at in range(parameters.shape[1]):
            scene.parameters[index, at] = parameters[index, at]


def find_base(env: Any) -> tuple[Any, list[Any]]:
    """The mission's environment in a stack, single or vector, and the wrappers around it."""
    layers = layers_of(env)
    for depth, layer in enumerate(layers):
        base = getattr(layer, "__dict__", {}).get("mission_env", layer)
        if isinstance(getattr(base, "__dict__", {}).get("episodes"), Episodes):
            return base, layers[:depth]
    raise StltError(
        f"{env} is not a mission's environment, so there is no model to plan with. Make one with "
        'gym.make("stlt_gym/Mission-v0", mission=...), gym.make_vec or stlt_gym.MissionWrapper.'
    )


def controller_for(env: Any, method: str, options: dict[str, Any], is_filter: bool) -> Controller:
    """For the mission's environment in a stack."""
    base = find_base(env)[0]
    is_timed = base.episodes.settings["objective"][0] == OBJECTIVES.index("time")
    use = Use(is_filter, not isinstance(base, ForeignEnv), hurries=bool(is_timed) and not is_filter)
    return Controller(base.episodes, method, options, use, check_time_limit(env, base.mission))
