"""Square systems are solved by a factor of A itself, or by an iteration on it."""

import logging
import pickle

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse import linalg
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

from ko_linop import ConvergenceWarning, Status, as_row_operator, prepare, solve

from ...helpers import (
    assert_close,
    nearest,
    normal,
    one_thread,
    peak_memory,
    read_market,
    read_problem,
)
from ...stress import square as stress_square
from .test_definite import laplacian, noise


def stencil(n, values, offsets):
    return sparse.diags_array([float(v) for v in values], offsets=offsets, shape=(n, n)).tocsr()


def convection(*sides):
    n = np.prod(sides)
    return (laplacian(*sides) + stencil(n, [-0.3, 0.3], [-sides[-1], 0])).tocsr()


def ring(n):
    return stencil(n, [-7, 7, 1, -7, 7], [1 - n, -1, 0, 1, n - 1]) + stencil(n, [0.1], [2])


def saddle(side):
    n = side * side
    gradient = stencil(n, [1, -1], [0, 1])[::2]
    return sparse.block_array([[laplacian(side, side), gradient.T], [gradient, None]]).tocsr()


def shuffled(A):
    order = np.random.default_rng(0).permutation(A.shape[0])
    return A[order][:, order]


FORMS = {
    "lower": (lambda: sparse.tril(convection(60, 50), format="csr"), "triangle"),
    "upper": (lambda: sparse.triu(convection(60, 50), format="csr"), "triangle"),
    "dense triangle": (lambda: np.triu(convection(20, 15).toarray()), "triangle"),
    "tridiagonal": (lambda: stencil(5000, [-1.0002, 2, -0.9998], [-1, 0, 1]), "banded LU"),
    "band": (lambda: stencil(5000, [3, 7, 1, -7, -3], range(-2, 3)), "banded LU"),
    "ring": (lambda: ring(30_000), "banded LU"),
    "shuffled ring": (lambda: shuffled(ring(30_000)), "banded LU"),
    "mesh": (lambda: convection(130, 120), "sparse LU"),
    "saddle point": (lambda: saddle(100), "sparse LU"),
    "small": (lambda: shuffled(convection(30, 30)), "sparse LU"),
    "dense": (lambda: normal(np.random.default_rng(0), (300, 300)), "dense LU"),
    "negative definite": (lambda: -laplacian(6000), "banded Cholesky"),
}


@pytest.mark.parametrize("dtype", ["d", "D"])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gets_its_own_factor(form, dtype):
    make, name = FORMS[form]
    A = make()
    if dtype == "D" and "definite" not in form:
        A = A * np.exp(1j * noise(A.shape[0]))[:, None]
    x = noise(A.shape[0], "D")
    prepared = prepare(A, method="factored")
    result = prepared.solve(A @ x)
    assert (result.status, result.rank) == (Status.CONVERGED, len(x))
    assert result.preconditioner == name or "definite" in form
    assert_close(result.x, x, 1e-8)
    both = pickle.loads(pickle.dumps(prepared)).solve(A @ np.c_[x, x.real])
    assert_close(both.x, np.c_[x, x.real], 1e-8)


@pytest.mark.parametrize("n", [100, 101, 128, 129, 1000, 1001, 2000, 2001])
def test_both_sides_of_each_size_threshold(n):
    for A in (ring(n), stencil(n, [-1, 2, -1], [-1, 0, 1])):
        assert_close(solve(A, A @ noise(n)).x, noise(n), 1e-8)


@pytest.mark.parametrize("store", [sparse.csr_array, aslinearoperator])
def test_a_matrix_that_is_not_hermitian_gets_bicgstab(store):
    A = convection(24, 23, 22)
    x = noise(A.shape[0])
    result = solve(as_row_operator(store(A), memory=2**22), A @ x)
    assert (result.method, result.status) == ("bicgstab", Status.CONVERGED)
    assert result.iterations < 200
    assert_close(result.x, x)


def test_but_not_if_it_is_easy_for_lsqr():
    n = 50_000
    shift = stencil(n, [1, 1, 0.1], [1, 1 - n, 300])
    result = solve(shuffled(shift), np.ones(n))
    assert result.method == "lsqr" and result.iterations < 20


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("asymmetry", [0, 1e-12])
def test_conjugate_gradients_take_either_sign_and_twelve_digits_of_symmetry(sign, asymmetry):
    A = sign * laplacian(20, 19, 18)
    A.data *= 1 + asymmetry * noise(A.nnz)
    result = solve(A, A @ noise(A.shape[0]))
    assert (result.method, result.preconditioner) == ("cg", None)
    assert_close(result.x, noise(A.shape[0]))


def circulant(spectrum):
    """An operator with only matvec, and a list that counts its products."""
    calls = []

    def matvec(v):
        calls.append(1)
        return np.fft.irfft(spectrum * np.fft.rfft(v.ravel()))

    return LinearOperator((2 * len(spectrum) - 2,) * 2, matvec, dtype=float), calls


@pytest.mark.parametrize("method", ["auto", "cg"])
@pytest.mark.parametrize("n", [4096, 131_072])
def test_a_hermitian_operator_needs_only_matvec(n, method):
    spectrum = np.linspace(1, 30, n // 2 + 1)
    (A, calls), b = circulant(spectrum), noise(n)
    result = solve(A, b, method=method)
    assert_close(result.x, np.fft.irfft(np.fft.rfft(b) / spectrum), 1e-11)
    ours = len(calls)
    linalg.cg(A, b, rtol=1e-13)
    assert ours <= 2 * (len(calls) - ours)


def test_so_does_damping_it():
    spectrum = np.linspace(0, 30, 70_001)
    b = noise(140_000)
    expected = np.fft.irfft(np.fft.rfft(b) * spectrum / (spectrum**2 + 4))
    assert_close(solve(circulant(spectrum)[0], b, damp=2).x, expected, 1e-4)


def erratic(method):
    """An indefinite matrix with no room for a factor, and the method that iterates on it."""
    skew = 0.02 if method == "bicgstab" else 0
    shift = 0.01 if method == "bicgstab" else 0.3
    A = (laplacian(70, 70) + stencil(4900, [-skew, -shift, skew], [-1, 0, 1])).tocsr()
    return A, as_row_operator(A, memory=2**18), "cg" if method == "cg" else "auto"


@pytest.mark.parametrize("name", ["cg", "bicgstab"])
def test_a_run_that_is_cut_short_on_a_peak_returns_a_better_iterate(name):
    A, held, method = erratic(name)
    b = noise(4900)
    seen = []
    solve(held, b, method=method, maxiter=200, callback=lambda x: seen.append(norm(b - A @ x)))
    least = np.minimum.accumulate(seen)
    peaks = np.argsort(seen / least)[-8:]
    assert seen[peaks[-1]] > 3 * least[peaks[-1]]
    for peak in peaks:
        result = solve(held, b, method=method, maxiter=peak + 1)
        assert norm(b - A @ result.x) <= 2.01 * least[peak]
        assert result.residual_norm == pytest.approx(norm(b - A @ result.x))


@pytest.mark.parametrize("name", ["cg", "bicgstab"])
def test_but_a_callback_that_stops_on_a_peak_gets_what_it_saw(name):
    A, held, method = erratic(name)
    b = noise(4900)
    seen = []

    def stop_on_a_peak(x):
        seen.append(norm(b - A @ x))
        if 2.5 * min(seen) < seen[-1] < norm(b):
            raise StopIteration

    result = solve(held, b, method=method, callback=stop_on_a_peak)
    assert result.status is Status.STOPPED
    assert norm(b - A @ result.x) == pytest.approx(seen[-1])


def test_any_other_operator_with_only_matvec_gets_bicgstab():
    spectrum = np.linspace(1, 9, 70_001) + 2j * np.sin(np.linspace(0, np.pi, 70_001))
    b = noise(140_000)
    result = prepare(circulant(spectrum)[0]).solve(b)
    assert result.method == "bicgstab"
    assert_close(result.x, np.fft.irfft(np.fft.rfft(b) / spectrum), 1e-11)


def test_if_that_is_singular_its_rows_are_found_or_an_rmatvec_is_asked_for():
    def problem(n):
        spectrum = np.linspace(1, 9, n // 2 + 1) + 2j * np.sin(np.linspace(0, np.pi, n // 2 + 1))
        spectrum[3] = 0
        return circulant(spectrum)[0], noise(n)

    A, b = problem(300)
    assert_close(solve(A, b).x, nearest(A @ np.eye(300), b, np.zeros(300)), 1e-6)
    A, b = problem(80_000)
    with pytest.warns(ConvergenceWarning, match="Give A an rmatvec"):
        solve(A, A @ b)


@pytest.mark.parametrize("is_consistent", [True, False])
@pytest.mark.parametrize("sides", [(5000,), (150, 140), (22, 21, 20)])
def test_a_neumann_problem_in_two_pieces_gets_the_nearest_minimiser(sides, is_consistent):
    half = np.prod(sides)
    weights = sparse.triu(laplacian(*sides, edges="neumann"), 1).tocsr()
    weights.data *= np.exp(noise(weights.nnz))
    weights = weights + weights.T
    piece = weights - sparse.diags_array(weights.sum(axis=1))
    A = sparse.block_diag([piece, 3 * piece], "csr")
    x, x0 = noise(2 * half).reshape(2, half), np.cos(np.arange(2 * half)).reshape(2, half) + 1
    b = A @ x.ravel() + np.repeat([1e-4, -2e-4], half) * (not is_consistent)
    result = solve(A, b, x0.ravel())
    assert result.status is (Status.CONVERGED if is_consistent else Status.LEAST_SQUARES)
    assert "Gram" not in str(result.preconditioner) and result.method != "lsqr"
    assert_close(result.x, (x - (x - x0).mean(axis=1, keepdims=True)).ravel(), 1e-6)


def test_a_fine_cantilever_keeps_its_factor():
    count = 2000
    h = 1 / count
    element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    element = element * np.outer([1, h, 1, h], [1, h, 1, h]) / h**3
    nodes = 2 * np.arange(count)[:, None] + np.arange(4)
    places = np.repeat(nodes, 4, 1).ravel(), np.tile(nodes, 4).ravel()
    stiffness = sparse.csr_array((np.tile(element.ravel(), count), places))[2:, 2:]
    result = solve(stiffness, np.eye(1, 2 * count, 2 * count - 2)[0])
    assert result.converged
    assert result.x[-2] == pytest.approx(1 / 3, rel=1e-4)


def test_rates_that_add_up_to_rounding_are_singular():
    n = 400
    A = stencil(n, [0.1, 0.7, -0.8 - 2e-15, 0.1, 0.7], [n - 1, 1, 0, -1, 1 - n])
    result = solve(A, A @ noise(n))
    assert result.rank == n - 1
    assert_close(result.x, noise(n) - noise(n).mean(), 1e-8)


def test_a_real_matrix_with_a_huge_condition_number(data):
    """Either solver's error is rounding, which varies severalfold from one b to the next."""
    A = read_market(data / "square" / "nnc1374.mtx.gz")
    X = np.random.default_rng(0).uniform(1, 2, (1374, 12))
    B = A @ X
    results = [solve(A, b) for b in B.T]
    assert {result.preconditioner for result in results} == {"sparse LU"}
    found = np.column_stack([result.x for result in results])
    assert norm(found - X) < 2 * norm(spsolve(A.tocsc(), B) - X)


def test_a_band_replaces_superlu_once_that_proves_dearer(data):
    A = read_problem(data, "ex40")[0]
    result = solve(A, A @ noise(A.shape[0]))
    assert result.preconditioner == "banded LU"
    assert_close(result.x, noise(A.shape[0]), 1e-6)


def test_a_factor_that_would_exceed_the_budget_is_not_begun(monkeypatch):
    A = convection(20, 19, 18)
    monkeypatch.setattr("ko_linop._lstsq.square.lu.SparseLu", None)
    with peak_memory() as peak, pytest.raises(ValueError, match="budget"):
        solve(as_row_operator(A, memory=2**23), noise(A.shape[0]), method="factored")
    assert peak[0] < 2**24


@pytest.mark.parametrize("sign", [1, -1])
def test_method_cg_takes_an_approximate_inverse_of_a(sign):
    A, x = sign * laplacian(40, 30), noise(1200)
    inverse = LinearOperator(
        A.shape, linalg.splu((A + 0.01 * sign * sparse.eye_array(1200)).tocsc()).solve
    )
    result = solve(A, A @ x, method="cg", M=inverse)
    assert (result.method, result.preconditioner) == ("cg", "M")
    assert result.iterations < 20
    assert_close(result.x, x)


def test_method_cg_keeps_to_the_nearest_solution_of_a_singular_system():
    B = normal(np.random.default_rng(0), (40, 30)) * np.linspace(1, 3, 40)[:, None]
    A, x0 = B @ B.T, np.ones(40)
    with one_thread():
        assert_close(solve(A, A[0], x0, method="cg").x, nearest(A, A[0], x0), 1e-8)


@pytest.mark.parametrize("A", [np.array([[2.0, 1], [0, 2]]), np.ones((2, 3))])
def test_method_cg_refuses_other_matrices(A):
    with pytest.raises(ValueError, match=r"Hermitian.*method='auto'"):
        solve(A, [1, 2], method="cg")


def test_the_logger_shows_each_decision(caplog):
    A = convection(130, 120)
    with caplog.at_level(logging.DEBUG, "ko_linop"):
        solve(A, np.ones(A.shape[0]))
    assert {record.levelname for record in caplog.records} == {"DEBUG"}
    assert caplog.text.index("lsqr: starting") < caplog.text.index("making an LU factor")
    assert caplog.messages[-1] == "refining with the factor sparse LU"
    assert len(caplog.messages) < 15


@pytest.mark.parametrize("first", [0, 150])
def test_generated_systems(first):
    verdicts = [stress_square.run(seed) for seed in range(first, first + 150)]
    assert set(verdicts) <= {"ok", "unclear", "gave up"}
    assert verdicts.count("ok") > 130


@pytest.mark.parametrize("seed", [700978, 1000257, 2007607, 2020647])
def test_a_matrix_that_only_rounding_keeps_from_being_singular(seed):
    assert stress_square.run(seed) in ("ok", "gave up")


@pytest.mark.parametrize("seed", [704865, 905953, 906823, 907128])
def test_a_direction_at_the_edge_of_rounding_is_either_dropped_or_solved_for(seed):
    """A is definite, but its least eigenvalue is only 5 to 11 times eps. Rounding decides."""
    assert stress_square.run(seed) in ("ok", "unclear")


@pytest.mark.parametrize("seed", [901847, 909884, 921019, 925358, 3040007])
def test_a_direction_that_is_just_clear_of_rounding_is_solved_for(seed):
    assert stress_square.run(seed) in ("ok", "unclear")


@pytest.mark.parametrize("rtol", [1e-3, None])
def test_a_change_of_preconditioner_does_not_skip_the_check_for_null_vectors(rtol):
    """The rows of this singular matrix do not add up to zero. Its null vector is a chessboard."""
    side, rng = 100, np.random.default_rng(1)
    sums, eye = stencil(side, [1, 1], [0, 1])[:-1], sparse.eye_array(side)
    B = sparse.vstack([sparse.kron(sums, eye), sparse.kron(eye, sums)], "csr")
    A = sparse.csr_array(B.T @ (B * rng.lognormal(0, 1.5, (B.shape[0], 1))))
    null = ((-1.0) ** np.indices((side, side)).sum(axis=0)).ravel() / side
    result = solve(A, A @ rng.standard_normal(side**2), rtol=rtol)
    assert result.converged
    assert abs(null @ result.x) <= 1e-6 * norm(result.x)
    assert result.iterations < 10_000
