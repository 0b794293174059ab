"""
Quick start
===========

Solve a tall system whose rows are much alike with ``ko`` and with SciPy's ``lsqr``.
"""

import time

import numpy as np
from scipy.sparse.linalg import lsqr

from ko_linop import ko

rng = np.random.default_rng(0)
A = rng.uniform(0.5, 1, (100_000, 500))
b = A @ rng.standard_normal(500)

solvers = {
    "ko": lambda: ko(A, b, rtol=1e-8)[0],
    "lsqr": lambda: lsqr(A, b, atol=0, btol=1e-8, conlim=0)[0],
}
for name, solver in solvers.items():
    solver()  # the first call ever compiles ko's kernels
    start = time.perf_counter()
    x = solver()
    seconds = time.perf_counter() - start
    residual = np.linalg.norm(b - A @ x) / np.linalg.norm(b)
    print(f"{name:>4}: {seconds:.3f} s, relative residual {residual:.1e}")
