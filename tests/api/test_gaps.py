"""``missing="drop"``: fits that are left with no row, and predictions for rows with gaps."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracles import assert_close, gaussian
from scipy import sparse

import poafd
from poafd import AccuracyWarning

da = pytest.importorskip("dask.array")
DROP = {"missing": "drop", "intercept": True}


def streamed(method):
    def fit(X, y, missing, weights=None, **options):
        rows, rest = poafd.Accumulator(), poafd.Accumulator()
        rows.update(X[:7], y[:7], missing=missing)
        rest.update(X[7:], y[7:], missing=missing)
        rows.merge(rest)
        return getattr(rows, method)(**options)

    return fit


def best(X, y, **options):
    sets = poafd.best_subsets(X, y, **options)
    return sets[sets.sizes[-1]]


IN_MEMORY = [poafd.min_norm, poafd.solve, poafd.nnls, poafd.stepwise, poafd.select, best]
FUNCTIONS = [*IN_MEMORY, streamed("min_norm"), streamed("solve"), streamed("nnls")]
FRAMES = [pd.DataFrame, pl.DataFrame, pa.table]


@pytest.fixture
def data(rng):
    X = gaussian(rng, (30, 3))
    return X, X @ [1, 2, 3] + 0.01 * gaussian(rng, 30)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, sparse.csc_array, pd.DataFrame])
@pytest.mark.parametrize("function", [poafd.min_norm, poafd.solve_many, poafd.nnls])
def test_a_target_without_rows_is_named(data, kind, function):
    X, y = data
    Y = pd.DataFrame({"zero": 0 * y, "full": y, "empty": y})
    X[:4, 1], Y.loc[5:, "empty"] = np.nan, np.nan
    function(kind(X), Y, **DROP)
    Y.loc[4, "empty"] = np.nan
    with pytest.warns(AccuracyWarning, match='no weight for column "empty" of Y, so'):
        assert_close(function(kind(X), Y, **DROP).coef, np.outer([1, 2, 3], [0, 1, 0]), 0.01)


def test_a_member_of_a_stack_without_rows_is_named(rng):
    X, Y = gaussian(rng, (2, 3, 9, 2)), gaussian(rng, (2, 3, 9, 2))
    Y[1, 0, 1:, 1] = np.nan
    poafd.min_norm(X, Y, **DROP)
    Y[1, 0, 0, 1] = Y[1, 2, :, 1] = np.nan
    with pytest.warns(AccuracyWarning, match=r"column 1 of Y in X\[1, 0\] and 1 more"):
        poafd.min_norm(X, Y, **DROP)
    with pytest.warns(AccuracyWarning, match=r"weight for X\[1, 0\] and 1 more"):
        poafd.min_norm(X, Y[..., 1], **DROP)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_no_complete_row_names_the_columns_with_most_gaps(data, function):
    X, y = data
    X[:12, 0], X[10:, 2] = np.nan, np.nan
    kinds = [np.asarray, sparse.csr_array] + [lambda X: da.from_array(X, 9)] * (
        function in IN_MEMORY
    )
    for kind in kinds:
        with pytest.warns(AccuracyWarning, match=r"column 2 of X \(20\), column 0 of X \(12\):"):
            function(kind(X), y, **DROP)


@pytest.mark.parametrize("make", FRAMES)
def test_the_gaps_of_a_factor_are_not_blamed_on_the_target(make):
    data = make({"a": [1.0, 2, 3, 4, None, None], "f": [None] * 4 + ["u"] * 2})
    with pytest.warns(AccuracyWarning, match=r'"f" of X \(4\), column "a" of X \(2\):'):
        poafd.min_norm(data, np.ones(6), **DROP)


@pytest.mark.parametrize("function", [poafd.solve_joint, streamed("min_norm")])
def test_one_empty_target_that_drops_the_rows_of_all_is_named(data, function):
    X, y = data
    with pytest.warns(AccuracyWarning, match=r"most gaps are in column 1 of [yY] \(30\)"):
        function(X, np.c_[y, np.nan * y], **DROP)


def test_an_accumulator_may_begin_with_a_block_of_gaps(data):
    X, y = data
    y[:7] = np.nan
    assert streamed("min_norm")(X, y, **DROP).n_rows == 23


def masked_blocks(X):
    return da.from_array(
        np.ma.array(np.nan_to_num(X, nan=7), mask=np.isnan(X)), (8, 2), asarray=False
    )


def sparse_blocks(X):
    return da.from_array(X, (8, 2)).map_blocks(sparse.csr_matrix)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_predict_gives_nan_for_rows_with_gaps(data, function):
    X, y = data
    complete, X[3, 1], y[5] = X.copy(), np.nan, np.nan
    frame = pd.DataFrame(X, columns=list("abc"))
    out = pickle.loads(pickle.dumps(function(frame, y, **DROP)))
    expected = X @ out.coef + out.intercept
    assert np.flatnonzero(np.isnan(expected)).tolist() == [3]
    for given in frame, pl.from_pandas(frame), X, sparse.coo_array(X), masked_blocks(X):
        np.testing.assert_allclose(np.asarray(out.predict(given)), expected, rtol=1e-12)
    strict = function(complete, complete @ [1, 2, 3], missing="raise")
    for given in X, sparse.coo_array(X):
        with pytest.raises(ValueError, match="missing value at row 3, column 1"):
            strict.predict(given)
    X[4, 2] = np.inf
    for given in X, sparse.coo_array(X), frame.assign(c=X[:, 2]):
        with pytest.raises(ValueError, match="infinity .* row 4, column 2"):
            out.predict(given)


def test_fits_on_dask_on_a_stack_and_from_a_file_predict_nan_too(data, tmp_path):
    X, y = data
    X[3, 1] = np.nan
    rows = poafd.Accumulator()
    rows.update(X, y, missing="drop")
    rows.save(tmp_path / "rows")
    fits = [f(da.from_array(X, 9), y, **DROP) for f in (poafd.solve, poafd.min_norm)]
    fits += [poafd.min_norm(X[None], y, **DROP), poafd.Accumulator.load(tmp_path / "rows").solve()]
    for fit in fits:
        assert np.flatnonzero(np.isnan(fit.predict(X))).tolist() == [3]


@pytest.mark.parametrize("make", FRAMES)
@pytest.mark.parametrize("function", [poafd.min_norm, poafd.solve])
def test_a_level_that_only_rows_with_gaps_have_is_predicted_as_nan(make, function):
    columns = {"f": ["u", "v"] * 4 + ["w", None], "a": [1.0, 2, 2, 1, 1, 2, 2, 1, None, 1]}
    out = function(make(columns), [1, 5] * 5, **DROP)
    np.testing.assert_allclose(out.predict(make(columns)), [1, 5] * 4 + [np.nan] * 2)
    with pytest.raises(ValueError, match="level 'w', which the fit has not seen"):
        out.predict(make(columns | {"a": [1.0] * 10}))


@pytest.mark.parametrize("make", FRAMES)
@pytest.mark.parametrize("function", IN_MEMORY)
def test_a_new_level_is_refused_where_the_fit_was_left_with_one(make, function):
    columns = {"a": [1.0, 2, 4, 5, 3, 7], "f": list("uuuuvv")}
    y = np.array([3, 5.1, 9, 11, np.nan, np.nan])
    out = function(make(columns), y, **DROP)
    assert_close(out.predict(make(columns)[:4]), y[:4], 0.01)
    with pytest.raises(ValueError, match="level 'v', which the fit has not seen"):
        out.predict(make(columns))
    if function is not poafd.min_norm:
        assert np.isfinite(
            function(make(columns), y, exclude="f", **DROP).predict(make(columns))
        ).all()


@pytest.mark.parametrize("blocks", [masked_blocks, sparse_blocks])
@pytest.mark.parametrize("function", [poafd.min_norm, poafd.solve_joint, poafd.nnls])
def test_predict_takes_dask_arrays_of_any_blocks(data, blocks, function):
    X, y = data
    for Y in y[:, None], np.c_[y, -y]:
        out = function(X, Y, intercept=True)
        assert_close(out.predict(blocks(X)).compute(), X @ out.coef + out.intercept, 1e-13)
    fit = poafd.solve(X, y, max_terms=1)
    assert_close(fit.predict(blocks(X)).compute(), X @ fit.coef, 1e-13)


@pytest.mark.parametrize("gap", [None, pd.NA])
@pytest.mark.parametrize("form", [list, lambda rows: np.array(rows, object)])
def test_none_and_na_are_gaps(gap, form):
    X, y, weights = [[1], [gap], [2], [3], [4]], [2, 9, gap, 6, 9], [1, 1, 1, 1, gap]
    for function in poafd.min_norm, poafd.solve, poafd.nnls:
        out = function(form(X), form(y), weights=form(weights), missing="drop")
        assert_close(out.coef, [2], 1e-14)
        with pytest.raises(ValueError, match="X has NaN or a missing value at row 1, column 0"):
            function(form(X), np.ones(5))
    with pytest.raises(TypeError):
        poafd.lstsq(np.ones((5, 1)), form(y))
