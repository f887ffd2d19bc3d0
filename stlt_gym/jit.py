"""All that reaches into numba: where compiled kernels are kept, and how they compile sooner."""

import contextlib
import functools
import gc
import hashlib
import importlib.util
import os
import pickle
import re
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import caching, codegen, compiler, event, serialize
from numba.core.registry import CPUDispatcher

from .storage import NAME_LENGTH, cache_folder, making, mark_used, store

CACHE_ROOT = Path(os.environ.get("NUMBA_CACHE_DIR") or cache_folder())
_BUDGET = 300_000_000  # bytes: the kernels of many versions
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
# `_LinkedLibrary` overrides private methods. Other releases compile the usual, slower way.
_TESTED_RELEASES = [(0, 68)]
_ASIDE: dict[Any, int] = {}  # the process that is compiling each entry


def compile_inner(function: Callable[..., Any], is_wide: bool = False, **options: Any) -> Any:
    """A function that only kernels call. It is stored within them.

    Most loops here run over a few states. Unrolling and vectorising those takes long and slows
    them down, so it is done only for a function that `is_wide`.
    """
    options.setdefault("forceinline", False)  # or it would inherit its first caller's
    if numba.version_info.short in _TESTED_RELEASES:
        options["pipeline_class"] = _compiler(_LinkedLibrary, is_wide)
    dispatcher = numba.njit(no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    # numba would compile it anew for each constant that is passed to it.
    resolve = dispatcher.get_call_template
    dispatcher.get_call_template = lambda types, named: resolve(
        tuple(map(numba.types.unliteral, types)), named
    )
    return dispatcher


def compile_entry(function: Callable[..., Any], is_wide: bool = False) -> Any:
    """A function that Python calls. It is kept in the cache folder."""
    pipeline = compiler.Compiler
    if numba.version_info.short in _TESTED_RELEASES:
        pipeline = _compiler(_EntryLibrary, is_wide)
    options = {"nopython": True, **_OPTIONS}
    dispatcher = _Entry(function, targetoptions=options, pipeline_class=pipeline)
    dispatcher._cache, dispatcher.inner = _KernelCache(function), compile_inner(function, is_wide)
    dispatcher.points = {}
    return dispatcher


def entry_point(entry: Any, arguments: tuple[Any, ...]) -> Any:
    """An entry's machine code for such arguments. numba takes milliseconds to type a record."""
    key = _outline(arguments)
    if key not in entry.points:
        if child := _ASIDE.pop(entry, 0):
            with contextlib.suppress(ChildProcessError):
                os.waitpid(child, 0)
        entry.points[key] = entry.compile(tuple(map(numba.typeof, arguments)))
    return entry.points[key]


def compile_aside(entry: Any, arguments: tuple[Any, ...]) -> None:
    """If it is not in the cache, compile an entry on another core while this one does the rest.

    numba compiles under one lock, so that takes a process. `entry_point` waits for it.
    """
    is_safe = sys.platform == "linux" and threading.active_count() == 1
    if entry.points or entry in _ASIDE or not is_safe or numba.config.NUMBA_NUM_THREADS < 2:
        return
    signature = tuple(map(numba.typeof, arguments))
    path = entry._cache.path(signature, entry.targetctx.codegen())
    if path.exists() or not os.access(path.parent, os.W_OK):
        return
    _LISTENER.explain()
    with contextlib.suppress(OSError), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # the child never uses BLAS's threads
        _ASIDE[entry] = os.fork()
    if _ASIDE.get(entry) == 0:
        try:
            entry.compile(signature)
        finally:
            os._exit(0)


def _outline(value: Any) -> Any:
    """All that a value's numba type depends on."""
    if isinstance(value, tuple):
        return type(value), *map(_outline, value)
    if isinstance(value, np.ndarray):
        flags = value.flags
        return value.dtype, value.ndim, flags.c_contiguous, flags.f_contiguous, flags.writeable
    return type(value)


class _Entry(CPUDispatcher):
    def compile(self, signature: Any) -> Any:
        """One process compiles it. The others wait, and then find it in the cache."""
        with making(self._cache.path(signature, self.targetctx.codegen())):
            return super().compile(signature)

    @property
    def _numba_type_(self) -> Any:
        """Other kernels call an inner twin, which needs no machine code of its own."""
        return self.inner._numba_type_


class _Library(codegen.JITCodeLibrary):
    is_wide: bool

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def optimise(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=min(int(numba.config.OPT), 2))
        options.loop_vectorization = options.loop_unrolling = self.is_wide
        options.loop_interleaving = self.is_wide
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        builder.getModulePassManager().run(self._final_module, builder)


class _EntryLibrary(_Library):
    """An entry and all that it calls, optimised as one. numba would do it twice."""

    _own: frozenset[str] = frozenset()  # the entry and its wrapper

    def add_llvm_module(self, module: Any) -> None:
        self._own |= {part.name for part in module.functions if not part.is_declaration}
        super().add_llvm_module(module)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self._own:
                function.linkage = "internal"  # so that unused arguments and bodies are dropped
        self.optimise()


class _LinkedLibrary(_Library):
    """Code that is optimised and translated once, as part of the entry that it is linked into.

    numba would do both at each level of a chain of calls, and never run the result.
    """

    def _optimize_final_module(self) -> None:
        if self.is_wide:  # the rest is left to the entry, which may not vectorise
            self.optimise()

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True
        whole = self._get_module_for_linking()
        # The engine still needs a place for each function's environment.
        places = (str(value) for value in whole.global_variables if "NumbaEnv" in value.name)
        self._final_module = llvm.parse_assembly("\n".join(places))
        super()._finalize_final_module()


def _compiler(kind: type[_Library], is_wide: bool) -> type:
    class Compiler(compiler.Compiler):
        def __init__(self, typing: Any, target: Any, _: Any, *others: Any, **named: Any) -> None:
            library = kind(target.codegen(), "kernel")
            library.is_wide = is_wide
            if kind is _EntryLibrary:
                library.enable_object_caching()
            super().__init__(typing, target, library, *others, **named)

    return Compiler


class _KernelCache(caching.NullCache):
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


class _WhileCompiling(event.Listener):
    """Explains the long pause, once. Also rests the garbage collector, a tenth of it."""

    def __init__(self) -> None:
        self._has_explained, self._was_collecting, self._depth = False, False, 0

    def on_start(self, started: Any) -> None:
        if self._depth or _is_ours(started):
            self._depth += 1
        if self._depth == 1:
            self._was_collecting = gc.isenabled()
            gc.disable()
            self.explain()

    def explain(self) -> None:
        if not self._has_explained:
            self._has_explained = True
            print("stlt-gym: compiling kernels; later runs reuse them.", file=sys.stderr)

    def on_end(self, _ended: Any) -> None:
        if self._depth == 1 and self._was_collecting:
            gc.enable()
        self._depth = max(self._depth - 1, 0)


def _is_ours(compiling: Any) -> bool:
    return str(compiling.data["dispatcher"].py_func.__module__).startswith("stlt_")


_LISTENER = _WhileCompiling()
event.register("numba:compile", _LISTENER)
