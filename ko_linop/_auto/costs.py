"""Estimated times, in nanoseconds, on two cores of an ordinary machine.

Only their ratios matter, and those only to within a factor of about two. They are constants, not
measurements, so that the same input always takes the same path.
"""

import math

from .._methods.factored.build import FEW_ROWS, dense_bytes, order_of
from .._methods.factored.method import factorisation_of, kept_factorisation
from .._methods.factored.sides import Factorisation
from .._methods.system import System
from .._rows.base import Rows
from .._rows.blocks import is_sparse

#: To use one real entry of A in a pass: dense, sparse, and read from a file or from a user's code.
DENSE_ENTRY, SPARSE_ENTRY, STORED_ENTRY = 0.2, 1.0, 3.0
#: For each entry of the vectors in an iteration of LSQR.
VECTOR_ENTRY = 2.0
#: An operator's products cost whatever they cost. This, for each entry of the vectors, is a guess.
PRODUCT_ENTRY = 30.0
#: One floating-point operation inside a matrix product, and inside a factorisation.
PRODUCT_FLOP, FACTOR_FLOP = 1 / 60, 1 / 20
#: What Python adds to a product or a block, to starting a method, and Dask to each chunk.
CALL, START, CHUNK = 2e4, 1e5, 5e6
#: With this few columns, or rows, a factor is always worth having to check a result.
FEW_COLUMNS = 100


def _parts(rows: Rows) -> int:
    """The real numbers in an entry."""
    return 2 if rows.dtype.kind == "c" else 1


def pass_time(rows: Rows) -> float:
    """To read every row once."""
    entries = rows.shape[0] * rows.row_entries * _parts(rows)
    if rows.partition:
        return entries * SPARSE_ENTRY + CHUNK * len(rows.partition)
    block = rows.in_memory()
    if block is None:
        return entries * STORED_ENTRY + CALL
    return entries * (SPARSE_ENTRY if is_sparse(block) else DENSE_ENTRY)


def iteration_time(rows: Rows) -> float:
    """For one iteration of LSQR."""
    if rows.costly:
        return 2 * (CALL + PRODUCT_ENTRY * sum(rows.shape))
    return pass_time(rows) + VECTOR_ENTRY * sum(rows.shape) * _parts(rows)


def step_time(rows: Rows) -> float:
    """For one step of `ko`, which runs on one core and does twice the arithmetic of a pass."""
    reading = pass_time(rows) / rows.shape[0]
    return 5 * VECTOR_ENTRY + reading + 2 * DENSE_ENTRY * rows.row_entries


def factor_time(system: System) -> float:
    """For a solve by ``method="factored"``. Infinite if the factor does not fit in memory."""
    rows = system.rows
    (m, n), order = rows.shape, order_of(rows)
    if kept_factorisation(system):
        return START + 2 * pass_time(rows)
    if dense_bytes(order, rows.dtype) > rows.memory:
        return math.inf
    length, is_wide, arithmetic = m + n - order, order < n, _parts(rows) ** 2
    gram = length * order**2 * PRODUCT_FLOP * arithmetic
    if rows.costly:
        if 2 * m * n * rows.dtype.itemsize > rows.memory:
            return math.inf
        passes = order * iteration_time(rows) / 2 + 3 * m * n * STORED_ENTRY
    else:
        passes = (8 if is_wide else 2) * pass_time(rows)
        if is_sparse(rows.in_memory()):
            gram = (m * rows.row_entries) ** 2 / length * SPARSE_ENTRY * arithmetic
    factor = order**3 * FACTOR_FLOP * arithmetic + 5 * order**2 * VECTOR_ENTRY
    return passes + (START + gram + factor) * (2 if is_wide and m <= FEW_ROWS else 1)


def affordable_factorisation(system: System, iterations: int) -> Factorisation | None:
    """A factorisation, if it adds little to so many iterations of LSQR."""
    time = factor_time(system)
    is_cheap = time <= iterations * iteration_time(system.rows) / 2
    if is_cheap or (time < math.inf and min(system.rows.shape) <= FEW_COLUMNS):
        return factorisation_of(system)[0]
    return kept_factorisation(system)
