"""A whole picture, as an array or in a window."""

import os
import sys

import numpy as np

from ..compiled import Array
from ..logic.program import Program
from ..mission import Mission
from .canvas import Canvas, pygame
from .map import Map
from .panel import Panel
from .scene import Scene

SIZE = (1024, 608)  # multiples of 16, as video encoders prefer
_PANEL_LEFT = 632


class View:
    def __init__(self, mission: Mission, program: Program) -> None:
        self.mission = mission
        self.map = Map(mission, program, (50, 32, _PANEL_LEFT - 72, SIZE[1] - 76))
        self.panel = Panel(mission, program, _PANEL_LEFT, SIZE)
        self.canvas = Canvas(SIZE)
        self.was_dismissed = False  # the user closed the window; the episode goes on unseen
        self._clock: pygame.time.Clock | None = None

    def _draw(self, scene: Scene) -> pygame.Surface:
        self.map.draw(self.canvas, scene)
        self.panel.draw(self.canvas, scene, self.map.roles(scene))
        return self.canvas.finished()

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
            self.was_dismissed |= (
                event.type == pygame.QUIT or getattr(event, "key", 0) == pygame.K_ESCAPE
            )
        window.blit(self._draw(scene), (0, 0))
        pygame.display.flip()
        self._clock.tick(1 / self.mission.dt)
        if self.was_dismissed:
            self.close()

    def close(self) -> None:
        if self._clock is not None:
            pygame.display.quit()
            self._clock = None


def has_display() -> bool:
    """Whether a window would be seen."""
    if sys.platform == "linux" and not (
        os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    ):
        return False
    try:
        pygame.display.init()
        return pygame.display.get_driver() not in ("dummy", "offscreen", "evdev")
    except pygame.error:
        return False
