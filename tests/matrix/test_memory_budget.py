"""The peak allocation, beyond the inputs and the result, is the budget and some vectors."""

import warnings

import numpy as np
import pytest
from scipy import sparse

from ko_linop import as_row_operator, solve
from ko_linop._lstsq.preconditioners.dense import DENSE_COPIES

from ..every_call import CALLS
from ..helpers import normal, peak_memory, system

#: As docs/operators.md says: so many vectors of length m and of length n, and bytes of blocks.
DATA_VECTORS, MODEL_VECTORS, BLOCKS = 16, 64, 12 * 2**20


def check(call, A, b, memory):
    rows = as_row_operator(A, memory=memory)
    with peak_memory() as peak, warnings.catch_warnings(action="ignore"):
        call(rows, b)
    result = 3 * 8 * A.shape[1] * b[0].size  # with the copies for a callback
    vectors = 8 * (DATA_VECTORS * A.shape[0] + MODEL_VECTORS * A.shape[1])
    assert peak[0] <= memory + vectors + BLOCKS + result


@pytest.fixture(scope="module")
def matrices(tmp_path_factory):
    A, b, _ = system(24_000, 200, noise=0.1)
    np.save(path := tmp_path_factory.mktemp("budget") / "A.npy", A)
    mapped, thinned = np.load(path, mmap_mode="r"), sparse.csr_array(A * (abs(A) < 0.7))
    return {"array": A, "memmap": mapped, "fortran": np.asfortranarray(A), "csr": thinned}, b


@pytest.mark.parametrize("held", ["array", "memmap", "fortran", "csr"])
@pytest.mark.parametrize("name", CALLS)
def test_every_call(matrices, name, held):
    A, b = matrices[0][held], matrices[1]
    if (name, held) != ("a greedy order", "fortran"):  # which is refused
        with warnings.catch_warnings(action="ignore"):
            CALLS[name](A[:1500], b[:1500])  # which compiles
        check(CALLS[name], A, b, 2**23)


@pytest.mark.parametrize("share", [1.2, 2.2])
@pytest.mark.parametrize("k", [(), (4,)])
def test_quantile_with_room_for_a_copy_or_two(share, k):
    A = system(40_000, 100)[0]
    b = normal(np.random.default_rng(0), (40_000, *k))
    solve(A[:4000], b[:4000], quantile=0.7)
    check(lambda A, b: solve(A, b, quantile=0.7, callback=len), A, b, int(share * A.nbytes))


def test_bounds_on_a_file_with_columns_that_are_much_alike(tmp_path):
    rng = np.random.default_rng(0)
    np.save(tmp_path / "A.npy", normal(rng, (20_000, 300)).cumsum(axis=1))
    A = np.load(tmp_path / "A.npy", mmap_mode="r")
    b = A @ (rng.random(300) - 0.1) + normal(rng, 20_000)
    solve(A[:2000], b[:2000], bounds=(0, 10), maxiter=2)
    check(lambda A, b: solve(A, b, bounds=(0, 10)), A, b, 2**23)


@pytest.mark.parametrize(
    ("shape", "method", "callback"), [((6000, 500), "auto", None), ((500, 2000), "lsqr", len)]
)
def test_many_columns(shape, method, callback):
    A, B = system(*shape)[0], normal(np.random.default_rng(1), (shape[0], 500))
    solve(A, B[:, :3], method=method)
    check(lambda A, B: solve(A, B, method=method, maxiter=8, callback=callback), A, B, 2**24)


TALL, WIDE = (1500, 1400), (1400, 1500)


@pytest.mark.parametrize(
    ("kind", "shape", "damp"),
    [
        *[(kind, TALL, 0) for kind in ("full", "half")],
        *[(kind, WIDE, 1e-8) for kind in ("full", "half")],
        *[(kind, TALL, 1e-8) for kind in ("a tenth", "blur")],
        *[(kind, WIDE, 0) for kind in ("a tenth", "blur")],
    ],
)
def test_a_dense_factor_at_its_size_limit(kind, shape, damp):
    rng, (m, n) = np.random.default_rng(0), shape
    if kind == "blur":
        A = np.exp(-((np.subtract.outer(np.linspace(0, 1, m), np.linspace(0, 1, n)) * 200) ** 2))
    else:
        rank = {"full": 1500, "a tenth": 140, "half": 700}[kind]
        A = normal(rng, (m, rank)) @ normal(rng, (rank, n))
    options = {"method": "factored", "damp": damp}
    check(lambda A, b: solve(A, b, **options), A, normal(rng, m), DENSE_COPIES * 8 * 1400**2)


@pytest.mark.parametrize("kind", ["dense", "complex", "single", "integers", "sparse"])
def test_a_list_of_matrices_is_not_copied(kind):
    rng, budget = np.random.default_rng(0), 8 * 2**20
    dtype = {"complex": complex, "single": np.float32, "integers": int}.get(kind, float)
    blocks = [(10 * normal(rng, (10_000, 200))).astype(dtype) for _ in range(2)]
    blocks = list(map(sparse.csr_array, blocks)) if kind == "sparse" else blocks
    b = np.concatenate([block @ np.ones(200) for block in blocks])
    with peak_memory() as peak:
        x = solve(as_row_operator(blocks, memory=budget), b).x
    assert abs(x - 1).max() < 1e-4
    assert peak[0] < budget


def test_a_mapped_matrix_gets_the_factor_that_fits_in_place(tmp_path):
    A = np.memmap(tmp_path / "A", float, "w+", shape=(4000, 360))
    A[:] = np.random.default_rng(0).standard_normal(A.shape).cumsum(axis=1)
    result = solve(as_row_operator(A, memory=4 * 8 * 360**2), A @ np.ones(360))
    assert result.method == "factored"
    assert result.iterations < 100
    assert abs(result.x - 1).max() < 1e-8
