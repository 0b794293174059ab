"""Every method with every option, for the tests of what a solve leaves behind and allocates."""

import numpy as np
from scipy import sparse

import ko_linop
from ko_linop import prepare, solve


def _solve(**options):
    """An option that is a function is given the shape of A."""

    def call(A, b):
        given = {k: v(*A.shape) if k in SHAPED and callable(v) else v for k, v in options.items()}
        return solve(A, b, **given)

    return call


def _sweeps(name, **options):
    return lambda A, b: getattr(ko_linop, name)(A, b, maxiter=2, **options)


SHAPED = "weights", "penalty", "damp", "M", "x0"
CALLS = {
    **{name: _sweeps(name) for name in ("ko", "rko", "kaczmarz", "rk", "block_ko")},
    "kocg": _sweeps("kocg", rtol=0),
    "ko with options": _sweeps(
        "ko", depth=2, damp=1, bounds=(0, 1), relaxation=0.5, order="shuffled"
    ),
    "a greedy order": _sweeps("ko", order="greedy", max_steps=20, callback_every=5, callback=len),
    "a sample": _sweeps("rko", verify="sample", rng=0),
    "sweeps with quantile": _sweeps("rko", quantile=0.7),
    "blocks with options": _sweeps("block_ko", depth=2, damp=1, bounds=(0, None)),
    "lsqr": lambda A, b: ko_linop.lsqr(A, b, 0.1, calc_var=True),
    **{f"method {name}": _solve(method=name) for name in ("auto", "lsqr", "factored")},
    "stopped": _solve(method="lsqr", callback=ko_linop.callbacks.TimeLimit(0), show=True),
    "bounds": _solve(bounds=(0, None)),
    "a box": _solve(bounds=(-0.02, 0.02)),
    "quantile": _solve(quantile=0.7),
    "weights": _solve(weights=lambda m, n: np.arange(m) % 3, stderr=True),
    "penalty": _solve(
        penalty=lambda m, n: sparse.eye_array(n), prior=1, x0=lambda m, n: np.zeros(n)
    ),
    "a damp for each": _solve(damp=lambda m, n: np.arange(n)),
    "a chosen damp": _solve(damp="auto"),
    "M": _solve(M=lambda m, n: sparse.eye_array(n)),
    "several columns": lambda A, b: solve(A, np.outer(b, np.arange(5))),
    "prepare": lambda A, b: prepare(A, damp=0.1).solve(b),
}
