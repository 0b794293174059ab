"""The operations on one row that let a kernel be written once for dense and sparse blocks.

A row of a dense block is ``(array, i)``, and a row of a sparse block is the tuple ``(data, indices,
start, stop)``. Positions are unsigned, which spares numba the test for a negative index. A may be
real where x is complex, and single precision where x is double.

A function marked `by_type` runs while a kernel is compiled. It gets the types of the arguments, and
returns the body for them. Its docstring says what that body does.
"""

from typing import Any, TypeAlias

import numpy as np
from numba import types

from .._support.jit import by_type, inline, keep_small
from .._support.typing import Array, Block, Indices
from .simd import fused_pass, prefetch

#: One row of a block, as `row` returns it.
Row: TypeAlias = Any
#: A real or complex number.
Scalar: TypeAlias = Any
#: The unsigned offset of the second entry of a pair. The busiest loops take sparse entries in
#: pairs. LLVM then leaves them as they are, instead of wrapping a short row in the set-up of a long
#: vector loop.
_ONE = np.uint64(1)
#: The unsigned step from one pair to the next.
_TWO = np.uint64(2)
#: Dense rows are prefetched about this many bytes before their turn.
_LOOKAHEAD_BYTES = 12288
#: Two rows count as parallel if the squared sine of their angle is below this. Any closer, and the
#: oblique step would magnify rounding past 1e-11.
DOUBLE_PARALLEL = 1e-10
#: The same in single precision, where rounding would spoil the divisor h of that step.
SINGLE_PARALLEL = 5e-6
#: The numba type of double precision for each type of entry.
_DOUBLE = {
    types.float32: types.float64,
    types.float64: types.float64,
    types.complex64: types.complex128,
    types.complex128: types.complex128,
}


def is_dense(block_or_row_type: Any) -> bool:
    """Return whether this numba type is that of a dense block or of a dense row."""
    return isinstance(block_or_row_type, types.Array) or len(block_or_row_type) == 2


@by_type
def row(A: Block, i: int) -> Any:
    """Return row i of the block, without copying it."""
    if is_dense(A):
        return lambda A, i: (A, np.uint64(i))
    return lambda A, i: (A[0], A[1], np.uint64(A[2][np.uint64(i)]), np.uint64(A[3][np.uint64(i)]))


@by_type
def positions(a: Row) -> Any:
    """Return the range of k for which ``entry(a, k, x)`` exists."""
    if is_dense(a):
        return lambda a: range(np.uint64(a[0].shape[1]))
    return lambda a: range(a[2], a[3])


@by_type
def entry(a: Row, k: int, x: Any) -> Any:
    """Return the column and the value of an entry, widened to double if the array `x` is that."""
    stored = a[0].dtype
    wide = stored if x.dtype in (types.float32, types.complex64) else _DOUBLE[stored]
    if is_dense(a):
        return lambda a, k, x: (k, wide(a[0][a[1], k]))
    return lambda a, k, x: (a[1][k], wide(a[0][k]))


@by_type
def hold(a: Row, held: Block, slot: int) -> Any:
    """Copy `a` into a row of `held`, so that it outlives its block."""

    def dense(a: Row, held: Block, slot: int) -> None:
        for k in positions(a):
            held[slot, k] = a[0][a[1], k]

    def sparse(a: Row, held: Block, slot: int) -> None:
        keep_small(None)
        data, indices, starts, stops = held
        to = np.uint64(starts[slot])
        for k in range(a[2], a[3]):
            data[to], indices[to] = a[0][k], a[1][k]
            to += np.uint64(1)
        stops[slot] = to

    return dense if is_dense(a) else sparse


@by_type
def lookahead(A: Block) -> Any:
    """Return how many rows before its turn a row should be prefetched."""
    if is_dense(A):
        return lambda A: min(1 + _LOOKAHEAD_BYTES // (A.shape[1] * A.itemsize), 16)
    return lambda A: 4


@inline
def abs2(z: Scalar) -> Scalar:
    """Return |z|^2 in the precision of z."""
    return z.real * z.real + z.imag * z.imag


@inline
def square(z: Scalar) -> float:
    """Return |z|^2 in double precision."""
    return abs2(np.float64(z.real)) + abs2(np.float64(z.imag))


@inline
def over(z: Scalar, positive: Scalar) -> Scalar:
    """Return z / positive, without a complex division and without the division waiting for z."""
    return z * (np.float32(1) / positive)


@by_type
def measure(a: Row, x: Array, later: Row) -> Any:
    """Return a x, without conjugation, and a a^H. `later` is a row to prefetch."""

    def dense(a: Row, x: Array, later: Row) -> Any:
        return fused_pass(x, 0, None, a, a, later)[:2]

    def sparse(a: Row, x: Array, later: Row) -> Any:
        keep_small(None)
        # The first entry of each pair is summed in `total` and N, and the second in `other` and M.
        total = other = x.dtype.type(0)
        N, M, k = total.real, total.real, a[2]
        while k + _ONE < a[3]:
            (i, first), (j, second) = entry(a, k, x), entry(a, k + _ONE, x)
            total, other = total + first * x[i], other + second * x[j]
            N, M, k = N + abs2(first), M + abs2(second), k + _TWO
        if k < a[3]:
            j, value = entry(a, k, x)
            total, N = total + value * x[j], N + abs2(value)
        return total + other, N + M

    return dense if is_dense(a) else sparse


@by_type
def axpy(t: Scalar, a: Row, x: Array) -> Any:
    """Add t a^H to x."""

    def dense(t: Scalar, a: Row, x: Array) -> None:
        fused_pass(x, x.dtype.type(t), a, a, a, a)

    def sparse(t: Scalar, a: Row, x: Array) -> None:
        keep_small(None)
        factor = x.dtype.type(t)
        k = a[2]
        while k + _ONE < a[3]:
            (i, first), (j, second) = entry(a, k, x), entry(a, k + _ONE, x)
            x[i] += factor * first.conjugate()
            x[j] += factor * second.conjugate()
            k += _TWO
        if k < a[3]:
            j, value = entry(a, k, x)
            x[j] += factor * value.conjugate()

    return dense if is_dense(a) else sparse


@by_type
def axpy_measure(t: Scalar, a_p: Row, a_q: Row, x: Array, later: Row) -> Any:
    """Do ``axpy(t, a_p, x)`` and return ``measure(a_q, x, later)``, in one loop for dense rows."""

    def dense(t: Scalar, a_p: Row, a_q: Row, x: Array, later: Row) -> Any:
        return fused_pass(x, t, a_p, a_q, a_q, later)[:2]

    def sparse(t: Scalar, a_p: Row, a_q: Row, x: Array, later: Row) -> Any:
        keep_small(None)
        axpy(t, a_p, x)
        return measure(a_q, x, later)

    return dense if is_dense(a_q) else sparse


@by_type
def lookahead_along(A: Block, rows: Indices) -> Any:
    """Return `lookahead`, or 0 for consecutive sparse `rows`, which the hardware sees coming."""
    if is_dense(A):
        return lambda A, rows: lookahead(A)
    return lambda A, rows: 0 if len(rows) > 1 and rows[1] == rows[0] + 1 else lookahead(A)


@by_type
def upcoming(A: Block, rows: Indices, k: int, ahead: int) -> Any:
    """Return the row to prefetch during step k of the sequence `rows`.

    A dense row is prefetched by the loop that it is passed to. A sparse one is prefetched here,
    unless `ahead` is 0.
    """

    def dense(A: Block, rows: Indices, k: int, ahead: int) -> Row:
        return row(A, rows[np.uint64(min(k + ahead, len(rows) - 1))])

    def sparse(A: Block, rows: Indices, k: int, ahead: int) -> Row:
        keep_small(None)
        a = row(A, rows[np.uint64(min(k + ahead, len(rows) - 1))])
        if ahead:
            # Up to 256 entries, a cache line of eight doubles at a time.
            at = np.int64(a[2])
            stop = min(np.int64(a[3]), np.int64(a[2]) + 256)
            while at < stop:
                prefetch(a[0], at)
                prefetch(a[1], at)
                at += 8
        return a

    return dense if is_dense(A) else sparse


@inline
def is_zero(a: Row, x: Array) -> bool:
    for k in positions(a):  # noqa: SIM110 (numba has no generator expressions)
        if entry(a, k, x)[1] != 0:
            return False
    return True


@by_type
def scatter(a: Row, work: Array) -> Any:
    """Expand a sparse row into `work`, which must be zero. A dense row needs no such help."""

    def sparse(a: Row, work: Array) -> None:
        for k in positions(a):
            j, value = entry(a, k, work)
            work[j] = value

    return (lambda a, work: None) if is_dense(a) else sparse


@by_type
def unscatter(a: Row, work: Array) -> Any:
    """Undo `scatter`."""

    def sparse(a: Row, work: Array) -> None:
        for k in positions(a):
            work[entry(a, k, work)[0]] = 0

    return (lambda a, work: None) if is_dense(a) else sparse


@by_type
def pair(a: Row, x: Array, other: Row, work: Array) -> Any:
    """Return a x and a other^H. ``scatter(other, work)`` must have been called."""

    def dense(a: Row, x: Array, other: Row, work: Array) -> Any:
        total, _, G = fused_pass(x, 0, None, a, other, a)
        return total, G

    def sparse(a: Row, x: Array, other: Row, work: Array) -> Any:
        total = G = x.dtype.type(0)
        for k in positions(a):
            j, value = entry(a, k, x)
            total += value * x[j]
            G += value * work[j].conjugate()
        return total, G

    return dense if is_dense(a) else sparse


@by_type
def limits(x: Any) -> Any:
    """Return ``(parallel, tiny, huge)`` for the precision of the array `x`.

    `parallel` is the squared sine below which two rows count as parallel. A squared row norm
    outside ``(tiny, huge)`` risks overflow or underflow in a step.
    """
    if x.dtype in (types.float32, types.complex64):
        return lambda x: (np.float32(SINGLE_PARALLEL), np.float32(2.0**-80), np.float32(2.0**80))
    return lambda x: (DOUBLE_PARALLEL, 2.0**-600, 2.0**600)
