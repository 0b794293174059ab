"""Other solvers on consistent uniform systems, from square to very tall."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import kaczmarz as kaczmarz_algorithms
import numpy as np
import pylops
import scipy.linalg
from matplotlib.figure import Figure
from pylops.optimization.basic import cgls
from scipy.sparse import linalg

import ko_linop

from ..benchmarks.common import (
    RTOL,
    race,
    relative_residual,
    right_hand_side,
    scipy_lsqr,
    size,
    uniform,
)
from ..tables import Table, ms, shape, times

ASPECTS = (1, 2, 5, 20, 100, 500)


def _normal_equations(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(A.T @ A, check_finite=False), b @ A)


PEERS: dict[str, Callable[..., Any]] = {
    "lsqr": scipy_lsqr,
    "lsmr": lambda A, b: linalg.lsmr(A, b, atol=0, btol=RTOL, conlim=0, maxiter=20_000)[0],
    "cgls": lambda A, b: cgls(pylops.MatrixMult(A), b, niter=20_000, tol=0, rtol1=RTOL)[0],
    "lstsq": lambda A, b: np.linalg.lstsq(A, b)[0],
    "normal equations": _normal_equations,
}


def speedups() -> Table:
    """The speed of `solve` relative to each peer. KO_LINOP_PLOT names a file for the plot."""
    yield ["A", "finished by", "ms", *PEERS]
    curves: dict[str, list[float]] = {name: [] for name in PEERS}
    n = size(200)
    for aspect in ASPECTS:
        A = uniform(aspect * n, n)
        b = right_hand_side(A)
        cells, best = [], np.inf
        for name, peer in PEERS.items():
            sides = partial(peer, A, b), partial(ko_linop.solve, A, b, rtol=RTOL)
            (theirs, ours), (x, result) = race(*sides)
            assert relative_residual(A, b, result.x) <= RTOL
            missed = relative_residual(A, b, x) > 1.01 * RTOL
            cells.append(times(theirs / ours) + " (misses 1e-8)" * missed)
            curves[name].append(theirs / ours)
            best = min(best, ours)
        yield [shape(A), result.method, ms(best), *cells]
    if path := os.environ.get("KO_LINOP_PLOT"):
        _plot(curves, n).savefig(path, dpi=110)


def kaczmarz_package() -> Table:
    """kaczmarz-algorithms, told how many steps it needs, so that it checks no residual."""
    A = uniform(size(2000), size(100))
    b = right_hand_side(A)
    steps = ko_linop.solve(A, b, method="kaczmarz", rtol=RTOL).steps
    (theirs, ours), (x, _) = race(
        partial(kaczmarz_algorithms.Cyclic.solve, A, b, tol=None, maxiter=steps),
        partial(ko_linop.solve, A, b, rtol=RTOL),
    )
    yield ["A", "its steps", "its residual", "its ms", "`solve`"]
    yield [
        shape(A),
        f"{steps:,}",
        f"{relative_residual(A, b, x):.0e}",
        ms(theirs),
        times(theirs / ours),
    ]


def _plot(curves: dict[str, list[float]], n: int) -> Figure:
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    for name, ratios in curves.items():
        ax.loglog(ASPECTS, ratios, "o-", label=name)
    bottom = min(0.5, ax.get_ylim()[0])
    ax.axhspan(bottom, 1, color="0.92", zorder=0)
    ax.text(0.98, 0.03, "solve is slower", transform=ax.transAxes, ha="right")
    ax.set(xlabel=f"m / n, with n = {n}", ylabel="speed of solve relative to the peer")
    ax.set_ylim(bottom)
    ax.legend()
    return figure
