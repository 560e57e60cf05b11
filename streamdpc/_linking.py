"""Make Numba optimise each kernel once, where Python enters it.

Left alone, it optimises every kernel with all that it calls and makes machine code for it, so one
that is five calls deep is finished six times over. That was two thirds of the first run's wait.
These classes lean on Numba's insides; `tests/test_compile.py` says if a release has moved them.
"""

import gc
from graphlib import TopologicalSorter
from types import SimpleNamespace
from typing import Any
from uuid import uuid4

from llvmlite import binding
from numba.core import codegen, compiler, registry


class _Library(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module will do this."""
        module.data_layout = self._codegen._data_layout


class _Unfinished(_Library):
    """It is only ever linked into others, and so has no address."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda name, environment: None)

    def finalize(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def _get_module_for_linking(self) -> Any:
        """Join all that it reaches, callers first: a function that none has asked for is lost."""
        calls: dict[Any, list[Any]] = {}
        waiting: list[Any] = [self]
        while waiting:
            if (library := waiting.pop()) not in calls:
                calls[library] = library._linking_libraries if isinstance(library, _Library) else []
                waiting += calls[library]
        order = reversed(list(TopologicalSorter(calls).static_order()))
        own, *others = map(codegen.JITCodeLibrary._get_module_for_linking, order)
        module = own.clone()
        for other in others:
            module.link_in(other, preserve=True)
        return module

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Finished(_Library):
    def __init__(self, generator: Any, has_long_loops: bool) -> None:
        super().__init__(generator, "kernel")
        self.__has_long_loops = has_long_loops

    def _optimize_final_module(self) -> None:
        # Otherwise a call goes to whichever copy of a kernel was loaded first. Copies round
        # differently, so a process that compiles would not agree with one that reads the cache.
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and function.name.startswith("_ZN"):
                # The loader would still offer it by name, with its arguments optimised away.
                function.linkage, function.name = "internal", f"{function.name}.{uuid4().hex}"
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization, options.slp_vectorization = True, False
        options.loop_interleaving = options.loop_unrolling = self.__has_long_loops
        builder = binding.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)


class _Compiler(compiler.Compiler):
    def compile_extra(self, function: Any) -> Any:
        """Little of what is made is garbage, and looking for it takes a tenth of the time."""
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_enabled:
                gc.enable()


class ForLinking(_Compiler):
    """Python must never call what this compiles."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Unfinished(self.state.targetctx.codegen(), "inner")


class _ForPython(_Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _Finished(self.state.targetctx.codegen(), self.state.flags.nrt)
        self.state.library.enable_object_caching()


class Kernel(registry.CPUDispatcher):
    """Python calls this, and other kernels call its ``twin``, which is compiled for linking."""

    def __init__(self, function: Any, options: dict[str, Any], twin: Any) -> None:
        self._twin = twin
        options = {"nopython": True, **options}
        super().__init__(function, targetoptions=options, pipeline_class=_ForPython)

    @property
    def _numba_type_(self) -> Any:
        return self._twin._numba_type_
