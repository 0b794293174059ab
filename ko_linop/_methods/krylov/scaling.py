"""Scaling the columns or the rows, and where that is safe.

Scaling columns changes which minimiser LSQR finds, unless all those that take part in a
dependency are scaled alike.
"""

import dataclasses

import numpy as np

from ..._kernels.passes import row_norms
from ..._linalg import norm
from ..._rows.blocks import read_only
from ..._rows.derived import weighted
from ..._rows.local import over
from ..._rows.scaled import shift
from ..._typing import Array
from ..factored.normal import column_norms
from ..system import System


def cached_norms(system: System, probes: int) -> Array:
    """The norms of the columns of A. An operator's take `probes` products."""
    key = "norms", system.a_exponent, system.rows.matrix_free and probes
    if key not in system.cache:
        system.cache[key] = column_norms(over(system.rows).unshared(), probes)
    return system.cache[key]


def column_weights(system: System, probes: int = 32) -> Array:
    """The norms of the columns of [A; damp I], `without_zeros`.

    With few `probes`, scaling an operator by them would do harm of its own.
    """
    return without_zeros(np.hypot(cached_norms(system, probes), system.damp))


def without_zeros(norms: Array) -> Array:
    """Weights to divide by, in which an empty column gets the largest."""
    return np.where(norms > 0, norms, norms.max() or 1)


def safe_scale(system: System, dependent: Array) -> Array:
    """What gives unit columns, except that the `dependent` ones share a scale."""
    weights = column_weights(system)
    return 1 / np.where(dependent, weights[dependent].max(initial=0), weights)


def with_unit_rows(system: System, uneven: float) -> System | None:
    """The system with rows of about unit norm, if theirs differ by more than this factor."""
    rows = over(system.rows).unshared()
    squares = over(rows).per_row(row_norms)
    used = squares[squares > 0]
    if system.a_exponent or not len(used) or not used.min() * uneven**2 < used.max() < 1e250:
        return None
    exponents = (np.log2(used.min() / np.maximum(squares, used.min())) / 2).round().astype(int)
    b = read_only(shift(system.b, exponents))
    size, rows = norm(b), weighted(rows, exponents)
    # Enough for the system's own tolerance, if the residual is spread evenly over the scaled rows.
    tolerance = system.tolerance / float(np.mean(4.0**-exponents)) ** 0.5 / 2
    return dataclasses.replace(system, rows=rows, b=b, b_norm=size, tolerance=tolerance, cache={})
