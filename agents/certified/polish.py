"""Turning a near miss into a witness by optimisation, for missions too tight for legs.

Each round asks the robustness table which predicate must hold at which sample, and takes one
iterative-LQR step on the squared shortfalls. The choice of samples can drift between rounds.
"""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stlt_gym.compiled import Array, kernel
from stlt_gym.logic.program import CHAIN, LEAF, PAIR, TRUE, WINDOW, Program
from stlt_gym.logic.quantitative import robustness_table
from stlt_gym.mission import Mission
from stlt_gym.systems.motion import advance, new_vector
from stlt_gym.systems.world import depths_at

from .law import track

_ROUNDS = 200
_WORK = 80_000  # rounds times steps, at most
_NUDGE = 1e-6
_INPUT_SHARE = 0.95  # the rest of each input's range is left for feedback
_MARGIN = 0.035  # of a predicate's typical size
_SMOOTHING = 5e-5


def polish(mission: Mission, program: Program, start: Array, inputs: Array) -> Iterator[Array]:
    """Ever better references to track. The inputs may start outside their ranges."""
    problem = _Problem(mission, program)
    count = len(start)
    reference = np.hstack(
        [np.zeros((len(inputs), count)), inputs, np.zeros((len(inputs), count * inputs.shape[1]))]
    )
    states, inputs = _simulate(mission, start, reference)
    damping = 1e-2
    rounds = 10 * int(np.clip(_WORK // len(inputs), 20, _ROUNDS) // 10)
    for round_ in range(rounds):
        if not np.isfinite(states).all():
            return
        # Inputs are reined in gradually, so that the path is not torn away from its regions.
        problem.input_weight = min(2e-3 * 1.1 ** (round_ * _ROUNDS / rounds), 0.3)
        problem.assign(states)
        cost = problem.cost(states, inputs)
        steps, gains = problem.backward(states, inputs, damping)
        for share in (1.0, 0.5, 0.2, 0.05):
            reference = np.hstack(
                [states[:-1], inputs + share * steps, gains.reshape(len(gains), -1)]
            )
            new_states, new_inputs = _simulate(mission, start, reference)
            if problem.cost(new_states, new_inputs) < cost:
                states, inputs = new_states, new_inputs
                damping *= 0.6 if share == 1 else 1.5
                break
        else:
            damping *= 5
        damping = float(np.clip(damping, 1e-4, 1e2))
        if round_ % 10 == 9:
            gains = problem.backward(states, inputs, 1.0, tracking=True)[1].reshape(len(inputs), -1)
            yield np.hstack([states[:-1], inputs, gains])
            # Nothing in the cost resists inputs that flicker, so iron them out now and then.
            smooth = gaussian_filter1d(inputs, 1.5, axis=0, mode="nearest")
            states, inputs = _simulate(mission, start, np.hstack([states[:-1], smooth, gains]))


class _Problem:
    def __init__(self, mission: Mission, program: Program) -> None:
        self.mission, self.program, self.input_weight = mission, program, 0.0
        self.scales = mission.worlds[0]["predicates"]["scale"][: mission.watched]
        self.middle, self.half = mission.inputs.mean(axis=1), np.ptp(mission.inputs, axis=1) / 2
        self.widths = np.ptp(mission.workspace, axis=1)
        # By sign and predicate. A thin set cannot give the full margin.
        self.margins = np.array(
            [
                [
                    min(_MARGIN, max(mission.deepest(literal), 0) / scale / 2.5)
                    for literal, scale in zip(literals, self.scales, strict=False)
                ]
                for literals in (
                    mission.predicates,
                    [~predicate for predicate in mission.predicates],
                )
            ]
        )[:, None]
        self.needed = np.zeros((2, mission.steps + 1, mission.watched), bool)
        self.strides = np.zeros(self.needed.shape)
        self.is_shape = mission.worlds[0]["predicates"]["axes"][: mission.watched] > 0

    def depths(self, states: Array) -> Array:
        return np.nan_to_num(
            depths_at(self.mission.worlds, states, self.mission.watched) / self.scales
        )

    def assign(self, states: Array) -> None:
        """Walk down the formula, following at each choice the operand that is most nearly true."""
        nodes, depths = self.program.nodes, self.depths(states).repeat(2, axis=0)
        table = robustness_table(self.program, (depths[:-1] + depths[1:]) / 2)
        asked = np.zeros(self.program.rows, bool)
        asked[nodes["offset"][-1]] = True
        self.needed[:] = False
        # A set to avoid must be cleared by half a step, or the time between samples is in doubt.
        lengths = np.linalg.norm(np.gradient(states[:, self.mission.plane], axis=0), axis=1)
        self.strides[1] = 0.6 * lengths[:, None] * self.is_shape / self.scales
        for node in nodes[::-1]:
            own, left, right = (
                node["offset"],
                nodes["offset"][node["left"]],
                nodes["offset"][node["right"]],
            )
            instants = node["first"] + np.flatnonzero(
                asked[own + node["first"] : own + node["last"] + 1]
            )
            exists = node["decisive"] == TRUE
            if node["kind"] == LEAF:
                self.needed[
                    int(node["sign"] < 0),
                    np.r_[instants // 2, (instants + 1) // 2],
                    node["predicate"],
                ] = True
            elif node["kind"] == PAIR:
                takes_left = table[left + instants] >= table[right + instants]
                asked[left + (instants[takes_left] if exists else instants)] = True
                asked[right + (instants[~takes_left] if exists else instants)] = True
            elif node["kind"] == WINDOW:
                for instant in instants:
                    low, high = (
                        left + instant + node["low"],
                        left + min(instant + node["high"], nodes["last"][node["left"]]) + 1,
                    )
                    if low < high:
                        asked[low + table[low:high].argmax() if exists else slice(low, high)] = True
            elif node["kind"] == CHAIN and len(instants):
                for instant in range(instants[0], node["last"] + 1):
                    if asked[own + instant]:
                        stop = right if exists else left  # the operand that ends the chain
                        ends = (
                            instant == node["last"]
                            or table[stop + instant] >= table[own + instant + exists]
                        )
                        asked[left + instant] |= exists or ends
                        asked[right + instant] |= exists == ends
                        asked[own + instant + 1] |= not ends

    def shortfalls(self, states: Array) -> Array:
        """By sample: how far each needed predicate, and each bound, lacks its margin."""
        depths = self.depths(states)
        # A single visit must not be outvoted by the many samples of a wall.
        weights = 1 + 4 / np.sqrt(np.maximum(self.needed.sum(axis=1, keepdims=True), 1))
        lacks = (
            np.maximum(np.maximum(self.margins, self.strides) - np.array([depths, -depths]), 0)
            * self.needed
            * weights
        )
        low, high = self.mission.bounds.T
        beyond = np.maximum(np.maximum(low - states, states - high) / self.widths + 0.008, 0)
        beyond[:, self.mission.worlds[0]["periodic"][: len(low)] > 0] = 0
        return np.hstack([*lacks, 2 * beyond])

    def excess(self, inputs: Array) -> tuple[Array, Array]:
        actions = (inputs - self.middle) / self.half
        return actions, actions - actions.clip(-_INPUT_SHARE, _INPUT_SHARE)

    def cost(self, states: Array, inputs: Array) -> float:
        actions, excess = self.excess(inputs)
        effort = self.input_weight * (excess**2).sum() + _SMOOTHING * (actions**2).sum()
        return float((self.shortfalls(states) ** 2).sum() + effort)

    def backward(
        self, states: Array, inputs: Array, damping: float, tracking: bool = False
    ) -> tuple[Array, Array]:
        """The Gauss-Newton change of each input, and its feedback gains."""
        count = states.shape[1]
        residuals = self.shortfalls(states)
        slopes = (
            np.stack(
                [self.shortfalls(states + _NUDGE * unit) - residuals for unit in np.eye(count)],
                axis=2,
            )
            / _NUDGE
        )
        pulls, bends = (
            np.einsum("kr,krs->ks", residuals, slopes),
            np.einsum("krs,krt->kst", slopes, slopes),
        )
        actions, excess = self.excess(inputs)
        input_pulls = (self.input_weight * excess + _SMOOTHING * actions) / self.half
        input_bends = (
            self.input_weight * (excess != 0) + _SMOOTHING + damping * 1e-2
        ) / self.half**2
        if tracking:
            bends[:], input_bends[:] = np.diag(1 / self.widths**2), 2e-3 / self.half**2
        jacobians = np.empty((len(inputs), count, count + inputs.shape[1]))
        _linearise(self.mission.worlds, states, inputs, jacobians)
        steps, gains = np.empty(inputs.shape), np.empty((*inputs.shape, count))
        slope, curvature = pulls[-1], bends[-1]
        for step in range(len(inputs) - 1, -1, -1):
            both = jacobians[step]
            first, second = slope @ both, both.T @ curvature @ both
            inverse = np.linalg.inv(second[count:, count:] + np.diag(input_bends[step]))
            steps[step] = -inverse @ (first[count:] + input_pulls[step])
            gains[step] = -inverse @ second[count:, :count]
            slope = pulls[step] + first[:count] + second[:count, count:] @ steps[step]
            curvature = bends[step] + second[:count, :count] + second[:count, count:] @ gains[step]
            curvature = (curvature + curvature.T) / 2
        return steps, gains


def _simulate(mission: Mission, start: Array, reference: Array) -> tuple[Array, Array]:
    states, inputs = (
        np.tile(start, (len(reference) + 1, 1)),
        np.empty((len(reference), len(mission.inputs))),
    )
    _follow(mission.worlds, reference, states, inputs)
    return states, inputs


@kernel
def _follow(worlds: Array, reference: Array, states: Array, inputs: Array) -> None:
    for step in range(len(reference)):
        track(worlds[0], reference[step], states[step], inputs[step])
        advance(worlds[0], states[step], inputs[step], worlds[0].dt, states[step + 1])


@kernel
def _linearise(worlds: Array, states: Array, inputs: Array, jacobians: Array) -> None:
    """Each step's derivative by the state, then by the inputs."""
    world, point, after = worlds[0], new_vector(), new_vector()
    for step in range(len(inputs)):
        for column in range(world.states + world.inputs):
            for at in range(world.states + world.inputs):
                point[at] = (
                    states[step, at] if at < world.states else inputs[step, at - world.states]
                )
            point[column] += _NUDGE
            advance(world, point, point[world.states :], world.dt, after)
            for axis in range(world.states):
                jacobians[step, axis, column] = (after[axis] - states[step + 1, axis]) / _NUDGE
