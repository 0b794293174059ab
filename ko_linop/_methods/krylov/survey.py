"""The least singular value and the null space of A, from solving A z = 0 from a random start.

A solve for b meets a weak direction only if A^H r shows it, and A^H shrinks it too. A random z
has as much of every direction, and LSQR cannot remove one without meeting its singular value.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._linalg import norm
from ..._result import Status
from ..._rows.base import Rows
from ..._rows.blocks import read_only, stack
from ..._rows.derived import held
from ..._rows.local import over
from ..._typing import Array
from ..factored.normal import column_norms
from ..factored.nullspace import rank_tolerance
from ..system import System
from .lsqr import Lsqr
from .scaling import cached_norms, column_weights, without_zeros

#: A random vector has less than this along a given direction about once in 100,000 draws.
_NOTHING = 1e-5
#: Not one that A may have been drawn with, or z could be one of its rows.
_SEED = 0x9E3779B9
#: Products with A, and with its adjoint, can be brought down to so many units of rounding.
_ROUNDING = 8
#: The rounding in A z for a null z can hide a weak direction. So there are up to this many draws,
#: until it is this unlikely that they all hid one that is so many times above counting as null.
_DRAWS, _UNLIKELY, _ABOVE_NULL = 5, 3e-3, 16
#: A sample has this many rows for each column, which is the least work for a Gaussian A, and this
#: many entries in each if it is sparse. It is repaid if it is at most this share of the rows.
_SAMPLE_ROWS, _SAMPLE_ENTRIES, _SAMPLE_SHARE = 3, 64, 1 / 2
#: A sample is given up after so many iterations, or if its columns or its singular values fall so
#: far below those of a typical one.
_SAMPLE_ITERATIONS, _THIN, _WEAK = 96, 1 / 4, 1e-3


class Survey(NamedTuple):
    #: |A (x - x*)| is at most |A^H r / gains|, with the rows ``damp I`` counted as part of A.
    gains: Array
    #: Whether the survey finished. If not, meeting `rtol` by that bound takes A^H r down to
    #: rounding, which hides no more error than rounding A would cause.
    is_sure: bool
    #: Which columns may take part in a dependency.
    dependent: Array


class _Outcome(NamedTuple):
    z: Array
    #: |A z|, and the norm of z for unit columns.
    residual: float
    size: float
    #: At least one over the square of each singular value whose direction has left z.
    inverse: float
    #: Whether all that is left of z is null.
    is_done: bool


def survey(
    system: System, spent: int, is_scaled: bool = True, columns: Array | None = None
) -> Survey:
    """Of A or some of its `columns`, for a few times the iterations that a solve has `spent`.

    An operator's columns are scaled only if `is_scaled`, since good norms cost many products.
    """
    iterations, is_scaled = 64 + 4 * spent, is_scaled or not system.rows.matrix_free
    probes, chosen = 32 if is_scaled else 6, None if columns is None else columns.tobytes()
    key = "survey", system.a_exponent, system.b.dtype, is_scaled, _has_room(system), chosen
    allowed, found = system.cache.get(key, (0, None))
    if found is None or (not found.is_sure and 2 * allowed < iterations):
        norms = cached_norms(system, probes) * (1 if columns is None else columns)
        found = _survey(system, norms, iterations, is_scaled)
        system.cache[key] = iterations, found
    gains = found.gains
    if not found.is_sure:
        least = _ROUNDING * system.eps / max(system.rtol, system.eps)
        gains = np.minimum(gains, least * column_weights(system, probes))
    return Survey(np.hypot(gains, system.damp), found.is_sure, found.dependent)


def survey_share(rows: Rows) -> float:
    """Roughly the work of a survey, over that of a solve."""
    return min(2 * (_sample_size(rows) or math.inf) / rows.shape[0], 1)


def _sample_size(rows: Rows) -> int | None:
    """How many rows may stand in for A, which shrinks no vector more than some of its rows do."""
    m, n = rows.shape
    if rows.matrix_free:
        return None
    size = max(_SAMPLE_ROWS * n, int(_SAMPLE_ENTRIES * n / max(rows.row_entries, 1)))
    fits = 4 * size * rows.row_entries * rows.dtype.itemsize <= rows.memory
    return size if fits and size <= _SAMPLE_SHARE * m else None


def _has_room(system: System) -> bool:
    """Whether rounding leaves room to meet `rtol` by a bound that is far from sharp."""
    return system.rtol * _WEAK > 16 * system.eps


def _survey(system: System, norms: Array, iterations: int, is_scaled: bool) -> Survey:
    """Without damping, and of the columns whose `norms` are not zero."""
    rows, weights = over(system.rows).unshared(), without_zeros(norms)
    scale = (norms > 0) / weights if is_scaled else None
    sample, tolerance = _sample(rows, norms), rank_tolerance(system.b.dtype)
    draw, inverse, chance = np.random.default_rng(_SEED).standard_normal, 0.0, 1.0
    for _ in range(_DRAWS):
        z = draw(len(norms)) * (norms > 0) / weights
        first = None if sample is None else _on_sample(system, sample, z, weights, scale)
        if first is None:
            sample, end = None, _shrink(system, rows, z, weights, scale, iterations)
        elif (end := first).size > _NOTHING:  # what is null in the sample need not be so in A
            end = _shrink(system, rows, first.z, weights, scale, iterations)
            end = end._replace(inverse=first.inverse + end.inverse)
        inverse = max(inverse, end.inverse)
        chance *= min(end.residual / (_ABOVE_NULL * tolerance), 1)
        if end.size <= _NOTHING or not end.is_done or chance <= _UNLIKELY:
            break
    gains = (weights if is_scaled else np.ones(len(z))) / math.sqrt(inverse or 1)
    # A singular value that counts as null was met only by chasing the rounding in A z.
    is_noise = not (gains / weights).max() > tolerance
    gains = weights if is_noise else gains
    left = abs(end.z * weights)
    if end.size <= _NOTHING:
        dependent = np.zeros(len(z), bool)
    elif end.is_done or end.residual <= 1e-11 * end.size:
        dependent = left > 1e-7 * left.max()
    else:
        dependent = np.ones(len(z), bool)
    return Survey(gains, end.is_done and not is_noise, dependent)


def _sample(rows: Rows, norms: Array) -> Rows | None:
    """The first rows, which need no copying, if they have their share of every column."""
    if (size := _sample_size(rows)) is None:
        return None
    if rows.in_memory() is None:
        parts = np.array_split(np.arange(size), math.ceil(size / rows.block_rows))
        matrix = stack([rows.read(part).copy() for part in parts])
    else:
        matrix = rows.read(np.arange(size))
    sample, share = held(matrix, rows), size / rows.shape[0]
    return None if (column_norms(sample) < _THIN * math.sqrt(share) * norms).any() else sample


def _on_sample(
    system: System, sample: Rows, z: Array, weights: Array, scale: Array | None
) -> _Outcome | None:
    """None if the sample does not help."""
    share = sample.shape[0] / system.rows.shape[0]
    end = _shrink(system, sample, z, weights, scale, _SAMPLE_ITERATIONS)
    if not end.is_done or end.inverse * _WEAK**2 > 1:
        return None
    # Without room for the bound, take the other rows to be like these.
    return end if _has_room(system) else end._replace(inverse=end.inverse * share)


def _shrink(
    system: System, rows: Rows, z: Array, weights: Array, scale: Array | None, iterations: int
) -> _Outcome:
    """Run LSQR on ``rows z = 0`` until z is gone or null, or for so many iterations."""
    zero, null = read_only(np.zeros(rows.shape[0], system.b.dtype)), _ROUNDING * system.eps
    null *= math.sqrt(rows.shape[0] / system.rows.shape[0])
    with np.errstate(over="ignore"):
        z = z.astype(zero.dtype)
    homogeneous = dataclasses.replace(system, rows=rows, b=zero, b_norm=0.0, x0=z, damp=0.0)
    lsqr = Lsqr(homogeneous, z, scale=scale)
    state = lsqr.state
    state["conlim"], state["strict"] = math.inf, True
    status, begun = lsqr.begin(), norm(weights * z)
    while True:
        z, residual = lsqr.solution(), lsqr.residual
        size = norm(weights * z)
        is_done = size <= _NOTHING or residual <= null * size
        is_stuck = status is Status.BREAKDOWN or not (state["arnorm"] or lsqr.istop)
        if is_done or is_stuck or lsqr.iterations >= iterations:
            return _Outcome(z, residual, size, float(state["dnorm2"]), is_done)
        # The recurrence carries the rounding of the z that it began from.
        stale = 4 * null * begun if size < begun / 2 else 0.0
        if lsqr.istop > 1 or residual <= stale:
            status, begun, lsqr.istop = lsqr.begin(), size, 0
        else:
            state["small"] = max(0.8 * residual * _NOTHING / size, 0.8 * null * size, stale)
            status = lsqr.advance(iterations, 0)
