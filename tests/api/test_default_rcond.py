"""Columns whose offsets or precision bring them near the default cutoff, dense and sparse."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from oracles import assert_close, norm

import poafd
from poafd.estimators import POAFDRegressor


def accumulated(X, y):
    rows = poafd.Accumulator()
    rows.update(X, y)
    return rows


SHORTEST = {
    "dense": lambda X, y: poafd.min_norm(X, y, intercept=True),
    "two-step": lambda X, y: poafd.min_norm(X, y, intercept=True, method="two-step"),
    "sparse": lambda X, y: poafd.min_norm(sp.csr_array(X), y, intercept=True),
    "streamed": lambda X, y: accumulated(X, y).min_norm(intercept=True),
}
FITS = SHORTEST | {
    "stack": lambda X, y: poafd.min_norm(np.array([X, X]), y, intercept=True),
    "solve": lambda X, y: poafd.solve(X, y, intercept=True),
    "solve-bic": lambda X, y: poafd.solve(X, y, intercept=True, criterion="bic"),
    "solve_many": lambda X, y: poafd.solve_many(X, np.c_[0 * y, y], intercept=True),
    "best_subsets": lambda X, y: poafd.best_subsets(X, y, intercept=True),
    "stepwise": lambda X, y: poafd.stepwise(X, y, intercept=True),
    "select": lambda X, y: poafd.select(X, y),
    "regressor": lambda X, y: POAFDRegressor().fit(X, y),
}


@pytest.mark.parametrize("fit", SHORTEST)
@pytest.mark.parametrize(("dtype", "start", "step"), [("f", 20240201, 1), ("d", 1e16, 2)])
def test_a_column_that_is_constant_to_rounding_spoils_no_other(fit, dtype, start, step):
    day = np.arange(28)
    weekend = day % 7 > 4
    out = SHORTEST[fit](np.c_[weekend, start + step * day].astype(dtype), 1.0 + 2 * weekend)
    assert_close(out.coef, [2, 0], 1e-12)
    assert out.intercept == pytest.approx(1, abs=1e-6) and out.residual_norm < 1e-12


@pytest.fixture
def years(rng):
    year = rng.integers(2015, 2021, 500)
    return np.c_[year, year**2].astype(np.float32), year - 2017.0, 0.1 * rng.normal(size=500)


@pytest.mark.parametrize("fit", FITS)
def test_a_direction_that_the_cutoff_drops_is_named_if_it_clearly_fits(years, fit):
    X, trend, noise = years
    with pytest.warns(poafd.AccuracyWarning, match="default rcond.*pass rcond="):
        FITS[fit](X, trend**2 + noise)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        FITS[fit](X, trend + noise)
        FITS[fit](X.astype(float), trend**2 + noise)


def test_the_target_never_changes_the_rank_and_the_named_rcond_does(years):
    X, trend, noise = years
    y = trend**2 + noise
    with pytest.warns(poafd.AccuracyWarning) as caught:
        assert poafd.min_norm(X, y, intercept=True).rank == 1
    assert poafd.min_norm(X, noise, intercept=True).rank == 1
    rcond = float(str(caught[0].message).split("rcond=")[1].split(",")[0])
    out = poafd.min_norm(X, y, intercept=True, rcond=rcond)
    assert out.coef[1] == pytest.approx(np.polyfit(trend, y, 2)[0], rel=1e-8)


def within(levels, values):
    """Less the mean of each level."""
    return np.asarray(values - pd.DataFrame(values).groupby(levels).transform("mean"))


def beside_levels(numbers, levels):
    ones = np.ones(len(levels), numbers.dtype)
    return sp.hstack([numbers, sp.csr_array((ones, (np.arange(len(levels)), levels)))]).tocsr()


@pytest.mark.parametrize("count", [4000, 4200])
def test_one_offset_sets_no_floor_for_the_other_columns_of_a_sparse_matrix(rng, count):
    year, x = rng.integers(2015, 2021, 21_000), rng.normal(size=21_000)
    levels, y = rng.permutation(21_000) % count, x * (year - 2017) + 0.1 * rng.normal(size=21_000)
    numbers = np.c_[year, x, x * year].astype(np.float32)
    frame = pd.DataFrame(numbers, columns=["year", "x", "both"]).assign(f=pd.Categorical(levels))
    out = poafd.min_norm(frame, y, intercept=True)
    coef, rss, *_ = np.linalg.lstsq(
        within(levels, numbers.astype(float)), within(levels, y[:, None]), None
    )
    assert out.nullity == 0 and out.residual_norm == pytest.approx(rss[0] ** 0.5, rel=1e-10)
    assert_close(out.coef[:3], coef[:, 0], 1e-8)


def test_two_units_of_one_length_share_its_effect_beside_many_levels(rng):
    inches, year = rng.normal(68, 4, 25_000), rng.integers(2015, 2021, 25_000)
    levels, y = rng.permutation(25_000) % 5000, inches + year / 2 + 0.1 * rng.normal(size=25_000)
    numbers = np.c_[inches, 2.54 * inches, year].astype(np.float32)
    out = poafd.min_norm(beside_levels(numbers, levels), y, intercept=True)
    left = within(levels, np.c_[inches, year, y])
    slope, trend = np.linalg.lstsq(left[:, :2], left[:, 2], None)[0]
    assert out.nullity == 2
    assert_close(out.coef[:3], [slope / (1 + 2.54**2), 2.54 * slope / (1 + 2.54**2), trend], 1e-6)


@pytest.mark.parametrize("largest", [10**3, 10**8])
def test_parts_and_their_total_beside_many_levels_take_a_ridge_term(rng, largest):
    a, b = rng.integers(0, largest, (2, 25_000)).astype(float)
    X = beside_levels(np.c_[a, b, a + b], rng.permutation(25_000) % 5000)
    y = a - b / 2 + largest / 10 * rng.normal(size=25_000)
    out = poafd.min_norm(X, y, intercept=True, ridge=1)
    residual = y - out.predict(X)
    assert abs(out.coef[:3] @ [1, 1, -1]) < 1e-7 and abs(residual.mean()) < 1e-12 * largest
    gradient = (X.T @ residual - out.coef) / np.sqrt(X.multiply(X).sum(axis=0))
    assert norm(gradient) < 1e-11 * norm(y)


def test_word_counts_beside_unix_times_give_the_kernel_ridge_fit(rng):
    places = rng.integers(0, 500, 20_000), (rng.zipf(1.2, 20_000) - 1) % 6000
    words = sp.csr_array((np.ones(20_000), places), shape=(500, 6000))
    seconds, y = rng.integers(0, 3e7, 500).astype(float), rng.normal(size=500)
    out = poafd.min_norm(sp.hstack([words, 1.7e9 + seconds[:, None]]), y, intercept=True, ridge=1)
    # The times are far too large to feel the penalty, so they and the constant are fitted by GLS.
    inverse, fixed = (
        np.linalg.inv((words @ words.T).toarray() + np.eye(500)),
        np.c_[seconds, 0 * y + 1e7],
    )
    amounts = np.linalg.solve(fixed.T @ inverse @ fixed, fixed.T @ inverse @ y)
    assert_close(out.coef[:-1], words.T @ inverse @ (y - fixed @ amounts), 1e-8)
    assert out.coef[-1] == pytest.approx(amounts[0], rel=1e-8)


@pytest.mark.parametrize("search", [poafd.select, poafd.stepwise, poafd.best_subsets])
def test_a_search_on_a_working_set_names_the_dropped_direction_too(rng, years, search):
    X, trend, noise = years
    X = np.c_[rng.standard_normal((500, 2200), np.float32), X]
    options = {"intercept": True, "criterion": "ric", "max_terms": 4}
    options |= {"search": "swap"} if search is poafd.best_subsets else {}
    with pytest.warns(poafd.AccuracyWarning, match="default rcond.*pass rcond="):
        search(X, trend**2 + noise, **options)
    search(X, trend + noise, **options)


def test_the_rounding_of_a_wide_matrix_of_low_rank_is_no_dropped_direction(rng):
    X = (rng.normal(size=(100, 12)) @ rng.normal(size=(12, 3000))).astype(np.float32)
    assert len(poafd.solve(X, rng.normal(size=100)).support) == 12
