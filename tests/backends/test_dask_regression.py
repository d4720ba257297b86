"""`regress` on Dask arrays and frames gives the textbook's fit in two passes."""

from collections import Counter

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import assert_same, data_on, textbook

import poafd

KINDS = [None, "HC0", "HC1", "HC2", "HC3", 1, 2]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture
def table(rng):
    firm, year = rng.integers(0, 30, 300) * 1.0, np.arange(300) // 15
    X, y = data_on(rng, [firm, year])
    X[:, 1] += 100
    X[4, 0], y[50:100], firm[120], w = np.nan, np.nan, np.nan, rng.integers(0, 5, 300) * 1e6
    return pd.DataFrame(X, columns=list("abc")).assign(y=y, w=w, firm=firm, year=year)


def options_for(kind, columns):
    return {"cluster": columns[:kind]} if kind in (1, 2) else {"errors": kind}


def expected_for(table, kind, **options):
    labels = [table[name].to_numpy() for name in ("firm", "year")]
    X, y = table[list("abc")].to_numpy(), table["y"].to_numpy()
    return textbook(X, y, **options, **options_for(kind, labels))


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_an_array_is_read_twice_at_most(table, kind, intercept):
    reads, values = Counter(), table.eval("twin = a - c")[["a", "c", "twin", "b"]].to_numpy()

    def read(block, block_id=None):
        reads[block_id] += 1
        return block

    X = da.from_array(values[:, [0, 3, 1, 2]], (50, 4)).map_blocks(read, meta=values[:0])
    y, weights = da.from_array(table["y"].to_numpy(), 70), table["w"].to_numpy()
    labels = [da.from_array(table["firm"].to_numpy(), 110), table["year"].astype(str)]
    with pytest.warns(poafd.AccuracyWarning, match="column 3"):
        fit = poafd.regress(X, y, weights=weights, intercept=intercept, **options_for(kind, labels))
    assert set(reads.values()) == {1 if kind is None else 2}
    expected = expected_for(table, kind, weights=weights, intercept=intercept)
    assert_same(fit, expected)
    assert_allclose(fit.predict(X).compute()[expected.used], expected.fitted)


@pytest.fixture
def dd():
    pytest.importorskip("pandas", minversion="2")
    return pytest.importorskip("dask.dataframe")


@pytest.mark.parametrize("kind", [None, "HC3", 1, 2])
def test_a_frame_is_read_twice_at_most(dd, table, kind):
    reads, texts = Counter(), table.assign(year=table["year"].astype(str))

    def read(start):
        reads[start] += 1
        return texts[start : start + 50]

    frame = dd.from_map(read, [*range(0, 300, 50), 300], meta=texts[:0])
    names = ["firm", "year"][: kind if kind in (1, 2) else 0]
    X, options = frame[[*"abc", "w", *names]], options_for(kind, names)
    fit = poafd.regress(X, frame["y"], weights="w", **options)
    assert set(reads.values()) == {1 if kind is None else 2} and fit.columns == list("abc")
    assert_same(fit, expected_for(table, kind, weights=table["w"].to_numpy()))
    in_memory = poafd.regress(texts[X.columns], table["y"], weights="w", **options)
    assert fit.summary().notes[0] == in_memory.summary().notes[0]


def test_what_dask_cannot_serve_is_refused_by_name(dd, table):
    frame, groups = dd.from_pandas(table, 3), table["year"].to_numpy()
    X, y = da.from_array(table[list("abc")].to_numpy(), 100), table["y"].to_numpy()
    for call, cause in [
        (lambda: poafd.regress(X, y, absorb=groups), "absorb cannot be used with a Dask"),
        (lambda: poafd.regress(X, y, errors="HAC", lags=2), '"HAC" cannot be used with a Dask'),
        (lambda: poafd.regress("y ~ a", frame), "a formula cannot be used with a Dask"),
        (lambda: poafd.regress(X.T, y[:3]), "a wide Dask array"),
        (lambda: poafd.regress(X, y, cluster=groups[1:]), "299 labels"),
        (lambda: poafd.regress(X, y, cluster=groups * 0), "only one cluster"),
        (lambda: poafd.regress(X, y * np.nan), "no row to fit"),
        (lambda: poafd.regress(X, frame["y"]), "y is a Dask frame"),
        (lambda: poafd.regress(frame, y), "y must be one of its names"),
        (lambda: poafd.regress(frame, "y", cluster="firms"), "no column"),
        (
            lambda: poafd.regress(frame.astype({"year": str}), "y"),
            'column "year" of X has the type',
        ),
        (lambda: poafd.regress(frame, "y", missing="raise"), "in the partition that starts at"),
        (lambda: poafd.regress(X, y).influence(X, y), "influence cannot be used with Dask"),
        (lambda: poafd.select(X, y, absorb=groups), "absorb cannot be used"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            call()
