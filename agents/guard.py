"""What the filters share: correcting an action, then checking what the system really received."""

import warnings
from typing import Any, NoReturn

import gymnasium as gym
import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import ONLY
from stlt_gym.env.foreign import ForeignEnv
from stlt_gym.env.layers import check_time_limit
from stlt_gym.env.single import MissionEnv
from stlt_gym.errors import StltError
from stlt_gym.logic.program import OPEN, TRUE, VERDICTS
from stlt_gym.render.scene import Overlay

from .masks import action_masks
from .methods import controller_for, find_base

CHANGED_ACTION = "changed an action after it was checked"
UNANNOUNCED_RESET = "reset an episode that had not ended"
OWN_ENDING = "changed `terminated`, which the mission alone decides"
OWN_VERDICT = "brought a verdict of its own"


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
        self.controller, self.penalty = controller_for(self.base, method, options), penalty
        self.has_time = check_time_limit(env, self.base.mission)
        self.actions = self.base.mission.actions
        self.is_team = len(self.base.mission.robots) > 1
        self._names = ", ".join(type(wrapper).__name__ for wrapper in wrappers)

    def refuse(self, deed: str) -> NoReturn:
        self.controller.certified[:] = False
        self.controller.keeps_rules[:] = False
        raise StltError(
            f"A wrapper inside the filter {deed}, so nothing can be certified. Put that wrapper "
            f"outside the filter. Those inside are: {self._names}."
        )

    def refuse_steps(self, count: int) -> NoReturn:
        self.refuse(f"made {count} steps for one checked action")

    def note_truncation(self, which: Any) -> None:
        """These episodes were truncated with the mission pending."""
        if self.base.mission.is_endless:  # that is how such an episode ends
            return
        self.controller.certified[which] = False
        if self.has_time:  # or else it has warned already
            warnings.warn(
                f"{self.base.mission.name}: an episode was truncated inside the filter before the "
                "mission's horizon, so it is not certified.",
                stacklevel=4,
            )


class EpisodeGuard(Guard):
    """For one episode at a time. Call `screen` before each inner step, and `audit` after it."""

    base: MissionEnv

    def __init__(self, env: Any, method: str, penalty: float, options: dict[str, Any]) -> None:
        super().__init__(env, method, penalty, options)
        mission, self.base.overlay = self.base.mission, self._overlay
        self._resets = -1  # the base's count, when the controller last began
        self._step = 0  # steps made before the one in hand
        self._has_ended = True  # as the caller was told, so that an autoreset may follow
        self._interventions = np.zeros((mission.steps, len(mission.robots)), bool)
        self._has_extra_info = bool(self.controller.extra_info())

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
            return self.actions.encode(np.zeros_like(controller.applied[0]))
        if self._resets != base.resets:  # it was reset from within, or `reset` raised
            self.begin()
        proposed = controller.proposed
        is_plain = type(action) is np.ndarray and action.dtype.kind == "f"
        if is_plain and action.shape == proposed.shape[1:] and not self.actions.has_levels:
            proposed[0] = action
        else:
            self.actions.read(action, proposed)
        controller.correct(ONLY, False)
        self._step = step = base.steps_made
        if controller.intervened.item():
            self._interventions[min(step, len(self._interventions) - 1)] = (
                controller.changed(0) if self.is_team else True
            )
        elif step >= len(self._interventions):  # with no end, the last row is the latest step's
            self._interventions[-1] = False
        return self.actions.encode(controller.applied[0])

    def audit(self, terminated: bool, truncated: bool, info: dict[str, Any]) -> None:
        """Check the inner step and take it in. Call `report` next, and then `follow_reset`."""
        controller, base = self.controller, self.base
        if (  # the usual step, in the fewest operations
            base.steps_made == self._step + 1
            and base.resets == self._resets
            and base.running
            and not (terminated or truncated or info.get("is_success"))
            and info.get("verdict", "pending") == "pending"
            and base.episodes.actions.tolist() == controller.applied.tolist()
        ):
            controller.review(ONLY)
            return
        was_reset = base.resets != self._resets
        steps, verdict, action = base.before_reset if was_reset else base.standing()
        if (
            was_reset
            and self._has_ended
            and (steps == self._step or base.resets > self._resets + 1)
        ):
            self.begin()  # an autoreset in the step after the end
            return
        if was_reset and not (terminated or truncated):
            self.refuse(UNANNOUNCED_RESET)
        if steps != self._step + 1:
            self.refuse_steps(steps - self._step)
        if action != controller.applied.tolist():
            self.refuse(CHANGED_ACTION)
        if bool(terminated) != (verdict != OPEN):
            self.refuse(OWN_ENDING)
        last = info.get("final_info", info)
        told = (VERDICTS[verdict], "pending") if was_reset else (VERDICTS[verdict],)
        is_success = verdict == TRUE
        if (
            last.get("verdict", told[0]) not in told
            or last.get("is_success", is_success) != is_success
        ):
            self.refuse(OWN_VERDICT)
        self._has_ended = True
        if not was_reset:
            controller.review(ONLY)
        if verdict == OPEN:
            self.note_truncation(0)
        elif not is_success or (
            isinstance(base, ForeignEnv)
            and base.was_cut_short
            and (base.on_termination == "fail" or controller.margin)
        ):
            controller.certified[0] = False

    def report(self, info: dict[str, Any]) -> dict[str, Any]:
        """Add the filter's keys."""
        controller = self.controller
        info["filter_intervened"] = controller.intervened.item()
        info["filter_action"] = self.actions.encode(controller.applied[0])
        info["certified"] = self.has_time and controller.certified.item()
        info["safe"] = controller.certified.item() or controller.safe.item()
        info["correction"] = controller.lengths.item()
        if controller.barriers is not None:
            info["barrier"] = controller.barriers.item()
        if (breach := controller.breaches.item()) is not None:
            info["breach"] = breach
        if self.is_team:
            info["filter_changed"] = controller.changed_names(0)
        if self._has_extra_info:
            info |= {key: bool(values[0]) for key, values in controller.extra_info().items()}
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
        overlay = self.controller.overlay(0)
        if not self.has_time and self.controller.certified[0]:
            overlay.label = "not certified"
        overlay.interventions = self._interventions[: self.base.steps_made]
        overlay.proposed = self.controller.proposed[0] if self.base.steps_made else None
        return overlay
