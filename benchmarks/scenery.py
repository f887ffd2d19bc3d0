"""Goals and obstacles at a given point: as shapes, or written out as expressions of the state."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from freeform import shape_at
from numpy.random import Generator

Point = tuple[str, str]  # its two coordinates, as expressions
# From a name and a centre to some regions, each under the literal that keeps a robot clear of it.
Obstacle = Callable[[Generator, str, np.ndarray], dict[str, Any]]


def _less(expression: str, value: float) -> str:
    return f"{expression} {'-' if value >= 0 else '+'} {abs(value):.2f}"


def distance(point: Point, centre: np.ndarray) -> str:
    return f"hypot({_less(point[0], centre[0])}, {_less(point[1], centre[1])})"


def along_arm(lengths: tuple[float, ...]) -> Point:
    """The end of a chain of links from the origin, whose joints are q1, q2 and so on."""
    angles = [" + ".join(f"q{k + 1}" for k in range(link + 1)) for link in range(len(lengths))]
    across, up = (
        " + ".join(f"{length:g}*{wave}({q})" for length, q in zip(lengths, angles, strict=True))
        for wave in ("cos", "sin")
    )
    return across, up


def shape(rng: Generator, name: str, centre: np.ndarray) -> dict[str, Any]:
    return {f"!{name}": shape_at(rng, centre, (0.5, 1.3))}


def curve(rng: Generator, name: str, centre: np.ndarray) -> dict[str, Any]:
    """An ellipse or a wavy wall, turned by any angle."""
    angle, length = rng.uniform(0.15, math.pi - 0.15), rng.uniform(1, 2)
    x, y = f"({_less('x', centre[0])})", f"({_less('y', centre[1])})"
    along = f"{math.cos(angle):.3f}*{x} + {math.sin(angle):.3f}*{y}"
    across = f"{math.cos(angle):.3f}*{y} - {math.sin(angle):.3f}*{x}"
    if rng.random() < 0.5:
        width = rng.uniform(0.35, 0.65)
        return {f"!{name}": f"hypot({width / length:.3f}*({along}), {across}) < {width:.2f}"}
    wave = f"{rng.uniform(0.2, 0.4):.2f}*sin({rng.uniform(2, 3.5):.1f}*({along}))"
    return {f"!{name}": f"max(abs({across} - {wave}) - 0.3, abs({along}) - {length:.1f}) < 0"}


def box_for(discs: dict[str, Point], radius: float) -> Obstacle:
    """A box that each of a body's discs keeps clear of."""

    def box(rng: Generator, name: str, centre: np.ndarray) -> dict[str, Any]:
        halves, regions = rng.uniform(0.3, 1, 2), {}
        for part, point in discs.items():
            x, y = (
                f"abs({_less(coordinate, middle)}) - {half:.1f}"
                for coordinate, middle, half in zip(point, centre, halves, strict=True)
            )
            signed = f"hypot(max({x}, 0), max({y}, 0)) + min(max({x}, {y}), 0)"
            regions[f"{part}_clears_{name}"] = f"{signed} > {radius}"
        return regions

    return box


def post_for(lengths: tuple[float, ...], radius: float) -> Obstacle:
    """A post that discs along an arm keep clear of. They are too close for it to slip between."""
    discs = {}
    for link, length in enumerate(lengths):
        count = math.ceil(length / (3 * radius))
        for index in range(1, count + 1):
            reach = round(length * index / count, 2)
            discs[f"link{link + 1}_{index}"] = along_arm((*lengths[:link], reach))

    def post(rng: Generator, name: str, centre: np.ndarray) -> dict[str, Any]:
        least = radius + rng.uniform(0.25, 0.5)
        return {
            f"{part}_clears_{name}": f"{distance(point, centre)} > {least:.2f}"
            for part, point in discs.items()
        }

    return post
