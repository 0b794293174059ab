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
from .lsqr import Lsqr

#: A random vector has less than this along a given direction about once in a thousand draws.
_NOTHING = 1e-3
#: Damping of this share of the largest column's norm leaves no dependency to speak of.
_FIRM = 1e-3


def column_weights(system: System, probes: int = 32) -> Array:
    """The norms of the columns of [A; damp I]. An empty column gets the largest.

    An operator's take `probes` products. With few, scaling by them would do harm of its own.
    """
    key = "weights", system.a_exponent, system.rows.matrix_free and probes
    if key not in system.cache:
        weights = np.hypot(column_norms(over(system.rows).unshared(), probes), system.damp)
        system.cache[key] = np.where(weights > 0, weights, weights.max() or 1)
    return system.cache[key]


def dependent_columns(system: System, iterations: int) -> Array:
    """Which columns may take part in a dependency, as far as so many iterations can tell.

    Solving A x = 0 from a random start leaves a random null vector.
    """
    weights, rows = column_weights(system), system.rows
    if system.damp >= _FIRM * weights.max():
        return np.zeros(len(weights), bool)
    zero = read_only(np.zeros_like(system.b))
    is_used = column_norms(rows) > 0
    start = (np.random.default_rng(0).standard_normal(len(weights)) * is_used / weights).astype(
        zero.dtype
    )
    homogeneous = dataclasses.replace(system, b=zero, b_norm=0.0, x0=start, damp=0.0)
    lsqr = Lsqr(homogeneous, start, scale=1 / weights)
    lsqr.state["conlim"] = np.inf
    status = lsqr.begin()
    while True:
        left = abs(lsqr.solution() * weights)
        if norm(left) < _NOTHING:
            return np.zeros(len(weights), bool)
        if status or lsqr.residual <= 1e-11 * norm(left):
            return left > 1e-7 * left.max()
        if lsqr.iterations >= iterations:
            return np.ones(len(weights), bool)
        status = lsqr.advance(min(lsqr.iterations + 16, iterations), 0)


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
