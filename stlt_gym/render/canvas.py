"""Smooth shapes and text on a pygame surface, which is drawn large and then scaled down."""

import bisect
import contextlib
import functools
import importlib.util
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..compiled import Array
from .style import INK, PAPER, Colour

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
import pygame

ZOOM = 2
_FAR = 4000  # pixels; pygame is slow to draw towards points beyond
_LONGEST_TEXT = 200  # characters, more than any line holds
Frame = tuple[float, float, float, float]  # left, top, width and height


@functools.cache
def _font_file(bold: bool) -> Path:
    # matplotlib ships a font with the logic symbols; finding it does not import the package.
    spec = importlib.util.find_spec("matplotlib")
    assert spec is not None and spec.origin is not None
    return Path(spec.origin).parent / "mpl-data/fonts/ttf" / f"DejaVuSans{'-Bold' * bold}.ttf"


def _scaled(pixels: Any) -> Any:
    """As lists, in the pixels of the large surface. What is not a number goes far away."""
    return (np.fmax(np.fmin(pixels, _FAR), -_FAR) * ZOOM).tolist()


def _printable(words: str) -> str:
    words = words[:_LONGEST_TEXT]
    return words if words.isprintable() else "".join(c if c.isprintable() else " " for c in words)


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
        halo: bool = False,
    ) -> float:
        """One line, cut short to fit the width. Returns the width that it took."""
        font, words = self.font(size, bold), _printable(words)
        if self.measure(words, size, bold) > width:
            words = words[: self._fitting(words, size, bold, width - size)].rstrip() + "…"
        image = font.render(words, True, colour)
        place = image.get_rect(**{anchor: tuple(_scaled(at))})
        if halo:
            glow = font.render(words, True, PAPER)
            for offset in ((-2, 0), (2, 0), (0, -2), (0, 2)):
                self.surface.blit(glow, place.move(offset))
        self.surface.blit(image, place)
        return image.get_width() / ZOOM

    def measure(self, words: str, size: int, bold: bool = False) -> float:
        return self.font(size, bold).size(_printable(words))[0] / ZOOM

    def _fitting(self, words: str, size: int, bold: bool, width: float) -> int:
        """How many of the characters fit."""
        counts = range(1, len(words) + 1)
        return bisect.bisect(counts, width, key=lambda n: self.measure(words[:n], size, bold))

    def wrap(self, words: str, size: int, width: float, most: int) -> list[str]:
        """Lines that fit, but for the last, which holds all the rest."""
        lines: list[str] = []
        while len(lines) < most - 1 and self.measure(words, size) > width:
            count = max(self._fitting(words[:_LONGEST_TEXT], size, False, width), 1)
            # Between the parts of a formula if one ends in the second half; else between words.
            cut = max(words.rfind(joint, count // 2, count + 3) for joint in (" & ", " | "))
            cut = next(at for at in (cut, words.rfind(" ", 1, count + 1), count) if at > 0)
            lines.append(words[:cut])
            words = words[cut:].lstrip()
        return [*lines, words]

    @contextlib.contextmanager
    def clipped(self, frame: Frame) -> Iterator[None]:
        before = self.surface.get_clip()
        self.surface.set_clip(_scaled(frame))
        try:
            yield
        finally:
            self.surface.set_clip(before)

    @contextlib.contextmanager
    def translucent(self, opacity: float, around: Array, hatched: bool = False) -> Iterator[None]:
        """Shapes drawn meanwhile, within the box around these points, are laid on as one sheet."""
        points = np.reshape(_scaled(around), (-1, 2))
        corner, size = points.min(axis=0) - 4, np.ptp(points, axis=0) + 9
        area = pygame.Rect(*corner, *size).clip(self.surface.get_clip())
        paper, self.surface = self.surface, self._sheet
        self.surface.set_clip(area)
        self.surface.fill((0, 0, 0, 0), area)
        try:
            yield
        finally:
            self.surface = paper
        if hatched:
            self._sheet.blit(self._hatching, area, area, pygame.BLEND_RGBA_MULT)
        self._sheet.set_alpha(round(255 * opacity))
        paper.blit(self._sheet, area, area)

    @functools.cached_property
    def _sheet(self) -> pygame.Surface:
        return pygame.Surface(self.surface.get_size(), pygame.SRCALPHA)

    @functools.cached_property
    def _hatching(self) -> pygame.Surface:
        stripes = pygame.Surface(self.surface.get_size(), pygame.SRCALPHA)
        stripes.fill((255, 255, 255, 107))
        width, height = stripes.get_size()
        for left in range(0, width + height, 9 * ZOOM):
            pygame.draw.line(stripes, PAPER, (left, 0), (left - height, height), 2 * ZOOM)
        return stripes

    def area(self, rings: Sequence[Array], colour: Colour, opacity: float, hatched: bool) -> None:
        """A translucent polygon. The rings after the first are holes."""
        with self.translucent(opacity, rings[0], hatched):
            self.polygon(rings[0], colour)
            for hole in rings[1:]:
                pygame.draw.polygon(self.surface, (0, 0, 0, 0), _scaled(hole))

    def image(self, pixels: Array, frame: Frame) -> None:
        """An RGB array, as large as fits in the middle of the frame."""
        source = pygame.image.frombytes(pixels.tobytes(), pixels.shape[1::-1], "RGB")
        place = source.get_rect().fit(_scaled(frame))
        self.surface.blit(pygame.transform.smoothscale(source, place.size), place)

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

    def dot(self, at: Any, radius: float, colour: Colour, line: float = 0) -> None:
        """A disc; with a `line` width, a ring."""
        pygame.draw.circle(self.surface, colour, _scaled(at), radius * ZOOM, round(line * ZOOM))

    def polygon(self, points: Any, colour: Colour) -> None:
        pygame.draw.polygon(self.surface, colour, _scaled(points))

    def line(self, points: Sequence[Any] | Array, colour: Colour, width: float = 1) -> None:
        """Quadrilaterals with round joints, as pygame's wide lines thin out on diagonals."""
        corners = np.array(_scaled(points))
        if width <= 1 and len(corners) > 1:
            pygame.draw.lines(self.surface, colour, False, corners.tolist(), round(width * ZOOM))
            return
        moves = np.diff(corners, axis=0)
        moved = moves.any(axis=1)
        starts, ends, moves = corners[:-1][moved], corners[1:][moved], moves[moved]
        sides = moves[:, ::-1] * [-1, 1] / np.hypot(*moves.T)[:, None] * (width - 0.5) / 2 * ZOOM
        strips = np.stack([starts + sides, ends + sides, ends - sides, starts - sides], axis=1)
        for strip, end in zip(strips.tolist(), ends.tolist(), strict=True):
            pygame.draw.polygon(self.surface, colour, strip)
            pygame.draw.circle(self.surface, colour, end, (width / 2 - 0.1) * ZOOM)

    def ring(self, points: Array, colour: Colour, width: float = 1) -> None:
        self.line(np.vstack([points, points[:1]]), colour, width)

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
