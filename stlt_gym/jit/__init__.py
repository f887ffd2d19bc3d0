"""How kernels are compiled and kept. This uses numba's private parts, so its version is capped."""

import threading
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.core.registry import CPUDispatcher

from ..storage import making
from .cache import CACHE_ROOT, KernelCache
from .linking import EntryLibrary, InnerLibrary
from .pipeline import compiler_for
from .progress import Progress, name_of, say

__all__ = ["CACHE_ROOT", "compile_entry", "compile_inner", "entry_point"]

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

_COMPILING = threading.local()
event.register("numba:compile", Progress())


def compile_inner(function: Callable[..., Any], is_wide: bool = False, **options: Any) -> Any:
    """A function that only kernels call. It is stored within them.

    Most loops here run over a few states. Unrolling and vectorising those takes long and slows
    them down, so it is done only for a function that `is_wide`.
    """
    options.setdefault("forceinline", False)  # or it would inherit its first caller's
    options["pipeline_class"] = compiler_for(InnerLibrary, is_wide)
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)


def compile_entry(function: Callable[..., Any], is_wide: bool = False) -> Any:
    """A function that Python calls. It is kept in the cache folder."""
    options, pipeline = {"nopython": True, **_OPTIONS}, compiler_for(EntryLibrary, is_wide)
    dispatcher = _Entry(function, targetoptions=options, pipeline_class=pipeline)
    dispatcher._cache, dispatcher.inner = KernelCache(function), compile_inner(function, is_wide)
    dispatcher.points = {}
    return dispatcher


def entry_point(entry: Any, arguments: tuple[Any, ...]) -> Any:
    """An entry's machine code for such arguments. numba takes milliseconds to type a record."""
    key = _outline(arguments)
    if key not in entry.points:
        entry.points[key] = entry.compile(tuple(map(numba.typeof, arguments)))
    return entry.points[key]


def _outline(value: Any) -> Any:
    """All that a value's numba type depends on."""
    if isinstance(value, tuple):
        return type(value), *map(_outline, value)
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return type(value)


def seconds_compiling() -> float:
    """How much of this thread's time has gone to compiling and loading kernels."""
    return float(getattr(_COMPILING, "seconds", 0.0))


class _Entry(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        """One process compiles it. The others wait, and then find it in the cache."""
        path = self._cache.path(signature, self.targetctx.codegen())
        notice = f"stlt-gym: waiting for another process to compile {name_of(self.py_func)}."
        began = time.thread_time()
        try:
            with making(path, lambda: say(notice)):
                return super().compile(signature)
        finally:
            _COMPILING.seconds = seconds_compiling() + time.thread_time() - began

    @property
    def _numba_type_(self) -> Any:
        """Other kernels call an inner twin, which needs no machine code of its own."""
        return self.inner._numba_type_
