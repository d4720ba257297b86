"""`solve_many` and `solve_joint`."""

import pickle

import numpy as np
import pytest
from oracles import (
    DTYPES,
    LAYOUTS,
    assert_close,
    brute_force_order,
    condition,
    conditioned,
    correlated,
    forward_error,
    gaussian,
    householder_order,
    matching_pursuit,
    norm,
    path_along,
    planted,
    refit,
    rounding,
    svd_solution,
)

import poafd

PROBLEMS = [(30, 11, 3), (2501, 29, 9), (33, 130, 601), (65, 1500, 5)]


@pytest.mark.parametrize(("m", "n", "p"), PROBLEMS)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rule", ["poafd", "omp"])
def test_each_target_chooses_its_own_support(rng, rule, dtype, m, n, p):
    X, Y = correlated(rng, m, n, 0.8, dtype), gaussian(rng, (m, p), dtype)
    fits = poafd.solve_many(X, Y, max_terms=6, rule=rule)
    assert isinstance(fits, poafd.Solutions)
    assert (len(fits), fits.coef.shape, fits.residual_norm.shape) == (p, (n, p), (p,))
    assert fits.coef.dtype == fits[0].coef.dtype == dtype
    for j in {0, p // 3, p // 2, p - 1}:
        order = householder_order(X, Y[:, j], 6, rule)
        w, left = refit(X, Y[:, j], order)
        tolerance = forward_error(X[:, order], Y[:, j], w[order]) + np.finfo(dtype).eps
        assert (fits[j].support.tolist(), fits[j].stop_reason) == (order, "max_terms")
        assert_close(fits.coef[:, j], w, tolerance)
        assert np.array_equal(fits[j].coef, fits.coef[:, j])
        assert_close(fits.residual_norm[j], left, tolerance)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("shape", [(100, 25), (3000, 25), (120, 400)])
def test_targets_stop_independently_at_any_scale(rng, shape, layout):
    X = gaussian(rng, shape)
    terms, scales = np.arange(40) % 6, np.geomspace(1e-200, 1e200, 40)
    W = np.column_stack([planted(rng, X, np.geomspace(1, 1e-9, k))[1] for k in terms]) * scales
    fits = poafd.solve_many(LAYOUTS[layout](X), LAYOUTS[layout](X @ W))
    for fit, w, y in zip(fits, W.T, (X @ W).T, strict=True):
        assert (sorted(fit.support), fit.stop_reason) == (np.flatnonzero(w).tolist(), "converged")
        assert_close(fit.coef, w, rounding(X))
        assert fit.residual_norm <= rounding(X) * norm(y)


def test_stop_options_apply_to_each_target():
    Y = np.array([[9, 0, 1, 900], [3, 0, 2, 0], [1, 0, 3, 0], [0, 0, 4, 0]])
    fits = poafd.solve_many(np.eye(4), Y, rtol=0.2, max_terms=2, max_norm=100)
    assert [fit.support.tolist() for fit in fits] == [[0, 1], [], [3, 2], []]
    assert [fits[j].stop_reason for j in (2, 3)] == ["max_terms", "max_norm"]
    fits = poafd.solve_many(np.eye(4), Y, tol=3.5)
    assert [fit.support.tolist() for fit in fits] == [[0], [], [3, 2], [0]]


def test_many_targets_take_plain_matching_pursuit(rng):
    X, Y = correlated(rng, 25, 4, 0.9), gaussian(rng, (25, 7))
    fits = poafd.solve_many(X, Y, rule="mp", max_terms=11)
    W = np.column_stack([matching_pursuit(X, y, 11)[1] for y in Y.T])
    assert_close(fits.coef, W, 11 * rounding(X))
    assert_close(fits.to_sparse().toarray(), W, 11 * rounding(X))


def test_an_item_is_a_whole_solution(rng):
    X, Y = gaussian(rng, (40, 12), np.complex128), gaussian(rng, (40, 9), np.complex128)
    fit, y = poafd.solve_many(X, Y, max_terms=5)[-2], Y[:, 7]
    path, tolerance = path_along(X, y, fit.support), rounding(X) * condition(X) ** 2
    assert isinstance(fit, poafd.Solution)
    for name in ("projections", "residual_norms", "coef_norms"):
        assert_close(getattr(fit, name), getattr(path, name), tolerance)
    assert_close(fit.basis(X), path.basis, tolerance)
    assert_close(fit.at(3).coef, refit(X, y, fit.support[:3])[0], tolerance)


@pytest.mark.parametrize("index", [3, -4])
def test_an_index_beyond_the_targets_is_refused(index):
    with pytest.raises(IndexError):
        poafd.solve_many(np.eye(3), np.eye(3))[index]


def test_solutions_are_stored_compactly_and_survive_pickling(rng):
    X, Y = gaussian(rng, (16, 1000)), gaussian(rng, (16, 300))
    fits = poafd.solve_many(X, Y, max_terms=3)
    stored = pickle.dumps(fits)
    assert len(stored) < fits.coef.nbytes / 10
    assert np.array_equal(pickle.loads(stored).coef, fits.coef)
    sparse = fits.to_sparse()
    assert sparse.nnz == 3 * 300
    assert np.array_equal(sparse.toarray(), fits.coef)
    assert len(repr(fits)) < 500


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("shape", [(40, 14), (15, 30)])
def test_joint_order_is_that_of_brute_force_on_the_frobenius_norm(rng, shape, dtype):
    X = correlated(rng, *shape, 0.95, dtype)
    Y = gaussian(rng, (len(X), 4), dtype) * [1, 3, 0.2, 2]
    assert poafd.solve_joint(X, Y).support[:14].tolist() == brute_force_order(X, Y, 14)


@pytest.mark.parametrize(("m", "n", "p"), PROBLEMS)
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("rule", ["poafd", "omp"])
def test_joint_fit_matches_lapack(rng, rule, dtype, m, n, p):
    X = correlated(rng, m, n, 0.8, dtype)
    Y = gaussian(rng, (m, p), dtype) * rng.uniform(0.1, 10, p)
    fit, order = poafd.solve_joint(X, Y, max_terms=8, rule=rule), householder_order(X, Y, 8, rule)
    assert isinstance(fit, poafd.Solution)
    assert fit.support.tolist() == order
    path, (W, _) = path_along(X, Y, order), refit(X, Y, order)
    assert_close(fit.coef, W, forward_error(X[:, order], Y, W[order]))
    unrefined = rounding(X) * condition(X[:, order]) ** 2
    for name in ("projections", "residual_norms", "coef_norms"):
        assert_close(getattr(fit, name), getattr(path, name), unrefined)
    assert_close(fit.at(3).coef, refit(X, Y, order[:3])[0], unrefined)
    assert_close(fit.predict(X), X @ W, unrefined)
    assert_close(fit.basis(X), path.basis, unrefined)


@pytest.mark.parametrize("m", [50, 3000])
def test_joint_order_is_exact_when_ill_conditioned(rng, m):
    X, Y = conditioned(rng, m, 20, 1e9), gaussian(rng, (m, 6))
    assert poafd.solve_joint(X, Y).support.tolist() == householder_order(X, Y, 20)


def test_joint_stop_options_are_frobenius_norms():
    X, Y = np.eye(3), np.array([[3, 4], [12, 5], [0.6, 0.8]])
    assert poafd.solve_joint(X, Y, tol=5.1).support.tolist() == [1]
    assert poafd.solve_joint(X, Y, tol=5.0).support.tolist() == [1, 0]
    assert poafd.solve_joint(X, Y, rtol=1.01 / norm(Y)).support.tolist() == [1, 0]
    assert poafd.solve_joint(X, Y, max_norm=13.9).support.tolist() == [1]


def test_joint_matching_pursuit_updates_every_target(rng):
    X, Y = correlated(rng, 30, 4, 0.9), gaussian(rng, (30, 3))
    squares, W = np.sum(X**2, axis=0), np.zeros((4, 3))
    for _ in range(9):
        products = X.T @ (Y - X @ W)
        k = np.argmax(np.sum(products**2, axis=1) / squares)
        W[k] += products[k] / squares[k]
    assert_close(poafd.solve_joint(X, Y, rule="mp", max_terms=9).coef, W, 9 * rounding(X))


@pytest.mark.parametrize("shape", [(100, 20), (4000, 30), (100, 1200)])
def test_joint_fit_of_sparse_targets_stops_at_the_union_of_their_columns(rng, shape):
    X = gaussian(rng, shape)
    W = np.column_stack([planted(rng, X, np.array([1, 1e-7]))[1] for _ in range(5)])
    fit = poafd.solve_joint(X, X @ W)
    assert sorted(fit.support) == np.flatnonzero(W.any(axis=1)).tolist()
    assert_close(fit.coef, W, rounding(X))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.complex128])
@pytest.mark.parametrize("cond", [2, 1e3])
@pytest.mark.parametrize("odd", [1, 0, 1e-30, "fits"])
def test_thousands_of_targets_go_a_block_at_a_time(odd, cond, dtype, order, rng):
    X, Y = conditioned(rng, 45, 7, cond, dtype), gaussian(rng, (45, 2503), dtype)
    Y[:, 2000] = X[:, 2] if odd == "fits" else odd * Y[:, 2000]
    out, W = poafd.min_norm(X, np.asarray(Y, order=order)), svd_solution(X, Y, 7)
    rtol = max(np.finfo(dtype).eps, 1e-14 * cond)
    assert np.all(np.abs(out.coef - W).max(axis=0) <= rtol * np.abs(W).max(axis=0))
    errors = np.abs(out.residual_norm - np.linalg.norm(Y - X @ W, axis=0))
    assert np.all(errors <= rtol * np.linalg.norm(Y.astype(complex), axis=0))
    Y[44, 2502] = np.nan
    with pytest.raises(ValueError, match=r"44.*2502"):
        poafd.min_norm(X, Y)
