"""A candidate as the checker sees it: with feedback gains, a claim, and the checker's answer."""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from stlt_gym.compiled import Array, bind, kernel
from stlt_gym.systems.linearisation import new_tangents
from stlt_gym.systems.motion import round_actions

from ..checker.proof import PROVED, check, feedback_action
from ..checker.steps import EVERYONE, advance_nominal
from ..checker.tube import Tube, new_tube
from ..checker.witness import Claim, Feedback, Witness, new_witnesses
from .request import Candidate, Request, Routes, Style
from .riccati import clear_rows, eliminate, row_width, substitute, take_policy
from .scales import linearise_motion
from .work import CALL

_AMPLE_ROOM, _LEAST_ROOM = 0.6, 0.1  # of an action's half range: with less, feedback spares it
_EMPHASIS, _AROUND = 4, 7  # the power of a room by which weight falls off; steps that share it
_MORE_ROOM = 1.05  # the tube around a nearby path may be a little wider


@dataclass(frozen=True)
class Plan:
    witness: Witness
    claim: Array
    style: Style
    routes: Routes | None
    failure: int  # PROVED, or else what `check` returned
    work: float  # microseconds that it took, as estimated

    @property
    def is_proved(self) -> bool:
        return self.failure == PROVED

    @property
    def end(self) -> int:
        return int(self.claim["end"][0])


class Examiner:
    """Asks the checker about the candidates for one request."""

    def __init__(self, request: Request) -> None:
        self._request, self._worlds = request, request.worlds
        self._monitors = np.array([request.past, request.past])

    @functools.cached_property
    def _tube(self) -> Tube:
        return new_tube(self._worlds)

    def draft(self, candidate: Candidate, style: Style) -> Plan:
        """A plan that has not been checked, and has no gains."""
        layout, claims = self._request.layout, np.zeros(1, Claim.dtype)
        witness = new_witnesses((), layout.mission.steps, self._worlds, layout.terms)
        witness.states[:], witness.actions[:] = candidate.states, candidate.actions
        witness.obligations[:] = candidate.obligations
        claims["step"] = self._request.step
        claims["end"] = candidate.end
        claims["spacing"] = style.spacing
        claims["is_robust"], claims["is_approximate"] = style.is_robust, style.is_approximate
        claims["reserve"][0, : layout.count] = style.reserve * layout.reserve_radii
        return Plan(witness, claims, style, candidate.routes, self._request.step, 0.0)

    def check(self, plan: Plan) -> Plan:
        """It fills in the plan's witness."""
        layout, is_robust = self._request.layout, plan.style.is_robust
        tables = self._worlds, layout.terms, layout.specification.program.nodes, self._monitors
        tube = self._tube if is_robust or layout.model.is_uncertain else None
        failure = bind(check, *tables, plan.claim, plan.witness, tube)()
        work = CALL + layout.work.proof(layout.mission.steps - self._request.step, is_robust)
        return replace(plan, failure=failure, work=plan.work + work)

    def add_gains(self, plan: Plan, weights: tuple[float, ...], rooms: Array | None = None) -> Plan:
        """Time-varying LQR about the plan's path, with a Style's weights and the path's rooms."""
        layout, step, path = self._request.layout, self._request.step, Feedback(*plan.witness[:3])
        size = int(layout.work.sizes.max())
        matrices = np.zeros((3, size, row_width(size)))
        space = matrices, new_tangents(self._worlds), np.zeros(len(layout.sides))
        table = np.tile(weights[:-1], (plan.end + 1, 1))
        if weights[-1] and rooms is not None:
            own = rooms[step : plan.end + 1]
            tightness = (own.min(axis=0) / own) ** _EMPHASIS
            table[step:, layout.placed] *= 1 + weights[-1] * maximum_filter1d(tightness, _AROUND, 0)
        bind(_fit_gains, self._worlds, path, table, step, plan.end, *space)()
        return replace(plan, work=plan.work + CALL + layout.work.iteration(plan.end - step) / 2)

    def track(self, plan: Plan) -> Candidate:
        """The path from the request's state, under a plan's feedback and within its room.

        With no tube, discrete actions are rounded, and the feedback makes up for that.
        """
        request, witness = self._request, plan.witness
        states, actions = request.new_path(Candidate(*witness[:2], witness.obligations, plan.end))
        rooms = 1 - witness.radii[:, len(request.state) :] * _MORE_ROOM
        policy, rounds = Feedback(*witness[:3]), not plan.style.is_robust
        bind(_track, self._worlds, policy, rooms, rounds, states, actions, request.first)()
        return Candidate(states, actions, witness.obligations, plan.end, routes=plan.routes)


@kernel
def _track(
    worlds: Array,
    policy: Feedback,
    rooms: Array,
    rounds: bool,
    states: Array,
    actions: Array,
    first: int,
) -> None:
    world = worlds[0]
    for step in range(first, len(states) - 1):
        feedback_action(world, policy, step, states[step], actions[step])
        for channel in range(world.inputs):
            room = rooms[step, channel]
            actions[step, channel] = min(max(actions[step, channel], -room), room)
        if rounds:
            round_actions(world, actions[step])
        advance_nominal(world, EVERYONE, states, actions, step)


@kernel
def _fit_gains(
    worlds: Array,
    path: Feedback,
    weights: Array,
    first: int,
    last: int,
    matrices: Array,
    tangents: Array,
    k: Array,
) -> None:
    world = worlds[0]
    V, F, product = matrices[0], matrices[1], matrices[2]
    for robot in world.robots[: world.robot_count]:
        n, size = robot.states, robot.states + robot.inputs
        clear_rows(V, 0, len(V))
        clear_rows(F, 0, len(F))
        for step in range(last - 1, first - 1, -1):
            state, action = path.states[step], path.actions[step]
            if step == last - 1 or not robot.is_linear:
                linearise_motion(world, robot, robot.step, state, action, step, tangents, F)
            for i in range(n):
                V[i, i] += weights[step + 1, robot.state_axes[i]]
            for i in range(robot.inputs):
                channel = robot.input_axes[i]
                room = min(max(1 - abs(action[channel]), _LEAST_ROOM), _AMPLE_ROOM)
                V[n + i, n + i] = weights[step, world.states + channel] * (_AMPLE_ROOM / room) ** 2
            substitute(V, F, product, size)
            eliminate(V, n, size)
            take_policy(robot, V, k, path.gains[step])
