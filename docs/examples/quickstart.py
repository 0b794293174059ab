"""
Quick start
===========

Time ``solve`` against SciPy's ``lsqr`` on a regression in mixed units, where it uses a factor, and
on a tall consistent system whose rows are much alike, where it uses the oblique step.

The regression is on house prices in King County, Washington, if ``KO_LINOP_DATA`` has them, and is
simulated otherwise.
"""

import os
import time
from pathlib import Path

import numpy as np
from scipy.sparse.linalg import lsqr

from ko_linop import solve


def compare(title: str, A: np.ndarray, b: np.ndarray) -> None:
    method = solve(A, b, rtol=1e-8).method  # the first call ever compiles
    solvers = {
        f"solve, by {method}": lambda: solve(A, b, rtol=1e-8).x,
        "SciPy's lsqr": lambda: lsqr(A, b, atol=1e-8, btol=1e-8, conlim=0)[0],
    }
    print(f"{title}, {A.shape[0]:,} x {A.shape[1]:,}")
    for name, solver in solvers.items():
        start = time.perf_counter()
        x = solver()
        seconds = time.perf_counter() - start
        residual = np.linalg.norm(b - A @ x) / np.linalg.norm(b)
        print(f"{name:>20}: {seconds:.3f} s, relative residual {residual:.3g}")


rng = np.random.default_rng(0)
if folder := os.environ.get("KO_LINOP_DATA"):
    houses = np.load(Path(folder, "problems", "kc_house.npz"))
    compare("House prices", houses["A"].astype(float), houses["b"])
else:
    plain = rng.standard_normal((20_000, 80))
    compare(
        "A simulated regression",
        plain * np.logspace(0, 6, 80),
        plain.sum(axis=1) + rng.standard_normal(20_000),
    )

A = rng.uniform(0.5, 1, (100_000, 500))
compare("A coherent system", A, A @ rng.standard_normal(500))
