"""Smooth shapes and text on a pygame surface, which is drawn large and then scaled down."""

import functools
import importlib.util
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled import Array
from .style import INK, Colour

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

ZOOM = 2


@functools.cache
def _font_file(bold: bool) -> Path:
    # matplotlib ships a font with the logic symbols; finding it does not import the package.
    spec = importlib.util.find_spec("matplotlib")
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent / "mpl-data/fonts/ttf" / f"DejaVuSans{'-Bold' * bold}.ttf"


class Canvas:
    """Coordinates are pixels of the finished picture."""

    def __init__(self, size: tuple[int, int]) -> None:
        self.size = size
        self.surface = pygame.Surface((size[0] * ZOOM, size[1] * ZOOM), depth=32)
        self._fonts: dict[tuple[int, bool], pygame.font.Font] = {}

    def font(self, size: int, bold: bool = False) -> pygame.font.Font:
        pygame.font.init()
        try:
            # Anyone's pygame.quit() kills our fonts, and only using one shows that.
            self._fonts[size, bold].size("")
        except (KeyError, pygame.error):
            self._fonts[size, bold] = pygame.font.Font(_font_file(bold), size * ZOOM)
        return self._fonts[size, bold]

    def text(
        self,
        words: str,
        at: Any,
        size: int = 13,
        colour: Colour = INK,
        anchor: str = "midleft",
        bold: bool = False,
        width: float = 1000,
    ) -> float:
        """One line, cut short to fit the width. Returns the width that it took."""
        font = self.font(size, bold)
        words = "".join(c if c.isprintable() else " " for c in words[:200])
        while len(words) > 1 and font.size(words)[0] > width * ZOOM:
            words = words[:-2] + "…"
        image = font.render(words, True, colour)
        self.surface.blit(image, image.get_rect(**{anchor: tuple(np.multiply(at, ZOOM))}))
        return image.get_width() / ZOOM

    def box(
        self,
        left: float,
        top: float,
        width: float,
        height: float,
        colour: Colour,
        round_: int = 0,
        line: int = 0,
    ) -> None:
        rectangle = [value * ZOOM for value in (left, top, width, height)]
        pygame.draw.rect(self.surface, colour, rectangle, line, round_ * ZOOM)

    def dot(self, at: Any, radius: float, colour: Colour) -> None:
        pygame.draw.circle(self.surface, colour, tuple(np.multiply(at, ZOOM)), radius * ZOOM)

    def polygon(self, points: Any, colour: Colour) -> None:
        pygame.draw.polygon(self.surface, colour, np.multiply(points, ZOOM).tolist())

    def line(self, points: Sequence[Any] | Array, colour: Colour, width: float = 1) -> None:
        """Quadrilaterals with round joints, as pygame's wide lines thin out on diagonals."""
        corners = np.asarray(points, float).clip(-4000, 4000)
        if width <= 1 and len(corners) > 1:
            pygame.draw.lines(
                self.surface, colour, False, (corners * ZOOM).tolist(), round(width * ZOOM)
            )
            return
        for start, end in itertools.pairwise(corners):
            if length := float(np.hypot(*(end - start))):
                side = (end - start)[::-1] * [-1, 1] * (width - 0.5) / 2 / length
                self.polygon([start + side, end + side, end - side, start - side], colour)
                self.dot(end, width / 2 - 0.1, colour)

    def dotted(self, points: Array, colour: Colour, radius: float, gap: float) -> None:
        """Evenly spaced from the far end, so that the dots stay put as the near end advances."""
        backwards = points[::-1]
        along = np.r_[0, np.linalg.norm(np.diff(backwards, axis=0), axis=1).cumsum()]
        marks = np.arange(0, min(along[-1], 20_000), gap)
        for at in zip(*(np.interp(marks, along, values) for values in backwards.T), strict=True):
            self.dot(at, radius, colour)

    def arrow(self, start: Array, vector: Array, colour: Colour, width: float) -> None:
        length = float(np.hypot(*vector))
        if length > 12:
            back, side = vector / length * 10, vector[::-1] * [-1, 1] / length * 5
            tip = start + vector
            self.line([start, tip - back], colour, width)
            self.polygon([tip, tip - back + side, tip - back - side], colour)

    def finished(self) -> pygame.Surface:
        return pygame.transform.smoothscale(self.surface, self.size)
