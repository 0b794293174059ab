"""PyLops operators: those under KO_LINOP_DATA, or else the stand-ins."""

import os
import runpy
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pylops
from numpy.linalg import norm
from scipy.sparse import linalg

import ko_linop

from ..benchmarks.common import SMALL, race
from ..benchmarks.imaging import STAND_INS, Counted, Inverse
from ..tables import Table, figure, shape, times

GOAL = 1e-4


def inverse_problems() -> Iterator[tuple[str, Inverse]]:
    makers: dict[str, Callable[[], Any]] = STAND_INS
    if (folder := os.environ.get("KO_LINOP_DATA")) and not SMALL:
        found = runpy.run_path(str(Path(folder, "imaging", "operators.py")))["ALL"]
        makers = {make.__name__: make for make in found}
    return ((name, Inverse(*make())) for name, make in makers.items())


def _lsqr(A: Any, b: np.ndarray, damp: float, count: int) -> np.ndarray:
    operator = linalg.LinearOperator(A.shape, A.matvec, A.rmatvec, dtype=A.dtype)
    return linalg.lsqr(operator, b, damp, 0, 0, 0, count)[0]


def _objectives(A: Any, b: np.ndarray, damp: float) -> np.ndarray:
    """Their squares along CGLS, whose iterates are lsqr's, until far past the goal."""
    r, x, squares = b.copy(), np.zeros(A.shape[1], b.dtype), [norm(b) ** 2]
    direction = s = A.rmatvec(r)
    while len(squares) < 9 or squares[-len(squares) // 5] - squares[-1] > 1e-11 * squares[-1]:
        image, before = A.matvec(direction), norm(s) ** 2
        step = before / (norm(image) ** 2 + norm(damp * direction) ** 2)
        x, r = x + step * direction, r - step * image
        s = A.rmatvec(r) - damp**2 * x
        direction = s + norm(s) ** 2 / before * direction
        squares.append(norm(r) ** 2 + norm(damp * x) ** 2)
    return np.array(squares)


def against_lsqr() -> Table:
    """Both sides get A as an operator with no structure, and lsqr just the iterations it needs."""
    columns = ["products: `lsqr`", "`solve`", "saving", "seconds: `lsqr`", "`solve`", "speed"]
    yield ["problem", "shape", *columns]
    ratios = []
    for name, (A, b, _, damp, penalty) in inverse_problems():
        stack = A if penalty is None else pylops.VStack([A, penalty])
        padded = np.pad(b, (0, stack.shape[0] - len(b)))
        squares = _objectives(stack, padded, damp)
        count, enough = np.sum(squares > (1 + GOAL**2) * squares[-1]), (1 + GOAL**2) * squares[-1]
        solve = partial(ko_linop.solve, A := Counted(A), b, damp=damp, penalty=penalty, rtol=GOAL)
        x, products = solve().x, A.products
        assert norm(padded - stack.matvec(x)) ** 2 + norm(damp * x) ** 2 <= enough
        (theirs, ours), _ = race(partial(_lsqr, stack, padded, damp, count), solve, rounds=1)
        ratios.append(((2 * count + 1) / products, theirs / ours))
        cells = [f"{2 * count + 1:,}", products, times(ratios[-1][0]), figure(theirs), figure(ours)]
        yield [name, shape(A), *cells, times(ratios[-1][1])]
    saving, speed = np.median(ratios, axis=0)
    yield ["**median**", "", "", "", times(saving), "", "", times(speed)]


def _lsqr_iterates(A: Any, b: np.ndarray, count: int) -> list[np.ndarray]:
    seen: list[np.ndarray] = []
    ko_linop.lsqr(Counted(A), b, 0, 0, 0, 0, count, callback=seen.append)
    return seen


def stacks() -> Table:
    """How many of lsqr's iterations two sweeps are worth, with no damping."""
    yield ["stack", "blocks", "judged by", "depth 0", "depth 1", "depth 3", "depth 1 with x ≥ 0"]
    for name, (A, b, truth, *_) in inverse_problems():
        if not isinstance(A, pylops.VStack):
            continue

        def loss(x: np.ndarray, A: Any = A, b: Any = b, truth: Any = truth) -> float:
            return norm(b - A.matvec(x)) if truth is None else norm(x - truth)

        theirs, cells = np.array([loss(x) for x in _lsqr_iterates(A, b, 60)]), []
        is_positive = truth is not None and bool(truth.min() >= 0)
        for depth, bounds in [(0, None), (1, None), (3, None), *[(1, (0, None))] * is_positive]:
            x = ko_linop.block_ko(A, b, maxiter=2, depth=depth, bounds=bounds, rng=0)[0]
            is_better = theirs <= loss(x)
            cells.append(int(is_better.argmax()) if is_better.any() else "beats its best")
        yield [name, len(A.ops), "residual" if truth is None else "error", *cells, ""][:7]


def ct_race() -> Table:
    """With x ≥ 0, to the least error that lsqr has at any iteration."""
    A, b, truth = next(inverse_problems())[1][:3]
    errors = [norm(x - truth) for x in _lsqr_iterates(A, b, 80)]
    best, goal = int(np.argmin(errors)) + 1, min(errors)
    timing = [f"ms to {goal / norm(truth):.3f}", f"share of `lsqr`'s time ({best} iterations)"]
    yield ["error after sweep", 1, 2, 3, 4, *timing]
    for depth in (0, 1, 3):
        sweeps = partial(ko_linop.block_ko, A, b, bounds=(0, None), depth=depth, rng=0)
        found = np.array([norm(sweeps(maxiter=count)[0] - truth) for count in range(1, 9)])
        cells = ["-", "-"]
        if found.min() <= goal:
            side = partial(sweeps, maxiter=int(np.argmax(found <= goal)) + 1)
            (theirs, ours), _ = race(partial(_lsqr, A, b, 0, best), side, rounds=2)
            cells = [figure(1e3 * ours), times(ours / theirs)]
        yield [f"`depth={depth}`", *(f"{e / norm(truth):.3f}" for e in found[:4]), *cells]
