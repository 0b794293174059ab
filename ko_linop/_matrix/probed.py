"""Operators that offer only products. Their rows are found by *probing* with unit vectors.

A unit vector gives a column of A through matvec, or a row through rmatvec, and probing takes
whichever side needs fewer products. The rows are then kept, as CSR if they are mostly zero. If they
exceed the memory budget, they are probed again for every block.

Probing usually costs more than a whole solve by LSQR. So it waits until a row is needed, a long run
of it is announced, and a hopeless one is refused.
"""

import copy
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._support.notices import warn, with_progress_bar
from .._support.threads import Lock, cached_property
from .._support.typing import Array, Block, Indices, Matrix
from .blocks import as_block, nbytes, stack
from .examination import Examination
from .rows import BLOCK_BYTES, DEFAULT_MEMORY, Products, Rows
from .user import checked_rows

#: Probing that would write more vector entries than this, minutes of work at the very least, is
#: refused. The limit grows with the memory budget.
_MAX_PROBED_ENTRIES = 1e10
#: Probing that would write more vector entries than this is announced.
_LONG_ENTRIES = 1e8
#: Probing that would take more seconds than this is announced too.
_LONG_SECONDS = 10.0
#: The time that Python adds to a product, as a number of vector entries.
_OVERHEAD_ENTRIES = 10_000
#: With no more columns than this, a false adjoint is ignored and the rows are probed instead.
_FEW_COLUMNS = 4096
#: Probed rows are stored as CSR if at least this share of their entries is negligible.
_MIN_ZERO_SHARE = 0.75
_FALSE_ADJOINT = "A.rmatvec is not the adjoint of A.matvec; least squares will be wrong"
_ALTERNATIVES = (
    "With no method or quantile, ko_linop.solve needs only matvec and rmatvec. So do "
    "ko_linop.lsqr, and ko_linop.block_ko on a stack of operators"
)


class ProbedRows(Rows):
    """The rows of an operator. None is probed until one is needed, so LSQR can do without them."""

    is_operator = True

    def __init__(self, operator: Any) -> None:
        examined = Examination(operator)
        self._examined = examined
        super().__init__(examined.shape, examined.dtype)
        self.data_space = examined.data_space
        self.model_space = examined.model_space
        self.rounding = examined.eps
        self._lock = Lock()
        #: The adjoint that solvers get. It is None if the operator has none, or it is ignored.
        self._rmatvec = examined.rmatvec
        if examined.rmatvec is not None and not examined.adjoint_is_true:
            if self.shape[1] <= _FEW_COLUMNS:
                self._rmatvec = None
            else:
                self.has_false_adjoint = True
                warn(_FALSE_ADJOINT)

    def with_given_adjoint(self, most: float) -> "ProbedRows":
        """Return rows that use a false adjoint after all, if probing takes over `most` products.

        If no adjoint is being ignored, or probing is short or already done, return these same rows.
        """
        if not self._ignores_adjoint or self.shape[1] <= most or self._has_probed:
            return self
        warn(_FALSE_ADJOINT)
        assert self._examined.rmatvec is not None
        rows = copy.copy(self)
        rows._rmatvec = self._examined.rmatvec
        rows.matrix_free = True
        rows.products = Products(self._examined.matvec, self._examined.rmatvec)
        return rows

    @property
    def _ignores_adjoint(self) -> bool:
        """Whether the operator has an rmatvec that is not used, because it is not the adjoint."""
        return self._rmatvec is None and self._examined.rmatvec is not None

    @property
    def _has_probed(self) -> bool:
        """Whether the cached `_matrix` has been worked out, even if it came to None."""
        return "_matrix" in vars(self)

    def announce_reading(self, is_wanted: bool) -> None:
        if self._has_probed or self.products is None:
            return
        m, n = self.shape
        products = self._products_to_find(m)
        if self._ignores_adjoint:
            warn(
                f"A.rmatvec is not the adjoint of A.matvec, so it is ignored and the rows of A are "
                f"found from {products:,} products. To use it regardless, call ko_linop.lsqr with "
                f"an iter_lim below {(n + 1) // 2:,}."
            )
        elif (is_wanted or not self.matrix_free) and self._is_long(products):
            self._refuse_if_hopeless(products, "Finding its rows")
            needs = "this method needs rows" if is_wanted else "it has no rmatvec"
            warn(
                f"A is a {m:,} x {n:,} operator and {needs}. Finding the rows takes {products:,} "
                f"products, which show=True counts. {self._alternative}."
            )

    def probing_products(self) -> int | None:
        if self._has_probed or self.products is None:
            return None
        products = self._products_to_find(self.shape[0])
        return sys.maxsize if self._is_hopeless(products) else products

    def _is_long(self, products: int) -> bool:
        """Return whether this many products are enough work to deserve a warning."""
        if products * (sum(self.shape) + _OVERHEAD_ENTRIES) > _LONG_ENTRIES:
            return True
        if products * self._examined.seconds <= _LONG_SECONDS:
            return False
        # The first product may have included compiling, so time another.
        start = time.perf_counter()
        self._examined.matvec(self._examined.sample)
        return products * (time.perf_counter() - start) > _LONG_SECONDS

    @cached_property
    def products(self) -> Products | None:
        if self._rmatvec is None:
            return Products(self._examined.matvec)
        return Products(self._examined.matvec, self._rmatvec)

    @cached_property
    def matrix_free(self) -> bool:
        return self.products is not None and self.products.has_adjoint

    def cut_like(self, operators: list[Any]) -> list[Products]:
        """Return the products of each of `operators`, which make this one when they are stacked."""
        if self._examined.rmatvec is None:
            raise ValueError("A has no rmatvec, which a method on blocks needs")
        if self._ignores_adjoint:
            warn(_FALSE_ADJOINT)
        rows_per_datum = 2 if self.data_space.split else 1
        heights = [operator.shape[0] * rows_per_datum for operator in operators]
        ends = itertools.pairwise([0, *itertools.accumulate(heights)])
        return [
            self._examined.products_of(operator)._replace(rows=slice(*pair))
            for pair, operator in zip(ends, operators, strict=True)
        ]

    def current_product(self, x: Array) -> Array:
        return self._examined.matvec(x)

    def magnitude(self) -> float:
        return float(abs(self._examined.image).max() / abs(self._examined.sample).max())

    def sample_image(self) -> Array:
        return self._examined.image / np.sqrt(np.mean(abs(self._examined.sample) ** 2))

    def known_peak(self) -> float:
        return self.magnitude()

    @cached_property
    def row_entries(self) -> float:
        kept = self._kept()
        return self.shape[1] if kept is None else max(1, kept.size / self.shape[0])

    @cached_property
    def block_rows(self) -> int:
        # By columns, a block costs n products however tall it is.
        return max(1, self.memory // (8 * self.shape[1] * self.dtype.itemsize))

    @cached_property
    def resident(self) -> Block | None:
        kept = self._kept()
        return None if kept is None else as_block(kept)

    def _in_memory(self) -> Matrix | None:
        return self._kept()

    def _loaded(self) -> Matrix | None:
        return self._kept()

    def read(self, indices: Indices) -> Matrix:
        kept = self._kept()
        return self._probe(indices, math.inf) if kept is None else kept[indices]

    def _kept(self) -> Matrix | None:
        """Return `_matrix`, under a lock so that two threads do not both probe it."""
        with self._lock:
            return self._matrix

    @cached_property
    def _matrix(self) -> Matrix | None:
        """All the rows, or None if they exceed the budget and must be probed at every read."""
        m = self.shape[0]
        self._refuse_if_hopeless(self._products_to_find(m), "Finding its rows")
        # Joining the probed blocks briefly takes twice their size.
        matrix = self._probe(np.arange(m), self.memory / 2)
        if matrix is None:
            sweep = self._products_to_find(self.block_rows) * math.ceil(m / self.block_rows)
            self._refuse_if_hopeless(sweep, "Its rows exceed the memory budget, and each sweep")
        return matrix

    def _products_to_find(self, rows: int) -> int:
        """Return how many products it takes to find this many rows."""
        return min(rows, self.shape[1]) if self._examined.adjoint_is_true else self.shape[1]

    def _is_hopeless(self, products: int) -> bool:
        entries = products * (sum(self.shape) + _OVERHEAD_ENTRIES)
        return entries > _MAX_PROBED_ENTRIES * max(1, self.memory / DEFAULT_MEMORY)

    @property
    def _alternative(self) -> str:
        """The advice, for a message, on how to solve without probing."""
        if self._examined.rmatvec:
            return _ALTERNATIVES
        return "With an rmatvec, solve would need no rows"

    def _refuse_if_hopeless(self, products: int, what: str) -> None:
        """Raise `ValueError` if the work that `what` names would take too many products."""
        m, n = self.shape
        if self._is_hopeless(products):
            raise ValueError(
                f"A is a {m:,} x {n:,} operator that offers only products. {what} would take "
                f"{products:,} of them, and up to {m * n * self.dtype.itemsize / 2**30:,.1f} GiB "
                f"against a budget of {self.memory / 2**30:.3g} GiB. {self._alternative}. Or "
                "give A a get_rows method, or raise the budget with as_row_operator(A, memory=...)"
            )

    def _probe(self, indices: Indices, budget: float) -> Matrix | None:
        """Find these rows from the cheaper side.

        Return None as soon as they are on course to take more than `budget` bytes.
        """
        by_rows = self._products_to_find(len(indices)) < self.shape[1]
        total = len(indices) if by_rows else self.shape[1]
        blocks = []
        done = 0
        size = 0
        for block in self._rows(indices) if by_rows else self._columns(indices):
            blocks.append(block)
            done += block.shape[0]
            size += nbytes(block)
            if size * total > budget * done:
                return None
        matrix = stack(blocks)
        blocks.clear()
        shape = len(indices), self.shape[1]
        matrix = checked_rows(matrix if by_rows else matrix.T, shape, self.dtype, "A.matvec")
        return self._without_noise_rows(matrix, self._examined.image[indices])

    def _rows(self, indices: Indices) -> Iterator[Matrix]:
        """Yield these rows in batches, from products with the adjoint."""
        column_sizes = self._examined.column_sizes()
        product = self._examined.block_product(adjoint=True)
        for units, rows in self._unit_products(product, indices, self.shape[0]):
            yield self._sparsified(
                rows.conj(), np.minimum(self._rough_row_norms[units, None], column_sizes)
            )

    def _columns(self, indices: Indices) -> Iterator[Matrix]:
        """Yield the columns of these rows in batches, transposed, from products with A."""
        n = self.shape[1]
        product = self._examined.block_product(adjoint=False)
        for _, columns in self._unit_products(product, np.arange(n), n):
            yield self._sparsified(columns[:, indices], self._rough_row_norms[indices])

    def _unit_products(
        self, product: Callable[[Array], Array], indices: Indices, size: int
    ) -> Iterator[tuple[Indices, Array]]:
        """Apply `product` to the unit vectors of length `size` at `indices`, a batch at a time.

        Yield the indices of each batch, and its products, one to a row.
        """
        batch_bytes = min(BLOCK_BYTES, self.memory // 16)
        step = max(1, batch_bytes // (max(self.shape) * self.dtype.itemsize))
        starts = range(0, len(indices), step)
        for start in with_progress_bar(starts, f"probing A, {step:,} products at a time"):
            units = indices[start : start + step]
            vectors = np.zeros((len(units), size), self.dtype)
            vectors[np.arange(len(units)), units] = 1
            images = product(vectors)
            if not np.isfinite(images).all():
                raise ValueError("A returned NaN or infinity for a unit vector")
            yield units, images

    @cached_property
    def _rough_row_norms(self) -> Array:
        """A rough guess at each row's norm."""
        return abs(self._examined.image) / abs(self._examined.sample).mean()

    def _sparsified(self, block: Array, max_scale: Array) -> Matrix:
        """Return `block` as CSR if it is mostly zeros, or the noise that FFTs leave for zeros.

        An entry is noise if it is at the level of rounding beside both the largest entry of its
        product and `max_scale`. The second keeps the entries of a row or column that is merely
        small.
        """
        sizes = abs(block)
        scale = np.minimum(sizes.max(axis=1, keepdims=True), max_scale)
        negligible = sizes <= 4 * np.finfo(self.dtype).eps * scale
        if negligible.mean() < _MIN_ZERO_SHARE:
            return block
        return sparse.csr_array(np.where(negligible, 0, block))

    def _without_noise_rows(self, matrix: Matrix, image: Array) -> Matrix:
        """Zero the rows that are pure rounding noise, on which a projection would go astray.

        Unlike a row that is merely small, such a row does not reproduce the operator's product.
        """
        found = matrix @ self._examined.sample
        size = np.maximum(abs(found), abs(image))
        level = 64 * np.finfo(self.dtype).eps * abs(self._examined.image).max()
        noise = (size <= level) & (abs(found - image) > 0.01 * size)
        if noise.any():  # an ordinary row can have a tiny product too, by cancellation
            peaks = abs(matrix[np.flatnonzero(noise)]).max(axis=1)
            if sparse.issparse(peaks):
                peaks = peaks.toarray()
            noise[noise] = np.ravel(peaks) <= level
        if sparse.issparse(matrix):
            matrix.data[np.repeat(noise, np.diff(matrix.indptr))] = 0
        else:
            matrix[noise] = 0
        return matrix
