"""Colours, from the Okabe-Ito palette, which people with colour blindness can tell apart."""

import itertools
from collections.abc import Sequence

Colour = tuple[int, int, int]

PAPER: Colour = (255, 255, 255)
PANEL: Colour = (246, 247, 249)
RULE: Colour = (226, 229, 234)
MUTED: Colour = (118, 124, 134)
INK: Colour = (28, 32, 40)
BLUE: Colour = (0, 114, 178)
SKY: Colour = (86, 180, 233)
GREEN: Colour = (0, 158, 115)
ORANGE: Colour = (230, 159, 0)
VERMILION: Colour = (213, 94, 0)
PURPLE: Colour = (204, 121, 167)

STATUS = {
    "waiting": SKY,
    "open": BLUE,
    "met": GREEN,
    "failed": VERMILION,
    "unused": (190, 194, 201),
}
ROLE = {"goal": BLUE, "stay in": SKY, "keep out": VERMILION, "finished": GREEN, "unused": MUTED}
# Eight are too many to tell apart by colour alone, so each robot also carries its name.
ROBOTS: dict[str, Colour] = {
    "red": (204, 37, 57),
    "blue": (40, 80, 210),
    "green": (34, 136, 51),
    "purple": (136, 60, 170),
    "teal": (0, 150, 165),
    "brown": (140, 86, 50),
    "pink": (226, 90, 170),
    "olive": (135, 135, 20),
    "black": INK,
    "grey": MUTED,
    "orange": (240, 120, 20),
    "gold": (190, 150, 0),
}
OTHERS = ROBOTS["purple"]  # agents that someone else drives; their shape tells them from a robot


def robot_colours(names: Sequence[str]) -> list[Colour]:
    """A robot that is named after a colour has it. One that is alone is drawn in ink."""
    if len(names) == 1:
        return [INK]
    keys = [name.lower().replace("yellow", "gold").replace("gray", "grey") for name in names]
    spare = itertools.cycle([ROBOTS[key] for key in ROBOTS if key not in keys] or [INK])
    return [ROBOTS.get(key) or next(spare) for key in keys]


def mix(colour: Colour, other: Colour, share: float) -> Colour:
    """That share of the way from one to the other."""
    red, green, blue = (round(a + (b - a) * share) for a, b in zip(colour, other, strict=True))
    return red, green, blue


def as_fractions(colour: Colour) -> tuple[float, float, float]:
    """For matplotlib."""
    return colour[0] / 255, colour[1] / 255, colour[2] / 255


def palette() -> list[int]:
    """Red, green and blue of under 256 colours that cover a picture: each ink, and its tints."""
    inks = [INK, MUTED, BLUE, SKY, GREEN, ORANGE, VERMILION, PURPLE]
    tints = [mix(PAPER, ink, step / 18) for ink in inks for step in range(1, 19)]
    others = [ink for ink in ROBOTS.values() if ink not in inks]
    tints += [mix(PAPER, ink, step / 8) for ink in others for step in range(1, 9)]
    tints = [tint for tint in tints if min(tint) < 240]  # Pillow would take a paler one for white
    mixed = [mix(mix(PAPER, BLUE, 0.16), ink, 0.16) for ink in inks]
    return [part for colour in (PAPER, PANEL, RULE, *tints, *mixed) for part in colour]
