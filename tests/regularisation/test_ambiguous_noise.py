"""``damp="auto"`` where A is nearly square, and exact data can have the spectrum of noise."""

import warnings

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import linalg, sparse

from ko_linop import ConvergenceWarning, as_row_operator, solve

from ..helpers import Counted, assert_close, normal, with_noise
from ..stress.stores import STORES

pytestmark = pytest.mark.usefixtures("one_thread")

N = 144
T = np.linspace(0, 1, N)
BUDGETS = pytest.mark.parametrize("memory", [2**30, 2**14])


def steps(n=N):
    return np.diff(np.eye(n), axis=0, prepend=0, append=0)


def decades(count, spread=2):
    return np.exp(spread * normal(np.random.default_rng(0), count))


def stiffness(strains, spread=0):
    return strains.T * decades(len(strains), spread) @ strains


def cantilever():
    """Half of the unknowns are rotations, whose rows are no stencils."""
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    whole = np.zeros((N + 2, N + 2))
    for first in range(0, N, 2):
        whole[first : first + 4, first : first + 4] += element
    return whole[2:, 2:]


LINE = stiffness(steps())
GRADIENT = np.r_[np.kron(steps(12), np.eye(12)), np.kron(np.eye(12), steps(12))]
GRID = stiffness(GRADIENT)
DIFFERENCES = {
    "line": LINE,
    "grid": GRID,
    "steps": steps(),
    "uneven steps": decades((N + 1, 1)) * steps(),
    "uneven line": stiffness(steps(), 2),
    "uneven grid": stiffness(GRADIENT, 3),
    "fourth order": LINE * decades(N, 0.5) @ LINE,
    "shifted": LINE + 0.05 * np.eye(N),
    "indefinite": LINE - 0.3 * np.eye(N),
    "complex": (1 + 2j) * GRID + 0.1j * np.eye(N),
    "rows in units": decades((N, 1)) * GRID,
    "columns in units": GRID * decades(N),
    "pinned by a penalty": GRID + np.diag(1e6 * (T == 0)),
    "identity at the boundary": np.where(GRID.sum(axis=1)[:, None], np.eye(N), N * GRID),
    "spectral": linalg.circulant(np.fft.ifft(1 + np.fft.fftfreq(N, 1 / N) ** 2).real),
    "two fields": cantilever(),
}


def chosen(A, b, **options):
    """The result, and what it warned of."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        return solve(A, b, damp="auto", **options), " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize("kind", DIFFERENCES)
def test_a_smooth_x_is_not_taken_for_noise_where_a_takes_differences(kind):
    rng = np.random.default_rng(0)
    for x in (T**0, np.sin(5 * T), 1.0 * (T > 0.5), rng.random(N)):
        A = 1e3 * rng.permutation(DIFFERENCES[kind][:, order := rng.permutation(N)])
        result = chosen(A, A @ x[order])[0]
        assert result.damp == 0
        assert_close(result.x, x[order], 1e-5)


@pytest.mark.parametrize("kind", DIFFERENCES)
@pytest.mark.parametrize("maxiter", [3, 200])
def test_nor_by_products_however_soon_the_search_ends(kind, maxiter):
    A = DIFFERENCES[kind]
    assert chosen(as_row_operator(A, memory=2**14), A @ T, maxiter=maxiter)[0].damp == 0


@BUDGETS
@pytest.mark.parametrize("kind", ["line", "grid", "steps", "shifted", "mildly uneven"])
def test_sparse_differences_give_back_x_on_any_budget(kind, memory):
    rng = np.random.default_rng(0)
    uneven = steps().T * np.random.default_rng(0).uniform(0.2, 5, N + 1) @ steps()
    matrix = sparse.csr_array((DIFFERENCES | {"mildly uneven": uneven})[kind])
    for x in (T**0, np.sin(5 * T), 1.0 * (T > 0.5), rng.random(N)):
        A = 1e3 * matrix[:, order := rng.permutation(N)]
        result = chosen(as_row_operator(A, memory=memory), A @ x[order])[0]
        assert result.damp == 0
        assert_close(result.x, x[order], 1e-5)


@pytest.mark.parametrize("store", STORES)
def test_differences_are_known_in_any_storage(store):
    A = stiffness(GRADIENT, 1)
    assert_close(chosen(STORES[store][0](A), A @ T, rtol=1e-8)[0].x, T, 1e-6)


@pytest.mark.parametrize(("extra", "is_damped"), [(35, False), (36, True)])
def test_enough_spare_rows_show_the_noise_on_differences(extra, is_damped):
    A, x = np.r_[LINE, LINE[:extra]], normal(np.random.default_rng(0), N)
    result, warning = chosen(A, with_noise(A @ x, 0.05))
    assert (result.damp > 0, not warning) == (is_damped, is_damped)


def test_noise_on_differences_needs_atol():
    x = normal(np.random.default_rng(0), N)
    b = with_noise(LINE @ x, 0.05)
    with pytest.warns(ConvergenceWarning, match="takes differences.*atol"):
        assert solve(LINE, b, damp="auto").damp == 0
    assert norm(solve(LINE, b, damp="auto", atol=norm(b - LINE @ x)).x - x) < 0.5 * norm(x)


def in_units(kind):
    mixing = normal(np.random.default_rng(0), (N, N)) / N**0.5 + 3 * np.eye(N)
    sizes = np.logspace(0, -3, N)
    return {
        "diagonal": np.diag(sizes),
        "two blocks": linalg.block_diag(mixing[:72, :72], 1e-3 * mixing[72:, 72:]),
        "graded mesh": linalg.toeplitz(np.pad([4, 1], (0, N - 2))) * sizes,
    }[kind]


@BUDGETS
@pytest.mark.parametrize("kind", ["diagonal", "two blocks", "graded mesh"])
def test_an_x_that_is_large_where_the_units_are_small_is_not_damped_in_silence(kind, memory):
    A = in_units(kind)
    for x in (np.sin(5 * T), 1.0 * (T > 0.4), T):
        result, warning = chosen(as_row_operator(A, memory=memory), A @ x)
        assert result.damp == 0 or "may or may not be noisy" in warning


def assert_near_the_best(found, A, b, x, factor):
    U, s, Vh = np.linalg.svd(A, full_matrices=False)
    filters = s / (s**2 + np.geomspace(1e-6, 1, 200)[:, None] ** 2 * s[0] ** 2)
    assert norm(found - x) < factor * norm(filters * (b @ U) @ Vh - x, axis=1).min()


@BUDGETS
@pytest.mark.parametrize("kind", ["Ricker's", "a derivative"])
@pytest.mark.parametrize("width", [1.7, 2, 5])
def test_a_wavelet_cancels_a_constant_too_but_is_damped(kind, width, memory):
    lags = np.subtract.outer(range(300), range(300)) / width
    A = (1 - lags**2 if kind == "Ricker's" else lags) * np.exp(-(lags**2) / 2)
    b = with_noise(A @ (x := normal(np.random.default_rng(0), 300)), 0.1)
    assert_near_the_best(solve(as_row_operator(A, memory=memory), b, damp="auto").x, A, b, x, 1.1)


def test_a_noisy_diagonal_is_damped_with_a_warning():
    A, x = in_units("diagonal"), normal(np.random.default_rng(0), N)
    with pytest.warns(ConvergenceWarning, match="may or may not be noisy.*atol"):
        found = solve(A, b := with_noise(A @ x, 0.1), damp="auto").x
    assert_near_the_best(found, A, b, x, 1.2)


@pytest.mark.parametrize("m", [60, 63])
def test_a_regression_in_mixed_units_takes_no_differences(m):
    for rng in map(np.random.default_rng, range(10)):
        A = normal(rng, (m, 60)) * np.logspace(0, -8, 60)
        A -= A.mean(axis=0)
        result, warning = chosen(A, with_noise(A @ normal(rng, 60), 0.01))
        assert result.damp > 0
        assert not warning or "grew again" in warning  # as it does from one unit to the next


def test_a_blur_is_known_without_reading_its_rows():
    operator = Counted(sparse.diags_array(np.ones(9), offsets=range(9), shape=(5000, 5000)))
    chosen(operator, np.ones(5000), maxiter=1)
    assert operator.products < 32
