"""Estimated times, in nanoseconds, on two cores of an ordinary machine.

Only their ratios matter, and those only to within a factor of about two. They are constants, not
measurements, so that the same input always takes the same path.
"""

import math

from .._methods.factored.analysis import Analysis
from .._methods.factored.build import FEW_ROWS, fits_dense, order_of, suits_sparse
from .._methods.factored.cholesky import Cholesky
from .._methods.factored.method import factoriser_of
from .._methods.factored.sparse import MOST_WEAK
from .._methods.system import System
from .._rows.base import Rows
from .._rows.blocks import is_sparse
from .._rows.local import over

#: To use one real entry of A in a pass: dense, sparse, and read from a file or from a user's code.
DENSE_ENTRY, SPARSE_ENTRY, STORED_ENTRY = 0.2, 0.7, 3.0
#: A dense entry costs this instead, if there are too many to stay in cache.
UNCACHED_ENTRY, CACHED_ENTRIES = 0.33, 2**23
#: For each entry of the vectors in an iteration of LSQR.
VECTOR_ENTRY = 1.5
#: An operator's products cost whatever they cost. This, for each entry of the vectors, is a guess.
PRODUCT_ENTRY = 30.0
#: One floating-point operation inside a matrix product, and inside a factorisation.
PRODUCT_FLOP, FACTOR_FLOP = 1 / 60, 1 / 30
#: For a sparse factor: an operation in the Gram matrix, ordering a column, and an entry of the
#: factor, with the solves that use it.
GRAM_ENTRY, ORDERING_COLUMN, SPARSE_FACTOR_ENTRY = 1.2, 500.0, 20.0
#: What Python adds to a product or a block, to starting a method, and Dask to each chunk.
CALL, START, CHUNK = 2e4, 1e5, 2e6


def _parts(rows: Rows) -> int:
    """The real numbers in an entry."""
    return 2 if rows.dtype.kind == "c" else 1


def pass_time(rows: Rows) -> float:
    """To read every row once."""
    entries = rows.shape[0] * rows.row_entries * _parts(rows)
    if sections := over(rows).sections:
        return entries * UNCACHED_ENTRY + CHUNK * len(sections)
    block = rows.in_memory()
    if block is None:
        return entries * STORED_ENTRY + CALL
    if is_sparse(block):
        return entries * SPARSE_ENTRY * (_parts(rows) + 1) / 2  # complex products do not vectorise
    return entries * (DENSE_ENTRY if entries < CACHED_ENTRIES else UNCACHED_ENTRY)


def iteration_time(rows: Rows) -> float:
    """For one iteration of LSQR."""
    if rows.matrix_free:
        return 2 * (CALL + PRODUCT_ENTRY * sum(rows.shape))
    return pass_time(rows) + VECTOR_ENTRY * sum(rows.shape) * _parts(rows)


def step_time(rows: Rows) -> float:
    """For one step of `ko`, which runs on one core and does twice the arithmetic of a pass."""
    reading = pass_time(rows) / rows.shape[0]
    return 5 * VECTOR_ENTRY + reading + 2 * DENSE_ENTRY * rows.row_entries


def factor_time(system: System) -> float:
    """One right-hand side's share of `_time_left`. Iterations for many also cost less for each."""
    return _time_left(system) / math.sqrt(system.width)


def _time_left(system: System) -> float:
    """For what is left of a solve by ``method="factored"``. Infinite if the factor does not fit.

    For a sparse factor it is only a guess until the matrix has been analysed.
    """
    rows, factoriser = system.rows, factoriser_of(system)
    stage = factoriser.stage
    if factoriser.result:
        return START + 3 * iteration_time(rows) if factoriser.result.factor.resolved else math.inf
    # The multiples of START and of a pass count the calls and passes that each stage makes.
    if isinstance(stage, Analysis):
        entries = int(stage.structure.offsets[-1]) * SPARSE_FACTOR_ENTRY * _parts(rows)
        arithmetic = stage.flops.sum() * 1.5 * PRODUCT_FLOP * _parts(rows) ** 2
        return 8 * START + 6 * pass_time(rows) + entries + arithmetic
    if isinstance(stage, Cholesky):
        # Each weak direction takes a few solves and passes, and is kept orthogonal to the rest.
        weak = min(stage.weak_directions(), MOST_WEAK)
        each = 2 * pass_time(rows) + 2 * stage.entries + 60 * weak * min(rows.shape) * FACTOR_FLOP
        return 3 * START + (3 + weak) * each
    if factoriser.may_be_sparse and not rows.matrix_free and suits_sparse(rows):
        return 2 * _analysis_time(system)
    return _dense_factor_time(rows) if fits_dense(rows) else math.inf


def _gram_operations(rows: Rows) -> float:
    """For sparse rows: from below, since it takes all rows, or columns, to be equally long."""
    return (rows.shape[0] * rows.row_entries) ** 2 / max(rows.shape) * _parts(rows)


def _analysis_time(system: System) -> float:
    rows = system.rows
    gram = _gram_operations(rows) * GRAM_ENTRY
    return 6 * START + 20 * pass_time(rows) + gram + min(rows.shape) * ORDERING_COLUMN


def _dense_factor_time(rows: Rows) -> float:
    (m, n), order = rows.shape, order_of(rows)
    length, is_wide, arithmetic = m + n - order, order < n, _parts(rows) ** 2
    gram = length * order**2 * PRODUCT_FLOP * arithmetic
    if rows.matrix_free:
        if 2 * m * n * rows.dtype.itemsize > rows.memory:
            return math.inf
        passes = order * iteration_time(rows) / 2 + 3 * m * n * STORED_ENTRY
    else:
        passes = (8 if is_wide else 2) * pass_time(rows)
        if is_sparse(rows.in_memory()):
            gram = _gram_operations(rows) * SPARSE_ENTRY
    factor = order**3 * FACTOR_FLOP * arithmetic + 7 * order**2 * VECTOR_ENTRY
    return passes + (START + gram + factor) * (2 if is_wide and m <= FEW_ROWS else 1)
