"""From each kernel's LLVM code to an entry's machine code.

numba would link, optimise and translate all that a function calls at each level of a chain of
calls, and never run the result. Here that is done once, for the entry.
"""

from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core import codegen

# Lines of LLVM code. LLVM would inline any function that has one caller, and take far longer over
# the huge result, which runs no faster.
_LONGEST_INLINED = 100


class Library(codegen.JITCodeLibrary):
    is_wide: bool
    _final_module: Any
    _linking_libraries: list[Any]

    def _optimize_functions(self, module: Any) -> None:
        """Most of what numba writes only moves values about. Drop that before it is copied."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._pass_builder())
        for function in module.functions:
            is_forced = b"alwaysinline" in b" ".join(function.attributes)
            if not is_forced and str(function).count("\n") > _LONGEST_INLINED:
                function.add_function_attribute("noinline")

    def _pass_builder(self) -> Any:
        options = llvm.create_pipeline_tuning_options(speed_level=min(int(numba.config.OPT), 2))
        options.loop_vectorization = options.loop_unrolling = self.is_wide
        options.loop_interleaving = self.is_wide
        return llvm.create_pass_builder(self._codegen._tm, options)

    def _link_and_optimise(self) -> None:
        module = self._final_module
        own = {function.name for function in module.functions if not function.is_declaration}
        # numba's own functions go last, since LLVM takes only those that are called by then.
        for library in sorted(_called(self), key=lambda each: not isinstance(each, Library)):
            module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "internal"  # so that unused arguments and bodies are dropped
        builder = self._pass_builder()
        builder.getModulePassManager().run(module, builder)
        self._linking_libraries = []


class EntryLibrary(Library):
    """An entry and all that it calls, optimised as one."""

    def finalize(self) -> None:
        self.enable_object_caching()
        self._link_and_optimise()
        self._final_module.verify()
        self._finalize_final_module()


class InnerLibrary(Library):
    """Code that is optimised and translated as part of each entry that calls it."""

    def finalize(self) -> None:
        if self.is_wide:  # its entry may not vectorise
            self._link_and_optimise()
        self._finalize_dynamic_globals()
        self._shared_module = self._final_module
        # The engine still needs a place for the function's environment.
        variables = self._shared_module.global_variables
        places = (str(value) for value in variables if "NumbaEnv" in value.name)
        self._final_module = llvm.parse_assembly("\n".join(places))
        self._finalize_final_module()


def _called(caller: Library) -> list[Any]:
    """The libraries of all that a function calls, directly or not. numba's hold their own."""
    called = list(dict.fromkeys(caller._linking_libraries))
    for library in called:  # which grows
        if isinstance(library, Library):
            called += [
                each for each in dict.fromkeys(library._linking_libraries) if each not in called
            ]
    return called
