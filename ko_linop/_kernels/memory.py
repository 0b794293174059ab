"""Views and copies of contiguous arrays, which compile far sooner than a slice or a loop."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


@intrinsic
def view(context: Any, array: Any, start: Any, count: Any) -> Any:
    """``array[start : start + count]``, which must be within it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = context.make_array(array)(context, builder, args[0])
        stride = builder.extract_value(result.shape, 1) if array.ndim > 1 else args[1].type(1)
        result.data = builder.gep(result.data, [builder.mul(args[1], stride)])
        result.shape = builder.insert_value(result.shape, args[2], 0)
        result.nitems = builder.mul(args[2], stride)
        return result._getvalue()

    return array(array, types.int64, types.int64), generate


@intrinsic
def copy(context: Any, source: Any, target: Any, count: Any) -> Any:
    """``target[:count] = source[:count]``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        old, new = (context.make_array(source)(context, builder, arg) for arg in args[:2])
        cgutils.raw_memcpy(builder, new.data, old.data, args[2], old.itemsize)
        return context.get_dummy_value()

    return types.none(source, source, types.int64), generate


@intrinsic
def clear(context: Any, array: Any, count: Any) -> Any:
    """``array[:count] = 0``."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        target = context.make_array(array)(context, builder, args[0])
        cgutils.memset(builder, target.data, builder.mul(args[1], target.itemsize), 0)
        return context.get_dummy_value()

    return types.none(array, types.int64), generate
