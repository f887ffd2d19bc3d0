"""The right half of a picture: the verdict, a timeline with a row for each fragment, a legend."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..compiled import Array
from ..logic import formula as stl
from ..logic.parser import parse
from ..logic.program import VERDICTS, Program
from ..logic.rules import map_operands
from ..mission import Mission
from ..tree.live import Reading
from . import style
from .canvas import Canvas
from .chart import ticks
from .others import AHEAD
from .plane import footnotes
from .scene import Scene

_VERDICT_COLOURS = (style.MUTED, style.GREEN, style.VERMILION)
_URGENCY = ("failed", "open", "waiting", "met", "unused")
_TOP, _SMALLEST_ROW, _LINE = 132, 21, 16  # pixels: above the timeline, of a row, of a line of text
_LEGEND_ROWS = 3


class Panel:
    def __init__(
        self, mission: Mission, program: Program, left: int, size: tuple[int, int]
    ) -> None:
        self.mission, self.program = mission, program
        self.edge = left
        self.left = left + 20
        self.width = size[0] - left - 40
        self.height = size[1]
        names, rows = (
            [robot.name for robot in mission.model.own_robots],
            program.fragments.tolist(),
        )
        self._begin, self._span = 0.0, mission.task.shown_steps * mission.dt  # of the time axis
        self._colours = style.robot_colours(names)
        self._labels = {
            row: str(shorten(formula, names) if mission.model.is_team else formula)
            for row, formula in [(-1, mission.formula), *((r, program.formulas[r]) for r in rows)]
        }
        for predicate, mark in footnotes(mission).items():
            for row, label in self._labels.items():
                self._labels[row] = label.replace(str(predicate), f"{mark} {predicate}")
        begins = program.nodes["begin"][rows]
        self._depths = {
            row: int(((begins <= row) & (row < program.fragments)).sum()) for row in rows
        }

    def draw(self, canvas: Canvas, scene: Scene, keys: set[str]) -> None:
        """`keys` are what the legend explains: roles, "arrows" and "paths"."""
        left, width, time = self.left, self.width, scene.step * self.mission.dt
        self._begin = scene.first_step * self.mission.dt
        canvas.box(self.edge, 0, width + 40, self.height, style.PANEL)
        canvas.text(self.mission.name.replace("_", " "), (left, 28), 17, bold=True, width=width)
        canvas.box(left, 48, 88, 24, _VERDICT_COLOURS[scene.verdict], 12)
        canvas.text(VERDICTS[scene.verdict], (left + 44, 60), 12, style.PAPER, "center", bold=True)
        canvas.text(f"t = {time:.{1 if self.mission.dt >= 0.1 else 2}f} s", (left + 100, 60), 14)
        canvas.text(
            scene.overlay.label, (left + width, 60), 12, style.MUTED, "midright", width=width - 190
        )
        words = scene.reason or self.mission.description or self._labels[-1]
        for index, line in enumerate(canvas.wrap(words, 11, width, 3)):
            canvas.text(line, (left, 88 + 15 * index), 11, style.MUTED, width=width)
        legend = self._draw_legend(canvas, scene, keys)
        changes = scene.overlay.changes(len(self.mission.model.own_robots))
        by_robot = np.ndim(scene.overlay.interventions) == 2
        changes = changes if by_robot else changes[:, :1]
        room = legend - _TOP - 24 - (self._changes_height(changes) if len(changes) else 0)
        bottom = self._draw_timeline(canvas, scene, time, room)
        if len(changes):
            self._draw_changes(canvas, changes, bottom)
            bottom += self._changes_height(changes)
        for tick in ticks(self._begin + np.array([0, self._span]), 6):
            canvas.text(f"{tick:.9g} s", (self._x(tick), bottom + 8), 10, style.MUTED, "center")

    def _x(self, time: float) -> float:
        return self.left + self.width * min(max(time - self._begin, 0.0) / self._span, 1.0)

    def _choose(self, rows: list[Reading], count: int) -> list[Reading]:
        """Where not all fit: what failed, then the outermost, then what is still to do."""

        def rank(row: Reading) -> tuple[bool, bool, int, int]:
            depth = self._depths[row.node]
            return row.status != "failed", depth > 0, _URGENCY.index(row.status), depth

        kept = set(sorted(rows, key=rank)[:count])
        return [row for row in rows if row in kept]

    def _draw_timeline(self, canvas: Canvas, scene: Scene, time: float, room: float) -> float:
        """Returns where it ends."""
        rows = scene.rows
        if len(rows) * _SMALLEST_ROW > room:
            rows = self._choose(rows, int(room - _LINE) // _SMALLEST_ROW)
            room -= _LINE
        size, thickness = (12, 10) if room > 38 * len(rows) else (10, 5)
        indents = [10 * min(self._depths[row.node], 6) for row in rows]
        # Spare room goes first to more lines for long formulas, then to space between the rows.
        leading, least = size + 3, size + thickness + 6
        texts = [[self._labels[row.node]] for row in rows]
        for most in (2, 3):
            for place, row in enumerate(rows):
                lines = canvas.wrap(self._labels[row.node], size, self._room(indents[place]), most)
                extra = sum(len(own) - 1 for own in texts) + len(lines) - len(texts[place])
                if least * len(rows) + leading * extra <= room:
                    texts[place] = lines
        needed = sum(least + leading * (len(lines) - 1) for lines in texts)
        gap, top = min((room - needed) / max(len(rows), 1), 16), float(_TOP)
        for row, lines, indent in zip(rows, texts, indents, strict=True):
            colour, middle = style.STATUS[row.status], top + size * 0.6
            ink = style.MUTED if row.status == "unused" else style.INK
            for index, line in enumerate(lines):
                at = self.left + indent, middle + leading * index
                canvas.text(line, at, size, ink, width=self._room(indent))
            word_colour = style.MUTED if row.status in ("unused", "waiting") else colour
            canvas.text(
                row.status, (self.left + self.width, middle), 10, word_colour, "midright", True
            )
            top += leading * (len(lines) - 1)
            bar = top + size * 1.35
            canvas.box(self.left, bar, self.width, thickness, style.RULE, 3)
            begin = min(self._x(row.opens), self.left + self.width - 3)
            canvas.box(begin, bar, max(self._x(row.closes) - begin, 3), thickness, colour, 3)
            canvas.box(self._x(time) - 1, bar - 1, 2, thickness + 2, style.INK)
            top += least + gap
        if len(rows) < len(scene.rows):
            more = f"and {len(scene.rows) - len(rows)} more"
            canvas.text(more, (self.left, top + 6), 10, style.MUTED)
            top += _LINE
        return top + 2

    def _room(self, indent: int) -> float:
        """For a formula, beside its status."""
        return self.width - 50 - indent

    @staticmethod
    def _changes_height(changes: Array) -> float:
        return 22 + min(max(10, 6 * changes.shape[1]), 40)

    def _draw_changes(self, canvas: Canvas, changes: Array, top: float) -> None:
        """A band for each column, marked at the steps whose action was changed."""
        canvas.text("actions changed by the filter", (self.left, top + 7), 11)
        share = f"{changes.any(axis=1).mean():.0%}"
        canvas.text(share, (self.left + self.width, top + 7), 10, anchor="midright", bold=True)
        pitch = (self._changes_height(changes) - 22) / changes.shape[1]
        colours = self._colours if changes.shape[1] > 1 else [style.ORANGE]
        for place, (column, colour) in enumerate(zip(changes.T, colours, strict=True)):
            band = top + 17 + place * pitch
            canvas.box(self.left, band, self.width, pitch - 1, style.RULE)
            edges = np.flatnonzero(np.diff(column, prepend=False, append=False)) * self.mission.dt
            for begin, end in self._begin + edges.reshape(-1, 2):
                length = max(self._x(end) - self._x(begin), 1)
                canvas.box(self._x(begin), band, length, pitch - 1, colour)

    def _draw_legend(self, canvas: Canvas, scene: Scene, keys: set[str]) -> float:
        """Returns where it begins."""
        overlay, robots = scene.overlay, self.mission.model.own_robots
        entries = [("■", role, style.ROLE[role]) for role in style.ROLE if role in keys]
        if "arrows" in keys:
            entries.append(("→", "applied", style.BLUE))
            entries += [("→", "proposed", style.ORANGE)] * (overlay.proposed is not None)
        if "paths" in keys:
            ink = style.PURPLE if len(robots) == 1 else style.MUTED
            tube_colour = style.mix(ink, style.PAPER, 0.5)
            entries += [("●", "changed", style.ORANGE)] * bool(len(overlay.interventions))
            entries += [("⋯", "held plan", style.MUTED)] * (overlay.plan is not None)
            entries += [("▬", "tube", tube_colour)] * (overlay.tube is not None)
            entries += [("―", "barrier", style.PURPLE)] * (overlay.barriers is not None)
        # The room is kept for all that may come, so that the timeline does not jump.
        team = [("●", r.name, c) for r, c in zip(robots, self._colours, strict=True)]
        team = team if len(robots) > 1 else []
        if "others" in keys:
            pale = style.mix(style.OTHERS, style.PAPER, 0.7)
            team += [("◇", "others", style.OTHERS), ("■", f"within {AHEAD:g} s", pale)]
        top = self.height - 8 - _LINE * (_LEGEND_ROWS + math.ceil(len(team) / 4))
        for first, group in ((top, team), (self.height - 8 - _LINE * _LEGEND_ROWS, entries)):
            for index, (symbol, name, colour) in enumerate(group):
                x, y = self.left + index % 4 * self.width / 4, first + _LINE * (index // 4 + 0.5)
                canvas.text(symbol, (x, y), 13, colour, bold=True)
                canvas.text(name, (x + 18, y), 11, style.MUTED, width=self.width / 4 - 20)
        return top


def shorten(formula: stl.Formula, robots: Sequence[str]) -> stl.Formula:
    """For show: what is written out for every robot, or every pair, is folded back into one."""
    if isinstance(formula, stl.Not):
        return stl.Not(shorten(formula.child, robots))
    if not isinstance(formula, stl.And | stl.Or):
        return map_operands(formula, lambda operand: shorten(operand, robots))
    word = "all" if isinstance(formula, stl.And) else "any"
    groups: dict[str, list[stl.Formula]] = {}
    for part in dict.fromkeys(formula.parts):
        text = re.sub(r"distance\(\w+, \w+\)", f"distance({word})", str(part))
        if len(owners := [name for name in robots if re.search(rf"\b{name}\.", text)]) == 1:
            text = re.sub(rf"\b{owners[0]}\.", f"{word}.", text)
        groups.setdefault(text if stl.is_propositional(part) else str(part), []).append(part)
    parts: list[stl.Formula] = []
    for text, group in groups.items():
        whole = math.comb(len(robots), 2) if "distance(" in text else len(robots)
        # `!all.wall` would say something else, so a negation stays inside: all(!wall).
        if len(group) == whole > 1:
            inner = parse(text.replace(f"{word}.", ""))
            parts.append(inner if "distance(" in text else stl.Quantified(word, inner))
        else:
            parts += [shorten(part, robots) for part in group]
    return parts[0] if len(parts) == 1 else replace(formula, parts=tuple(parts))
