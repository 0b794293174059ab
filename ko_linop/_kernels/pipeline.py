"""numba's compiler, without the work that our kernels have no use for.

This shortens the wait of a first call and does nothing else. It reaches into numba's private parts,
so a release of numba that it has not been tested with gets numba's own compiler instead.
"""

import copy
import functools
from typing import Any

import numba
from numba.core import codegen, compiler

_NEWEST_TESTED = (0, 68)

#: Kernels have no closures, `with` blocks, array expressions or calls that numba itself inlines.
_UNUSED_PASSES = {
    "with_lifting",
    "inline_closure_likes",
    "inline_inlinables",
    "inline_overloads",
    "literal_unroll",
    "Rewrite dynamic raises",
    "nopython_rewrites",
}


class _Flags(compiler.Flags):
    """numba looks up each operation by its types and the flags. Ours all give the same result."""

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags)


class _KernelCode(codegen.JITCodeLibrary):
    """Optimised once, as a whole, and not also function by function."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _InlineCode(_KernelCode):
    """Only ever part of a kernel, so it is optimised and turned into machine code only there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # makes the copy that kernels get
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"
        super()._finalize_final_module()


@functools.cache
def _remembering(context: Any) -> Any:
    """A copy of the typing context that works out the signature of each kind of call only once."""
    afresh = context.resolve_function_type
    once = functools.cache(lambda function, types: afresh(function, types, {}))

    def resolve(function: Any, types: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(kind, numba.types.Type) for kind in types):
            return afresh(function, types, keywords)  # a constant index comes as its value
        return once(function, tuple(types))

    own = copy.copy(context)
    own.resolve_function_type = resolve
    return own


class _LeanCompiler(compiler.CompilerBase):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = _Flags(self.state.flags)
        self.state.typingctx = _remembering(self.state.typingctx)

    def define_pipelines(self) -> list[Any]:
        state = self.state
        code = _InlineCode if state.flags.forceinline else _KernelCode
        state.library = code(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        manager = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [step for step in manager.passes if step[0].name() not in _UNUSED_PASSES]
        manager.finalize()
        return [manager]


#: The `pipeline_class` of every kernel and helper.
PIPELINE = _LeanCompiler if numba.version_info.short <= _NEWEST_TESTED else compiler.Compiler
