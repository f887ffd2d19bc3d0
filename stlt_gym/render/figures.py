"""Still figures, with matplotlib: regions under trajectories, the tree, and a judged trace."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from ..compiled import Array
from ..errors import StltError
from ..logic import formula as stl
from ..mission import Mission
from ..tree.structure import SetNode, Structure
from . import style
from .outlines import Look, Moment, Patch, Scenery
from .plane import Plane
from .style import as_fractions

# Users' names are drawn as they are written, never read as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", **PLAIN}
_FEW_NODES, _MOST_NODES = 40, 120  # past the first, a set of states is drawn without its parts


@functools.lru_cache(maxsize=1)  # a tree's picture draws them once for each node
def _sets_at_start(mission: Mission) -> tuple[Plane, list[tuple[Look, list[Patch]]]]:
    plane = Plane(mission)
    areas = plane.areas()
    moment = Moment(mission.start.mean(axis=1)[None], mission.model.parameters.mean(axis=1))
    looks = Scenery(plane, areas).looks([area.role for area in areas])
    return plane, [(look, look.outline.patches(moment)) for look in looks]


def draw_regions(axes: Any, mission: Mission, labels: bool = True) -> Plane:
    """Paint a mission's regions on matplotlib axes, as at the start with middling parameters."""
    plane, sets = _sets_at_start(mission)
    for look, patches in sets:
        colour = as_fractions(style.ROLE[look.role])
        for rings in patches:
            axes.add_patch(_patch(rings, look.role, *((0.16, 1) if labels else (0, 0.5))))
        if labels and patches:
            ring = patches[0][0].clip(*plane.spans.T)
            at = (ring.min(axis=0) + ring.max(axis=0)) / 2
            axes.text(*at, look.label[:30], color=colour, **_CENTRED)
    aspect = "equal" if plane.is_metric else "auto"
    axes.set(xlim=plane.spans[0], ylim=plane.spans[1], aspect=aspect)
    if labels:
        axes.set_xlabel(plane.labels[0], **PLAIN)
        axes.set_ylabel(plane.labels[1], **PLAIN)
    return plane


def draw_trail(axes: Any, plane: Plane, trail: Array, **line: Any) -> None:
    """Each robot's trajectory, broken where an angle wraps, with a ring at its start."""
    for robot in plane.tracks:
        points = plane.project(trail, 0, robot)
        broken = np.insert(points, plane.breaks(points), np.nan, axis=0)
        axes.plot(*broken.T, marker="o", markevery=[0], markerfacecolor="white", **line)


def tree_figure(
    mission: Mission, tree: Structure, depth: Callable[[SetNode, Array], Array] | None, start: Array
) -> Figure:
    """The tree, each set node drawn as its slice through the start. `depth` gives the sets.

    Without them, each node shows the regions that its subformula names.
    """
    is_large = len(tree.nodes) > _FEW_NODES

    def parts(node: SetNode) -> Sequence[SetNode]:
        is_whole = is_large and stl.is_propositional(node.formula)
        return node.child.children if node.child and not is_whole else ()

    leaves: list[SetNode] = []
    places: dict[SetNode, tuple[float, int]] = {}

    def place(node: SetNode, level: int) -> float:
        below = [place(child, level + 1) for child in parts(node)]
        leaves.extend([] if below else [node])
        places[node] = (float(np.mean(below)) if below else len(leaves) - 0.5, level)
        return places[node][0]

    place(tree.root, 0)
    if len(places) > _MOST_NODES:
        raise StltError(f"The tree has {len(places)} set nodes; a picture takes {_MOST_NODES}.")
    width, levels = max(len(leaves), 2), 1 + max(level for _, level in places.values())
    figure = Figure(figsize=(1.9 * width, 2.2 * levels))
    board = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(levels, 0))
    board.axis("off")
    grey = as_fractions(style.MUTED)
    for node, (x, level) in places.items():
        name = f"{node}" if parts(node) else f"{node}: {_clip(str(node.formula))}"
        board.text(x, level + 0.12, name, bbox={"fc": "white", "lw": 0, "pad": 1}, **_CENTRED)
        if parts(node):
            heights = [level + 0.7, level + 0.88, level + 1.0, level + 1.1]
            for child in parts(node):
                board.plot([x, x, places[child][0], places[child][0]], heights, color=grey, lw=1)
            box = {"boxstyle": "round,pad=0.3", "fc": "white", "ec": grey}
            board.text(x, level + 0.87, str(node.child), bbox=box, **_CENTRED)
        axes = board.inset_axes(
            (x - 0.4, level + 0.19, 0.8, 0.55), transform=board.transData, xticks=[], yticks=[]
        )
        plane = draw_regions(axes, mission, labels=False)
        if node is tree.root:
            axes.set_ylabel(f"{plane.labels[1]} against\n{plane.labels[0]}", color=grey, **PLAIN)
        if depth is not None and plane.is_of_states:
            across, up, states = plane.lattice(120, 120, start)
            values = np.nan_to_num(depth(node, states), nan=-1).clip(-1e6, 1e6).reshape(120, 120)
            axes.contourf(
                across, up, values, [0, 2e6], colors=[as_fractions(style.GREEN)], alpha=0.35
            )
        else:
            _fill_named(axes, mission, node)
        colours = style.robot_colours([robot.name for robot in mission.model.own_robots])
        for robot in plane.tracks:
            at = plane.project(start[None], 0, robot).T
            axes.plot(*at, "o", color=as_fractions(colours[robot]), markersize=3)
    return figure


def _clip(text: str) -> str:
    return text if len(text) <= 16 else text[:15] + "…"


def _fill_named(axes: Any, mission: Mission, node: SetNode) -> None:
    named = set(stl.predicates_in(node.formula))
    for look, patches in _sets_at_start(mission)[1]:
        if named & look.predicates:
            for rings in patches:
                axes.add_patch(_patch(rings, look.role, 0.4, 0))


def _patch(rings: Patch, role: str, opacity: float, line: float) -> PathPatch:
    path = Path.make_compound_path(*(Path([*ring, ring[0]], closed=True) for ring in rings))
    colour = as_fractions(style.ROLE[role])
    return PathPatch(path, facecolor=(*colour, opacity), edgecolor=colour, linewidth=line)


def trace_figure(
    times: Array,
    signals: Mapping[str, Array],
    margins: Mapping[str, Array],
    title: str,
    decided: float | None,
) -> Figure:
    """Signals above, and below them how far each predicate is from changing its truth."""
    figure = Figure(figsize=(9, 6), layout="constrained")
    panels = figure.subplots(2, sharex=True)
    labels = "signal", "predicate's value"
    for axes, series, label in zip(panels, (signals, margins), labels, strict=True):
        lines = [axes.plot(times, values)[0] for values in series.values()]
        legend = axes.legend(lines[:12], [name[:40] for name in series][:12], fontsize=8)
        for text in legend.get_texts():
            text.set(**PLAIN)
        axes.set_ylabel(label)
        if decided is not None:
            axes.axvline(decided, color=as_fractions(style.INK), linestyle=":")
    panels[1].axhline(0, color=as_fractions(style.MUTED), linewidth=0.8)
    panels[1].set_xlabel("time (s)")
    figure.suptitle(title[:110], fontsize=10, **PLAIN)
    return figure
