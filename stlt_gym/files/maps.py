"""Maps as people have them: ROS map_server's, MovingAI's, or an image.

Each is read into the keys `cells`, `resolution` and `origin`, so a mission needs no other file.
"""

import re
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pydantic
from pydantic import BeforeValidator, Field

from .. import limits
from ..compiled import Array
from ..errors import MissionError, StltError
from ..systems.occupancy import check_size, pack
from .document import MISSING, Document, KeyProblem, fold, located, read_document
from .keys import MapKeys, MissionKeys, Origin
from .numbers import Finite, Positive
from .text import read_text

_PASSABLE, _TERRAIN = b".GS", b".GS@OTW"  # MovingAI's ground and swamp; its walls, trees and water
_WIDE_MODES = ("I", "I;16", "I;16B", "I;16L")  # Pillow's, for 16 bits of grey
Share = Annotated[Finite, Field(ge=0, le=1)]


class _Shades(pydantic.BaseModel):
    """How map_server reads a pixel. The defaults are those that its map_saver writes."""

    model_config = pydantic.ConfigDict(defer_build=True)
    mode: Annotated[Literal["trinary", "scale", "raw"], BeforeValidator(fold)] = "trinary"
    negate: bool = False
    free_thresh: Share = 0.196
    occupied_thresh: Share = 0.65


class _Description(_Shades):
    """map_server's YAML. Like that, it ignores other keys."""

    image: str
    resolution: Positive
    origin: Origin


def read_maps(document: Document, keys: MissionKeys) -> None:
    """Replace the `file` of each map with what is in it."""
    for name, own in keys.regions.items():
        if isinstance(own, MapKeys):
            with located(document, "regions", name):
                _read_map(own, document.folder)


def _read_map(keys: MapKeys, folder: Path) -> None:
    if keys.file is not None:
        try:
            blocked, resolution, origin = _read_file(folder / Path(keys.file).expanduser())
        except StltError as error:
            raise KeyProblem("file", str(error)) from None
        keys.cells, keys.file = pack(blocked), None
        keys.resolution, keys.origin = keys.resolution or resolution, keys.origin or origin
    if keys.resolution is None:
        raise KeyProblem("resolution", f"{MISSING} It is the side of a cell, such as 0.05.")
    keys.origin = [*(keys.origin or [0.0, 0.0]), 0.0][:3]


def _read_file(path: Path) -> tuple[Array, float | None, list[float] | None]:
    """Its blocked cells, in rows from the top down; and any resolution and origin that it has."""
    if not path.is_file():
        raise StltError(f"{path}: there is no such file. A path is relative to the mission's file.")
    if path.suffix.lower() == ".map":
        return _read_moving_ai(path), 1.0, None
    if path.suffix.lower() not in (".yaml", ".yml"):
        return _read_image(path, _Shades()), None, None
    document = read_document(path)
    if not isinstance(document.data, dict):
        raise StltError(f"{path}: expected map_server's keys, such as `image` and `resolution`.")
    try:
        given = {fold(key): value for key, value in document.data.items()}
        keys = _Description.model_validate(given)
    except pydantic.ValidationError as errors:
        raise document.first_error(errors) from None
    if keys.free_thresh > keys.occupied_thresh:
        raise document.error(["free_thresh"], "This is above `occupied_thresh`. Swap them.")
    with located(document, "image"):
        blocked = _read_image(path.parent / Path(keys.image).expanduser(), keys)
    return blocked, keys.resolution, keys.origin


def _read_image(path: Path, shades: _Shades) -> Array:
    from PIL import Image

    try:
        with warnings.catch_warnings():  # of a size that `check_size` refuses
            warnings.simplefilter("ignore", Image.DecompressionBombWarning)
            image = Image.open(path)
        with image:
            check_size(image.height, image.width)
            return _blocked_pixels(image, shades)
    except Image.DecompressionBombError:
        problem = f"It is over the limit of {limits.MAP_CELLS:,} cells. Crop it, or shrink it."
    except StltError as error:
        problem = str(error)
    except Image.UnidentifiedImageError:
        problem = "This is no image. A map is map_server's .yaml, MovingAI's .map, or an image."
    except (OSError, ValueError, SyntaxError, EOFError) as error:
        problem = f"It is cut or damaged ({error}). Save it again."
        if why := getattr(error, "strerror", None):
            problem = f"It cannot be read ({why}). Check the path."
    raise StltError(f"{path}: {problem}")


def _blocked_pixels(image: Any, shades: _Shades) -> Array:
    """As Nav2's map_io.cpp has it: all that it would not publish as 0, which is free."""
    grey = np.arange(256, dtype=np.float32)
    occupancy = grey / 255 if shades.negate else 1 - grey / 255
    free_to = np.float32(shades.free_thresh)
    if shades.mode == "scale":  # what lies between the thresholds is rounded to a percentage
        free_to += np.float32(shades.occupied_thresh - shades.free_thresh) / 200
    is_blocked = grey > 0 if shades.mode == "raw" else occupancy > free_to
    if image.mode in _WIDE_MODES:
        return is_blocked[np.asarray(image).clip(0, 0xFFFF) >> 8]
    blocked = is_blocked[np.asarray(image.convert("L"))]
    if image.mode not in ("1", "L", "LA"):  # its older releases take the mean, and not the luma
        blocked |= is_blocked[np.asarray(image.convert("RGB").convert("L", (*[1 / 3] * 3, 0)))]
    if image.has_transparency_data and shades.mode != "raw":
        blocked |= np.asarray(image.convert("RGBA").getchannel("A")) < 255
    return blocked


def _read_moving_ai(path: Path) -> Array:
    lines = read_text(path, 2 * limits.MAP_CELLS, MissionError).split("\n")
    words = [line.strip().lower() for line in lines[:20]]
    header = dict(re.findall(r"(?m)^(height|width)\s+(\d{1,9})$", "\n".join(words)))
    if "map" not in words or len(header) < 2:
        raise StltError(f"{path}: expected MovingAI's lines `type`, `height`, `width` and `map`.")
    height, width, first = int(header["height"]), int(header["width"]), words.index("map") + 1
    try:
        check_size(height, width)
    except StltError as error:
        raise StltError(f"{path}: {error}") from None
    rows = [(n, line.strip().encode()) for n, line in enumerate(lines, 1) if n > first]
    rows = [(number, row) for number, row in rows if row]
    for number, row in rows:
        if len(row) != width or row.translate(None, _TERRAIN):
            raise StltError(
                f"{path}, line {number}: expected {width} cells, each one of {_TERRAIN.decode()}. "
                "The file is cut or damaged."
            )
    if len(rows) != height:
        raise StltError(f"{path}: it has {len(rows)} rows, not {height}. It is cut or damaged.")
    cells = np.frombuffer(b"".join(row for _, row in rows), np.uint8).reshape(height, width)
    return ~np.isin(cells, list(_PASSABLE))
