"""Still figures, with matplotlib: regions under trajectories, the tree, and a judged trace."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..compiled import Array
from ..mission import Mission
from ..tree.structure import SetNode, Structure
from . import style
from .plane import Plane
from .style import as_fractions

# Users' names are drawn as they are written, never read as mathematics.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
MOST_NODES = 80


def draw_regions(axes: Any, mission: Mission, labels: bool = True) -> Plane:
    """Paint a mission's regions on matplotlib axes."""
    plane = Plane(mission)
    for area in plane.areas():
        across, up, depths = plane.depths(area.predicate, 160, 160)
        if depths.min() < 0 < depths.max():
            colour = as_fractions(style.ROLE[area.role])
            axes.contour(across, up, depths, [0], colors=[colour], linewidths=1 if labels else 0.5)
            if labels:
                axes.contourf(across, up, depths, [0, math.inf], colors=[colour], alpha=0.16)
                rows, columns = np.nonzero(depths >= 0.9 * depths.max())
                at = across[columns].mean(), up[rows].mean()
                axes.text(
                    *at, str(area.predicate)[:30], color=colour, ha="center", va="center", **PLAIN
                )
    axes.set(
        xlim=plane.spans[0], ylim=plane.spans[1], aspect="equal" if plane.is_metric else "auto"
    )
    if labels:
        axes.set_xlabel(plane.labels[0], **PLAIN)
        axes.set_ylabel(plane.labels[1], **PLAIN)
    return plane


def draw_trail(axes: Any, plane: Plane, trail: Array, **line: Any) -> None:
    """A trajectory, broken where an angle wraps, with a ring at its start."""
    points = plane.project(trail)
    jumps = (np.abs(np.diff(points, axis=0)) > math.pi)[:, plane.wraps].any(axis=1)
    broken = np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=0)
    axes.plot(*broken.T, marker="o", markevery=[0], markerfacecolor="white", **line)


def tree_figure(
    mission: Mission, tree: Structure, depth: Callable[[SetNode, Array], Array] | None, start: Array
) -> Figure:
    """The tree, each set node drawn as its slice through the start. `depth` gives the sets."""
    leaves = [node for node in tree.root.below() if node.child is None]
    places: dict[SetNode, tuple[float, int]] = {}

    def place(node: SetNode, level: int) -> float:
        below = [place(child, level + 1) for child in node.child.children] if node.child else []
        places[node] = (float(np.mean(below)) if below else leaves.index(node) + 0.5, level)
        return places[node][0]

    place(tree.root, 0)
    width, levels = max(len(leaves), 2), 1 + max(level for _, level in places.values())
    figure = Figure(figsize=(1.9 * width, 2.2 * levels))
    board = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(levels, 0))
    board.axis("off")
    grey = as_fractions(style.MUTED)
    for node, (x, level) in places.items():
        name = f"{node}" if node.child else f"{node}: {str(node.formula)[:16]}"
        board.text(
            x,
            level + 0.12,
            name,
            ha="center",
            va="center",
            bbox={"fc": "white", "lw": 0, "pad": 1},
            **PLAIN,
        )
        if node.child:
            for child in node.child.children:
                board.plot(
                    [x, x, places[child][0], places[child][0]],
                    [level + 0.7, level + 0.88, level + 1.0, level + 1.1],
                    color=grey,
                    lw=1,
                )
            box = {"boxstyle": "round,pad=0.3", "fc": "white", "ec": grey}
            board.text(
                x, level + 0.87, str(node.child), ha="center", va="center", bbox=box, **PLAIN
            )
        axes = board.inset_axes(
            (x - 0.4, level + 0.19, 0.8, 0.55), transform=board.transData, xticks=[], yticks=[]
        )
        plane = draw_regions(axes, mission, labels=False)
        if depth is not None:
            across, up, states = plane.lattice(120, 120, start)
            values = np.nan_to_num(depth(node, states), nan=-1).clip(-1e6, 1e6).reshape(120, 120)
            axes.contourf(
                across, up, values, [0, 2e6], colors=[as_fractions(style.GREEN)], alpha=0.35
            )
        axes.plot(*plane.project(start[None]).T, "o", color=as_fractions(style.INK), markersize=3)
    return figure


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
    for axes, series, label in zip(
        panels, (signals, margins), ("signal", "predicate's value"), strict=True
    ):
        lines = [axes.plot(times, values)[0] for values in series.values()]
        for text in axes.legend(
            lines[:12], [name[:40] for name in series][:12], fontsize=8
        ).get_texts():
            text.set(**PLAIN)
        axes.set_ylabel(label)
        if decided is not None:
            axes.axvline(decided, color=as_fractions(style.INK), linestyle=":")
    panels[1].axhline(0, color=as_fractions(style.MUTED), linewidth=0.8)
    panels[1].set_xlabel("time (s)")
    figure.suptitle(title[:110], fontsize=10, **PLAIN)
    return figure
