"""Counters that kernels in several threads share. All operations are sequentially consistent."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [args[1]])


@intrinsic
def load(context: Any, counters: Any, index: Any) -> Any:
    """``counters[index]``, read afresh each time."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load_atomic(_pointer(context, builder, signature, args), "seq_cst", 8)

    return types.int64(counters, types.int64), generate


def _modifier(operation: str) -> Any:
    @intrinsic
    def modify(context: Any, counters: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            pointer = _pointer(context, builder, signature, args)
            return builder.atomic_rmw(operation, pointer, args[2], "seq_cst")

        return types.int64(counters, types.int64, types.int64), generate

    return modify


#: ``add(counters, index, value)`` and ``swap(counters, index, value)`` return the value before.
add, swap = _modifier("add"), _modifier("xchg")


@intrinsic
def claim(context: Any, counters: Any, index: Any, expected: Any) -> Any:
    """Set ``counters[index]`` to zero if it is `expected`, and say whether it was."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = _pointer(context, builder, signature, args)
        return builder.extract_value(
            builder.cmpxchg(pointer, args[2], args[2].type(0), "seq_cst"), 1
        )

    return types.boolean(counters, types.int64, types.int64), generate


@intrinsic
def pause(context: Any) -> Any:
    """Tell the CPU that this is a turn of a loop that waits."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if binding.get_process_triple().startswith("x86"):
            kind = ir.FunctionType(ir.VoidType(), [])
            hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.sse2.pause")
            builder.call(hint, [])
        return context.get_dummy_value()

    return types.none(), generate
