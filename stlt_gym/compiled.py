"""How kernels are compiled, cached and spread over the cores."""

import functools
import hashlib
import importlib.util
import os
import re
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import cgutils, event
from numba.extending import intrinsic, is_jitted
from numba.np.arrayobj import make_array, populate_array

Array = np.ndarray[Any, Any]
Record = Any  # one row of a structured array, which kernels pass by reference
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, so that it need not count references."""
    return _compile(function, _nrt=False)


def inner_kernel(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True)


def inline_kernel(function: Function) -> Function:
    """An inner kernel so small that calling it would cost more than its body."""
    return _compile(function, _nrt=False, no_cpython_wrapper=True, forceinline=True)


def spliced_kernel(function: Function) -> Function:
    """An inner kernel that is compiled only as part of its caller.

    numba compiles all that a kernel calls anew at each level, so a few lines around a large
    kernel would otherwise take as long to compile as that kernel does.
    """
    return _compile(function, _nrt=False, no_cpython_wrapper=True, inline="always")


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Inner kernels are stored within their callers. On their own they come in several
    # signatures, which numba's cache can mix up when two processes write at once.
    is_cached = not options.get("no_cpython_wrapper")
    dispatcher = numba.njit(
        cache=is_cached, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
    )(function)
    if is_jitted(dispatcher):
        if is_cached:  # numba would keep a kernel after an upgrade changed what it calls
            dispatcher._cache._cache_file._source_stamp = _source_stamp(function.__module__)
        # It would also compile a kernel anew for each constant that is passed to it.
        resolve = dispatcher.get_call_template
        dispatcher.get_call_template = lambda types, named: resolve(
            tuple(map(numba.types.unliteral, types)), named
        )
    return dispatcher


@functools.cache
def _source_stamp(name: str) -> bytes:
    """A digest of a module and of all of ours that it imports, directly or not."""
    module = sys.modules[name]
    source = Path(str(module.__file__)).read_bytes()
    digest = hashlib.sha256(source)
    for origin, first in re.findall(rb"^from ((?:\.|stlt_)\S*) import \(?\s*(\w+)", source, re.M):
        found = importlib.util.resolve_name(origin.decode(), module.__package__)
        is_package = hasattr(sys.modules.get(found), "__path__")
        found += f".{first.decode()}" * is_package
        digest.update(_source_stamp(found) if found in sys.modules else b"")
    return digest.digest()


def scratch(size: int, dtype: Any = np.float64) -> Callable[[], Array]:
    """A function that gives a kernel an uninitialised array on its own stack."""
    if numba.config.DISABLE_JIT:
        return lambda: np.empty(size, dtype)
    array_type = numba.types.Array(numba.from_dtype(np.dtype(dtype)), 1, "C")

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        width = context.get_constant(numba.types.intp, np.dtype(dtype).itemsize)
        length = context.get_constant(numba.types.intp, size)
        # Padded, as neighbours a power of two apart would fight over one set of the cache.
        data = cgutils.alloca_once(
            builder, context.get_data_type(array_type.dtype), size=size + size // 64 + 1
        )
        array = make_array(array_type)(context, builder)
        populate_array(array, data, [length], [width], width, meminfo=None)
        return array._getvalue()

    @intrinsic
    def allocate(_context: Any) -> Any:
        return array_type(), generate

    return allocate


def bind(
    function: Callable[..., Any], *arguments: Any, later: tuple[Any, ...] = ()
) -> Callable[..., Any]:
    """A kernel with its first arguments fixed, which skips numba's check of their types.

    `later` are examples of the remaining arguments, whose types must then never change.
    """
    if is_jitted(function):
        function = function.compile(tuple(map(numba.typeof, (*arguments, *later))))  # type: ignore[attr-defined]
    return functools.partial(function, *arguments)


def record(**fields: Any) -> np.dtype[Any]:
    """A structured dtype. Give each field a type, or a (type, shape) pair."""
    return np.dtype(list(fields.items()), align=True)


def cores() -> int:
    """How many threads kernels may use. NUMBA_NUM_THREADS lowers it."""
    return int(numba.config.NUMBA_NUM_THREADS)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Plain threads, one pool for each process: numba's own pool aborts after a fork.
    return ThreadPoolExecutor(cores(), thread_name_prefix=f"stlt-gym-{process}")


def thread_count(count: int, grain: int) -> int:
    """How many threads `run_split` uses."""
    return max(min(cores(), count // grain), 1)


def run_split(function: Callable[[int, int, int], Any], count: int, grain: int) -> None:
    """Call `function(begin, end, thread)` over range(count), at least `grain` to a thread."""
    parts = thread_count(count, grain)
    if parts == 1:
        function(0, count, 0)
        return
    edges = [count * part // parts for part in range(parts + 1)]
    pool = _pool(os.getpid())
    others = [pool.submit(function, edges[i], edges[i + 1], i) for i in range(1, parts)]
    try:
        function(0, edges[1], 0)
    finally:
        for other in others:
            other.result()


class _CompilingNotice(event.Listener):
    """Explains the long pause, once, when kernels are not in numba's disk cache."""

    shown = False

    def on_start(self, started: Any) -> None:
        if not self.shown and started.data["dispatcher"].py_func.__module__.startswith("stlt_"):
            self.shown = True
            print("stlt-gym: compiling kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, ended: Any) -> None:
        """Nothing to add: the pause is over."""


event.register("numba:compile", _CompilingNotice())
