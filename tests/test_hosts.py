"""Input that the host libraries accept, or that they would let us misread."""

import copy
import pickle
from concurrent.futures import ProcessPoolExecutor

import dask.array as da
import numpy as np
import pylops
import pytest
import sparse as pydata
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import linalg

from ko_linop import as_row_operator, ko, kocg, lsqr, prepare, solve
from ko_linop.pylops import KO

from .helpers import UserRows, assert_close, normal, system


class OnDisk:
    """Like a netCDF variable: slices are masked, and the conversion to an array is not."""

    def __init__(self, values):
        self._values, self.shape, self.dtype = values, values.shape, values.dtype

    def __getitem__(self, index):
        return self._values[index]

    def __array__(self, dtype=None, copy=None):
        return self._values.data


class Convertible:
    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return self._values


LAZY = {
    "dask": lambda values: da.ma.masked_equal(da.from_array(values.data, 2), -999),
    "on_disk": OnDisk,
    "convertible": Convertible,
    "list_of_lazy": lambda values: [Convertible(np.ma.array(row)) for row in values],
}


@pytest.mark.parametrize("lazy", LAZY)
@pytest.mark.parametrize("name", ["A", "b", "x0", "bounds"])
@pytest.mark.parametrize("last", [-999, 1])
def test_a_mask_that_arrives_late(lazy, name, last):
    arguments = {"A": np.eye(4), "b": np.ones(4), "x0": np.ones(4), "bounds": np.ones(4)}
    arguments[name].flat[-1] = last
    arguments[name] = LAZY[lazy](np.ma.masked_equal(arguments[name], -999))
    arguments["bounds"] = (arguments["bounds"], None) if name == "bounds" else None
    if last == 1:
        assert_close(solve(**arguments).x, np.ones(4))
        return
    with pytest.raises(ValueError, match=f"{name} has masked values"):
        solve(**arguments)


def test_an_operator_with_masked_entries():
    with pytest.raises(ValueError, match="masked"):
        solve(pylops.Diagonal(np.ma.masked_equal([1.0, -999], -999)), [1, 1])


M = np.array([[1, 1j], [1, 2j], [1, 4j]])


def test_real_data_with_a_complex_model():
    operator = pylops.MatrixMult(M, dtype=complex).toreal(forw=True, adj=False)
    b = operator @ np.array([1, 1j])
    for x in (solve(operator, b).x, lsqr(operator, b)[0], kocg(operator, b, rtol=1e-10)[0]):
        assert_close(x, np.array([1, 1j]), 1e-6)


@pytest.mark.parametrize("host", [linalg.LinearOperator, pylops.FunctionOperator])
@pytest.mark.parametrize("declared", "dD")
@pytest.mark.parametrize("data", [np.real, np.asarray])
@pytest.mark.parametrize("model", [np.real, np.asarray])
@pytest.mark.parametrize("b_type", "dD")
def test_every_mix_of_real_and_complex(host, declared, data, model, b_type):
    rng = np.random.default_rng(0)
    C, b = normal(rng, (9, 3), "D"), normal(rng, 9, b_type)
    products = lambda x: data(C @ x), lambda y: model(C.conj().T @ y)
    shape = (C.shape, *products) if host is linalg.LinearOperator else (*products, *C.shape)
    basis = np.eye(3) if model is np.real else np.vstack([np.eye(3), 1j * np.eye(3)])
    images = data(C @ basis.T)
    if model is data is np.real and declared == "d":  # a real matrix, which takes b part by part
        expected = np.linalg.pinv(images) @ b
    else:
        expected = np.linalg.pinv(np.r_[images.real, images.imag]) @ np.r_[b.real, b.imag] @ basis
    operator = host(*shape, dtype=declared)
    result = solve(operator, b, rtol=1e-10)
    assert_close(result.x, expected, 1e-8)
    assert_close(lsqr(operator, b, atol=1e-12, btol=0, iter_lim=50)[0], expected, 1e-8)


@pytest.mark.parametrize("n", [1000, 5000])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_single_precision_inside_an_operator_labelled_double(n, noise, recwarn):
    single = pylops.FunctionOperator(*[lambda v: np.float32(1.1) * v.astype("f")] * 2, n, dtype="f")
    operator = pylops.VStack([single, 0.1 * pylops.Identity(n)])
    rng = np.random.default_rng(0)
    x = normal(rng, n)
    b = operator @ x + noise * normal(rng, 2 * n)
    result = solve(operator, b)
    assert result.converged
    assert operator.matvec_count + operator.rmatvec_count < 25
    assert_close(result.x, linalg.lsqr(operator, b, atol=1e-7, btol=1e-7)[0], 1e-4)
    assert not recwarn


def test_rounding_in_single_precision_does_not_cause_probing():
    n, rng = 1000, np.random.default_rng(0)
    M = (np.eye(n) + normal(rng, (n, n)) / 200).astype("f")
    single = pylops.FunctionOperator(
        lambda v: M @ v.astype("f"), lambda v: M.T @ v.astype("f"), n, dtype="f"
    )
    operator, x = pylops.VStack([single, 0.1 * pylops.Identity(n)]), normal(rng, n)
    assert_close(solve(operator, np.r_[M @ x, 0.1 * x]).x, x, 1e-4)
    assert single.matvec_count + single.rmatvec_count <= 25


def test_a_row_whose_product_cancels_is_not_taken_for_noise():
    operator = pylops.SecondDerivative(2000, sampling=0.7, dtype="float32")
    rows, x = as_row_operator(operator).get_rows(np.arange(2000)), np.arange(2000, dtype="f") % 3
    assert_close(rows @ x, operator @ x, 1e-6)


def test_a_slightly_wrong_adjoint_in_double_precision_is_still_noticed():
    A, b, _ = system(noise=0.5)
    operator = linalg.LinearOperator(A.shape, A.dot, (A + 1e-5 * A[::-1]).T.dot)
    assert_close(solve(operator, b, method="lsqr", rtol=1e-10).x, np.linalg.pinv(A) @ b, 1e-9)


HOLDERS = {
    "array": np.asarray,
    "huge": lambda A: linalg.aslinearoperator(A * 1e200),
    "csr": sparse.csr_array,
    "operator": linalg.aslinearoperator,
    "pylops": lambda A: pylops.VStack([A]),
    "real_linear": lambda A: pylops.MatrixMult(A * (1 + 1j), dtype="D").toreal(adj=False),
    "user": UserRows,
    "dask": lambda A: da.from_array(A, (20, -1)),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("method", ["auto", "ko", "kocg", "factored"])
def test_what_is_prepared_can_be_pickled_and_copied(holder, method):
    A, b, _ = system()
    prepared = prepare(HOLDERS[holder](A), method=method)
    for _ in range(2):  # before and after a solve has added to what it keeps
        copies = pickle.loads(pickle.dumps(prepared)), copy.deepcopy(prepared)
        expected = prepared.solve(b).x
        for other in copies:
            assert_allclose(other.solve(b).x, expected, rtol=1e-10)


def test_a_sparse_factor_goes_to_a_process_pool():
    A = linalg.LaplacianNd((20, 20), boundary_conditions="dirichlet").tosparse() * 1.0
    x = normal(np.random.default_rng(0), 400)
    with ProcessPoolExecutor(1) as pool:
        assert_close(pool.submit(prepare(A, method="factored").solve, A @ x).result().x, x)


def test_a_pickle_holds_the_matrix_once():
    A = system(2000, 20)[0]
    assert len(pickle.dumps(prepare(A))) < 1.1 * A.nbytes


def test_conlim_is_honoured_where_projections_would_succeed():
    A, _, x = system(4000, 40)
    A *= np.linspace(1, 0.1, 40)
    ours, theirs = (f(A, A @ x, conlim=5) for f in (lsqr, linalg.lsqr))
    assert ours[1:3] == theirs[1:3] == (3, theirs[2])
    assert_close(ours[0], theirs[0])


FORMS = {
    "array": np.asarray,
    "matrix": lambda A: A.view(np.matrix),
    "csc": sparse.csc_array,
    "coo_matrix": sparse.coo_matrix,
    "pydata_coo": pydata.COO.from_numpy,
    "pydata_gcxs": pydata.GCXS.from_numpy,
    "operator": linalg.aslinearoperator,
    "vector": lambda A: A[0] if len(A) == 1 else A,
}


@pytest.mark.filterwarnings("ignore::ko_linop.ConvergenceWarning")
@settings(max_examples=400)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.sampled_from([0, 1, 2, 9, 30]), st.sampled_from([0, 1, 3, 6])),
    form=st.sampled_from(sorted(FORMS)),
    dtypes=st.sampled_from(["dd", "DD", "dD", "ld", "dl"]),
    axes=st.sampled_from([(-1,), (-1, 1), (1, -1), (1, -1, 1)]),
    warm=st.booleans(),
    options=st.fixed_dictionaries(
        {},
        optional={
            "damp": st.sampled_from([0, 0.5, np.float32(2), np.array(1.0)]),
            "atol": st.sampled_from([1e-2, 1e-9]),
            "btol": st.sampled_from([1e-2, 1e-9]),
            "conlim": st.sampled_from([0, 2.5, np.inf]),
            "iter_lim": st.sampled_from([None, 0, 1, True, 1.5, 3.0, np.int8(2), np.inf]),
            "calc_var": st.booleans(),
        },
    ),
)
def test_lsqr_answers_whatever_scipy_answers(seed, shape, form, dtypes, axes, warm, options):
    rng = np.random.default_rng(seed)
    A, b = (
        (10 * normal(rng, s, t.replace("l", "d"))).astype(t)
        for s, t in zip((shape, shape[0]), dtypes, strict=True)
    )
    if 0 in shape and form.startswith("pydata"):
        form = "array"
    b = b.reshape([len(b) if k < 0 else k for k in axes])
    options = {**options, "x0": normal(rng, shape[1]) if warm else None}
    # SciPy fails on a 1 x 1 array as b, and is slow to convert pydata's formats.
    theirs = linalg.lsqr(
        A if "pydata" in form else FORMS[form](A), b.ravel() if b.size == 1 else b, **options
    )
    ours = lsqr(FORMS[form](A), b, **options)
    assert_allclose(ours[0], theirs[0], rtol=1e-6, atol=1e-9)
    assert ours[2] == theirs[2]
    # Once the Krylov space is exhausted, rounding decides which test is met.
    assert ours[1] == theirs[1] or ours[2] >= min(shape)
    assert ours[4] == pytest.approx(theirs[4], rel=1e-6, abs=1e-8)
    if "D" not in dtypes:
        assert_allclose(ours[9], theirs[9], rtol=1e-6, atol=1e-12)


def test_pydata_sparse_everywhere():
    A, b, x = system(density=0.5)
    held = pydata.COO.from_numpy(A)
    assert sparse.issparse(as_row_operator(held).get_rows([0]))
    assert_close(solve(held, pydata.COO.from_numpy(b)).x, x)
    assert_close(solve(da.from_array(A, 25).map_blocks(pydata.COO.from_numpy), b, rtol=1e-12).x, x)
    with pytest.raises(ValueError, match="fill value"):
        solve(held + 1, b)


def test_shapes_that_were_set_on_a_matrix_mult():
    A, _, x = system(12, 6)
    operator = pylops.MatrixMult(A)
    operator.dims, operator.dimsd, x = (2, 3), (3, 4), x.reshape(2, 3)
    assert_close(ko(operator, operator @ x, 0 * x, rtol=1e-10)[0], x.ravel(), 1e-8)
    assert_close(KO(operator).solve(operator @ x, rtol=1e-10)[0], x, 1e-8)


def test_the_solver_class_takes_what_cgls_takes(capsys):
    A, b, x0 = system(noise=0.1)
    solver = KO(pylops.MatrixMult(A))
    x, istop, iiter, r1norm, *_ = solver.solve(b, x0, niter=0, preallocate=True)
    assert_array_equal(x, x0)
    assert (istop, iiter, solver.preallocate) == (2, 0, True)
    assert r1norm == pytest.approx(norm(b - A @ x0))
    for show in (False, True):
        assert solver.solve(b, niter=2.5, itershow=(0, 0, 0), show=show)[1:3] == (2, 3)
    assert solver.preallocate is False
    assert solver.solve(A @ x0, niter=np.inf)[1] == 1
    assert_array_equal(solver.run(solver.setup(b, x0), niter=0), x0)
