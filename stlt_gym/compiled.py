"""Kernels: how to declare them, what they work on, and how they are spread over the cores."""

import ctypes
import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, is_jitted
from numba.np.arrayobj import make_array, populate_array

from . import jit

Array = np.ndarray[Any, Any]
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function that allocates nothing, so that it need not count references."""
    return _interpreted(function) if numba.config.DISABLE_JIT else jit.compile_entry(function)


def wide_kernel(function: Function) -> Function:
    """A kernel whose loops are long, and worth vectorising."""
    if numba.config.DISABLE_JIT:
        return _interpreted(function)
    return jit.compile_entry(function, is_wide=True)


def inner_kernel(function: Function) -> Function:
    """A kernel that only other kernels call."""
    return _inner(function)


def inline_kernel(function: Function) -> Function:
    """An inner kernel so small that calling it would cost more than its body."""
    return _inner(function, forceinline=True)


def _inner(function: Callable[..., Any], **options: Any) -> Any:
    if numba.config.DISABLE_JIT:
        return _with_quiet_math(function)
    return jit.compile_inner(function, **options)


def _interpreted(function: Callable[..., Any]) -> Any:
    """A kernel as plain Python, for a debugger."""
    return np.errstate(all="ignore")(_with_quiet_math(function))


def _with_quiet_math(function: Callable[..., Any]) -> Any:
    """Compiled, math.sqrt(-1) is NaN and no error. Kernels rely on that, so it holds here too."""
    if function.__globals__.get("math") is math:
        names = {"asin": "arcsin", "acos": "arccos", "pow": "float_power"}
        names |= {name: name for name in ("sqrt", "log", "exp", "sin", "cos", "tan")}
        quiet = {name: getattr(np, alike) for name, alike in names.items()}
        function.__globals__["math"] = SimpleNamespace(**vars(math) | quiet)
    return function


def scratch(size: int, dtype: Any = np.float64) -> Callable[[], Array]:
    """A function that gives a kernel an uninitialised array on its own stack."""
    if numba.config.DISABLE_JIT:
        return lambda: np.empty(size, dtype)
    array_type = numba.types.Array(numba.from_dtype(np.dtype(dtype)), 1, "C")

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        width = context.get_constant(numba.types.intp, np.dtype(dtype).itemsize)
        length = context.get_constant(numba.types.intp, size)
        # Not numba's alloca_once, which zeroes a record byte by byte: LLVM takes minutes over that.
        with builder.goto_entry_block():
            # Padded, as neighbours a power of two apart would fight over one set of the cache.
            data = builder.alloca(context.get_data_type(array_type.dtype), size + size // 64 + 1)
            data.align = 8
        array = make_array(array_type)(context, builder)
        populate_array(array, data, [length], [width], width, meminfo=None)
        return array._getvalue()

    @intrinsic
    def allocate(_context: Any) -> Any:
        return array_type(), generate

    return allocate


def array_at(dtype: Any) -> Callable[[int, int], Array]:
    """A function that gives a kernel so many elements from an address, which Python must own."""
    if numba.config.DISABLE_JIT:
        element = np.ctypeslib.as_ctypes_type(dtype)
        return lambda at, size: np.ctypeslib.as_array(
            ctypes.cast(at, ctypes.POINTER(element)), [size]
        )
    array_type = numba.types.Array(numba.from_dtype(np.dtype(dtype)), 1, "C")

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        width = context.get_constant(numba.types.intp, np.dtype(dtype).itemsize)
        data = builder.inttoptr(arguments[0], context.get_data_type(array_type.dtype).as_pointer())
        array = make_array(array_type)(context, builder)
        populate_array(array, data, [arguments[1]], [width], width, meminfo=None)
        return array._getvalue()

    @intrinsic
    def view(_context: Any, _address: Any, _size: Any) -> Any:
        return array_type(numba.types.int64, numba.types.int64), generate

    return view


@intrinsic
def _prefetch(_context: Any, array_type: Any, position_type: Any) -> Any:
    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> None:
        data = make_array(array_type)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        flags = [cgutils.int32_t(value) for value in (1, 3, 1)]  # to write, to keep, as data
        shape = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], shape)
        builder.call(hint, [address, *flags])

    return numba.types.void(array_type, position_type), generate


# prefetch(array, position) starts to load an element of a flattened array into the processor's
# cache. It is only a hint, so any position is safe.
prefetch: Any = (lambda *_: None) if numba.config.DISABLE_JIT else _prefetch


LANES = 8


def _place(context: Any, builder: Any, kind: Any, array: Any, position: Any, lanes: Any) -> Any:
    """A pointer to a vector of an array's elements."""
    data = make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [position]), lanes.as_pointer())


def _spread(builder: Any, value: Any, lanes: Any) -> Any:
    """A vector with one value in every lane."""
    vector = builder.insert_element(ir.Constant(lanes, None), value, cgutils.int32_t(0))
    zeros = ir.Constant(ir.VectorType(cgutils.int32_t, lanes.count), None)
    return builder.shuffle_vector(vector, vector, zeros)


@intrinsic
def _blend_lanes(_context: Any, table: Any, target: Any, weights: Any, sources: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = ir.VectorType(ir.DoubleType(), LANES)
        table, target, weights, sources = arguments  # now as values
        place = functools.partial(_place, context, builder, signature.args[0], table, lanes=lanes)
        total = None
        for weight, source in zip(
            *(cgutils.unpack_tuple(builder, t) for t in (weights, sources)), strict=True
        ):
            row = builder.load(place(source), align=8)
            term = builder.fmul(_spread(builder, weight, lanes), row)
            total = term if total is None else builder.fadd(total, term)
        builder.store(total, place(target), align=8)

    return numba.types.void(table, target, weights, sources), generate


def _blend_in_python(table: Array, target: int, weights: Any, sources: Any) -> None:
    flat = table.reshape(-1)
    terms = (weight * flat[at : at + LANES] for weight, at in zip(weights, sources, strict=True))
    flat[target : target + LANES] = sum(terms)


# blend_lanes(table, target, weights, sources) sets LANES elements of a flattened table, from
# `target` on, to a weighted sum of those from each source on. It is one vector instruction a term.
blend_lanes: Any = _blend_in_python if numba.config.DISABLE_JIT else _blend_lanes


ROW_LANES = 4


@intrinsic
def _add_lanes(_context: Any, target: Any, at: Any, weight: Any, source: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = ir.VectorType(ir.DoubleType(), ROW_LANES)
        into, out_of = (
            _place(context, builder, signature.args[i], arguments[i], arguments[i + 1], lanes)
            for i in (0, 3)
        )
        term = builder.fmul(_spread(builder, arguments[2], lanes), builder.load(out_of, align=8))
        builder.store(builder.fadd(builder.load(into, align=8), term), into, align=8)

    return numba.types.void(target, at, weight, source, start), generate


def _add_in_python(target: Array, at: int, weight: float, source: Array, start: int) -> None:
    target.reshape(-1)[at : at + ROW_LANES] += weight * source.flat[start : start + ROW_LANES]


# add_lanes(target, at, weight, source, start) adds a multiple of ROW_LANES elements of one
# flattened array to as many of another.
add_lanes: Any = _add_in_python if numba.config.DISABLE_JIT else _add_lanes


def bind(
    function: Callable[..., Any], *arguments: Any, later: tuple[Any, ...] = ()
) -> Callable[..., Any]:
    """A kernel with its first arguments fixed, which skips numba's check of their types.

    `later` are examples of the remaining arguments, whose types must then never change.
    """
    if is_jitted(function):
        function = jit.entry_point(function, (*arguments, *later))
    return functools.partial(function, *arguments)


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
