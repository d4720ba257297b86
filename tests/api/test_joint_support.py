"""`solve_joint` with many more targets than rows."""

import numpy as np
import pytest
import scipy.sparse as sp
from oracles import DTYPES, assert_close, correlated, gaussian, norm
from regression_oracle import assert_forward_selection, regression

import poafd

M, N, P = 24, 300, 200


def problem(rng, dtype=np.float64):
    X = correlated(rng, M, N, 0.7, dtype)
    return X, X[:, :40:8] @ gaussian(rng, (5, P), dtype) + gaussian(rng, (M, P), dtype)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("rule", ["poafd", "omp"])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csc_array])
def test_the_support_is_that_of_all_targets(rng, dtype, intercept, rule, form):
    X, Y = problem(rng, dtype)
    Y += np.arange(P, dtype=np.float32) * intercept
    options = {"intercept": intercept, "weights": rng.integers(0, 5, M), "rule": rule}
    fit = poafd.solve_joint(form(X), Y, max_terms=8, **options)
    assert_forward_selection(fit, X, Y, 8, **options)
    assert_forward_selection(fit.at(3), X, Y, 3, **options)


@pytest.mark.parametrize(("criterion", "charge"), [("aic", 2), ("bic", np.log(M))])
@pytest.mark.filterwarnings("ignore:criterion=")
def test_a_criterion_stops_where_it_first_rises(rng, criterion, charge):
    X, Y = problem(rng)
    norms = poafd.solve_joint(X, Y, max_terms=20).residual_norms
    scores = M * np.log(norms**2) + charge * np.arange(21)
    fit = poafd.solve_joint(X, Y, criterion=criterion, max_terms=20)
    assert len(fit.support) == np.argmax(np.r_[np.diff(scores), 1] >= 0)


def test_the_search_is_charged_once_for_all_targets(rng):
    X = gaussian(rng, (M, 3000))
    signal, noise = X[:, :1] @ gaussian(rng, (1, 2000)), gaussian(rng, (M, 2000))
    unit = X[:, 0] / norm(X[:, 0])
    noise -= np.outer(unit, unit @ noise)
    # The gain of each target is above ln m by 0.1. EBIC's 2 ln n would be 0.67 if shared among 24.
    signal *= norm(noise) / norm(signal) * np.expm1((np.log(M) + 0.1) / M) ** 0.5
    assert poafd.solve_joint(X, signal + noise, criterion="ebic").support.tolist() == [0]


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_gaps_groups_and_a_ridge_term_are_served_at_any_scale(rng, scale):
    X, Y = problem(rng)
    X[3, 7], Y[5, 9] = np.nan, np.nan
    options = {"intercept": True, "ridge": 2.0}
    choice = {"groups": np.arange(N) // 2, "include": [11], "exclude": [0, 1], "max_terms": 8}
    fit = poafd.solve_joint(X, scale * Y, missing="drop", **options, **choice)
    assert fit.support[:2].tolist() == [11, 10] and len(fit.summary().to_pandas()) == 4
    expected = regression(X[:, fit.support], np.where(np.isnan(X[:, 7:8]), np.nan, Y), **options)
    assert_close(fit.coef[fit.support] / scale, expected.coef, 1e-12)
    assert_close(fit.intercept / scale, expected.intercept, 1e-12)
    Y[5, 9] = np.inf
    with pytest.raises(ValueError, match="infinity.*row 5, column 9"):
        poafd.solve_joint(X[:, 8:], Y, max_terms=8)


@pytest.mark.parametrize(("dtype", "offset"), [("d", 0), ("f", 0), ("f", 1000)])
def test_a_matrix_of_low_rank_is_spanned_by_as_many_columns(rng, dtype, offset):
    least = 1e-9 if dtype == "d" else 0.1
    X = gaussian(rng, (M, 6)) * np.geomspace(1, least, 6) @ gaussian(rng, (6, N))
    Y = (X + offset).astype(dtype)
    fit = poafd.solve_joint(X if offset else Y, Y, intercept=offset > 0)
    assert (len(fit.support), fit.stop_reason) == (6, "converged")
    assert norm(fit.predict(X) - Y) < 50 * np.finfo(dtype).eps * norm(Y)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(90, 1301, 70), (40, 1700, 400), (400, 300, 230)])
@pytest.mark.parametrize("noise", [1, 1e-6])
def test_a_long_path_for_many_targets_is_that_of_householder(rng, shape, dtype, noise):
    m, n, p = shape
    X = correlated(rng, m, n, 0.3, dtype)
    Y = X[:, :90:10] @ gaussian(rng, (9, p), dtype) + noise * gaussian(rng, (m, p), dtype)
    fit = poafd.solve_joint(X, Y, max_terms=15, intercept=True)
    assert_forward_selection(fit, X, Y, 15, intercept=True)
    alone = poafd.solve_joint(X, Y, max_terms=15, intercept=True, n_threads=1)
    assert np.array_equal(fit.coef, alone.coef)
