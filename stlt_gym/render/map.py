"""The left half of a picture: regions, barriers, plan, trail and robot."""

import math

import contourpy
import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import distance_transform_edt

from ..compiled import Array
from ..logic import formula as stl
from ..logic.program import UNTIL, Program
from ..mission import Mission
from ..systems.motion import inputs_of
from ..systems.stepping import TIME, evaluate_equations
from . import style
from .canvas import ZOOM, Canvas, pygame
from .plane import Plane
from .scene import Scene

_ARROW = 44  # pixels, for an action of size 1


class Map:
    def __init__(
        self, mission: Mission, program: Program, frame: tuple[int, int, int, int]
    ) -> None:
        self.mission, self.plane = mission, Plane(mission)
        lengths, room = np.ptp(self.plane.spans, axis=1), np.array(frame[2:])
        scale = room / lengths
        self.scale = np.maximum(scale.min(), scale / 4) if self.plane.is_metric else scale
        self.size = np.round(lengths * self.scale).astype(int)
        self.corner = frame[:2] + (room - self.size) // 2
        self.areas = self.plane.areas()
        # The fragments that mention each area in its role.
        self.seekers = [
            {
                int(node)
                for node in program.fragments
                if (~area.predicate if area.role == "keep out" else area.predicate)
                in _literals(program.formulas[node])
            }
            for area in self.areas
        ]
        self._untils = set(np.flatnonzero(program.nodes["role"] == UNTIL).tolist())
        for nodes in self.seekers:  # only the innermost ones
            nodes -= {n for n in nodes for m in nodes if program.nodes["begin"][n] <= m < n}
        self._background: tuple[list[str], pygame.Surface] | None = None
        self._shapes = [self._shape(area.predicate) for area in self.areas]

    def pixels(self, points: Array) -> Array:
        offsets = (points - self.plane.spans[:, 0]) * self.scale
        return self.corner + offsets * [1, -1] + [0, self.size[1]]

    def _shape(self, predicate: stl.Formula) -> tuple[Array, list[Array]]:
        """Which pixels the set covers, from the top row down, and its outline."""
        across, up, depths = self.plane.depths(predicate, *self.size)
        lines = contourpy.contour_generator(across, up, depths).lines(0.0)
        return depths[::-1] >= 0, [self.pixels(np.asarray(line)) for line in lines]

    def roles(self, scene: Scene) -> list[str]:
        """A goal is finished, and a door no longer matters, once its fragments are decided."""
        still_open = {row.node for row in scene.rows if row.status in ("open", "waiting")}
        failed = {row.node for row in scene.rows if row.status == "failed"}
        roles = []
        for area, nodes in zip(self.areas, self.seekers, strict=True):
            role, is_over = area.role, bool(nodes) and not nodes & (still_open | failed)
            if role == "goal" and (
                is_over or (len(nodes) == 1 and area.predicate in scene.reached)
            ):
                was_entered = np.nanmax(self.mission.depth(area.predicate, scene.trail)) >= 0
                role = "finished" if was_entered else "unused"
            roles.append(
                "unused" if role == "keep out" and is_over and nodes <= self._untils else role
            )
        return roles

    def draw(self, canvas: Canvas, scene: Scene) -> None:
        roles = self.roles(scene)
        if self._background is None or self._background[0] != roles:
            canvas.surface.fill(style.PAPER)
            self._draw_axes(canvas)
            self._draw_areas(canvas, roles)
            self._background = roles, canvas.surface.copy()
        canvas.surface.blit(self._background[1], (0, 0))
        canvas.surface.set_clip([*((self.corner - 12) * ZOOM), *((self.size + 24) * ZOOM)])
        overlay, step = scene.overlay, len(scene.trail) - 1
        if overlay.barriers is not None and not scene.verdict:
            across, up, states = self.plane.lattice(90, 90, scene.trail[-1])
            for values in overlay.barriers(states).T:
                for line in contourpy.contour_generator(across, up, values.reshape(90, 90)).lines(
                    0.0
                ):
                    canvas.line(self.pixels(np.asarray(line)), style.PURPLE, 1.8)
        if overlay.plan is not None and not scene.verdict:
            for piece in self._pieces(overlay.plan, step):
                canvas.dotted(piece, style.MUTED, 1.5, 8)
        for piece in self._pieces(scene.trail, 0):
            canvas.line(piece, style.INK, 2.2)
        points = self.pixels(self.plane.project(scene.trail))
        for point in points[: len(overlay.interventions)][overlay.interventions]:
            canvas.dot(point, 2.6, style.ORANGE)
        canvas.dot(points[0], 5, style.INK)
        canvas.dot(points[0], 3, style.PAPER)
        self._draw_robot(canvas, scene, points[-1])
        canvas.surface.set_clip(None)

    def _pieces(self, states: Array, first_step: int) -> list[Array]:
        """A path in pixels, split where an angle wraps."""
        points = self.plane.project(states, first_step)
        jumps = (np.abs(np.diff(points, axis=0)) > math.pi)[:, self.plane.wraps].any(axis=1)
        stride = len(points) // 2000 + 1
        pieces = np.split(self.pixels(points), np.flatnonzero(jumps) + 1)
        return [np.vstack([piece[::stride], piece[-1:]]) for piece in pieces if len(piece)]

    def _draw_axes(self, canvas: Canvas) -> None:
        spans, (left, top), (width, height) = self.plane.spans, self.corner, self.size
        for axis, (low, high) in enumerate(spans):
            for tick in MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high):
                if low <= tick <= high:
                    x, y = self.pixels(np.array([tick, tick]))
                    ends = [(left, y), (left + width, y)] if axis else [(x, top), (x, top + height)]
                    canvas.line(ends, style.RULE, 0.5)
                    at = (left - 6, y) if axis else (x, top + height + 5)
                    canvas.text(
                        f"{tick + 0:g}", at, 11, style.MUTED, "midright" if axis else "midtop"
                    )
        canvas.text(
            self.plane.labels[0], (left + width / 2, top + height + 19), 12, style.MUTED, "midtop"
        )
        canvas.text(self.plane.labels[1], (left - 6, top - 15), 12, style.MUTED, "center", width=80)
        canvas.box(left, top, width, height, style.MUTED, line=2)

    def _draw_areas(self, canvas: Canvas, roles: list[str]) -> None:
        rows, columns = np.indices(self.size[::-1])
        hatching = (rows + columns) % 9 < 2  # so that keep-outs differ by more than colour
        for (inside, outline), role in zip(self._shapes, roles, strict=True):
            if not inside.all():
                opacity = inside * np.where(
                    hatching & (role == "keep out"), 105, 26 if role == "stay in" else 44
                )
                layer = np.dstack([np.broadcast_to(style.ROLE[role], (*inside.shape, 3)), opacity])
                image = pygame.image.frombytes(
                    layer.astype(np.uint8).tobytes(), tuple(self.size), "RGBA"
                )
                canvas.surface.blit(
                    pygame.transform.smoothscale_by(image, ZOOM), tuple(self.corner * ZOOM)
                )
            for line in outline:
                canvas.line(line, style.ROLE[role], 1.6)
        covers = sum(inside.astype(int) for inside, _ in self._shapes)
        for area, (inside, _), role in zip(self.areas, self._shapes, roles, strict=True):
            if inside.any() and not inside.all():
                # The label goes where this area has the most room to itself.
                alone = inside & (covers == 1)
                room = distance_transform_edt(np.pad(alone if alone.sum() > 300 else inside, 1))
                spots = np.argwhere(room >= room.max() - 1)
                spot = spots[np.abs(spots - spots.mean(axis=0)).sum(axis=1).argmin()][::-1]
                if room.max() < 26 and area.role == "goal":  # too small to hold it and the robot
                    spot[1] = max(np.flatnonzero(inside.any(axis=1))[0] - 9, 9)
                label = f"{area.predicate}{' ✓' * (role == 'finished')}"
                colour = style.BLUE if role == "stay in" else style.ROLE[role]
                canvas.text(label, self.corner + spot, 13, colour, "center", bold=True, width=220)

    def _draw_robot(self, canvas: Canvas, scene: Scene, at: Array) -> None:
        system = self.mission.dynamics
        state = dict(zip(system.states, scene.trail[-1], strict=True))
        if len(scene.trail) > 1 and not scene.verdict:
            if scene.overlay.proposed is not None and np.isfinite(scene.overlay.proposed).all():
                canvas.arrow(at, self._arrow(scene, scene.overlay.proposed), style.ORANGE, 3.5)
            canvas.arrow(at, self._arrow(scene, scene.action), style.BLUE, 2.5)
        if system.velocity:  # where its velocity takes it in half a second
            velocity = np.array([state[name] for name in system.velocity])
            canvas.arrow(at, velocity * self.scale * [0.5, -0.5], style.INK, 1.6)
        if system.heading:
            ahead = np.array([math.cos(state[system.heading]), -math.sin(state[system.heading])])
            side = ahead[::-1] * [-1, 1]
            for size, colour in ((1.35, style.PAPER), (1.0, style.INK)):
                outline = [12 * ahead, -7 * ahead + 7 * side, -3 * ahead, -7 * ahead - 7 * side]
                canvas.polygon(at + size * np.array(outline), colour)
        else:
            canvas.dot(at, 8.5, style.PAPER)
            canvas.dot(at, 6.5, style.INK)

    def _arrow(self, scene: Scene, action: Array) -> Array:
        """Which way an action pushes, in pixels."""
        mission, state, vector = self.mission, scene.trail[-1], action.clip(-1, 1)
        system = mission.dynamics
        if system.heading:
            turn = np.exp(1j * state[system.states.index(system.heading)])
            turned = complex(vector[0], 0.6 * vector[1]) * turn
            vector = np.array([turned.real, turned.imag])
        elif not system.is_holonomic and not system.velocity:
            others = dict(zip(mission.parameter_names, scene.parameters, strict=True))
            others[TIME] = (len(scene.trail) - 1) * mission.dt
            inputs = inputs_of(mission.inputs, vector[None])
            rates = evaluate_equations(system, state[None], inputs, others)[0]
            if mission.robots[0].system.is_discrete:
                rates = (rates - state) / mission.dt
            vector = (
                np.nan_to_num(np.r_[1.0, rates[self.plane.axes]][-2:]) * self.scale / (4 * _ARROW)
            )
            vector /= max(float(np.hypot(*vector)), 1.0)
        return vector * [_ARROW, -_ARROW]


def _literals(formula: stl.Formula) -> list[stl.Formula]:
    """The predicates, each with its negation if it has one."""
    if isinstance(formula, stl.Not | stl.Predicate):
        return [formula]
    return [found for child in stl.children(formula) for found in _literals(child)]
