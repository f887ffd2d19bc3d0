"""Solved fields on disk, named by a digest of everything they depend on.

The cache only ever saves time: whatever goes wrong with it, the field is solved again.
"""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import platformdirs

from ..compiled import Array

_VERSION = b"1"  # raise it when the solver's results change
_BUDGET = 2_000_000_000  # bytes; the files used longest ago go first


def cache_folder() -> Path:
    return Path(os.environ.get("STLT_GYM_CACHE") or platformdirs.user_cache_dir("stlt-gym"))


def cached(ingredients: Iterable[object], size: int, solve: Callable[[], Array]) -> Array:
    """The stored result for these ingredients, or else `solve()`, which is then stored.

    A result is float32, with `size` values along its last axis.
    """
    digest = hashlib.sha256(_VERSION)
    for part in ingredients:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        digest.update(b"|")
    path = cache_folder() / f"{digest.hexdigest()[:32]}.npz"
    # Damage shows as many kinds of error, from zip's checksum to NumPy's header parser.
    with contextlib.suppress(Exception), path.open("rb") as file:
        values = np.load(file, allow_pickle=False)["values"]
        if values.dtype == np.float32 and values.shape[-1] == size:
            with contextlib.suppress(OSError):
                path.touch()
            return values
    values = solve()
    with contextlib.suppress(OSError):
        _store(path, values)
    return values


def _store(path: Path, values: Array) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    handle, partial = tempfile.mkstemp(dir=path.parent, suffix=".partial")
    try:
        with os.fdopen(handle, "wb") as file:
            np.savez(file, values=values)
        os.replace(partial, path)  # atomic, so that no other process sees half a file
    finally:
        Path(partial).unlink(missing_ok=True)
    ours = [(entry.stat(), entry) for entry in path.parent.glob("[0-9a-f]" * 32 + ".npz")]
    total = 0
    for status, entry in sorted(ours, key=lambda pair: -pair[0].st_mtime):
        total += status.st_size
        if total > _BUDGET:
            entry.unlink(missing_ok=True)
