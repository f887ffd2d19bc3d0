"""numba's compiler, less the work that kernels do not need.

A kernel has no closures, generators or array expressions, and counts no references. So most of
numba's passes have nothing to do, and nothing reads the lifetimes that it works out after each.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

from numba.core import (
    analysis,
    compiler,
    ir_utils,
    itanium_mangler,
    rewrites,
    ssa,
    transforms,
    types,
)
from numba.core import typed_passes as typed
from numba.core import untyped_passes as untyped

from .linking import Library
from .lowering import KernelLowering


def compiler_for(kind: type[Library], is_wide: bool) -> type:
    class Compiler(compiler.CompilerBase):
        def __init__(self, typing: Any, target: Any, _: Any, *others: Any, **named: Any) -> None:
            library = kind(target.codegen(), "kernel")
            library.is_wide = is_wide
            super().__init__(typing, target.subtarget(mangler=_symbol), library, *others, **named)

        def define_pipelines(self) -> list[Any]:
            return [_Pipeline()]

    return Compiler


class _Pipeline:
    pipeline_name, exec_times = "kernel", None

    def run(self, state: Any) -> None:
        untyped.TranslateByteCode().run_pass(state)
        untyped.FixupArgs().run_pass(state)
        _simplify(state)
        typing, state.typingctx = state.typingctx, _Typing(state.typingctx)
        typed.NopythonTypeInference().run_pass(state)
        state.typingctx = typing
        typed.PreLowerStripPhis()._strip_phi_nodes(state.func_ir)
        state.func_ir._definitions = ir_utils.build_definitions(state.func_ir.blocks)
        typed.InlineOverloads().run_pass(state)
        _Lowering().run_pass(state)
        typed.NoPythonBackend().run_pass(state)


def _simplify(state: Any) -> None:
    """Drop the branches that the arguments' types rule out, and give each variable one value."""
    code = state.func_ir
    code.blocks, code.generator_info = transforms.canonicalize_cfg(code.blocks), None
    code._definitions = ir_utils.build_definitions(code.blocks)
    analysis.dead_branch_prune(code, state.args)
    for kind in rewrites.rewrite_registry.rewrites["before-inference"]:  # constant indices, mostly
        rewrite = kind(state)
        for label in code.blocks:
            while rewrite.match(code, code.blocks[label], None, None):
                code.blocks[label] = rewrite.apply()
    ssa.reconstruct_ssa(code)
    code._definitions = ir_utils.build_definitions(code.blocks)


class _Lowering(typed.NativeLowering):
    lowering_class = KernelLowering


class _Typing:
    """numba's typing rules, with each answer remembered. Kernels ask the same few all the time."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Sequence[Any], named: Any) -> Any:
        if isinstance(function, types.Dispatcher):
            arguments = tuple(map(_general, arguments))
        if named:
            return self._context.resolve_function_type(function, arguments, named)
        return _call_type(self._context, function, tuple(arguments))

    def resolve_setitem(self, *kinds: Any) -> Any:
        return _remembered(self._context.resolve_setitem, *kinds)

    def resolve_getattr(self, owner: Any, name: str) -> Any:
        return _remembered(self._context.resolve_getattr, owner, name)


def _general(kind: Any) -> Any:
    """numba would compile a kernel anew for each constant, and for each length of a field."""
    if isinstance(kind, types.NestedArray):
        return types.Array(kind.dtype, kind.ndim, "C")
    return types.unliteral(kind)


@functools.cache
def _call_type(context: Any, function: Any, arguments: tuple[Any, ...]) -> Any:
    return context.resolve_function_type(function, arguments, {})


@functools.cache
def _remembered(rule: Callable[..., Any], *arguments: Any) -> Any:
    return rule(*arguments)


def _symbol(name: str, kinds: Sequence[Any], *, abi_tags: Any = (), uid: Any = None) -> str:
    """numba would spell out each field of each record: up to 19,000 characters at each call."""
    digest = hashlib.sha256(" ".join(map(str, kinds)).encode()).hexdigest()[:16]
    return str(itanium_mangler.mangle(f"{name}.{digest}", (), abi_tags=abi_tags, uid=uid))
