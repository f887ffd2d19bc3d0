"""The right half of a picture: the verdict, a timeline with a row for each fragment, a legend."""

import textwrap

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..logic.program import VERDICTS, Program
from ..mission import Mission
from . import style
from .canvas import Canvas
from .scene import Scene

_VERDICT_COLOURS = (style.MUTED, style.GREEN, style.VERMILION)
_TOP, _LEGEND = 132, 64  # pixels above the timeline, and kept for the legend
_SMALLEST_ROW = 22


class Panel:
    def __init__(
        self, mission: Mission, program: Program, left: int, size: tuple[int, int]
    ) -> None:
        self.mission, self.program = mission, program
        self.edge, self.left, self.width, self.height = (
            left,
            left + 20,
            size[0] - left - 40,
            size[1],
        )

    def draw(self, canvas: Canvas, scene: Scene, roles: list[str]) -> None:
        left, width, time = self.left, self.width, (len(scene.trail) - 1) * self.mission.dt
        canvas.box(self.edge, 0, width + 40, self.height, style.PANEL)
        canvas.text(self.mission.name.replace("_", " "), (left, 28), 17, bold=True, width=width)
        canvas.box(left, 48, 88, 24, _VERDICT_COLOURS[scene.verdict], 12)
        canvas.text(VERDICTS[scene.verdict], (left + 44, 60), 12, style.PAPER, "center", bold=True)
        canvas.text(f"t = {time:.{1 if self.mission.dt >= 0.1 else 2}f} s", (left + 100, 60), 14)
        canvas.text(
            scene.overlay.label, (left + width, 60), 12, style.MUTED, "midright", width=width - 190
        )
        words = scene.reason or self.mission.description or str(self.mission.formula)
        for index, line in enumerate(textwrap.wrap(words[:400], 56, max_lines=3, placeholder=" …")):
            canvas.text(line, (left, 88 + 15 * index), 11, style.MUTED, width=width)
        self._draw_timeline(canvas, scene, time)
        self._draw_legend(canvas, scene, roles)

    def _x(self, time: float) -> float:
        return self.left + self.width * min(time / self.mission.horizon, 1.0)

    def _draw_timeline(self, canvas: Canvas, scene: Scene, time: float) -> None:
        room = self.height - _TOP - _LEGEND - 62
        rows = scene.rows[: room // _SMALLEST_ROW]
        pitch, nodes = min(room / max(len(rows), 1), 46), self.program.nodes
        size, thickness = (12, 10) if pitch > 34 else (10, 6)
        for position, row in enumerate(rows):
            top = _TOP + position * pitch
            indent = 12 * min(
                sum(nodes["begin"][other.node] <= row.node < other.node for other in rows), 6
            )
            colour = style.STATUS[row.status]
            ink = style.MUTED if row.status == "unused" else style.INK
            label = str(self.program.formulas[row.node])
            canvas.text(
                label,
                (self.left + indent, top + size * 0.6),
                size,
                ink,
                width=self.width - 62 - indent,
            )
            word_colour = style.MUTED if row.status in ("unused", "waiting") else colour
            canvas.text(
                row.status,
                (self.left + self.width, top + size * 0.6),
                10,
                word_colour,
                "midright",
                True,
            )
            bar = top + size * 1.4
            canvas.box(self.left, bar, self.width, thickness, style.RULE, 3)
            begin = min(self._x(row.opens), self.left + self.width - 3)
            canvas.box(begin, bar, max(self._x(row.closes) - begin, 3), thickness, colour, 3)
            canvas.box(self._x(time) - 1, bar - 2, 2, thickness + 4, style.INK)
        bottom = _TOP + len(rows) * pitch + 4
        changed = scene.overlay.interventions
        if len(changed):
            canvas.text("actions changed by the filter", (self.left, bottom + 4), 11)
            canvas.text(
                f"{changed.mean():.0%}",
                (self.left + self.width, bottom + 4),
                10,
                anchor="midright",
                bold=True,
            )
            canvas.box(self.left, bottom + 14, self.width, 10, style.RULE, 3)
            for step in np.flatnonzero(changed):
                canvas.box(
                    self._x(step * self.mission.dt),
                    bottom + 14,
                    max(self.width / self.mission.steps, 0.5) + 0.5,
                    10,
                    style.ORANGE,
                )
            bottom += 32
        for tick in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, self.mission.horizon):
            if tick <= self.mission.horizon:
                canvas.text(f"{tick:g} s", (self._x(tick), bottom + 6), 10, style.MUTED, "center")
        if len(rows) < len(scene.rows):
            canvas.text(
                f"and {len(scene.rows) - len(rows)} more", (self.left, bottom + 20), 10, style.MUTED
            )

    def _draw_legend(self, canvas: Canvas, scene: Scene, roles: list[str]) -> None:
        overlay = scene.overlay
        entries = [("■", role, style.ROLE[role]) for role in style.ROLE if role in roles]
        entries.append(("→", "applied", style.BLUE))
        entries += [("→", "proposed", style.ORANGE), ("●", "changed", style.ORANGE)] * (
            overlay.proposed is not None
        )
        entries += [("⋯", "held plan", style.MUTED)] * (overlay.plan is not None)
        entries += [("―", "barrier", style.PURPLE)] * (overlay.barriers is not None)
        for index, (symbol, name, colour) in enumerate(entries):
            x, y = (
                self.left + index % 4 * self.width / 4,
                self.height - _LEGEND + 10 + 18 * (index // 4),
            )
            canvas.text(symbol, (x, y), 13, colour, bold=True)
            canvas.text(name, (x + 18, y), 11, style.MUTED)
