"""A tall frame is read where it lies, and gives what its array gives."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracles import assert_close, gaussian

import poafd
from poafd._input import apart

M = 17_000


def polars(columns, cuts=()):
    whole = pl.DataFrame(columns)
    ends = zip([0, *cuts], [*cuts, M], strict=True)
    return pl.concat([whole[start:end] for start, end in ends], rechunk=False)


def arrow(columns):
    """Each column is cut at other rows."""
    pieces = (
        np.split(values, [7 + k, 7 + k, 9000 - k]) for k, values in enumerate(columns.values())
    )
    return pa.table(list(map(pa.chunked_array, pieces)), list(columns))


FRAMES = {
    "polars": polars,
    "polars in pieces": lambda columns: polars(columns, (1, 5000, 5003, 12_345)),
    "arrow": arrow,
    "pandas in blocks": lambda columns: pd.DataFrame(columns, copy=False),
}


def columns_of(X):
    return {f"c{j}": X[:, j].copy() for j in range(X.shape[1])}


@pytest.mark.parametrize("make", FRAMES.values(), ids=list(FRAMES))
def test_every_function_gets_the_values_of_the_array(rng, make):
    X, y, weights = gaussian(rng, (M, 6)) + [0, 50, 0, 0, 0, 0], gaussian(rng, M), rng.random(M)
    X[:, 2], X[:, 3], X[:, 4] = rng.integers(0, 9, M), X[:, 3].astype(np.float32), X[:, 0]
    X[9000, 5], y, by = np.nan, y + X[:, 1] - X[:, 3], rng.integers(0, 50, M)
    columns = columns_of(X)
    frame = make(columns | {"c2": X[:, 2].astype(int), "c3": X[:, 3].astype(np.float32)})
    assert np.array_equal(apart.read(frame), X, equal_nan=True)
    options = {"missing": "drop", "intercept": True}
    for call in (
        lambda X: poafd.min_norm(X, y, missing="drop"),
        lambda X: poafd.min_norm(X, y, weights=weights, covariance=True, **options),
        lambda X: poafd.min_norm(X, y, ridge=2.0, **options),
        lambda X: poafd.min_norm(X, y, method="two-step", **options),
        lambda X: poafd.solve(X, y, max_terms=3, **options),
        lambda X: poafd.select(X, y, **options),
    ):
        assert_close(call(frame).coef, call(X).coef, 1e-12)
    for call in lambda X: poafd.regress_by(X, y, by), lambda X: poafd.rolling(X, y, 40):
        with pytest.warns(poafd.AccuracyWarning, match="depends on earlier ones"):
            assert np.array_equal(call(frame).coef, call(X).coef, equal_nan=True)
    with pytest.raises(ValueError, match=r'row 9000, column 5 \("c5"\)'):
        poafd.min_norm(frame, y)


@pytest.mark.parametrize("make", FRAMES.values(), ids=list(FRAMES))
def test_columns_of_floats_are_not_copied(rng, make):
    frame = make(columns_of(gaussian(rng, (M, 3))))
    first, second = (sum(apart.read(frame).pieces, []) for _ in range(2))
    assert all(np.shares_memory(*pair) for pair in zip(first, second, strict=True) if len(pair[0]))


@pytest.mark.parametrize("make", FRAMES.values(), ids=list(FRAMES))
@pytest.mark.parametrize("n", [1, 4, 7, 13])
def test_columns_of_doubles_are_fitted_to_the_last_digits(rng, make, n):
    X = gaussian(rng, (M, n)) + 3 * gaussian(rng, (M, 1)) + 10 * np.arange(n)
    frame, Y = make(columns_of(X)), X[:, :1] + gaussian(rng, (M, 2))
    for intercept, weights in (False, None), (True, None), (True, rng.random(M)):
        options = {"intercept": intercept, "weights": weights, "covariance": True}
        ours, theirs = (poafd.min_norm(data, Y, **options) for data in (frame, X))
        assert_close(ours.coef, theirs.coef, 1e-15)
        assert_close(ours.standard_errors, theirs.standard_errors, 1e-10)
        assert ours.route == theirs.route


def test_single_precision_keeps_its_cutoff_beside_an_indicator(rng):
    X, y = gaussian(rng, (M, 3), np.float32), gaussian(rng, M, np.float32)
    X[:, 2] = X[:, 0] + X[:, 1]
    out = poafd.min_norm(polars(columns_of(X) | {"flag": y > 2}), y)
    assert (out.rank, out.coef.dtype) == (3, np.float32)


def test_nulls_are_gaps_and_a_frame_of_them_is_explained(rng):
    frame = polars(columns_of(gaussian(rng, (M, 2)))).with_columns(c1=pl.lit(None, pl.Float64))
    with pytest.warns(poafd.AccuracyWarning, match=f'column "c1" of X \\({M}\\)'):
        poafd.min_norm(frame, np.ones(M), missing="drop")


def test_one_block_of_pandas_stays_one_array(rng):
    assert apart.read(pd.DataFrame(gaussian(rng, (M, 3)))) is None
