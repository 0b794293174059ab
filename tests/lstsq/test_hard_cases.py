"""Systems of the rare kinds on which `solve` has gone wrong, each with a name.

They share no code with the generators of the stress command, which may therefore change.
"""

import contextlib
from functools import partial

import numpy as np
import pytest
from numpy.linalg import norm

from ..graphs import comparisons, fixed_effects, treated_as_large
from ..helpers import normal
from ..stress.judge import Case, verdict, verdict_on_both_paths

pytestmark = pytest.mark.usefixtures("one_thread")

#: Each case is built from this many draws of its entries.
DRAWS = 3


def low_rank(rng, shape, rank, decades):
    """With singular values that fall evenly through so many decades."""
    U, V = (np.linalg.qr(normal(rng, (size, rank)))[0] for size in shape)
    return U * np.logspace(0, -decades, rank) @ V.T


def offsets(rng, shape, decades):
    """An intercept, and columns of which half sit on large offsets."""
    A = normal(rng, shape)
    A[:, ::2] += np.logspace(0, decades, A[:, ::2].shape[1])
    A[:, 0] = 1
    return A


def dummies(rng, shape, levels):
    """A full set, beside an intercept and other columns."""
    A = normal(rng, shape)
    A[:, :levels] = np.eye(levels)[rng.integers(levels, size=len(A))]
    A[:, -1] = 1
    return A


def nearly_dependent(rng, shape, gaps, dtype="d", density=1.0, in_one_row=False, null=False):
    """Well conditioned, but for a column (a row, if it is wide) for each of the `gaps`.

    That is so far from a sum of others. With `null`, one more is an exact combination.
    """
    m, n = max(shape), min(shape)
    A = normal(rng, (m, n), dtype) * (rng.random((m, n)) < density)
    for j, gap in enumerate(gaps):
        apart = np.eye(1, m)[0] * m**0.5 if in_one_row else normal(rng, m, dtype)
        A[:, j] = A[:, 6 + j : 8 + j].sum(axis=1) + gap * apart
    if null:
        A[:, 3] = A[:, 4] - 2 * A[:, 5]
    return A if shape == A.shape else A.T.copy()


def panel(rng, workers, firms, industries=0):
    return fixed_effects(rng, workers, firms, industries=industries).toarray()


def games(rng, players, count):
    return comparisons(rng, players, count).toarray()


def sums(rng, players, count):
    return abs(games(rng, players, count))


def with_mean(make):
    def made(rng):
        A = make(rng)
        return np.r_[A, np.ones((1, A.shape[1])) / A.shape[1]]

    return made


def with_combination(make, gap):
    """One more column, so far from a combination of all the others that the graph does not show."""

    def made(rng):
        A = make(rng)
        return np.c_[A, A @ (7 * normal(rng, A.shape[1])) + gap * normal(rng, len(A))]

    return made


def build(
    rng,
    make,
    *,
    dtype="d",
    columns=0,
    rows=0,
    noise=0.1,
    start=False,
    damp=0,
    rtol=1e-5,
    store="array",
    factor=True,
):
    """The units of the `columns` and `rows` span so many decades. `damp` is relative to A."""
    A = make(rng)
    m, n = A.shape
    units = 10 ** (columns * rng.uniform(-0.5, 0.5, n))
    A = (A * units * 10 ** (rows * rng.uniform(-0.5, 0.5, (m, 1)))).astype(dtype)
    b, errors = A @ (normal(rng, n, dtype) / units), normal(rng, m, dtype)
    b += noise * norm(b) / norm(errors) * errors
    x0 = start * normal(rng, n, dtype) / units
    damp = float(damp * np.median(norm(A, axis=0)))
    memory = None if factor else 44 * min(m, n) ** 2
    return Case(A, b.astype(dtype), x0.astype(dtype), damp, rtol, store, memory)


def case(make, **options):
    return partial(build, make=make, **options)


def dependent(shape, gaps, dtype, *, density=1.0, in_one_row=False, null=False, **options):
    """With no room for a factor, so that only the estimate of sigma_min can see the gaps."""
    make = partial(
        nearly_dependent,
        shape=shape,
        gaps=gaps,
        dtype=dtype,
        density=density,
        in_one_row=in_one_row,
        null=null,
    )
    return case(make, dtype=dtype, factor=False, **options)


WITH_A_FACTOR = {
    "one weak direction beside many null ones": case(
        lambda rng: low_rank(rng, (630, 21), 2, 10),
        columns=3,
        noise=10,
        rtol=1e-11,
        store="operator",
    ),
    "the same with uneven rows": case(
        lambda rng: low_rank(rng, (48, 40), 2, 9), rows=9, noise=0, rtol=1e-8, store="fortran"
    ),
    "the same from a start, in mixed units": case(
        lambda rng: low_rank(rng, (80, 40), 2, 11), columns=6, noise=0, start=True, rtol=1e-8
    ),
    "a wide matrix of low rank with weak directions": case(
        lambda rng: low_rank(rng, (21, 92), 6, 11), noise=1e-7, rtol=1e-3
    ),
    "low rank, with uneven rows and columns": case(
        lambda rng: low_rank(rng, (48, 40), 4, 6),
        columns=6,
        rows=3,
        noise=10,
        rtol=1e-8,
        store="operator",
    ),
    "dummies, with uneven rows and columns": case(
        lambda rng: dummies(rng, (70, 71), 22), columns=6, rows=8, noise=1e-3, start=True, rtol=1e-8
    ),
    "offsets in single precision, which LSQR's own estimate overlooks": case(
        lambda rng: offsets(rng, (3900, 130), 3), dtype="f", start=True, rtol=1e-3
    ),
    "damped offsets with uneven rows": case(
        lambda rng: offsets(rng, (48, 40), 4),
        rows=9,
        start=True,
        damp=0.2,
        rtol=1e-11,
        store="dask",
    ),
    "a start from scaled rows that is far off": case(
        lambda rng: low_rank(rng, (130, 261), 26, 0), rows=9, noise=10, rtol=1e-11, store="csr"
    ),
    "a residual that levels off at the tolerance": case(
        lambda rng: low_rank(rng, (130, 260), 5, 7),
        columns=9,
        rows=3,
        noise=1e-3,
        rtol=1e-3,
        store="operator",
    ),
    "the condition number from a tiny LU factor": case(
        lambda rng: normal(rng, (3, 3)), columns=6, rows=3, noise=1e-7, store="user"
    ),
    "the condition number from an ill-conditioned LU factor": case(
        lambda rng: low_rank(rng, (8, 8), 8, 5), start=True, rtol=1e-3
    ),
}

LIGHTLY_DAMPED_IN_SINGLE_PRECISION = {
    "an operator with a weak and a null direction": dependent(
        (972, 162), [2e-3], "f", null=True, noise=1, damp=1e-2, rtol=1e-3, store="operator"
    ),
    "a direction that is null only to that precision": dependent(
        (170, 17), [1e-9], "f", density=0.3, noise=10, start=True, damp=1e-4, store="csr"
    ),
    "one beside a null one": dependent((1410, 47), [5e-8], "F", null=True, noise=1, damp=4e-4),
    "one that is in a single row": dependent(
        (54, 18), [2e-8], "f", in_one_row=True, null=True, noise=1, damp=2e-4, store="csr"
    ),
    "three of them": dependent((111, 37), [1e-7, 1e-6, 1e-11], "f", noise=0.03, damp=1e-4),
    "one just above that precision": dependent(
        (380, 38), [3e-6], "F", density=0.2, null=True, noise=10, damp=1e-3
    ),
    "nearly dependent rows": dependent(
        (28, 84), [5e-10, 7e-7, 0.07], "f", density=0.3, noise=10, start=True, damp=3e-4, rtol=1e-3
    ),
    "weak directions at three levels": dependent(
        (45, 15), [1e-8, 2e-5, 1e-6], "f", noise=1, start=True, damp=2e-3, store="csr"
    ),
}

#: Rounding puts these beyond LSQR, which must say so if it does not solve them.
BEYOND_LSQR = {
    "a weak direction in mixed units, in single precision": dependent(
        (1740, 58), [6e-5], "f", columns=4, noise=0.01, store="pylops"
    ),
    "the same, complex": dependent((250, 25), [1e-4], "F", columns=4, noise=0.01),
    "a loose tolerance in single precision": dependent(
        (1170, 39), [1e-3], "F", noise=0.01, rtol=1e-3
    ),
    "a weak direction that a null one hides": dependent(
        (220, 22), [3e-5], "F", density=0.2, in_one_row=True, null=True, noise=0.03, rtol=1e-3
    ),
    "the same with little noise": dependent(
        (1590, 53), [2e-4], "F", density=0.2, in_one_row=True, null=True, columns=1, noise=2e-4
    ),
    "drift along a null vector, in mixed units": dependent(
        (180, 18), [1e-2], "F", in_one_row=True, null=True, columns=4, noise=2, store="fortran"
    ),
    "dependent and nearly dependent rows": dependent(
        (13, 130), [1e-10], "d", density=0.2, null=True, noise=1e-4, rtol=1e-8, store="operator"
    ),
    "the same, three of them": dependent(
        (12, 360), [1e-6, 3e-11, 1e-4], "D", null=True, noise=1e-5, start=True, rtol=1e-8
    ),
    "dependent rows in single precision": dependent(
        (17, 510), [1e-4], "f", density=0.2, null=True, noise=1e-4, start=True, store="csr"
    ),
}

GRAPHS = {
    "faint damping beside a null vector outside the graph": case(
        with_combination(lambda rng: games(rng, 146, 627), 0),
        rows=4,
        noise=1e-3,
        damp=2e-7,
        rtol=1e-11,
    ),
    "a mean that ties the pieces together": case(
        with_mean(lambda rng: games(rng, 107, 400)), rows=1, noise=0.5, rtol=1e-3
    ),
    "a consistent system with a nearly dependent column": case(
        with_combination(lambda rng: panel(rng, 29, 29, 4), 1e-5), noise=0
    ),
    "a weak direction that the graph does not show": case(
        with_combination(lambda rng: panel(rng, 53, 15), 2e-3), noise=1e-4, start=True, rtol=1e-8
    ),
    "small columns in a dependency": case(lambda rng: panel(rng, 20, 13), rows=4, noise=1e-7),
    "a column that is dependent only in single precision": case(
        with_combination(lambda rng: panel(rng, 89, 10, 4), 1e-9), dtype="f", noise=1e-4
    ),
    "wide sums in single precision": case(
        with_mean(lambda rng: sums(rng, 52, 61)), dtype="f", noise=1e-3
    ),
    "lightly damped sums in single precision": case(
        with_combination(lambda rng: sums(rng, 46, 187), 1e-5), dtype="f", damp=4e-5
    ),
}


def verdicts(make, context=contextlib.nullcontext, **changes):
    found = []
    for seed in range(DRAWS):
        with context():
            drawn = make(np.random.default_rng(seed))._replace(**changes)
            found.append(verdict_on_both_paths(drawn))
    return found


def assert_right(found, may_give_up=0):
    """The judge calls a draw unclear if its rank is, but then still checks the residual."""
    assert set(found) <= {"ok", "unclear", "gave up"}
    assert found.count("gave up") <= may_give_up


@pytest.mark.parametrize("name", WITH_A_FACTOR)
def test_with_a_factor(name):
    assert_right(verdicts(WITH_A_FACTOR[name]))


@pytest.mark.parametrize("name", LIGHTLY_DAMPED_IN_SINGLE_PRECISION)
def test_lightly_damped_in_single_precision(name):
    assert_right(verdicts(LIGHTLY_DAMPED_IN_SINGLE_PRECISION[name]))


@pytest.mark.parametrize("name", BEYOND_LSQR)
def test_beyond_lsqr(name):
    assert_right(verdicts(BEYOND_LSQR[name]), may_give_up=DRAWS)


@pytest.mark.parametrize("approximate", [True, False])
@pytest.mark.parametrize("name", GRAPHS)
def test_graphs(name, approximate):
    found = verdicts(GRAPHS[name], partial(treated_as_large, approximate), store="csr")
    # Here the rounding in the heavy rows can outweigh the light ones, and no factor may help.
    assert_right(found, DRAWS if "only in single precision" in name else 0)


@pytest.mark.parametrize("approximate", [True, False])
def test_small_columns_in_a_dependency_with_a_mean_from_a_start(approximate):
    """This tolerance is at the limit of what rounding allows without an exact factor."""
    matrix = with_mean(lambda rng: panel(rng, 69, 36, 4))
    make = case(matrix, rows=4, noise=1e-4, start=True, rtol=1e-8)
    found = verdicts(make, partial(treated_as_large, approximate), store="csr")
    assert_right(found, may_give_up=1)


def test_drift_along_null_vectors_excuses_no_error_when_a_factor_checks_lsqr():
    matrix = partial(low_rank, shape=(40, 1200), rank=27, decades=2.5)
    make = case(matrix, dtype="f", start=True, store="csr")
    assert_right([verdict(make(np.random.default_rng(s)), "lsqr") for s in range(DRAWS)], 1)
