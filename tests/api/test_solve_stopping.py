"""The stop options of `solve`, and its cutoff."""

import numpy as np
import pytest
from oracles import (
    assert_close,
    conditioned,
    correlated,
    forward_error,
    gaussian,
    householder_order,
    matching_pursuit,
    norm,
    path_along,
    planted,
    rounding,
    svd_solution,
)

import poafd


@pytest.fixture(params=[(60, 20), (4001, 33), (70, 1300)], ids=str)
def problem(request, rng):
    """X, y, the first 12 columns in order, and what each of those steps gives."""
    X = correlated(rng, *request.param, 0.5)
    y = 100 * gaussian(rng, len(X))
    order = householder_order(X, y, 12)
    return X, y, order, path_along(X, y, order)


def outcome(X, y, **options):
    fit = poafd.solve(X, y, **options)
    return fit.support.tolist(), fit.stop_reason


def between(values, k):
    return (values[k - 1] + values[k]) / 2


@pytest.mark.parametrize("k", [0, 1, 7, np.int64(12)])
def test_max_terms_stops_at_that_many_columns(problem, k):
    X, y, order, _ = problem
    assert outcome(X, y, max_terms=k) == (order[:k], "max_terms")


@pytest.mark.parametrize("max_terms", [None, 2000, 10**12, 10**30])
def test_an_unlimited_run_gives_a_least_squares_solution(problem, max_terms):
    X, y, *_ = problem
    fit = poafd.solve(X, y, max_terms=max_terms)
    assert (len(fit.support), fit.stop_reason) == (min(X.shape), "converged")
    assert not np.delete(fit.coef, fit.support).any()
    w = svd_solution(X, y, min(X.shape))
    assert_close(X @ fit.coef, X @ w, rounding(X), norm(X) * norm(fit.coef) + norm(y))


@pytest.mark.parametrize("k", [1, 5, 11])
def test_tolerances_are_norms_and_stop_at_the_first_step_within_them(problem, k):
    X, y, order, path = problem
    tol = between(path.residual_norms, k)
    assert outcome(X, y, tol=tol) == (order[:k], "tolerance")
    assert outcome(X, y, rtol=tol / norm(y)) == (order[:k], "tolerance")


@pytest.mark.parametrize("options", [{"rtol": 1.0}, {"tol": 1e9}, {"tol": np.inf}], ids=str)
def test_a_tolerance_that_y_already_meets_takes_no_column(problem, options):
    X, y, *_ = problem
    assert outcome(X, y, **options) == ([], "tolerance")


def test_a_residual_equal_to_the_tolerance_meets_it():
    assert outcome(np.eye(3), [0, 4, 3], tol=5) == ([], "tolerance")
    assert outcome(np.eye(3), [0, 4, 3], tol=3) == ([1], "tolerance")


def test_a_tolerance_out_of_reach_is_reported_as_converged(rng):
    X, y = gaussian(rng, (50, 4)), gaussian(rng, 50)
    assert outcome(X, y, rtol=1e-3) == (householder_order(X, y, 4), "converged")


@pytest.mark.parametrize("shape", [(150, 40), (6000, 40), (200, 2000)])
@pytest.mark.parametrize(("rtol", "terms"), [(1e-6, 4), (1e-8, 5), (1e-10, 6), (1e-12, 7)])
def test_a_tiny_tolerance_means_what_it_says(rng, shape, rtol, terms):
    X = gaussian(rng, shape)
    y, _ = planted(rng, X, np.array([1, 1e-1, 1e-3, 1e-5, 1e-7, 1e-9, 1e-11, 1e-13]))
    fit = poafd.solve(X, y, rtol=rtol, max_terms=20)
    assert (len(fit.support), fit.stop_reason) == (terms, "tolerance")
    assert norm(y - X @ fit.coef) <= rtol * norm(y)


@pytest.mark.parametrize("k", [1, 4, 10])
def test_max_norm_stops_before_the_step_that_would_exceed_it(problem, k):
    X, y, order, path = problem
    limit = between(path.coef_norms, k)
    allowed = np.argmax(path.coef_norms > limit) - 1
    fit = poafd.solve(X, y, max_norm=limit)
    assert (fit.support.tolist(), fit.stop_reason) == (order[:allowed], "max_norm")
    assert_close(norm(fit.coef), path.coef_norms[allowed], 10 * rounding(X))
    assert len(fit.residual_norms) == len(fit.coef_norms) == allowed + 1


def test_max_norm_is_in_the_units_of_the_coefficients():
    X, y = np.diag([1e3, 1e-3, 1.0]), [3.0, 2.0, 1.0]
    assert outcome(X, y, max_norm=1999) == ([0], "max_norm")
    assert outcome(X, y, max_norm=2001) == ([0, 1, 2], "converged")
    assert outcome(X, y, max_norm=0) == ([], "max_norm")


def test_the_first_stop_option_to_be_met_wins(problem):
    X, y, order, path = problem
    early, late = between(path.residual_norms, 3), between(path.residual_norms, 9)
    assert outcome(X, y, max_terms=6, tol=early, max_norm=1e9) == (order[:3], "tolerance")
    assert outcome(X, y, max_terms=6, tol=late, max_norm=1e9) == (order[:6], "max_terms")
    assert outcome(X, y, tol=late, rtol=early / norm(y)) == (order[:3], "tolerance")
    assert outcome(X, y, tol=early, rtol=late / norm(y)) == (order[:3], "tolerance")
    assert outcome(X, y, max_terms=6, max_norm=path.coef_norms[1] / 2) == ([], "max_norm")


def test_plain_matching_pursuit_counts_steps_and_obeys_each_stop_option(rng):
    X, y = correlated(rng, 40, 4, 0.95), gaussian(rng, 40)
    order, _, norms = matching_pursuit(X, y, 15)
    assert outcome(X, y, rule="mp", max_terms=15) == (order, "max_terms")
    assert outcome(X, y, rule="mp", tol=between(norms, 9)) == (order[:9], "tolerance")
    assert outcome(X, y, rule="mp", rtol=between(norms, 9) / norm(y)) == (order[:9], "tolerance")
    sizes = np.array([norm(matching_pursuit(X, y, k)[1]) for k in range(16)])
    limit = between(sizes, 8)
    allowed = np.argmax(sizes > limit) - 1
    assert outcome(X, y, rule="mp", max_norm=limit) == (order[:allowed], "max_norm")


@pytest.mark.parametrize("options", [{"tol": 0.0}, {"rtol": 1e-3}, {"max_norm": 1e9}], ids=str)
def test_plain_matching_pursuit_ends_when_its_stop_option_is_out_of_reach(rng, options):
    X, y = gaussian(rng, (50, 5)), gaussian(rng, 50)
    fit, w = poafd.solve(X, y, rule="mp", **options), svd_solution(X, y, 5)
    assert fit.stop_reason == "converged"
    assert_close(fit.residual_norm, norm(y - X @ w), rounding(X))


@pytest.mark.parametrize("shape", [(100, 12), (5000, 12), (90, 900)])
def test_plain_matching_pursuit_reaches_a_tiny_tolerance(rng, shape):
    X = gaussian(rng, shape)
    y, _ = planted(rng, X, np.ones(4))
    fit = poafd.solve(X, y, rule="mp", rtol=1e-11)
    assert fit.stop_reason == "tolerance"
    assert_close(fit.residual_norm, norm(y - X @ fit.coef), rounding(X), norm(y))
    assert fit.residual_norm <= 1e-11 * norm(y) < fit.residual_norms[-2]


@pytest.mark.parametrize("m", [30, 5000])
@pytest.mark.parametrize("units", [1.0, np.array([1e-20, 1.0, 1e20])], ids=["same", "mixed"])
@pytest.mark.parametrize(("rcond", "rank"), [(None, 3), (0.0, 3), (1e-7, 3), (1e-3, 2)])
def test_rcond_decides_dependence_whatever_the_units(rng, m, units, rcond, rank):
    X, y = gaussian(rng, (m, 3)), gaussian(rng, m)
    X[:, 2] = X[:, 0] + 1e-5 * X[:, 2]
    X *= units
    assert len(poafd.solve(X, y, rcond=rcond).support) == rank
    for method in ("auto", "two-step"):
        assert poafd.min_norm(X, y, rcond=rcond, method=method).rank == rank


def test_default_cutoff_does_not_grow_with_the_rows(rng):
    X = conditioned(rng, 200_000, 3, 1e12)
    y = gaussian(rng, len(X))
    assert len(poafd.solve(X, y).support) == poafd.min_norm(X, y).rank == 3


@pytest.mark.parametrize("m", [40, 4000])
def test_a_small_gain_beside_a_large_residual_still_counts(rng, m):
    Q = np.linalg.qr(gaussian(rng, (m, 4)))[0]
    X, y = Q[:, :3], Q @ [1, 1e-5, 1e-10, 1]
    fit = poafd.solve(X, y)
    assert fit.support.tolist() == [0, 1, 2]
    assert_close(fit.coef, X.T @ y, forward_error(X, y, X.T @ y))


@pytest.mark.parametrize("m", [40, 4000])
@pytest.mark.parametrize("gap", [1e-4, 1e-9])
def test_two_columns_that_only_help_together_are_both_taken(rng, m, gap):
    a, y = np.linalg.qr(gaussian(rng, (m, 2)))[0].T
    X = np.column_stack([a, a + gap * y])
    fit = poafd.solve(X, y)
    assert len(fit.support) == 2
    assert_close(X @ fit.coef, y, rounding(X) / gap)
