"""What `Result.message` says first, and the advice that it gives."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

from ko_linop import ConvergenceWarning, lsqr, solve

from .helpers import system


@pytest.mark.parametrize("options", [{}, {"method": "lsqr"}, {"bounds": (0, None)}])
def test_a_noisy_solve_does_not_read_like_a_failure(options):
    message = solve(*system(900, 120, noise=0.1)[:2], **options).message
    assert message.startswith("Solved")
    assert "least-squares" in message
    assert "tolerance" not in message


def test_a_consistent_solve_quotes_the_tolerance():
    message = solve([[2.0]], [4.0], atol=0.5).message
    assert message.startswith("Solved")
    assert "within the tolerance of 0.5" in message


@pytest.mark.parametrize("damp", [0, 0.5])
def test_the_callers_own_cap_is_not_blamed_on_the_matrix(damp):
    A, b, _ = system(900, 300, noise=0.1)
    message = solve(aslinearoperator(A), b, damp=damp, maxiter=3).message
    assert message.startswith("Not solved")
    assert "raise maxiter" in message
    assert "damp" not in message
    assert "condition" not in message


@pytest.mark.parametrize("dtype", "fd")
def test_double_precision_is_advised_only_to_those_without_it(dtype):
    with pytest.warns(ConvergenceWarning, match="^Not solved.*raise rtol"):
        message = solve(*system(dtype=dtype, noise=0.1)[:2], rtol=1e-19).message
    assert ("double" in message) == (dtype == "f")


def test_damping_is_not_advised_twice():
    with pytest.warns(ConvergenceWarning, match="raise damp"):
        lsqr(np.diag(np.logspace(0, -7, 50)), np.ones(50), damp=1e-9, atol=1e-14, btol=1e-14)
