"""One input for each guard of the least-squares solver that no other test needs.

A limit on the iterations lies between what the solve takes with the guard and without it.
"""

import itertools

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ko_linop import Status, as_row_operator, prepare, solve

from ..graphs import treated_as_large
from ..helpers import Counted, assert_close, nearest, normal, system
from ..stress import bounds as stress_bounds
from ..stress import plain as stress
from ..stress import units as stress_units
from ..stress.judge import assert_mostly_solved, judge, shuffled
from ..stress.stores import STORES
from .preconditioners.test_fourier import NOT_HELPED
from .test_hard_cases import dependent

pytestmark = [
    pytest.mark.filterwarnings("ignore::ko_linop.ConvergenceWarning"),
    pytest.mark.usefixtures("no_factor_in_place"),
]


def without_factor(A):
    """Return A with a budget that is too small for a factor."""
    return as_row_operator(A, memory=44 * min(A.shape) ** 2)


def solved(case, method="auto"):
    """Return the judge's verdict and the number of iterations."""
    held = STORES[case.store][0](case.A)
    if case.memory:
        held = as_row_operator(held, memory=case.memory)
    result = solve(held, case.b, case.x0, damp=case.damp, rtol=case.rtol, method=method)
    return judge(case, result), result.iterations


def solved_dependent(seed, shape, gaps, dtype, **options):
    return solved(dependent(shape, gaps, dtype, **options)(np.random.default_rng(seed)))


def solved_without_factor(seed, store):
    case = stress.draw(seed)
    return solved(case._replace(memory=44 * min(case.A.shape) ** 2, store=store))


def solved_graph(seed):
    with treated_as_large(approximate=seed % 3 > 0):
        return solved(stress.draw_graph(seed))


def assert_solved(found, within=np.inf):
    verdict, iterations = found
    assert verdict == "ok"
    assert iterations <= within


def assert_not_wrong(found):
    assert found[0] in ("ok", "gave up")


def blurred(n, width, noise):
    """Return a Gaussian blur, noisy data, the true x and the norm of the noise."""
    t = np.linspace(0, 1, n)
    A = np.exp(-((np.subtract.outer(t, t) / width) ** 2))
    x = np.sin(9 * t)
    errors = noise * normal(np.random.default_rng(0), n)
    return A, A @ x + errors, x, norm(errors)


def repeated_columns_in_mixed_units(count):
    A, _, x = system(600, 150)
    A[:, :count] = A[:, 50 : 50 + count]
    return A * np.logspace(0, 3, 150), A @ x


def with_false_adjoint(A):
    wrong = A.copy()
    wrong.data *= 1 + 0.03 * normal(np.random.default_rng(0), A.nnz)
    return as_row_operator(LinearOperator(A.shape, A.dot, wrong.T.dot, dtype=float), memory=2**24)


def test_a_zero_tolerance_runs_to_the_cap():
    """With rtol=0, the forecast has no goal to reach."""
    A, b, _ = system(300, 60, noise=0.1)
    result = solve(without_factor(A), b, rtol=0, maxiter=50, method="lsqr")
    assert result.status is Status.ITERATION_LIMIT


def test_sigma_min_is_not_estimated_without_a_relative_tolerance():
    """With only atol, no bound on the error could end the solve of a noisy system."""
    A, b, _ = system(600, 60, noise=0.1)
    held = without_factor(aslinearoperator(A))
    assert solve(held, b, rtol=0, atol=1e-9, maxiter=2000, method="lsqr").iterations <= 44


def test_a_start_with_a_zero_gradient_takes_no_iterations():
    """Here b is orthogonal to every column."""
    A = np.eye(240, 120) * np.logspace(0, 3, 120)
    result = solve(without_factor(aslinearoperator(A)), np.eye(240)[-1])
    assert result.status is Status.LEAST_SQUARES
    assert result.iterations == 0


def test_a_start_that_is_the_solution_holds_no_null_vector():
    """The columns are scaled, but b is zero, so no step is taken."""
    A, b = repeated_columns_in_mixed_units(1)
    assert solve(without_factor(A), 0 * b).status is Status.CONVERGED


def test_a_cap_before_the_null_vectors_are_removed_is_no_success():
    """Scaling the columns of a rank-deficient A fits b with an x that is not the shortest."""
    A, b = repeated_columns_in_mixed_units(30)
    result = solve(without_factor(A), b, rtol=1e-3, maxiter=12)
    assert result.residual_norm <= 1e-3 * norm(b)
    assert not result.converged


def test_a_null_vector_in_a_warm_start_is_removed():
    """Two columns are equal, and x0 differs from the prior along their difference."""
    A, b, _ = system(300, 120, noise=0.1)
    A[:, 0] = A[:, 1]
    prior = np.zeros(120)
    start = np.r_[5, -5, prior[2:]]
    result = solve(without_factor(A), b, start, prior=prior, method="lsqr")
    assert_close(result.x, nearest(A, b, prior), 1e-4)


def test_a_start_within_the_noise_is_kept():
    """The problem is ill-posed and x0 meets atol, so a correction would fit only noise."""
    A, b, x, noise = blurred(60, 0.05, 0.01)
    assert_close(solve(A, b, x, atol=1.2 * noise, method="factored").x, x)


def test_atol_regularises_although_a_factor_is_ready():
    """An earlier solve of the ill-posed problem has left a factor."""
    A, b, x, noise = blurred(60, 0.05, 0.01)
    prepared = prepare(A)
    prepared.solve(b)
    assert_close(prepared.solve(b, atol=1.2 * noise).x, x, 0.1)


def test_atol_regularises_although_a_factor_would_be_quicker():
    """The noise is so faint that LSQR needs dozens of iterations to reach it."""
    A, b, x, noise = blurred(60, 0.05, 1e-4)
    b += A @ (abs(x) - x)
    assert_close(solve(A, b, atol=1.1 * noise).x, abs(x), 0.1)


def test_columns_are_not_scaled_when_atol_regularises():
    """The columns of the ill-posed problem differ in size by a factor of 1,000."""
    A, b, x, noise = blurred(60, 0.05, 0.01)
    scaled = A * np.logspace(0, -3, 60)
    assert solve(scaled, b + (scaled - A) @ x, atol=1.2 * noise).iterations <= 40


def test_a_cap_is_honoured_while_noise_is_fitted():
    """The problem is ill-posed, and the caller has said how far to go."""
    A, b, _, _ = blurred(120, 0.03, 0.01)
    result = solve(aslinearoperator(A), b, maxiter=500, method="lsqr")
    assert result.status is Status.ITERATION_LIMIT


def test_a_faintly_damped_problem_is_not_taken_for_ill_posed():
    """The damping takes effect only after thousands of iterations."""
    A, b, _, _ = blurred(120, 0.03, 0.01)
    assert solve(without_factor(aslinearoperator(A)), b, damp=1e-6).converged


def test_a_zero_tolerance_goes_on_while_noise_is_fitted():
    """The problem is ill-posed, and only the callback is to end the solve."""
    A, b, _, _ = blurred(120, 0.03, 0.01)
    calls = itertools.count()

    def stop(x):
        if next(calls) == 500:
            raise StopIteration

    result = solve(aslinearoperator(A), b, rtol=0, callback=stop, method="lsqr")
    assert result.status is Status.STOPPED


def test_a_factor_does_not_restart_lsqr_on_an_ill_posed_problem():
    """LSQR has given up on a noisy blur that a factor can resolve."""
    A, b, x, _ = blurred(120, 0.03, 0.01)
    assert_close(solve(aslinearoperator(A), b, method="lsqr").x, x, 0.1)


def test_a_cap_limits_the_products_of_a_set_up():
    """Probing this damped operator for a factor would take more products than the cap allows."""
    A, b, _ = system(300, 100, noise=0.1)
    operator = Counted(A * np.logspace(0, 2, 100))
    solve(operator, b, damp=0.01, maxiter=40)
    assert operator.products <= 120


def test_a_preconditioner_whose_steps_are_mostly_null_is_dropped():
    """The Fourier preconditioner does not see the samples that this convolution lacks."""
    A, damp, _ = NOT_HELPED["partly null"]()
    rng = np.random.default_rng(0)
    b = A.matvec(normal(rng, A.shape[1])) + 0.01 * normal(rng, A.shape[0])
    result = solve(as_row_operator(A, memory=2**20), b, damp=damp)
    assert result.converged
    assert result.iterations <= 210


def test_a_failed_trial_of_projections_does_not_spoil_a_good_start():
    """The system is tall and noisy, and x0 is its minimiser."""
    A, b, _ = system(4000, 200, noise=0.1)
    best = nearest(A, b, np.zeros(200))
    assert_close(solve(without_factor(A), b, best, maxiter=1).x, best)


def test_lsqr_claims_no_minimiser_that_ignores_the_light_rows():
    """Three rows are so heavy that all which the others determine seems null."""
    A, b, _ = system(300, 30, noise=0.1)
    A[:3] *= 1e17
    b[:3] *= 1e17
    result = solve(without_factor(A), b)
    assert not result.converged or norm((b - A @ result.x)[3:]) < 0.2 * norm(b[3:])


def test_a_false_adjoint_proves_no_shortest_solution():
    """The system is wide, so steps along the false adjoint add null vectors to x."""
    A = sparse.hstack([2 * sparse.eye_array(6000), sparse.eye_array(6000, k=1)], "csr")
    with pytest.warns(UserWarning, match="not the adjoint"):
        result = solve(with_false_adjoint(A), normal(np.random.default_rng(1), 6000), rtol=1e-3)
    assert result.residual_norm < 1
    assert not result.converged


def test_a_factor_stops_soon_at_a_tolerance_below_rounding():
    """Only luck in the last bits of x could meet this rtol."""
    A, b, _ = system(60, 12, noise=0.1)
    assert solve(A, b, rtol=1e-17).iterations <= 3


@pytest.mark.usefixtures("kernels")
def test_projections_are_not_tried_if_a_column_is_rare():
    """One column of a tall sparse matrix has a single entry."""
    rng = np.random.default_rng(0)
    A = normal(rng, (6000, 300)) * (rng.random((6000, 300)) < 0.04)
    A[:, 0] = np.eye(1, 6000)
    result = solve(sparse.csr_array(A), A @ normal(rng, 300))
    assert result.converged
    assert result.steps == 0


@pytest.mark.parametrize("value", [0, 1000])
def test_a_constant_column_does_not_rule_out_projections(value):
    """A tall consistent system has one column that is empty, or far larger than the rest."""
    A, _, x = system(20_000, 50)
    A[:, 0] = value
    assert solve(A, A @ x).method == "ko"


def test_a_start_within_the_tolerance_needs_no_projections():
    """The residual of x0 on a tall system is below rtol, but above rounding."""
    A, b, x = system(20_000, 50)
    result = solve(A, b, x * (1 + 1e-7), rtol=1e-5)
    assert result.converged
    assert result.steps == 0


def test_very_uneven_rows_are_balanced_from_the_start():
    """The system is not tall, and its rows are in units that differ by many decades."""
    case = stress_units.draw(296)
    result = stress_units.solved(case)
    assert stress_units.verdict(case, result) == "ok"
    assert result.iterations <= 4


def test_a_factor_does_not_correct_an_error_that_is_only_rounding():
    """The system is consistent, so rtol times its residual is below rounding."""
    case = stress_units.draw(48)
    result = stress_units.solved(case)
    assert stress_units.verdict(case, result) == "ok"
    assert result.iterations == 1


def test_a_gain_that_is_only_rounding_does_not_make_an_iterate_the_best():
    """Two iterates of a bounded problem have residuals that differ only by rounding."""
    case = stress_bounds.draw(95)
    held = as_row_operator(STORES[case.store][0](case.A), memory=case.memory)
    result = solve(held, case.b, bounds=case.bounds, damp=case.damp, rtol=case.rtol)
    assert stress_bounds.judge(case, result) == "ok"
    assert result.iterations <= 2


def test_rounding_in_heavy_rows_excuses_no_error_in_light_ones():
    """The rows are uneven, and the columns are dependent."""
    assert_not_wrong(
        solved_dependent(23, (150, 15), [1e-02, 1e-03], "F", in_one_row=True, null=True, columns=8)
    )


def test_a_cycle_that_has_drifted_goes_back_to_its_least_gradient():
    """A is a rank-deficient matrix in single precision with a weak direction and uneven columns.

    Without the guard, x has a null vector for about a quarter of the orders of the rows.
    """
    draw = dependent((120, 12), [1e-02], "f", null=True, columns=8, noise=0.001)
    assert_mostly_solved(draw(np.random.default_rng(761)), orders=40)


@pytest.mark.parametrize("seed", [365, 416, 3694, 6823])
def test_the_rounding_of_an_x_that_has_drifted_excuses_no_error(seed):
    """A is rank deficient, in single precision, and its dependent columns are among its largest.

    LSQR drifts along their null vector before it has fitted the small columns.
    """
    assert_not_wrong(solved_dependent(seed, (120, 12), [1e-03], "f", null=True, columns=8))


@pytest.mark.parametrize("seed", [348, 1677, 2250])
def test_the_null_vectors_that_are_collected_hide_no_weak_direction(seed):
    """Two draws give the same null vector, but for traces of a weak direction in small columns."""
    assert_not_wrong(solved_dependent(seed, (90, 9), [1e-09], "d", null=True, columns=8, noise=1))


@pytest.mark.parametrize("seed", [1727, 3087, 5143])
def test_the_removal_of_a_rough_null_vector_excuses_no_error(seed):
    """With unit columns, the removal makes x a hundred times as large as the nearest minimiser."""
    assert_not_wrong(solved_dependent(seed, (90, 9), [1e-09], "d", null=True, columns=8, noise=1))


def test_a_cycle_ends_when_the_residual_levels_off_just_inside_the_tolerance():
    """A is a damped, rank-deficient matrix in single precision with a weak direction."""
    found = solved_dependent(
        13,
        (300, 30),
        [1e-06, 1e-03],
        "f",
        null=True,
        noise=0.001,
        start=True,
        damp=0.0001,
        rtol=0.001,
    )
    assert_solved(found, within=19)


def test_a_cycle_ends_when_the_gradient_is_only_rounding():
    """A is a rank-deficient matrix with a weak direction."""
    found = solved_dependent(
        583, (63, 21), [1e-08, 1e-06], "d", in_one_row=True, null=True, noise=0.001, rtol=1e-14
    )
    assert_solved(found)


def test_a_matrix_of_full_rank_is_iterated_below_the_usual_rounding():
    """A is a damped, wide, rank-deficient matrix with a weak direction and uneven columns."""
    found = solved_dependent(
        938,
        (25, 75),
        [1e-11],
        "d",
        in_one_row=True,
        null=True,
        columns=2,
        noise=10,
        damp=0.0001,
        rtol=1e-11,
    )
    assert_solved(found)


def test_a_matrix_that_may_lack_full_rank_is_not_iterated_below_the_usual_rounding():
    """A is a wide, rank-deficient matrix with a weak direction and uneven columns."""
    draw = dependent((21, 210), [1e-09, 1e-01], "d", null=True, columns=8, noise=10, rtol=1e-11)
    found = [solved(case) for case in shuffled(draw(np.random.default_rng(863)), orders=9)]
    assert {verdict for verdict, _ in found} == {"ok"}
    assert np.median([iterations for _, iterations in found]) <= 160


def test_a_step_that_has_fitted_b_is_not_exchanged_for_an_earlier_one():
    """A is a rank-deficient matrix in single precision with a weak direction."""
    found = solved_dependent(
        695, (230, 23), [1e-07, 1e-04], "f", null=True, noise=1e-07, start=True
    )
    assert_solved(found)


def test_a_large_gradient_is_not_taken_for_rounding():
    """A is a wide, rank-deficient matrix in single precision with uneven columns."""
    assert_solved(solved(stress.draw(41), "lsqr"), within=1200)


def test_an_iterate_that_may_have_drifted_is_not_carried_on():
    """A is a rank-deficient graph with uneven columns."""
    assert_solved(solved_graph(44), within=1200)


def test_the_forecast_uses_the_least_gradient_so_far():
    """A is a wide, full-rank graph with uneven columns."""
    assert_solved(solved_graph(2138), within=39)


def test_a_singular_value_below_rounding_leaves_no_null_vector_in_a_success():
    """A is a rank-deficient graph with a weak direction and uneven columns."""
    assert_not_wrong(solved_graph(81))


def test_one_large_column_does_not_make_damping_seem_faint():
    """A is a damped, full-rank operator in single precision with uneven columns."""
    found = solved_dependent(
        459, (130, 13), [], "f", columns=8, noise=0.001, damp=0.01, rtol=0.001, store="operator"
    )
    assert_solved(found, within=28)


def test_damping_that_is_a_sharp_bound_spares_the_estimate():
    """A is a damped, rank-deficient matrix with a weak direction."""
    found = solved_dependent(759, (36, 12), [1e-05, 1e-09], "d", null=True, damp=1e-06, rtol=1e-08)
    assert_solved(found, within=41)


def test_the_error_is_no_less_than_the_true_gradient_shows():
    """A is a damped, rank-deficient operator with a weak direction and uneven columns."""
    found = solved_dependent(
        372,
        (120, 12),
        [1e-06],
        "d",
        in_one_row=True,
        null=True,
        columns=4,
        rows=3,
        noise=1e-07,
        start=True,
        damp=1e-06,
        rtol=1e-08,
        store="operator",
    )
    assert_not_wrong(found)


def test_null_vectors_are_not_collected_in_single_precision():
    """A is a rank-deficient matrix in single precision with uneven columns."""
    assert_solved(solved_without_factor(84, "array"), within=33)


def test_one_draw_does_not_settle_the_spectrum_in_single_precision():
    """A is a rank-deficient matrix in single precision with a weak direction and uneven columns."""
    found = solved_dependent(
        931, (96, 32), [1e-03, 1e-07], "f", null=True, columns=8, noise=0, rtol=0.001
    )
    assert_solved(found, within=670)


def test_known_null_vectors_are_removed_from_a_damped_draw():
    """A is a damped, wide, full-rank graph with a weak direction and uneven columns."""
    assert_solved(solved_graph(40), within=500)


def test_a_damped_estimate_goes_down_to_its_own_rounding():
    """A is a damped, rank-deficient matrix in single precision with uneven columns."""
    found = solved_dependent(
        550,
        (66, 22),
        [1e-07],
        "f",
        in_one_row=True,
        null=True,
        columns=8,
        rows=3,
        noise=10,
        damp=0.01,
    )
    assert_solved(found, within=190)


def test_the_estimate_goes_on_until_a_null_vector_hides_no_weak_one():
    """A is a rank-deficient matrix with uneven columns."""
    assert_solved(solved(stress.draw(15), "lsqr"), within=62)


def test_the_estimate_restarts_to_shed_the_rounding_of_its_start():
    """A is a damped, rank-deficient matrix with uneven columns."""
    assert_solved(solved_without_factor(360, "array"), within=52)


def test_the_rounding_of_known_null_vectors_is_not_taken_for_another():
    """A is a rank-deficient graph with uneven columns."""
    assert_solved(solved_graph(145), within=1500)


def test_dependent_columns_of_one_size_share_a_scale_at_once():
    """A is a rank-deficient graph with uneven columns."""
    assert_solved(solved_graph(106), within=240)


def test_a_large_null_space_is_not_collected():
    """A is a rank-deficient matrix with a weak direction and uneven columns."""
    assert_solved(solved_without_factor(128, "array"), within=24)


def test_an_estimate_that_may_have_missed_a_weak_direction_is_no_bound():
    """A is a wide, rank-deficient operator with a weak direction and uneven columns."""
    found = solved_dependent(
        150,
        (24, 240),
        [1e-02],
        "d",
        in_one_row=True,
        null=True,
        columns=4,
        rows=3,
        noise=10,
        start=True,
        rtol=1e-11,
        store="operator",
    )
    assert_solved(found)


def test_an_unfinished_estimate_still_names_the_dependent_columns():
    """A is a rank-deficient matrix with a weak direction and uneven columns."""
    found = solved_dependent(563, (117, 39), [1e-09, 1e-07], "d", null=True, columns=8, noise=1e-07)
    assert_solved(found, within=500)


def test_a_small_column_counts_as_part_of_its_dependency():
    """A is a rank-deficient matrix in single precision with a weak direction and uneven columns."""
    draw = dependent(
        (75, 25), [1e-04], "F", in_one_row=True, null=True, columns=4, noise=1e-07, start=True
    )
    assert_mostly_solved(draw(np.random.default_rng(408)), orders=15)


def test_a_nearly_singular_preconditioner_does_not_hide_a_null_vector():
    """A is a rank-deficient graph with uneven columns."""
    assert_not_wrong(solved_graph(127))


def test_ill_conditioning_is_not_taken_for_the_loss_of_light_rows():
    """A is a rank-deficient matrix with a weak direction and uneven rows."""
    found = solved_dependent(
        734, (260, 26), [1e-09], "d", null=True, rows=3, start=True, rtol=1e-08
    )
    assert_solved(found)


def test_a_falling_residual_counts_as_progress():
    """A is a rank-deficient matrix in single precision with uneven columns."""
    found = solved_dependent(
        528, (390, 39), [], "F", in_one_row=True, null=True, columns=8, noise=1e-07, rtol=0.001
    )
    assert_solved(found, within=5700)


def test_no_set_up_is_bought_on_a_forecast_for_an_operator():
    """A is a full-rank operator with a weak direction and uneven columns."""
    assert_solved(solved_without_factor(125, "operator"), within=28)


def test_a_tall_system_with_mildly_uneven_rows_is_not_balanced():
    """A is a rank-deficient matrix in single precision with uneven columns."""
    found = solved_dependent(10, (270, 27), [1e-01], "f", null=True, columns=8, rtol=0.001)
    assert_solved(found, within=620)


def test_a_factor_does_not_correct_an_error_that_is_negligible_beside_b():
    """The residual is so small that rtol times it is far below anything that b holds."""
    assert_solved(solved(stress.draw(16)), within=1)


def test_a_zero_gradient_is_not_taken_for_a_small_residual():
    """A is so small that LSQR finishes exactly, and damping leaves a residual."""
    case = stress.draw(65)
    A, b, x0 = (v.astype("F" if case.A.dtype.kind == "c" else "f") for v in case[:3])
    case = case._replace(A=A, b=b, x0=x0, rtol=max(case.rtol, 1e-5), store="csr")
    assert_solved(solved(stress._damped(case, 65), "lsqr"), within=2)


def test_a_minimiser_outside_the_bounds_does_not_replace_one_within_them():
    """The gradient is zero within the bounds, but the shortest minimiser lies outside them."""
    assert stress_bounds.run(1) == "ok"
