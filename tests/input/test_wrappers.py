"""Frames of Dask and narwhals, xarray's arrays and sparse frames are read as a pandas frame is."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from oracles import assert_close, gaussian, run_python
from regression_oracle import assert_same_fit, regression
from scipy import sparse

import poafd

NAMES = ["a", "b", "c"]


def in_narwhals(data):
    return pytest.importorskip("narwhals").from_native(data, allow_series=True)


def in_dask(data):
    pytest.importorskip("pandas", minversion="2")
    frames = pytest.importorskip("dask.dataframe")
    return frames.from_pandas(data, npartitions=2, sort=False)


def in_xarray(data):
    axes = dict(zip(["row", "name"], data.axes, strict=False))
    return pytest.importorskip("xarray").DataArray(data.to_numpy(), axes, list(axes))


@pytest.fixture(params=[in_narwhals, in_dask, in_xarray, lambda d: in_xarray(d).chunk(7)])
def wrap(request):
    return request.param


@pytest.fixture
def table(rng):
    X = pd.DataFrame(gaussian(rng, (20, 3)), np.arange(100, 120), NAMES)
    return X, X @ np.array([1.0, 2, 4]) + 0.1 * gaussian(rng, 20)


def streamed(X, y, **options):
    rows = poafd.Accumulator()
    rows.update(X, y, **options)
    return rows.min_norm()


FUNCTIONS = [poafd.min_norm, poafd.solve, poafd.nnls, poafd.stepwise, streamed]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_columns_go_by_name(table, wrap, function):
    X, y = table
    out, expected = function(wrap(X), wrap(y)), regression(X.to_numpy(), y.to_numpy())
    assert out.columns == NAMES
    assert_close(out.coef, expected.coef, 1e-13)
    for fit in out, function(X, y):
        assert_close(
            np.asarray(fit.predict(wrap(X[NAMES[::-1]]))), X.to_numpy() @ expected.coef, 1e-13
        )
    with pytest.raises(ValueError, match="no column 'c'"):
        out.predict(wrap(X.rename(columns={"c": "d"})))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_rows_with_other_labels_are_refused(table, wrap, function):
    X, y = table
    for left, right in (wrap(X), wrap(y[::-1])), (X, wrap(y[::-1])), (wrap(X), y[::-1]):
        with pytest.raises(ValueError, match="X and [yY] have different indexes"):
            function(left, right)
    with pytest.raises(ValueError, match="X and weights have different indexes"):
        function(wrap(X), y.to_numpy(), weights=wrap(y[::-1].abs()))


def test_options_and_the_basis_take_names(table, wrap):
    X, y = table
    fit = poafd.solve(wrap(X), y, include="a", max_terms=2)
    assert fit.names == ["a", "c"]
    assert_close(fit.basis(wrap(X[["c", "a"]])), fit.basis(X.to_numpy()), 1e-13)


@pytest.mark.parametrize("wrap", [in_narwhals, in_dask])
def test_a_wrapped_frame_may_have_factors(table, wrap):
    X, y = table[0].assign(f=["u", "v"] * 10), table[1]
    assert poafd.min_norm(wrap(X), y, intercept=True).columns == [*NAMES, "f[v]"]


def test_a_data_array_without_coordinates_goes_by_position(table):
    xarray, (X, y) = pytest.importorskip("xarray"), table
    out = poafd.min_norm(xarray.DataArray(X.to_numpy()), y)
    assert out.columns is None
    assert_same_fit(out, regression(X.to_numpy(), y.to_numpy()), 1e-13)


def test_the_drop_ins_ignore_labels_as_numpy_does(table):
    X, y = table
    found = poafd.lstsq(
        in_xarray(X.set_axis(list("aab"), axis=1)), in_xarray(y.set_axis(y.index[::-1]))
    )
    assert_close(found[0], regression(X.to_numpy(), y.to_numpy()).coef, 1e-13)


@pytest.mark.parametrize("axis", ["day", "site"])
def test_the_axes_of_a_stack_must_agree(rng, axis):
    xarray, labels = pytest.importorskip("xarray"), {"site": ["p", "q"], "day": range(9)}
    X = xarray.DataArray(gaussian(rng, (2, 9, 3)), labels, ["site", "day", "name"])
    assert_close(poafd.min_norm(X, X.sum("name")).coef, np.ones((2, 3)), 1e-13)
    with pytest.raises(ValueError, match="different indexes"):
        poafd.min_norm(X, X.sum("name").isel({axis: slice(None, None, -1)}))


def test_a_data_array_of_dask_is_never_loaded_whole(table, monkeypatch):
    X, y = table
    lazy = in_xarray(X).chunk({"row": 5})
    monkeypatch.setattr(type(lazy.data), "compute", None)
    for function in poafd.min_norm, poafd.solve:
        assert type(function(lazy, y).predict(lazy)) is type(lazy.data)


@pytest.mark.slow
def test_the_query_planner_of_dask_is_refused_by_name():
    pytest.importorskip("dask", minversion="2025.2")
    script = """
        import dask
        dask.config.set({"array.query-planning": True})
        import dask.array as da, numpy as np, poafd
        for shape in (9, 2), (2, 9):
            try:
                print(poafd.solve(da.ones(shape, chunks=3), np.ones(shape[0])).coef.sum().round(9))
            except ValueError as error:
                print(float("array.query-planning" in str(error)))
    """
    assert run_python(script).split() == ["1.0", "1.0"]


def as_sparse(X):
    return pd.DataFrame(
        {f"w{j}": pd.arrays.SparseArray(x, fill_value=x.dtype.type(0)) for j, x in enumerate(X.T)}
    )


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("dtype", [float, np.float32, bool])
def test_a_sparse_frame_fits_as_its_numbers_do(rng, function, dtype):
    X = (rng.random((40, 4)) * (rng.random((40, 4)) < 0.3)).astype(dtype)
    data, y, weights = as_sparse(X), (X @ [1, 2, 3, 4]).astype(np.float32), rng.integers(1, 3, 40)
    for given in data, data.assign(w1=X[:, 1]):
        out = (
            function(given, y, weights=weights)
            if function is not poafd.stepwise
            else function(given, y, include=range(4))
        )
        assert out.columns == list(data)
        assert function is poafd.nnls or out.coef.dtype == (
            np.float32 if dtype is np.float32 else float
        )
        assert_close(out.coef, [1, 2, 3, 4], 1e-6)
        assert_close(out.predict(given.iloc[:, ::-1]), y, 1e-6)
    assert_close(poafd.min_norm(X, y).predict(data), y, 1e-6)


def test_a_sparse_frame_may_have_factors_and_gaps(rng):
    X, y = gaussian(rng, (30, 2)) * (rng.random((30, 2)) < 0.5), gaussian(rng, 30)
    X[0, 1] = np.nan
    data = as_sparse(X).assign(f=["c"] + ["a", "b"] * 14 + ["a"])
    with pytest.raises(ValueError, match=r'row 0, column 1 \("w1"\)'):
        poafd.min_norm(data, y)
    out, coded = poafd.min_norm(data, y, intercept=True, missing="drop"), np.c_[X, data.f == "b"]
    assert_same_fit(out, regression(coded, y, intercept=True), 1e-13)
    np.testing.assert_allclose(out.predict(data), coded @ out.coef + out.intercept)


def test_a_large_sparse_frame_is_never_dense(rng):
    m, n = 100_000, 300
    S = sparse.csc_matrix((np.ones(m), (np.arange(m), rng.integers(n, size=m))))
    data = pd.get_dummies(pd.Series(S.tocsr().indices), prefix="w", sparse=True)
    data["x"] = gaussian(rng, m)
    y = S @ np.arange(n) + 2 * data["x"].to_numpy()
    tracemalloc.start()
    try:
        out = poafd.min_norm(data, y)
        fitted, peak = out.predict(data), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < m * n * 8 / 10 and out.columns == list(data)
    assert_close(fitted, y, 1e-12)
