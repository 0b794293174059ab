"""The time of `solve` on a square system, beside that of the best recipe in SciPy.

`solve` gets no option but a limit on its time. The recipe must reach the residual that `solve`
did, but never less than 1e-10 nor more than 1e-5. It checks nothing, and is told how much effort
it needs.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse import csgraph, linalg

import ko_linop

from ..common import Regret, peak_megabytes, relative_residual, timed
from . import square

#: A function that applies the inverse of a matrix, or something near it, to a vector.
Inverse = Callable[[np.ndarray], np.ndarray]
#: A recipe takes A, b, a tolerance and an effort. Each unit of effort adds a step of refinement,
#: or divides the tolerance by three.
Recipe = Callable[[Any, np.ndarray, float, int], np.ndarray]
LEAST_TOLERANCE = 1e-10


def _direct(factor: Callable[[Any], Inverse]) -> Recipe:
    def recipe(A: Any, b: np.ndarray, tolerance: float, effort: int) -> np.ndarray:
        inverse = factor(A)
        x = inverse(b)
        for _ in range(effort):
            x += inverse(b - A @ x)
        return x

    return recipe


def _iterative(method: Callable[..., Any]) -> Recipe:
    def recipe(A: Any, b: np.ndarray, tolerance: float, effort: int) -> np.ndarray:
        return method(A, b, rtol=tolerance / 3**effort, maxiter=10**5)[0]

    return recipe


def _centred_jacobi_cg(A: Any, b: np.ndarray, tolerance: float, effort: int) -> np.ndarray:
    """Solve a system whose null vectors are the constants."""
    M = linalg.LinearOperator(A.shape, partial(np.multiply, 1 / A.diagonal()), dtype=A.dtype)
    x = _iterative(partial(linalg.cg, M=M))(A, b, tolerance, effort)
    return x - x.mean()


def _splu(A: Any) -> Inverse:
    return linalg.splu(A.tocsc(), "COLAMD").solve


def _symmetric_splu(A: Any) -> Inverse:
    return linalg.splu(A.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve


def _band_cholesky(A: Any) -> Inverse:
    lower = sparse.tril(A, format="coo")
    bands = np.zeros(((lower.row - lower.col).max() + 1, A.shape[0]), order="F")
    bands[lower.row - lower.col, lower.col] = lower.data
    factor = scipy.linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
    return partial(scipy.linalg.cho_solve_banded, (factor, True), check_finite=False)


def _band_lu(A: Any) -> Inverse:
    A = A.tocoo()
    below, above = (A.row - A.col).max(), (A.col - A.row).max()
    bands = np.zeros((below + above + 1, A.shape[0]), A.dtype)
    bands[above + A.row - A.col, A.col] = A.data
    return partial(scipy.linalg.solve_banded, (below, above), bands, check_finite=False)


def _reordered_band_lu(A: Any) -> Inverse:
    order = csgraph.reverse_cuthill_mckee(A, symmetric_mode=True)
    inverse, back = _band_lu(A[order][:, order]), np.argsort(order)
    return lambda r: inverse(r[order])[back]


RECIPES: dict[str, Recipe] = {
    "splu": _direct(_splu),
    "splu symmetric": _direct(_symmetric_splu),
    "band cholesky": _direct(_band_cholesky),
    "band lu": _direct(_band_lu),
    "rcm + band lu": _direct(_reordered_band_lu),
    "spsolve_triangular": _direct(lambda A: partial(linalg.spsolve_triangular, A)),
    "cg": _iterative(linalg.cg),
    "cg + jacobi, centred": _centred_jacobi_cg,
    "bicgstab": _iterative(linalg.bicgstab),
}


def _with_least_effort(recipe: Recipe, A: Any, b: np.ndarray, reached: float) -> Callable[[], Any]:
    """Return the cheapest call of the recipe that matches the residual that `solve` reached."""
    tolerance = min(max(reached, LEAST_TOLERANCE), 1e-5)
    # A larger residual may be all rounding, which differs a little between methods.
    allowed = 2 * tolerance if tolerance > LEAST_TOLERANCE else tolerance
    for effort in range(6):
        call = partial(recipe, A, b, tolerance, effort)
        if relative_residual(A, b, call()) <= allowed:
            return call
    raise ArithmeticError(f"the recipe does not reach a residual of {allowed:.1e}")


def regret(A: Any, b: np.ndarray, recipe: str) -> Regret:
    """Return the best of three times for each side, after checking that they agree."""

    def solve() -> ko_linop.Result:
        return ko_linop.solve(A, b, callback=ko_linop.callbacks.TimeLimit(60))

    result = solve()  # This also compiles.
    reached = relative_residual(A, b, result.x)
    peer = _with_least_effort(RECIPES[recipe], A, b, reached)
    ours, theirs = [], []
    for _ in range(3):
        ours.append(timed(solve)[1])
        x, seconds = timed(peer)
        theirs.append(seconds)
    assert result.converged and reached <= 1e-4
    assert norm(result.x - x) <= 0.01 * norm(x)
    return Regret(min(ours), min(theirs), result)


class Cost(NamedTuple):
    seconds: float
    megabytes: float


def cost(name: str, side: int, is_ours: bool) -> Cost:
    """Return the cost of `solve`, or of the recipe, on a grid with this side. Linux only."""
    make, recipe = square.PROBLEMS[name]
    solver = ko_linop.solve if is_ours else lambda A, b: RECIPES[recipe](A, b, LEAST_TOLERANCE, 0)
    solver(*make(min(side, 200)))  # This compiles.
    A, b = make(side)
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak from building A.
    before = peak_megabytes()
    seconds = timed(partial(solver, A, b))[1]
    return Cost(seconds, max(peak_megabytes() - before, 1))
