"""A grid of free and blocked cells, where it lies, and its form as text."""

from __future__ import annotations

import base64
import functools
import math
import re
import weakref
import zlib

import numpy as np

from .. import limits
from ..compiled import Array
from ..errors import StltError
from ..logic.cells import LONGEST_SIDE, find_runs

PACKED = re.compile(r"(\d{1,9})x(\d{1,9}):([A-Za-z0-9+/]+=*)")


class Cells:
    """Missions with the same cells share one of these: see `unpack`."""

    def __init__(self, text: str, rows: Array) -> None:
        """`rows` run from the top down, as in an image."""
        self.text, self.blocked = text, np.pad(rows[::-1].T, 1, constant_values=True)  # by x and y
        free = [np.flatnonzero(~self.blocked.all(axis=1 - axis)) for axis in range(2)]
        if not len(free[0]):
            raise StltError("No cell of the map is free. Check its thresholds, and `negate`.")
        self.floor = np.array([(own[0], own[-1] + 1) for own in free])  # the box around those

    @functools.cached_property
    def runs(self) -> Array:
        """Tapes hold its address, so whoever holds a tape must hold its mission too."""
        return find_runs(self.blocked)

    def __reduce__(self) -> tuple[object, ...]:
        return unpack, (self.text,)


_KNOWN = weakref.WeakValueDictionary[str, Cells]()


def check_size(height: int, width: int) -> None:
    if not 0 < height * width <= limits.MAP_CELLS or max(height, width) > LONGEST_SIDE:
        side = math.isqrt(limits.MAP_CELLS)
        raise StltError(
            f"The map has {width:,} by {height:,} cells. It must have some, and the limit is as "
            f"many as {side:,} by {side:,}, with {LONGEST_SIDE:,} along a side. Crop it, or make "
            "its cells larger."
        )


def pack(blocked: Array) -> str:
    """Rows of cells as WIDTHxHEIGHT:BITS, where the bits are deflated and in base 64."""
    bits = base64.b64encode(zlib.compress(np.packbits(blocked).tobytes())).decode()
    return f"{blocked.shape[1]}x{blocked.shape[0]}:{bits}"


def unpack(text: str) -> Cells:
    if (known := _KNOWN.get(text)) is not None:
        return known
    if (match := PACKED.fullmatch(text)) is None:
        raise StltError(
            "Expected rows of numbers, with 0 for a free cell. A path goes under `file`."
        )
    width, height = int(match[1]), int(match[2])
    check_size(height, width)
    size, inflater = -(-width * height // 8), zlib.decompressobj()
    try:
        bits = inflater.decompress(base64.b64decode(match[3]), size + 1)
    except (zlib.error, ValueError):
        bits = b""
    if len(bits) != size or not inflater.eof:
        raise StltError("The stored cells are cut or damaged. Restore them, or give the `file`.")
    rows = np.unpackbits(np.frombuffer(bits, np.uint8), count=width * height).view(bool)
    _KNOWN[text] = cells = Cells(text, rows.reshape(height, width))
    return cells
