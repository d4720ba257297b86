"""Valid problems that solvers are known to get silently wrong."""

import numpy as np
import pytest
from oracles import (
    EPS,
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
    with_spectrum,
)

import poafd

SELECTORS = {
    "solve": poafd.solve,
    "solve_many": lambda X, y, **options: poafd.solve_many(X, y[:, None], **options)[0],
    "solve_joint": lambda X, y, **options: poafd.solve_joint(X, y[:, None], **options),
}
METHODS = ["auto", "two-step", "one-step"]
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


@pytest.fixture(scope="module")
def half_a_million_rows():
    X = (gaussian(np.random.default_rng(0), (500_000, 2)) * [1, 0.01]).astype(np.float32)
    return X, X @ np.float32([2, 300])


def test_a_small_column_survives_half_a_million_single_precision_rows(
    half_a_million_rows, native_solver
):
    w = native_solver(*half_a_million_rows)
    assert w.dtype == np.float32
    np.testing.assert_allclose(w, [2, 300], rtol=2 * np.finfo(np.float32).eps)


def test_half_a_million_single_precision_rows_have_full_rank(half_a_million_rows):
    X, y = half_a_million_rows
    x, _, rank, _ = poafd.lstsq(X, y)
    assert poafd.min_norm(X, y).rank == rank == 2
    assert x.dtype == poafd.pinv(X).dtype == np.float32
    for w in (x, poafd.pinv(X).astype(float) @ y):
        np.testing.assert_allclose(w, [2, 300], rtol=4 * np.finfo(np.float32).eps)


@pytest.mark.parametrize("m", [20, 30_000])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.float64])
@pytest.mark.parametrize("target_dtype", [np.float32, np.float64])
def test_the_rounded_sum_of_two_columns_is_dependent(rng, m, dtype, target_dtype):
    X, y = gaussian(rng, (m, 4), dtype), gaussian(rng, m, target_dtype)
    X[:, 2] = X[:, 0] + X[:, 1]
    for select in SELECTORS.values():
        assert len(select(X, y).support) == 3
    w = svd_solution(X, y, 3)
    for method in METHODS[:2]:
        out = poafd.min_norm(X, y, method=method)
        assert out.rank == 3
        assert_close(out.coef, w, forward_error(X, y, w, 3) * np.finfo(dtype).eps / EPS)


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


@pytest.fixture(scope="module", params=[0, 1e-14, 1e-9])
def clustered(request):
    rng = np.random.default_rng(3)
    X = with_spectrum(rng, 310, 260, 1 + request.param * rng.random(260))
    y = gaussian(rng, 310)
    return X, y, np.linalg.solve(X.T @ X, X.T @ y)


def test_hundreds_of_nearly_equal_singular_values_are_solved(clustered, any_solver):
    X, y, w = clustered
    assert_close(any_solver(X, y), w, 3 * rounding(X))


def test_clustered_singular_values_are_reported_and_truncated(rng):
    spectrum = np.repeat([1, 1e-3, 1e-14], 90) * (1 + 1e-15 * rng.random(270))
    X, y = with_spectrum(rng, 280, 270, spectrum), gaussian(rng, 280)
    w, (x, _, rank, s) = svd_solution(X, y, 180), poafd.lstsq(X, y, 1e-8)
    assert rank == 180
    assert_close(s, spectrum, rounding(X))
    assert_close(x, w, forward_error(X, y, w, 180))
    assert_close(poafd.pinv(X, 1e-8) @ y, w, forward_error(X, y, w, 180))


def test_a_tiny_target_does_not_stop_early(rng, any_solver):
    X, y = gaussian(rng, (30, 6)), 1e-12 * gaussian(rng, 30)
    w = exact_solution(X, y)
    assert_close(any_solver(X, y), w, forward_error(X, y, w))


def test_a_column_orthogonal_to_y_at_the_start_is_used(any_solver):
    X, y = np.array([[0.0, 1], [1, 1], [0, 0]]), np.array([1.0, 0, 0])
    assert_close(any_solver(X, y), [-1, 1], rounding(X))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("m", "copies"), [(15, 2), (3000, 3), (40, 300)])
@pytest.mark.parametrize("rule", ["poafd", "omp"])
@pytest.mark.parametrize("name", SELECTORS)
def test_zero_and_duplicate_columns_converge_without_a_warning(rng, name, rule, m, copies):
    B, y = gaussian(rng, (m, 4)), gaussian(rng, m)
    X = np.tile(np.column_stack([np.zeros(m), B]), copies)
    fit, w = SELECTORS[name](X, y, max_terms=9, rule=rule), svd_solution(B, y, 4)
    assert (sorted(fit.support), fit.stop_reason) == ([1, 2, 3, 4], "converged")
    assert_close(fit.coef.ravel()[1:5], w, forward_error(B, y, w))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", METHODS)
def test_duplicate_columns_share_their_coefficient_and_zero_columns_get_none(rng, method):
    B, y = gaussian(rng, (25, 4)), gaussian(rng, 25)
    X, w = np.tile(np.column_stack([np.zeros(25), B]), 2), svd_solution(B, y, 4)
    tolerance = forward_error(B, y, w) * condition(B)
    assert_close(poafd.min_norm(X, y, method=method).coef, np.tile([0, *w / 2], 2), tolerance)


NOTHING_TO_FIT = {
    "y = 0": (np.vander(np.arange(5.0), 3), np.zeros(5)),
    "X = 0": (np.zeros((5, 3)), np.ones(5)),
    "X = 0, tall": (np.zeros((5000, 20)), np.ones(5000)),
    "X = 0, wide": (np.zeros((20, 2000)), np.ones(20)),
    "y orthogonal to X": (np.eye(4, 2), np.array([0.0, 0, 3, 4])),
    "no rows": (np.zeros((0, 3)), np.zeros(0)),
    "no columns": (np.zeros((5, 0)), np.ones(5)),
    "neither": (np.zeros((0, 0)), np.zeros(0)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", NOTHING_TO_FIT)
def test_nothing_to_fit_gives_zero(any_solver, case):
    X, y = NOTHING_TO_FIT[case]
    assert np.array_equal(any_solver(X, y), np.zeros(X.shape[1]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", NOTHING_TO_FIT)
@pytest.mark.parametrize("options", [{}, {"rule": "mp", "max_terms": 4}], ids=str)
@pytest.mark.parametrize("name", SELECTORS)
def test_nothing_to_fit_gives_an_empty_path(name, options, case):
    X, y = NOTHING_TO_FIT[case]
    fit = SELECTORS[name](X, y, **options)
    assert (fit.support.shape, len(fit.projections), fit.stop_reason) == ((0,), 0, "converged")
    assert_close(fit.residual_norms, [norm(y)], rounding(X))
    assert fit.coef_norms.tolist() == [0]
    assert np.array_equal(fit.at(0).predict(X).ravel(), np.zeros(len(y)))
    assert options or fit.basis(X).shape == (len(y), 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", [case for case in NOTHING_TO_FIT if "tall" not in case])
@pytest.mark.parametrize("method", METHODS)
def test_nothing_to_fit_leaves_the_whole_residual(method, case):
    X, y = NOTHING_TO_FIT[case]
    out = poafd.min_norm(X, y, method=method)
    assert np.array_equal(out.coef, np.zeros(X.shape[1]))
    assert_close(out.residual_norm, norm(y), rounding(X))


@pytest.mark.parametrize("shape", [(5, 3), (3, 5), (0, 3), (3, 0)])
def test_no_targets_give_no_solutions(rng, shape):
    X, Y = gaussian(rng, shape), np.zeros((shape[0], 0))
    fits = poafd.solve_many(X, Y)
    assert len(fits) == 0
    assert fits.to_sparse().shape == poafd.solve_joint(X, Y).coef.shape == (shape[1], 0)
    for out in [fits] + [poafd.min_norm(X, Y, method=method) for method in METHODS]:
        assert (out.coef.shape, out.residual_norm.shape) == ((shape[1], 0), (0,))


def patterned(rng, kind):
    """Small integers, whose equal terms all round the same way in a long sum."""
    if kind == "constant":
        return np.ones((455, 297))
    if kind == "nearly constant":
        return 1.0 + (rng.random((547, 293)) < 0.001)
    indicators = np.c_[np.ones(297), np.eye(199)[rng.integers(0, 199, 297)]]
    return indicators.T if kind == "repeated indicators" else indicators


@pytest.mark.parametrize(
    "kind", ["constant", "nearly constant", "indicators", "repeated indicators"]
)
@pytest.mark.parametrize("value", [0.1, 1 / 3, 0.7 + 0.7j])
def test_patterned_data_gets_its_exact_rank(rng, kind, value):
    pattern = patterned(rng, kind)
    rank, y = np.linalg.matrix_rank(pattern, 1e-8), gaussian(rng, len(pattern))
    X = pattern * value * 2.0 ** rng.integers(-10, 10, pattern.shape[1])
    rows = poafd.Accumulator()
    rows.update(X, y)
    outs = poafd.min_norm(X, y), poafd.min_norm(X, y, method="two-step"), rows.min_norm()
    assert [out.rank for out in outs] == [rank] * 3
    assert len(poafd.solve(X, y).support) <= rank


@pytest.mark.parametrize(("n", "angle"), [(60, 0.9), (150, 1.2), (250, 1.3)])
@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("method", ["auto", "two-step"])
def test_kahans_matrix_does_not_mislead_the_pivots(rng, method, blocks, n, angle):
    """Pivoting by norm takes its columns in order, and none shows its zero singular value."""
    rows, columns = np.sin(angle) ** np.arange(n), (1 - 1e-9) ** np.arange(n)
    kahan = rows[:, None] * (np.eye(n) - np.cos(angle) * np.tri(n, k=-1).T) * columns
    X, rank = np.kron(np.eye(blocks), kahan), blocks * (n - 1)
    y = X @ gaussian(rng, len(X))
    w, out = svd_solution(X, y, rank), poafd.min_norm(X, y, method=method)
    assert out.rank == rank
    assert_close(out.coef, w, forward_error(X, y, w, rank))


@pytest.mark.parametrize("copies", [2, 4])
def test_twins_of_kahans_columns_do_not_mislead_them_either(rng, copies):
    n, c = 60, 0.7
    rows, columns = np.sqrt(1 - c * c) ** np.arange(n), 0.99 ** np.arange(n)
    kahan = rows[:, None] * (np.eye(n) - c * np.tri(n, k=-1).T) * columns
    X = np.linalg.qr(gaussian(rng, (300, n)))[0] @ np.tile(kahan, copies)
    y = X @ gaussian(rng, copies * n)
    out = poafd.min_norm(X, y)
    assert out.rank == n - 1
    assert_close(X @ out.coef, y, 1e-13)
