"""The safety filter for a control loop: states in, inputs out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.episodes import ONLY
from stlt_gym.env.taken import ForeignEpisodes
from stlt_gym.errors import StltError
from stlt_gym.logic.program import FALSE, OPEN, VERDICTS
from stlt_gym.mission import MissionSource
from stlt_gym.systems.actions import write_numbers
from stlt_gym.systems.motion import actions_of

from .methods import make_controller

_ROUNDING = 1e-6  # of an action that has been through float32


class Shield:
    """Call `reset`, then `filter` and `observe` in turn, once every `dt` of the mission.

    A call that is refused changes nothing, so it can be made again.

    Args:
        mission: A path, a bundled mission's name, a dict or a `Mission`.
        margin: The least robustness to finish with.
        best_effort: With no plan, drive the best attempt, and do not raise `PlanError`.
        Q: The weights of a change in the inputs. By default each input's range counts alike.
        thorough: Work longer on a refused proposal before correcting it.
        audit: Prove the witness again from nothing at every step. It is slow.
        planning_time: The seconds of work, as estimated, after which there is no first plan.
        semantics, end_when_lost: As for `MissionEnv`.
    """

    def __init__(
        self,
        mission: MissionSource,
        *,
        margin: float = 0.0,
        best_effort: bool = False,
        Q: Any = None,
        thorough: bool = False,
        audit: bool = False,
        planning_time: float | None = None,
        semantics: str = "exact",
        end_when_lost: bool = True,
    ) -> None:
        self._episodes = ForeignEpisodes(
            1, mission, semantics=semantics, end_when_lost=end_when_lost
        )
        self.mission = self._episodes.mission
        options: dict[str, Any] = {
            "margin": margin,
            "best_effort": best_effort,
            "Q": Q,
            "thorough": thorough,
            "audit": audit,
            "planning_time": planning_time,
        }
        self._controller = make_controller(self._episodes, "certified", options)
        self._controller.is_own_plant, self._controller.outlasts = False, True
        self._due = "reset"  # the call that comes next

    @property
    def certified(self) -> bool:
        """Whether the mission will be met, whatever is proposed from here on."""
        return bool(self._controller.certified[0])

    @property
    def safe(self) -> bool:
        """Whether the rules and the bounds will be kept, whatever is proposed from here on."""
        if self._has_verdict:
            return bool(self._controller.keeps_rules[0]) and self.breach is None
        return bool(self._controller.safe[0])

    @property
    def _has_verdict(self) -> bool:
        record = self._episodes.records[0]
        return bool(record["verdict"] != OPEN and record["step"])

    @property
    def intervened(self) -> bool:
        """Whether `filter` changed the latest proposal."""
        return bool(self._controller.intervened[0])

    @property
    def correction(self) -> float:
        """The length of that change, with each input scaled to [-1, 1]."""
        return float(self._controller.lengths[0])

    @property
    def barrier(self) -> float:
        """The least slack that the witness has, from the latest step on."""
        barriers = self._controller.barriers
        return -np.inf if barriers is None else float(barriers[0])

    @property
    def changed(self) -> tuple[str, ...]:
        """In a team, the robots whose proposals it changed."""
        return self._controller.changed_names(0) if len(self.mission.robots) > 1 else ()

    @property
    def breach(self) -> dict[str, Any] | None:
        """If the latest step broke the disturbance's bound: the `state`, and the `excess`."""
        return self._controller.breaches[0]

    @property
    def reason(self) -> str | None:
        """Why the episode ended, once it has."""
        return self._episodes.reasons(ONLY)[0] if self._episodes.records["verdict"][0] else None

    def reset(self, state: Any, parameters: Mapping[str, float] | None = None) -> None:
        """Plan from a state, or raise `PlanError`. Give each parameter that has a range."""
        start, values = self._episodes.read_start(state, parameters)
        self._controller.rehearse(start, values)
        self._episodes.restart(0, start, values)
        self._controller.begin_new()
        self._due = "filter"

    def filter(self, proposed: Any = None) -> Array:
        """The inputs to apply, in the mission's units. None asks for the shield's own plan.

        After a verdict it goes on keeping the rules.
        """
        self._expect("filter")
        controller, actions = self._controller, self.mission.actions
        if proposed is not None:
            controller.proposed[0] = self._as_action(proposed)
            actions.round(controller.proposed)
        if self._has_verdict:
            controller.outlast(0, follow=proposed is None)
        else:
            controller.correct(ONLY, follow=proposed is None)
        self._due = "observe"
        return actions.inputs(controller.applied[0])

    def observe(self, state: Any, inputs: Any = None) -> str:
        """Take in the state one step later. Returns "pending", "satisfied" or "violated".

        `inputs` are those that were really applied, if they may differ from what `filter` gave.
        """
        self._expect("observe")
        controller, episodes = self._controller, self._episodes
        action = controller.applied[0] if inputs is None else self._as_action(inputs)
        if inputs is not None and not np.abs(action).max() <= 1 + _ROUNDING:
            raise StltError(f"The applied inputs {inputs} are not within the mission's `inputs`.")
        is_obeyed = inputs is None or np.abs(action - controller.applied[0]).max() <= _ROUNDING
        episodes.actions[0] = controller.applied[0] if is_obeyed else action
        had_verdict = self._has_verdict
        verdict, self._due = episodes.take(0, state, outlasts=True)[0], "filter"
        if had_verdict:
            controller.review_rules(0, is_obeyed)
        elif is_obeyed:
            controller.review(ONLY)
        else:
            controller.reread(0)
        if verdict != OPEN and not had_verdict and self.breach is None:
            controller.review_rules(0, is_obeyed)
        if verdict == FALSE:
            controller.certified[0] = False
        return VERDICTS[verdict]

    def _as_action(self, inputs: Any) -> Array:
        names = self.mission.input_names
        try:
            write_numbers(inputs, values := np.zeros((1, len(names))))
        except StltError:
            raise StltError(
                f"Inputs are {len(names)} number(s) ({', '.join(names)}), not {inputs!r}."
            ) from None
        return actions_of(self.mission.inputs, values[0])

    def _expect(self, call: str) -> None:
        if call != self._due:
            why = {
                "reset": "No episode is running",
                "filter": "No inputs have been given out for this step",
                "observe": "This step's inputs have been given out",
            }
            raise StltError(f"{why[self._due]}. Call {self._due}() before {call}().")
