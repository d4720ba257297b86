"""Long, well-conditioned float32 takes a Gram matrix in single precision. No digit shows that."""

import numpy as np
import pytest
from oracles import LAYOUTS, assert_close, conditioned, gaussian, integer_problem, svd_solution

import poafd


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("cond", [1, 6, 30])
@pytest.mark.parametrize(("m", "n", "targets"), [(4702, 81, 1), (5000, 102, 3)])
def test_doubles_of_the_same_shape_are_correctly_rounded(m, n, targets, cond, layout, rng):
    X, Y, W = integer_problem(rng, m, n, cond, targets, noise=0.1)
    X, Y = X / 2**40, Y / 2**40
    out = poafd.min_norm(LAYOUTS[layout](X), Y)
    np.testing.assert_allclose(out.coef, W, rtol=3e-16, atol=1e-22 * np.abs(W).max())
    np.testing.assert_allclose(out.residual_norm, np.linalg.norm(Y - X @ W, axis=0), rtol=1e-13)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("noise", [0, 1e-4, 1])
@pytest.mark.parametrize("shape", [(3001, 13), (2999, 31), (4801, 97), (31, 2999)])
def test_single_precision_results_are_the_rounded_double_ones(shape, noise, layout, rng):
    X = conditioned(rng, *shape, 4, np.float32)
    y = X @ gaussian(rng, shape[1], np.float32) + noise * gaussian(rng, shape[0], np.float32)
    out, coef = poafd.min_norm(LAYOUTS[layout](X), y), svd_solution(X, y, min(shape))
    assert out.route == "single-precision cholesky"
    np.testing.assert_allclose(out.coef, coef, rtol=1e-7, atol=1e-13 * np.abs(coef).max())
    np.testing.assert_allclose(out.residual_norm, np.linalg.norm(y - X @ coef), 2e-7, 1e-12)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("size", [1e2, 1e4, 1e5])
def test_a_row_that_the_sample_misses_may_ruin_the_condition(size, wide, rng):
    X = gaussian(rng, (4700, 90), np.float32)
    X[1] *= size
    X = X.T if wide else X
    y = gaussian(rng, len(X), np.float32)
    out = poafd.min_norm(X, y)
    assert_close(out.coef, svd_solution(X, y, 90), 1e-7)
    assert size < 1e4 or out.route == "cholesky"


@pytest.mark.parametrize("x_unit", [1e-17, 1e-11, 1, 1e11, 1e17])
@pytest.mark.parametrize("y_unit", [0, 1e-15, 1, 1e15])
def test_units_whose_squares_leave_the_range_of_single_precision(x_unit, y_unit, rng):
    X = (x_unit * gaussian(rng, (4700, 85))).astype(np.float32)
    y = (y_unit * gaussian(rng, 4700)).astype(np.float32)
    np.testing.assert_allclose(poafd.min_norm(X, y).coef, svd_solution(X, y, 85), rtol=1e-7)


@pytest.mark.parametrize("name", ["X", "y"])
def test_a_gap_that_the_sample_misses_is_named(name, rng):
    X, y = gaussian(rng, (4700, 90), np.float32), gaussian(rng, 4700, np.float32)
    {"X": X[:, 5], "y": y}[name][3997] = np.nan
    with pytest.raises(ValueError, match=r"3997"):
        poafd.min_norm(X, y)


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("kind", ["plain", "outliers", "counts", "units", "a hidden twin"])
def test_hundreds_of_columns_lose_nothing_to_single_precision(kind, wide, rng):
    X = gaussian(rng, (7403, 305))
    if kind == "outliers":
        X[rng.integers(len(X), size=305), np.arange(305)] = 1e4
    if kind == "counts":
        X = np.floor(np.abs(X) / 2)
    if kind == "units":
        X *= 2.0 ** rng.integers(-6, 7, 305)
    if kind == "a hidden twin":
        X[1, [3, 4]] = 1e6
    X = (X.T if wide else X).astype(np.float32)
    y = gaussian(rng, len(X), np.float32)
    out, coef = poafd.min_norm(X, y), svd_solution(X, y, 305)
    np.testing.assert_allclose(out.coef, coef, rtol=1e-7, atol=1e-11 * np.abs(coef).max())
    assert np.array_equal(out.coef, poafd.min_norm(X, y, n_threads=1).coef)
