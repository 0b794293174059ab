"""
Error against time
==================

``solve`` beside SciPy's ``lsqr`` on three kinds of problem, each of which it wins by another
method. A point is a whole call, at a tighter tolerance or with more iterations than the last.
"""

import time
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pylops
from numpy.linalg import norm
from scipy.sparse import linalg

from ko_linop import problems, solve

rng = np.random.default_rng(0)


def point(call: Callable[[], np.ndarray], best: np.ndarray) -> tuple[float, float]:
    """The least of five times, and the relative error."""
    seconds = []
    for _ in range(5):
        start, x = time.perf_counter(), call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), norm(x - best) / norm(best)


def race(ax: Any, A: Any, b: np.ndarray, best: np.ndarray, counts: list[int], damp: float) -> None:
    theirs = [point(lambda k=k: linalg.lsqr(A, b, damp, 0, 0, 0, k)[0], best) for k in counts]
    ours = [point(lambda t=t: solve(A, b, damp=damp, rtol=t).x, best) for t in (1e-3, 1e-5, 1e-7)]
    ax.semilogy(*np.transpose(theirs), "o-", color="0.5", label="SciPy's lsqr")
    ax.semilogy(*np.transpose(ours), "o-", label="ko_linop.solve")
    ax.set(xlabel="seconds", xlim=(0, None), ylim=(1e-14, 3))
    ax.locator_params("x", nbins=4)


figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), sharey=True, layout="constrained")

A, x = rng.uniform(0.5, 1, (60_000, 300)), rng.standard_normal(300)
race(axes[0], A, A @ x, x, [1, 3, 5, 7, 9], 0)
axes[0].set(title="Tall and consistent\n(the oblique step)", ylabel="relative error in x")

A = rng.standard_normal((20_000, 60)) * np.logspace(0, 3, 60)
b = A @ rng.standard_normal(60) + rng.standard_normal(20_000)
race(axes[1], A, b, np.linalg.lstsq(A, b)[0], [10, 100, 200, 300, 400, 500], 0)
axes[1].set(title="A regression in mixed units\n(a dense factor)")

bell = np.exp(-0.15 * np.arange(-7, 8) ** 2)
A = pylops.signalprocessing.Convolve2D((96, 96), np.outer(bell, bell) / bell.sum() ** 2, (7, 7))
b = A.matvec(problems.shepp_logan(96).ravel()) + rng.normal(0, 0.002, 96**2)
race(axes[2], A, b, linalg.lsqr(A, b, 0.01, 1e-14, 1e-14)[0], [10, 150, 300, 450, 700], 0.01)
axes[2].set(title="Deblurring with PyLops\n(a Fourier preconditioner)")

axes[0].legend(loc="lower right")
plt.show()
