"""The keys and the times of `regress_by` and `rolling`, as frames hold them."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import poafd

M = 60
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table}
START = np.datetime64("2024-03-20")


@pytest.fixture
def data(rng):
    return {"a": rng.normal(size=M), "b": rng.normal(size=M), "y": rng.normal(size=M)}


def arrays(data):
    return np.c_[data["a"], data["b"]], data["y"]


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize(
    "labels",
    [
        ["apple", "fig", "pear"],
        [-7, 0, 12],
        [3, 10**9, 4 * 10**9],
        [-(2**62), 2**62, 2**62 + 1],
        [-0.5, 0.25, 1e300],
        [False, True],
        [datetime.date(1969, 1, 1), datetime.date(2024, 2, 29)],
        [datetime.datetime(2024, 1, 1, 9), datetime.datetime(2024, 1, 1, 17)],
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_keys_of_any_type_come_out_sorted(data, library, labels, has_gaps):
    codes = (M - np.arange(M)) % (len(labels) + has_gaps)
    column = [[*labels, None][code] for code in codes]
    if library == "pandas" and has_gaps and type(labels[0]) is int:
        column = pd.array(column, "Int64")
    fits = poafd.regress_by(LIBRARIES[library](data | {"k": column}), "y", "k")
    assert (fits.keys, fits.columns) == (labels, ["a", "b"])
    assert np.array_equal(fits.coef, poafd.regress_by(*arrays(data), codes).coef[: len(labels)])
    assert fits.to_polars()["k"].to_list() == fits.to_pandas().index.tolist() == labels


@pytest.mark.parametrize("library", LIBRARIES)
def test_several_keys_sort_by_the_first(data, library):
    firm, year = [["z", "c", None][i % 3] for i in range(M)], 10**8 * (np.arange(M) // 20)
    frame = LIBRARIES[library](data | {"year": year, "firm": firm, "w": np.arange(M) + 1.0})
    fits = poafd.regress_by(frame, "y", ["firm", "year"], weights="w")
    assert fits.keys == [(name, 10**8 * k) for name in "cz" for k in range(3)]
    rows = np.flatnonzero((np.array(firm) == "z") & (year == 10**8))
    X, y = (part[rows] for part in arrays(data))
    one = poafd.min_norm(X, y, intercept=True, weights=rows + 1.0, covariance=True)
    row = fits.to_pandas().loc["z", 10**8]
    np.testing.assert_allclose(row[["intercept", "a", "b"]], [one.intercept, *one.coef])
    np.testing.assert_allclose(row[["a_se", "b_se"]], one.standard_errors)
    assert fits.to_polars().columns == ["firm", "year", *row.index]


@pytest.mark.parametrize("dtype", [pl.String, pl.Categorical, pl.Date])
def test_a_long_key_of_polars_gives_the_groups_of_its_numbers(rng, dtype):
    X, y, codes = rng.normal(size=(20_000, 1)), rng.normal(size=20_000), rng.integers(9, 50, 20_000)
    labels = pl.Series(codes).replace(9, None)
    labels = labels.cast(pl.Int32 if dtype == pl.Date else pl.String).cast(dtype)
    fits = poafd.regress_by(X, y, labels)
    assert fits.keys == sorted(set(labels.drop_nulls()))
    assert np.array_equal(fits.coef, poafd.regress_by(X, y, codes).coef[1:])


def test_a_categorical_keeps_its_order_and_loses_its_unused_levels(data):
    size = pd.Categorical(["large", "small"] * (M // 2), ["small", "medium", "large"], True)
    assert poafd.regress_by(*arrays(data), size).keys == ["small", "large"]


@pytest.mark.parametrize(
    "window", ["9d", "1w2d", "216h", "8.5D", datetime.timedelta(9), np.timedelta64(9, "D")], ids=str
)
def test_a_window_of_time_is_that_of_pandas(rng, data, window):
    days = START + np.cumsum(rng.integers(0, 3, M))
    stamps = pd.DatetimeIndex(days.astype("M8[ns]"))
    expected = pd.Series(1, stamps).rolling("9D").sum().tolist()
    zoned, dates = stamps.tz_localize("UTC").tz_convert("Europe/Paris"), days.tolist()
    of_pandas = [stamps, zoned, zoned.to_series(), stamps.to_period("D"), pd.Series(dates)]
    of_others = [pl.Series(dates), pl.Series(zoned), pa.array(dates), pa.array(zoned)]
    for on in days, dates, days - START, list(zoned), *of_pandas, *of_others:
        assert poafd.rolling(*arrays(data), window, on=on).n_rows.tolist() == expected
    fits = poafd.rolling(pd.DataFrame(data, zoned), "y", window)
    assert fits.n_rows.tolist() == expected and fits.to_pandas().index.equals(zoned)


def test_nanoseconds_and_months_are_compared_exactly(data):
    ticks, full = np.datetime64("2024-01-01", "ns") + np.arange(M), np.minimum(np.arange(M) + 1, 12)
    for window, on in [
        (pd.Timedelta(12, "ns"), ticks),
        ("12ns", list(pd.DatetimeIndex(ticks, tz="Asia/Tokyo"))),
        (12, np.arange(M, dtype=np.uint64) + np.uint64(2**63)),
        (11.5, ticks.view(np.int64)),
        (np.timedelta64(1, "Y"), np.datetime64("2020-01") + np.arange(M)),
    ]:
        assert np.array_equal(poafd.rolling(*arrays(data), window, on=on).n_rows, full)


def test_the_longest_timedelta_holds_all_rows(data):
    fits = poafd.rolling(*arrays(data), datetime.timedelta.max, on=START + np.arange(M))
    assert np.array_equal(fits.n_rows, np.arange(M) + 1)


def test_the_index_is_kept_and_must_match(data):
    index = pd.MultiIndex.from_product([range(M // 2), ["p", "q"]], names=["day", "stock"])
    frame = pd.DataFrame(data, index)
    table = poafd.rolling(frame, "y", 8, on="day", by="stock").to_pandas()
    alone = poafd.rolling(frame.xs("q", level="stock"), "y", 8, min_rows=4).to_pandas()
    pd.testing.assert_frame_equal(table.xs("q", level="stock"), alone)
    with pytest.raises(ValueError, match="different indexes"):
        poafd.rolling(frame[["a"]], frame["y"][::-1], 8)


def test_a_heading_of_the_table_yields_to_a_column_of_that_name(data):
    frame = pl.DataFrame({"sigma": data["a"], "sigma_se": data["b"]})
    fits = poafd.rolling(frame, data["y"], 9, intercept=False)
    expected = ["sigma", "sigma_se", "(sigma_se)", "sigma_se_se", "r2", "(sigma)", "n_rows"]
    assert fits.to_polars().columns == fits.to_pandas().columns.tolist() == expected
    np.testing.assert_array_equal(fits.to_polars()["sigma"], fits.coef[:, 0])


def test_a_column_of_text_is_no_regressor(data):
    with pytest.raises(TypeError, match='column "firm" of X must hold numbers'):
        poafd.rolling(pl.DataFrame(data | {"firm": ["a", "b"] * (M // 2)}), "y", 9)
