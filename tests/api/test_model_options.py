"""`intercept`, `weights`, `ridge` and `missing`, the same for every function and input."""

import itertools
import pickle
from functools import partial

import dask.array as da
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from oracles import assert_close, brute_force_order, exact_solution, gaussian, norm, refit
from regression_oracle import assert_same_fit, augmented, regression
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import Ridge

import poafd


def indicators(rng, m, levels):
    return np.eye(levels)[rng.permutation(m) % levels]


KINDS = {
    "tall": lambda rng: gaussian(rng, (60, 7)) + 3,
    "offset": lambda rng: gaussian(rng, (60, 7)) + 100,
    "complex": lambda rng: gaussian(rng, (60, 7), complex) + 10j,
    "square": lambda rng: gaussian(rng, (12, 12)),
    "one short of square": lambda rng: gaussian(rng, (13, 12)),
    "wide": lambda rng: gaussian(rng, (10, 40)) + 3,
    "wide, complex": lambda rng: gaussian(rng, (10, 40), complex),
    "wide, low rank": lambda rng: gaussian(rng, (14, 4)) @ gaussian(rng, (4, 40)),
    "wide, mixed units": lambda rng: (
        gaussian(rng, (14, 4)) @ gaussian(rng, (4, 40)) * np.geomspace(1, 300, 40)
    ),
    "indicators": lambda rng: np.c_[
        indicators(rng, 60, 4), indicators(rng, 60, 3), rng.normal(50, 1, 60)
    ],
    "constant and sum": lambda rng: np.c_[
        (a := rng.normal(100, 1, (60, 2))), a.sum(1), np.full(60, 7)
    ],
    "long": lambda rng: gaussian(rng, (1500, 90)),
}
OPTIONS = [
    {"intercept": intercept, "ridge": ridge, "weights": weighted}
    for intercept, ridge, weighted in itertools.product([False, True], [0.0, 0.7], [False, True])
]


@pytest.fixture(params=OPTIONS, ids=lambda given: "+".join(k for k in given if given[k]) or "plain")
def options(request):
    return request.param


def problem(rng, kind, options, targets=()):
    X = KINDS[kind](rng)
    weights = 1e3 * rng.random(len(X)) * (np.arange(len(X)) != 2) if options["weights"] else None
    return X, gaussian(rng, (len(X), *targets), X.dtype) + 5, options | {"weights": weights}


def streamed(X, Y, *, weights=None, missing="raise", **options):
    rows = poafd.Accumulator()
    for block in np.array_split(np.arange(len(X)), 3):
        rows.update(
            X[block], Y[block], weights=None if weights is None else weights[block], missing=missing
        )
    return rows.min_norm(**options)


WAYS = {
    "dense": poafd.min_norm,
    "fortran": lambda X, Y, **options: poafd.min_norm(np.asfortranarray(X), Y, **options),
    "two-step": lambda X, Y, **options: poafd.min_norm(X, Y, method="two-step", **options),
    "sparse": lambda X, Y, **options: poafd.min_norm(sp.csr_array(X), Y, **options),
    "streamed": streamed,
}


@pytest.mark.slow
@pytest.mark.parametrize("targets", [(), (6,)])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", KINDS)
def test_min_norm_is_that_of_the_centred_and_scaled_rows(rng, kind, way, targets, options):
    X, Y, options = problem(rng, kind, options, targets)
    out, expected = WAYS[way](X, Y, **options), regression(X, Y, **options)
    assert_same_fit(out, expected, 1e-9)
    assert (out.rank, out.n_rows) == (expected.rank, expected.n_rows)
    assert_close(out.predict(X), X @ out.coef + out.intercept, 1e-12)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("kind", ["offset", "complex", "wide", "indicators", "long"])
def test_rows_with_gaps_are_left_out(rng, kind, way, options):
    X, y, options = problem(rng, kind, options)
    X[0, 1] = X[5, 0] = y[7] = np.nan
    if options["weights"] is not None:
        options["weights"][4] = np.nan
    out, expected = WAYS[way](X, y, missing="drop", **options), regression(X, y, **options)
    assert_same_fit(out, expected, 1e-9)
    assert (out.rank, out.n_rows) == (expected.rank, expected.n_rows)


def test_dask_takes_the_same_options(rng, options):
    X, y, options = problem(rng, "indicators", options)
    X[3, 2] = y[9] = np.nan
    out = poafd.min_norm(da.from_array(X, (17, 3)), y, missing="drop", **options)
    assert_same_fit(out, regression(X, y, **options), 1e-9)
    fit = poafd.solve(da.from_array(X[:, 4:], (17, 3)), y, missing="drop", exclude=[0], **options)
    assert_close(fit.coef[1:], regression(np.c_[X[:, 5:]], y, **options).coef, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4000, 300), (300, 4000)])
def test_the_sparse_route_takes_the_same_options(rng, shape, options):
    m, n = shape
    X = np.c_[
        indicators(rng, m, 100),
        sp.random(m, n - 101, 0.02, random_state=1).toarray(),
        rng.normal(2000, 9, m),
    ]
    y, options = (
        gaussian(rng, m),
        options | {"weights": rng.random(m) + 0.5 if options["weights"] else None},
    )
    out, expected = poafd.min_norm(sp.csr_array(X), y, **options), regression(X, y, **options)
    assert_same_fit(out, expected, 1e-8)
    assert out.rank == expected.rank


@pytest.mark.parametrize("targets", [3, 70])
@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
def test_each_target_keeps_its_own_rows(rng, kind, targets, options):
    X, Y, options = problem(rng, "tall", options, (targets,))
    Y[rng.random(Y.shape) < 0.1], Y[4:, 1], Y[:, 2], X[9, 3] = np.nan, np.nan, np.nan, np.nan
    with pytest.warns(poafd.AccuracyWarning, match="no weight for column [12] of Y"):
        out = poafd.min_norm(kind(X), Y, missing="drop", **options)
    with pytest.warns(poafd.AccuracyWarning, match="no weight for column [12] of Y"):
        fits = poafd.solve_many(kind(X), Y, missing="drop", **options)
    for t, y in enumerate(Y.T):
        expected = regression(X, y, **options)
        assert_same_fit(out, expected, 1e-9, (..., t))
        assert (out.rank[t], out.n_rows[t]) == (expected.rank, expected.n_rows)
        if expected.rank == 7:
            assert_same_fit(fits[t], expected, 1e-9)
            if options["weights"] is None:
                assert f"{expected.n_rows} observations" in repr(fits[t].summary())


def test_joint_targets_keep_the_same_rows(rng):
    X, Y = gaussian(rng, (30, 4)), gaussian(rng, (30, 2))
    Y[3, 0] = Y[8, 1] = np.nan
    assert_close(poafd.solve_joint(X, Y, missing="drop").coef, regression(X, Y).coef, 1e-12)


@pytest.mark.parametrize("function", [poafd.min_norm, poafd.solve, poafd.nnls, poafd.best_subsets])
def test_only_nan_and_masks_are_gaps(rng, function):
    X, y = gaussian(rng, (30, 4)), gaussian(rng, 30)
    masked = function(np.ma.masked_greater(X, 2), np.ma.masked_less(y, -1.5), missing="drop")
    kept = (X <= 2).all(axis=1) & (y >= -1.5)
    last = lambda found: found[4] if function is poafd.best_subsets else found  # noqa: E731
    assert_close(last(masked).coef, last(function(X[kept], y[kept])).coef, 1e-12)
    X[4, :2] = np.nan, np.inf
    with pytest.raises(ValueError, match="infinity.* row 4, column 1"):
        function(X, y, missing="drop")
    with pytest.raises(ValueError, match="NaN.* row 4, column 0"):
        function(X, y, weights=np.arange(30) != 4)


@pytest.mark.parametrize("shape", [(50, 8), (8, 50)])
@pytest.mark.parametrize("ridge", [1e-3, 1, 1e4])
def test_ridge_is_that_of_scikit_learn(rng, shape, ridge):
    X, y, weights = gaussian(rng, shape) + 2, gaussian(rng, shape[0]), rng.random(shape[0])
    theirs = Ridge(ridge, solver="svd").fit(X, y, weights)
    for function in poafd.min_norm, poafd.solve:
        ours = function(X, y, intercept=True, weights=weights, ridge=ridge)
        assert_close(ours.coef, theirs.coef_, 1e-10)
        assert_close(ours.intercept, theirs.intercept_, 1e-10)


def exact_ridge(X, y, ridge):
    with mpmath.workdps(150):
        A = mpmath.matrix(X.tolist())
        w = mpmath.lu_solve(
            A.T * A + mpmath.mpf(ridge) * mpmath.eye(A.cols), A.T * mpmath.matrix(y.tolist())
        )
        return np.array(w.tolist(), float)[:, 0]


@pytest.mark.parametrize("ridge", [1e-12, 1e-18, 3e-20])
@pytest.mark.parametrize("shape", [(14, 14), (30, 14), (14, 30)])
def test_a_tiny_ridge_on_a_hilbert_matrix_is_exact(rng, shape, ridge):
    X = scipy.linalg.hilbert(30)[: shape[0], : shape[1]]
    for y in X.sum(axis=1), gaussian(rng, len(X)):
        assert_close(poafd.min_norm(X, y, ridge=ridge).coef, exact_ridge(X, y, ridge), 1e-9)


@pytest.mark.parametrize("ridge", 10.0 ** -np.arange(10, 61, 4))
@pytest.mark.parametrize("is_wide", [False, True])
def test_no_ridge_is_too_small_for_repeated_columns_or_rows(rng, ridge, is_wide):
    X = np.tile(gaussian(rng, (12, 3)), 2)
    X = X.T if is_wide else X
    y = gaussian(rng, len(X))
    out, w = poafd.min_norm(X, y, ridge=ridge), exact_ridge(X, y, ridge)
    assert_close(out.coef, w, 1e-9)
    assert_close(out.residual_norm, norm(y - X @ w), 1e-9)
    assert out.rank == 3


@pytest.mark.parametrize("kind", [np.asarray, sp.csc_array])
@pytest.mark.parametrize("shape", [(40, 9), (12, 30), (20, 700)])
def test_a_selection_with_a_ridge_is_that_of_the_augmented_matrix(rng, shape, kind):
    X = gaussian(rng, shape) * rng.uniform(0.2, 3, shape[1]) + 5 * (np.arange(shape[1]) % 3 == 0)
    y, options = (
        gaussian(rng, shape[0]),
        {"intercept": True, "weights": 1 + rng.random(shape[0]), "ridge": 2.5},
    )
    (A, b), m = augmented(X, y, **options), shape[0]
    fit, order = poafd.solve(kind(X), y, max_terms=6, **options), brute_force_order(A, b, 6)
    assert fit.support.tolist() == order
    for k in range(1, 7):
        w = refit(A, b, order[:k])[0]
        assert_close(fit.at(k).coef, w, 1e-9)
        assert_close(fit.residual_norms[k], norm((b - A @ w)[:m]), 1e-9)
    early = poafd.solve(kind(X), y, tol=fit.residual_norms[3] * (1 + 1e-6), **options)
    assert early.support.tolist() == order[:3]
    assert np.isnan(fit.summary()[0].aic)
    assert sum(row.share for row in fit.summary()) == pytest.approx(fit.summary()[-1].r2)


@pytest.mark.parametrize("function", [poafd.min_norm, poafd.solve, poafd.nnls])
def test_the_residual_beside_a_small_ridge_does_not_cancel(rng, function):
    X = gaussian(rng, (30, 4))
    out = function(X, X.sum(axis=1), ridge=1e-7)
    assert out.residual_norm == pytest.approx(norm(X @ (out.coef - 1)), rel=1e-5)


def test_timestamps_keep_their_digits(rng):
    X = np.c_[1.7e15 + np.arange(200.0) * 1000, rng.integers(9, size=200)]
    y = np.round(3e12 + 4 * (X[:, 0] - X[0, 0]) + 50 * X[:, 1] + 9 * gaussian(rng, 200))
    expected = exact_solution(np.c_[X, np.ones(200)], y)
    out = poafd.min_norm(X, y, intercept=True)
    np.testing.assert_allclose([*out.coef, out.intercept], expected, rtol=1e-14)
    assert_close(streamed(X, y, intercept=True).coef, expected[:2], 1e-9)


@pytest.mark.parametrize("size", [1e-150, 1e150])
def test_the_options_hold_at_any_scale(rng, size):
    X, y, options = problem(rng, "indicators", OPTIONS[-1])
    expected = regression(X, y, **options)
    out = poafd.min_norm(X * size, y, **options | {"ridge": options["ridge"] * size * size})
    assert_close(out.coef * size, expected.coef, 1e-10)
    scaled = options | {"weights": options["weights"] * size, "ridge": options["ridge"] * size}
    assert_close(poafd.min_norm(X, y, **scaled).coef, expected.coef, 1e-10)


def test_a_heavy_weight_imposes_a_constraint_in_single_precision(rng):
    X = np.vstack([gaussian(rng, (100, 3)), np.ones(3)]).astype(np.float32)
    y = (X @ [1, 2, 3]).astype(np.float32)
    out = poafd.min_norm(X, y, weights=np.r_[np.ones(100), 1e16], intercept=True)
    assert_close(out.coef, [1, 2, 3], 1e-5)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (1, 3)])
def test_empty_problems_have_an_answer(shape, options):
    X, y = np.ones(shape), np.full(shape[0], 2.0)
    options = options | {"weights": np.ones(shape[0]) if options["weights"] else None}
    for missing in "raise", "drop":
        out = poafd.min_norm(X, y, missing=missing, covariance=not options["ridge"], **options)
        assert_same_fit(out, regression(X, y, **options), 1e-12)


def test_a_result_with_options_can_be_pickled(rng):
    X, y, options = problem(rng, "tall", OPTIONS[5])
    out = poafd.min_norm(X, y, covariance=True, **options)
    copy = pickle.loads(pickle.dumps(out))
    assert repr(copy.summary()) == repr(out.summary())
    assert copy.predict(X).tolist() == out.predict(X).tolist()


def test_what_cannot_be_served_is_refused_by_name(rng):
    X, y = gaussian(rng, (6, 9)), gaussian(rng, 6)
    given = {
        "intercept": True,
        "weights": np.ones(6),
        "ridge": 1,
        "missing": "drop",
        "covariance": True,
    }
    for (name, value), matrix in itertools.product(
        given.items(), [aslinearoperator(X), da.from_array(X)]
    ):
        with pytest.raises(ValueError, match=f"{name} cannot be used with"):
            poafd.min_norm(matrix, y, **{name: value})
    refused = {
        "ridge cannot be used with a wide Dask": lambda: poafd.solve(da.from_array(X), y, ridge=1),
        "nnls cannot be used with a wide Dask": lambda: poafd.nnls(da.from_array(X), y),
        "ridge cannot be used with criterion": lambda: poafd.solve(X, y, ridge=1, criterion="ebic"),
        "ridge cannot be used with covariance": lambda: poafd.min_norm(
            X, y, ridge=1, covariance=True
        ),
        "ridge must be": lambda: poafd.min_norm(X, y, ridge=np.inf),
        "missing must be one of": lambda: poafd.solve(X, y, missing="omit"),
        "gaps of their own": lambda: poafd.min_norm(
            da.from_array(X.T), da.ones((9, 2)), missing="drop"
        ),
    }
    for message, call in refused.items():
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("ridge", [1e-16, 1e-9])
@pytest.mark.parametrize("way", [*WAYS, "one-step"])
def test_a_small_ridge_is_accurate_without_the_usual_refinement(rng, way, ridge):
    X, y = np.round(8 * gaussian(rng, (40, 3)))[:, [0, 1, 2, 0]], gaussian(rng, 40)
    solve = WAYS.get(way, partial(poafd.min_norm, method="one-step"))
    assert_close(
        solve(X, np.tile(y, (6, 1)).T, ridge=ridge).coef[:, 5], exact_ridge(X, y, ridge), 1e-9
    )


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("kind", [np.asarray, sp.csr_array])
def test_the_one_step_method_takes_weights_and_gaps(rng, kind, dtype, intercept):
    X, y = gaussian(rng, (40, 5), dtype), gaussian(rng, 40, dtype)
    weights = rng.integers(4, size=40).astype(float)
    expected = regression(X, y, weights=weights, intercept=intercept)
    one_step = partial(poafd.min_norm, kind(X), method="one-step", intercept=intercept)
    assert_same_fit(one_step(y, weights=weights), expected, 1e-10)
    expected = regression(X[weights > 0], y[weights > 0], intercept=intercept)
    assert_same_fit(one_step(np.where(weights > 0, y, np.nan), missing="drop"), expected, 1e-10)


def test_a_spoilt_one_step_fit_with_an_intercept_reports_its_own_residual(rng):
    X, y = np.c_[gaussian(rng, (24, 60)), 20240101 + rng.integers(9, size=24)], gaussian(rng, 24)
    X[:, 0] *= 1e7
    with pytest.warns(poafd.AccuracyWarning, match="squares the condition number"):
        out = poafd.min_norm(X, y, intercept=True, method="one-step")
    assert out.residual_norm == pytest.approx(np.linalg.norm(y - out.predict(X)), rel=1e-6)


@pytest.mark.parametrize("ridge", [1e-5, 1e-9])
def test_a_small_ridge_is_accurate_on_the_sparse_route(rng, ridge):
    X, y = np.c_[indicators(rng, 3000, 200), indicators(rng, 3000, 30)], gaussian(rng, 3000)
    out = poafd.min_norm(sp.csr_array(X), y, ridge=ridge, intercept=True)
    assert_same_fit(out, regression(X, y, ridge=ridge, intercept=True), 1e-9)


@pytest.mark.parametrize("function", [poafd.min_norm, poafd.solve, poafd.stepwise])
def test_an_empty_column_that_drops_every_row_is_a_warning(function):
    with pytest.warns(poafd.AccuracyWarning, match="every row has a gap"):
        function([[1, np.nan], [2, np.nan]], [1, 2], missing="drop")


@pytest.mark.parametrize("kind", ["offset", "hilbert", "offset and twin"])
def test_a_stream_keeps_under_a_ridge_term_what_single_precision_barely_shows(rng, kind):
    X = np.c_[gaussian(rng, 1000), 1e6 + 0.3 * gaussian(rng, 1000)]
    X = {"hilbert": scipy.linalg.hilbert(40)[:, :14], "offset": X}.get(kind, X[:, [0, 1, 0]])
    X, ridge = X.astype(np.float32), 1e-6 if kind == "hilbert" else 1
    y = np.sin(np.arange(len(X))) + 2 * (X[:, 1].astype(float) - X[0, 1])
    stream = poafd.Accumulator()
    stream.update(X, y)
    expected = regression(X.astype(float), y, ridge=ridge, intercept=True)
    assert_close(stream.min_norm(ridge=ridge, intercept=True).coef, expected.coef, 1e-8)


@pytest.mark.parametrize("function", [poafd.min_norm, poafd.nnls, poafd.best_subsets])
def test_no_row_left_is_a_warning_everywhere(rng, function):
    with pytest.warns(poafd.AccuracyWarning, match="nothing is fitted"):
        function(gaussian(rng, (9, 3)), np.full(9, np.nan), missing="drop")
