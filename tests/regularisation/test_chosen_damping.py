"""``damp="auto"``, against an SVD."""

import warnings

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import ndimage, optimize, signal, sparse
from skimage import data, transform

from ko_linop import ConvergenceWarning, Status, as_row_operator, prepare, solve

from ..helpers import Counted, assert_close, normal, system, with_noise
from ..stress.stores import STORES

pytestmark = pytest.mark.usefixtures("one_thread")


def blurred(m, n, width=0.02):
    s, t = np.linspace(0, 1, m), np.linspace(0, 1, n)
    return np.exp(-((np.subtract.outer(s, t) / width) ** 2)), np.sin(9 * t) + (t > 0.6)


def shaw(n=64):
    t = (np.arange(n) + 0.5) * np.pi / n - np.pi / 2
    A = (np.add.outer(np.cos(t), np.cos(t)) * np.sinc(np.add.outer(np.sin(t), np.sin(t)))) ** 2
    return A, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)


class Ridge:
    """By an SVD."""

    def __init__(self, A, b):
        self.A, self.b, (self.U, self.s, self.Vh) = A, b, np.linalg.svd(A, full_matrices=False)
        self.along, self.damps = self.U.conj().T @ b, np.geomspace(1e-6, 10, 500) * self.s[0]

    def x(self, damp):
        return self.Vh.conj().T @ (self.along.T * self.s / (self.s**2 + damp**2)).T

    def left_out(self, damp):
        filters = self.s**2 / (self.s**2 + damp**2)
        return norm((self.b - self.U @ (filters * self.along)) / (1 - self.U**2 @ filters))

    def score(self, damp):
        fitted = (self.s**2 / (self.s**2 + damp**2)).sum()
        return norm(self.b - self.A @ self.x(damp)) ** 2 / (len(self.b) - fitted) ** 2


@pytest.mark.parametrize("store", STORES)
@pytest.mark.parametrize("shape", [(300, 80), (80, 150)])
def test_an_ill_posed_matrix_in_any_storage(store, shape):
    A, x = blurred(*shape, 0.05)
    ridge = Ridge(A, b := with_noise(A @ x, 0.02))
    result = solve(STORES[store][0](A), b, damp="auto", rtol=1e-8)
    assert norm(result.x - x) <= 1.15 * min(norm(ridge.x(damp) - x) for damp in ridge.damps)
    assert_close(result.x, ridge.x(result.damp), 1e-6)
    assert f"damp is {result.damp:.3g}, chosen by generalised cross-validation" in result.message


@pytest.mark.parametrize("dtype", "dDf")
@pytest.mark.parametrize("level", [1e-3, 0.05])
def test_without_a_factor_the_error_is_near_the_best(dtype, level):
    A, x = blurred(900, 700, 0.004)
    ridge = Ridge(A, b := with_noise(A @ x.astype(dtype), level))
    rows = as_row_operator(operator := Counted(A.astype(dtype)), memory=2**16)
    damp = solve(rows, b.astype(dtype), damp="auto", rtol=1e-4).damp
    assert norm(ridge.x(damp) - x) <= 1.3 * min(norm(ridge.x(d) - x) for d in ridge.damps)
    assert operator.products < 40 * ridge.s[0] / damp


@pytest.mark.parametrize("level", [1e-3, 0.03])
@pytest.mark.parametrize("kind", ["a blur", "a band of frequencies"])
def test_a_very_smooth_x_gets_enough_damping(kind, level):
    t, ratios = np.linspace(-1, 1, 150), []
    A = blurred(150, 150, 0.03)[0] if kind == "a blur" else np.sinc(8 * (t[:, None] - t))
    x = np.exp(-8 * t**2)
    for noise in normal(np.random.default_rng(0), (9, 150)):
        ridge = Ridge(A, b := A @ x + level * norm(A @ x) / norm(noise) * noise)
        best = min(norm(ridge.x(damp) - x) for damp in ridge.damps[::3])
        ratios.append(norm(solve(A, b, damp="auto").x - x) / best)
    assert np.median(ratios) < 1.2


@pytest.mark.parametrize("correlation", [0, 0.5])
def test_a_small_square_problem_never_gets_far_too_little_in_silence(correlation):
    (A, x), ratios = shaw(), []
    for seed in range(40):
        noise = signal.lfilter([1], [1, -correlation], normal(np.random.default_rng(seed), 64))
        ridge = Ridge(A, b := A @ x + 0.01 * norm(A @ x) / norm(noise) * noise)
        with warnings.catch_warnings(record=True, action="always") as caught:
            error = norm(solve(A, b, damp="auto").x - x)
        assert error < norm(x) or (correlation and "correlated" in str(caught[0].message))
        ratios.append(error / min(norm(ridge.x(damp) - x) for damp in ridge.damps[::5]))
    assert np.median(ratios) < 1.4
    assert correlation or max(ratios) < 5


@pytest.mark.parametrize("n", [128, 160, 200])
def test_random_signs_that_miss_a_lone_direction_do_not_leave_it_undamped(n):
    """The wing problem has three or four singular values above the noise."""
    t = (np.arange(n) + 0.5) / n
    A, x = t * np.exp(-t[:, None] * t**2), 1.0 * (abs(t - 0.5) < 1 / 6)
    for rng in map(np.random.default_rng, range(n, n + 9)):
        b = A @ x + 1e-3 * norm(A @ x) / n**0.5 * normal(rng, n)
        assert norm(solve(as_row_operator(A, memory=2**13), b, damp="auto").x - x) < norm(x)


@pytest.mark.parametrize(
    ("m", "n", "mean", "most"), [(100, 105, None, 0.7), (50, 20, 0, 0.5), (120, 40, 5, 0.45)]
)
def test_a_noisy_regression(m, n, mean, most):
    """With no `mean` it is centred, which leaves one spare row with no noise."""
    errors = []
    for rng in map(np.random.default_rng, range(41)):
        A, x = normal(rng, (m, n)) + (mean or 0), normal(rng, n)
        b = A @ (x := x / norm(x)) + normal(rng, m)
        A, b = (A - A.mean(axis=0), b - b.mean()) if mean is None else (A, b)
        with warnings.catch_warnings(action="ignore"):
            errors.append(norm(solve(A, b, damp="auto").x - x) ** 2)
    assert np.median(errors) < most


@pytest.mark.parametrize("shape", [(50, 20), (44, 40), (40, 42), (70, 280)])
@pytest.mark.parametrize("level", [0.3, 0.03])
@pytest.mark.parametrize("kind", ["neighbours", "one common factor", "positive effects"])
def test_correlated_features_predict_about_as_well_as_by_leaving_one_out(shape, level, kind):
    (m, n), ratios = shape, []
    lags = abs(np.subtract.outer(range(n), range(n)))
    root = np.linalg.cholesky(0.7 ** (lags > 0) if kind == "one common factor" else 0.9**lags).T
    for rng in map(np.random.default_rng, range(21)):
        A = normal(rng, shape) @ root
        x = rng.random(n) if kind == "positive effects" else normal(rng, n)
        noise = level * norm(root @ x)
        ridge = Ridge(A, b := A @ x + noise * normal(rng, m))
        with warnings.catch_warnings(action="ignore"):
            error = norm(root @ (solve(A, b, damp="auto").x - x))
        peer = ridge.x(min(ridge.damps[100::5], key=ridge.left_out))
        ratios.append((error**2 + noise**2) / (norm(root @ (peer - x)) ** 2 + noise**2))
    assert np.median(ratios) < 1.2


def test_a_mild_blur_with_noise_is_in_doubt():
    x = transform.resize(data.camera() / 255, (64, 64)).ravel()
    line = ndimage.gaussian_filter1d(np.eye(64), 0.6)
    A = sparse.kron(*[sparse.csr_array(line)] * 2, "csr")
    b = A @ x + 0.03 * normal(np.random.default_rng(0), len(x))
    with pytest.warns(ConvergenceWarning, match="may or may not be noisy.*atol"):
        solve(A, b, damp="auto")
    assert norm(solve(A, b, damp="auto", atol=norm(b - A @ x)).x - x) < 0.12 * norm(x)
    assert_close(solve(A, A @ x, damp="auto").x, x, 1e-7)


def test_maxiter_and_the_callback_stop_the_search():
    A, x = blurred(900, 700, 0.004)
    b, operator, seen = with_noise(A @ x, 1e-3), Counted(A), []
    with pytest.warns(ConvergenceWarning, match="cut short"):
        capped = solve(operator, b, damp="auto", maxiter=4, callback=seen.append)
    assert capped.iterations == len(seen) == 8
    assert operator.products < 36

    def stop(xk):
        seen.append(xk)
        if len(seen) == 8 + 6:
            raise StopIteration

    stopped = solve(operator := Counted(A), b, x / 2, damp="auto", callback=stop)
    assert (stopped.status, len(seen), operator.products < 48) == (Status.STOPPED, 14, True)
    assert norm(b - A @ seen[-1]) < 0.1 * norm(b)


@pytest.mark.parametrize("memory", [2**30, 2**14])
@pytest.mark.parametrize("level", [0.02, 0.001])
def test_with_atol_the_residual_is_the_noise(memory, level):
    A, x = blurred(300, 200)
    b = with_noise(A @ x, level)
    noise = norm(b - A @ x)
    result = solve(as_row_operator(A, memory=memory), b, damp="auto", atol=noise)
    assert result.residual_norm == pytest.approx(noise, rel=1e-3)
    assert_close(result.x, Ridge(A, b).x(result.damp), 1e-4)


def test_the_least_score_with_weights_a_prior_several_columns_and_bounds():
    (A, _, x), weights = system(300, 60), np.linspace(0.5, 3, 300)
    B, root = with_noise(np.outer(A @ x, [1, 2, -1]), 0.3), np.sqrt(weights)[:, None]
    ridge = Ridge(A * root, (B - A.sum(axis=1, keepdims=True)) * root)
    result = prepare(A, weights=weights, damp="auto").solve(B, prior=1, rtol=1e-9)
    assert ridge.score(result.damp) <= 1.0001 * min(map(ridge.score, ridge.damps))
    assert_close(result.x, 1 + ridge.x(result.damp), 1e-7)
    result = solve(A, B[:, 0], damp="auto", bounds=(0, None))
    expected = optimize.nnls(np.r_[A, result.damp * np.eye(60)], np.pad(B[:, 0], (0, 60)))[0]
    assert_close(result.x, expected, 1e-4)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(scale):
    A, x = blurred(100, 60, 0.05)
    b = with_noise(A @ x, 0.02)
    assert solve(A * scale, b * scale, damp="auto").damp / scale == pytest.approx(
        solve(A, b, damp="auto").damp, rel=1e-3
    )


@pytest.mark.parametrize("memory", [2**30, 2**14])
@pytest.mark.parametrize(
    ("shape", "noise"), [((500, 60), 0), ((500, 60), 0.05), ((60, 200), 0), ((60, 60), 0)]
)
def test_on_a_well_posed_problem_it_does_no_harm(memory, shape, noise):
    for seed in range(4):
        A, b, x = system(*shape, noise=noise, seed=seed)
        A, b = (A + 25 * np.eye(60), b + 25 * x) if shape == (60, 60) else (A, b)
        found = solve(as_row_operator(A, memory=memory), b, damp="auto", rtol=1e-9).x
        assert norm(found - x) <= 1.03 * norm(np.linalg.pinv(A) @ b - x) + 1e-6


@pytest.mark.parametrize("n", [144, 700])
@pytest.mark.parametrize("kind", ["harmonic", "geometric", "kriging"])
def test_the_errors_of_an_iteration_do_not_pass_for_noise(kind, n):
    lags, t = abs(np.subtract.outer(range(n), range(n))), np.linspace(0, 1, n)
    kriging = np.exp(-20 * (lags / n) ** 2) + 0.1 * np.eye(n)
    A = {"harmonic": 1 / (1 + lags), "geometric": 0.8**lags, "kriging": kriging}[kind]
    for x in (*normal(np.random.default_rng(0), (3, n)), np.sin(8 * t)):
        with warnings.catch_warnings(action="ignore"):
            assert solve(as_row_operator(A, memory=2**14), A @ x, damp="auto").damp == 0


def test_an_ill_posed_operator_with_next_to_no_noise_gets_a_little_damping():
    A, x = blurred(900, 700)
    with pytest.warns(ConvergenceWarning, match="before any noise shows.*damp=0"):
        result = solve(as_row_operator(A, memory=2**14), with_noise(A @ x, 1e-9), damp="auto")
    assert 0 < result.damp < 1e-2
    assert norm(result.x - x) < 0.1 * norm(x)


@pytest.mark.parametrize("weak", [0, 6])
def test_a_square_system_is_not_damped_in_silence_on_thin_evidence(weak):
    """b is white, or the few weakest directions hold more than their share of x."""
    rng = np.random.default_rng(0)
    U, V = np.linalg.qr(normal(rng, (2, 200, 200)))[0]
    s = np.r_[np.linspace(1, 0.3, 200 - weak), np.geomspace(1e-2, 1e-4, weak)]
    for _ in range(8):
        x = V @ (normal(rng, 200) * (np.maximum(0.01 / s, 1) if weak else 1 / s))
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = solve(A := U * s @ V.T, A @ x, damp="auto")
        assert result.damp == 0 or "atol" in str(caught[0].message)


@pytest.mark.parametrize("memory", [2**30, 2**14])
def test_equations_of_the_second_kind_are_not_damped(memory):
    s, t = np.linspace(0, 1, 144)[:, None], np.linspace(0, 1, 144)
    for kernel in (-3 * np.exp(-abs(s - t)), 4 * np.cos(3 * s * t) * (s > t)):
        A = np.eye(144) + kernel / 144
        for x in normal(np.random.default_rng(0), (8, 144)).cumsum(axis=1):
            with warnings.catch_warnings(action="ignore"):
                found = solve(as_row_operator(A, memory=memory), A @ x, damp="auto").x
            assert_close(found, x, 1e-8)


@pytest.mark.parametrize(("kind", "level"), [("logarithmic", 1e-3), ("Abel's", 0.05)])
def test_noise_is_seen_in_a_mildly_ill_posed_equation(kind, level):
    s, t = np.linspace(0, 1, 500)[:, None], np.linspace(0, 1, 500)
    A, x = -np.log(np.hypot(s - t, 5e-4)), 1 + np.sin(np.pi * t) ** 4
    if kind == "Abel's":
        A = np.maximum(s - t + 1 / 499, 0) ** 0.5 - np.maximum(s - t, 0) ** 0.5
    ridge = Ridge(A, b := with_noise(A @ x, level))
    best = min(norm(ridge.x(damp) - x) for damp in ridge.damps)
    assert norm(solve(A, b, damp="auto").x - x) < 2.5 * best
    rough = np.random.default_rng(0).random(500)
    with warnings.catch_warnings(action="ignore"):
        assert_close(solve(A, A @ rough, damp="auto").x, rough, 1e-8)


def test_no_clear_minimum_is_said():
    A, b, _ = system(200, 20, noise=0.5)
    noise = b - A @ np.linalg.lstsq(A, b)[0] + 1e-3 * b
    with pytest.warns(ConvergenceWarning, match="no clear minimum.*only noise"):
        assert norm(solve(A, noise, damp="auto").x) < 1e-5
    result = solve(np.eye(20), b[:20], damp="auto")
    assert result.damp == 0
    assert "no clear minimum" in result.message
    with pytest.warns(ConvergenceWarning, match="as small as atol"):
        assert solve(A, b, damp="auto", atol=1e-3).damp == 0


@pytest.mark.parametrize("memory", [2**30, 2**8])
def test_nothing_to_fit(memory):
    A, b, _ = system()
    for pair in ((A, 0 * b), (0 * A, b)):
        assert not solve(as_row_operator(pair[0], memory=memory), pair[1], damp="auto").x.any()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"damp": "gcv"}, TypeError, 'or "auto"'),
        ({"penalty": np.eye(12)}, ValueError, "cannot be combined with penalty"),
        ({"quantile": 0.8}, ValueError, "cannot be combined with quantile"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        solve(*system()[:2], **{"damp": "auto", **options})
