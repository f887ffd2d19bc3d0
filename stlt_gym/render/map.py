"""A flat view: a map, a phase plane, or one state against time."""

from collections.abc import Sequence

import contourpy
import numpy as np

from ..compiled import Array
from ..systems.regions import Box
from . import style
from .bodies import Body
from .canvas import Canvas, Frame
from .chart import Chart, ticks
from .outlines import CIRCLE, Look, Moment, extent
from .plane import Area, Plane
from .scene import Scene

_SMALL = 260  # pixels of height, below which marks and labels shrink
_ROUNDING = 1e-9  # of an axis: a smaller value is written as 0
_BARRIER_POINTS = 90  # along each axis


class Map(Chart):
    def __init__(
        self, plane: Plane, areas: Sequence[Area], bodies: Sequence[Body], frame: Frame
    ) -> None:
        super().__init__(plane, areas, bodies, frame[3] < _SMALL)
        spans = plane.spans
        lengths, room = np.ptp(spans, axis=1), np.array(frame[2:])
        scale = room / lengths
        scale = np.maximum(scale.min(), scale / 4) if plane.is_metric else scale
        width, height = size = np.round(lengths * scale)
        left, top = frame[:2] + (room - size) // 2
        self.frame, self.matrix = (left, top, width, height), np.diag(scale * [1, -1])
        self.origin = [left, top + height] - spans[:, 0] @ self.matrix
        self._usual = spans[1].copy()
        self.names_across = True  # of strips that share their time, only the lowest does

    def follow(self, scene: Scene) -> None:
        """Others, and a run with no end, may go far beyond the workspace. A strip keeps up."""
        super().follow(scene)
        plane, (left, top, width, height) = self.plane, self.frame
        if not plane.is_timed or not (self.others or self.mission.task.is_endless):
            return
        plane.spans[:] = plane.times, self._usual
        tracks = [other.axes for other in self.others]
        if not np.isfinite(self.mission.model.bounds[plane.axes[0]]).all():
            tracks += plane.tracks.values()
        if tracks and not plane.wraps[1]:
            # In whole quarters of the usual span, so that the axis seldom changes.
            values, quarter = scene.trail[:, np.ravel(tracks)], np.ptp(self._usual) / 4
            quarters = (np.array([values.min(), values.max()]) - self._usual[0]) / quarter
            low, high = np.floor(quarters[0] + 1e-9), np.ceil(quarters[1] - 1e-9)
            if not scene.first_step or (low < 4 and high > 0):
                low, high = min(low, 0), max(high, 4)
            plane.spans[1] = self._usual[0] + quarter * np.array([low, max(high, low + 4)])
        self.matrix = np.diag([width, -height] / np.ptp(plane.spans, axis=1))
        self.origin = [left, top + height] - plane.spans[:, 0] @ self.matrix

    def draw_axes(self, canvas: Canvas) -> None:
        (left, top, width, height), plane = self.frame, self.plane
        size = 10 if self.is_small else 11
        for tick in ticks(plane.spans[0], min(width / 40, 8)):
            x = self.pixels(np.array([tick, 0]))[0]
            canvas.line([(x, top), (x, top + height)], style.RULE, 0.5)
            if self.names_across:
                canvas.text(f"{tick:.9g}", (x, top + height + 4), size, style.MUTED, "midtop")
        for tick in ticks(plane.spans[1], min(height / 22, 8)):
            y = self.pixels(np.array([0, tick]))[1]
            canvas.line([(left, y), (left + width, y)], style.RULE, 0.5)
            canvas.text(f"{tick:g}", (left - 5, y), size, style.MUTED, "midright")
        if self.names_across:
            name, at = plane.labels[0] + " (s)" * plane.is_timed, top + height + size + 6
            canvas.text(name, (left + width / 2, at), size + 1, style.MUTED, "midtop", width=200)
        colour = style.INK if plane.is_timed else style.MUTED
        canvas.text(plane.labels[1], (left, top - 9), size + 1, colour, width=200)
        canvas.box(left, top, width, height, style.MUTED, line=2)
        if plane.is_timed and not plane.wraps[1]:
            for bound in self.mission.model.bounds[plane.axes[0]]:
                if np.isfinite(bound):
                    ends = np.column_stack([plane.spans[0], [bound, bound]])
                    canvas.line(self.pixels(ends), style.VERMILION, 1.8)

    def draw_sets(
        self, canvas: Canvas, looks: list[Look], moment: Moment
    ) -> list[tuple[Look, Array]]:
        shown = []
        with canvas.clipped(self.frame):
            for look in looks:
                colour, is_wall = style.ROLE[look.role], look.role == "keep out"
                opacity = 0.41 if is_wall else 0.1 if look.role == "stay in" else 0.17
                patches = [list(map(self.pixels, own)) for own in look.outline.patches(moment)]
                for rings in patches:
                    canvas.area(rings, colour, opacity, is_wall)
                    for ring in rings:
                        canvas.ring(ring, colour, 1 if self.is_small else 1.6)
                if patches:
                    largest = max(patches, key=lambda rings: np.ptp(rings[0], axis=0).prod())
                    # The middle of a ring is its hole, so the label goes on its upper edge.
                    top = largest[0][[largest[0][:, 1].argmin()]]
                    shown.append((look, top if len(largest) > 1 else largest[0]))
                    self._draw_heading(canvas, look, moment, largest[0].mean(axis=0))
        return shown

    def _draw_heading(self, canvas: Canvas, look: Look, moment: Moment, at: Array) -> None:
        """An arrow in a box that asks for a heading."""
        body, outline = self.team[look.outline.robot], look.outline
        is_box = self.plane.is_metric and not self.is_small and isinstance(outline.shape, Box)
        if is_box and body.heading and body.heading.axis in outline.read:
            span = extent(outline.posed(moment), body.heading.axis, np.array([-np.pi, np.pi]))
            angle = body.bearing(np.full(body.heading.axis + 1, span.mean()))
            ahead = 15 * np.array([np.cos(angle), -np.sin(angle)])
            canvas.arrow(at - ahead, 2 * ahead, style.ROLE[look.role], 1.6)

    def draw_beneath(self, canvas: Canvas, scene: Scene) -> None:
        barriers, count = scene.overlay.barriers, _BARRIER_POINTS
        if barriers is not None and not scene.verdict and self.plane.is_of_states:
            across, up, states = self.plane.lattice(count, count, scene.trail[-1])
            for values in barriers(states).T:
                contours = contourpy.contour_generator(across, up, values.reshape(count, count))
                for line in contours.lines(0.0):
                    canvas.line(self.pixels(np.asarray(line)), style.PURPLE, 1.8)
        if not self.is_small:
            for robot, radius in self.scenery.clearances.items():
                centre = self.plane.project(scene.trail[-1:], scene.step, robot)
                ring = self.pixels(centre + radius * CIRCLE)
                canvas.area([ring], self.team[robot].colour, 0.14, False)
                canvas.ring(ring, self.team[robot].colour, 0.5)
        if self.plane.is_timed and len(self.bodies) == 1:
            left, top, width, _ = self.frame
            value = self.plane.project(scene.trail[-1:])[0, 1]
            value = value if abs(value) > _ROUNDING * np.ptp(self.plane.spans[1]) else 0.0
            canvas.text(f"{value:.3g}", (left + width, top - 7), 10, style.INK, "midright")
