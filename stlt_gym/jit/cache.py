"""Where compiled kernels are kept."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, compiler, serialize

from ..storage import NAME_LENGTH, cache_folder, mark_used, store

CACHE_ROOT = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder())
_BUDGET = 300_000_000  # bytes: the kernels of many versions


class KernelCache(caching.NullCache):
    """A file for each kernel, named by all that its code depends on, and not by where that lies.

    So versions never clash, and two copies of one version share their kernels.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._identity = (
            function.__module__,
            function.__qualname__,
            function.__code__.co_firstlineno,
        )
        self._source = _source_stamp(function.__module__)

    def path(self, signature: Any, generator: Any) -> Path:
        tools = sys.version, numba.__version__, np.__version__
        settings = generator.magic_tuple(), int(numba.config.OPT), numba.config.BOUNDSCHECK
        key = repr((self._identity, self._source, str(signature), tools, settings))
        name = hashlib.sha256(key.encode()).hexdigest()[:NAME_LENGTH]
        return CACHE_ROOT / "kernels" / f"{name}.kernel"

    def load_overload(self, signature: Any, target: Any) -> Any:
        target.refresh()
        path = self.path(signature, target.codegen())
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            checksum, payload = content[:32], content[32:]
            if hashlib.sha256(payload).digest() == checksum:  # damaged machine code would crash
                mark_used(path)
                return compiler.CompileResult._rebuild(target, *pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:  # addresses hold in one process only
            payload = serialize.dumps(result._reduce())
            content = hashlib.sha256(payload).digest() + payload
            store(self.path(signature, result.codegen), content, _BUDGET)


@functools.cache
def _source_stamp(name: str) -> bytes:
    """A digest of a module and of all of ours that it imports, directly or not."""
    module = sys.modules[name]
    source = Path(str(module.__file__)).read_text(encoding="utf-8")
    digest = hashlib.sha256(source.encode())
    for origin, names in re.findall(r"(?m)^from ((?:\.|stlt_)\S*) import (\([^)]*|.*)", source):
        found = importlib.util.resolve_name(origin, module.__package__)
        is_package = hasattr(sys.modules.get(found), "__path__")
        for each in [f"{found}.{n}" for n in re.findall(r"\w+", names)] if is_package else [found]:
            digest.update(_source_stamp(each) if each in sys.modules else b"")
    return digest.digest()
