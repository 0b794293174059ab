"""Problems past the reach of an exact factor, whose normal matrices are mostly Laplacians."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage, sparse

import ko_linop

from .common import right_hand_side, size


def _pairs(first: np.ndarray, second: np.ndarray, weights: np.ndarray, n: int) -> sparse.csr_array:
    """A row for each weighted difference of two unknowns."""
    ends = np.sort(np.c_[first, second]).astype(np.int32).ravel()
    arrays = np.outer(weights, [1.0, -1.0]).ravel(), ends, np.arange(0, len(ends) + 1, 2, np.int32)
    return sparse.csr_array(arrays, (len(first), n))


def differences(m: int, dimensions: int) -> sparse.csr_array:
    """About m of them on a grid, with smooth weights that span a few decades."""
    shape = (round((m / dimensions) ** (1 / dimensions)),) * dimensions
    field = ndimage.uniform_filter(np.random.default_rng(0).standard_normal(shape), 9).ravel()
    index = np.arange(len(field)).reshape(shape)
    first = np.concatenate([np.delete(index, -1, k).ravel() for k in range(dimensions)])
    second = np.concatenate([np.delete(index, 0, k).ravel() for k in range(dimensions)])
    return _pairs(first, second, 10 ** (field[first] / (2 * field.std())), len(field))


def games(m: int) -> sparse.csr_array:
    """Among m / 10 players of uneven activity, each against one of like rank."""
    rng, n = np.random.default_rng(0), m // 10
    first = rng.choice(n, m, p=(activity := rng.lognormal(0, 1, n)) / activity.sum())
    return _pairs(first, (first + rng.integers(1, 2 + n // 100, m)) % n, np.ones(m), n)


def panel(m: int) -> sparse.csr_array:
    """Effects of m / 5 workers, m / 50 firms and five years, and a covariate. Moves are local."""
    rng, workers, firms = np.random.default_rng(0), m // 5, m // 50
    moves = rng.integers(-50, 51, (workers, 5)) * (rng.random((workers, 5)) < 0.05)
    firm = (rng.integers(firms, size=(workers, 1)) + moves.cumsum(axis=1)).ravel() % firms
    (worker, year), last = np.divmod(np.arange(len(firm)), 5), workers + firms + 5
    columns = np.c_[worker, workers + firm, last - 5 + year, 0 * year + last].astype(np.int32)
    values = np.c_[np.ones((len(firm), 3)), rng.uniform(18, 65, len(firm))]
    pointers = np.arange(0, columns.size + 1, 4, np.int32)
    return sparse.csr_array((values.ravel(), columns.ravel(), pointers), (len(firm), last + 1))


#: Each takes the number of rows.
FAMILIES: dict[str, Callable[[int], sparse.csr_array]] = {
    "panel": panel,
    "games": games,
    "2-D differences": partial(differences, dimensions=2),
    "3-D differences": partial(differences, dimensions=3),
}


class Graphs:
    param_names = ("family",)
    params = (list(FAMILIES),)

    def setup(self, family: str) -> None:
        A = FAMILIES[family](size(1_000_000))
        self.solve = partial(ko_linop.solve, A, right_hand_side(A, noise=0.1), rtol=1e-6)
        self.result = self.solve()  # also compiles
        assert self.result.converged

    def time_solve(self, family: str) -> None:
        self.solve()

    def track_iterations(self, family: str) -> int:
        return self.result.iterations

    track_iterations.unit = "iterations"
