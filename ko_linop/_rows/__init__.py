"""Row access: one file for each kind of storage, behind one protocol."""

from scipy.sparse import issparse

from .._checks import as_numbers
from .._typing import Operator
from .base import Rows
from .dense import DenseRows
from .sparse import SparseRows


def as_rows(A: Operator) -> Rows:
    if isinstance(A, Rows):
        return A
    if issparse(A):
        return SparseRows(A)
    return DenseRows(as_numbers(A, "A"))
