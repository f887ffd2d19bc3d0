"""A tree of sampled inputs, grown over the state and the formula's progress together.

It needs only to step the model. The tree grows a layer at a time, since missions have deadlines.
Like SST (Li, Littlefield and Bekris, 2016), it stays sparse by keeping the best node of each cell,
and it keeps those nearest to random states so that it spreads. Like iDb-A* (Ortiz-Haro and others,
2023), it may miss a small set by a bounded gap, which the optimiser then closes.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from stlt_gym.compiled import Array, bind
from stlt_gym.logic.verdict import JUMP

from ..layout import Layout
from ..request import Candidate, Request, simulate
from . import tuning
from .cost_to_go import CostToGo, new_cost_to_go
from .edges import DEAD, FINISHED, Conditions, Nodes, extend
from .progression import FIRST, NONE

_LAYER, _NODE = 900.0, 2.0  # microseconds of NumPy, for a layer and for each node in it
_USUAL = 0.75  # the quantile of a tube's width that a path leaves room for


def grow_tree(request: Request, attempt: int = 0) -> Candidate:
    """Later attempts are wider. If no path meets the formula, it gives the best that it had."""
    layout, rng = request.layout, np.random.default_rng(request.seed)
    guide, steps = layout.derive(new_cost_to_go, request.parameters), layout.mission.steps
    (states, actions), (width, hold) = request.new_path(), _size(layout, attempt)
    gap = tuning.GAPS[attempt % len(tuning.GAPS)]
    given, rest = _conditions(request, guide, gap, states, actions), actions[-1].copy()
    limits = 1 - np.quantile(request.spread[request.step :, layout.count :], _USUAL, axis=0)
    pending = np.full((width, (guide.operators["slot"] != NONE).sum(), 2), NONE)
    nodes = Nodes(
        np.tile(request.state, (width, 1)),
        np.tile(actions[request.step], (width, 1)),
        pending,
        np.full(width, NONE),
        np.zeros(width),
    )
    advance = bind(extend, request.worlds, guide, given, later=(nodes, 0, 0))
    advance(nodes, -1, request.first)

    now, work, layers = request.first, 0.0, []
    while now < steps and FINISHED < nodes.scores.min() < DEAD and work < request.budget:
        parents = np.resize(_select(layout, nodes, width, rng), width * tuning.CHILDREN)
        children, later = Nodes(*(array[parents] for array in nodes)), min(now + hold, steps)
        children.actions[:] = _sample(layout, children.actions, rest, rng).clip(-limits, limits)
        if not request.style.is_robust:
            layout.model.actions.round(children.actions)
        advance(children, now, later)
        work += _layer_work(layout, width, hold)
        if children.scores.min() == DEAD:
            break
        layers.append((slice(now, later), parents, children.actions))
        nodes, now = children, later

    node = nodes.scores.argmin()
    for span, parents, held in reversed(layers):
        actions[span], node = held[node], parents[node]
    simulate(request.worlds, states, actions, request.first, now)
    states[now:] = np.nan_to_num(states[now])
    is_finished = bool(nodes.scores.min() == FINISHED)
    path = request.read_obligations(states, actions)
    return replace(path, is_promising=is_finished and not gap, has_gaps=now < steps, work=work)


def estimate_work(request: Request, attempt: int) -> float:
    width, hold = _size(request.layout, attempt)
    layers = math.ceil((request.layout.mission.steps - request.step) / hold)
    return layers * _layer_work(request.layout, width, hold)


def _layer_work(layout: Layout, width: int, hold: int) -> float:
    step = 0.1 + layout.work.motion + layout.work.clauses
    return _LAYER + width * tuning.CHILDREN * (_NODE + (hold + 1) * step)


def _size(layout: Layout, attempt: int) -> tuple[int, int]:
    """The nodes that are kept in a layer, and the steps in an edge."""
    width = min(tuning.FIRST_WIDTH * tuning.GROWTH ** min(attempt, 100), tuning.WIDEST)
    quickest = (layout.changes / layout.sides[: layout.count]).max() + 1e-12
    hold = min(tuning.EDGE_CHANGE / quickest, layout.mission.steps / tuning.FEWEST_LAYERS)
    return int(width), max(round(hold * tuning.EDGE_FACTORS[attempt % len(tuning.EDGE_FACTORS)]), 1)


def _conditions(
    request: Request, guide: CostToGo, gap: float, states: Array, actions: Array
) -> Conditions:
    layout, ledger, operators = request.layout, request.new_ledger(), guide.operators
    scales, samples = layout.outlines["scale"], np.arange(request.step + 1)[:, None]
    is_known = (operators["first"] <= samples) & (samples <= operators["last"])
    rows = ledger.nodes["offset"][operators["node"]] + layout.terms["stride"] * samples
    known = is_known & (request.past[rows * is_known, JUMP] > 0)
    widening = np.maximum(gap * scales - layout.deepest.clip(min=0), 0.0)
    tube = np.quantile(request.spread[request.step :, : layout.count], _USUAL, axis=0)
    widths = np.linalg.norm(layout.reads[:, : layout.count] * tube, axis=1)
    floors = layout.outlines["floor"] + layout.outlines["slope"] * widths
    levels = layout.terms["margin"] - widening
    return Conditions(known, levels, floors, ledger.dice, states.copy(), actions.copy())


def _sample(layout: Layout, held: Array, rest: Array, rng: np.random.Generator) -> Array:
    """Near the action that was held, near rest, or anywhere. In a team, a few robots change."""
    noise = tuning.SMALLEST_NOISE ** rng.random((len(held), 1)) * rng.normal(size=held.shape)
    anywhere = np.sin(rng.uniform(-math.pi, math.pi, held.shape))  # more often near the limits
    kind = rng.integers(5, size=(len(held), 1))
    drawn = np.where(kind < 2, held + noise, np.where(kind == 2, rest + noise / 2, anywhere))
    robots = len(layout.positions)
    changes = rng.random((len(held), robots)) < 1.5 / robots
    owners = layout.scales["columns"]["robot"][0, layout.count : len(layout.sides)]
    return np.where(changes[:, owners], drawn, held)


def _select(layout: Layout, nodes: Nodes, width: int, rng: np.random.Generator) -> Array:
    """The nodes to extend, best first. Those with the same things pending and one aim compete."""
    order = np.argsort(nodes.scores)[: np.count_nonzero(nodes.scores < DEAD)]
    is_pending = nodes.pending[order, :, FIRST] != NONE
    stages = is_pending @ rng.integers(1 << 62, size=is_pending.shape[1])
    kinds = stages + nodes.aims[order]
    _, leaders, groups = np.unique(kinds, return_index=True, return_inverse=True)
    ranks = np.argsort(np.argsort(leaders))[groups]  # of each node's group
    points = _normalise(layout, nodes.states[order])

    # At each resolution the best of each cell takes its turn; those of better groups more often.
    by_group, turns = np.argsort(ranks, kind="stable"), np.full(len(order), math.inf)
    shifted = points[by_group] + rng.random(layout.count)
    weights = rng.integers(1 << 62, size=layout.count)
    for resolution in tuning.RESOLUTIONS:
        cells = (shifted * resolution).astype(np.int64) @ weights + ranks[by_group]
        best = by_group[np.sort(np.unique(cells, return_index=True)[1])]
        places = np.arange(len(best)) - np.searchsorted(ranks[best], ranks[best])
        turns[best] = np.minimum(turns[best], (places + 1) * (ranks[best] + 1))

    count = min(int(tuning.EXPLORERS * width), tuning.MOST_EXPLORERS) // 2
    for rivals in (np.flatnonzero(stages == stages[0]), np.arange(len(order))):
        tree = KDTree(points[rivals], balanced_tree=False, compact_nodes=False)
        turns[rivals[tree.query(rng.random((count, layout.count)))[1]]] = 1
    kept = np.argsort(turns, kind="stable")[:width]
    return order[kept[turns[kept] < math.inf]]


def _normalise(layout: Layout, states: Array) -> Array:
    """As shares of the workspace."""
    offsets, angles = states - layout.model.workspace[:, 0], layout.model.angles
    offsets[:, angles] %= math.tau
    return (offsets / layout.sides[: layout.count]).clip(-1e6, 1e6)
