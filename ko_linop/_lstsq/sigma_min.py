"""The least nonzero singular value and the null space of A, by LSQR on A z = 0 from a random z.

A solve for b meets a small singular value only if A^H r shows it, and A^H shrinks it too. A random
z has as much of every singular vector, and LSQR cannot remove one without meeting its singular
value (Avron, Druinsky and Toledo, arXiv:1301.1107). What it cannot remove is a null vector.
"""

import dataclasses
import math
from collections.abc import Generator
from functools import partial
from typing import NamedTuple

import numpy as np

from .._problem.system import System
from .._support.linalg import norm, probe_rng, rank_tolerance
from .._support.typing import Array
from .lsqr import lsqr
from .preconditioners.base import Preconditioner
from .preconditioners.null_vectors import NullVectors
from .preconditioners.scaling import UNEVEN_COLUMNS, ColumnScaling, scale_twice
from .stopping import is_exhausted

#: A random vector has less than this along a given direction about once in 100,000 draws.
NEGLIGIBLE = 1e-5
#: A product with A can be brought down to this many units of rounding.
ROUNDING_UNITS = 8
#: The rounding in A z for a null z can hide a weak direction. A direction is worth finding if its
#: singular value is this many times the level at which it would count as null.
_WEAK_OVER_NULL = 16
#: The estimate is sure once the chance that every draw hid such a direction is down to this.
_MAX_MISS_CHANCE = 3e-3
#: In single precision there are up to this many draws to get there. In double precision there is
#: one, since it is quicker to take the solve itself down to rounding.
_SINGLE_DRAWS = 5
#: Beside an M that is nearly singular itself, z can lose its null part by chasing rounding. The
#: sign of that is a singular value that would count as null if it were multiplied by this.
_CHASED_FACTOR = 1e-3
#: For a solve, the most null vectors that are collected. Each takes a draw.
_MAX_NULL_VECTORS = 16
#: The same, for a caller who wants them all.
_MAX_WANTED_NULL_VECTORS = 256


class SigmaMinEstimate(NamedTuple):
    """What has been found of the least singular value of A, and of its null space."""

    #: The least nonzero singular value of A with unit columns and the damping. Beside an M that is
    #: not diagonal, it is that of A M^-1/2.
    sigma_min: float
    #: That times the norms of the columns, so that |A (x - x*)| <= |A^H r / sigma_by_column|.
    #: Beside an M that is not diagonal it is None, and the bound is ``arnorm / sigma_min``.
    sigma_by_column: Array | None
    #: Whether `sigma_min` can be trusted as a bound. If not, there may be weaker directions.
    is_sure: bool = True
    #: Which columns may take part in a dependency, if any do.
    dependent: Array | None = None
    #: The whole null space, if there is one and it has been found.
    null: NullVectors | None = None
    #: A random vector from what was taken for the null space, if anything was.
    null_sample: Array | None = None

    @property
    def has_unknown_null(self) -> bool:
        """Whether A may have null vectors that have not all been found."""
        return self.dependent is not None and self.null is None


class SigmaMinEstimator:
    """Estimates sigma_min for the columns of A whose `norms` are not zero.

    Each draw of z may take up to `maxiter` iterations. Beside a diagonal M it runs without damping,
    and with unit columns unless an operator's `norms` are too rough for that. Beside any other M it
    runs with that M. If M may add null vectors to x, it also collects them: as many as is worth
    while, or with `wants_all` as many as it can.
    """

    def __init__(
        self, system: System, M: Preconditioner, norms: Array, maxiter: int, wants_all: bool = False
    ) -> None:
        self._system = system
        self._M = M
        self.maxiter = maxiter
        self._wants_all = wants_all
        dtype = M.working_dtype(system)
        self._dtype = dtype
        self._norms = np.where(norms > 0, norms, norms.max())
        #: The inverses of the norms, and zero for the columns that are left out.
        self._scale = (norms > 0) / self._norms
        self._is_scaled = M.is_diagonal and (M.scale is not None or not system.rows.matrix_free)
        self._precondition = M.solve
        if self._is_scaled:
            self._precondition = partial(scale_twice, self._scale.astype(np.finfo(dtype).dtype))
        #: The system A z = 0.
        self._homogeneous = dataclasses.replace(
            system,
            b=np.broadcast_to(dtype.type(0), len(system.b)),
            prior=np.zeros(len(norms), dtype),
            damp=system.damp if M.needs_damping and not M.is_diagonal else 0.0,
        )
        #: The null vectors that are known so far.
        self._null = NullVectors() if M.preserves_minimum_norm else M.null
        # With damping, a direction that is null only to single precision can still change the fit.
        harmless = system.rtol * system.damp / self._norms.max() if system.damp else math.inf
        finest = max(float(np.finfo(dtype).eps), system.rows.rounding)
        #: z is a null vector once |A z| / |z| is this small.
        self._null_level = min(max(harmless, ROUNDING_UNITS * finest), ROUNDING_UNITS * system.eps)

    def run(self) -> Generator[None, None, SigmaMinEstimate]:
        """Make the draws and return the estimate. Yield before each iteration."""
        system = self._system
        rng = probe_rng()
        most = _MAX_WANTED_NULL_VECTORS if self._wants_all else _MAX_NULL_VECTORS
        room = min(most, system.rows.memory // (64 * self._n))  # for more null vectors
        # In single precision, null vectors are too rough to be worth collecting.
        if system.is_single or self._M.preserves_minimum_norm:
            room = 0
        draws = _SINGLE_DRAWS if system.is_single else 1
        sigma_min = math.inf
        chance = 1.0  # that every draw so far has hidden a weak direction
        while draws:
            z = rng.standard_normal(self._n) * self._scale
            # With damping, the known null vectors of a graph would pass for weak directions.
            if self._homogeneous.damp:
                z = self._null.remove(z)
            z, rnorm, sigma_met, is_done = yield from self._reduce(z)
            # Every draw counts. A null vector holds traces of the weak directions, so removing the
            # ones that were collected can hide those from later draws.
            sigma_min = min(sigma_min, sigma_met)
            is_null = is_done and self._size(z) > NEGLIGIBLE
            if is_null and room and self._collect(z, sigma_met, room):
                room -= 1
                continue
            chance *= min(rnorm / (_WEAK_OVER_NULL * rank_tolerance(system.b.dtype)), 1)
            if not (is_null and chance > _MAX_MISS_CHANCE):
                break
            draws -= 1
        return self._conclusion(z, rnorm, sigma_min, is_done, chance)

    @property
    def _n(self) -> int:
        return len(self._norms)

    def _size(self, z: Array) -> float:
        """Return the norm that z would have if A had unit columns."""
        return norm(self._norms * z)

    def _reduce(self, z: Array) -> Generator[None, None, tuple[Array, float, float, bool]]:
        """Run LSQR until z, without the known null vectors, is negligible or is itself null.

        Return z, |A z|, the least singular value met, and whether it got that far within `maxiter`.
        """
        level = self._null_level
        passes = 0
        inverse_sigma = 0.0  # combined over all the runs
        eps = float(np.finfo(self._dtype).eps) if self._system.damp else self._system.eps
        # A little further, where rounding allows, may spare the solve from going down to rounding.
        enough = math.inf
        if not self._system.is_single:
            enough = 0.9 * _MAX_MISS_CHANCE * _WEAK_OVER_NULL * rank_tolerance(self._system.b.dtype)
        while True:  # each run sheds the rounding of the larger z that the last began from
            yield
            with np.errstate(over="ignore"):
                start = z.astype(self._dtype)
            start_size = self._size(z)
            is_restart = passes > 0
            look_at = math.inf  # the residual at which z is next examined
            steps = lsqr(self._homogeneous, start, self._precondition)
            first = next(steps)
            step = first
            while True:
                passes += 1
                is_over = is_exhausted(step, first, eps) or passes > self.maxiter
                if is_over or step.rnorm <= look_at:
                    z = self._null.remove(start + step.dx)
                    size = self._size(z)
                    null_rnorm = max(min(level * size, enough), level * size / 4)
                    is_done = size <= NEGLIGIBLE or step.rnorm <= null_rnorm
                    # Once z has shrunk, a residual below this is only the rounding of its start.
                    stale_rnorm = 4 * level * start_size if size < start_size / 2 else 0.0
                    if is_done or is_over or step.rnorm <= stale_rnorm:
                        break
                    look_at = max(
                        0.8 * step.rnorm * NEGLIGIBLE / size, 0.8 * null_rnorm, stale_rnorm
                    )
                yield
                step = next(steps, None) or step._replace(arnorm=0.0)
            inverse_sigma = math.hypot(inverse_sigma, 1 / (step.sigma_min or 1e-300))
            # What is left after removing others may be their rounding, so start from it to be sure.
            if size > NEGLIGIBLE and self._null:
                is_done = is_done and is_restart and start_size / 2 < size < 2 * start_size
            if is_done or passes > self.maxiter:
                sigma_met = 1 / inverse_sigma if inverse_sigma else math.inf
                return z, step.rnorm, sigma_met, is_done

    def _collect(self, z: Array, sigma_met: float, room: int) -> bool:
        """Add z to the known null vectors if that is worth while, and return whether it was.

        It is not if solving again, with one scale for all the dependent columns, would be quicker.
        `room` is how many more null vectors may be kept.
        """
        parts = abs(z * self._norms)
        # Rounding in a column that takes no part would outweigh the rest if that column is small.
        takes_part = parts > 2.0**-47 * min(1 / sigma_met + 1, 1e5) * norm(parts)
        if self._M.is_diagonal and not self._wants_all:
            norms = self._norms[takes_part]
            is_even = not self._null and norms.max() <= UNEVEN_COLUMNS * norms.min()
            # With unit columns, the square of what is left of z is about the nullity.
            if is_even or norm(parts) ** 2 > 2 * room:
                return False
        self._null = self._null.extended(z * takes_part)
        return True

    def _conclusion(
        self, z: Array, rnorm: float, sigma_min: float, is_done: bool, chance: float
    ) -> SigmaMinEstimate:
        """Return the estimate that the draws support.

        `z`, `rnorm` and `is_done` are what `_reduce` gave for the last draw. `sigma_min` is the
        least singular value met, and `chance` is that of a weaker direction having been hidden.
        """
        system = self._system
        size = self._size(z)
        dependent = None
        is_sure = is_done and (size <= NEGLIGIBLE or chance <= _MAX_MISS_CHANCE)
        if not size <= NEGLIGIBLE:
            if is_done or rnorm <= 1e-11 * size:  # z is a null vector, or nearly
                dependent = self._dependent_columns(z)
            else:
                dependent = np.ones(self._n, bool)
        elif not self._M.is_diagonal and _CHASED_FACTOR * sigma_min < rank_tolerance(
            system.b.dtype
        ):
            is_sure = False
            dependent = np.ones(self._n, bool)
        null = self._null if self._null and dependent is None else None
        sample = None if size <= NEGLIGIBLE else z
        if null:
            dependent = null.support(self._n)
            sample = null.matrix @ probe_rng().standard_normal(len(null))
        if not self._M.is_diagonal:
            return SigmaMinEstimate(sigma_min, None, is_sure, dependent, null, sample)

        by_column = sigma_min * (self._norms if self._is_scaled else np.ones(self._n))
        # A singular value that counts as null was met only by chasing the rounding in A z.
        tolerance = rank_tolerance(self._dtype if system.damp else system.b.dtype)
        if not (by_column / self._norms).max() > tolerance:
            by_column = self._norms
            is_sure = False
        by_column = np.hypot(by_column, system.damp)
        sigma_min = float((by_column / np.hypot(self._norms, system.damp)).max())
        return SigmaMinEstimate(sigma_min, by_column, is_sure, dependent, null, sample)

    def _dependent_columns(self, z: Array) -> Array:
        """Return which columns take part in the null vector z, or in one that is already known."""
        parts = abs(z * self._norms)
        # A small column can have a small part with unit columns, and a large one in x.
        is_in_x = (abs(z) > 1e-9 * abs(z).max()) & (parts > 1e-13 * parts.max())
        return (parts > 1e-7 * parts.max()) | is_in_x | self._null.support(self._n)


def bound_on_columns(system: System, columns: Array, spent: int) -> Generator[None, None, Array]:
    """Return `SigmaMinEstimate.sigma_by_column` for the part of A that the mask `columns` marks.

    This may take a few times the iterations that the solve has `spent`. If the estimate is not sure
    by then, the values are so small that only a gradient at the level of rounding passes the test.
    """
    M = ColumnScaling(system.column_norms(), preserves_minimum_norm=True)
    norms = system.norms.of(system.rows) * columns
    found = yield from SigmaMinEstimator(system, M, norms, max_draw_iterations(spent)).run()
    assert found.sigma_by_column is not None
    rounding = ROUNDING_UNITS * system.eps / max(system.rtol, system.eps) * system.column_norms()
    return found.sigma_by_column if found.is_sure else np.minimum(found.sigma_by_column, rounding)


def max_draw_iterations(spent: int) -> int:
    """Return the iterations that a draw may take, after a solve has taken `spent`."""
    return 64 + 4 * spent
