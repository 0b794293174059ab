"""Generating vector instructions, for the loops in `simd`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

_LINE = 64
_I32, I64 = ir.IntType(32), ir.IntType(64)


def real_type(dtype: Any) -> Any:
    return getattr(dtype, "underlying_float", dtype)


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def prefetch_line(builder: Any, pointer: Any) -> None:
    address = builder.bitcast(pointer, cgutils.voidptr_t)
    # For reading, into the second-level cache, as data.
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _I32(0), _I32(2), _I32(1))


@dataclass
class Lanes:
    """A vector of numbers in generated code. `imag` is None where they are real."""

    builder: Any
    real: Any
    imag: Any = None

    def conj(self) -> "Lanes":
        return Lanes(self.builder, self.real, self.imag and self.builder.fneg(self.imag))

    def __add__(self, other: "Lanes") -> "Lanes":
        add = self.builder.fadd
        imag = add(self.imag, other.imag) if self.imag and other.imag else self.imag or other.imag
        return Lanes(self.builder, add(self.real, other.real), imag)

    def __mul__(self, other: "Lanes") -> "Lanes":
        builder, times = self.builder, self.builder.fmul
        imag = other.imag and times(self.real, other.imag)
        product = Lanes(builder, times(self.real, other.real), imag)
        if not self.imag:
            return product
        if not other.imag:
            return Lanes(builder, product.real, times(self.imag, other.real))
        real = builder.fneg(times(self.imag, other.imag))
        return product + Lanes(builder, real, times(self.imag, other.real))


class Emitter:
    """Moves `Lanes` of one precision to and from memory.

    A `source` is a (type, value) pair for a vector or a dense row. `count` is None for a whole
    vector of lanes, and otherwise the number of lanes that lie within the row.
    """

    def __init__(self, context: Any, builder: Any, dtype: Any, width: int = 0) -> None:
        self.context, self.builder, self.dtype = context, builder, dtype
        self.is_complex = isinstance(dtype, types.Complex)
        self.width = width or 8 * _LINE // real_type(dtype).bitwidth
        self.vector = ir.VectorType(context.get_value_type(real_type(dtype)), self.width)

    def row(self, kind: Any, array: Any, i: Any) -> tuple[Any, Any]:
        pair = types.Tuple([kind, types.int64])
        return pair, self.context.make_tuple(self.builder, pair, [array, i])

    def length(self, row: Any) -> Any:
        array = self.builder.extract_value(row[1], 0)
        shape = self.context.make_array(row[0][0])(self.context, self.builder, array).shape
        return self.builder.extract_value(shape, 1)

    def along(self, row: Any, body: Callable[[Any, Any], None]) -> None:
        """``body(j, count)`` for each vector's worth of a dense row."""
        builder, n = self.builder, self.length(row)
        tail = builder.urem(n, I64(self.width))
        end = builder.sub(n, tail)
        with cgutils.for_range_slice(builder, I64(0), end, I64(self.width)) as (j, _):
            body(j, None)
        with builder.if_then(builder.icmp_unsigned("!=", tail, I64(0))):
            body(end, tail)

    def _address(self, source: Any, j: Any) -> tuple[Any, Any]:
        builder, (kind, value) = self.builder, source
        is_row = not isinstance(kind, types.Array)
        if is_row:
            kind, (value, i) = kind[0], cgutils.unpack_tuple(builder, value)
        array = self.context.make_array(kind)(self.context, builder, value)
        if is_row:
            j = builder.add(j, builder.mul(i, builder.extract_value(array.shape, 1)))
        return builder.gep(array.data, [j]), kind.dtype

    def _access(self, source: Any, j: Any, count: Any) -> tuple[Any, Any, str, Any]:
        """The pointer, the type of the stored vector, its name in intrinsics, and the mask."""
        pointer, dtype = self._address(source, j)
        parts = 2 if isinstance(dtype, types.Complex) else 1
        size, real = parts * self.width, real_type(dtype)
        stored = ir.VectorType(self.context.get_value_type(real), size)
        mask = None
        if count is not None:
            bound = self._broadcast(self.builder.trunc(count, _I32), size)
            mask = self.builder.icmp_signed("<", _integers(k // parts for k in range(size)), bound)
        pointer = self.builder.bitcast(pointer, stored.as_pointer())
        return pointer, stored, f"v{size}f{real.bitwidth}.p0", mask

    def _broadcast(self, scalar: Any, size: int) -> Any:
        vector = ir.VectorType(scalar.type, size)(ir.Undefined)
        vector = self.builder.insert_element(vector, scalar, _I32(0))
        return self.builder.shuffle_vector(vector, vector, _integers([0] * size))

    def _parts(self, number: Any) -> list[Any]:
        return cgutils.unpack_tuple(self.builder, number, 2) if self.is_complex else [number]

    def number(self, parts: list[Any]) -> Any:
        """From its real part, or both its parts."""
        return cgutils.make_anonymous_struct(self.builder, parts) if self.is_complex else parts[0]

    def item(self, source: Any, j: Any) -> Any:
        return self.builder.load(self._address(source, j)[0])

    def shrink(self, source: Any, j: Any, number: Any, factor: Any) -> Any:
        """Set an entry to ``number - factor * entry`` for a real factor, and return it."""
        builder = self.builder
        pairs = zip(self._parts(number), self._parts(self.item(source, j)), strict=True)
        new = self.number([builder.fsub(a, builder.fmul(factor, b)) for a, b in pairs])
        builder.store(new, self._address(source, j)[0])
        return new

    def splat(self, scalar: Any) -> Lanes:
        return Lanes(
            self.builder, *(self._broadcast(p, self.width) for p in self._parts(scalar[1]))
        )

    def repeat(self, source: Any, j: Any) -> Lanes:
        """One entry, in every lane."""
        pointer, dtype = self._address(source, j)
        value = self.context.cast(self.builder, self.builder.load(pointer), dtype, self.dtype)
        return self.splat((self.dtype, value))

    def lane(self, lanes: Lanes, c: int) -> Any:
        parts = (part for part in (lanes.real, lanes.imag) if part)
        return self.number([self.builder.extract_element(part, _I32(c)) for part in parts])

    def lanes_of(self, numbers: list[Any]) -> Lanes:
        parts = zip(*map(self._parts, numbers), strict=True)
        vectors = [self.vector(None)] * (1 + self.is_complex)
        for k, part in enumerate(parts):
            for c, value in enumerate(part):
                vectors[k] = self.builder.insert_element(vectors[k], value, _I32(c))
        return Lanes(self.builder, *vectors)

    def load(self, source: Any, j: Any, count: Any) -> Lanes:
        builder = self.builder
        pointer, stored, name, mask = self._access(source, j, count)
        if mask is None:
            data = builder.load(pointer, align=1)
        else:
            arguments = pointer, _I32(1), mask, stored(None)
            data = _call(builder, f"llvm.masked.load.{name}", stored, *arguments)
        parts = [data]
        if stored.count > self.width:
            picks = (_integers(range(first, stored.count, 2)) for first in (0, 1))
            parts = [builder.shuffle_vector(data, data, pick) for pick in picks]
        if stored.element != self.vector.element:
            parts = [builder.fpext(part, self.vector) for part in parts]
        return Lanes(builder, *parts)

    def store(self, lanes: Lanes, source: Any, j: Any, count: Any) -> None:
        builder, data = self.builder, lanes.real
        pointer, stored, name, mask = self._access(source, j, count)
        if lanes.imag:
            pick = _integers(k // 2 + k % 2 * self.width for k in range(stored.count))
            data = builder.shuffle_vector(lanes.real, lanes.imag, pick)
        if mask is None:
            builder.store(data, pointer, align=1)
        else:
            _call(builder, f"llvm.masked.store.{name}", ir.VoidType(), data, pointer, _I32(1), mask)

    def prefetch(self, source: Any, j: Any) -> None:
        pointer, dtype = self._address(source, j)
        for offset in range(0, self.width, 8 * _LINE // dtype.bitwidth):
            prefetch_line(self.builder, self.builder.gep(pointer, [I64(offset)]))


class Sum:
    """A running sum for each lane."""

    def __init__(self, emit: Emitter, is_complex: bool) -> None:
        self._emit = emit
        self._cells = [
            cgutils.alloca_once_value(emit.builder, emit.vector(None))
            for _ in range(2 if is_complex else 1)
        ]

    def add(self, lanes: Lanes) -> None:
        builder = self._emit.builder
        for cell, part in zip(self._cells, (lanes.real, lanes.imag), strict=False):
            if part:
                builder.store(builder.fadd(builder.load(cell), part), cell)

    def lanes(self) -> Lanes:
        builder = self._emit.builder
        return Lanes(builder, *map(builder.load, self._cells))

    def total(self) -> Any:
        builder, parts = self._emit.builder, []
        for cell in self._cells:
            vector = builder.load(cell)
            while (half := vector.type.count // 2) > 0:
                picks = _integers(range(half)), _integers(range(half, 2 * half))
                vector = builder.fadd(*(builder.shuffle_vector(vector, vector, p) for p in picks))
            parts.append(builder.extract_element(vector, _I32(0)))
        return self._emit.number(parts) if len(parts) > 1 else parts[0]


def _integers(values: Any) -> Any:
    values = list(values)
    return ir.VectorType(_I32, len(values))(values)
