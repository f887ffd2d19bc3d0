"""Three dimensions, seen obliquely: shaded solids, with shadows and drop lines for their height."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..compiled import Array
from ..systems.regions import Ball
from . import style
from .bodies import Body
from .canvas import Canvas, Frame
from .chart import Chart, draw_rotorcraft, thinned, ticks
from .outlines import CIRCLE, Look, Moment, Outline, extent, footprint
from .plane import Area, Plane
from .scene import Scene

# The camera is off every diagonal, so that the edges of a cube do not hide each other.
_AZIMUTH, _ELEVATION = math.radians(-62), math.radians(27)
_RIGHT = np.array([-math.sin(_AZIMUTH), math.cos(_AZIMUTH), 0])
_TOWARDS = math.cos(_ELEVATION) * np.array(
    [math.cos(_AZIMUTH), math.sin(_AZIMUTH), math.tan(_ELEVATION)]
)
_CAMERA = np.column_stack([_RIGHT, -np.cross(_TOWARDS, _RIGHT)])
_LIGHT = np.array([-0.25, -0.5, 0.83])
_OPACITY = {"stay in": 0.16, "unused": 0.22, "keep out": 0.55}  # else that of a goal
_GOAL_OPACITY = 0.5
_SHADOW = style.mix(style.MUTED, style.PAPER, 0.5)
_SLICES = 9  # level cuts that stand for an inequality's solid
_DROPS = 30  # lines from the trail to the floor, over the horizon


def fit(plane: Plane, frame: Frame) -> Array:
    """The pixels of a unit along each axis, for the largest picture that the frame holds."""
    lengths = np.ptp(plane.spans, axis=1)
    matrix = _CAMERA * np.maximum(lengths.max() / 6 / lengths, 1)[:, None]  # no axis is a sliver
    return matrix * ((np.array(frame[2:]) - [76, 36]) / (lengths @ np.abs(matrix))).min()


class Space(Chart):
    def __init__(
        self,
        plane: Plane,
        areas: Sequence[Area],
        bodies: Sequence[Body],
        frame: Frame,
        gauge: Frame,
    ) -> None:
        super().__init__(plane, areas, bodies, False)
        self.frame, self.matrix, self._gauge = frame, fit(plane, frame), gauge
        middle = np.add(frame[:2], np.divide(frame[2:], 2)) - [-8, 12]
        self.origin = middle - plane.spans.mean(axis=1) @ self.matrix
        self._cuts: dict[Outline, tuple[Outline, Outline]] = {}

    def draw(self, canvas: Canvas, scene: Scene, roles: Sequence[str]) -> None:
        super().draw(canvas, scene, roles)
        aloft = [body for body in self.bodies if len(self.plane.tracks[body.number]) == 3]
        heights = [self.trails[body.number][-1, 2] for body in aloft]
        _draw_gauge(canvas, scene, aloft, heights, self._gauge)

    def _floor(self, points: Array) -> Array:
        """The pixels of the floor beneath points."""
        return self.pixels(self.plane.lift(points[:, :2]))

    def draw_axes(self, canvas: Canvas) -> None:
        spans = self.plane.spans
        back = np.array([spans[0, 0], spans[1, 1], spans[2, 0]])  # where floor and walls meet
        edges = np.diag(np.ptp(spans, axis=1) * [1, -1, 1])
        for one, other in itertools.combinations(range(3), 2):
            corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) @ edges[[one, other]]
            wall = self.pixels(back + corners)
            canvas.polygon(wall, style.PANEL if other < 2 else style.PAPER)
            for along, across in ((one, other), (other, one)):
                for tick in ticks(spans[along], 6):
                    start = np.where(np.arange(3) == along, tick, back)
                    canvas.line(self.pixels(np.array([start, start + edges[across]])), style.RULE)
            canvas.ring(wall, _SHADOW)
        for axis, edge, outward in ((0, 1, (-7, 11)), (1, 0, (14, 7)), (2, 1, (-15, 0))):
            marks = [*ticks(spans[axis], 6), spans[axis].mean()]
            points = np.where(np.arange(3) == axis, np.c_[marks], back + edges[edge])
            *places, middle = self.pixels(points)
            for tick, place in zip(marks, places, strict=False):
                canvas.text(f"{tick:g}", place + outward, 10, style.MUTED, "center")
            name, place = self.plane.labels[axis], middle + np.multiply(outward, 2.4)
            canvas.text(name, place, 12, style.INK, "center", width=60)

    def draw_sets(
        self, canvas: Canvas, looks: list[Look], moment: Moment
    ) -> list[tuple[Look, Array]]:
        solids = [(look, solid) for look in looks if (solid := self._solid(look.outline, moment))]
        solids.sort(key=lambda pair: np.vstack(pair[1]).mean(axis=0) @ _TOWARDS)
        shown = []
        with canvas.clipped(self.frame):
            for look, levels in solids:
                if look.role != "stay in":
                    self._draw_shadow(canvas, levels, style.ROLE[look.role])
            for look, levels in solids:
                colour, opacity = style.ROLE[look.role], _OPACITY.get(look.role, _GOAL_OPACITY)
                opacity *= 0.5 if look.outline.is_inverted else 1  # often a whole floor or wall
                if self._is_ball(look.outline):
                    ring = self._draw_ball(canvas, levels[0], colour, opacity)
                elif len(levels) == 2 and levels[0].shape == levels[1].shape:
                    ring = self._draw_prism(canvas, levels[0], levels[1], colour, opacity)
                else:
                    ring = self.pixels(np.vstack(levels))
                    for level in levels:
                        canvas.area([self.pixels(level)], colour, opacity / 4, False)
                        canvas.ring(self.pixels(level), colour, 0.5)
                shown.append((look, ring))
        return sorted(shown, key=lambda pair: looks.index(pair[0]))

    @staticmethod
    def _is_ball(outline: Outline) -> bool:
        return isinstance(outline.shape, Ball) and len(outline.read & set(outline.axes)) == 3

    def _solid(self, outline: Outline, moment: Moment) -> list[Array]:
        """Rings in space: a ball's equator, the two ends of a prism, or a stack of level cuts."""
        spans, axes = self.plane.spans, outline.axes
        if outline.shape is None:
            return self._cut(outline, moment)
        shape = outline.posed(moment)
        if len(axes) == 2:  # of a robot on the ground
            ring = self.plane.lift(footprint(shape, axes, spans[:2]))
            return [ring.clip(*spans.T)] * 2
        # It is drawn out along the axis that it does not lie over; a box along the vertical.
        along = next((place for place in (2, 1, 0) if axes[place] not in shape.axes), 2)
        flat = [place for place in range(3) if place != along]
        ring = footprint(shape, [axes[place] for place in flat], spans[flat])
        ends = extent(shape, axes[along], spans[along])
        if not np.isfinite(ring).all():
            return []
        if self._is_ball(outline):
            return [np.insert(ring, 2, ends.mean(), axis=1)]
        return [np.insert(ring, along, end, axis=1).clip(*spans.T) for end in ends]

    def _cut(self, outline: Outline, moment: Moment) -> list[Array]:
        axes, robot, spans = outline.axes, outline.robot, self.plane.spans
        if outline not in self._cuts:
            across = axes[0] if axes[0] in outline.read else axes[1]
            planes = (Plane(self.mission, {robot: own}) for own in (axes[:2], [across, axes[-1]]))
            above, beside = (Outline(plane, outline.area, robot) for plane in planes)
            self._cuts[outline] = above, beside
        above, beside = self._cuts[outline]
        through = outline.through(moment).copy()
        if len(axes) == 2 or axes[2] not in outline.read:
            heights = spans[2] if len(axes) == 3 else spans[2, [0, 0]]
        elif side := beside.cut(moment, through):
            levels = np.vstack([rings[0] for rings in side])[:, 1]
            low, high = levels.min(), levels.max()
            inset = (high - low) / 50  # a cut along its very edge may miss it
            count = _SLICES if outline.read & set(axes[:2]) else 2
            heights = np.linspace(low + inset, high - inset, count)
        else:
            return []
        rings = []
        for height in heights:
            through[axes[2:]] = height
            rings += [np.insert(own[0], 2, height, axis=1) for own in above.cut(moment, through)]
        return rings

    def _draw_shadow(self, canvas: Canvas, levels: list[Array], colour: style.Colour) -> None:
        widest = max(levels, key=lambda ring: np.ptp(ring[:, :2], axis=0).prod())
        canvas.area([self._floor(widest)], style.mix(colour, style.MUTED, 0.5), 0.16, False)
        foot = np.vstack(levels)
        foot = np.r_[foot[:, :2].mean(axis=0), foot[:, 2].min()][None]
        drop = np.vstack([self.pixels(foot), self._floor(foot)])
        canvas.dotted(drop, style.mix(colour, style.PAPER, 0.4), 0.8, 4)

    def _draw_ball(
        self, canvas: Canvas, equator: Array, colour: style.Colour, opacity: float
    ) -> Array:
        middle = equator.mean(axis=0)
        # The picture of a sphere is an ellipse, where an axis is stretched.
        spread = np.linalg.cholesky(self.matrix.T @ self.matrix).T * np.ptp(equator[:, 0]) / 2
        centre, rim = self.pixels(middle), CIRCLE @ spread
        with canvas.translucent(opacity, centre + rim):
            for share in np.linspace(0, 0.9, 12):
                glint = share * np.array([-0.35, -0.45]) @ spread
                tint = style.mix(colour, style.PAPER, 0.85 * share**0.8)
                canvas.polygon(centre + glint + (1 - share) * rim, tint)
        near = equator[(equator - middle) @ _TOWARDS > 0]
        near = self.pixels(near[np.argsort(near @ _RIGHT)])
        if len(near) > 1:
            canvas.line(near, style.mix(colour, style.PAPER, 0.3), 0.5)
        canvas.ring(centre + rim, colour)
        return centre + rim

    def _draw_prism(
        self, canvas: Canvas, bottom: Array, top: Array, colour: style.Colour, opacity: float
    ) -> Array:
        sides = np.stack([bottom, np.roll(bottom, 1, 0), np.roll(top, 1, 0), top], axis=1)
        middle, whole = (bottom + top).mean(axis=0) / 2, self.pixels(np.vstack([bottom, top]))
        # Far faces first, and last the end that the camera sees.
        faces = [*sides[np.argsort(sides.mean(axis=1) @ _TOWARDS)]]
        faces.append(max(bottom, top, key=lambda end: end.mean(axis=0) @ _TOWARDS))
        is_round = len(bottom) >= len(CIRCLE)
        with canvas.translucent(opacity, whole):
            for face in faces:
                normal = np.cross(face, np.roll(face, -1, 0)).sum(axis=0)
                normal *= np.sign(normal @ (face.mean(axis=0) - middle))
                light = normal @ _LIGHT / (np.linalg.norm(normal) or 1.0)
                canvas.polygon(self.pixels(face), style.mix(colour, style.PAPER, 0.3 + 0.3 * light))
                if not is_round:
                    canvas.ring(self.pixels(face), colour)
        canvas.ring(self.pixels(faces[-1]), colour)
        return whole

    def draw_beneath(self, canvas: Canvas, scene: Scene) -> None:
        plan, stride = scene.overlay.plan, max(self.mission.task.shown_steps // _DROPS, 1)
        for body in self.bodies:
            points = self.trails[body.number]
            above, below = self.pixels(points), self._floor(points)
            shade = style.mix(body.colour, style.PAPER, 0.45)
            if plan is not None and len(plan) and not scene.verdict:
                ahead = self.plane.project(plan, scene.step, body.number, scene.parameters)
                canvas.dotted(self._floor(ahead), style.mix(body.colour, style.PAPER, 0.75), 1.1, 8)
            with canvas.translucent(0.45, np.vstack([above, below])):
                for ends in zip(above[::stride], below[::stride], strict=True):
                    canvas.line(ends, shade)
                canvas.line(thinned(below), shade, 2.2)
            shadow = below[-1] + CIRCLE * [9, 9 * math.sin(_ELEVATION)]
            canvas.area([shadow], body.colour, 0.3, False)
            canvas.line([above[-1], below[-1]], style.mix(body.colour, style.PAPER, 0.3))


def _draw_gauge(
    canvas: Canvas, scene: Scene, bodies: Sequence[Body], heights: Sequence[float], frame: Frame
) -> None:
    """Each robot's height and attitude in figures, under a large model of one that is alone."""
    (left, top, width, height), state = frame, scene.trail[-1]
    pairs = zip(bodies, heights, strict=True)
    lines = [(body.name or "height", f"{own:.2f}", body.colour) for body, own in pairs]
    if len(bodies) == 1 and ((body := bodies[0]).can_lean or body.heading):
        turn = body.attitude(state).as_matrix()
        angles = {
            "roll": math.atan2(turn[2, 1], turn[2, 2]),
            "pitch": -math.asin(np.clip(turn[2, 0], -1, 1)),
            "yaw": math.atan2(turn[1, 0], turn[0, 0]),
        }
        for name in angles if body.can_lean else ["yaw"]:
            lines.append((name, f"{round(math.degrees(angles[name]))}°", style.INK))
        if body.can_lean:
            at = np.array([left + width / 2, top + 38])
            canvas.ring(at + 58 * CIRCLE @ _CAMERA[:2], _SHADOW)  # level, to lean against
            draw_rotorcraft(canvas, at, 2.5 * turn.T @ _CAMERA, body.colour)
            top, height = top + 76, height - 76
    elif len(bodies) > 1:
        lines.insert(0, ("height", "", style.MUTED))
    for row, (name, value, colour) in enumerate(lines):
        y = top + 8 + row * min(17, height / len(lines))
        canvas.text(name, (left + 10, y), 11, colour, width=width - 60)
        canvas.text(value, (left + width - 10, y), 11, colour, "midright")
