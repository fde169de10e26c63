"""Numba's compiler, less the work that it would do more than once.

Numba optimises each function three times over and makes machine code of it. It then does all that again within each
caller, and within the caller's caller. Here the parts of a kernel stay as LLVM's intermediate code, and the whole is
optimised once. That makes code which is about as fast, in half the time.

The libraries below override private methods of Numba's. Should those go, compiling would be slow again, but right.
"""

from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering

from ..collector import collector_paused


class _WholeLibrary(JITCodeLibrary):
    """The code of a kernel with all its parts, which gets LLVM's full optimisation and no preliminary one."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        manager, builder = self._codegen._module_pass_manager()
        manager.run(self._final_module, builder)


class _PartLibrary(_WholeLibrary):
    """The code of a part, which is only ever linked into its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # This keeps a copy for the callers.
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # LLVM makes no machine code for such a function.
        super()._finalize_final_module()


class _SmallLower(Lower):
    def setup_function(self, description: Any) -> None:
        super().setup_function(description)
        for attribute in ("noinline", "optsize", "minsize"):
            self.function.attributes.add(attribute)


@register_pass(mutates_CFG=True, analysis_only=False)
class _SmallLowering(NativeLowering):
    _name = "torch_iip_small_lowering"
    lowering_class = _SmallLower


class WholeCompiler(CompilerBase):
    """For a kernel that Python calls."""

    library_class: type[JITCodeLibrary] = _WholeLibrary
    lowering: type[NativeLowering] = NativeLowering

    def compile_extra(self, function: Any) -> Any:
        with collector_paused():
            return super().compile_extra(function)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        state.library = self.library_class(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        manager = DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [(self.lowering if step is NativeLowering else step, name) for step, name in manager.passes]
        manager.finalize()
        return [manager]


class PartCompiler(WholeCompiler):
    """For a part of a kernel."""

    library_class = _PartLibrary


class SmallPartCompiler(PartCompiler):
    """For a part that LLVM should neither inline nor unroll."""

    lowering = _SmallLowering
