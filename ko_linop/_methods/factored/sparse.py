"""A sparse factor: a shifted Cholesky factor, and what it takes to make up for the shift.

The shift hides the directions that A, with unit columns, shrinks by more than about 1e-5. Inverse
iteration finds them. If they are few, passes over A resolve them as for a dense factor.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ..._linalg import adjoint, norm, norms, scale_rows, spectral_norm, squared_norm
from ..._rows.base import Rows
from ..._threads import serial_blas
from ..._typing import Array
from .analysis import Analysis
from .base import GramFactor
from .cholesky import Cholesky
from .levels import resolve
from .normal import image, residual
from .nullspace import ImplicitNullSpace, NullBasis, null_level

#: A direction is weak if the shift is more than this share of its shifted eigenvalue.
_WEAK = 3e-3
#: The most weak directions that get a basis, and the copies of it that are alive at once.
_MOST_WEAK, _COPIES = 256, 8
#: The most steps of conjugate gradients that make up for weak directions without a basis.
_STEPS = 30


class SparseFactor(GramFactor):
    def __init__(self, rows: Rows, analysis: Analysis, damp: float, tolerance: float) -> None:
        self._rows, self._damp = rows, damp
        self._C = Cholesky(analysis, damp)
        with serial_blas:
            self._examine(tolerance, analysis.spare)

    def _examine(self, tolerance: float, budget: int) -> None:
        C = self._C
        self.scale, n = C.scale, len(C.scale)
        self._weak = self._more = np.zeros((n, 0), C.dtype)
        self._is_singular = False
        rng = np.random.default_rng(0)
        self.largest = self._largest(rng)
        self.rank, level = int(np.count_nonzero(self.scale)), null_level(tolerance, self.largest)
        before = C.filter(rng.standard_normal(n))
        probe = C.filter(before)
        kept = norm(probe) / norm(before)
        if kept > _WEAK / 10:  # too close to call after two steps
            before, probe = probe, C.filter(probe)
            kept = norm(probe) / norm(before)
        if kept > _WEAK:
            most = min(_MOST_WEAK, budget // (_COPIES * n * C.dtype.itemsize))
            found = self._find_weak(squared_norm(probe), most, rng)
            if found is None:
                self._do_without_basis(probe, level, rng)
                return
            self._weak, kept = found
        smallest = (C.shift * (1 / kept - 1)) ** 0.5 if kept else 1.0
        if self._weak.size:
            self._resolve(level, 1 / smallest)
        self.condition = max(self.largest * max(1 / smallest, spectral_norm(self._more)), 1.0)

    def _gram_times(self, vector: Array) -> Array:
        """With unit columns, and from A itself."""
        x = (self.scale * vector).astype(np.result_type(vector, self._C.dtype), copy=False)
        return self.scale * (self._damp**2 * x - residual(self._rows, x[:0], x)[1])

    def _largest(self, rng: np.random.Generator) -> float:
        vector = self._gram_times(1 + rng.standard_normal(len(self.scale)))
        return max(norm(self._gram_times(vector)) / (norm(vector) or 1), 1.0) ** 0.5

    def _find_weak(
        self, guess: float, most: int, rng: np.random.Generator
    ) -> tuple[Array, float] | None:
        """An orthonormal basis of them, and how much the filter keeps of the next direction."""
        n, width = len(self.scale), int(guess + 3 * guess**0.5) + 4
        while (width := min(width, n)) <= most:
            Q = _orthonormal(self._C.filter(rng.standard_normal((n, width))))
            filtered = self._C.filter(Q)
            kept, vectors = np.linalg.eigh(adjoint(Q) @ filtered)
            is_weak = kept > _WEAK
            if is_weak.sum() <= width - 2 or width == n:
                rest = float(kept[~is_weak].max(initial=0))
                return _orthonormal(filtered @ vectors[:, is_weak]), rest
            width *= 2
        return None

    def _resolve(self, level: float, sensitivity: float) -> None:
        product = partial(image, self._rows, self._damp, self.scale)
        strong = self._forward, self._backward
        self._more, null = resolve(product, strong, self._weak.copy(), level)
        if null.size:
            self.rank = int(np.count_nonzero(self.scale)) - null.shape[1]
            # In echelon form, independent dependencies among the columns come apart.
            order, L, _ = scipy.linalg.lu(null, p_indices=True, check_finite=False)
            echelon = (L @ np.linalg.inv(L[: L.shape[1]]))[order]
            self.null = NullBasis(echelon, self.scale, sensitivity)

    def _do_without_basis(self, probe: Array, level: float, rng: np.random.Generator) -> None:
        """`probe` is a random weak direction, so if it is null then all of them are."""
        self.rank, self._is_singular = None, True
        for self.exact in (True, False):
            null = self._purge(self._purge(probe))
            x = self.scale * null
            size = residual(self._rows, x[:0], x)[0] + self._damp**2 * squared_norm(x)
            if size <= level**2 * squared_norm(probe):
                if norm(null) > 1e-3 * norm(probe):
                    self.null = ImplicitNullSpace(self._project, self.scale)
                white = rng.standard_normal(self._rows.shape[0])
                s = self.scale * residual(self._rows, white, np.zeros_like(x))[1]
                # From above: this is about the Frobenius norm of the pseudoinverse.
                self.condition = self.largest * norm(self._solve_scaled(s)[0])
                return
        self.resolved, self.condition = False, self.largest / self._C.shift**0.5

    def _purge(self, vector: Array) -> Array:
        """Take out of a weak direction what A does not send to zero."""
        return vector - self._solve_scaled(self._gram_times(vector))[0]

    def _project(self, values: Array) -> Array:
        values = self._C.filter(self._C.filter(values))
        if self.exact:
            return values
        return np.apply_along_axis(self._purge, 0, values)

    def _strong_part(self, values: Array) -> Array:
        Q = self._weak
        return values - Q @ (adjoint(Q) @ values) if Q.size else values

    def _forward(self, values: Array) -> Array:
        return self._C.forward(self._strong_part(values))

    def _backward(self, values: Array) -> Array:
        return self._strong_part(self._C.backward(values))

    def _precondition(self, s: Array) -> tuple[Array, Any]:
        if self._is_singular and self.exact:  # or the shift would magnify rounding in s
            s = s - self._C.filter(s)
        y = self._forward(s)
        if not self._more.size:
            return self._backward(y), norms(y)
        rest = adjoint(self._more) @ s
        return self._backward(y) + self._more @ rest, np.hypot(norms(y), norms(rest))

    def _conjugate_gradients(self, s: Array) -> tuple[Array, float]:
        direction, size = self._precondition(s)
        z, total, first = np.zeros_like(direction), 0.0, size
        noise = 2.0**-50 * norm(s) / self._C.shift**0.5
        for _ in range(_STEPS):
            if size <= max(1e-9 * first, noise):
                break
            image = self._gram_times(direction)
            step = size**2 / np.vdot(direction, image).real
            z, s, total = z + step * direction, s - step * image, total + step * size**2
            (preconditioned, size), before = self._precondition(s), size
            direction = preconditioned + (size / before) ** 2 * direction
        return z, max(total**0.5, first)

    def _solve_scaled(self, s: Array) -> tuple[Array, Any]:
        if self.exact:
            return self._precondition(s)
        if s.ndim == 1:
            return self._conjugate_gradients(s)
        columns, sizes = zip(*map(self._conjugate_gradients, s.T), strict=True)
        return np.column_stack(columns), np.array(sizes)

    def solve(self, s: Array) -> tuple[Array, Any]:
        z, size = self._solve_scaled(scale_rows(self.scale, s))
        return scale_rows(self.scale, z), size


def _orthonormal(matrix: Array) -> Array:
    return (
        scipy.linalg.qr(matrix, mode="economic", check_finite=False)[0] if matrix.size else matrix
    )
