"""The steps of a bounded solve. x is real, and a *face* is a choice of free unknowns."""

import abc
import contextlib
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import sparse

from ..._linalg import adjoint, double, lapack_threads, norm, squared_norm
from ..._preconditioners.base import Factor
from ..._preconditioners.gram.dense import DenseFactor
from ..._preconditioners.gram.nullspace import FINEST, rank_tolerance
from ..._rows.derived import held
from ..._rows.normal import residual
from ..._system import System
from ..._typing import Array, Matrix
from ..krylov.probe import probed_gains


class Point(NamedTuple):
    x: Array
    residual: float
    objective: float
    #: A^H r, less the pull of the damping. Its real part points downhill.
    gradient: Array
    #: What x may add, and whether each unknown is inside its bounds or is pulled inside.
    low: Array
    high: Array
    is_free: Array


def normal_products(system: System, x: Array, with_b: bool) -> tuple[float, Array]:
    """|r|^2 and A^H r for r = b - A x, or for r = -A x."""
    rows, x = system.rows, x.astype(double(system.b.dtype))
    if not (rows.matrix_free and rows.products and rows.products.rmatvec):
        return residual(rows, system.data_b if with_b else system.no_vector, x)
    r = (system.b if with_b else 0) - rows.products.matvec(x)
    return squared_norm(r), rows.products.rmatvec(r)


class Stepper(abc.ABC):
    #: The norms of the columns, and a condition number for the level of rounding.
    weights: Array
    condition = 1.0

    @abc.abstractmethod
    def newton(self, point: Point) -> tuple[Array, float] | None:
        """The least-squares step on the face, and its length |A d|. None without a factor."""

    @abc.abstractmethod
    def descend(self, point: Point, effort: int) -> Array:
        """A step within the bounds, that may change the face, from about `effort` passes."""

    def bound(self, point: Point) -> float:
        """At least the length of the step on the face, for when `newton` gives none."""
        return math.inf


class Compressed(Stepper):
    """For few columns. With A = Q R, the problem for R and Q^H r has the same minimiser."""

    def __init__(self, system: System, gram: Array, prescale: Array) -> None:
        rows, damp = system.rows, system.damp
        tolerance = FINEST if damp else rank_tolerance(system.b.dtype)
        self._factor = factor = DenseFactor(rows, gram, prescale, damp, tolerance)
        self.condition, self._scale = factor.condition, np.where(factor.scale > 0, factor.scale, 1)
        self.weights = 1 / self._scale
        with lapack_threads(max(64, len(gram))):
            Q, R = np.linalg.qr(factor.T)
            self._R = _stacked(np.linalg.solve(R, adjoint(Q)))

    def _target(self, point: Point) -> Array:
        target = adjoint(self._factor.T) @ (self._scale * point.gradient)
        return _stacked(target) if self._factor.T.dtype.kind == "c" else target.real

    def free_minimiser(self, point: Point, x0: Array) -> Array | None:
        """The minimiser nearest x0 if there were no bounds, unless A is complex."""
        factor = self._factor
        if factor.T.dtype.kind == "c":
            return None
        x = point.x + factor.solve(point.gradient.real)[0]
        return x0 + factor.without_null(np.where(factor.scale > 0, x - x0, 0))

    def newton(self, point: Point) -> tuple[Array, float]:
        step, R = np.zeros(len(point.x)), self._R[:, point.is_free]
        if R.size:
            cutoff = min(2.0**-44 * self.condition, 1e-3 / self.condition)
            step[point.is_free] = np.linalg.lstsq(R, self._target(point), cutoff)[0]
        return self._scale * step, norm(self._R @ step)

    def descend(self, point: Point, effort: int) -> Array:
        low, high, target = point.low * self.weights, point.high * self.weights, self._target(point)
        step, size = np.zeros(len(low)), norm(target)
        moves = (low < high) & (self._factor.scale > 0)
        if size and moves.any():
            with lapack_threads(max(64, len(low))), np.errstate(over="ignore"):
                arguments = self._R[:, moves], target / size, low[moves] / size, high[moves] / size
                found, side = _small_bounded(*arguments)
            step[moves] = np.where(
                side, np.copysign(np.inf, side), size * found * self._scale[moves]
            )
        return step


def _stacked(values: Array) -> Array:
    return np.concatenate([values.real, values.imag]) if values.dtype.kind == "c" else values


def _small_bounded(R: Array, target: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The minimiser, and -1 or 1 where it is at the lower or the upper bound."""
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    corner, sign = np.where(has_low, low, high), np.where(has_low, 1.0, -1.0)
    # nnls is compiled, but works from the corner, which loses digits if that is far away.
    if (has_low != has_high).all() and abs(corner).max() < 1e6:
        try:
            found = scipy.optimize.nnls(R * sign, target - R @ corner, maxiter=30 * len(low))[0]
            return corner + sign * found, np.where(found > 0, 0, -sign)
        except (RuntimeError, np.linalg.LinAlgError):
            pass
    with warnings.catch_warnings(action="ignore"):
        result = scipy.optimize.lsq_linear(
            R, target, (low, high), "bvls", 1e-15, max_iter=10 * len(low)
        )
    return result.x, result.active_mask


class Projected(Stepper):
    """For many columns, or products alone: L-BFGS-B on unit columns, and a factor for each face.

    ``worth_factoring(passes)`` tells whether a factor costs less than so many passes over A.
    """

    def __init__(
        self,
        system: System,
        worth_factoring: Callable[[int], bool],
        factorise: Callable[[System], Factor | None],
    ) -> None:
        self._system, self.weights = system, system.weights()
        self._worth_factoring, self._factorise = worth_factoring, factorise
        self._matrix: Matrix | None = None
        self.passes = 0
        #: The last face that was probed, after how many passes, and its gains.
        self._probed: tuple[bytes, int, Array] = b"", 0, self.weights

    def bound(self, point: Point) -> float:
        gradient, damp = point.gradient.real * point.is_free, self._system.damp
        if norm(gradient) <= damp * self._system.rtol * point.objective:
            return norm(gradient) / damp if damp else 0.0
        if (face := point.is_free.tobytes()) != self._probed[0] or self.passes > 4 * self._probed[
            1
        ]:
            self._probed = face, self.passes, probed_gains(self._system, point.is_free, self.passes)
        return norm(gradient / self._probed[2])

    def newton(self, point: Point) -> tuple[Array, float] | None:
        system, is_free, step = self._system, point.is_free, np.zeros(len(point.x))
        if not is_free.any():
            return step, 0.0
        if self._matrix is None:
            matrix = system.rows.load() if self._worth_factoring(self.passes) else None
            if matrix is None:
                return None
            stack = sparse.vstack if sparse.issparse(matrix) else np.vstack
            self._matrix = stack([matrix.real, matrix.imag]) if matrix.dtype.kind == "c" else matrix
        b = _stacked(system.b) if system.rows.dtype.kind == "c" else system.b.real
        start = (system.x0.real - point.x)[is_free] if system.damp else step[is_free]
        rows = held(self._matrix[:, is_free], system.rows)
        face = system.with_rows(rows, b - self._matrix @ point.x, x0=start, bounds=None)
        factor = self._factorise(face)
        if factor is None or not factor.resolved:
            self._worth_factoring, self._matrix = lambda passes: False, None
            return None
        self.condition = factor.growth
        step[is_free] = start + factor.assess(face, start, 0.0).dx
        return step, (squared_norm(self._matrix @ step) + squared_norm(system.damp * step)) ** 0.5

    def descend(self, point: Point, effort: int) -> Array:
        system, weights = self._system, self.weights
        gradient = point.gradient.real / weights
        # Measured from the point, the objective keeps its digits however small the gains are.
        size = norm(gradient[point.is_free]) or 1.0
        gradient = gradient / size

        def change(step: Array) -> tuple[float, Array]:
            self.passes += 1
            x = step / weights
            curved = (system.damp**2 * x - normal_products(system, x, False)[1].real) / weights
            return float(np.einsum("i,i", step, curved / 2 - gradient)), curved - gradient

        with np.errstate(over="ignore"):
            low, high = point.low * weights / size, point.high * weights / size
        options = {"maxiter": effort, "maxfun": 2 * effort, "ftol": 0, "gtol": 1e-9, "maxcor": 6}
        with (
            lapack_threads(64)
            if not system.rows.matrix_free and system.rows.is_sparse
            else contextlib.nullcontext()
        ):
            step = scipy.optimize.minimize(
                change,
                0 * gradient,
                method="L-BFGS-B",
                jac=True,
                bounds=scipy.optimize.Bounds(low, high),
                options=options,
            ).x
        return np.where(step <= low, -np.inf, np.where(step >= high, np.inf, size * step / weights))
