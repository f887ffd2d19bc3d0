"""The bundled missions, and the names by which they are found."""

import functools
import os
from importlib.resources import files
from pathlib import Path

from ..systems.dynamics import BUILT_IN


@functools.cache
def bundled_missions() -> dict[str, Path]:
    """The files in envs_configs/, by name."""
    return {path.stem: path for path in sorted(Path(str(files("stlt_missions"))).glob("*.yaml"))}


def environment_id(name: str) -> str:
    """paper_complex_unicycle is registered as stlt_gym/PaperComplex-Unicycle-v0."""
    for system in BUILT_IN:
        name = name.replace(f"_{system}", f"-{system}")
    return f"stlt_gym/{name.title().replace('_', '')}-v0"


def find_mission(name: str | os.PathLike[str]) -> Path | None:
    """The file that a path, a bundled mission's name or its environment id refers to."""
    if os.path.isfile(name):
        return Path(name)
    for stem, path in bundled_missions().items():
        short = environment_id(stem).removeprefix("stlt_gym/").removesuffix("-v0")
        if str(name).removeprefix("stlt_gym/").removesuffix("-v0").lower() in (stem, short.lower()):
            return path
    return None
