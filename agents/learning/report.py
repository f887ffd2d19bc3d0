"""A comparison's table, CSV file and figure."""

import csv
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import binomtest

from stlt_gym import Mission
from stlt_gym.render import style
from stlt_gym.render.figures import PLAIN, draw_regions, draw_trail

Results = list[dict[str, Any]]
_COLOURS = [
    style.PURPLE,
    style.BLUE,
    style.MUTED,
    style.SKY,
    style.VERMILION,
    style.GREEN,
    style.ORANGE,
    style.INK,
]


def _grouped(results: Results) -> dict[tuple[str, str], Results]:
    groups = defaultdict(list)
    for result in results:
        groups[result["job"]["mission"]["name"], result["job"]["agent"]].append(result)
    return groups


def summarise(results: Results) -> list[dict[str, Any]]:
    """A row for each mission and agent, over all seeds."""
    rows = []
    for (mission, agent), group in _grouped(results).items():
        episodes = [episode for result in group for episode in result["episodes"]]
        won = [episode for episode in episodes if episode["success"]]
        success = len(won) / len(episodes)
        # A deterministic agent at a fixed start repeats one episode, which is no new evidence.
        distinct = len({episode["trail"] for episode in episodes})
        low, high = binomtest(round(success * distinct), distinct).proportion_ci(method="wilson")
        curves = [result["curve"] for result in group if result["curve"]]
        first = [point for curve in curves for point in curve[:4]]
        last = [point for curve in curves for point in curve[-4:]]
        rows.append(
            {
                "mission": mission,
                "agent": agent,
                "episodes": len(episodes),
                "success": success,
                "success_low": float(min(low, success)),
                "success_high": float(max(high, success)),
                "robustness": _mean(episodes, "robustness"),
                "effort": _mean(won, "effort"),
                "time_to_finish": _mean(won, "time_to_finish"),
                "interventions": _mean(episodes, "interventions"),
                "microseconds_per_step": _mean(episodes, "microseconds_per_step"),
                "lost_in_training": _total(curves, "missions_lost"),
                "training_episodes": _total(curves, "episodes"),
                "training_success_at_end": _mean(last, "success"),
                "training_interventions_at_start": _mean(first, "interventions"),
                "training_interventions_at_end": _mean(last, "interventions"),
            }
        )
    return rows


def _total(curves: list[Results], key: str) -> int | None:
    return sum(curve[-1][key] for curve in curves) if curves else None


def _mean(items: Results, key: str) -> float | None:
    values = [item[key] for item in items if item.get(key) is not None]
    return sum(values) / len(values) if values else None


def write_csv(rows: list[dict[str, Any]], path: Path) -> None:
    def as_text(value: Any) -> Any:
        """A spreadsheet would run a name such as "=cmd" as a formula."""
        is_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
        return "'" + value if is_formula else value

    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(rows[0])
        writer.writerows(map(as_text, row.values()) for row in rows)


def write_figure(results: Results, path: Path) -> None:
    """For each mission: trajectories and, if anything learned, its curves."""
    groups = _grouped(results)
    missions = {result["job"]["mission"]["name"]: result["job"]["mission"] for result in results}
    agents = list(dict.fromkeys(agent for _, agent in groups))
    curves = {"success": "success in training", "interventions": "share of actions changed"}
    curves = curves if any(result["curve"] for result in results) else {}
    figure = Figure(
        figsize=(5 * (1 + len(curves)) + 1.5, 4.2 * len(missions)), layout="constrained"
    )
    grid = figure.subplots(len(missions), 1 + len(curves), squeeze=False)
    handles = {}
    for (name, mission), (left, *others) in zip(missions.items(), grid, strict=True):
        plane = draw_regions(left, Mission(mission))
        left.set_title(name[:60], **PLAIN)
        for index, agent in enumerate(agents):
            line = {"color": style.as_fractions(_COLOURS[index % len(_COLOURS)]), "linewidth": 1.2}
            group = groups.get((name, agent), [])
            for trail in [trail for result in group[:1] for trail in result["trails"]]:
                draw_trail(left, plane, np.array(trail), markersize=4, **line)
            handles[agent] = left.plot([], **line)[0]
            for axes, key in zip(others, curves, strict=True):
                for result in group:
                    points = [point for point in result["curve"] if key in point]
                    axes.plot(
                        [p["steps"] for p in points], [p[key] for p in points], alpha=0.8, **line
                    )
        for axes, label in zip(others, curves.values(), strict=True):
            axes.set(xlabel="steps", ylabel=label, ylim=(-0.03, 1.03))
            axes.ticklabel_format(axis="x", scilimits=(0, 4))
    legend = figure.legend(handles.values(), [a[-30:] for a in handles], loc="outside right upper")
    for text in legend.get_texts():
        text.set(**PLAIN)
    figure.savefig(path, dpi=100)
