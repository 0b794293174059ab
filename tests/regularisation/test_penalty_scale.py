"""`penalty_scale`, against dense solves of the normal equations."""

import warnings

import numpy as np
import pylops
import pytest
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, spsolve

from ko_linop import ConvergenceWarning, Status, as_row_operator, prepare, solve

from ..helpers import Counted, assert_close, normal, system, with_noise

pytestmark = pytest.mark.usefixtures("one_thread")

T = np.linspace(0, 1, 300)
X, D = np.sin(14 * T**2) + T, np.diff(np.eye(300), 2, axis=0)
BLUR = np.exp(-(((T - T[:, None]) / 0.02) ** 2)) / 10


def smoothed(A, b, scale, damp=0.0):
    return np.linalg.solve(A.T @ A + scale**2 * D.T @ D + damp**2 * np.eye(300), A.T @ b)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("scale", [0, 1, 7.5])
def test_a_number_multiplies_every_penalty(store, scale):
    A, b, x = system(60, 12, noise=0.1)
    L, damp = np.diff(np.eye(12), axis=0), np.linspace(0.1, 2, 12)
    result = solve(A, b, penalty=[store(L), L], penalty_scale=scale, damp=damp, prior=x, rtol=1e-11)
    H = A.T @ A + 2 * scale**2 * L.T @ L + np.diag(damp**2)
    assert_close(result.x, np.linalg.solve(H, A.T @ b + damp**2 * x), 1e-8)
    assert result.penalty_scale == scale


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("A", [np.eye(300), BLUR], ids=["smoothing", "blur"])
@pytest.mark.parametrize("damp", [0, 0.01])
def test_the_chosen_scale_is_about_the_best(store, A, damp):
    b = with_noise(A @ X, 0.1)
    result = solve(store(A), b, penalty=store(D), penalty_scale="auto", damp=damp, rtol=1e-8)
    best = min(norm(smoothed(A, b, scale, damp) - X) for scale in np.geomspace(1, 1e3, 19))
    assert norm(result.x - X) < 1.3 * best
    assert_close(result.x, smoothed(A, b, result.penalty_scale, damp), 1e-5)
    assert f"penalty_scale is {result.penalty_scale:.3g}" in result.message


def test_units_do_not_matter_and_columns_share_one_scale():
    b = with_noise(BLUR @ X, 0.05)
    plain = solve(BLUR, b, penalty=D, penalty_scale="auto")
    other = prepare(1e3 * BLUR, penalty=D / 50, penalty_scale="auto").solve(np.c_[b, -b] * 1e-6)
    assert other.penalty_scale == pytest.approx(5e4 * plain.penalty_scale, rel=0.05)
    assert_close(other.x * 1e9, np.c_[plain.x, -plain.x], 1e-2)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_one_direction_in_extreme_units(unit):
    """The null space of the penalty can fit all of it, so every scale gives the same fit."""
    rng, L = np.random.default_rng(0), np.diff(np.eye(5), 2, axis=0)
    for A, b in ((np.outer(normal(rng, 30), normal(rng, 5)), normal(rng, 30)) for _ in range(8)):
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            warnings.simplefilter("error", RuntimeWarning)
            x = solve(unit * A, b, penalty=L, penalty_scale="auto", rtol=1e-9).x
        assert_close(unit * A @ x, A @ np.linalg.lstsq(A, b)[0], 1e-6)


@pytest.mark.parametrize("store", [np.asarray, aslinearoperator])
def test_with_atol_the_residual_is_the_noise(store):
    b = with_noise(BLUR @ X, 0.05)
    result = solve(store(BLUR), b, penalty=D, penalty_scale="auto", atol=1.1 * norm(b - BLUR @ X))
    assert result.residual_norm == pytest.approx(1.1 * norm(b - BLUR @ X), rel=0.03)


def test_an_image_takes_at_most_three_solves_and_can_be_stopped():
    bell, L = np.hanning(9) / 4, pylops.Gradient((48, 48), kind="forward")
    blur = pylops.signalprocessing.Convolve2D((48, 48), np.outer(bell, bell), (4, 4))
    x = (np.hypot(*np.indices((48, 48)) - 20) < 13).ravel() * 1.0
    b, choosing, solving = with_noise(blur @ x, 0.03), Counted(blur), Counted(blur)
    scale = solve(choosing, b, penalty=L, penalty_scale="auto").penalty_scale
    solve(solving, b, penalty=L, penalty_scale=scale)
    assert choosing.products <= 3 * solving.products
    with pytest.warns(ConvergenceWarning, match="cut short"):
        capped = solve(blur, b, penalty=L, penalty_scale="auto", maxiter=3)
    assert (capped.status, capped.iterations) == (Status.ITERATION_LIMIT, 6)


def series(order, level, share=1):
    """A, L, b, x and the least error, for a long series of which this share is observed."""
    t, rng = np.linspace(0, 1, 6000), np.random.default_rng(0)
    A = sparse.eye_array(6000, format="csr")[rng.random(6000) < share]
    steps = np.diff(np.eye(order + 1), order)[:, 0]
    L = sparse.diags_array(steps, offsets=range(order + 1), shape=(6000 - order, 6000))
    b = with_noise(A @ (x := np.sin(30 * t**2) + t), level)
    fits = (spsolve((A.T @ A + s**2 * L.T @ L).tocsc(), b @ A) for s in np.geomspace(1, 1e4, 25))
    return A, L, b, x, min(norm(fit - x) for fit in fits)


@pytest.mark.parametrize(("level", "share"), [(0.01, 1), (0.1, 1), (0.1, 0.3)])
def test_a_long_series_as_an_operator(level, share):
    """The scale is hundreds of times that which balances the two terms."""
    A, L, b, x, best = series(2, level, share)
    result = solve(choosing := Counted(A), b, penalty=L, penalty_scale="auto")
    assert norm(result.x - x) < 1.2 * best
    solve(solving := Counted(A), b, penalty=L, penalty_scale=result.penalty_scale)
    assert choosing.products <= 3 * solving.products


@pytest.mark.parametrize("n", [300, 3000])
@pytest.mark.parametrize("seed", range(3))
def test_a_straight_line_with_noise_is_smoothed_to_a_line(n, seed):
    t = np.linspace(0, 1, n)
    L = sparse.diags_array([1.0, -2, 1], offsets=range(3), shape=(n - 2, n))
    b = 1 + t + 0.3 * normal(np.random.default_rng(seed), n)
    with warnings.catch_warnings(action="ignore"):  # that the most smoothing is best
        found = solve(sparse.eye_array(n), b, penalty=L, penalty_scale="auto").x
    assert_close(found, np.polyval(np.polyfit(t, b, 1), t), 0.01)


def test_slow_solves_are_not_taken_for_settled():
    A, L, b, x, best = series(1, 0.1)
    found = solve(as_row_operator(A, memory=2**14), b, penalty=L, penalty_scale="auto").x
    assert norm(found - x) < 1.2 * best


@pytest.mark.parametrize("n", [64, 80, 100])
def test_an_operator_with_few_directions_above_the_noise(n):
    x = (np.arange(n) + 0.5) / n
    A, L = np.hypot(x[:, None], x), np.diff(np.eye(n), axis=0)
    for seed in range(6):
        b = A @ x + 0.05 * norm(A @ x) / n**0.5 * normal(np.random.default_rng(seed), n)
        assert norm(solve(Counted(A), b, penalty=L, penalty_scale="auto").x - x) < 0.5 * norm(x)


@pytest.mark.parametrize("dtype", "fD")
def test_an_operator_of_any_precision_with_a_side_of_zeros(dtype):
    b = with_noise(BLUR @ X, 0.05)
    A, L = (aslinearoperator(matrix.astype(dtype)) for matrix in (BLUR, D))
    result = solve(A, np.c_[0 * b, b].astype(dtype), penalty=L, penalty_scale="auto", rtol=1e-3)
    best = min(norm(smoothed(BLUR, b, scale) - X) for scale in np.geomspace(1, 1e3, 19))
    assert norm(result.x[:, 1] - X) < 1.3 * best


@pytest.mark.filterwarnings("ignore::ko_linop.ConvergenceWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("shape", [(1, 1), (1, 2), (2, 2), (3, 2)])
@pytest.mark.parametrize("make", [np.eye, np.ones])
def test_an_operator_so_small_that_random_signs_cancel(shape, make):
    A, b, L = np.ones(shape), np.arange(1.0, 1 + shape[0]), np.atleast_2d(make(shape[1]))
    result = solve(aslinearoperator(A), b, penalty=L, penalty_scale="auto", rtol=1e-9)
    assert_close(
        result.x, np.linalg.pinv(np.r_[A, result.penalty_scale * L])[:, : len(b)] @ b, 1e-6
    )


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"penalty": None}, ValueError, "there is no penalty"),
        ({"penalty_scale": -1}, ValueError, "penalty_scale is -1"),
        ({"penalty_scale": "gcv"}, TypeError, 'a number or "auto"'),
        ({"damp": "auto"}, ValueError, "cannot be combined"),
        ({"quantile": 0.8}, ValueError, "cannot be combined with quantile"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        solve(*system()[:2], **{"penalty": np.eye(12), "penalty_scale": "auto", **options})


@pytest.mark.parametrize("name", ["damp", "penalty_scale"])
def test_the_units_of_a_column_of_b_do_not_matter(name):
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 120)
    A = np.exp(-(((t[:, None] - t) / 0.05) ** 2))
    b = A @ np.c_[np.sin(5 * t), t * t] + rng.standard_normal((120, 2)) * [1e-4, 0.05]
    options = {name: "auto"} | ({} if name == "damp" else {"penalty": np.diff(np.eye(120), 2, 0)})
    plain = solve(A, b, **options).x
    assert abs(plain[:, 1] - t * t).mean() < 0.1
    for units in ([1e6, 1], [1, 3e-7]):
        seen = []
        x = solve(A, b * units, callback=seen.append, **options).x
        assert abs(x / units - plain).max() < 1e-5


@pytest.mark.parametrize(("samples", "n"), [(50, 30_000), (3000, 60_000)])
def test_few_samples_on_a_fine_grid(samples, n):
    rng = np.random.default_rng(0)
    A = sparse.eye_array(n, format="csr")[np.sort(rng.choice(n, samples, replace=False))]
    third = sparse.diags_array([-1.0, 3, -3, 1], offsets=range(4), shape=(n - 3, n))
    x = np.sin(12 * np.arange(n) / n)
    b = A @ x + 0.1 * rng.standard_normal(samples)
    found = solve(A, b, penalty=third, penalty_scale="auto").x
    assert np.std(found - x) < 0.9 / samples**0.5
