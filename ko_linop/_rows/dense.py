"""NumPy arrays, in memory or mapped from a file."""

import math
import mmap
from typing import Any

import numpy as np

from .._lazy import cached_property
from .._linalg import squared_norm
from .._typing import Array, Block, Indices, Matrix
from .base import BLOCK_BYTES, Products, Rows
from .blocks import as_block, read_only

#: Read by BLAS between two chances for Ctrl-C.
_SLAB_BYTES = 2**27


class DenseRows(Rows):
    """An array that is used where it lies if the kernels can read it, and converted if not.

    Conversion goes block by block until a solver has needed every row, and for good if the array
    is mapped from a file or its copy would exceed the memory budget.
    """

    def __init__(self, array: Array) -> None:
        super().__init__(array.shape, array.dtype)
        self._array = array
        self.row_entries = self.shape[1]
        if array.size * self.dtype.itemsize <= BLOCK_BYTES and not self._is_usable():
            self._array = np.array(array, self.dtype, order="C")

    def _is_usable(self) -> bool:
        array = self._array
        return array.dtype == self.dtype and array.flags.c_contiguous and array.flags.aligned

    @cached_property
    def resident(self) -> Block | None:
        return as_block(self._array) if self._is_usable() else None

    def read(self, indices: Indices) -> Matrix:
        first, last = indices[0], indices[-1]
        rows = self._array[slice(first, last + 1) if last - first < len(indices) else indices]
        return np.require(rows, self.dtype, ["C", "A"])

    def whole(self) -> Block | None:
        size = self._array.size * self.dtype.itemsize
        if self.resident is None and size <= self.memory and not _is_mapped(self._array):
            converted = np.empty(self.shape, self.dtype)
            for part in self.spans():  # a transposition is faster in pieces that fit the cache
                converted[part] = self._array[part]
            self._array, self.resident = converted, as_block(converted)
        return self.resident

    def in_memory(self) -> Block | None:
        return read_only(self._array) if self.resident is None else self.resident

    def load(self) -> Matrix | None:
        return self._array if self.whole() is not None else super().load()

    def _suits_blas(self, dtype: np.dtype[Any]) -> bool:
        array = self._array
        return array.dtype == dtype and array.flags.forc and array.flags.aligned

    def own_products(self, dtype: np.dtype[Any]) -> Products | None:
        # Fusing saves a trip to main memory. Long rows that are in the last level of cache are
        # read as fast by BLAS, whose threads start sooner.
        array = self._array
        in_cache = 2**23 < array.nbytes <= 2**26
        if in_cache and array[0].nbytes >= 2**12 and self._suits_blas(dtype):
            return Products(array.dot, lambda u: (u.conj() @ array).conj())
        return None

    def residual_norm(self, b: Array, x: Array, v: Array, damp: float) -> float:
        array = self._array
        if not self._suits_blas(x.dtype) or array.nbytes <= BLOCK_BYTES // 4:
            return super().residual_norm(b, x, v, damp)
        # BLAS keeps its threads spinning for a while after the caller's last product. They would
        # take the cores from ours, so for a single pass it is better to use them.
        total, step = 0.0, max(1, _SLAB_BYTES // array[0].nbytes)
        with np.errstate(all="ignore"):
            for start in range(0, len(b), step):
                part = slice(start, start + step)
                r = array[part] @ x
                r -= b[part]
                total += squared_norm(r + damp * v[part] if len(v) else r)
        return math.sqrt(total)


def _is_mapped(array: Any) -> bool:
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)
