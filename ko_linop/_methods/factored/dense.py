"""A dense factor: a matrix T for which A T has orthonormal columns.

Cholesky's method on the Gram matrix gives T for the directions that A, with unit columns, shrinks
by less than about 1e-5. The Gram matrix has lost the others to rounding, so a pass over A forms
that of those directions alone. Each such level goes 1e-5 further, until only null vectors remain.
"""

from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..._linalg import adjoint, column_squares, lapack_threads, norms, scale_rows, spectral_norm
from ..._rows.base import Rows
from ..._typing import Array
from .base import GramFactor
from .normal import image, unit_scale
from .nullspace import NullBasis

#: A pivot below this share of the largest is left to the next level. The rest keep six digits.
_PIVOT = 1e-9
#: A bound on how far A T is from orthonormal.
_DEFECT = 1e-3
_LEVELS = 8
#: The most matrices of order n that are alive at once.
COPIES = 6


class DenseFactor(GramFactor):
    """From `gram`, the Gram matrix of ``rows * prescale``."""

    rank: int

    def __init__(
        self, rows: Rows, gram: Array, prescale: Array, damp: float, tolerance: float
    ) -> None:
        unit = unit_scale(gram.diagonal().real, damp * prescale)
        self.scale = scale = unit * prescale
        G = gram * unit
        G *= unit[:, None]
        G.flat[:: len(G) + 1] = scale > 0
        self.largest = spectral_norm(G) ** 0.5
        T, weak, smallest = _split(G, _PIVOT)
        del G
        if weak.size:
            # In single precision the tolerance is the rounding of each entry, not of a product.
            level = tolerance * (self.largest if tolerance < _PIVOT else 1)
            T, null = _resolve(rows, damp, scale, T, weak[:, scale @ abs(weak) > 0], level)
            if null.size:
                self.null = NullBasis(null, scale)
                # Of all the matrices T that would do, the least has the norm of the pseudoinverse.
                T = NullBasis(null, np.ones(len(T))).remove(T)
            smallest = 1 / (spectral_norm(T) or 1)
        self.T, self.rank, self.condition = T, T.shape[1], max(self.largest / smallest, 1.0)

    def solve(self, s: Array) -> tuple[Array, Any]:
        y = self.T.T @ scale_rows(self.scale, s).conj()
        return scale_rows(self.scale, self.T @ y.conj()), norms(y)


def _split(G: Array, least: float) -> tuple[Array, Array, float]:
    """T, a basis of the directions with pivots below `least`, and 1 / |T|.

    T^H G T is the identity, and T^H G times the basis is zero.
    """
    n = len(G)
    pstrf, trtri = get_lapack_funcs(("pstrf", "trtri"), (G,))
    with lapack_threads(n):
        # G is Hermitian, so its transpose, which LAPACK can work on in place, is its conjugate.
        R, order, rank, _ = pstrf(G.T, least, overwrite_a=True)
        rank = rank if R[0, 0].real ** 2 > least else 0
        inverse = np.triu(trtri(R[:rank, :rank])[0]) if rank else R[:0, :0]
        # On matrices like Kahan's, every pivot is far above the least eigenvalue.
        while (size := spectral_norm(inverse)) ** 2 * least > 1e3:
            rank -= max(1, rank // 8)
            inverse = inverse[:rank, :rank]
        order -= 1
        T, weak = np.zeros((n, rank), G.dtype), np.zeros((n, n - rank), G.dtype)
        T[order[:rank]] = inverse
        if rank < n:
            weak[order[:rank]] = -inverse @ R[:rank, rank:]
            weak[order[rank:], np.arange(n - rank)] = 1
    return T.conj(), weak.conj(), 1 / (size or 1)


def _resolve(
    rows: Rows, damp: float, scale: Array, T: Array, weak: Array, level: float
) -> tuple[Array, Array]:
    """T extended by the `weak` directions that A shrinks by less than `level`, and the rest."""
    null = []
    for _ in range(_LEVELS):
        if not weak.size:
            break
        weak /= np.sqrt(column_squares(weak))
        product, gram = image(rows, damp, scale, weak)
        overlap = adjoint(T) @ product
        weak -= T @ overlap
        gram -= adjoint(overlap) @ overlap
        doubt = _DEFECT * column_squares(overlap)
        live = gram.diagonal().real + doubt > level**2
        null.append(weak[:, ~live])
        weak, gram = weak[:, live], gram[np.ix_(live, live)]
        if weak.size:
            least = max(_PIVOT * gram.diagonal().real.max(), doubt[live].max(), level**2)
            more, rest, _ = _split(gram, least)
            T, weak = np.hstack([T, weak @ more]), weak @ rest
    return T, np.hstack([*null, weak])
