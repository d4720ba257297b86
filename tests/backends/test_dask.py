"""Dask arrays, however they are chunked, give the answers of the whole matrix."""

import dask
import dask.array as da
import dask.callbacks
import numpy as np
import pytest
from oracles import (
    DTYPES,
    assert_close,
    conditioned,
    exact_solution,
    forward_error,
    gaussian,
    matching_pursuit,
    near_twins,
    norm,
    planted,
    rounding,
    run_python,
    svd_solution,
)
from regression_oracle import assert_forward_selection

import poafd

TALL, WIDE = (300, 12), (30, 700)
CHUNKS = {
    TALL: [-1, (70, -1), (1, -1), (-1, 1), (64, 5), ((100, 0, 3, 197), (0, 12))],
    WIDE: [-1, (-1, 150), (-1, 9), (4, -1), (16, 300), ((30, 0), (200, 0, 1, 499))],
}
both_shapes = pytest.mark.parametrize("shape", [TALL, WIDE], ids=["tall", "wide"])


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def chunked(X):
    return da.from_array(X, tuple(-(-side // 5) or 1 for side in X.shape))


@pytest.mark.parametrize(
    ("shape", "chunks"), [(shape, chunks) for shape in CHUNKS for chunks in CHUNKS[shape]]
)
def test_any_chunking(rng, shape, chunks):
    X, y = gaussian(rng, shape), gaussian(rng, shape[0])
    lazy, lazy_y = da.from_array(X, chunks), da.from_array(y, 17)
    assert_forward_selection(poafd.solve(lazy, lazy_y, max_terms=6), X, y, 6)
    out, expected = poafd.min_norm(lazy, y), svd_solution(X, y, min(shape))
    assert type(out.coef) is np.ndarray and out.rank == min(shape)
    assert_close(out.coef, expected, forward_error(X, y, expected))
    assert_close(out.residual_norm, norm(y - X @ expected), rounding(X), norm(y))


@both_shapes
@pytest.mark.parametrize(
    ("x_dtype", "y_dtype"), [*zip(DTYPES, DTYPES, strict=True), ("f", "D"), ("F", "d"), ("i", "d")]
)
def test_dtypes(rng, shape, x_dtype, y_dtype):
    X = (10 * gaussian(rng, shape, np.result_type(x_dtype, float))).astype(x_dtype)
    y = gaussian(rng, shape[0], y_dtype)
    fit, out = poafd.solve(chunked(X), y, max_terms=5), poafd.min_norm(chunked(X), chunked(y))
    assert fit.coef.dtype == out.coef.dtype == np.linalg.lstsq(X, y, rcond=None)[0].dtype
    assert_forward_selection(fit, X, y, 5)
    expected = svd_solution(X, y, min(shape))
    assert_close(out.coef, expected, forward_error(X, y, expected) + np.finfo(out.coef.dtype).eps)


@both_shapes
@pytest.mark.parametrize(
    "kind", [np.asarray, lambda w: da.from_array(w, 11)], ids=["numpy", "dask"]
)
@pytest.mark.parametrize("rule", ["poafd", "omp"])
def test_weights_and_intercept(rng, shape, kind, rule):
    X, y = gaussian(rng, shape, complex), 4 + gaussian(rng, shape[0])
    X[:, ::3] += 50
    weights, options = rng.integers(0, 5, shape[0]), {"intercept": True, "rule": rule}
    fit = poafd.solve(chunked(X), y, max_terms=6, weights=kind(weights), **options)
    assert_forward_selection(fit, X, y, 6, weights=weights, **options)


@both_shapes
def test_several_targets(rng, shape):
    X, Y = gaussian(rng, shape), gaussian(rng, (shape[0], 10))
    lazy, lazy_y = chunked(X), chunked(Y)
    assert_forward_selection(poafd.solve_joint(lazy, lazy_y, max_terms=4), X, Y, 4)
    for t, fit in enumerate(poafd.solve_many(lazy, lazy_y, max_terms=3)):
        assert_forward_selection(fit, X, Y[:, t], 3)
    out, expected = poafd.min_norm(lazy, lazy_y), svd_solution(X, Y, min(shape))
    assert_close(out.coef, expected, forward_error(X, Y, expected))
    assert out.residual_norm.shape == (10,)


@pytest.mark.parametrize("covariance", [False, True])
def test_several_targets_with_the_same_gaps(rng, covariance):
    X, Y = gaussian(rng, TALL), gaussian(rng, (TALL[0], 3))
    X[:20, 1], Y[20:50] = np.nan, np.nan
    out = poafd.min_norm(chunked(X), Y, missing="drop", covariance=covariance)
    X, Y = X[50:], Y[50:]
    assert_close(out.coef, svd_solution(X, Y, 12), 1e-12)
    assert (out.n_rows.tolist(), out.rank.tolist()) == ([250] * 3, [12] * 3)
    assert np.shape(out.route) == np.shape(out.condition) == (3,)
    if covariance:
        assert_close(out.covariance(2, scaled=False), np.linalg.inv(X.T @ X), 1e-12)


@both_shapes
def test_other_options_keep_their_meaning(rng, shape):
    X = gaussian(rng, shape)
    y, w = planted(rng, X, np.array([9.0, 3.0, 1.0]))
    lazy, support = chunked(X), np.flatnonzero(w).tolist()
    assert sorted(poafd.solve(lazy, y).support) == support
    assert poafd.solve(lazy, y, include=[7, 2], max_terms=2).support.tolist() == [7, 2]
    assert not set(poafd.solve(lazy, y, exclude=support, max_terms=4).support) & set(support)
    fit = poafd.solve(lazy, y, rule="mp", max_terms=6)
    assert fit.support.tolist() == matching_pursuit(X, y, 6)[0]
    assert_close(np.asarray(fit.predict(lazy)), X @ fit.coef, rounding(X))


def test_wide_selection_of_nearly_dependent_columns(rng):
    X = conditioned(rng, 20, 400, 1e10)
    y = gaussian(rng, 20)
    fit = poafd.solve(chunked(X), y)
    expected = exact_solution(X[:, fit.support], y)
    assert len(fit.support) == 20
    assert_close(fit.coef[fit.support], expected, forward_error(X[:, fit.support], y, expected))


def test_a_large_square_matrix_is_spread_by_columns(rng):
    X, y = gaussian(rng, (1100, 1100)), gaussian(rng, 1100)
    fit = poafd.solve(da.from_array(X, (-1, 300)), y, max_terms=3, refine=True)
    assert_forward_selection(fit, X, y, 3)


@pytest.mark.parametrize("shape", [(200, 10), (10, 200)])
@pytest.mark.parametrize("cond", [1e3, 1e7, 1e11])
@pytest.mark.parametrize("dtype", [float, complex])
def test_ill_conditioned_min_norm_has_the_accuracy_of_qr(rng, shape, cond, dtype):
    X = conditioned(rng, *shape, cond, dtype)
    y = X @ gaussian(rng, shape[1])
    out, expected = poafd.min_norm(chunked(X), y), exact_solution(X, y)
    assert out.rank == 10
    assert_close(out.coef, expected, forward_error(X, y, expected))
    assert norm(y - X @ out.coef) <= rounding(X) * norm(X) * norm(expected)


@pytest.mark.parametrize("method", ["auto", "two-step", "one-step"])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose], ids=["tall", "wide"])
def test_rank_deficient_min_norm(rng, turn, method):
    X = turn(near_twins(rng, 1e-6))
    y = gaussian(rng, len(X))
    out, expected = poafd.min_norm(chunked(X), y, method=method), svd_solution(X, y, 15)
    assert (out.rank, out.method) == (15, method)
    assert_close(out.coef, expected, forward_error(X, y, expected, 15))
    assert_close(out.residual_norm, norm(y - X @ expected), rounding(X))


@pytest.mark.parametrize("consistent", [False, True])
def test_wide_min_norm_both_ill_conditioned_and_rank_deficient(rng, consistent):
    X = conditioned(rng, 30, 300, 1e6, rank=12)
    y = X @ gaussian(rng, 300) if consistent else gaussian(rng, 30)
    out, expected = poafd.min_norm(chunked(X), y), svd_solution(X, y, 12)
    assert out.rank == 12
    assert_close(out.coef, expected, forward_error(X, y, expected, 12))


def test_wide_min_norm_warns_where_it_loses_the_answer(rng):
    X, y = gaussian(rng, (8, 100)), gaussian(rng, 8)
    X[:, :3] *= 1e20
    with pytest.warns(poafd.AccuracyWarning, match="rank 8.*rescale"):
        assert poafd.min_norm(chunked(X), y).rank == 8
    with pytest.warns(poafd.AccuracyWarning, match="ill-conditioned"):
        poafd.min_norm(chunked(conditioned(rng, 8, 100, 5e13)), y)


@both_shapes
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_scales(rng, shape, scale):
    X, y = gaussian(rng, shape), gaussian(rng, shape[0])
    expected = svd_solution(X, y, min(shape))
    coef = poafd.min_norm(chunked(X * scale), y).coef
    assert_close(coef * scale, expected, forward_error(X, y, expected))
    assert_forward_selection(poafd.solve(chunked(X * scale), y, max_terms=4), X * scale, y, 4)


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (0, 0), (20, 3), (3, 20)])
def test_empty_and_zero_matrices(shape):
    X, y = chunked(np.zeros(shape)), np.ones(shape[0])
    for out in poafd.solve(X, y), poafd.min_norm(X, y):
        assert out.coef.tolist() == [0] * shape[1]
        assert out.residual_norm == pytest.approx(norm(y), rel=1e-15)


@both_shapes
@pytest.mark.parametrize("function", [poafd.solve, poafd.min_norm])
def test_bad_entries_are_located_in_the_whole(rng, shape, function):
    X, y, (row, column) = gaussian(rng, shape), gaussian(rng, shape[0]), np.subtract(shape, 2)
    bad_x, bad_y = X.copy(), y.copy()
    bad_x[row, column], bad_y[row] = np.nan, np.inf
    for lazy in chunked(bad_x), da.ma.masked_equal(chunked(X), X[row, column]):
        with pytest.raises(ValueError, match=f"X has NaN.* row {row}, column {column};"):
            function(lazy, y)
    with pytest.raises(ValueError, match=f"[yY] has an infinity.* row {row};"):
        function(chunked(X), chunked(bad_y))


@both_shapes
def test_bad_weights_and_shapes(shape):
    X, y = da.ones(shape, chunks=(50, 200)), np.ones(shape[0])
    with pytest.raises(ValueError, match=f"weights.*row {len(y) - 1}"):
        poafd.solve(X, y, weights=chunked(np.r_[y[1:], -1]))
    with pytest.raises(ValueError, match="weights"):
        poafd.solve(X, y, weights=y[1:])
    with pytest.raises(ValueError, match="rows"):
        poafd.solve(X, y[1:])
    with pytest.raises(ValueError, match="two axes"):
        poafd.min_norm(X[:, 0], y)
    with pytest.raises(ValueError, match="X has unknown chunk sizes.*compute_chunk_sizes"):
        poafd.solve(X[X[:, 0] > 0], y)


def test_what_cannot_be_served_is_refused_by_name():
    tall, wide = da.ones((9, 4)), da.ones((4, 9))
    for name, call in [
        ("refine", lambda: poafd.solve(tall, np.ones(9), refine=True)),
        ("refine", lambda: poafd.min_norm(wide, np.ones(4), refine=True)),
        ("groups", lambda: poafd.solve(wide, np.ones(4), groups=range(9))),
        ("solver", lambda: poafd.min_norm(tall, np.ones(9), solver=print)),
    ]:
        with pytest.raises(ValueError, match=name):
            call()


@pytest.mark.parametrize("function", [poafd.solve, poafd.min_norm])
def test_tall_data_is_read_once_also_when_y_comes_from_it(rng, function):
    table, reads = gaussian(rng, (1000, 6)), []

    def read(block):
        reads.append(len(block))
        return block

    lazy = da.from_array(table, (100, -1)).map_blocks(read, meta=np.empty((0, 0)))
    out, expected = function(lazy[:, :5], lazy[:, 5]), svd_solution(table[:, :5], table[:, 5], 5)
    assert sum(reads) == 1000
    assert_close(out.coef, expected, forward_error(table[:, :5], table[:, 5], expected))


@both_shapes
def test_the_scheduler_changes_no_bit(rng, shape):
    X, y = chunked(gaussian(rng, shape)), gaussian(rng, shape[0])
    alone = poafd.solve(X, y, max_terms=5).coef, poafd.min_norm(X, y).coef
    with dask.config.set(scheduler="threads"):
        assert np.array_equal(
            alone, (poafd.solve(X, y, max_terms=5).coef, poafd.min_norm(X, y).coef)
        )


@pytest.mark.slow
def test_dense_work_imports_neither_dask_nor_scipy():
    script = """
        import sys, poafd
        poafd.Accumulator().update([[1.0]], [1.0])
        poafd.min_norm([[2.0]], [1.0], solver=lambda A, b: b / A[0])
        print("dask" in sys.modules, "scipy" in sys.modules)
    """
    assert run_python(script) == "False False"


@pytest.mark.filterwarnings("ignore:this is not a least-squares solution")
@pytest.mark.parametrize("kind", ["rounded low rank", "bumps"])
def test_dependent_columns_of_a_wide_matrix_are_not_fetched_one_by_one(rng, kind):
    if kind == "bumps":
        X = np.exp(-(((np.linspace(0, 1, 100)[:, None] - np.linspace(0, 1, 3000)) / 0.2) ** 2))
    else:
        X = (gaussian(rng, (100, 12)) @ gaussian(rng, (12, 3000))).astype(np.float32)
    y, computes = gaussian(rng, 100), []
    with dask.callbacks.Callback(start=computes.append):
        fit = poafd.solve(da.from_array(X, (-1, 1500)), y)
    assert len(computes) <= 12 * len(fit.support)
    assert kind == "bumps" or len(fit.support) == 12


@both_shapes
@pytest.mark.parametrize("function", [poafd.solve, poafd.solve_many, poafd.solve_joint])
def test_targets_and_weights_with_different_indexes_are_refused(rng, shape, function):
    y = pytest.importorskip("pandas").Series(gaussian(rng, shape[0]))
    with pytest.raises(ValueError, match="y and weights have different indexes"):
        function(da.from_array(gaussian(rng, shape)), y, weights=y.abs().iloc[::-1])
