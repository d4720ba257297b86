"""Offsets, heavy rows, and units up to the limits of the arithmetic."""

import numpy as np
import pytest
from entry_points import METHODS, SELECTORS
from oracles import (
    assert_close,
    condition,
    conditioned,
    exact_solution,
    forward_error,
    gaussian,
    householder_order,
    norm,
    path_along,
    refit,
    rounding,
    svd_solution,
    unless_warned,
)

import poafd

SCALES = [(1e200, 1), (1e-200, 1), (1, 1e200), (1, 1e-200), (1e200, 1e200), (1e-200, 1e-200)]


def timestamps():
    t = 4.2e9 + np.arange(50)
    return np.column_stack([t, np.ones(50)]), 2 * (t - 4.2e9) + 1


def one_heavy_row(shape):
    rng = np.random.default_rng(1)
    X, w = gaussian(rng, shape), gaussian(rng, shape[1])
    X[shape[0] // 2] *= 1e8
    return X, X @ w, w


def columns_of_three_sizes():
    units = np.array([1e-12, 1, 1e12])
    X, w = np.array([[2.0, 1, 1], [1, 3, 2], [1, 0, 4]]) * units, np.array([1, -2, 3]) / units
    return X, X @ w, w


def test_a_slope_on_timestamps_has_twelve_digits(native_solver):
    np.testing.assert_allclose(native_solver(*timestamps()), [2, 1 - 8.4e9], rtol=1e-12)


def test_a_direction_that_squaring_would_lose_is_fitted(any_solver):
    X, y = np.array([[1, 1, 0], [1, 1, 1e-9]]), np.array([1.0, 2.0])
    assert_close(X @ any_solver(X, y), y, rounding(X) * condition(X))


@pytest.mark.parametrize(
    ("X", "y"),
    [
        (np.array([[1, 1, 0], [1, 1, 1e-9]]), np.array([1.0, 2.0])),
        timestamps(),
        one_heavy_row((20, 5))[:2],
        one_heavy_row((5, 20))[:2],
        columns_of_three_sizes()[:2],
    ],
    ids=["hidden direction", "timestamps", "heavy row, tall", "heavy row, wide", "column sizes"],
)
def test_one_step_solves_a_hard_problem_or_warns(X, y):
    out = unless_warned(poafd.AccuracyWarning, lambda: poafd.min_norm(X, y, method="one-step"))
    if out is not None:
        assert_close(out.coef, exact_solution(X, y), 1e-6)


@pytest.mark.parametrize(
    ("X", "y"),
    [one_heavy_row((20, 5))[:2], one_heavy_row((5, 20))[:2], columns_of_three_sizes()[:2]],
    ids=["heavy row, tall", "heavy row, wide", "column sizes"],
)
def test_one_step_solves_a_badly_scaled_problem_without_a_warning(X, y):
    assert_close(poafd.min_norm(X, y, method="one-step").coef, exact_solution(X, y), 1e-6)


@pytest.mark.parametrize(("a", "b"), SCALES)
@pytest.mark.parametrize(("m", "dtype"), [(20, np.float64), (3000, np.float64), (40, complex)])
def test_extreme_scales_give_the_scaled_answer(rng, any_solver, m, dtype, a, b):
    X, y = gaussian(rng, (m, 7), dtype), gaussian(rng, m, dtype)
    w = svd_solution(X, y, 7)
    assert_close(any_solver(a * X, b * y), w * (b / a), forward_error(X, y, w))


@pytest.mark.parametrize(("a", "b"), SCALES)
@pytest.mark.parametrize(("m", "n", "rank"), [(9, 800, 9), (30, 12, 5)])
def test_extreme_scales_give_the_scaled_minimum_norm_solution(rng, m, n, rank, a, b):
    X, y = conditioned(rng, m, n, 3, rank=rank), gaussian(rng, m)
    w = svd_solution(X, y, rank)
    tolerance = 3 * forward_error(X, y, w, rank)
    for method in METHODS:
        out = poafd.min_norm(a * X, b * y, method=method)
        assert_close(out.coef, w * (b / a), tolerance)
        assert_close(out.residual_norm / b, norm(y - X @ w), tolerance, norm(y))
    assert_close(poafd.pinv(a * X, 1e-12) @ (b * y), w * (b / a), tolerance)
    if b == 1:
        x, _, _, s = poafd.lstsq(a * X, y)
        assert_close(x, w / a, tolerance)
        assert_close(s / a, np.linalg.svd(X, compute_uv=False), tolerance)


@pytest.mark.parametrize(("a", "b"), SCALES)
@pytest.mark.parametrize("shape", [(30, 10), (3000, 20), (50, 1200)])
@pytest.mark.parametrize("name", SELECTORS)
def test_extreme_scales_give_the_scaled_path_and_stops(rng, name, shape, a, b):
    X, y = gaussian(rng, shape), gaussian(rng, shape[0])
    order = householder_order(X, y, 5)
    path, tolerance = path_along(X, y, order), rounding(X) * condition(X[:, order]) ** 2
    stops = {"tol": b * path.residual_norms[-2:].mean(), "max_norm": 1e3 * b / a}
    fit = SELECTORS[name](a * X, b * y, **stops)
    assert (fit.support.tolist(), fit.stop_reason) == (order, "tolerance")
    assert_close(fit.residual_norms / b, path.residual_norms, tolerance)
    assert_close(fit.coef_norms * (a / b), path.coef_norms, tolerance)
    assert_close(fit.projections.ravel() / b, path.projections, tolerance)
    assert_close(fit.basis(a * X), path.basis, tolerance)
    assert_close(fit.at(3).coef.ravel() * (a / b), refit(X, y, order[:3])[0], tolerance)


@pytest.mark.parametrize("m", [12, 3000])
def test_columns_at_both_extremes_share_one_matrix(rng, native_solver, m):
    X, y = gaussian(rng, (m, 5)), gaussian(rng, m)
    units, w = np.array([1e-200, 1e200, 1, 1e-160, 1e155]), svd_solution(X, y, 5)
    assert_close(native_solver(X * units, y) * units, w, forward_error(X, y, w))


@pytest.mark.parametrize("shape", [(5, 5), (20, 5), (4000, 12)])
def test_one_heavy_row_leaves_six_digits(any_solver, shape):
    X, y, w = one_heavy_row(shape)
    assert_close(any_solver(X, y), w, 1e-6)


def test_columns_of_very_different_sizes_are_all_used(native_solver):
    X, y, w = columns_of_three_sizes()
    np.testing.assert_allclose(native_solver(X, y), w, rtol=10 * rounding(X))


def test_only_the_drop_ins_have_a_rank_that_depends_on_units():
    X, y, _ = columns_of_three_sizes()
    assert poafd.min_norm(X, y).rank == poafd.min_norm(X, y, method="two-step").rank == 3
    assert poafd.lstsq(X, y)[2] == np.linalg.lstsq(X, y, rcond=None)[2] == 2


def test_a_tiny_target_does_not_stop_early(rng, any_solver):
    X, y = gaussian(rng, (30, 6)), 1e-12 * gaussian(rng, 30)
    w = exact_solution(X, y)
    assert_close(any_solver(X, y), w, forward_error(X, y, w))
