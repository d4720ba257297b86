"""`Factor.ridge_path`, against fits that really leave each row out."""

import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from oracles import assert_close, conditioned, gaussian, real_table
from sklearn.linear_model import RidgeCV

import poafd


def ridge_fit(X, y, weights, intercept, ridge):
    """The coefficients and the intercept, by LAPACK on the augmented matrix."""
    x_mean, y_mean = (intercept * np.average(part, axis=0, weights=weights) for part in (X, y))
    roots, n = np.sqrt(weights), X.shape[1]
    A = np.vstack([roots[:, None] * (X - x_mean), np.sqrt(ridge) * np.eye(n)])
    w = np.linalg.lstsq(A, np.r_[roots * (y - y_mean), np.zeros(n)], rcond=1e-13)[0]
    return w, y_mean - x_mean @ w


def left_out_error(X, y, weights, intercept, ridge):
    def error(i):
        w, b = ridge_fit(X, y, weights * (np.arange(len(y)) != i), intercept, ridge)
        return abs(y[i] - X[i] @ w - b) ** 2

    return np.average([error(i) for i in range(len(y))], weights=weights)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [(20, 5, 5), (20, 6, 3), (8, 8, 8), (8, 19, 8), (9, 19, 4)])
def test_against_brute_force(shape, intercept, weighted, dtype, rng):
    (m, n, rank), ridges = shape, [3.0, 0.0, 1e-5, 0.02, 1e5]
    X, y = conditioned(rng, m, n, 20, dtype, rank), gaussian(rng, m, dtype)
    X, y = X + intercept * gaussian(rng, n), y + 50 * intercept
    weights = np.r_[0, rng.uniform(5, 30, m - 1)] if weighted else np.ones(m)
    given = scipy.sparse.csr_array(X) if weighted and not intercept else X
    factor = poafd.factorize(given, intercept=intercept, weights=weights if weighted else None)
    path = factor.ridge_path(y, ridges)
    for k, ridge in enumerate(ridges):
        w, b = ridge_fit(X, y, weights, intercept, ridge)
        assert_close(path.coef[k], w, 1e-9)
        assert abs(path.intercept[k] - b) < 1e-9 * (1 + np.abs(w).sum())
        expected = left_out_error(X, y, weights, intercept, ridge)
        assert path.loo_errors[k] == pytest.approx(expected, rel=1e-9)
    best = path.loo_errors.argmin()
    assert path.best_ridge == ridges[best]
    assert_close(path.best.coef, path.coef[best], 1e-9)


@pytest.mark.parametrize("shape", [(3000, 40), (60, 500)])
def test_the_errors_are_those_of_scikit_learn(shape, rng):
    X, ridges = gaussian(rng, shape).cumsum(axis=1) + 5, np.geomspace(1e-2, 1e5, 50)
    y = X[:, :5].sum(axis=1) + gaussian(rng, len(X))
    peer = RidgeCV(ridges, store_cv_results=True, gcv_mode="svd").fit(X, y)
    path = poafd.factorize(X, intercept=True).ridge_path(y, ridges)
    np.testing.assert_allclose(path.loo_errors, peer.cv_results_.mean(axis=0), rtol=1e-8)
    assert path.best_ridge == peer.alpha_
    assert_close(path.best.coef, peer.coef_, 1e-8)


@pytest.mark.parametrize("shape", [(14, 5), (5, 9)])
def test_units_far_apart_cost_no_digits(shape, rng):
    (m, n), ridges = shape, [1e-14, 1e-3, 1.0, 1e20]
    units = np.r_[1e-6, 1e12, 1, 1e6, np.full(n - 4, 1e-2)]
    X, y = (gaussian(rng, shape) + 2) * units, gaussian(rng, m)
    path = poafd.factorize(X, intercept=True).ridge_path(y, ridges)
    with mpmath.workdps(120):
        A, b = mpmath.matrix(np.c_[X, np.ones(m)].tolist()), mpmath.matrix(y.tolist())
        for k, ridge in enumerate(ridges):
            solver = (A.T * A + mpmath.diag([ridge] * n + [0])) ** -1 * A.T
            w, hat = solver * b, A * solver
            errors = [((b - A * w)[i] / (1 - hat[i, i])) ** 2 for i in range(m)]
            assert path.loo_errors[k] == pytest.approx(float(sum(errors) / m), rel=1e-9)
            assert_close(path.coef[k] * units, np.array(w.tolist(), float)[:n, 0] * units, 1e-9)


@pytest.mark.parametrize("size", [1e4, 1e6, 1e8])
@pytest.mark.parametrize("shape", [(60, 3), (60, 12), (9, 14)])
def test_parts_and_their_rounded_total_spoil_no_fit_on_the_path(shape, size, rng):
    (m, n), ridges = shape, [1e-3, 1.0, 1e6]
    X = rng.uniform(0, size, shape)
    lines = X.T if m > n else X
    lines[2] = np.round(lines[0] + lines[1])
    y = 10 * (X[:, 0] - 2 * X[:, 1]) / size + gaussian(rng, m)
    path, A = poafd.factorize(X, intercept=True).ridge_path(y, ridges), np.c_[X, np.ones(m)]
    with mpmath.workdps(80):
        A, b = mpmath.matrix(A.tolist()), mpmath.matrix(y.tolist())
        for k, ridge in enumerate(ridges):
            w = (A.T * A + mpmath.diag([ridge] * n + [0])) ** -1 * A.T * b
            found = mpmath.matrix([*path.coef[k], path.intercept[k]])
            # The condition number is about the size, and a stable method loses ε times that.
            assert mpmath.norm(A * (found - w)) <= 100 * 2.2e-16 * size * np.linalg.norm(y)


def test_a_level_with_one_row(rng):
    X, y = np.c_[gaussian(rng, (12, 2)), np.arange(12) == 3], gaussian(rng, 12)
    errors = poafd.factorize(X, intercept=True).ridge_path(y, [0, 1e-12, 1]).loo_errors
    expected = [left_out_error(X, y, np.ones(12), True, ridge) for ridge in (0, 1e-12, 1)]
    np.testing.assert_allclose(errors, expected, rtol=1e-9)


@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_the_default_penalties_run_from_least_squares_to_nothing(unit, rng):
    X = real_table(rng, 80, 6, 30)
    y = X @ (1 / X.std(axis=0)) + gaussian(rng, 80)
    path = poafd.factorize(X * unit, intercept=True).ridge_path(y)
    assert path.coef.shape == (50, 6)
    assert_close(path.coef[0] * unit, ridge_fit(X, y, np.ones(80), True, 0)[0], 0.011)
    assert path.loo_errors[-1] == pytest.approx(y.var(ddof=1) * 80 / 79, rel=0.03)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_the_best_penalty_does_not_depend_on_the_unit_of_y(unit, rng):
    X = gaussian(rng, (30, 8))
    factor, y = poafd.factorize(X, intercept=True), X[:, 0] + gaussian(rng, 30)
    path, scaled = factor.ridge_path(y), factor.ridge_path(y * unit)
    assert path.ridges[0] < path.best_ridge == scaled.best_ridge
    assert_close(scaled.coef / unit, path.coef, 1e-13)


def test_it_can_be_pickled_and_drawn_with_names_as_text(rng):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    frame = pd.DataFrame(gaussian(rng, (30, 3)), columns=["$a^$", "_b", "c"])
    path = poafd.factorize(frame).ridge_path(gaussian(rng, 30), [0, 1, 10])
    path = pickle.loads(pickle.dumps(path))
    errors, coefficients = path.plot()
    errors.figure.canvas.draw()
    assert np.array_equal(errors.lines[0].get_ydata(), path.loo_errors)
    assert {text.get_text() for text in coefficients.get_legend().get_texts()} == set(frame)
    pyplot.close(errors.figure)


def test_columns_without_spread_leave_the_mean(rng):
    y = gaussian(rng, 6)
    path = poafd.factorize(np.ones((6, 2)), intercept=True).ridge_path(y)
    assert not path.coef.any()
    np.testing.assert_allclose(path.loo_errors, y.var(ddof=1) * 6 / 5)


@pytest.mark.parametrize(
    ("rows", "y", "ridges", "message"),
    [
        (3, [1, 2, 4], [], "at least one"),
        (3, [1, 2, 4], [1, -1], "not negative"),
        (3, [1, 2, 4], [np.nan], "finite"),
        (3, [1, 2, 4], [[1]], "vector"),
        (3, [[1], [2], [4]], None, "one target"),
        (3, [1, np.inf, 4], None, "y has an infinity"),
        (1, [1], None, "two rows"),
    ],
)
def test_bad_input_is_named(rows, y, ridges, message):
    with pytest.raises(ValueError, match=message):
        poafd.factorize(np.arange(1.0, rows + 1)[:, None]).ridge_path(y, ridges)
