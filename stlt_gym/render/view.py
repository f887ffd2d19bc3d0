"""A whole picture, as an array or in a window."""

import functools
import os
import sys

import numpy as np

from ..compiled import Array
from ..errors import StltError
from ..logic.program import Program
from ..mission import Mission
from . import style
from .bodies import Body
from .canvas import Canvas, pygame
from .chart import Chart
from .layout import lay_out
from .panel import Panel
from .roles import Roles
from .scene import Scene

SIZE = (1024, 608)  # multiples of 16, as video encoders prefer
_PANEL_LEFT = 632


class View:
    def __init__(self, mission: Mission, program: Program) -> None:
        self.mission, self.roles = mission, Roles(mission, program)
        self.bodies = [Body(mission, number) for number in range(len(mission.model.own_robots))]
        self.panel = Panel(mission, program, _PANEL_LEFT, SIZE)
        self.canvas = Canvas(SIZE)
        self.was_dismissed = False  # the user closed the window; the episode goes on unseen
        self._clock: pygame.time.Clock | None = None
        self._background: tuple[object, pygame.Surface] | None = None

    @functools.cached_property
    def charts(self) -> list[Chart]:
        return lay_out(self.mission, self.roles.areas, self.bodies)

    def _draw(self, scene: Scene) -> pygame.Surface:
        if scene.frame is None:
            keys = self._draw_charts(scene)
        else:
            self.canvas.surface.fill(style.PAPER)
            self.canvas.image(_as_rgb(scene.frame), (0, 0, _PANEL_LEFT, SIZE[1]))
            keys = set()
        self.panel.draw(self.canvas, scene, keys)
        return self.canvas.finished()

    def _draw_charts(self, scene: Scene) -> set[str]:
        """Returns what the legend has to explain."""
        canvas, roles, main = self.canvas, self.roles.now(scene), self.charts[0]
        for chart in self.charts:
            chart.follow(scene)
        spans = [chart.plane.spans.tobytes() for chart in self.charts]
        key = roles, scene.parameters.tobytes(), scene.first_step, spans
        if self._background is None or self._background[0] != key:
            canvas.surface.fill(style.PAPER)
            for chart in self.charts:
                chart.draw_fixed(canvas, scene, roles)
            self._background = key, canvas.surface.copy()
        canvas.surface.blit(self._background[1], (0, 0))
        for chart in self.charts:
            chart.draw(canvas, scene, roles)
        keys = {look.role for chart in self.charts for look in chart.scenery.looks(roles)}
        has_arrows = main.plane.is_metric and not all(body.is_point for body in main.bodies)
        keys |= {"others" for chart in self.charts if chart.others}
        return keys | {"paths"} | ({"arrows"} if has_arrows else set())

    def picture(self, scene: Scene) -> Array:
        """A new array of shape (height, width, 3)."""
        pixels = bytearray(pygame.image.tobytes(self._draw(scene), "RGB"))
        return np.frombuffer(pixels, np.uint8).reshape(SIZE[1], SIZE[0], 3)

    def show(self, scene: Scene) -> None:
        """Draw to the window, no faster than real time."""
        if self.was_dismissed:
            return
        pygame.display.init()
        window = pygame.display.get_surface()
        # pygame has one window, which another environment may have closed or resized.
        if self._clock is None or window is None or window.get_size() != SIZE:
            window, self._clock = pygame.display.set_mode(SIZE), pygame.time.Clock()
            pygame.display.set_caption("stlt-gym")
        for event in pygame.event.get():
            if event.type == pygame.QUIT or getattr(event, "key", 0) == pygame.K_ESCAPE:
                self.was_dismissed = True
        window.blit(self._draw(scene), (0, 0))
        pygame.display.flip()
        self._clock.tick(1 / self.mission.dt)
        if self.was_dismissed:
            self.close()

    def close(self) -> None:
        if self._clock is not None:
            pygame.display.quit()
            self._clock = None


def _as_rgb(frame: Array) -> Array:
    pixels = np.asarray(frame)
    if pixels.dtype != np.uint8 or pixels.shape[2:] not in ((3,), (4,)) or not pixels.size:
        raise StltError(
            f"A frame is a uint8 array of shape (height, width, 3), not {pixels.dtype} of shape "
            f'{pixels.shape}. Make the simulator with render_mode="rgb_array".'
        )
    return pixels[..., :3]


def has_display() -> bool:
    """Whether a window would be seen."""
    has_server = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if sys.platform == "linux" and not has_server:
        return False
    try:
        pygame.display.init()
        return pygame.display.get_driver() not in ("dummy", "offscreen", "evdev")
    except pygame.error:
        return False
