"""Colours, from the Okabe-Ito palette, which people with colour blindness can tell apart."""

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


def as_fractions(colour: Colour) -> tuple[float, float, float]:
    """For matplotlib."""
    return colour[0] / 255, colour[1] / 255, colour[2] / 255


def palette() -> list[int]:
    """Red, green and blue of under 256 colours that cover a picture: each ink, and its tints."""
    inks = [INK, MUTED, BLUE, SKY, GREEN, ORANGE, VERMILION, PURPLE]
    tints = [
        [round(255 + (part - 255) * step / 24) for part in ink]
        for ink in inks
        for step in range(1, 25)
    ]
    tints = [tint for tint in tints if min(tint) < 240]  # Pillow would take a paler one for white
    mixed = [
        [round(255 + (a + b - 510) * 0.16) for a, b in zip(BLUE, ink, strict=True)] for ink in inks
    ]
    return [part for colour in (PAPER, PANEL, RULE, *tints, *mixed) for part in colour]
