"""What ``bounds`` does in `solve`: SciPy's solvers on a dense factor if the columns are few, and a
projected method if not.
"""

from functools import partial

import numpy as np

from .._linalg import double
from .._methods.bounded.faces import Compressed, Projected
from .._methods.bounded.method import Bounded, feasible
from .._preconditioners import costs
from .._preconditioners.base import Factor
from .._preconditioners.dense import dense_bytes
from .._rows.local import over
from .._rows.normal import dense_gram
from .._system import System
from .ladder import FEWEST_ITERATIONS
from .table import Known, Table

#: SciPy's dense solvers take about a second for so many columns, with one bound each or with two.
_NNLS_COLUMNS, _BVLS_COLUMNS = 1000, 200


def bounded(system: System, known: Known) -> Bounded:
    rows, n = system.rows, system.rows.shape[1]
    assert system.bounds is not None
    is_one_sided = (np.isfinite(system.bounds[0]) != np.isfinite(system.bounds[1])).all()
    is_dense = not (rows.matrix_free or rows.is_sparse)
    most = _NNLS_COLUMNS if is_one_sided and is_dense else _BVLS_COLUMNS
    if n > most or dense_bytes(n, rows.dtype) > rows.memory:
        return Bounded(system, Projected(system, partial(_repaid, system, known), _factorise))
    if known.compressed:
        return Bounded(system, known.compressed)
    start = feasible(system, system.x0).astype(double(system.b.dtype))
    gram, prescale, first = dense_gram(rows, system.data_b, start)
    known.compressed = compressed = Compressed(system, gram, prescale)
    return Bounded(system, compressed, first)


def _factorise(face: System) -> Factor | None:
    return Table(face, Known()).factorise()


def _repaid(system: System, known: Known, passes: int) -> bool:
    """Whether a factor of some of the columns, which must be loaded, costs less than the passes."""
    spent = max(passes, FEWEST_ITERATIONS) * costs.iteration_time(system.rows)
    return not over(system.rows).sections and Table(system, known).factor_time() <= spent
