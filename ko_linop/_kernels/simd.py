"""The busiest loops over rows, written out in vector instructions.

A sweep is limited by memory, and reading is up to twice as fast when a later row is prefetched at
the pace at which the current one is used. LLVM will not vectorise a loop that prefetches, so this
file builds the loop from 64-byte vectors. LLVM maps those to the widest registers the CPU has.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

from .lanes import I64, Emitter, Lanes, Sum, prefetch_line, real_type

#: The doubles in a vector.
TILE = 8
#: The rows that `dense_rows` takes at once.
GROUP = 4


@intrinsic
def fused_pass(
    context: Any, y: Any, s: Any, a_o: Any, x: Any, a_q: Any, a_p: Any, later: Any
) -> Any:
    """For dense rows, the equivalent of::

        if a_o is not None:
            y += s * a_o.conj()
        return a_q @ x, (a_q @ a_q.conj()).real, a_q @ a_p.conj()

    while prefetching the row `later`. x may be y. A sum that the caller ignores costs nothing.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit = Emitter(context, builder, x.dtype)
        y_, s_, o_, x_, q_, p_, later_ = zip(signature.args, args, strict=True)
        sums = [Sum(emit, emit.is_complex), Sum(emit, False), Sum(emit, emit.is_complex)]

        def body(j: Any, count: Any) -> None:
            emit.prefetch(later_, j)
            q, p = emit.load(q_, j, count), emit.load(p_, j, count)
            if a_o != types.none:
                step = emit.splat(s_) * emit.load(o_, j, count).conj()
                emit.store(emit.load(y_, j, count) + step, y_, j, count)
            sums[0].add(q * emit.load(x_, j, count))
            sums[1].add(q * q.conj())
            sums[2].add(q * p.conj())

        emit.along(q_, body)
        return context.make_tuple(builder, signature.return_type, [s.total() for s in sums])

    result = types.Tuple([x.dtype, real_type(x.dtype), x.dtype])
    return result(y, x.dtype, a_o, x, a_q, a_p, later), generate


@intrinsic
def dense_rows(context: Any, A: Any, rows: Any, us: Any, x: Any, shrinks: Any, y: Any) -> Any:
    """A step of ``u = A x - shrink u; y += A^H u``, for each of the vectors `us`.

    x and y hold a vector for each, end to end. `rows` is ``(i, low, high, ahead)``: u is set for
    the `GROUP` rows from i, and those before i are added to y, as far as they are in [low, high).
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # Without AVX-512, the sums for two vectors fit in the registers only at half the width.
        width = 0 if len(us) == 1 or has_wide_vectors() else 256 // real_type(x.dtype).bitwidth
        emit, x_, y_ = Emitter(context, builder, x.dtype, width), (x, args[3]), (y, args[5])
        i, low, high, ahead = cgutils.unpack_tuple(builder, args[1])
        us_ = [(us.dtype, u) for u in cgutils.unpack_tuple(builder, args[2])]

        def group(first: Any) -> Iterator[tuple[Any, Any]]:
            """Each row's index, or `low` if it is out of range, and whether it is in range."""
            for at in (builder.add(first, I64(r)) for r in range(GROUP)):
                is_in = builder.icmp_unsigned("<", builder.sub(at, low), builder.sub(high, low))
                yield builder.select(is_in, at, low), is_in

        starts = builder.sub(i, I64(GROUP)), i, builder.add(i, ahead)
        before, now, later = (list(group(start)) for start in starts)
        zero, n = context.get_constant_null(x.dtype), emit.length(emit.row(A, args[0], low))
        factors = [
            [builder.select(is_in, emit.item(u, at), zero) for at, is_in in before] for u in us_
        ]
        sums = [[Sum(emit, emit.is_complex) for _ in now] for _ in us_]

        def body(j: Any, count: Any) -> None:
            for at, _ in later:
                emit.prefetch(emit.row(A, args[0], at), j)
            old, new = (
                [emit.load(emit.row(A, args[0], at), j, count) for at, _ in rows]
                for rows in (before, now)
            )
            for c in range(len(us_)):
                place = builder.add(j, builder.mul(n, I64(c)))
                total, right = emit.load(y_, place, count), emit.load(x_, place, count)
                for t, a, b, product in zip(factors[c], old, new, sums[c], strict=True):
                    total = total + emit.splat((x.dtype, t)) * a.conj()
                    product.add(b * right)
                emit.store(total, y_, place, count)

        emit.along(emit.row(A, args[0], low), body)
        for u, shrink, line in zip(us_, cgutils.unpack_tuple(builder, args[4]), sums, strict=True):
            for (at, is_in), product in zip(now, line, strict=True):
                with builder.if_then(is_in, likely=True):
                    emit.shrink(u, at, product.total(), shrink)
        return context.get_dummy_value()

    return types.none(A, rows, us, x, shrinks, y), generate


@intrinsic
def sparse_row_twice(context: Any, a: Any, i: Any, us: Any, x: Any, shrinks: Any, y: Any) -> Any:
    """The same for the sparse row `a`, number i, and two vectors that x and y interleave.

    So the second costs no more trips to memory, and hardly any more instructions.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit, x_, y_ = Emitter(context, builder, x.dtype, 2), (x, args[3]), (y, args[5])
        data, indices, start, stop = cgutils.unpack_tuple(builder, args[0])

        def entries(visit: Callable[[Any, Lanes], None]) -> None:
            with cgutils.for_range_slice(builder, start, stop, I64(1)) as (k, _):
                j = context.cast(builder, emit.item((a[1], indices), k), a[1].dtype, types.uint64)
                visit(builder.add(j, j), emit.repeat((a[0], data), k))

        products = Sum(emit, emit.is_complex)
        entries(lambda j, value: products.add(value * emit.load(x_, j, None)))
        pairs = zip(*(cgutils.unpack_tuple(builder, args[k]) for k in (2, 4)), strict=True)
        new = [
            emit.shrink((us.dtype, u), args[1], emit.lane(products.lanes(), c), shrink)
            for c, (u, shrink) in enumerate(pairs)
        ]
        t = emit.lanes_of(new)
        entries(lambda j, value: emit.store(emit.load(y_, j, None) + t * value.conj(), y_, j, None))
        return context.get_dummy_value()

    return types.none(a, types.int64, us, x, shrinks, y), generate


def _tile_adder(vectors: int) -> Any:
    """For a dense A and a real `gram` that is padded to a multiple of `TILE`, the equivalent of::

        gram[j : j + TILE, k : k + width] += A[:, j : j + TILE].T @ A[:, k : k + width]

    where `width` is so many vectors. The sums stay in registers. The padding receives rubbish.
    """

    @intrinsic
    def add(context: Any, gram: Any, A: Any, j: Any, k: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            emit, (gram_, A_, j_, k_) = Emitter(context, builder, gram.dtype), args
            m, n = cgutils.unpack_tuple(builder, context.make_array(A)(context, builder, A_).shape)

            last, places = builder.sub(n, I64(1)), [builder.add(j_, I64(c)) for c in range(TILE)]
            columns = [builder.select(builder.icmp_signed("<", c, n), c, last) for c in places]
            starts = [builder.add(k_, I64(TILE * v)) for v in range(vectors)]
            sums = [[Sum(emit, False) for _ in starts] for _ in columns]
            with cgutils.for_range(builder, m) as loop:
                a = emit.row(A, A_, loop.index)
                rights = [emit.load(a, start, builder.sub(n, start)) for start in starts]
                for column, line in zip(columns, sums, strict=True):
                    left = emit.repeat(a, column)
                    for total, right in zip(line, rights, strict=True):
                        total.add(left * right)
            for place, line in zip(places, sums, strict=True):
                target = emit.row(gram, gram_, place)
                for total, start in zip(line, starts, strict=True):
                    emit.store(emit.load(target, start, None) + total.lanes(), target, start, None)
            return context.get_dummy_value()

        return types.none(gram, A, types.int64, types.int64), generate

    return add


add_tile, add_two_tiles = _tile_adder(1), _tile_adder(2)


@intrinsic
def prefetch(context: Any, array: Any, index: Any) -> Any:
    """Start loading ``array[index]``. Any index is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        prefetch_line(builder, builder.gep(data, [args[1]]))
        return context.get_dummy_value()

    return types.none(array, types.int64), generate


@functools.cache
def has_wide_vectors() -> bool:
    """Whether this CPU has AVX-512."""
    return "+avx512f" in get_host_cpu_features()
