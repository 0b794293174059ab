"""The row-access protocol, and everything that solvers do with it."""

import contextlib
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from scipy import sparse

from .._checks import matrix_shape, working_dtype
from .._kernels import passes
from .._lazy import cached_property
from .._linalg import squared_norm
from .._threads import map_threaded, serial_blas
from .._typing import Array, Block, Indices, Matrix
from .blocks import as_block, block_values, cut, is_sparse, nbytes, stack
from .layout import Space, grid_of

BLOCK_BYTES = 4 * 2**20
DEFAULT_MEMORY = 2**30
_HEAD_ROWS = 16
#: Threads take this many dense entries at a time. A sparse one counts for more.
_PART_ENTRIES = 2**19
#: The operations that are worth waking a thread for, which may have to wait for a core on which
#: BLAS is spinning; and the most between two chances for Ctrl-C.
_LEAST_WORK, _MOST_WORK = 2**25, 2**32
#: Reading an entry takes as long as so many operations, and all is so much slower if it is sparse.
_READ, _SPARSE_PENALTY = 12, 8

#: One value for each row, kept wherever the rows are: an ndarray unless they are on a cluster.
Tall: TypeAlias = Any


@runtime_checkable
class RowOperator(Protocol):
    """A matrix that can hand out its rows. Every solver accepts one as ``A``.

    A class needs these three members and no base class. If it also has ``matvec`` and ``rmatvec``,
    residuals are computed with those.

    Examples
    --------
    >>> import numpy as np
    >>> from ko_linop import ko
    >>> class Cosines:
    ...     shape, dtype = (10_000, 3), np.dtype(float)
    ...     def get_rows(self, indices):
    ...         return np.cos(np.outer(indices, [0, 1, 2]))
    >>> x, info = ko(Cosines(), 1 + 2 * np.cos(np.arange(10_000)), rtol=1e-10)
    >>> np.allclose(x, [1, 2, 0])
    True
    """

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the entries."""

    def get_rows(self, indices: Indices) -> Array | sparse.csr_array:
        """One row for each of the strictly increasing `indices`, dense or sparse."""


class Products(NamedTuple):
    """An operator's own products, on flat vectors of any floating type."""

    matvec: Callable[[Array], Array]
    rmatvec: Callable[[Array], Array] | None


class Sums(tuple[Any, ...]):
    """What a task returns for one block, when that is several things to be summed."""

    def __add__(self, other: Any) -> "Sums":
        return Sums(mine + theirs for mine, theirs in zip(self, other, strict=True))

    def __radd__(self, zero: int) -> "Sums":
        return self


class Visitor(Protocol):
    def walk(self, block: Block, rows: Indices, labels: Indices, b: Array, v: Array) -> int:
        """Step on `rows` of the block, which are entries `labels` of b and v. Return how many."""


class Rows:
    """A checked `RowOperator`. A kind of storage need only implement `read`."""

    #: The rows at which the parts held by different machines begin and end.
    partition: tuple[int, ...] | None = None
    #: The relative rounding in a product, if that is coarser than the dtype suggests.
    rounding = 0.0

    def __init__(self, shape: Any, dtype: Any) -> None:
        self.shape = matrix_shape(shape)
        self.dtype = working_dtype(dtype, "A")
        self.data_space, self.model_space = Space(self.shape[0]), Space(self.shape[1])
        self.memory = DEFAULT_MEMORY
        self._served = 0

    def __repr__(self) -> str:
        return f"<{self.shape[0]}x{self.shape[1]} RowOperator with dtype={self.dtype}>"

    def __getstate__(self) -> dict[str, Any]:
        # A view would be pickled as a second copy.
        return {
            name: value for name, value in vars(self).items() if name not in ("resident", "head")
        }

    def shaped_like(self, operator: Any) -> Self:
        """Accept vectors in the shapes `dimsd` and `dims` of `operator`, if it has them."""
        m, n = self.shape
        self.data_space = Space(m, grid_of(operator, "dimsd", m))
        self.model_space = Space(n, grid_of(operator, "dims", n))
        return self

    @cached_property
    def resident(self) -> Block | None:
        """All the rows as one block, if they are in memory."""
        return None

    @cached_property
    def products(self) -> Products | None:
        """The operator's own products, if it has any that are better than a pass over its rows."""
        return None

    @cached_property
    def costly(self) -> bool:
        """Whether a row costs about as much as a product, and LSQR can do without rows."""
        return False

    def get_rows(self, indices: Indices) -> Matrix:
        indices = np.asarray(indices)
        if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
            raise TypeError("indices must be a one-dimensional array of integers")
        if indices.size == 0:
            return np.empty((0, self.shape[1]), self.dtype)
        indices = indices.astype(np.intp)
        if indices[0] < 0 or indices[-1] >= self.shape[0] or (np.diff(indices) <= 0).any():
            raise ValueError(f"indices must be strictly increasing and in range({self.shape[0]})")
        return self.read(indices).copy()

    def read(self, indices: Indices) -> Matrix:
        """These rows as a C-ordered array or canonical CSR matrix of `dtype`; possibly a view."""
        raise NotImplementedError

    def session(self) -> contextlib.AbstractContextManager["Rows"]:
        """The rows for one solve. What it holds elsewhere is released on exit."""
        return contextlib.nullcontext(self)

    def unshared(self) -> "Rows":
        """The rows for work that is done once for all the right-hand sides."""
        return self

    def scaled(self, exponents: Any) -> "Rows":
        """These rows times ``2**exponents``, which is one integer or one for each row."""
        from .scaled import ScaledRows  # a subclass of this one

        return ScaledRows(self, exponents)

    # Sizes

    @cached_property
    def head(self) -> tuple[Block, int]:
        """The first few rows, and their number."""
        count = min(self.shape[0], _HEAD_ROWS)
        if self.resident is not None:
            return cut(self.resident, slice(count)), count
        return as_block(self.read(np.arange(count)).copy()), count

    @cached_property
    def row_entries(self) -> float:
        """Roughly how many entries a row has."""
        block, count = self.head
        if not is_sparse(block):
            return self.shape[1]
        # The first rows of a sparse operator may be its emptiest, as in tomography.
        return max(len(block[0]) / count, min(self.shape[1], 4 * math.sqrt(self.shape[1])))

    @cached_property
    def block_rows(self) -> int:
        """The most rows to read at once."""
        return max(1, int(BLOCK_BYTES / (self.row_entries * self.dtype.itemsize)))

    def magnitude(self) -> float:
        """A cheap guess at the size of the entries: zero or NaN if there is none."""
        return float(abs(block_values(self.head[0])).max(initial=0))

    def magnitudes(self) -> Array:
        """The size of each row's largest entry. Raises if A is not finite."""
        magnitudes = self.per_row(passes.row_magnitudes)
        if np.isnan(magnitudes).any():
            at = int(np.isnan(magnitudes).argmax())
            raise ValueError(f"A has NaN or infinity in row {at}; its entries must be finite")
        return magnitudes

    def peak(self) -> float:
        """The size of the largest entry. Raises if A is not finite."""
        return float(self.magnitudes().max())

    # Access

    def whole(self) -> Block | None:
        """All the rows as one block, if they are in memory or fit in a single read."""
        if self.resident is None and self.shape[0] <= self.block_rows:
            # A copy, because a user's get_rows may hand out the same buffer every time.
            self.resident = as_block(self.read(np.arange(self.shape[0])).copy())
        return self.resident

    def load(self) -> Matrix | None:
        """All the rows as one matrix, unless that means copying more than `memory` bytes."""
        matrices, total = [], 0
        for part in self.spans():
            matrices.append(self.read(np.arange(part.start, part.stop)).copy())
            total += nbytes(matrices[-1])
            if total > self.memory:
                return None
        return stack(matrices)

    def spans(self) -> Iterator[slice]:
        m = self.shape[0]
        return (slice(i, min(i + self.block_rows, m)) for i in range(0, m, self.block_rows))

    def visit(self, sequence: Any, visitor: Visitor, b: Tall, v: Tall) -> int:
        """Let `visitor` walk the start of a sequence of rows, and return how far it went."""
        block, rows = self.gathered(sequence)
        return visitor.walk(block, rows, sequence[: len(rows)], b, v)

    def gathered(self, sequence: Indices) -> tuple[Block, Indices]:
        """A block with the first rows of a sequence, and where in it they are."""
        # A tall system may be solved from a few rows, so keep A only once a sweep has been read.
        block = self.whole() if self._served >= self.shape[0] else self.resident
        if block is not None:
            return block, sequence
        indices, rows = np.unique(sequence[: self.block_rows], return_inverse=True)
        self._served += len(rows)
        return as_block(self.read(indices)), rows

    # Passes

    def spread(self, vector: Array) -> Tall:
        """Put a vector where the rows are. An empty one stands for an absent one."""
        return vector

    def gather(self, tall: Tall) -> Array:
        """Undo `spread`."""
        return np.asarray(tall)

    def clone(self, tall: Tall) -> Tall:
        """A copy that may be written to."""
        return tall.copy()

    def accumulate(
        self, task: Callable[..., Any], tall: tuple[Tall, ...], *args: Any, writes: int = 0
    ) -> Any:
        """Sum ``task(block, *its part of each tall vector, *args)`` over all the blocks.

        The task may change the first `writes` tall vectors. The blocks are cut the same way
        however many threads there are, so the sum does not depend on their number.
        """
        whole = self.resident
        if whole is None:
            return sum(
                task(
                    as_block(self.read(np.arange(part.start, part.stop))),
                    *(vector[part] for vector in tall),
                    *args,
                )
                for part in self.spans()
            )
        if len(self.parts) == 1:
            return task(whole, *tall, *args)
        return sum(
            map_threaded(
                lambda part: task(cut(whole, part), *(vector[part] for vector in tall), *args),
                self.parts,
            )
        )

    def reduce(
        self, task: Callable[..., Any], tall: tuple[Tall, ...], *args: Any, flops: float, size: int
    ) -> Any:
        """Like `accumulate`, for a task that calls BLAS and takes dense blocks of any layout.

        The task does about `flops` operations on each entry, and returns `size` bytes.
        """
        m, whole = self.shape[0], self.in_memory()
        work = m * self.row_entries * (flops + _READ) * (_SPARSE_PENALTY if is_sparse(whole) else 1)
        if whole is not None and work < 2 * _LEAST_WORK:
            return task(whole, *tall, *args)
        # A block should outweigh its result.
        least = math.ceil(size / (8 * self.row_entries))
        if whole is None:
            height = max(self.block_rows, least)
        else:
            count = max(min(work // _LEAST_WORK, 16), work // _MOST_WORK)
            height = max(math.ceil(m / count), min(4 * least, math.ceil(m / 2)))

        def share(start: int) -> Any:
            part = slice(start, min(start + height, m))
            if whole is None:
                block = as_block(self.read(np.arange(part.start, part.stop)))
            else:
                block = cut(whole, part)
            return task(block, *(vector[part] for vector in tall), *args)

        starts = range(0, m, height)
        wave = min(self.memory // 8, 2**27) // max(size, 1)
        if whole is None or wave < 16:  # then the results are large, and BLAS uses its threads well
            return functools.reduce(operator.add, map(share, starts))
        waves = (map_threaded(share, starts[i : i + wave]) for i in range(0, len(starts), wave))
        with serial_blas:
            return functools.reduce(operator.add, itertools.chain.from_iterable(waves))

    def in_memory(self) -> Block | None:
        """All the rows as one block for `reduce`, if they are in memory."""
        return self.resident

    @cached_property
    def parts(self) -> list[slice]:
        """How threads share a pass over rows in memory. Each part may cost a vector of length n."""
        m, n = self.shape
        weight, fewest = (3, 2) if is_sparse(self.resident) else (1, 4)
        count = min(int(m * self.row_entries) * weight // max(_PART_ENTRIES, 16 * n), m, 64)
        count -= count % 2
        if count < fewest:
            return [slice(0, m)]
        return [slice(m * i // count, m * (i + 1) // count) for i in range(count)]

    def per_row(self, task: Callable[[Block, Array], float]) -> Array:
        """The number that `task` writes for each row."""
        out = self.spread(np.zeros(self.shape[0]))
        self.accumulate(task, (out,), writes=1)
        return self.gather(out)

    def own_products(self, dtype: np.dtype[Any]) -> Products | None:
        """Both products, if they beat a fused pass over the rows for vectors of `dtype`."""
        return self.products if self.products and self.products.rmatvec else None

    def multiply(self, x: Array) -> Array:
        """A x."""
        x = x.astype(np.promote_types(self.dtype, working_dtype(x.dtype, "x")))
        if self.products is not None:
            return self.products.matvec(x)
        out = self.spread(np.zeros(self.shape[0], x.dtype))
        self.accumulate(passes.multiply, (out,), x, writes=1)
        return self.gather(out)

    def residual_norm(self, b: Tall, x: Array, v: Tall, damp: float) -> float:
        """The norm of b - A x - damp v."""
        if self.products is None:
            return math.sqrt(self.accumulate(passes.squared_residual, (b, v), x, damp))
        r = b - self.products.matvec(x)
        return math.sqrt(squared_norm(r - damp * v if len(v) else r))
