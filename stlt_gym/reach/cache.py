"""Solved fields on disk, named by a digest of everything they depend on."""

import contextlib
import hashlib
import io
from collections.abc import Callable, Iterable

import numpy as np

from ..compiled import Array
from ..storage import NAME_LENGTH, cache_folder, mark_used, store

_VERSION = b"1"  # raise it when the solver's results change
_BUDGET = 2_000_000_000  # bytes


def cached(ingredients: Iterable[object], size: int, solve: Callable[[], Array]) -> Array:
    """The stored result for these ingredients, or else `solve()`, which is then stored.

    A result is float32, with `size` values along its last axis.
    """
    digest = hashlib.sha256(_VERSION)
    for part in ingredients:
        digest.update(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode())
        digest.update(b"|")
    path = cache_folder() / f"{digest.hexdigest()[:NAME_LENGTH]}.npz"
    # Damage shows as many kinds of error, from zip's checksum to NumPy's header parser.
    with contextlib.suppress(Exception), path.open("rb") as file:
        values = np.load(file, allow_pickle=False)["values"]
        if values.dtype == np.float32 and values.shape[-1] == size:
            mark_used(path)
            return values
    values, content = solve(), io.BytesIO()
    np.savez(content, values=values)
    store(path, content.getbuffer(), _BUDGET)
    return values
