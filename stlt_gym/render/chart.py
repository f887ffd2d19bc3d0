"""What all views of the robots draw alike: labels, tubes, plans, trails and the robots."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..compiled import Array
from . import style
from .bodies import Body
from .canvas import Canvas, Frame
from .labels import Labels, spots_around, spots_in
from .others import Other, others_in
from .outlines import CIRCLE, Look, Moment, Scenery
from .plane import Area, Plane
from .points import Point
from .scene import Scene

_ARROW = 44  # pixels, for the strongest action
_ROBOT_RADIUS = 13  # pixels, which names keep clear of
_MOST_POINTS = 1000  # of one path; more are thinned out
_GHOST_GAP = 55  # pixels along the trail between two past poses
_PAST_LINKS = 10  # earlier poses of the links between defined points, over the horizon
_DART = np.array([(12, 0), (-7, 7), (-3, 0), (-7, -7)])
_DIAMOND = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])
_ROTORS = np.array([(1, 1, 0), (1, -1, 0), (-1, -1, 0), (-1, 1, 0)]) * 10.0
_FLAT_CIRCLE = np.column_stack([CIRCLE[::4], np.zeros(len(CIRCLE) // 4)])


def ticks(span: Array, most: float) -> list[float]:
    low, high = span
    values = MaxNLocator(max(int(most), 2), steps=[1, 2, 5, 10]).tick_values(low, high)
    return [value + 0.0 for value in values if low - 1e-9 <= value <= high + 1e-9]


def thinned(path: Array) -> Array:
    """No more of its points than a picture needs, and its last."""
    return np.vstack([path[:: len(path) // _MOST_POINTS + 1], path[-1:]])


def draw_rotorcraft(canvas: Canvas, at: Array, axes: Array, colour: style.Colour) -> None:
    """Four rotors, the front two filled. `axes` has the pixels of ahead, left and up as rows."""
    for hub in _ROTORS:
        canvas.line([at, at + hub @ axes], colour, 2)
        disc = at + (hub + [0, 0, 2] + 6 * _FLAT_CIRCLE) @ axes
        canvas.polygon(disc, style.mix(colour, style.PAPER, 0.45 if hub[0] > 0 else 1.0))
        canvas.ring(disc, colour, 1.3)
    canvas.line([at, at + 11 * axes[2]], colour, 1.6)
    canvas.dot(at, 3, colour)


class Chart(ABC):
    """A linear picture of a plane or a space. Subclasses set `matrix`, `origin` and `frame`."""

    matrix: Array  # a row of pixels for a unit along each axis
    origin: Array
    frame: Frame
    trails: dict[int, Array]  # by robot: its points in the plane, in the latest picture

    def __init__(
        self, plane: Plane, areas: Sequence[Area], bodies: Sequence[Body], is_small: bool
    ) -> None:
        self.plane, self.mission, self.is_small = plane, plane.mission, is_small
        self.scenery, self.team = Scenery(plane, areas), bodies
        self.bodies = [bodies[robot] for robot in plane.tracks]
        self.others = others_in(plane)
        for other in self.others:  # they may go where our robots cannot
            for span, axis in zip(plane.spans[plane.is_timed :], other.axes, strict=False):
                low, high = self.mission.model.workspace[axis]
                span[:] = min(span[0], low), max(span[1], high)
        self._fixed_rings: list[tuple[Look, Array]] = []
        self.labels = Labels([], np.empty((0, 2)))  # of the latest picture

    def pixels(self, points: Array) -> Array:
        return self.origin + points @ self.matrix

    def follow(self, scene: Scene) -> None:
        """Move on to what the scene shows."""
        steps = scene.first_step + np.array([0, self.mission.task.shown_steps])
        self.plane.times = steps * self.mission.dt

    @abstractmethod
    def draw_axes(self, canvas: Canvas) -> None: ...

    @abstractmethod
    def draw_sets(
        self, canvas: Canvas, looks: list[Look], moment: Moment
    ) -> list[tuple[Look, Array]]:
        """Paint them. Returns the ring of pixels around each one that shows."""

    @abstractmethod
    def draw_beneath(self, canvas: Canvas, scene: Scene) -> None:
        """What this kind of view adds under the paths."""

    def draw_fixed(self, canvas: Canvas, scene: Scene, roles: Sequence[str]) -> None:
        """All that stays the same for as long as the roles and the parameters do."""
        looks = self.scenery.looks(roles)
        moment = Moment(scene.trail, scene.parameters, scene.first_step)
        self.draw_axes(canvas)
        with canvas.clipped(self.frame):
            for look in looks:
                if len(route := look.outline.route(moment)):
                    faint = style.mix(style.ROLE[look.role], style.PAPER, 0.65)
                    canvas.line(self.pixels(self.plane.lift(route)), faint)
        fixed = [look for look in looks if not look.outline.moves]
        self._fixed_rings = self.draw_sets(canvas, fixed, moment)

    def draw(self, canvas: Canvas, scene: Scene, roles: Sequence[str]) -> None:
        moving = [look for look in self.scenery.looks(roles) if look.outline.moves]
        moment = Moment(scene.trail, scene.parameters, scene.first_step)
        rings = self.draw_sets(canvas, moving, moment)
        self.trails = {
            robot: self.plane.project(scene.trail, scene.first_step, robot, scene.parameters)
            for robot in self.plane.tracks
        }
        trails = [self._pieces(trail) for trail in self.trails.values()]
        radius = _ROBOT_RADIUS * (0.6 if self.is_small or not self.plane.is_metric else 1.0)
        others = [self.pixels(other.path(self.plane, scene)[-1]) for other in self.others]
        boxes = [np.array([trail[-1][-1], (radius, radius)]) for trail in trails]
        boxes += [np.array([at, (2, 2)]) for at in others]
        self.labels = Labels(boxes, np.vstack([np.empty((0, 2)), *itertools.chain(*trails)]))
        left, top, width, height = self.frame
        with canvas.clipped((left - 12, top - 12, width + 24, height + 24)):
            self.draw_beneath(canvas, scene)
            self._draw_points(canvas, scene)
            for other in self.others:
                self._draw_other(canvas, scene, other)
            for draw in (self._draw_plan, self._draw_trail, self._draw_robot):
                for body in self.bodies:
                    draw(canvas, scene, body)
            # The sets' names choose their places first, and all names lie on top.
            self._name_sets(canvas, rings + self._fixed_rings)
            self._name_robots(canvas, others)

    def _name_sets(self, canvas: Canvas, rings: list[tuple[Look, Array]]) -> None:
        corner = np.array(self.frame[:2])
        far = corner + self.frame[2:]
        for look, ring in rings[::-1]:
            is_goal = look.role in ("goal", "finished")
            if self.is_small and self.plane.is_metric and not is_goal:
                continue
            size = (10 if self.is_small else 12) + 5 * look.label.isdigit()  # a circled number
            words, dots = look.label + " ✓" * (look.role == "finished"), 9 * len(look.robots)
            width = min(canvas.measure(words, size, True), 220)
            half = np.array([width + dots + 4, size + 2]) / 2
            is_visited = look.outline.area.role == "goal" and not self.plane.is_timed
            spots = self._within(spots_in(ring.clip(corner, far), half, is_visited), half)
            if is_goal or self.labels.has_room(spots, half):
                x, y = self.labels.place(spots, half)
                colour = style.BLUE if look.role == "stay in" else style.ROLE[look.role]
                canvas.text(words, (x + dots / 2, y), size, colour, "center", True, 220, halo=True)
                for place, robot in enumerate(look.robots):
                    canvas.dot((x - half[0] + 4 + 9 * place, y), 3.5, self.team[robot].colour)

    def _name_robots(self, canvas: Canvas, others: list[Array]) -> None:
        if self.is_small and self.plane.is_metric:
            return
        for other, at in zip(self.others, others, strict=True):
            if np.allclose(self._within(at, np.zeros(2)), at, atol=12):
                self._draw_name(canvas, other.name, at, style.OTHERS, 7 if self.is_small else 9)
        for body in self.bodies:
            if body.name and self.plane.is_metric:
                at = self.pixels(self.trails[body.number][-1])
                self._draw_name(canvas, body.name, at, body.colour, _ROBOT_RADIUS + 2)

    def _within(self, spots: Array, half: Array) -> Array:
        """The nearest places at which a label of this half size lies in the frame."""
        least = self.frame[:2] + half
        return spots.clip(least, np.maximum(least + self.frame[2:] - 2 * half, least))

    def _draw_points(self, canvas: Canvas, scene: Scene) -> None:
        """The paths of defined points, and the links between them: now, and faintly before."""
        plane, scale = self.plane, 0.6 if self.is_small else 1.0
        links = [link for link in plane.points.links if plane.shows(link.point)]
        ends = [end for link in links for end in link if isinstance(end, Point)]
        paths = {
            point: self.pixels(
                plane.project_point(scene.trail, scene.first_step, point, scene.parameters)
            )
            for point in [*filter(plane.shows, plane.points.points), *ends]
        }

        def draw_links(step: int, paleness: float, width: float) -> None:
            for point, other in links:
                colour = style.mix(self.team[point.robot].colour, style.PAPER, paleness)
                if isinstance(other, Point):
                    end = paths[other][step]
                else:
                    end = self.pixels(plane.lift(np.array([plane.part_of(other, point.robot)])))[0]
                    side = 12 * scale
                    canvas.box(end[0] - side / 2, end[1] - side / 2, side, side, colour)
                canvas.line([paths[point][step], end], colour, width * scale)

        if not self.is_small:
            stride = max(self.mission.task.shown_steps // _PAST_LINKS, 1)
            for step in range(0, len(scene.trail) - 1, stride):
                draw_links(step, 0.85, 2.5)
        for point, path in paths.items():
            colour = style.mix(self.team[point.robot].colour, style.PAPER, 0.45)
            canvas.line(thinned(path), colour, 1.2)
        draw_links(-1, 0.4, 5)
        for point, path in paths.items():
            canvas.dot(path[-1], 5 * scale, self.team[point.robot].colour)
            canvas.dot(path[-1], 2.5 * scale, style.PAPER)

    def _pieces(self, points: Array) -> list[Array]:
        """A path in pixels, split where an angle wraps."""
        stride = len(points) // _MOST_POINTS + 1
        pieces = np.split(self.pixels(points), self.plane.breaks(points))
        return [np.vstack([piece[::stride], piece[-1:]]) for piece in pieces if len(piece)]

    def _draw_plan(self, canvas: Canvas, scene: Scene, body: Body) -> None:
        overlay, step = scene.overlay, scene.step
        if overlay.plan is None or not len(overlay.plan) or scene.verdict:
            return
        # The tube is a box of states, which says little of where a defined point may be.
        is_point = self.plane.points.stands_for(body.number, self.plane.tracks[body.number])
        if overlay.tube is not None and not is_point:
            points = self.plane.project(overlay.plan, step, body.number)
            own = overlay.tube[:, self.plane.tracks[body.number]]
            radii, first = np.zeros_like(points), int(self.plane.is_timed)
            radii[:, first : first + own.shape[1]] = own
            radii = np.fmin(radii, np.ptp(self.plane.spans, axis=1))
            hulls = _swept(self.pixels(points), radii[:, :, None] * self.matrix)
            hulls = np.delete(hulls, self.plane.breaks(points), axis=0)
            with canvas.translucent(0.24, hulls):
                for hull in hulls[:: len(hulls) // _MOST_POINTS + 1]:
                    canvas.polygon(hull, body.colour if body.name else style.PURPLE)
        colour = style.mix(body.colour, style.PAPER, 0.3) if body.name else style.MUTED
        ahead = self.plane.project(overlay.plan, step, body.number, scene.parameters)
        for piece in self._pieces(ahead):
            canvas.dotted(piece, colour, *((1.1, 5) if self.is_small else (1.5, 8)))

    def _draw_trail(self, canvas: Canvas, scene: Scene, body: Body) -> None:
        scale = 0.7 if self.is_small else 1.0
        points = self.pixels(self.trails[body.number])
        changed = scene.overlay.changes(len(self.team))[: len(points), body.number]
        for point in points[: len(changed)][changed]:  # under the trail, whose colour stays
            canvas.dot(point, 3.2 * scale, style.ORANGE)
        if self.plane.is_metric and not self.is_small and (body.heading or body.can_lean):
            along = np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum()
            gap = _GHOST_GAP * (2 if body.can_lean or body.name else 1)
            faint = style.mix(body.colour, style.PAPER, 0.68)
            for step in np.flatnonzero(np.diff(along // gap))[:100] + 1:
                self._draw_pose(canvas, body, scene.trail[step], points[step], faint, 0.8)
        for piece in self._pieces(self.trails[body.number]):
            canvas.line(piece, body.colour, 2.2 * scale)
        if not scene.first_step:
            canvas.dot(points[0], 5 * scale, body.colour)
            canvas.dot(points[0], 3 * scale, style.PAPER)

    def _draw_other(self, canvas: Canvas, scene: Scene, other: Other) -> None:
        """A hollow diamond, with a thin path behind it and its reach around it."""
        middles, halves = other.reach(self.plane, scene)
        hulls = _swept(self.pixels(middles), halves[:, :, None] * self.matrix)[1:]
        with canvas.clipped(self.frame), canvas.translucent(0.2, hulls):
            for hull in hulls:
                canvas.polygon(hull, style.OTHERS)
        points, size = other.path(self.plane, scene), 5 if self.is_small else 7
        for piece in np.split(self.pixels(points), self.plane.breaks(points)):
            canvas.line(thinned(piece), style.OTHERS, 1.3)
        at = self.pixels(points[-1])
        canvas.polygon(at + size * _DIAMOND, style.PAPER)
        canvas.ring(at + size * _DIAMOND, style.OTHERS, 2.2)

    def _draw_robot(self, canvas: Canvas, scene: Scene, body: Body) -> None:
        overlay, state, step = scene.overlay, scene.trail[-1], scene.step
        at = self.pixels(self.trails[body.number][-1])
        if not self.plane.is_metric or body.is_point:
            canvas.dot(at, 6, style.PAPER)
            canvas.dot(at, 4.5, body.colour)
        else:
            self._draw_pose(canvas, body, state, at, body.colour, 0.6 if self.is_small else 1.0)
        if self.is_small or not self.plane.is_metric:
            return
        if step and not scene.verdict and not body.is_point:
            for action, colour, width in (
                (overlay.proposed, style.ORANGE, 3.5),
                (scene.action, style.BLUE, 2.5),
            ):
                if action is not None and np.isfinite(action).all():
                    push = body.push(scene, action) @ self.directions(body) * _ARROW
                    length = float(np.hypot(*push)) or 1.0
                    canvas.arrow(at + push / length * 9, push, colour, width)
        if body.name:
            changed = overlay.changes(len(self.team))[-1:, body.number]
            if changed.any() and not scene.verdict:
                canvas.dot(at, 15, style.ORANGE, 2.5)

    def _draw_name(
        self, canvas: Canvas, name: str, at: Array, colour: style.Colour, gap: float
    ) -> None:
        half = np.array([min(canvas.measure(name, 11, True), 90) / 2, 6])
        place = self.labels.place(self._within(spots_around(at, half, gap), half), half)
        canvas.text(name, place, 11, colour, "center", True, 90, halo=True)

    def directions(self, body: Body) -> Array:
        """For each state of a robot's position, the pixels of a short step along it."""
        rows = dict(zip(self.plane.tracks[body.number], self.matrix, strict=False))
        steps = np.array([rows.get(axis, (0.0, 0.0)) for axis in body.robot.position])
        return steps / np.linalg.norm(self.matrix, axis=1).max()

    def _draw_pose(
        self, canvas: Canvas, body: Body, state: Array, at: Array, colour: style.Colour, size: float
    ) -> None:
        world = np.vstack([self.directions(body), (0, 0)])[:3]
        axes = size * body.attitude(state).as_matrix().T @ world
        if body.can_lean:
            draw_rotorcraft(canvas, at, axes, colour)
        elif body.heading and body.heading.is_lift:
            for side in (-1, 1):
                for ends in ([(0, 0), (0, 13), (5, 13)], [(5, 7), (5, 19)]):
                    canvas.line(at + np.multiply(ends, [1.25, 1.25 * side]) @ axes[:2], colour, 2.4)
            canvas.dot(at, 4.5 * size, colour)
        elif body.heading and abs(np.linalg.det(axes[:2])) > 0.01:  # unless seen edge on
            canvas.polygon(at + 1.35 * _DART @ axes[:2], style.PAPER)
            canvas.polygon(at + _DART @ axes[:2], colour)
        else:
            canvas.dot(at, 8.5 * size, style.PAPER)
            canvas.dot(at, 6.5 * size, colour)


def _swept(centres: Array, sides: Array) -> Array:
    """The hull of each box and the one before it. `sides` are each box's half edges, in pixels."""
    turned = CIRCLE[::4] @ [[math.cos(0.1), math.sin(0.1)], [-math.sin(0.1), math.cos(0.1)]]
    corners = centres[:, None] + np.sign(sides @ turned.T).swapaxes(1, 2) @ sides
    before = np.concatenate([corners[:1], corners[:-1]])
    is_farther = ((corners - before) * turned).sum(axis=2, keepdims=True) > 0
    return np.where(is_farther, corners, before)
