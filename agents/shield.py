"""The safety filter for a control loop: states in, inputs out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stlt_gym.compiled import Array
from stlt_gym.env.taken import ForeignEpisodes
from stlt_gym.errors import StltError
from stlt_gym.logic.program import VERDICTS
from stlt_gym.mission import MissionSource
from stlt_gym.systems.actions import actions_of, write_numbers

from .controller import Controller
from .decision import Use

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
        # A reset is tried in the spare one, so that the episode before it outlasts a refusal.
        self._episodes = ForeignEpisodes(
            2, mission, semantics=semantics, end_when_lost=end_when_lost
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
        use = Use(is_filter=True, is_own_plant=False, outlasts=True)
        self._controller = Controller(self._episodes, "certified", options, use)
        self._decision, self._index = self._controller.decision, 0
        self._due = "reset"  # the call that comes next

    @property
    def certified(self) -> bool:
        """Whether the mission will be met, whatever is proposed from here on."""
        return bool(self._decision.certified[self._index])

    @property
    def safe(self) -> bool:
        """Whether the rules and the bounds will be kept, whatever is proposed from here on."""
        return bool(self._decision.safe[self._index])

    @property
    def intervened(self) -> bool:
        """Whether `filter` changed the latest proposal."""
        return self.correction > 0

    @property
    def correction(self) -> float:
        """The length of that change, with each input scaled to [-1, 1]."""
        return float(self._decision.corrections[self._index])

    @property
    def barrier(self) -> float:
        """The least slack that the witness has, from the latest step on."""
        return float(self._decision.barriers[self._index])

    @property
    def changed(self) -> tuple[str, ...]:
        """In a team, the robots whose proposals it changed."""
        return self._controller.changed_names(self._index)

    @property
    def breach(self) -> dict[str, Any] | None:
        """If the latest step broke the disturbance's bound: the `state`, and the `excess`."""
        return self._controller.breach(self._index)

    @property
    def reason(self) -> str | None:
        """Why the episode ended, once it has."""
        has_ended = self._episodes.records["verdict"][self._index]
        return self._episodes.reasons(np.array([self._index]))[0] if has_ended else None

    def reset(self, state: Any, parameters: Mapping[str, float] | None = None) -> None:
        """Plan from a state, or raise `PlanError`. Give each parameter that has a range."""
        self._episodes.restart(spare := 1 - self._index, state, parameters)
        self._controller.begin(spare)
        self._index, self._due = spare, "filter"

    def filter(self, proposed: Any = None) -> Array:
        """The inputs to apply, in the mission's units. None asks for the shield's own plan.

        After a verdict it goes on keeping the rules.
        """
        self._expect("filter")
        controller, actions, index = self._controller, self.mission.model.actions, self._index
        if proposed is not None:
            controller.proposed[index] = self._as_action(proposed)
            actions.round(controller.proposed)
        controller.decide(np.array([index]), follow=proposed is None)
        self._due = "observe"
        return actions.inputs(self._decision.actions[index])

    def observe(self, state: Any, inputs: Any = None) -> str:
        """Take in the state one step later. Returns "pending", "satisfied" or "violated".

        `inputs` are those that were really applied, if they may differ from what `filter` gave.
        """
        self._expect("observe")
        index, given = self._index, self._decision.actions[self._index]
        action = given if inputs is None else self._as_action(inputs)
        if inputs is not None and not np.abs(action).max() <= 1 + _ROUNDING:
            raise StltError(f"The applied inputs {inputs} are not within the mission's `inputs`.")
        is_obeyed = inputs is None or np.abs(action - given).max() <= _ROUNDING
        self._episodes.actions[index] = given if is_obeyed else action
        verdict, self._due = self._episodes.take(index, state, outlasts=True)[0], "filter"
        self._controller.observe(np.array([index]))
        return VERDICTS[verdict]

    def _as_action(self, inputs: Any) -> Array:
        names = self.mission.input_names
        try:
            write_numbers(inputs, values := np.zeros((1, len(names))))
        except StltError:
            raise StltError(
                f"Inputs are {len(names)} number(s) ({', '.join(names)}), not {inputs!r}."
            ) from None
        return actions_of(self.mission.model.inputs, values[0])

    def _expect(self, call: str) -> None:
        if call != self._due:
            why = {
                "reset": "No episode is running",
                "filter": "No inputs have been given out for this step",
                "observe": "This step's inputs have been given out",
            }
            raise StltError(f"{why[self._due]}. Call {self._due}() before {call}().")
