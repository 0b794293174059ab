"""Input that cannot be right is refused, and before it has cost time or memory."""

import itertools
import sys

import numpy as np
import pylops
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ko_linop import as_row_operator, ko, prepare, solve

from ..helpers import UserRows, assert_close, run_python, system

NOT_LINEAR = {
    "constant": lambda A, x: A @ x + 0.5,
    "faint constant": lambda A, x: A @ x + 1e-3,
    "clipped": lambda A, x: np.maximum(A @ x, 0),
    "cubed": lambda A, x: A @ x**3,
}


@pytest.mark.parametrize("kind", NOT_LINEAR)
@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("has_adjoint", [False, True])
def test_an_operator_that_is_not_linear(kind, dtype, has_adjoint):
    A, b, _ = system(dtype=dtype)
    adjoint = A.T.dot if has_adjoint else None
    operator = LinearOperator(A.shape, lambda x: NOT_LINEAR[kind](A, x), adjoint, dtype=dtype)
    with pytest.raises(ValueError, match="A is not linear"):
        solve(operator, b)


def test_rows_beside_a_matvec_that_adds_a_constant():
    A, b, _ = system()
    held = UserRows(A)
    held.matvec, held.rmatvec = (lambda x: A @ x + 1), A.T.dot
    with pytest.raises(ValueError, match="A is not linear"):
        solve(held, b)


#: Each gives what `prepare` gets, and the array of its entries.
HOLDERS = {
    "array": lambda A: (A, A),
    "fortran": lambda A: (F := np.asfortranarray(A), F),
    "integers": lambda A: (whole := (100 * A).astype(int), whole),
    "csr": lambda A: (S := sparse.csr_array(A), S.data),
    "csc": lambda A: (S := sparse.csc_array(A), S.data),
    "operator": lambda A: (aslinearoperator(A), A),
    "pylops": lambda A: (pylops.VStack([pylops.MatrixMult(A), pylops.Zero(1, 12)]), A),
    "user": lambda A: (UserRows(A), A),
    "budget": lambda A: (as_row_operator(A, memory=2**20), A),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_matrix_that_has_changed_since_prepare(holder):
    held, entries = HOLDERS[holder](system()[0])
    b = np.cos(np.arange(held.shape[0]))
    prepared = prepare(held)
    assert_close(prepared.solve(b).x, solve(held, b).x)
    entries.flat[17] += 1
    with pytest.raises(ValueError, match="A has changed since prepare"):
        prepared.solve(b)


def test_a_penalty_that_has_changed_since_prepare():
    A, b, _ = system()
    penalty = np.eye(12)
    prepared = prepare(A, penalty=penalty)
    penalty *= 2
    with pytest.raises(ValueError, match="penalty has changed"):
        prepared.solve(b)


def test_a_missing_row_or_rounding_is_no_change():
    A, b, x = system()
    A[3] = np.nan
    prepared = prepare(A, weights=np.arange(60) != 3)
    A *= 1 + 2e-16
    assert_close(prepared.solve(b).x, x)


def test_both_sides_of_the_limit_on_depth():
    A, b, x = system()
    assert_close(ko(A, b, depth=4096)[0], x)
    with pytest.raises(ValueError, match="at most 4,096"):
        ko(A, b, depth=4097)


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_what_is_too_large_is_refused_within_three_gigabytes():
    code = """
        import resource
        import numpy as np, pylops, pytest, ko_linop.pylops
        from scipy import sparse
        from scipy.sparse.linalg import LinearOperator
        from ko_linop import ko, lsqr, prepare, solve
        resource.setrlimit(resource.RLIMIT_AS, (3 * 2**30, 3 * 2**30))

        def refused(text, function, *arguments, **options):
            with pytest.raises(ValueError, match=text):
                function(*arguments, **options)

        def never(x):
            raise AssertionError("it was probed")

        large, huge = (LinearOperator((n, n), never, never, dtype=float) for n in (10**8, 10**10))
        ten, ones = np.ones(10), np.broadcast_to(1.0, 10**8)
        for function in ko, lsqr, solve:
            refused(r"b has shape \\(10,\\)", function, large, ten)
            refused("x0 has shape", function, large, ones, x0=[1.0, 2.0])
            refused("neither side may exceed", function, huge, ten)
        refused("b has shape", solve, [large, large], ten)
        refused("b has shape", ko_linop.pylops.KO(pylops.Identity(10**8)).solve, ten)
        for name in "weights", "damp", "prior":
            refused(f"{name} has shape", solve, large, ones, **{name: ten})
        refused("bounds has shape", prepare, large, bounds=(0, ten))
        refused("penalty has 10 columns", prepare, large, penalty=np.eye(10))
        refused("penalty has 100000000 columns", solve, np.eye(10), ten, penalty=large)
        refused("M has shape", prepare, large, M=np.eye(10))
        identity = sparse.eye_array(10**5, format="csr")
        refused("depth is", ko, identity, np.ones(10**5), depth=10**9)
        refused("b is sparse", solve, identity, identity)
        """
    run_python(code)


@pytest.mark.parametrize("options", [{}, {"method": "lsqr"}, {"damp": 0.1}, {"damp": "auto"}])
@pytest.mark.parametrize("side", ["matvec", "rmatvec"])
@pytest.mark.parametrize(("lasts", "units"), [(1, 1), (1, 1e25), (10**9, 1)])
def test_an_operator_that_fails_in_the_middle_of_a_solve(options, side, lasts, units):
    shape = (900, 300) if side == "matvec" else (300, 900)
    A = units * np.random.default_rng(0).standard_normal(shape)
    products = {"matvec": A.dot, "rmatvec": A.T.dot}
    sound, calls = products[side], itertools.count()
    products[side] = lambda v: sound(v) * (np.nan if 12 <= next(calls) < 12 + lasts else 1)
    with pytest.raises(ValueError, match="returned NaN"):
        solve(LinearOperator(shape, dtype=float, **products), np.ones(len(A)), **options)


def test_but_a_jacobian_by_differences_may_give_nan_for_a_zero_vector():
    A, _, x = system(300, 300)
    A += 60 * np.eye(300)

    def matvec(v):
        with np.errstate(invalid="ignore"):
            return A @ (v / np.linalg.norm(v)) * np.linalg.norm(v)

    # The imaginary part of this b is a zero vector.
    assert_close(solve(LinearOperator(A.shape, matvec, A.T.dot, dtype=float), A @ x + 0j).x, x)
