"""What the filters share: correcting an action, then checking what the system really received."""

import warnings
from typing import Any, NamedTuple, NoReturn

import gymnasium as gym
import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import ONLY
from stlt_gym.env.foreign import ForeignEnv
from stlt_gym.errors import StltError
from stlt_gym.logic.program import FALSE, OPEN, TRUE, VERDICTS
from stlt_gym.render.scene import Overlay

from .controller import controller_for, find_base
from .masks import action_masks

_VERDICTS = np.array(VERDICTS, dtype=object)


class Outcome(NamedTuple):
    """What a step inside the filter really did, with a row for each episode."""

    steps: int
    moved: Array  # the episodes that it was for
    actions: Array
    verdicts: Array
    was_reset: Array  # since, so that the rest is from before that


class Guard:
    """A filter's controller, and its watch on the wrappers between it and the system."""

    def __init__(self, env: Any, method: str, penalty: float, options: dict[str, Any]) -> None:
        if not 0 <= penalty < np.inf:
            raise StltError(f"correction_penalty must be 0 or more, not {penalty!r}.")
        self.base, wrappers = find_base(env)
        for wrapper in wrappers:
            if isinstance(wrapper, gym.ActionWrapper | gym.vector.VectorActionWrapper):
                raise StltError(
                    f"{type(wrapper).__name__} would change actions after they are checked. "
                    "Put it outside the filter."
                )
        self.controller, self.penalty = controller_for(env, method, options, True), penalty
        self.actions, self.decision = self.base.mission.model.actions, self.controller.decision
        self.is_team = len(self.base.mission.model.own_robots) > 1
        self._names = ", ".join(type(wrapper).__name__ for wrapper in wrappers)

    def refuse(self, deed: str) -> NoReturn:
        raise StltError(
            f"A wrapper inside the filter {deed}, so nothing can be certified. Put that wrapper "
            f"outside the filter. Those inside are: {self._names}."
        )

    def audit(
        self,
        real: Outcome,
        terminated: Any,
        truncated: Any,
        infos: list[tuple[dict[str, Any], Any]],
    ) -> None:
        """Compare a step with what was checked, and with what is told of it; and take it in.

        Each of the `infos` has a mask of the episodes that it speaks of.
        """
        controller, (steps, moved, actions, verdicts, was_reset) = self.controller, real
        if np.count_nonzero(moved & was_reset & ~(terminated | truncated)):
            self.refuse("reset an episode that had not ended")
        if steps != 1:
            self.refuse(f"made {steps} steps for one checked action")
        if np.count_nonzero(actions != self.decision.actions):
            self.refuse("changed an action after it was checked")
        if np.count_nonzero(terminated != (moved & (verdicts != OPEN))):
            self.refuse("changed `terminated`, which the mission alone decides")
        for told, mask in infos:
            for key, truth in (("verdict", _VERDICTS[verdicts]), ("is_success", verdicts == TRUE)):
                if key in told and np.count_nonzero(wrong := mask & (told[key] != truth)):
                    is_of_next = was_reset & (key == "verdict" and told[key] == "pending")
                    if (wrong & told.get("_" + key, True) & ~is_of_next).any():
                        self.refuse("brought a verdict of its own")
        controller.observe((moved & ~was_reset).nonzero()[0])
        is_cut = truncated & (verdicts == OPEN) & (not controller.mission.task.is_endless)
        if np.count_nonzero(is_lost := is_cut | (moved & was_reset & (verdicts == FALSE))):
            controller.cut(is_lost.nonzero()[0])
            if controller.has_time and is_cut.any():  # or else it has warned already
                warnings.warn(
                    f"{controller.mission.name}: an episode was truncated inside the filter before "
                    "the mission's horizon, so it is not certified.",
                    stacklevel=4,
                )

    def columns(self) -> dict[str, Array]:
        """The filter's keys of `info` that hold a number or a flag for each episode."""
        decision, controller = self.decision, self.controller
        columns = {"certified": decision.certified, "safe": decision.safe}
        columns["correction"] = decision.corrections
        if controller.has_barriers:
            columns["barrier"] = decision.barriers
        return columns | controller.filter.extra_info()


class EpisodeGuard(Guard):
    """For one episode at a time. Call `screen` before each inner step, and `take_in` after it."""

    def __init__(self, env: Any, method: str, penalty: float, options: dict[str, Any]) -> None:
        super().__init__(env, method, penalty, options)
        mission, self.base.overlay = self.base.mission, self._overlay
        self._resets = -1  # the base's count, when the controller last began
        self._step = 0  # steps made before the one in hand
        self._has_ended = True  # as the caller was told, so that an autoreset may follow
        self._interventions = np.zeros((mission.steps, len(mission.model.own_robots)), bool)

    def begin(self) -> None:
        """Prepare for the episode that is running, whatever steps it has made."""
        if not self.base.running:
            self.refuse("ended the episode within `reset`")
        self.controller.begin_new()
        self._resets, self._has_ended = self.base.resets, False
        self._interventions[:] = False

    def action_masks(self) -> Array:
        self.base.require_running()
        if self._resets != self.base.resets:
            self.begin()
        return action_masks(self.controller, 0)

    def screen(self, action: Any) -> Any:
        """The action to apply."""
        controller, base = self.controller, self.base
        if not base.running:  # the inner step either resets, or raises ResetNeeded
            self._resets, self._step, self._has_ended = base.resets, base.steps_made, True
            return self.actions.encode(np.zeros_like(self.decision.actions[0]))
        if self._resets != base.resets:  # it was reset from within, or `reset` raised
            self.begin()
        proposed = controller.proposed
        is_plain = type(action) is np.ndarray and action.dtype.kind == "f"
        if is_plain and action.shape == proposed.shape[1:] and not self.actions.has_levels:
            proposed[0] = action
        else:
            self.actions.read(action, proposed)
        controller.decide(ONLY)
        self._step = step = base.steps_made
        if self.decision.corrections.item():
            self._interventions[min(step, len(self._interventions) - 1)] = (
                controller.changed(0) if self.is_team else True
            )
        elif step >= len(self._interventions):  # with no end, the last row is the latest step's
            self._interventions[-1] = False
        return self.actions.encode(self.decision.actions[0])

    def take_in(self, terminated: Any, truncated: Any, infos: list[dict[str, Any]]) -> None:
        """Check the inner step. Call `report` next, and then `follow_reset`.

        A team has an info for each robot, and an array of each ending.
        """
        base, info = self.base, infos[0]
        if (  # the usual step, in the fewest operations
            base.steps_made == self._step + 1
            and base.resets == self._resets
            and base.running
            and terminated is truncated is False
            and not info.get("is_success")
            and info.get("verdict", "pending") == "pending"
            and base.episodes.actions.tolist() == self.decision.actions.tolist()
        ):
            self.controller.observe(ONLY)
            return
        was_reset = base.resets != self._resets
        steps, verdict, action = base.before_reset if was_reset else base.standing()
        is_unmoved = steps == self._step or base.resets > self._resets + 1
        if was_reset and self._has_ended and is_unmoved:
            self.begin()  # an autoreset in the step after the end
            return
        rows = np.ones(1, bool), np.array(action), np.array([verdict]), np.array([was_reset])
        told = [(info.get("final_info", info), True) for info in infos]
        self.audit(
            Outcome(steps - self._step, *rows), np.array(terminated, bool), np.any(truncated), told
        )
        self._has_ended = bool(np.any(terminated) or np.any(truncated))
        is_cut_short = isinstance(base, ForeignEnv) and base.was_cut_short
        if is_cut_short and (base.on_termination == "fail" or self.controller.filter.margin):
            self.controller.cut(ONLY)

    def report(self, info: dict[str, Any]) -> dict[str, Any]:
        """Add the filter's keys."""
        info["filter_intervened"] = self.decision.corrections.item() > 0
        info["filter_action"] = self.actions.encode(self.decision.actions[0])
        for key, values in self.columns().items():
            info[key] = values.item()
        if (breach := self.controller.breach(0)) is not None:
            info["breach"] = breach
        if self.is_team:
            info["filter_changed"] = self.controller.changed_names(0)
        return info

    def follow_reset(self, info: dict[str, Any]) -> None:
        """After an ending: if that same step began an episode, prepare for it."""
        if self.base.resets != self._resets:
            has_own_info = "final_info" in info  # and so `info` speaks of the new episode
            if has_own_info:
                self.report(info["final_info"])
            self.begin()
            if has_own_info:
                self.report(info)

    def _overlay(self) -> Overlay:
        if self._resets != self.base.resets:
            return Overlay()
        overlay = self.controller.filter.overlay(0)
        overlay.interventions = self._interventions[: self.base.steps_made]
        overlay.proposed = self.controller.proposed[0] if self.base.steps_made else None
        return overlay
