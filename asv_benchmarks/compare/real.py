"""Real matrices. Speeds are relative to SciPy's lsqr, which takes turns with each side."""

import statistics
import warnings
from functools import partial
from typing import Any

from scipy.sparse import linalg

import ko_linop

from ..benchmarks.common import (
    RTOL,
    SMALL,
    noisy_lsqr,
    race,
    real_matrices,
    relative_residual,
    right_hand_side,
    scipy_lsqr,
)
from ..tables import Table, ms, shape, times


def collection() -> Table:
    """The SuiteSparse matrices under KO_LINOP_DATA."""
    return _table(dict(list(real_matrices().items())[: 2 if SMALL else None]))


def learning() -> Table:
    """The tall data sets that ship with scikit-learn, with their columns left unscaled."""
    from sklearn import datasets

    data = {
        "breast cancer": datasets.load_breast_cancer().data,
        "diabetes": datasets.load_diabetes(scaled=False).data,
        "digits": datasets.load_digits().data,
        "wine": datasets.load_wine().data,
    }
    return _table({name: A.copy() for name, A in data.items()})


def _table(matrices: dict[str, Any]) -> Table:
    """`solve` and each method alone on a consistent b; `lsqr` and `solve` with 1% noise."""
    columns = ["`solve`", "`ko`", "`kocg`", "LSQR", "noisy `lsqr`", "noisy `solve`"]
    yield ["matrix", "shape", "SciPy, ms", "finished by", *columns]
    solved = []
    for name, A in matrices.items():
        b, noisy = right_hand_side(A), right_hand_side(A, noise=0.01)
        if relative_residual(A, b, scipy_lsqr(A, b)) > 1.01 * RTOL:
            yield [name, shape(A), "fails", *[""] * (1 + len(columns))]
            continue
        speeds, details = [], []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ko_linop.ConvergenceWarning)
            for method in ("auto", "ko", "kocg", "lsqr"):
                ours = partial(ko_linop.solve, A, b, method=method, rtol=RTOL)
                if relative_residual(A, b, ours().x) > RTOL:
                    speeds.append(0.0)
                    details = details or ["", "none"]
                    continue
                (peer, seconds), (_, result) = race(partial(scipy_lsqr, A, b), ours)
                speeds.append(peer / seconds)
                details = details or [ms(peer), result.method]
        for ours in (
            partial(noisy_lsqr, ko_linop.lsqr, A, noisy),
            partial(ko_linop.solve, A, noisy, rtol=RTOL),
        ):
            (peer, seconds), _ = race(partial(noisy_lsqr, linalg.lsqr, A, noisy), ours)
            speeds.append(peer / seconds)
        solved.append(speeds)
        yield [name, shape(A), *details, *(times(s) if s else "fails" for s in speeds)]
    if solved:
        medians = (times(statistics.median(column)) for column in zip(*solved, strict=True))
        yield ["**median**", "", "", "", *medians]
