"""The minimum-norm solution and the rank, by every route."""

import pickle
from functools import partial

import numpy as np
import pytest
from oracles import (
    DTYPES,
    EPS,
    LAYOUTS,
    assert_close,
    condition,
    conditioned,
    double,
    exact_solution,
    forward_error,
    gaussian,
    near_twins,
    norm,
    rounding,
    svd_solution,
    unless_warned,
)

import poafd
from poafd import reference

STABLE = ["auto", "two-step"]
# Rows, columns and rank.
SMALL = [(1, 1, 1), (7, 1, 1), (1, 7, 1), (13, 13, 13), (40, 9, 9), (9, 40, 9), (32, 14, 6)]
LARGE = [(3001, 31, 31), (31, 3001, 31), (2003, 67, 29), (67, 2003, 29), (331, 307, 307)]


@pytest.mark.parametrize(("m", "n", "rank"), SMALL + LARGE + [(307, 411, 150)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_stable_routes_give_the_svd_solution(rng, dtype, m, n, rank):
    X, Y = conditioned(rng, m, n, 30, dtype, rank), gaussian(rng, (m, 7), dtype)
    W = svd_solution(X, Y, rank)
    tolerance, left = forward_error(X, Y, W, rank), np.linalg.norm(Y - X @ W, axis=0)
    for method in STABLE:
        for targets in (0, slice(1), slice(7)):
            out = poafd.min_norm(X, Y[:, targets], method=method)
            assert out.rank == rank
            assert_close(out.coef, W[:, targets], tolerance)
            assert_close(out.residual_norm, left[targets], tolerance, norm(Y[:, targets]))


@pytest.mark.parametrize(("m", "n", "rank"), [*SMALL, (31, 3001, 31), (67, 2003, 29), (301, 9, 9)])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_one_step_solves_a_well_conditioned_problem_without_a_warning(rng, dtype, m, n, rank):
    X, Y = conditioned(rng, m, n, 5, dtype, rank), gaussian(rng, (m, 2), dtype)
    out, W = poafd.min_norm(X, Y, method="one-step"), svd_solution(X, Y, rank)
    assert out.rank in (rank, None)
    tolerance = forward_error(X, Y, W, rank) * condition(X, rank)
    assert_close(out.coef, W, tolerance)
    assert_close(out.residual_norm, np.linalg.norm(Y - X @ W, axis=0), tolerance, norm(Y))


@pytest.mark.parametrize("shape", [(8, 30), (8, 1500), (30, 8)])
@pytest.mark.parametrize("cond", [1e2, 1e4, 1e6, 1e7, 1e8, 1e10, 1e13])
@pytest.mark.parametrize("refine", [None, False])
def test_one_step_keeps_half_the_digits_or_warns(rng, shape, cond, refine):
    X = conditioned(rng, *shape, cond)
    y = X @ gaussian(rng, shape[1])
    out = unless_warned(
        poafd.AccuracyWarning, lambda: poafd.min_norm(X, y, method="one-step", refine=refine)
    )
    assert out is not None or cond > 1e2
    if out is not None:
        w = exact_solution(X, y)
        assert_close(out.coef, w, np.sqrt(rounding(X)) + forward_error(X, y, w))


def test_one_step_fits_beside_a_large_column_or_warns(rng):
    for _ in range(200):
        X = rng.integers(-5, 6, (12, 4)).astype(float)[:, [0, 1, 2, 3, 0]]
        y = X.sum(axis=1)
        X[:, 1] *= 2.0**20
        one_step = partial(poafd.min_norm, X, y, method="one-step")
        out = unless_warned(poafd.AccuracyWarning, one_step)
        assert out is None or norm(y - X @ out.coef) <= 2e-10 * norm(y)


def test_one_step_fits_beside_a_somewhat_large_column_without_a_warning(rng):
    for _ in range(200):
        X = rng.integers(-5, 6, (12, 4)).astype(float)[:, [0, 1, 2, 3, 0]]
        y = X.sum(axis=1)
        X[:, 1] *= 2.0**6
        assert norm(y - X @ poafd.min_norm(X, y, method="one-step").coef) <= 2e-10 * norm(y)


@pytest.mark.parametrize(("m", "n", "rank"), LARGE[:4])
@pytest.mark.parametrize("dtype", DTYPES)
def test_every_dtype_and_layout_gives_the_svd_solution(rng, dtype, m, n, rank):
    # Small integers, so that single precision holds the product, and its rank, exactly.
    left, right = (np.round(2 * gaussian(rng, s, dtype)) for s in [(m, rank), (rank, n)])
    X = left @ right if rank < min(m, n) else gaussian(rng, (m, n), dtype)
    Y = gaussian(rng, (m, 2), dtype)
    W = svd_solution(X, double(Y), rank)
    tolerance = forward_error(X, Y, W, rank) + np.finfo(dtype).eps
    for arrange in LAYOUTS.values():
        for method in STABLE:
            out = poafd.min_norm(arrange(X), arrange(Y), method=method)
            assert (out.rank, out.coef.dtype) == (rank, dtype)
            assert_close(out.coef, W, tolerance)


@pytest.mark.parametrize("method", ["two-step", "one-step"])
@pytest.mark.parametrize("shape", [(25, 10), (10, 25)])
def test_named_routes_agree_with_the_reference_and_report_their_name(rng, shape, method):
    X, y = conditioned(rng, *shape, 4, np.complex128, rank=6), gaussian(rng, shape[0])
    out, expected = poafd.min_norm(X, y, method=method), reference.min_norm(X, y, method=method)
    assert out.method == method
    assert_close(out.coef, expected.coef, 4 * forward_error(X, y, expected.coef, 6))


@pytest.mark.parametrize(("m", "n", "rank"), [(5, 70, 5), (30, 90, 12), (70, 5, 5), (90, 30, 12)])
@pytest.mark.parametrize("cond", [1e2, 1e4, 1e6, 1e9])
def test_many_targets_are_fitted_as_closely_as_by_a_backward_stable_solver(rng, m, n, rank, cond):
    X = conditioned(rng, m, n, cond, rank=rank)
    Y = X @ gaussian(rng, (n, 9))
    W = poafd.min_norm(X, Y).coef
    assert norm(Y - X @ W) <= 16 * EPS * norm(X) * norm(W)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7, 1e-10, 1e-12])
@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
@pytest.mark.parametrize("wide", [False, True])
def test_a_direction_that_the_gram_matrix_cannot_see_counts_in_the_rank(rng, gap, dtype, wide):
    X = gaussian(rng, (900, 70), dtype) @ gaussian(rng, (70, 90), dtype) / 8
    X[:, 41] += gap * gaussian(rng, 900, dtype)
    X = X.T if wide else X
    y = gaussian(rng, len(X), dtype)
    out, w = poafd.min_norm(X, y), svd_solution(X, y, 71)
    assert out.rank == 71
    assert norm(out.coef - w) <= 1e3 * EPS / gap * norm(w)


@pytest.mark.parametrize("gap", [1e-3, 1e-6, 1e-8, 1e-10, 1e-13])
@pytest.mark.parametrize("target", ["noise", "column"])
def test_near_twins_get_their_rank_in_every_trial(rng, gap, target):
    for _ in range(20):
        X = near_twins(rng, gap)
        y = gaussian(rng, 200) if target == "noise" else X[:, rng.integers(60)]
        out = poafd.min_norm(X, y)
        assert out.rank == poafd.min_norm(X, y, method="two-step").rank == 15
        assert_close(out.coef, svd_solution(X, y, 15), 1e-12)
        assert len(poafd.solve(X, y).support) == (15 if target == "noise" else 1)


@pytest.mark.parametrize("method", STABLE)
@pytest.mark.parametrize(("m", "n", "rank"), [(30, 12, 7), (12, 30, 12), (2000, 20, 20)])
def test_rank_is_that_of_x_whatever_the_target(rng, method, m, n, rank):
    X = conditioned(rng, m, n, 10, rank=rank)
    for Y in (np.zeros(m), X[:, 3], np.zeros((m, 0)), X[:, :5]):
        out, W = poafd.min_norm(X, Y, method=method), svd_solution(X, Y, rank)
        assert out.rank == rank
        assert_close(out.coef, W, 10 * rounding(X))


@pytest.mark.parametrize("method", STABLE)
def test_nearly_dependent_rows_do_not_unsettle_the_second_step(rng, method):
    for _ in range(20):
        X, y = near_twins(rng, 1e-9).T, gaussian(rng, 60)
        out, w = poafd.min_norm(X, y, method=method), svd_solution(X, y, 15)
        assert out.rank == 15
        assert_close(out.coef, w, forward_error(X, y, w, 15))


@pytest.mark.parametrize("method", STABLE)
@pytest.mark.parametrize("m", [6, 3000])
@pytest.mark.parametrize("ratio", [1.0, 3.0, 2.0**-20, 2.0**40])
def test_the_norm_minimised_is_in_the_units_given(rng, method, m, ratio):
    B, y = np.round(8 * gaussian(rng, (m, 2))), gaussian(rng, m)
    a, b = v = exact_solution(B, y)
    out = poafd.min_norm(np.column_stack([B, ratio * B[:, 0]]), y, method=method)
    assert out.rank == 2
    w = np.array([a / (1 + ratio**2), b, a * ratio / (1 + ratio**2)])
    # Rounding the long column tilts the row space by this much.
    assert_close(out.coef, w, forward_error(B, y, v) * max(1, ratio))
    assert_close(out.residual_norm, norm(y - B @ v), rounding(B))


@pytest.mark.parametrize("method", STABLE)
@pytest.mark.parametrize("n", [12, 600])
@pytest.mark.parametrize("spread", [1e4, 1e10, 1e12, 1e13, 1e14, 1e30])
@pytest.mark.parametrize("targets", [1, 7])
def test_a_wide_system_is_fitted_whatever_the_units_of_its_columns(rng, method, n, spread, targets):
    for _ in range(8):
        X, Y = gaussian(rng, (6, n)), gaussian(rng, (6, targets))
        X[:, :3] *= spread
        out = poafd.min_norm(X, Y, method=method)
        assert out.rank == 6
        assert_close(X @ out.coef, Y, 1e-11)
        assert out.residual_norm.max() < 1e-11
    assert_close(out.coef[:, 0], exact_solution(X, Y[:, 0]), np.sqrt(EPS))


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("bits", [12, 30, 80])
@pytest.mark.parametrize("large", [2, 150])
def test_dependent_rows_are_found_whatever_the_units_of_the_columns(rng, dtype, bits, large):
    left, right = (np.round(20 * gaussian(rng, shape, dtype)) for shape in [(9, 5), (5, 300)])
    right[:, :large] *= 2.0**bits
    y = gaussian(rng, 9, dtype)
    out, inner = poafd.min_norm(left @ right, y), exact_solution(left, y)
    assert out.rank == 5
    assert_close(out.coef, exact_solution(right, inner), 1e-12)
    assert_close(right @ out.coef, inner, 1e-11)


@pytest.mark.parametrize("bits", [30, 45, 60])
def test_a_huge_equation_does_not_leak_into_dependent_ones(rng, bits):
    for _ in range(40):
        X = np.round(5 * gaussian(rng, (4, 9)))
        X[:, 0] = [2.0**bits, 0, 0, 0]
        y, rows = X @ rng.integers(1, 9, 9), [0, 1, 2, 3, 3]
        assert_close(poafd.min_norm(X[rows], y[rows]).coef, exact_solution(X, y), 1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("bits", [8, 30, 70])
def test_the_rounding_of_a_large_dependent_column_stays_out_of_small_ones(rng, dtype, bits):
    left, y = np.round(20 * gaussian(rng, (300, 6), dtype)), gaussian(rng, 300, dtype)
    right = np.hstack([np.eye(6), [[3, 0], [5, 0], [0, 0], [0, 1], [0, 1], [0, -7]]])
    right[:2] *= 2.0**bits
    out = poafd.min_norm(left @ right, y)
    assert out.rank == 6
    assert np.allclose(out.coef, exact_solution(right, exact_solution(left, y)), 1e-11, 0)


def test_a_small_column_can_give_a_wide_matrix_its_rank(rng):
    X = np.round(20 * gaussian(rng, (6, 4))) @ np.round(20 * gaussian(rng, (4, 200)))
    X[:, 0] = 2.0**-70 * gaussian(rng, 6)
    assert poafd.min_norm(X, np.ones(6)).rank == 5


def test_an_ill_conditioning_that_no_pivot_shows_is_still_seen():
    # Kahan's matrix: every pivot is above 1e-4, and the last singular value is below 1e-17.
    n, c = 120, 0.35
    X = np.sqrt(1 - c**2) ** np.arange(n)[:, None] * (np.eye(n) - c * np.triu(np.ones((n, n)), 1))
    assert poafd.min_norm(X, np.ones(n)).rank == np.linalg.matrix_rank(X) == n - 1


@pytest.mark.parametrize("shape", [(60, 10), (5000, 20), (20, 900)])
@pytest.mark.parametrize("noise", [1e-7, 1e-11, 0])
@pytest.mark.parametrize("targets", [1, 6])
def test_a_residual_norm_near_zero_agrees_with_a_fresh_one(rng, shape, noise, targets):
    X = gaussian(rng, shape)
    Y = X @ gaussian(rng, (shape[1], targets)) + noise * gaussian(rng, (shape[0], targets))
    out = poafd.min_norm(X, Y)
    assert_close(out.residual_norm, np.linalg.norm(Y - X @ out.coef, axis=0), rounding(X), norm(Y))


@pytest.mark.parametrize("method", STABLE)
@pytest.mark.parametrize("shape", [(40, 8), (3000, 8), (8, 700)])
def test_targets_of_very_different_sizes_are_each_solved(rng, method, shape):
    X, Y = gaussian(rng, shape), gaussian(rng, (shape[0], 6))
    scales, W = np.geomspace(1e-200, 1e200, 6), svd_solution(X, Y, 8)
    out = poafd.min_norm(X, Y * scales, method=method)
    assert_close(out.coef / scales, W, forward_error(X, Y, W))


def test_the_result_survives_pickling(rng):
    out = poafd.min_norm(gaussian(rng, (5, 9)), gaussian(rng, (5, 2)))
    twin = pickle.loads(pickle.dumps(out))
    for name in ("coef", "residual_norm", "rank", "method"):
        assert np.array_equal(getattr(twin, name), getattr(out, name))
